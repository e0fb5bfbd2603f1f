"""Finds the parts of an observation that are linear and Gaussian, and writes them as equations."""

import contextlib
import functools

import numpy as np

from feynkac.arrays import Array, Floats, all_of, columns, shape_of, tolerating_violations
from feynkac.distributions import Distribution
from feynkac.feynman_kac.components import (
    Vector,
    choose,
    dot,
    factor_rows,
    gaussian_parts,
    is_gaussian,
    minus,
    plus,
    reciprocal_or_zero,
    scaled,
)
from feynkac.feynman_kac.target import parts_of, width_of
from feynkac.feynman_kac.whitening import Whitening
from feynkac.models.observed import ObservedModel

OF_SPREAD, OF_SIZE = 1e-7, 1e-11
"""The departures from a plane that count as rounding."""
NOT_LINEAR = (
    "an observation with no noise must be linear in the state, and observation() is not. Give it "
    "some noise"
)
_REACH = 8.0  # in sds of the transition: slopes are measured over all that it can reach
_FAR = 2.0**70  # a state so large that an offset vanishes beside it


def linear_parts(
    observed: ObservedModel, shape: tuple[int, ...], *, is_first: bool
) -> list[Distribution | None]:
    """The observation's independent parts, with `None` for each that is not linear and Gaussian.

    Such a part has a mean linear in x and a variance free of x. This only chooses the method, and
    no weight relies on it. The model is tried on fixed states of this `shape` and of many sizes,
    at step 0 or 1, so that the answer is the same for all particles and engines.
    """
    points = _probes(shape[0] if shape else 1)
    x = points if shape else points[:, 0]
    t, x_prev = (0, None) if is_first else (1, np.ones_like(x))
    # These states may be far outside the model's domain. A real fault is met again at once.
    with contextlib.suppress(Exception), tolerating_violations():
        parts = parts_of(observed.observation_law(t, x_prev, x).distribution)
        if sum(map(width_of, parts)) == observed.data[0].size:
            return [part if _is_linear(part, points) else None for part in parts]
    return [None]


def lacks_noise(law: Distribution | None) -> bool:
    """Whether `law` is Gaussian, with no noise in some direction for all particles alike."""
    if law is None or not is_gaussian(law):
        return False
    _, cov = gaussian_parts(law)
    if _varies(cov, law):
        return False
    return not all(row[-1] > 0 for row in factor_rows(cov, is_vector=bool(law.event_shape)))


class Equations:
    """The observation of `state` as y = offset + H z + noise, with H measured for each particle.

    Attributes
    ----------
    rows : list
        For each equation, its row of H and then y − offset, restated so that the equations'
        noises are independent.
    variances : list
        Those of the noises.
    is_linear : array
        Where the model agreed with them at one further point.
    n_seen : int
        The number of components of y that are not missing.
    """

    def __init__(self, state: Whitening) -> None:
        self.state, self.target = state, state.target
        self.is_linear = self._linearise()
        self._decorrelate()

    def hold_at(self, x: Array) -> Array:
        """Whether the model agrees with the equations at the particles `x`."""
        mean, cov = gaussian_parts(self.target.observation(x).distribution)
        return self._is_on_plane(mean, cov, self.state.coordinates(x))

    def _linearise(self) -> Array:
        """Measure the offset, H and the noise's covariance. Return where they hold."""
        state, d = self.state, self.state.d
        self.offset, self.cov = _moments(state, state.mean)
        along = []
        for j in range(d):
            moved = plus(state.mean[j:], [row[j] for row in state.rows[j:]], _REACH)
            mean, _ = _moments(state, state.mean[:j] + moved)
            along.append(scaled(minus(mean, self.offset), 1 / _REACH))
        self.slopes = [list(row) for row in zip(*along, strict=True)]
        behind = [-_REACH / (1 + j) ** 0.5 for j in range(d)]
        return self._is_on_plane(*_moments(state, state.point(behind)), behind)

    def _is_on_plane(self, mean: Vector, cov: Array, z: Vector) -> Array:
        """Whether these moments at `z` are those of the linear model."""
        agrees = abs(cov - self.cov) <= OF_SPREAD * abs(self.cov)
        conditions = [agrees.all(axis=(-2, -1)) if shape_of(self.cov)[1:] else agrees]
        for found, offset, slopes in zip(mean, self.offset, self.slopes, strict=True):
            spread = dot([abs(slope) for slope in slopes], [1 + abs(each) for each in z])
            gap = abs(found - offset - dot(slopes, z))
            conditions.append(gap < OF_SPREAD * spread + OF_SIZE * abs(offset) + 1e-300)
        return all_of(conditions)

    def _decorrelate(self) -> None:
        """Restate y as equations whose noises are independent."""
        y, cov = self.target.y, self.cov
        residuals = minus(columns(y) if shape_of(y) else [y], self.offset)
        equations = [[*row, r] for row, r in zip(self.slopes, residuals, strict=True)]
        self.n_seen = len(equations)
        if self.target.observed.has_gaps(self.target.t):
            # A missing component becomes the equation 0 = 0 + noise, which says nothing.
            seen, nothing = ~np.isnan(y), [0.0] * len(equations[0])
            cov = np.where(seen[:, None] & seen[None, :], cov, np.eye(len(y)))
            equations = [choose(seen[i], each, nothing) for i, each in enumerate(equations)]
            self.n_seen = seen.sum()
        rows = factor_rows(cov, is_vector=len(shape_of(cov)) > 1)
        for i, row in enumerate(rows):
            for k in range(i):
                share = row[k] * reciprocal_or_zero(rows[k][k])
                equations[i] = plus(equations[i], equations[k], -share)
        self.rows, self.variances = equations, [row[-1] * row[-1] for row in rows]


def log_kernel(residual: Array, variance: Array) -> Array:
    """A normal log-density, less its constant."""
    return -0.5 * (residual * (residual / variance) + np.log(variance))


def _is_linear(law: Distribution, points: Floats) -> bool:
    if not is_gaussian(law):
        return False
    mean, cov = gaussian_parts(law)
    if _varies(cov, law) and (cov != cov[0]).any():
        return False
    return all(_is_affine(values, points) for values in mean if np.size(values) > 1)


def _moments(state: Whitening, point: Vector) -> tuple[Vector, Array]:
    """The observation's mean and covariance at a trial `point`."""
    law, like_zeros = state.observation(point), state.target.like_zeros
    mean, cov = gaussian_parts(law)
    return [like_zeros(each) for each in mean], like_zeros(cov) if _varies(cov, law) else cov


def _varies(cov: Array, law: Distribution) -> bool:
    """Whether the covariance of `law` has an axis for the particles."""
    return len(shape_of(cov)) > 2 * len(law.event_shape or ())


def _is_affine(values: Floats, points: Floats) -> bool:
    slopes = (values[1 : 1 + points.shape[1]] - values[0]) / _FAR
    sizes = abs(values[0]) + abs(points) @ abs(slopes)
    return bool((abs(values - values[0] - points @ slopes) <= 1e-9 * sizes).all())


@functools.cache
def _probes(d: int) -> Floats:
    """The origin, a far point on each axis, and then states of every size and sign."""
    sizes = np.repeat(2.0 ** np.array([-10, -6, -3, -1, 0, 1, 2, 3, 5, 7, 10, 14, 20, 30, 60]), 2)
    scattered = sizes[:, None] * np.sin(np.arange(1.0, 1 + len(sizes) * d) ** 2).reshape(-1, d)
    return np.vstack([np.zeros(d), _FAR * np.eye(d), scattered, -scattered])
