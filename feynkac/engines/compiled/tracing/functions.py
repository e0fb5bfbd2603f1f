"""NumPy's ufuncs and functions, for stand-ins."""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from feynkac.arrays import LoopBody, as_array, require
from feynkac.engines.compiled.graph import DTYPES, KINDS, Tape
from feynkac.engines.compiled.parameters.terms import plain
from feynkac.engines.compiled.tracing import cells
from feynkac.engines.compiled.tracing.cells import assemble, cast, elementwise, lift, rearrange
from feynkac.engines.compiled.tracing.interpolation import interpolating
from feynkac.engines.compiled.tracing.mixing import refuse_mixing
from feynkac.engines.compiled.tracing.symbols import (
    HANDLERS,
    OPERATORS,
    PARTICLES,
    PLAIN,
    SHARED,
    Scalar,
    Symbol,
    result_kind,
    values_by_step,
)
from feynkac.engines.compiled.tracing.tabulation import by_step

_MAX_UNROLLED_POWER = 8


def handles(*names: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Register a function, which takes the tape first, as the way to trace each of `names`."""

    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        HANDLERS.update(dict.fromkeys(names, function))
        return function

    return register


def record(ufunc: np.ufunc, *operands: Scalar) -> Scalar:
    """One ufunc on single cells."""
    tape = operands[0].tape
    kind = result_kind(tape, ufunc, "".join([cell.kind for cell in operands]))
    node = tape.add(ufunc, kind, *[cell.node for cell in operands])
    return Scalar(tape, node, kind, operands[0].level)


@handles("unary")
def _unary(ufunc: np.ufunc, symbol: Any) -> Any:
    return record(ufunc, symbol) if type(symbol) is Scalar else ufunc(symbol)


@handles("ufunc")
def _ufunc(tape: Tape, ufunc: np.ufunc, method: str, operands: Any, options: Any) -> Any:
    if method == "reduce":
        return _reduction(ufunc, ufunc.__name__)(tape, *operands, **({"axis": 0} | options))
    if method != "__call__" or options:
        tape.refuse(
            f"np.{ufunc.__name__} with {', '.join(options) or method}; in place of `a += x` on "
            "a plain array, write `a = a + x`"
        )
    if ufunc in OPERATORS and type(operands[0]) is np.float64 and type(operands[1]) is Scalar:
        return OPERATORS[ufunc](operands[1], operands[0])  # a parameter times a particle, say
    if len(operands) == 1 and type(operands[0]) is Scalar and operands[0].level != PLAIN:
        return record(ufunc, operands[0])
    if ufunc is np.matmul:
        return _matmul(tape, *operands)
    if ufunc is np.power and type(operands[1]) is int:
        return _power(tape, *operands)
    return elementwise(tape, functools.partial(record, ufunc), *operands)


@handles("power")
def _power(tape: Tape, base: Any, exponent: Any) -> Any:
    # An exponent written as an int is part of the formula, not a parameter's value.
    if type(exponent) is int and exponent == 2:
        return base * base if base.kind != "b" else base.astype(int)
    if getattr(base, "level", None) == PLAIN:
        base = base.astype(float)  # Python's integers neither overflow nor refuse negative powers
    if type(exponent) is int and 1 <= exponent <= _MAX_UNROLLED_POWER and base.kind != "b":
        return functools.reduce(operator.mul, [base] * exponent).copy()
    return elementwise(tape, functools.partial(record, np.power), base, exponent)


@handles(np.where)
def _where(tape: Tape, *operands: Any) -> Any:
    def choose(condition: Scalar, a: Scalar, b: Scalar) -> Scalar:
        kind = a.kind if a.kind == b.kind else cells.common_kind([a.kind, b.kind])
        return Scalar(tape, tape.add("where", kind, condition.node, a.node, b.node), kind, SHARED)

    if len(operands) != 3:
        refuse_mixing(tape, "np.where with one argument")
    return elementwise(tape, choose, *operands)


@handles(np.astype)
def _astype(tape: Tape, symbol: Any, dtype: Any, copy: bool = True) -> Any:
    kind = _kind_of(tape, dtype)
    if kind == symbol.kind and not copy:
        return symbol
    return elementwise(tape, lambda cell: cast(cell, kind), symbol)


@handles(np.full_like)
def _full_like(tape: Tape, symbol: Any, fill_value: Any, dtype: Any = None) -> Any:
    kind = symbol.kind if dtype is None else _kind_of(tape, dtype)
    return elementwise(tape, lambda _, fill: cast(fill, kind), symbol, fill_value)


def _filling(value: int) -> Callable[..., Any]:
    return lambda tape, symbol, dtype=None: _full_like(tape, symbol, value, dtype)


@handles(np.clip)
def _clip(tape: Tape, value: Any, a_min: Any = None, a_max: Any = None, **bounds: Any) -> Any:
    low, high = bounds.pop("min", a_min), bounds.pop("max", a_max)
    if bounds:
        tape.refuse(f"np.clip with {', '.join(bounds)}")
    value = lift(tape, value).copy() if low is None else np.maximum(value, low)
    return value if high is None else np.minimum(value, high)


@handles(np.round, np.around)
def _round(tape: Tape, symbol: Any, decimals: int = 0) -> Any:
    if decimals < 0:
        tape.refuse("np.round with negative decimals")
    return (
        symbol.copy() if symbol.kind != "f" else np.rint(symbol * 10.0**decimals) / 10.0**decimals
    )


@handles(np.select)
def _select(tape: Tape, condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(tape, condition, choice, default)
    return default


@handles(np.choose)
def _choose(tape: Tape, a: Any, choices: Any) -> Any:
    a = lift(tape, a).astype(int)
    require((a >= 0) & (a < len(choices)), "np.choose's index must be within its choices")
    return _select(tape, [a == i for i in range(1, len(choices))], choices[1:], choices[0])


@handles(np.nan_to_num)
def _nan_to_num(
    tape: Tape, x: Any, nan: float = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    largest = np.finfo(float).max
    fills = [nan, largest if posinf is None else posinf, -largest if neginf is None else neginf]
    return np.select([x != x, x == np.inf, x == -np.inf], fills, x) if x.kind == "f" else x.copy()


@handles(np.broadcast_arrays)
def _broadcast_arrays(tape: Tape, *arrays: Any) -> tuple[Any, ...]:
    return tuple(
        elementwise(tape, lambda first, *_: first.copy(), array, *arrays) for array in arrays
    )


def _joining(function: Callable[..., Any]) -> Callable[..., Any]:
    def join(tape: Tape, arrays: Sequence[Any], *operands: Any, **options: Any) -> Any:
        if options.keys() - {"axis"}:
            tape.refuse(f"np.{function.__name__} with {', '.join(options)}")
        as_columns = function is np.column_stack or (
            function is np.stack and (*operands, *options.values()) in ((1,), (-1,))
        )
        if as_columns and all(type(a) is Scalar and a.level == PARTICLES for a in arrays):
            kind = cells.common_kind([array.kind for array in arrays])
            return assemble([cast(lift(tape, a), kind) for a in arrays], (tape.n, len(arrays)), 0)
        name = function.__name__, operands, list(options.items())
        return rearrange(
            tape, lambda *labels: function(labels, *operands, **options), *arrays, name=name
        )

    return join


def _moving(function: Callable[..., Any]) -> Callable[..., Any]:
    def move(tape: Tape, symbol: Any, *operands: Any, **options: Any) -> Any:
        # A traced argument, such as a shift by t, must be one value for the labels to move by.
        operands = tuple(np.asarray(o) if type(o) is Scalar else plain(o) for o in operands)
        options = plain(options)
        name = function.__name__, operands, list(options.items())
        return rearrange(
            tape, lambda labels: function(labels, *operands, **options), symbol, name=name
        )

    return move


def _of_time(function: Callable[..., Any], position: int) -> Callable[..., Any]:
    """A function that is elementwise in one argument, tabulated where that depends on `t` alone."""

    def tabulate(tape: Tape, *operands: Any, **options: Any) -> Any:
        given, steps = list(map(_as_operand, operands)), np.asarray(tape.steps)
        value = given.pop(position) if position < len(given) else None
        if type(value) is not Scalar or value.shape or any(isinstance(g, Symbol) for g in given):
            tape.refuse(f"np.{function.__name__} can be traced only for t or an observation")
        given.insert(position, values_by_step(value))
        return by_step(tape, np.broadcast_to(function(*given, **options), steps.shape))

    return tabulate


def _as_operand(value: Any) -> Any:
    return as_array(value) if type(value) in (list, tuple, np.ndarray) else value


def _reduction(ufunc: np.ufunc, name: str) -> Callable[..., Any]:
    def combine(line: list[Any]) -> Any:
        if ufunc in (np.logical_and, np.logical_or):
            line = [cast(cell, "b") for cell in line]
        elif ufunc in (np.add, np.multiply) and line[0].kind == "b":
            line = [cast(cell, "i") for cell in line]
        return functools.reduce(functools.partial(record, ufunc), line)

    def reduce(tape: Tape, value: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
        return cells.reduce(tape, name, combine, value, axis, keepdims)

    return reduce


def _arg_extreme(name: str, beats: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def position(line: list[Any]) -> Any:
        best, found = line[0], np.zeros_like(line[0], dtype=int)
        for i, cell in enumerate(line[1:], 1):
            is_better = beats(cell, best) | ((cell != cell) & (best == best))
            best, found = np.where(is_better, cell, best), np.where(is_better, i, found)
        return found

    return lambda tape, value, axis=None: cells.reduce(tape, name, position, value, axis, False)


def _running(ufunc: np.ufunc) -> Callable[..., Any]:
    def accumulate(tape: Tape, symbol: Any, axis: int = -1) -> Any:
        slices = np.moveaxis(symbol.astype(int) if symbol.kind == "b" else symbol, axis, 0)
        return np.stack(list(itertools.accumulate(slices, ufunc)), axis=axis)

    return lambda tape, symbol, axis=None: (
        accumulate(tape, symbol.reshape(-1)) if axis is None else accumulate(tape, symbol, axis)
    )


@handles(np.mean)
def _mean(tape: Tape, symbol: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    total = _reduction(np.add, "mean")(tape, symbol, axis, keepdims=keepdims)
    return total / (symbol.size // total.size)


@handles(np.linalg.norm)
def _norm(tape: Tape, symbol: Any, *, axis: Any = None, keepdims: bool = False) -> Any:
    return np.sqrt(np.sum(symbol * symbol, axis, keepdims=keepdims))


@handles(np.diff)
def _diff(tape: Tape, symbol: Any, *, axis: int = -1) -> Any:
    moved = np.moveaxis(symbol, axis, 0)
    return np.moveaxis(moved[1:] - moved[:-1], 0, axis)


def _matmul(tape: Tape, a: Any, b: Any) -> Any:
    a, b = lift(tape, a), lift(tape, b)
    if not a.shape or not b.shape or a.shape[-1] != b.shape[-min(2, b.ndim)]:
        raise ValueError(f"matmul: shapes {a.shape} and {b.shape} do not fit")
    if b.ndim == 1:
        return np.sum(a * b, axis=-1)
    return np.sum(a[..., None] * (b if a.ndim == 1 else b[..., None, :, :]), axis=-2)


@handles(np.dot)
def _dot(tape: Tape, a: Any, b: Any) -> Any:
    a, b = lift(tape, a), lift(tape, b)
    if b.ndim > 2:
        tape.refuse("np.dot with a three-dimensional array; use @")
    return _matmul(tape, a, b) if a.shape and b.shape else a * b


@handles(np.einsum)
def _einsum(tape: Tape, subscripts: str, *operands: Any) -> Any:
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    terms = inputs.split(",")
    if not arrow or "." in inputs or any(len(set(term)) < len(term) for term in terms):
        tape.refuse("np.einsum without an explicit output, or with an ellipsis or a diagonal")
    letters = output + "".join(sorted(set(inputs) - {","} - set(output)))
    product: Any = 1
    for term, operand in zip(terms, operands, strict=True):
        ordered = np.transpose(lift(tape, operand), [term.index(c) for c in letters if c in term])
        product = product * ordered[tuple(slice(None) if c in term else None for c in letters)]
    return np.sum(product, axis=tuple(range(len(output), len(letters))))


@handles("loop")
def _loop(tape: Tape, body: LoopBody, state: Sequence[Any], limit: Any) -> tuple[Any, ...]:
    first = [lift(tape, item) for item in state]
    tape.add("loop", "i", lift(tape, limit).node)
    carried = [Scalar(tape, tape.add("carry", c.kind, c.node), c.kind, PARTICLES) for c in first]
    following, done = body(tuple(cell.copy() for cell in carried))
    nodes = [cast(lift(tape, new), c.kind).node for new, c in zip(following, carried, strict=True)]
    tape.add("until", "b", lift(tape, done).node, *nodes)
    return tuple(
        Scalar(tape, tape.add("result", c.kind, c.node), c.kind, PARTICLES) for c in carried
    )


def _kind_of(tape: Tape, dtype: Any) -> str:
    if np.dtype(dtype) not in DTYPES.values():
        tape.refuse(f"conversion to {np.dtype(dtype)}; kernels use float64, int64 and bool")
    return KINDS[np.dtype(dtype).kind]


for _function in (np.stack, np.column_stack, np.concatenate, np.hstack, np.vstack, np.dstack):
    HANDLERS[_function] = _joining(_function)
for _name in (
    *("transpose", "reshape", "ravel", "squeeze", "expand_dims", "moveaxis", "swapaxes", "take"),
    *("broadcast_to", "flip", "roll", "tile", "repeat", "diagonal", "atleast_1d", "atleast_2d"),
):
    HANDLERS[getattr(np, _name)] = _moving(getattr(np, _name))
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
    HANDLERS[getattr(np, _name)] = _reduction(_combine, _name)
HANDLERS.update(
    {
        "lift": lift,
        np.argmax: _arg_extreme("argmax", operator.gt),
        np.argmin: _arg_extreme("argmin", operator.lt),
        np.interp: interpolating(_of_time(np.interp, 0)),
        np.isin: _of_time(np.isin, 0),
        np.digitize: _of_time(np.digitize, 0),
        np.searchsorted: _of_time(np.searchsorted, 1),
        np.cumsum: _running(np.add),
        np.cumprod: _running(np.multiply),
        np.zeros_like: _filling(0),
        np.empty_like: _filling(0),
        np.ones_like: _filling(1),
        np.isposinf: lambda tape, symbol: symbol == np.inf,
        np.isneginf: lambda tape, symbol: symbol == -np.inf,
        np.copy: lambda tape, symbol: symbol.copy(),
        np.shape: lambda tape, symbol: symbol.shape,
        np.ndim: lambda tape, symbol: symbol.ndim,
        np.size: lambda tape, symbol: symbol.size,
    }
)
