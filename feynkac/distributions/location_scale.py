"""Laws on the whole line: a standard shape, shifted and stretched."""

import math
from abc import abstractmethod
from typing import ClassVar

import numpy as np
import scipy  # loads scipy.special on first use

from feynkac.arrays import Array
from feynkac.distributions.base import Size
from feynkac.distributions.family import Univariate, guarded
from feynkac.distributions.parameters import non_negative, positive, real, require_drawable

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


class LocationScale(Univariate):
    """The law of ``loc + scale * z``, where z has the density exp(kernel(z) − normaliser)."""

    _parameters: ClassVar[tuple[str, ...]] = ("loc", "scale")

    def __init__(self, loc: Array = 0.0, scale: Array = 1.0) -> None:
        family = type(self).__name__
        self.loc = real(loc, f"{family}'s loc")
        self.scale = non_negative(scale, f"{family}'s scale")

    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        require_drawable(self.scale, self)
        return self._standard_draw(rng, size) * self.scale + self.loc

    def _logpdf(self, x: Array) -> Array:
        # Grouped so that a scale shared by all particles costs them no division or logarithm.
        z = (x - self.loc) * (1 / self.scale)
        return guarded(self._log_kernel(z) - (np.log(self.scale) + self._log_normaliser()))

    def _ppf(self, q: Array) -> Array:
        return self.loc + np.where(self.scale > 0, self.scale * self._standard_ppf(q), 0.0)

    @abstractmethod
    def _standard_draw(self, rng: np.random.Generator, size: Size) -> Array: ...

    @abstractmethod
    def _log_kernel(self, z: Array) -> Array: ...

    @abstractmethod
    def _log_normaliser(self) -> Array: ...

    @abstractmethod
    def _standard_ppf(self, q: Array) -> Array: ...


class Normal(LocationScale):
    r"""The normal law with mean `loc` and standard deviation `scale`.

    .. math:: p(x) = \frac{1}{\sigma \sqrt{2\pi}} \exp\left(-\frac{(x - \mu)^2}{2\sigma^2}\right)

    Examples
    --------
    >>> from feynkac import distributions as dist
    >>> dist.Normal(loc=[0, 1], scale=2).logpdf(1).round(3)
    array([-1.737, -1.612])
    """

    def gaussian_moments(self) -> tuple[Array, Array]:
        """The mean and the variance."""
        return self.loc, self.scale * self.scale

    def _standard_draw(self, rng: np.random.Generator, size: Size) -> Array:
        return rng.standard_normal(size)

    def _log_kernel(self, z: Array) -> Array:
        return -0.5 * z * z

    def _log_normaliser(self) -> Array:
        return LOG_SQRT_2PI

    def _standard_ppf(self, q: Array) -> Array:
        return scipy.special.ndtri(q)


class StudentT(LocationScale):
    r"""Student's law with `df` degrees of freedom, shifted by `loc` and stretched by `scale`.

    .. math:: p(x) = \frac{(1 + z^2 / \nu)^{-(\nu + 1) / 2}}{\sigma \sqrt{\nu}\, B(\nu / 2, 1 / 2)},
              \qquad z = \frac{x - \mu}{\sigma}

    Examples
    --------
    >>> from feynkac import distributions as dist
    >>> print(dist.StudentT(df=4).ppf(0.975).round(3))
    2.776
    """

    _parameters = ("df", "loc", "scale")

    def __init__(self, df: Array, loc: Array = 0.0, scale: Array = 1.0) -> None:
        self.df = positive(df, "StudentT's df")
        super().__init__(loc, scale)

    def _standard_draw(self, rng: np.random.Generator, size: Size) -> Array:
        return rng.standard_t(self.df, size)

    def _log_kernel(self, z: Array) -> Array:
        return np.log1p(z * z * (1 / self.df)) * (-0.5 * (self.df + 1))

    def _log_normaliser(self) -> Array:
        return 0.5 * np.log(self.df) + scipy.special.betaln(0.5 * self.df, 0.5)

    def _standard_ppf(self, q: Array) -> Array:
        # SciPy's function has NaN or the wrong sign at the ends, depending on its version.
        inner = scipy.special.stdtrit(self.df, q)
        return np.where(q == 0, -np.inf, np.where(q == 1, np.inf, inner))


class Laplace(LocationScale):
    r"""The double exponential law.

    .. math:: p(x) = \frac{1}{2b} \exp\left(-\frac{|x - \mu|}{b}\right)

    Examples
    --------
    >>> from feynkac import distributions as dist
    >>> print(dist.Laplace(loc=0, scale=0.5).logpdf(1))
    -2.0
    """

    def _standard_draw(self, rng: np.random.Generator, size: Size) -> Array:
        return rng.laplace(0.0, 1.0, size)

    def _log_kernel(self, z: Array) -> Array:
        return -np.abs(z)

    def _log_normaliser(self) -> Array:
        return math.log(2)

    def _standard_ppf(self, q: Array) -> Array:
        return np.where(q < 0.5, np.log(2 * q), -np.log(2 * (1 - q)))
