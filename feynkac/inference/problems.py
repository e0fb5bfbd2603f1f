"""A model, a prior and data: what every way of learning parameters starts from."""

import copy
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any, Self

import attrs
import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.engines.choice import Engine
from feynkac.engines.clouds import LOG_Z, FilterState, stride_for
from feynkac.engines.compiled.parameters.functions import undoing_changes
from feynkac.engines.futures import simulate_paths
from feynkac.errors import ModelError
from feynkac.exact.base import ExactFilter
from feynkac.feynman_kac import Bootstrap
from feynkac.inference.builders import Builder, InnerClass, ModelFunction, Subject
from feynkac.inference.faults import Faults
from feynkac.inference.filter_bank import Bank, joined
from feynkac.inference.inner import ExactInner, ParticleInner, Request, StaticInner
from feynkac.inference.priors import Points, Prior, require_matching_names
from feynkac.models import ContinuousTimeModel, StateSpaceModel
from feynkac.models.laws import Laws
from feynkac.models.panel import for_all_rows, model_of_unit
from feynkac.naming import Components
from feynkac.observations import Observations
from feynkac.randomness import draw_keys
from feynkac.resources.limits import require_memory, thread_count
from feynkac.resources.workers import map_tasks, worker_count
from feynkac.schedules import HALF, Schedule, as_schedule

_TASKS_PER_WORKER = 2
_USUAL_N_FILTERS = 1000  # few fits need fewer, and compiling is weighed against that many


class Problem:
    """Builds and runs the filter of any parameter value, here or on an executor.

    Attributes
    ----------
    is_static : bool
        Whether the model is a `StaticModel`, which has no states.
    is_exact : bool
        Whether the likelihood is computed without particles.
    """

    def __init__(
        self,
        model: ModelFunction,
        prior: Mapping[str, Any],
        data: Any,
        *,
        inner: InnerClass,
        engine: str,
        n_threads: int | None,
        executor: Executor | None = None,
        schedule: Schedule = HALF,
    ) -> None:
        self.prior = Prior(prior)
        self.builder = Builder(model, self.prior, inner, Observations.of(data))
        require_matching_names(model, self.prior)
        if not callable(inner):
            raise TypeError(f"inner must be a class such as Bootstrap or Kalman, not {inner!r}.")
        worker_count(executor)  # refuses what is not an executor
        self.engine, self.executor = Engine(engine, 0, _USUAL_N_FILTERS), executor
        self.noise_at_cap: float | None = None
        self._is_in_continuous_time: bool | None = None
        self.is_static = self.builder.is_static()
        if self.is_static and inner is not Bootstrap:
            raise ModelError("A StaticModel has no hidden state to filter, so leave out inner=.")
        kind, self._exact_engine = getattr(inner, "func", inner), None
        if isinstance(kind, type) and issubclass(kind, ExactFilter):
            self._exact_engine = kind.engine_name
        self.is_exact = self._exact_engine is not None or self.is_static
        given, schedule = (self.engine, thread_count(n_threads)), as_schedule(schedule)
        self.filters: ParticleInner | ExactInner | StaticInner = ParticleInner(*given, schedule)
        if self.is_exact:
            self.filters = StaticInner(*given) if self.is_static else ExactInner(*given)

    @property
    def observations(self) -> Observations:
        """The data so far."""
        return self.builder.observations

    @property
    def engine_name(self) -> str:
        """What has run the filters."""
        return self._exact_engine or self.engine.name

    def with_data(self, observations: Observations) -> Self:
        """The same problem for other observations."""
        other = copy.copy(self)
        other.builder = attrs.evolve(self.builder, observations=observations)
        return other

    def identity(self) -> dict[str, Any]:
        """What a checkpoint must share with this."""
        return {
            "model": self.builder.model,
            "prior": self.prior.given,
            "inner": self.builder.inner,
            "engine": self.engine.identity,
        }

    def model_at(self, values: Floats) -> StateSpaceModel:
        """The model for one row of parameter values."""
        return self.builder.model_at(values)

    def observations_at(self, values: Floats) -> Observations:
        """The data under the labels that results have, which one valid row of `values` reveals."""
        if not self.is_in_continuous_time(values):
            return self.observations
        return self.model_at(values).accept(self.observations)

    def is_in_continuous_time(self, values: Floats) -> bool:
        """Whether the model at one valid row of `values` is a `ContinuousTimeModel`."""
        if self._is_in_continuous_time is None:
            with np.errstate(all="ignore"), undoing_changes(self.builder.model, self.prior.fixed):
                model = model_of_unit(self.model_at(values), 0)
            self._is_in_continuous_time = isinstance(model, ContinuousTimeModel)
        return self._is_in_continuous_time

    def components_at(self, values: Floats) -> Components | None:
        """The names of the state's components, which one valid row of `values` reveals."""
        with np.errstate(all="ignore"):
            return Laws(for_all_rows(self.model_at(values), self.observations.units)).components

    def build(self, values: Floats) -> Subject:
        """``inner(model, data)`` for one row of parameter values."""
        return self.builder.filter_at(values)

    def unstarted(self, points: Points, n_x: int) -> Bank:
        """A bank for `points` that has taken no step. Those outside the prior have failed."""
        records = np.tile(FilterState.at_start(n_x).record, (len(points.u), 1))
        records[points.log_prior == -np.inf, LOG_Z] = -np.inf
        return Bank(0, n_x, None, np.empty((len(records), 0)), records)

    def advance(
        self,
        bank: Bank,
        values: Floats,
        keys: Indices,
        stop: int,
        faults: Faults,
        *,
        with_moments: bool = False,
    ) -> Bank:
        """Take the filters of `bank`, whose parameters are `values`, on to step `stop`."""
        self.engine.resize(bank.n_x)
        faults.n_tried += 0 if bank.n_taken else int(np.sum(bank.log_likelihood > -np.inf))
        request = Request(self.builder, bank, values, keys, stop, with_moments)
        return self.filters.advance(request, faults)

    def glide(self, bank: Bank, values: Floats, keys: Indices, stop: int) -> list[Bank]:
        """The banks, with moments, after some of the steps up to `stop`; see `Inner.glide`."""
        return self.filters.glide(Request(self.builder, bank, values, keys, stop, True))

    def run(
        self,
        points: Points,
        n_x: int,
        stop: int,
        rng: np.random.Generator,
        faults: Faults,
        *,
        with_states: bool = False,
    ) -> Bank:
        """New filters for `points`, run to `stop`. Only `with_states` are the clouds kept."""
        keys = draw_keys(rng, len(points.u))
        return self.run_with_keys(points, n_x, stop, keys, faults, with_states=with_states)

    def run_with_keys(
        self,
        points: Points,
        n_x: int,
        stop: int,
        keys: Indices,
        faults: Faults,
        *,
        with_states: bool = False,
    ) -> Bank:
        """As `run`. Each filter's result follows from its own parameters and key alone."""
        if self.executor is None:
            return self._run_here(points, n_x, stop, keys, faults, with_states)
        parts = np.array_split(
            np.arange(len(keys)), min(len(keys), _TASKS_PER_WORKER * worker_count(self.executor))
        )
        tasks = [
            (self.without_executor(), points.take(rows), n_x, stop, keys[rows], with_states)
            for rows in parts
        ]
        replies = map_tasks(lambda task: Problem._run_as_worker(*task), tasks, self.executor)
        for _, found, engine in replies:
            faults.absorb(found)
            self.engine.absorb(engine)
        return joined([bank for bank, _, _ in replies])

    def states(
        self, bank: Bank, values: Floats, row: int, n: int, rng: np.random.Generator
    ) -> np.ndarray:
        """`n` draws of the latest state from one filter of `bank`."""
        return self.filters.states(self.builder, bank, values, row, n, rng)

    def forecast(
        self, bank: Bank, values: Floats, counts: Indices, horizon: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """States and observations after `bank`'s latest step: `counts` paths from each filter."""
        start, paths = bank.n_taken, []
        y_prev = self.observations.values[start - 1] if start else None
        for row in np.flatnonzero(counts).tolist():
            n = int(counts[row])
            x = self.states(bank, values, row, n, rng) if start else None
            model = self.model_at(values[row])
            paths.append(simulate_paths(model, start, horizon, n, x, y_prev, rng))
        states, observations = (np.concatenate(each) for each in zip(*paths, strict=True))
        return states[..., None][..., :0] if self.is_static else states, observations

    def require_memory(self, n_theta: int, n_x: int, n_copies: int) -> None:
        """Refuse at once a bank that could not fit even with a scalar state."""
        size = n_theta * (200 + 16 * n_copies * (0 if self.is_exact else stride_for(n_x)))
        require_memory(size, f"{n_theta} × {n_x} particles", "Use fewer of either.")

    def without_executor(self) -> Self:
        """A copy that runs its filters where it is, and so can be sent away or kept."""
        other = copy.copy(self)
        other.executor = None
        return other

    def _run_here(
        self, points: Points, n_x: int, stop: int, keys: Indices, faults: Faults, with_states: bool
    ) -> Bank:
        bank = self.advance(self.unstarted(points, n_x), points.values, keys, stop, faults)
        return bank if with_states else bank._replace(clouds=np.empty((len(keys), 0)))

    def _run_as_worker(self, *job: Any) -> tuple[Bank, Faults, Engine]:
        """`_run_here` with an engine of its own, and on one thread, since workers share cores."""
        self.engine, self.filters = self.engine.for_worker(), copy.copy(self.filters)
        self.filters.engine, self.filters.n_threads, faults = self.engine, 1, Faults()
        points, n_x, stop, keys, with_states = job
        return self._run_here(points, n_x, stop, keys, faults, with_states), faults, self.engine
