"""Operations that work alike on NumPy arrays and on the tracer's stand-ins for them.

Distributions, models and Feynman–Kac classes are written once for both engines. NumPy's own
functions already dispatch to stand-ins; this module adds what NumPy has no function for:
conversion, checks and loops.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from feynkac.errors import FeynkacError, ModelError

Array: TypeAlias = Any
"""A number, a NumPy array, or a stand-in for either."""
Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]
LoopBody: TypeAlias = Callable[[tuple[Array, ...]], tuple[Sequence[Array], Array]]
RepeatBody: TypeAlias = Callable[[Array, list[Array]], Sequence[Array]]

_violations: ContextVar[list[Array] | None] = ContextVar("violations", default=None)


class StandIn:
    """Base class of the symbolic values that the compiled engine passes to a model."""

    __slots__ = ()

    def record_check(self, message: str, error: type[FeynkacError]) -> None:
        """Have the kernel fail wherever this condition is false."""
        raise NotImplementedError

    def index_into(self, table: Array, key: Any) -> Array:
        """Record ``table[key]``, where `key` is this or a tuple that holds it."""
        raise NotImplementedError

    def with_tables(self, value: Any) -> Any:
        """A function or a model, made to let this index the arrays that it names."""
        return value

    def as_numpy(self) -> Array:
        """The same value as a NumPy scalar or array, if it stands for a Python number."""
        return self

    def holds_integers(self) -> bool:
        """Whether the values are whole numbers, whatever particles are given."""
        return False

    def as_literal(self) -> Array:
        """The plain 0.0 or 1.0 if ``zeros_like`` or ``ones_like`` made this, and else itself."""
        return self

    def record_loop(
        self, body: LoopBody, state: Sequence[Array], limit: Array
    ) -> tuple[Array, ...]:
        """Record `iterate` as a loop in the kernel."""
        raise NotImplementedError


class Overlay(StandIn):
    """A stand-in that is made of arrays or of other stand-ins, which leave its operations to it."""

    __slots__ = ()

    def unwrapped(self) -> Array:
        """The plain values, for where it cannot be used as it is."""
        raise NotImplementedError


class Wrapper:
    """Base class of what stands for an array without being one, as a named state does."""

    __slots__ = ()

    def unwrapped(self) -> Array:
        """The array."""
        raise NotImplementedError


def is_traced(value: object) -> bool:
    """Whether `value` is a stand-in."""
    return issubclass(type(value), StandIn)


def as_array(value: Any) -> Array:
    """Like `numpy.asarray`, but numbers and stand-ins pass, also inside nested lists."""
    kind = type(value)
    if kind is float or kind is int or issubclass(kind, StandIn):
        return value
    if kind is np.ndarray:
        # np.array([a, b]) makes an array of objects from stand-ins for parameters.
        has_stand_ins = value.dtype.hasobject and any(map(is_traced, value.flat))
        return as_numpy(value.tolist()) if has_stand_ins else value
    if issubclass(kind, Wrapper):
        return value.unwrapped()
    if kind is list or kind is tuple:
        items = [as_array(item) for item in value]
        if any(map(is_traced, items)):
            return np.stack(items)
    return np.asarray(value)[()]


def as_numpy(value: Any) -> Array:
    """`as_array`, but a Python number becomes a NumPy scalar, which has a shape and a dtype."""
    value = as_array(value)
    if type(value) is float or type(value) is int:
        return np.asarray(value)[()]
    return value.as_numpy() if is_traced(value) else value


def integers_if_whole(values: Array) -> Array:
    """A copy of `values`, in int64 if that changes none of them."""
    if is_traced(values):
        is_whole = values.holds_integers()
    else:
        is_whole = (
            values.dtype.kind != "f"
            or ((np.trunc(values) == values) & (abs(values) <= 2**53)).all()
        )
    return values.astype(np.int64 if is_whole else np.float64)


def shape_of(value: Array) -> tuple[int, ...]:
    """`numpy.shape` for the output of `as_array`, without the cost of dispatch."""
    return getattr(value, "shape", ())


def private_copy(value: Array) -> Array:
    """A copy that a user's method may edit in place. `None` passes."""
    return None if value is None else value.copy()


def read_only(array: np.ndarray) -> np.ndarray:
    """A view of `array` that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view


def as_writable(array: np.ndarray) -> np.ndarray:
    """A view of `array` that is not marked read-only, if its memory allows that.

    numba compiles a function afresh for read-only arrays, even if it only reads them.
    """
    view = array.view()
    with suppress(ValueError):
        view.flags.writeable = True
    return view


def columns(x: Array) -> list[Array]:
    """The components along the last axis."""
    return [x[..., j] for j in range(x.shape[-1])]


def from_columns(components: Sequence[Array]) -> Array:
    """Broadcast the components against each other and stack them along a new last axis."""
    if len({shape_of(component) for component in components}) > 1:
        components = np.broadcast_arrays(*components)
    return np.stack(components, axis=-1)


def require(
    ok: Array, message: str, value: Array = None, error: type[FeynkacError] = ModelError
) -> None:
    """Raise `error` unless `ok` holds everywhere; when tracing, leave the test to the kernel.

    `message` states the rule ("Normal's scale must not be negative"). The first offending
    element of `value` is added to it.
    """
    if ok is True or ok is np.True_:
        return
    violations = _violations.get()
    if violations is not None and error is ModelError and shape_of(ok):
        violations.append(ok)
    elif issubclass(type(ok), StandIn):
        ok.record_check(message, error)
    elif ok is False or np.count_nonzero(ok) < ok.size:  # quicker than all() on a few particles
        if value is not None and not is_traced(value):
            values, passed = np.broadcast_arrays(value, ok)
            message = f"{message}, but it is {values[~passed].flat[0]}"
        raise error(f"{message}.")


@contextmanager
def tolerating_violations() -> Iterator[list[Array]]:
    """Collect the array conditions given to `require`, in place of raising a `ModelError`.

    For trial points, such as those of a Newton search, where an invalid value is no fault.
    """
    conditions: list[Array] = []
    token = _violations.set(conditions)
    try:
        yield conditions
    finally:
        _violations.reset(token)


def all_of(conditions: Iterable[Array]) -> Array:
    """Where every one of the `conditions` holds."""
    first, *others = [*conditions] or [np.True_]
    return functools.reduce(operator.and_, others, first)


def all_hold(conditions: list[Array], n: int) -> Array:
    """For which of `n` particles all the `conditions` from `tolerating_violations` hold."""
    return all_of(_by_particle(condition, n) for condition in conditions)


def _by_particle(condition: Array, n: int) -> Array:
    if condition.shape[0] != n:
        return condition.all()
    return condition.all(axis=tuple(range(1, condition.ndim))) if condition.ndim > 1 else condition


def iterate(body: LoopBody, state: Sequence[Array], limit: Array) -> tuple[Array, ...]:
    """Apply ``state, done = body(state)`` to each particle until it is done, or `limit` times.

    Every item of `state` has shape ``(n,)`` and `body` draws no random numbers. A particle keeps
    the state returned with its first true `done`, so its result does not depend on the others.
    `limit` may differ by particle. When tracing, at least one item must be a stand-in.
    """
    for item in state:
        if is_traced(item):
            return item.record_loop(body, state, limit)
    return iterate_eagerly(body, state, limit)


def iterate_eagerly(body: LoopBody, state: Sequence[Array], limit: Array) -> tuple[Array, ...]:
    """`iterate` as a Python loop."""
    current = tuple(state)
    finished, n_passes = np.less_equal(limit, 0), 0
    while not finished.all():
        proposed, done = body(current)
        current = tuple(
            np.where(finished, old, new) for old, new in zip(current, proposed, strict=True)
        )
        n_passes += 1
        finished = finished | done | np.less_equal(limit, n_passes)
    return current


def where_needed(
    is_needed: Array, compute: Callable[[], Sequence[Array]], otherwise: Sequence[Array]
) -> tuple[Array, ...]:
    """``np.where(is_needed, compute(), otherwise)``, item by item, for a `compute` that is dear.

    It is skipped for any batch of particles of which none needs it. Every item has shape ``(n,)``,
    and when tracing, at least one of `otherwise` must be a stand-in.
    """
    return iterate(lambda _: (compute(), True), otherwise, np.where(is_needed, 1, 0))


def repeat(
    body: RepeatBody, state: Sequence[Array], first: Array, stop: Array, rng: np.random.Generator
) -> list[Array]:
    """Apply ``state = body(k, state)`` for each k from `first` up to `stop`.

    Every item of `state` has one row a particle. `first` and `stop` may depend on the step, and
    `body` may branch on k and draw from `rng`. When tracing, this is a loop in the kernel, which
    takes as long to compile however many passes it makes.
    """
    if (record := getattr(rng, "record_repeat", None)) is not None:
        return record(body, state, first, stop)
    for k in range(first, stop):
        state = body(k, list(state))
    return list(state)


def as_drawn(value: Array, rng: np.random.Generator) -> Array:
    """`value`, which is about to be copied to every particle in place of a draw from `rng`.

    When tracing, the kernel then makes the copies. A sampler would otherwise keep an array of
    them for each of its parameter values.
    """
    record = getattr(rng, "record_value", None)
    return value if record is None else record(value)


def call_for_step(method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call a model's `method`, whose first argument, if it has any, is the step."""
    if arguments and is_traced(arguments[0]):
        method = arguments[0].with_tables(method)
    return method(*arguments, **options)


def lookup(table: Array, index: Array) -> Array:
    """``table[index]``, also where a plain array meets a traced index."""
    return index.index_into(table, index) if is_traced(index) else table[index]
