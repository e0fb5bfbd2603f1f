"""The interface of a distribution."""

from abc import ABC, abstractmethod
from typing import Any, TypeAlias

import numpy as np

from feynkac.arrays import Array
from feynkac.errors import ModelError
from feynkac.naming import Components

Size: TypeAlias = int | tuple[int, ...] | None


class Distribution(ABC):
    """A probability law whose parameters may vary by particle.

    A subclass defines `sample` and `logpdf` in NumPy operations and `rng` calls, and then runs on
    both engines. The other members have defaults.

    Examples
    --------
    >>> import numpy as np
    >>> from feynkac import distributions as dist
    >>> class Gumbel(dist.Distribution):
    ...     def __init__(self, loc):
    ...         self.loc = loc
    ...     def sample(self, rng, size=None):
    ...         return rng.gumbel(self.loc, 1.0, size)
    ...     def logpdf(self, x):
    ...         return self.loc - x - np.exp(self.loc - x)
    >>> float(Gumbel(0.0).logpdf(0.0))
    -1.0
    """

    __slots__ = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A subclass that redefines a Gaussian law must not pass for that law.
        if {"sample", "logpdf"} & vars(cls).keys() and "gaussian_moments" not in vars(cls):
            cls.gaussian_moments = Distribution.gaussian_moments  # type: ignore[method-assign]

    @abstractmethod
    def sample(self, rng: np.random.Generator, size: Size = None) -> Array:
        """Draw values of shape ``size + event_shape``; by default one for each parameter value."""

    @abstractmethod
    def logpdf(self, x: Array) -> Array:
        """The log-density, or log-probability, at `x`: −inf outside the support."""

    def ppf(self, q: Array) -> Array:
        """The quantile function, for the laws that have one."""
        raise ModelError(f"{type(self).__name__} has no quantile function.")

    @property
    def event_shape(self) -> tuple[int, ...] | None:
        """The shape of one value: ``()``, ``(d,)``, or `None` if the law does not say."""
        return None

    @property
    def batch_shape(self) -> tuple[int, ...] | None:
        """The shape over which the parameters vary, or `None` if the law does not say."""
        return None

    @property
    def support(self) -> tuple[Array, Array]:
        """The lowest and highest value. Samplers derive a prior's unconstrained space from it."""
        return -np.inf, np.inf

    @property
    def is_discrete(self) -> bool:
        """Whether every value is a whole number."""
        return False

    def observed_logpdf(self, y: Array) -> Array:
        """The log-density of those components of the vector `y` that are not NaN."""
        raise ModelError(
            f"{type(self).__name__} cannot score a partly missing observation. Use Product or "
            "MultivariateNormal, or define observed_logpdf(y)."
        )

    def check_observation(self, y: Array) -> None:  # noqa: B027
        """Raise a `DataError` if no law of this family could give `y`, such as a count of 1.5."""

    def gaussian_moments(self) -> tuple[Array, Array] | None:
        """The mean and the variance (or covariance matrix) if the law is Gaussian, else `None`."""
        return None

    @property
    def named_components(self) -> Components | None:
        """The names of the components of a value, if they have any.

        :meta private:
        """
        return None

    def for_particles(self, n: int | None, components: Components | None = None) -> "Distribution":
        """The law as it is meant for `n` particles, whose state may have named `components`.

        A one-dimensional array can hold a number for each particle or one vector for all, and
        only this tells which. `n` is `None` for an initial law, which knows of no particles.

        :meta private:
        """
        return self
