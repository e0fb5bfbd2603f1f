"""Algebra on vectors held as lists, with one array over the particles for each component.

Unlike stacked arrays, lists cost next to nothing to trace. A list may stop short, and the rest
then counts as zeros: that is how the rows or columns of a triangular matrix are held.
"""

import functools
import operator
from typing import TypeAlias

import numpy as np

from feynkac.arrays import Array, as_array, columns
from feynkac.distributions import Distribution, linalg

Vector: TypeAlias = list[Array]


def total(terms: Vector) -> Array:
    """The sum of one or more terms."""
    return functools.reduce(operator.add, terms)


def dot(a: Vector, b: Vector) -> Array:
    """The inner product."""
    return total([x * y for x, y in zip(a, b, strict=False)])


def plus(a: Vector, b: Vector, times: Array = None) -> Vector:
    """a + b, or a + times · b, where `b` is no longer than `a`."""
    terms = b if times is None else scaled(b, times)
    return [x + y for x, y in zip(a, terms, strict=False)] + a[len(b) :]


def minus(a: Vector, b: Vector) -> Vector:
    """a − b."""
    return [x - y for x, y in zip(a, b, strict=True)]


def scaled(a: Vector, times: Array) -> Vector:
    """times · a."""
    return [x * times for x in a]


def combine(vectors: list[Vector], weights: Vector) -> Vector:
    """The weighted sum of `vectors`, of which the last is the longest."""
    result = scaled(vectors[-1], weights[-1])
    for vector, weight in zip(vectors[:-1], weights[:-1], strict=True):
        result = plus(result, vector, weight)
    return result


def choose(condition: Array, a: Vector, b: Vector) -> Vector:
    """`a` for the particles where `condition` holds, and `b` for the others."""
    return [np.where(condition, x, y) for x, y in zip(a, b, strict=True)]


def reciprocal_or_zero(pivot: Array) -> Array:
    """1 / pivot, or 0 for a direction that has no variance."""
    return 1 / np.where(pivot > 0, pivot, np.inf)


def solve_lower(rows: list[Vector], b: Vector) -> Vector:
    """The z with L z = b, for the lower triangular L with these `rows`; 0 at each zero pivot."""
    z: Vector = []
    for row, entry in zip(rows, b, strict=True):
        z.append((entry - dot(row, z) if z else entry) * reciprocal_or_zero(row[-1]))
    return z


def solve_upper(axes: list[Vector], b: Vector) -> Vector:
    """The z with U z = b, for the upper triangular U whose columns are `axes`."""
    z: Vector = []
    for axis in reversed(axes):
        z.insert(0, b[len(axis) - 1] / axis[-1])
        b = plus(b, axis[:-1], -z[0])
    return z


def is_gaussian(law: Distribution) -> bool:
    """Whether `law` is Gaussian, perhaps with no variance in some directions."""
    return law.gaussian_moments() is not None


def gaussian_parts(law: Distribution) -> tuple[Vector, Array]:
    """The components of a Gaussian law's mean, and its variance or covariance matrix."""
    mean, cov = map(as_array, law.gaussian_moments() or ())
    return columns(mean) if law.event_shape else [mean], cov


def factor_rows(cov: Array, *, is_vector: bool) -> list[Vector]:
    """The rows of the lower triangular L with L Lᵀ = `cov`, which may be singular."""
    if not is_vector:
        return [[np.sqrt(cov)]]
    factor = linalg.cholesky(cov)
    return [[factor[..., i, j][()] for j in range(i + 1)] for i in range(factor.shape[-1])]
