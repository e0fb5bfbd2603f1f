"""The vectorised loops that do not depend on a model: weights, moments and uniform numbers.

Each takes arrays that are padded as the rows of a cloud are. A sum is kept for each lane, and
these are added at the end, so the order of the additions is the same on every run.
"""

import functools
import math
import operator

import numpy as np

from feynkac.engines.compiled.codegen import draws, loader, maths
from feynkac.engines.compiled.codegen.polynomials import multiply_add
from feynkac.engines.compiled.codegen.vectors import (
    Function,
    Module,
    Variable,
    Vector,
    select,
)

WEIGH, MOMENTS, UNIFORMS, LOGARITHMS = range(4)
# Below this, a weight's square would be subnormal, which is slow, and it could change no sum.
_LOWEST_LOG_WEIGHT = -354.0


@functools.cache
def addresses() -> np.ndarray:
    """The entry points of the loops, at the positions that the constants above name."""
    module = Module()
    writers = {
        "weigh": (_weigh, "ppip"),
        "moments": (_moments, "ppip"),
        "uniforms": (_uniforms, "piii"),
        "logarithms": (_logarithms, "pi"),
    }
    for name, (write, kinds) in writers.items():
        code = Function(module, name, [(kind, 1) for kind in kinds])
        write(code, *code.parameters)  # type: ignore[operator]
        code.give(code.constant(0, "i"))
    loaded = loader.load(str(module))
    return np.array([loaded[name] for name in writers], np.int64)


def _weigh(code: Function, log_weights: Vector, weights: Vector, n: Vector, out: Vector) -> None:
    """Write the weights divided by the largest. `out` gets the largest's log, Σw and Σw²."""
    largest = Variable(code.constant(-math.inf, "f", code.lanes))
    with code.each_vector(0, n) as first:
        largest.set(_larger(log_weights.load(first, "f", code.lanes), largest.get()))
    top = largest.get().folded(_larger)
    with code.each_vector(0, n) as first:
        gap = log_weights.load(first, "f", code.lanes) - top
        weight = maths.exp_in_range(_larger(gap, gap.full(_LOWEST_LOG_WEIGHT)))
        weights.store(first, select(gap > _LOWEST_LOG_WEIGHT, weight, 0.0))
    # The sums have a loop of their own, because the exponential needs all the registers.
    total, squares = _zeros(code), _zeros(code)
    with code.each_vector(0, n) as first:
        weight = weights.load(first, "f", code.lanes)
        total.set(total.get() + weight)
        squares.set(multiply_add(weight, weight, squares.get()))
    for i, value in enumerate([top, _sum(total), _sum(squares)]):
        out.store(i, value)


def _moments(code: Function, weights: Vector, values: Vector, n: Vector, out: Vector) -> None:
    """Write the weighted mean and variance to `out`. A value of weight zero never counts."""
    total, linear, quadratic = _zeros(code), _zeros(code), _zeros(code)
    with code.each_vector(0, n) as first:
        weight, value = weights.load(first, "f", code.lanes), values.load(first, "f", code.lanes)
        total.set(total.get() + weight)
        linear.set(multiply_add(weight, value, linear.get()), where=weight > 0)
    mean = _sum(linear) / _sum(total)
    with code.each_vector(0, n) as first:
        weight, gap = (
            weights.load(first, "f", code.lanes),
            values.load(first, "f", code.lanes) - mean,
        )
        quadratic.set(multiply_add(weight * gap, gap, quadratic.get()), where=weight > 0)
    out.store(0, mean)
    out.store(1, _sum(quadratic) / _sum(total))


def _uniforms(code: Function, out: Vector, n: Vector, key: Vector, t: Vector) -> None:
    """Fill `out` with uniform numbers, from a stream that no draw of a model uses."""
    with code.each_vector(0, n) as first:
        out.store(first, draws.uniform(key, t, first, code.constant(2**32 - 1, "i")))


def _logarithms(code: Function, values: Vector, n: Vector) -> None:
    """Replace the values by their logarithms."""
    with code.each_vector(0, n) as first:
        values.store(first, maths.log(values.load(first, "f", code.lanes)))


def _zeros(code: Function) -> Variable:
    return Variable(code.constant(0.0, "f", code.lanes))


def _larger(a: Vector, b: Vector) -> Vector:
    return select(a > b, a, b)


def _sum(lanes: Variable) -> Vector:
    return lanes.get().folded(operator.add)
