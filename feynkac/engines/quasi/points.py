"""Sobol points, scrambled afresh for each step.

SciPy supplies the sequence. Its own scrambling, a random linear matrix and a digital shift, takes
longer than a step of the filter, so the same scrambling is done here, on the direction numbers.
"""

import functools
from typing import Any

import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.engines.clouds import stride_for
from feynkac.engines.numpy_engine import generator_for, release
from feynkac.native import borrowing
from feynkac.native.pointers import reinterpret

MAX_COORDINATES = 32
"""A step's further draws are pseudo-random, since so many dimensions gain next to nothing."""
_BITS = 52  # all of a float's fraction
_ONE = 0x3FF << _BITS


class Points:
    """One point for each of `n` particles. A point picked at random is uniform on the unit cube.

    Coordinate 0 of point i is (i + ``offsets[i]``) / n, and chooses its ancestor. The others are
    those of the i-th Sobol point. Where n is a power of two, they form a net together. The offsets
    are independent, since a shared one would move the whole cloud the same way.

    Attributes
    ----------
    rows : numpy.ndarray
        A row for each of the other coordinates, padded as those of a cloud are. Kernels read it in
        place. Only as many rows are filled as have been asked for by `require`.
    """

    def __init__(self, n: int) -> None:
        self.n, self.offsets, self._n_rows = n, np.zeros(n), 0
        self.rows = np.empty((MAX_COORDINATES, stride_for(n)))
        self._directions = _direction_numbers((stride_for(n) - 1).bit_length())
        self._words = np.zeros((MAX_COORDINATES, self._directions.shape[1] + 1), np.int64)

    def __reduce__(self) -> tuple[Any, ...]:
        return Points, (self.n,)

    def scramble(self, key: int, t: int) -> None:
        """Become the points of step `t` of the filter with this `key`, which alone fix them."""
        rng = generator_for(key, t, b"points")
        rng.random(out=self.offsets)
        self._words = np.asarray(rng.bit_generator.random_raw(self._words.shape)).view(np.int64)
        release(rng)
        self._fill(0)

    def require(self, n_rows: int) -> None:
        """Keep at least this many rows filled, as far as there are any."""
        if (wanted := min(n_rows, MAX_COORDINATES)) > self._n_rows:
            first, self._n_rows = self._n_rows, wanted
            self._fill(first)

    def _fill(self, first: int) -> None:
        some = slice(first, self._n_rows)
        _fill(self._directions[some], self._words[some], self.rows[some])


@functools.cache
def _direction_numbers(count: int) -> Indices:
    """The Sobol points numbered 1, 2, 4, …, as `count` integers for each coordinate."""
    from scipy.stats import qmc

    sequence, found = qmc.Sobol(MAX_COORDINATES, scramble=False, bits=max(count, 30)), []
    for k in range(count):
        # SciPy goes through the points in Gray code order, where number 2ᵏ is at 2ᵏ⁺¹ − 1.
        sequence.fast_forward(2 ** (k + 1) - 1 - sequence.num_generated)
        found.append(sequence.random(1)[0])
    return np.ascontiguousarray(np.transpose(found) * 2.0**_BITS, np.int64)


@borrowing
def _fill(directions: Indices, words: Indices, rows: Floats) -> None:
    """Write the points that these random `words` give: a matrix's columns, and then the shift."""
    count, stride = directions.shape[1], rows.shape[1]
    for j in range(len(rows)):
        row = rows[j]
        # Fractions are kept in [1, 2), where their bits are those of the float.
        row[0] = reinterpret(_ONE | (words[j, count] & ((1 << _BITS) - 1)))
        for k in range(count):
            direction = 0
            for digit in range(k + 1):
                diagonal = 1 << (_BITS - 1 - digit)
                if directions[j, k] & diagonal:
                    direction ^= diagonal | (words[j, digit] & (diagonal - 1))
            known, new = row[: 1 << k], row[1 << k : min(2 << k, stride)]
            for i in range(len(new)):
                new[i] = reinterpret(reinterpret(known[i]) ^ direction)
        for i in range(stride):
            row[i] -= 1 - 2.0**-53  # strictly between 0 and 1
