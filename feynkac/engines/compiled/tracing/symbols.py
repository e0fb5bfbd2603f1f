"""The stand-ins that a model is called with. They record what is done to them.

A `Scalar` is one node: a number that all particles share, or an ``(n,)`` array. A `Block` is any
larger array, held as one `Scalar` for each cell off the particle axis. Views share their cells,
so an edit in place shows through them as it does in NumPy.
"""

import functools
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from feynkac.arrays import LoopBody, Overlay, StandIn
from feynkac.engines.compiled.codegen.operations import can_lower
from feynkac.engines.compiled.graph import DTYPES, NARROW, Tape, ancestry, signature, users_line
from feynkac.engines.compiled.parameters.terms import Term
from feynkac.engines.compiled.tracing.interpreter import Interpreter
from feynkac.engines.compiled.tracing.mixing import refuse_mixing
from feynkac.errors import PACKAGE_FOLDER, FeynkacError

# What a value would be on the NumPy engine: a Python number, a NumPy scalar, an (n,) array.
PLAIN, SHARED, PARTICLES = range(3)
NUMBERS: dict[type, tuple[str, int]] = {
    float: ("f", PLAIN),
    int: ("i", PLAIN),
    bool: ("b", PLAIN),
    np.float64: ("f", SHARED),
    np.int64: ("i", SHARED),
    np.bool_: ("b", SHARED),
}
HUGE = 2**61
"""From this size on, a few sums of Python's integers could leave the range of int64."""
HANDLERS: dict[Any, Callable[..., Any]] = {}
"""How stand-ins carry out NumPy's functions and their own methods; filled by `functions`."""

_COUNTING = frozenset({np.count_nonzero, np.nonzero, np.flatnonzero, np.argwhere})
_METHODS = frozenset(
    "all any argmax argmin clip cumprod cumsum dot max mean min prod ravel repeat round "  # noqa: SIM905
    "squeeze sum swapaxes take".split()
)


class Symbol(StandIn):
    """What `Scalar` and `Block` share: the interface of an array."""

    __slots__ = ()
    tape: Tape
    kind: str
    shape: tuple[int, ...]
    cells: list["Scalar"]
    axis: int | None

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # isinstance() comes here when the real type fails its test. A model that asks would
        # take a path that it never takes on real arrays.
        frame: Any = sys._getframe(1)
        if frame.f_code.co_name == "__instancecheck__":
            frame = frame.f_back
        code = frame.f_code
        if "isinstance" in code.co_names and not code.co_filename.startswith(PACKAGE_FOLDER):
            self.tape.refuse(
                "isinstance() on particles, t or an observation (pandas does this: keep "
                "covariates as NumPy arrays)"
            )
        return type(self)

    ndim = property(lambda self: len(self.shape))
    size = property(lambda self: math.prod(self.shape))
    T = property(lambda self: np.transpose(self))

    @property
    def dtype(self) -> np.dtype:
        """The type that the values would have on the NumPy engine."""
        if self.tape.has_narrow:
            return NARROW.get(self.tape.nodes[self.cells[0].node][0], DTYPES[self.kind])
        return DTYPES[self.kind]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if any(issubclass(type(operand), Overlay) for operand in operands):
            return NotImplemented
        return HANDLERS["ufunc"](self.tape, ufunc, method, operands, options)

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> Any:
        if any(issubclass(kind, Overlay) for kind in types):
            return NotImplemented
        if function not in HANDLERS:
            refusal = f"{function.__module__}.{function.__name__} cannot be traced"
            if function in _COUNTING:
                refuse_mixing(self.tape, refusal)
            self.tape.refuse(refusal)
        return HANDLERS[function](self.tape, *operands, **options)

    def __getattr__(self, name: str) -> Any:
        if name in _METHODS:
            return lambda *operands, **options: getattr(np, name)(self, *operands, **options)
        if not name.startswith("__") and any(hasattr(t, name) for t in (np.ndarray, int, float)):
            self.tape.refuse(f".{name} cannot be traced")
        raise AttributeError(f"an array has no attribute {name!r}")

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        values = self._settle(
            "conversion of particles to a plain array (np.asarray, np.array, scipy.stats, or "
            "assignment into np.empty); use np.column_stack or np.empty_like"
        )
        return np.asarray(np.array(values, self.dtype), dtype).reshape(self.shape)

    def __bool__(self) -> bool:
        truth: Symbol = self.astype(bool)
        (value,) = truth._settle("`if`, `and`, min() or max() on particles; use np.where")
        return bool(value)

    def __float__(self) -> float:
        (value,) = self._settle("float() or a math function on particles; use NumPy's function")
        return float(value)

    def __int__(self) -> int:
        if self.kind == "f" and self.axis is None and not np.less(np.fabs(self), 2.0**63):
            return int(float(self))  # Python has an integer for it, or an error
        whole: Symbol = self.astype(int)
        (value,) = whole._settle("int() on particles; use .astype(int)")
        return int(value)

    def __index__(self) -> int:
        if self.axis is None and (self.kind != "i" or self.shape):
            raise TypeError("only an integer can be an index")
        (value,) = self._settle(
            "particles index an array that is not a field of the model; build it in __init__, "
            "or use np.choose"
        )
        return int(value)

    def __hash__(self) -> int:
        (value,) = self._settle("particles as a key")
        # A container written in C, as in pandas, may go on to reject the stand-in in silence.
        self.tape.needs_real_step = True
        return hash(value)

    def __format__(self, specification: str) -> str:
        return format(np.asarray(self)[()], specification)

    def __str__(self) -> str:
        return format(self)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("len() of a scalar")
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        if self.axis == 0:
            refuse_mixing(self.tape, "a Python loop over the particles")
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        return HANDLERS["getitem"](self.tape, self, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        HANDLERS["setitem"](self.tape, self, key, value)

    def __matmul__(self, other: Any) -> Any:
        return np.matmul(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return np.matmul(other, self)

    def __pow__(self, exponent: Any) -> Any:
        return HANDLERS["power"](self.tape, self, exponent)

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return np.floor_divide(self, other), np.remainder(self, other)

    def __round__(self, digits: int | None = None) -> Any:
        value = float(self) if self.kind == "f" else int(self)
        is_pythons = getattr(self, "level", None) == PLAIN
        return round(value if is_pythons else self.dtype.type(value), digits)

    def __pos__(self) -> Any:
        return self.copy()

    def __copy__(self) -> Any:
        return self.copy()

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy()

    def copy(self) -> Any:
        """A stand-in with cells of its own."""
        raise NotImplementedError

    def astype(self, dtype: Any, order: str = "K", *, copy: bool = True) -> Any:
        """As `numpy.ndarray.astype`."""
        return HANDLERS[np.astype](self.tape, self, dtype, copy=copy)

    def reshape(self, *shape: Any) -> Any:
        """As `numpy.ndarray.reshape`."""
        return np.reshape(self, shape[0] if len(shape) == 1 else shape)  # type: ignore[call-overload]

    def flatten(self) -> Any:
        """As `numpy.ndarray.flatten`."""
        return self.reshape(-1).copy()

    def index_into(self, table: Any, key: Any) -> Any:
        """Record ``table[key]``, where `key` is this or a tuple that holds it."""
        return HANDLERS["getitem"](self.tape, table, key)

    def with_tables(self, value: Any) -> Any:
        """A function or a model, made to let stand-ins index the arrays that it names."""
        return HANDLERS["with_tables"](value)

    def record_check(self, message: str, error: type[FeynkacError]) -> None:
        """Have the kernel fail wherever this condition is false."""
        for cell in self.cells:
            self.tape.checks[self.tape.add("check", "b", cell.node)] = error, message

    def holds_integers(self) -> bool:
        """Whether every value is an integer, or has only been made real by a cast."""
        return all(_is_whole(self.tape, cell.node) for cell in self.cells)

    def record_loop(self, body: LoopBody, state: Sequence[Any], limit: Any) -> tuple[Any, ...]:
        """Record `feynkac.arrays.iterate` as a loop in the kernel."""
        return HANDLERS["loop"](self.tape, body, state, limit)

    def _settle(self, operation: str) -> list[Any]:
        """The cells' values at the tape's first step. Steps that disagree leave this trace."""
        tape = self.tape
        if self.axis is not None:
            refuse_mixing(tape, operation)
        if self.kind != "b":
            tape.conversion = tape.conversion or users_line()
        settled = []
        for cell in self.cells:
            steps = np.asarray(tape.steps)
            values = np.broadcast_to(values_by_step(cell), steps.shape)
            agrees = values == values[0]
            agrees[0] = True  # NaN equals nothing
            tape.steps = steps[agrees]
            settled.append(values[0])
        return settled


class Scalar(Symbol):
    """One node of the graph."""

    __slots__ = ("kind", "level", "node", "tape")

    def __init__(self, tape: Tape, node: int, kind: str, level: int) -> None:
        self.tape, self.node, self.kind, self.level = tape, node, kind, level

    shape = property(lambda self: (self.tape.n,) if self.level == PARTICLES else ())  # type: ignore[assignment]
    axis = property(lambda self: 0 if self.level == PARTICLES else None)  # type: ignore[assignment]
    cells = property(lambda self: [self])  # type: ignore[assignment]

    def copy(self) -> "Scalar":
        """A stand-in with cells of its own."""
        return Scalar(self.tape, self.node, self.kind, self.level)

    def as_numpy(self) -> "Scalar":
        """The same value as a NumPy scalar, if it stands for a Python number."""
        return Scalar(self.tape, self.node, self.kind, SHARED) if self.level == PLAIN else self

    def as_literal(self) -> "Scalar | float":
        """The plain 0.0 or 1.0 if ``zeros_like`` or ``ones_like`` made this, and else itself."""
        return self.tape.literals.get(self.node, self)

    def item(self) -> "Scalar":
        """A stand-in for the Python number that a NumPy scalar holds."""
        if self.level == PARTICLES:
            self.tape.refuse(".item() on particles")
        return Scalar(self.tape, self.astype(DTYPES[self.kind]).node, self.kind, PLAIN)


class Block(Symbol):
    """An array of nodes. `axis` is that of the particles, or `None` if they all share it."""

    __slots__ = ("axis", "cells", "kind", "shape", "tape")

    def __init__(self, cells: list[Scalar], shape: tuple[int, ...], axis: int | None) -> None:
        self.cells, self.shape, self.axis = cells, shape, axis
        self.tape, self.kind = cells[0].tape, cells[0].kind

    def copy(self) -> "Block":
        """A stand-in with cells of its own."""
        return Block([cell.copy() for cell in self.cells], self.shape, self.axis)


def values_by_step(cell: Scalar) -> Any:
    """The plain values of a `cell` that all particles share, at each of its tape's steps."""
    tape = cell.tape
    clocks = (i for i in ancestry(tape.nodes, cell.node) if tape.nodes[i][0] in ("t", "repeat"))
    if tape.clock >= 0 and set(clocks) - {tape.clock}:
        tape.refuse("a plain number, or an `if`, that depends on the step within a sub-step")
    for each in tape.read_inputs(cell.node):
        each.term.settled("a plain number, or an `if`, depends on both a parameter and the step")
    return Interpreter(tape.nodes, tape.constants, np.asarray(tape.steps)).value_of(cell.node)


def _is_whole(tape: Tape, position: int) -> bool:
    operation, kind, *operands = tape.nodes[position]
    if kind != "f":
        return True
    sources = operands[-2:] if operation in ("cast", "where") else []
    return bool(sources) and all(_is_whole(tape, source) for source in sources)


def result_kind(tape: Tape, ufunc: np.ufunc, kinds: str) -> str | None:
    """The kind that `ufunc` gives for operands of these kinds, or `None` for a narrow type."""
    if (kind := _result_kind(ufunc, kinds)) == "":
        tape.refuse(f"the ufunc {ufunc.__name__} cannot be compiled for these operands")
    return kind


@functools.cache
def _result_kind(ufunc: np.ufunc, kinds: str) -> str | None:
    if not can_lower(ufunc, kinds):
        return ""
    dtype = ufunc.resolve_dtypes((*map(DTYPES.__getitem__, kinds), None))[-1]
    return None if dtype.name in NARROW else signature(ufunc, kinds)[1]  # as for np.exp of a bool


def _operator(ufunc: np.ufunc, *, reflected: bool = False) -> Callable[[Any, Any], Any]:
    """A binary operator. Tracing is paid for every θ, so the scalar case is spelt out."""

    kinds: dict[str, str | None] = {}

    def apply(self: Any, other: Any) -> Any:
        tape, other_type = self.tape, type(other)
        if type(self) is Scalar and other_type is Scalar and other.tape is tape:
            node, kind, level = other.node, other.kind, other.level
        elif type(self) is Scalar and other_type in NUMBERS:
            if other_type is int and not -HUGE < other < HUGE:
                operands = (other, self) if reflected else (self, other)
                result = HANDLERS["python"](ufunc, *operands) if self.level == PLAIN else None
                return ufunc(*operands) if result is None else result
            kind, level = NUMBERS[other_type]
            node = tape.constant(other, kind)
        elif other is None or other_type is str:
            return NotImplemented
        elif type(self) is Scalar and other_type is Term:
            return apply(self, HANDLERS["lift"](tape, other))
        else:
            return ufunc(other, self) if reflected else ufunc(self, other)
        pair, nodes = kind + self.kind if reflected else self.kind + kind, tape.nodes
        if level == self.level == PLAIN:
            if pair == "bb" and ufunc in _OF_NUMBERS:
                return apply(_as_number(self), other)
            if ufunc in _DIVIDING:
                may_differ = reflected or other_type is Scalar or not other
            else:
                may_differ = ufunc is np.multiply and "f" not in pair
            operands = (other, self) if reflected else (self, other)
            if may_differ and (own := HANDLERS["python"](ufunc, *operands)) is not None:
                return own
        found = kinds.get(pair) or kinds.setdefault(pair, result_kind(tape, ufunc, pair))
        if found is None or (
            tape.has_narrow and (nodes[node][0] in NARROW or nodes[self.node][0] in NARROW)
        ):
            cells = self, Scalar(tape, node, kind, level)
            result = HANDLERS["record"](ufunc, *(cells[::-1] if reflected else cells))
            result.level = max(level, self.level)
            return result
        kind = found
        result = Scalar(tape, len(nodes), kind, level if level > self.level else self.level)
        nodes.append(
            (ufunc, kind, node, self.node) if reflected else (ufunc, kind, self.node, node)
        )
        if kind == "b" and result.level == PLAIN and not tape.read_inputs(result.node):
            return bool(result)  # a real one, since it may be tested by `is True`
        return result

    return apply


def _unary(ufunc: np.ufunc) -> Callable[[Any], Any]:
    return lambda self: HANDLERS["unary"](ufunc, _as_number(self))


def _as_number(symbol: Any) -> Any:
    """Python's bools add and invert as integers, unlike NumPy's."""
    is_pythons = symbol.kind == "b" and getattr(symbol, "level", None) == PLAIN
    return symbol * 1 if is_pythons else symbol


def _in_place(name: str) -> Callable[[Any, Any], Any]:
    def apply(self: Any, other: Any) -> Any:
        result = getattr(self, name)(other)
        if not self.shape:
            return result
        if result.dtype != self.dtype or result.shape != self.shape:
            self.tape.refuse("an operation in place that changes the type or shape")
        self[...] = result
        return self

    return apply


_ARITHMETIC: dict[str, np.ufunc] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
    "floordiv": np.floor_divide,
    "mod": np.remainder,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
}
_DIVIDING = {np.divide, np.floor_divide, np.remainder}
_OF_NUMBERS = {np.add, np.subtract, np.multiply, np.floor_divide, np.remainder}
_COMPARISONS: dict[str, np.ufunc] = {
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
}
for _name, _ufunc in (_ARITHMETIC | _COMPARISONS).items():
    setattr(Symbol, f"__{_name}__", _operator(_ufunc))
for _name, _ufunc in (_ARITHMETIC | {"pow": np.power}).items():
    setattr(Symbol, f"__r{_name}__", _operator(_ufunc, reflected=True))
    setattr(Symbol, f"__i{_name}__", _in_place(f"__{_name}__"))
OPERATORS = {ufunc: _operator(ufunc, reflected=True) for ufunc in _ARITHMETIC.values()}
"""Each arithmetic ufunc as a function of its right operand, a stand-in, and then its left."""
for _name, _ufunc in {"neg": np.negative, "abs": np.absolute, "invert": np.invert}.items():
    setattr(Symbol, f"__{_name}__", _unary(_ufunc))
