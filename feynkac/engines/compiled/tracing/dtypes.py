"""NumPy's promotion and casting, for single cells.

Kernels compute in float64, int64 and bool. A cell of a narrower type, such as an element of a
float32 or int8 field, is held in one of those, and its node is one of `graph.NARROW`. An operation
whose result NumPy would narrow is followed by such a node, which rounds or wraps it likewise.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from feynkac.arrays import require
from feynkac.engines.compiled.graph import DTYPES, KINDS, NARROW, Tape
from feynkac.engines.compiled.tracing.symbols import HANDLERS, PLAIN, Scalar, Symbol, result_kind

_PYTHONS = {"i": int, "f": float}
_WRAPPING = frozenset({np.subtract, np.negative, np.invert})
_BEYOND_INT64 = "a uint64 value must stay below 2**63 in compiled code; use int64"


def record(ufunc: np.ufunc, *operands: Scalar) -> Scalar:
    """One ufunc on single cells."""
    tape, level = operands[0].tape, operands[0].level
    kinds, nodes = "", []
    for cell in operands:
        kinds += cell.kind
        nodes.append(cell.node)
    is_narrow = tape.has_narrow and any(map(_is_narrow, operands))
    if not is_narrow and (kind := result_kind(tape, ufunc, kinds)):
        return Scalar(tape, tape.add(ufunc, kind, *nodes), kind, level)
    *types, dtype = ufunc.resolve_dtypes((*map(_type_of, operands), *[None] * ufunc.nout))
    if dtype == np.uint64 and ufunc in _WRAPPING:
        tape.refuse(f"np.{ufunc.__name__} on uint64, which wraps round at 0; use int64")
    # Integers are compared by value, even one that does not fit the other's type.
    cells = [
        cell if dtype.kind == "b" and cell.kind == KINDS[each.kind] == "i" else convert(cell, each)
        for cell, each in zip(operands, types, strict=False)
    ]
    kind = result_kind(tape, ufunc, "".join([cell.kind for cell in cells]))
    assert kind is not None
    result: Any = Scalar(tape, tape.add(ufunc, kind, *[c.node for c in cells]), kind, level)
    if dtype == np.uint64:
        require(np.greater_equal(result, 0), _BEYOND_INT64)
    return narrowed(result, dtype)


def convert(cell: Scalar, dtype: np.dtype) -> Scalar:
    """A new cell with the value of `cell`, as `dtype`."""
    tape, kind = cell.tape, KINDS[dtype.kind]
    if cell.dtype == dtype:
        return cell.copy()
    if dtype == DTYPES[kind]:
        return Scalar(tape, tape.add("cast", kind, cell.node), kind, cell.level)
    if kind == "i" and _type_of(cell) is int:
        limits, number = np.iinfo(dtype), np.positive(cell)
        require((number >= limits.min) & (number <= min(limits.max, 2**62)), f"{dtype} overflows")
    elif kind == "i" and (cell.kind == "f" or (dtype == np.uint64 and cell.dtype.kind == "i")):
        tape.refuse(f"conversion from {cell.dtype} to {dtype}")
    return narrowed(convert(cell, DTYPES[kind]), dtype)


def narrowed(cell: Scalar, dtype: np.dtype) -> Scalar:
    """`cell`, which has the right kind, rounded or wrapped to `dtype` if that is narrow."""
    if dtype == DTYPES[cell.kind]:
        return cell
    tape = cell.tape
    if dtype.name not in NARROW:
        tape.refuse(f"numbers of type {dtype}")
    tape.has_narrow = True
    return Scalar(tape, tape.add(dtype.name, cell.kind, cell.node), cell.kind, cell.level)


def promoted(symbols: Sequence[Symbol], *, as_arrays: bool = False) -> np.dtype:
    """The type that NumPy gives these together. Python's numbers yield, unless `as_arrays`."""
    if not symbols[0].tape.has_narrow:
        return DTYPES[common_kind([symbol.kind for symbol in symbols])]
    types = [symbol.dtype if as_arrays else _type_of(symbol) for symbol in symbols]
    return np.result_type(*[each() if isinstance(each, type) else each for each in types])


def common_kind(kinds: Sequence[str]) -> str:
    """The kind to which NumPy promotes these."""
    return min(kinds, key="fib".index)


def require_storable(tape: Tape, array: np.ndarray) -> None:
    """Refuse an array whose numbers a kernel cannot hold."""
    if array.dtype.kind not in KINDS or not array.size:
        tape.refuse(f"an array of type {array.dtype} and shape {array.shape}")
    if array.dtype.kind == "u" and int(array.max()) >= 2**63:
        tape.refuse("an integer beyond the range of int64")


def refuse_narrow(cells: Sequence[Scalar], use: str) -> None:
    """Refuse `cells` of a narrow type, which this `use` would widen."""
    for cell in filter(_is_narrow, cells):
        cell.tape.refuse(f"{cell.dtype} {use}; use float64 or int64")


def _is_narrow(cell: Scalar) -> bool:
    return cell.tape.nodes[cell.node][0] in NARROW


def _type_of(symbol: Symbol) -> Any:
    """The dtype, or `int` or `float` for one of Python's numbers, which NumPy treats as weak."""
    is_pythons = type(symbol) is Scalar and symbol.level == PLAIN
    return _PYTHONS.get(symbol.kind, symbol.dtype) if is_pythons else symbol.dtype


HANDLERS["record"] = record
