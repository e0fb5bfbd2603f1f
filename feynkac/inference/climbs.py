"""Climbs an exact likelihood, to find a peak of the posterior that no scout would land on.

Under a prior on the wrong scale, tempering settles where the data is all noise. Under a vague one,
the likelihood can be flat wherever a draw falls. The likelihood's own peak is near the missed mode
in both cases. Its mass is measured by importance sampling, so a spike with no mass misleads nobody.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from feynkac.arrays import Floats
from feynkac.inference.evidence import Evidence
from feynkac.inference.faults import Faults
from feynkac.inference.lineage import Lineage
from feynkac.inference.moves import Population, Target
from feynkac.inference.peaks import find_peak
from feynkac.inference.problems import Problem
from feynkac.inference.proposals import Ellipsoid, Fitted
from feynkac.inference.rejuvenation import Plan, Swarm, rejuvenate
from feynkac.inference.surfaces import Region
from feynkac.resampling import systematic
from feynkac.weights import normalise

_STARTS, _STARTS_IF_FLAT, _DECADES = 1, 10, 5  # the first two are for each θ-particle
_MAX_BATCHES, _MAX_POINTS, _MAX_SIZE = 100, 40_000, 50  # of one climb
_N_DRAWS, _MIN_MISSED_SHARE, _MAX_RESCUES = 200, 0.2, 3
_FLAT = 1e-3


class Missed(NamedTuple):
    """A law about a peak that the θ-particles have missed, and a fit to those particles.

    In the coordinates that are not free, the whole numbers of `top` are kept.
    """

    top: Floats
    is_free: np.ndarray
    local: Fitted
    cloud: Fitted

    def sample(self, n: int, rng: np.random.Generator) -> Floats:
        """`n` draws about the peak."""
        u = np.rint(self.top) + rng.uniform(-0.5, 0.5, (n, len(self.top)))
        u[:, self.is_free] = self.local.sample(n, rng)[0]
        return u

    def log_density(self, u: Floats) -> Floats:
        """The log-density of such draws at each row of `u`."""
        is_alike = (self.is_free | (np.rint(u) == np.rint(self.top))).all(axis=1)
        free = np.ascontiguousarray(u[:, self.is_free])
        return np.where(is_alike, self.local.log_density(free), -np.inf)


def missed_peak(
    problem: Problem, swarm: Swarm, weights: Floats, rng: np.random.Generator
) -> Missed | None:
    """A peak of the posterior that has much mass where the θ-particles are not, if one is found."""
    u, is_free = swarm.population.points.u, ~problem.prior.is_whole
    if not problem.is_exact or not 0 < is_free.sum() <= _MAX_SIZE:
        return None
    stop, cloud = swarm.population.bank.n_taken, swarm.population.take(systematic(weights, rng=rng))

    def log_likelihood(at: Floats) -> Floats:
        return problem.run(problem.prior.at(at), 1, stop, rng, Faults()).log_likelihood

    def log_posterior(at: Floats) -> Floats:
        return log_likelihood(at) + problem.prior.at(at).log_prior

    with np.errstate(all="ignore"):
        ellipsoid, starts = swarm.ellipsoid.refitted(u, weights), _starts(problem, cloud, rng)
        top = starts[log_likelihood(starts).argmax()]
        axes = np.diag(np.linalg.norm(ellipsoid.factor, axis=1)[is_free])
        top, _ = _climb(log_likelihood, top, is_free, axes)
        top, axes = _climb(log_posterior, top, is_free, axes)
        local = Fitted(Ellipsoid(top[is_free], _triangular(axes)).student())
        fitted = Fitted.to(u, weights, ellipsoid)
        peak = Missed(top, is_free, local, fitted)
        draws, home = peak.sample(_N_DRAWS, rng), Target(problem, Faults()).log_density(cloud)
        found = log_posterior(draws) - np.median(home - fitted.log_density(cloud.points.u))
        is_missed = found - fitted.log_density(draws) > math.log(len(u))
        share = np.exp(found - peak.log_density(draws))[is_missed].sum() / _N_DRAWS
    return peak if share > _MIN_MISSED_SHARE else None


def with_missed_peak(
    target: Target, swarm: Swarm, plan: Plan, rng: np.random.Generator
) -> tuple[Swarm, list[float]]:
    """An equally weighted `swarm` at temperature 1, drawn afresh if it has missed a peak.

    Half of the new draws are about the peak and half about the old particles. They are weighted,
    which also gives the evidence, and rejuvenated. Returns the moves' acceptance rates too.
    """
    n, bank = len(swarm.population.points.u), swarm.population.bank
    rates: list[float] = []
    for _ in range(_MAX_RESCUES):
        if (peak := missed_peak(target.problem, swarm, np.full(n, 1 / n), rng)) is None:
            return swarm, rates
        u = np.where(rng.random((n, 1)) < 0.5, peak.sample(n, rng), peak.cloud.sample(n, rng)[0])
        points = target.problem.prior.at(u)
        fresh = Population(points, target.filters(points, bank, rng))
        log_density = np.logaddexp(peak.log_density(u), peak.cloud.log_density(u)) - math.log(2)
        if not np.any(fresh.bank.log_likelihood > -np.inf):
            continue
        weights, log_total = normalise(target.log_density(fresh) - log_density)
        ellipsoid = Ellipsoid.around(u[systematic(weights, rng=rng)])
        swarm = Swarm(fresh, ellipsoid, Evidence(log_total - math.log(n)), Lineage.unrelated(n))
        swarm, more = rejuvenate(target, swarm, weights, plan, rng)
        rates += more
    return swarm._replace(is_settled=False), rates


def flatness_warning(
    problem: Problem, log_likelihoods: Floats, rng: np.random.Generator
) -> str | None:
    """What to tell the user if prior draws all have the `log_likelihoods` of the posterior's."""
    if not problem.is_exact or not problem.prior.size or np.ptp(log_likelihoods) > _FLAT:
        return None
    if abs(log_likelihoods.max()) < _FLAT:  # missing data, or counts that could not fit better
        return None
    points = problem.prior.draw(_N_DRAWS, rng)
    bank = problem.run(points, 1, len(problem.observations), rng, Faults())
    if np.mean(np.abs(bank.log_likelihood - log_likelihoods.max()) < _FLAT) < 0.95:
        return None
    return (
        "The data did not move the prior: the likelihood is the same at every parameter value that "
        "was tried, so a narrow peak may have been missed. Narrow the prior to the data's scale, "
        "and check that the model uses its parameters."
    )


def _starts(problem: Problem, cloud: Population, rng: np.random.Generator) -> Floats:
    """The particles, with some coordinates drawn from a prior that is shrunk towards its middle."""
    u, is_flat = cloud.points.u, np.ptp(cloud.bank.log_likelihood) < _FLAT
    u = np.tile(u, (_STARTS_IF_FLAT if is_flat else _STARTS, 1))
    drawn = problem.prior.draw(len(u), rng).u
    middle, spread = Ellipsoid.around(drawn)
    # The median of a vague prior's draws is far from 0 on the data's scale, but only by chance.
    middle = np.where(np.abs(middle) < spread.diagonal() / 4, 0.0, middle)
    shrunk = middle + (drawn - middle) * 10 ** rng.uniform(-_DECADES, 0, (len(u), 1))
    is_changed = (rng.random(u.shape) < rng.uniform(0, 2, (len(u), 1))) & np.isfinite(shrunk)
    return np.where(is_changed, shrunk, u)


class _OutOfBudgetError(Exception):
    """Ends a climb on a likelihood that has no top, as in many hierarchical models."""


def _climb(
    function: Callable[[Floats], Floats], start: Floats, is_free: np.ndarray, axes: Floats
) -> tuple[Floats, Floats]:
    """The highest point reached in the free coordinates, and the axes of the peak if it has any."""
    best, height, n_batches, n_points = start, -math.inf, 0, 0

    def of_free(free: Floats) -> Floats:
        nonlocal best, height, n_batches, n_points
        n_batches, n_points = n_batches + 1, n_points + len(free)
        if n_batches > _MAX_BATCHES or n_points > _MAX_POINTS:
            raise _OutOfBudgetError
        u = np.tile(start, (len(free), 1))
        u[:, is_free] = free
        values = function(u)
        if values.max() > height:
            best, height = u[values.argmax()], values.max()
        return values

    with contextlib.suppress(_OutOfBudgetError, ValueError):  # SciPy refuses overflowing slopes
        axes = find_peak(of_free, Region(start[is_free], axes)).axes
    return best, axes


def _triangular(axes: Floats) -> Floats:
    """The Cholesky factor of ``axes @ axes.T``, without the product's loss of digits."""
    lower = np.linalg.qr(axes.T).R.T
    return lower * np.sign(lower.diagonal())
