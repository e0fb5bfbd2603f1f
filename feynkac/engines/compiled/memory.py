"""Remembers a run's programs, so that the very same filter is not traced again.

Tracing takes longer than a small filter does, and small filters are usually run many times. A
program is reused only for a *sealed* model: one that can reach nothing but numbers, arrays, plain
functions and mathematics, all of which are written down in its seal. Anything else, such as a file
or an object of an unknown class, leaves the model unsealed, and it is traced in every run.
"""

import builtins
import types
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from feynkac.distributions import Distribution
from feynkac.engines.compiled.program import Program
from feynkac.engines.compiled.tracing.bytecode import Path, reach_of
from feynkac.engines.compiled.tracing.fields import is_library, is_library_class
from feynkac.feynman_kac import FeynmanKac
from feynkac.models import StateSpaceModel
from feynkac.observations import Observations

_MAX_REMEMBERED = 16
_MAX_BYTES = 2**20  # in a seal's arrays; beside more data than this, a trace costs little
_MAX_PARTS = 2000
_EXACT = frozenset({type(None), bool, int, str, np.int64, np.bool_, np.ufunc})
_MATHEMATICS = ("feynkac.", "numpy", "math", "scipy.special")
_READING = ("load", "fromfile", "fromregex", "genfromtxt", "memmap", "datetime", "get")
_PURE_BUILTINS = frozenset(
    "abs all any bool dict divmod enumerate float int len list map max min pow range reversed "  # noqa: SIM905
    "round slice sorted sum super tuple zip ValueError".split()
)
# A trace never calls these, unlike __getattr__ or an operator.
_IDLE_METHODS = frozenset(
    f"__{name}__"
    for name in "init post_init attrs_init attrs_pre_init attrs_post_init repr str eq ne hash "  # noqa: SIM905
    "setattr delattr getstate setstate replace annotate annotate_func".split()
)


class Remembered(NamedTuple):
    """A program, and the line that made its steps need a trace each, if one did."""

    program: Program
    slow_place: str | None


_remembered: dict[Hashable, Remembered] = {}


def recall(key: Hashable) -> Remembered | None:
    """What was remembered under `key`."""
    return _remembered.get(key)


def remember(key: Hashable, program: Program, slow_place: str | None) -> Program:
    """Keep and return a copy of `program` that shares no table with the user's arrays."""
    # SQMC's points are a table that its run rewrites at every step, so a copy would go stale.
    if any(
        node[0] == "point" for each in program.variants if each.graph for node in each.graph.nodes
    ):
        return program
    variants = [
        each._replace(constants=[c.copy() if type(c) is np.ndarray else c for c in each.constants])
        for each in program.variants
    ]
    own = Program(variants, program.start, program.stop, program.layout)
    if len(_remembered) >= _MAX_REMEMBERED:
        _remembered.clear()
    _remembered[key] = Remembered(own, slow_place)
    return own


def seal_of(subject: FeynmanKac) -> Hashable | None:
    """All that a trace of `subject` can depend on, or `None` if that cannot be known."""
    seal = _Seal()
    try:
        seal.add(subject)
    except (_Unsealed, RecursionError):
        return None
    return tuple(seal.parts)


class _Unsealed(Exception):
    pass


class _Seal:
    def __init__(self) -> None:
        self.parts: list[Hashable] = []
        self._n_bytes = 0
        self._seen: set[object] = set()

    def add(self, value: Any) -> None:
        kind: Any = type(value)
        parts = self.parts
        parts.append(kind)
        if kind is float or kind is np.float64:
            parts.append(value.hex())
        elif kind in _EXACT:
            parts.append(value)
        elif kind is np.ndarray:
            self._n_bytes += value.nbytes
            _require(value.dtype.kind in "fiub" and self._n_bytes <= _MAX_BYTES)
            parts.append((value.dtype, value.shape, value.tobytes()))
        elif kind is tuple or kind is list or kind is dict:
            _require(len(parts) + len(value) <= _MAX_PARTS)
            parts.append(len(value))
            for item in value.items() if kind is dict else value:
                self.add(item)
        elif kind is Observations:
            _require(value.units is None)
            self.add((value.values, value.columns))
        elif issubclass(kind, StateSpaceModel | FeynmanKac | Distribution):
            self._add_instance(value)
        elif kind is types.FunctionType and not is_library(value.__module__):
            self._add_function(value)
        elif kind is property or kind is staticmethod:
            self.add(value.fget if kind is property else value.__func__)
        else:
            module, name = getattr(value, "__module__", ""), getattr(value, "__name__", "")
            is_bound = not isinstance(getattr(value, "__self__", np), types.ModuleType)
            _require(callable(value) and name and not is_bound and not name.startswith(_READING))
            _require(str(module).startswith(_MATHEMATICS) and is_library(module))
            parts.append(value)

    def _add_instance(self, value: object) -> None:
        for owner in type(value).__mro__:
            is_ours = is_library_class(owner)
            if is_ours and not vars(owner).get("__slots__"):
                continue
            for name, member in vars(owner).items():
                if type(member) is types.MemberDescriptorType:
                    self.add(getattr(value, name, None))
                elif name[:2] == "__":
                    _require(is_ours or name in _IDLE_METHODS or not callable(member))
                elif not is_ours and name != "_abc_impl":
                    self.parts.append(name)
                    self.add(member)
        self.add(getattr(value, "__dict__", None))

    def _add_function(self, function: Any) -> None:
        self.parts.append(function)
        if function in self._seen:
            return
        self._seen.add(function)
        reach = reach_of(function.__code__)
        self.parts.append(function.__code__)
        names = reach.own_attributes | {each.name for each in reach.attributes}
        _require(not any(name[:2] == "__" for name in names))
        if function.__defaults__ or function.__kwdefaults__ or vars(function):
            self.add((function.__defaults__, function.__kwdefaults__, vars(function)))
        for path in reach.paths:
            self._add_path(function, path)

    def _add_path(self, function: Any, path: Path) -> None:
        if path.scope == "closure":
            cell = function.__closure__[function.__code__.co_freevars.index(path.root)]
            _require(cell != types.CellType())
            if path.root == "__class__":  # what super() reads, and is sealed with the instance
                return
            value = cell.cell_contents
        elif path.scope == "global" and path.root in function.__globals__:
            value = function.__globals__[path.root]
        else:
            _require(path.root in _PURE_BUILTINS)
            self.parts.append(getattr(builtins, path.root))
            return
        for name in path.attributes:
            if type(value) is types.ModuleType:
                value = getattr(value, name, value)
            _require(name[:2] != "__")
        self.add(value)


def _require(condition: object) -> None:
    if not condition:
        raise _Unsealed
