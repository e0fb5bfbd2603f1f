"""Finds state that a model keeps between calls, which one trace would freeze.

Before a model is traced, its methods and all that they name are searched for outside randomness
and for handled exceptions. What they could change is copied, and put back after tracing, so a
model that counts its calls starts on the NumPy engine as if it had never been traced.

A name is judged by the object that it refers to. Where that cannot be known, as for an attribute
of a local variable, it is looked up on every object within reach.
"""

import contextlib
import functools
import inspect
import operator
import types
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from feynkac.arrays import is_traced
from feynkac.engines.compiled.tracing.bytecode import Attribute, Path, reach_of
from feynkac.engines.compiled.tracing.fields import is_library, is_library_class
from feynkac.engines.compiled.tracing.outside import GENERATORS, SUSPECT_ATTRIBUTES, fault_of
from feynkac.errors import CannotCompileError
from feynkac.members import members_of, slots_of
from feynkac.models import ContinuousTimeModel

_ENTRY_POINTS = frozenset(
    {"initial", "transition", "observation", "initial_proposal", "proposal", "log_look_ahead"}
    | {"independent_proposal", "sample_initial", "sample_transition", "log_potential", "model"}
    | {"sample", "logpdf", "observed_logpdf", "draw", "laws", "components", "__call__"}
    | {"log_transition", "check_observation", "gaussian_moments"}
)
_IN_CONTINUOUS_TIME = frozenset(
    {"start", "step", "measurement", "t0", "times", "max_step", "accumulators"}
)
CONSTRUCTORS = frozenset(
    {"__new__", "__init__", "__post_init__", "__attrs_pre_init__", "__attrs_post_init__"}
    | {"__attrs_init__", "__setattr__", "__getattr__"}
)
"""The further entry points of a model that is built from stand-ins for its parameters."""
_INERT = frozenset({float, int, bool, str, bytes, type(None), np.float64, np.int64, np.ufunc})
_COLLECTIONS = (np.ndarray, list, tuple, set, dict, deque)
_MISSING = object()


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
        self._foreign: list[Any] = []
        self._suspects: dict[Attribute, str] = {}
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
        for attribute, place in self._suspects.items():
            for value in () if self._is_users(attribute) else self._foreign:
                _refuse_if_faulty(getattr(value, attribute.name, None), place)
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
            self._visit_function(value, place)
        elif isinstance(value, np.ndarray):
            self._watch_array(value, place)
        elif isinstance(value, type | types.ModuleType):
            self._visit_namespace(value, place)
        elif isinstance(value, (*GENERATORS, Iterator, functools._lru_cache_wrapper)):
            raise CannotCompileError(f"{place} is a {kind.__name__}, which keeps state of its own")
        elif isinstance(value, _COLLECTIONS):
            self._visit_container(value, place)
        elif isinstance(value, _WRAPPERS):
            _refuse_if_faulty(value, place)
            for name in ("__func__", "__self__", "fget", "func", "args", "keywords"):
                self._visit(getattr(value, name, None), place)
        elif _is_ours(kind) or not is_library_class(kind) or kind is types.SimpleNamespace:
            self._visit_instance(value)
        else:
            _refuse_if_faulty(kind if kind is contextlib.suppress else value, place)
            self._foreign.append(value)
        if isinstance(value, _COLLECTIONS) and not is_library_class(kind):
            self._visit_instance(value)  # a subclass, such as a NamedTuple, has methods too

    def _visit_function(self, function: Any, place: str) -> None:
        if is_library(function.__module__):
            _refuse_if_faulty(function, place)
            return
        reach, file = reach_of(function.__code__), function.__code__.co_filename
        # What attrs writes for a class handles exceptions of its own, and none of the model's.
        module = str(function.__globals__.get("__name__"))
        is_generated = file.startswith("<attrs") or module.startswith("attr.")
        if reach.except_line and not is_generated:
            place = f"{file}, line {reach.except_line}"
            raise CannotCompileError(f"{place}: an `except` clause, which a kernel cannot follow")
        self._met.append(function.__code__)
        self._names |= reach.own_attributes
        for attribute, line in reach.attributes.items():
            self._note_attribute(attribute, file, line)
        for path, line in reach.paths.items():
            place = f"{file}, line {line}: {path}"
            value, rest = self._resolve(function, path, place)
            if value is type and not (path.is_called_on_self or is_generated):
                self.type_test = self.type_test or f"{file}, line {line}"
            self._names.update(rest)
            for name in rest[1:] if rest and _defines(value, rest[0]) else rest:
                self._note_attribute(Attribute(name), file, line)
            self._visit(value, place)
        for default in (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()):
            self._visit(default, f"a default argument of {function.__qualname__}")
        self._visit(vars(function), f"an attribute of {function.__qualname__}")

    def _resolve(self, function: Any, path: Path, place: str) -> tuple[Any, tuple[str, ...]]:
        """What `path` refers to, as far as it leads through modules; and its other attributes."""
        scope, rest = function.__globals__, path.attributes
        if path.scope == "closure":
            cell = function.__closure__[function.__code__.co_freevars.index(path.root)]
            value = self._watch_attribute(cell, "cell_contents", place)
        elif path.scope == "import":
            try:
                value = __import__(path.root[0], scope, None, *path.root[1:])
            except ImportError:  # the model will meet this itself, if it gets there
                value = None
        elif (value := self._watch_key(scope, path.root, place)) is _MISSING:
            value = type if path.root == "type" else None
        while rest and type(value) is types.ModuleType:
            if not is_library(value.__name__):
                self._watch_key(vars(value), rest[0], place)
            value, rest = getattr(value, rest[0], None), rest[1:]
        return value, rest

    def _note_attribute(self, attribute: Attribute, file: str, line: int) -> None:
        """Take note of an attribute whose owner may be anything within reach."""
        self._names.add(attribute.name)
        if attribute.name in SUSPECT_ATTRIBUTES:
            self._suspects.setdefault(attribute, f"{file}, line {line}: {attribute.name}")

    def _is_users(self, attribute: Attribute) -> bool:
        """Whether `attribute` is taken from a field, and all that such a field holds defines it."""
        if attribute.field is None:
            return False
        held = [_stored(each, attribute.field) for each in self._seen.values()]
        owners = [each for each in held if each is not _MISSING]
        return bool(owners) and all(_defines(each, attribute.name) for each in owners)

    def _visit_namespace(self, value: Any, place: str) -> None:
        is_class = isinstance(value, type)
        if is_class and issubclass(value, ContinuousTimeModel):
            self._names |= _IN_CONTINUOUS_TIME
        for owner in value.__mro__ if is_class else (value,):
            if is_library_class(owner) if is_class else is_library(owner.__name__):
                self._foreign.append(owner)
                if owner is value:
                    _refuse_if_faulty(value, place)
            elif owner is value or id(owner) not in self._seen:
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

        for item in array.flat if array.dtype == object else ():
            self._visit(item, place)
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


def _refuse_if_faulty(value: Any, place: str) -> None:
    if fault := fault_of(value):
        raise CannotCompileError(f"{place} {fault}")


def _stored(owner: Any, name: str) -> Any:
    """The attribute of an instance, or the property that stands for it, which is not run."""
    if isinstance(owner, type):
        return _MISSING
    value = inspect.getattr_static(owner, name, _MISSING)
    return getattr(owner, name, _MISSING) if type(value) is types.MemberDescriptorType else value


def _defines(owner: Any, name: str) -> bool:
    """Whether the user gave `owner` this attribute, so that the audit reads what it refers to."""
    cls = owner if isinstance(owner, type) else type(owner)
    if cls is not types.SimpleNamespace and is_library_class(cls):
        return False
    source = next((member.owner for member in members_of(cls) if member.name == name), object)
    return name in getattr(owner, "__dict__", ()) or not is_library_class(source)


def _is_ours(cls: type) -> bool:
    return cls.__module__.startswith("feynkac.")


def _are_identical(first: list[Any], second: list[Any]) -> bool:
    return len(first) == len(second) and all(map(operator.is_, first, second))


def _assign(owner: Any, name: str, value: Any) -> None:
    """Set or delete an attribute, even of a frozen object."""
    base: Any = type if isinstance(owner, type) else object
    base.__delattr__(owner, name) if value is _MISSING else base.__setattr__(owner, name, value)
