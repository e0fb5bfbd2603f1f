"""A Gaussian transition, conditioned on the parts of the observation that have no noise."""

import copy
from collections.abc import Sequence

import numpy as np

from feynkac.arrays import Array, require
from feynkac.distributions.location_scale import LOG_SQRT_2PI
from feynkac.feynman_kac.components import Vector, dot, plus, reciprocal_or_zero, scaled
from feynkac.feynman_kac.linear import (
    NOT_LINEAR,
    OF_SIZE,
    OF_SPREAD,
    Equations,
    lacks_noise,
    log_kernel,
)
from feynkac.feynman_kac.target import Part, parts_of, width_of
from feynkac.feynman_kac.whitening import Whitening


def pinned(state: Whitening, linear: Sequence[object]) -> Whitening:
    """`state`, conditioned on those of the `linear_parts` that lack noise at this step, if any."""
    if not any(linear):
        return state
    parts = parts_of(state.observation(state.mean))
    is_exact = [bool(early) and lacks_noise(now) for early, now in zip(linear, parts, strict=False)]
    if len(parts) != len(linear) or not any(is_exact):
        return state
    return Pinned(state, [*map(width_of, parts)], is_exact)


class Pinned(Whitening):
    """x = mean + L z for the transition given the parts of the observation that are `is_exact`.

    No particle would match those parts by chance, so each is put on their plane, and `log_mass` is
    their density given x_prev. The `target` holds the other parts, which may have any law.
    """

    def __init__(self, state: Whitening, widths: list[int], is_exact: list[bool]) -> None:
        vars(self).update(vars(state))
        self.target = Part(state.target, widths, [not each for each in is_exact])
        exact = copy.copy(state)
        exact.target = Part(state.target, widths, is_exact)
        self._linear = linear = Equations(exact)
        require(linear.is_linear, NOT_LINEAR)
        self.log_mass, pending = -LOG_SQRT_2PI * linear.n_seen, linear.rows
        for (*slopes, residual), noise in zip(linear.rows, linear.variances, strict=True):
            size = dot(slopes, slopes)
            pending = self._condition(pending, noise, size, abs(residual) + np.sqrt(size))

    def log_weight(self, x: Array) -> Array:
        """The density of the exact parts given x_prev, and that of the others given `x`."""
        require(self._linear.hold_at(x), NOT_LINEAR)
        return self.log_mass + self.target.log_likelihood(x)

    def _condition(
        self, equations: list[Vector], noise: Array, size: Array, reach: Array
    ) -> list[Vector]:
        """Take in the first of `equations`, h·z + noise = r, and restate the others in the new z.

        Given the earlier components, zⱼ has the variance sⱼ₊₁ / sⱼ, where sⱼ is the variance of
        the terms from hⱼ zⱼ on. So L stays triangular, and a variance of 0 comes out as exactly 0.
        `size` and `reach` are the scales of |h|² and r, by which rounding is judged.
        """
        (*slopes, residual), *later = equations
        slopes = [np.where(h * h > OF_SIZE**2 * size, h, 0.0) for h in slopes]
        tails = [noise]
        for h in reversed(slopes):
            tails.insert(0, tails[0] + h * h)
        sds = [np.sqrt(tail) for tail in tails]
        inverses = [reciprocal_or_zero(sd) for sd in sds]
        centre = scaled(slopes, residual * inverses[0] * inverses[0])

        def restated(row: Vector) -> Vector:
            new: Vector = []
            below: Array = 0.0
            for j in reversed(range(len(row))):
                kept = np.where(tails[j] > 0, sds[j + 1] * inverses[j], 1.0)
                new.insert(0, row[j] * kept - below * slopes[j] * inverses[j] * inverses[j + 1])
                below = below + row[j] * slopes[j]
            return new

        # An equation that nothing can move is certain or impossible, as for a discrete law.
        if_fixed = np.where(abs(residual) <= OF_SPREAD * reach, LOG_SQRT_2PI, -np.inf)
        term = np.where(tails[0] > 0, log_kernel(residual, tails[0]), if_fixed)
        self.log_mass = self.log_mass + term
        self.mean = plus(self.mean, self.displacement(centre))
        self.rows = [restated(row) for row in self.rows]
        return [[*restated(row), r - dot(row, centre)] for *row, r in later]
