"""Particle filters as the inner filters of a sampler."""

from collections.abc import Iterator

import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.engines import clouds
from feynkac.engines.batches import REACHED, Batch, Filters, longest_run, run_filters
from feynkac.engines.choice import Engine
from feynkac.engines.clouds import LOG_Z, FilterState
from feynkac.engines.compiled.graph import Layout
from feynkac.engines.compiled.parameters.functions import Refusal
from feynkac.engines.compiled.parameters.recipes import Trace
from feynkac.engines.compiling import Compiled, compile_for_all
from feynkac.engines.filters import Keep, ParticleFilter
from feynkac.engines.history import History
from feynkac.engines.selection import Selection
from feynkac.engines.twisting import fitted_for_all
from feynkac.errors import ModelError, held_warnings
from feynkac.feynman_kac import FeynmanKac
from feynkac.inference.builders import Builder
from feynkac.inference.filter_bank import Bank, failed_records
from feynkac.inference.inner.base import Draft, Inner, Request, Traces
from feynkac.randomness import draw_keys
from feynkac.resampling import multinomial
from feynkac.schedules import Schedule
from feynkac.smoothing.offline import backward_sample, genealogy_sample


class _Roster:
    """The compiled programs of a bank's rows, which `SMC2` needs again at every step.

    Attributes
    ----------
    addresses : numpy.ndarray
        Those of each row's programs to move and to look ahead, or zeros.
    origins : numpy.ndarray
        For each row, the position in `programs` of the `Compiled` that those are copies of.
    is_sorted : numpy.ndarray
        A mask of the rows that have their programs, or are known to have none.
    kinds : dict
        The largest number of nodes for each layout that occurs.
    """

    def __init__(self, count: int, n_x: int) -> None:
        self.n_x, self.is_sorted = n_x, np.zeros(count, bool)
        self.addresses, self.origins = np.zeros((count, 2), np.int64), np.zeros(count, np.int64)
        self.programs: list[Compiled] = []
        self.kinds: dict[Layout, int] = {}
        self.memory: list[object] = []

    def enter(self, rows: Indices | int, programs: Compiled) -> None:
        """Record that `rows` run copies of `programs`."""
        self.origins[rows] = len(self.programs)
        self.programs.append(programs)
        self.kinds[programs.layout] = max(self.kinds.get(programs.layout, 0), programs.move.size)
        self.is_sorted[rows] = True


class ParticleInner(Inner[Compiled]):
    """Particle filters, which resample by `schedule`. All compiled ones run in one native call."""

    _roster: _Roster | None = None
    _layout: Layout | None = None

    def __init__(self, engine: Engine, n_threads: int, schedule: Schedule) -> None:
        super().__init__(engine, n_threads)
        self.schedule = schedule

    def follow(
        self, builder: Builder, start: int, trace: Trace
    ) -> tuple[Compiled | Refusal, list[int]]:
        """Compile the filter with stand-ins for its parameters."""
        built = builder.traced(builder.feynman_kac_at, trace)
        if isinstance(built, Refusal):
            return built, []
        built = fitted_for_all(*built, trace, self.engine, self.n_threads)
        programs = compile_for_all(self.engine, *built, start, self._layout if start else None)
        return programs, [] if isinstance(programs, Refusal) else programs.terms

    def glide(self, request: Request) -> list[Bank]:
        """Compiled filters can glide once they have taken a step with these parameter values."""
        bank, roster = request.bank, self._roster
        if roster is None or roster.n_x != bank.n_x or not self._has_rows_of(request):
            return []
        is_live = bank.log_likelihood > -np.inf
        if not roster.addresses[is_live, 0].all() or list(roster.kinds) != [bank.layout]:
            return []
        limit = longest_run(max(roster.kinds.values()), len(is_live) * bank.clouds.shape[2])
        if limit == 1:  # beside so long a step, a call costs nothing
            return []
        count = min(request.stop - bank.n_taken, limit)
        stop, width = bank.n_taken + count, bank.records.shape[1]
        after = Filters(np.empty_like(bank.clouds), failed_records(len(is_live) * count, width))
        addresses = roster.addresses * is_live[:, None]
        outcomes = self._filter(request._replace(stop=stop), roster, addresses, bank.clouds, after)
        if np.any(outcomes[is_live, REACHED] != stop):
            return []
        after.clouds[~is_live] = 0.0
        by_step = after.records.reshape(-1, count, width).swapaxes(0, 1).copy()
        return [
            Bank(t, bank.n_x, bank.layout, after.clouds[:, : None if t == stop else 0], records)
            for t, records in enumerate(by_step, bank.n_taken + 1)
        ]

    def states(
        self,
        builder: Builder,
        bank: Bank,
        values: Floats,
        row: int,
        n: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """`n` draws of the latest state from the filter in one `row` of `bank`."""
        assert bank.layout is not None
        chosen = multinomial(clouds.read_weights(bank.clouds[row], bank.n_x), n, rng=rng)
        return clouds.read_particles(bank.clouds[row], bank.n_x, bank.layout)[chosen]

    def paths(
        self,
        builder: Builder,
        values: Floats,
        n_x: int,
        n: int,
        stop: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """`n` smoothed paths from one filter or, if those collapse, from a filter each."""
        subject = builder.feynman_kac_at(values)
        with held_warnings() as collapses:
            paths = self._paths_of_one_filter(subject, n_x, n, stop, rng)
        if not collapses:
            return paths
        each = [self._paths_of_one_filter(subject, n_x, 1, stop, rng) for _ in range(n)]
        return np.concatenate(each)

    def _paths_of_one_filter(
        self, subject: FeynmanKac, n_x: int, n: int, stop: int, rng: np.random.Generator
    ) -> np.ndarray:
        """By backward sampling, or without a density from the genealogy."""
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

    def _run_together(self, draft: Draft, traces: Traces[Compiled]) -> None:
        if self._roster is not None and self._roster.n_x != draft.request.bank.n_x:
            self._forget_rows()
        roster = self._roster = self._roster or _Roster(len(draft.records), draft.request.bank.n_x)
        if not self.engine.may_compile:
            return
        self._copy_shared_programs(draft, traces, roster)
        addresses = roster.addresses * draft.is_pending[:, None]
        ready = self._trace_alone(draft, roster, addresses) if draft.obstacles else None
        # The clouds' shape must be known before any filter can start.
        while not roster.kinds and ready is not None and next(ready, None) is not None:
            pass
        if roster.kinds:
            self._run_natively(draft, roster, addresses, ready)

    def _copy_shared_programs(
        self, draft: Draft, traces: Traces[Compiled], roster: _Roster
    ) -> None:
        """Give each new row a copy of its path's programs, filled in with its own parameters."""
        wanted, self._layout = draft.is_pending & ~roster.is_sorted, draft.request.bank.layout
        for rows, programs, replay, _ in self._sort(draft, traces, wanted):
            assert programs is not None
            for column, program in enumerate((programs.move, programs.look_ahead)):
                if program is not None:
                    addresses, memory = program.copies(replay, rows)
                    roster.memory.append(memory)
                    roster.addresses[rows, column] = addresses
            roster.enter(rows, programs)

    def _trace_alone(self, draft: Draft, roster: _Roster, addresses: np.ndarray) -> Iterator[int]:
        """Trace the rows that share no programs, and yield the number of rows that are ready."""
        for row, obstacle in sorted(draft.obstacles.items()):
            yield row
            try:
                programs = self._runner(draft, row).prepare(_state(draft, row))
            except Exception as error:
                draft.note(row, error)
                continue
            if programs is None:
                roster.is_sorted[row] = True  # it runs on NumPy
                continue
            if draft.layout is not None:
                draft.fit(programs.layout, ())
            addresses[row] = roster.addresses[row] = np.array(programs.addresses()[:2])
            roster.enter(row, programs)
            self.engine.note_traced_alone(obstacle, draft.request.stop)

    def _run_natively(
        self, draft: Draft, roster: _Roster, addresses: np.ndarray, ready: Iterator[int] | None
    ) -> None:
        bank, stop = draft.request.bank, draft.request.stop
        for layout in roster.kinds:
            draft.fit(layout, (1 + layout.width, clouds.stride_for(bank.n_x)))
        before = bank.clouds if bank.n_taken else clouds.blank(bank.n_x, layout.width)[None]
        after = Filters(draft.clouds, draft.records)
        outcomes = self._filter(draft.request, roster, addresses, before, after, ready)
        draft.is_pending &= outcomes[:, REACHED] != stop
        for row in (draft.is_pending & (addresses[:, 0] != 0)).nonzero()[0].tolist():
            reached, status, culprit = outcomes[row].tolist()
            programs = roster.programs[roster.origins[row]]
            program = programs[culprit] or programs.move
            draft.failures[row] = program, program.variant_at(reached), status
            draft.records[row, LOG_Z] = -np.inf

    def _filter(
        self,
        request: Request,
        roster: _Roster,
        addresses: Indices,
        before: Floats,
        after: Filters,
        ready: Iterator[int] | None = None,
    ) -> Indices:
        """Run the programs at `addresses` from the clouds `before`, and return their outcomes."""
        builder, bank, _, keys, stop, _ = request
        selection = Selection.of(bank.n_x, self.schedule).for_units(builder.observations.units)
        return run_filters(
            Batch(addresses, keys, selection.policy, bank.n_taken, stop),
            Filters(before, bank.records),
            after,
            max(roster.kinds.values()),
            self.n_threads,
            roster,
            ready,
        )

    def _run_one(self, draft: Draft, row: int) -> None:
        request = draft.request
        key, keep = int(request.keys[row]), Keep(moments=request.with_moments)
        state = self._runner(draft, row).run_to(_state(draft, row), key, request.stop, keep).state
        draft.fit(state.layout, state.cloud.shape)
        draft.clouds[row], draft.records[row] = state.cloud, state.record

    def _runner(self, draft: Draft, row: int) -> ParticleFilter:
        """The filter of one row, built from its plain parameter values."""
        if row not in self._built:
            builder, bank, values = draft.request[:3]
            selection = Selection.of(bank.n_x, self.schedule)
            self._built[row] = ParticleFilter(
                builder.feynman_kac_at(values[row]), selection, self.engine
            )
        return self._built[row]

    def _forget_rows(self) -> None:
        super()._forget_rows()
        self._roster = None


def _state(draft: Draft, row: int) -> FilterState:
    bank = draft.request.bank
    if bank.layout is None:
        return FilterState.at_start(bank.n_x)
    return FilterState(bank.n_taken, bank.layout, bank.clouds[row], bank.records[row])
