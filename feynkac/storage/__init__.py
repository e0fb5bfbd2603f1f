"""The checkpoint file, and the description by which it recognises the run that wrote it."""
