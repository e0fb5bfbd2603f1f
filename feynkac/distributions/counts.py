"""Laws of counts.

The log-probabilities follow Loader's saddle-point form. The textbook form subtracts terms of
size k log k, and so loses a digit for every digit of the count.
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy  # loads scipy.special on first use

from feynkac.arrays import Array, Floats, iterate, lookup, require
from feynkac.distributions.base import Size
from feynkac.distributions.family import Univariate, guarded, times
from feynkac.distributions.location_scale import LOG_SQRT_2PI
from feynkac.distributions.parameters import (
    count,
    floats,
    non_negative,
    positive,
    probability,
    require_whole_observation,
)

_LARGEST_RATE = 9e18  # its draws still fit in int64
_SERIES_FROM = 50  # from here on, three terms of Stirling's series are exact in float64
_BISECTIONS = 128
_POISSON_FROM = 1e15


class Count(Univariate):
    """A law on 0, 1, 2, …"""

    @property
    def support(self) -> tuple[Array, Array]:
        """The lowest and highest value."""
        return 0, np.inf

    @property
    def is_discrete(self) -> bool:
        """Whether every value is a whole number: it is."""
        return True

    def check_observation(self, y: Array) -> None:
        """Raise a `DataError` if `y` is fractional or negative."""
        require_whole_observation(y, self)


class Poisson(Count):
    r"""The Poisson law with mean `rate`. Its `ppf` gives floats, since it reaches inf.

    .. math:: P(k) = \lambda^k e^{-\lambda} / k!

    Examples
    --------
    >>> from feynkac import distributions as dist
    >>> dist.Poisson(rate=[0, 2]).logpdf(1).round(3)
    array([  -inf, -1.307])
    """

    _parameters = ("rate",)

    def __init__(self, rate: Array) -> None:
        self.rate = non_negative(rate, "Poisson's rate")

    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        return _poisson_draw(rng, self.rate, size, "Poisson's rate")

    def _logpdf(self, x: Array) -> Array:
        return guarded(_log_poisson(x, self.rate), _is_count(x))

    def _ppf(self, q: Array) -> Array:
        return _quantile(
            q, lambda k: scipy.special.gammaincc(k + 1, self.rate), self.rate, self.rate, np.inf
        )


class Binomial(Count):
    r"""The number of successes in `n` trials, each with probability `p`.

    .. math:: P(k) = \binom{n}{k} p^k (1 - p)^{n - k}

    Examples
    --------
    >>> from feynkac import distributions as dist
    >>> dist.Binomial(n=[0, 10], p=1).sample(rng=1)
    array([ 0, 10])
    """

    _parameters = ("n", "p")

    def __init__(self, n: Array, p: Array) -> None:
        self.n, self.p = count(n, "Binomial's n"), probability(p, "Binomial's p")

    @property
    def support(self) -> tuple[Array, Array]:
        """The lowest and highest value."""
        return 0, self.n

    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        return rng.binomial(self.n, self.p, size)

    def _logpdf(self, x: Array) -> Array:
        return guarded(
            _log_binomial(x, self.n - x, self.p, 1 - self.p), _is_count(x) & (x <= self.n)
        )

    def _ppf(self, q: Array) -> Array:
        def cdf(k: Array) -> Array:
            return np.where(k < self.n, scipy.special.betaincc(k + 1, self.n - k, self.p), 1.0)

        mean = self.n * self.p
        return _quantile(q, cdf, mean, mean * (1 - self.p), self.n).astype(np.int64)


class NegativeBinomial(Count):
    r"""The number of failures before the `n`-th success, each trial succeeding with `p`.

    .. math:: P(k) = \frac{\Gamma(k + n)}{k!\, \Gamma(n)}\, p^n (1 - p)^k

    `n` need not be whole. `from_mean` gives the law by its mean and overdispersion. Its `ppf`
    gives floats, since it reaches inf.

    Examples
    --------
    >>> from feynkac import distributions as dist
    >>> print(dist.NegativeBinomial(n=2.5, p=0.2).ppf(0.5))
    9.0
    """

    _parameters = ("n", "p")

    def __init__(self, n: Array, p: Array) -> None:
        self.n, self.p = positive(n, "NegativeBinomial's n"), probability(p, "NegativeBinomial's p")

    @staticmethod
    def from_mean(mean: Array, size: Array) -> "NegativeBinomial":
        """The law with this `mean`, and variance mean + mean² / `size`.

        It is accurate for any positive `size`. At ``size=np.inf`` it is the Poisson law.

        Examples
        --------
        >>> import numpy as np
        >>> NegativeBinomial.from_mean(3, size=[1, 1e17, np.inf]).logpdf(0).round(3)
        array([-1.386, -3.   , -3.   ])
        """
        return _NegativeBinomialByMean(mean, size)

    @property
    def _q(self) -> Array:
        return 1 - self.p

    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        require(self.p > 0, "NegativeBinomial's p must be positive to draw", self.p)
        rate = rng.standard_gamma(self.n, size) * (self._q / self.p)
        return _poisson_draw(rng, rate, size, "NegativeBinomial's mean")

    def _logpdf(self, x: Array) -> Array:
        # Of the orders in which n successes and x failures can come, n / (n + x) end on a success.
        any_order = _log_binomial(self.n, x, self.p, self._q, is_whole=False)
        return guarded(any_order - np.log1p(x / self.n), _is_count(x))

    def _ppf(self, q: Array) -> Array:
        def cdf(k: Array) -> Array:
            by_q = scipy.special.betaincc(k + 1, self.n, self._q)
            return np.where(self.p < 0.5, scipy.special.betainc(self.n, k + 1, self.p), by_q)

        mean = self.n * self._q / self.p
        return _quantile(q, cdf, mean, mean / self.p, np.inf)


class _NegativeBinomialByMean(NegativeBinomial):
    """Keeps 1 − p apart, since for a large size p rounds to 1."""

    _parameters = ("mean", "size")

    def __init__(self, mean: Array, size: Array) -> None:
        self.mean = non_negative(mean, "NegativeBinomial's mean")
        self.size = floats(size, "NegativeBinomial's size")
        require(self.size > 0, "NegativeBinomial's size must be positive", self.size)
        # From here on the law is Poisson's to the last digit, and the formulas stay accurate.
        self.n = np.minimum(self.size, _POISSON_FROM * (1 + self.mean))
        self.p = self.n / (self.n + self.mean)

    @property
    def _q(self) -> Array:
        return self.mean / (self.n + self.mean)

    def __repr__(self) -> str:
        return super().__repr__().replace("(", ".from_mean(", 1)


_NegativeBinomialByMean.__name__ = NegativeBinomial.__name__  # which errors show


def _is_count(x: Array) -> Array:
    return (x >= 0) & (x == np.floor(x))


def _poisson_draw(rng: np.random.Generator, rate: Array, size: Size, name: str) -> Array:
    require(rate < _LARGEST_RATE, f"{name} must be below {_LARGEST_RATE:.0e} to draw", rate)
    return rng.poisson(rate, size)


def _log_poisson(k: Array, rate: Array, *, is_whole: bool = True) -> Array:
    """k log(rate) − rate − log k!, for any real k ≥ 0 unless it `is_whole`."""
    excess = k - rate
    log_ratio = np.log1p(np.abs(excess) / np.minimum(k, rate))  # |log(k / rate)|
    deviance = times(k, np.where(excess < 0, -log_ratio, log_ratio))
    return excess - deviance - _stirling_rest(k, is_whole=is_whole)


def _log_binomial(
    successes: Array, failures: Array, p: Array, q: Array, *, is_whole: bool = True
) -> Array:
    """Two independent Poisson counts are binomial, given their sum. `q` is 1 − p.

    The number of failures is whole. That of successes need not be, unless it `is_whole`.
    """
    n = successes + failures
    both = _log_poisson(successes, n * p, is_whole=is_whole) + _log_poisson(failures, n * q)
    return both + _stirling_rest(n, is_whole=is_whole)


def _stirling_rest(k: Array, *, is_whole: bool) -> Array:
    """log k! − (k log k − k)."""
    is_small, large = k < _SERIES_FROM, np.maximum(k, _SERIES_FROM)
    if is_whole:
        direct = lookup(_small_rests(), np.where(is_small & (k > 0), k, 0.0).astype(np.int64))
    else:
        direct = scipy.special.gammaln(k + 1) - times(k, np.log(k)) + k
    r = 1 / large
    series = 0.5 * np.log(large) + r * (1 / 12 - r * r * (1 / 360 - r * r * (1 / 1260)))
    return np.where(is_small, direct, LOG_SQRT_2PI + series)


@functools.cache
def _small_rests() -> Floats:
    """For a small filter, log Γ of the observation would cost as much as the particles do."""
    with np.errstate(all="ignore"):
        return _stirling_rest(np.arange(_SERIES_FROM, dtype=float), is_whole=False)


def _quantile(
    q: Array, cdf: Callable[[Array], Array], mean: Array, variance: Array, highest: Array
) -> Array:
    """The least k with cdf(k) ≥ q, by bisection below the bound from Cantelli's inequality."""

    def halve(bracket: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        below, above = bracket
        middle = np.ceil(0.5 * (below + above))
        is_enough = cdf(middle) >= q
        below, above = np.where(is_enough, below, middle), np.where(is_enough, middle, above)
        return (below, above), (above - below <= 1) | (above == np.inf)

    bound = np.minimum(np.ceil(mean + np.sqrt(times(variance, q / (1 - q)))), highest)
    _, k = iterate(halve, (np.full_like(bound, -1.0), bound), _BISECTIONS)
    return np.where(q == 0, 0.0, np.where(q == 1, bound, k))
