"""Array semantics for stand-ins: broadcasting, rearranging and reducing, cell by cell.

Whatever would let one particle see another is refused here.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from feynkac.arrays import Overlay, as_array, is_traced
from feynkac.engines.compiled.graph import DTYPES, KINDS, MAX_NODES, Input, Tape
from feynkac.engines.compiled.parameters.terms import example_of, is_term
from feynkac.engines.compiled.tracing.dtypes import convert, narrowed, promoted, require_storable
from feynkac.engines.compiled.tracing.mixing import MIXING, refuse_mixing
from feynkac.engines.compiled.tracing.symbols import (
    NUMBERS,
    PARTICLES,
    SHARED,
    Block,
    Scalar,
    Symbol,
)

_MAX_MOVES = 4096
_moves: dict[Any, Any] = {}
_NOT_SCALAR = PARTICLES + 1


def lift(tape: Tape, value: Any) -> Any:
    """`value` as a stand-in on `tape`; numbers and arrays become constants."""
    if type(value) in NUMBERS:
        if type(value) is int and not -(2**63) <= value < 2**63:
            tape.refuse("an integer beyond the range of int64; write it as a float")
        kind, level = NUMBERS[type(value)]
        return Scalar(tape, tape.constant(value, kind), kind, level)
    if type(value).__name__ == "MaskedArray":
        tape.refuse("a masked array")
    value = as_array(value)
    if issubclass(type(value), Overlay):
        value = value.unwrapped()
    if is_term(value) and type(value.example) in NUMBERS:
        number = lift(tape, value.example)
        tape.inputs[len(tape.constants) - 1] = Input(value, 0)
        return number
    if is_traced(value) and not is_term(value):
        if value.tape is not tape:
            tape.refuse("a value kept from an earlier call")
        return value
    require_storable(tape, example_of(value))
    shape, kind = value.shape, KINDS[value.dtype.kind]
    axis = _particle_axis(tape, shape)
    if axis is not None:
        first = np.take(value, [0], axis)
        if not np.all((value == first) | ((value != value) & (first != first))):
            tape.refuse("an array that differs from particle to particle, such as np.arange(n)")
        value = first
    if value.size > MAX_NODES:
        tape.refuse(f"an operand of {value.size} numbers")
    numbers = example_of(value).reshape(-1).tolist()
    for element in range(len(numbers)) if is_term(value) else ():
        tape.inputs[len(tape.constants) + element] = Input(value, element)
    cells = [Scalar(tape, tape.constant(v, kind), kind, SHARED) for v in numbers]
    if (dtype := value.dtype) != DTYPES[kind]:
        cells = [narrowed(cell, dtype) for cell in cells]
    return assemble(cells, shape, axis)


def assemble(cells: list[Scalar], shape: tuple[int, ...], axis: int | None) -> Any:
    """The stand-in of this shape that is made of `cells`, which it now owns."""
    for cell in cells:
        cell.level = SHARED if axis is None else PARTICLES
    return cells[0] if len(shape) == (axis is not None) else Block(cells, shape, axis)


def cast(cell: Scalar, kind: str) -> Scalar:
    """A new cell with the value of `cell`, as `kind`."""
    is_ready = cell.kind == kind and not cell.tape.has_narrow
    return cell.copy() if is_ready else convert(cell, DTYPES[kind])


def as_dtype(symbol: Any, dtype: np.dtype) -> Any:
    """`symbol` itself if it has this type, and otherwise a converted copy."""
    if symbol.dtype == dtype:
        return symbol
    return elementwise(symbol.tape, lambda cell: convert(cell, dtype), symbol)


def elementwise(tape: Tape, function: Callable[..., Scalar], *operands: Any) -> Any:
    """Apply `function`, which makes a new cell, to the broadcast cells of `operands`."""
    symbols, level = [], SHARED
    for operand in operands:
        is_ready = type(operand) is Scalar and operand.tape is tape
        symbols.append(symbol := operand if is_ready else lift(tape, operand))
        if (own := symbol.level if type(symbol) is Scalar else _NOT_SCALAR) > level:
            level = own
    if level != _NOT_SCALAR:
        result = function(*symbols)
        result.level = level
        return result
    shape, orders = _broadcast(tape.n, *[symbol.shape for symbol in symbols])
    columns = [[s.cells[i] for i in order] for s, order in zip(symbols, orders, strict=True)]
    if len(tape.nodes) > MAX_NODES:
        tape.refuse(f"a step of more than {MAX_NODES} operations")
    return assemble(list(map(function, *columns)), shape, _particle_axis(tape, shape))


def rearrange(
    tape: Tape, function: Callable[..., np.ndarray], *operands: Any, name: Any = None
) -> Any:
    """Apply any NumPy function that only moves elements about.

    Where the cells go is remembered under `name`, if that is given and holds only plain indices.
    """
    symbols = [lift(tape, operand) for operand in operands]
    key = (
        (repr(name), tape.n, *[symbol.shape for symbol in symbols])
        if name and _is_plain(name)
        else None
    )
    move = _moves.get(key) or _trial_move(tape, function, symbols)
    if key and len(_moves) < _MAX_MOVES:
        _moves[key] = move
    positions, shape, axis, is_view = move
    cells = [cell for symbol in symbols for cell in symbol.cells]
    if is_view:
        return assemble([cells[i] for i in positions], shape, axis)
    dtype = promoted(symbols, as_arrays=True)
    return assemble([convert(cells[i], dtype) for i in positions], shape, axis)


def _trial_move(tape: Tape, function: Callable[..., np.ndarray], symbols: list[Symbol]) -> Any:
    """Run `function` on labels, one for each (cell, particle), and read back where they went."""
    firsts = itertools.accumulate([len(symbol.cells) for symbol in symbols], initial=0)
    labels = list(map(_labels, symbols, firsts))
    moved = np.asarray(function(*labels))
    positions, particles = np.divmod(moved, tape.n + 1)
    axis = _particle_axis(tape, moved.shape)
    in_place = particles == tape.n
    if axis is not None:
        first = np.take(positions, [0], axis)
        in_place |= particles == _along(tape.n, axis, moved.ndim)
        in_place, positions = in_place & (positions == first), first
    if not in_place.all() or not moved.size:
        refuse_mixing(tape, f"indexing or reshaping that {MIXING} (x[j] for x[:, j]?)")
    is_view = len(symbols) == 1 and (axis is None) == (symbols[0].axis is None)
    return (
        positions.ravel().tolist(),
        moved.shape,
        axis,
        is_view and symbols[0].ndim and np.may_share_memory(moved, labels[0]),
    )


def _is_plain(value: Any) -> bool:
    """Whether `value` is wholly described by its repr."""
    if type(value) in (tuple, list):
        return all(map(_is_plain, value))
    if type(value) is slice:
        return _is_plain((value.start, value.stop, value.step))
    return type(value) in (int, str) or value is None or value is ...


def reduce(
    tape: Tape, name: str, function: Callable[[list[Any]], Any], value: Any, axis: Any, keep: bool
) -> Any:
    """Replace each line of cells along `axis` by `function` of it."""
    symbol = lift(tape, value)
    every = range(len(symbol.shape))
    axes = np.lib.array_utils.normalize_axis_tuple(every if axis is None else axis, len(every))
    if symbol.axis in axes:
        hint = " (a missing axis=1?)" if len(every) > 1 else ""
        if name in ("any", "all"):  # a loop is not recognised if its source cannot be read
            hint = ", as the test of an `if` or of a loop of data-dependent length does"
        refuse_mixing(tape, f"{name} over the particles, which {MIXING}{hint}")
    own = symbol.cells
    cells = [function([own[i] for i in line]).copy() for line in _lines(tape.n, symbol.shape, axes)]
    shape = tuple(1 if i in axes else symbol.shape[i] for i in every if keep or i not in axes)
    return assemble(cells, shape, _particle_axis(tape, shape))


@functools.lru_cache(maxsize=1024)
def _lines(n: int, shape: tuple[int, ...], axes: tuple[int, ...]) -> list[list[int]]:
    """The positions of the cells on each line along `axes`."""
    positions = np.arange(math.prod(own := _cell_shape(n, shape))).reshape(own)
    length = math.prod(shape[i] for i in axes)
    return np.moveaxis(positions, axes, range(-len(axes), 0)).reshape(-1, length).tolist()


def _particle_axis(tape: Tape, shape: tuple[int, ...]) -> int | None:
    if shape.count(tape.n) > 1:
        tape.refuse(f"an (n, n) array, which {MIXING} (an (n, 1) array beside an (n,) one?)")
    return shape.index(tape.n) if tape.n in shape else None


def _cell_shape(n: int, shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(1 if size == n else size for size in shape)


@functools.lru_cache(maxsize=1024)
def _broadcast(n: int, *shapes: tuple[int, ...]) -> tuple[tuple[int, ...], list[list[int]]]:
    """The broadcast shape, and for each operand which of its cells each result cell reads."""
    shape = np.broadcast_shapes(*shapes)
    own = (_cell_shape(n, each) for each in shapes)
    positions = (np.arange(math.prod(each)).reshape(each) for each in own)
    return shape, [np.broadcast_to(p, _cell_shape(n, shape)).ravel().tolist() for p in positions]


def _labels(symbol: Symbol, first_cell: int) -> np.ndarray:
    n = symbol.tape.n
    cells = first_cell + np.arange(len(symbol.cells)).reshape(_cell_shape(n, symbol.shape))
    particles = n if symbol.axis is None else _along(n, symbol.axis, len(symbol.shape))
    return np.asarray(cells * (n + 1) + particles)


def _along(n: int, axis: int, ndim: int) -> np.ndarray:
    return np.arange(n).reshape([n if i == axis else 1 for i in range(ndim)])
