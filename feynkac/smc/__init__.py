"""The particle filter as an iterator, and independent runs of it."""

from feynkac.smc.iterator import SMC
from feynkac.smc.quasi import SQMC
from feynkac.smc.replicates import replicate

__all__ = ["SMC", "SQMC", "replicate"]
