"""Probability laws whose parameters may vary by particle.

Parameters follow NumPy's order and meaning, and an invalid one raises a `~feynkac.ModelError`.
Outside the support, or where a scale has underflowed to 0 or overflowed to inf, the log-density
is −inf. A frozen `scipy.stats` distribution is accepted wherever one of these is.
"""

from feynkac.distributions.base import Distribution
from feynkac.distributions.bounded import Beta, TruncatedNormal, Uniform
from feynkac.distributions.circular import WrappedNormal
from feynkac.distributions.composite import Mixture
from feynkac.distributions.counts import Binomial, NegativeBinomial, Poisson
from feynkac.distributions.density import Density
from feynkac.distributions.finite import Bernoulli, Categorical, Dirac
from feynkac.distributions.foreign import as_distribution  # noqa: F401
from feynkac.distributions.location_scale import Laplace, Normal, StudentT
from feynkac.distributions.multivariate_normal import MultivariateNormal
from feynkac.distributions.positive import Exponential, Gamma, InverseGamma, LogNormal
from feynkac.distributions.product import Product
from feynkac.distributions.simulator import Simulator

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Density",
    "Dirac",
    "Distribution",
    "Exponential",
    "Gamma",
    "InverseGamma",
    "Laplace",
    "LogNormal",
    "Mixture",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Product",
    "Simulator",
    "StudentT",
    "TruncatedNormal",
    "Uniform",
    "WrappedNormal",
]
