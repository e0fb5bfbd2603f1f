"""Summaries of a weighted sample.

A value of weight zero never counts, even if it is NaN or infinite. Sums avoid BLAS, whose
rounding depends on its number of threads.
"""

import numpy as np
from numpy.typing import ArrayLike

from feynkac.arrays import Floats
from feynkac.errors import DegenerateWeightsError, ModelError


def normalise(log_weights: ArrayLike) -> tuple[Floats, float]:
    """The weights scaled to sum to one, and the logarithm of their sum.

    Examples
    --------
    >>> weights, log_sum = normalise(np.log([1.0, 3.0]) - 1000)
    >>> weights.round(2), round(log_sum, 3)
    (array([0.25, 0.75]), -998.614)
    """
    logs = np.asarray(log_weights, dtype=np.float64)
    peak = logs.max(initial=-np.inf)
    if peak == -np.inf:
        raise DegenerateWeightsError("Every weight is zero.")
    if not peak < np.inf:
        raise ModelError(f"Log-weight {int(np.argmin(logs < np.inf))} is {peak}.")
    with np.errstate(over="ignore", under="ignore"):
        weights = np.exp(logs - peak)
        total = weights.sum()
        weights /= total
    return weights, float(peak + np.log(total))


def effective_size(weights: ArrayLike) -> float:
    r"""The effective sample size, :math:`(\sum_i w_i)^2 / \sum_i w_i^2`.

    Examples
    --------
    >>> effective_size([0.5, 0.5, 0.0])
    2.0
    """
    weights = np.asarray(weights, dtype=np.float64)
    peak = weights.max(initial=0.0)
    if peak == 0:
        raise DegenerateWeightsError("Every weight is zero.")
    scaled = weights / peak
    return min(float(scaled.sum() ** 2 / np.square(scaled).sum()), float(len(scaled)))


def effective_distinct(values: Floats, weights: Floats) -> float:
    """The effective sample size when copies of one row count as one, with their joint weight."""
    copies = np.unique(values, axis=0, return_inverse=True)[1].reshape(-1)
    return effective_size(np.bincount(copies, weights))


def weighted_moments(weights: ArrayLike, values: ArrayLike) -> tuple[Floats, Floats]:
    r"""The mean :math:`m = \sum_i w_i x_i` and variance :math:`\sum_i w_i (x_i - m)^2` on axis 0.

    Examples
    --------
    >>> mean, variance = weighted_moments([0.5, 0.5, 0.0], [1.0, 3.0, np.nan])
    >>> float(mean), float(variance)
    (2.0, 1.0)
    """
    w, x = _counted(weights, values)
    total = w.sum()
    x = np.ascontiguousarray(x.transpose(*range(1, x.ndim), 0))
    with np.errstate(invalid="ignore", over="ignore"):
        mean = (w * x).sum(axis=-1) / total
        return mean, (w * np.square(x - mean[..., None])).sum(axis=-1) / total


def weighted_quantiles(weights: ArrayLike, values: ArrayLike, levels: ArrayLike) -> Floats:
    r"""For each level q, the least value x with :math:`\sum_{x_i \le x} w_i \ge q`, on axis 0.

    The result has shape ``(len(levels), ...)``. A component with a NaN that counts gives NaN.

    Examples
    --------
    >>> weighted_quantiles([0.1, 0.2, 0.7], [3, 1, 2], [0.0, 0.5, 1.0])
    array([1., 2., 3.])
    """
    q = np.atleast_1d(np.asarray(levels, dtype=np.float64))
    if q.ndim > 1 or not ((q >= 0) & (q <= 1)).all():
        raise ValueError(f"Quantile levels must be numbers from 0 to 1, not {levels!r}.")
    w, x = _counted(weights, values)
    columns = x.reshape(len(x), -1).T
    quantiles = np.full((len(q), len(columns)), np.nan)
    for j, column in enumerate(columns):
        order = np.argsort(column)
        if not np.isnan(column[order[-1]]):
            cumulative = np.cumsum(w[order])
            # Rounding in the running sum must not step past a level that is met exactly.
            targets = q * cumulative[-1] * (1 - len(w) * np.finfo(float).eps)
            ranks = np.where(q == 1, len(w) - 1, np.searchsorted(cumulative, targets))
            quantiles[:, j] = column[order[ranks]]
    return quantiles.reshape(len(q), *x.shape[1:])


def _counted(weights: ArrayLike, values: ArrayLike) -> tuple[Floats, Floats]:
    """The weights that are not zero, and their values."""
    w, x = np.asarray(weights, dtype=np.float64), np.asarray(values, dtype=np.float64)
    if w.ndim != 1 or x.shape[:1] != w.shape:
        raise ValueError(f"Values of shape {x.shape} need one row for each of {w.size} weights.")
    if not w.all():
        w, x = w[w != 0], x[w != 0]
    if len(w) == 0:
        raise DegenerateWeightsError("Every weight is zero.")
    return w, x
