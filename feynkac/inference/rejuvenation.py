"""Resampling the θ-particles, and moving them until they are a fresh sample of their target."""

import math
from typing import Any, NamedTuple

import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.inference.evidence import Evidence
from feynkac.inference.lineage import Lineage
from feynkac.inference.moves import Population, Target, pmmh_move
from feynkac.inference.proposals import CrossFitted, Ellipsoid, Kernel, Supplied
from feynkac.inference.proposing import Proposal
from feynkac.inference.scouts import scout
from feynkac.resampling import systematic

_MOVES_PER_FIT = 4
_TOLERATED_MEMORY = 0.6
_SHARE_OF_FINDS = 0.1
_GOOD_ACCEPTANCE, _LOW_ACCEPTANCE, _FEWER_INDEPENDENT = 0.55, 0.1, 0.4


class Plan(NamedTuple):
    """How hard a rejuvenation tries.

    Attributes
    ----------
    n_moves
        The number of moves, or the most that are made if there is a `memory`.
    memory
        The correlation with their starting points at which the particles count as mixed.
    scouts
        The number of scouts for each particle.
    proposal
        The user's, if there is one.
    """

    n_moves: int
    memory: float | None = None
    scouts: float = 0.0
    proposal: Proposal | None = None

    @classmethod
    def of(cls, n_moves: int | str, is_exact: bool, proposal: Proposal | None) -> "Plan":
        """The plan for the option ``n_moves``. An exact likelihood is cheap, and gets more work."""
        if not isinstance(n_moves, str):
            return cls(n_moves, proposal=proposal)
        return cls(200, 0.15, 0.5, proposal) if is_exact else cls(30, 0.4, 0.1, proposal)


class Swarm(NamedTuple):
    """The θ-particles, and what is known of their quality.

    `is_settled` is false if the last rejuvenation ended with the particles visibly out of
    equilibrium, or ran out of moves before they had mixed.
    """

    population: Population
    ellipsoid: Ellipsoid
    evidence: Evidence
    lineage: Lineage
    is_settled: bool = True

    @classmethod
    def of(cls, population: Population) -> "Swarm":
        """For independent draws, as from the prior."""
        u = population.points.u
        return cls(population, Ellipsoid.around(u), Evidence(), Lineage.unrelated(len(u)))

    def log_z_error(self, weights: Floats) -> float:
        """The standard error of the log-evidence, now that the particles have these `weights`."""
        return math.sqrt(self.evidence.variance + self.lineage.evidence_variance(weights))

    def snapshot(self) -> dict[str, Any]:
        """What a checkpoint keeps."""
        return {
            "population": self.population.snapshot(),
            "ellipsoid": tuple(self.ellipsoid),
            "evidence": tuple(self.evidence),
            "lineage": tuple(self.lineage),
            "is_settled": self.is_settled,
        }

    @classmethod
    def from_snapshot(cls, saved: dict[str, Any]) -> "Swarm":
        """The swarm that `snapshot` was taken from."""
        return cls(
            Population.from_snapshot(saved["population"]),
            Ellipsoid(*saved["ellipsoid"]),
            Evidence(*saved["evidence"]),
            Lineage(*saved["lineage"]),
            saved["is_settled"],
        )


def rejuvenate(
    target: Target,
    swarm: Swarm,
    weights: Floats,
    plan: Plan,
    rng: np.random.Generator,
    finds: Floats | None = None,
) -> tuple[Swarm, list[float]]:
    """Resample and move; return the equally weighted swarm and each move's acceptance rate.

    The moves come in rounds, each of which lasts until the particles have forgotten where they
    began it. Only a round that leaves the cloud's law and the evidence as it found them shows
    equilibrium, so any other is followed by one more. `finds` are those of earlier scouts.
    """
    evidence = before = swarm.evidence.plus(0.0, swarm.lineage.evidence_variance(weights))
    chosen, is_settled = systematic(weights, rng=rng), not plan.n_moves
    moves = _Moves(target, swarm, weights, chosen, plan, rng, finds)
    while not is_settled and len(moves.rates) < plan.n_moves:
        is_settled, log_importance = moves.make_round()
        evidence, lags = evidence.corrected(log_importance)
        is_settled = is_settled and not lags
    kept = evidence.variance / before.variance if evidence.variance < before.variance else 1.0
    lineage = swarm.lineage.resampled(weights, chosen, kept)
    return Swarm(moves.population, moves.ellipsoid, evidence, lineage, is_settled), moves.rates


def mean_rate(rates: list[float]) -> float:
    """The share of all these moves that were accepted; NaN if there were none."""
    return sum(rates) / len(rates) if rates else math.nan


class _Moves:
    """The moves of one rejuvenation, and the proposal that is refitted as they go."""

    def __init__(
        self,
        target: Target,
        swarm: Swarm,
        weights: Floats,
        chosen: Indices,
        plan: Plan,
        rng: np.random.Generator,
        finds: Floats | None,
    ) -> None:
        self.target, self.plan, self.rng = target, plan, rng
        self.population, self.ellipsoid = swarm.population.take(chosen), swarm.ellipsoid
        self.rates: list[float] = []
        u = swarm.population.points.u
        self.finds = u[:0] if finds is None else finds
        self._refit(u, weights)
        if plan.scouts and not len(self.finds):
            own = self.kernel.fits[0] if isinstance(self.kernel, CrossFitted) else None
            n = round(plan.scouts * len(weights))
            self.finds = scout(target, swarm.population, weights, self.ellipsoid, n, rng, own)
            if len(self.finds):
                self._refit(u, weights)

    def make_round(self) -> tuple[bool, Floats]:
        """Return whether the round showed equilibrium, and the log-weights of its later draws."""
        plan, start = self.plan, self._features()
        importance: list[Floats] = []
        is_unmoved, is_mixed = np.ones(len(self.population.points.u), bool), False
        while not is_mixed and len(self.rates) < plan.n_moves:
            is_poor = len(self.rates) >= self.next_fit and self.rates[-1] < _GOOD_ACCEPTANCE
            if is_poor or (self.rates and not importance):
                self._refit(self.population.points.u, np.full(len(is_unmoved), 1 / len(is_unmoved)))
            self.population, moved, log_weights = pmmh_move(
                self.target, self.population, self.kernel, self.rng
            )
            self.rates.append(float(moved.mean()))
            importance.append(log_weights)
            is_unmoved &= ~moved
            if plan.memory is not None and is_unmoved.mean() <= plan.memory:
                is_mixed = _has_forgotten(start, self._features(), plan.memory)
        if len(importance) > _MOVES_PER_FIT:
            importance = importance[len(importance) // 2 :]
        if plan.memory is None:
            return True, np.concatenate(importance)
        # A few particles that stick in a tail can use up the moves, and yet do little harm.
        is_mixed = is_mixed or _has_forgotten(start, self._features(), _TOLERATED_MEMORY)
        return is_mixed and not _has_drifted(start, self._features()), np.concatenate(importance)

    def _refit(self, u: Floats, weights: Floats) -> None:
        """Fit to the cloud, and to the scouts' finds so that the particles can get there."""
        n_made = len(self.rates)
        if count := len(self.finds):
            u = np.concatenate([u, self.finds])
            share = min(_SHARE_OF_FINDS, 5 * count / len(weights))
            weights = np.append((1 - share) * weights, np.full(count, share / count))
            self.finds = self.finds[:0] if n_made else self.finds
        self.ellipsoid = self.ellipsoid.refitted(u, weights)
        self.next_fit = n_made + max(_MOVES_PER_FIT, n_made // 4)
        self.kernel: Kernel
        if self.plan.proposal is not None:
            self.kernel = Supplied.to(u, weights, self.plan.proposal)
            return
        fits, rows = CrossFitted.to(u, weights, self.ellipsoid, self.population.points.u)
        if not self.target.problem.is_exact:
            fits = [fit.defended() for fit in fits]
        if self.rates and self.rates[-1] < _LOW_ACCEPTANCE:
            fits = [fit._replace(independent=_FEWER_INDEPENDENT, shortest=0.05) for fit in fits]
        self.kernel = CrossFitted(fits, rows)

    def _features(self) -> Floats:
        """What the moves must mix, one a row: each coordinate, and the log-likelihood."""
        points, bank = self.population
        return np.vstack([points.u.T, self.target.log_likelihood(bank)])


def _standardised(start: Floats, now: Floats) -> tuple[Floats, Floats]:
    """The features on the present scale, and below them their squares, which show the tails.

    They are clipped, so that a few far points cannot decide a test.
    """
    with np.errstate(all="ignore"):
        mean, sd = now.mean(axis=1, keepdims=True), now.std(axis=1, keepdims=True)
        is_varied = (sd > 1e-12 * np.abs(mean))[:, 0]
        before, after = (((x - mean) / sd)[is_varied].clip(-4, 4) for x in (start, now))
    return np.vstack([before, before**2 / 2]), np.vstack([after, after**2 / 2])


def _has_forgotten(start: Floats, now: Floats, memory: float) -> bool:
    """Whether no feature is correlated with its start by more than `memory`, give or take noise."""
    before, after = (x - x.mean(axis=1, keepdims=True) for x in _standardised(start, now))
    spreads = np.sqrt(np.square(before).sum(axis=1) * np.square(after).sum(axis=1))
    limit = memory + 2 / math.sqrt(now.shape[1])
    return bool(np.all((before * after).sum(axis=1) <= limit * spreads + 1e-9))


def _has_drifted(start: Floats, now: Floats) -> bool:
    """Whether any feature's mean has changed by more than two samples would differ."""
    before, after = _standardised(start, now)
    return bool(np.any(np.abs((after - before).mean(axis=1)) > 7 / math.sqrt(now.shape[1])))
