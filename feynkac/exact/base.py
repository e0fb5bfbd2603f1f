"""What every filter that needs no particles shares."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, Self, TypeVar, cast

import numpy as np

from feynkac.arrays import Floats
from feynkac.engines.futures import simulate_paths
from feynkac.errors import CheckpointError, DataError, ModelError, whole_number
from feynkac.exact.results import Smoothed
from feynkac.models.base import StateSpaceModel
from feynkac.models.laws import Laws, at_step
from feynkac.models.panel import Models, for_all_rows, model_and_data, model_of_unit, units_of
from feynkac.models.simulation import Forecast
from feynkac.naming import labelled_summaries
from feynkac.observations import Observations
from feynkac.observations.units import Units, name_the_unit, spans, within_unit
from feynkac.randomness import Seed, as_generator
from feynkac.resources.limits import require_memory
from feynkac.results.steps import Result, Step
from feynkac.results.summaries import Summaries
from feynkac.results.units import join_rows
from feynkac.running.run import Run

T = TypeVar("T")


class _State(NamedTuple):
    observations: Observations
    summaries: Summaries
    t: int
    """The number of steps taken."""
    belief: Floats
    log_z: float
    units: Units | None = None
    parts: tuple["ExactFilter", ...] = ()
    """For a panel, a filter of each unit alone."""


class ExactFilter(Run[Step, Result]):
    """A filter that carries the law of the state as a few numbers, called its belief.

    A subclass gives `_scan`, which changes nothing. Parameter samplers keep beliefs of their own
    and use only `first_belief`, `filter_belief`, `belief_moments`, `draw_states` and `draw_paths`,
    none of which depends on the steps that this object has taken.

    A subclass sees one series. For a panel, this class asks a copy of the filter for each unit.

    Attributes
    ----------
    model : StateSpaceModel
    """

    engine_name = "numpy"
    """:meta private:"""
    _block_size = 1
    """The most steps to ask of `_scan` at once, so that Ctrl-C is soon noticed."""

    def __init__(self, model: Models, data: Any = ()) -> None:
        whole, observations = model_and_data(model, data)
        with within_unit(units_of(whole), 0):
            self._adopt(model_of_unit(whole, 0))
        self.model = whole
        self._begin(observations)

    def __next__(self) -> Step:
        if self._is_finished():
            raise StopIteration
        return self._take(self, self._state.t + 1)

    @property
    def data(self) -> Floats:
        """A read-only copy of the observations, with NaN where one is missing."""
        return self._state.observations.values

    @property
    def mean(self) -> Any:
        """The state's mean after the latest step; before the first, that of the initial law."""
        return self.belief_moments(self._state.belief)[0]

    @property
    def variance(self) -> Any:
        """The variance of each of the state's components after the latest step."""
        return self.belief_moments(self._state.belief)[1]

    @property
    @abstractmethod
    def covariance(self) -> Floats:
        """The state's ``(d, d)`` covariance matrix after the latest step; 1 × 1 for a scalar."""

    def update(self, y: Any, *, unit: Hashable = None) -> Step:
        """Take any steps that remain, then one for the new observation `y`, and return it.

        An observation that raises an error is not kept, so the filter can go on without it.
        For a `Panel`, `unit` is the label of its last unit or of a new one.
        """
        while not self._is_finished():
            self._advance()
        longer = self._with_data(self._state.observations.append(y, unit))
        return self._take(longer, self._state.t + 1)

    def forecast(self, horizon: int, n_draws: int = 1000, rng: Seed = None) -> Forecast:
        """Draw `n_draws` paths of the states and observations over the next `horizon` steps.

        The forecast follows the latest step, or the end of the data if no step has been taken.
        For a `Panel`, each unit that has begun is carried on from its own last step.
        """
        horizon, n_draws = whole_number("horizon", horizon), whole_number("n_draws", n_draws)
        generator, start, belief = as_generator(rng), self._state.t, self._state.belief
        if start == 0 or self._state.parts:
            return self.forecast_after(start or len(self.data), horizon, n_draws, generator)
        return self._forecast(belief, start, horizon, n_draws, generator)

    def smooth(self) -> Smoothed:
        """The law of the state at every step given all the data, whatever steps have been taken."""
        self._state.observations.require_some("smooth()")
        return self.smooth_unchecked()

    def smooth_unchecked(self) -> Smoothed:
        """`smooth`, also for one unit of a panel, of which nothing need have been observed.

        :meta private:
        """
        if not self._state.parts:
            return self._smooth()
        parts = self._for_each_unit(len(self.data), lambda part, _: part.smooth_unchecked())
        return join_rows(parts, observations=self._state.observations)

    def __repr__(self) -> str:
        t, log_z = self._state.t, self._state.log_z
        return f"<{type(self).__name__}: {t} of {len(self.data)} steps, log_z={log_z:.3f}>"

    def first_belief(self) -> Floats:
        """The belief before step 0, as a flat array: the initial law.

        :meta private:
        """
        return self._prior

    def filter_belief(self, belief: Floats, start: int, stop: int) -> tuple[Floats, Floats]:
        """The belief after steps `start` to `stop` − 1, and their log-likelihood increments.

        From an impossible observation on, the increments are −inf and the belief stays as it was.

        :meta private:
        """
        increments, t = np.empty(stop - start), start
        while t < stop:
            beliefs, taken = self._scan_block(belief, t, stop)
            if not len(taken):
                increments[t - start :] = -np.inf
                break
            increments[t - start : t - start + len(taken)] = taken
            t, belief = t + len(taken), beliefs[-1]
        return belief.copy(), increments

    def belief_moments(self, belief: Floats) -> tuple[Any, Any]:
        """The mean and the marginal variances, each shaped like one state.

        :meta private:
        """
        summaries = self._summarise(belief[None])
        return summaries["mean"][0], summaries["variance"][0]

    def draw_paths(self, n: int, stop: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of the whole path given ``data[:stop]``, of shape ``(n, stop[, d])``.

        :meta private:
        """
        if not self._state.parts:
            return self._draw_paths(n, stop, rng)
        paths = self._for_each_unit(stop, lambda part, end: part.draw_paths(n, end, rng))
        return np.concatenate(paths, axis=1)

    def forecast_after(
        self, stop: int, horizon: int, n_draws: int, rng: np.random.Generator
    ) -> Forecast:
        """The forecast given ``data[:stop]``.

        :meta private:
        """
        if self._state.parts:
            each = self._for_each_unit(
                stop, lambda part, end: part.forecast_after(end, horizon, n_draws, rng)
            )
            return Forecast.of_units(each, self._state.observations, stop)
        start, belief = 0, self._prior
        while start < stop:
            beliefs, _ = self._scan_some(belief, start, stop)
            start, belief = start + len(beliefs), beliefs[-1]
        return self._forecast(belief, stop, horizon, n_draws, rng)

    def _with_data(self, observations: Observations) -> Self:
        """The same filter for other observations, with no step taken."""
        other: Self = copy.copy(self)
        other._begin(observations)
        return other

    @abstractmethod
    def _prepare(self) -> Floats:
        """Check that this filter serves `model`, and return the belief before step 0."""

    @abstractmethod
    def _scan(self, belief: Floats, start: int, stop: int) -> tuple[Floats, Floats]:
        """The beliefs and increments of some steps from `start`, at most to `stop` − 1.

        There are none if the observation at `start` is impossible.
        """

    @abstractmethod
    def _summarise(self, beliefs: Floats) -> dict[str, Floats]:
        """``"mean"``, ``"variance"`` and more, with one row a belief."""

    @abstractmethod
    def _smooth(self) -> Smoothed:
        """`smooth`, for data that is not empty."""

    @abstractmethod
    def draw_states(self, belief: Floats, n: int, rng: np.random.Generator) -> np.ndarray:
        """Draws from a belief, of shape ``(n[, d])``.

        :meta private:
        """

    @abstractmethod
    def _draw_paths(self, n: int, stop: int, rng: np.random.Generator) -> np.ndarray:
        """`draw_paths`, for one series."""

    def _check_data(self) -> None:
        """Refuse at once a series that is known not to fit the model."""

    def _adopt(self, model: StateSpaceModel) -> None:
        self.model = model
        self._prior = self._prepare()
        self._prior.setflags(write=False)

    def _begin(self, observations: Observations) -> None:
        whole = for_all_rows(self.model, observations.units)
        units = units_of(whole)
        parts = tuple(self._filters_of_units(whole, observations.values)) if units else ()
        self._state = _State(observations, Summaries(), 0, self._prior, 0.0, units, parts)
        if not parts:
            self._check_data()

    def _filters_of_units(self, whole: StateSpaceModel, values: Floats) -> Iterator[Self]:
        latest = self
        for number, _, start, stop in spans(units_of(whole), 0, len(values)):
            part: Self = copy.copy(latest)  # whose tables serve again if the model is the same
            latest, model = part, model_of_unit(whole, number)
            with within_unit(units_of(whole), number):
                if model is not part.model:
                    part._adopt(model)
                    if part._size() != self._size():
                        raise ModelError(
                            "the state has another size than in the first unit. Give all units "
                            "the same state, or filter them one by one."
                        )
                part._begin(Observations.of(values[start:stop]))
            yield part

    def _size(self) -> tuple[Any, ...]:
        return self._prior.shape, np.shape(self.belief_moments(self._prior)[0])

    def _for_each_unit(self, stop: int, ask: Callable[["ExactFilter", int], T]) -> list[T]:
        """``ask(filter, n_steps)`` for each unit that begins before `stop`."""
        units, parts, answers = self._state.units, self._state.parts, []
        for number, first, _, end in spans(units, 0, stop):
            with within_unit(units, number):
                answers.append(ask(parts[number], end - first))
        return answers

    def _scan_block(self, belief: Floats, start: int, stop: int) -> tuple[Floats, Floats]:
        """`_scan` for at most a block of steps, which ends where a unit does."""
        units, stop = self._state.units, min(stop, start + self._block_size)
        if units is None:
            return self._scan(belief, start, stop)
        number, first, _, stop = next(spans(units, start, stop))
        part: Self = cast(Self, self._state.parts[number])
        with within_unit(units, number):
            return part._scan(belief if start > first else part._prior, start - first, stop - first)

    def _take(self, source: Self, stop: int) -> Step:
        """Take some steps towards `stop` through the data of `source`, and return the last."""
        _, summaries, t, belief, log_z = self._state[:5]
        if t == 0:
            self._require_memory(len(source.data), "The filter's summaries")
            if (
                self.engine_name == "numpy"
            ):  # the model is about to be called, and may change itself
                self._pin_identity()
        beliefs, increments = source._scan_some(belief, t, stop)
        # Adding one increment at a time gives the same bits however the steps are grouped.
        log_zs = np.concatenate(([log_z], increments)).cumsum()[1:]
        summaries.write_block(t, {"log_z": log_zs, **self._summarise(beliefs)})
        t, log_z = t + len(beliefs), float(log_zs[-1])
        self._state = _State(
            source._state.observations, summaries, t, beliefs[-1].copy(), log_z, *source._state[5:]
        )
        return Step(t - 1, np.inf, False, log_z, float(increments[-1]))

    def _scan_some(self, belief: Floats, start: int, stop: int) -> tuple[Floats, Floats]:
        """`_scan` for at least one step and at most a block."""
        beliefs, increments = self._scan_block(belief, start, stop)
        if not len(increments):
            error = self._impossible(start)
            name_the_unit(error, self._state.units)
            raise error
        return beliefs, increments

    def _impossible(self, t: int) -> Exception:
        message = (
            f"the observation {self.data[t].tolist()} is impossible under the model, given those "
            "before it. Check the value or mark it as missing, or give the model more noise."
        )
        return at_step(t, DataError(message))

    def _require_memory(self, n_beliefs: int, what: str) -> None:
        advice = "Use fewer steps or a smaller state."
        require_memory(n_beliefs * self._prior.nbytes, what, advice)

    def _forecast(
        self, belief: Floats, start: int, horizon: int, n_draws: int, rng: np.random.Generator
    ) -> Forecast:
        width = np.size(self.belief_moments(belief)[0]) + self.data[:1].size
        require_memory(16 * n_draws * horizon * width, "The forecast", "Ask for fewer draws.")
        x_prev = self.draw_states(belief, n_draws, rng) if start else None
        y_prev = self.data[start - 1] if start else None
        paths = simulate_paths(self.model, start, horizon, n_draws, x_prev, y_prev, rng)
        return Forecast.after(self._state.observations, start, *paths)

    def _advance(self) -> None:
        self._take(self, len(self.data))

    def _progress(self) -> tuple[float, float]:
        return self._state.t, len(self.data)

    def _result(self) -> Result:
        observations, summaries, t, _, log_z = self._state[:5]
        observations.require_some(f"{type(self).__name__}.run()")
        found = self._with_names(summaries.read(t))
        return Result(log_z, self.engine_name, found, observations=observations)

    def _with_names(self, summaries: dict[str, Floats]) -> dict[str, Floats]:
        """`summaries`, whose moments are labelled if the state's components have names."""
        components = Laws(self.model).components if summaries["mean"].ndim > 1 else None
        return labelled_summaries(summaries, ("mean", "variance"), components)

    def _identity(self) -> dict[str, Any]:
        return {"model": self.model}

    def _snapshot(self) -> dict[str, Any]:
        observations, summaries, t, belief, log_z = self._state[:5]
        kept = {"observations": observations.snapshot(), "summaries": summaries.snapshot(t)}
        return {**kept, "t": t, "belief": belief, "log_z": log_z}

    def _load(self, snapshot: dict[str, Any]) -> None:
        observations = self._state.observations.restored(snapshot["observations"])
        t, belief = snapshot["t"], np.array(snapshot["belief"], dtype=float)
        if belief.shape != self._prior.shape or not 0 <= t <= len(observations):
            raise CheckpointError("The checkpoint's filter does not fit this model and data.")
        summaries = Summaries.from_snapshot(snapshot["summaries"])
        self._begin(observations)
        self._state = self._state._replace(
            summaries=summaries, t=t, belief=belief, log_z=snapshot["log_z"]
        )
