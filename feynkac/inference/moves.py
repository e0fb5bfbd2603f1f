"""The particle marginal Metropolis–Hastings move, and the target that it leaves invariant."""

from typing import Any, NamedTuple

import numpy as np

from feynkac.arrays import Floats
from feynkac.engines.clouds import INCREMENT, MOMENTS
from feynkac.inference.faults import Faults
from feynkac.inference.filter_bank import Bank, Rows
from feynkac.inference.priors import Points
from feynkac.inference.problems import Problem
from feynkac.inference.proposals import Kernel
from feynkac.randomness import draw_keys


class Population(NamedTuple):
    """Parameter values, each with its filter."""

    points: Points
    bank: Bank

    def take(self, rows: Rows) -> "Population":
        """These members: a copy, unless `rows` is a slice."""
        return Population(self.points.take(rows), self.bank.take(rows))

    def replaced(self, mask: np.ndarray, other: "Population") -> "Population":
        """The members of `other` where `mask` holds, and otherwise these."""
        bank = self.bank.take(np.arange(len(mask)))
        bank.overwrite(mask, other.bank)
        return Population(self.points.replaced(mask, other.points), bank)

    def snapshot(self) -> dict[str, Any]:
        """What a checkpoint keeps."""
        return self.points._asdict() | {"bank": self.bank.snapshot()}

    @classmethod
    def from_snapshot(cls, saved: dict[str, Any]) -> "Population":
        """The population that `snapshot` was taken from."""
        return cls(
            Points(*(saved[name] for name in Points._fields)), Bank.from_snapshot(saved["bank"])
        )


class Target(NamedTuple):
    """The prior times the estimated likelihood to the power `temperature`.

    If it `is_by_time`, only the latest observation's factor of the likelihood is tempered.
    """

    problem: Problem
    faults: Faults
    temperature: float = 1.0
    is_by_time: bool = False

    def tempered_part(self, bank: Bank) -> Floats:
        """The log of what is raised to the temperature; −inf for a filter that has failed."""
        total = bank.log_likelihood
        if not self.is_by_time:
            return total
        return np.where(total > -np.inf, bank.records[:, INCREMENT], -np.inf)

    def log_likelihood(self, bank: Bank) -> Floats:
        """The log of the target over the prior."""
        total = bank.log_likelihood
        if self.temperature == 1:
            return total
        if not self.is_by_time:
            return self.temperature * total
        latest = np.where(total > -np.inf, bank.records[:, INCREMENT], 0.0)
        return total - (1 - self.temperature) * latest

    def log_density(self, population: Population) -> Floats:
        """The target's unnormalised log-density."""
        return population.points.log_prior + self.log_likelihood(population.bank)

    def filters(self, points: Points, like: Bank, rng: np.random.Generator) -> Bank:
        """New filters for `points` that can take the place of those in `like`."""
        problem, n_x, stop = self.problem, like.n_x, like.n_taken
        if not self.is_by_time or like.records.shape[1] == MOMENTS:
            has_states = like.clouds.size > 0
            return problem.run(points, n_x, stop, rng, self.faults, with_states=has_states)
        # The latest step is not yet summarised, so it must come with its moments.
        if stop == 1:
            bank = problem.unstarted(points, n_x)
        else:
            bank = problem.run(points, n_x, stop - 1, rng, self.faults, with_states=True)
        keys = draw_keys(rng, len(points.u))
        return problem.advance(bank, points.values, keys, stop, self.faults, with_moments=True)


def is_accepted(
    log_target: Floats, old_log_target: Floats, log_ratio: Floats | float, rng: np.random.Generator
) -> np.ndarray:
    """The Metropolis–Hastings decision for each proposal."""
    with np.errstate(invalid="ignore"):
        return -rng.standard_exponential(len(log_target)) < log_target - old_log_target + log_ratio


def pmmh_move(
    target: Target, population: Population, kernel: Kernel, rng: np.random.Generator
) -> tuple[Population, np.ndarray, Floats]:
    """Move each member once, leaving `target` invariant.

    Returns the population, who moved, and the log importance weights of the independent
    proposals. The bank is changed in place, so it must be a copy.
    """
    points, bank = population
    drawn = kernel.draw(points.u, rng)
    proposed = target.problem.prior.at(drawn.u)
    filters = target.filters(proposed, bank, rng)
    new = target.log_density(Population(proposed, filters))
    moved = is_accepted(new, target.log_density(population), drawn.log_ratio, rng)
    if moved.any():
        bank.overwrite(moved, filters)
        if target.is_by_time:
            bank.records[moved] = filters.records[moved]
        population = Population(points.replaced(moved, proposed), bank)
    return population, moved, new[drawn.is_independent] - drawn.log_density
