"""The optimal proposal for a Gaussian transition and a linear Gaussian observation."""

import contextlib
import functools

import numpy as np

from feynkac.arrays import Array, Floats, columns, require, shape_of
from feynkac.distributions import Distribution
from feynkac.distributions.location_scale import LOG_SQRT_2PI
from feynkac.feynman_kac.components import (
    Vector,
    choose,
    combine,
    dot,
    factor_rows,
    gaussian_parts,
    is_gaussian,
    minus,
    plus,
    reciprocal_or_zero,
    scaled,
    total,
)
from feynkac.feynman_kac.proposals import Proposal
from feynkac.feynman_kac.target import all_of
from feynkac.feynman_kac.whitening import Whitening

_REACH = 8.0  # in sds of the transition: slopes are measured over all that it can reach
_OF_SPREAD, _OF_SIZE = 1e-7, 1e-11  # the departures from a plane that count as rounding
_FAR = 2.0**70  # a state so large that an offset vanishes beside it
_NOT_LINEAR = (
    "an observation with no noise must be linear in the state, and observation() is not. Give it "
    "some noise"
)


def is_linear_gaussian(state: Whitening) -> bool:
    """Whether the observation seems Gaussian, with a mean linear in x and a variance free of x.

    This only chooses the method, and no weight relies on it. The model is tried on fixed states
    of many sizes, at step 0 or 1, so that the answer is the same for all particles and engines.
    """
    return _seems_linear_early(state) and is_gaussian(state.observation(state.mean))


def _seems_linear_early(state: Whitening) -> bool:
    observed, points = state.target.observed, _probes(state.d)
    x = points if state.is_vector else points[:, 0]
    t, x_prev = (0, None) if state.target.x_prev is None else (1, np.ones_like(x))
    # These states may be far outside the model's domain. A real fault is met again at once.
    with contextlib.suppress(Exception):
        law = observed.observation_law(t, x_prev, x).distribution
        if not is_gaussian(law):
            return False
        mean, cov = gaussian_parts(law)
        if len(mean) != observed.data[0].size or (_varies(cov, law) and (cov != cov[0]).any()):
            return False
        return all(_is_affine(values, points) for values in mean if np.size(values) > 1)
    return False


class Conjugate(Proposal):
    """The law of z given y = offset + H z + noise, where H is measured for each particle.

    Components of y are taken in one at a time, by Potter's square-root update, which stays
    accurate for a vague transition and allows for no noise at all. The weight holds the ratio of
    the model's likelihood to the linear one, so it is right even if the model is not linear; a
    particle around which it clearly is not moves by the transition.
    """

    def __init__(self, state: Whitening) -> None:
        super().__init__(state.target)
        self.state = state
        is_linear = self._linearise()
        self._decorrelate()
        # A variance that differs between particles cannot choose the formula for them all.
        self.has_noise = all(shape_of(v) or v > 0 for v in self.variances)
        if self.has_noise:
            self._ignore_unless(is_linear & all_of(v > 0 for v in self.variances))
        else:
            require(is_linear, _NOT_LINEAR)
        self._condition()

    def draw(self, rng: np.random.Generator) -> Array:
        """A draw from the conditional law."""
        z = plus(self.centre, combine(self.axes, self.state.noise(rng)))
        return self.state.particles(self.state.point(z))

    def log_weight(self, x: Array) -> Array:
        """log p(y_t | x_prev), corrected for any departure from linearity at `x`."""
        z = self.state.coordinates(x)
        if not self.has_noise:
            mean, cov = gaussian_parts(self.target.observation(x).distribution)
            require(self._is_on_plane(mean, cov, z), _NOT_LINEAR)
            return self.log_predictive()
        linear = [
            _log_kernel(equation[-1] - dot(equation, z), variance)
            for equation, variance in zip(self.equations, self.variances, strict=True)
        ]
        return self.target.log_likelihood(x) - total(linear) + self.log_kernel

    def log_predictive(self) -> Array:
        """log p(y_t | x_prev), which is exact for a linear model."""
        return self.log_kernel - self.n_seen * LOG_SQRT_2PI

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
        agrees = abs(cov - self.cov) <= _OF_SPREAD * abs(self.cov)
        conditions = [agrees.all(axis=(-2, -1)) if shape_of(self.cov)[1:] else agrees]
        for found, offset, slopes in zip(mean, self.offset, self.slopes, strict=True):
            spread = dot([abs(slope) for slope in slopes], [1 + abs(each) for each in z])
            gap = abs(found - offset - dot(slopes, z))
            conditions.append(gap < _OF_SPREAD * spread + _OF_SIZE * abs(offset) + 1e-300)
        return all_of(conditions)

    def _decorrelate(self) -> None:
        """Restate y as `equations` (H's row, then the residual) whose noises are independent."""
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
        self.equations, self.variances = equations, [row[-1] * row[-1] for row in rows]

    def _ignore_unless(self, is_usable: Array) -> None:
        self.equations = [choose(is_usable, each, [0.0] * len(each)) for each in self.equations]
        self.variances = [np.where(is_usable, variance, 1.0) for variance in self.variances]

    def _condition(self) -> None:
        """Find the `centre` and `axes` with z = centre + Σ axes · noise, and the predictive."""
        d = self.state.d
        centre: Vector = [0.0] * d
        axes: list[Vector] = np.eye(d).tolist()
        terms: Vector = []
        for (*slopes, residual), noise in zip(self.equations, self.variances, strict=True):
            loadings = [dot(axis, slopes) for axis in axes] if terms else slopes
            gain = combine(axes, loadings) if terms else slopes
            variance, surprise = dot(loadings, loadings) + noise, residual - dot(slopes, centre)
            if not self.has_noise:
                require(
                    variance > _OF_SIZE**2 * dot(slopes, slopes),
                    "neither the transition nor the observation adds noise to a component of the "
                    "data, so no particle could match it. Use Kalman, or give one of them noise",
                )
            centre = plus(centre, gain, surprise / variance)
            shrink = -1 / (variance + np.sqrt(variance) * np.sqrt(noise))
            axes = [plus(axis, gain, shrink * a) for axis, a in zip(axes, loadings, strict=True)]
            terms.append(_log_kernel(surprise, variance))
        self.centre, self.axes, self.log_kernel = centre, axes, total(terms)


def _log_kernel(residual: Array, variance: Array) -> Array:
    """A normal log-density, less its constant."""
    return -0.5 * (residual * (residual / variance) + np.log(variance))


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
