"""Prior mass that lies nearer to a bound, or further out, than floating point can tell.

Beta(0.01, 0.01) has a third of its mass at values that round to 1, and Gamma(0.001) half of its
mass at values that round to 0. A density that is a power of the distance to the bound is
exponential on the unconstrained scale. So it is continued there from the last value that can be
told apart, and the model gets that value.
"""

from typing import NamedTuple

import numpy as np

from feynkac.arrays import Floats, as_numpy
from feynkac.inference.prior_laws import FixedLaw, bounds_of
from feynkac.inference.transforms import constrain, unconstrain

_SMALLEST, _RELATIVE_GAP, _STRIDE = 1e-290, 1e-13, 1e3
_MIN_MASS, _MAX_RATE = 1e-4, 0.5  # a density that is finite at its bound has a rate of 1 or more


class Tail(NamedTuple):
    """For each component, the log-density falls at `rate` where ``sign * u`` exceeds `edge`."""

    sign: float
    edge: Floats
    rate: Floats

    def folded(self, u: Floats) -> tuple[Floats, Floats]:
        """The points `u` brought back to the edge, and how much lower their log-density is."""
        is_beyond = self.sign * u > self.edge
        fall = np.where(is_beyond, self.rate * (self.sign * u - self.edge), 0.0)
        return np.where(is_beyond, self.sign * self.edge, u), fall.sum(axis=1)

    def spread(self, u: Floats, rng: np.random.Generator) -> Floats:
        """The draws `u`, with those that rounding has heaped beyond the edge drawn again."""
        far = self.edge + rng.standard_exponential(u.shape) / self.rate
        return np.where(self.sign * u >= self.edge, self.sign * far, u)


def tails_of(prior: FixedLaw) -> list[Tail]:
    """The ends of a law with independent components at which it has such mass."""
    shape, size = prior.slot.shape, prior.slot.columns.stop - prior.slot.columns.start
    low, high = bounds = bounds_of(prior.law)
    is_bounded, tails = np.isfinite(low) | np.isfinite(high), []
    if prior.slot.is_whole or not is_bounded.any():
        return []
    for end, inwards in ((low, 1), (high, -1)):
        with np.errstate(all="ignore"):
            strides = np.array([[1.0], [_STRIDE]]) * np.ones(size)
            gaps = np.maximum(_RELATIVE_GAP * np.abs(end), _SMALLEST) * strides
            x = np.where(np.isfinite(end), end + inwards * gaps, -inwards / (_SMALLEST * strides))
            u = unconstrain(x, *bounds)
            try:
                density = as_numpy(prior.law.logpdf(x.reshape(2, *shape)))
            except (ValueError, ArithmeticError):
                continue
            if density.size != x.size:
                return []
            outer, inner = density.reshape(x.shape) + constrain(u, *bounds)[1]
            rate = (inner - outer) / np.abs(u[0] - u[1])
            has_mass = (rate > 0) & (rate < _MAX_RATE) & (np.exp(outer) > _MIN_MASS * rate)
        for sign in (-1.0, 1.0):
            if (is_tail := has_mass & is_bounded & (sign * u[0] > sign * u[1])).any():
                edge = np.where(is_tail, sign * u[0], np.inf)
                tails.append(Tail(sign, edge, np.where(is_tail, rate, 1.0)))
    return tails
