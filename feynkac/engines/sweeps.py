"""One pass over a cloud: run a program on each block of particles, and weigh the block.

Blocks are fixed, and their sums are combined in order, so threads cannot change a result.
Helper threads watch a shared `job` array and claim blocks from it; the filter's own thread
claims them too, so it never waits for a helper that has not started.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numba.extending import overload

from feynkac.arrays import Floats, Indices
from feynkac.engines.compiled.codegen.library import LOGARITHMS, MOMENTS, UNIFORMS, WEIGH, addresses
from feynkac.engines.compiled.program import entry_for
from feynkac.native import borrowing, callable_natively, part_of_caller
from feynkac.native.pointers import call, exchange, increase, read, reinterpret, write
from feynkac.native.shortcuts import known_options
from feynkac.resources.threads import start_helper, yield_address

# How a sweep or a step can end. A kernel has further statuses, for a NaN or a failed check.
OK = 0
NO_KERNEL = 3  # the model raised when this step was traced
ALL_DEAD = 4  # every particle has weight zero
RAISED = 5  # the model raised on the NumPy engine

Runnable: TypeAlias = int | Callable[[int, int, Floats, Floats, float], int]
"""A compiled program's address or, outside native code, a `NumpyProgram`."""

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
    job[:YIELD], job[YIELD] = addresses(), yield_address()
    return new_job_like(job, stride)


@callable_natively
def new_job_like(job: Indices, stride: int) -> Indices:
    """A job for clouds of another size."""
    other = np.zeros(_CLAIMS + count_blocks(stride), np.int64)
    for field in range(YIELD + 1):
        other[field] = job[field]
    return other


class Tally(NamedTuple):
    """What a sweep needs besides the clouds, and where it leaves the weights that it finds."""

    job: Indices
    """Describes the current sweep to the threads that share it."""
    weights: Floats
    """The weights, each relative to the largest in its block. If empty, nothing is weighed."""
    sums: Floats
    """For each block, its largest log-weight, Σw, Σw² and its status."""
    moments: Floats
    """For each block, a row with the mean and variance of as many components as fit."""


@callable_natively
def new_tally(job: Indices, n_weights: int, n_moments: int) -> Tally:
    """A tally for the clouds of `job`. `n_weights` is their stride, or 0 to weigh nothing."""
    n_blocks = len(job) - _CLAIMS
    sums, moments = np.empty(N_SUMS * n_blocks), np.empty((n_blocks, 2 * n_moments))
    return Tally(job, np.empty(n_weights), sums, moments)


def sweep(
    program: Runnable, t: int, key: int, source: Floats, target: Floats, shift: float, tally: Tally
) -> int:
    """Run `program` on the cloud `source`, write the cloud `target`, and return a status.

    `shift` is subtracted from every log-weight. The new weights are added up in `tally`.
    """
    if callable(program):
        status, program = program(t, key, source, target, shift), 0
        if status:
            return status
    return _sweep(program, t, key, source, target, shift, *tally)


@overload(sweep, known_options(_nrt=False, forceinline=True), strict=False)  # type: ignore[arg-type]
def _sweep_natively(*_: Any) -> Callable[..., int]:
    """In native code, a program is always an address."""
    return lambda program, t, key, source, target, shift, tally: _sweep(
        program, t, key, source, target, shift, tally.job, tally.weights, tally.sums, tally.moments
    )


@borrowing
def _sweep(
    program: int,
    t: int,
    key: int,
    source: Floats,
    target: Floats,
    shift: float,
    job: Indices,
    weights: Floats,
    sums: Floats,
    moments: Floats,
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
    job[_N_MOMENTS] = min(moments.shape[1] // 2, len(target) - 1)
    job[_BLOCK_MOMENTS] = moments.ctypes.data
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


@part_of_caller
def weigh(cloud: Floats, tally: Tally) -> None:
    """Add up the weights of `cloud` in `tally`, without running any program."""
    sweep(0, 0, 0, cloud, cloud, 0.0, tally)


@callable_natively
def _run_block(job: int | np.int64, block: int) -> None:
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


@callable_natively
def _claim_blocks(job: int | np.int64, n_blocks: int, first: int) -> None:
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
def shared_among(tally: Tally, n_threads: int) -> Iterator[Tally]:
    """A `tally` whose sweeps are shared with up to `n_threads` − 1 helper threads meanwhile."""
    job, n_blocks = tally.job.copy(), len(tally.job) - _CLAIMS
    n_threads = min(n_threads, n_blocks)
    _help(job, 0)  # returns at once; compiles here, where Ctrl-C can reach
    try:
        job[_IS_SHARED] = 1
        for i in range(1, n_threads):  # each starts at its own blocks, which stay in its cache
            start_helper(_help, job, i * n_blocks // n_threads)
        yield tally._replace(job=job)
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
                gap = by_block[block, j] - out[j]
                out[j] += share * gap
                out[j + 1] += share * (
                    by_block[block, j + 1] - out[j + 1] + (1 - share) * gap * gap
                )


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


@callable_natively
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
