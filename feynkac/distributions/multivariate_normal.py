"""The normal law of a vector."""

import functools

import numpy as np

from feynkac.arrays import Array, is_traced, require
from feynkac.distributions import linalg
from feynkac.distributions.base import Size
from feynkac.distributions.family import Family, as_shape, guarded, quietly
from feynkac.distributions.location_scale import LOG_SQRT_2PI
from feynkac.distributions.parameters import Shape, common_shape, floats, real, require_vectors
from feynkac.errors import ModelError

# As correlations. Dropping a pivot moves the entries beside it by the root of its tolerance.
_CORRELATION_TOLERANCE = 3 * linalg.PIVOT_TOLERANCE**0.5
# As a fraction of the largest variance: what subtraction leaves of an entry that should be 0.
_ROUNDING = 1e-15


class MultivariateNormal(Family):
    r"""The normal law of a vector of d components.

    .. math:: p(x) = |2\pi\Sigma|^{-1/2}
              \exp\left(-\tfrac12 (x - \mu)^\top \Sigma^{-1} (x - \mu)\right)

    Parameters
    ----------
    mean : array of shape (d,) or (n, d)
    cov : array of shape (d, d) or (n, d, d)
        Symmetric and positive semi-definite. If it is singular, the law can be drawn from but
        has no density.

    Examples
    --------
    >>> from feynkac import distributions as dist
    >>> law = dist.MultivariateNormal([0, 1], [[1, 0.5], [0.5, 2]])
    >>> law.sample(rng=1, size=100).shape
    (100, 2)
    >>> print(law.logpdf([0, 1]).round(3))
    -2.118
    """

    _parameters = ("mean", "cov")

    def __init__(self, mean: Array, cov: Array) -> None:
        self.mean = real(mean, "MultivariateNormal's mean")
        self.cov = real(cov, "MultivariateNormal's cov")
        if not any(self.mean.shape[-1:]) or self.cov.shape[-2:] != self.mean.shape[-1:] * 2:
            raise ModelError(
                "MultivariateNormal needs a mean of shape (d,) or (n, d) and a cov of shape "
                f"(d, d) or (n, d, d), but they have shapes {self.mean.shape} and {self.cov.shape}."
            )
        if is_traced(self.cov) or self.cov.ndim > 2:
            self._factor = quietly(_checked_factor, self.cov)
        else:
            self._factor = _shared_factor(self.cov.tobytes(), len(self.cov))

    @property
    def event_shape(self) -> Shape:
        """The shape of one value: ``(d,)``."""
        return self.mean.shape[-1:]

    @property
    def batch_shape(self) -> Shape:
        """The shape over which the parameters vary."""
        return common_shape(self, self.mean.shape[:-1], self.cov.shape[:-2])

    @property
    def factor(self) -> Array:
        """The lower triangular L with L Lᵀ = `cov`.

        :meta private:
        """
        return self._factor

    def gaussian_moments(self) -> tuple[Array, Array]:
        """The mean and the covariance matrix."""
        return self.mean, self.cov

    def observed_logpdf(self, y: Array) -> Array:
        """The log-density of those components of the vector `y` that are not NaN."""
        return quietly(self._observed_logpdf, floats(y, "observed_logpdf's argument"))

    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        if self.cov.ndim == 2:
            require(self.cov < np.inf, "MultivariateNormal's cov must be finite to draw")
        noise = rng.standard_normal(as_shape(size) + self.event_shape)
        return self.mean + linalg.matvec(self._factor, noise)

    def _logpdf(self, x: Array) -> Array:
        require_vectors(x, self.event_shape[0], self)
        return _log_density(x - self.mean, self._factor, x.shape[-1])

    def _observed_logpdf(self, y: Array) -> Array:
        require_vectors(y, self.event_shape[0], self)
        # A missing component becomes an independent N(0, 1) seen at 0, which adds only the
        # constant that the count leaves out. So every pattern of gaps runs the same code.
        seen = ~np.isnan(y)
        cov = np.where(seen[..., :, None] & seen[..., None, :], self.cov, np.eye(y.shape[-1]))
        residual = np.where(seen, y - self.mean, 0.0)
        return _log_density(residual, linalg.cholesky(cov), np.where(seen, 1.0, 0.0).sum(axis=-1))


def _log_density(residual: Array, factor: Array, n_components: Array) -> Array:
    pivots = linalg.diagonal(factor)
    has_overflowed = (pivots == np.inf).any(axis=-1)
    require(
        (pivots > 0).all(axis=-1) | has_overflowed,
        "MultivariateNormal's cov is singular, so the law has no density. Give every component "
        "some noise of its own, or use a method that only draws from this law, such as Bootstrap",
    )
    z = linalg.solve_lower(factor, residual)
    log_normaliser = np.log(pivots).sum(axis=-1) + n_components * LOG_SQRT_2PI
    return guarded(-0.5 * (z * z).sum(axis=-1) - log_normaliser)


def _checked_factor(cov: Array) -> Array:
    variances = np.abs(linalg.diagonal(cov))
    sds = np.sqrt(variances)
    tolerance = _CORRELATION_TOLERANCE * sds[..., :, None] * sds[..., None, :]
    tolerance = tolerance + _ROUNDING * variances.max(axis=-1)[..., None, None]

    def matches(other: Array) -> Array:
        # Negated, so that the NaNs that follow from an overflowed variance pass.
        return ~(np.abs(cov - other) > tolerance).any(axis=-1).any(axis=-1)

    require(matches(linalg.transpose(cov)), "MultivariateNormal's cov must be symmetric")
    factor = linalg.cholesky(cov)
    require(
        matches((factor[..., :, None, :] * factor[..., None, :, :]).sum(axis=-1)),
        "MultivariateNormal's cov must be positive semi-definite",
    )
    return factor


@functools.lru_cache(maxsize=64)
def _shared_factor(entries: bytes, d: int) -> Array:
    """Most models give the same covariance at every step, so it is checked and factored once."""
    factor = quietly(_checked_factor, np.frombuffer(entries).reshape(d, d))
    factor.flags.writeable = False
    return factor
