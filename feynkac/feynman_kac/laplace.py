"""The Laplace approximation to the optimal proposal, guarded where it cannot be trusted."""

import functools
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from feynkac.arrays import Array, as_array, iterate, shape_of, where_needed
from feynkac.feynman_kac.components import Vector, dot, minus, plus, scaled, total
from feynkac.feynman_kac.defended import Defended
from feynkac.feynman_kac.mode_search import Search, find_mode
from feynkac.feynman_kac.whitening import Whitening

# The transition's share of the mixture. A survey along a few lines can vouch for a scalar state,
# but not for a vector.
_SHARE_IF_IRREGULAR, _SHARE_IF_VECTOR, _SHARE_IF_SKEWED = 0.3, 0.1, 0.1
_FIRST_DISTANCE, _TINY_STEP = 1.5, 0.03  # in local widths
# Falls of the log-target are summed over both sides, which makes a Gaussian's the squared distance.
_HEAVY_TAIL = 0.7  # as a fraction of that
_BULK = 10.0  # the fall within which the proposal's width should match the target's
_REACH = 5.0  # in sds of the transition
_MAX_DOUBLINGS = 50
_ROUNDING = 1e-7
# A likelihood is weak if its mode and its derivatives, in sds of the transition, are within these.
_WEAK_MODE, _WEAK_SECOND, _WEAK_THIRD, _WEAK_FOURTH = 1.0, 0.5, 0.03, 0.002
_WEAK_SPACING = 2.0
# A search confirms the quartic if its mode and width are this close, in sds of the transition.
_CONFIRMED, _FURTHEST_CONFIRMED = 0.05, 2.0


class Laplace(Defended):
    """A Gaussian at each particle's mode with the curvature there, mixed with the transition.

    The transition's share is 0 for a scalar state whose likelihood is weak, or is log-concave and
    has no long tail.
    """

    def __init__(self, state: Whitening) -> None:
        if state.d > 1:
            found = _by_search(state)
        else:
            quartic = _Quartic.through(state)
            if_weak = [quartic.log_peak, state.zero, quartic.mode, quartic.width]
            found = list(
                where_needed(~quartic.is_weak, lambda: _by_search(state, quartic), if_weak)
            )
        self.log_peak, share, *rest = found
        entries = iter(rest)
        centre, *axes = ([*islice(entries, k)] for k in (state.d, *range(1, state.d + 1)))
        super().__init__(state, centre, axes, total([np.log(axis[-1]) for axis in axes]), share)

    def log_predictive(self) -> Array:
        """Laplace's estimate of log p(y_t | x_prev), or 0 where there is none."""
        if self._support_moves():
            return 0.0  # the search would fail for many particles that can explain the data
        estimate = self.log_peak + self.log_volume + self.state.log_mass
        return np.where(estimate > -np.inf, estimate, 0.0)

    def _support_moves(self) -> bool:
        """Whether the values that can be observed depend on the particle."""
        law = self.state.observation(self.state.mean)
        return any(len(shape_of(as_array(end))) > len(law.event_shape or ()) for end in law.support)


class _Quartic(NamedTuple):
    """What five values of a scalar state's log g, over ±4 sds of the transition, say of it."""

    log_peak: Array
    mode: Array
    width: Array
    is_weak: Array
    """Whether it is so gentle that the Gaussian needs neither a search nor a defence."""
    is_concave: Array

    @classmethod
    def through(cls, state: Whitening) -> "_Quartic":
        h, value = _WEAK_SPACING, state.log_likelihood(state.mean)
        rises = [state.log_likelihood(state.point([k * h])) - value for k in (1, -1, 2, -2)]
        odd, even = minus(rises[::2], rises[1::2]), plus(rises[::2], rises[1::2])
        first = dot(odd, [2 / (3 * h), -1 / (12 * h)])
        second = dot(even, [4 / (3 * h**2), -1 / (12 * h**2)])
        third, fourth = dot(odd, [-1 / h**3, 0.5 / h**3]), dot(even, [-4 / h**4, 1 / h**4])
        z = first / (1 - second)  # Newton's first step; the second is taken from here
        width = 1 / np.sqrt(1 - np.minimum(second + z * (third + z * fourth * 0.5), 0.0))
        beyond_parabola = z * z * (third * 0.5 + z * fourth * (1 / 6))
        is_weak = (abs(z) < _WEAK_MODE) & (abs(second) < _WEAK_SECOND)
        is_weak = is_weak & (abs(third) < _WEAK_THIRD) & (abs(fourth) < _WEAK_FOURTH)
        log_peak = value + z * (first * 0.5 + beyond_parabola * (1 / 3))
        # The second derivative is a parabola, which is highest at its vertex or at an end.
        top = np.where(fourth * (-2 * h) > abs(third), abs(third) / -fourth, 2 * h)
        is_concave = second + top * (abs(third) + top * fourth * 0.5) < 0
        return cls(log_peak, z + beyond_parabola * width * width, width, is_weak, is_concave)

    def vouches_for(self, search: Search) -> Array:
        """Where it is concave and foretold what the `search` found, which is then surveyed enough.

        With over half the transition's variance, the weights' is finite whatever the tails.
        """
        (mode,), ((width,),) = search.z, search.axes
        agrees = abs(mode - self.mode) + abs(width - self.width) < _CONFIRMED
        is_near = (abs(mode) < _FURTHEST_CONFIRMED) & (width * width > 0.5)
        return self.is_concave & agrees & is_near


def _by_search(state: Whitening, quartic: _Quartic | None = None) -> Vector:
    """The log-target at the mode, the transition's share, the mode, and the entries of the axes."""
    search = find_mode(state)
    is_regular, is_skewed, stretches = _survey(
        state, search, quartic is not None and quartic.vouches_for(search)
    )
    axes = [scaled(*pair) for pair in zip(search.axes, stretches, strict=True)]
    least = _SHARE_IF_VECTOR if state.d > 1 else np.where(is_skewed, _SHARE_IF_SKEWED, 0.0)
    share = np.where(is_regular & search.has_converged, least, _SHARE_IF_IRREGULAR)
    return [search.log_target, share, *plus(search.z, search.step), *chain(*axes)]


def _survey(state: Whitening, mode: Search, is_spared: Array) -> tuple[Array, Array, Vector]:
    """Walk from the mode both ways along each axis, doubling the distance at each pass.

    Returns whether log g was concave and fell about as fast as its curvature foretold; whether a
    scalar state's target has a long tail on one side; and a factor by which to stretch each axis
    where the curvature misled. Particles that are spared pass.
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
        near, far, is_regular, is_skewed, *rest = arrays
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
        # The sum can hide a long tail on one side, as after a count of 0.
        for rise, distance in zip(rises, (far, -far), strict=True) if d == 1 else ():
            z = mode.z[0] + distance * mode.axes[0][0]
            twice_the_fall = z * z - dot(mode.z, mode.z) - 2 * rise
            is_skewed = is_skewed | (twice_the_fall < np.minimum(_HEAVY_TAIL * far * far, _BULK))
        return [far, far + far, is_regular, is_skewed, *stretches, *rises, *chords], ~(far < limit)

    start = [zero, first, zero == 0, zero != 0]
    start += [zero + 1] * d + [zero] * (2 * d) + [zero + np.inf] * (2 * d)
    n_passes = np.where(is_spared, 0, _MAX_DOUBLINGS)
    _, _, is_regular, is_skewed, *rest = iterate(one_pass, start, n_passes)
    return is_regular, is_skewed, rest[:d]
