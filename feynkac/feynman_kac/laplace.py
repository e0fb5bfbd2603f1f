"""The Laplace approximation to the optimal proposal, guarded where it cannot be trusted."""

import functools

import numpy as np

from feynkac.arrays import Array, as_array, iterate, shape_of
from feynkac.feynman_kac.components import (
    Vector,
    choose,
    combine,
    dot,
    minus,
    plus,
    scaled,
    solve_upper,
    total,
)
from feynkac.feynman_kac.mode_search import Search, find_mode
from feynkac.feynman_kac.proposals import Proposal
from feynkac.feynman_kac.whitening import Whitening

# The transition's share of the mixture. A survey along a few lines can vouch for a scalar state,
# but not for a vector.
_SHARE_IF_IRREGULAR, _SHARE_IF_VECTOR = 0.3, 0.1
_FIRST_DISTANCE, _TINY_STEP = 1.5, 0.03  # in local widths
# Falls of the log-target are summed over both sides, which makes a Gaussian's the squared distance.
_HEAVY_TAIL = 0.7  # as a fraction of that
_BULK = 10.0  # the fall within which the proposal's width should match the target's
_REACH = 5.0  # in sds of the transition
_MAX_DOUBLINGS = 50
_ROUNDING = 1e-7


class Laplace(Proposal):
    """A Gaussian at each particle's mode with the curvature there, mixed with the transition.

    Giving the transition a share α bounds the weight by g / α, so a second mode or a heavy tail
    that the Gaussian misses is still visited: Hesterberg's defensive mixture. For a scalar state
    whose likelihood is log-concave and has no heavy tails, α is 0.
    """

    def __init__(self, state: Whitening) -> None:
        super().__init__(state.target)
        self.state, self.search = state, find_mode(state)
        search = self.search
        is_regular, stretches = _survey(state, search)
        self.centre = plus(search.z, search.step)
        self.axes = [scaled(*pair) for pair in zip(search.axes, stretches, strict=True)]
        self.log_volume = total([np.log(axis[-1]) for axis in self.axes])
        least = _SHARE_IF_VECTOR if state.d > 1 else 0.0
        self.share = np.where(is_regular & search.has_converged, least, _SHARE_IF_IRREGULAR)

    def draw(self, rng: np.random.Generator) -> Array:
        """A draw from the mixture."""
        noise, is_blind = self.state.noise(rng), rng.random(self.target.n) < self.share
        z = choose(is_blind, noise, plus(self.centre, combine(self.axes, noise)))
        return self.state.particles(self.state.point(z))

    def log_weight(self, x: Array) -> Array:
        """log g, less the log of the mixture's density relative to the transition's."""
        z = self.state.coordinates(x)
        noise = solve_upper(self.axes, minus(z, self.centre))
        gaussian = 0.5 * (dot(z, z) - dot(noise, noise)) - self.log_volume
        mixture = np.logaddexp(np.log(self.share), np.log1p(-self.share) + gaussian)
        return self.target.log_likelihood(x) - mixture

    def log_predictive(self) -> Array:
        """Laplace's estimate of log p(y_t | x_prev), or 0 where there is none."""
        if self._support_moves():
            return 0.0  # the search would fail for many particles that can explain the data
        estimate = self.search.log_target + self.log_volume
        return np.where(estimate > -np.inf, estimate, 0.0)

    def _support_moves(self) -> bool:
        """Whether the values that can be observed depend on the particle."""
        law = self.state.observation(self.state.mean)
        return any(len(shape_of(as_array(end))) > len(law.event_shape or ()) for end in law.support)


def _survey(state: Whitening, mode: Search) -> tuple[Array, Vector]:
    """Walk from the mode both ways along each axis, doubling the distance at each pass.

    Returns whether log g was concave and fell about as fast as its curvature foretold, and a factor
    by which to stretch each axis where the curvature misled.
    """
    zero, d, centre = state.zero, state.d, state.point(mode.z)
    moves = [state.displacement(axis) for axis in mode.axes]
    narrowest = functools.reduce(np.minimum, [axis[-1] for axis in mode.axes])
    # A rival mode cannot lie much further from the transition's mean than this one does.
    limit = (_REACH + 2 * np.sqrt(dot(mode.z, mode.z))) / narrowest
    # A search that ends with tiny steps has closed in on a kink, where curvature means nothing.
    has_stalled = mode.radius < _TINY_STEP * narrowest
    first = np.where(has_stalled, _TINY_STEP**2, _FIRST_DISTANCE)
    rounding = _ROUNDING * (1 + abs(mode.log_likelihood))

    def one_pass(arrays: tuple[Array, ...]) -> tuple[Vector, Array]:
        near, far, is_regular, *rest = arrays
        stretches, heights, slopes = rest[:d], rest[d : 3 * d], rest[3 * d :]
        rises = [
            state.log_likelihood(plus(centre, move, distance)) - mode.log_likelihood
            for move in moves
            for distance in (far, -far)
        ]
        chords = scaled(minus(rises, heights), 1 / (far - near))
        for chord, slope in zip(chords, slopes, strict=True):
            slack = np.where(slope > -np.inf, _ROUNDING * abs(slope), 0.0) + rounding
            is_regular = is_regular & ~(chord > slope + slack)
        for j, axis in enumerate(mode.axes):
            fall = far * far * dot(axis, axis) - rises[2 * j] - rises[2 * j + 1]
            is_misled = has_stalled | (fall < _HEAVY_TAIL * far * far)
            is_regular = is_regular & ~is_misled
            matching = np.fmin(far / np.sqrt(fall), 1 / axis[-1])  # never wider than the transition
            stretches[j] = np.where(is_misled & (fall < _BULK), matching, stretches[j])
        return [far, far + far, is_regular, *stretches, *rises, *chords], ~(far < limit)

    start = [zero, first, zero == 0]
    start += [zero + 1] * d + [zero] * (2 * d) + [zero + np.inf] * (2 * d)
    _, _, is_regular, *rest = iterate(one_pass, start, _MAX_DOUBLINGS)
    return is_regular, rest[:d]
