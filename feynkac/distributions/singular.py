"""Densities for laws that have no noise in some direction, by which smoothers compare parents.

A component may be fixed by a `Dirac`, a scale or width of 0 or a singular covariance, for all
particles or only some, or with some probability within a `Mixture`. All these are treated as the
limit of a little noise: a fixed component rules out every other value, and at its own value it
outweighs any density. The other components keep their density.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from feynkac.arrays import Array, columns, is_traced
from feynkac.distributions import linalg
from feynkac.distributions.base import Distribution
from feynkac.distributions.bounded import TruncatedNormal, Uniform
from feynkac.distributions.circular import WrappedNormal, wrap
from feynkac.distributions.composite import Mixture
from feynkac.distributions.family import Family, guarded
from feynkac.distributions.finite import Dirac
from feynkac.distributions.foreign import Frozen
from feynkac.distributions.location_scale import LOG_SQRT_2PI, LocationScale
from feynkac.distributions.multivariate_normal import MultivariateNormal
from feynkac.distributions.parameters import floats, require_vectors
from feynkac.distributions.positive import LogNormal
from feynkac.distributions.product import Product, SideBySide

LOG_MASS = 1000.0
"""The log-density that stands for infinity: beside it, an ordinary one vanishes in float64."""
_ROUNDING = 1e-13  # the engines may round one formula differently


def log_density(law: Distribution, x: Array) -> Array:
    """``law.logpdf(x)``, with `LOG_MASS` more for each component that lies on a point mass."""
    if _is_redefined(law):
        return _log_whole(law, x)
    x = floats(x, "logpdf's argument")
    if isinstance(law, Product):
        return guarded(functools.reduce(np.add, [log_density(*part) for part in law.split(x)]))
    if isinstance(law, SideBySide):
        return guarded(log_density(law.law, x).sum(axis=-1))
    if isinstance(law, Mixture):
        pairs = zip(columns(np.log(law.weights)), law.components, strict=True)
        terms = [guarded(log_weight + log_density(part, x)) for log_weight, part in pairs]
        return functools.reduce(np.logaddexp, terms)
    if isinstance(law, Dirac) and not law.is_discrete:
        if law.event_shape:
            require_vectors(x, law.event_shape[0], law)
        masses = _mass_at(x, law.value)
        return masses.sum(axis=-1) if law.event_shape else masses
    if (point := _point_of(law)) and _may_vanish(point.spread):
        if isinstance(law, WrappedNormal):
            on_mass = _mass_at(wrap(x - law.loc), 0.0, np.abs(x) + np.abs(law.loc))
        else:
            on_mass = _mass_at(x, point.value())
        return np.where(point.spread > 0, law.logpdf(x), on_mass)
    if isinstance(law, MultivariateNormal) and _may_vanish(linalg.diagonal(law.factor)):
        return _log_normal_density(law, x)
    return _log_whole(law, x)


def settled(law: Distribution, x: np.ndarray) -> np.ndarray:
    """The particles `x`, with each component that `law` fixes given the value that it fixes."""
    if _is_redefined(law):
        return x
    if isinstance(law, Product):
        return np.column_stack([settled(*part) for part in law.split(x)])
    if isinstance(law, SideBySide):
        return settled(law.law, x)
    if isinstance(law, Dirac):
        return np.broadcast_to(law.value, x.shape)
    if isinstance(law, Mixture):  # it fixes what all its components fix alike
        first, *others = (settled(part, x) for part in law.components)
        return np.where(np.all([agree(first, other) for other in others], axis=0), first, x)
    if point := _point_of(law):
        return np.where(point.spread > 0, x, point.value())
    if isinstance(law, MultivariateNormal):
        return np.where(linalg.diagonal(law.factor) > 0, x, _whitened(law, x)[1])
    return x


def agree(a: Array, b: Array, size: Array = 0.0) -> Array:
    """Where `a` and `b` differ only by rounding, in themselves or in terms of this `size`."""
    return (a == b) | (np.abs(a - b) < _ROUNDING * (np.abs(a) + size))


class _Point(NamedTuple):
    """The `value` to which a law of one number shrinks where its `spread` is 0."""

    spread: Array
    value: Callable[[], Array]


def _point_of(law: Distribution) -> _Point | None:
    match law:
        case LocationScale():
            return _Point(law.scale, lambda: law.loc)
        case WrappedNormal():
            return _Point(law.scale, lambda: wrap(law.loc))
        case LogNormal():
            return _Point(law.sigma, lambda: np.exp(law.mean))
        case Uniform():
            return _Point(law.high - law.low, lambda: law.low)
        case TruncatedNormal():
            spread = np.minimum(law.scale, law.high - law.low)
            return _Point(spread, lambda: np.clip(law.loc, law.low, law.high))
        case Frozen() if not law.is_discrete:
            return _Point(law.scale, lambda: law.loc)
    return None


def _is_redefined(law: Distribution) -> bool:
    """Whether `law` is the user's own, or a subclass that gives one of ours another density."""
    return type(law).logpdf is not Family.logpdf


def _log_whole(law: Distribution, x: Array) -> Array:
    """`log_density` of a law that is wholly discrete or wholly continuous."""
    return law.logpdf(x) + LOG_MASS * _width(law) if law.is_discrete else law.logpdf(x)


def _may_vanish(scale: Array) -> bool:
    return is_traced(scale) or not np.all(scale > 0)


def _mass_at(x: Array, value: Array, size: Array = 0.0) -> Array:
    return np.where(agree(x, value, size), LOG_MASS, -np.inf)


def _width(law: Distribution) -> int:
    return (law.event_shape or (1,))[0]


def _whitened(law: MultivariateNormal, x: Array) -> tuple[Array, Array]:
    """The noises that give the free components of `x`, and the whole vector that they give."""
    z = linalg.solve_lower(law.factor, x - law.mean)
    return z, law.mean + linalg.matvec(law.factor, z)


def _log_normal_density(law: MultivariateNormal, x: Array) -> Array:
    """The product over components of each one's density given those before it."""
    require_vectors(x, law.event_shape[0], law)
    (z, fixed), pivots = _whitened(law, x), linalg.diagonal(law.factor)
    # A fixed component inherits the rounding of the free ones from which it is computed.
    sizes = np.abs(x) + np.abs(law.mean)
    inherited = linalg.matvec(np.abs(law.factor), sizes / np.where(pivots > 0, pivots, np.inf))
    free = -0.5 * z * z - (np.log(pivots) + LOG_SQRT_2PI)
    return guarded(np.where(pivots > 0, free, _mass_at(x, fixed, sizes + inherited)).sum(axis=-1))
