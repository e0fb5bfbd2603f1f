"""`numpy.interp` for stand-ins: a binary search among fixed knots, and then a straight line."""

from collections.abc import Callable
from typing import Any

import numpy as np

from feynkac.arrays import as_array, is_traced, lookup, shape_of
from feynkac.engines.compiled.graph import NARROW, Tape, ancestry
from feynkac.engines.compiled.tracing.cells import lift
from feynkac.engines.compiled.tracing.symbols import Scalar, Symbol

_MAX_TRACED_VALUES = 64
_KNOWN_IN_ADVANCE = {"t", "repeat", "constant", "table", "cast", "where", "index", "lookup"}
_KNOWN_IN_ADVANCE.update(NARROW)


def interpolating(tabulate: Callable[..., Any]) -> Callable[..., Any]:
    """The way to trace `numpy.interp`. `tabulate` serves where the result depends on `t` alone."""

    def interp(
        tape: Tape,
        x: Any,
        xp: Any,
        fp: Any,
        left: Any = None,
        right: Any = None,
        period: Any = None,
    ) -> Any:
        xp, fp = as_array(xp), as_array(fp)
        is_fixed = not any(isinstance(each, Symbol) for each in (xp, fp, left, right, period))
        if is_fixed and _depends_on_t_alone(tape, x):
            return tabulate(tape, x, xp, fp, left, right, period)
        if period is not None:
            tape.refuse("np.interp with a period; pass `x % period`, and knots that span a period")
        knots = _checked_knots(tape, xp, fp)
        left, right = (
            as_array(fp[i] if end is None else end) for i, end in [(0, left), (-1, right)]
        )
        if shape_of(left) or shape_of(right):
            raise TypeError("np.interp's left and right must be single numbers")
        x, fp = lift(tape, x).astype(float), fp.astype(float)
        inside = _between_knots(x, knots, fp) if len(knots) > 1 else fp[0]
        return np.where(x < knots[0], left, np.where(x > knots[-1], right, inside))

    return interp


def _depends_on_t_alone(tape: Tape, x: Any) -> bool:
    if type(x) is not Scalar or x.shape or tape.read_inputs(x.node):
        return False
    operations = (tape.nodes[i][0] for i in ancestry(tape.nodes, x.node))
    return all(isinstance(each, np.ufunc) or each in _KNOWN_IN_ADVANCE for each in operations)


def _checked_knots(tape: Tape, xp: Any, fp: Any) -> np.ndarray:
    """The knots as floats, unless the call is one whose result would not be NumPy's."""
    if len(shape_of(xp)) != 1 or shape_of(xp) != shape_of(fp) or not len(xp):
        raise ValueError("np.interp's xp and fp must be vectors of one length, and not empty")
    if is_traced(xp):
        tape.refuse("np.interp with knots that are not fixed")
    if isinstance(fp, Symbol) and (fp.axis is not None or len(fp) > _MAX_TRACED_VALUES):
        tape.refuse(
            f"np.interp with particles, or over {_MAX_TRACED_VALUES} computed values, as fp"
        )
    if xp.dtype.kind not in "fiub" or fp.dtype.kind not in "fiub":
        tape.refuse("np.interp on anything but real numbers")
    knots = np.array(xp, float)
    if not (knots[1:] >= knots[:-1]).all() or np.isnan(knots[0]):
        tape.refuse("np.interp with knots that are NaN or not in increasing order")
    return knots


def _between_knots(x: Any, knots: np.ndarray, values: Any) -> Any:
    """The interpolant, for an `x` that is NaN or lies from the first knot to the last."""
    j = _interval(x, knots)
    x0, x1 = _pick(knots[:-1], j), _pick(knots[1:], j)
    y0, y1 = _pick(values[:-1], j), _pick(values[1:], j)
    slope = (y1 - y0) / (x1 - x0)
    y = slope * (x - x0) + y0
    # Where something is infinite, NumPy tries again from the other end of the interval.
    y = np.where(y == y, y, slope * (x - x1) + y1)
    y = np.where((y != y) & (y0 == y1) & (x == x), y0, y)
    return np.where(x == x1, y1, np.where(x == x0, y0, y))


def _interval(x: Any, knots: np.ndarray) -> Any:
    """The position of the last knot that is at most `x`, leaving out the final knot."""
    n_halvings = (len(knots) - 2).bit_length()
    starts = np.full(2**n_halvings, np.nan)  # no x reaches the padding
    starts[: len(knots) - 1] = knots[:-1]
    j = np.zeros_like(x, dtype=int)
    for power in reversed(range(n_halvings)):
        further = j + 2**power
        j = np.where(x >= lookup(starts, further), further, j)
    return j


def _pick(values: Any, j: Any) -> Any:
    if not isinstance(values, Symbol):
        return lookup(values, j)
    return np.select([j == i for i in range(1, len(values))], list(values)[1:], values[0])
