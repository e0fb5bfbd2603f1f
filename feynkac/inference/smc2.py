"""SMC² (Chopin, Jacob and Papaspiliopoulos): sequential learning of parameters and states."""

from collections.abc import Hashable, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any, ClassVar, NamedTuple

import numpy as np

from feynkac.arrays import Floats, read_only
from feynkac.collectors.base import Collector
from feynkac.collectors.summaries import STATE_MOMENTS
from feynkac.engines import clouds
from feynkac.feynman_kac import Bootstrap
from feynkac.feynman_kac.twisted import refuse_twisted
from feynkac.inference import tuning
from feynkac.inference.builders import InnerClass, ModelFunction
from feynkac.inference.climbs import missed_peak
from feynkac.inference.faults import Faults
from feynkac.inference.panel_forecasts import forecast_units
from feynkac.inference.posterior import Posterior
from feynkac.inference.problems import Problem
from feynkac.inference.proposing import Proposal
from feynkac.inference.rejuvenation import Swarm, mean_rate
from feynkac.inference.results import Fit
from feynkac.inference.sequential import Learner, Observed, Weighted, glide_length
from feynkac.inference.swarms import SwarmSampler
from feynkac.models.simulation import Forecast, forecast_size
from feynkac.randomness import Seed, as_generator
from feynkac.resampling import systematic
from feynkac.results.summaries import Summaries
from feynkac.schedules import HALF, Schedule, as_schedule
from feynkac.weights import weighted_moments

_DRAWS_PER_EXACT_FILTER = 16


class SMC2Step(NamedTuple):
    """A `Step` of the parameter particles, and how their rejuvenation went.

    Attributes
    ----------
    t, ess, resampled, log_z, log_z_increment
        As in `Step`; ``log_z`` is the log-evidence, and the increment is the predictive score
        log p(yₜ | y₀, …, yₜ₋₁). ``log_z`` also holds ``summaries["log_z_correction"]``.
    acceptance_rate : float
        The share of moves accepted in this step; NaN if there were none.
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
    weighted: Weighted
    correction: float = 0.0

    @classmethod
    def after(cls, old: Weighted, observed: Observed, faults: Faults) -> "_State":
        new, increment, rates, resampled = observed
        log_z, (n_taken, n_x) = new.swarm.evidence.log_z, new.swarm.population.bank[:2]
        step = SMC2Step(
            n_taken - 1, new.ess, resampled, log_z, increment, mean_rate(rates), len(rates), n_x
        )
        return cls(step, faults, new, log_z - (old.swarm.evidence.log_z + increment))

    @property
    def swarm(self) -> Swarm:
        return self.weighted.swarm

    @property
    def weights(self) -> Floats:
        return self.weighted.weights

    @property
    def values(self) -> Floats:
        return self.swarm.population.points.values

    @property
    def n_x(self) -> int:
        return self.swarm.population.bank.n_x


class SMC2(SwarmSampler[SMC2Step, _State]):
    r"""Learn parameters and states as the data arrives, with one filter for each θ-particle.

    Each θ is weighted by its filter's estimate of :math:`p(y_t \mid y_{0:t-1}, \theta)`. When the
    schedule says so, the θ-particles are resampled and moved by PMMH.

    Parameters
    ----------
    model
        A class or function that takes the prior's names and gives a `StateSpaceModel` or a
        `StaticModel`.
    prior
        Maps each name to a distribution, a fixed value, or a function of other names that gives
        a distribution.
    data
        The observations; more can follow by `update`.
    n_theta
        The number of θ-particles.
    n_x
        The number of particles in each filter. ``"auto"`` starts at 128. When the variance of
        the log-likelihood at a central θ passes 1.5, it takes more, up to 8192, and runs the
        larger filters over the data so far.
    n_moves
        The number of moves in a rejuvenation. ``"auto"`` moves until the cloud has mixed and
        stopped drifting. It also looks for modes that the cloud has lost, and takes in a very
        informative observation by degrees.
    proposal
        An instance of your own subclass of `Proposal`. By default, a mixture is fitted to the
        θ-particles.
    inner
        The filter: `Bootstrap`, another `FeynmanKac` class called as ``(model, data)``, or an
        exact filter such as `Kalman`, which needs no `n_x`.
    schedule
        When to rejuvenate.
    collectors
        They see the states of all filters, weighted over θ too; for a `StaticModel`, the
        θ-particles.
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
    _of_states: ClassVar[dict[str, int]] = {"mean": 2, "variance": 2}

    def __init__(
        self,
        model: ModelFunction,
        prior: Mapping[str, Any],
        data: Any = (),
        *,
        n_theta: int = 1000,
        n_x: int | str = "auto",
        n_moves: int | str = "auto",
        proposal: Proposal | None = None,
        inner: InnerClass = Bootstrap,
        schedule: Schedule = HALF,
        collectors: Iterable[Collector] = (),
        keep_history: bool = False,
        engine: str = "auto",
        n_threads: int | None = None,
        executor: Executor | None = None,
        rng: Seed = None,
    ) -> None:
        refuse_twisted(inner, "SMC2", "Use TemperedSMC or PMMH, or another inner filter.")
        problem = Problem(
            model, prior, data, inner=inner, engine=engine, n_threads=n_threads, executor=executor
        )
        super().__init__(problem, n_theta, n_x, n_moves, proposal, collectors, rng)
        if not problem.is_static:  # the states' moments are always summarised
            self._collectors = tuple(each for each in self._collectors if each != STATE_MOMENTS)
        self._schedule = as_schedule(schedule)
        self._past = Summaries() if keep_history else None
        self._before: Weighted | None = None
        self._is_updating, self._last_examined, self._last_event = False, -1, -1
        self._first_n_x = tuning.FIRST_N_X if self._n_x == "auto" else self._n_x
        problem.require_memory(self._n_theta, self._first_n_x, 3)

    @property
    def log_z(self) -> float:
        """The log-evidence of the steps taken so far."""
        return self._state.step.log_z if self._state else 0.0

    @property
    def particles(self) -> np.ndarray:
        """The states of all filters together, which with `weights` average over θ.

        A `StaticModel` has no states, so these are its parameter vectors, one a row.
        """
        (points, bank), problem = self._latest().swarm.population, self._problem
        if problem.is_static:
            return read_only(points.values)
        if not problem.is_exact:
            assert bank.layout is not None
            states = clouds.read_particles(bank.clouds, bank.n_x, bank.layout)
            return read_only(states.reshape(-1, *bank.layout.shape))
        rng, weights = self._streams.generator("states", self.t), self._latest().weights
        rows = np.where(weights > 0, np.arange(self._n_theta), weights.argmax())
        draws = [
            problem.states(bank, points.values, row, _DRAWS_PER_EXACT_FILTER, rng) for row in rows
        ]
        return read_only(np.concatenate(draws))

    @property
    def weights(self) -> Floats:
        """The weights of `particles`: each θ's weight times the weight within its filter."""
        bank, outer = self._latest().swarm.population.bank, self._weighted_values()[1]
        if self._problem.is_static:
            return read_only(outer)
        if self._problem.is_exact:
            return read_only(np.repeat(outer / _DRAWS_PER_EXACT_FILTER, _DRAWS_PER_EXACT_FILTER))
        with np.errstate(invalid="ignore"):  # a filter that has died has no weights
            weights = outer[:, None] * clouds.read_weights(bank.clouds, bank.n_x)
        weights[outer == 0] = 0
        return read_only(weights.reshape(-1))

    def update(self, y: Any, *, unit: Hashable = None) -> SMC2Step:
        """Take one new observation and return its step. If that fails, it is not kept.

        For a `Panel`, `unit` is the label of its last unit or of a new one.
        """
        before = self._problem
        extended = before.with_data(before.observations.append(y, unit))
        while not self._is_finished():
            next(self)
        try:
            self._problem, self._is_updating = extended, True
            return next(self)
        finally:
            self._is_updating = False
            if not self._is_finished():
                self._problem = before

    def forecast(self, horizon: int, n_draws: int = 1000, rng: Seed = None) -> Forecast:
        """Draw states and observations for the next `horizon` steps, over θ too.

        The run's own random numbers are left untouched.
        """
        horizon, n_draws = forecast_size(horizon, n_draws)
        if self._problem.observations.units is not None:
            return self._forecast_units(horizon, n_draws, as_generator(rng))
        has_data = len(self._problem.observations) > 0
        weighted = (
            self._latest().weighted if has_data else self._learner(Faults()).start(self._first_n_x)
        )
        paths = self._simulate(weighted, horizon, n_draws, as_generator(rng))
        best = weighted.swarm.population.points.values[weighted.weights.argmax()]
        return Forecast.after(self._problem.observations_at(best), self.t + 1, *paths)

    def _learner(self, faults: Faults) -> Learner:
        return Learner(
            self._problem,
            faults,
            self._streams,
            self._n_theta,
            self._plan,
            self._schedule,
            is_tuned=self._n_x == "auto",
        )

    def _take_step(self, state: _State | None, faults: Faults) -> _State:
        learner, self._before = self._learner(faults), None  # frees a bank of filters
        old = state.weighted if state else learner.start(self._first_n_x)
        observed = learner.observe(old)
        self._before = old if self._collectors else None
        return _State.after(old, observed, faults)

    def _advance(self) -> None:
        """Between rejuvenations, take several steps at once, unless anyone looks at each."""
        state, states = self._state, []
        if state and not self._collectors and type(self).__next__ is SMC2.__next__:
            left = len(self._problem.observations) - self.t - 1
            count = min(left, glide_length(self.t - self._last_event, self._n_theta * state.n_x))
            for observed in self._learner(state.faults).glide(state.weighted, count):
                states.append(state := _State.after(state.weighted, observed, state.faults))
            if count > 1 and len(states) < count:
                self._last_event = self.t + len(states)
        if states:
            self._adopt(states)
        elif next(self).resampled:
            self._last_event = self.t

    def _summarise(self) -> dict[str, Any]:
        state, row, by_name = self._latest(), super()._summarise(), self._problem.prior.by_name
        bank, size = state.swarm.population.bank, state.values.shape[1]
        # One pass serves the parameters and each filter's means and variances.
        columns = np.concatenate([state.values.T, bank.records[:, clouds.MOMENTS :].T])
        means, variances = weighted_moments(state.weights, columns.T)
        row |= {f"{name}_mean": value[()] for name, value in by_name(means[:size]).items()}
        row |= {f"{name}_sd": v[()] for name, v in by_name(np.sqrt(variances[:size])).items()}
        if bank.layout is not None and bank.layout.width:
            within, between = means[size + 1 :: 2], variances[size::2]
            mean, variance = clouds.state_moments(means[size::2], within + between, bank.layout)
            row["mean"], row["variance"] = mean[()], variance[()]
        if self._past is not None:
            sizes = self._effective_sizes()
            self._past.write(
                self.t, {"values": state.values, "weights": state.weights, "sizes": sizes}
            )
        return row

    def _simulate(
        self, weighted: Weighted, horizon: int, n: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        points, bank = weighted.swarm.population
        chosen = systematic(weighted.weights, n, rng=rng)
        counts, order = np.bincount(chosen, minlength=self._n_theta), rng.permutation(n)
        return [
            each[order]
            for each in self._problem.forecast(bank, points.values, counts, horizon, rng)
        ]

    def _forecast_units(self, horizon: int, n: int, rng: np.random.Generator) -> Forecast:
        (values, weights), stop = self._weighted_values(), self.t + 1
        counts = np.bincount(systematic(weights, n, rng=rng), minlength=self._n_theta)
        paths = forecast_units(self._problem, values, counts, self.step.n_x, stop, horizon, rng)
        return Forecast.after(self._problem.observations, stop, *paths)

    def predict_latest(self) -> tuple[Floats, np.ndarray]:
        """For collectors: weighted draws of the latest observation, given those before it.

        :meta private:
        """
        n, rng = 4 * self._n_theta, self._streams.generator("predictions", self.t)
        before = self._before
        assert before is not None
        if self.t == 0:  # leave out the prior draws that turn out to be invalid
            first = self._learner(Faults()).advanced(before.swarm).population.bank
            before = Weighted.of(
                before.swarm, np.where(first.log_likelihood > -np.inf, 0.0, -np.inf)
            )
        return np.full(n, 1 / n), self._simulate(before, 1, n, rng)[1][:, 0]

    def _warn_of_trouble(self) -> None:
        """A stream ends at every `update`, whose dips in the ESS the next step will mend."""
        state = self._latest()
        if self._is_updating:
            if self._is_in_lasting_trouble():
                super()._warn_of_trouble()
            else:
                self._warned_of.discard("mixing")  # so that later trouble is reported too
            return
        super()._warn_of_trouble()
        self._last_examined = self.t
        # Acting on a find would make the last step differ from the same step of a longer run.
        if "mixing" not in self._warned_of and self._has_missed_mass(state):
            self._warn_once(
                "mixing",
                "The fit is unreliable: much of the posterior lies far from the θ-particles, as "
                "when the latest data favours another mode or the prior is on another scale than "
                "the data. Use TemperedSMC, which sees all the data at once.",
            )

    def _has_missed_mass(self, state: _State) -> bool:
        if len(self._learner(Faults()).scout(state.weighted)):
            return True
        if not self._plan.scouts:
            return False
        rng = self._streams.generator("climb", self.t)
        return missed_peak(self._problem, state.swarm, state.weights, rng) is not None

    def _result(self) -> Fit:
        if self._last_examined != self.t:
            self._warn_of_trouble()
        return super()._result()

    def _history(self) -> tuple[Posterior, ...] | None:
        if self._past is None:
            return None
        past, by_name = self._past.read(self.t + 1), self._problem.prior.by_name
        return tuple(
            Posterior(by_name(values), weights, sizes=by_name(sizes))
            for values, weights, sizes in zip(
                past["values"], past["weights"], past["sizes"], strict=True
            )
        )

    def _progress(self) -> tuple[float, float]:
        return self.t + 1, len(self._problem.observations)

    def _settings(self) -> dict[str, Any]:
        own = {"schedule": self._schedule, "keep_history": self._past is not None}
        return super()._settings() | own

    def _dump_state(self, state: _State) -> dict[str, Any]:
        return {
            "swarm": state.swarm.snapshot(),
            "log_weights": state.weighted.log_weights,
            "weights": state.weights,
            "history": self._past and self._past.snapshot(self.t + 1),
        }

    def _load_state(self, saved: dict[str, Any], step: dict[str, Any], faults: Faults) -> _State:
        self._past = self._past and Summaries.from_snapshot(saved["history"])
        swarm = Swarm.from_snapshot(saved["swarm"])
        weighted = Weighted(swarm, saved["log_weights"], saved["weights"], step["ess"])
        return _State(SMC2Step(**step), faults, weighted)
