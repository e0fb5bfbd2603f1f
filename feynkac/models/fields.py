"""Validated fields for the ready-made non-linear models."""

from collections.abc import Callable
from typing import Any

import attrs

from feynkac.arrays import as_numpy
from feynkac.errors import ModelError
from feynkac.models.gaussian_fields import is_number, is_sd, plain
from feynkac.models.linear_system import require_of


def number(default: Any = attrs.NOTHING) -> Any:
    """A finite number."""
    return attrs.field(default=default, converter=plain, validator=is_number)


def sd(default: Any = attrs.NOTHING) -> Any:
    """A standard deviation."""
    return attrs.field(default=default, converter=plain, validator=is_sd)


def correlation(default: Any = attrs.NOTHING) -> Any:
    """A number whose magnitude is below 1."""
    return _restricted(default, lambda value: abs(value) < 1, "lie strictly between -1 and 1")


def rate(default: Any = attrs.NOTHING) -> Any:
    """A number that is not negative."""
    return _restricted(default, lambda value: value >= 0, "not be negative")


def headcount(default: Any = attrs.NOTHING) -> Any:
    """A whole number that is not negative."""

    def converter(value: Any) -> Any:
        value = plain(value)
        return as_numpy(value).astype(int).item() if _is_whole(value) else value

    def validator(model: Any, field: "attrs.Attribute[Any]", value: Any) -> None:
        if not isinstance(value, int) or not 0 <= value < 2**52:
            raise ModelError(f"{field.name} must be a whole number from 0 to 4e15, not {value!r}.")

    return attrs.field(default=default, converter=converter, validator=validator)


def _is_whole(value: Any) -> bool:
    return isinstance(value, float) and abs(value) < 2**53 and value % 1 == 0


def _restricted(default: Any, holds: Callable[[float], bool], rule: str) -> Any:
    def validator(model: Any, field: "attrs.Attribute[Any]", value: Any) -> None:
        is_number(model, field, value)
        require_of(value, holds(value), f"{field.name} must {rule}")

    return attrs.field(default=default, converter=plain, validator=validator)
