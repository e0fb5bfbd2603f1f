"""The particle marginal Metropolis–Hastings move, and its proposal."""

import math
from typing import Any, NamedTuple

import numpy as np

from feynkac.arrays import Floats
from feynkac.inference.banks import Bank, Faults
from feynkac.inference.priors import Points
from feynkac.inference.problems import Problem
from feynkac.resampling import systematic
from feynkac.weights import effective_distinct

MAX_MOVES = 30
_DEGREES_OF_FREEDOM = 5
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


class Proposal(NamedTuple):
    """A mean and a Cholesky factor in the unconstrained space, and the proposals made from them."""

    mean: Floats
    factor: Floats

    @classmethod
    def around(cls, u: Floats) -> "Proposal":
        """A first guess from prior draws, which may have heavy tails or be very few."""
        low, middle, high = np.quantile(u, [0.16, 0.5, 0.84], axis=0)
        return cls(middle, np.diag(np.where(high > low, (high - low) / 2, 1.0)))

    def refitted(self, u: Floats, weights: Floats | None = None) -> "Proposal":
        """The weighted mean and covariance of `u`.

        Some of the old variance is added, as much as a quarter if the points have collapsed to
        one, so the covariance is always positive definite and shrinks no faster than is known.
        """
        weights = np.full(len(u), 1 / len(u)) if weights is None else weights
        if not u.shape[1]:
            return self
        u, weights = u[weights > 0], weights[weights > 0]
        mean = np.einsum("i,ij->j", weights, u)
        covariance = np.einsum("i,ij,ik->jk", weights, u - mean, u - mean)
        n_distinct = effective_distinct(u.sum(axis=1), weights)
        floor = (
            np.square(self.factor).sum(axis=1) / (4 * n_distinct**2) + 1e-12 * covariance.diagonal()
        )
        return Proposal(mean, np.linalg.cholesky(covariance + np.diag(floor + 1e-300)))

    def draw(
        self, u: Floats, rng: np.random.Generator, *, is_rough: bool = False
    ) -> tuple[Floats, Floats]:
        """Proposals from `u`, and the log of the ratio of backward to forward proposal density.

        Half are random walks, of the scale that suits a Gaussian or somewhat less. The others
        are independent Student draws, which cross the posterior in one step when the fit is
        good. While the fit `is_rough`, all are walks, on a wide range of scales.
        """
        n, size = u.shape
        steps = np.einsum("jk,ik->ij", self.factor, rng.standard_normal((n, size)))
        scales = (
            2.38 / math.sqrt(max(size, 1)) * (0.01 if is_rough else 0.3) ** rng.random((n, 1)) ** 2
        )
        if is_rough or not size:
            return u + scales * steps, np.zeros(n)
        is_independent = np.less(rng.random(n), 0.5)
        stretch = np.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM, (n, 1)))
        proposed = np.where(
            is_independent[:, None], self.mean + stretch * steps, u + scales * steps
        )
        kernel = np.log1p(self.distances(np.concatenate([proposed, u])) / _DEGREES_OF_FREEDOM)
        return proposed, is_independent * (_DEGREES_OF_FREEDOM + size) / 2 * (
            kernel[:n] - kernel[n:]
        )

    def distances(self, u: Floats) -> Floats:
        """The squared Mahalanobis distance of each point from the mean."""
        return np.square(np.einsum("jk,ik->ij", np.linalg.inv(self.factor), u - self.mean)).sum(
            axis=1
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
) -> tuple[Population, np.ndarray]:
    """Move each member once, leaving prior × (estimated likelihood)^temperature invariant.

    Returns the population and who moved. The bank is changed in place, so it must be a copy.
    """
    points, bank = population
    u, log_ratio = proposal.draw(points.u, rng, is_rough=is_rough)
    proposed = problem.prior.at(u)
    filters = problem.run(
        proposed, bank.n_x, bank.n_taken, rng, faults, with_states=bank.clouds.size > 0
    )
    moved = is_accepted(
        proposed.log_prior + temperature * filters.log_likelihood,
        points.log_prior + temperature * bank.log_likelihood,
        log_ratio,
        rng,
    )
    bank.overwrite(moved, filters)
    return Population(points.replaced(moved, proposed), bank), moved


class Rejuvenation(NamedTuple):
    """An equally weighted population after its moves, and how they went."""

    population: Population
    proposal: Proposal
    n_moves: int
    acceptance_rate: float


def rejuvenate(
    problem: Problem,
    population: Population,
    weights: Floats,
    proposal: Proposal,
    n_moves: int | str,
    rng: np.random.Generator,
    faults: Faults,
    temperature: float = 1.0,
) -> Rejuvenation:
    """Resample, then move `n_moves` times or, for "auto", until the cloud has mixed."""
    proposal = proposal.refitted(population.points.u, weights)
    population = population.take(systematic(weights, rng=rng))
    start = population.points.u
    rates: list[float] = []
    while len(rates) < (MAX_MOVES if isinstance(n_moves, str) else n_moves):
        population, moved = pmmh_move(
            problem, population, proposal, rng, faults, temperature=temperature
        )
        rates.append(moved.mean())
        proposal = proposal.refitted(population.points.u)
        # Independent of its start, a point would on average be two variances from it, squared.
        travelled = np.square(population.points.u - start).mean(axis=0)
        if n_moves == "auto" and np.all(
            travelled >= _MIXED * 2 * np.square(proposal.factor).sum(axis=1)
        ):
            break
    return Rejuvenation(
        population, proposal, len(rates), float(np.mean(rates)) if rates else math.nan
    )
