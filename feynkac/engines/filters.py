"""One particle filter, on either engine."""

from typing import Any, NamedTuple

import numpy as np

from feynkac.arrays import Floats
from feynkac.engines import sweeps
from feynkac.engines.choice import Engine
from feynkac.engines.clouds import MOMENTS, FilterState, blank, stride_for
from feynkac.engines.compiled.codegen.kernels import BAD_STATE, FIRST_CHECK
from feynkac.engines.compiled.graph import Layout
from feynkac.engines.compiled.program import Program
from feynkac.engines.loop import new_workspace, run_steps
from feynkac.engines.numpy_engine import NumpyProgram, bad_state, bad_weight
from feynkac.engines.selection import Selection
from feynkac.engines.tasks import LOOK_AHEAD, PROPAGATE, Task
from feynkac.errors import DegenerateWeightsError
from feynkac.feynman_kac import FeynmanKac
from feynkac.models.laws import at_step

NO_LINEAGE = np.empty((0, 0), np.int64)
NO_TRAIL = np.empty((0, 0, 0))
NO_CHANCES = np.empty(0)
NO_REFERENCE = np.empty((0, 0))
WORK_PER_CALL = 100_000_000  # particles × steps × nodes
_THREADED_SIZE = 3000  # particles, below which threads would mostly wait for each other
_THREADED_WORK = 200_000  # particles × steps in one call, below which starting a thread is a loss


class Keep(NamedTuple):
    """What to keep of each step besides its record."""

    moments: bool = False
    ancestors: bool = False
    clouds: bool = False
    chances: bool = False


class Stretch(NamedTuple):
    """The state after some steps, and what was kept of each."""

    state: FilterState
    records: Floats
    lineage: np.ndarray
    trail: np.ndarray
    chances: Floats
    error: BaseException | None = None
    """What the model raised at the step after these, for the caller to raise in its turn."""


class ParticleFilter:
    """Takes the states of a filter for `feynman_kac` forward. It holds no state of a run itself."""

    __slots__ = (
        "_addresses",
        "_is_on_numpy",
        "_job",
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
        tasks: tuple[Task | None, ...] | None = None,
    ) -> None:
        self.feynman_kac, self.selection, self.engine = feynman_kac, selection, engine
        self.tasks = tasks or (PROPAGATE, LOOK_AHEAD if feynman_kac._looks_ahead else None, None)
        """What moves the particles, what looks ahead, and what weighs a pinned particle."""
        self.programs: list[Any] | None = None
        self._is_on_numpy = engine.requested == "numpy"
        self._job: Any = None
        self._addresses: list[int] = []

    def for_model(self, feynman_kac: FeynmanKac) -> "ParticleFilter":
        """The same filter for more data, or for a model whose fields have changed."""
        other = ParticleFilter(feynman_kac, self.selection, self.engine, self.tasks)
        other._is_on_numpy, other._job = self._is_on_numpy, self._job
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        # Programs and jobs hold addresses, so a copy makes its own.
        given = self.feynman_kac, self.selection, self.engine, self.tasks
        return ParticleFilter, given, (None, {"_is_on_numpy": self._is_on_numpy})

    def prepare(self, state: FilterState) -> bool:
        """Compile the steps that remain, if need be. Return whether the next one has kernels."""
        t = state.n_taken
        if self._is_on_numpy:
            return False
        if self.programs is not None and self.programs[0].has_kernel(t):
            return True
        self.programs, programs = None, self._compile(t, state.layout if t else None)
        self._addresses = [each.address if each else 0 for each in programs or ()]
        self.programs, self._is_on_numpy = programs, programs is None
        return self.programs is not None and self.programs[0].has_kernel(t)

    def steps_per_call(self) -> int:
        """How many steps take a small fraction of a second, so that Ctrl-C is soon heard."""
        size = self.programs[0].size if self.programs else WORK_PER_CALL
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
        """Take steps towards `stop`: at least one, and fewer than asked if a later one fails."""
        if not self.prepare(state):
            stop = stop if self._is_on_numpy else state.n_taken + 1
            stretch, status = self._run(self._on_numpy(state), state, key, stop, keep, 1, reference)
        else:
            stretch, status = self._run(self.programs, state, key, stop, keep, n_threads, reference)
        if stretch.state.n_taken > state.n_taken:
            return stretch
        t, failed = state.n_taken, self.programs
        if abs(status) == sweeps.ALL_DEAD:
            raise DegenerateWeightsError(
                f"At step {t}: every particle has weight zero. The observation is impossible "
                "under all of them: check it, or use more particles or a better proposal."
            )
        # A kernel only knows that a check failed. NumPy can say in which method, and why.
        assert failed is not None
        self.programs = None
        stretch, _ = self._run(self._on_numpy(state), state, key, t + 1, keep, 1, reference)
        if abs(status) == sweeps.NO_KERNEL and stretch.state.n_taken > t:
            return stretch
        raise failure(failed[status < 0], self.tasks[status < 0] or PROPAGATE, t, abs(status))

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
        while state.n_taken < stop:
            count = self.steps_per_call() if self.prepare(state) else stop
            until = min(stop, state.n_taken + count)
            parts.append(self.advance(state, key, until, keep, reference=reference))
            state, error = parts[-1].state, parts[-1].error
            if error is not None:
                raise error
        if len(parts) == 1:
            return parts[0]
        records, lineage, trail, chances = map(
            np.concatenate, zip(*(p[1:5] for p in parts), strict=True)
        )
        return Stretch(state, records, lineage, trail, chances)

    def _compile(self, start: int, layout: Layout | None) -> list[Any] | None:
        programs: list[Program | None] = [None] * len(self.tasks)
        subject = self.feynman_kac
        if start == 0 and (preview := subject._with_preview()) is not subject:
            trial = self.engine.compile(preview, PROPAGATE, 0, preview.n_steps, None)
            if trial is None:
                return None
            layout = trial.layout
        for i, task in enumerate(self.tasks):
            first = max(start, 1) if task is LOOK_AHEAD else start
            if task is not None and first < subject.n_steps and (i == 0 or layout):
                programs[i] = program = self.engine.compile(
                    subject, task, first, subject.n_steps, layout
                )
                if program is None:
                    return None
                layout = program.layout
        return programs

    def _on_numpy(self, state: FilterState) -> list[Any]:
        n = self.selection.policy.n
        move = NumpyProgram(self.feynman_kac, PROPAGATE, n, state.layout)
        others = [task and NumpyProgram(self.feynman_kac, task, n, move) for task in self.tasks[1:]]
        return [move, *others]

    def _run(
        self,
        programs: Any,
        state: FilterState,
        key: int,
        stop: int,
        keep: Keep,
        n_threads: int,
        reference: Floats,
    ) -> tuple[Stretch, int]:
        selection, start, move = self.selection, state.n_taken, programs[0]
        n, count, is_compiled = selection.policy.n, stop - start, type(move) is Program
        handles = self._addresses if is_compiled else [program or 0 for program in programs]
        layout = move.layout if is_compiled or start else move.begin(key)
        cloud = state.cloud if start else blank(n, layout.width)
        out = np.empty(cloud.shape)
        kept = (
            np.empty((count, MOMENTS + 2 * layout.width * keep.moments)),
            np.empty((count, n), np.int64) if keep.ancestors else NO_LINEAGE,
            np.empty((count, *cloud.shape)) if keep.clouds else NO_TRAIL,
            np.empty(n) if keep.chances else NO_CHANCES,
        )
        if self._job is None:
            self._job = sweeps.new_job(stride_for(n))
        is_native = is_compiled and not selection.has_functions
        loop, hooks = (
            (run_steps, (None, None)) if is_native else (run_steps.py_func, selection.hooks(move))
        )
        head = (*handles, *hooks, selection.policy)
        tail = (
            new_workspace(*cloud.shape),
            key,
            start,
            stop,
            cloud,
            state.record,
            out,
            *kept,
            reference,
        )
        if n_threads > 1 and n >= _THREADED_SIZE and n * count >= _THREADED_WORK:
            with sweeps.shared_among(self._job, n_threads) as job:
                reached, status = loop(*head, job, *tail)
        else:
            reached, status = loop(*head, self._job, *tail)
        if reached < stop:
            kept = (*[rows[: reached - start] for rows in kept[:3]], kept[3])  # type: ignore[assignment]
        if reached > start:
            state = FilterState(reached, move.layout, out, kept[0][-1])
        error = None
        if status in (sweeps.RAISED, -sweeps.RAISED):
            error = next(program.error for program in programs if program and program.error)
            if reached == start:
                raise error
        return Stretch(state, *kept, error), status


def failure(program: Program, task: Task, t: int, status: int) -> Exception:
    """The error that a kernel's status stands for."""
    if status >= FIRST_CHECK:
        error: Any = program.failed_check(t, status - FIRST_CHECK)
    else:
        error = bad_state() if status == BAD_STATE else bad_weight(task)
    return at_step(t, error)
