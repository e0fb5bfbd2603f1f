"""Histograms of weighted values."""

import numpy as np

from feynkac.arrays import Floats
from feynkac.errors import whole_number
from feynkac.weights import weighted_quantiles

TAIL = 0.001
"""The mass left out at each end, so that a few far values do not squeeze the rest."""


def reach(values: np.ndarray, weights: Floats) -> Floats:
    """The least and the greatest value to show."""
    return weighted_quantiles(weights, values, [TAIL, 1 - TAIL])


def edges_between(low: float, high: float, n_bins: int, *, is_whole: bool) -> Floats:
    """The edges of at most `n_bins` equal bins. Each holds as many whole numbers as the next."""
    n_bins = whole_number("n_bins", n_bins)
    if is_whole:
        width = np.ceil((high - low + 1) / n_bins)
        return np.arange(low - 0.5, high + width, width)
    if not high - low > 1e-12 * abs(high):
        half = 0.05 * abs(high) or 0.5
        low, high = low - half, high + half
    return np.linspace(low, high, n_bins + 1)


def density(values: np.ndarray, weights: Floats, edges: Floats) -> Floats:
    """The share of the whole weight in each bin, over its width."""
    return np.histogram(values, edges, weights=weights)[0] / weights.sum() / np.diff(edges)
