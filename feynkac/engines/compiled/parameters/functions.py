"""Calls a user's function of the parameters with stand-ins, under the safeguards of any trace."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from feynkac.arrays import Array, Floats, as_numpy
from feynkac.engines.compiled.compiler import failure_in_tracing
from feynkac.engines.compiled.parameters.branches import Branches
from feynkac.engines.compiled.parameters.recipes import Replay, Trace
from feynkac.engines.compiled.parameters.terms import example_of, is_term, parameter_vector
from feynkac.engines.compiled.tracing.purity import CONSTRUCTORS, Audit
from feynkac.engines.compiled.tracing.verification import is_same_error
from feynkac.errors import CannotCompileError

ResultT = TypeVar("ResultT")


class Refusal:
    """The outcome of a path on which the model raises, whatever the values that take it."""


def call_with_stand_ins(
    function: Callable[[Array], ResultT], trace: Trace, *users_objects: object
) -> tuple[ResultT, ResultT] | Refusal:
    """`function` of a stand-in for the parameter vector, and of the trace's example.

    `users_objects` are the user's classes, functions and values that `function` draws on.

    Raises
    ------
    CannotCompileError
        If they keep state or can tell a stand-in from a number, so that one call cannot serve all.
    """
    audit = Audit(*users_objects, entry_points=CONSTRUCTORS)
    if audit.type_test:
        raise CannotCompileError(f"{audit.type_test}: type() cannot be traced; use isinstance()")
    try:
        with warnings.catch_warnings():
            # To scipy.linalg an array of terms is one of objects, which the user never wrote.
            warnings.filterwarnings("ignore", ".* of dtype=object", DeprecationWarning)
            traced, traced_error = _attempt(function, parameter_vector(trace))
        real, real_error = _attempt(function, trace.example)
    finally:
        change = audit.undo()
    if change is not None:
        raise CannotCompileError(change)
    if traced_error is not None and is_same_error(traced_error, real_error):
        return Refusal()
    if (error := traced_error or real_error) is not None:
        raise CannotCompileError(failure_in_tracing(error))
    return traced, real


@contextlib.contextmanager
def undoing_changes(*users_objects: object) -> Iterator[None]:
    """Put back whatever the enclosed calls change in these objects, as far as that can be seen."""
    try:
        audit = Audit(*users_objects, entry_points=CONSTRUCTORS)
    except CannotCompileError:
        audit = Audit()
    try:
        yield
    finally:
        audit.undo()


def _attempt(function: Callable[[Array], Any], row: Array) -> tuple[Any, Exception | None]:
    try:
        return function(row), None
    except Exception as error:
        return None, error


class Output(NamedTuple):
    """An array that a trace gave: the `position` of a term, or else the same `value` for all."""

    position: int | None
    value: np.ndarray

    @classmethod
    def of(cls, traced: Array, real: Array) -> "Output":
        """Raises `CannotCompileError` unless the traced array has the real one's values."""
        traced = as_numpy(traced)
        found, wanted = example_of(traced), np.asarray(real)
        scale = np.abs(wanted[np.isfinite(wanted)]).max(initial=0.0)
        if found.shape != wanted.shape or not np.allclose(found, wanted, 1e-9, 1e-12 * scale, True):
            raise CannotCompileError("the model treats stand-ins for its parameters differently")
        return cls(traced.position if is_term(traced) else None, np.array(found, order="C"))

    def read(self, replay: Replay, rows: np.ndarray) -> np.ndarray:
        """The array for each of `rows`, or a single one if it is the same for all."""
        if self.position is None:
            return self.value[None]
        return np.ascontiguousarray(replay.batches[self.position].take(rows, axis=0))


def positions_of(*outputs: Output) -> list[int]:
    """The terms that `outputs` read."""
    return [output.position for output in outputs if output.position is not None]


class RowFunction:
    """Applies a `function` from vector to vector to many rows, by its trace where that holds."""

    def __init__(self, function: Callable[[Array], Array], *users_objects: object) -> None:
        self._function, self._users_objects = function, users_objects
        self._branches = Branches(self._follow)

    def __reduce__(self) -> tuple[Any, ...]:
        return RowFunction, (self._function, *self._users_objects)

    def __call__(self, values: Floats, wanted: np.ndarray, out: Floats) -> None:
        """Write to `out` the result for each row of `values` at which the mask `wanted` holds."""
        with np.errstate(all="ignore"):
            for rows, output, replay, _ in self._branches.sort(values, wanted):
                if output is not None:
                    out[rows] = output.read(replay, rows)
                else:
                    out[rows] = [self._function(values[row]) for row in rows]

    def _follow(self, trace: Trace) -> tuple[Output | None, list[int]]:
        results = call_with_stand_ins(self._function, trace, *self._users_objects)
        if isinstance(results, Refusal):
            return None, []
        output = Output.of(*results)
        return output, positions_of(output)
