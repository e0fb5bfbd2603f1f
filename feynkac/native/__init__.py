"""Machine code for the library's own loops, and the disk cache that keeps it."""

from feynkac.native.jit import native

__all__ = ["native"]
