"""What laws made of other laws share, and mixtures."""

import copy
import functools
from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np

from feynkac.arrays import Array, as_array, columns, shape_of
from feynkac.distributions.base import Distribution, Size
from feynkac.distributions.family import Family, as_shape, quietly
from feynkac.distributions.finite import Categorical, Dirac
from feynkac.distributions.foreign import as_distribution
from feynkac.distributions.parameters import (
    STACKING_ADVICE,
    Shape,
    common_shape,
    floats,
    require_whole_observation,
    simplex,
)
from feynkac.errors import ModelError
from feynkac.naming import Components


class Composite(Family):
    """A law that draws from each of its parts."""

    @abstractmethod
    def _parts(self) -> tuple[Distribution, ...]: ...

    @property
    def is_discrete(self) -> bool:
        """Whether every part is discrete."""
        return all(part.is_discrete for part in self._parts())

    @property
    def batch_shape(self) -> Shape:
        """The shape over which the parameters vary, as far as the parts say."""
        return common_shape(self, *[part.batch_shape or () for part in self._parts()])

    def _draw_parts(self, rng: np.random.Generator, size: Size) -> list[Array]:
        draws = [as_array(part.sample(rng, size)) for part in self._parts()]
        shape = as_shape(size)
        for part, draw in zip(self._parts(), draws, strict=True):
            # A part that does not state its shape must not make others share one draw.
            event = shape_of(draw)[len(shape) :] if shape else ()
            expected = shape + (event[:1] if part.event_shape is None else part.event_shape)
            if shape_of(draw) != expected:
                raise ModelError(
                    f"a {type(part).__name__} within {type(self).__name__} gave draws of shape "
                    f"{shape_of(draw)}, not {expected}. Pass size=, and have the part honour it."
                )
        return draws


class Mixture(Composite):
    r"""A draw from one of the `components`, chosen with probabilities `weights`.

    .. math:: p(x) = \sum_k w_k\, p_k(x)

    Where point masses are mixed with densities, as in rainfall that is often exactly 0, a value
    on a point mass is scored by the point masses alone.

    Parameters
    ----------
    weights : array of shape (K,) or (n, K)
        Each row sums to 1.
    components : sequence of K distributions
        Their values have the same shape.

    Examples
    --------
    >>> from feynkac import distributions as dist
    >>> zero_inflated = dist.Mixture([0.5, 0.5], [dist.Dirac(0), dist.Poisson(3)])
    >>> zero_inflated.logpdf([0, 3]).round(3)
    array([-0.645, -2.189])
    """

    _parameters = ("weights", "components")

    def __init__(self, weights: Array, components: Iterable[Any]) -> None:
        if not isinstance(components, Iterable):
            raise ModelError("Mixture's components must be a list of distributions.")
        self.components = tuple(
            as_distribution(law, f"Mixture's component {k}") for k, law in enumerate(components)
        )
        weights = floats(weights, "Mixture's weights")
        if weights.shape[-1:] != (len(self.components),):
            raise ModelError(
                f"Mixture has {len(self.components)} component(s), but its weights have shape "
                f"{weights.shape}. {STACKING_ADVICE}."
            )
        self.weights = simplex(weights, "Mixture's weights")
        _require_alike([law.event_shape for law in self.components if law.event_shape is not None])

    @property
    def event_shape(self) -> Shape | None:
        """The shape of one value, if any component states it."""
        shapes = (law.event_shape for law in self.components)
        return next((shape for shape in shapes if shape is not None), None)

    @property
    def batch_shape(self) -> Shape:
        """The shape over which the weights and parameters vary, as far as the components say."""
        return common_shape(self, self.weights.shape[:-1], super().batch_shape)

    @property
    def support(self) -> tuple[Array, Array]:
        """The lowest and highest value of any component."""
        lows, highs = zip(*(law.support for law in self.components), strict=True)
        return functools.reduce(np.minimum, lows), functools.reduce(np.maximum, highs)

    @property
    def named_components(self) -> Components | None:
        """The names of the state's components, which are integers if they are in every law.

        :meta private:
        """
        named = [found for law in self.components if (found := law.named_components)]
        if not named:
            return None
        reals = {
            n for each in named for n, i in zip(each.names, each.are_integers, strict=True) if not i
        }
        return attrs.evolve(named[0], are_integers=tuple(n not in reals for n in named[0].names))

    def for_particles(self, n: int | None, components: Components | None = None) -> "Mixture":
        """The mixture of laws that suit `n` particles, with any names in one order.

        :meta private:
        """
        components = components or self.components[0].for_particles(n).named_components
        laws = tuple(law.for_particles(n, components) for law in self.components)
        if all(new is old for new, old in zip(laws, self.components, strict=True)):
            return self
        other = copy.copy(self)
        other.components = laws
        return other

    def check_observation(self, y: Array) -> None:
        """Raise a `DataError` if all components are discrete and `y` is no value of their kind."""
        if self.is_discrete:
            require_whole_observation(y, self)

    def observed_logpdf(self, y: Array) -> Array:
        """The log-density of those components of the vector `y` that are not NaN."""
        y = floats(y, "observed_logpdf's argument")
        return quietly(self._mixed, [observed_logpdf(law, y) for law in self.components])

    def _parts(self) -> tuple[Distribution, ...]:
        return self.components

    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        label = Categorical(self.weights).sample(rng, size)
        chosen, *others = draws = self._draw_parts(rng, size)
        _require_alike([shape_of(draw) for draw in draws])
        if shape_of(chosen) != label.shape:
            label = label[..., None]
        for k, draw in enumerate(others, start=1):
            chosen = np.where(label == k, draw, chosen)
        return chosen

    def _logpdf(self, x: Array) -> Array:
        return self._mixed([law.logpdf(x) for law in self.components])

    def _mixed(self, scores: list[Array]) -> Array:
        is_mass = [law.is_discrete or isinstance(law, Dirac) for law in self.components]
        if any(is_mass) and not all(is_mass):
            pairs = list(zip(scores, is_mass, strict=True))
            on_mass = functools.reduce(np.maximum, [s for s, mass in pairs if mass]) > -np.inf
            scores = [s if mass else np.where(on_mass, -np.inf, s) for s, mass in pairs]
        terms = zip(columns(np.log(self.weights)), scores, strict=True)
        return functools.reduce(np.logaddexp, [log_product(term) for term in terms])


def observed_logpdf(law: Distribution, y: Array) -> Array:
    """The log-density under `law` of whatever in `y` is not NaN."""
    if law.event_shape:
        return law.observed_logpdf(y)
    return np.where(np.isnan(y), 0.0, law.logpdf(y))


def log_product(factors: Iterable[Array]) -> Array:
    """The sum of logarithms, where a factor of 0 beats an infinite one."""
    total, *others = factors
    is_zero = total == -np.inf
    for factor in others:
        total, is_zero = total + factor, is_zero | (factor == -np.inf)
    return np.where(is_zero, -np.inf, total)  # a NaN from a user's law stays, to be reported


def _require_alike(shapes: list[Shape]) -> None:
    if len(set(shapes)) > 1:
        raise ModelError(f"Mixture's components must give values of one shape, not {shapes}.")
