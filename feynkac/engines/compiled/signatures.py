"""The parameters of NumPy's functions."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

# Before NumPy 2.4, the functions that are written in C do not tell their signatures.
_WRITTEN_IN_C: dict[Any, Any] = {
    np.where: lambda condition, x=None, y=None: None,
    np.dot: lambda a, b, out=None: None,
    np.concatenate: lambda arrays, axis=0, out=None, *, dtype=None, casting="same_kind": None,
    np.empty_like: lambda prototype, dtype=None, order="K", subok=True, shape=None: None,
}


def parameters_of(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """The parameters of `function` in order, or none if they cannot be known."""
    try:
        signature = inspect.signature(function)
    except ValueError:
        signature = inspect.signature(_WRITTEN_IN_C.get(function, lambda: None))
    return list(signature.parameters.values())
