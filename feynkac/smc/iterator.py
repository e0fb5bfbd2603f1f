"""Sequential Monte Carlo for a Feynman–Kac model."""

import time
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import numpy as np

from feynkac.arrays import Floats
from feynkac.collectors.ancestry import Ancestry
from feynkac.collectors.base import Collector, as_collectors, collect_all
from feynkac.collectors.summaries import STATE_MOMENTS, quantile_levels
from feynkac.engines.choice import Engine
from feynkac.engines.clouds import LOG_Z, FilterState
from feynkac.engines.densities import Density
from feynkac.engines.filters import Keep, ParticleFilter, Stretch
from feynkac.engines.futures import simulate_paths, simulate_units
from feynkac.engines.history import History, with_names
from feynkac.engines.selection import Selection
from feynkac.engines.tasks import LINK
from feynkac.engines.watching import FieldWatch
from feynkac.errors import DegeneracyWarning, FeynkacError, ModelError, warn, whole_number
from feynkac.feynman_kac import FeynmanKac
from feynkac.feynman_kac.filtering import Filtering, FilteringRules, observations_of, units_in
from feynkac.feynman_kac.twisted import refuse_twisted
from feynkac.models.panel import PanelModel
from feynkac.models.simulation import Forecast, forecast_size
from feynkac.naming import labelled_summaries
from feynkac.observations.units import spans
from feynkac.randomness import Seed, Streams, as_generator
from feynkac.resampling import SCHEMES
from feynkac.resources.limits import require_memory, thread_count
from feynkac.results.steps import Result, Step
from feynkac.results.summaries import Summaries
from feynkac.running.checkpoints import adopt_streams
from feynkac.running.run import Run, stray_stop
from feynkac.schedules import HALF, Never, Schedule
from feynkac.smc.positions import Position, describe_collapse, summarise

_QUICK, _MAX_PACE = 0.05, 64  # seconds, and steps in one call


class SMC(Run[Step, Result]):
    r"""Sequential Monte Carlo: at each step resample if it is due, move, and weigh.

    .. math:: x_t^i \sim M_t(x_{t-1}^{a_i}, \cdot), \qquad
              w_t^i \propto w_{t-1}^i \, G_t(x_{t-1}^{a_i}, x_t^i).

    Iterating yields one `Step` at a time, and `run` takes those that remain. The estimate of
    :math:`Z` (not of its logarithm) is unbiased.

    Parameters
    ----------
    feynman_kac
        What to run, such as ``Bootstrap(model, data)``.
    n_particles
        The number of particles.
    resampling
        The name of a scheme in `feynkac.resampling`, or a function ``(weights, n, *, rng)`` that
        returns ancestor indices with expected counts ``n * weights``.
    schedule
        When to resample: `EssBelow`, `Every` or `Never`.
    priority
        Resample by scores β and give each copy the weight w/β. A number makes β that power of the
        weights; a function takes ``(weights, particles)`` and returns β.
    collectors
        What to summarise at each step; see `feynkac.collectors`.
    keep_history
        Keep every step's particles, for smoothing. Otherwise only summaries grow with time.
    engine
        ``"auto"``, ``"compiled"`` or ``"numpy"``.
    n_threads
        The most threads to use; by default one a core. It never changes the result.
    rng
        An int, `numpy.random.SeedSequence`, `numpy.random.Generator` or `None`.

    Examples
    --------
    >>> import feynkac as fk
    >>> model = fk.models.StochasticVolatility(mu=-1, rho=0.95, sigma=0.15)
    >>> smc = fk.SMC(fk.Bootstrap(model, [0.3, -1.2, 0.8]), n_particles=100_000, rng=1)
    >>> next(smc).t
    0
    >>> round(smc.run().log_z)
    -4
    """

    _pace = 1
    latest_ancestry: Ancestry | None = None  # set only while the collectors are being called
    _known_link: tuple[ParticleFilter, Density] | None = None

    def __init__(
        self,
        feynman_kac: FeynmanKac,
        *,
        n_particles: int,
        resampling: str | Callable[..., Any] = "systematic",
        schedule: Schedule = HALF,
        priority: float | Callable[..., Any] | None = None,
        collectors: Iterable[Collector] = (),
        keep_history: bool = False,
        engine: str = "auto",
        n_threads: int | None = None,
        rng: Seed = None,
    ) -> None:
        if not isinstance(feynman_kac, FeynmanKac):
            raise ModelError(
                f"SMC runs a FeynmanKac object, not {feynman_kac!r}. For a state-space model, "
                "pass Bootstrap(model, data)."
            )
        if not hasattr(feynman_kac, "n_steps"):
            raise ModelError(f"{type(feynman_kac).__name__} needs the attribute n_steps.")
        whole_number("n_steps", feynman_kac.n_steps, 0)
        self._n = n = whole_number("n_particles", n_particles)
        self._schedule, self._keep_history = schedule, bool(keep_history)
        self._n_threads = thread_count(n_threads)
        self._given_collectors = given = as_collectors(collectors)
        if given:
            refuse_twisted(
                feynman_kac,
                "collectors",
                "Use Auxiliary for filtering, or keep_history=True and backward_sample for paths.",
            )
        # Alone, the state's moments are left to the engine, which need not then stop each step.
        has_moments = given == (STATE_MOMENTS,)
        self._collectors = () if has_moments else given
        self._keep = Keep(
            has_moments,
            bool(self._collectors or keep_history),
            self._keep_history,
            bool(self._collectors),
        )
        selection = Selection.of(n, schedule, resampling, priority)
        self._filter = self._new_filter(feynman_kac, selection, Engine(engine, n))
        self._use(Streams.from_seed(rng))
        self._position = Position(FilterState.at_start(n), n)
        self._summaries, self._past = Summaries(), Summaries()
        self._watch: FieldWatch | None = None
        self._require_memory(1)
        if feynman_kac.n_steps:
            self._prepare()

    @property
    def feynman_kac(self) -> FeynmanKac:
        """The model being run, with any observations that `update` has added."""
        return self._filter.feynman_kac

    @property
    def t(self) -> int:
        """The latest step; −1 before the first."""
        return self._position.state.n_taken - 1

    @property
    def step(self) -> Step:
        """The summary of the latest step."""
        state = self._latest().state
        ess, resampled, log_z, increment = state.record.tolist()[:4]
        return Step(state.n_taken - 1, ess, bool(resampled), log_z, increment)

    @property
    def particles(self) -> np.ndarray:
        """The particles after the latest step, shaped ``(n,)`` or ``(n, d)``."""
        position = self._latest()
        return with_names(position.particles, position.state.layout, self.feynman_kac)

    @property
    def weights(self) -> Floats:
        """The normalised weights of `particles`."""
        return self._latest().weights

    @property
    def log_z(self) -> float:
        """The estimate of log Z for the steps taken so far."""
        return float(self._position.state.record[LOG_Z])

    @property
    def summaries(self) -> dict[str, np.ndarray]:
        """What has been collected so far, also after an error."""
        is_vector = bool(self._position.state.layout.shape)
        components = self.feynman_kac.step_rules().components if is_vector else None
        of_states = [name for each in self._given_collectors for name in each.state_summaries()]
        return labelled_summaries(self._summaries.read(self.t + 1), of_states, components)

    def __next__(self) -> Step:
        taken = self._position.state.n_taken
        if taken >= self._filter.feynman_kac.n_steps:
            raise StopIteration
        self._prepare()
        try:
            self._take_steps(taken + 1)
        except StopIteration as error:
            raise stray_stop(taken) from error
        return self.step

    def update(self, y: Any, *, unit: Hashable = None) -> Step:
        """Take one new observation and return its step. If that fails, it is not kept.

        For a `Panel`, `unit` is the label of its last unit or of a new one.
        """
        before = self._filtering("update")
        refuse_twisted(before, "update", "Use Auxiliary, which looks one observation ahead.")
        extended = before.with_observations(before.observed_model.observations.append(y, unit))
        while not self._is_finished():
            self._advance()
        kept = self._filter
        try:
            self._filter, self._watch = kept.for_model(extended), None
            return next(self)
        finally:
            if not self._is_finished():
                self._filter, self._watch = kept.for_model(before), None

    def forecast(self, horizon: int, n_draws: int = 1000, rng: Seed = None) -> Forecast:
        """Draw states and observations for the `horizon` steps after the latest one.

        The run's own random numbers are left untouched. For a `Panel`, each unit that has begun
        is carried on from its own last step, which costs a repeat of the filter.
        """
        filtering, start, generator = self._filtering("forecast"), self.t + 1, as_generator(rng)
        if filtering.n_steps:
            self._latest()  # a forecast that ignored the data would be a surprise
        if not self._is_finished():
            refuse_twisted(filtering, "a forecast before its last step", "Call run() first.")
        horizon, n_draws = forecast_size(horizon, n_draws)
        observed = filtering.observed_model
        if isinstance(model := observed.model, PanelModel):
            forecast_size(horizon * len(model.units.labels), n_draws)
            latest = [end.draw(n_draws, generator) for end in self._ends_of_units()]
            paths = simulate_units(model, observed.data, start, horizon, latest, generator)
        else:
            x = self._position.draw(n_draws, generator) if start else None
            y_prev = observed.data[start - 1] if start else None
            paths = simulate_paths(model, start, horizon, n_draws, x, y_prev, generator)
        return Forecast.after(observed.observations, start, *paths)

    def predict_latest(self) -> tuple[Floats, np.ndarray]:
        """For `Predictions`: weighted draws of the latest observation, given those before it.

        :meta private:
        """
        x, weights = None, np.full(self._n, 1 / self._n)
        if self.t:
            previous = self._position.previous
            x, weights = previous.particles, previous.weights
        rng = self._streams.generator("predictions", self.t)
        _, draws = self._filtering("Predictions").observed_model.simulate(
            self.t, 1, self._n, x, rng
        )
        return weights, draws[:, 0]

    def state_moments(self) -> tuple[Floats, Floats]:
        """For `Moments`: the state's mean and variance after the latest step.

        :meta private:
        """
        return self._latest().moments()

    @property
    def runs_natively(self) -> bool:
        """Whether many steps can be taken without calling any of the user's code.

        :meta private:
        """
        has_callbacks = self._collectors or self._filter.selection.has_functions
        return self._filter.programs is not None and not has_callbacks

    def __repr__(self) -> str:
        name, steps = type(self.feynman_kac).__name__, f"{self.t + 1}/{self.feynman_kac.n_steps}"
        facts = f"n_particles={self._n}, steps={steps}, log_z={self.log_z:.6g}"
        return f"{type(self).__name__}({name}, {facts})"

    def _new_filter(
        self, feynman_kac: FeynmanKac, selection: Selection, engine: Engine
    ) -> ParticleFilter:
        return ParticleFilter(feynman_kac, selection, engine)

    def _advance(self) -> None:
        self._prepare()
        count = self._filter.steps_per_call() if self.runs_natively else self._pace
        began = time.monotonic()
        self._take_steps(min(self.t + 1 + count, self.feynman_kac.n_steps))
        # The cost of the user's code is unknown. How steps are grouped never changes the result.
        is_quick = time.monotonic() - began < _QUICK and not self._collectors
        self._pace = min(4 * self._pace, _MAX_PACE) if is_quick else 1

    def _take_steps(self, stop: int) -> None:
        old = self._position
        stretch = self._filter.advance(
            old.state, self._key, stop, self._keep, n_threads=self._n_threads
        )
        new = Position(stretch.state, self._n, old.memories, old.has_warned)
        if old.state.n_taken == 0:
            self._require_memory(stretch.state.layout.width)
        try:
            self._position = new
            alarm = self._record(old, new, stretch)
        except BaseException:
            self._position = old
            raise
        collapse = not new.has_warned and (
            describe_collapse(stretch.records, old.state.n_taken, self._n) or alarm
        )
        if collapse and self._schedule != Never():
            new.has_warned = True
            units = units_in(self.feynman_kac)
            warn(units.reword(collapse) if units else collapse, DegeneracyWarning)
        if stretch.error is not None:
            raise stretch.error

    def _record(self, old: Position, new: Position, stretch: Stretch) -> str | None:
        """Keep what is wanted of `stretch`, and return any alarm that a collector raised."""
        start, values, alarm = old.state.n_taken, summarise(stretch.records, new.state), None
        if self._collectors:
            new.before = old.state
            descent = stretch.lineage[0], stretch.chances, self._link
            units = units_in(self.feynman_kac)
            is_first = units.begins_at(start) if units else start == 0
            ancestry = Ancestry(
                old.state, new.state, is_first, *descent, self._streams, old.memories
            )
            try:
                self.latest_ancestry = ancestry
                values.update(collect_all(self._collectors, self))
            finally:
                self.latest_ancestry = None
            new.memories, alarm = ancestry.new_memories, next(iter(ancestry.alarms), None)
        if self._keep_history:
            self._past.write_block(start, {"trail": stretch.trail, "lineage": stretch.lineage})
        if len(stretch.records) == 1:
            self._summaries.write(start, values)
        else:
            self._summaries.write_block(start, values)
        return alarm

    def _prepare(self) -> None:
        """Trace the model if that has not been done, or if one of its fields has been replaced."""
        if self._watch is not None:
            if self._filter.programs is None or not self._watch.has_changed():
                return
            self._filter = self._filter.for_model(self.feynman_kac)
        if programs := self._filter.prepare(self._position.state):
            self._require_memory(programs.layout.width)
        else:
            self._pin_identity()  # before a model that changes as it runs has changed
        self._watch = FieldWatch(self.feynman_kac)
        self._filter.engine.warn_if_slow(self.feynman_kac.n_steps)

    def _require_memory(self, width: int) -> None:
        n_steps = self.feynman_kac.n_steps if self._keep_history else 0
        words = self._n * (4 * width + 9 + 2 * n_steps * (width + 2))
        what = f"{self._n} particles" + (f" with a history of {n_steps} steps" if n_steps else "")
        require_memory(
            8 * words, what, "Use fewer particles" + (", or no history." if n_steps else ".")
        )

    def _latest(self) -> Position:
        if not self._position.state.n_taken:
            raise FeynkacError("No step has been taken yet. Call next(smc) or smc.run() first.")
        return self._position

    def _filtering(self, method: str) -> Filtering:
        if not isinstance(self.feynman_kac, Filtering):
            raise ModelError(f"{method} needs a state-space model, as in Bootstrap(model, data).")
        return self.feynman_kac

    def _ends_of_units(self) -> Iterator[Position]:
        """Where the run stood at each unit's last row. The same key gives the same particles."""
        runner, state = self._filter.for_model(self.feynman_kac), FilterState.at_start(self._n)
        for span in spans(units_in(self.feynman_kac), 0, self.t + 1):
            state = runner.run_to(state, self._key, span.stop, Keep()).state
            yield Position(state, self._n)

    def _link(self) -> Density:
        """The backward weights of the steps from the latest on, compiled when first asked for."""
        known = self._known_link
        if known is None or known[0] is not self._filter:
            engine, layout = self._filter.engine, self._position.state.layout
            link = Density(
                self.feynman_kac, LINK, engine, layout, self._n, self.t, self.feynman_kac.n_steps
            )
            known = self._known_link = self._filter, link
        return known[1]

    def _use(self, streams: Streams) -> None:
        self._streams, self._key = streams, streams.key("filter")

    def _progress(self) -> tuple[float, float]:
        return self._position.state.n_taken, self.feynman_kac.n_steps

    def _result(self) -> Result:
        require_steps(self.feynman_kac)
        engine, history = self._filter.engine, None
        if self._keep_history:
            past = self._past.read(self.t + 1)
            layout = self._position.state.layout
            history = History.of(
                self.feynman_kac, engine.requested, layout, past["trail"], past["lineage"]
            )
        observations = observations_of(self.feynman_kac)
        levels = quantile_levels(self._collectors)
        return Result(self.log_z, engine.name, self.summaries, history, observations, levels)

    def _identity(self) -> dict[str, Any]:
        selection = self._filter.selection
        return {
            "feynman_kac": self.feynman_kac,
            "n_particles": self._n,
            "resampling": selection.resampler or SCHEMES[selection.policy.scheme],
            "schedule": self._schedule,
            "priority": selection.priority or selection.policy.priority_power,
            "collectors": self._given_collectors,
            "keep_history": self._keep_history,
            "engine": self._filter.engine.identity,
        }

    def _snapshot(self) -> dict[str, Any]:
        position, observations = self._position, observations_of(self.feynman_kac)
        return {
            "rng": self._streams.root,
            "data": None if observations is None else observations.snapshot(),
            "filter": position.state.snapshot(),
            "memories": position.memories,
            "has_warned": position.has_warned,
            "summaries": self._summaries.snapshot(self.t + 1),
            "history": self._past.snapshot(self.t + 1),
        }

    def _load(self, snapshot: dict[str, Any]) -> None:
        streams, feynman_kac = adopt_streams(self._streams, snapshot["rng"]), self.feynman_kac
        if isinstance(feynman_kac, Filtering):
            observations = feynman_kac.observed_model.observations.restored(snapshot["data"])
            feynman_kac = feynman_kac.with_observations(observations)
        self._use(streams)
        self._filter, self._watch = self._filter.for_model(feynman_kac), None
        self._summaries = Summaries.from_snapshot(snapshot["summaries"])
        self._past = Summaries.from_snapshot(snapshot["history"])
        state = FilterState.from_snapshot(snapshot["filter"])
        self._position = Position(state, self._n, snapshot["memories"], snapshot["has_warned"])


def require_steps(feynman_kac: FeynmanKac) -> None:
    """Raise an error if there is no step to take."""
    if (observations := observations_of(feynman_kac)) is not None:
        rules = feynman_kac.step_rules()
        # A subclass's own potentials may need no observed value.
        is_likelihood = isinstance(rules, FilteringRules) and (rules.is_fg or rules.carried)
        if not len(observations) or is_likelihood:
            observations.require_some("A run")
    elif not feynman_kac.n_steps:
        raise ModelError("n_steps is 0, so there is nothing to run.")
