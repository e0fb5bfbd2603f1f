"""Runs a model forward without data: simulated series and forecasts."""

from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from feynkac.errors import DataError, ModelError, whole_number
from feynkac.models.laws import Laws, at_step
from feynkac.observations import Observations
from feynkac.resources.limits import require_memory

if TYPE_CHECKING:
    import pandas as pd

    from feynkac.models.base import StateSpaceModel


@attrs.frozen(eq=False, repr=False)
class Forecast:
    """Draws of the future, as returned by ``forecast(horizon)``.

    Attributes
    ----------
    states, observations : numpy.ndarray
        Equally weighted paths, each of shape ``(n_draws, horizon[, d])``.
    index : pandas.Index or numpy.ndarray
        The data's dates carried forward, or the step numbers if it had none.
    """

    states: np.ndarray
    observations: np.ndarray
    index: Any

    @classmethod
    def after(
        cls, data: Observations, start: int, states: np.ndarray, observations: np.ndarray
    ) -> "Forecast":
        """The forecast whose first step is step `start` of `data`."""
        states.flags.writeable = observations.flags.writeable = False
        return cls(states, observations, data.labels(start, start + states.shape[1]))

    def to_pandas(self) -> "pd.DataFrame":
        """One row a step: the mean, sd and central 95 % interval of states and observations."""
        from feynkac.results.tables import to_frame

        summaries: dict[str, np.ndarray] = {}
        for name, draws in (("state", self.states), ("observation", self.observations)):
            lower, upper = np.quantile(draws.astype(float), [0.025, 0.975], axis=0)
            summaries |= {f"{name}_mean": draws.mean(axis=0), f"{name}_sd": draws.std(axis=0)}
            summaries |= {f"{name}_lower": lower, f"{name}_upper": upper}
        return to_frame(summaries, self.index)

    def __repr__(self) -> str:
        return f"Forecast(n_draws={len(self.states)}, horizon={self.states.shape[1]})"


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
    laws = Laws(model)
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
    return np.stack(states, axis=1), np.stack(observations, axis=1)
