"""The `StateSpaceModel` base class and ready-made models."""

from feynkac.models.autoregressive import ARIMA, NoisyAR
from feynkac.models.base import StateSpaceModel
from feynkac.models.continuous import ContinuousTimeModel  # noqa: F401
from feynkac.models.epidemic import SIR
from feynkac.models.growth import NonlinearGrowth
from feynkac.models.hidden_markov import GaussianHMM
from feynkac.models.linear_gaussian import LinearGaussian
from feynkac.models.static import StaticModel  # noqa: F401
from feynkac.models.structural import DynamicRegression, LocalLevel
from feynkac.models.tracking import BearingsOnly
from feynkac.models.volatility import UCSV, LeverageVolatility, StochasticVolatility

__all__ = [
    "ARIMA",
    "SIR",
    "UCSV",
    "BearingsOnly",
    "DynamicRegression",
    "GaussianHMM",
    "LeverageVolatility",
    "LinearGaussian",
    "LocalLevel",
    "NoisyAR",
    "NonlinearGrowth",
    "StateSpaceModel",
    "StochasticVolatility",
]
