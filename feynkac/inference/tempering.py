"""One step along a path of tempered targets, from temperature 0 to 1."""

import math

import numpy as np

from feynkac.arrays import Floats
from feynkac.errors import DegenerateWeightsError
from feynkac.inference.evidence import Evidence
from feynkac.inference.faults import Faults
from feynkac.inference.filter_bank import Bank
from feynkac.inference.moves import Population, Target
from feynkac.inference.problems import Problem
from feynkac.inference.rejuvenation import Swarm
from feynkac.weights import effective_size, normalise

_N_BISECTIONS = 20
_MAX_BATCHES, _ENOUGH_ALIVE = 100, 0.01


def from_prior(
    problem: Problem, n_theta: int, n_x: int, rng: np.random.Generator, faults: Faults
) -> Swarm:
    """Prior draws with their likelihood estimates.

    If an exact likelihood is zero at all of them, more are drawn, and the evidence allows for that.
    """

    def draw() -> Population:
        points = problem.prior.draw(n_theta, rng)
        return Population(points, problem.run(points, n_x, len(problem.observations), rng, faults))

    population, n_batches = draw(), 1
    is_alive = population.bank.log_likelihood > -np.inf
    if problem.is_exact and problem.prior.size and faults.error is None and not is_alive.any():
        while n_batches < _MAX_BATCHES and is_alive.mean() < _ENOUGH_ALIVE:
            more, n_batches = draw(), n_batches + 1
            if (is_new := more.bank.log_likelihood > -np.inf).any():
                population = population.replaced(is_new, more) if is_alive.any() else more
                is_alive |= is_new
        if not is_alive.any():
            raise DegenerateWeightsError(
                f"Every parameter value has weight zero: the data is impossible under all "
                f"{n_batches * n_theta} prior draws. Narrow the prior to values that allow the "
                "data, or use SMC2, which closes in on them one observation at a time."
            )
    require_survivors(population.bank, faults)
    return Swarm.of(population)._replace(evidence=Evidence(-math.log(n_batches)))


def heat(
    target: Target, swarm: Swarm, fraction: float, log_weights: Floats | None = None
) -> tuple[Target, Swarm, Floats, float]:
    """Raise the temperature until the ESS has fallen by the factor `fraction`, or to 1.

    Returns the new target, the swarm with its evidence brought up to date, its normalised
    log-weights, and the log of the mean incremental weight. By default the weights start equal.
    """
    log_likelihood, room = target.tempered_part(swarm.population.bank), 1 - target.temperature
    if log_weights is None:
        log_weights = np.full(len(log_likelihood), -math.log(len(log_likelihood)))
    rise = _largest_rise(log_weights, log_likelihood, room, fraction)
    temperature = 1.0 if rise == room else target.temperature + rise
    log_weights = log_weights + rise * log_likelihood
    increment = normalise(log_weights)[1]
    swarm = swarm._replace(evidence=swarm.evidence.plus(increment))
    return target._replace(temperature=temperature), swarm, log_weights - increment, increment


def require_survivors(bank: Bank, faults: Faults) -> None:
    """If every filter has failed, the fault is the model's or the data's: raise it."""
    if np.any(bank.log_likelihood > -np.inf):
        return
    error = faults.error or DegenerateWeightsError("Every parameter value has weight zero.")
    error.add_note(f"All {len(bank.records)} parameter values failed.")
    raise error


def _largest_rise(
    log_weights: Floats, log_likelihood: Floats, room: float, fraction: float
) -> float:
    # Failed filters drop out at any temperature, so the aim is a share of the others' ESS.
    is_alive = log_likelihood > -np.inf
    log_weights, log_likelihood = log_weights[is_alive], log_likelihood[is_alive]

    def ess(rise: float) -> float:
        logs = log_weights + rise * log_likelihood
        return effective_size(np.exp(logs - logs.max()))

    least = fraction * ess(0.0)
    if ess(room) >= least:
        return room
    low, high = math.log(1e-300), math.log(room)  # a vague prior may need a very small first rise
    for _ in range(_N_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if ess(math.exp(middle)) >= least else (low, middle)
    return min(math.exp(high), room)
