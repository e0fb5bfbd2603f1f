"""Calls, reads and atomic operations on raw addresses, for `native` functions.

Each is written twice: as instructions for numba, and with ctypes for ``NUMBA_DISABLE_JIT=1``.
"""

import ctypes
import operator
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types

from feynkac.native.jit import IS_INTERPRETED

_WORD = ir.IntType(64)
_lock = threading.Lock()


def _intrinsic(in_python: Callable[..., Any]) -> Callable[[Any], Any]:
    """numba's decorator for hand-written instructions, unless nothing is compiled."""
    return (lambda _: in_python) if IS_INTERPRETED else extending.intrinsic


def _call(address: int, operands: tuple[Any, ...]) -> int:
    kinds = [ctypes.c_double if isinstance(each, float) else ctypes.c_int64 for each in operands]
    return ctypes.CFUNCTYPE(ctypes.c_int64, *kinds)(int(address))(*operands)


def _reinterpret(value: float) -> np.generic:
    is_float = isinstance(value, float)
    return np.float64(value).view(np.int64) if is_float else np.int64(value).view(np.float64)


def _read(address: int, index: int) -> int:
    with _lock:
        return ctypes.c_int64.from_address(int(address) + 8 * int(index)).value


def _changing(combine: Callable[[int, int], int]) -> Callable[[int, int, int], int]:
    def change(address: int, index: int, value: int) -> int:
        word = ctypes.c_int64.from_address(int(address) + 8 * int(index))
        with _lock:
            old, word.value = word.value, combine(word.value, value)
        return old

    return change


_exchange = _changing(lambda _, new: new)


@_intrinsic(_call)
def call(_: Any, address: Any, operands: Any) -> Any:
    """Call the C function at `address` with a tuple of 8-byte operands; it returns an int64."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = [builder.extract_value(values[1], i) for i in range(len(operands))]
        function = ir.FunctionType(_WORD, [value.type for value in given])
        return builder.call(builder.inttoptr(values[0], function.as_pointer()), given)

    return types.int64(address, operands), emit


@_intrinsic(_reinterpret)
def reinterpret(_: Any, value: Any) -> Any:
    """The bits of a float64 as an int64, or the reverse."""
    result = types.int64 if value == types.float64 else types.float64

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(result))

    return result(value), emit


@_intrinsic(ctypes.c_void_p)
def as_pointer(_: Any, address: Any) -> Any:
    """An `address` in the form that `numba.carray` takes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), emit


def _word_at(builder: Any, address: Any, index: Any) -> Any:
    return builder.gep(builder.inttoptr(address, _WORD.as_pointer()), [index])


@_intrinsic(_read)
def read(_: Any, address: Any, index: Any) -> Any:
    """The int64 at `index` from `address`, with all that its writer did before."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_word_at(builder, *values), "acquire", 8, typ=_WORD)

    return types.int64(types.int64, types.int64), emit


@_intrinsic(_exchange)
def write(_: Any, address: Any, index: Any, value: Any) -> Any:
    """Store an int64 at `index` from `address`, after all that this thread has done before."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store_atomic(values[2], _word_at(builder, *values[:2]), "release", 8)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, types.int64), emit


def _atomic(operation: str, in_python: Callable[[int, int, int], int]) -> Any:
    @_intrinsic(in_python)
    def change(_: Any, address: Any, index: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.atomic_rmw(
                operation, _word_at(builder, *values[:2]), values[2], "acq_rel"
            )

        return types.int64(types.int64, types.int64, types.int64), emit

    return change


exchange = _atomic("xchg", _exchange)
"""Store a value at (address, index) and return the old one, atomically."""
increase = _atomic("add", _changing(operator.add))
"""Add a value at (address, index) and return the old one, atomically."""
