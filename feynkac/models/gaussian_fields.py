"""Converters and validators for the parameters of the ready-made Gaussian models."""

import math
from typing import Any

import attrs
import numpy as np

from feynkac.errors import ModelError
from feynkac.models.linear_system import finite_array, require_of

# The largest standard deviation whose square is finite, roughly.
_LARGEST_SD = 1e154


def plain(value: Any) -> Any:
    """Numbers as floats and arrays as nested tuples, so that a model is immutable and comparable.

    Anything else is left for a validator, which knows the parameter's name.
    """
    if type(value) is float or type(value) is int:
        return float(value)
    try:
        return _as_tuples(finite_array("value", value).tolist())
    except ModelError:
        return value


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if type(value) is list else value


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
    if not isinstance(value, float):
        raise ModelError(f"{field.name} must be a single number, not {value!r}.")


def are_sds(model: Any, field: "attrs.Attribute[Any]", value: Any) -> None:
    """Require a standard deviation, or a sequence of them."""
    are_numbers(model, field, value)
    rule = f"{field.name} is a standard deviation and must"
    for sd in value if type(value) is tuple else (value,):
        require_of(sd, sd >= 0, f"{rule} not be negative")
        require_of(sd, sd < _LARGEST_SD, f"{rule} be below {_LARGEST_SD}")


def is_sd(model: Any, field: "attrs.Attribute[Any]", value: Any) -> None:
    """Require one standard deviation."""
    is_number(model, field, value)
    are_sds(model, field, value)
