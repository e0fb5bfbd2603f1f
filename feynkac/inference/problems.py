"""A model, a prior and data: what every way of learning parameters starts from."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.engines.choice import Engine
from feynkac.engines.clouds import LOG_Z, FilterState, stride_for
from feynkac.errors import ModelError
from feynkac.exact.base import ExactFilter
from feynkac.inference.banks import Bank, Faults, joined
from feynkac.inference.inner import ExactInner, Inner, ParticleInner
from feynkac.inference.priors import Points, Prior, require_matching_names
from feynkac.models import StateSpaceModel
from feynkac.models.simulation import simulate
from feynkac.observations import Observations
from feynkac.randomness import draw_keys
from feynkac.resources.limits import require_memory, thread_count
from feynkac.resources.workers import map_tasks, worker_count
from feynkac.schedules import HALF, Schedule, as_schedule

_TASKS_PER_WORKER = 2


class Problem:
    """Builds and runs the filter of any parameter value, here or on an executor."""

    def __init__(
        self,
        model: Callable[..., StateSpaceModel],
        prior: Any,
        data: Any,
        *,
        inner: Any,
        engine: str,
        n_threads: int | None,
        executor: Any = None,
        schedule: Schedule = HALF,
    ) -> None:
        self.model, self.prior, self.observations = model, Prior(prior), Observations.of(data)
        require_matching_names(model, self.prior)
        if not callable(inner):
            raise TypeError(f"inner must be a class such as Bootstrap or Kalman, not {inner!r}.")
        kind = getattr(inner, "func", inner)
        self.inner, self.executor = inner, executor
        self.is_exact = isinstance(kind, type) and issubclass(kind, ExactFilter)
        self._is_inner_ours = getattr(kind.__init__, "__module__", "").startswith("feynkac.")
        self.engine = Engine(engine, 0)
        self.noise_at_cap: float | None = None
        self._exact_engine = getattr(kind, "_engine", None)
        n_threads = thread_count(n_threads)
        particles = ParticleInner(self.engine, as_schedule(schedule), n_threads)
        self.filters: Inner = ExactInner() if self.is_exact else particles
        worker_count(executor)  # refuses what is not an executor

    @property
    def engine_name(self) -> str:
        """What has run the filters."""
        return str(self._exact_engine) if self.is_exact else self.engine.name

    def with_data(self, observations: Observations) -> Self:
        """The same problem for other observations."""
        other = copy.copy(self)
        other.observations = observations
        return other

    def identity(self) -> dict[str, Any]:
        """What a checkpoint must share with this."""
        return {
            "model": self.model,
            "prior": self.prior.given,
            "inner": self.inner,
            "engine": self.engine.identity,
        }

    def model_at(self, values: Floats) -> StateSpaceModel:
        """The model for one row of parameter values."""
        model = self.model(**self.prior.arguments(values))
        if not isinstance(model, StateSpaceModel):
            raise ModelError(f"The model must give a StateSpaceModel, but it gave {model!r}.")
        return model

    def build(self, values: Floats) -> Any:
        """``inner(model, data)`` for one row of parameter values."""
        # A constructor that the user wrote expects its data as an array.
        data = self.observations if self._is_inner_ours else self.observations.values
        return self.inner(self.model_at(values), data)

    def unstarted(self, points: Points, n_x: int) -> Bank:
        """A bank for `points` that has taken no step. Those outside the prior have failed."""
        records = np.tile(FilterState.at_start(n_x).record, (len(points.u), 1))
        records[points.log_prior == -np.inf, LOG_Z] = -np.inf
        return Bank.of(0, n_x, None, np.empty((len(records), 0)), records)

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

        def note(row: int, error: Exception) -> None:
            faults.note(error, self.prior.arguments(values[row]))

        self.engine.resize(bank.n_x)
        faults.n_tried += 0 if bank.n_taken else int(np.sum(bank.log_likelihood > -np.inf))
        return self.filters.advance(
            bank, lambda row: self.build(values[row]), note, keys, stop, with_moments=with_moments
        )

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
        if self.executor is None:
            return self._run_here(points, n_x, stop, keys, faults, with_states)
        parts = np.array_split(
            np.arange(len(keys)), min(len(keys), _TASKS_PER_WORKER * worker_count(self.executor))
        )
        tasks = [
            (self.without_executor(), points.take(rows), n_x, stop, keys[rows], with_states)
            for rows in parts
        ]
        banks, found, refusals = zip(*map_tasks(_run_remotely, tasks, self.executor), strict=True)
        for each in found:
            faults.absorb(each)
        self.engine.refusal = next(filter(None, (self.engine.refusal, *refusals)), None)
        return joined(list(banks))

    def states(
        self, bank: Bank, values: Floats, row: int, n: int, rng: np.random.Generator
    ) -> np.ndarray:
        """`n` draws of the latest state from one filter of `bank`."""
        return self.filters.states(bank, lambda i: self.build(values[i]), row, n, rng)

    def forecast(
        self, bank: Bank, values: Floats, counts: Indices, horizon: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """States and observations after `bank`'s latest step: `counts` paths from each filter."""
        start, paths = bank.n_taken, []
        y_prev = self.observations.values[start - 1] if start else None
        for row in np.flatnonzero(counts).tolist():
            n = int(counts[row])
            x = self.states(bank, values, row, n, rng) if start else None
            paths.append(simulate(self.model_at(values[row]), start, horizon, n, x, y_prev, rng))
        states, observations = (np.concatenate(each) for each in zip(*paths, strict=True))
        return states, observations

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
        return (
            bank
            if with_states
            else Bank.of(stop, n_x, bank.layout, np.empty((len(keys), 0)), bank.records)
        )


def _run_remotely(
    task: tuple[Problem, Points, int, int, Indices, bool],
) -> tuple[Bank, Faults, str | None]:
    problem, points, n_x, stop, keys, with_states = task
    if not problem.is_exact:  # an engine of its own, and one thread, since workers share cores
        engine = copy.copy(problem.engine)
        problem.engine, problem.filters = engine, ParticleInner(engine, problem.filters.schedule, 1)  # type: ignore[attr-defined]
    faults = Faults()
    return (
        problem._run_here(points, n_x, stop, keys, faults, with_states).bare(),
        faults,
        problem.engine.refusal,
    )
