"""Maximum likelihood by iterated filtering."""

from feynkac.inference.iterated.iterator import IteratedFiltering, IteratedStep
from feynkac.inference.iterated.results import EndPoint, Searches

__all__ = ["EndPoint", "IteratedFiltering", "IteratedStep", "Searches"]
