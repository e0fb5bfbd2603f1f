"""NumPy's ufuncs, and its elementwise and rearranging functions, for stand-ins."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from feynkac.arrays import LoopBody, as_array, require
from feynkac.engines.compiled.graph import DTYPES, Tape
from feynkac.engines.compiled.parameters.terms import plain
from feynkac.engines.compiled.tracing.binding import handles
from feynkac.engines.compiled.tracing.cells import (
    as_dtype,
    assemble,
    cast,
    elementwise,
    lift,
    rearrange,
)
from feynkac.engines.compiled.tracing.dtypes import common_kind, convert, narrowed, promoted, record
from feynkac.engines.compiled.tracing.interpolation import interpolating
from feynkac.engines.compiled.tracing.mixing import refuse_mixing
from feynkac.engines.compiled.tracing.python_numbers import python_result
from feynkac.engines.compiled.tracing.reductions import matmul, reduction
from feynkac.engines.compiled.tracing.symbols import (
    HANDLERS,
    OPERATORS,
    PARTICLES,
    PLAIN,
    SHARED,
    Scalar,
    Symbol,
    values_by_step,
)
from feynkac.engines.compiled.tracing.tabulation import by_step

_MAX_UNROLLED_POWER = 8
_MAX_DECIMALS = 22  # beyond this, a power of ten is itself rounded


@handles("unary")
def _unary(ufunc: np.ufunc, symbol: Any) -> Any:
    return record(ufunc, symbol) if type(symbol) is Scalar else ufunc(symbol)


@handles("ufunc")
def _ufunc(tape: Tape, ufunc: np.ufunc, method: str, operands: Any, options: Any) -> Any:
    if method == "reduce" and options.get("dtype") is None:
        options = {"axis": 0} | {name: v for name, v in options.items() if name != "dtype"}
        if options.keys() <= {"axis", "keepdims"}:
            return reduction(ufunc, ufunc.__name__)(tape, *operands, **options)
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
        return matmul(tape, *operands)
    if ufunc is np.power and type(operands[1]) is int:
        base = operands[0].as_numpy()
        return _power(tape, base.astype(int) if base.kind == "b" else base, operands[1])
    if int in map(type, operands) and _is_beyond_int64_but_real(ufunc, operands):
        operands = [float(each) if type(each) is int else each for each in operands]
    return elementwise(tape, functools.partial(record, ufunc), *operands)


def _is_beyond_int64_but_real(ufunc: np.ufunc, operands: Any) -> bool:
    """Whether one of Python's integers is huge, and NumPy would take it as a float."""
    is_real = ufunc is np.divide or any(getattr(each, "kind", None) == "f" for each in operands)
    return is_real and any(type(each) is int and abs(each) >= 2**63 for each in operands)


@handles("power")
def _power(tape: Tape, base: Any, exponent: Any) -> Any:
    # An exponent written as an int is part of the formula, not a parameter's value.
    is_whole = type(exponent) is int
    if is_whole and exponent == 2:
        return base * base if base.kind != "b" or not base.shape else np.square(base)
    if getattr(base, "level", None) == PLAIN and not (
        isinstance(exponent, Symbol) and exponent.shape
    ):
        if is_whole and exponent >= 0 and base.kind != "f":
            return functools.reduce(operator.mul, [base] * exponent, 1)
        if type(exponent) in (int, float) and exponent < 0:
            python_result(np.divide, 1, base)
        base = base.astype(float)  # Python's integers do not refuse negative powers
    is_exact = base.kind == "i" or base.dtype == float
    if is_whole and 1 <= exponent <= _MAX_UNROLLED_POWER and is_exact:
        return functools.reduce(operator.mul, [base] * exponent).copy()
    return elementwise(tape, functools.partial(record, np.power), base, exponent)


@handles(np.where)
def _where(tape: Tape, condition: Any, x: Any = None, y: Any = None) -> Any:
    def choose(test: Scalar, a: Scalar, b: Scalar) -> Scalar:
        if not tape.has_narrow:
            kind = a.kind if a.kind == b.kind else common_kind([a.kind, b.kind])
            return Scalar(tape, tape.add("where", kind, test.node, a.node, b.node), kind, SHARED)
        dtype = promoted([a, b])
        a, b = convert(a, dtype), convert(b, dtype)
        node = tape.add("where", a.kind, test.node, a.node, b.node)
        return narrowed(Scalar(tape, node, a.kind, SHARED), dtype)

    if x is None or y is None:
        refuse_mixing(tape, "np.where with one argument")
    return elementwise(tape, choose, condition, x, y)


@handles(np.astype)
def _astype(tape: Tape, symbol: Any, dtype: Any, copy: bool = True) -> Any:
    converted = as_dtype(symbol.as_numpy(), _wanted(symbol, dtype))
    return converted.copy() if copy and converted is symbol else converted


@handles(np.full_like)
def _full_like(tape: Tape, symbol: Any, fill_value: Any, dtype: Any = None) -> Any:
    dtype = symbol.dtype if dtype is None else _wanted(symbol, dtype)
    filled = elementwise(tape, lambda _, fill: convert(fill, dtype), symbol, fill_value)
    if filled.shape != symbol.shape:
        raise ValueError(f"np.full_like's fill_value does not fit shape {symbol.shape}")
    return filled


def _filling(value: int) -> Callable[..., Any]:
    def fill(tape: Tape, symbol: Any, dtype: Any = None) -> Any:
        filled = _full_like(tape, symbol, value, dtype)
        tape.literals.update({cell.node: float(value) for cell in filled.cells if cell.kind == "f"})
        return filled

    return fill


@handles(np.clip)
def _clip(
    tape: Tape, value: Any, a_min: Any = None, a_max: Any = None, min: Any = None, max: Any = None
) -> Any:
    low, high = a_min if min is None else min, a_max if max is None else max
    value = lift(tape, value).as_numpy()
    if tape.has_narrow:  # the three are promoted together
        bounds = [lift(tape, bound) for bound in (low, high) if bound is not None]
        value = as_dtype(value, promoted([value, *bounds]))
    value = value.copy() if low is None else np.maximum(value, low)
    return value if high is None else np.minimum(value, high)


@handles(np.round, np.around)
def _round(tape: Tape, symbol: Any, decimals: int = 0) -> Any:
    symbol, decimals = symbol.as_numpy(), operator.index(decimals)
    if not 0 <= decimals <= _MAX_DECIMALS or symbol.kind == "b":
        tape.refuse(f"np.round of {symbol.dtype} to {decimals} decimals")
    return (
        symbol.copy() if symbol.kind != "f" else np.rint(symbol * 10.0**decimals) / 10.0**decimals
    )


@handles(np.select)
def _select(tape: Tape, condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    *choices, default = symbols = [lift(tape, each) for each in (*choicelist, default)]
    if tape.has_narrow:  # all are promoted together
        dtype = promoted(symbols)
        *choices, default = [as_dtype(symbol, dtype).as_numpy() for symbol in symbols]
    for condition, choice in reversed(list(zip(condlist, choices, strict=True))):
        default = _where(tape, condition, choice, default)
    return default


@handles(np.choose)
def _choose(tape: Tape, a: Any, choices: Any) -> Any:
    a, first = lift(tape, a).astype(int), min(1, len(choices) - 1)
    require((a >= 0) & (a < len(choices)), "np.choose's index must be within its choices")
    return _select(tape, [a == i for i in range(first, len(choices))], choices[first:], choices[0])


@handles(np.nan_to_num)
def _nan_to_num(
    tape: Tape, x: Any, nan: float = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    if (x := x.as_numpy()).kind != "f":
        return x.copy()
    largest = np.finfo(x.dtype).max
    fills = [nan, largest if posinf is None else posinf, -largest if neginf is None else neginf]
    return as_dtype(np.select([x != x, x == np.inf, x == -np.inf], fills, x), x.dtype)


@handles(np.broadcast_arrays)
def _broadcast_arrays(tape: Tape, *arrays: Any) -> tuple[Any, ...]:
    return tuple(
        elementwise(tape, lambda first, *_: first.copy(), array, *arrays) for array in arrays
    )


def _joining(function: Callable[..., Any]) -> Callable[..., Any]:
    def join(tape: Tape, arrays: Sequence[Any], axis: Any = 0) -> Any:
        axis = plain(axis)
        as_columns = function is np.column_stack or (function is np.stack and axis in (1, -1))
        if as_columns and all(type(a) is Scalar and a.level == PARTICLES for a in arrays):
            dtype = promoted(columns := [lift(tape, array) for array in arrays])
            return assemble([convert(cell, dtype) for cell in columns], (tape.n, len(arrays)), 0)
        options, name = {} if axis == 0 else {"axis": axis}, (function.__name__, axis)
        return rearrange(tape, lambda *labels: function(labels, **options), *arrays, name=name)

    return join


def _moving(function: Callable[..., Any]) -> Callable[..., Any]:
    def move(tape: Tape, symbol: Any, *operands: Any, **options: Any) -> Any:
        if operands and function in (np.atleast_1d, np.atleast_2d):
            return tuple(function(each) for each in (symbol, *operands))
        if options.get("order", "C") not in ("C", "F"):
            tape.refuse(f"np.{function.__name__} in an order that depends on the layout in memory")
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


def _wanted(symbol: Symbol, dtype: Any) -> np.dtype:
    """A type that the user asks for. A narrow one is only kept, never newly made."""
    if (dtype := np.dtype(dtype)) not in (*DTYPES.values(), symbol.dtype):
        symbol.tape.refuse(f"conversion to {dtype}; kernels use float64, int64 and bool")
    return dtype


for _function in (np.stack, np.column_stack, np.concatenate, np.hstack, np.vstack, np.dstack):
    handles(_function)(_joining(_function))
for _name in (
    *("transpose", "reshape", "ravel", "squeeze", "expand_dims", "moveaxis", "swapaxes", "take"),
    *("broadcast_to", "flip", "roll", "tile", "repeat", "diagonal", "atleast_1d", "atleast_2d"),
):
    handles(getattr(np, _name))(_moving(getattr(np, _name)))
HANDLERS["lift"] = lift
handles(np.interp)(interpolating(_of_time(np.interp, 0)))
handles(np.isin)(_of_time(np.isin, 0))
handles(np.digitize)(_of_time(np.digitize, 0))
handles(np.searchsorted)(_of_time(np.searchsorted, 1))
handles(np.zeros_like, np.empty_like)(_filling(0))
handles(np.ones_like)(_filling(1))
handles(np.isposinf)(lambda tape, symbol: np.equal(symbol, np.inf))
handles(np.isneginf)(lambda tape, symbol: np.equal(symbol, -np.inf))
handles(np.copy)(lambda tape, symbol: symbol.as_numpy().copy())
handles(np.shape)(lambda tape, symbol: symbol.shape)
handles(np.ndim)(lambda tape, symbol: symbol.ndim)
handles(np.size)(lambda tape, symbol, axis=None: np.size(np.broadcast_to(0, symbol.shape), axis))
