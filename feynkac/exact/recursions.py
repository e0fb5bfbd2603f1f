"""The Gaussian recursions under every Kalman filter and smoother, in square-root-free form.

Laws and beliefs are held as in `feynkac.exact.tables`.

A step writes the observation and the new state as sums of independent noises, and makes these
rows orthogonal by Thornton's weighted Gram–Schmidt process. No covariance is subtracted or
inverted, so variances stay non-negative and singular or nearly diffuse laws need no special care.

Where an observed value is certain, no gain would correct the rounding error in its prediction, and
that error can grow from step to step. From then on the state therefore has a *token* variance in
the directions that have none. It is too small to show in any result, but it gives the gains that
the filter would have in the limit of vanishing noise, which keep the error down.
"""

import math

import numpy as np

from feynkac.arrays import Floats
from feynkac.exact.tables import CERTAIN, FACTOR, OFFSET, WEIGHTS
from feynkac.native import borrowing, callable_natively, woven

_VALUE, _SIZE = 0, 1

_LOG_2PI = math.log(2 * math.pi)
# A sum this small beside its terms is rounding error, and is set to zero. This keeps a variance
# that is zero in exact arithmetic at zero.
_CANCELLED = 1e-12
# The same, for a whole row, to which the sums that were set to zero have added error.
_ROW_CANCELLED = 1e-11
# The same, for a row that a count of the noises shows to be zero.
_EXHAUSTED = 1e-7
# A row is examined only if less than this share of the variance of its terms is left.
_SUSPECT = 1e-10
# A variance that decays for ever is cut off before it loses digits as a subnormal number.
_SMALLEST_VARIANCE = 1e-295
_LEAST_TOKEN, _LARGEST_TOKEN = 1e-258, CERTAIN / 2
# A component's token is at least this share of those that it is made from, so it has their units.
_TOKEN_SHARE = 1e-4
# The relative gap allowed between an observation and a prediction that has no uncertainty.
_AGREEMENT = 1e-9
# The same, relative to terms that cancel, and to values long past, whose rounding may outlast
# a signal that decays.
_OLD_AGREEMENT = 1e-13
_LAST_BITS = 1e-15


@callable_natively
def scratch_for(d: int, p: int, has_links: bool) -> Floats:
    """Room for `scan` to work in, with a state of `d` components and an observation of `p`."""
    # Rows: the observation, the new state, the old noises. Columns: old, move and sensor noises.
    return np.empty((8, p + d + (d if has_links else 0), 2 * d + p))


@borrowing
def scan(
    moves: Floats,
    sensors: Floats,
    data: Floats,
    start: int,
    beliefs: Floats,
    increments: Floats,
    links: Floats,
    scratch: Floats,
    scalar: bool | None = None,
) -> int:
    """Filter from step `start` and the belief ``beliefs[0]``; return the number of steps taken.

    `moves` and `sensors` are the stacks of the transition and the observation. Step 0 makes no
    move. The i-th step fills ``beliefs[i + 1]`` and ``increments[i]``. The scan stops short at an
    increment of −inf (the observation is impossible) or NaN (the state has overflowed).

    Unless `links` is empty, ``links[i]`` gets the table of the old belief's noises given the new
    belief's noises and the observation. Smoothing through these links is an orthogonal
    transformation, so it is stable even where the Rauch–Tung–Striebel gain is not.

    A caller may pass `scalar` if state and observation are single numbers and `links` is empty. It
    then gets a copy of this code from which the compiler has removed the loops over components.
    """
    d, p, (_, n_rows, n_noises) = beliefs.shape[1], sensors.shape[1], scratch.shape
    if scalar is not None:  # noqa: SIM102 (numba settles this test while compiling)
        if d != 1 or p != 1 or data.shape[1] != 1 or n_rows != 2 or n_noises != 3:
            return 0
    # Beside each coefficient in the rows is the size of the terms that it came from.
    rows, gains, weights = scratch[:2], scratch[2], scratch[3, 0]
    means, variances = scratch[4, 0, :n_rows], scratch[5, 0]
    log_variances, terms = scratch[6, 0], scratch[7, 0]
    is_settled = has_certain = False
    for i in range(len(increments)):
        t = start + i
        move, sensor = min(t, len(moves) - 1), min(t, len(sensors) - 1)
        # Variances and gains do not depend on the observed values. Once a step leaves them as
        # they were, so will every further step with the same laws and gaps.
        if not (is_settled and _has_same_gaps(data, t)):
            _write_state(beliefs, i, moves, move, t > 0, p, rows, weights)
            _write_observation(sensors, sensor, d, rows, weights)
            _orthogonalise(rows, weights, data, t, variances, gains)
            has_certain = False
            for j in range(p):
                log_variances[j] = np.log(variances[j])
                has_certain |= variances[j] < CERTAIN and not math.isnan(data[t, j])
            for j in range(p, p + d if has_certain else p):
                variances[j] = max(variances[j], _token(rows, weights, j))
            is_last_law = t > 0 and move == len(moves) - 1 and sensor == len(sensors) - 1
            is_settled = is_last_law and _settle(beliefs, i, p, variances, gains)
        _predict(beliefs, i, moves, move, t > 0, sensors, sensor, means)
        for j in range(p if has_certain else 0):
            terms[j] = _size_of_prediction(beliefs, i, moves, move, t > 0, sensors, sensor, j)
        increments[i] = _condition(data, t, d, variances, log_variances, gains, terms, means)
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
                # A token is not made of the old noises, so it says nothing about them.
                is_real = variances[p + k] >= CERTAIN
                links[i, j, FACTOR + d + k] = gains[p + d + j, p + k] if is_real else 0.0
    return len(increments)


@woven
def _has_same_gaps(data: Floats, t: int) -> bool:
    is_same = True
    for j in range(data.shape[1]):
        is_same &= math.isnan(data[t, j]) == math.isnan(data[t - 1, j])
    return is_same


@woven
def _settle(beliefs: Floats, i: int, p: int, variances: Floats, gains: Floats) -> bool:
    """Keep the old weights and factor if only their last bits would change, and say if so.

    Rounding would otherwise often leave them alternating between two neighbouring values.
    """
    d, is_same = beliefs.shape[1], True
    for j in range(d):
        old = beliefs[i, j, WEIGHTS]
        is_same &= abs(variances[p + j] - old) <= _LAST_BITS * old
        for k in range(d):
            old = beliefs[i, j, FACTOR + k]
            is_same &= abs(gains[p + j, p + k] - old) <= _LAST_BITS * abs(old)
    for j in range(d if is_same else 0):
        variances[p + j] = beliefs[i, j, WEIGHTS]
        for k in range(d):
            gains[p + j, p + k] = beliefs[i, j, FACTOR + k]
    return is_same


@woven
def _cleaned(total: float, size: float) -> float:
    """A sum of terms of about this `size`, or zero if nothing but rounding error is left."""
    return 0.0 if abs(total) < _CANCELLED * size else total


@woven
def _put(rows: Floats, i: int, k: int, total: float, size: float) -> None:
    """Set row i's coefficient on noise k."""
    rows[_VALUE, i, k], rows[_SIZE, i, k] = _cleaned(total, size), size


@woven
def _write_state(
    beliefs: Floats,
    i: int,
    moves: Floats,
    t: int,
    is_moving: bool,
    p: int,
    rows: Floats,
    weights: Floats,
) -> None:
    """Write the rows of the new state, and those of the old noises if there is room for them."""
    d = beliefs.shape[1]
    for j in range(d):
        weights[j] = beliefs[i, j, WEIGHTS]
        weights[d + j] = moves[t, j, WEIGHTS] if is_moving else 0.0
        for k in range(d):
            total = size = 0.0
            for m in range(d):
                entry = moves[t, j, FACTOR + d + m] if is_moving else 1.0 * (j == m)
                term = entry * beliefs[i, m, FACTOR + k]
                total, size = total + term, size + abs(term)
            _put(rows, p + j, k, total, size)
            _put(rows, p + j, d + k, moves[t, j, FACTOR + k], abs(moves[t, j, FACTOR + k]))
        for k in range(p):
            _put(rows, p + j, 2 * d + k, 0.0, 0.0)
    for j in range(p + d, rows.shape[1]):
        for k in range(2 * d + p):
            _put(rows, j, k, 1.0 * (k == j - p - d), 1.0 * (k == j - p - d))


@woven
def _write_observation(sensors: Floats, t: int, d: int, rows: Floats, weights: Floats) -> None:
    """Write the rows of the observation from those of the new state."""
    p = sensors.shape[1]
    for j in range(p):
        weights[2 * d + j] = sensors[t, j, WEIGHTS]
        for k in range(2 * d):
            total = size = 0.0
            for m in range(d):
                total += sensors[t, j, FACTOR + p + m] * rows[_VALUE, p + m, k]
                size += abs(sensors[t, j, FACTOR + p + m]) * rows[_SIZE, p + m, k]
            _put(rows, j, k, total, size)
        for k in range(p):
            _put(rows, j, 2 * d + k, sensors[t, j, FACTOR + k], abs(sensors[t, j, FACTOR + k]))


@woven
def _orthogonalise(
    rows: Floats, weights: Floats, data: Floats, t: int, variances: Floats, gains: Floats
) -> None:
    """Regress each row on those above it, passing over missing observations.

    ``gains[i, j]`` becomes row i's coefficient on the residual of row j, and ``variances[j]`` the
    variance of that residual.
    """
    _, n_rows, n_noises = rows.shape
    for j in range(n_rows):
        variance = token = whole = 0.0
        if j >= data.shape[1] or not math.isnan(data[t, j]):
            for k in range(n_noises):
                value = rows[_VALUE, j, k]
                if weights[k] >= CERTAIN:
                    variance += weights[k] * value * value
                    whole += weights[k] * rows[_SIZE, j, k] ** 2
                else:
                    token += weights[k] * value * value
        is_real = not variance < CERTAIN
        if is_real and variance < _SUSPECT * whole:
            is_real = not _is_residue(rows, weights, variances, gains, j)
        variance = variance if is_real else token
        variances[j] = 0.0 if variance < _SMALLEST_VARIANCE else variance
        if not is_real:  # a token stays one, whatever the units of the components
            variances[j] = min(variances[j], _LARGEST_TOKEN)
        for k in range(0 if is_real else n_noises):
            rows[_VALUE, j, k] *= weights[k] < CERTAIN
        for i in range(n_rows):
            gains[i, j] = 1.0 * (i == j)
            if i <= j or variances[j] == 0:
                continue
            total = size = 0.0
            for k in range(n_noises):
                if is_real == (weights[k] >= CERTAIN):
                    term = weights[k] * rows[_VALUE, j, k] * rows[_VALUE, i, k]
                    total, size = total + term, size + abs(term)
            if _cleaned(total, size) == 0:
                continue
            gain = gains[i, j] = total / variance
            for k in range(n_noises):
                term = gain * rows[_VALUE, j, k]
                _put(rows, i, k, rows[_VALUE, i, k] - term, max(rows[_SIZE, i, k], abs(term)))


@woven
def _is_residue(rows: Floats, weights: Floats, variances: Floats, gains: Floats, j: int) -> bool:
    """Whether all that is left of row j is rounding error, its own or that of the rows above.

    More is allowed if the row's noises are used up. It is orthogonal to the residuals above it, so
    each of those that involves no other noise uses up one. The count alone will not do, since one
    of them may itself be rounding error.
    """
    n_left, largest = 0, 0.0
    for k in range(len(weights)):
        if weights[k] >= CERTAIN and rows[_SIZE, j, k] > 0:
            size = rows[_SIZE, j, k]
            for i in range(j):
                size = max(size, abs(gains[j, i]) * rows[_SIZE, i, k])
            n_left, largest = n_left + 1, max(largest, abs(rows[_VALUE, j, k]) / size)
    for i in range(j):
        is_within = variances[i] >= CERTAIN
        for k in range(len(weights)):
            is_within &= weights[k] < CERTAIN or rows[_SIZE, j, k] > 0 or rows[_VALUE, i, k] == 0
        n_left -= is_within
    return largest <= (_ROW_CANCELLED if n_left > 0 else _EXHAUSTED)


@woven
def _token(rows: Floats, weights: Floats, j: int) -> float:
    """The least variance to give the residual of row j."""
    total = 0.0
    for k in range(len(weights)):
        if weights[k] < CERTAIN:
            total += weights[k] * rows[_SIZE, j, k] ** 2
    return min(max(_TOKEN_SHARE * total, _LEAST_TOKEN), _LARGEST_TOKEN)


@woven
def _predict(
    beliefs: Floats,
    i: int,
    moves: Floats,
    move: int,
    is_moving: bool,
    sensors: Floats,
    sensor: int,
    means: Floats,
) -> None:
    """Write the mean of each row before anything is observed."""
    d, p = beliefs.shape[1], sensors.shape[1]
    for j in range(d):
        mean = moves[move, j, OFFSET]
        for k in range(d):
            mean += moves[move, j, FACTOR + d + k] * beliefs[i, k, OFFSET]
        means[p + j] = mean if is_moving else beliefs[i, j, OFFSET]
    for j in range(p):
        mean = sensors[sensor, j, OFFSET]
        for k in range(d):
            mean += sensors[sensor, j, FACTOR + p + k] * means[p + k]
        means[j] = mean
    for j in range(p + d, len(means)):
        means[j] = 0.0


@woven
def _size_of_prediction(
    beliefs: Floats,
    i: int,
    moves: Floats,
    move: int,
    is_moving: bool,
    sensors: Floats,
    sensor: int,
    j: int,
) -> float:
    """The size of the terms whose sum is the mean of observed component j."""
    d, p = beliefs.shape[1], sensors.shape[1]
    total = abs(sensors[sensor, j, OFFSET])
    for k in range(d):
        size = abs(moves[move, k, OFFSET] if is_moving else beliefs[i, k, OFFSET])
        for m in range(d if is_moving else 0):
            size += abs(moves[move, k, FACTOR + d + m] * beliefs[i, m, OFFSET])
        total += abs(sensors[sensor, j, FACTOR + p + k]) * size
    return total


@woven
def _condition(
    data: Floats,
    t: int,
    d: int,
    variances: Floats,
    log_variances: Floats,
    gains: Floats,
    terms: Floats,
    means: Floats,
) -> float:
    """Shift the means by each observed component in turn, and return the log-density.

    A component that is certain adds nothing if it is as predicted, and is impossible otherwise.
    """
    log_density = 0.0
    for j in range(data.shape[1]):
        if math.isnan(data[t, j]):
            continue
        innovation = data[t, j] - means[j]
        if variances[j] >= CERTAIN:
            log_density -= 0.5 * (_LOG_2PI + log_variances[j] + innovation**2 / variances[j])
        elif not _is_rounding(abs(innovation), data, t, j, d, gains, terms):
            return -math.inf
        for i in range(j + 1, len(means)):
            means[i] += gains[i, j] * innovation
    return log_density


@woven
def _is_rounding(
    gap: float, data: Floats, t: int, j: int, d: int, gains: Floats, terms: Floats
) -> bool:
    """Whether `gap` is small beside the values of component `j`, or of those that determine it.

    The value itself is no guide to the rounding error in its prediction, since it may be zero.
    `terms` has the size of what was added up to predict each component.
    """
    allowed, n_seen = _OLD_AGREEMENT * terms[j], 0
    for i in range(j):
        if not math.isnan(data[t, i]):
            allowed += abs(gains[j, i]) * (_AGREEMENT * abs(data[t, i]) + _OLD_AGREEMENT * terms[i])
    while t >= 0 and not gap <= allowed:
        if not math.isnan(data[t, j]):
            share = _AGREEMENT if n_seen <= d else _OLD_AGREEMENT
            allowed, n_seen = max(allowed, share * abs(data[t, j])), n_seen + 1
        t -= 1
    return gap <= allowed
