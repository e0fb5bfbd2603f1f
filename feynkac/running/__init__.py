"""What every algorithm needs in order to run: progress, checkpoints, limits and workers."""
