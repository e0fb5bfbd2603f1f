"""What a filter reports: one `Step` for each observation, and a `Result` at the end."""

from collections.abc import Hashable, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs
import numpy as np

from feynkac.arrays import read_only
from feynkac.display import html_table
from feynkac.observations import Observations
from feynkac.observations.units import rows_of
from feynkac.results.tables import to_frame, with_named_levels

if TYPE_CHECKING:
    import pandas as pd

    from feynkac.engines.history import History


class Step(NamedTuple):
    """The summary of one step of a filter.

    Attributes
    ----------
    t : int
        The step, counted from 0.
    ess : float
        The effective sample size after weighting; infinite for an exact filter.
    resampled : bool
        Whether the particles were resampled before this step's move.
    log_z : float
        The log-likelihood, or log normalising constant, of steps 0 to `t`.
    log_z_increment : float
        This step's share of `log_z`: the log predictive density of its observation.
    """

    t: int
    ess: float
    resampled: bool
    log_z: float
    log_z_increment: float


def _read_only(summaries: Mapping[str, np.ndarray]) -> Mapping[str, np.ndarray]:
    return MappingProxyType({name: read_only(values) for name, values in summaries.items()})


@attrs.frozen(eq=False, repr=False)
class Result:
    """What ``run()`` returns for a filter.

    Attributes
    ----------
    log_z : float
        The log-likelihood of the data, or the log normalising constant.
    engine : str
        ``"compiled"`` or ``"numpy"``.
    summaries : mapping of str to numpy.ndarray
        What was collected, by name, with one row a step.
    history : History or None
        Every step's particles, if ``keep_history=True`` was given.
    """

    log_z: float
    engine: str
    summaries: Mapping[str, np.ndarray] = attrs.field(converter=_read_only)
    history: "History | None" = None
    _observations: Observations | None = None
    quantile_levels: dict[str, tuple[float, ...]] = attrs.Factory(dict)

    @property
    def index(self) -> Any:
        """The data's dates, one for each step taken, or the step numbers if it had none."""
        if self._observations is None:
            return np.arange(self._n_steps)
        return self._observations.labels(0, self._n_steps)

    def to_pandas(self) -> "pd.DataFrame":
        """The summaries as a table with one row a step."""
        return to_frame(with_named_levels(self.summaries, self.quantile_levels), self.index)

    def for_unit(self, unit: Hashable) -> "Result":
        """The result for one unit of a `Panel`, with that unit's own log-likelihood."""
        data = self._observations or Observations.of(())
        rows = rows_of(data.units, unit, self._n_steps)
        own = {name: values[rows] for name, values in self.summaries.items()}
        before = rows.start - 1
        if rows.start:
            own["log_z"] = own["log_z"] - self.summaries["log_z"][before]
        if rows.start and "log_z_error" in own:  # the units' variances add up
            variance = own["log_z_error"] ** 2 - self.summaries["log_z_error"][before] ** 2
            own["log_z_error"] = np.sqrt(np.maximum(variance, 0))
        return attrs.evolve(
            self,
            log_z=float(own["log_z"][-1]),
            summaries=own,
            history=self.history and self.history.for_unit(unit),
            observations=data.for_unit(unit),
        )

    @property
    def _n_steps(self) -> int:
        return max(map(len, self.summaries.values()), default=0)

    def __reduce__(self) -> tuple[Any, ...]:
        # A mapping proxy cannot be pickled.
        fields = self.log_z, self.engine, dict(self.summaries), self.history, self._observations
        return type(self), (*fields, self.quantile_levels)

    def __repr__(self) -> str:
        return (
            f"Result(log_z={self.log_z:.3f}, n_steps={self._n_steps}, engine={self.engine!r}, "
            f"summaries={list(self.summaries)})"
        )

    def _repr_html_(self) -> str:
        row = [f"{self.log_z:.3f}", self._n_steps, self.engine, ", ".join(self.summaries)]
        return html_table("Result", ["log_z", "steps", "engine", "summaries"], [row])
