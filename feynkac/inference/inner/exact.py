"""The Kalman filter and its kin as the inner filters of a sampler."""

from typing import NamedTuple, TypeAlias

import numpy as np

from feynkac.arrays import Floats
from feynkac.engines.clouds import INCREMENT, LOG_Z, MOMENTS
from feynkac.engines.compiled.graph import Layout
from feynkac.engines.compiled.parameters.branches import Group
from feynkac.engines.compiled.parameters.functions import Output, Refusal, positions_of
from feynkac.engines.compiled.parameters.recipes import Trace
from feynkac.errors import DegenerateWeightsError
from feynkac.exact import Kalman, batches
from feynkac.exact.base import ExactFilter
from feynkac.exact.tables import FACTOR, moments
from feynkac.inference.builders import Builder
from feynkac.inference.filter_bank import Bank
from feynkac.inference.inner.base import Draft, Inner, Traces
from feynkac.models import StateSpaceModel
from feynkac.models.panel import model_of_unit
from feynkac.observations.units import spans

_PARTS = "offset", "cov", "matrix"

System: TypeAlias = list[list[Output]]
"""The offsets, covariances and matrices of the initial law, transition and observation."""


class Linear(NamedTuple):
    """A linear Gaussian model as a function of its parameters."""

    systems: list[System]
    """One for each unit of a panel, or for the one series."""
    data: Floats
    layout: Layout


class ExactInner(Inner[Linear]):
    """Filters that need no particles. `Kalman` runs for all parameter values in one native call."""

    _last_drawn: tuple[Builder, bytes, ExactFilter] | None = None

    def follow(
        self, builder: Builder, start: int, trace: Trace
    ) -> tuple[Linear | Refusal | None, list[int]]:
        """Find how the model's matrices depend on its parameters."""
        built = builder.traced(builder.model_at, trace)
        if isinstance(built, Refusal):
            return built, []
        traced, real = built
        try:
            kalman = Kalman(real, builder.observations)
        except Exception:  # each row will raise this for itself
            return None, []
        kalman.check_rounding()
        distinct: dict[int, System] = {}
        systems = []
        for span in spans(builder.observations.units, 0, len(builder.observations)):
            own = model_of_unit(traced, span.number)
            if id(own) not in distinct:
                distinct[id(own)] = _system_of(own, model_of_unit(real, span.number))
            systems.append(distinct[id(own)])
        linear = Linear(systems, kalman.data_by_column(), Layout(np.shape(kalman.mean), "f"))
        outputs = (output for system in distinct.values() for law in system for output in law)
        return linear, positions_of(*outputs)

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
        last, key = self._last_drawn, values[row].tobytes()
        if last is None or last[:2] != (builder, key):  # a panel asks once for each unit
            last = self._last_drawn = builder, key, builder.exact_filter_at(values[row])
        return last[2].draw_states(bank.clouds[row], n, rng)

    def paths(
        self,
        builder: Builder,
        values: Floats,
        n_x: int,
        n: int,
        stop: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """`n` exact draws of the path."""
        return builder.exact_filter_at(values).draw_paths(n, stop, rng)

    def _run_together(self, draft: Draft, traces: Traces[Linear]) -> None:
        if draft.request.builder.inner is not Kalman:
            return
        for group in self._sort(draft, traces, draft.is_pending.copy()):
            self._run_linear(draft, group)

    def _run_linear(self, draft: Draft, group: Group[Linear]) -> None:
        rows, linear, replay, _ = group
        assert linear is not None
        bank, stop, d = draft.request.bank, draft.request.stop, linear.layout.width
        draft.fit(linear.layout, (d * (FACTOR + d),))
        beliefs = (bank.clouds if bank.n_taken else draft.clouds)[rows].reshape(len(rows), d, -1)
        log_z, units = bank.log_likelihood[rows], draft.request.builder.observations.units
        system = None
        for number, first, start, end in spans(units, bank.n_taken, stop):
            if linear.systems[number] is not system:
                system = linear.systems[number]
                laws = (batches.Laws(*(part.read(replay, rows) for part in law)) for law in system)
                models = batches.Models(*laws)
            data, steps = linear.data[first:], range(start - first, end - first)
            increments = batches.filter_all(models, data, beliefs, log_z, steps, self.n_threads)
        is_through = np.isfinite(log_z)
        draft.is_pending[rows], draft.clouds[rows] = ~is_through, beliefs.reshape(len(rows), -1)
        draft.records[rows, LOG_Z] = np.where(is_through, log_z, -np.inf)
        draft.records[rows, INCREMENT] = increments
        if draft.request.with_moments:
            draft.records[rows, MOMENTS::2], draft.records[rows, MOMENTS + 1 :: 2], _ = moments(
                beliefs
            )
        for i in (~is_through).nonzero()[0].tolist():
            draft.failures[int(rows[i])] = id(linear), bool(log_z[i] == -np.inf)

    def _run_one(self, draft: Draft, row: int) -> None:
        builder, old, values, _, stop, with_moments = draft.request
        if row not in self._built:
            self._built[row] = builder.exact_filter_at(values[row])
            self.engine.note_traced_alone(draft.obstacles.get(row), stop)
        exact: ExactFilter = self._built[row]
        belief = old.clouds[row] if old.n_taken else exact.first_belief()
        belief, increments = exact.filter_belief(belief, old.n_taken, stop)
        # Adding one increment at a time gives the same bits as the native loop.
        log_z = np.concatenate(([old.records[row, LOG_Z]], increments)).cumsum()[-1]
        if not log_z > -np.inf:
            t = old.n_taken + int(np.argmin(increments > -np.inf))
            raise DegenerateWeightsError(f"At step {t}: the observation is impossible.")
        if with_moments or draft.layout is None:
            mean, variance = exact.belief_moments(belief)
            draft.fit(Layout(np.shape(mean), "f"), belief.shape)
        draft.clouds[row], record = belief, draft.records[row]
        record[LOG_Z], record[INCREMENT] = log_z, increments[-1]
        if with_moments:
            record[MOMENTS::2], record[MOMENTS + 1 :: 2] = mean, variance


def _system_of(traced: StateSpaceModel, real: StateSpaceModel) -> System:
    """The arrays of a linear Gaussian model that was built from stand-ins, and from numbers."""
    return [
        [Output.of(getattr(law, part), getattr(its_value, part)) for part in _PARTS]
        for law, its_value in zip(traced.as_system(), real.as_system(), strict=True)  # type: ignore[attr-defined]
    ]
