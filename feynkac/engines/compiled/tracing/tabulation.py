"""Functions of time that cannot be traced, such as splines, turned into tables.

Such a function is called once, on the times of all the steps or sub-steps of a trace, and the
kernel reads its results. A continuous-time model has too many sub-steps to trace one by one, so
its methods also see substitutes for `math`, and for NumPy's functions of lists. They see ones for
`int`, `round` and `float` too, by which a learned parameter often becomes a count at the start.
"""

import dis
import functools
import itertools
import math
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from feynkac.arrays import Array, as_array, as_numpy, is_traced, lookup
from feynkac.engines.compiled.graph import Tape
from feynkac.engines.compiled.parameters.batching import leaves
from feynkac.engines.compiled.parameters.terms import is_term
from feynkac.engines.compiled.tracing.symbols import PLAIN, SHARED, Scalar, Symbol, values_by_step

_CURVES = ("scipy.interpolate", "numpy.polynomial")
_TAKING = "_ATTR", "_METHOD"
_OF_LISTS = "array asarray sum prod any all max min mean cumsum dot"


def by_step(tape: Tape, rows: Array) -> Array:
    """The stand-in for what is ``rows[i]`` at the `tape`'s i-th step or sub-step."""
    steps = np.asarray(tape.steps)
    table = rows[np.searchsorted(steps, np.arange(steps[0], steps[-1] + 1))]
    t: Any = Scalar(tape, tape.now(), "i", SHARED)
    return lookup(table, t - int(steps[0]))


def substitute(value: Any, *, is_in_time: bool) -> Any:
    """A form of the library's function or module `value` that takes stand-ins, or `value`."""
    kind = type(value)
    if kind is types.ModuleType:
        is_wanted = is_in_time and value.__name__ in ("math", "numpy", "scipy", _CURVES[0])
        return _Module(value) if is_wanted else value
    if kind is types.BuiltinFunctionType and value.__self__ is math:
        return functools.partial(_one_by_one, value) if is_in_time else value
    is_splev = kind is types.FunctionType and value.__name__ == "splev"
    if (value if is_splev else kind).__module__.startswith(_CURVES) and callable(value):
        return _Curve(value)
    return value


def builtins_for(code: types.CodeType) -> dict[str, Callable[..., Any]]:
    """Substitutes for the conversions that `code` only calls, and never uses as types."""
    conversions = {"int": (int, np.trunc), "round": (round, np.rint), "float": (float, None)}
    return {
        name: functools.partial(_converted, *pair)
        for name, pair in conversions.items()
        if _uses_of(code).get(name) == {"call"}
    }


@functools.lru_cache(maxsize=1024)
def _uses_of(code: types.CodeType) -> dict[str, set[str]]:
    uses: dict[str, set[str]] = {}
    for instruction, following in itertools.pairwise(dis.get_instructions(code)):
        if instruction.opname == "LOAD_GLOBAL":
            # The argument's last bit says that what is loaded, or an attribute of it, is called.
            is_call = (instruction.arg or 0) & 1 and not following.opname.endswith(_TAKING)
            uses.setdefault(instruction.argval, set()).add("call" if is_call else "other")
    for inner in (each for each in code.co_consts if isinstance(each, types.CodeType)):
        for name, kinds in _uses_of(inner).items():
            uses.setdefault(name, set()).update(kinds)
    return uses


def _converted(convert: Any, to_whole: Any, *arguments: Any, **options: Any) -> Any:
    value: Any = arguments[0] if len(arguments) == 1 and not options else None
    if not is_term(value) or np.shape(value.example) or not np.abs(value) < 2**53:
        return convert(*arguments, **options)
    real = as_numpy(value).astype(float)
    return (real if to_whole is None else to_whole(real).astype(int)).item()


class _Module:
    def __init__(self, module: types.ModuleType) -> None:
        self.__wrapped__ = module

    def __getattr__(self, name: str) -> Any:
        module = vars(self)["__wrapped__"]
        if module is np and name in _OF_LISTS.split():
            return functools.partial(_of_lists, getattr(np, name))
        return substitute(getattr(module, name), is_in_time=True)


class _Curve:
    """A spline or the like, which treats each value of its first argument alone."""

    def __init__(self, curve: Callable[..., Any]) -> None:
        self.__wrapped__ = curve

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "__wrapped__"), name)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        curve = self.__wrapped__
        if _is_of_time(arguments, options) and not getattr(curve, "axis", 0):
            rows = curve(times := _times(arguments[0]), *arguments[1:], **options)
            if type(rows) is np.ndarray and rows.shape[:1] == times.shape:
                return by_step(arguments[0].tape, rows)
        return curve(*arguments, **options)


def _one_by_one(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    if _is_of_time(arguments, options):
        time, *others = arguments
        numbers = [function(each, *others, **options) for each in _times(time).tolist()]
        if type(numbers[0]) in (float, int):
            found = by_step(time.tape, np.array(numbers))
            found.level = PLAIN
            return found
    return function(*arguments, **options)


def _of_lists(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """NumPy does not look for stand-ins within a list, so they are stacked for it."""
    if not any(isinstance(leaf, Symbol) for leaf in leaves(arguments[:2])):
        return function(*arguments, **options)
    first, *others = arguments
    if function is np.dot:
        return function(*map(as_array, arguments), **options)
    if function not in (np.array, np.asarray):
        return function(as_array(first), *others, **options)
    if options.keys() - {"dtype"} or len(others) > 1:
        return function(*arguments, **options)
    array = as_array(first)
    dtype = others[0] if others else options.get("dtype")
    return array.astype(array.dtype if dtype is None else dtype, copy=function is np.array)


def _is_of_time(arguments: tuple[Any, ...], options: dict[str, Any]) -> bool:
    """Whether the first argument is one number for all particles, and the others are plain."""
    if not arguments or type(arguments[0]) is not Scalar or arguments[0].shape:
        return False
    return not any(map(is_traced, leaves((arguments[1:], options))))


def _times(time: Scalar) -> np.ndarray:
    return np.broadcast_to(values_by_step(time), len(time.tape.steps))
