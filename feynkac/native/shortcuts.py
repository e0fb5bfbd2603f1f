"""Every use of numba that it does not document. Each saves time, and none is needed.

A later numba may remove or change any of these hooks. Each use therefore catches whatever it
raises, and falls back on documented behaviour, which gives the same results more slowly.
"""

import contextlib
import functools
import pickle
import sys
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from feynkac.native import cache
from feynkac.native.notices import announce_compiling
from feynkac.native.sources import fingerprint


def known_options(**options: bool) -> dict[str, Any]:
    """Those of the compiler's `options` that this numba knows. It raises on any other."""
    return {name: value for name, value in options.items() if _is_known(name)}


@functools.cache
def _is_known(option: str) -> bool:
    try:
        from numba.core import compiler, registry

        registry.cpu_target.options.parse_as_flags(compiler.Flags(), {option: True})
    except Exception:
        return False
    return True


def ask_to_copy_source(function: Callable[..., Any]) -> None:
    """Make a plain `function` look like one that has ``inline="always"``.

    A numba that overlooks these attributes compiles it by itself, and calls it.
    """
    vars(function).update(py_func=function, targetoptions={"inline": "always"})


def entry_point(dispatcher: Any, arguments: tuple[Any, ...]) -> Callable[..., Any]:
    """The machine code of `dispatcher` for the types of `arguments`, or else `dispatcher`."""
    try:
        entry = dispatcher.compile(tuple(map(numba.typeof, arguments)))
    except Exception:  # a true fault in the function is met again when it is called
        return dispatcher
    return entry if callable(entry) else dispatcher


def cache_on_disk(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Keep the machine code of `dispatcher` in feynkac's cache, or else compile in each process.

    numba's own ``cache=True`` is no substitute. It raises on a read-only home folder or a
    truncated file, and it would run stale code after a change to a callee in another module.
    """
    with contextlib.suppress(Exception):
        dispatcher._cache = _DiskCache(function, dispatcher._cache)  # noqa: SLF001


class _DiskCache:
    """Stands in for a dispatcher's `original` cache, which stores nothing."""

    def __init__(self, function: Callable[..., Any], original: object) -> None:
        self._function, self._original = function, original

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def load_overload(self, *arguments: Any, **_: Any) -> Any:
        """The stored result of compiling for a signature, or `None`."""
        with contextlib.suppress(Exception):
            from numba.core.compiler import CompileResult

            signature, context = arguments
            if (stored := cache.read(self._name(signature, context.codegen()))) is not None:
                context.refresh()
                return CompileResult._rebuild(context, *pickle.loads(stored))  # noqa: SLF001
        announce_compiling()
        return None

    def save_overload(self, *arguments: Any, **_: Any) -> None:
        """Store the result of compiling for a signature, unless it holds addresses."""
        with contextlib.suppress(Exception):
            from numba.core.serialize import dumps

            signature, result = arguments
            if not result.library.has_dynamic_globals:
                content = dumps(result._reduce())  # noqa: SLF001
                cache.write(self._name(signature, result.codegen), content)

    def _name(self, signature: Any, codegen: Any) -> str:
        config: Any = numba.config
        versions = sys.version, numba.__version__, np.__version__, config.BOUNDSCHECK
        function = self._function.__module__, self._function.__qualname__
        target = codegen.magic_tuple()
        return cache.name_for(
            function, str(signature), target, versions, fingerprint(self._function)
        )
