"""Describes a run's model, prior and settings, so that a checkpoint can tell them from others.

A description is JSON. A node is a string, or an object with a label under ``"is"``, perhaps a
digest of a function's body under ``"code"``, and children keyed ``".name"`` or ``"[key]"``.
"""

import collections
import contextlib
import dataclasses
import enum
import functools
import json
import numbers
import sys
from collections.abc import Iterable, Iterator, Mapping, Set
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np

from feynkac.members import members_of
from feynkac.storage import foreign
from feynkac.storage.inspection import author, digest, fields, summarise

PYTHON = f"{sys.implementation.name}-{sys.version_info.major}.{sys.version_info.minor}"
"""Bytecode can be compared only between interpreters that agree in this."""

Node: TypeAlias = str | dict[str, Any]
_DEEPEST, _MOST_OBJECTS, _LONGEST_LISTED = 40, 20_000, 16
_SPECIAL_METHODS = frozenset(
    {"__init__", "__post_init__", "__attrs_post_init__", "__call__", "__getitem__"}
)
_KNOWN_BY_TEXT = frozenset({"datetime", "decimal", "pathlib", "array", "re", "operator", "uuid"})
_PLAIN_NUMBERS = frozenset({float, int, np.float64})
_WRAPPED = ("__func__", "fget", "py_func", "pyfunc", "__wrapped__")


class Description(NamedTuple):
    """The nodes for the entries of an identity, by name."""

    parts: dict[str, Node]


def describe(identity: Mapping[str, Any] | Description) -> Description:
    """A description that is equal, in any process, for objects that were built the same way."""
    if isinstance(identity, Description):
        return identity
    return Description({name: _Describer().node(value) for name, value in identity.items()})


def differences(saved: dict[str, Node], own: dict[str, Node], *, with_code: bool) -> list[str]:
    """A phrase for each place where two descriptions differ."""
    return [
        phrase
        for name in {**saved, **own}
        for phrase in _compare(name, saved.get(name, "absent"), own.get(name, "absent"), with_code)
    ]


def _compare(path: str, saved: Node, own: Node, with_code: bool) -> Iterator[str]:
    old, new = ({"is": node} if isinstance(node, str) else node for node in (saved, own))
    if old["is"] != new["is"]:
        yield f"{path} was {old['is']} and is now {new['is']}"
        return
    if old.get("own") != new.get("own"):
        yield f"{path} is now a {new['is']} from another library than before"
        return
    if with_code and old.get("code") != new.get("code"):
        yield f"the code of {path} has changed"
        return
    # A later release may give one of feynkac's classes a further field. And format 1 listed every
    # attribute of another library's object, caches included, and not those that were chosen.
    may_differ_in_fields = old.get("own") or old.get("chosen") != new.get("chosen")
    for key in {**old, **new}:
        if key[0] in ".[" and ((key in old and key in new) or not may_differ_in_fields):
            children = old.get(key, "absent"), new.get(key, "absent")
            yield from _compare(path + key, *children, with_code)


class _Describer:
    """Walks one object. Each function and class is spelled out once."""

    def __init__(self) -> None:
        self._open: list[int] = []
        self._spelled: dict[int, tuple[int, Any]] = {}
        self._count = 0

    def node(self, value: Any) -> Node:
        if (leaf := _leaf(value)) is not None:
            return leaf
        if isinstance(value, type | FunctionType):
            if id(value) in self._spelled:
                return f"{value.__name__} (definition {self._spelled[id(value)][0]})"
            if _is_users(value):
                self._spelled[id(value)] = len(self._spelled), value
        self._count += 1
        if id(value) in self._open or len(self._open) > _DEEPEST or self._count > _MOST_OBJECTS:
            return type(value).__name__
        self._open.append(id(value))
        try:
            return self._composite(value)
        except Exception:  # an object that resists inspection must not stop a run
            return type(value).__name__
        finally:
            self._open.pop()

    def _composite(self, value: Any) -> Node:
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, FunctionType):
            return self._function(value, with_body=_is_users(value))
        if isinstance(value, MethodType):
            return self._branch("a method", {"self": value.__self__, "function": value.__func__})
        if isinstance(value, functools.partial | functools.partialmethod):
            arguments = {**value.keywords, "(function)": value.func, "(args)": value.args}
            return self._branch("a partial", arguments)
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, Mapping):
            return self._mapping(value)
        if isinstance(value, Set):
            members = sorted(json.dumps(_leaf(item) or type(item).__name__) for item in value)
            return f"a set ({digest(repr(members).encode())})"
        if isinstance(value, list | tuple | collections.deque):
            return self._sequence(value)
        return self._instance(value)

    def _branch(self, label: str, children: Mapping[str, Any]) -> dict[str, Any]:
        return {"is": label, **{f".{name}": self.node(children[name]) for name in sorted(children)}}

    def _array(self, array: np.ndarray) -> Node:
        if isinstance(array, np.ma.MaskedArray):
            return self.node(array.tolist())
        if array.ndim == 0:
            return self.node(array[()])
        if array.dtype.hasobject:
            return self.node(array.tolist())
        if array.dtype.kind in "bf" or (array.dtype.kind in "iu" and _are_exact_floats(array)):
            # The sign of a NaN depends on the processor that made it.
            array = np.where(array != array, np.nan, array).astype("<f8", copy=False)
        return f"an array of shape {array.shape} ({digest(array.tobytes())})"

    def _mapping(self, mapping: Mapping[Any, Any]) -> Node:
        # Order counts: a prior's order fixes the columns of the parameters.
        keys = [_leaf(key) or json.dumps(self.node(key)) for key in mapping]
        listed = ", ".join(keys)
        label = listed if len(keys) <= _LONGEST_LISTED else digest(listed.encode())
        return self._items(f"a mapping of ({label})", keys, mapping.values())

    def _sequence(self, items: Any) -> Node:
        is_vector = len(items) > _LONGEST_LISTED and set(map(type, items)) <= _PLAIN_NUMBERS
        if is_vector and (array := np.array(items)).dtype != object:
            return self._array(array)
        return self._items(f"a sequence of {len(items)}", range(len(items)), items)

    def _items(self, label: str, keys: Iterable[Any], values: Iterable[Any]) -> Node:
        nodes = {f"[{key}]": self.node(value) for key, value in zip(keys, values, strict=True)}
        self._count -= 1  # only objects are rationed: every row of a long table must count
        if len(nodes) > _LONGEST_LISTED and all(isinstance(n, str) for n in nodes.values()):
            return f"{label} ({digest(json.dumps(nodes).encode())})"
        return {"is": label, **nodes}

    def _instance(self, value: Any) -> Node:
        kind = type(value)
        name, whose = kind.__name__, author(kind.__module__)
        if whose == "feynkac":
            return {**self._branch(name, fields(value)), "own": True}
        if foreign.is_random_variable(value):
            parts = foreign.random_variable_parts(value)
            parts |= {"__class__": kind} if _is_users(kind) else {}
            return {**self._branch(name, parts), "chosen": True}
        if not _is_users(kind):
            return self._foreign(value, whose)
        if any(base.__name__ == "Collector" for base in _own_bases(kind)):
            # A collector steers nothing, and often keeps notes of the runs it has served.
            codes = [m.__code__ for m in _members(kind).values() if isinstance(m, FunctionType)]
            return {"is": name, "code": " ".join(summarise(code).digest for code in codes)}
        return {**self._branch(name, fields(value)), ".__class__": self.node(kind)}

    def _foreign(self, value: Any, whose: str) -> Node:
        """An object of a class from Python or from another library."""
        kind = type(value)
        name, package = kind.__name__, kind.__module__.partition(".")[0].lstrip("_")
        if isinstance(value, functools.cached_property):
            return self.node(value.func)
        for attribute in _WRAPPED:
            if callable(wrapped := getattr(value, attribute, None)):
                return self.node(wrapped)
        if kind.__module__.startswith("numpy.random"):
            return name  # its state moves on as it is used
        if package == "scipy" and hasattr(value, "dist") and hasattr(value, "kwds"):
            law = value.dist
            table = foreign.tables_of(law)
            parts = {**value.kwds, **table, "(args)": value.args, "(family)": type(law)}
            label = f"scipy's {law.name}"
            if _is_users(type(law)):
                return {**self._branch(label, parts | foreign.settings_of(law)), "chosen": True}
            return self._branch(label, parts)
        if hasattr(value, "__array__"):
            columns = list(getattr(value, "columns", ()))
            return self._branch(name, {"values": np.asarray(value), "columns": columns})
        if whose == "python" and not isinstance(value, SimpleNamespace):
            return repr(value) if package in _KNOWN_BY_TEXT else name
        if whose == "python":
            return self._branch(name, fields(value))
        return {**self._branch(name, foreign.lasting_fields(value)), "chosen": True}

    def _class(self, kind: type) -> Node:
        if not _is_users(kind):
            return f"the class {kind.__name__}"
        node = self._branch(f"the class {kind.__name__}", _declared_defaults(kind))
        for name, member in _members(kind).items():
            if isinstance(member, FunctionType):
                node[f".{name}"] = self._function(member, with_body=True)
            else:
                node[f".{name}"] = self.node(member)
        bases = [base.__name__ for base in kind.__bases__ if not _is_users(base)]
        return {**node, ".__bases__": ", ".join(bases)}

    def _function(self, function: FunctionType, *, with_body: bool) -> Node:
        label = f"the function {function.__name__}"
        if not with_body and author(function.__module__) == "feynkac":
            return label
        if not with_body and not function.__closure__:
            return label
        code = function.__code__
        summary = summarise(code)
        inputs = dict(function.__kwdefaults__ or ())
        positional = reversed(code.co_varnames[: code.co_argcount])
        inputs.update(zip(positional, reversed(function.__defaults__ or ()), strict=False))
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            if name != "__class__":
                with contextlib.suppress(ValueError):  # the variable is not yet bound
                    inputs[name] = cell.cell_contents
        if with_body:
            scope = function.__globals__
            inputs.update(
                {n: scope[n] for n in summary.globals_read if n in scope and n[:2] != "__"}
            )
        for name, value in list(inputs.items()):
            if name in summary.rebound:  # a counter, not a parameter
                del inputs[name]
            elif isinstance(value, ModuleType):
                del inputs[name]
                if author(value.__name__) == "user":
                    used = summary.names & vars(value).keys()
                    inputs.update({f"{name}.{key}": vars(value)[key] for key in used})
        node = self._branch(label, inputs)
        return {**node, "code": summary.digest} if with_body else node


def _leaf(value: Any) -> str | None:
    """The text for a value that has no parts. Equal numbers have equal text, whatever the type."""
    kind = type(value)
    if value is None or kind is bool:
        return repr(value)
    if issubclass(kind, enum.Enum):
        return f"{kind.__name__}.{value.name} ({_leaf(value.value)})"
    if issubclass(kind, str | bytes):
        text = repr(str(value))
        return text if len(text) <= 80 else f"text ({digest(text.encode())})"
    if issubclass(kind, np.bool_ | np.datetime64 | np.timedelta64 | range | slice):
        return str(value)
    if issubclass(kind, int | np.integer):
        return str(int(value)) if abs(int(value)) < 10**100 else hex(value)
    if issubclass(kind, float | numbers.Real):
        return repr(float(value)).removesuffix(".0")
    if issubclass(kind, complex | np.complexfloating):
        return repr(complex(value))
    if issubclass(kind, BuiltinFunctionType | np.ufunc | ModuleType):
        return value.__name__
    return None


def _are_exact_floats(integers: np.ndarray) -> bool:
    return max(int(integers.max(initial=0)), -int(integers.min(initial=0))) <= 2**53


def _own_bases(kind: type) -> list[type]:
    return [base for base in kind.__mro__ if author(base.__module__) == "feynkac"]


def _is_users(definition: Any) -> bool:
    """Whether a class or function is the user's work. An installed model class is, too."""
    whose = author(definition.__module__)
    if whose in ("library", "python") and isinstance(definition, type):
        return bool(_own_bases(definition))
    return whose == "user"


def _members(kind: type) -> dict[str, Any]:
    """The methods and class attributes that the user wrote, inherited ones included."""
    members: dict[str, Any] = {}
    for member in members_of(kind):
        owner, name, value = member
        if not member.is_slot and _is_users(owner) and _is_written(owner, name, value):
            members[f"{owner.__name__}.{name}" if name in members else name] = value
    return dict(sorted(members.items()))


def _is_written(owner: type, name: str, member: Any) -> bool:
    if name.startswith("__") and name.endswith("__") and name not in _SPECIAL_METHODS:
        return False
    if isinstance(member, FunctionType):
        # attrs and dataclasses generate __init__, and feynkac may copy its own methods down.
        is_generated = name == "__init__" and member.__code__.co_filename.startswith("<")
        if is_generated and (attrs.has(owner) or dataclasses.is_dataclass(owner)):
            return False
        return author(member.__module__) != "feynkac"
    return name != "_abc_impl"


def _declared_defaults(kind: type) -> dict[str, Any]:
    """The defaults and converters that a generated ``__init__`` applies."""
    found: dict[str, Any] = {}
    for field in getattr(kind, "__attrs_attrs__", ()):
        if field.default is not attrs.NOTHING:
            found[f"{field.name}(default)"] = getattr(field.default, "factory", field.default)
        if field.converter is not None and not field.inherited:
            found[f"{field.name}(converter)"] = field.converter
    for field in getattr(kind, "__dataclass_fields__", {}).values():
        for default in (field.default, field.default_factory):
            if default is not dataclasses.MISSING:
                found[f"{field.name}(default)"] = default
    return found
