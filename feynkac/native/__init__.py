"""Machine code for the library's own loops, and the disk cache that keeps it."""

from feynkac.native.jit import (
    Native,
    borrowing,
    callable_natively,
    for_fixed_types,
    inlined,
    native,
    part_of_caller,
    woven,
)

__all__ = [
    "Native",
    "borrowing",
    "callable_natively",
    "for_fixed_types",
    "inlined",
    "native",
    "part_of_caller",
    "woven",
]
