"""The proposal that tilts a Gaussian transition by one step of a twist.

A twist is a table with a matrix for each step, whose rows describe the function

    log ψ(u) = b·(u − c) − ½ (u − c)ᵀ A (u − c).

Here u is the state, followed by the previous state if the table is twice as wide as the state.
"""

import numpy as np

from feynkac.arrays import Array, columns, where_needed
from feynkac.feynman_kac.components import Vector, combine, dot, minus, solve_lower, total
from feynkac.feynman_kac.defended import Defended
from feynkac.feynman_kac.mode_search import narrowed
from feynkac.feynman_kac.whitening import Whitening

SHARE, LEVEL, CENTRE, SLOPE, CURVATURE = range(5)
"""The rows of a step: two with one number each for `Tilt.defence`, then c, b and the rows of A."""
_LARGEST_LOG_RATIO = 600.0


class Tilt:
    """The transition f times the ψ of one `step` of a twist, which is Gaussian in z.

    Attributes
    ----------
    log_mass : array
        log ∫ f ψ for each particle.
    """

    def __init__(self, state: Whitening, step: Array) -> None:
        self.state, d = state, state.d
        self.share, self.level = step[SHARE, 0], step[LEVEL, 0]
        centre, slope, *curvature = (columns(step[i]) for i in range(CENTRE, len(step)))
        offset = minus(with_previous(state.mean, state.target.x_prev, len(centre)), centre)
        gradient = minus(slope, [dot(row, offset) for row in curvature])
        moves = [[row[j] for row in state.rows[j:]] for j in range(d)]  # the columns of L
        bent = [[dot(move, row[j:]) for row in curvature[:d]] for j, move in enumerate(moves)]
        precision = [
            [dot(move, bent[j][i:]) + float(i == j) for j in range(i + 1)]
            for i, move in enumerate(moves)
        ]
        factor, self.axes = narrowed([[0.0] * j + [1.0] for j in range(d)], precision)
        self._shift = solve_lower(factor, [dot(move, gradient[j:]) for j, move in enumerate(moves)])
        self.log_volume = total([np.log(axis[-1]) for axis in self.axes])
        at_mean = dot(offset, [b + g for b, g in zip(slope, gradient, strict=True)])
        self.log_mass = 0.5 * (at_mean + dot(self._shift, self._shift)) + self.log_volume

    def defence(self) -> tuple[Array, ...]:
        """log η, and the transition's share of the proposal, for each particle.

        With a share ε of 0, η is ∫ f ψ. Otherwise η = ε + (1 − ε) r / (1 + ε² r), where r is ∫ f ψ
        over its value on the fitted path. So no particle is ruled out and none can take over, and
        those that ψ would have dropped move by the transition.
        """
        share = self.share

        def defended() -> Vector:
            ratio = np.exp(np.minimum(self.log_mass - self.level, _LARGEST_LOG_RATIO))
            eta = share + (1 - share) * ratio / (1 + share * share * ratio)
            return [np.log(eta), share / np.minimum(eta, 1.0)]

        if self.state.target.x_prev is None:
            return 0.0, share
        return where_needed(share > 0, defended, [self.log_mass, self.state.zero])

    def proposal(self) -> Defended:
        """The law by which the particles move."""
        centre = combine(self.axes, self._shift)
        return Defended(self.state, centre, self.axes, self.log_volume, self.defence()[1])


def with_previous(state: Vector, x_prev: Array, width: int) -> Vector:
    """The components of `state`, and those of `x_prev` too if that makes `width` of them."""
    if width == len(state):
        return state
    if x_prev is None:
        return state + [0.0] * len(state)
    return state + (columns(x_prev) if x_prev.ndim > 1 else [x_prev])
