"""Laws of an angle, in radians."""

import functools
from typing import TypeGuard

import numpy as np

from feynkac.arrays import Array, columns, is_traced
from feynkac.distributions.base import Distribution, Size
from feynkac.distributions.composite import Mixture
from feynkac.distributions.family import Family, Univariate, guarded
from feynkac.distributions.foreign import Circular
from feynkac.distributions.location_scale import LOG_SQRT_2PI, Normal
from feynkac.distributions.parameters import non_negative, real, require_drawable
from feynkac.distributions.product import Product, SideBySide

TURN = 2 * np.pi
# Up to these scales, the nearest two and the nearest five turns give the density to 1e-13.
_NARROW, _WIDE = 0.7, 2.0


def wrap(angle: Array) -> Array:
    """The same direction, between −π and π whatever the rounding."""
    return np.clip(angle - TURN * np.rint(angle / TURN), -np.pi, np.pi)


class WrappedNormal(Univariate):
    r"""An angle: a normal variable, less whole turns.

    .. math:: p(x) = \sum_{k=-\infty}^\infty \mathcal N(x + 2\pi k \mid \mu, \sigma^2)

    Draws lie between −π and π. The density has period 2π, so data may be given in any range, such
    as 0 to 2π. The extended and unscented Kalman filters and the derived proposals treat it as a
    normal law on the nearest turn.

    Examples
    --------
    >>> from feynkac import distributions as dist
    >>> dist.WrappedNormal(loc=3.1, scale=0.1).logpdf([3.0, -3.083]).round(2)
    array([0.88, 0.88])
    """

    _parameters = ("loc", "scale")

    def __init__(self, loc: Array = 0.0, scale: Array = 1.0) -> None:
        self.loc = real(loc, "WrappedNormal's loc")
        self.scale = non_negative(scale, "WrappedNormal's scale")

    @property
    def support(self) -> tuple[Array, Array]:
        """The lowest and highest value: −π and π."""
        return -np.pi, np.pi

    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        require_drawable(self.scale, self)
        return wrap(rng.standard_normal(size) * self.scale + self.loc)

    def _logpdf(self, x: Array) -> Array:
        gap, scale = np.abs(wrap(x - self.loc)), self.scale
        is_narrow = not is_traced(scale) and np.all(scale <= _NARROW)
        rate = -0.5 / (scale * scale)
        # The other turns, relative to the nearest, which keeps the far tail from underflowing.
        shifts = [-TURN] if is_narrow else [-TURN, TURN, -2 * TURN, 2 * TURN]
        others = functools.reduce(np.add, [np.exp(rate * s * (s + 2 * gap)) for s in shifts])
        by_turns = rate * gap * gap + np.log1p(others) - (np.log(scale) + LOG_SQRT_2PI)
        if is_narrow:
            return guarded(by_turns)
        # For a wide law the Fourier series is the shorter one.
        c, (a1, a2, a3) = np.cos(gap), (np.exp(-0.5 * (k * scale) ** 2) for k in (1, 2, 3))
        waves = a1 * c + a2 * (2 * c * c - 1) + a3 * c * (4 * c * c - 3)
        return guarded(np.where(scale <= _WIDE, by_turns, np.log1p(2 * waves) - np.log(TURN)))


def angles_in(law: Distribution) -> list[WrappedNormal | None]:
    """For each component of `law`, its own law if that is a `WrappedNormal`."""
    if isinstance(law, Product):
        return [angle for part in law.laws for angle in angles_in(part)]
    if isinstance(law, SideBySide) and _is_angle(each := law.law):
        locs, scales = (columns(part + np.zeros(law.width)) for part in (each.loc, each.scale))
        return list(map(WrappedNormal, locs, scales))
    return [law] if _is_angle(law) else [None] * (law.event_shape or (1,))[0]


def unwrapped(law: Distribution, widest: float = np.inf) -> Distribution:
    """`law` with a `Normal`, of a scale up to `widest`, in place of each `WrappedNormal`."""
    if _is_angle(law):
        return Normal(law.loc, np.minimum(law.scale, widest))
    if isinstance(law, SideBySide) and _is_angle(law.law):
        return SideBySide(unwrapped(law.law, widest), law.width)
    if isinstance(law, Product) and any(angles_in(law)):
        return Product(*[unwrapped(part, widest) for part in law.laws])
    return law


def exceeds_a_period(law: Distribution) -> bool:
    """Whether `law` mixes an angle's law with a wider one, and so counts a direction twice."""
    if isinstance(law, Product):
        return any(map(exceeds_a_period, law.laws))
    if not isinstance(law, Mixture):
        return False
    width = 0.999 * (law.support[1] - law.support[0])  # π may have been typed to a few digits
    periodic = (part for part in law.components if isinstance(part, WrappedNormal | Circular))
    is_wider = any(np.any(width > part.support[1] - part.support[0]) for part in periodic)
    return is_wider or any(map(exceeds_a_period, law.components))


def _is_angle(law: Distribution) -> TypeGuard[WrappedNormal]:
    """Whether `law` is a `WrappedNormal`, and no subclass has given it another density."""
    return isinstance(law, WrappedNormal) and type(law).logpdf is Family.logpdf
