"""The `StateSpaceModel` base class and ready-made models."""

from feynkac.models.base import StateSpaceModel
from feynkac.models.epidemic import SIR
from feynkac.models.growth import NonlinearGrowth
from feynkac.models.tracking import BearingsOnly
from feynkac.models.volatility import UCSV, LeverageVolatility, StochasticVolatility

__all__ = [
    "SIR",
    "UCSV",
    "BearingsOnly",
    "LeverageVolatility",
    "NonlinearGrowth",
    "StateSpaceModel",
    "StochasticVolatility",
]
