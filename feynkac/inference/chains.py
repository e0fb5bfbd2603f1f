"""What the two chain methods share: iterations, warm-up, starting points and diagnostics."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from feynkac.arrays import Floats
from feynkac.collectors.base import Collector
from feynkac.errors import FeynkacError, whole_number
from feynkac.inference import tuning
from feynkac.inference.banks import Faults, joined
from feynkac.inference.base import Sampler
from feynkac.inference.moves import Population
from feynkac.inference.posterior import Posterior
from feynkac.inference.priors import Points
from feynkac.inference.problems import Problem
from feynkac.inference.proposals import Proposal
from feynkac.inference.tempering import require_survivors
from feynkac.randomness import Seed
from feynkac.resources.limits import require_memory
from feynkac.results.summaries import Summaries

_CANDIDATES_PER_CHAIN = 10
_MAX_SEARCHES = 20
_N_ADAPTATIONS, _MIN_ADAPTATION_GAP = 20, 10
_MAX_R_HAT, _MIN_ESS, _MIN_ACCEPTANCE = 1.05, 50, 0.02


class ChainStep(NamedTuple):
    """One iteration of all the chains of `PMMH` or `ParticleGibbs`.

    Attributes
    ----------
    t : int
        The iteration, counted from 0.
    is_warmup : bool
        Whether it belongs to the warm-up, which the posterior leaves out.
    acceptance_rate : float
        The share of this iteration's proposals that were accepted.
    """

    t: int
    is_warmup: bool
    acceptance_rate: float


class Chains(Sampler[ChainStep]):
    """Several Markov chains, taken forward together. A state also has ``points`` and ``moved``."""

    def __init__(
        self,
        problem: Problem,
        n_x: Any,
        n_iterations: int,
        n_chains: int,
        n_warmup: int | None,
        collectors: Iterable[Collector],
        rng: Seed,
    ) -> None:
        problem.observations.require_some(type(self).__name__)
        super().__init__(problem, n_x, collectors, rng)
        self._n_iterations = whole_number("n_iterations", n_iterations)
        self._n_chains = whole_number("n_chains", n_chains)
        self._n_warmup = (
            n_iterations // 4 if n_warmup is None else whole_number("n_warmup", n_warmup, 0)
        )
        if self._n_warmup >= n_iterations:
            raise ValueError(
                f"n_iterations ({n_iterations}) includes n_warmup ({n_warmup}), so must exceed it."
            )
        self._trace = Summaries()
        size = 8 * n_iterations * n_chains * (6 * problem.prior.size + 4)
        require_memory(
            size, f"{n_chains} chains of {n_iterations} iterations", "Use fewer of either."
        )
        problem.require_memory(
            n_chains * _CANDIDATES_PER_CHAIN, 1 if self._n_x == "auto" else self._n_x, 1
        )

    def _starting_points(
        self, rng: np.random.Generator, faults: Faults
    ) -> tuple[Population, Proposal]:
        """Each chain's best of a few prior draws, or members of the pilot run if there is one."""
        problem, stop, n = self._problem, len(self._problem.observations), self._n_chains
        if self._n_x == "auto":
            n_x, pilot = tuning.pilot(problem, rng)
            members, proposal = pilot.population.points, pilot.proposal
        else:
            n_x, members, proposal = self._n_x, None, None
        found: list[Population] = []
        for _ in range(_MAX_SEARCHES):
            count = n * _CANDIDATES_PER_CHAIN if members is None else n
            points = (
                problem.prior.draw(count, rng)
                if members is None
                else members.take(rng.permutation(max(n, len(members.u)))[:n] % len(members.u))
            )
            bank = problem.run(points, n_x, stop, rng, faults)
            proposal = proposal or Proposal.around(points.u)
            scores = (points.log_prior + bank.log_likelihood).reshape(n, -1)
            best = scores.argmax(axis=1) + np.arange(n) * scores.shape[1]
            found += [
                Population(points, bank).take([row]) for row in best if scores.flat[row] > -np.inf
            ]
            if len(found) >= n:
                break
        if not found:
            require_survivors(bank, faults)
        starts = [found[i % len(found)] for i in range(n)]
        points = Points(
            *(np.concatenate(each) for each in zip(*(s.points for s in starts), strict=True))
        )
        assert proposal is not None
        return Population(points, joined([start.bank for start in starts])), proposal

    def _adapted(self, proposal: Proposal, t: int) -> Proposal:
        """From time to time in the warm-up, refit to the later half of all chains so far."""
        gap = max(self._n_warmup // _N_ADAPTATIONS, _MIN_ADAPTATION_GAP)
        if not gap <= t <= self._n_warmup or (self._n_warmup - t) % gap:
            return proposal
        recent = self._trace.read(t)["u"][t // 2 :]
        return proposal.refitted(np.concatenate(recent))

    def _is_rough(self, t: int) -> bool:
        """Whether the proposal still knows little more than the prior."""
        return t < self._n_warmup // 2 and self._n_x != "auto"

    def _summarise(self) -> dict[str, Any]:
        state = self._state
        self._trace.write(
            self.t, {"u": state.points.u, "values": state.points.values, "moved": state.moved}
        )
        return super()._summarise() | self._problem.prior.by_name(state.points.values)

    def _weighted_values(self) -> tuple[Floats, Floats]:
        if self.t < self._n_warmup:
            raise FeynkacError(
                f"There are no draws until the {self._n_warmup} warm-up iterations end."
            )
        kept = self._trace.read(self.t + 1)["values"][self._n_warmup :]
        count = len(kept) * self._n_chains
        return kept.swapaxes(0, 1).reshape(count, kept.shape[2]), np.full(count, 1 / count)

    def _posterior(self, values: Floats, weights: Floats) -> Posterior:
        return Posterior(self._problem.prior.by_name(values), weights, self._n_chains)

    def _diagnose(self) -> str | None:
        posterior, troubles = self.posterior, []
        rates = self._trace.read(self.t + 1)["moved"][self._n_warmup :].mean(axis=0)
        if self._problem.prior.size and rates.min() < _MIN_ACCEPTANCE:
            troubles.append(
                f"chain {rates.argmin()} is stuck, accepting {rates.min():.1%} of its moves"
            )
        for (name, r_hat), ess in zip(posterior.r_hat.items(), posterior.ess.values(), strict=True):
            if np.max(r_hat) > _MAX_R_HAT or np.min(ess) < _MIN_ESS:
                troubles.append(
                    f"{name} has R-hat {np.max(r_hat):.2f} and {np.min(ess):.0f} effective draws"
                )
        if not troubles:
            return None
        return f"The chains have not mixed: {'; '.join(troubles)}. Run longer, or raise n_x."

    def _progress(self) -> tuple[float, float]:
        return self.t + 1, self._n_iterations

    def _planned_filter_steps(self) -> float:
        return self._n_iterations * self._n_chains * len(self._problem.observations)

    def _settings(self) -> dict[str, Any]:
        return {
            "n_iterations": self._n_iterations,
            "n_chains": self._n_chains,
            "n_warmup": self._n_warmup,
        }

    def _snapshot(self) -> dict[str, Any]:
        return super()._snapshot() | {"trace": self._trace.snapshot(self.t + 1)}

    def _load(self, snapshot: dict[str, Any]) -> None:
        super()._load(snapshot)
        self._trace = Summaries.from_snapshot(snapshot["trace"])
