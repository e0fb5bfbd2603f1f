"""Runs tasks on any `concurrent.futures.Executor`."""

import multiprocessing
import signal
import threading
import traceback
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, TypeVar

from feynkac.resources.limits import default_threads

TaskT = TypeVar("TaskT")
ResultT = TypeVar("ResultT")
_POLL_SECONDS = 0.1


def map_tasks(
    function: Callable[[TaskT], ResultT], tasks: Iterable[TaskT], executor: Any
) -> list[ResultT]:
    """``[function(task) for task in tasks]``, on `executor` unless that is `None`.

    The first task to fail, in order, has its exception raised here. That, or Ctrl-C, cancels the
    tasks that have not started.

    Examples
    --------
    >>> with ThreadPoolExecutor(2) as pool:
    ...     map_tasks(lambda x: x * x, [1, 2, 3], pool)
    [1, 4, 9]
    """
    if executor is None:
        return [function(task) for task in tasks]
    executor = _as_executor(executor)
    futures: list[Future[Any]] = []
    try:
        if isinstance(executor, ThreadPoolExecutor):
            futures.extend(executor.submit(function, task) for task in tasks)
            return [_result(future) for future in futures]
        from feynkac.resources import parcels

        classes = []
        for task in tasks:
            parcel, sent = parcels.pack_call(function, task)
            classes.append(sent)
            # Dask merges calls whose arguments are equal, also with one it is just releasing.
            futures.append(executor.submit(_feynkac_task, parcel, uuid.uuid4().hex))
        return [parcels.open_reply(_result(f), c) for f, c in zip(futures, classes, strict=True)]
    finally:
        for future in futures:
            future.cancel()


def worker_count(executor: Any) -> int:
    """A best guess at how many tasks `executor` runs at once."""
    if executor is None:
        return 1
    executor = _as_executor(executor)
    client = getattr(executor, "_client", None)
    if hasattr(client, "nthreads"):
        return max(sum(client.nthreads().values()), 1)  # type: ignore[union-attr]
    count = getattr(executor, "_max_workers", None)
    return count if isinstance(count, int) and count > 0 else default_threads()


def _as_executor(executor: Any) -> Any:
    if not isinstance(executor, type):
        if hasattr(executor, "get_executor"):
            return executor.get_executor()
        if hasattr(executor, "submit"):
            return executor
    raise TypeError(
        "executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor() or Dask's "
        f"client.get_executor(), not {executor!r}."
    )


def _result(future: Future[Any]) -> Any:
    # A wait with no timeout does not return for Ctrl-C on every platform.
    while not future.done():
        wait([future], timeout=_POLL_SECONDS)
    return future.result()


def _feynkac_task(parcel: bytes, _unique: str) -> bytes:
    """What a worker runs."""
    from feynkac.resources import parcels

    classes: list[type] = []
    try:
        with _interruptible():
            function, task, classes = parcels.open_call(parcel)
            return parcels.pack_result(function(task), classes)
    except Exception as error:
        return parcels.pack_error(error, traceback.format_exc(), classes)


@contextmanager
def _interruptible() -> Iterator[None]:
    """In a pool's process, let Ctrl-C stop a task but not the idle worker.

    Ctrl-C reaches every process of a terminal, and a pool that has lost a worker is broken.
    """
    is_main = threading.current_thread() is threading.main_thread()
    handler = signal.getsignal(signal.SIGINT)
    if not (is_main and multiprocessing.parent_process()) or handler not in _OUR_HANDLERS:
        yield
        return
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, _carry_on)


def _carry_on(_signal: int, _frame: Any) -> None:
    """Handle Ctrl-C in an idle worker by doing nothing."""


_OUR_HANDLERS = (signal.default_int_handler, _carry_on)
