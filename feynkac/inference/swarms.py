"""What the two SMC samplers share: their options, their Monte Carlo errors and their warnings."""

from collections.abc import Iterable
from typing import Any, Protocol, TypeVar

import numpy as np

from feynkac.arrays import Floats
from feynkac.collectors.base import Collector
from feynkac.errors import whole_number
from feynkac.inference import tuning
from feynkac.inference.base import Sampler, State, StepT
from feynkac.inference.climbs import flatness_warning
from feynkac.inference.lineage import has_collapsed
from feynkac.inference.posterior import Posterior
from feynkac.inference.problems import Problem
from feynkac.inference.proposing import Proposal
from feynkac.inference.rejuvenation import Plan, Swarm
from feynkac.randomness import Seed
from feynkac.weights import effective_distinct, effective_size

_MAX_LOG_Z_ERROR = 0.5
_MIN_ESS, _MIN_ESS_SHARE = 100, 0.05


class SwarmState(State, Protocol):
    """What the state of an SMC sampler has besides."""

    @property
    def swarm(self) -> Swarm:
        """The θ-particles."""

    @property
    def weights(self) -> Floats:
        """Their normalised weights."""

    @property
    def correction(self) -> float:
        """What the latest step added to the log-evidence besides its increment."""


SwarmStateT = TypeVar("SwarmStateT", bound=SwarmState)


class SwarmSampler(Sampler[StepT, SwarmStateT]):
    """A sampler whose posterior is a weighted cloud of θ-particles."""

    def __init__(
        self,
        problem: Problem,
        n_theta: int,
        n_x: int | str,
        n_moves: int | str,
        proposal: Proposal | None,
        collectors: Iterable[Collector],
        rng: Seed,
    ) -> None:
        super().__init__(problem, n_x, proposal, collectors, rng)
        self._n_theta = whole_number("n_theta", n_theta)
        self._n_moves = tuning.auto_or_number("n_moves", n_moves, 0)
        self._plan = Plan.of(self._n_moves, problem.is_exact, proposal)

    def _weighted_values(self) -> tuple[Floats, Floats]:
        state = self._latest()
        return state.values, state.weights

    def _valid_values(self) -> Floats:
        state = self._latest()
        return state.values[state.weights.argmax()]

    def _posterior(self, values: Floats, weights: Floats) -> Posterior:
        by_name = self._problem.prior.by_name
        return Posterior(by_name(values), weights, sizes=by_name(self._effective_sizes()))

    def _effective_sizes(self) -> Floats:
        state = self._latest()
        swarm, weights = state.swarm, state.weights
        n_distinct = effective_distinct(swarm.population.points.u.sum(axis=1), weights)
        return np.minimum(swarm.lineage.effective_sizes(weights, state.values), n_distinct)

    def _evidence(self) -> tuple[float, float]:
        state = self._latest()
        return state.swarm.evidence.log_z, state.swarm.log_z_error(state.weights)

    def _summarise(self) -> dict[str, Any]:
        return super()._summarise() | {"log_z_correction": self._latest().correction}

    def _diagnose(self) -> str | None:
        """Why the fit as it stands should not be trusted. Trouble that has passed is no reason."""
        troubles, error, n = [], self._evidence()[1], self._n_theta
        sizes = self._problem.prior.by_name(self._effective_sizes())
        collapses = np.flatnonzero(has_collapsed(self._summaries.read(self.t + 1)["ess"], n))
        if error > _MAX_LOG_Z_ERROR and len(collapses):
            troubles.append(f"the θ-particles collapsed at step {collapses[-1]}")
        if not self._latest().swarm.is_settled:
            troubles.append("the last rejuvenation ended before the θ-particles had mixed")
        if error > _MAX_LOG_Z_ERROR:
            troubles.append(f"log_z has a standard error of about {error:.1f}")
        name = min(sizes, key=lambda name: sizes[name].min(), default=None)
        if name is not None and sizes[name].min() < min(_MIN_ESS, _MIN_ESS_SHARE * n):
            troubles.append(f"{name} has only {sizes[name].min():.0f} effective draws of {n}")
        if not troubles:
            state, rng = self._latest(), self._streams.generator("flatness")
            heights = state.swarm.population.bank.log_likelihood[state.weights > 0]
            return flatness_warning(self._problem, heights, rng)
        return f"The fit is unreliable: {'; '.join(troubles)}. {self._remedy()}"

    def _is_in_lasting_trouble(self) -> bool:
        """A quick test for what one more rejuvenation is unlikely to mend."""
        swarm, ess = self._latest().swarm, effective_size(self._latest().weights)
        return (
            not swarm.is_settled
            or swarm.evidence.variance > _MAX_LOG_Z_ERROR**2
            or bool(has_collapsed(ess, self._n_theta))
            or self._problem.noise_at_cap is not None
        )

    def _remedy(self) -> str:
        options = "n_theta" if self._problem.is_exact else "n_x or n_theta"
        if self._n_moves != "auto":
            return f'Check the data for outliers, raise {options}, or use n_moves="auto".'
        return (
            f"Check the data for outliers, raise {options}, or reparametrise the model so that "
            "its parameters depend less on each other."
        )

    def _planned_filter_steps(self) -> float:
        return self._n_theta * len(self._problem.observations)

    def _settings(self) -> dict[str, Any]:
        return {"n_theta": self._n_theta, "n_moves": self._n_moves}
