"""Vectors of independent components, which may have names."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from feynkac.arrays import Array, as_array, columns, from_columns, is_traced, shape_of
from feynkac.distributions import linalg
from feynkac.distributions.base import Distribution, Size
from feynkac.distributions.composite import Composite, log_product, observed_logpdf
from feynkac.distributions.family import Family, as_shape, quietly
from feynkac.distributions.finite import Dirac
from feynkac.distributions.foreign import as_distribution
from feynkac.distributions.parameters import Shape, floats, require_vectors
from feynkac.errors import ModelError
from feynkac.naming import Components

_KNOWN_VALUES = (int, float, np.number, np.bool_, np.ndarray, list, tuple)


class Product(Composite):
    r"""A vector whose components are independent, in the order of `laws`.

    .. math:: p(x) = \prod_j p_j(x_j)

    A law of a vector contributes all its components, and so does a law of one number whose
    parameters are shaped ``(n, d)``. A user's law that does not state its ``event_shape`` is
    scored as one component.

    Laws given by keyword name the components of a state, which the model's methods then read as
    ``x.S``. A number or an array in place of a law is a known value. The model's initial law fixes
    the order of the components, which are vectors, and which are integers.

    Examples
    --------
    >>> from feynkac import distributions as dist
    >>> law = dist.Product(dist.Normal(0, 1), dist.Poisson(2))
    >>> law.sample(rng=1, size=100).shape
    (100, 2)
    >>> print(law.observed_logpdf([float("nan"), 0]))
    -2.0
    >>> dist.Product(S=[400, 600], I=dist.Poisson(3)).sample(rng=1, size=100).shape
    (100, 3)
    """

    _names: tuple[str, ...] = ()

    def __init__(self, /, *laws: Any, **named: Any) -> None:
        if laws and named:
            raise ModelError("Product takes names for all of its laws, or for none.")
        if not named and (not laws or isinstance(laws[0], list | tuple)):
            raise ModelError("Product takes one or more laws: Product(a, b), or Product(*laws).")
        given = [as_distribution(law, f"Product's law {j}") for j, law in enumerate(laws)]
        given += [_named_part(name, value) for name, value in named.items()]
        self.laws = tuple(_vector_if(law, _n_axes(law) > 1) for law in given)
        if named:
            self._names, self._given = tuple(named), dict(zip(named, given, strict=True))
            self.laws = tuple(_vector_if(p, type(p) is Dirac and _n_axes(p) > 0) for p in self.laws)

    @property
    def named_components(self) -> Components | None:
        """The names, shapes and types of the components, if they have names.

        :meta private:
        """
        if not self._names:
            return None
        shapes = tuple(law.event_shape or () for law in self.laws)
        return Components(self._names, shapes, tuple(law.is_discrete for law in self.laws))

    def for_particles(self, n: int | None, components: Components | None = None) -> Self:
        """The law with each part read as one number or as a vector, as suits `n` particles.

        :meta private:
        """
        names = self._names
        if names and components:
            components.require_all(names)
            names, pairs = components.names, zip(components.names, components.shapes, strict=True)
            laws = [_with_shape(name, self._given[name], shape) for name, shape in pairs]
        elif names or len(self.laws) == 1:
            given = self._given.values() if names else self.laws
            laws = [_vector_if(law, _runs_over_components(law, n)) for law in given]
        else:
            laws = [law.for_particles(n) for law in self.laws]
        if all(new is old for new, old in zip(laws, self.laws, strict=True)):
            return self
        other: Self = copy.copy(self)
        other.laws, other._names = tuple(laws), names
        if names:
            other._given = dict(zip(names, laws, strict=True))
        return other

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
        for law, part in self.split(floats(y, "The observation")):
            law.check_observation(part)

    def observed_logpdf(self, y: Array) -> Array:
        """The log-density of those components of the vector `y` that are not NaN."""
        parts = self.split(floats(y, "observed_logpdf's argument"))
        return quietly(log_product, (observed_logpdf(law, part) for law, part in parts))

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
        if self._names and len(components) != sum(map(_width, self.laws)):
            raise ModelError("a named component that is a vector needs a law with an event_shape.")
        return from_columns(components)

    def _logpdf(self, x: Array) -> Array:
        return log_product(law.logpdf(part) for law, part in self.split(x))

    def split(self, x: Array) -> list[tuple[Distribution, Array]]:
        """Each law, with its own components of `x`.

        :meta private:
        """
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
        keys = [f"{name}=" for name in self._names] or [""] * len(self.laws)
        parts = (f"{key}{law!r}" for key, law in zip(keys, self.laws, strict=True))
        return f"Product({', '.join(parts)})"


class SideBySide(Family):
    """A vector of `width` independent numbers, from a `law` whose last axis runs over them."""

    _parameters = ("law", "width")

    def __init__(self, law: Distribution, width: int) -> None:
        self.law, self.width = law, width

    @property
    def event_shape(self) -> Shape:
        """The shape of one value."""
        return (self.width,)

    @property
    def batch_shape(self) -> Shape:
        """The shape over which the parameters vary from one vector to the next."""
        return (self.law.batch_shape or ())[:-1]

    @property
    def support(self) -> tuple[Array, Array]:
        """The lowest and highest value of each component."""
        return self.law.support

    @property
    def is_discrete(self) -> bool:
        """Whether every value is a whole number."""
        return self.law.is_discrete

    def check_observation(self, y: Array) -> None:
        """Have the law check each component of `y`."""
        self.law.check_observation(y)

    def observed_logpdf(self, y: Array) -> Array:
        """The log-density of those components of the vector `y` that are not NaN."""
        return log_product(columns(observed_logpdf(self.law, y)))

    def gaussian_moments(self) -> tuple[Array, Array] | None:
        """The mean and the diagonal covariance matrix, if the law is Gaussian."""
        if (moments := self.law.gaussian_moments()) is None:
            return None
        mean, variance = (as_array(each) + np.zeros(self.width) for each in moments)
        rows = [
            [entry if i == j else 0.0 for j in range(self.width)]
            for i, entry in enumerate(columns(variance))
        ]
        return mean, linalg.from_rows(rows)

    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        return self.law.sample(rng, (*as_shape(size), self.width))

    def _logpdf(self, x: Array) -> Array:
        require_vectors(x, self.width, self)
        return log_product(columns(self.law.logpdf(x)))


def _width(law: Distribution) -> int:
    event = law.event_shape
    return event[0] if event else 1


def _named_part(name: str, value: Any) -> Distribution:
    if name.startswith("_"):
        raise ModelError(f"a component's name cannot start with an underscore, as {name} does.")
    if is_traced(value) or isinstance(value, _KNOWN_VALUES) or hasattr(value, "to_numpy"):
        try:
            return Dirac(value)
        except ModelError as error:
            raise ModelError(f"for the component {name}, {error}") from None
    return as_distribution(value, f"Product's {name}")


def _n_axes(law: Distribution) -> int:
    """How many axes the parameters of a law of one number have."""
    return 0 if law.event_shape else len(law.batch_shape or ())


def _runs_over_components(law: Distribution, n: int | None) -> bool:
    """Whether the last axis of the parameters of `law` is not that of the `n` particles."""
    if _n_axes(law) != 1:
        return _n_axes(law) > 1
    return n is None or law.batch_shape not in ((n,), (1,))


def _vector_if(law: Distribution, is_vector: bool) -> Distribution:
    return _side_by_side(law, law.batch_shape[-1]) if is_vector else law  # type: ignore[index]


def _side_by_side(law: Distribution, width: int) -> Distribution:
    return law.as_vectors(width) if type(law) is Dirac else SideBySide(law, width)


def _with_shape(name: str, law: Distribution, shape: Shape) -> Distribution:
    """`law` as that of the component `name`, which has this `shape` in each particle."""
    if (law.event_shape or ()) == shape and _n_axes(law) < 2:
        return law
    if shape and not law.event_shape and (law.batch_shape or ())[-1:] in ((), (1,), shape):
        return _side_by_side(law, shape[0])
    kind = f"a vector of {shape[0]}" if shape else "one number"
    raise ModelError(f"the component {name} starts as {kind}, and its new law has another shape.")
