"""How SMC² takes in one observation: it rejuvenates if that is due, and then reweights."""

import functools
import math
from typing import NamedTuple

import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.inference import tempering, tuning
from feynkac.inference.evidence import Evidence
from feynkac.inference.faults import Faults
from feynkac.inference.lineage import Lineage
from feynkac.inference.moves import Population, Target
from feynkac.inference.problems import Problem
from feynkac.inference.proposals import Fitted
from feynkac.inference.rejuvenation import Plan, Swarm, rejuvenate
from feynkac.inference.scouts import scout
from feynkac.randomness import Streams, draw_keys
from feynkac.schedules import EssBelow, Schedule
from feynkac.weights import effective_size, normalise

_SCOUTING_RATIO, _FIRST_SCOUTING, _FEWEST_SCOUTS = 1.2, 8, 0.1
_TOO_STEEP, _RUNG, _MAX_RUNGS = 0.4, 0.4, 100
_MIN_FRESH_SHARE = 0.1


class Weighted(NamedTuple):
    """A swarm with its normalised weights, their logarithms and their effective sample size."""

    swarm: Swarm
    log_weights: Floats
    weights: Floats
    ess: float

    @classmethod
    def of(cls, swarm: Swarm, log_weights: Floats | None = None) -> "Weighted":
        """From log-weights on any scale. By default they are equal."""
        if log_weights is None:
            log_weights = np.zeros(len(swarm.population.points.u))
        weights, log_total = normalise(log_weights)
        return cls(swarm, log_weights - log_total, weights, effective_size(weights))


class Observed(NamedTuple):
    """The θ-particles after an observation, its predictive score, and the moves that it took."""

    weighted: Weighted
    increment: float
    acceptance_rates: list[float]
    resampled: bool


class Learner(NamedTuple):
    """The settings of SMC², and its steps. If it `is_tuned`, the filters may grow."""

    problem: Problem
    faults: Faults
    streams: Streams
    n_theta: int
    plan: Plan
    schedule: Schedule
    is_tuned: bool

    def start(self, n_x: int) -> Weighted:
        """Prior draws, whose filters have taken no step."""
        points = self.problem.prior.draw(self.n_theta, self.streams.generator("prior", n_x))
        return Weighted.of(Swarm.of(Population(points, self.problem.unstarted(points, n_x))))

    def observe(self, old: Weighted) -> Observed:
        """Take in the next observation."""
        t = old.swarm.population.bank.n_taken
        rates: list[float] = []
        is_due = self.schedule.rule.is_due(t, old.ess / self.n_theta)
        is_scouting = self._least_ess and not is_due and _is_scouting_time(t)
        finds = self.scout(old) if is_scouting else None
        resampled = is_due or (finds is not None and len(finds) > 0)
        if resampled:
            old = self._with_enough_particles(old, t)
            rng = self.streams.generator("moves", old.swarm.population.bank.n_x, t)
            target = Target(self.problem, self.faults)
            swarm, rates = rejuvenate(target, old.swarm, old.weights, self.plan, rng, finds)
            old = Weighted.of(swarm)
        swarm, target = self.advanced(old.swarm), Target(self.problem, self.faults, 0.0, True)
        log_weights = old.log_weights + target.tempered_part(swarm.population.bank)
        weights, increment = normalise(log_weights)
        ess = effective_size(weights)
        if ess >= _TOO_STEEP * self._least_ess:
            swarm = swarm._replace(evidence=swarm.evidence.plus(increment))
            new = Weighted(swarm, log_weights - increment, weights, ess)
            return Observed(new, increment, rates, resampled)
        # An observation can be steep just because the filters are too small for it.
        if (larger := self._with_enough_particles(old, t + 1)) is not old:
            old, swarm = larger, self.advanced(larger.swarm)
        new, increment, more = self._by_degrees(target, swarm, old.log_weights)
        return Observed(new, increment, rates + more, resampled or bool(more))

    def advanced(self, swarm: Swarm) -> Swarm:
        """`swarm` with its filters one step further on."""
        (points, bank), faults = swarm.population, self.faults
        keys, stop = _keys(self.streams, bank.n_x, self.n_theta), bank.n_taken + 1
        bank = self.problem.advance(bank, points.values, keys, stop, faults, with_moments=True)
        tempering.require_survivors(bank, faults)
        return swarm._replace(population=Population(points, bank))

    def scout(self, weighted: Weighted) -> Floats:
        """Points of high posterior mass far from the θ-particles."""
        swarm, n = weighted.swarm, round(max(self.plan.scouts, _FEWEST_SCOUTS) * self.n_theta)
        rng = self.streams.generator("scouts", swarm.population.bank.n_taken)
        target = Target(self.problem, self.faults)
        return scout(target, swarm.population, weighted.weights, swarm.ellipsoid, n, rng)

    @property
    def _least_ess(self) -> float:
        """The ESS that the sampler keeps up; 0 if the user has fixed the moves or their times."""
        if self.plan.memory is None or not isinstance(self.schedule, EssBelow):
            return 0.0
        return min(self.schedule.fraction, 0.5) * self.n_theta

    def _by_degrees(
        self, target: Target, swarm: Swarm, log_weights: Floats
    ) -> tuple[Weighted, float, list[float]]:
        """Temper the latest observation in, since weighing by it at once would waste the cloud."""
        bank, total, fraction = swarm.population.bank, 0.0, _RUNG
        rates: list[float] = []
        rng = self.streams.generator("degrees", bank.n_x, bank.n_taken)
        for rung in range(_MAX_RUNGS + 1):
            target, swarm, log_weights, increment = tempering.heat(
                target, swarm, fraction, log_weights
            )
            weighted, total = Weighted.of(swarm, log_weights), total + increment
            if target.temperature == 1 and (rung or weighted.ess >= _RUNG * self._least_ess):
                break
            swarm, more = rejuvenate(target, swarm, weighted.weights, self.plan, rng)
            weighted, rates = Weighted.of(swarm), rates + more
            log_weights = weighted.log_weights
            if target.temperature == 1:  # most filters had died, which no tempering can soften
                break
            if not swarm.is_settled or rung == _MAX_RUNGS - 1:  # further rungs would be in vain
                fraction = 0.0
        return weighted, total, rates

    def _with_enough_particles(self, old: Weighted, stop: int) -> Weighted:
        """`old`, or an independent sample with filters that are large enough for `stop` steps.

        Swapping the filters and reweighting would cost less, but those weights collapse just
        when the old filters were noisy.
        """
        if not self.is_tuned:
            return old
        (points, bank), weights = old.swarm.population, old.weights
        ellipsoid = old.swarm.ellipsoid.refitted(points.u, weights)
        point = tuning.most_central(points, ellipsoid, weights)
        rng = self.streams.generator("noise", bank.n_taken, stop)
        n_x = tuning.enough_particles(self.problem, point, bank.n_x, stop, rng)
        if n_x == bank.n_x:
            return old
        self.problem.require_memory(self.n_theta, n_x, 3)
        if bank.n_taken and points.u.size:
            fitted = Fitted.to(points.u, weights, ellipsoid)
            if new := self._importance_sample(
                old.swarm._replace(ellipsoid=ellipsoid), fitted, n_x, rng
            ):
                return new
        new, replayer = self.start(n_x), self._replace(is_tuned=False)
        for _ in range(bank.n_taken):
            new = replayer.observe(new).weighted
        return new

    def _importance_sample(
        self, swarm: Swarm, fitted: Fitted, n_x: int, rng: np.random.Generator
    ) -> Weighted | None:
        """Draws from `fitted` with filters of `n_x` particles, if their weights are even enough."""
        problem, bank = self.problem, swarm.population.bank
        u, log_density = fitted.sample(self.n_theta, rng)
        points = problem.prior.at(u)
        bank = problem.run(points, n_x, bank.n_taken, rng, self.faults, with_states=True)
        log_weights = points.log_prior + bank.log_likelihood - log_density
        if not np.any(log_weights > -np.inf):
            return None
        evidence = Evidence(normalise(log_weights)[1] - math.log(self.n_theta))
        lineage = Lineage.unrelated(self.n_theta)
        new = Weighted.of(
            Swarm(Population(points, bank), swarm.ellipsoid, evidence, lineage), log_weights
        )
        return new if new.ess >= _MIN_FRESH_SHARE * self.n_theta else None


def _is_scouting_time(t: int) -> bool:
    """Whenever the data has grown by a fixed ratio, so that all scouting costs a few moves."""
    if t < _FIRST_SCOUTING:
        return False
    return int(math.log(t, _SCOUTING_RATIO)) > int(math.log(t - 1, _SCOUTING_RATIO))


@functools.lru_cache(maxsize=4)
def _keys(streams: Streams, n_x: int, n_theta: int) -> Indices:
    """A key belongs to a place in the bank, so copies of one θ-particle part ways at once."""
    return draw_keys(streams.generator("filters", n_x), n_theta)
