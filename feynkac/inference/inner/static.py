"""The exact likelihood of a `StaticModel`, for many parameter values side by side."""

import numpy as np

from feynkac.arrays import Floats
from feynkac.engines import clouds
from feynkac.engines.batches import add_log_weights
from feynkac.engines.clouds import INCREMENT, LOG_Z, FilterState
from feynkac.engines.compiled.graph import Layout
from feynkac.engines.compiled.parameters.branches import Group
from feynkac.engines.compiled.parameters.functions import Refusal
from feynkac.engines.compiled.parameters.lanes import IS_INVALID, LAST_WEIGHT, ByParticle
from feynkac.engines.compiled.parameters.recipes import Trace
from feynkac.engines.compiling import compile_for_all
from feynkac.engines.filters import Keep, ParticleFilter
from feynkac.engines.selection import Selection
from feynkac.errors import DegenerateWeightsError
from feynkac.inference.builders import Builder
from feynkac.inference.filter_bank import Bank
from feynkac.inference.inner.base import Draft, Inner, Traces
from feynkac.schedules import Never

_NO_STATE, _IDLE_STATE = Layout((0,), "f"), Layout((), "f")


class StaticInner(Inner[ByParticle]):
    """Each parameter value is one particle of a kernel, whose log-weight is its log-likelihood.

    A value that cannot share a trace gets a bootstrap filter with one particle, which is exact too.
    """

    def follow(
        self, builder: Builder, start: int, trace: Trace
    ) -> tuple[ByParticle | Refusal, list[int]]:
        """Compile the observation's density, with the parameters read from the particles."""
        built = builder.traced(builder.feynman_kac_at, trace)
        if isinstance(built, Refusal):
            return built, []
        programs = compile_for_all(self.engine, *built, start, _IDLE_STATE)
        if isinstance(programs, Refusal):
            return programs, []
        return ByParticle.of(programs.move), programs.terms

    def states(
        self,
        builder: Builder,
        bank: Bank,
        values: Floats,
        row: int,
        n: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The state that never moves, from which a forecast starts."""
        return np.zeros(n)

    def paths(
        self,
        builder: Builder,
        values: Floats,
        n_x: int,
        n: int,
        stop: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Paths with no components."""
        return np.empty((n, stop, 0))

    def _run_together(self, draft: Draft, traces: Traces[ByParticle]) -> None:
        draft.fit(_NO_STATE, (0,))
        wanted = draft.is_pending & self.engine.may_compile
        for group in self._sort(draft, traces, wanted):
            self._score(draft, group)

    def _score(self, draft: Draft, group: Group[ByParticle]) -> None:
        rows, lanes, replay, _ = group
        assert lanes is not None
        bank, program = draft.request.bank, lanes.program
        columns, tables = lanes.columns(replay, rows)
        steps, before = range(bank.n_taken, draft.request.stop), bank.log_likelihood[rows]
        cloud, has_stopped = add_log_weights(
            program.address, program.size, before, columns, steps, self.n_threads, (program, tables)
        )
        has_failed = has_stopped | (cloud[1 + IS_INVALID] != 0)
        draft.records[rows, LOG_Z] = np.where(has_failed, -np.inf, cloud[0])
        draft.records[rows, INCREMENT], draft.is_pending[rows] = cloud[1 + LAST_WEIGHT], has_failed
        # One particle can stop a whole kernel, unless the model raises for all on this path.
        is_refused = has_stopped.any() and not all(map(program.has_kernel, steps))
        for row in rows[has_failed if is_refused else has_failed & ~has_stopped].tolist():
            draft.failures[row] = program

    def _run_one(self, draft: Draft, row: int) -> None:
        builder, bank, values, _, stop, _ = draft.request
        if row not in self._built:
            selection = Selection.of(1, Never())
            self._built[row] = ParticleFilter(
                builder.feynman_kac_at(values[row]), selection, self.engine
            )
            self.engine.note_traced_alone(draft.obstacles.get(row), stop)
        record = np.array([1.0, 0.0, bank.log_likelihood[row], 0.0])
        state = FilterState(bank.n_taken, _IDLE_STATE, clouds.blank(1, 1), record)
        try:
            draft.records[row] = self._built[row].run_to(state, 0, stop, Keep()).state.record
        except DegenerateWeightsError:
            if row in draft.failures:
                raise
            # An exact likelihood of zero is an answer, and nobody's fault.
