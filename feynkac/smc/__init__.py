"""The particle filter as an iterator, and independent runs of it."""

from feynkac.smc.replicates import replicate
from feynkac.smc.sampler import SMC

__all__ = ["SMC", "replicate"]
