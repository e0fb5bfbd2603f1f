"""Laws on the positive half-line."""

import numpy as np
import scipy  # loads scipy.special on first use

from feynkac.arrays import Array
from feynkac.distributions.base import Size
from feynkac.distributions.family import Univariate, guarded, times
from feynkac.distributions.location_scale import Normal
from feynkac.distributions.parameters import non_negative, positive, real, require_drawable


class HalfLine(Univariate):
    """A law of a positive number."""

    @property
    def support(self) -> tuple[Array, Array]:
        """The lowest and highest value: 0 and inf."""
        return 0.0, np.inf


class LogNormal(HalfLine):
    r"""The law of :math:`e^z`, where z is normal with this `mean` and standard deviation `sigma`.

    .. math:: p(x) = \frac{1}{x \sigma \sqrt{2\pi}}
              \exp\left(-\frac{(\log x - \mu)^2}{2\sigma^2}\right)

    Examples
    --------
    >>> from feynkac import distributions as dist
    >>> print(dist.LogNormal(mean=1, sigma=2).ppf(0.5).round(3))
    2.718
    """

    _parameters = ("mean", "sigma")

    def __init__(self, mean: Array = 0.0, sigma: Array = 1.0) -> None:
        self.mean = real(mean, "LogNormal's mean")
        self.sigma = non_negative(sigma, "LogNormal's sigma")

    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        require_drawable(self.sigma, self, "sigma")
        return np.exp(Normal(self.mean, self.sigma).sample(rng, size))

    def _logpdf(self, x: Array) -> Array:
        log_x = np.log(x)
        return guarded(Normal(self.mean, self.sigma).logpdf(log_x) - log_x)

    def _ppf(self, q: Array) -> Array:
        return np.exp(Normal(self.mean, self.sigma).ppf(q))


class Exponential(HalfLine):
    r"""The exponential law with mean `scale`.

    .. math:: p(x) = e^{-x / \theta} / \theta

    Examples
    --------
    >>> from feynkac import distributions as dist
    >>> dist.Exponential(scale=1).logpdf([-1, 2])
    array([-inf,  -2.])
    """

    _parameters = ("scale",)

    def __init__(self, scale: Array = 1.0) -> None:
        self.scale = non_negative(scale, "Exponential's scale")

    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        require_drawable(self.scale, self)
        return rng.standard_exponential(size) * self.scale

    def _logpdf(self, x: Array) -> Array:
        return guarded(-x / self.scale - np.log(self.scale), x >= 0)

    def _ppf(self, q: Array) -> Array:
        return times(self.scale, -np.log1p(-q))


class Gamma(HalfLine):
    r"""The gamma law, with mean ``shape * scale``.

    .. math:: p(x) = \frac{x^{k - 1} e^{-x / \theta}}{\Gamma(k)\, \theta^k}

    Examples
    --------
    >>> from feynkac import distributions as dist
    >>> print(dist.Gamma(shape=2, scale=3).logpdf(3).round(3))
    -2.099
    """

    _parameters = ("shape", "scale")

    def __init__(self, shape: Array, scale: Array = 1.0) -> None:
        self.shape = positive(shape, "Gamma's shape")
        self.scale = non_negative(scale, "Gamma's scale")

    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        require_drawable(self.scale, self)
        return rng.standard_gamma(self.shape, size) * self.scale

    def _logpdf(self, x: Array) -> Array:
        log_normaliser = scipy.special.gammaln(self.shape) + self.shape * np.log(self.scale)
        return guarded(times(self.shape - 1, np.log(x)) - x / self.scale - log_normaliser, x >= 0)

    def _ppf(self, q: Array) -> Array:
        return times(self.scale, scipy.special.gammaincinv(self.shape, q))


class InverseGamma(HalfLine):
    r"""The law of ``scale / g``, where g is gamma with this `shape` and scale 1.

    .. math:: p(x) = \frac{\beta^k}{\Gamma(k)}\, x^{-k - 1} e^{-\beta / x}

    Examples
    --------
    >>> from feynkac import distributions as dist
    >>> print(dist.InverseGamma(shape=2, scale=1).logpdf(1))
    -1.0
    """

    _parameters = ("shape", "scale")

    def __init__(self, shape: Array, scale: Array = 1.0) -> None:
        self.shape = positive(shape, "InverseGamma's shape")
        self.scale = non_negative(scale, "InverseGamma's scale")

    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        require_drawable(self.scale, self)
        return self.scale / rng.standard_gamma(self.shape, size)

    def _logpdf(self, x: Array) -> Array:
        log_normaliser = scipy.special.gammaln(self.shape) - self.shape * np.log(self.scale)
        return guarded(-(self.shape + 1) * np.log(x) - self.scale / x - log_normaliser, x > 0)

    def _ppf(self, q: Array) -> Array:
        return times(self.scale, 1 / scipy.special.gammainccinv(self.shape, q))
