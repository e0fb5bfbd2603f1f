"""Laws with finitely many values."""

import copy
from typing import Self

import numpy as np

from feynkac.arrays import Array, as_drawn, require
from feynkac.distributions.base import Size
from feynkac.distributions.counts import Count
from feynkac.distributions.family import Family, as_shape
from feynkac.distributions.parameters import (
    Shape,
    floats,
    numbers,
    probability,
    require_vectors,
    simplex,
)
from feynkac.errors import DataError
from feynkac.naming import Components


class Labels(Count):
    """A law on the labels 0, 1, …, up to a highest one that no parameter's value can move."""

    def check_observation(self, y: Array) -> None:
        """Raise a `DataError` unless `y` is one of the labels."""
        super().check_observation(y)
        y, highest = floats(y, "The observation"), self.support[1]
        rule = f"an observation of this {type(self).__name__} must lie between 0 and {highest}"
        require(~(y > highest), rule, y, DataError)


class Bernoulli(Labels):
    r"""1 with probability `p`, and otherwise 0.

    .. math:: P(1) = p, \qquad P(0) = 1 - p

    Examples
    --------
    >>> from feynkac import distributions as dist
    >>> dist.Bernoulli(0.25).logpdf([0, 1]).round(3)
    array([-0.288, -1.386])
    """

    _parameters = ("p",)

    def __init__(self, p: Array) -> None:
        self.p = probability(p, "Bernoulli's p")

    @property
    def support(self) -> tuple[Array, Array]:
        """The lowest and highest value: 0 and 1."""
        return 0, 1

    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        return (self.p > rng.random(size)).astype(np.int64)

    def _logpdf(self, x: Array) -> Array:
        return np.log(np.where(x == 1, self.p, np.where(x == 0, 1 - self.p, 0.0)))

    def _ppf(self, q: Array) -> Array:
        return (q > 1 - self.p).astype(np.int64)


class Categorical(Labels):
    r"""One of the labels 0, …, K − 1.

    .. math:: P(k) = p_k

    Parameters
    ----------
    probabilities : array of shape (K,) or (n, K)
        Each row sums to 1. A Markov chain's is ``self.matrix[x_prev]``.

    Examples
    --------
    >>> from feynkac import distributions as dist
    >>> dist.Categorical([[0, 1, 0], [0, 0, 1]]).sample(rng=1)
    array([1, 2])
    """

    _parameters = ("probabilities",)

    def __init__(self, probabilities: Array) -> None:
        self.probabilities = simplex(probabilities, "Categorical's probabilities")

    @property
    def batch_shape(self) -> Shape:
        """The shape over which the probabilities vary."""
        return self.probabilities.shape[:-1]

    @property
    def support(self) -> tuple[Array, Array]:
        """The lowest and highest label."""
        return 0, self.probabilities.shape[-1] - 1

    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        # A level in (0, 1] never lands on a label of probability 0.
        return self._ppf(np.subtract(1.0, rng.random(size)))

    def _logpdf(self, x: Array) -> Array:
        is_label = x[..., None] == np.arange(self.probabilities.shape[-1])
        return np.log(np.where(is_label, self.probabilities, 0.0).sum(axis=-1))

    def _ppf(self, q: Array) -> Array:
        cumulative = np.cumsum(self.probabilities, axis=-1)
        level = q * cumulative[..., -1]  # so that rounding cannot carry it past the last label
        return (cumulative < level[..., None]).astype(np.int64).sum(axis=-1)


class Dirac(Family):
    r"""A value known for certain. Integers stay integers.

    .. math:: P(x) = 1 \text{ if } x = v, \text{ else } 0

    Parameters
    ----------
    value : number, list or array
        A list, a tuple or a one-dimensional array is one vector. But an array with as many
        entries as there are particles holds a number for each of them, and one of shape
        ``(n, d)`` a vector for each.

    Examples
    --------
    >>> from feynkac import distributions as dist
    >>> dist.Dirac([990, 10]).sample(rng=1, size=2)
    array([[990,  10],
           [990,  10]])
    """

    _parameters = ("value",)

    def __init__(self, value: Array) -> None:
        array = numbers(value, "Dirac's value")
        require(array == array, "Dirac's value must not be NaN")
        self.value = array.astype(np.float64 if array.dtype.kind == "f" else np.int64)
        self._is_vector = array.ndim > 1 or isinstance(value, list | tuple)

    @property
    def event_shape(self) -> Shape:
        """The shape of one value: ``()`` or ``(d,)``."""
        return self.value.shape[-1:] if self._is_vector else ()

    @property
    def batch_shape(self) -> Shape:
        """The shape over which the value varies."""
        return self.value.shape[:-1] if self._is_vector else self.value.shape

    @property
    def support(self) -> tuple[Array, Array]:
        """The lowest and highest value, which are the same."""
        return self.value, self.value

    @property
    def is_discrete(self) -> bool:
        """Whether the value is of an integer type."""
        return self.value.dtype.kind == "i"

    def for_particles(self, n: int | None, components: Components | None = None) -> Self:
        """The law of one vector, if the value is an array that cannot be over `n` particles.

        :meta private:
        """
        is_as_meant = self._is_vector or n is None or self.value.shape in ((), (1,), (n,))
        return self if is_as_meant else self.as_vectors(len(self.value))

    def as_vectors(self, width: int) -> Self:
        """The law in which the value's last axis runs over `width` components.

        :meta private:
        """
        other: Self = copy.copy(self)
        shape = (*self.value.shape[:-1], width)
        other.value = (
            self.value if self.value.shape == shape else np.broadcast_to(self.value, shape)
        )
        other._is_vector = True
        return other

    def gaussian_moments(self) -> tuple[Array, Array]:
        """The value, and a variance (or covariance matrix) of zero."""
        return self.value, np.zeros(self.event_shape * 2)[()]

    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        return np.broadcast_to(as_drawn(self.value, rng), as_shape(size) + self.event_shape).copy()

    def _logpdf(self, x: Array) -> Array:
        if self._is_vector:
            require_vectors(x, self.value.shape[-1], self)
        is_hit = (x == self.value) & (np.abs(x) < np.inf)
        return np.where(is_hit.all(axis=-1) if self._is_vector else is_hit, 0.0, -np.inf)

    def _ppf(self, q: Array) -> Array:
        if self._is_vector:
            return super()._ppf(q)
        return self.value + np.zeros_like(q, dtype=np.int64)
