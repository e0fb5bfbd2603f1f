"""Calls, results and exceptions as bytes, so that classes from a notebook can cross to a worker.

cloudpickle sends such a class by value, and loading it where it is already known would overwrite
its methods with copies, even while another thread is using them. So each call gets classes of its
own, and a reply names each class of the call by its position.
"""

import contextlib
import io
import marshal
import pickle
import re
from collections.abc import Callable
from types import CodeType
from typing import Any

import cloudpickle

from feynkac.errors import FeynkacError


class _CallPickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.classes: list[type] = []

    def reducer_override(self, obj: Any) -> Any:
        if type(obj) is CodeType:  # cloudpickle would drop the file's name, which errors quote
            with contextlib.suppress(ValueError):
                return marshal.loads, (marshal.dumps(obj),)
        reduced = super().reducer_override(obj)
        if not isinstance(obj, type):
            return reduced
        self.classes.append(obj)
        if reduced is NotImplemented:  # it goes by name
            return reduced
        build, arguments, *state = reduced
        return build, tuple(None if _is_tracking_id(a) else a for a in arguments), *state


def _is_tracking_id(argument: object) -> bool:
    """Whether this is the UUID by which cloudpickle would recognise a class that it has loaded."""
    return isinstance(argument, str) and re.fullmatch("[0-9a-f]{32}", argument) is not None


class _ReplyPickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, classes: list[type]) -> None:
        super().__init__(file)
        self._positions = {id(kind): position for position, kind in enumerate(classes)}

    def persistent_id(self, obj: Any) -> int | None:
        return self._positions.get(id(obj))


class _ReplyUnpickler(pickle.Unpickler):
    def __init__(self, reply: bytes, classes: list[type]) -> None:
        super().__init__(io.BytesIO(reply))
        self._classes = classes

    def persistent_load(self, pid: int) -> type:
        return self._classes[pid]


def pack_call(function: Callable[[Any], Any], task: Any) -> tuple[bytes, list[type]]:
    """The bytes of a call, and the classes in it, which `open_reply` needs."""
    file = io.BytesIO()
    pickler = _CallPickler(file)
    try:
        pickler.dump((function, task))
    except (TypeError, pickle.PicklingError) as error:
        error.add_note(
            "With executor=, the model and all it refers to are sent to the workers. Keep open "
            "files, locks and connections out of it."
        )
        raise
    classes = list(pickler.classes)
    pickler.dump(classes)
    return file.getvalue(), classes


def open_call(parcel: bytes) -> tuple[Callable[[Any], Any], Any, list[type]]:
    """The function, the task and the worker's copies of the classes."""
    unpickler = pickle.Unpickler(io.BytesIO(parcel))
    function, task = unpickler.load()
    return function, task, unpickler.load()


def pack_result(result: Any, classes: list[type]) -> bytes:
    """The reply of a task that succeeded."""
    return _pack((result, None), classes)


def pack_error(error: Exception, trace: str, classes: list[type]) -> bytes:
    """The reply of a task that failed, with as much of `error` as survives the journey."""
    kind = type(error)
    for form in (error, _Bare(kind, error.args, vars(error)), _Bare(kind, (str(error),), {})):
        try:
            reply = _pack((form, trace), classes)
            if str(_ReplyUnpickler(reply, classes).load()[0]) == str(error):
                return reply
        except Exception:
            continue
    return _pack((FeynkacError(f"A worker raised {kind.__name__}: {error}"), trace), classes)


def open_reply(reply: bytes, classes: list[type]) -> Any:
    """Return the task's result, or raise its exception."""
    value, trace = _ReplyUnpickler(reply, classes).load()
    if trace is None:
        return value
    raise value from WorkerTraceback(f"\n{trace}")


class WorkerTraceback(Exception):
    """Shows where in a worker an exception arose."""


class _Bare:
    """Pickles as an exception built without ``__init__``, which may not accept its own args."""

    def __init__(self, kind: type, args: tuple[Any, ...], state: dict[str, Any]) -> None:
        self._parts = kind, args, state

    def __reduce__(self) -> tuple[Any, ...]:
        return _bare_exception, self._parts


def _bare_exception(kind: type[Exception], args: tuple[Any, ...], state: dict[str, Any]) -> Any:
    error = kind.__new__(kind, *args)
    vars(error).update(state)
    return error


def _pack(reply: tuple[Any, str | None], classes: list[type]) -> bytes:
    file = io.BytesIO()
    _ReplyPickler(file, classes).dump(reply)
    return file.getvalue()
