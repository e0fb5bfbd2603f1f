"""Resampling schemes: each draws ancestor indices whose expected counts are n × weight.

Whatever the rounding, an index is in range and its weight is positive.
"""

from typing import Any

import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.errors import DegenerateWeightsError, whole_number
from feynkac.native import callable_natively, native
from feynkac.randomness import Seed, as_generator

__all__ = ["multinomial", "residual", "ssp", "stratified", "systematic"]

SCHEMES = ("systematic", "stratified", "multinomial", "residual", "ssp")
SYSTEMATIC, STRATIFIED, MULTINOMIAL, RESIDUAL, SSP = range(len(SCHEMES))


def systematic(weights: Any, n: int | None = None, *, rng: Seed = None) -> Indices:
    """Invert the cumulative weights at the points (j + U)/n, with one uniform U for all j.

    Parameters
    ----------
    weights
        Non-negative numbers; they need not sum to 1.
    n
        How many indices to draw; by default one for each weight.

    Examples
    --------
    >>> systematic([0.5, 0.0, 0.25, 0.25], rng=1)
    array([0, 0, 2, 3])
    """
    return _resample(SYSTEMATIC, weights, n, rng)


def stratified(weights: Any, n: int | None = None, *, rng: Seed = None) -> Indices:
    """Invert the cumulative weights at the points (j + Uⱼ)/n, with independent uniforms.

    Examples
    --------
    >>> stratified([3, 1], 4, rng=1)
    array([0, 0, 0, 1])
    """
    return _resample(STRATIFIED, weights, n, rng)


def multinomial(weights: Any, n: int | None = None, *, rng: Seed = None) -> Indices:
    """Draw the indices independently. They come in no particular order.

    Examples
    --------
    >>> multinomial([0, 1, 0], rng=1)
    array([1, 1, 1])
    """
    return _resample(MULTINOMIAL, weights, n, rng)


def residual(weights: Any, n: int | None = None, *, rng: Seed = None) -> Indices:
    """Keep ⌊n wᵢ⌋ copies of each index, and draw the rest from the remainders.

    Examples
    --------
    >>> residual([3, 1], 4, rng=1)
    array([0, 0, 0, 1])
    """
    return _resample(RESIDUAL, weights, n, rng)


def ssp(weights: Any, n: int | None = None, *, rng: Seed = None) -> Indices:
    """Round each n wᵢ up or down by Srinivasan's pairwise sampling process.

    Examples
    --------
    >>> ssp([3, 1], 4, rng=1)
    array([0, 0, 0, 1])
    """
    return _resample(SSP, weights, n, rng)


def _resample(scheme: int, weights: Any, n: int | None, rng: Seed) -> Indices:
    weights = np.asarray(weights, dtype=float)
    if weights.ndim != 1 or not weights.size:
        raise ValueError(f"weights must be a non-empty vector, not of shape {weights.shape}.")
    if not (is_valid := np.isfinite(weights) & (weights >= 0)).all():
        i = np.argmin(is_valid)
        raise ValueError(
            f"weights must be finite and not negative, but weight {i} is {weights[i]}."
        )
    if not weights.any():
        raise DegenerateWeightsError("Every weight is zero, so there is nothing to resample.")
    weights = weights / weights.max()
    ancestors = np.empty(len(weights) if n is None else whole_number("n", n, 0), np.int64)
    if len(ancestors):
        uniforms = as_generator(rng).random(count_uniforms(scheme, len(weights), len(ancestors)))
        draw_ancestors(scheme, weights, weights.sum(), uniforms, ancestors)
    return ancestors


@callable_natively
def count_uniforms(scheme: int, n_weights: int, n_draws: int) -> int:
    """How many uniform numbers `draw_ancestors` may read."""
    return 1 if scheme == SYSTEMATIC else n_weights if scheme == SSP else n_draws


@native
def draw_ancestors(
    scheme: int, weights: Floats, total: float, uniforms: Floats, out: Indices
) -> None:
    """Fill `out` by one of `SCHEMES`, from weights that sum to `total` > 0."""
    if scheme == MULTINOMIAL:
        draw_independently(weights, uniforms, out)
    elif scheme == RESIDUAL or scheme == SSP:  # noqa: SIM109
        _draw_after_whole_parts(scheme == SSP, weights, len(out) / total, uniforms, out)
    else:
        _draw_in_strata(scheme == STRATIFIED, weights, len(out) / total, uniforms, out)


@callable_natively
def _last_positive(weights: Floats) -> int:
    last = len(weights) - 1
    while last > 0 and weights[last] <= 0:
        last -= 1
    return last


@callable_natively
def _draw_in_strata(
    is_stratified: bool, weights: Floats, scale: float, uniforms: Floats, out: Indices
) -> None:
    # Mark the slot where each index's copies begin, then carry the marks forward: unlike a
    # merge of the two sequences, this has no branch to mispredict.
    n, reach = len(out), 0.0
    for j in range(n):
        out[j] = 0
    for i in range(_last_positive(weights)):
        reach += weights[i] * scale
        stratum = np.uint64(min(int(reach), n - 1))
        slot = stratum + np.uint64(
            reach - stratum > uniforms[stratum if is_stratified else np.uint64(0)]
        )
        if slot < np.uint64(n):
            out[slot] = i + 1
    ancestor = 0
    while weights[ancestor] <= 0:
        ancestor += 1
    for j in range(n):
        ancestor = max(ancestor, out[j])
        out[j] = ancestor


@native
def draw_independently(weights: Floats, uniforms: Floats, out: Indices) -> None:
    """Invert the cumulative weights at each uniform, in constant time by a guide table."""
    last = _last_positive(weights)
    size = last + 1
    cumulative, guide = np.empty(size), np.zeros(size + 1, np.int64)
    total = 0.0
    for i in range(size):
        total += weights[i]
        cumulative[i] = total
    for i in range(last):  # guide[k] will be the number of indices that end below bin k
        guide[min(int(cumulative[i] * (size / total)) + 1, size)] = i + 1
    for k in range(size):
        guide[k + 1] = max(guide[k], guide[k + 1])
    cumulative[last] = np.inf
    for j in range(len(out)):
        point = uniforms[j] * total
        found = np.uint64(guide[np.uint64(min(int(point * (size / total)), size))])
        found += np.uint64(cumulative[found] <= point)  # usually enough, and needs no branch
        while cumulative[found] <= point:
            found += np.uint64(1)
        out[j] = found


@callable_natively
def _draw_after_whole_parts(
    is_pairwise: bool, weights: Floats, scale: float, uniforms: Floats, out: Indices
) -> None:
    n, filled = len(out), 0
    remainders = np.empty(len(weights))
    for i in range(len(weights)):
        expected = weights[i] * scale
        remainders[i] = expected - int(expected)
        for _ in range(min(int(expected), n - filled)):
            out[filled] = i
            filled += 1
    if not is_pairwise:
        if filled < n:
            draw_independently(remainders, uniforms, out[filled:])
        return
    # Each remainder meets the one left over so far. One of the two ends at 0 or 1, with the
    # probability that keeps both expectations, and the other is left over.
    holder, held = _last_positive(weights), 0.0
    for i in range(len(weights)):
        if remainders[i] > 0:
            joint = held + remainders[i]
            if joint < 1:
                holder, held = (holder if uniforms[i] * joint < held else i), joint
            elif filled < n:
                is_holder_up = uniforms[i] * (2 - joint) < 1 - remainders[i]
                out[filled] = holder if is_holder_up else i
                holder, held, filled = (i if is_holder_up else holder), joint - 1, filled + 1
    for j in range(filled, n):  # the last remainder is 1, less a rounding error
        out[j] = holder
