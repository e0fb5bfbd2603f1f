"""Tells whoever is listening, such as a progress bar, that machine code is being made."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[], None] | None] = ContextVar("listener", default=None)


def announce_compiling() -> None:
    """Say that the cache had nothing, and a wait is about to begin."""
    if (listener := _listener.get()) is not None:
        listener()


@contextmanager
def on_compiling(listener: Callable[[], None]) -> Iterator[None]:
    """Call `listener` whenever the enclosed code starts to compile something."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
