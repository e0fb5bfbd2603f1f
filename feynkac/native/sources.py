"""What a native function's machine code is made from, so that stale code is never loaded."""

import functools
import sys
import typing
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from feynkac.native import cache

_ALWAYS_READ = ("feynkac.native.jit", "feynkac.native.pointers", "feynkac.native.shortcuts")
_CONSTANTS = (int, float, str, tuple, np.generic)


@functools.cache
def fingerprint(function: Callable[..., Any]) -> str:
    """A hash of the modules and constants that `function` and all its callees draw on.

    numba copies callees and the values of global constants into a function's machine code.
    """
    modules = {function.__module__, *_ALWAYS_READ}
    constants: list[object] = []
    seen: dict[int, object] = {}
    pending: list[Any] = [function]
    while pending:
        value = pending.pop()
        if isinstance(value, np.ndarray):
            constants.append((value.dtype.str, value.shape, value.tobytes()))
        elif isinstance(value, _CONSTANTS):
            constants.append(value)
        elif id(value) not in seen:
            seen[id(value)] = value
            pending += typing.get_args(value)  # such as the record in ``Hooks | None``
            source = getattr(value, "py_func", None) or getattr(value, "__wrapped__", value)
            is_definition = isinstance(source, type | FunctionType)
            if is_definition and (source is function or _is_ours(source.__module__)):
                modules.add(source.__module__)
                pending += getattr(source, "__annotations__", {}).values()
                pending += _values_named_by(source) if isinstance(source, FunctionType) else ()
    return cache.name_for(constants, *map(_hash_of_module, sorted(modules)))


def _values_named_by(function: FunctionType) -> Iterator[object]:
    """Its defaults, its closure, its globals, and what it may read from our modules among them."""
    yield from function.__defaults__ or ()
    yield from (cell.cell_contents for cell in function.__closure__ or ())
    names = sorted(set(_names_in(function.__code__)))
    for name in names:
        value = function.__globals__.get(name)
        if not isinstance(value, ModuleType):
            yield value
        elif _is_ours(value.__name__):
            yield from map(vars(value).get, names)


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _is_ours(module: str) -> bool:
    return module.startswith("feynkac.")


@functools.cache
def _hash_of_module(name: str) -> str:
    return cache.name_for(Path(str(sys.modules[name].__file__)).read_bytes())
