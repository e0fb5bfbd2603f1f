"""From points on a profile log-likelihood to a smooth curve and a confidence interval.

Noisy points are treated by the Monte Carlo adjusted profile (MCAP) of Ionides, Bretó, Park, Smith
and King (2017). Exact ones are interpolated.
"""

from typing import NamedTuple

import numpy as np
import scipy  # loads its subpackages on first use

from feynkac.arrays import Floats

FEWEST_VALUES = 5
_SPAN = 0.75  # the share of the values to which each local quadratic is fitted
_FEWEST_NEAR = 6  # leaves at least four with weight, one more than a quadratic needs
_GRID_SIZE = 1001


class Curve(NamedTuple):
    """A profile log-likelihood's `heights` on a fine `grid`."""

    grid: Floats
    heights: Floats
    variance_ratio: float = 0.0
    """The Monte Carlo variance of the peak's position, over its statistical variance."""

    def threshold(self, level: float) -> float:
        """The height above which the interval lies: ½ χ²₁ (1 + `variance_ratio`) below the top."""
        fall = scipy.special.chdtri(1, 1 - level) / 2
        return float(self.heights.max() - fall * (1 + self.variance_ratio))

    def interval(self, level: float) -> tuple[float, float]:
        """The least and the greatest value at which the curve reaches its `threshold`."""
        excess = self.heights - self.threshold(level)
        first, last = np.flatnonzero(excess >= 0)[[0, -1]]

        def crossing(inside: int, outside: int) -> float:
            if not 0 <= outside < len(self.grid):
                return float(self.grid[inside])
            return float(np.interp(0, excess[[outside, inside]], self.grid[[outside, inside]]))

        return crossing(first, first - 1), crossing(last, last + 1)


def interpolated(values: Floats, heights: Floats) -> Curve:
    """The cubic spline through exact points."""
    values, positions = np.unique(values, return_index=True)
    grid = np.linspace(values[0], values[-1], _GRID_SIZE)
    return Curve(grid, scipy.interpolate.CubicSpline(values, heights[positions])(grid))


def adjusted(values: Floats, heights: Floats) -> Curve:
    """The local quadratic regression (loess) of noisy points, with its Monte Carlo error.

    The quadratic at the top, −a φ² + b φ + c, peaks at b / 2a. The statistical variance of that
    position is 1 / 2a, and the delta method gives its Monte Carlo variance from the regression.
    """
    grid = np.linspace(values.min(), values.max(), _GRID_SIZE)
    coefficients, covariances = _fit_near(grid, values, heights - heights.max())
    smooth, top = coefficients[:, 0] + heights.max(), coefficients[:, 0].argmax()
    (_, b, minus_a), covariance = coefficients[top], covariances[top]
    if minus_a >= 0:  # there is no peak, and the interval will reach an edge
        return Curve(grid, smooth)
    gradient = np.array([0, 1, -b / minus_a]) / (-2 * minus_a)
    return Curve(grid, smooth, float(-2 * minus_a * gradient @ covariance @ gradient))


def _fit_near(centres: Floats, values: Floats, heights: Floats) -> tuple[Floats, Floats]:
    """For each centre, the least-squares c₀ + c₁ z + c₂ z², and the covariance of the c.

    z is the distance from the centre, scaled so that the nearest values, which get tricube weights,
    lie within ±1.
    """
    distances = np.sort(np.abs(np.unique(values) - centres[:, None]), axis=1)
    count, n_distinct = max(int(_SPAN * distances.shape[1]), _FEWEST_NEAR), distances.shape[1]
    reach = distances[:, count - 1] if count <= n_distinct else 1.25 * distances[:, -1]
    z = (values - centres[:, None]) / reach[:, None]
    weights, design = np.maximum(1 - np.abs(z) ** 3, 0) ** 3, z[..., None] ** np.arange(3)
    inverse = np.linalg.pinv(design.mT @ (weights[..., None] * design), hermitian=True)
    coefficients = inverse @ design.mT @ (weights * heights)[..., None]
    squares = np.sum(weights * (heights - (design @ coefficients)[..., 0]) ** 2, axis=1)
    variances = squares / np.maximum(np.count_nonzero(weights, axis=1) - 3, 1)
    return coefficients[..., 0], inverse * variances[:, None, None]
