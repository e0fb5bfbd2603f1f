"""Gaussian laws as the arrays that the compiled recursions read.

A *table* of shape ``(k, 2 + k + j)`` holds the law of k outputs given j inputs x,

    offset + matrix @ x + factor @ z,    z ~ N(0, diag(weights)),

as the columns ``[offset, weights, factor, matrix]``. A *belief* is a table with no inputs. A stack
of tables has one for each step, and its last one serves for all later steps.
"""

import math

import numpy as np

from feynkac.arrays import Floats
from feynkac.native import borrowing, native, woven

OFFSET, WEIGHTS, FACTOR = 0, 1, 2
CERTAIN = 1e-220
"""A variance below this counts as zero."""

# A share of a variance that is left this small by the other components is rounding error.
_EXPLAINED = 1e-13
# So is a correlation this small.
_UNCORRELATED = 1e-15


def tabulate(offsets: Floats, covariances: Floats, matrices: Floats) -> Floats:
    """The stack of tables for three stacks, each with one entry or with one for each step."""
    _, k, j = matrices.shape
    tables = np.empty((max(len(offsets), len(covariances), len(matrices)), k, FACTOR + k + j))
    fill_tables(offsets, covariances, matrices, 0, len(tables), tables, np.empty((k, k)))
    return tables


@borrowing
def fill_tables(
    offsets: Floats,
    covariances: Floats,
    matrices: Floats,
    start: int,
    stop: int,
    tables: Floats,
    remainder: Floats,
) -> None:
    """Write the tables for the steps from `start` up to `stop`.

    `remainder` is room for a covariance.
    """
    lengths = len(offsets), len(covariances), len(matrices)
    _, k, j = matrices.shape
    for t in range(start, stop):
        _factorise(covariances[min(t, lengths[1] - 1)], remainder, tables[t])
        for row in range(k):
            tables[t, row, OFFSET] = offsets[min(t, lengths[0] - 1), row]
            for column in range(j):
                tables[t, row, FACTOR + k + column] = matrices[min(t, lengths[2] - 1), row, column]


@woven
def _factorise(covariance: Floats, remainder: Floats, table: Floats) -> None:
    """Fill in the weights and the factor by LDLᵀ, with the least explained component first."""
    k = len(covariance)
    for i in range(k):
        table[i, WEIGHTS] = 0.0
        for j in range(k):
            remainder[i, j], table[i, FACTOR + j] = covariance[i, j], 0.0
    for column in range(k):
        pivot, largest = -1, _EXPLAINED
        for i in range(k):
            if covariance[i, i] > 0 and remainder[i, i] / covariance[i, i] > largest:
                pivot, largest = i, remainder[i, i] / covariance[i, i]
        if pivot < 0:
            return
        weight = table[column, WEIGHTS] = remainder[pivot, pivot]
        for i in range(k):
            scale = math.sqrt(covariance[i, i]) * math.sqrt(covariance[pivot, pivot])
            is_noise = abs(remainder[i, pivot]) <= _UNCORRELATED * scale
            table[i, FACTOR + column] = 0.0 if is_noise else remainder[i, pivot] / weight
        for i in range(k):
            for j in range(k):
                term = weight * table[i, FACTOR + column] * table[j, FACTOR + column]
                is_noise = i != j and abs(remainder[i, j] - term) <= _EXPLAINED * abs(term)
                remainder[i, j] = 0.0 if is_noise else remainder[i, j] - term


def moments(beliefs: Floats) -> tuple[Floats, Floats, Floats]:
    """The means, marginal variances and covariance matrices of a stack of beliefs."""
    n, d, _ = beliefs.shape
    means, variances, covariances = np.empty((n, d)), np.empty((n, d)), np.empty((n, d, d))
    _fill_moments(beliefs, means, variances, covariances)
    return means, variances, covariances


@native
def _fill_moments(beliefs: Floats, means: Floats, variances: Floats, covariances: Floats) -> None:
    n, d = means.shape
    for t in range(n):
        for i in range(d):
            for j in range(i + 1):
                total = 0.0
                for k in range(d):
                    loading = beliefs[t, k, WEIGHTS] * beliefs[t, i, FACTOR + k]
                    if beliefs[t, k, WEIGHTS] >= CERTAIN:
                        total += loading * beliefs[t, j, FACTOR + k]
                covariances[t, i, j] = covariances[t, j, i] = total
            means[t, i], variances[t, i] = beliefs[t, i, OFFSET], covariances[t, i, i]
