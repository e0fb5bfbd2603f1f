"""How a bank of filters is taken forward: together where that can be done, the rest one by one."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.engines.choice import Engine
from feynkac.engines.clouds import LOG_Z, MOMENTS
from feynkac.engines.compiled.graph import Layout
from feynkac.engines.compiled.parameters.branches import Branches, Group
from feynkac.engines.compiled.parameters.functions import Refusal
from feynkac.engines.compiled.parameters.recipes import Trace
from feynkac.inference.builders import Builder
from feynkac.inference.faults import Faults
from feynkac.inference.filter_bank import Bank, failed_records
from feynkac.resources.limits import require_memory

PathT = TypeVar("PathT")
_EXTREME = 1e100


class Request(NamedTuple):
    """Take the filters of `bank`, whose parameters are the rows of `values`, on to step `stop`."""

    builder: Builder
    bank: Bank
    values: Floats
    keys: Indices
    stop: int
    with_moments: bool


class Draft:
    """The bank being made for a `request`. Its arrays are allocated once their shape is known.

    Attributes
    ----------
    is_pending : numpy.ndarray
        A mask of the filters that have neither failed nor reached the last step.
    failures : dict
        For a pending row that has failed in native code, which only knows that much, something
        that is equal for rows that failed at the same place.
    obstacles : dict
        For a pending row that cannot share a trace, the reason.
    """

    def __init__(self, request: Request, faults: Faults) -> None:
        self.request, self.faults, count = request, faults, len(request.values)
        self.is_pending = request.bank.log_likelihood > -np.inf
        self.failures: dict[int, Hashable] = {}
        self.obstacles: dict[int, str | None] = {}
        self.layout: Layout | None = None
        self.clouds, self.records = np.empty((count, 0)), failed_records(count, MOMENTS)

    def fit(self, layout: Layout, shape: tuple[int, ...]) -> None:
        """Make room for filters of this layout, whose clouds have this shape."""
        count = len(self.records)
        if self.layout is None:
            what = f"{count} filters of {self.request.bank.n_x} particles"
            require_memory(24 * count * math.prod(shape), what, "Use fewer of either.")
            self.layout, self.clouds = layout, np.empty((count, *shape))
            n_moments = 2 * layout.width * self.request.with_moments
            self.records = failed_records(count, MOMENTS + n_moments)
        elif layout != self.layout:
            if layout.shape != self.layout.shape:
                raise TypeError("The state's shape must be the same for every parameter value.")
            self.layout = self.layout.widened(layout)

    def note(self, row: int, error: Exception) -> None:
        """Count the `error` of one row against its parameters, or raise it if it is no such."""
        self.is_pending[row] = False
        arguments = self.request.builder.prior.arguments(self.request.values[row])
        self.faults.note(error, arguments, is_counted=not self.is_extreme[row])

    @functools.cached_property
    def is_extreme(self) -> np.ndarray:
        """The rows that a very vague prior has put where arithmetic overflows in any model."""
        sizes = np.abs(self.request.values)
        is_extreme = (sizes > _EXTREME) | ((sizes > 0) & (sizes < 1 / _EXTREME))
        return np.asarray(is_extreme.any(axis=1))

    def finished(self) -> Bank:
        """The new bank."""
        if (has_failed := self.records[:, LOG_Z] == -np.inf).any():
            self.clouds[has_failed] = 0.0
            self.records[has_failed] = failed_records(1, self.records.shape[1])
        old = self.request.bank
        return Bank(self.request.stop, old.n_x, self.layout, self.clouds, self.records)


class Traces(Generic[PathT]):
    """What is known of the models of `builder`, from step `start` on.

    Attributes
    ----------
    branches : Branches
        The paths through the model that parameter values have taken.
    known_faults : set
        The kinds of failure that have been looked into, and found to be the parameters' fault.
    """

    def __init__(self, inner: "Inner[PathT]", builder: Builder, start: int) -> None:
        self.builder, self.start = builder, start
        self.branches: Branches[PathT | Refusal] = Branches(
            lambda trace: inner.follow(builder, start, trace)
        )
        self.known_faults: set[Hashable] = set()


class Inner(ABC, Generic[PathT]):
    """Runs banks of filters for one sampler.

    The model is traced once for each path that parameter values take through it, and `follow`
    turns such a trace into a `PathT`. What is remembered between calls only saves time.
    """

    def __init__(self, engine: Engine, n_threads: int) -> None:
        self.engine, self.n_threads = engine, n_threads
        self._traces: Traces[PathT] | None = None
        self._values = np.empty((0, 0))
        self._built: dict[int, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        # Traces hold addresses in this process, so a copy starts without them.
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Inner.__init__(self, state["engine"], state["n_threads"])
        vars(self).update(state)

    def advance(self, request: Request, faults: Faults) -> Bank:
        """The bank that is asked for. The old one stays as it is."""
        draft, traces = Draft(request, faults), self._traces_for(request)
        with np.errstate(all="ignore"):
            self._run_together(draft, traces)
            self._run_one_by_one(draft, traces)
        return draft.finished()

    def glide(self, request: Request) -> list[Bank]:
        """The banks after each of the next steps, if they can be had from one call and none fails.

        There may be fewer than were asked for, or none. Only the last has its clouds.
        """
        return []

    @abstractmethod
    def follow(
        self, builder: Builder, start: int, trace: Trace
    ) -> tuple[PathT | Refusal | None, list[int]]:
        """Trace the model for the steps from `start`, as `Branches` asks."""

    @abstractmethod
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

    @abstractmethod
    def paths(
        self,
        builder: Builder,
        values: Floats,
        n_x: int,
        n: int,
        stop: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """`n` smoothed paths to `stop` for one row of parameter `values`."""

    @abstractmethod
    def _run_together(self, draft: Draft, traces: Traces[PathT]) -> None:
        """Take forward, in native code, as many of the pending filters as can be."""

    @abstractmethod
    def _run_one(self, draft: Draft, row: int) -> None:
        """Take one filter forward from Python, and raise whatever stops it."""

    def _forget_rows(self) -> None:
        """Drop what was built for the rows of the last request."""
        self._built = {}

    def _has_rows_of(self, request: Request) -> bool:
        """Whether the last request had the same model and parameter values."""
        is_known = self._traces is not None and self._traces.builder is request.builder
        return is_known and np.array_equal(request.values, self._values)

    def _traces_for(self, request: Request) -> Traces[PathT]:
        traces, start = self._traces, request.bank.n_taken
        if traces is None or traces.builder is not request.builder or start < traces.start:
            # A stream's new observation must not cost a trace of all the earlier steps.
            is_newest = start + 1 == len(request.builder.observations)
            traces = Traces(self, request.builder, start if is_newest else 0)
            self._values = np.empty((0, 0))
        if not np.array_equal(request.values, self._values):
            self._forget_rows()
            self._values = request.values.copy()
        self._traces = traces
        return traces

    def _sort(
        self, draft: Draft, traces: Traces[PathT], wanted: np.ndarray
    ) -> Iterator[Group[Any]]:
        """The groups of `wanted` rows that share a trace. The others are noted in `draft`."""
        for group in traces.branches.sort(draft.request.values, wanted):
            if isinstance(group.outcome, Refusal):
                draft.failures.update(dict.fromkeys(group.rows.tolist(), group.outcome))
            elif group.outcome is None:
                draft.obstacles.update(dict.fromkeys(group.rows.tolist(), group.obstacle))
            else:
                yield group

    def _run_one_by_one(self, draft: Draft, traces: Traces[PathT]) -> None:
        """Run what is left. Of many rows that failed alike, one is enough to learn why."""
        faults = draft.faults
        has_reason = faults.reason and np.any(draft.records[:, LOG_Z] > -np.inf)
        explained = set(traces.known_faults) if has_reason else set()
        for row in draft.is_pending.nonzero()[0].tolist():
            failure = draft.failures.get(row)
            if failure in explained:
                faults.n_failed += not draft.is_extreme[row]
                continue
            try:
                self._run_one(draft, row)
            except Exception as error:
                draft.note(row, error)
                explained |= {failure} - {None}
            else:
                if failure is not None:  # the model has been mended since it was traced
                    self._traces = None
        traces.known_faults |= explained
