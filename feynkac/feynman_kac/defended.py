"""A Gaussian proposal that keeps a share of the transition, in case the Gaussian is wrong."""

import numpy as np

from feynkac.arrays import Array, where_needed
from feynkac.feynman_kac.components import Vector, choose, combine, dot, minus, plus, solve_upper
from feynkac.feynman_kac.proposals import Proposal
from feynkac.feynman_kac.whitening import Whitening


class Defended(Proposal):
    """z ~ N(centre, W Wᵀ), or with probability `share` the transition's own z ~ N(0, I).

    The share α bounds the weight by g / α, so a second mode or a heavy tail that the Gaussian
    misses is still visited: Hesterberg's defensive mixture.

    Attributes
    ----------
    axes : list
        The columns of the upper triangular W.
    log_volume : array
        log det W.
    """

    def __init__(
        self, state: Whitening, centre: Vector, axes: list[Vector], log_volume: Array, share: Array
    ) -> None:
        super().__init__(state.target)
        self.state, self.centre, self.axes = state, centre, axes
        self.log_volume, self.share = log_volume, share

    def draw(self, rng: np.random.Generator) -> Array:
        """A draw from the mixture."""
        noise, share = self.state.noise(rng), self.share
        guided = plus(self.centre, combine(self.axes, noise))
        z = where_needed(
            share > 0, lambda: choose(rng.random(self.target.n) < share, noise, guided), guided
        )
        return self.state.particles(self.state.point(list(z)))

    def log_weight(self, x: Array) -> Array:
        """log g, less the log of the mixture's density relative to the transition's."""
        z, share = self.state.coordinates(x), self.share
        noise = solve_upper(self.axes, minus(z, self.centre))
        gaussian = 0.5 * (dot(z, z) - dot(noise, noise)) - self.log_volume
        (mixture,) = where_needed(
            share > 0,
            lambda: [np.logaddexp(np.log(share), np.log1p(-share) + gaussian)],
            [gaussian],
        )
        return self.state.log_weight(x) - mixture
