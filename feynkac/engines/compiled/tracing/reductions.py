"""NumPy's sums, extremes and products along a state's own axes, for stand-ins."""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from feynkac.engines.compiled.graph import Tape
from feynkac.engines.compiled.tracing import cells
from feynkac.engines.compiled.tracing.binding import Handler, handles
from feynkac.engines.compiled.tracing.cells import as_dtype, lift
from feynkac.engines.compiled.tracing.dtypes import convert, promoted, record


def reduction(ufunc: np.ufunc, name: str) -> Handler:
    """The way to trace ``ufunc.reduce``, which a refusal calls `name`."""

    def reduce(tape: Tape, value: Any, axis: Any = None, keepdims: bool = False) -> Any:
        symbol = lift(tape, value)
        dtype = _running_type(ufunc, symbol.dtype)
        if dtype == np.float16:  # NumPy's rounding depends on the layout in memory
            tape.refuse(f"{name} in float16")

        def combine(line: list[Any]) -> Any:
            line = line if dtype == symbol.dtype else [convert(cell, dtype) for cell in line]
            return functools.reduce(functools.partial(record, ufunc), line)

        return cells.reduce(tape, name, combine, symbol, axis, keepdims)

    return reduce


@functools.cache
def _running_type(ufunc: np.ufunc, dtype: np.dtype) -> np.dtype:
    """The type in which NumPy reduces or accumulates: int64 for a sum of int8, for instance."""
    return ufunc.reduce(np.ones(1, dtype)).dtype


def _arg_extreme(name: str, beats: Callable[[Any, Any], Any]) -> Handler:
    def position(line: list[Any]) -> Any:
        best, found = line[0], np.zeros_like(line[0], dtype=int)
        for i, cell in enumerate(line[1:], 1):
            is_better = beats(cell, best) | ((cell != cell) & (best == best))
            best, found = np.where(is_better, cell, best), np.where(is_better, i, found)
        return found

    return lambda tape, value, axis=None, keepdims=False: cells.reduce(
        tape, name, position, value, axis, keepdims
    )


def _running(ufunc: np.ufunc) -> Handler:
    def accumulate(tape: Tape, symbol: Any, axis: int | None = None) -> Any:
        symbol = as_dtype(symbol, _running_type(ufunc, symbol.dtype))
        symbol, axis = (symbol.reshape(-1), 0) if axis is None else (symbol, axis)
        return np.stack(list(itertools.accumulate(np.moveaxis(symbol, axis, 0), ufunc)), axis=axis)

    return accumulate


def _as_real(symbol: Any) -> Any:
    return symbol if symbol.kind == "f" else symbol.astype(float)


@handles(np.mean)
def _mean(tape: Tape, symbol: Any, axis: Any = None, keepdims: bool = False) -> Any:
    total = reduction(np.add, "mean")(tape, _as_real(symbol), axis, keepdims)
    return total / (symbol.size // total.size)


@handles(np.linalg.norm)
def _norm(tape: Tape, symbol: Any, axis: Any = None, keepdims: bool = False) -> Any:
    return np.sqrt(np.sum(_as_real(symbol) ** 2, axis, keepdims=keepdims))


@handles(np.diff)
def _diff(tape: Tape, symbol: Any, n: int = 1, axis: int = -1) -> Any:
    if n < 1:
        tape.refuse(f"np.diff with n={n}")
    moved, difference = (
        np.moveaxis(symbol, axis, 0),
        np.not_equal if symbol.kind == "b" else np.subtract,
    )
    for _ in range(n):
        moved = difference(moved[1:], moved[:-1])
    return np.moveaxis(moved, 0, axis)


def _as_one_type(tape: Tape, *operands: Any) -> list[Any]:
    symbols = [lift(tape, operand).as_numpy() for operand in operands]
    dtype = promoted(symbols)
    return [as_dtype(symbol, dtype) for symbol in symbols]


def _sum_of_products(products: Any, axis: Any) -> Any:
    """Unlike `numpy.sum`, this keeps the type: bools give a bool, and int8 wraps round."""
    return as_dtype(np.sum(products, axis), products.dtype)


def matmul(tape: Tape, a: Any, b: Any) -> Any:
    """``a @ b``."""
    a, b = lift(tape, a), lift(tape, b)
    if not a.shape or not b.shape or a.shape[-1] != b.shape[-min(2, b.ndim)]:
        raise ValueError(f"matmul: shapes {a.shape} and {b.shape} do not fit")
    if b.ndim == 1:
        return _sum_of_products(a * b, -1)
    return _sum_of_products(a[..., None] * (b if a.ndim == 1 else b[..., None, :, :]), -2)


@handles(np.dot)
def _dot(tape: Tape, a: Any, b: Any) -> Any:
    a, b = lift(tape, a).as_numpy(), lift(tape, b).as_numpy()
    if b.ndim > 2:
        tape.refuse("np.dot with a three-dimensional array; use @")
    return matmul(tape, a, b) if a.shape and b.shape else a * b


@handles(np.einsum)
def _einsum(tape: Tape, subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    if type(subscripts) is not str:
        tape.refuse("np.einsum with lists of axes; give the subscripts as a string")
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    terms = inputs.split(",")
    if not arrow or "." in inputs or any(len(set(term)) < len(term) for term in terms):
        tape.refuse("np.einsum without an explicit output, or with an ellipsis or a diagonal")
    letters = output + "".join(sorted(set(inputs) - {","} - set(output)))
    factors = []
    for term, operand in zip(terms, _as_one_type(tape, *operands), strict=True):
        ordered = np.transpose(operand, [term.index(c) for c in letters if c in term])
        factors.append(ordered[tuple(slice(None) if c in term else None for c in letters)])
    product = functools.reduce(operator.mul, factors)
    return _sum_of_products(product, tuple(range(len(output), len(letters))))


for _name, _combine in {
    "sum": np.add,
    "prod": np.multiply,
    "max": np.maximum,
    "amax": np.maximum,
    "min": np.minimum,
    "amin": np.minimum,
    "all": np.logical_and,
    "any": np.logical_or,
}.items():
    handles(getattr(np, _name))(reduction(_combine, _name))
handles(np.argmax)(_arg_extreme("argmax", operator.gt))
handles(np.argmin)(_arg_extreme("argmin", operator.lt))
handles(np.cumsum)(_running(np.add))
handles(np.cumprod)(_running(np.multiply))
