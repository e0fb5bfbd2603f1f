"""Turns a graph into machine code that works on `LANES` particles at a time."""
