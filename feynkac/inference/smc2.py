"""SMC² (Chopin, Jacob and Papaspiliopoulos): sequential learning of parameters and states."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from feynkac.arrays import Floats, read_only
from feynkac.collectors.base import Collector
from feynkac.collectors.summaries import STATE_MOMENTS
from feynkac.engines import clouds
from feynkac.errors import whole_number
from feynkac.feynman_kac import Bootstrap
from feynkac.inference import tuning
from feynkac.inference.banks import Faults
from feynkac.inference.base import Sampler
from feynkac.inference.evidence import Evidence
from feynkac.inference.moves import Population, rejuvenate
from feynkac.inference.posterior import Posterior
from feynkac.inference.problems import Problem
from feynkac.inference.proposals import Proposal
from feynkac.inference.tempering import require_survivors
from feynkac.models import StateSpaceModel
from feynkac.models.simulation import Forecast, forecast_size
from feynkac.randomness import Seed, as_generator, draw_keys
from feynkac.resampling import systematic
from feynkac.results.summaries import Summaries
from feynkac.schedules import HALF, Schedule, as_schedule
from feynkac.weights import effective_size, normalise, weighted_moments

_DRAWS_PER_EXACT_FILTER = 16


class SMC2Step(NamedTuple):
    """A `Step` of the parameter particles, and how their rejuvenation went.

    Attributes
    ----------
    t, ess, resampled, log_z, log_z_increment
        As in `Step`; ``log_z`` is the log-evidence. After a rejuvenation, its increment also holds
        a small correction to the earlier steps' estimate.
    acceptance_rate : float
        The share of moves accepted before this step; NaN if there were none.
    n_moves, n_x : int
        The number of those moves, and of particles in each filter.
    """

    t: int
    ess: float
    resampled: bool
    log_z: float
    log_z_increment: float
    acceptance_rate: float
    n_moves: int
    n_x: int


class _State(NamedTuple):
    step: SMC2Step
    faults: Faults
    population: Population
    proposal: Proposal
    log_weights: Floats
    """Normalised."""
    evidence: Evidence

    @property
    def n_x(self) -> int:
        return self.population.bank.n_x


class SMC2(Sampler[SMC2Step]):
    r"""Learn parameters and states as the data arrives, with one filter for each θ-particle.

    Each θ is weighted by its filter's estimate of :math:`p(y_t \mid y_{0:t-1}, \theta)`. When the
    schedule says so, the θ-particles are resampled and moved by PMMH.

    Parameters
    ----------
    model
        A class or function that takes the prior's names and gives a `StateSpaceModel`.
    prior
        Maps each name to a distribution, a fixed value, or a function of other names that gives
        a distribution.
    data
        The observations; more can follow by `update`.
    n_theta
        The number of θ-particles.
    n_x
        The number of particles in each filter. ``"auto"`` starts at 128. When the variance of
        the log-likelihood at a central θ passes 1.5, it takes more, up to 8192, and replays the
        data so far with them.
    n_moves
        The number of moves in a rejuvenation. ``"auto"`` moves until the cloud has mixed, at
        most 30 times.
    inner
        The filter: `Bootstrap`, another `FeynmanKac` class called as ``(model, data)``, or an
        exact filter such as `Kalman`, which needs no `n_x`.
    schedule
        When to rejuvenate.
    collectors
        They see the states of all filters, weighted over θ too.
    keep_history
        Keep the parameters' posterior after every step.
    executor
        A `concurrent.futures.Executor` that runs the filters of rejuvenation.
    engine, n_threads, rng
        As for `SMC`.

    Examples
    --------
    >>> import feynkac as fk
    >>> from feynkac import distributions as dist
    >>> prior = {"mu": dist.Normal(0, 2), "rho": dist.Uniform(-1, 1), "sigma": dist.Gamma(1, 1)}
    >>> x, y = fk.models.StochasticVolatility(mu=-1, rho=0.9, sigma=0.3).simulate(50, rng=1)
    >>> fit = fk.SMC2(fk.models.StochasticVolatility, prior, y, n_theta=200, rng=2).run()
    >>> bool(-3 < fit.posterior.mean["mu"] < 1), fit.summaries["rho_mean"].shape
    (True, (50,))
    """

    _is_by_time = True

    def __init__(
        self,
        model: Callable[..., StateSpaceModel],
        prior: Mapping[str, Any],
        data: Any = (),
        *,
        n_theta: int = 1000,
        n_x: int | str = "auto",
        n_moves: int | str = "auto",
        inner: Any = Bootstrap,
        schedule: Schedule = HALF,
        collectors: Iterable[Collector] = (),
        keep_history: bool = False,
        engine: str = "auto",
        n_threads: int | None = None,
        executor: Any = None,
        rng: Seed = None,
    ) -> None:
        problem = Problem(
            model, prior, data, inner=inner, engine=engine, n_threads=n_threads, executor=executor
        )
        super().__init__(problem, n_x, collectors, rng)
        self._collectors = tuple(each for each in self._collectors if each != STATE_MOMENTS)
        self._n_theta, self._schedule = whole_number("n_theta", n_theta), as_schedule(schedule)
        self._n_moves = tuning.auto_or_number("n_moves", n_moves, 0)
        self._past = Summaries() if keep_history else None
        self._before: _State | None = None
        self._first_n_x = tuning.FIRST_N_X if self._n_x == "auto" else self._n_x
        problem.require_memory(self._n_theta, self._first_n_x, 3)

    @property
    def log_z(self) -> float:
        """The log-evidence of the steps taken so far."""
        return self._state.step.log_z if self._state else 0.0

    @property
    def particles(self) -> np.ndarray:
        """The states of all filters together, which with `weights` average over θ."""
        (points, bank), problem = self._latest().population, self._problem
        if not problem.is_exact:
            states = clouds.read_particles(bank.clouds, bank.n_x, bank.layout)
            return read_only(states.reshape(-1, *bank.layout.shape))
        rng, log_weights = self._streams.generator("states", self.t), self._state.log_weights
        rows = np.where(log_weights > -np.inf, np.arange(self._n_theta), log_weights.argmax())
        draws = [
            problem.states(bank, points.values, row, _DRAWS_PER_EXACT_FILTER, rng) for row in rows
        ]
        return read_only(np.concatenate(draws))

    @property
    def weights(self) -> Floats:
        """The weights of `particles`: each θ's weight times the weight within its filter."""
        bank, outer = self._latest().population.bank, self._weighted_values()[1]
        if self._problem.is_exact:
            return read_only(np.repeat(outer / _DRAWS_PER_EXACT_FILTER, _DRAWS_PER_EXACT_FILTER))
        with np.errstate(invalid="ignore"):  # a filter that has died has no weights
            weights = outer[:, None] * clouds.read_weights(bank.clouds, bank.n_x)
        weights[outer == 0] = 0
        return read_only(weights.reshape(-1))

    def update(self, y: Any) -> SMC2Step:
        """Take one new observation and return its step. If that fails, it is not kept."""
        before = self._problem
        extended = before.with_data(before.observations.append(y))
        while not self._is_finished():
            next(self)
        try:
            self._problem = extended
            return next(self)
        finally:
            if not self._is_finished():
                self._problem = before

    def forecast(self, horizon: int, n_draws: int = 1000, rng: Seed = None) -> Forecast:
        """Draw states and observations for the next `horizon` steps, over θ too.

        The run's own random numbers are left untouched.
        """
        horizon, n_draws = forecast_size(horizon, n_draws)
        has_data = len(self._problem.observations) > 0
        state = self._latest() if has_data else self._start(self._first_n_x, Faults())
        paths = self._simulate(state, horizon, n_draws, as_generator(rng))
        return Forecast.after(self._problem.observations, self.t + 1, *paths)

    def _take_step(self, state: _State | None, faults: Faults) -> _State:
        before = state = state or self._start(self._first_n_x, faults)
        if self._n_x == "auto" and self._is_due(state):
            state = self._with_enough_particles(state, faults)
        state = self._extend(state, faults)
        step = state.step._replace(log_z_increment=state.step.log_z - before.step.log_z)
        self._before = before if self._collectors else None
        return state._replace(step=step)

    def _extend(self, state: _State, faults: Faults) -> _State:
        """Rejuvenate if it is due, and weigh by the next observation."""
        last, _, population, proposal, log_weights, evidence = state
        t, rate, n_moves, resampled = last.t + 1, math.nan, 0, self._is_due(state)
        if resampled:
            rng, weights = self._streams.generator("moves", state.n_x, t), normalise(log_weights)[0]
            population, proposal, n_moves, rate, evidence = rejuvenate(
                self._problem, population, weights, proposal, evidence, self._n_moves, rng, faults
            )
            log_weights = np.full(self._n_theta, -math.log(self._n_theta))
        # A key belongs to a place in the bank, so copies of one θ-particle part ways at once.
        keys = draw_keys(self._streams.generator("filters", state.n_x), self._n_theta)
        points, bank = population
        bank = self._problem.advance(bank, points.values, keys, t + 1, faults, with_moments=True)
        require_survivors(bank, faults)
        log_weights = log_weights + bank.records[:, clouds.INCREMENT]
        log_weights[bank.log_likelihood == -np.inf] = -np.inf
        weights, increment = normalise(log_weights)
        evidence, ess = evidence.plus(increment), effective_size(weights)
        step = SMC2Step(t, ess, resampled, evidence.log_z, increment, rate, n_moves, bank.n_x)
        population = Population(points, bank)
        return _State(step, faults, population, proposal, log_weights - increment, evidence)

    def _start(self, n_x: int, faults: Faults) -> _State:
        n = self._n_theta
        points = self._problem.prior.draw(n, self._streams.generator("prior", n_x))
        population = Population(points, self._problem.unstarted(points, n_x))
        step = SMC2Step(-1, n, False, 0.0, 0.0, math.nan, 0, n_x)
        return _State(
            step,
            faults,
            population,
            Proposal.around(points.u),
            np.full(n, -math.log(n)),
            Evidence(),
        )

    def _is_due(self, state: _State) -> bool:
        return self._schedule.rule.is_due(state.step.t + 1, state.step.ess / self._n_theta)

    def _with_enough_particles(self, state: _State, faults: Faults) -> _State:
        """`state`, or an independent run to the same step with larger filters.

        Swapping the filters and reweighting would cost less, but those weights collapse just
        when the old filters were noisy.
        """
        (points, _), stop, weights = (
            state.population,
            state.step.t + 1,
            normalise(state.log_weights)[0],
        )
        point = tuning.most_central(points, state.proposal.refitted(points.u, weights), weights)
        n_x = tuning.enough_particles(
            self._problem, point, state.n_x, stop, self._streams.generator("noise", stop)
        )
        if n_x > state.n_x:
            self._problem.require_memory(self._n_theta, n_x, 3)
            state = self._start(n_x, faults)
            for _ in range(stop):
                state = self._extend(state, faults)
        return state

    def _summarise(self) -> dict[str, Any]:
        (values, weights), bank = self._weighted_values(), self._state.population.bank
        row, by_name = super()._summarise(), self._problem.prior.by_name
        mean, variance = weighted_moments(weights, values)
        row |= {f"{name}_mean": value for name, value in by_name(mean).items()}
        row |= {f"{name}_sd": value for name, value in by_name(np.sqrt(variance)).items()}
        means, variances = clouds.read_moments(bank.records, bank.layout)
        row["mean"], between = weighted_moments(weights, means)
        row["variance"] = between + weighted_moments(weights, variances)[0]
        if self._past is not None:
            self._past.write(self.t, {"values": values, "weights": weights})
        return row

    def _simulate(
        self, state: _State, horizon: int, n: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        points, bank = state.population
        chosen = systematic(normalise(state.log_weights)[0], n, rng=rng)
        counts, order = np.bincount(chosen, minlength=self._n_theta), rng.permutation(n)
        return [
            each[order]
            for each in self._problem.forecast(bank, points.values, counts, horizon, rng)
        ]

    def predict_latest(self) -> tuple[Floats, np.ndarray]:
        """For collectors: weighted draws of the latest observation, given those before it.

        :meta private:
        """
        n, rng = 4 * self._n_theta, self._streams.generator("predictions", self.t)
        before: Any = self._before
        if self.t == 0:  # leave out the prior draws that turned out to be invalid
            before = before._replace(
                log_weights=np.where(self._state.log_weights > -np.inf, 0.0, -np.inf)
            )
        return np.full(n, 1 / n), self._simulate(before, 1, n, rng)[1][:, 0]

    def _weighted_values(self) -> tuple[Floats, Floats]:
        state = self._latest()
        return state.population.points.values, normalise(state.log_weights)[0]

    def _history(self) -> tuple[Posterior, ...] | None:
        if self._past is None:
            return None
        past = self._past.read(self.t + 1)
        return tuple(map(self._posterior, past["values"], past["weights"]))

    def _progress(self) -> tuple[float, float]:
        return self.t + 1, len(self._problem.observations)

    def _planned_filter_steps(self) -> float:
        return self._n_theta * len(self._problem.observations)

    def _settings(self) -> dict[str, Any]:
        return {
            "n_theta": self._n_theta,
            "n_moves": self._n_moves,
            "schedule": self._schedule,
            "keep_history": self._past is not None,
        }

    def _dump_state(self, state: _State) -> dict[str, Any]:
        return {
            "population": state.population.snapshot(),
            "proposal": tuple(state.proposal),
            "log_weights": state.log_weights,
            "evidence": tuple(state.evidence),
            "history": self._past and self._past.snapshot(self.t + 1),
        }

    def _load_state(self, saved: dict[str, Any], step: dict[str, Any], faults: Faults) -> _State:
        self._past = self._past and Summaries.from_snapshot(saved["history"])
        population = Population.from_snapshot(saved["population"])
        return _State(
            SMC2Step(**step),
            faults,
            population,
            Proposal(*saved["proposal"]),
            saved["log_weights"],
            Evidence(*saved["evidence"]),
        )
