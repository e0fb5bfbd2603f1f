"""Iterated filtering, one iteration of all its searches at a time."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from feynkac.arrays import Floats
from feynkac.engines.choice import Engine
from feynkac.engines.clouds import stride_for
from feynkac.errors import DegeneracyWarning, SlowModelWarning, warn, whole_number
from feynkac.feynman_kac import Bootstrap
from feynkac.inference.builders import ModelFunction
from feynkac.inference.faults import Faults
from feynkac.inference.iterated import doubts
from feynkac.inference.iterated.passes import Outcome, Passes
from feynkac.inference.iterated.results import EndPoint, Searches
from feynkac.inference.iterated.walks import DEFAULT_STEP, Walk
from feynkac.inference.problems import Problem
from feynkac.inference.starts import Bounds, pooled, ranges_of
from feynkac.inference.transforms import unconstrain
from feynkac.randomness import Seed, Streams
from feynkac.resources.limits import require_memory, thread_count
from feynkac.resources.workers import map_tasks
from feynkac.results.summaries import Summaries
from feynkac.running.checkpoints import adopt_streams
from feynkac.running.run import Run

_ITERATIONS_IN_A_TASK = 10  # a worker traces the model anew for each task
_MANY_STEPS, _MANY_PARTICLE_STEPS = 5000, 200_000  # on NumPy: together, and one by one
_LEAST_COOLING = 0.2
_SHORT_SEARCH = 10  # iterations, and at most a tenth of those already made


class IteratedStep(NamedTuple):
    """The summary of one iteration of `IteratedFiltering`.

    Attributes
    ----------
    t : int
        The iteration, counted from 0.
    log_likelihood : float
        The highest among the searches, for the model whose parameters wander.
    cooling : float
        The factor by which this iteration's steps were smaller than ``step_sizes``.
    """

    t: int
    log_likelihood: float
    cooling: float


class _State(NamedTuple):
    n_taken: int
    swarms: Floats
    centres: Floats
    n_on_numpy: int = 0
    obstacle: str = ""


class IteratedFiltering(Run[IteratedStep, Searches]):
    r"""Maximum likelihood by iterated filtering: IF2 of Ionides, Nguyen, Atchadé, Stoev and King.

    Each particle carries parameters of its own, which take a random step before every observation:

    .. math:: \theta_t^i = \theta_{t-1}^{a_i} + c_m \, \sigma \, \varepsilon_t^i, \qquad
              x_t^i \sim f_t(\cdot \mid x_{t-1}^{a_i}; \theta_t^i).

    Resampling keeps the parameters that explain the data. Iteration m + 1 starts from the swarm
    that iteration m left, and as the factor :math:`c_m` falls, the swarm closes in on a maximum.
    Only simulation of the model is needed, and the cost grows slowly with the number of parameters.

    Parameters
    ----------
    model, start, bounds
        As for `maximize_likelihood`. A parameter with one bound walks on a logarithmic scale, and
        one with two on a logistic scale.
    step_sizes
        The steps' standard deviation σ on that scale: one number, or a mapping by name in which
        the rest have 0.02. An unbounded parameter whose plausible range is not about 1 needs its
        own.
    initial_only
        The parameters that only set the initial state. They take one step an iteration, so give
        them larger ones, such as 0.2.
    cooling
        The factor c in the last iteration. It falls from 1 hyperbolically: 1/c rises by equal
        amounts. The default is 1/√T for T observations, and at most 0.2, so that the last
        iteration's T steps together go as far as one of the first.
    n_iterations, n_x, n_searches
        Each of `n_searches` independent searches filters the data `n_iterations` times, with `n_x`
        particles.
    n_replicates
        The number of plain filters of `n_x` particles that score each search's end point.
    data, engine, n_threads, executor, rng
        As for `SMC2`. The searches are shared among the threads or the workers.

    Examples
    --------
    >>> import functools
    >>> import feynkac as fk
    >>> level = functools.partial(fk.models.LocalLevel, initial_mean=1000, initial_sd=300)
    >>> start = {"state_sd": 10, "observation_sd": 300}
    >>> bounds = dict.fromkeys(start, (0, None))
    >>> found = fk.IteratedFiltering(level, start, fk.datasets.nile(), bounds=bounds, rng=1).run()
    >>> round(found.log_likelihood)
    -639
    """

    _format_version = 2

    def __init__(
        self,
        model: ModelFunction,
        start: Mapping[str, Any],
        data: Any,
        *,
        bounds: Bounds = None,
        step_sizes: float | Mapping[str, Any] = DEFAULT_STEP,
        initial_only: Iterable[str] = (),
        cooling: float | None = None,
        n_iterations: int = 100,
        n_x: int = 1000,
        n_searches: int = 4,
        n_replicates: int = 10,
        engine: str = "auto",
        n_threads: int | None = None,
        executor: Any = None,
        rng: Seed = None,
    ) -> None:
        ranges = ranges_of(model, start, bounds)
        problem = Problem(
            model,
            ranges,
            data,
            inner=Bootstrap,
            engine=engine,
            n_threads=n_threads,
            executor=executor,
        )
        self._problem = problem
        problem.observations.require_some("IteratedFiltering")
        if cooling is None:
            cooling = min(len(problem.observations) ** -0.5, _LEAST_COOLING)
        if not (np.ndim(cooling) == 0 and 0 < cooling <= 1):
            raise ValueError(f"cooling must be above 0 and at most 1, not {cooling!r}.")
        self._coolings = 1 / np.linspace(1, 1 / cooling, whole_number("n_iterations", n_iterations))
        self._n_replicates = whole_number("n_replicates", n_replicates, 2)
        n_x, n_searches = whole_number("n_x", n_x, 2), whole_number("n_searches", n_searches)
        size = 64 * n_searches * stride_for(n_x) * (problem.prior.size + 3)
        require_memory(size, f"{n_searches} searches of {n_x} particles", "Use fewer of either.")
        walk = Walk.of(ranges, step_sizes, initial_only)
        own_engine = Engine(engine, n_x, n_iterations * n_searches)
        self._passes = Passes(problem.builder, walk, n_x, own_engine)
        self._n_threads, self._streams = thread_count(n_threads), Streams.from_seed(rng)
        first = problem.prior.draw(1, self._streams.generator("start"))
        problem.build(first.values[0])  # a model that cannot be built is reported at once
        self._start, self._summaries = first.u[0], Summaries()
        centres = np.tile(first.u, (n_searches, 1))
        self._state = _State(0, np.repeat(centres[:, None], n_x, axis=1), centres)
        self._has_warned = False

    @property
    def t(self) -> int:
        """The latest iteration; −1 before the first."""
        return self._state.n_taken - 1

    @property
    def summaries(self) -> dict[str, np.ndarray]:
        """The traces so far, as in `Searches`, also after an interruption."""
        return self._summaries.read(self._state.n_taken)

    def __next__(self) -> IteratedStep:
        if self._is_finished():
            raise StopIteration
        self._iterate(1)
        highest = float(self.summaries["log_likelihood"][-1].max())
        return IteratedStep(self.t, highest, float(self._coolings[self.t]))

    def __repr__(self) -> str:
        done, total = self._progress()
        return f"IteratedFiltering(n_searches={len(self._state.swarms)}, iterations={done}/{total})"

    def _advance(self) -> None:
        self._iterate(1 if self._problem.executor is None else _ITERATIONS_IN_A_TASK)

    def _iterate(self, count: int) -> None:
        state, executor = self._state, self._problem.executor
        coolings = dict(enumerate(self._coolings[state.n_taken :][:count].tolist(), state.n_taken))
        streams = [self._streams.child("search", i) for i in range(len(state.swarms))]
        if executor is None:
            rounds = _search(self._passes, state.swarms, streams, coolings, self._n_threads)
        else:
            tasks = [
                (self._passes, [swarm], [own], coolings, 1)
                for swarm, own in zip(state.swarms, streams, strict=True)
            ]
            replies = map_tasks(lambda task: _search(*task), tasks, executor)
            rounds = [[only for (only,) in each] for each in zip(*replies, strict=True)]
        for outcomes in rounds:
            self._record(outcomes)

    def _record(self, outcomes: list[Outcome]) -> None:
        state, prior = self._state, self._problem.prior
        centres = np.array([each.centre for each in outcomes])
        row = {
            "log_likelihood": np.array([each.log_likelihood for each in outcomes]),
            "n_lost": np.array([each.n_lost for each in outcomes]),
        }
        self._summaries.write(state.n_taken, row | prior.by_name(prior.at(centres).values))
        self._state = _State(
            state.n_taken + 1,
            np.array([each.swarm for each in outcomes]),
            centres,
            state.n_on_numpy + sum(each.n_on_numpy for each in outcomes),
            next(filter(None, [state.obstacle, *(each.obstacle for each in outcomes)]), ""),
        )
        self._warn_if_slow(outcomes)

    def _warn_if_slow(self, latest: list[Outcome]) -> None:
        state, n_x = self._state, self._passes.n
        is_one_by_one = any(each.is_one_by_one for each in latest)
        expected = len(self._coolings) * sum(o.n_on_numpy + o.n_further_paths for o in latest)
        is_slow = expected * n_x >= _MANY_PARTICLE_STEPS if is_one_by_one else False
        is_slow |= expected >= _MANY_STEPS and self._passes.engine.requested != "numpy"
        if is_slow and state.obstacle and not self._has_warned:
            self._has_warned = True
            how = "one particle at a time" if is_one_by_one else "on NumPy"
            remedy = "Give bounds." if "invalid" in state.obstacle else "For speed, rewrite that."
            cause = state.obstacle.rstrip(".")
            warn(f"Many steps are taken {how}, which is slow: {cause}. {remedy}", SlowModelWarning)

    def _progress(self) -> tuple[int, int]:
        return self._state.n_taken, len(self._coolings)

    def _result(self) -> Searches:
        state, summaries = self._state, self.summaries
        n_steps = state.n_taken * len(state.swarms) * len(self._problem.observations)
        engine = "numpy" if 2 * state.n_on_numpy > n_steps else "compiled"
        ends = self._scored(state.centres, "ends")
        best = int(np.argmax([end.log_likelihood for end in ends]))
        # The best of several noisy scores flatters its point, so that is scored anew.
        (winner,) = self._scored(state.centres[best : best + 1], "best") if ends[1:] else ends
        found = Searches(*winner, ends, summaries, engine)
        if found.log_likelihood == -math.inf:
            warn(
                "At every search's end point the filters lost all their particles. Try another "
                "start, more particles, or an observation law with heavier tails.",
                DegeneracyWarning,
            )
        elif found.log_likelihood < summaries["log_likelihood"][0].max():
            (start,) = self._scored(self._start[None], "start")
            noise = math.hypot(start.log_likelihood_error, found.log_likelihood_error)
            if start.log_likelihood > found.log_likelihood + max(1.0, doubts.CLEARLY * noise):
                warn(
                    "Every search ended below the start, so the start is returned. Use smaller "
                    "step_sizes, above all for parameters that are small and have no bounds, or "
                    "more particles.",
                    DegeneracyWarning,
                )
                return Searches(*start, ends, summaries, engine)
        self._warn_if_short(winner, best, ends)
        return found

    def _warn_if_short(self, end: EndPoint, search: int, ends: Sequence[EndPoint]) -> None:
        """Warn of the first sign that `search`, the best of those with these `ends`, fell short."""
        walk, prior, u = self._passes.walk, self._problem.prior, self._state.centres[search]
        halfway = {name: self.summaries[name][self.t // 2, search] for name in prior.names}
        way = u - unconstrain(prior.row_of(halfway, u), walk.lows, walk.highs)
        if math.isfinite(end.log_likelihood) and (
            doubt := doubts.better_aside(
                self._scored, self._climb, end, u, walk, self._n_replicates
            )
            or doubts.better_ahead(self._scored, end, u, way, self._n_replicates)
            or doubts.disagreement(end, [*ends[:search], *ends[search + 1 :]])
        ):
            warn(doubt, DegeneracyWarning)

    def _climb(self, points: Floats) -> Floats:
        """The end of a short search, whose particles start at each of the `points` in turn."""
        swarm = points[np.arange(self._passes.n) % len(points)]
        length = min(_SHORT_SEARCH, math.ceil(len(self._coolings) * len(self._state.swarms) / 10))
        coolings = dict(enumerate(self._coolings[:length].tolist()))
        streams = [self._streams.child("short search")]
        return _search(self._passes, [swarm], streams, coolings, 1)[-1][0].centre

    def _scored(self, u: Floats, label: str, count: int = 0) -> tuple[EndPoint, ...]:
        """The points `u` with their log-likelihoods, from filters whose parameters stay put."""
        problem, prior, rng = self._problem, self._problem.prior, self._streams.generator(label)
        count, n_x = (1, 1) if problem.is_exact else (count or self._n_replicates, self._passes.n)
        points = prior.at(np.repeat(u, count, axis=0))
        bank = problem.run(points, n_x, len(problem.observations), rng, Faults())
        return tuple(
            EndPoint(prior.arguments(values), *pooled(estimates))
            for values, estimates in zip(
                points.values[::count], bank.log_likelihood.reshape(-1, count), strict=True
            )
        )

    def _identity(self) -> dict[str, Any]:
        walk = self._passes.walk
        return self._problem.identity() | {
            "data": self._problem.observations.values,
            "step_sizes": walk.sizes,
            "initial_only": walk.is_initial_only,
            "cooling": float(self._coolings[-1]),
            "n_iterations": len(self._coolings),
            "n_x": self._passes.n,
            "n_searches": len(self._state.swarms),
        }

    def _snapshot(self) -> dict[str, Any]:
        summaries = self._summaries.snapshot(self._state.n_taken)
        return {"rng": self._streams.root, "state": self._state._asdict(), "summaries": summaries}

    def _load(self, snapshot: dict[str, Any]) -> None:
        self._streams = adopt_streams(self._streams, snapshot["rng"])
        self._summaries = Summaries.from_snapshot(snapshot["summaries"])
        self._state = _State(**snapshot["state"])


def _search(
    passes: Passes,
    swarms: Iterable[Floats],
    streams: Sequence[Streams],
    coolings: Mapping[int, float],
    n_threads: int,
) -> list[list[Outcome]]:
    """The outcomes of some searches in each of the iterations that `coolings` has a factor for."""
    rounds = []
    for iteration, cooling in coolings.items():
        own = [each.child(iteration) for each in streams]
        rounds.append(passes.run(list(swarms), own, cooling, n_threads))
        swarms = [outcome.swarm for outcome in rounds[-1]]
    return rounds
