"""Climbs a noisy function by fitting polynomials to it (a response-surface method).

Differences of neighbouring values would be all noise. So each round evaluates a cloud of points
as wide as the peak itself, fits a quadratic by least squares, steps towards its top, and reshapes
the cloud to the fitted curvature.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from feynkac.arrays import Floats

_MAX_STEP = 2.5  # in cloud radii: no fit is trusted far beyond its points
_MAX_SHRINK, _MAX_GROWTH = 4.0, 2.5
_MAX_CUBIC_SIZE = 4


class Region(NamedTuple):
    """Where the peak is thought to be: ``centre + axes @ z``, with z about standard normal."""

    centre: Floats
    axes: Floats
    is_settled: bool = False


def improve(
    function: Callable[[Floats], Floats],
    region: Region,
    radius: float,
    points_per_term: int,
    rng: np.random.Generator,
) -> Region:
    """One round, with a cloud of `radius` standard errors."""
    size = len(region.centre)
    # Near the top, cubic terms keep the peak's skew from shifting the fitted maximum.
    terms = _terms(size, 3 if region.is_settled and size <= _MAX_CUBIC_SIZE else 2)
    half = rng.standard_normal((points_per_term * len(terms) // 2, size)).clip(-2.5, 2.5)
    z = np.concatenate([half, -half])
    values = function(region.centre + radius * z @ region.axes.T)
    is_usable = np.isfinite(values)
    if is_usable.sum() < 2 * len(terms):
        return Region(region.centre, region.axes / _MAX_SHRINK)
    # A cliff on one side would otherwise decide the whole fit.
    top, middle = values.max(), np.median(values[is_usable])
    is_usable &= values >= middle - 10 * (top - middle) - 10 * radius**2
    slope, curvature = _fit(z[is_usable], values[is_usable], terms)
    strengths, directions = np.linalg.eigh(curvature / radius**2)
    widths = 1 / np.sqrt(strengths.clip(_MAX_GROWTH**-2, _MAX_SHRINK**2))
    step = directions @ (directions.T @ slope / radius / np.maximum(strengths, _MAX_GROWTH**-2))
    length = np.linalg.norm(step)
    step *= min(1.0, _MAX_STEP * radius / max(length, 1e-300))
    is_settled = bool(length < 0.5 and np.all((strengths > 0.5) & (strengths < 2)))
    return Region(region.centre + region.axes @ step, region.axes @ directions * widths, is_settled)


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
