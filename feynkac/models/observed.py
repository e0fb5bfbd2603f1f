"""A state-space model together with its data: the laws and likelihood of each step."""

import numpy as np

from feynkac.arrays import Array, Floats, all_hold, is_traced, require, tolerating_violations
from feynkac.errors import DataError
from feynkac.models.base import StateSpaceModel
from feynkac.models.laws import Law, Laws
from feynkac.models.panel import PanelModel, for_all_rows
from feynkac.models.simulation import simulate
from feynkac.observations import Observations


class ObservedModel:
    """A state-space model together with its data, as a filter sees it.

    A `Filtering` has one as ``self.observed_model``. It calls the model's methods, passes
    ``x_prev`` and ``y_prev`` to those that name them, checks what they return, and allows for
    missing values. In every method, `x_prev` is `None` at t = 0.

    A law that it returns has ``sample(rng, n)``, which draws one value for each of `n` particles,
    ``logpdf(x)``, and ``distribution``, the object that the model itself returned.

    Attributes
    ----------
    model : StateSpaceModel
    data : numpy.ndarray
        The observations, one row a step, with NaN where one is missing.

    Examples
    --------
    >>> import feynkac as fk
    >>> model = fk.models.LocalLevel(state_sd=1, observation_sd=1, initial_mean=0, initial_sd=1)
    >>> observed = fk.Bootstrap(model, [0.0, None]).observed_model
    >>> observed.log_likelihood(0, None, np.array([0.0, 1.0])).round(2)
    array([-0.92, -1.42])
    >>> observed.is_missing(1)
    True
    """

    __slots__ = ("data", "laws", "model", "observations")

    def __init__(
        self, model: StateSpaceModel, observations: Observations, data: Floats | None = None
    ) -> None:
        if observations.units is not None:  # a filter's model may have been replaced by a plain one
            model = for_all_rows(model, observations.units)
        self.model, self.laws, self.observations = model, Laws(model), observations
        # While the model is compiled, `data` is a view that a stand-in for t can index.
        self.data = observations.values if data is None else data

    def state_law(self, t: int, x_prev: Array) -> Law:
        """The transition f(· | x_prev), or the initial law at t = 0."""
        return self.laws.state(t, x_prev, self.y_prev("transition", t, x_prev))

    def observation_law(self, t: int, x_prev: Array, x: Array) -> Law:
        """The law g(· | x) of the observation at `t`."""
        law = self.laws.observation(t, x, x_prev, self.y_prev("observation", t, x_prev))
        if (columns := self.observations.columns) and (named := law.distribution.named_components):
            _require_same_order(named.names, columns, law.method)
        return law

    def log_likelihood(self, t: int, x_prev: Array, x: Array) -> Array:
        """log g(y_t | x) for each particle, or 0 if the observation is missing."""
        if self.is_missing(t):
            return 0.0
        law = self.observation_law(t, x_prev, x)
        return law.score(self.data[t], len(x), has_gaps=self.has_gaps(t))

    def log_joint(self, t: int, x_prev: Array, x: Array) -> Array:
        """log f(x | x_prev) + log g(y_t | x). Where f is 0, g need not be defined."""
        return self.with_likelihood(t, x_prev, x, self.state_law(t, x_prev).logpdf(x))

    def with_likelihood(self, t: int, x_prev: Array, x: Array, log_prior: Array) -> Array:
        """`log_joint`, given log f.

        :meta private:
        """
        with tolerating_violations() as conditions:
            value = self.log_likelihood(t, x_prev, x)
        is_impossible = np.equal(log_prior, -np.inf)
        is_fine = all_hold(conditions, len(x)) | is_impossible
        if not is_traced(is_fine) and not is_traced(value) and not np.all(is_fine):
            # Asked about the offending particles alone, the model says what is wrong.
            faulty = np.broadcast_to(~is_fine, len(x))
            self.log_likelihood(t, None if x_prev is None else x_prev[faulty], x[faulty])
        require(is_fine, "observation() must return a valid law for every state that can occur")
        return np.where(is_impossible, -np.inf, log_prior + value)

    def begins_unit(self, t: int) -> bool:
        """Whether a unit of a panel begins at `t`, so that the state's law is an initial one."""
        return isinstance(self.model, PanelModel) and self.model.begins_unit(t)

    def is_missing(self, t: int) -> bool:
        """Whether nothing at all was observed at `t`."""
        return self.observations.has_gaps and bool(np.all(np.isnan(self.data[t])))

    def has_gaps(self, t: int) -> bool:
        """Whether any component of the observation at `t` is missing."""
        return self.observations.has_gaps and bool(np.any(np.isnan(self.data[t])))

    def y_prev(self, method: str, t: int, x_prev: Array) -> Array:
        """The previous observation, if there is one and the model's `method` asks for it.

        :meta private:
        """
        is_wanted = x_prev is not None and self.laws.names(method, "y_prev")
        return self.data[t - 1] if is_wanted else None

    def simulate(
        self, start: int, n_steps: int, n: int, x_prev: np.ndarray | None, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """`n` paths of states and observations from step `start`, given the data before it.

        :meta private:
        """
        y_prev = self.data[start - 1] if start else None
        return simulate(self.model, start, n_steps, n, x_prev, y_prev, rng)


def _require_same_order(names: tuple[str, ...], columns: tuple[object, ...], method: str) -> None:
    if [name for name in names if name in columns] != [each for each in columns if each in names]:
        raise DataError(
            f"{method}() names its components in the order {list(names)}, but the data's columns "
            f"are {list(columns)}. They are matched by position, so put them in the same order."
        )
