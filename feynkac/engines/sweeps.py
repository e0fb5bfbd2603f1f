"""One pass over a cloud: run a program on each block of particles, and weigh the block.

Blocks are fixed, and their sums are combined in order, so threads cannot change a result.
Helper threads watch a shared `job` array and claim blocks from it; the filter's own thread
claims them too, so it never waits for a helper that has not started.
"""

import ctypes
import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numba.extending import overload

from feynkac.arrays import Floats, Indices
from feynkac.engines.compiled.codegen.library import LOGARITHMS, MOMENTS, UNIFORMS, WEIGH, addresses
from feynkac.engines.compiled.program import entry_for
from feynkac.native import borrowing, callable_natively
from feynkac.native.pointers import call, exchange, increase, read, reinterpret, write
from feynkac.resources.threads import start_helper

NO_KERNEL, ALL_DEAD, RAISED = 3, 4, 5
"""Statuses, beside those of a kernel."""

# A job holds the addresses of the library's loops, and then these fields.
# One claim flag for each block follows them.
YIELD, _ENTRY, _T, _KEY, _SOURCE, _TARGET, _STRIDE, _SHIFT, _WEIGHTS, _SUMS = range(4, 14)
_N_MOMENTS, _BLOCK_MOMENTS, _IS_SHARED, _N_DONE, _CLAIMS = range(14, 19)
# The columns of a block's sums.
N_SUMS = 4
_TOP, _TOTAL, _SQUARES, _STATUS = range(N_SUMS)


@callable_natively
def block_size(stride: int) -> int:
    """Small enough that threads can share a modest filter, yet few enough to claim cheaply."""
    return 512 if stride <= 16_384 else 4096


@callable_natively
def count_blocks(stride: int) -> int:
    """The number of blocks in a cloud."""
    return (stride - 1) // block_size(stride) + 1


def new_job(stride: int) -> Indices:
    """The array through which one filter's sweeps are described."""
    job = np.zeros(_CLAIMS, np.int64)
    job[:YIELD], job[YIELD] = addresses(), _yield_address()
    return new_job_like(job, stride)


@callable_natively
def new_job_like(job: Indices, stride: int) -> Indices:
    """A job for clouds of another size."""
    other = np.zeros(_CLAIMS + count_blocks(stride), np.int64)
    for field in range(YIELD + 1):
        other[field] = job[field]
    return other


@functools.cache
def _yield_address() -> int:
    """The C function by which a waiting thread gives way to others."""
    windows = getattr(ctypes, "windll", None)
    give_way = windows.kernel32.SwitchToThread if windows else ctypes.CDLL(None).sched_yield
    return ctypes.cast(give_way, ctypes.c_void_p).value or 0


@callable_natively
def new_sums(job: Indices) -> Floats:
    """Room for the sums of a sweep: `N_SUMS` for each block."""
    return np.empty(N_SUMS * (len(job) - _CLAIMS))


def sweep(
    program: Any,
    job: Indices,
    t: int,
    key: int,
    source: Floats,
    target: Floats,
    shift: float,
    weights: Floats,
    sums: Floats,
) -> int:
    """Carry out `program` from `source` to `target`, weigh `target`, and return a status.

    `program` is a compiled program's address, 0 to weigh only, or, outside native code, a
    `NumpyProgram`. With empty `weights` nothing is weighed.
    """
    if callable(program):
        status, program = program(t, key, source, target, shift), 0
        if status:
            return status
    return _sweep(program, job, t, key, source, target, shift, weights, sums)


@borrowing
def _sweep(
    program: int,
    job: Indices,
    t: int,
    key: int,
    source: Floats,
    target: Floats,
    shift: float,
    weights: Floats,
    sums: Floats,
) -> int:
    job[_ENTRY] = entry_for(program, t) if program else 0
    if program and not job[_ENTRY]:
        return NO_KERNEL
    job[_T], job[_KEY], job[_STRIDE] = t, key, target.shape[1]
    job[_SOURCE], job[_TARGET] = source.ctypes.data, target.ctypes.data
    job[_WEIGHTS], job[_SUMS] = (
        weights.ctypes.data if len(weights) else np.uint64(0),
        sums.ctypes.data,
    )
    job[_SHIFT] = reinterpret(shift)
    shared, n_blocks = np.int64(job.ctypes.data), len(job) - _CLAIMS
    if job[_IS_SHARED]:
        job[_N_DONE] = 0
        for block in range(n_blocks):
            write(shared, _CLAIMS + block, 1)
        _claim_blocks(shared, n_blocks, 0)
        while read(shared, _N_DONE) < n_blocks:
            call(job[YIELD], (0,))
    else:
        for block in range(n_blocks):
            _run_block(shared, block)
    for block in range(n_blocks):
        status = read(job[_SUMS], N_SUMS * block + _STATUS)
        if status:
            return status
    return 0


_BORROWING: Any = {"_nrt": False}
overload(sweep, _BORROWING, strict=False)(lambda *_: lambda *_: _sweep(*_))


@borrowing
def _run_block(job: int, block: int) -> None:
    entry, target, stride = read(job, _ENTRY), read(job, _TARGET), read(job, _STRIDE)
    begin = block * block_size(stride)
    end = min(stride, begin + block_size(stride))
    sums, weights, status = read(job, _SUMS) + 8 * N_SUMS * block, read(job, _WEIGHTS), 0
    if entry:
        step = (entry + 8, read(job, _T), read(job, _KEY), read(job, _SOURCE), target, stride)
        shift = reinterpret(read(job, _SHIFT))
        status = call(read(entry, 0), step + (begin, end, shift))  # noqa: RUF005
    if weights and not status:
        call(read(job, WEIGH), (target + 8 * begin, weights + 8 * begin, end - begin, sums))
        n_moments = read(job, _N_MOMENTS)
        for j in range(n_moments):
            column = target + 8 * ((1 + j) * stride + begin)
            out = read(job, _BLOCK_MOMENTS) + 16 * (block * n_moments + j)
            call(read(job, MOMENTS), (weights + 8 * begin, column, end - begin, out))
    write(sums, _STATUS, status)


@borrowing
def _claim_blocks(job: int, n_blocks: int, first: int) -> None:
    for i in range(n_blocks):
        block = (first + i) % n_blocks
        if read(job, _CLAIMS + block) and exchange(job, _CLAIMS + block, 0):
            _run_block(job, block)
            increase(job, _N_DONE, 1)


@borrowing
def _help(job: Indices, first: int) -> None:
    shared = np.int64(job.ctypes.data)
    while read(shared, _IS_SHARED):
        _claim_blocks(shared, len(job) - _CLAIMS, first)
        call(job[YIELD], (0,))


@contextmanager
def shared_among(job: Indices, n_threads: int) -> Iterator[Indices]:
    """A copy of `job` that up to `n_threads` − 1 helper threads work on meanwhile."""
    job, n_blocks = job.copy(), len(job) - _CLAIMS
    n_threads = min(n_threads, n_blocks)
    _help(job, 0)  # returns at once; compiles here, where Ctrl-C can reach
    try:
        job[_IS_SHARED] = 1
        for i in range(1, n_threads):  # each starts at its own blocks, which stay in its cache
            start_helper(_help, job, i * n_blocks // n_threads)
        yield job
    finally:
        job[_IS_SHARED] = 0


@borrowing
def totals(sums: Floats) -> tuple[float, float]:
    """The log of the sum of the weights, and their effective number."""
    top = _top(sums)
    if top == -np.inf:
        return top, 0.0
    total = squares = 0.0
    for at in range(0, len(sums), N_SUMS):
        factor = 1.0 if sums[at + _TOP] == top else math.exp(sums[at + _TOP] - top)
        total += factor * sums[at + _TOTAL]
        squares += factor * factor * sums[at + _SQUARES]
    return top + math.log(total), total * total / squares


@borrowing
def ask_for_moments(job: Indices, width: int, room: Floats) -> None:
    """Have sweeps write each block's mean and variance of `width` components to `room`."""
    job[_N_MOMENTS], job[_BLOCK_MOMENTS] = width, room.ctypes.data


@borrowing
def pool_moments(sums: Floats, by_block: Floats, out: Floats) -> None:
    """Combine the blocks' means and variances, which alternate as they do in `out`."""
    top, total = _top(sums), 0.0
    for j in range(len(out)):
        out[j] = 0.0
    for block in range(len(sums) // N_SUMS):
        weight = math.exp(sums[N_SUMS * block + _TOP] - top) * sums[N_SUMS * block + _TOTAL]
        if weight > 0:
            total += weight
            share = weight / total
            for j in range(0, len(out), 2):
                at = block * len(out) + j
                gap = by_block[at] - out[j]
                out[j] += share * gap
                out[j + 1] += share * (by_block[at + 1] - out[j + 1] + (1 - share) * gap * gap)


@borrowing
def level(weights: Floats, sums: Floats) -> float:
    """Bring the blocks' weights, each relative to its own largest, to one scale; return the sum."""
    top, total, size = _top(sums), 0.0, block_size(len(weights))
    for at in range(0, len(sums), N_SUMS):
        if sums[at + _TOP] != top:
            factor, begin = math.exp(sums[at + _TOP] - top), at // N_SUMS * size
            part = weights[begin : begin + size]
            for i in range(len(part)):
                part[i] *= factor
            sums[at + _TOP], sums[at + _TOTAL] = top, factor * sums[at + _TOTAL]
            sums[at + _SQUARES] *= factor * factor
        total += sums[at + _TOTAL]
    return total


@borrowing
def _top(sums: Floats) -> float:
    top = -np.inf
    for at in range(0, len(sums), N_SUMS):
        top = max(top, sums[at + _TOP])
    return top


@borrowing
def fill_uniforms(job: Indices, out: Floats, count: int, key: int, t: int) -> None:
    """Write at least `count` uniform numbers to `out`, which is padded to whole vectors."""
    call(job[UNIFORMS], (out.ctypes.data, count, key, t))


@borrowing
def take_logarithms(job: Indices, values: Floats) -> None:
    """Replace `values`, which are padded to whole vectors, by their logarithms."""
    call(job[LOGARITHMS], (values.ctypes.data, len(values)))
