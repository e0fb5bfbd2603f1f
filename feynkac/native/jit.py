"""The decorator for the library's numba functions."""

import functools
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching, compiler, serialize

from feynkac.errors import PACKAGE_FOLDER
from feynkac.native import cache


def native(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use: no GIL, IEEE division, cached on disk.

    numba's own ``cache=True`` raises on a read-only home folder or a truncated file, and misses
    a change in a callee from another module, so the code is kept in feynkac's cache instead.
    """
    dispatcher = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    dispatcher._cache = _DiskCache(function)
    return dispatcher


class _DiskCache(caching.NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = f"{function.__module__}.{function.__qualname__}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        stored = cache.read(self._name(sig, target_context.codegen()))
        if stored is None:
            return None
        target_context.refresh()
        return compiler.CompileResult._rebuild(target_context, *pickle.loads(stored))

    def save_overload(self, sig: Any, data: Any) -> None:
        if not data.library.has_dynamic_globals:
            cache.write(self._name(sig, data.codegen), serialize.dumps(data._reduce()))

    def _name(self, signature: Any, codegen: Any) -> str:
        versions = sys.version, numba.__version__, np.__version__, numba.config.BOUNDSCHECK
        target = codegen.magic_tuple()
        return cache.name_for(self._function, str(signature), target, versions, _native_sources())


@functools.cache
def _native_sources() -> str:
    """A hash of every module with native code, since one may be compiled into another."""
    sources = (path.read_bytes() for path in sorted(Path(PACKAGE_FOLDER).rglob("*.py")))
    return cache.name_for(*(text for text in sources if b"@native" in text or b"numba" in text))
