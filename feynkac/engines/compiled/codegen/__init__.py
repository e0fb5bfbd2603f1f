"""Turns a graph into machine code that works on a vector of particles at a time."""
