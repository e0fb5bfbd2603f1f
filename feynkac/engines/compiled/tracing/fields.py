"""The fields of a model, and of the objects and dicts that it holds."""

import copy
import functools
import sys
import types
from typing import Any

import numpy as np

from feynkac.engines.compiled.tracing.indexing import Rows, Table
from feynkac.feynman_kac import FeynmanKac
from feynkac.models import StateSpaceModel

MAX_DEPTH = 4
_MAX_KEYS = 64  # a longer dict is data, not a set of parameters
_LIBRARIES = frozenset({"feynkac", "numpy", "scipy", "attr", "attrs", "pandas", "numba"})


@functools.lru_cache(maxsize=1024)
def is_library(module: str | None) -> bool:
    """Whether a module is ours, Python's, or of a library whose behaviour is known."""
    package = (module or "").partition(".")[0]
    return package in _LIBRARIES or package in sys.stdlib_module_names


@functools.lru_cache(maxsize=1024)
def declared_names(cls: Any) -> tuple[str, ...] | None:
    """The slots of `cls`, and its arrays if an instance can shadow them.

    `None` if its instances are not searched for fields.
    """
    if is_library(cls.__module__) and not issubclass(
        cls, FeynmanKac | StateSpaceModel | types.SimpleNamespace
    ):
        return None
    if issubclass(cls, type | tuple | dict | list | np.ndarray):
        return None
    members = {name: item for owner in cls.__mro__[::-1] for name, item in vars(owner).items()}
    return tuple(
        name
        for name, item in members.items()
        if (type(item) is types.MemberDescriptorType and not name.startswith("__"))
        or (type(item) is np.ndarray and "__dict__" in members)
    )


def fields_of(value: Any) -> dict[Any, Any]:
    """The fields of a model, a Feynman–Kac object, a user's object or a short dict."""
    cls: Any = type(value)
    if cls is dict:
        return value if len(value) <= _MAX_KEYS else {}
    if (names := declared_names(cls)) is None:
        return {}
    own = getattr(value, "__dict__", {})
    return {name: getattr(value, name, None) for name in names} | own if names else own


def with_tables(value: Any, depth: int = MAX_DEPTH) -> Any:
    """`value`, or a shallow copy whose arrays and lists of numbers a stand-in can index."""
    if type(value) is np.ndarray:
        return value.view(Table)
    if type(value) is list and value and type(value[0]) in (float, int, np.float64):
        return Rows(value)
    changed = {}
    for name, field in fields_of(value).items() if depth else ():
        if type(field) is not float and (view := with_tables(field, depth - 1)) is not field:
            changed[name] = view
    if not changed:
        return value
    if type(value) is dict:
        return value | changed
    try:
        other = copy.copy(value)
        for name, view in changed.items() if other is not value else ():
            object.__setattr__(other, name, view)
    except Exception:  # an object that resists copying keeps its plain arrays
        return value
    return other
