"""The law of past states given later observations: offline from a history, or online."""

from feynkac.smoothing.offline import backward_sample, genealogy_sample
from feynkac.smoothing.online import FixedLag, Paris

__all__ = ["FixedLag", "Paris", "backward_sample", "genealogy_sample"]
