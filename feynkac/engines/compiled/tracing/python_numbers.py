"""Where Python's arithmetic, which `t` follows, is not NumPy's: integers grow, and 1 / 0 raises."""

from typing import Any

import numpy as np

from feynkac.engines.compiled.graph import NARROW, ancestry
from feynkac.engines.compiled.tracing.symbols import HANDLERS, HUGE, Scalar

_UNKNOWN_SIZE = 2**53


def python_result(ufunc: np.ufunc, left: Any, right: Any) -> Any:
    """The result of an operator on Python's numbers, or `None` if a kernel's will be the same.

    A result that might not fit int64 is worked out here, which takes a trace for each step.
    """
    are_whole = _is_whole(left) and _is_whole(right)
    is_huge = any(type(each) is int and abs(each) >= HUGE for each in (left, right))
    if are_whole and (is_huge or (ufunc is np.multiply and _size(left) * _size(right) >= HUGE)):
        return ufunc(int(left), int(right), dtype=object)
    if ufunc in (np.divide, np.floor_divide, np.remainder) and _is_zero(right):
        raise ZeroDivisionError("division by zero")
    return None


def _is_whole(number: Any) -> bool:
    return number.kind != "f" if type(number) is Scalar else type(number) is not float


def _is_zero(number: Any) -> bool:
    """Whether `number` is 0 at the tape's first step. Steps that differ leave this trace."""
    if type(number) is Scalar and (number.tape.clock >= 0 or number.tape.read_inputs(number.node)):
        return False  # asking would keep the trace from serving other passes or parameters
    return number == 0


def _size(number: Any) -> int:
    """A bound on the size of an integer at all the tape's steps."""
    if type(number) is not Scalar:
        return abs(number)
    tape, sizes = number.tape, dict[int, int]()
    for position in ancestry(tape.nodes, number.node):
        operation, kind, *operands = tape.nodes[position]
        if kind == "b":
            size = 1
        elif operation in ("t", "repeat"):
            size = int(tape.steps[-1])
        elif operation == "constant" and kind == "i":
            size = abs(int(tape.constants[operands[0]]))
        elif operation == "table":
            size = int(np.abs(np.nan_to_num(tape.constants[operands[0]])).max())
        elif operation in ("lookup", "cast", *NARROW):
            size = sizes[operands[0]]
        elif operation is np.multiply:
            size = sizes[operands[0]] * sizes[operands[1]]
        elif operation is np.remainder:
            size = sizes[operands[1]]
        elif operation in (np.add, np.subtract, np.negative, np.absolute, np.floor_divide):
            size = sum(sizes[operand] for operand in operands)
        else:
            size = _UNKNOWN_SIZE
        sizes[position] = size
    return sizes[number.node]


HANDLERS["python"] = python_result
