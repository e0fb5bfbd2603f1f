"""Runs the filters of a chain's independent proposals ahead of their iterations, many at a time.

Such a proposal does not depend on where the chain is. One call for many of them costs little more
Python than a call for one, and can use every core even if there is only one chain.
"""

from typing import NamedTuple

import numpy as np

from feynkac.arrays import Floats
from feynkac.inference.filter_bank import Bank
from feynkac.inference.moves import Population, Target
from feynkac.inference.proposals import Fitted
from feynkac.randomness import draw_keys

BLOCK = 64
"""The iterations whose random numbers are drawn together, however many of them are prefetched."""


class Prefetched(NamedTuple):
    """Draws from `fitted` with their filters; `rows` has those of each iteration.

    A chain takes its draw if its own log importance weight is below the draw's `bars`, which is
    the draw's log-weight less the log of a uniform number.
    """

    fitted: Fitted
    rows: dict[int, slice]
    population: Population
    bars: Floats

    @classmethod
    def draw(
        cls,
        target: Target,
        fitted: Fitted,
        iterations: list[int],
        like: Bank,
        rng: np.random.Generator,
    ) -> "Prefetched":
        """For `iterations` of one block, whose stream is `rng`, and the chains' filters `like`."""
        n, problem = len(like.records), target.problem
        u, log_density = fitted.sample(BLOCK * n, rng)
        keys, slack = draw_keys(rng, BLOCK * n), rng.standard_exponential(BLOCK * n)
        used = np.arange(BLOCK * n).reshape(BLOCK, n)[np.array(iterations) % BLOCK].ravel()
        points = problem.prior.at(u[used])
        bank = problem.run_with_keys(points, like.n_x, like.n_taken, keys[used], target.faults)
        population = Population(points, bank)
        bars = target.log_density(population) - log_density[used] + slack[used]
        rows = {t: slice(i * n, (i + 1) * n) for i, t in enumerate(iterations)}
        return cls(fitted, rows, population, bars)

    def move(self, target: Target, chains: Population, t: int) -> tuple[Population, np.ndarray]:
        """Make the Metropolis–Hastings move of iteration `t`; return the chains, and who moved."""
        rows = self.rows[t]
        log_weights = target.log_density(chains) - self.fitted.log_density(chains.points.u)
        moved = log_weights < self.bars[rows]
        if n_moved := np.count_nonzero(moved):
            drawn = self.population.take(rows)
            chains = drawn if n_moved == len(moved) else chains.replaced(moved, drawn)
        return chains, moved
