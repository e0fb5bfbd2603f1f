"""The Gaussian recursions under every Kalman filter and smoother, in square-root-free form.

A *table* of shape ``(k, 2 + k + j)`` holds the law of k outputs given j inputs x,

    offset + matrix @ x + factor @ z,    z ~ N(0, diag(weights)),

as the columns ``[offset, weights, factor, matrix]``. A *belief* is a table with no inputs. A stack
of tables has one for each step, and its last one serves for all later steps.

A step writes the observation and the new state as sums of independent noises, and makes these
rows orthogonal by Thornton's weighted Gram–Schmidt process. No covariance is subtracted or
inverted, so variances stay non-negative and singular or nearly diffuse laws need no special care.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from feynkac.arrays import Floats
from feynkac.native import native

OFFSET, WEIGHTS, FACTOR = 0, 1, 2

_LOG_2PI = math.log(2 * math.pi)
# A sum this small beside its terms is rounding error, and is set to zero. This keeps a variance
# that is zero in exact arithmetic at zero.
_CANCELLED = 1e-11
# A variance that decays for ever is cut off before it loses digits as a subnormal number.
_SMALLEST_VARIANCE = 1e-280
# A share of a variance that is left this small by the other components is rounding error.
_EXPLAINED = 1e-13
# The relative gap allowed between an observation and a prediction that has no uncertainty.
_AGREEMENT = 1e-9


def _inlined(function: Callable[..., Any]) -> Any:
    """`native` for a helper: passing arrays to a real call would double the time of a step."""
    dispatcher = native(function)
    dispatcher.targetoptions.update(forceinline=True, no_cpython_wrapper=True)
    return dispatcher


@native
def tabulate(offsets: Floats, covariances: Floats, matrices: Floats) -> Floats:
    """The stack of tables for three stacks, each with one entry or with one for each step."""
    lengths = len(offsets), len(covariances), len(matrices)
    _, k, j = matrices.shape
    tables = np.zeros((max(lengths), k, FACTOR + k + j))
    remainder = np.empty((k, k))
    for t in range(len(tables)):
        _factorise(covariances[min(t, lengths[1] - 1)], remainder, tables[t])
        for row in range(k):
            tables[t, row, OFFSET] = offsets[min(t, lengths[0] - 1), row]
            for column in range(j):
                tables[t, row, FACTOR + k + column] = matrices[min(t, lengths[2] - 1), row, column]
    return tables


@_inlined
def _factorise(covariance: Floats, remainder: Floats, table: Floats) -> None:
    """Fill in the weights and the factor by LDLᵀ, with the least explained component first."""
    k = len(covariance)
    for i in range(k):
        for j in range(k):
            remainder[i, j] = covariance[i, j]
    for column in range(k):
        pivot, largest = -1, _EXPLAINED
        for i in range(k):
            if covariance[i, i] > 0 and remainder[i, i] / covariance[i, i] > largest:
                pivot, largest = i, remainder[i, i] / covariance[i, i]
        if pivot < 0:
            return
        weight = table[column, WEIGHTS] = remainder[pivot, pivot]
        for i in range(k):
            table[i, FACTOR + column] = remainder[i, pivot] / weight
        for i in range(k):
            for j in range(k):
                term = weight * table[i, FACTOR + column] * table[j, FACTOR + column]
                is_noise = i != j and abs(remainder[i, j] - term) <= _EXPLAINED * abs(term)
                remainder[i, j] = 0.0 if is_noise else remainder[i, j] - term


@native
def scan(
    moves: Floats,
    sensors: Floats,
    data: Floats,
    start: int,
    beliefs: Floats,
    increments: Floats,
    links: Floats,
) -> int:
    """Filter from step `start` and the belief ``beliefs[0]``; return the number of steps taken.

    `moves` and `sensors` are the stacks of the transition and the observation. Step 0 makes no
    move. The i-th step fills ``beliefs[i + 1]`` and ``increments[i]``. The scan stops short at an
    increment of −inf (the observation is impossible) or NaN (the state has overflowed).

    Unless `links` is empty, ``links[i]`` gets the table of the old belief's noises given the new
    belief's noises and the observation. Smoothing through these links is an orthogonal
    transformation, so it is stable even where the Rauch–Tung–Striebel gain is not.
    """
    d, p = beliefs.shape[1], sensors.shape[1]
    # Rows: the observation, the new state, the old noises. Columns: old, move and sensor noises.
    n_rows = p + d + (d if len(links) else 0)
    rows, weights = np.empty((n_rows, 2 * d + p)), np.empty(2 * d + p)
    means, variances, gains = np.empty(n_rows), np.empty(n_rows), np.eye(n_rows)
    for i in range(len(increments)):
        t = start + i
        _write_state(beliefs, i, moves, min(t, len(moves) - 1), t > 0, p, rows, weights, means)
        _write_observation(sensors, min(t, len(sensors) - 1), d, rows, weights, means)
        _orthogonalise(rows, weights, data, t, variances, gains)
        increments[i] = _condition(data, t, d, variances, gains, means)
        total = 0.0
        for j in range(d):
            beliefs[i + 1, j, OFFSET] = means[p + j]
            beliefs[i + 1, j, WEIGHTS] = variances[p + j]
            total += means[p + j] + variances[p + j]
            for k in range(d):
                beliefs[i + 1, j, FACTOR + k] = gains[p + j, p + k]
        if not math.isfinite(total):
            increments[i] = math.nan
        if not math.isfinite(increments[i]):
            return i
        for j in range(n_rows - p - d):
            links[i, j, OFFSET] = means[p + d + j]
            links[i, j, WEIGHTS] = variances[p + d + j]
            for k in range(d):
                links[i, j, FACTOR + k] = gains[p + d + j, p + d + k]
                links[i, j, FACTOR + d + k] = gains[p + d + j, p + k]
    return len(increments)


@_inlined
def _cleaned(total: float, size: float) -> float:
    """A sum whose terms have absolute values adding up to `size`, less pure rounding error."""
    return 0.0 if abs(total) < _CANCELLED * size else total


@_inlined
def _write_state(
    beliefs: Floats,
    i: int,
    moves: Floats,
    t: int,
    is_moving: bool,
    p: int,
    rows: Floats,
    weights: Floats,
    means: Floats,
) -> None:
    """Write the rows of the new state, and those of the old noises if there is room for them."""
    d = beliefs.shape[1]
    for j in range(d):
        weights[j] = beliefs[i, j, WEIGHTS]
        weights[d + j] = moves[t, j, WEIGHTS] if is_moving else 0.0
        mean = moves[t, j, OFFSET]
        for k in range(d):
            mean += moves[t, j, FACTOR + d + k] * beliefs[i, k, OFFSET]
            total = size = 0.0
            for m in range(d):
                term = moves[t, j, FACTOR + d + m] * beliefs[i, m, FACTOR + k]
                total, size = total + term, size + abs(term)
            rows[p + j, k] = _cleaned(total, size) if is_moving else beliefs[i, j, FACTOR + k]
            rows[p + j, d + k] = moves[t, j, FACTOR + k]
        means[p + j] = mean if is_moving else beliefs[i, j, OFFSET]
        for k in range(p):
            rows[p + j, 2 * d + k] = 0.0
    for j in range(p + d, len(rows)):
        means[j] = 0.0
        for k in range(2 * d + p):
            rows[j, k] = 1.0 if k == j - p - d else 0.0


@_inlined
def _write_observation(
    sensors: Floats, t: int, d: int, rows: Floats, weights: Floats, means: Floats
) -> None:
    """Write the rows of the observation from those of the new state."""
    p = sensors.shape[1]
    for j in range(p):
        weights[2 * d + j] = sensors[t, j, WEIGHTS]
        mean = sensors[t, j, OFFSET]
        for m in range(d):
            mean += sensors[t, j, FACTOR + p + m] * means[p + m]
        means[j] = mean
        for k in range(2 * d):
            total = size = 0.0
            for m in range(d):
                term = sensors[t, j, FACTOR + p + m] * rows[p + m, k]
                total, size = total + term, size + abs(term)
            rows[j, k] = _cleaned(total, size)
        for k in range(p):
            rows[j, 2 * d + k] = sensors[t, j, FACTOR + k]


@_inlined
def _orthogonalise(
    rows: Floats, weights: Floats, data: Floats, t: int, variances: Floats, gains: Floats
) -> None:
    """Regress each row on those above it, passing over missing observations.

    ``gains[i, j]`` becomes row i's coefficient on the residual of row j, and ``variances[j]`` the
    variance of that residual.
    """
    n_rows, n_noises = rows.shape
    for j in range(n_rows):
        if j < data.shape[1] and math.isnan(data[t, j]):
            continue
        variance = 0.0
        for k in range(n_noises):
            variance += weights[k] * rows[j, k] * rows[j, k]
        variances[j] = 0.0 if variance < _SMALLEST_VARIANCE else variance
        for i in range(j + 1, n_rows):
            total = size = 0.0
            for k in range(n_noises):
                term = weights[k] * rows[j, k] * rows[i, k]
                total, size = total + term, size + abs(term)
            if variance < _SMALLEST_VARIANCE or _cleaned(total, size) == 0:
                gains[i, j] = 0.0
                continue
            gain = gains[i, j] = total / variance
            for k in range(n_noises):
                term = gain * rows[j, k]
                rows[i, k] = _cleaned(rows[i, k] - term, abs(term))


@_inlined
def _condition(
    data: Floats, t: int, d: int, variances: Floats, gains: Floats, means: Floats
) -> float:
    """Shift the means by each observed component in turn, and return the log-density.

    A component that is certain adds nothing if it is as predicted, and is impossible otherwise.
    """
    log_density = 0.0
    for j in range(data.shape[1]):
        if math.isnan(data[t, j]):
            continue
        innovation = data[t, j] - means[j]
        if variances[j] == 0:
            if not abs(innovation) <= _AGREEMENT * _recent_size(data, t, j, d, gains):
                return -math.inf
            continue
        log_density -= 0.5 * (_LOG_2PI + math.log(variances[j]) + innovation**2 / variances[j])
        for i in range(j + 1, len(means)):
            means[i] += gains[i, j] * innovation
    return log_density


@_inlined
def _recent_size(data: Floats, t: int, j: int, d: int, gains: Floats) -> float:
    """The size of the last values of component `j`, and of the others that now determine it.

    The value itself is no guide to the rounding error in its prediction, since it may be zero.
    """
    size, n_seen = 0.0, 0
    for i in range(j):
        if not math.isnan(data[t, i]):
            size += abs(gains[j, i] * data[t, i])
    while t >= 0 and n_seen <= d:
        if not math.isnan(data[t, j]):
            size, n_seen = max(size, abs(data[t, j])), n_seen + 1
        t -= 1
    return size


@native
def moments(beliefs: Floats) -> tuple[Floats, Floats, Floats]:
    """The means, marginal variances and covariance matrices of a stack of beliefs."""
    n, d, _ = beliefs.shape
    means, variances, covariances = np.empty((n, d)), np.empty((n, d)), np.empty((n, d, d))
    for t in range(n):
        for i in range(d):
            for j in range(i + 1):
                total = 0.0
                for k in range(d):
                    loading = beliefs[t, k, WEIGHTS] * beliefs[t, i, FACTOR + k]
                    total += loading * beliefs[t, j, FACTOR + k]
                covariances[t, i, j] = covariances[t, j, i] = total
            means[t, i], variances[t, i] = beliefs[t, i, OFFSET], covariances[t, i, i]
    return means, variances, covariances
