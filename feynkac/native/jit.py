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
from numba.extending import register_jitable

from feynkac.errors import PACKAGE_FOLDER
from feynkac.native import cache
from feynkac.native.notices import announce_compiling


def native(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use: no GIL, IEEE division, cached on disk.

    numba's own ``cache=True`` raises on a read-only home folder or a truncated file, and misses
    a change in a callee from another module, so the code is kept in feynkac's cache instead.

    A function that Python calls must not return an array: numba would turn a Ctrl-C that arrives
    meanwhile into a `SystemError`.
    """
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy")(function)
    # Reference counting is asked for by name, or it would follow a `borrowing` caller.
    dispatcher.targetoptions.update(no_cfunc_wrapper=True, _nrt=True)
    dispatcher._cache = _DiskCache(function)
    return dispatcher


def borrowing(function: Callable[..., Any]) -> Any:
    """`native` for a function that allocates nothing, and so need not count references.

    Counting them takes an atomic operation each time an array is named or passed on, which in a
    small filter would cost as much as the particles do.
    """
    dispatcher = native(function)
    dispatcher.targetoptions.update(_nrt=False)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Any:
    """`native` for a helper in a tight loop, where passing arrays to a real call costs too much."""
    dispatcher = native(function)
    dispatcher.targetoptions.update(forceinline=True, no_cpython_wrapper=True)
    return dispatcher


def callable_natively(function: Callable[..., Any]) -> Any:
    """Leave `function` to the interpreter when Python calls it, but let `native` code call it."""
    return register_jitable(function)


def part_of_caller(function: Any) -> Any:
    """`callable_natively` for a stage of a loop, whose source numba copies into its caller.

    Compiled by itself, a stage would be optimised again inside every function that calls it.
    """
    function.py_func, function.targetoptions = function, {"inline": "always"}
    return register_jitable(_nrt=False)(function)


def for_fixed_types(dispatcher: Any) -> Callable[..., Any]:
    """A quicker way to call a native function whose arguments always have the same types.

    Only the first call looks at the types, which for named tuples takes several microseconds.
    """
    entry = None

    def call(*arguments: Any) -> Any:
        nonlocal entry
        entry = entry or dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return entry(*arguments)

    return call


class _DiskCache(caching.NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = f"{function.__module__}.{function.__qualname__}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        stored = cache.read(self._name(sig, target_context.codegen()))
        if stored is None:
            announce_compiling()
            return None
        target_context.refresh()
        return compiler.CompileResult._rebuild(target_context, *pickle.loads(stored))

    def save_overload(self, sig: Any, data: Any) -> None:
        if not data.library.has_dynamic_globals:
            cache.write(self._name(sig, data.codegen), serialize.dumps(data._reduce()))

    def _name(self, signature: Any, codegen: Any) -> str:
        config: Any = numba.config
        versions = sys.version, numba.__version__, np.__version__, config.BOUNDSCHECK
        target = codegen.magic_tuple()
        return cache.name_for(self._function, str(signature), target, versions, _native_sources())


@functools.cache
def _native_sources() -> str:
    """A hash of every module with native code, since one may be compiled into another."""
    sources = (path.read_bytes() for path in sorted(Path(PACKAGE_FOLDER).rglob("*.py")))
    return cache.name_for(
        *(text for text in sources if b"feynkac.native" in text or b"numba" in text)
    )
