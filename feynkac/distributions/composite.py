"""Laws made of other laws."""

import functools
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from feynkac.arrays import Array, as_array, columns, from_columns, shape_of
from feynkac.distributions import linalg
from feynkac.distributions.base import Distribution, Size
from feynkac.distributions.family import Family, as_shape, quietly
from feynkac.distributions.finite import Categorical, Dirac
from feynkac.distributions.foreign import as_distribution
from feynkac.distributions.parameters import (
    STACKING_ADVICE,
    Shape,
    common_shape,
    floats,
    require_vectors,
    require_whole_observation,
    simplex,
)
from feynkac.errors import ModelError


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


class Product(Composite):
    r"""A vector whose components are independent, in the order of `laws`.

    .. math:: p(x) = \prod_j p_j(x_j)

    A law of a vector contributes all its components. A user's law that does not state its
    ``event_shape`` is scored as one component.

    Examples
    --------
    >>> from feynkac import distributions as dist
    >>> law = dist.Product(dist.Normal(0, 1), dist.Poisson(2))
    >>> law.sample(rng=1, size=100).shape
    (100, 2)
    >>> print(law.observed_logpdf([float("nan"), 0]))
    -2.0
    """

    def __init__(self, *laws: Any) -> None:
        if not laws or isinstance(laws[0], list | tuple):
            raise ModelError("Product takes one or more laws: Product(a, b), or Product(*laws).")
        self.laws = tuple(as_distribution(law, f"Product's law {j}") for j, law in enumerate(laws))

    @property
    def event_shape(self) -> Shape | None:
        """The shape of one value, ``(d,)``, if every part states its own."""
        if any(law.event_shape is None for law in self.laws):
            return None
        return (sum(map(_width, self.laws)),)

    @property
    def support(self) -> tuple[Array, Array]:
        """The lowest and highest value of each component."""
        lows, highs = zip(*(law.support for law in self.laws), strict=True)
        return self._joined(lows), self._joined(highs)

    def check_observation(self, y: Array) -> None:
        """Have each law check its own components of `y`."""
        for law, part in self._split(floats(y, "The observation")):
            law.check_observation(part)

    def observed_logpdf(self, y: Array) -> Array:
        """The log-density of those components of the vector `y` that are not NaN."""
        parts = self._split(floats(y, "observed_logpdf's argument"))
        return quietly(_log_product, (_observed_logpdf(law, part) for law, part in parts))

    def gaussian_moments(self) -> tuple[Array, Array] | None:
        """The mean and the block-diagonal covariance matrix, if every part is Gaussian."""
        d = sum(map(_width, self.laws))
        means: list[Array] = []
        rows: list[list[Array]] = []
        for law in self.laws:
            moments = law.gaussian_moments()
            if moments is None:
                return None
            mean, cov = map(as_array, moments)
            means.append(mean)
            start = len(rows)
            for i in range(_width(law)):
                block = columns(cov[..., i, :]) if law.event_shape else [cov]
                rows.append([0.0] * start + block + [0.0] * (d - start - len(block)))
        return self._joined(means), linalg.from_rows(rows)

    def _parts(self) -> tuple[Distribution, ...]:
        return self.laws

    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        components: list[Array] = []
        for draw in self._draw_parts(rng, size):
            components += [draw] if shape_of(draw) == as_shape(size) else columns(draw)
        return from_columns(components)

    def _logpdf(self, x: Array) -> Array:
        return _log_product(law.logpdf(part) for law, part in self._split(x))

    def _split(self, x: Array) -> list[tuple[Distribution, Array]]:
        require_vectors(x, sum(map(_width, self.laws)), self)
        parts, start = [], 0
        for law in self.laws:
            stop = start + _width(law)
            parts.append((law, x[..., start:stop] if law.event_shape else x[..., start]))
            start = stop
        return parts

    def _joined(self, values: Sequence[Array]) -> Array:
        """One vector from a value for each law; a number serves all components of its law."""
        components: list[Array] = []
        for law, value in zip(self.laws, map(as_array, values), strict=True):
            is_vector = law.event_shape and shape_of(value)
            components += columns(value) if is_vector else [value] * _width(law)
        return from_columns(components)

    def __repr__(self) -> str:
        return f"Product({', '.join(map(repr, self.laws))})"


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

    def check_observation(self, y: Array) -> None:
        """Raise a `DataError` if all components are discrete and `y` is no value of their kind."""
        if self.is_discrete:
            require_whole_observation(y, self)

    def observed_logpdf(self, y: Array) -> Array:
        """The log-density of those components of the vector `y` that are not NaN."""
        y = floats(y, "observed_logpdf's argument")
        return quietly(self._mixed, [_observed_logpdf(law, y) for law in self.components])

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
        return functools.reduce(np.logaddexp, [_log_product(term) for term in terms])


def _width(law: Distribution) -> int:
    event = law.event_shape
    return event[0] if event else 1


def _observed_logpdf(law: Distribution, y: Array) -> Array:
    if law.event_shape:
        return law.observed_logpdf(y)
    return np.where(np.isnan(y), 0.0, law.logpdf(y))


def _log_product(factors: Iterable[Array]) -> Array:
    """The sum of logarithms, where a factor of 0 beats an infinite one."""
    total, *others = factors
    is_zero = total == -np.inf
    for factor in others:
        total, is_zero = total + factor, is_zero | (factor == -np.inf)
    return np.where(is_zero, -np.inf, total)  # a NaN from a user's law stays, to be reported


def _require_alike(shapes: list[Shape]) -> None:
    if len(set(shapes)) > 1:
        raise ModelError(f"Mixture's components must give values of one shape, not {shapes}.")
