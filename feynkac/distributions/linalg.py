"""Algebra on small matrices that may be singular, vary by particle, or be traced.

Matrices have shape ``(..., d, d)`` and vectors ``(..., d)``; the leading axes broadcast.
"""

import numpy as np

from feynkac.arrays import Array, columns, from_columns

PIVOT_TOLERANCE = 1e-13
"""A pivot below this fraction of its diagonal entry is rounding error, whatever the units."""


def cholesky(matrix: Array) -> Array:
    """The lower triangular L with L Lᵀ = `matrix`, which must be positive semi-definite.

    A component that the earlier ones determine gets a column of zeros. Only the lower triangle
    is read, and nothing is checked: a negative pivot counts as zero.
    """
    d = matrix.shape[-1]
    zero = np.zeros_like(matrix[..., 0, 0], dtype=float)
    rows = [[zero] * d for _ in range(d)]
    for j in range(d):
        pivot = _less_products(matrix[..., j, j], rows[j][:j], rows[j][:j])
        rows[j][j] = np.sqrt(np.where(pivot >= PIVOT_TOLERANCE * matrix[..., j, j], pivot, 0.0))
        reciprocal = _reciprocal_or_zero(rows[j][j])
        for i in range(j + 1, d):
            rows[i][j] = _less_products(matrix[..., i, j], rows[i][:j], rows[j][:j]) * reciprocal
    return from_rows(rows)


def solve_lower(factor: Array, vector: Array) -> Array:
    """The z with L z = `vector`, for L from `cholesky`. It is 0 at each zero pivot."""
    solution: list[Array] = []
    for i, entry in enumerate(columns(vector)):
        rest = _less_products(entry, [factor[..., i, k] for k in range(i)], solution)
        solution.append(rest * _reciprocal_or_zero(factor[..., i, i]))
    return from_columns(solution)


def solve_transposed(factor: Array, vector: Array) -> Array:
    """The z with Lᵀ z = `vector`, for L from `cholesky`. It is 0 at each zero pivot."""
    d = factor.shape[-1]
    solution: list[Array] = []
    for i in reversed(range(d)):
        below = [factor[..., k, i] for k in range(i + 1, d)]
        rest = _less_products(vector[..., i], below, solution)
        solution.insert(0, rest * _reciprocal_or_zero(factor[..., i, i]))
    return from_columns(solution)


def matvec(matrix: Array, vector: Array) -> Array:
    """The product of each matrix with its vector."""
    if matrix.ndim == 2:
        return vector @ matrix.T
    return (matrix * vector[..., None, :]).sum(axis=-1)


def transpose(matrix: Array) -> Array:
    """Each matrix transposed."""
    return np.swapaxes(matrix, -1, -2)


def diagonal(matrix: Array) -> Array:
    """The diagonal of each matrix."""
    return from_columns([matrix[..., j, j] for j in range(matrix.shape[-1])])


def from_rows(rows: list[list[Array]]) -> Array:
    """The matrices whose entry (i, j) is ``rows[i][j]``; the entries broadcast."""
    flat = from_columns([entry for row in rows for entry in row])
    return flat.reshape((*flat.shape[:-1], len(rows), len(rows[0])))


def _less_products(start: Array, left: list[Array], right: list[Array]) -> Array:
    for a, b in zip(left, right, strict=True):
        start = start - a * b
    return start


def _reciprocal_or_zero(pivot: Array) -> Array:
    return 1 / np.where(pivot > 0, pivot, np.inf)
