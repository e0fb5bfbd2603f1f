"""The polynomials that stand for smooth functions on short intervals.

Each is the polynomial that agrees with its function at the Chebyshev points of the interval,
which is close to the best of its degree. The coefficients are worked out here, in decimal
arithmetic of 60 digits, when they are first needed.
"""

import decimal
import functools
import math
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any

from feynkac.engines.compiled.codegen.vectors import Vector, intrinsic

_DIGITS = decimal.Context(prec=60)
_SERIES_TERMS = 40
_LONGEST_CHAIN = 7

multiply_add = functools.partial(intrinsic, "fmuladd")


def polynomial(coefficients: Sequence[float], x: Vector) -> Vector:
    """The polynomial at `x`, by Horner's rule. The constant term comes first."""
    if len(coefficients) > _LONGEST_CHAIN:  # two short chains of operations run side by side
        even, odd = (polynomial(coefficients[i::2], x * x) for i in (0, 1))
        return multiply_add(x, odd, even)
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = multiply_add(x, total, coefficient)
    return total


@functools.cache
def fitted(
    function: Callable[[Decimal], Decimal], low: float, high: float, n_terms: int
) -> tuple[float, ...]:
    """The `n_terms` coefficients of the polynomial for `function` between `low` and `high`."""
    with decimal.localcontext(_DIGITS):
        # The points are rounded so that they are the same with every C library's cosine.
        shares = (math.cos(math.pi * (k + 0.5) / (2 * n_terms)) ** 2 for k in range(n_terms))
        points = [Decimal(f"{low + (high - low) * share:.7f}") for share in shares]
        differences = [function(point) for point in points]
        for order in range(1, n_terms):  # Newton's divided differences
            for k in reversed(range(order, n_terms)):
                gap = points[k] - points[k - order]
                differences[k] = (differences[k] - differences[k - 1]) / gap
        coefficients: list[Any] = []
        for point, difference in zip(points[::-1], differences[::-1], strict=True):
            pairs = zip([difference, *coefficients], [*coefficients, 0], strict=True)
            coefficients = [lower - point * same for lower, same in pairs]
        return tuple(map(float, coefficients))


def series(divisor: Callable[[int], int]) -> Callable[[Decimal], Decimal]:
    """The function Σ xᵏ / divisor(k), summed from k = 0, for a small x."""

    def total(x: Decimal) -> Decimal:
        return sum((x**k / divisor(k) for k in range(1, _SERIES_TERMS)), Decimal(1) / divisor(0))

    return total
