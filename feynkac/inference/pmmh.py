"""Particle marginal Metropolis–Hastings (Andrieu, Doucet and Holenstein)."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from feynkac.arrays import Floats
from feynkac.collectors.base import Collector
from feynkac.feynman_kac import Bootstrap
from feynkac.inference.builders import InnerClass, ModelFunction
from feynkac.inference.chains import Chains, ChainStep
from feynkac.inference.climbs import flatness_warning
from feynkac.inference.faults import Faults
from feynkac.inference.filter_bank import Bank
from feynkac.inference.moves import Population, Target, pmmh_move
from feynkac.inference.prefetching import BLOCK, Prefetched
from feynkac.inference.priors import Points
from feynkac.inference.problems import Problem
from feynkac.inference.proposals import Ellipsoid, Fitted, Kernel
from feynkac.inference.proposing import Proposal
from feynkac.randomness import Seed
from feynkac.schedules import HALF, Schedule

_PREFETCHED_WORK = 20_000_000  # particle-steps


class _State(NamedTuple):
    step: ChainStep
    faults: Faults
    population: Population
    proposal: Ellipsoid
    origin: Floats
    kernel: Kernel
    moved: np.ndarray
    ahead: Prefetched | None = None

    @property
    def points(self) -> Points:
        return self.population.points

    @property
    def values(self) -> Floats:
        return self.population.points.values

    @property
    def n_x(self) -> int:
        return self.population.bank.n_x


class PMMH(Chains[_State]):
    r"""Metropolis–Hastings on θ, with the likelihood replaced by a filter's unbiased estimate.

    .. math:: \alpha = 1 \wedge
              \frac{p(\theta') \, \hat p(y \mid \theta') \, q(\theta \mid \theta')}
                   {p(\theta) \, \hat p(y \mid \theta) \, q(\theta' \mid \theta)}.

    Four proposals in five are draws from a fit to the posterior, and the rest are random walks.
    The fit adapts during the warm-up only. A `DegeneracyWarning` tells of chains that stick or
    disagree. ``summaries`` has each parameter's trace, shaped ``(n_iterations, n_chains)``.

    Parameters
    ----------
    n_iterations
        The length of each chain, warm-up included.
    n_chains
        The number of chains. They run in parallel.
    n_warmup
        The iterations left out of the posterior; by default a quarter.
    n_x
        As for `TemperedSMC`. After a pilot run, which an exact filter always gets, the chains start
        from its particles.
    schedule
        When the inner filters resample.
    collectors
        They see the chains' current values, as rows of a matrix.
    model, prior, data, proposal, inner, engine, n_threads, executor, rng
        As for `SMC2`.

    Examples
    --------
    >>> import feynkac as fk
    >>> from feynkac import distributions as dist
    >>> prior = {"state_sd": dist.Uniform(0, 200), "observation_sd": dist.Uniform(0, 400),
    ...          "initial_mean": 1000, "initial_sd": 300}
    >>> nile = fk.datasets.nile()
    >>> fit = fk.PMMH(fk.models.LocalLevel, prior, nile, inner=fk.Kalman, rng=1).run()
    >>> round(fit.posterior.mean["observation_sd"], -1), round(fit.posterior.r_hat["state_sd"], 1)
    (120.0, 1.0)
    """

    def __init__(
        self,
        model: ModelFunction,
        prior: Mapping[str, Any],
        data: Any = (),
        *,
        n_iterations: int = 2000,
        n_chains: int = 4,
        n_warmup: int | None = None,
        n_x: int | str = "auto",
        proposal: Proposal | None = None,
        inner: InnerClass = Bootstrap,
        schedule: Schedule = HALF,
        collectors: Iterable[Collector] = (),
        engine: str = "auto",
        n_threads: int | None = None,
        executor: Executor | None = None,
        rng: Seed = None,
    ) -> None:
        problem = Problem(
            model,
            prior,
            data,
            inner=inner,
            engine=engine,
            n_threads=n_threads,
            executor=executor,
            schedule=schedule,
        )
        super().__init__(problem, n_x, n_iterations, n_chains, n_warmup, proposal, collectors, rng)
        self._schedule, self._rows = schedule, np.arange(n_chains)

    def _take_step(self, state: _State | None, faults: Faults) -> _State:
        t, target, ahead = self.t + 1, Target(self._problem, faults), state and state.ahead
        if state is None:
            chains, ellipsoid, origin = self._starting_points(faults)
            kernel = self._kernel(ellipsoid, origin, t)
        else:
            chains, origin = state.population, state.origin
            ellipsoid, kernel = self._adapted(state, t)
        if isinstance(kernel, Fitted) and _is_independent(t, kernel):
            if not ahead or t not in ahead.rows:
                ahead = self._prefetch(target, kernel, chains.bank, t)
            chains, moved = ahead.move(target, chains, t)
        else:
            walk = kernel._replace(independent=0.0) if isinstance(kernel, Fitted) else kernel
            chains = Population(chains.points, chains.bank.take(self._rows))
            rng = self._streams.generator("iteration", t)
            chains, moved, _ = pmmh_move(target, chains, walk, rng)
        step = ChainStep(t, t < self._n_warmup, np.count_nonzero(moved) / len(moved))
        return _State(step, faults, chains, ellipsoid, origin, kernel, moved, ahead or None)

    def _prefetch(self, target: Target, fitted: Fitted, like: Bank, t: int) -> Prefetched:
        """The independent proposals from `t` on, for as long as they take a moment to run."""
        work = self._n_chains * like.n_x * like.n_taken
        count = max(_PREFETCHED_WORK // work, 1) if self._problem.engine_name != "numpy" else 1
        block, adaptation = t // BLOCK, self._last_adaptation(t)
        iterations = [
            each
            for each in range(t, min(t + count, (block + 1) * BLOCK, self._n_planned))
            if _is_independent(each, fitted) and self._last_adaptation(each) == adaptation
        ]
        rng = self._streams.generator("independent", block, adaptation)
        return Prefetched.draw(target, fitted, iterations, like, rng)

    def _summarise(self) -> dict[str, Any]:
        bank = self._latest().population.bank
        return {"log_likelihood": bank.log_likelihood} | super()._summarise()

    def _diagnose(self) -> str | None:
        heights = self._summaries.read(self.t + 1)["log_likelihood"][self._n_warmup :]
        rng = self._streams.generator("flatness")
        return super()._diagnose() or flatness_warning(self._problem, heights, rng)

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"schedule": self._schedule}

    def _dump_state(self, state: _State) -> dict[str, Any]:
        return {
            "population": state.population.snapshot(),
            "proposal": tuple(state.proposal),
            "origin": state.origin,
            "moved": state.moved,
        }

    def _load_state(self, saved: dict[str, Any], step: dict[str, Any], faults: Faults) -> _State:
        population = Population.from_snapshot(saved["population"])
        ellipsoid, origin = Ellipsoid(*saved["proposal"]), saved["origin"]
        kernel = self._kernel(ellipsoid, origin, step["t"])
        return _State(
            ChainStep(**step), faults, population, ellipsoid, origin, kernel, saved["moved"]
        )


def _is_independent(t: int, fitted: Fitted) -> bool:
    """Independent proposals and random walks take turns, in the proportion that `fitted` asks."""
    return int((t + 1) * fitted.independent) > int(t * fitted.independent)
