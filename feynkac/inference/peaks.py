"""Finds the peak of an exact log-likelihood, by SciPy's trust-region Newton method.

A batch of points costs little more than one, so the gradient and the whole Hessian come from one
batch of central differences. The search runs in coordinates whose unit is about a standard error,
and starts again whenever the Hessian shows that they are not.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # loads scipy.optimize on first use

from feynkac.arrays import Floats
from feynkac.inference.surfaces import Region

_SPACING = 2e-3  # of the differences, in standard errors
_MAX_RESCALINGS, _MAX_ITERATIONS, _MAX_NARROWINGS = 12, 25, 6
_MAX_SHRINK, _MAX_GROWTH = 1e3, 10.0  # of an axis, at one rescaling
_SLOPE_AT_THE_TOP, _SETTLED = 1e-5, 0.5
_SMOOTH_SPACING, _LEAST_SMOOTH_BEND = 0.1, 0.5


class _Quadratic(NamedTuple):
    """The negative log-likelihood at a point, with its gradient and Hessian."""

    cost: float
    gradient: Floats
    hessian: Floats


def find_peak(function: Callable[[Floats], Floats], region: Region) -> Region:
    """The nearest peak of `function`, which takes points as rows and gives −inf where invalid.

    The region's ``surprise`` is about 0 if that is a true peak, and infinite otherwise.
    """
    centre, axes = region.centre, region.axes
    for _ in range(_MAX_RESCALINGS):
        z, (_, gradient, hessian) = _minimise(function, centre, axes)
        strengths, directions = np.linalg.eigh(hessian)
        widths = np.clip(np.abs(strengths), _MAX_GROWTH**-2, _MAX_SHRINK**2) ** -0.5
        centre, axes = centre + axes @ z, axes @ directions * widths
        is_level = np.linalg.norm(widths * (gradient @ directions)) < 100 * _SLOPE_AT_THE_TOP
        if is_level and strengths.min() > 0 and np.abs(np.log(strengths)).max() < _SETTLED:
            return Region(centre, axes, 0.0)
    return Region(centre, axes)


def widened_at_a_kink(function: Callable[[Floats], Floats], peak: Region) -> Region:
    """`peak` if its curvature also holds a little way off, as it does where `function` is smooth.

    At a kink the curvature is as large as the differences are narrow. The axes are then stretched
    until `function` falls by about ½ along each. If it never does, the ``surprise`` is infinite.
    """
    centre, axes, _ = peak
    nearby = _differences(function, centre, axes, _SMOOTH_SPACING).hessian
    if np.linalg.eigvalsh(nearby).min() > _LEAST_SMOOTH_BEND:
        return peak
    for _ in range(2 * _MAX_RESCALINGS):
        strengths, directions = np.linalg.eigh(_differences(function, centre, axes, 1.0).hessian)
        if strengths.min() > 0 and np.abs(np.log(strengths)).max() < _SETTLED / 2:
            return Region(centre, axes, 0.0)
        # The symmetric root keeps the axes from turning, which would change the differences.
        widths = np.maximum(np.abs(strengths), _MAX_GROWTH**-2) ** -0.5
        axes = axes @ (directions * widths) @ directions.T
    return Region(centre, axes)


def _minimise(
    function: Callable[[Floats], Floats], centre: Floats, axes: Floats
) -> tuple[Floats, _Quadratic]:
    """The best point found, in the coordinates `axes` about `centre`, and the shape there."""

    @functools.cache
    def at(z: tuple[float, ...]) -> _Quadratic:
        return _differences(function, centre + axes @ z, axes)

    start = np.zeros(len(centre))
    if at(tuple(start)).cost < np.inf:
        start = scipy.optimize.minimize(
            lambda z: at(tuple(z))[:2],
            start,
            jac=True,
            hess=lambda z: at(tuple(z)).hessian,
            method="trust-exact",
            options={"gtol": _SLOPE_AT_THE_TOP, "maxiter": _MAX_ITERATIONS},
        ).x
    return start, at(tuple(start))


def _differences(
    function: Callable[[Floats], Floats], point: Floats, axes: Floats, spacing: float = _SPACING
) -> _Quadratic:
    """Central differences along `axes`. They are narrowed if they reach where it is invalid."""
    size = len(point)
    i, j = np.triu_indices(size, 1)
    moves = np.concatenate([axes.T, axes.T[i] + axes.T[j]])
    for _ in range(_MAX_NARROWINGS):
        costs = -function(point + spacing * np.concatenate([0 * moves[:1], moves, -moves]))
        if np.isfinite(costs).all():
            ahead, behind = (costs[1:] - costs[0]).reshape(2, -1)
            bends = (ahead + behind) / spacing**2
            hessian = np.diag(bends[:size])
            hessian[i, j] = hessian[j, i] = (bends[size:] - bends[i] - bends[j]) / 2
            return _Quadratic(costs[0], (ahead - behind)[:size] / (2 * spacing), hessian)
        if not np.isfinite(costs[0]):
            break
        spacing /= 8
    return _Quadratic(np.inf, np.ones(size), np.eye(size))
