"""Turns what users pass as parameters into checked float64 values."""

from typing import Any, TypeAlias

import numpy as np

from feynkac.arrays import Array, as_numpy, is_traced, require
from feynkac.distributions.base import Distribution
from feynkac.errors import DataError, ModelError

Shape: TypeAlias = tuple[int, ...]

STACKING_ADVICE = "Entries that vary by particle go on the last axis: np.stack([a, b], axis=-1)"
_SUM_TOLERANCE = 1e-6  # wide enough for probabilities that were once float32


def numbers(value: Any, name: str) -> Array:
    """`value` as an array of booleans, integers or floats, or a stand-in for one."""
    try:
        array = as_numpy(value)
    except ValueError as error:
        raise ModelError(f"{name} has entries of different shapes. {STACKING_ADVICE}.") from error
    if not hasattr(array, "dtype") or array.dtype.kind not in "fiub":
        raise ModelError(f"{name} must be a number or an array of numbers, not {value!r:.80}.")
    return array


def floats(value: Any, name: str) -> Array:
    """`value` in float64. Python's own floats will not do: they raise where NumPy's give inf."""
    if type(value) in (float, int, np.float64):
        return np.float64(value)
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    array = numbers(value, name)
    return array if array.dtype == np.float64 else array.astype(np.float64)


def real(value: Any, name: str) -> Array:
    """Anything but NaN."""
    value = floats(value, name)
    require(value == value, f"{name} must not be NaN")
    return value


def non_negative(value: Any, name: str) -> Array:
    """A scale or a rate, which may have underflowed to 0 or overflowed to inf."""
    value = floats(value, name)
    require(value >= 0, f"{name} must not be negative or NaN", value)
    return value


def positive(value: Any, name: str) -> Array:
    """A shape parameter."""
    value = floats(value, name)
    require((value > 0) & (value < np.inf), f"{name} must be positive and finite", value)
    return value


def probability(value: Any, name: str) -> Array:
    """A value in [0, 1]."""
    value = floats(value, name)
    require((value >= 0) & (value <= 1), f"{name} must lie between 0 and 1", value)
    return value


def count(value: Any, name: str) -> Array:
    """A whole number that is not negative, in int64."""
    value = numbers(value, name)
    is_valid = value >= 0
    if value.dtype.kind == "f":
        is_valid = is_valid & (value == np.floor(value)) & (value < 2.0**63)
    require(is_valid, f"{name} must be a whole number that is not negative", value)
    return value.astype(np.int64)


def simplex(value: Any, name: str) -> Array:
    """Probabilities that sum to 1 along the last axis."""
    value = non_negative(value, name)
    if not value.shape:
        raise ModelError(f"{name} must have shape (K,) or (n, K), not be a single number.")
    total = value.sum(axis=-1)
    require(abs(total - 1) <= _SUM_TOLERANCE, f"the last-axis sum of {name} must be 1", total)
    return value


def common_shape(owner: object, *shapes: Shape) -> Shape:
    """The shape to which the parameters of the distribution `owner` broadcast."""
    common: Shape = ()
    for shape in shapes:
        if not common:
            common = shape
        elif shape and shape != common:
            try:
                common = np.broadcast_shapes(common, shape)
            except ValueError:
                raise ModelError(
                    f"{type(owner).__name__}'s parameters vary over shapes {common} and {shape}, "
                    "which do not broadcast."
                ) from None
    return common


def require_drawable(scale: Array, owner: object, name: str = "scale") -> None:
    """Refuse an infinite scale that all particles share; one particle's may have overflowed."""
    if not scale.shape:
        require(scale < np.inf, f"{type(owner).__name__}'s {name} must be finite to draw", scale)


def require_vectors(x: Array, width: int, owner: object) -> None:
    """Refuse values that are not vectors of `width` components, which might broadcast unseen."""
    if x.shape[-1:] != (width,):
        raise ModelError(
            f"this {type(owner).__name__} describes vectors of {width} component(s), but was "
            f"given values of shape {x.shape}."
        )


def require_whole_observation(y: Any, law: Distribution) -> None:
    """Refuse fractional data for a discrete law, and negative data for a law of counts."""
    y = floats(y, "The observation")
    is_wrong, kind = np.floor(y) < y, "a whole number"  # NaN, a missing value, passes both tests
    lowest = law.support[0]
    if not is_traced(lowest) and np.all(lowest >= 0):
        is_wrong, kind = is_wrong | (y < 0), "a whole number that is not negative"
    require(~is_wrong, f"the observation's law is discrete, so it must be {kind}", y, DataError)
