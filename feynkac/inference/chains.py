"""What the two chain methods share: iterations, warm-up, starting points and diagnostics."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from feynkac.arrays import Floats
from feynkac.collectors.base import Collector
from feynkac.errors import CheckpointError, FeynkacError, whole_number
from feynkac.inference import diagnostics, tuning
from feynkac.inference.base import Sampler, State
from feynkac.inference.climbs import with_missed_peak
from feynkac.inference.faults import Faults
from feynkac.inference.filter_bank import joined
from feynkac.inference.moves import Population, Target
from feynkac.inference.posterior import Posterior
from feynkac.inference.priors import Points
from feynkac.inference.problems import Problem
from feynkac.inference.proposals import Ellipsoid, Fitted, Kernel, Supplied
from feynkac.inference.proposing import Proposal
from feynkac.inference.rejuvenation import Plan
from feynkac.inference.tempering import require_survivors
from feynkac.randomness import Seed
from feynkac.resources.limits import require_memory
from feynkac.results.summaries import Summaries

_CANDIDATES_PER_CHAIN = 10
_MAX_SEARCHES = 20
_N_ADAPTATIONS, _MIN_ADAPTATION_GAP = 20, 10
_MAX_R_HAT, _MIN_ESS, _MIN_ACCEPTANCE, _MAX_SPREAD_ERROR = 1.05, 50, 0.02, 0.12
_INDEPENDENT, _ROUGH_SHORTEST = 0.8, 0.01
_EXACT_PILOT_SIZES, _EXACT_PILOT_STEPS = (250, 2000), 500_000
_MAX_CLOUD = 4000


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


class ChainState(State, Protocol):
    """What the state of a chain sampler has besides."""

    @property
    def points(self) -> Points:
        """Where each chain is."""

    @property
    def moved(self) -> np.ndarray:
        """The share of each chain's latest proposals that were accepted."""

    @property
    def proposal(self) -> Ellipsoid:
        """The posterior's centre and shape, as far as the warm-up has found them."""

    @property
    def origin(self) -> Floats:
        """The unconstrained points from which the starts were picked."""

    @property
    def kernel(self) -> Kernel:
        """What proposes the moves. It follows from `proposal`, `origin` and the trace."""


ChainStateT = TypeVar("ChainStateT", bound=ChainState)


class Chains(Sampler[ChainStep, ChainStateT]):
    """Several Markov chains, taken forward together."""

    def __init__(
        self,
        problem: Problem,
        n_x: int | str,
        n_iterations: int,
        n_chains: int,
        n_warmup: int | None,
        proposal: Proposal | None,
        collectors: Iterable[Collector],
        rng: Seed,
    ) -> None:
        problem.observations.require_some(type(self).__name__)
        super().__init__(problem, n_x, proposal, collectors, rng)
        self._n_iterations = self._n_planned = whole_number("n_iterations", n_iterations)
        self._n_chains = whole_number("n_chains", n_chains)
        self._n_warmup = (
            n_iterations // 4 if n_warmup is None else whole_number("n_warmup", n_warmup, 0)
        )
        if self._n_warmup >= n_iterations:
            raise ValueError(
                f"n_iterations ({n_iterations}) includes n_warmup ({n_warmup}), so must exceed it."
            )
        self._is_warmup_given = n_warmup is not None
        self._has_pilot = problem.is_exact or self._n_x == "auto"
        self._trace = Summaries()
        self._require_memory(n_iterations)
        problem.require_memory(
            n_chains * _CANDIDATES_PER_CHAIN, 1 if self._n_x == "auto" else self._n_x, 1
        )

    def extend(self, n_iterations: int) -> Self:
        """Give each chain `n_iterations` more, which the next `run` takes. The warm-up stays.

        The draws are those of a run that had been this long from the start, with the same
        ``n_warmup``.

        Examples
        --------
        >>> import feynkac as fk
        >>> from feynkac import distributions as dist
        >>> prior = {"mu": dist.Normal(0, 1), "rho": 0.9, "sigma": 0.2}
        >>> chains = fk.PMMH(fk.models.StochasticVolatility, prior, [0.3, -1.2],
        ...                  n_iterations=400, n_x=32, rng=1)
        >>> len(chains.run().posterior.weights), len(chains.extend(100).run().posterior.weights)
        (1200, 1600)
        """
        total = self._n_planned + whole_number("n_iterations", n_iterations)
        self._require_memory(total)
        self._n_planned = total
        self._warned_of.discard("mixing")
        return self

    def _require_memory(self, n_iterations: int) -> None:
        size = 8 * n_iterations * self._n_chains * (6 * self._problem.prior.size + 4)
        what = f"{self._n_chains} chains of {n_iterations} iterations"
        require_memory(size, what, "Use fewer of either.")

    def _starting_points(self, faults: Faults) -> tuple[Population, Ellipsoid, Floats]:
        """Each chain's best of a few prior draws, or members of the pilot run if there is one.

        Also returns the shape of the cloud from which they were picked, and that cloud.
        """
        problem, stop, n = self._problem, len(self._problem.observations), self._n_chains
        rng = self._streams.generator("start")
        if self._has_pilot:
            n_x, pilot = tuning.pilot(problem, rng, self._pilot_size())
            target, plan = Target(problem, Faults()), Plan.of("auto", problem.is_exact, None)
            pilot = with_missed_peak(target, pilot, plan, self._streams.generator("climb"))[0]
            members, ellipsoid = pilot.population.points, pilot.ellipsoid
        else:
            n_x, members, ellipsoid = self._n_x, None, None
        found: list[Population] = []
        for _ in range(_MAX_SEARCHES):
            count = n * _CANDIDATES_PER_CHAIN if members is None else n
            points = (
                problem.prior.draw(count, rng)
                if members is None
                else members.take(rng.permutation(max(n, len(members.u)))[:n] % len(members.u))
            )
            bank = problem.run(points, n_x, stop, rng, faults)
            ellipsoid = ellipsoid or Ellipsoid.around(points.u)
            scores = (points.log_prior + bank.log_likelihood).reshape(n, -1)
            best = scores.argmax(axis=1) + np.arange(n) * scores.shape[1]
            found += [
                Population(points, bank).take([row]) for row in best if scores.flat[row] > -np.inf
            ]
            if len(found) >= n:
                break
        if not found:
            require_survivors(bank, faults)
        origin = points.u[points.log_prior > -np.inf] if members is None else members.u
        starts = [found[i % len(found)] for i in range(n)]
        points = Points(
            *(np.concatenate(each) for each in zip(*(s.points for s in starts), strict=True))
        )
        assert ellipsoid is not None
        return Population(points, joined([start.bank for start in starts])), ellipsoid, origin

    def _pilot_size(self) -> int:
        """Where likelihoods are cheap, a large pilot pays for itself by a better proposal."""
        problem = self._problem
        if not problem.is_exact:
            return tuning.PILOT_SIZE
        affordable = _EXACT_PILOT_STEPS // len(problem.observations)
        size = np.clip(affordable * (problem.engine_name != "numpy"), *_EXACT_PILOT_SIZES)
        return max(tuning.PILOT_SIZE, min(int(size), self._n_warmup * self._n_chains))

    def _adapted(self, state: ChainStateT, t: int) -> tuple[Ellipsoid, Kernel]:
        """From time to time in the warm-up, refit to the later half of all chains so far."""
        if t > self._n_warmup or not t or self._last_adaptation(t) < t:
            return state.proposal, state.kernel
        ellipsoid = state.proposal.refitted(self._cloud(state.origin, t))
        return ellipsoid, self._kernel(ellipsoid, state.origin, t)

    def _last_adaptation(self, t: int) -> int:
        """The latest iteration, up to `t`, at which the proposal was refitted; 0 for none."""
        gap = max(self._n_warmup // _N_ADAPTATIONS, _MIN_ADAPTATION_GAP)
        latest = min(t, self._n_warmup)
        latest -= (latest - self._n_warmup) % gap
        return latest if latest >= gap else 0

    def _cloud(self, origin: Floats, t: int) -> Floats:
        """The points to which the proposal is fitted at iteration `t`."""
        if not t:
            return origin
        recent = np.concatenate(
            self._trace.read(t)["u"][t // 2 :: 1 + t * self._n_chains // (2 * _MAX_CLOUD)]
        )
        # The pilot's cloud remembers the modes that no chain is visiting.
        return np.concatenate([origin, recent]) if self._has_pilot else recent

    def _kernel(self, ellipsoid: Ellipsoid, origin: Floats, t: int) -> Kernel:
        """The proposal in force at iteration `t`."""
        t = self._last_adaptation(t)
        cloud = self._cloud(origin, t)
        if self._given_proposal is not None:
            return Supplied.to(cloud, None, self._given_proposal)
        if not self._has_pilot and t < self._n_warmup // 2:  # little is known beyond the prior
            return Fitted(ellipsoid.student(), independent=0.0, shortest=_ROUGH_SHORTEST)
        if not self._has_pilot and not t:
            return Fitted(ellipsoid.student(), independent=0.5 * bool(cloud.shape[1]))
        fitted = Fitted.to(cloud, None, ellipsoid).defended()
        return fitted._replace(independent=min(fitted.independent, _INDEPENDENT))

    def _summarise(self) -> dict[str, Any]:
        state = self._latest()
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
        trace = self._trace.read(self.t + 1)
        rates, u = trace["moved"][self._n_warmup :].mean(axis=0), trace["u"][self._n_warmup :]
        errors = self._problem.prior.by_name(np.array(list(map(diagnostics.spread_error, u.T))))
        if self._problem.prior.size and rates.min() < _MIN_ACCEPTANCE:
            troubles.append(
                f"chain {rates.argmin()} is stuck, accepting {rates.min():.1%} of its moves"
            )
        r_hats, sizes = posterior.r_hat, posterior.ess
        for name, draws in posterior.draws.items():
            # A whole number that has one value in every draw is simply known.
            varies = np.ptp(draws, axis=0) > 0
            r_hat = np.max(r_hats[name], where=varies, initial=1.0)
            ess = np.min(sizes[name], where=varies, initial=np.inf)
            if r_hat > _MAX_R_HAT or ess < _MIN_ESS:
                troubles.append(f"{name} has R-hat {r_hat:.2f} and {ess:.0f} effective draws")
            elif (error := errors[name].max()) > _MAX_SPREAD_ERROR:
                troubles.append(f"the sd of {name} has a standard error of {error:.0%}")
        if not troubles:
            return None
        if len(troubles) > 4:
            troubles[4:] = [f"and {len(troubles) - 4} more like them"]
        remedy = "use TemperedSMC" if self._problem.is_exact else "raise n_x"
        return (
            f"The chains have not mixed: {'; '.join(troubles)}. Run longer, with "
            f"extend(n_iterations), or {remedy}."
        )

    def _progress(self) -> tuple[float, float]:
        return self.t + 1, self._n_planned

    def _planned_filter_steps(self) -> float:
        return self._n_planned * self._n_chains * len(self._problem.observations)

    def _settings(self) -> dict[str, Any]:
        return {"n_chains": self._n_chains}  # the lengths need not be equal, so `_load` checks them

    def _snapshot(self) -> dict[str, Any]:
        return super()._snapshot() | {
            "trace": self._trace.snapshot(self.t + 1),
            "n_iterations": self._n_iterations,
            "n_planned": self._n_planned,
            "n_warmup": self._n_warmup,
        }

    def _load(self, snapshot: dict[str, Any]) -> None:
        n_iterations, n_warmup = snapshot["n_iterations"], snapshot["n_warmup"]
        is_longer = self._n_iterations > n_iterations
        has_same_warmup = self._n_warmup == n_warmup or (is_longer and not self._is_warmup_given)
        if self._n_iterations < n_iterations or not has_same_warmup:
            raise CheckpointError(
                f"The checkpoint belongs to another run: n_iterations was {n_iterations} and "
                f"n_warmup {n_warmup}, and they are now {self._n_iterations} and {self._n_warmup}. "
                "Chains can be made longer, but not shorter, and they keep their warm-up."
            )
        before = self._trace, self._n_warmup
        self._trace, self._n_warmup = Summaries.from_snapshot(snapshot["trace"]), n_warmup
        try:
            super()._load(snapshot)
        except BaseException:
            self._trace, self._n_warmup = before
            raise
        self._n_planned = max(self._n_planned, snapshot["n_planned"])
