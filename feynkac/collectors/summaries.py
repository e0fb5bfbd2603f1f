"""Collectors of moments, quantiles and predictions."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol, runtime_checkable

import attrs
import numpy as np

from feynkac.arrays import Floats
from feynkac.collectors.base import Collected, Collector, Values
from feynkac.errors import ModelError
from feynkac.weights import weighted_moments, weighted_quantiles


def values_of(function: Callable[[np.ndarray], Any] | None, smc: Collected) -> np.ndarray:
    """The particles, or `function` of them, which must give one row each."""
    if function is None:
        return np.asarray(smc.particles)
    values = np.asarray(function(smc.particles.copy()))
    if values.shape[:1] != smc.weights.shape:
        raise ModelError(
            f"At step {smc.t}: a collector's function gave shape {values.shape}, not one row for "
            f"each of the {len(smc.weights)} particles."
        )
    return values


def _as_levels(levels: Any) -> tuple[float, ...]:
    found = np.atleast_1d(np.asarray(levels, dtype=float))
    if found.ndim > 1 or not np.all((found >= 0) & (found <= 1)):
        raise ValueError(f"Quantile levels must be numbers from 0 to 1, not {levels!r}.")
    return tuple(found.tolist())


@attrs.frozen
class Moments(Collector):
    """The weighted ``"mean"`` and ``"variance"`` of each component of the state.

    Parameters
    ----------
    function
        Takes the moments of ``function(particles)`` instead.
    prefix
        Put before both names, so that a run can have several.

    Examples
    --------
    >>> import numpy as np
    >>> import feynkac as fk
    >>> model = fk.models.StochasticVolatility(mu=-1, rho=0.95, sigma=0.15)
    >>> both = [Moments(), Moments(lambda x: np.exp(x / 2), prefix="sd_")]
    >>> result = fk.SMC(fk.Bootstrap(model, [0.3, -1.2]), n_particles=100, collectors=both).run()
    >>> sorted(result.summaries)
    ['ess', 'log_z', 'mean', 'resampled', 'sd_mean', 'sd_variance', 'variance']
    """

    function: Callable[[np.ndarray], Any] | None = None
    prefix: str = attrs.field(default="", kw_only=True)

    def collect(self, smc: Collected) -> Values:
        """The moments after the latest step."""
        # A filter may know the state's moments better than its draws show them.
        if self.function is None and (own := getattr(smc, "state_moments", None)):
            mean, variance = own()
        else:
            mean, variance = weighted_moments(smc.weights, values_of(self.function, smc))
        return {f"{self.prefix}mean": mean, f"{self.prefix}variance": variance}

    def state_summaries(self) -> tuple[str, ...]:
        """Which of its values describe the state itself.

        :meta private:
        """
        return () if self.function else (f"{self.prefix}mean", f"{self.prefix}variance")


STATE_MOMENTS = Moments()
"""What an engine can record by itself, without returning to Python at each step."""


@attrs.frozen
class Quantiles(Collector):
    """Weighted ``"quantiles"`` of each component of the state, shaped ``(T, len(levels)[, d])``.

    Parameters
    ----------
    levels
        Numbers from 0 to 1.
    function, prefix
        As for `Moments`.

    Examples
    --------
    >>> import feynkac as fk
    >>> model = fk.models.StochasticVolatility(mu=-1, rho=0.95, sigma=0.15)
    >>> bands = [Quantiles([0.05, 0.5, 0.95])]
    >>> result = fk.SMC(fk.Bootstrap(model, [0.3, -1.2]), n_particles=100, collectors=bands).run()
    >>> result.summaries["quantiles"].shape
    (2, 3)
    """

    levels: tuple[float, ...] = attrs.field(default=(0.025, 0.5, 0.975), converter=_as_levels)
    function: Callable[[np.ndarray], Any] | None = attrs.field(default=None, kw_only=True)
    prefix: str = attrs.field(default="", kw_only=True)

    def collect(self, smc: Collected) -> Values:
        """The quantiles after the latest step."""
        values = values_of(self.function, smc)
        return {f"{self.prefix}quantiles": weighted_quantiles(smc.weights, values, self.levels)}

    def state_summaries(self) -> tuple[str, ...]:
        """Which of its values describe the state itself.

        :meta private:
        """
        return () if self.function else (f"{self.prefix}quantiles",)


@runtime_checkable
class Predicting(Protocol):
    """A run through time, which can say what it expected the latest observation to be."""

    def predict_latest(self) -> tuple[Floats, np.ndarray]:
        """Weights, and draws of the latest observation given those before it."""


@attrs.frozen
class Predictions(Collector):
    """One-step-ahead predictions: row t describes y_t given the observations before it.

    Gives ``"predicted_mean"``, ``"predicted_variance"`` and, if there are `levels`,
    ``"predicted_quantiles"``, from one simulated observation for each particle.

    Examples
    --------
    >>> import feynkac as fk
    >>> model = fk.models.StochasticVolatility(mu=-1, rho=0.95, sigma=0.15)
    >>> ahead = [Predictions([0.05, 0.95])]
    >>> result = fk.SMC(fk.Bootstrap(model, [0.3, -1.2]), n_particles=100, collectors=ahead).run()
    >>> result.summaries["predicted_quantiles"].shape
    (2, 2)
    """

    levels: tuple[float, ...] = attrs.field(default=(), converter=_as_levels)

    def collect(self, smc: Collected) -> Values:
        """The prediction that the filter made for the latest observation."""
        if not isinstance(smc, Predicting):
            raise TypeError(f"Predictions needs a run through time, not {type(smc).__name__}.")
        weights, draws = smc.predict_latest()
        mean, variance = weighted_moments(weights, draws)
        values = {"predicted_mean": mean, "predicted_variance": variance}
        if self.levels:
            values["predicted_quantiles"] = weighted_quantiles(weights, draws, self.levels)
        return values


def quantile_levels(collectors: Iterable[Collector]) -> dict[str, tuple[float, ...]]:
    """The levels of each summary of quantiles, by its name."""
    return {
        ("predicted_" if isinstance(each, Predictions) else each.prefix) + "quantiles": each.levels
        for each in collectors
        if isinstance(each, Quantiles | Predictions)
    }
