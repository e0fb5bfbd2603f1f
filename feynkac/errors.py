"""The errors and warnings that feynkac raises."""

import numbers
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep
_held: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar("held", default=None)


class FeynkacError(Exception):
    """Base class of every error that feynkac raises itself."""


class ModelError(FeynkacError, ValueError):
    """A model, distribution or prior has an invalid parameter or returns the wrong thing."""


class DataError(FeynkacError, ValueError):
    """The observations or covariates are ambiguous, or do not fit the model."""


class DegenerateWeightsError(FeynkacError):
    """Every particle has weight zero, so the run cannot go on."""


class CannotCompileError(FeynkacError):
    """``engine="compiled"`` was asked for, and the model cannot be traced."""


class CheckpointError(FeynkacError):
    """A checkpoint is damaged, too new, or belongs to another run."""


class MemoryLimitError(FeynkacError, MemoryError):
    """A request needs more memory than the machine or container has."""


class DegeneracyWarning(UserWarning):
    """Weights collapsed, parameter values were discarded, or chains did not mix."""


class SlowModelWarning(UserWarning):
    """A large job runs on the NumPy engine because its model cannot be traced."""


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the user's line, however deep the call."""
    if (held := _held.get()) is not None:
        held.append((message, category))
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Collect what `warn` is given meanwhile. Unlike Python's own way, this is safe in threads."""
    held: list[tuple[str, type[Warning]]] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """Return the option `name` as an int, or raise an error that names it."""
    if type(value) is not int and (
        isinstance(value, bool) or not isinstance(value, numbers.Integral)
    ):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return int(value)
