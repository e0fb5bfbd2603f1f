"""Machine code for the library's own loops, and the disk cache that keeps it."""

from feynkac.native.jit import borrowing, callable_natively, inlined, native

__all__ = ["borrowing", "callable_natively", "inlined", "native"]
