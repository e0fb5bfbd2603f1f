"""Which of NumPy's functions keep an array affine, and how each acts on its layers.

A rule takes the function and its arguments. It returns `None` if the result is not affine.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from feynkac.arrays import Array, as_array
from feynkac.rao_blackwell.affine import (
    RULES,
    Affine,
    jointly,
    plain,
    slope_of,
    value_of,
    variables_of,
)

PRODUCT = "multiplies it by another component"
_HARMLESS_OPTIONS = frozenset({"axis", "axes", "keepdims", "shape", "shift", "repeats", "reps"})


def _of_first(function: Any, array: Array, *others: Any, **options: Any) -> Affine | None:
    if not isinstance(array, Affine) or options.keys() - _HARMLESS_OPTIONS:
        return None
    others = plain(others, "uses it as an index")
    return jointly(lambda layer: function(layer, *others, **options), array)


def _of_sequence(function: Any, arrays: Any, *others: Any, **options: Any) -> Affine | None:
    if options.keys() - _HARMLESS_OPTIONS:
        return None
    return jointly(lambda *layers: function(layers, *others, **options), *map(as_array, arrays))


def _of_all(function: Any, *operands: Any, **options: Any) -> Affine | None:
    operands = tuple(map(as_array, operands))
    if options or not any(map(variables_of, operands)):
        return None
    return jointly(function, *operands)


def _of_one_factor(function: Any, *operands: Any, **options: Any) -> Affine | None:
    """A product is affine in one of its factors, so the variables of the others are fixed."""
    factors = [each if type(each) is str else as_array(each) for each in operands]
    counts = [len(variables_of(each)) for each in factors]
    kept = len(counts) - 1 - counts[::-1].index(max(counts))  # a coefficient is written first
    if not counts[kept] or options.keys() - {"optimize"}:
        return None
    others = [None if i == kept else plain(each, PRODUCT) for i, each in enumerate(factors)]
    ones = [each if isinstance(each, str | None) else np.ones(np.shape(each)) for each in others]

    def product_with(rest: list[Any]) -> Callable[[Array], Array]:
        return lambda layer: function(*rest[:kept], layer, *rest[kept + 1 :])

    return jointly(product_with(others), factors[kept], for_marks=product_with(ones))


def _quotient(function: Any, above: Array, below: Array, **options: Any) -> Affine | None:
    below = plain(below, "divides by it")
    if options or not variables_of(above := as_array(above)):
        return None
    return jointly(lambda a: a / below, above, for_marks=lambda a: a + np.zeros(np.shape(below)))


def _choice(select: Callable[..., Array], condition: Any, choices: Sequence[Any]) -> Affine | None:
    """``select(condition, *choices)``, of which each element may come from any choice."""
    condition, choices = plain(condition, "branches on it"), list(map(as_array, choices))
    if not any(map(variables_of, choices)):
        return None
    shape = np.shape(select(condition, *map(value_of, choices)))
    return jointly(
        lambda *layers: select(condition, *layers),
        *choices,
        for_marks=lambda *marks: sum(marks, np.zeros(shape)),
    )


def _where(function: Any, condition: Array, *choices: Array) -> Affine | None:
    return _choice(np.where, condition, choices)


def _choose(function: Any, index: Array, choices: Any, **options: Any) -> Affine | None:
    return _choice(lambda at, *layers: np.choose(at, layers, **options), index, list(choices))


def _select(function: Any, conditions: Any, choices: Any, default: Array = 0) -> Affine | None:
    return _choice(
        lambda at, *each: np.select(at, each[:-1], each[-1]), conditions, [*choices, default]
    )


def _broadcast(function: Any, *arrays: Array) -> tuple[Array, ...]:
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    return tuple(np.broadcast_to(array, shape) for array in arrays)


def _blank(function: Any, like: Affine, *others: Any, **options: Any) -> Array:
    """A new array, in which affine values can be stored."""
    new = function(like.value, *plain(others, "fills an array with it"), **options)
    if new.dtype != np.float64:
        return new
    return Affine(new, new.copy(), {variable: slope_of(new, variable) for variable in like.slopes})


def _without_values(function: Any, *operands: Any, **options: Any) -> Any:
    return function(*map(value_of, operands), **options)


RULES |= {
    getattr(np, name): rule
    for rule, names in {
        _of_first: (
            "sum mean cumsum diff copy transpose reshape ravel squeeze expand_dims moveaxis "
            "swapaxes take take_along_axis broadcast_to flip roll tile repeat diagonal delete"
        ),
        _of_sequence: "stack column_stack concatenate hstack vstack dstack",
        _of_all: "add subtract negative positive deg2rad radians rad2deg degrees",
        _of_one_factor: "multiply matmul dot einsum vecdot",
        _quotient: "divide",
        _where: "where",
        _choose: "choose",
        _select: "select",
        _broadcast: "broadcast_arrays",
        _blank: "zeros_like ones_like empty_like full_like",
        _without_values: "shape ndim size",
    }.items()
    for name in names.split()
}
