"""Laws on an interval."""

import numpy as np
import scipy  # loads scipy.special on first use

from feynkac.arrays import Array, require
from feynkac.distributions.base import Size
from feynkac.distributions.family import Univariate, guarded, times
from feynkac.distributions.location_scale import Normal
from feynkac.distributions.parameters import (
    common_shape,
    non_negative,
    positive,
    real,
    require_drawable,
)

# A normal density that changes by less than this fraction over an interval is taken as flat
# there: its two tail probabilities would cancel to fewer digits than that leaves.
_FLAT = 1e-7


class Interval(Univariate):
    """A law between the parameters `low` and `high`."""

    def __init__(self, low: Array, high: Array) -> None:
        family = type(self).__name__
        self.low, self.high = real(low, f"{family}'s low"), real(high, f"{family}'s high")
        common_shape(self, self.low.shape, self.high.shape)
        require(self.low <= self.high, f"{family}'s low must not exceed its high", self.low)

    @property
    def support(self) -> tuple[Array, Array]:
        """The lowest and highest value."""
        return self.low, self.high

    def _contains(self, x: Array) -> Array:
        # An interval of no width is a scale of 0, which has no density.
        return (x >= self.low) & (x <= self.high) & (self.low < self.high)

    def _uniform_ppf(self, q: Array) -> Array:
        return np.minimum(self.low + q * (self.high - self.low), self.high)


class Uniform(Interval):
    r"""The uniform law between `low` and `high`.

    .. math:: p(x) = 1 / (b - a), \qquad a \le x \le b

    Examples
    --------
    >>> from feynkac import distributions as dist
    >>> dist.Uniform(-1, 1).logpdf([0, 2]).round(3)
    array([-0.693,   -inf])
    """

    _parameters = ("low", "high")

    def __init__(self, low: Array = 0.0, high: Array = 1.0) -> None:
        super().__init__(low, high)

    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        require_drawable(self.high - self.low, self, "width")
        return self._uniform_ppf(rng.random(size))

    def _logpdf(self, x: Array) -> Array:
        return guarded(-np.log(self.high - self.low), self._contains(x))

    def _ppf(self, q: Array) -> Array:
        return self._uniform_ppf(q)


class TruncatedNormal(Interval):
    r"""A normal law kept between `low` and `high`, which are in the units of the values.

    .. math:: p(x) = \frac{\mathcal N(x; \mu, \sigma^2)}
              {\Phi((b - \mu) / \sigma) - \Phi((a - \mu) / \sigma)}, \qquad a \le x \le b

    Examples
    --------
    >>> from feynkac import distributions as dist
    >>> print(dist.TruncatedNormal(loc=0, scale=1, low=50).ppf(0.5).round(3))
    50.014
    """

    _parameters = ("loc", "scale", "low", "high")

    def __init__(
        self, loc: Array = 0.0, scale: Array = 1.0, low: Array = -np.inf, high: Array = np.inf
    ) -> None:
        self.loc = real(loc, "TruncatedNormal's loc")
        self.scale = non_negative(scale, "TruncatedNormal's scale")
        super().__init__(low, high)

    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        require_drawable(self.scale, self)
        return self._ppf(rng.random(size))

    def _logpdf(self, x: Array) -> Array:
        _, log_below_a, log_below_b = self._log_tails()
        log_mass = log_below_b + np.log(-np.expm1(log_below_a - log_below_b))
        curved = Normal(self.loc, self.scale).logpdf(x) - log_mass
        log_density = np.where(self._is_flat(), -np.log(self.high - self.low), curved)
        return guarded(log_density, self._contains(x) & (self.scale < np.inf))

    def _ppf(self, q: Array) -> Array:
        # Solves Φ(z) = (1 − q) Φ(a) + q Φ(b) in logarithms.
        is_mirrored, log_below_a, log_below_b = self._log_tails()
        log_q, log_rest = np.log(q), np.log1p(-q)
        log_below = np.logaddexp(
            log_below_a + np.where(is_mirrored, log_q, log_rest),
            log_below_b + np.where(is_mirrored, log_rest, log_q),
        )
        z = scipy.special.ndtri_exp(np.minimum(log_below, 0.0))
        is_spread = (self.scale > 0) & (log_below_b > -np.inf)
        x = self.loc + np.where(is_spread, self.scale * np.where(is_mirrored, -z, z), 0.0)
        return np.where(self._is_flat(), self._uniform_ppf(q), np.clip(x, self.low, self.high))

    def _standard_bounds(self) -> tuple[Array, Array]:
        return (self.low - self.loc) / self.scale, (self.high - self.loc) / self.scale

    def _log_tails(self) -> tuple[Array, Array, Array]:
        """log Φ at both bounds, mirrored if need be into the lower tail, where Φ is accurate."""
        a, b = self._standard_bounds()
        is_mirrored = a > -b
        a, b = np.where(is_mirrored, -b, a), np.where(is_mirrored, -a, b)
        return is_mirrored, scipy.special.log_ndtr(a), scipy.special.log_ndtr(b)

    def _is_flat(self) -> Array:
        a, _ = self._standard_bounds()
        return (self.high - self.low) / self.scale * (1 + np.abs(a)) < _FLAT


class Beta(Univariate):
    r"""The beta law on [0, 1], with mean ``a / (a + b)``.

    .. math:: p(x) = \frac{x^{a - 1} (1 - x)^{b - 1}}{B(a, b)}

    Examples
    --------
    >>> from feynkac import distributions as dist
    >>> print(dist.Beta(2, 1).ppf(0.25).round(3))
    0.5
    """

    _parameters = ("a", "b")

    def __init__(self, a: Array, b: Array) -> None:
        self.a, self.b = positive(a, "Beta's a"), positive(b, "Beta's b")

    @property
    def support(self) -> tuple[Array, Array]:
        """The lowest and highest value: 0 and 1."""
        return 0.0, 1.0

    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        return rng.beta(self.a, self.b, size)

    def _logpdf(self, x: Array) -> Array:
        log_kernel = times(self.a - 1, np.log(x)) + times(self.b - 1, np.log1p(-x))
        return guarded(log_kernel - scipy.special.betaln(self.a, self.b), (x >= 0) & (x <= 1))

    def _ppf(self, q: Array) -> Array:
        return scipy.special.betaincinv(self.a, self.b, q)
