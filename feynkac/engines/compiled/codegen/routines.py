"""Functions of vectors that are compiled once and shared by all kernels.

LLVM's time grows with the code that it is given, and a sampler or a special function is hundreds
of instructions long. So a kernel only declares such a routine. The loader compiles each routine
by itself when a kernel first needs it, and keeps it in the disk cache.
"""

import functools
import re
from collections.abc import Callable, Sequence

from feynkac.engines.compiled.codegen.targets import Target
from feynkac.engines.compiled.codegen.vectors import Function, Module, Vector, aligned

_PREFIX = "feynkac."
_MAX_COPIES = 16  # a copy saves the cost of a call, but each one adds to the time to compile
_writers: dict[str, Callable[..., Vector]] = {}


def routine(
    *, is_short: bool = False, is_draw: bool = False
) -> Callable[[Callable[..., Vector]], Callable[..., Vector]]:
    """Turn a function that writes code into one that writes a call of that code.

    The function must return floats. It may touch memory only through pointers that it is given.

    Parameters
    ----------
    is_short
        Whether the routine is so quick that the call matters. If such a call is among the first
        few in a function, a copy of the routine takes its place.
    is_draw
        Whether the result differs between particles even when all the operands are shared.
    """

    def decorate(write: Callable[..., Vector]) -> Callable[..., Vector]:
        _writers[write.__name__] = write

        @functools.wraps(write)
        def call(*operands: Vector) -> Vector:
            code = operands[0].code
            width = code.lanes if is_draw else max(operand.width for operand in operands)
            code.n_routine_calls += width > 1
            if is_short and width > 1 and code.n_routine_calls <= _MAX_COPIES:
                return write(*operands)
            types = "".join(f"{operand.kind}{operand.width}" for operand in operands)
            symbol = f"{_PREFIX}{write.__name__}.{types}.{code.lanes}"
            return code.call(symbol, "f", width, *operands, is_pure="p" not in types)

        return call

    return decorate


def in_a_loop(
    function: Callable[..., Vector], *operands: Vector, where: Vector | None = None
) -> Vector:
    """Apply a slow scalar function of floats to each lane, or to those `where` a mask holds.

    The other lanes keep the value of the first operand.
    """
    vectors = aligned(*operands, *([] if where is None else [where.to("f")]))
    code, width = vectors[0].code, vectors[0].width
    if width == 1 and where is None:
        return function(*vectors)
    rows = [code.reserve("f", width) for _ in vectors]
    for row, vector in zip(rows, vectors, strict=True):
        row.store(0, vector)
    with code.loop() as (lane, go_on):
        is_wanted = code.constant(1, "b") if where is None else rows[-1].load(lane, "f") != 0
        with code.when(is_wanted, is_rare=False):
            rows[0].store(lane, function(*(row.load(lane, "f") for row in rows[: len(operands)])))
        go_on(lane + 1 < width)
    return rows[0].load(0, "f", width)


def routines_needed(source: str) -> Sequence[str]:
    """The symbols of the routines that `source` calls."""
    return re.findall(rf"^declare [^@]*@({re.escape(_PREFIX)}[\w.]+)", source, re.MULTILINE)


def routine_source(symbol: str, target: Target) -> str:
    """The LLVM source of one routine."""
    _, name, types, _ = symbol.split(".")
    parameters = [(kind, int(width)) for kind, width in re.findall(r"(\D)(\d+)", types)]
    function = Function(Module(target), symbol, parameters)
    function.give(_writers[name](*function.parameters))
    return str(function.module)
