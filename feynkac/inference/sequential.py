"""How SMC² takes in one observation: it rejuvenates if that is due, and then reweights."""

import functools
import math
from typing import NamedTuple

import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.inference import tempering, tuning
from feynkac.inference.evidence import Evidence
from feynkac.inference.faults import Faults
from feynkac.inference.filter_bank import Bank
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
_PARTICLES_IN_A_CALL = 200_000  # whose step takes as long as Python does to ask for it
_COLD_START = 0.3  # what fetching the clouds from memory adds to a step
_LONGEST_GLIDE = 32  # its steps' records are all in memory at once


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
        finds = self.scout(old) if not is_due and self._is_eventful(t) else None
        resampled = is_due or (finds is not None and len(finds) > 0)
        if resampled:
            old = self._with_enough_particles(old, t)
            rng = self.streams.generator("moves", old.swarm.population.bank.n_x, t)
            target = Target(self.problem, self.faults)
            swarm, rates = rejuvenate(target, old.swarm, old.weights, self.plan, rng, finds)
            old = Weighted.of(swarm)
        swarm = self.advanced(old.swarm)
        if observed := self._reweighted(old, swarm.population.bank):
            return observed._replace(acceptance_rates=rates, resampled=resampled)
        # An observation can be steep just because the filters are too small for it.
        if (larger := self._with_enough_particles(old, t + 1)) is not old:
            old, swarm = larger, self.advanced(larger.swarm)
        new, increment, more = self._by_degrees(swarm, old.log_weights)
        return Observed(new, increment, rates + more, resampled or bool(more))

    def glide(self, old: Weighted, count: int) -> list[Observed]:
        """What `observe` would give for the next `count` steps, for as long as it only reweights.

        The filters take those steps in one call, which is far quicker than one at a time. Only
        the last result has their clouds.
        """
        (points, bank), passed = old.swarm.population, list[Observed]()
        keys, start = _keys(self.streams, bank.n_x, self.n_theta), bank.n_taken
        stop = next((t for t in range(start, start + count) if self._is_eventful(t)), start + count)
        if stop < start + 2 or self._is_eventful(start, old.ess):
            return []
        for later in (banks := self.problem.glide(bank, points.values, keys, stop)):
            is_eventful = self._is_eventful(later.n_taken - 1, old.ess)
            if is_eventful or not (observed := self._reweighted(old, later)):
                break
            passed.append(observed)
            old = observed.weighted
        if 0 < len(passed) < len(banks):  # they went too far, and the same keys retrace the steps
            last = self.problem.glide(bank, points.values, keys, start + len(passed))[-1]
            swarm = old.swarm._replace(population=Population(points, last))
            passed[-1] = passed[-1]._replace(weighted=old._replace(swarm=swarm))
        return passed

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

    @property
    def _latest_untempered(self) -> Target:
        """The posterior before the latest observation, with that at a temperature of 0."""
        return Target(self.problem, self.faults, 0.0, is_by_time=True)

    def _is_eventful(self, t: int, ess: float = math.inf) -> bool:
        """Whether step `t` begins with a rejuvenation or with scouts, if the ESS is `ess`."""
        is_due = self.schedule.rule.is_due(t, min(ess / self.n_theta, 1.0))
        return is_due or (self._least_ess > 0 and _is_scouting_time(t))

    def _reweighted(self, old: Weighted, bank: Bank) -> Observed | None:
        """Weigh by the step that `bank` has just taken, unless that would leave too few."""
        log_weights = old.log_weights + self._latest_untempered.tempered_part(bank)
        weights, increment = normalise(log_weights)
        if (ess := effective_size(weights)) < _TOO_STEEP * self._least_ess:
            return None
        swarm = old.swarm._replace(
            population=Population(old.swarm.population.points, bank),
            evidence=old.swarm.evidence.plus(increment),
        )
        new = Weighted(swarm, log_weights - increment, weights, ess)
        return Observed(new, increment, [], False)

    def _by_degrees(self, swarm: Swarm, log_weights: Floats) -> tuple[Weighted, float, list[float]]:
        """Temper the latest observation in, since weighing by it at once would waste the cloud."""
        target = self._latest_untempered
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


def glide_length(n_quiet: int, n_particles: int) -> int:
    """How many steps are worth taking at once, after `n_quiet` in which nothing happened.

    A glide of k steps shares out the cost c of a call, and wastes about k steps if it meets a
    rejuvenation, whose chance is about 1/`n_quiet` a step. So c/k + k/`n_quiet` is made least.
    """
    cost = _COLD_START + _PARTICLES_IN_A_CALL / n_particles
    return min(int(math.sqrt(cost * (n_quiet + 1))), _LONGEST_GLIDE)


def _is_scouting_time(t: int) -> bool:
    """Whenever the data has grown by a fixed ratio, so that all scouting costs a few moves."""
    if t < _FIRST_SCOUTING:
        return False
    return int(math.log(t, _SCOUTING_RATIO)) > int(math.log(t - 1, _SCOUTING_RATIO))


@functools.lru_cache(maxsize=4)
def _keys(streams: Streams, n_x: int, n_theta: int) -> Indices:
    """A key belongs to a place in the bank, so copies of one θ-particle part ways at once."""
    return draw_keys(streams.generator("filters", n_x), n_theta)
