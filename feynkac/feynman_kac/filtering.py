"""What the Feynman–Kac forms of a state-space model share, and the bootstrap form."""

import copy
from typing import Any, Self

import numpy as np

from feynkac.arrays import Array
from feynkac.feynman_kac.base import FeynmanKac
from feynkac.models.base import StateSpaceModel, require_model
from feynkac.models.laws import Law, Laws
from feynkac.models.simulation import simulate
from feynkac.observations import Observations


class Filtering(FeynmanKac):
    """A Feynman–Kac model whose marginals are the filtering laws of `model` given `data`.

    Attributes
    ----------
    model : StateSpaceModel
    data : numpy.ndarray
        A read-only copy of the observations, with NaN where one is missing.
    """

    def __init__(self, model: StateSpaceModel, data: Any = ()) -> None:
        require_model(model, data)
        self.model = model
        self._observations = Observations.of(data)
        self.data = self._observations.values

    @property
    def n_steps(self) -> int:  # type: ignore[override]
        """The number of observations."""
        return len(self.data)

    @property
    def _laws(self) -> Laws:
        return Laws(self.model)

    def _with_data(self, observations: Observations) -> Self:
        """The same filter for other observations."""
        other = copy.copy(self)
        other._observations, other.data = observations, observations.values
        return other

    def _with_preview(self) -> Self:
        """With a made-up last observation, if the data has no real one after the first step."""
        later = self.data[1:]
        if len(later) and not (self._observations.has_gaps and np.isnan(later).all()):
            return self
        made_up = np.ones((1, *later.shape[1:]))
        return self._with_data(Observations.of(np.concatenate([self.data, made_up])))

    def _simulate(
        self, start: int, n_steps: int, n: int, x_prev: Any, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """`n` paths of states and observations from step `start`, given the data before it."""
        y_prev = self.data[start - 1] if start else None
        return simulate(self.model, start, n_steps, n, x_prev, y_prev, rng)

    def _is_missing(self, t: int) -> bool:
        """Whether nothing at all was observed at `t`."""
        return self._observations.has_gaps and bool(np.all(np.isnan(self.data[t])))

    def _has_gaps(self, t: int) -> bool:
        """Whether any component is missing at `t`."""
        return self._observations.has_gaps and bool(np.any(np.isnan(self.data[t])))

    def _y_prev(self, method: str, t: int, x_prev: Array) -> Array:
        """The previous observation, if there is one and the model's `method` asks for it."""
        return (
            self.data[t - 1] if x_prev is not None and self._laws.names(method, "y_prev") else None
        )

    def _state_law(self, t: int, x_prev: Array) -> Law:
        return self._laws.state(t, x_prev, self._y_prev("transition", t, x_prev))

    def _observation_law(self, t: int, x_prev: Array, x: Array) -> Law:
        return self._laws.observation(t, x, x_prev, self._y_prev("observation", t, x_prev))

    def _log_likelihood(self, t: int, x_prev: Array, x: Array) -> Array:
        """log g(y_t | x), which is 0 if the observation is missing."""
        if self._is_missing(t):
            return 0.0
        law = self._observation_law(t, x_prev, x)
        return law.score(self.data[t], len(x), has_gaps=self._has_gaps(t))

    def _log_joint(self, t: int, x_prev: Array, x: Array) -> Array:
        """log f(x | x_prev) + log g(y_t | x)."""
        return self._state_law(t, x_prev).logpdf(x) + self._log_likelihood(t, x_prev, x)

    def _log_link(self, t: int, x_prev: Array, x: Array) -> Array:
        """The terms of `_log_joint` that depend on `x_prev`: the backward weight's factor."""
        if self._laws.names("observation", "x_prev"):
            return self._log_joint(t, x_prev, x)
        return self._state_law(t, x_prev).logpdf(x)


class Bootstrap(Filtering):
    r"""The bootstrap filter: move by the model's transition, weigh by the observation's density.

    .. math:: M_t = f_t(\cdot \mid x_{t-1}), \qquad G_t = g_t(y_t \mid x_t).

    The transition needs no density, so it may be a `~feynkac.distributions.Simulator`.

    Examples
    --------
    >>> import feynkac as fk
    >>> model = fk.models.StochasticVolatility(mu=-1, rho=0.95, sigma=0.15)
    >>> fk.Bootstrap(model, [0.3, None, -1.2]).n_steps
    3
    """

    def sample_initial(self, n: int, rng: np.random.Generator) -> Array:
        """Draw from the model's initial law."""
        return self._laws.initial().sample(rng, n)

    def sample_transition(self, t: int, x_prev: Array, rng: np.random.Generator) -> Array:
        """Draw from the model's transition."""
        return self._state_law(t, x_prev).sample(rng, len(x_prev), like=x_prev)

    def log_potential(self, t: int, x_prev: Array, x: Array) -> Array:
        """The log-density of the observation at `t`, or 0 if it is missing."""
        return self._log_likelihood(t, x_prev, x)

    def _log_move(self, t: int, x_prev: Array, x: Array) -> Array:
        return self._state_law(t, x_prev).logpdf(x)
