"""The starting point and bounds of a search for the likelihood's maximum."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from feynkac.arrays import Floats
from feynkac.distributions import Distribution
from feynkac.errors import ModelError
from feynkac.inference.builders import ModelFunction
from feynkac.inference.priors import Prior, require_matching_names
from feynkac.weights import normalise

Bounds: TypeAlias = Mapping[str, tuple[Any, Any]] | None


class Range(Distribution):
    """A parameter's start and bounds, dressed as a flat prior so that `Prior` maps it."""

    def __init__(self, name: str, start: Any, bounds: Any) -> None:
        self.start = np.asarray(start, float)
        low, high = bounds
        self.low = np.broadcast_to(-np.inf if low is None else low, self.start.shape)
        self.high = np.broadcast_to(np.inf if high is None else high, self.start.shape)
        if not np.all((self.low < self.start) & (self.start < self.high)):
            raise ModelError(
                f"The start of {name}, {start}, must be a number strictly within {bounds}."
            )

    def sample(self, rng: Any, size: Any = None) -> Floats:
        """The start."""
        return (
            self.start if size is None else np.broadcast_to(self.start, (size, *self.start.shape))
        )

    def logpdf(self, x: Any) -> Floats:
        """0 everywhere."""
        return np.zeros(np.shape(x))

    @property
    def support(self) -> tuple[Floats, Floats]:
        """The bounds."""
        return self.low, self.high


def ranges_of(model: ModelFunction, start: Mapping[str, Any], bounds: Bounds) -> dict[str, Range]:
    """The checked options `start` and `bounds`, in the form of a prior for `model`."""
    if not isinstance(start, Mapping):
        raise TypeError(
            f"start must map each parameter's name to its value, not be a {type(start).__name__}. "
            "For several starts, make a search from each."
        )
    bounds = bounds or {}
    if not start or bounds.keys() - start.keys():
        raise ModelError(
            f"start must name every parameter to learn, those in bounds too: {list(bounds)}."
        )
    ranges = {
        name: Range(name, value, bounds.get(name, (None, None))) for name, value in start.items()
    }
    require_matching_names(model, Prior(ranges), "start")
    return ranges


def pooled(log_likelihoods: Floats) -> tuple[float, float]:
    """The log of the mean of independent estimates of a likelihood, and its standard error."""
    if log_likelihoods.max() == -np.inf:
        return -math.inf, 0.0
    weights, log_total = normalise(log_likelihoods)
    spread = weights.std(ddof=1) if len(weights) > 1 else 0.0
    return log_total - math.log(len(weights)), float(spread * math.sqrt(len(weights)))
