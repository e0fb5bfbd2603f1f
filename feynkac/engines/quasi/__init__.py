"""What turns the particle filter into sequential quasi-Monte Carlo.

The loop is the usual one. Before each step the particles are sorted (`ordering`) and resampled in
that order (`selection`), and the model's draws are the quantiles (`inversion`) of a scrambled
Sobol point set (`points`).
"""
