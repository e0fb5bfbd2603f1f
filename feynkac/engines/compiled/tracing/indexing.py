"""Reading and writing stand-ins by index, and reading plain arrays by a traced index."""

import math
from typing import Any

import numpy as np

from feynkac.arrays import Array, as_array, as_numpy, is_traced
from feynkac.engines.compiled.graph import DTYPES, Input, Tape
from feynkac.engines.compiled.parameters.terms import example_of, is_term, plain
from feynkac.engines.compiled.tracing import cells
from feynkac.engines.compiled.tracing.dtypes import narrowed, require_storable
from feynkac.engines.compiled.tracing.mixing import refuse_mixing
from feynkac.engines.compiled.tracing.symbols import HANDLERS, SHARED, Block, Scalar
from feynkac.errors import DataError, ModelError

_EVERYTHING = slice(None)
_PAST_THE_END = "a covariate is too short: it needs one row for every step"
_OUT_OF_RANGE = "a state is out of range for the array that it indexes"


class Table(np.ndarray):
    """A view of a model's array that a stand-in can index, which a plain array cannot allow."""

    def __getitem__(self, key: Any) -> Any:
        for part in key if type(key) is tuple else (key,):
            if is_traced(part):
                return part.index_into(self, key)
        return super().__getitem__(key)


class Rows(list):  # type: ignore[type-arg]
    """A copy of a model's list of numbers that a stand-in can index."""

    def __getitem__(self, key: Any) -> Any:
        if is_traced(key) and not is_term(key):
            return key.index_into(as_array(list(self)), key)
        return super().__getitem__(key)


def get_item(tape: Tape, array: Any, key: Any) -> Any:
    """``array[key]``, where at least one of the two is traced."""
    key = key if type(key) is Scalar else plain(key)
    parts = key if type(key) is tuple else (key,)
    if type(array) is Block and type(parts[-1]) is int and _is_column(array, parts[:-1]):
        cell = array.cells[parts[-1]]
        return cell.copy() if array.axis is None else cell  # only a column is a view
    if type(key) is Scalar and key.kind == "i" and not is_traced(array):  # every y[t] and z[t]
        return _look_up(tape, as_numpy(array), parts, [0])
    traced = [i for i, part in enumerate(parts) if is_traced(part)]
    if not traced:
        return cells.rearrange(tape, lambda labels: labels[key], array, name=("getitem", key))
    if any(parts[i].kind != "i" for i in traced):
        refuse_mixing(tape, "indexing by a mask or a float; use np.where")
    if is_traced(array) and not is_term(array):
        settled = tuple(np.asarray(part)[()] if is_traced(part) else part for part in parts)
        return get_item(tape, array, settled)
    return _look_up(tape, as_numpy(array), parts, traced)


def set_item(tape: Tape, symbol: Any, key: Any, value: Any) -> None:
    """``symbol[key] = value``."""

    def assign(labels: np.ndarray, new: np.ndarray) -> np.ndarray:
        labels = labels.copy()
        labels[key] = new
        return labels

    key, value = plain(key), cells.as_dtype(cells.lift(tape, value), symbol.dtype).copy()
    if is_traced(key) and key.kind == "b" and key.shape == symbol.shape and not value.shape:
        result = np.where(key, value, symbol)
    elif key is ... and value.shape == symbol.shape:
        result = value
    else:
        result = cells.rearrange(tape, assign, symbol, value)
    for cell, new in zip(symbol.cells, result.cells, strict=True):
        cell.node = new.node


def _is_column(block: Block, leading: tuple[Any, ...]) -> bool:
    """Whether these indices, followed by an integer, pick exactly one cell."""
    if block.axis is None:
        return len(block.shape) == 1 and (not leading or (len(leading) == 1 and leading[0] is ...))
    if block.axis or len(block.shape) != 2 or len(leading) != 1:
        return False
    return leading[0] is ... or (type(leading[0]) is slice and leading[0] == _EVERYTHING)


def _look_up(tape: Tape, table: Array, parts: tuple[Any, ...], traced: list[int]) -> Any:
    """Index a plain array: the traced indices pick a row, and the others apply within it."""
    require_storable(tape, example_of(table))
    indices = [parts[i] for i in traced]
    rest = [] if len(parts) == len(traced) else [part for part in parts if not is_traced(part)]
    if rest and not _is_basic(parts, traced):
        tape.refuse("a traced index beside an array of indices, or an array of them after a slice")
    rows = np.moveaxis(table, traced, list(range(len(traced)))) if traced != [0] else table
    if rest:
        rows = rows[(*[_EVERYTHING] * len(traced), *rest)]
    dtype = table.dtype
    kind = "f" if dtype.kind == "f" else "i"
    if is_term(rows):
        rows = rows.astype(DTYPES[kind])
        tape.inputs[len(tape.constants)] = Input(rows, None)
    address = tape.constant(np.ascontiguousarray(example_of(rows), DTYPES[kind]), "i", "table")
    row = _checked(indices[0], rows.shape[0])
    for index, length in zip(indices[1:], rows.shape[1:], strict=False):
        row = row * length + _checked(index, length)
    within = rows.shape[len(traced) :]
    if within:
        size = math.prod(within)
        first = (row * size)[(..., *[None] * len(within))] if row.shape else row * size
        row = first + np.arange(size).reshape(within)

    def read(at: Scalar) -> Scalar:
        cell = Scalar(tape, tape.add("lookup", kind, address, at.node), kind, SHARED)
        return cells.cast(cell, "b") if dtype.kind == "b" else narrowed(cell, dtype)

    return cells.elementwise(tape, read, row)


def _is_basic(parts: tuple[Any, ...], traced: list[int]) -> bool:
    """Whether the plain indices leave the traced ones' axes first, as `_look_up` assumes."""
    before = [part for part in parts[: traced[-1]] if not is_traced(part)]
    allowed = (int,) if any(parts[i].shape for i in traced) else (int, slice)
    return all(type(part) in allowed for part in before) and all(
        type(part) in (int, slice) or part is None or part is ...
        for part in parts[traced[-1] + 1 :]
    )


def _checked(index: Any, length: int) -> Any:
    tape = index.tape

    def check(position: Scalar, limit: Scalar) -> Scalar:
        node = tape.add("index", "i", position.node, limit.node)
        is_shared = index.axis is None
        tape.checks[node] = (DataError, _PAST_THE_END) if is_shared else (ModelError, _OUT_OF_RANGE)
        return Scalar(tape, node, "i", SHARED)

    return cells.elementwise(tape, check, index, length)


HANDLERS.update(getitem=get_item, setitem=set_item)
