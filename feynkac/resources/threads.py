"""Helper threads that are cheap to call on, and safe across Ctrl-C and forks.

A `concurrent.futures` pool would keep its threads for good, hang after a fork, and take locks
that Ctrl-C can leave broken. Nobody waits for these threads: the caller does whatever work they
have not claimed.
"""

import _thread
import contextlib
import ctypes
import functools
import os
from collections.abc import Callable
from queue import Empty, SimpleQueue
from typing import Any

_PATIENCE = 0.5  # seconds for which an idle thread waits for another call
_idle: list[SimpleQueue[Any]] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def start_helper(function: Callable[..., Any], *arguments: Any) -> None:
    """Have another thread call `function`."""
    try:
        inbox = _idle.pop()
    except IndexError:
        inbox = SimpleQueue()
        _thread.start_new_thread(_work, (inbox,))
    inbox.put((function, arguments))


@functools.cache
def yield_address() -> int:
    """The C function by which a waiting thread gives way to others."""
    windows = getattr(ctypes, "windll", None)
    give_way = windows.kernel32.SwitchToThread if windows else ctypes.CDLL(None).sched_yield
    return ctypes.cast(give_way, ctypes.c_void_p).value or 0


def _work(inbox: SimpleQueue[Any]) -> None:
    while True:
        try:
            function, arguments = inbox.get(timeout=_PATIENCE)
        except Empty:
            with contextlib.suppress(ValueError):
                _idle.remove(inbox)
            return
        function(*arguments)
        del function, arguments
        _idle.append(inbox)
