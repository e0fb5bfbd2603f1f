"""The decorators for the library's numba functions.

They use only what numba documents. Whatever saves time by going further is in `shortcuts`.
"""

import functools
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numba
import numpy as np
from numba.extending import register_jitable

from feynkac.native import shortcuts
from feynkac.native.shortcuts import known_options

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])
ResultT = TypeVar("ResultT", covariant=True)

IS_INTERPRETED = bool(getattr(numba.config, "DISABLE_JIT", False))
"""Whether ``NUMBA_DISABLE_JIT`` is set, so that Python itself runs the native functions."""


class Native(Protocol[ResultT]):
    """A function that numba compiles when it is first called."""

    def __call__(self, *arguments: Any) -> ResultT:
        """Run its machine code."""

    def py_func(self, *arguments: Any) -> ResultT:
        """Run its source in the interpreter, where it can take any Python object."""


def native(function: Callable[..., ResultT]) -> Native[ResultT]:
    """Compile `function` on first use: no GIL, IEEE division, cached on disk.

    A function that Python calls must not return an array: numba would turn a Ctrl-C that arrives
    meanwhile into a `SystemError`.
    """
    # Reference counting is asked for by name, or it would follow a `borrowing` caller.
    return _compiled(function, _nrt=True)


def borrowing(function: Callable[..., ResultT]) -> Native[ResultT]:
    """`native` for a function that allocates nothing, and so need not count references.

    Counting them takes an atomic operation each time an array is named or passed on, which in a
    small filter would cost as much as the particles do.
    """
    return _compiled(function, _nrt=False)


def inlined(function: Callable[..., ResultT]) -> Native[ResultT]:
    """`native` for a helper in a tight loop, where passing arrays to a real call costs too much."""
    return _compiled(function, _nrt=True, forceinline=True, no_cpython_wrapper=True)


def woven(function: Callable[..., ResultT]) -> Native[ResultT]:
    """`borrowing` for a helper whose machine code is copied into its native callers.

    Where a caller's arrays have constant sizes, the helper's loops over them then disappear.
    """
    return _compiled(function, _nrt=False, forceinline=True)


def callable_natively(function: FunctionT) -> FunctionT:
    """Leave `function` to the interpreter when Python calls it, but let `native` code call it."""
    register_jitable(function)
    return function


def part_of_caller(function: FunctionT) -> FunctionT:
    """`callable_natively` for a stage of a loop, whose source numba copies into its caller.

    Compiled by itself, a stage would be optimised again inside every function that calls it.
    """
    shortcuts.ask_to_copy_source(function)
    register_jitable(nopython=True, **known_options(_nrt=False))(function)
    return function


def for_fixed_types(function: Native[ResultT]) -> Callable[..., ResultT]:
    """A quicker way to call a native function whose arguments always have the same types.

    Only the first call looks at the types, which for named tuples takes several microseconds.
    """
    entry = None

    def call(*arguments: Any) -> ResultT:
        nonlocal entry
        entry = entry or shortcuts.entry_point(function, arguments)
        return entry(*arguments)

    return call


def _compiled(function: Callable[..., Any], **options: bool) -> Any:
    if IS_INTERPRETED:
        return _interpreted(function)
    known = known_options(no_cfunc_wrapper=True, **options)
    dispatcher = numba.njit(nogil=True, error_model="numpy", **known)(function)
    shortcuts.cache_on_disk(dispatcher, function)
    return dispatcher


def _interpreted(function: Callable[..., Any]) -> Any:
    @functools.wraps(function)
    def quietly(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):  # machine code is silent about overflow and 0/0
            return function(*arguments)

    vars(quietly)["py_func"] = function
    return quietly
