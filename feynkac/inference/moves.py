"""The particle marginal Metropolis–Hastings move, and rejuvenation by it."""

import math
from typing import Any, NamedTuple

import numpy as np

from feynkac.arrays import Floats
from feynkac.inference.banks import Bank, Faults
from feynkac.inference.evidence import Evidence
from feynkac.inference.priors import Points
from feynkac.inference.problems import Problem
from feynkac.inference.proposals import Proposal
from feynkac.resampling import systematic

MAX_MOVES = 30
_MIXED = 0.75


class Population(NamedTuple):
    """Parameter values, each with its filter."""

    points: Points
    bank: Bank

    def take(self, rows: Any) -> "Population":
        """A copy of these members."""
        return Population(self.points.take(rows), self.bank.take(rows))

    def snapshot(self) -> dict[str, Any]:
        """What a checkpoint keeps."""
        return self.points._asdict() | {"bank": self.bank.snapshot()}

    @classmethod
    def from_snapshot(cls, saved: dict[str, Any]) -> "Population":
        """The population that `snapshot` was taken from."""
        return cls(
            Points(*(saved[name] for name in Points._fields)), Bank.from_snapshot(saved["bank"])
        )


def is_accepted(
    log_target: Floats, old_log_target: Floats, log_ratio: Any, rng: np.random.Generator
) -> np.ndarray:
    """The Metropolis–Hastings decision for each proposal."""
    with np.errstate(invalid="ignore"):
        return -rng.standard_exponential(len(log_target)) < log_target - old_log_target + log_ratio


def pmmh_move(
    problem: Problem,
    population: Population,
    proposal: Proposal,
    rng: np.random.Generator,
    faults: Faults,
    *,
    temperature: float = 1.0,
    is_rough: bool = False,
) -> tuple[Population, np.ndarray, Floats]:
    """Move each member once, leaving prior × (estimated likelihood)^temperature invariant.

    Returns the population, who moved, and the log importance weights of the independent
    proposals. The bank is changed in place, so it must be a copy.
    """
    points, bank = population
    drawn = proposal.draw(points.u, rng, is_rough=is_rough)
    proposed, has_states = problem.prior.at(drawn.u), bank.clouds.size > 0
    filters = problem.run(proposed, bank.n_x, bank.n_taken, rng, faults, with_states=has_states)
    old = points.log_prior + temperature * bank.log_likelihood
    new = proposed.log_prior + temperature * filters.log_likelihood
    moved = is_accepted(new, old, drawn.log_ratio, rng)
    bank.overwrite(moved, filters)
    log_importance = new[drawn.is_independent] - drawn.log_density
    return Population(points.replaced(moved, proposed), bank), moved, log_importance


class Rejuvenation(NamedTuple):
    """An equally weighted population after its moves, and how they went."""

    population: Population
    proposal: Proposal
    n_moves: int
    acceptance_rate: float
    evidence: Evidence


def rejuvenate(
    problem: Problem,
    population: Population,
    weights: Floats,
    proposal: Proposal,
    evidence: Evidence,
    n_moves: int | str,
    rng: np.random.Generator,
    faults: Faults,
    temperature: float = 1.0,
) -> Rejuvenation:
    """Resample, then move `n_moves` times or, for "auto", until the cloud has mixed."""
    proposal = proposal.refitted(population.points.u, weights)
    population = population.take(systematic(weights, rng=rng))
    start, importance = population.points.u, [np.empty(0)]
    rates: list[float] = []
    while len(rates) < (MAX_MOVES if isinstance(n_moves, str) else n_moves):
        population, moved, log_weights = pmmh_move(
            problem, population, proposal, rng, faults, temperature=temperature
        )
        rates.append(moved.mean())
        importance.append(log_weights)
        proposal = proposal.refitted(population.points.u)
        if n_moves == "auto" and _has_mixed(start, population.points.u, proposal):
            break
    rate = float(np.mean(rates)) if rates else math.nan
    evidence = evidence.rejuvenated(weights, np.concatenate(importance))
    return Rejuvenation(population, proposal, len(rates), rate, evidence)


def _has_mixed(start: Floats, u: Floats, fitted: Proposal) -> bool:
    """Independent of its start, a point's squared distance from it would average two variances."""
    variances = np.square(fitted.factor).sum(axis=1)
    return bool(np.all(np.square(u - start).mean(axis=0) >= _MIXED * 2 * variances))
