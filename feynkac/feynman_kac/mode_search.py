"""Newton's method for the mode of log g(z) − ½|z|², with derivatives by finite differences."""

import itertools
from typing import NamedTuple

import numpy as np

from feynkac.arrays import Array, iterate
from feynkac.feynman_kac.components import (
    Vector,
    choose,
    combine,
    dot,
    minus,
    plus,
    scaled,
    solve_lower,
    total,
)
from feynkac.feynman_kac.whitening import Whitening

_MAX_PASSES = 80
_TOLERANCE = 1e-3  # of a step, in local widths; taking that step leaves about its square
_START = 0.01  # off centre, since a symmetric model has a stationary point at 0
_FIRST_RADIUS = 2.0
# The spacing of the differences, in local widths. Where log g is large its rounding would swamp
# them, so the spacing then grows, up to the same fraction of the transition's width.
_SPACING, _LARGE = 0.02, 1e5
_ROUNDING = 1e-12


class Search(NamedTuple):
    """Where the search stands, for each particle."""

    log_likelihood: Array
    """log g at `z`, or −inf while no point with finite derivatives has been found."""
    radius: Array
    """The longest step allowed, in sds of the transition."""
    remaining: Array
    """The length of `step` in local widths."""
    z: Vector
    """The best point so far."""
    step: Vector
    axes: list[Vector]
    """The columns of an upper triangular W, where W Wᵀ is the inverse curvature at `z`."""

    @property
    def log_target(self) -> Array:
        """log g − ½|z|²."""
        return self.log_likelihood - 0.5 * dot(self.z, self.z)

    @property
    def has_converged(self) -> Array:
        """Whether no step worth taking is left."""
        return self.remaining < _TOLERANCE

    def flattened(self) -> Vector:
        """All the arrays in one list."""
        return [*self[:3], *self.z, *self.step, *itertools.chain(*self.axes)]

    @classmethod
    def of(cls, arrays: tuple[Array, ...], d: int) -> "Search":
        """The reverse of `flattened`."""
        rest = iter(arrays[3:])
        z, step, *axes = (list(itertools.islice(rest, k)) for k in (d, d, *range(1, d + 1)))
        return cls(arrays[0], arrays[1], arrays[2], z, step, axes)


def find_mode(state: Whitening) -> Search:
    """Climb from the transition's mean. A step that fails to climb is halved and tried again."""
    zero, d = state.zero, state.d

    def one_pass(arrays: tuple[Array, ...]) -> tuple[Vector, Array]:
        best = Search.of(arrays, d)
        trial, has_derivatives, has_same_width = _try_step(state, best)
        floor = best.log_target
        is_better = has_derivatives & (trial.log_target >= floor - _ROUNDING * abs(floor))
        step = scaled(best.step, 0.5)
        halved = best._replace(
            step=step, radius=np.sqrt(dot(step, step)), remaining=0.5 * best.remaining
        )
        following = choose(is_better, trial.flattened(), halved.flattened())
        is_done = Search.of(tuple(following), d).has_converged & (has_same_width | ~is_better)
        return following, is_done

    identity = [[zero] * j + [zero + 1] for j in range(d)]
    start = Search(
        zero - np.inf, zero + _FIRST_RADIUS, zero, [zero] * d, [zero + _START] * d, identity
    )
    return Search.of(iterate(one_pass, start.flattened(), _MAX_PASSES), d)


def narrowed(axes: list[Vector], curvature: list[Vector]) -> tuple[list[Vector], list[Vector]]:
    """The Cholesky factor of a `curvature` along `axes`, and the axes along which it is I."""
    factor = _positive_factor(curvature, [axis[-1] for axis in axes])
    new: list[Vector] = []
    for axis, row in zip(axes, factor, strict=True):
        rest = plus(axis, combine(new, row[:-1]), -1.0) if new else axis
        new.append(scaled(rest, 1 / row[-1]))
    return factor, new


def _try_step(state: Whitening, best: Search) -> tuple[Search, Array, Array]:
    """The search after the step; whether that is finite; and whether the width has settled."""
    z = plus(best.z, best.step)
    value, gradient, curvature = _derivatives(state, z, best.axes)
    factor, axes = narrowed(best.axes, curvature)
    in_widths = solve_lower(factor, gradient)
    step, radius = combine(axes, in_widths), 2 * best.radius
    fraction = np.minimum(1.0, radius / np.sqrt(dot(step, step)))
    remaining = fraction * np.sqrt(dot(in_widths, in_widths))
    is_finite = abs(total([remaining, *itertools.chain(*curvature)])) < np.inf
    has_same_width = total([abs(row[-1] - 1) for row in factor]) < 0.5
    trial = Search(value, radius, remaining, z, scaled(step, fraction), axes)
    return trial, is_finite, has_same_width


def _derivatives(
    state: Whitening, z: Vector, axes: list[Vector]
) -> tuple[Array, Vector, list[Vector]]:
    """log g at `z`, and the target's gradient and curvature (a lower triangle) along `axes`."""
    centre = state.point(z)
    value = state.log_likelihood(centre)
    wanted = _SPACING * np.sqrt(1 + abs(value) / _LARGE)
    spacings = [np.minimum(wanted, _SPACING / axis[-1]) for axis in axes]
    moves = [scaled(state.displacement(a), h) for a, h in zip(axes, spacings, strict=True)]
    points = [plus(centre, move) for move in moves]
    ahead = [state.log_likelihood(point) - value for point in points]
    behind = [state.log_likelihood(minus(centre, move)) - value for move in moves]
    gradient, curvature = [], []
    for i, (axis, h) in enumerate(zip(axes, spacings, strict=True)):
        both = [state.log_likelihood(plus(points[i], move)) - value for move in moves[:i]]
        seconds = [both[j] - ahead[i] - ahead[j] for j in range(i)] + [ahead[i] + behind[i]]
        gradient.append((ahead[i] - behind[i]) / (h + h) - dot(axis, z))
        curvature.append(
            [dot(axis, axes[j]) - seconds[j] / (h * spacings[j]) for j in range(i + 1)]
        )
    return value, gradient, curvature


def _positive_factor(curvature: list[Vector], floors: Vector) -> list[Vector]:
    """The Cholesky factor of `curvature`, with each pivot raised to the transition's own.

    That changes nothing where g is log-concave. Elsewhere it keeps Newton's step uphill.
    """
    rows: list[Vector] = []
    is_sound: Vector = []
    for entries, floor in zip(curvature, floors, strict=True):
        row = solve_lower(rows, entries[:-1])
        # Beside a pivot that was far too small, these would be far too large.
        row = [np.where(sound, entry, 0.0) for sound, entry in zip(is_sound, row, strict=True)]
        pivot, least = entries[-1] - dot(row, row) if row else entries[-1], floor * floor
        is_sound.append(pivot + pivot > least)
        rows.append([*row, np.sqrt(np.maximum(pivot, least))])
    return rows
