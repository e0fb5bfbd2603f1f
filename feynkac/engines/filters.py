"""One particle filter: it gives the loop its programs and arrays, and turns faults into errors."""

from typing import Any, NamedTuple

import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.engines import sweeps
from feynkac.engines.choice import Engine
from feynkac.engines.clouds import MOMENTS, FilterState, blank
from feynkac.engines.compiled.graph import Layout
from feynkac.engines.compiling import Compiled, all_dead, compile_filter
from feynkac.engines.loop import run_steps
from feynkac.engines.numpy_engine import NumpyProgram
from feynkac.engines.queues import WORK_PER_CALL
from feynkac.engines.records import NO_FAULT, Fault, Kept, Programs, Scratch, Steps, new_scratch
from feynkac.engines.selection import Selection
from feynkac.engines.tasks import Tasks
from feynkac.engines.twisting import fitted
from feynkac.errors import FeynkacError
from feynkac.feynman_kac import FeynmanKac, Twisted
from feynkac.feynman_kac.filtering import units_in
from feynkac.native import for_fixed_types
from feynkac.observations.units import name_the_unit

NO_REFERENCE = np.empty((0, 0))
_NO_LINEAGE, _NO_TRAIL, _NO_CHANCES = np.empty((0, 0), np.int64), np.empty((0, 0, 0)), np.empty(0)
# Particles × nodes in a step, below which threads would mostly wait for each other; and in one
# call, below which starting a thread is a loss.
_THREADED_STEP, _THREADED_CALL = 96_000, 6_400_000
_run_natively = for_fixed_types(run_steps)


class Keep(NamedTuple):
    """What to keep of each step, besides its effective sample size and log Z."""

    moments: bool = False
    ancestors: bool = False
    clouds: bool = False
    chances: bool = False

    def allocate(self, n_steps: int, n: int, shape: tuple[int, ...]) -> Kept:
        """Room for `n_steps` steps of `n` particles, whose clouds have this `shape`."""
        return Kept(
            np.empty(shape),
            np.empty((n_steps, MOMENTS + 2 * (shape[0] - 1) * self.moments)),
            np.empty((n_steps, n), np.int64) if self.ancestors else _NO_LINEAGE,
            np.empty((n_steps, *shape)) if self.clouds else _NO_TRAIL,
            np.empty(n) if self.chances else _NO_CHANCES,
        )


class Stretch(NamedTuple):
    """The state after some steps, and what was kept of them, under the names of `Kept`."""

    state: FilterState
    records: Floats
    lineage: Indices
    trail: Floats
    chances: Floats
    fault: Fault = NO_FAULT
    """Why the next step was not taken, if it was asked for."""
    error: BaseException | None = None
    """What the model raised at that step. The caller raises it after saving these steps."""


class ParticleFilter:
    """Takes a `FilterState` of `feynman_kac` forward, on whichever engine can run the model.

    The state of a run belongs to the caller, and no method changes it.
    """

    __slots__ = (
        "_addresses",
        "_is_on_numpy",
        "_scratch",
        "_scratch_size",
        "_subject",
        "engine",
        "feynman_kac",
        "programs",
        "selection",
        "tasks",
    )

    def __init__(
        self,
        feynman_kac: FeynmanKac,
        selection: Selection,
        engine: Engine,
        tasks: Tasks | None = None,
    ) -> None:
        self.feynman_kac, self.engine = feynman_kac, engine
        self.selection = selection.for_units(units_in(feynman_kac))
        if isinstance(feynman_kac, Twisted):
            self.selection = self.selection.twisted()
        self._subject: FeynmanKac | None = None
        self.tasks = tasks or Tasks.of(feynman_kac)
        self.programs: Compiled | None = None
        self._addresses: Programs | None = None
        self._is_on_numpy = not engine.may_compile
        self._scratch: Scratch | None = None
        self._scratch_size = 0, 0, 0

    def for_model(self, feynman_kac: FeynmanKac) -> "ParticleFilter":
        """The same filter for more data, or for a model whose fields have changed."""
        other = ParticleFilter(feynman_kac, self.selection, self.engine, self.tasks)
        other._is_on_numpy = self._is_on_numpy
        other._scratch, other._scratch_size = self._scratch, self._scratch_size
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        # Programs and scratch space hold addresses, so a copy makes its own.
        given = self.feynman_kac, self.selection, self.engine, self.tasks
        return ParticleFilter, given, (None, {"_is_on_numpy": self._is_on_numpy})

    @property
    def subject(self) -> FeynmanKac:
        """What is run: `feynman_kac`, or a copy with its twist, which is fitted on first need."""
        if self._subject is None:
            own = self.feynman_kac
            self._subject = fitted(own, self.engine) if isinstance(own, Twisted) else own
        return self._subject

    def prepare(self, state: FilterState) -> Compiled | None:
        """Compile the steps that remain, if need be. Return `None` if the next one needs NumPy."""
        t = state.n_taken
        if self._is_on_numpy:
            return None
        if self.programs is not None and self.programs.move.has_kernel(t):
            return self.programs
        self.programs, layout = None, state.layout if t else None
        programs = compile_filter(self.engine.compile, self.subject, self.tasks, t, layout)
        if programs is None:
            self._is_on_numpy = True
            return None
        self._addresses, self.programs = None, programs
        return programs if programs.move.has_kernel(t) else None

    def steps_per_call(self) -> int:
        """How many steps take a small fraction of a second, so that Ctrl-C is soon heard."""
        size = self.programs.move.size if self.programs else WORK_PER_CALL
        return max(1, WORK_PER_CALL // (max(self.selection.policy.n, 64) * size))

    def advance(
        self,
        state: FilterState,
        key: int,
        stop: int,
        keep: Keep,
        *,
        n_threads: int = 1,
        reference: Floats = NO_REFERENCE,
    ) -> Stretch:
        """Take steps towards `stop`. If the first fails, raise; if a later one does, stop there."""
        try:
            stretch = self._advance(
                state, Steps(key, state.n_taken, stop, reference), keep, n_threads
            )
        except FeynkacError as error:
            name_the_unit(error, units_in(self.feynman_kac))
            raise
        if stretch.error is not None:
            name_the_unit(stretch.error, units_in(self.feynman_kac))
        return stretch

    def _advance(self, state: FilterState, steps: Steps, keep: Keep, n_threads: int) -> Stretch:
        t, programs = state.n_taken, self.prepare(state)
        self.selection.begin(steps)
        if programs is not None:
            stretch = self._run_compiled(programs, state, steps, keep, n_threads)
        else:
            steps = steps if self._is_on_numpy else steps._replace(stop=t + 1)
            stretch = self._run_on_numpy(state, steps, keep)
        if stretch.state.n_taken > t:
            return stretch
        if programs is None or stretch.fault.status == sweeps.ALL_DEAD:
            raise all_dead(t)
        # A kernel only knows that a check failed. NumPy can say in which method, and why.
        self.programs = None
        retried = self._run_on_numpy(state, steps._replace(stop=t + 1), keep)
        if stretch.fault.status == sweeps.NO_KERNEL and retried.state.n_taken > t:
            return retried
        error = programs.error(self.tasks, t, stretch.fault)
        raise type(error)(f"{error}{self.feynman_kac.step_rules().describe_step(t)}")

    def run_to(
        self,
        state: FilterState,
        key: int,
        stop: int,
        keep: Keep,
        *,
        reference: Floats = NO_REFERENCE,
    ) -> Stretch:
        """Take every step up to `stop`, or raise."""
        parts: list[Stretch] = []
        try:
            while state.n_taken < stop:
                count = self.steps_per_call() if self.prepare(state) else stop
                until = min(stop, state.n_taken + count)
                parts.append(self.advance(state, key, until, keep, reference=reference))
                state, error = parts[-1].state, parts[-1].error
                if error is not None:
                    raise error
        finally:
            self._scratch = None  # a sampler keeps thousands of idle filters
        if len(parts) == 1:
            return parts[0]
        return Stretch(
            state,
            np.concatenate([part.records for part in parts]),
            np.concatenate([part.lineage for part in parts]),
            np.concatenate([part.trail for part in parts]),
            parts[-1].chances,
        )

    def _run_compiled(
        self, programs: Compiled, state: FilterState, steps: Steps, keep: Keep, n_threads: int
    ) -> Stretch:
        policy, hooks = self.selection.policy, self.selection.hooks(programs.move)
        loop = _run_natively if hooks is None else run_steps.py_func
        cloud = state.cloud if steps.start else blank(policy.n, programs.layout.width)
        count = steps.stop - steps.start
        kept = keep.allocate(count, policy.n, cloud.shape)
        scratch = self._scratch_for(kept)
        # Machine code is made here and no sooner, where a progress bar can tell of the wait.
        self._addresses = self._addresses or programs.addresses()
        given = self._addresses, policy, hooks, steps, cloud, state.record, kept
        work = policy.n * programs.move.size
        if n_threads > 1 and work >= _THREADED_STEP and work * count >= _THREADED_CALL:
            with sweeps.shared_among(scratch.tally, n_threads) as tally:
                outcome = loop(*given, scratch._replace(tally=tally))
        else:
            outcome = loop(*given, scratch)
        return _stretch(state, programs.layout, kept, *outcome)

    def _run_on_numpy(self, state: FilterState, steps: Steps, keep: Keep) -> Stretch:
        """Take `steps` with the interpreted loop, and raise what the model raises at the first."""
        subject, policy, tasks = self.subject, self.selection.policy, self.tasks
        move = NumpyProgram(subject, tasks.move, policy.n, state.layout)
        programs = Programs(
            move,
            NumpyProgram(subject, tasks.look_ahead, policy.n, move) if tasks.look_ahead else 0,
            NumpyProgram(subject, tasks.potential, policy.n, move) if tasks.potential else 0,
        )
        cloud = state.cloud if steps.start else blank(policy.n, move.begin(steps.key).width)
        kept = keep.allocate(steps.stop - steps.start, policy.n, cloud.shape)
        hooks, scratch = self.selection.hooks(move), self._scratch_for(kept)
        outcome = run_steps.py_func(
            programs, policy, hooks, steps, cloud, state.record, kept, scratch
        )
        stretch = _stretch(state, move.layout, kept, *outcome)
        culprit = programs[stretch.fault.culprit]
        if not isinstance(culprit, NumpyProgram) or culprit.error is None:
            return stretch
        if stretch.state is state:
            raise culprit.error
        return stretch._replace(error=culprit.error)

    def _scratch_for(self, kept: Kept) -> Scratch:
        """Working space, which is reused since making it costs as much as a small filter's step."""
        size = len(kept.cloud), kept.cloud.shape[1], kept.records.shape[1]
        if self._scratch is None or size != self._scratch_size:
            scratch = new_scratch(sweeps.new_job(size[1]), self.selection.policy.n, *size)
            self._scratch, self._scratch_size = scratch, size
        return self._scratch


def _stretch(
    before: FilterState, layout: Layout, kept: Kept, reached: int, status: int, culprit: int
) -> Stretch:
    """What the loop did from `before`, given the three numbers that it returned."""
    cloud, records, lineage, trail, chances = kept
    count = reached - before.n_taken
    state = FilterState(reached, layout, cloud, records[count - 1]) if count else before
    if status == sweeps.OK:
        return Stretch(state, records, lineage, trail, chances)
    fault = Fault(status, culprit)
    return Stretch(state, records[:count], lineage[:count], trail[:count], chances, fault)
