"""Runs a model forward without data: simulated series and forecasts."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np

from feynkac.errors import DataError, ModelError, whole_number
from feynkac.models.laws import Laws, at_step
from feynkac.naming import Components, components_of, labelled, labelled_summaries
from feynkac.observations import Observations
from feynkac.observations.units import Units, rows_of
from feynkac.resources.limits import require_memory
from feynkac.results.units import cut_to_rows, join_rows

if TYPE_CHECKING:
    import pandas as pd

    from feynkac.models.base import StateSpaceModel


@attrs.frozen(eq=False, repr=False)
class Forecast:
    """Draws of the future, as returned by ``forecast(horizon)``.

    Attributes
    ----------
    states, observations : numpy.ndarray
        Equally weighted paths, each of shape ``(n_draws, horizon[, d])``. For a `Panel`, the
        second axis holds the horizon of each unit in turn.
    index : pandas.Index or numpy.ndarray
        The data's dates carried forward, or the step numbers if it had none.
    """

    states: np.ndarray
    observations: np.ndarray
    index: Any
    _units: Units | None = attrs.field(default=None, kw_only=True)

    @classmethod
    def after(
        cls, data: Observations, start: int, states: np.ndarray, observations: np.ndarray
    ) -> Self:
        """The forecast that follows the rows of `data` before `start`."""
        states.flags.writeable = observations.flags.writeable = False
        names = data.columns or ()
        if components_of(states) and observations.ndim > 2 and {*map(type, names)} == {str}:
            columns = Components(names, ((),) * len(names), (True,) * len(names))
            observations = labelled(observations, columns)
        return cls(states, observations, **_placed(data, start, states.shape[1]))

    @staticmethod
    def of_units(each: Sequence["Forecast"], data: Observations, start: int) -> "Forecast":
        """One forecast from those of the units of `data` that begin before row `start`."""
        states = np.concatenate([own.states for own in each], axis=1)
        observations = np.concatenate([own.observations for own in each], axis=1)
        paths = {"states": states, "observations": observations}
        return join_rows(each, **paths, **_placed(data, start, states.shape[1]))

    def for_unit(self, unit: Hashable) -> Self:
        """The forecast for one unit of a `Panel`."""
        rows = rows_of(self._units, unit, self.states.shape[1])
        index = self.index[rows]
        times = (
            index.droplevel(0) if hasattr(index, "droplevel") else np.array([t for _, t in index])
        )
        paths = {"states": self.states[:, rows], "observations": self.observations[:, rows]}
        return cut_to_rows(self, rows, **paths, index=times, units=None)

    def to_pandas(self) -> "pd.DataFrame":
        """One row a step: the mean, sd and central 95 % interval of states and observations."""
        from feynkac.results.tables import to_frame

        summaries: dict[str, np.ndarray] = {}
        for name, draws in (("state", self.states), ("observation", self.observations)):
            lower, upper = np.quantile(draws.astype(float), [0.025, 0.975], axis=0)
            summaries |= {f"{name}_mean": draws.mean(axis=0), f"{name}_sd": draws.std(axis=0)}
            summaries |= {f"{name}_lower": lower, f"{name}_upper": upper}
        of_states = [name for name in summaries if name.startswith("state")]
        summaries = labelled_summaries(summaries, of_states, components_of(self.states))
        others = summaries.keys() - of_states
        summaries = labelled_summaries(summaries, others, components_of(self.observations))
        return to_frame(summaries, self.index)

    def __repr__(self) -> str:
        n_draws, n_rows = self.states.shape[:2]
        if self._units is None:
            return f"Forecast(n_draws={n_draws}, horizon={n_rows})"
        n_units = len(self._units.labels)
        return f"Forecast(n_draws={n_draws}, horizon={n_rows // n_units}, n_units={n_units})"


def _placed(data: Observations, start: int, n_rows: int) -> dict[str, Any]:
    """The index and the units of a forecast of `n_rows` rows."""
    units = data.units and data.units.ahead(start, n_rows)
    return {"index": data.labels_ahead(start, n_rows), "units": units}


def forecast_size(horizon: int, n_draws: int) -> tuple[int, int]:
    """The options of a particle forecast, checked, and refused if it cannot fit."""
    horizon, n_draws = whole_number("horizon", horizon), whole_number("n_draws", n_draws)
    require_memory(32 * horizon * n_draws, "This forecast", "Ask for fewer draws or steps.")
    return horizon, n_draws


def simulate(
    model: "StateSpaceModel",
    start: int,
    n_steps: int,
    n: int,
    x_prev: np.ndarray | None,
    y_prev: Any,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Draw `n` paths over `n_steps` steps from step `start`, each ``(n, n_steps[, d])``.

    `x_prev` holds the `n` states and `y_prev` the observation of the step before: `None` at 0.
    """
    laws, x_prev = Laws(model), None if x_prev is None else np.asarray(x_prev)
    if laws.uses_y_prev and n > 1 and n_steps > 1:
        # A model is written for one y_prev at a time, and each path has its own.
        starts = [None if x_prev is None else x_prev[i : i + 1] for i in range(n)]
        paths = [simulate(model, start, n_steps, 1, x, y_prev, rng) for x in starts]
        return np.concatenate([x for x, _ in paths]), np.concatenate([y for _, y in paths])
    states, observations = [], []
    for t in range(start, start + n_steps):
        try:
            with np.errstate(all="ignore"):
                x = laws.state(t, x_prev, y_prev).sample(rng, n, like=x_prev)
                y = laws.observation(t, x, x_prev, y_prev).sample(rng, n)
            if np.isnan(x).any() or np.isnan(y).any():
                raise ModelError("the model drew NaN. Check its parameters and covariates.")
        except (ModelError, DataError) as error:
            raise at_step(t, error) from error.__cause__
        states.append(x)
        observations.append(y)
        x_prev, y_prev = x, (y[0, 0] if y.shape[1:] == (1,) else y[0]).astype(float)
    components = laws.components if x.ndim > 1 else None
    return labelled(np.stack(states, axis=1), components), np.stack(observations, axis=1)
