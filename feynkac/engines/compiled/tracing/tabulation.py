"""Functions of time that cannot be traced, such as splines, turned into tables.

Such a function is called once, on the times of all the steps or sub-steps of a trace, and the
kernel reads its results. A continuous-time model has too many sub-steps to trace one by one, so
its methods also see substitutes for `math`, and for NumPy's functions of lists.
"""

import functools
import math
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from feynkac.arrays import Array, as_array, is_traced, lookup
from feynkac.engines.compiled.graph import Tape
from feynkac.engines.compiled.parameters.batching import leaves
from feynkac.engines.compiled.tracing.symbols import PLAIN, SHARED, Scalar, Symbol, values_by_step

_CURVES = ("scipy.interpolate", "numpy.polynomial")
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
