"""Converters and validators for the parameters of the ready-made Gaussian models."""

import math
from typing import Any

import attrs
import numpy as np

from feynkac.errors import ModelError
from feynkac.models.linear_system import finite_array

# The largest standard deviation whose square is finite, roughly.
_LARGEST_SD = 1e154


def plain(value: Any) -> Any:
    """Numbers as floats and arrays as nested tuples, so that a model is immutable and comparable.

    Anything else is left for a validator, which knows the parameter's name.
    """
    if isinstance(value, float | int):
        return float(value)
    try:
        array = finite_array("value", value)
    except ModelError:
        return value
    return tuple(map(plain, array.tolist())) if array.ndim else float(array)


def are_numbers(model: Any, field: "attrs.Attribute[Any]", value: Any) -> None:
    """Require a finite number, or a sequence of them."""
    if type(value) is float and math.isfinite(value):
        return
    if finite_array(field.name, value).ndim > 1:
        raise ModelError(
            f"{field.name} must be a number or a flat sequence, but has shape {np.shape(value)}."
        )


def is_number(model: Any, field: "attrs.Attribute[Any]", value: Any) -> None:
    """Require one finite number."""
    are_numbers(model, field, value)
    if type(value) is not float:
        raise ModelError(f"{field.name} must be a single number, not {value!r}.")


def are_sds(model: Any, field: "attrs.Attribute[Any]", value: Any) -> None:
    """Require a standard deviation, or a sequence of them."""
    are_numbers(model, field, value)
    for sd in value if type(value) is tuple else (value,):
        if not 0 <= sd < _LARGEST_SD:
            rule = "not be negative" if sd < 0 else f"be below {_LARGEST_SD}"
            raise ModelError(f"{field.name} is a standard deviation and must {rule}, but is {sd}.")


def is_sd(model: Any, field: "attrs.Attribute[Any]", value: Any) -> None:
    """Require one standard deviation."""
    is_number(model, field, value)
    are_sds(model, field, value)
