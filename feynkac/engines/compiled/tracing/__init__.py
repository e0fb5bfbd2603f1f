"""Records what a model computes, by calling it with stand-ins for its arguments."""
