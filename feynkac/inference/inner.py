"""The two kinds of inner filter, particle and exact, behind one interface."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from feynkac.arrays import Indices
from feynkac.engines import clouds
from feynkac.engines.batches import run_filters
from feynkac.engines.choice import Engine
from feynkac.engines.clouds import INCREMENT, LOG_Z, MOMENTS, FilterState
from feynkac.engines.compiled.graph import Layout
from feynkac.engines.compiled.tracing.cells import common_kind
from feynkac.engines.filters import WORK_PER_CALL, Keep, ParticleFilter
from feynkac.engines.history import History
from feynkac.engines.selection import Selection
from feynkac.errors import DegenerateWeightsError, ModelError
from feynkac.inference.banks import Bank, failed_records
from feynkac.randomness import draw_keys
from feynkac.resampling import multinomial
from feynkac.resources.limits import require_memory
from feynkac.schedules import Schedule
from feynkac.smoothing.offline import backward_sample, genealogy_sample

Build = Callable[[int], Any]
"""From a row of the bank to ``inner(model, data)`` for that row's parameters."""
Note = Callable[[int, Exception], None]
"""Is told of the exception that a row raised, and may raise it again."""


class Inner(ABC):
    """Runs a bank of filters."""

    def advance(
        self, bank: Bank, build: Build, note: Note, keys: Indices, stop: int, *, with_moments: bool
    ) -> Bank:
        """The bank after the steps before `stop`. `bank` itself stays as it is."""
        return self._finish_one_by_one(_Draft(bank, stop, with_moments), build, note, keys)

    @abstractmethod
    def states(
        self, bank: Bank, build: Build, row: int, n: int, rng: np.random.Generator
    ) -> np.ndarray:
        """`n` draws of the latest state from one filter of `bank`."""

    @abstractmethod
    def paths(
        self, subject: Any, n_x: int, n: int, stop: int, rng: np.random.Generator
    ) -> np.ndarray:
        """`n` smoothed paths to `stop` for one `subject`, which is ``inner(model, data)``."""

    @abstractmethod
    def _run_one(self, draft: "_Draft", build: Build, row: int, key: int) -> None:
        """Take one filter forward and store it in `draft`."""

    def _finish_one_by_one(self, draft: "_Draft", build: Build, note: Note, keys: Indices) -> Bank:
        for row in np.flatnonzero(draft.is_pending).tolist():
            try:
                with np.errstate(all="ignore"):
                    self._run_one(draft, build, row, int(keys[row]))
            except Exception as error:
                note(row, error)
        return draft.finished()


class _Draft:
    """The bank being made from `old`. Its arrays are allocated once a filter shows their shape."""

    def __init__(self, old: Bank, stop: int, with_moments: bool) -> None:
        self.old, self.stop, self.with_moments = old, stop, with_moments
        self.members, self.programs = old.members.copy(), old.programs.copy()
        self.is_pending = old.log_likelihood > -np.inf
        self.layout: Layout | None = None
        self.clouds = np.empty((len(old.records), 0))
        self.records = failed_records(len(old.records), MOMENTS)

    def fit(self, layout: Layout, shape: tuple[int, ...]) -> None:
        """Make room for filters of this layout, whose clouds have this shape."""
        count = len(self.records)
        if self.layout is None:
            size = 8 * count * float(np.prod(shape))
            require_memory(
                3 * size, f"{count} filters of {self.old.n_x} particles", "Use fewer of either."
            )
            self.layout, self.clouds = layout, np.zeros((count, *shape))
            self.records = failed_records(count, MOMENTS + 2 * layout.width * self.with_moments)
        elif layout != self.layout:
            if layout.shape != self.layout.shape:
                raise TypeError("The state's shape must be the same for every parameter value.")
            self.layout = layout._replace(kind=common_kind([layout.kind, self.layout.kind]))

    def finished(self) -> Bank:
        """The new bank."""
        return Bank(
            self.stop,
            self.old.n_x,
            self.layout,
            self.clouds,
            self.records,
            self.members,
            self.programs,
        )


class ParticleInner(Inner):
    """Particle filters: all compiled ones in one native call, and the rest one by one."""

    def __init__(self, engine: Engine, schedule: Schedule, n_threads: int) -> None:
        self.engine, self.schedule, self.n_threads = engine, schedule, n_threads

    def advance(
        self, bank: Bank, build: Build, note: Note, keys: Indices, stop: int, *, with_moments: bool
    ) -> Bank:
        """The bank after the steps before `stop`. `bank` itself stays as it is."""
        draft, selection = _Draft(bank, stop, with_moments), Selection.of(bank.n_x, self.schedule)
        draft.programs[~draft.is_pending] = 0
        is_unknown = draft.is_pending & (draft.programs[:, 0] == 0)
        size = 0

        def prepare(row: int) -> None:
            if is_unknown[row]:
                is_unknown[row] = False
                try:
                    self._compile(draft, build, selection, row)
                except Exception as error:
                    draft.is_pending[row] = False
                    note(row, error)

        with np.errstate(all="ignore"):
            for row in (
                np.flatnonzero(draft.is_pending).tolist()
                if self.engine.requested != "numpy"
                else ()
            ):
                prepare(row)
                if draft.programs[row, 0]:
                    move = draft.members[row][1][0]
                    draft.fit(move.layout, (1 + move.layout.width, clouds.stride_for(bank.n_x)))
                    size = move.size
                    break
            if size:
                self._run_natively(
                    draft, prepare if is_unknown.any() else None, selection, keys, size
                )
        return self._finish_one_by_one(draft, build, note, keys)

    def states(
        self, bank: Bank, build: Build, row: int, n: int, rng: np.random.Generator
    ) -> np.ndarray:
        """`n` draws of the latest state from one filter of `bank`."""
        assert bank.layout is not None
        chosen = multinomial(clouds.read_weights(bank.clouds[row], bank.n_x), n, rng=rng)
        return clouds.read_particles(bank.clouds[row], bank.n_x, bank.layout)[chosen]

    def paths(
        self, subject: Any, n_x: int, n: int, stop: int, rng: np.random.Generator
    ) -> np.ndarray:
        """`n` smoothed paths: by backward sampling, or without a density from the genealogy."""
        runner = ParticleFilter(subject, Selection.of(n_x, self.schedule), self.engine)
        key, keep = int(draw_keys(rng, 1)[0]), Keep(ancestors=True, clouds=True)
        run = runner.run_to(FilterState.at_start(n_x), key, stop, keep)
        history = History.of(
            subject, self.engine.requested, run.state.layout, run.trail, run.lineage
        )
        try:
            return backward_sample(history, n, n_moves=3, rng=rng)
        except ModelError:
            return genealogy_sample(history, n, rng=rng)

    def _compile(self, draft: _Draft, build: Build, selection: Selection, row: int) -> None:
        if draft.members[row] is None:
            runner = ParticleFilter(build(row), selection, self.engine)
        else:
            runner = draft.members[row][0]
        compiled = runner.prepare(self._state(draft.old, row))
        draft.members[row] = runner, runner.programs  # the filter may later drop its programs
        if compiled:
            if draft.layout is not None:
                draft.fit(compiled.layout, ())
            draft.programs[row] = compiled.addresses()[:2]

    def _run_natively(
        self, draft: _Draft, prepare: Any, selection: Selection, keys: Indices, size: int
    ) -> None:
        old, start = draft.old, draft.old.n_taken
        source = old.clouds if start else clouds.blank(old.n_x, len(draft.clouds[0]) - 1)[None]
        before, programs = old.records, draft.programs
        count = max(1, 4 * WORK_PER_CALL // (size * source.shape[2]))  # so that Ctrl-C is heard
        while True:
            stop = min(draft.stop, start + count)
            given = keys, selection.policy, start, stop, source, before, draft.clouds, draft.records
            is_through = run_filters(draft.members, prepare, programs, *given, size, self.n_threads)
            if stop == draft.stop:
                break
            source, before = draft.clouds.copy(), draft.records.copy()
            start, prepare, programs = stop, None, programs * is_through[:, None]
        draft.is_pending &= ~is_through
        draft.records[~is_through, LOG_Z] = -np.inf

    def _run_one(self, draft: _Draft, build: Build, row: int, key: int) -> None:
        if draft.members[row] is None:
            selection = Selection.of(draft.old.n_x, self.schedule)
            draft.members[row] = ParticleFilter(build(row), selection, self.engine), None
        keep = Keep(moments=draft.with_moments)
        state = (
            draft.members[row][0].run_to(self._state(draft.old, row), key, draft.stop, keep).state
        )
        draft.fit(state.layout, state.cloud.shape)
        draft.clouds[row], draft.records[row] = state.cloud, state.record

    @staticmethod
    def _state(bank: Bank, row: int) -> FilterState:
        if bank.layout is None:
            return FilterState.at_start(bank.n_x)
        return FilterState(bank.n_taken, bank.layout, bank.clouds[row], bank.records[row])


class ExactInner(Inner):
    """Kalman filters and their kin."""

    def states(
        self, bank: Bank, build: Build, row: int, n: int, rng: np.random.Generator
    ) -> np.ndarray:
        """`n` draws of the latest state from one filter of `bank`."""
        return build(row)._draw_states(bank.clouds[row], n, rng)

    def paths(
        self, subject: Any, n_x: int, n: int, stop: int, rng: np.random.Generator
    ) -> np.ndarray:
        """`n` exact draws of the path."""
        return subject._draw_paths(n, stop, rng)

    def _run_one(self, draft: _Draft, build: Build, row: int, key: int) -> None:
        old = draft.old
        if draft.members[row] is None:
            draft.members[row] = build(row)
        exact = draft.members[row]
        belief = old.clouds[row] if old.n_taken else exact._prior_belief()
        belief, increments = exact._filter(belief, old.n_taken, draft.stop)
        log_z = old.records[row, LOG_Z] + increments.sum()
        if not log_z > -np.inf:
            t = old.n_taken + int(np.argmin(increments > -np.inf))
            raise DegenerateWeightsError(f"At step {t}: the observation is impossible.")
        if draft.with_moments or draft.layout is None:
            mean, variance = exact._moments(belief)
            draft.fit(Layout(np.shape(mean), "f"), belief.shape)
        draft.clouds[row], record = belief, draft.records[row]
        record[LOG_Z], record[INCREMENT] = log_z, increments[-1]
        if draft.with_moments:
            record[MOMENTS::2], record[MOMENTS + 1 :: 2] = mean, variance
