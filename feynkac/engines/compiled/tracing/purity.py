"""Finds state that a model keeps between calls, which one trace would freeze.

Before a model is traced, its methods and all that they name are searched for outside randomness
and for handled exceptions. What they could change is copied, and put back after tracing, so a
model that counts its calls starts on the NumPy engine as if it had never been traced.
"""

import dis
import functools
import operator
import random
import sys
import types
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from feynkac.arrays import is_traced
from feynkac.engines.compiled.tracing.fields import is_library
from feynkac.errors import CannotCompileError
from feynkac.members import slots_of

_ENTRY_POINTS = frozenset(
    {"initial", "transition", "observation", "initial_proposal", "proposal", "log_look_ahead"}
    | {"independent_proposal", "sample_initial", "sample_transition", "log_potential", "model"}
    | {"sample", "logpdf", "observed_logpdf", "draw", "laws", "components", "__call__"}
    | {"log_transition", "check_observation", "gaussian_moments"}
)
CONSTRUCTORS = frozenset(
    {"__new__", "__init__", "__post_init__", "__attrs_pre_init__", "__attrs_post_init__"}
    | {"__attrs_init__", "__setattr__", "__getattr__"}
)
"""The further entry points of a model that is built from stand-ins for its parameters."""
_INERT = frozenset({float, int, bool, str, bytes, type(None), np.float64, np.int64, np.ufunc})
_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_UNREPEATABLE_MODULES = frozenset({"numpy.random", "random", "secrets", "time", "uuid"})
_UNREPEATABLE_NAMES = frozenset({"rvs", "urandom", "now", "suppress"})
_MISSING = object()


class _Code(NamedTuple):
    """What a function's bytecode names: attributes, dotted globals with their lines, a fault."""

    names: frozenset[str]
    paths: tuple[tuple[tuple[str, ...], int], ...]
    fault: str | None
    type_test: int | None
    """A line at which ``type(...)`` is asked of something other than `self`."""


class Audit:
    """The state within reach of the methods of `roots`, and of any further `entry_points`.

    Raises `CannotCompileError` on a plain fault.

    Attributes
    ----------
    type_test : str or None
        A place where the code calls `type`, which no stand-in can answer as a number would.
    """

    def __init__(self, *roots: object, entry_points: frozenset[str] = frozenset()) -> None:
        self._names = {*_ENTRY_POINTS, *entry_points}
        self.type_test: str | None = None
        self._seen: dict[int, Any] = {}
        self._owners: list[Any] = []
        self._met: list[Any] = []
        self._watched: list[tuple[str, Callable[[], bool]]] = []
        for root in roots:
            self._visit(root, "the model")
        known = 0
        while known < len(self._names) + len(self._owners):
            known = len(self._names) + len(self._owners)
            for owner in self._owners:
                for name in self._names & vars(owner).keys():
                    self._visit(vars(owner)[name], f"{owner.__name__}.{name}")
        self.fingerprint = hash(tuple(self._met))
        """A hash of the code and the plain values within reach."""

    def undo(self) -> str | None:
        """Put back whatever has changed, and say what that was."""
        changed = [place for place, put_back in self._watched if put_back()]
        return f"{changed[0]} changes from call to call" if changed else None

    def _visit(self, value: Any, place: str) -> None:
        kind = type(value)
        if kind in _INERT:
            self._met.append(value)
            return
        if id(value) in self._seen or is_traced(value):
            return
        self._seen[id(value)] = value
        if kind is types.FunctionType:
            self._visit_function(value)
        elif isinstance(value, np.ndarray):
            self._watch_array(value, place)
        elif isinstance(value, type | types.ModuleType):
            self._visit_namespace(value)
        elif isinstance(value, (*_GENERATORS, Iterator, functools._lru_cache_wrapper)):
            raise CannotCompileError(f"{place} is a {kind.__name__}, which keeps state of its own")
        elif isinstance(value, list | tuple | set | dict | deque):
            self._visit_container(value, place)
        elif isinstance(value, _WRAPPERS):
            for name in ("__func__", "__self__", "fget", "func", "args", "keywords"):
                self._visit(getattr(value, name, None), place)
        elif _is_ours(kind) or not is_library(kind.__module__) or kind is types.SimpleNamespace:
            self._visit_instance(value)

    def _visit_function(self, function: Any) -> None:
        if is_library(function.__module__):
            return
        code, scope, file = (
            _read(function.__code__),
            function.__globals__,
            function.__code__.co_filename,
        )
        # What attrs writes for a class handles exceptions of its own, and none of the model's.
        is_generated = file.startswith("<attrs") or str(scope.get("__name__")).startswith("attr.")
        if code.fault and not is_generated:
            raise CannotCompileError(f"{file}, {code.fault}")
        if code.type_test and not is_generated:
            self.type_test = self.type_test or f"{file}, line {code.type_test}"
        self._names |= code.names
        self._met.append(function.__code__)
        closure = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
        for path, line in code.paths:
            place = f"{file}, line {line}: {'.'.join(path)}"
            if path[0] in closure:
                value = self._watch_attribute(closure[path[0]], "cell_contents", place)
            else:
                value = self._watch_key(scope, path[0], place)
            for name in path[1:]:
                if type(value) is types.ModuleType and is_library(value.__name__):
                    value = getattr(value, name, None)
            if _is_unrepeatable(value):
                raise CannotCompileError(f"{place} does not come from the run's rng")
            self._visit(value, place)
        for default in (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()):
            self._visit(default, f"a default argument of {function.__qualname__}")
        self._visit(vars(function), f"an attribute of {function.__qualname__}")

    def _visit_namespace(self, value: Any) -> None:
        is_class = isinstance(value, type)
        for owner in value.__mro__ if is_class else (value,):
            is_new = owner is value or id(owner) not in self._seen
            if is_new and not is_library(owner.__module__ if is_class else owner.__name__):
                self._seen[id(owner)] = owner
                self._owners.append(owner)
                self._watch_members(owner, owner.__name__)

    def _visit_instance(self, value: Any) -> None:
        cls: Any = type(value)
        self._visit(cls, label := cls.__name__)
        for _, name, _ in slots_of(cls):
            self._visit(self._watch_attribute(value, name, f"{label}.{name}"), f"{label}.{name}")
        if hasattr(value, "__dict__"):
            self._watch_members(value, label)
            for name, field in list(vars(value).items()):
                if not (_is_ours(type(value)) and name == "_observations"):
                    self._visit(field, f"{label}.{name}")

    def _visit_container(self, value: Any, place: str) -> None:
        def items() -> list[Any]:
            return [*value, *value.values()] if isinstance(value, dict) else list(value)

        def put_back() -> bool:
            if _are_identical(before, items()):
                return False
            value.clear()
            (value.update if isinstance(value, dict | set) else value.extend)(saved)
            return True

        before = items()
        if not isinstance(value, tuple):
            saved = value.copy()
            self._watched.append((place, put_back))
        for item in before:
            self._visit(item, place)

    def _watch_array(self, array: np.ndarray, place: str) -> None:
        def put_back() -> bool:
            has_changed = array.tobytes() != saved.tobytes()
            if has_changed:
                array[...] = saved
            return has_changed

        if array.flags.writeable:
            saved = array.copy()
            self._watched.append((place, put_back))

    def _watch_members(self, owner: Any, label: str) -> None:
        def put_back() -> bool:
            now = vars(owner)
            if _are_identical(list(saved.values()), list(now.values())):
                return False
            changed = [
                name
                for name in {*now, *saved}
                if now.get(name, _MISSING) is not saved.get(name, _MISSING)
                and not name.startswith("__")
                and not isinstance(getattr(type(owner), name, None), functools.cached_property)
            ]
            for name in changed:
                _assign(owner, name, saved.get(name, _MISSING))
            return bool(changed)

        saved = dict(vars(owner))
        self._watched.append((f"an attribute of {label}", put_back))

    def _watch_attribute(self, owner: Any, name: str, place: str) -> Any:
        def read() -> Any:
            try:
                return getattr(owner, name)
            except (AttributeError, ValueError):
                return _MISSING

        return self._watch(read, functools.partial(_assign, owner, name), place)

    def _watch_key(self, scope: dict[str, Any], name: str, place: str) -> Any:
        def write(value: Any) -> None:
            scope.pop(name) if value is _MISSING else scope.update({name: value})

        return self._watch(functools.partial(scope.get, name, _MISSING), write, place)

    def _watch(self, read: Callable[[], Any], write: Callable[[Any], None], place: str) -> Any:
        def put_back() -> bool:
            has_changed = read() is not saved
            if has_changed:
                write(saved)
            return has_changed

        saved = read()
        self._watched.append((place, put_back))
        return saved


_WRAPPERS = (
    types.MethodType,
    types.BuiltinMethodType,
    types.MethodWrapperType,
    functools.partial,
    functools.cached_property,
    property,
    staticmethod,
    classmethod,
)


@functools.lru_cache(maxsize=1024)
def _read(code: types.CodeType) -> _Code:
    names, fault = set(code.co_names), None
    paths: list[tuple[list[str], int]] = []
    line, previous, is_in_path = code.co_firstlineno, "", False
    instructions, type_test = list(dis.get_instructions(code)), None
    for i, instruction in enumerate(instructions):
        name, line = instruction.opname, getattr(instruction.positions, "lineno", None) or line
        if name in ("LOAD_ATTR", "LOAD_METHOD") and is_in_path:
            paths[-1][0].append(instruction.argval)
        else:
            is_in_path = name.endswith("_GLOBAL") or (
                name.endswith("_DEREF") and instruction.argval in code.co_freevars
            )
            if is_in_path:
                paths.append(([instruction.argval], line))
        if name == "CHECK_EXC_MATCH" or (previous, name) == ("PUSH_EXC_INFO", "POP_TOP"):
            fault = f"line {line}: an `except` clause, which a kernel cannot follow"
        elif name.startswith("LOAD_") and name != "LOAD_CONST" and "FAST" not in name:
            if instruction.argval in _UNREPEATABLE_NAMES:
                fault = f"line {line}: {instruction.argval} cannot be traced"
        elif name == "IMPORT_NAME" and instruction.argval in _UNREPEATABLE_MODULES:
            fault = f"line {line}: {instruction.argval} does not come from the run's rng"
        if (name, instruction.argval) == ("LOAD_GLOBAL", "type"):
            is_of_self = [each.argval for each in instructions[i + 1 : i + 3]] == ["self", 1]
            type_test = type_test if is_of_self else line
        previous = name
    found = [(tuple(path), line) for path, line in paths]
    for inner in (_read(c) for c in code.co_consts if isinstance(c, types.CodeType)):
        names, found, fault = names | inner.names, found + list(inner.paths), fault or inner.fault
        type_test = type_test or inner.type_test
    return _Code(frozenset(names), tuple(dict(found).items()), fault, type_test)


def _is_unrepeatable(value: Any) -> bool:
    if type(value) in _INERT or value is np.random.Generator:  # the latter as an annotation
        return False
    if isinstance(getattr(value, "__self__", None), _GENERATORS):
        return True
    is_module = type(value) is types.ModuleType
    module = value.__name__ if is_module else getattr(value, "__module__", None)
    is_random = isinstance(module, str) and (
        module in _UNREPEATABLE_MODULES or module.startswith("numpy.random.")
    )
    return is_random and value is not sys.modules["time"].sleep


def _is_ours(cls: type) -> bool:
    return cls.__module__.startswith("feynkac.")


def _are_identical(first: list[Any], second: list[Any]) -> bool:
    return len(first) == len(second) and all(map(operator.is_, first, second))


def _assign(owner: Any, name: str, value: Any) -> None:
    """Set or delete an attribute, even of a frozen object."""
    base: Any = type if isinstance(owner, type) else object
    base.__delattr__(owner, name) if value is _MISSING else base.__setattr__(owner, name, value)
