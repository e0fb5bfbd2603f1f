"""The iterator that every algorithm is: stepping, progress bars, saving and resuming."""
