"""What a run may use: memory, cores, helper threads and the workers of an executor."""
