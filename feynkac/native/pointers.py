"""Calls, reads and atomic operations on raw addresses, for `native` functions."""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

intrinsic: Any = extending.intrinsic  # its own type would keep the hidden first parameter
_WORD = ir.IntType(64)


@intrinsic
def call(_: Any, address: Any, operands: Any) -> Any:
    """Call the C function at `address` with a tuple of 8-byte operands; it returns an int64."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = cgutils.unpack_tuple(builder, values[1])
        function = ir.FunctionType(_WORD, [value.type for value in given])
        return builder.call(builder.inttoptr(values[0], function.as_pointer()), given)

    return types.int64(address, operands), emit


@intrinsic
def reinterpret(_: Any, value: Any) -> Any:
    """The bits of a float64 as an int64, or the reverse."""
    result = types.int64 if value == types.float64 else types.float64

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(result))

    return result(value), emit


def _word_at(builder: Any, address: Any, index: Any) -> Any:
    return builder.gep(builder.inttoptr(address, _WORD.as_pointer()), [index])


@intrinsic
def read(_: Any, address: Any, index: Any) -> Any:
    """The int64 at `index` from `address`, with all that its writer did before."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_word_at(builder, *values), "acquire", 8, typ=_WORD)

    return types.int64(types.int64, types.int64), emit


@intrinsic
def write(_: Any, address: Any, index: Any, value: Any) -> Any:
    """Store an int64 at `index` from `address`, after all that this thread has done before."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store_atomic(values[2], _word_at(builder, *values[:2]), "release", 8)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, types.int64), emit


def _atomic(operation: str) -> Any:
    @intrinsic
    def change(_: Any, address: Any, index: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.atomic_rmw(
                operation, _word_at(builder, *values[:2]), values[2], "acq_rel"
            )

        return types.int64(types.int64, types.int64, types.int64), emit

    return change


exchange = _atomic("xchg")
"""Store a value at (address, index) and return the old one, atomically."""
increase = _atomic("add")
"""Add a value at (address, index) and return the old one, atomically."""
