"""What the exact smoothers and forecasts return."""

from collections.abc import Hashable
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Self

import attrs

from feynkac.arrays import Floats
from feynkac.models.simulation import Forecast
from feynkac.observations import Observations
from feynkac.observations.units import rows_of
from feynkac.results.tables import to_frame
from feynkac.results.units import cut_to_rows

if TYPE_CHECKING:
    import pandas as pd


def _read_only(array: Floats) -> Floats:
    array.setflags(write=False)
    return array


@attrs.frozen(eq=False, repr=False)
class Smoothed:
    """The law of the state at each step given all the data, as returned by ``smooth()``.

    Attributes
    ----------
    mean, variance : numpy.ndarray
        Each of shape ``(T[, d])``.
    covariance : numpy.ndarray
        Of shape ``(T, d, d)``, with d = 1 for a scalar state.
    """

    _observations: Observations
    mean: Floats = attrs.field(converter=_read_only)
    variance: Floats = attrs.field(converter=_read_only)
    covariance: Floats = attrs.field(converter=_read_only)

    @property
    def index(self) -> Any:
        """The data's dates, or the step numbers if it had none."""
        return self._observations.labels(0, len(self.mean))

    def to_pandas(self) -> "pd.DataFrame":
        """A table with one row a step."""
        return to_frame(self._columns(), self.index)

    def for_unit(self, unit: Hashable) -> Self:
        """The same for one unit of a `Panel`."""
        rows = rows_of(self._observations.units, unit, len(self.mean))
        return cut_to_rows(self, rows, observations=self._observations.for_unit(unit))

    def _columns(self) -> dict[str, Floats]:
        return {"mean": self.mean, "variance": self.variance}

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.mean.shape})"


@attrs.frozen(eq=False, repr=False)
class SmoothedLabels(Smoothed):
    """`Smoothed` for a state with K possible values.

    Attributes
    ----------
    probabilities : numpy.ndarray
        Of shape ``(T, K)``.
    """

    probabilities: Floats = attrs.field(converter=_read_only)

    def _columns(self) -> dict[str, Floats]:
        return {**super()._columns(), "probabilities": self.probabilities}


@attrs.frozen(eq=False, repr=False)
class GaussianForecast(Forecast):
    """A forecast by `~feynkac.Kalman`, which has exact moments beside its draws.

    Attributes
    ----------
    state_mean, state_variance, observation_mean, observation_variance : numpy.ndarray
        Each of shape ``(horizon[, d])``.
    """

    state_mean: Floats = attrs.field(converter=_read_only)
    state_variance: Floats = attrs.field(converter=_read_only)
    observation_mean: Floats = attrs.field(converter=_read_only)
    observation_variance: Floats = attrs.field(converter=_read_only)

    def to_pandas(self) -> "pd.DataFrame":
        """One row a step: the exact mean, sd and central 95 % interval of each quantity."""
        reach = NormalDist().inv_cdf(0.975)
        summaries: dict[str, Floats] = {}
        for name in ("state", "observation"):
            mean, sd = getattr(self, f"{name}_mean"), getattr(self, f"{name}_variance") ** 0.5
            summaries |= {f"{name}_mean": mean, f"{name}_sd": sd}
            summaries |= {f"{name}_lower": mean - reach * sd, f"{name}_upper": mean + reach * sd}
        return to_frame(summaries, self.index)
