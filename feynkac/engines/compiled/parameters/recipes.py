"""What a model computes from its parameters alone, and its replay for many values at once.

A *batch* is an array whose first axis runs over the parameter values. A recipe is a list of
operations on batches. Position 0 stands for the parameter vectors themselves.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from feynkac.arrays import Array
from feynkac.engines.compiled.graph import users_line

PARAMETERS = 0
"""The position of the parameter vectors in every recipe."""
_MAX_OPERATIONS = 20_000  # in one trace; replaying more would cost more than it saves


class Operation(NamedTuple):
    """One line of a recipe."""

    for_batch: Callable[..., Array] | None
    """Computes the result from the operands' batches; `None` if NumPy has no such form."""
    operands: tuple[int, ...]
    """The positions of earlier operations."""
    for_one: Callable[..., Array] | None = None
    """The same for a single value. It is absent from operations that cannot fail."""
    example: np.ndarray | None = None
    """A result of `for_one`, whose shape and type all others must have."""


class Recipe:
    """The operations of all the traces of one model. Each is listed once, however often met."""

    def __init__(self) -> None:
        self.operations = [Operation(None, ())]
        self._positions: dict[Hashable, int] = {}

    def add(self, key: Hashable, make: Callable[[], Operation]) -> int:
        """The position of the operation that `key` describes, which is made if it is new."""
        if key not in self._positions:
            self.operations.append(make())
            self._positions[key] = len(self.operations) - 1
        return self._positions[key]

    def needed_for(self, positions: Iterable[int], known: set[int]) -> list[int]:
        """The operations that lead to `positions`, in order, less those `known`; these grow."""
        found, pending = [], list(positions)
        while pending:
            if (position := pending.pop()) not in known:
                known.add(position)
                found.append(position)
                pending.extend(self.operations[position].operands)
        return sorted(found)


class Abandoned(BaseException):
    """Ends a trace that cannot go on. It is no `Exception`, so that no model catches it."""


class Trace:
    """One call of a model with stand-ins, which follow the parameter vector `example`.

    Attributes
    ----------
    guards : dict
        For each condition that the model has asked about, its position and its answer. The trace
        holds for the parameter values that give the same answers.
    obstacle : str or None
        Where and how a parameter was used as a plain number. All values that pass the guards so
        far will get there too.
    is_spoilt : bool
        Whether an operation failed for `example`, which says nothing about other values.
    """

    def __init__(self, recipe: Recipe, example: np.ndarray) -> None:
        self.recipe, self.example = recipe, example
        self.guards: dict[int, bool] = {}
        self.obstacle: str | None = None
        self.is_spoilt = False
        self._n_operations = 0

    def add(self, key: Hashable, make: Callable[[], Operation]) -> int:
        """Record an operation, as `Recipe.add` does."""
        self._n_operations += 1
        if self._n_operations > _MAX_OPERATIONS:
            self.give_up(f"the parameters go through more than {_MAX_OPERATIONS} operations")
        return self.recipe.add(key, make)

    def give_up(self, reason: str) -> NoReturn:
        """End the trace, since the model needs the parameters' plain values."""
        self.obstacle = self.obstacle or users_line() + reason
        raise Abandoned

    def spoil(self) -> NoReturn:
        """End the trace, since its example makes an operation fail."""
        self.is_spoilt = True
        raise Abandoned


class Replay:
    """The results of a recipe's operations for the parameter vectors `values`, one a row.

    Attributes
    ----------
    failures : dict
        For each operation that failed for some rows, its position and a mask of those rows.
    """

    def __init__(self, recipe: Recipe, values: Array) -> None:
        self.recipe, self.n_rows = recipe, len(values)
        self.batches: dict[int, Array] = {PARAMETERS: values}
        self.failures: dict[int, np.ndarray] = {}

    def carry_out(self, positions: Sequence[int]) -> None:
        """Compute these operations, whose operands must come before them or be known."""
        batches, operations = self.batches, self.recipe.operations
        for position in positions:
            if position not in batches:
                operation = operations[position]
                operands = [batches[i] for i in operation.operands]
                if operation.for_one is None:
                    batches[position] = operation.for_batch(*operands)  # type: ignore[misc]
                else:
                    batches[position] = self._with_care(position, operation, operands)

    def _with_care(self, position: int, operation: Operation, operands: list[Array]) -> Array:
        """All rows at once if that works, and otherwise one by one."""
        assert operation.example is not None
        assert operation.for_one is not None
        like = operation.example
        if operation.for_batch is not None:
            try:
                if (batch := operation.for_batch(*operands)).dtype == like.dtype:
                    return batch
            except (ValueError, ArithmeticError):  # such as one singular matrix among many
                pass
        batch, has_failed = np.repeat(like[None], self.n_rows, 0), np.ones(self.n_rows, bool)
        for row, given in enumerate(zip(*operands, strict=True)):
            try:
                result = np.asarray(operation.for_one(*given))
            except Exception:  # the row is traced on its own, where the model meets this itself
                continue
            if (result.shape, result.dtype) == (like.shape, like.dtype):
                batch[row], has_failed[row] = result, False
        if has_failed.any():
            self.failures[position] = has_failed
        return batch


def frozen(value: Any) -> tuple[Any, ...]:
    """A key that is equal for equal plain arguments, such as indices, axes and arrays."""
    if isinstance(value, np.ndarray | np.generic):
        return type(value) is np.ndarray, value.dtype.str, value.shape, value.tobytes()
    if type(value) in (list, tuple):
        return type(value), *map(frozen, value)
    if type(value) is dict:
        return dict, frozen(list(value.items()))
    return type(value), repr(value) if type(value) in (float, slice) else value
