"""The fields of a model, and of the objects and dicts that it holds."""

import copy
import dis
import functools
import sys
import types
from typing import Any

import numpy as np

from feynkac.arrays import as_array
from feynkac.engines.compiled.parameters.terms import example_of
from feynkac.engines.compiled.tracing.indexing import Rows, Table
from feynkac.engines.compiled.tracing.symbols import HANDLERS
from feynkac.engines.compiled.tracing.tabulation import builtins_for, substitute
from feynkac.feynman_kac import FeynmanKac
from feynkac.members import members_of
from feynkac.models import ContinuousTimeModel, StateSpaceModel

MAX_DEPTH = 4
_MAX_KEYS = 64  # a longer dict is data, not a set of parameters
_VIEWED = (np.ndarray, types.FunctionType)  # a list would be copied, which hides a change to it
_LIBRARIES = frozenset({"feynkac", "numpy", "scipy", "attr", "attrs", "pandas", "numba"})


@functools.lru_cache(maxsize=1024)
def is_library(module: str | None) -> bool:
    """Whether a module is ours, Python's, or of a library whose behaviour is known."""
    package = (module or "").partition(".")[0]
    return package in _LIBRARIES or package in sys.stdlib_module_names


def is_library_class(cls: type) -> bool:
    """`is_library` for a class. One made by a call is filed under its maker's module."""
    module = cls.__module__
    if module in ("abc", "types"):
        return getattr(sys.modules[module], cls.__name__, None) is cls
    return is_library(module)


@functools.lru_cache(maxsize=1024)
def declared_names(cls: Any) -> tuple[str, ...] | None:
    """The slots of `cls`, and its arrays if an instance can shadow them.

    `None` if its instances are not searched for fields.
    """
    if is_library_class(cls) and not issubclass(
        cls, FeynmanKac | StateSpaceModel | types.SimpleNamespace
    ):
        return None
    if issubclass(cls, type | tuple | dict | list | np.ndarray):
        return None
    in_force = {member.name: member for member in reversed(list(members_of(cls)))}
    return tuple(
        name
        for name, member in in_force.items()
        if (member.is_slot and not name.startswith("__"))
        or (type(member.value) is np.ndarray and "__dict__" in in_force)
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


def with_tables(value: Any, depth: int = MAX_DEPTH, is_in_time: bool = False) -> Any:
    """`value`, or a shallow copy whose arrays, lists of numbers and splines take stand-ins.

    `is_in_time` says that it belongs to a continuous-time model.
    """
    if type(value) is np.ndarray:
        return value.view(Table) if (array := as_array(value)) is value else array
    if type(value) is list and value and type(example_of(value[0])) in (float, int, np.float64):
        return Rows(value)
    if (other := substitute(value, is_in_time=is_in_time)) is not value:
        return other
    if type(value) is types.FunctionType or type(value) is types.MethodType:
        return _function_with_tables(value, depth, is_in_time)
    changed: dict[Any, Any] = {}
    is_continuous = issubclass(type(value), ContinuousTimeModel) and depth > 0
    for name, field in fields_of(value).items() if depth else ():
        if type(field) is not float:
            view = with_tables(field, depth - 1, is_in_time or is_continuous)
            changed |= {} if view is field else {name: view}
    if not changed and not is_continuous:
        return value
    if type(value) is dict:
        return value | changed
    try:
        other = copy.copy(value)
        for name, view in changed.items() if other is not value else ():
            object.__setattr__(other, name, view)
        if is_continuous and other is not value:
            object.__setattr__(other, "__class__", _class_with_tables(type(value)))
    except Exception:  # an object that resists copying keeps its plain arrays
        return value
    return other


def _class_with_tables(cls: type) -> type:
    """A subclass whose methods and class attributes are such views. Slots allow no other way."""
    in_force = {member.name: member.value for member in reversed(list(members_of(cls)))}
    views = {
        name: with_tables(value, is_in_time=True)
        for name, value in in_force.items()
        if not name.startswith("_") or type(value) is types.FunctionType
        if not name.startswith("__") and type(value) is not list
    }
    views = {name: view for name, view in views.items() if view is not in_force[name]}
    return type(cls)(cls.__name__, (cls,), {"__slots__": (), "__module__": __name__, **views})


def _function_with_tables(function: Any, depth: int, is_in_time: bool) -> Any:
    """`function`, or a copy that sees such views of the arrays in its globals and closure."""
    if type(function) is types.MethodType:
        own = _function_with_tables(function.__func__, depth, is_in_time)
        return function if own is function.__func__ else types.MethodType(own, function.__self__)
    if type(function) is not types.FunctionType or is_library(function.__module__) or not depth:
        return function
    if vars(function):  # a copy would hide a change to its attributes
        return function
    code, scope = function.__code__, function.__globals__
    cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
    names = _names_only_read(code)
    builtins = builtins_for(code) if is_in_time and names else {}
    views = {n: view for n, view in builtins.items() if n not in scope and n not in cells}
    for name in names:
        try:
            value = cells[name].cell_contents if name in cells else scope.get(name)
        except ValueError:  # the variable is not yet bound
            continue
        view = substitute(value, is_in_time=is_in_time)
        if view is value and type(value) in _VIEWED:
            view = with_tables(value, depth - 1, is_in_time)
        if view is not value:
            views[name] = view
    if not views:
        return function
    closure = tuple(types.CellType(views[n]) if n in views else cell for n, cell in cells.items())
    scope = scope | {name: view for name, view in views.items() if name not in cells}
    other = types.FunctionType(code, scope, function.__name__, function.__defaults__, closure)
    other.__kwdefaults__ = function.__kwdefaults__
    return other


@functools.lru_cache(maxsize=1024)
def _names_only_read(code: types.CodeType) -> frozenset[str]:
    """The outside variables that `code` reads, or none if it assigns one: a copy would hide it."""
    names, pending = set(code.co_freevars), [code]
    while pending:
        for instruction in dis.get_instructions(inner := pending.pop()):
            action, _, where = instruction.opname.partition("_")
            is_outside = where == "GLOBAL" or (where == "DEREF" and instruction.argval in names)
            if is_outside and action != "LOAD":
                return frozenset()
            names |= {instruction.argval} if where == "GLOBAL" else set()
        pending += [each for each in inner.co_consts if isinstance(each, types.CodeType)]
    return frozenset(names)


HANDLERS["with_tables"] = with_tables
