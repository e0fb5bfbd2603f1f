"""Looks far from the θ-particles for posterior mass that they have missed.

Half of the scouts are draws from the prior. The others are particles with one coordinate shifted
by the difference of two prior draws, which finds a far mode also among many parameters.
"""

import math

import numpy as np

from feynkac.arrays import Floats
from feynkac.inference.faults import Faults
from feynkac.inference.moves import Population, Target
from feynkac.inference.proposals import Ellipsoid, Fitted
from feynkac.resampling import systematic

_MAX_FINDS = 20
_MIN_MISSED = 0.5


def scout(
    target: Target,
    population: Population,
    weights: Floats,
    ellipsoid: Ellipsoid,
    n: int,
    rng: np.random.Generator,
    fitted: Fitted | None = None,
) -> Floats:
    """The points, among about `n` tried, that each stand for much mass outside the cloud.

    A scout stands for a mass of π/(n g) if it had the density g, but for no more than π/(N q)
    where the N particles, whose density q is `fitted`, already have the ground covered.
    """
    problem, u, half = target.problem, population.points.u, max(n // 2, 2)
    if not u.shape[1]:
        return u[:0]
    origins = population.take(rng.permutation(systematic(weights, half, rng=rng)))
    drawn, shifted = problem.prior.draw(half, rng).u, origins.points.u.copy()
    rows, columns = np.arange(half), rng.integers(u.shape[1], size=half)
    with np.errstate(all="ignore"):
        shifted[rows, columns] += drawn[rows, columns] - drawn[rows - 1, columns]
        points = problem.prior.at(np.concatenate([drawn, shifted]))
        bank = problem.run(points, origins.bank.n_x, origins.bank.n_taken, rng, Faults())
        found, home = target.log_density(Population(points, bank)), target.log_density(origins)
        if not np.any(found > np.median(home) - math.log(half)):
            return u[:0]
        fitted = fitted or Fitted.to(u, weights, ellipsoid.refitted(u, weights))
        log_z = np.median(home - fitted.log_density(origins.points.u))
        by_scouts = found - np.concatenate([points.log_prior[:half] + log_z, home]) - math.log(half)
        by_cloud = found - log_z - fitted.log_density(points.u) - math.log(len(u))
        missed = np.minimum(by_scouts, by_cloud)
    best = np.argsort(-missed, kind="stable")[:_MAX_FINDS]
    return points.u[best[missed[best] > math.log(_MIN_MISSED)]]
