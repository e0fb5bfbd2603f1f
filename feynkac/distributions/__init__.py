"""Probability laws whose parameters may vary by particle."""

from feynkac.distributions.base import Distribution
from feynkac.distributions.foreign import as_distribution  # noqa: F401
from feynkac.distributions.location_scale import Laplace, Normal, StudentT
from feynkac.distributions.multivariate_normal import MultivariateNormal

__all__ = ["Distribution", "Laplace", "MultivariateNormal", "Normal", "StudentT"]
