"""Density-tempered SMC over the parameters (Duan and Fulop), with particle likelihoods."""

import math
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from feynkac.arrays import Floats
from feynkac.collectors.base import Collector
from feynkac.errors import DegenerateWeightsError
from feynkac.feynman_kac import Bootstrap
from feynkac.inference import tempering, tuning
from feynkac.inference.builders import InnerClass, ModelFunction
from feynkac.inference.climbs import with_missed_peak
from feynkac.inference.faults import Faults
from feynkac.inference.moves import Target
from feynkac.inference.problems import Problem
from feynkac.inference.proposing import Proposal
from feynkac.inference.rejuvenation import Swarm, mean_rate, rejuvenate
from feynkac.inference.swarms import SwarmSampler
from feynkac.randomness import Seed
from feynkac.schedules import HALF, EssBelow
from feynkac.weights import effective_size, normalise

_MIN_STEPS_TO_JUDGE, _MAX_STEPS_AHEAD = 20, 2000


class TemperedStep(NamedTuple):
    """One rise in temperature of `TemperedSMC`.

    Attributes
    ----------
    t, ess, resampled, log_z, log_z_increment
        As in `Step`; at temperature 1, ``log_z`` is the log-evidence. The increment is the log of
        the mean weight, and ``log_z`` also holds ``summaries["log_z_correction"]``.
    temperature : float
        The power to which the likelihood is now raised.
    acceptance_rate : float
        The share of this step's moves that were accepted.
    n_moves : int
        The number of those moves.
    """

    t: int
    ess: float
    resampled: bool
    log_z: float
    log_z_increment: float
    temperature: float
    acceptance_rate: float
    n_moves: int


class _State(NamedTuple):
    step: TemperedStep
    faults: Faults
    swarm: Swarm
    correction: float = 0.0

    @property
    def n_x(self) -> int:
        return self.swarm.population.bank.n_x

    @property
    def values(self) -> Floats:
        return self.swarm.population.points.values

    @property
    def weights(self) -> Floats:
        return np.full(len(self.values), 1 / len(self.values))


class TemperedSMC(SwarmSampler[TemperedStep, _State]):
    r"""Move θ-particles from the prior to the posterior, using all the data at every step.

    .. math:: \pi_\lambda(\theta) \propto p(\theta) \, \hat p(y \mid \theta)^\lambda,
              \qquad 0 \le \lambda \le 1.

    Parameters
    ----------
    n_x
        The number of particles in each filter. ``"auto"`` chooses it by a pilot run, so that the
        log-likelihood's variance at a central θ is at most 1, with a cap of 8192.
    schedule
        An `EssBelow`: each step raises λ until the ESS has fallen to its fraction.
    collectors
        They see the θ-particles, as rows of a matrix.
    model, prior, data, n_theta, n_moves, proposal, inner, engine, n_threads, executor, rng
        As for `SMC2`.

    Examples
    --------
    >>> import feynkac as fk
    >>> from feynkac import distributions as dist
    >>> prior = {"state_sd": dist.Uniform(0, 200), "observation_sd": dist.Uniform(0, 400),
    ...          "initial_mean": 1000, "initial_sd": 300}
    >>> nile = fk.datasets.nile()
    >>> fit = fk.TemperedSMC(fk.models.LocalLevel, prior, nile, inner=fk.Kalman, rng=1).run()
    >>> round(fit.posterior.mean["observation_sd"], -1)
    120.0
    """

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
        schedule: EssBelow = HALF,
        collectors: Iterable[Collector] = (),
        engine: str = "auto",
        n_threads: int | None = None,
        executor: Executor | None = None,
        rng: Seed = None,
    ) -> None:
        problem = Problem(
            model, prior, data, inner=inner, engine=engine, n_threads=n_threads, executor=executor
        )
        problem.observations.require_some("TemperedSMC")
        super().__init__(problem, n_theta, n_x, n_moves, proposal, collectors, rng)
        if not isinstance(schedule, EssBelow) or not 0 < schedule.fraction < 1:
            raise ValueError(
                "Temperatures are chosen by the ESS, so schedule must be EssBelow a fraction "
                f"strictly between 0 and 1, not {schedule!r}."
            )
        self._schedule = schedule
        problem.require_memory(
            self._n_theta, tuning.FIRST_N_X if self._n_x == "auto" else self._n_x, 1
        )

    def _take_step(self, state: _State | None, faults: Faults) -> _State:
        problem, t = self._problem, self.t + 1
        rng = self._streams.generator("step", t)
        if state is None:
            n_x = tuning.pilot(problem, rng)[0] if self._n_x == "auto" else self._n_x
            old = tempering.from_prior(problem, self._n_theta, n_x, rng, faults)
            before = Target(problem, faults, 0.0)
        else:
            old, before = state.swarm, Target(problem, faults, state.step.temperature)
        target, heated, log_weights, increment = tempering.heat(
            before, old, self._schedule.fraction
        )
        if t >= _MIN_STEPS_TO_JUDGE:
            self._require_headway(before.temperature, target.temperature)
        weights = normalise(log_weights)[0]
        swarm, rates = rejuvenate(target, heated, weights, self._plan, rng)
        if target.temperature == 1 and self._plan.scouts:
            swarm, more = with_missed_peak(target, swarm, self._plan, rng)
            rates += more
        ess, log_z = effective_size(weights), swarm.evidence.log_z
        step = TemperedStep(
            t, ess, True, log_z, increment, target.temperature, mean_rate(rates), len(rates)
        )
        return _State(step, faults, swarm, log_z - heated.evidence.log_z)

    def _require_headway(self, old: float, new: float) -> None:
        """Refuse to go on if, at this step's rate, the temperature would hardly reach 1."""
        if new < 1 and math.log(new / old) * _MAX_STEPS_AHEAD < -math.log(new):
            noise = "" if self._problem.is_exact else ", or the likelihood estimates are too noisy"
            raise DegenerateWeightsError(
                f"At step {self.t + 1}: the temperature has stalled at {new:.3g}, so the particles "
                f"do not move{noise}. Check the data's scale against the model and prior, or raise "
                f"{'n_moves' if self._problem.is_exact else 'n_x or n_moves'}."
            )

    def _progress(self) -> tuple[float, float]:
        return self._state.step.temperature if self._state else 0.0, 1.0

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"schedule": self._schedule}

    def _dump_state(self, state: _State) -> dict[str, Any]:
        return {"swarm": state.swarm.snapshot()}

    def _load_state(self, saved: dict[str, Any], step: dict[str, Any], faults: Faults) -> _State:
        return _State(TemperedStep(**step), faults, Swarm.from_snapshot(saved["swarm"]))
