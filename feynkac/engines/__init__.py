"""How a step is carried out: by NumPy on arrays, or by a kernel traced from the same methods."""
