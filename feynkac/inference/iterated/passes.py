"""One pass of iterated filtering: a particle filter in which the parameters move too.

A cloud's columns are the state, then the unconstrained parameters, then the factor by which the
walk has cooled. A kernel takes all the steps that it can. It stops where a particle's parameters
are invalid or take another path through the model, and NumPy then takes that one step.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from feynkac.arrays import Array, Floats
from feynkac.engines import clouds, sweeps
from feynkac.engines.batches import REACHED, Batch, Filters, run_filters
from feynkac.engines.choice import Engine
from feynkac.engines.clouds import LOG_Z, FilterState
from feynkac.engines.compiled.graph import DTYPES, Layout
from feynkac.engines.compiled.parameters.branches import Branches
from feynkac.engines.compiled.parameters.carried import Traced, evaluate_by_row, with_own_parameters
from feynkac.engines.compiled.parameters.functions import Refusal
from feynkac.engines.compiled.parameters.recipes import Trace
from feynkac.engines.compiled.program import Program
from feynkac.engines.compiling import compile_for_all
from feynkac.engines.filters import NO_REFERENCE
from feynkac.engines.loop import run_steps
from feynkac.engines.numpy_engine import bad_state, bad_weight, generator_for
from feynkac.engines.records import Programs, Steps, keep_only, new_scratch
from feynkac.engines.selection import Selection
from feynkac.engines.tasks import PROPAGATE
from feynkac.errors import CannotCompileError, DataError, ModelError
from feynkac.inference.builders import Builder
from feynkac.inference.faults import Faults
from feynkac.inference.iterated.untraced import step_alone, step_together
from feynkac.inference.iterated.walks import Walk
from feynkac.models.laws import at_step
from feynkac.randomness import Streams
from feynkac.resampling import systematic
from feynkac.schedules import HALF

_SEVERAL_PATHS = (
    "an `if`, int() or round() on a parameter sends the particles down different paths, which "
    "np.where and np.round would not"
)


@attrs.define
class Outcome:
    """What a pass made of one search, and what it met on the way."""

    swarm: Floats
    """The unconstrained parameters, equally weighted, with one row a particle."""
    centre: Floats
    """Their mean."""
    log_likelihood: float = 0.0
    n_lost: int = 0
    """The steps at which every particle had weight zero, and the observation was passed over."""
    n_on_numpy: int = 0
    n_further_paths: int = 0
    """Each costs as much as a step on NumPy does."""
    obstacle: str = ""
    """Why steps were taken on NumPy."""
    is_one_by_one: bool = False


class _Path:
    """One path through the model, and its kernel, which is made when it is first needed."""

    def __init__(self, traced: Traced, passes: "Passes") -> None:
        self.traced, self._passes = traced, passes
        assert traced.program.layout is not None
        self.layout: Layout = traced.program.layout

    @functools.cached_property
    def kernel(self) -> Program | str:
        """The program in which each particle has its own parameters, or why there is none."""
        try:
            return with_own_parameters(self.traced, self._passes.n_carried, self._passes.carry)
        except CannotCompileError as error:
            return f"with parameters that differ by particle, {error}"

    def can_take(self, x: Floats) -> bool:
        """Whether states, one row a component, are integers wherever this path expects that."""
        whole = x if self.layout.kind != "f" else x[list(self.layout.whole)]
        return len(x) == self.layout.width and not (whole % 1).any()


class _Filter(NamedTuple):
    """One search's filter after `t` steps."""

    t: int
    cloud: Floats
    record: Floats


class Passes:
    """Filters the data of `builder` with `n` particles whose parameters follow `walk`."""

    def __init__(self, builder: Builder, walk: Walk, n: int, engine: Engine) -> None:
        self.builder, self.walk, self.n, self.engine = builder, walk, n, engine
        self.n_carried, self._stop = len(walk.sizes) + 1, len(builder.observations)
        self._policy = Selection.of(n, HALF).for_units(builder.observations.units).policy
        self._branches: Branches[_Path | Refusal] = Branches(self._follow)

    def __reduce__(self) -> tuple[Any, ...]:
        # Kernels are addresses in this process, so a copy traces afresh.
        return Passes, (self.builder, self.walk, self.n, self.engine)

    def carry(
        self, t: int, columns: list[Array], rng: np.random.Generator
    ) -> tuple[list[Array], Array]:
        """The columns after the state's, once the walk has taken step `t`, and the parameters."""
        (*u, cooling), units = columns, self.builder.observations.units
        u = self.walk.step(u, cooling, bool(units.begins_at(t)) if units else t == 0, rng)
        return [*u, cooling], self.walk.values(u)

    def run(
        self, swarms: Sequence[Floats], streams: Sequence[Streams], cooling: float, n_threads: int
    ) -> list[Outcome]:
        """Filter all the data once for each of the `swarms`."""
        outcomes = [Outcome(swarm, swarm.mean(axis=0)) for swarm in swarms]
        keys = [each.key("filter") for each in streams]
        with np.errstate(all="ignore"):
            plans = [self._plan(outcome) for outcome in outcomes]
            filters = [
                self._started(swarm, layout, cooling)
                for swarm, (_, layout) in zip(swarms, plans, strict=True)
            ]
            filters = self._in_kernels(filters, [path for path, _ in plans], keys, n_threads)
            for each in zip(filters, plans, keys, streams, outcomes, strict=True):
                self._finish(*each)
        return outcomes

    def _follow(self, trace: Trace) -> tuple[_Path | Refusal, list[int]]:
        built = self.builder.traced(self.builder.feynman_kac_at, trace)
        if not isinstance(built, Refusal):
            programs = compile_for_all(self.engine, *built, 0, None)
            if not isinstance(programs, Refusal):
                traced = Traced(programs.move, trace.recipe, dict(trace.guards))
                return _Path(traced, self), programs.terms
        return Refusal(), []

    def _plan(self, outcome: Outcome) -> tuple[_Path | None, Layout]:
        """The path of the swarm's first particle, if it has a kernel, and the state's layout."""
        values = self.walk.values(list(outcome.swarm[:1].T))
        (group,) = self._branches.sort(values, np.ones(1, bool))
        if isinstance(path := group.outcome, _Path):
            if self.engine.requested == "numpy":
                return None, path.layout
            if isinstance(path.kernel, Program):
                return path, path.layout
        reason = path.kernel if isinstance(path, _Path) else group.obstacle
        outcome.obstacle = str(reason or "")
        if reason and self.engine.requested == "compiled":
            raise CannotCompileError(
                f'The model cannot be compiled: {reason}. Rewrite that, or use engine="auto".'
            )
        x, _ = _naming_step(0, step_alone, self.builder, 0, None, values[0], generator_for(0, 0))
        return None, Layout(x.shape[1:], "f" if x.dtype.kind == "f" else "i")

    def _started(self, swarm: Floats, layout: Layout, cooling: float) -> _Filter:
        cloud = clouds.blank(self.n, layout.width + self.n_carried)
        cloud[-self.n_carried : -1, : self.n], cloud[-1] = swarm.T, cooling
        return _Filter(0, cloud, FilterState.at_start(self.n).record)

    def _in_kernels(
        self, filters: list[_Filter], paths: Sequence[_Path | None], keys: list[int], n_threads: int
    ) -> list[_Filter]:
        """Take `filters`, which stand at one step, as far as their kernels go."""
        kernels = [path and path.kernel for path in paths]
        programs = [each if isinstance(each, Program) else None for each in kernels]
        if not any(programs):
            return filters
        addresses = np.array([[each.address if each else 0, 0] for each in programs])
        before = Filters(*(np.array(each) for each in list(zip(*filters, strict=True))[1:]))
        after = Filters(before.clouds.copy(), before.records.copy())
        batch = Batch(addresses, np.array(keys), self._policy, filters[0].t, self._stop)
        size = max(each.size for each in programs if each)
        reached = run_filters(batch, before, after, size, n_threads, programs)[:, REACHED]
        return list(map(_Filter, np.maximum(reached, filters[0].t).tolist(), *after))

    def _finish(
        self,
        run: _Filter,
        plan: tuple[_Path | None, Layout],
        key: int,
        streams: Streams,
        outcome: Outcome,
    ) -> None:
        """Take the steps that remain, and fill in `outcome`."""
        path, layout = plan
        move = _NumpyStep(self, self._branches, layout, outcome)
        while run.t < self._stop:
            run = self._on_numpy(run, move, key, run.t + 1 if path else self._stop)
            if path and run.t < self._stop and path.can_take(run.cloud[1 : -self.n_carried]):
                (run,) = self._in_kernels([run], [path], [key], 1)
        weights, u = clouds.read_weights(run.cloud, self.n), run.cloud[-self.n_carried : -1].T
        outcome.centre = weights @ u[: self.n]
        outcome.swarm = u[systematic(weights, rng=streams.generator("swarm"))]
        outcome.log_likelihood = -np.inf if outcome.n_lost else float(run.record[LOG_Z])

    def _on_numpy(self, run: _Filter, move: "_NumpyStep", key: int, stop: int) -> _Filter:
        kept = keep_only(np.empty_like(run.cloud), run.record[None].copy())
        job = sweeps.new_job(run.cloud.shape[1])
        n_rows, stride = run.cloud.shape
        scratch = new_scratch(job, self.n, n_rows, stride, len(run.record))
        steps = Steps(key, run.t, stop, NO_REFERENCE)
        run_steps.py_func(Programs(move, 0, 0), self._policy, None, steps, *run[1:], kept, scratch)
        return _Filter(stop, kept.cloud, kept.records[0])


class _NumpyStep:
    """Does a kernel's work, but gives weight zero to a particle whose parameters are invalid."""

    def __init__(
        self, passes: Passes, branches: Branches[_Path | Refusal], layout: Layout, outcome: Outcome
    ) -> None:
        self._passes, self._branches, self._layout, self._outcome = (
            passes,
            branches,
            layout,
            outcome,
        )
        self._may_broadcast = True

    def __call__(self, t: int, key: int, source: Floats, target: Floats, shift: float) -> int:
        n, width, rng = self._passes.n, self._layout.width, generator_for(key, t)
        old, x_prev = source[0, :n] - shift, source[1 : 1 + width, :n]
        n_paths = 0
        carried, values = self._passes.carry(t, list(source[1 + width :, :n]), rng)
        x, log_weight, is_alive = x_prev.copy(), np.full(n, np.nan), old > -np.inf
        for rows, path, replay, obstacle in self._branches.sort(values, is_alive):
            n_paths += isinstance(path, _Path)
            self._outcome.obstacle = self._outcome.obstacle or obstacle or ""
            variant = path.traced.program.variant_for(t) if isinstance(path, _Path) else None
            if variant and isinstance(path, _Path) and path.can_take(x_prev[:, rows]):
                found = evaluate_by_row(variant, t, x_prev[:, rows], replay, rows, rng)
                x[:, rows], log_weight[rows] = found
            elif not isinstance(path, Refusal):
                x[:, rows], log_weight[rows] = self._untraced(t, x_prev[:, rows], values[rows], rng)
        if n_paths > 1:
            self._outcome.obstacle = self._outcome.obstacle or _SEVERAL_PATHS
            self._outcome.n_further_paths += n_paths - 1
        is_valid = is_alive & (log_weight < np.inf) & ~np.isnan(x).any(axis=0)
        if (is_alive & ~is_valid).any():
            row = int(np.argmax(is_alive & ~is_valid))
            self._explain(t, x_prev[:, row : row + 1], values[row], bool(is_valid.any()), rng)
        new = np.where(is_valid, old + log_weight, -np.inf)
        if new.max() == -np.inf:
            new, self._outcome.n_lost = np.where(is_valid, old, -np.inf), self._outcome.n_lost + 1
        self._outcome.n_on_numpy += 1
        target[:, :n] = np.vstack([new, np.where(is_valid, x, x_prev), *carried])
        target[:, n:], target[0, n:] = target[:, :1], -np.inf
        return sweeps.OK

    def _untraced(
        self, t: int, x_prev: Floats, values: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        builder, states, count = self._passes.builder, self._as_states(t, x_prev), len(values)
        if self._may_broadcast and count > 1:
            found = step_together(builder, t, states, values, int(rng.integers(2**63)))
            if found is not None:
                return found[0].reshape(count, -1).T, found[1]
        x, log_weight, faults = x_prev.copy(), np.full(count, np.nan), Faults()
        for i, row in enumerate(values):
            try:
                own, weight = step_alone(
                    builder, t, None if t == 0 else states[i : i + 1], row, rng
                )
                x[:, i], log_weight[i] = own.ravel(), weight[0]
            except Exception as error:
                faults.note(error, builder.prior.arguments(row))
        # An invalid particle is reason enough for one call to fail, so that says nothing of others.
        if count > 1 and not faults.n_failed:
            self._may_broadcast, self._outcome.is_one_by_one = False, True
        return x, log_weight

    def _as_states(self, t: int, x: Floats) -> Any:
        """The particles as the model takes them, from one row a component."""
        if t == 0:
            return None
        kind = "f" if (x % 1).any() else self._layout.kind
        return x.T.reshape(-1, *self._layout.shape).astype(DTYPES[kind])

    def _explain(
        self, t: int, x_prev: Floats, values: Floats, are_others_valid: bool, rng: Any
    ) -> None:
        """Find why a particle failed. That is an error only if no other is left."""
        if are_others_valid and self._outcome.obstacle:
            return
        builder, faults = self._passes.builder, Faults()
        try:
            x, _ = _naming_step(t, step_alone, builder, t, self._as_states(t, x_prev), values, rng)
            raise at_step(t, bad_state() if np.isnan(x).any() else bad_weight(PROPAGATE))
        except Exception as error:
            faults.note(error, builder.prior.arguments(values))
            if not are_others_valid:
                raise
        self._outcome.obstacle = f"some particles' parameters were invalid, such as {faults.reason}"


def _naming_step(t: int, function: Any, *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except (ModelError, DataError) as error:
        raise at_step(t, error) from error.__cause__
