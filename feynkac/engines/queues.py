"""Shares the rows of a batch among threads, in native code.

A *server* is a native function ``serve(limit, queue, *arguments)``. It takes rows by `claim` and
reports each by `finish`, until it has done `limit` of them or none is left. It returns whether
none is. A row's result must depend on that row alone, so that threads cannot change it.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from feynkac.arrays import Indices
from feynkac.native import borrowing
from feynkac.native.pointers import call, increase, read, write
from feynkac.resources.threads import start_helper, yield_address

WORK_PER_CALL = 100_000_000  # particles × steps × nodes
_COUNT, _N_CLAIMED, _N_READY, _N_DONE, _IS_CANCELLED, _YIELD = range(6)
_PATIENCE = 2000  # times to give way while helpers start: about a millisecond
_THREADED_WORK = 600_000  # nodes × particles × steps, below which waking a thread is a loss


def serve_all(
    serve: Callable[..., bool],
    arguments: tuple[Any, ...],
    count: int,
    work: int,
    n_threads: int,
    *,
    memory: object = None,
    ready: Iterable[int] | None = None,
) -> None:
    """Have `serve` do `count` rows of `work` each, on up to `n_threads` threads.

    `memory` is whatever the rows' addresses point into. If some rows must first be prepared in
    Python, `ready` does that, and yields the number of rows that are ready so far; the other
    threads start on those meanwhile.
    """
    queue = np.array([count, 0, count if ready is None else 0, 0, 0, yield_address()])
    n_helpers = min(n_threads, count) - 1 if work * count >= _THREADED_WORK else 0
    try:
        if n_helpers:
            serve(0, queue, *arguments)  # compiles here, where Ctrl-C can reach
        for _ in range(n_helpers):
            start_helper(_help, memory, serve, count, queue, *arguments)
        if ready is not None:
            _wait_for(queue, _N_CLAIMED, n_helpers, _PATIENCE)  # Python would keep the GIL
            for n_ready in ready:
                _publish(queue, n_ready)
            _publish(queue, count)
        while not serve(max(1, WORK_PER_CALL // work), queue, *arguments):
            pass
        while n_helpers and not _wait_for(queue, _N_DONE, count, _PATIENCE):
            pass
    finally:
        queue[_IS_CANCELLED] = 1


def _help(memory: object, serve: Callable[..., bool], *arguments: Any) -> None:
    """Serve from another thread, and hold `memory` even if the caller has been interrupted."""
    serve(*arguments)


@borrowing
def claim(queue: Indices) -> int:
    """The next row, once it is ready, or −1 if there is none."""
    shared = np.int64(queue.ctypes.data)
    row = increase(shared, _N_CLAIMED, 1)
    while row < queue[_COUNT] and not read(shared, _IS_CANCELLED):
        if row < read(shared, _N_READY):
            return row
        call(queue[_YIELD], (0,))
    return -1


@borrowing
def finish(queue: Indices) -> None:
    """Count a claimed row as done."""
    increase(np.int64(queue.ctypes.data), _N_DONE, 1)


@borrowing
def _publish(queue: Indices, n_ready: int) -> None:
    write(np.int64(queue.ctypes.data), _N_READY, n_ready)


@borrowing
def _wait_for(queue: Indices, field: int, least: int, patience: int) -> bool:
    """Give way to other threads until a `field` reaches `least`, and say whether it has."""
    for _ in range(patience):
        if read(np.int64(queue.ctypes.data), field) >= least:
            return True
        call(queue[_YIELD], (0,))
    return False
