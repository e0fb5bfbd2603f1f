"""Many compiled filters taken forward in native code, on several threads.

Python traces one filter after another while the other threads run those that are ready. Threads
claim whole filters, and a filter's result depends on its own key alone.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.engines import sweeps
from feynkac.engines.filters import WORK_PER_CALL
from feynkac.engines.loop import run_steps
from feynkac.engines.records import Policy, Programs, Steps, keep_only, new_scratch
from feynkac.native import native
from feynkac.native.pointers import call, increase, read, write
from feynkac.resources.threads import start_helper

_NEXT, _N_READY, _N_DONE, _IS_CANCELLED = range(4)
_PATIENCE = 2000  # times to give way while helpers start: about a millisecond
_THREADED_WORK = 2_000_000  # particles × steps × nodes, below which starting a thread is a loss


def run_filters(
    owners: Any,
    prepare: Callable[[int], None] | None,
    programs: np.ndarray,
    keys: Indices,
    policy: Policy,
    start: int,
    stop: int,
    clouds: np.ndarray,
    records: Floats,
    out: np.ndarray,
    out_records: Floats,
    size: int,
    n_threads: int,
) -> np.ndarray:
    """Take each filter from `start` to `stop`, and return which of them got there.

    Row f of `programs` has the addresses of filter f's programs to move and to look ahead, or
    zeros to skip it; ``prepare(f)`` fills it in, and `owners` keeps those programs alive.
    `clouds` is read at ``f % len(clouds)``, so one
    blank cloud can start them all. `size` is the programs' number of nodes.
    """
    count, work = len(programs), size * out.shape[2] * (stop - start)
    queue, is_through = np.zeros(4, np.int64), np.zeros(count, bool)
    given = (
        queue,
        programs,
        keys,
        policy,
        start,
        stop,
        clouds,
        records,
        out,
        out_records,
        is_through,
    )
    job = sweeps.new_job(out.shape[2])
    _serve(0, job, *given)  # compiles here, where Ctrl-C can reach
    try:
        n_helpers = min(n_threads, count) - 1 if work * count >= _THREADED_WORK else 0
        for _ in range(n_helpers):
            start_helper(_help, owners, count, job.copy(), *given)
        if prepare and n_helpers:
            _let_helpers_start(job, queue, n_helpers)
        for f in range(count if prepare else 0):
            prepare(f)  # type: ignore[misc]
            _publish(queue, f + 1)
        _publish(queue, count)
        while not _serve(max(1, WORK_PER_CALL // work), job, *given):
            pass
    finally:
        queue[_IS_CANCELLED] = 1
    return is_through


def _help(owners: Any, *given: Any) -> None:
    """Serve from another thread, holding `owners` even if the caller has been interrupted."""
    _serve(*given)


@native
def _let_helpers_start(job: Indices, queue: Indices, n_helpers: int) -> None:
    """Release the GIL, which tracing would keep from them, until each has claimed a filter."""
    for _ in range(_PATIENCE):
        if read(np.int64(queue.ctypes.data), _NEXT) >= n_helpers:
            break
        call(job[sweeps.YIELD], (0,))


@native
def _publish(queue: Indices, n_ready: int) -> None:
    write(np.int64(queue.ctypes.data), _N_READY, n_ready)


@native
def _serve(
    limit: int,
    job: Indices,
    queue: Indices,
    programs: np.ndarray,
    keys: Indices,
    policy: Any,
    start: int,
    stop: int,
    clouds: np.ndarray,
    records: Floats,
    out: np.ndarray,
    out_records: Floats,
    is_through: np.ndarray,
) -> bool:
    """Run up to `limit` filters. If none is left to claim, wait for the rest and return true."""
    shared, count = np.int64(queue.ctypes.data), len(programs)
    scratch = new_scratch(job, policy.n, out.shape[1], out.shape[2], out_records.shape[1])
    no_reference = np.empty((0, 0))
    for _ in range(limit):
        f = increase(shared, _NEXT, 1)
        while read(shared, _N_READY) <= f if f < count else read(shared, _N_DONE) < count:
            if read(shared, _IS_CANCELLED):
                return True
            call(job[sweeps.YIELD], (0,))
        if f >= count or read(shared, _IS_CANCELLED):
            return True
        if programs[f, 0]:
            reached, _, _ = run_steps(
                Programs(programs[f, 0], programs[f, 1], np.int64(0)),  # type: ignore[arg-type]
                policy,
                None,
                Steps(keys[f], start, stop, no_reference),
                clouds[f % len(clouds)],
                records[f],
                keep_only(out[f], out_records[f : f + 1]),
                scratch,
            )
            is_through[f] = reached == stop
        increase(shared, _N_DONE, 1)
    return False
