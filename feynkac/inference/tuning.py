"""Chooses the number of state particles by the noise of the likelihood at one fixed θ."""

import math
from typing import Any

import numpy as np

from feynkac.arrays import Floats
from feynkac.engines.clouds import stride_for
from feynkac.errors import DegenerateWeightsError, whole_number
from feynkac.inference import tempering
from feynkac.inference.faults import Faults
from feynkac.inference.moves import Target
from feynkac.inference.priors import Points
from feynkac.inference.problems import Problem
from feynkac.inference.proposals import Ellipsoid
from feynkac.inference.rejuvenation import Plan, Swarm, rejuvenate
from feynkac.weights import normalise

FIRST_N_X, MAX_N_X = 128, 8192
TOLERATED_VARIANCE, TARGET_VARIANCE = 1.5, 0.7
"""Of the log-likelihood. Near 1, PMMH gets the most effective draws for its time."""
_N_REPLICATES = 48
PILOT_SIZE = 64
_NOISY_PILOT, _NOISY_STEPS = Plan(3, memory=0.5, scouts=0.5), 40
_EXACT_PILOT, _EXACT_STEPS = Plan(60, memory=0.2, scouts=0.5), 300


def auto_or_number(name: str, value: Any, minimum: int = 1) -> Any:
    """An option that is ``"auto"`` or a whole number."""
    if isinstance(value, str) and value != "auto":
        raise ValueError(f'{name} must be "auto" or a whole number, not {value!r}.')
    return value if isinstance(value, str) else whole_number(name, value, minimum)


def most_central(points: Points, ellipsoid: Ellipsoid, weights: Floats | float = 1.0) -> Points:
    """The member nearest the mean, which unlike the mean is known to be valid."""
    distances = ellipsoid.distances(points.u) if points.u.size else np.zeros(len(points.u))
    return points.take([int(np.argmin(np.where(weights > 0, distances, np.inf)))])


def replicates(
    problem: Problem, point: Points, n_x: int, stop: int, rng: np.random.Generator
) -> np.ndarray:
    """Independent estimates of the log-likelihood at one `point`."""
    copies = point.take(np.zeros(_N_REPLICATES, int))
    return problem.run(copies, n_x, stop, rng, Faults()).log_likelihood


def enough_particles(
    problem: Problem,
    point: Points,
    n_x: int,
    stop: int,
    rng: np.random.Generator,
    tolerated: float = TOLERATED_VARIANCE,
) -> int:
    """`n_x` if the log-likelihood's variance at `point` is `tolerated`, or else a larger number."""
    while not problem.is_exact:
        estimates = replicates(problem, point, n_x, stop, rng)
        variance = estimates.var(ddof=1) if np.isfinite(estimates).all() else math.inf
        if variance <= tolerated or n_x >= MAX_N_X:
            # Only the latest verdict counts, and a variance a little too high only costs time.
            problem.noise_at_cap = float(variance) if variance > 2 * tolerated else None
            break
        growth = min(variance / (TARGET_VARIANCE * min(tolerated, 1.0)), 8.0)
        n_x = min(stride_for(math.ceil(n_x * growth)), MAX_N_X)
    return n_x


def noise_warning(problem: Problem) -> str | None:
    """What to tell the user if even the most particles that "auto" allows were too few."""
    if problem.noise_at_cap is None:
        return None
    return (
        f"With n_x at its cap of {MAX_N_X}, the log-likelihood's variance is still "
        f"{problem.noise_at_cap:.3g}, so the results are unreliable. Set a larger n_x, or check "
        "the data for outliers."
    )


def pilot(
    problem: Problem, rng: np.random.Generator, n_theta: int = PILOT_SIZE
) -> tuple[int, Swarm]:
    """A small tempered run finds the posterior; return the `n_x` that suits it, and its cloud."""
    target, n_x = Target(problem, Faults(), 0.0), 1 if problem.is_exact else FIRST_N_X
    while True:
        try:
            swarm = tempering.from_prior(problem, n_theta, n_x, rng, target.faults)
            break
        except DegenerateWeightsError:
            if n_x >= MAX_N_X or problem.is_exact:
                raise
            n_x *= 4
    plan, n_steps = (
        (_EXACT_PILOT, _EXACT_STEPS) if problem.is_exact else (_NOISY_PILOT, _NOISY_STEPS)
    )
    for _ in range(n_steps):
        if target.temperature < 1:
            target, swarm, log_weights, _ = tempering.heat(target, swarm, 0.5)
            swarm = rejuvenate(target, swarm, normalise(log_weights)[0], plan, rng)[0]
    point = most_central(swarm.population.points, swarm.ellipsoid)
    stop = len(problem.observations)
    return enough_particles(problem, point, n_x, stop, rng, tolerated=1.0), swarm
