"""Particle Gibbs (Andrieu, Doucet and Holenstein) with Whiteley's backward sampling."""

import math
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any, ClassVar, NamedTuple

import numpy as np

from feynkac.arrays import Floats, read_only
from feynkac.collectors.base import Collector
from feynkac.errors import DegenerateWeightsError, ModelError, whole_number
from feynkac.feynman_kac import Bootstrap
from feynkac.feynman_kac.twisted import refuse_twisted
from feynkac.inference.builders import InnerClass, ModelFunction
from feynkac.inference.chains import Chains, ChainStep
from feynkac.inference.faults import Faults
from feynkac.inference.filter_bank import Bank
from feynkac.inference.moves import Population, Target, is_accepted, pmmh_move
from feynkac.inference.priors import Points
from feynkac.inference.problems import Problem
from feynkac.inference.proposals import Ellipsoid, Kernel
from feynkac.inference.proposing import Proposal
from feynkac.randomness import Seed
from feynkac.resources.limits import require_memory
from feynkac.schedules import Every, Schedule, as_schedule
from feynkac.smoothing.collapse import NO_NOISE
from feynkac.smoothing.conditional import ParticleSystem, log_density, run_conditionally

_EVERY_STEP = Every(1)
_TARGET_ACCEPTANCE = 0.44  # the best for a random walk in one dimension
_ATTEMPTS = 50
_FEW_RENEWALS, _ENOUGH_RENEWALS = 0.05, 100  # a share of all the paths drawn, and a number


class _State(NamedTuple):
    step: ChainStep
    faults: Faults
    points: Points
    paths: np.ndarray
    proposal: Ellipsoid
    origin: Floats
    kernel: Kernel
    log_scales: Floats
    moved: Floats
    n_x: int
    n_renewed: Floats | float = math.inf
    """For each step, how many new states the chains have drawn; inf if that is not known."""

    @property
    def values(self) -> Floats:
        return self.points.values


class ParticleGibbs(Chains[_State]):
    r"""Alternate a draw of the path given θ, by conditional SMC, and of θ given the path.

    .. math:: x \sim p(x \mid \theta, y), \qquad \theta \sim p(\theta \mid x, y).

    It is exact with as few as two particles. With every parameter fixed in the prior, it samples
    paths alone. A `StaticModel` has paths with no components, which leaves a Gibbs sampler of θ.
    A `ContinuousTimeModel` has no transition density, so its paths follow the genealogy, and only
    the `marginal` move or a `conditional` can move θ.

    Parameters
    ----------
    conditional
        A function ``(theta, path, data, rng)`` that returns a mapping of new values, drawn from
        their conditional law. Without it, each component moves by Metropolis, with a scale that
        adapts during the warm-up; so do the parameters that it leaves out.
    backward
        Draw the path by backward sampling. `False` follows the genealogy, which mixes far worse
        but, with a `conditional`, needs no transition density.
    marginal
        Without a `conditional`, also make one PMMH move in each iteration. Where the path pins θ
        down, as it does a state's variance, this mixes many times faster. `False` gives the
        plain Gibbs sampler.
    proposal
        As for `SMC2`; it makes the `marginal` move.
    keep_paths
        Keep every iteration's paths, as ``summaries["path"]``: ``(iterations, chains, T[, d])``.
    schedule
        When the conditional filters resample.
    model, prior, data, n_iterations, n_chains, n_warmup, n_x, inner, collectors, engine, rng
        As for `PMMH`; `inner` must be a particle filter.
    n_threads, executor
        They serve only the search for starting points; the chains then take turns.

    Examples
    --------
    >>> import feynkac as fk
    >>> fixed = {"mu": -1, "rho": 0.95, "sigma": 0.15}
    >>> gibbs = fk.ParticleGibbs(fk.models.StochasticVolatility, fixed, [0.3, -1.2, 0.8],
    ...                          n_iterations=100, n_x=32, keep_paths=True, rng=1)
    >>> gibbs.run().summaries["path"].shape
    (100, 4, 3)
    """

    _of_states: ClassVar[dict[str, int]] = {"path": 4}

    def __init__(
        self,
        model: ModelFunction,
        prior: Mapping[str, Any],
        data: Any = (),
        *,
        n_iterations: int = 2000,
        n_chains: int = 4,
        n_warmup: int | None = None,
        n_x: int | str = "auto",
        conditional: Callable[..., Mapping[str, Any]] | None = None,
        backward: bool = True,
        marginal: bool = True,
        proposal: Proposal | None = None,
        keep_paths: bool = False,
        inner: InnerClass = Bootstrap,
        schedule: Schedule = _EVERY_STEP,
        collectors: Iterable[Collector] = (),
        engine: str = "auto",
        n_threads: int | None = None,
        executor: Executor | None = None,
        rng: Seed = None,
    ) -> None:
        refuse_twisted(inner, "ParticleGibbs", "Use PMMH, and its sample_paths for the states.")
        problem = Problem(
            model, prior, data, inner=inner, engine=engine, n_threads=n_threads, executor=executor
        )
        if problem.is_exact and not problem.is_static:
            raise ModelError("ParticleGibbs needs a particle filter. With an exact one, use PMMH.")
        super().__init__(problem, n_x, n_iterations, n_chains, n_warmup, proposal, collectors, rng)
        n_x = 2 if n_x == "auto" else whole_number("n_x", n_x, 2)
        self._conditional, self._schedule = conditional, as_schedule(schedule)
        self._is_backward, self._keep_paths = bool(backward), bool(keep_paths)
        self._is_marginal = bool(marginal) and conditional is None
        if proposal is not None and not self._is_marginal:
            raise ValueError(
                "proposal is for the marginal move, so needs marginal=True and no conditional."
            )
        size = 8 * len(problem.observations) * (3 * n_x + 2 * keep_paths * n_iterations * n_chains)
        require_memory(
            size, "The filter's history and the paths", "Use a smaller n_x, or keep no paths."
        )

    @property
    def paths(self) -> np.ndarray:
        """Each chain's current path, shaped ``(n_chains, T[, d])``."""
        return read_only(self._latest().paths)

    def _take_step(self, state: _State | None, faults: Faults) -> _State:
        t = self.t + 1
        rng = self._streams.generator("iteration", t)
        state = state or self._start(faults)
        has_density = self._has_density(state.points)
        log_scales, (ellipsoid, kernel) = state.log_scales, self._adapted(state, t)
        update = self._without_paths if self._problem.is_static else self._with_new_paths
        points, paths, is_new = update(state, kernel if self._is_marginal else None, rng, faults)
        is_free = np.ones(points.u.shape[1], bool)
        if self._conditional is not None:
            points, is_free = self._draw_conditionally(points, paths, rng)
        if has_density:
            scales = np.exp(log_scales)
            points, rates = self._metropolis(points, paths, scales, is_free, rng, faults)
        elif is_free.any() and not self._is_marginal:
            raise ModelError(
                "A ContinuousTimeModel's transition has no density, so parameters cannot move "
                "given the path. Use marginal=True and no conditional, or one that draws them all."
            )
        else:
            rates = 1.0 * (points.u != state.points.u)
        if t < self._n_warmup:
            excess = (rates.mean(axis=0) - _TARGET_ACCEPTANCE) * is_free
            log_scales = log_scales + 2 * excess / math.sqrt(t + 1)
        moved = rates[:, is_free].mean(axis=1) if is_free.any() else np.ones(len(rates))
        step = ChainStep(t, t < self._n_warmup, float(moved.mean()))
        return _State(
            step,
            faults,
            points,
            paths,
            ellipsoid,
            state.origin,
            kernel,
            log_scales,
            moved,
            state.n_x,
            state.n_renewed + is_new.sum(axis=0),
        )

    def _has_density(self, points: Points) -> bool:
        return not self._problem.is_in_continuous_time(points.values[0])

    def _start(self, faults: Faults) -> _State:
        (points, bank), ellipsoid, origin = self._starting_points(faults)
        return _State(
            ChainStep(-1, True, math.nan),
            faults,
            points,
            paths=np.full(self._n_chains, None),
            proposal=ellipsoid,
            origin=origin,
            kernel=self._kernel(ellipsoid, origin, 0),
            log_scales=np.log(np.linalg.norm(ellipsoid.factor, axis=1) / 4),
            moved=np.empty(0),
            n_x=bank.n_x,
            n_renewed=0.0,
        )

    def _with_new_paths(
        self, state: _State, kernel: Kernel | None, rng: np.random.Generator, faults: Faults
    ) -> tuple[Points, np.ndarray, np.ndarray]:
        """Conditional SMC, then the marginal move if there is a `kernel`, then a path from each.

        Also returns, for each chain and step, whether the state is a new one.
        """
        points, engine = state.points, self._problem.engine
        systems = [
            self._system(values, path, state.n_x, rng)
            for values, path in zip(points.values, state.paths, strict=True)
        ]
        if kernel is not None and points.u.size:
            points = self._marginal_move(points, systems, kernel, state.n_x, rng, faults)
        is_backward = self._is_backward and self._has_density(points)
        drawn = [each.draw_path(engine, rng, is_backward=is_backward) for each in systems]
        paths, is_new = map(np.stack, zip(*drawn, strict=True))
        return points, paths, is_new

    def _without_paths(
        self, state: _State, kernel: Kernel | None, rng: np.random.Generator, faults: Faults
    ) -> tuple[Points, np.ndarray, np.ndarray]:
        """What is left of `_with_new_paths` for a static model: an exact marginal move."""
        points, problem = state.points, self._problem
        if kernel is not None and points.u.size:
            chains = Population(points, self._exact_filters(points, Faults()))
            points = pmmh_move(Target(problem, faults), chains, kernel, rng)[0].points
        shape = self._n_chains, len(problem.observations)
        return points, np.empty((*shape, 0)), np.ones(shape, bool)

    def _exact_filters(self, points: Points, faults: Faults) -> Bank:
        problem, keys = self._problem, np.zeros(len(points.u), np.int64)
        return problem.run_with_keys(points, 1, len(problem.observations), keys, faults)

    def _system(
        self,
        values: Floats,
        path: np.ndarray | None,
        n_x: int,
        rng: np.random.Generator,
        attempts: int = _ATTEMPTS,
    ) -> ParticleSystem:
        subject, engine = self._problem.builder.feynman_kac_at(values), self._problem.engine
        try:
            return run_conditionally(subject, path, n_x, self._schedule, engine, rng)
        except DegenerateWeightsError:
            if path is not None or attempts == 1:  # only a free filter can die by chance
                raise
            return self._system(values, None, n_x, rng, attempts - 1)

    def _marginal_move(
        self,
        points: Points,
        systems: list[ParticleSystem],
        kernel: Kernel,
        n_x: int,
        rng: np.random.Generator,
        faults: Faults,
    ) -> Points:
        """A PMMH move, which replaces the `systems` of the chains that accept.

        Conditional SMC has just drawn each system from the very law that PMMH leaves invariant.
        """
        proposals = kernel.draw(points.u, rng)
        proposed = self._problem.prior.at(proposals.u)
        fresh: dict[int, ParticleSystem] = {}

        def log_likelihood(i: int) -> float:
            fresh[i] = self._system(proposed.values[i], None, n_x, rng, attempts=1)
            return fresh[i].log_z

        current = points.log_prior + np.array([system.log_z for system in systems])
        moved = is_accepted(
            self._with_prior(proposed, log_likelihood, faults), current, proposals.log_ratio, rng
        )
        for i in np.flatnonzero(moved).tolist():
            systems[i] = fresh[i]
        return points.replaced(moved, proposed)

    def _draw_conditionally(
        self, points: Points, paths: np.ndarray, rng: np.random.Generator
    ) -> tuple[Points, np.ndarray]:
        """The user's draws, and which components they have left for Metropolis."""
        assert self._conditional is not None
        prior, rows = self._problem.prior, []
        for values, path in zip(points.values, paths, strict=True):
            drawn = self._conditional(
                prior.arguments(values), path.copy(), self._problem.observations.values, rng
            )
            if not isinstance(drawn, Mapping):
                raise ModelError(f"conditional must return a mapping of names, not {drawn!r}.")
            drawn = {name: value for name, value in drawn.items() if name not in prior.fixed}
            rows.append(prior.row_of(drawn, values))
        points = prior.at(prior.locate(np.array(rows), rng))
        if not np.all(points.log_prior > -np.inf):
            outside = prior.arguments(rows[int(points.log_prior.argmin())])
            raise ModelError(f"conditional gave {outside}, which is outside the prior's support.")
        return points, np.isnan(prior.row_of(drawn, np.full(prior.size, np.nan)))

    def _metropolis(
        self,
        points: Points,
        paths: np.ndarray,
        scales: Floats,
        is_free: np.ndarray,
        rng: np.random.Generator,
        faults: Faults,
    ) -> tuple[Points, Floats]:
        """Move each free component in turn, given the paths; also return who moved in which."""
        rates = np.zeros(points.u.shape)
        current = self._log_target(points, paths, None) if is_free.any() else np.empty(0)
        for j in np.flatnonzero(is_free):
            u = points.u.copy()
            u[:, j] += scales[j] * rng.standard_normal(len(u))
            proposed = self._problem.prior.at(u)
            log_target = self._log_target(proposed, paths, faults)
            rates[:, j] = moved = is_accepted(log_target, current, 0.0, rng)
            points, current = points.replaced(moved, proposed), np.where(moved, log_target, current)
        return points, rates

    def _log_target(self, points: Points, paths: np.ndarray, faults: Faults | None) -> Floats:
        problem = self._problem
        if problem.is_static:
            return points.log_prior + self._exact_filters(points, faults or Faults()).log_likelihood

        def of_path(i: int) -> float:
            subject = problem.builder.feynman_kac_at(points.values[i])
            return log_density(subject, paths[i], problem.engine)

        return self._with_prior(points, of_path, faults)

    def _with_prior(
        self, points: Points, log_likelihood: Callable[[int], float], faults: Faults | None
    ) -> Floats:
        """The log prior plus ``log_likelihood(row)``. With `faults`, an invalid row gets −inf."""
        total = points.log_prior.copy()
        for i in np.flatnonzero(total > -np.inf).tolist():
            try:
                with np.errstate(all="ignore"):
                    total[i] += log_likelihood(i)
            except Exception as error:
                if faults is None:
                    raise
                faults.note(error, self._problem.prior.arguments(points.values[i]))
                total[i] = -np.inf
        if faults is not None:
            faults.n_tried += len(total)
        return total

    def _diagnose(self) -> str | None:
        n_drawn, counts = (self.t + 1) * self._n_chains, self._latest().n_renewed
        if np.min(counts) >= min(_FEW_RENEWALS * n_drawn, _ENOUGH_RENEWALS):
            return super()._diagnose()
        cause = (
            NO_NOISE
            if self._is_backward and self._has_density(self._latest().points)
            else "The genealogy coalesces."
        )
        message = (
            f"At step {np.argmin(counts)} the {n_drawn} paths have only {np.min(counts):.0f} "
            f"distinct value(s), so they have not mixed. {cause} Raise n_x, or use PMMH or "
            "TemperedSMC and then fit.sample_paths()."
        )
        units = self._problem.observations.units
        return " ".join([units.reword(message) if units else message, super()._diagnose() or ""])

    def _summarise(self) -> dict[str, Any]:
        return super()._summarise() | ({"path": self._latest().paths} if self._keep_paths else {})

    def _settings(self) -> dict[str, Any]:
        own = {
            "conditional": self._conditional,
            "backward": self._is_backward,
            "keep_paths": self._keep_paths,
        }
        return (
            super()._settings() | own | {"marginal": self._is_marginal, "schedule": self._schedule}
        )

    def _dump_state(self, state: _State) -> dict[str, Any]:
        kept = ("paths", "origin", "log_scales", "moved", "n_x", "n_renewed")
        return {"points": tuple(state.points), "proposal": tuple(state.proposal)} | {
            name: getattr(state, name) for name in kept
        }

    def _load_state(self, saved: dict[str, Any], step: dict[str, Any], faults: Faults) -> _State:
        ellipsoid = Ellipsoid(*saved["proposal"])
        parts: dict[str, Any] = {
            "points": Points(*saved["points"]),
            "proposal": ellipsoid,
            "kernel": self._kernel(ellipsoid, saved["origin"], step["t"]),
        }
        return _State(ChainStep(**step), faults, **(saved | parts))
