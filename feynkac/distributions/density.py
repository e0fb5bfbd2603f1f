"""A law given by a bare function of the value."""

from collections.abc import Callable

import numpy as np

from feynkac.arrays import Array, as_array, require, shape_of
from feynkac.distributions.base import Distribution, Size
from feynkac.distributions.parameters import floats
from feynkac.distributions.simulator import Simulator
from feynkac.errors import ModelError
from feynkac.randomness import Seed


class Density(Distribution):
    """The law whose log-density, or log-probability, is the function `logpdf`.

    It is the short way to write an observation's law that no ready-made one gives.

    Parameters
    ----------
    logpdf : callable
        Takes a value, such as the observation, and returns a log-density for each particle.
    sample : callable, optional
        Takes ``rng`` and returns a value for each particle, as `Simulator`'s function does.
        Simulating and forecasting need it; filtering does not.

    Examples
    --------
    A count that is reported with a normal error, and a floor under its density:

    >>> import numpy as np
    >>> from feynkac import distributions as dist
    >>> error = dist.Normal(np.array([10.0, 200.0]), 2.0)
    >>> dist.Density(lambda y: np.logaddexp(error.logpdf(y), -40.0)).logpdf(10).round(2)
    array([ -1.61, -40.  ])
    """

    def __init__(
        self,
        logpdf: Callable[[Array], Array],
        sample: Callable[[np.random.Generator], Array] | None = None,
    ) -> None:
        if not callable(logpdf):
            raise ModelError(
                "Density's logpdf must be a function of the value, as in Density(lambda y: …)."
            )
        if sample is not None and not callable(sample):
            raise ModelError("Density's sample must be a function of rng, or None.")
        self._logpdf, self._sample = logpdf, sample

    def sample(self, rng: Seed, size: Size = None) -> Array:
        """Draw by the function `sample`."""
        if self._sample is None:
            raise ModelError(
                "this Density cannot be drawn from, which simulating, forecasting and moving "
                "particles need. Give it a second function: Density(logpdf, sample=lambda rng: …)."
            )
        return Simulator(self._sample).sample(rng, size)

    def logpdf(self, x: Array) -> Array:
        """The function `logpdf` at `x`."""
        with np.errstate(divide="ignore"):
            scores = self._logpdf(floats(x, "logpdf's argument"))
        return floats(scores, "What Density's logpdf returned")

    def observed_logpdf(self, y: Array) -> Array:
        """The function `logpdf` at a vector `y` that holds NaN, which it must itself allow for."""
        scores = as_array(self.logpdf(y))
        if shape_of(y):
            require(
                scores == scores,
                "Density's logpdf gave NaN for a partly missing observation. Have it leave out the "
                "components that are NaN, or use a Product with one Density for each",
            )
        return scores

    def __repr__(self) -> str:
        return f"Density({self._logpdf!r}, sample={self._sample!r})"
