"""Climbs a noisy function by fitting polynomials to it (a response-surface method).

Differences of neighbouring values would be all noise. So each round evaluates a cloud of points
as wide as the peak itself, fits a quadratic by least squares, steps towards its top, and reshapes
the cloud to the fitted curvature.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from feynkac.arrays import Floats

_MAX_STEP = 2.5  # in cloud radii: no fit is trusted far beyond its points
_MAX_SHRINK, _MAX_GROWTH = 4.0, 2.5
_MAX_CUBIC_SIZE, _MAX_QUARTIC_SIZE = 6, 4
_MAX_APPROACHES = 60
_CLIFF = 2.5  # a point this many times further below the top than the median is left out


class Region(NamedTuple):
    """Where the peak is thought to be: `axes` are standard errors about `centre`.

    `surprise` is how far the last fit moved or reshaped it, roughly in standard errors.
    """

    centre: Floats
    axes: Floats
    surprise: float = math.inf


def approach(
    function: Callable[[Floats], Floats], region: Region, rng: np.random.Generator
) -> Region:
    """From far away, where no quadratic fits, follow the best quarter of each cloud.

    Their spread is measured from the old centre, so the cloud stretches along a slope and
    contracts only about a peak.
    """
    size, last = len(region.centre), -math.inf
    for _ in range(_MAX_APPROACHES):
        z = _design(24 * (size + 1), size, rng)
        values = function(region.centre + z @ region.axes.T)
        order = np.argsort(-values)[: len(z) // 4]
        if values[order[-1]] == -np.inf:
            region = Region(region.centre, region.axes / 2)
            continue
        best, level = z[order], values[order[-1]]
        spread = np.linalg.cholesky(best.T @ best / len(best) + 0.05 * np.eye(size))
        region = Region(
            _moved(function, region.centre, region.axes @ best.mean(axis=0)), region.axes @ spread
        )
        if level - last < 0.3 and values[order[len(order) // 2]] - level < 1:
            break
        last = level
    return region


def improve(
    function: Callable[[Floats], Floats],
    region: Region,
    radius: float,
    points_per_term: int,
    rng: np.random.Generator,
    gain: float = 1.0,
    is_final: bool = False,
) -> Region:
    """One round, with a cloud of `radius` standard errors. A `gain` below 1 damps the change."""
    size = len(region.centre)
    # Near the top, cubic terms keep the peak's skew from shifting the fitted maximum.
    # Quartic ones keep a curved ridge from passing for a narrow peak.
    degree = 2 if region.surprise >= 2 or size > _MAX_CUBIC_SIZE else 3
    terms = _terms(size, 4 if is_final and size <= _MAX_QUARTIC_SIZE else degree)
    z = _design(points_per_term * len(terms), size, rng)
    values = function(region.centre + radius * z @ region.axes.T)
    is_usable = np.isfinite(values)
    if is_usable.sum() < 2 * len(terms):
        return Region(region.centre, region.axes / _MAX_SHRINK)
    # A cliff on one side would otherwise decide the whole fit.
    high, middle = np.quantile(values[is_usable], [0.9, 0.5])
    is_usable &= values >= high - _CLIFF * (high - middle) - _CLIFF * radius**2 * size
    slope, curvature = _fit(z[is_usable], values[is_usable], terms)
    strengths, directions = np.linalg.eigh(curvature / radius**2)
    strengths = np.maximum(strengths, _MAX_GROWTH**-2)
    step = directions @ (directions.T @ slope / radius / strengths)
    length = float(np.linalg.norm(step))
    step *= gain * min(1.0, _MAX_STEP * radius / max(length, 1e-300))
    widths = np.minimum(strengths, _MAX_SHRINK**2) ** (-gain / 2)
    surprise = max(length, np.abs(np.log(strengths)).max() / 2)
    centre = _moved(function, region.centre, region.axes @ step)
    return Region(centre, region.axes @ directions * widths, surprise)


def _moved(function: Callable[[Floats], Floats], centre: Floats, step: Floats) -> Floats:
    """The centre after as much of `step` as keeps it valid."""
    for share in (1.0, 0.5, 0.25):
        if function((centre + share * step)[None])[0] > -np.inf:
            return centre + share * step
    return centre


def _design(count: int, size: int, rng: np.random.Generator) -> Floats:
    """Opposite pairs of points, uniform in the ball whose coordinates have unit variance."""
    half = rng.standard_normal((count // 2, size + 2))
    half = (math.sqrt(size + 2) * half / np.linalg.norm(half, axis=1, keepdims=True))[:, :size]
    return np.concatenate([half, -half])


def _terms(size: int, degree: int) -> list[tuple[int, ...]]:
    """Each monomial up to `degree`, as the indices of its factors."""
    return [
        term
        for k in range(degree + 1)
        for term in itertools.combinations_with_replacement(range(size), k)
    ]


def _fit(z: Floats, values: Floats, terms: list[tuple[int, ...]]) -> tuple[Floats, Floats]:
    """The gradient and the negative Hessian at 0 of the least-squares polynomial."""
    design = np.column_stack([z[:, term].prod(axis=1) for term in terms])
    coefficients = np.linalg.lstsq(design, values - values.max())[0]
    slope, upper = np.zeros(z.shape[1]), np.zeros((z.shape[1],) * 2)
    for term, coefficient in zip(terms, coefficients, strict=True):
        if len(term) in (1, 2):
            (slope if len(term) == 1 else upper)[term] = coefficient
    return slope, -(upper + upper.T)
