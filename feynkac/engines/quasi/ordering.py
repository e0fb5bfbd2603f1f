"""Puts particles in the order of a Hilbert curve, along which neighbours are close.

Space is cut into far more cells than there are particles, and the cells' positions on the curve
are sorted in linear time. For one component, that is the order of the values. The order affects
only the variance, so particles that share a cell do no harm.
"""

import numpy as np
from numpy.typing import NDArray

from feynkac.arrays import Floats, Indices
from feynkac.native import borrowing, callable_natively, native

_SURVEYED = 256  # particles, from which a component's centre and spread are judged
_SPARE_BITS = 8  # the curve has 2⁸ cells for each particle, if that many bits fit in
_MAX_BITS = 31
_MAX_DIGIT = 12  # bits that one pass of the sort takes
_BLOCK = 1024  # particles whose cells stay in the fastest cache


@native
def sort_particles(states: Floats, weights: Floats, order: Indices) -> None:
    """Write the `order` of the particles whose components are the rows of `states`."""
    n, d = len(order), 0
    rows, scales = np.empty(_MAX_BITS, np.int64), np.empty((_MAX_BITS, 2))
    for j in range(len(states)):
        centre, spread = _survey(states[j], weights)
        if d < _MAX_BITS and 0 < spread < np.inf:  # a component that all share would waste bits
            rows[d], scales[d, 0], scales[d, 1] = j, centre, spread
            d += 1
    wanted = int(np.ceil(np.log2(n))) + _SPARE_BITS
    n_bits = min(-(-wanted // d), _MAX_BITS // d) if d else 0
    cells, positions = np.empty((d, _BLOCK), np.int32), np.empty(n, np.int32)
    for begin in range(0, n, _BLOCK):
        block = positions[begin : begin + _BLOCK]
        for j in range(d):
            values = states[rows[j]][begin : begin + len(block)]
            _find_cells(values, scales[j, 0], scales[j, 1], n_bits, cells[j] if d > 1 else block)
        if d != 1:
            hilbert_positions(cells, n_bits, block)
    _radix_sort(positions, d * n_bits, order)


@borrowing
def _survey(values: Floats, weights: Floats) -> tuple[float, float]:
    """The mean, and the mean absolute deviation, of some of the particles that are alive."""
    stride, count, total, deviation = 1 + len(weights) // _SURVEYED, 0.0, 0.0, 0.0
    for i in range(0, len(weights), stride):
        if weights[i] > 0:
            count, total = count + 1, total + values[i]
    mean = total / max(count, 1.0)
    for i in range(0, len(weights), stride):
        if weights[i] > 0:
            deviation += abs(values[i] - mean)
    return mean, deviation / max(count, 1.0)


@borrowing
def _find_cells(
    values: Floats, centre: float, spread: float, n_bits: int, out: NDArray[np.int32]
) -> None:
    """Squash the line into 2^`n_bits` cells, which are narrowest near the `centre`."""
    half, inverse = 0.5 * (1 << n_bits), 1 / max(spread, 1e-300)
    for i in range(len(values)):
        z = (values[i] - centre) * inverse
        z = (z if z < 1e6 else 1e6) if z > -1e6 else -1e6
        out[i] = np.int32(half + half * z / (abs(z) + 1))


@borrowing
def hilbert_positions(cells: NDArray[np.int32], n_bits: int, out: NDArray[np.int32]) -> None:
    """How far along the Hilbert curve lies the cell in each column of `cells`, which are spoilt.

    This is Skilling's method. From the coarsest bit down, each coordinate's bit is read off, and
    then reflects the finer bits of coordinate 0 or swaps them with its own. The bits that were
    read are the Gray code of the position. The casts keep the vectors' lanes 32 bits wide.
    """
    for i in range(len(out)):
        out[i] = 0
    for level in range(n_bits - 1, -1, -1):
        bit, finer, first = np.int32(1 << level), np.int32((1 << level) - 1), cells[0]
        for i in range(len(out)):
            is_set = np.int32(first[i] & bit) != 0
            out[i] = _with_digit(out[i], is_set)
            first[i] ^= np.int32(finer * is_set)
        for j in range(1, len(cells)):
            own = cells[j]
            for i in range(len(out)):
                a, b = first[i], own[i]
                is_set, swapped = np.int32(b & bit) != 0, np.int32((a ^ b) & finer)
                out[i] = _with_digit(out[i], is_set)
                first[i] = a ^ (finer if is_set else swapped)
                own[i] = b ^ (np.int32(0) if is_set else swapped)


@callable_natively
def _with_digit(position: int, gray_digit: bool) -> np.int32:
    """`position` with one more binary digit, given that of its Gray code."""
    return np.int32((position << 1) | ((position & 1) ^ gray_digit))


@native
def _radix_sort(keys: NDArray[np.int32], n_bits: int, order: Indices) -> None:
    """Write the `order` of `keys`. NumPy's sort would take longer than all the rest of a step."""
    n_passes = max(2, -(-n_bits // _MAX_DIGIT))
    width = -(-n_bits // n_passes)
    source, target = np.empty(len(keys), np.int64), np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        source[i] = (np.int64(keys[i]) << 32) | i
    starts, mask = np.empty(1 << width, np.uint32), (1 << width) - 1
    for each in range(n_passes):
        shift, total = 32 + each * width, 0
        starts.fill(0)
        for item in source:
            starts[np.uint64((item >> shift) & mask)] += 1
        for digit in range(len(starts)):
            starts[digit], total = total, total + starts[digit]
        for item in source:
            place = np.uint64((item >> shift) & mask)
            target[starts[place]] = item
            starts[place] += 1
        source, target = target, source
    for i in range(len(keys)):
        order[i] = source[i] & 0xFFFF_FFFF
