"""One step along the path of targets prior × likelihood^temperature, from 0 to 1."""

import math
from typing import Any, NamedTuple

import numpy as np

from feynkac.arrays import Floats
from feynkac.errors import DegenerateWeightsError
from feynkac.inference.banks import Bank, Faults
from feynkac.inference.evidence import Evidence
from feynkac.inference.moves import Population, rejuvenate
from feynkac.inference.problems import Problem
from feynkac.inference.proposals import Proposal
from feynkac.weights import effective_size, normalise

_N_BISECTIONS = 60


class Tempered(NamedTuple):
    """An equally weighted population at a temperature, and how its last step went."""

    population: Population
    proposal: Proposal
    evidence: Evidence
    temperature: float = 0.0
    ess: float = math.nan
    n_moves: int = 0
    acceptance_rate: float = math.nan

    def snapshot(self) -> dict[str, Any]:
        """What a checkpoint keeps."""
        return self._asdict() | {
            "population": self.population.snapshot(),
            "proposal": tuple(self.proposal),
            "evidence": tuple(self.evidence),
        }

    @classmethod
    def from_snapshot(cls, saved: dict[str, Any]) -> "Tempered":
        """The state that `snapshot` was taken from."""
        parts: dict[str, Any] = {
            "population": Population.from_snapshot(saved["population"]),
            "proposal": Proposal(*saved["proposal"]),
            "evidence": Evidence(*saved["evidence"]),
        }
        return cls(**(saved | parts))


def from_prior(
    problem: Problem, n_theta: int, n_x: int, rng: np.random.Generator, faults: Faults
) -> Tempered:
    """Prior draws with their likelihood estimates."""
    points = problem.prior.draw(n_theta, rng)
    bank = problem.run(points, n_x, len(problem.observations), rng, faults)
    require_survivors(bank, faults)
    return Tempered(Population(points, bank), Proposal.around(points.u), Evidence())


def heat(
    problem: Problem,
    state: Tempered,
    fraction: float,
    n_moves: int | str,
    rng: np.random.Generator,
    faults: Faults,
) -> Tempered:
    """Raise the temperature until the ESS falls to `fraction`, then resample and move."""
    log_likelihood = state.population.bank.log_likelihood
    rise = _largest_rise(log_likelihood, 1 - state.temperature, fraction)
    temperature = 1.0 if rise == 1 - state.temperature else state.temperature + rise
    weights, log_total = normalise(rise * log_likelihood)
    evidence = state.evidence.plus(log_total - math.log(len(weights)))
    population, proposal, count, rate, evidence = rejuvenate(
        problem,
        state.population,
        weights,
        state.proposal,
        evidence,
        n_moves,
        rng,
        faults,
        temperature,
    )
    return Tempered(
        population, proposal, evidence, temperature, effective_size(weights), count, rate
    )


def require_survivors(bank: Bank, faults: Faults) -> None:
    """If every filter has failed, the fault is the model's or the data's: raise it."""
    if np.any(bank.log_likelihood > -np.inf):
        return
    error = faults.error or DegenerateWeightsError("Every parameter value has weight zero.")
    error.add_note(f"All {len(bank.records)} parameter values failed.")
    raise error


def _largest_rise(log_likelihood: Floats, room: float, fraction: float) -> float:
    # Failed filters drop out at any temperature, so the target is a share of the others.
    alive = log_likelihood[log_likelihood > -np.inf]

    def keeps_enough(rise: float) -> bool:
        return effective_size(normalise(rise * alive)[0]) >= fraction * len(alive)

    if keeps_enough(room):
        return room
    low, high = math.log(1e-300), math.log(room)  # a vague prior may need a very small first rise
    for _ in range(_N_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if keeps_enough(math.exp(middle)) else (low, middle)
    return math.exp(high)
