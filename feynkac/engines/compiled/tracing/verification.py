"""Checks a trace against the model itself, run by NumPy on real particles with the same draws."""

import functools
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from feynkac.arrays import Array, as_array
from feynkac.distributions.family import as_shape
from feynkac.engines.compiled.graph import DTYPES, Layout
from feynkac.engines.compiled.program import Variant
from feynkac.engines.compiled.tracing.generator import Draws
from feynkac.engines.compiled.tracing.interpreter import Interpreter
from feynkac.engines.tasks import Task
from feynkac.errors import DataError, ModelError
from feynkac.feynman_kac import FeynmanKac

_MAX_PARTICLES = 8192
_TOLERANCE = 1e-6

# Only the agreement matters, so each draw is any smooth function of its parameters and a uniform.
_MOCK_DRAWS: dict[str, Callable[..., Any]] = {
    "uniform": lambda u: u,
    "normal": lambda u: 4 * u - 2,
    "gamma": lambda u, shape: shape * (0.5 + u),
    "poisson": lambda u, rate: np.floor(rate * (0.5 + u) + u).astype(np.int64),
    "binomial": lambda u, n, p: np.floor(np.floor(n) * p + u).astype(np.int64),
    "point": lambda u, *_: u,
    "poisson_at": lambda _, *given: _MOCK_DRAWS["poisson"](*given),
    "binomial_at": lambda _, *given: _MOCK_DRAWS["binomial"](*given),
}


class _Replay(Draws):
    """Gives the same numbers whether a vector is drawn at once or one component at a time."""

    def __init__(self, n: int) -> None:
        self._n, self._source = n, np.random.Generator(np.random.SFC64(0))

    def draw_for_each(self, name: str, *parameters: Array) -> Array:
        """One draw for each particle, as a node of the graph makes it."""
        return self._draw(name, self._n, *parameters)

    def _draw(self, name: str, size: Any, *parameters: Any) -> Any:
        shape = as_shape(size)
        axis = shape.index(self._n)
        others = shape[:axis] + shape[axis + 1 :]
        u = self._source.random(math.prod(shape)).reshape(*others, self._n)
        return _MOCK_DRAWS[name](np.moveaxis(u, -1, axis), *parameters)


class _Compared(_Replay):
    """Also makes the first call from each place in the model of a real `Generator`.

    The trace and the replay share their methods, so only this can show that NumPy rejects a call,
    or answers it with another shape or type.
    """

    def __init__(self, n: int) -> None:
        super().__init__(n)
        self._places: set[tuple[object, int]] = set()

    def compare(self, name: str, *arguments: Any, **options: Any) -> Any:
        """Call the method `name`. Raises what NumPy raises, or `TypeError` if they differ."""
        found, caller = getattr(Draws, name)(self, *arguments, **options), sys._getframe(1)
        place = caller.f_code, caller.f_lasti
        if place not in self._places and caller.f_globals.get("__name__") != Draws.__module__:
            self._places.add(place)
            wanted = np.asarray(getattr(np.random.default_rng(0), name)(*arguments, **options))
            if (found.shape, found.dtype) != (wanted.shape, wanted.dtype):
                raise TypeError(f"rng.{name} gives {wanted.dtype} of shape {wanted.shape}")
        return found


for _name in vars(Draws).keys() & vars(np.random.Generator).keys() - {"random", "standard_normal"}:
    if not _name.startswith("_"):
        setattr(_Compared, _name, functools.partialmethod(_Compared.compare, _name))


def agrees_with_numpy(
    subject: FeynmanKac, task: Task, variant: Variant, layout: Layout | None, n: int
) -> bool:
    """Whether the graph gives the model's own states and log-weights at its first step."""
    assert variant.graph is not None
    t, n = int(variant.steps[0]), _probe_size(n)
    try:
        x_prev, x = _probes(subject, task, t, layout, n)
    except (ModelError, DataError):
        return True  # the run will stop with this error
    inputs = {"x_prev": x_prev, "x": x}
    inputs = {
        name: each.reshape(n, -1).T.copy() for name, each in inputs.items() if each is not None
    }
    graph = Interpreter(variant.graph.nodes, variant.constants, t, inputs, _Replay(n).draw_for_each)
    graph.run()
    try:
        state, log_weight = task.evaluate(subject, t, x_prev, x, n, _Compared(n))
    except (ValueError, IndexError, OverflowError):
        return graph.has_failed
    except Exception:
        return False
    wanted = [*([] if state is None else state.reshape(n, -1).T), log_weight]
    found = [
        graph.values[position] for position in (*variant.graph.state, variant.graph.log_weight)
    ]
    return (
        not graph.has_failed and len(found) == len(wanted) and all(map(_are_close, found, wanted))
    )


def error_on_numpy(
    subject: FeynmanKac, task: Task, t: int, layout: Layout | None, n: int
) -> Exception | None:
    """What the model raises at step `t` on real particles, if anything."""
    n = _probe_size(n)
    try:
        task.evaluate(
            subject, t, *_probes(subject, task, t, layout, n), n, np.random.default_rng(0)
        )
    except Exception as error:
        return error
    return None


def is_same_error(traced: BaseException, real: BaseException | None) -> bool:
    """Whether stand-ins and numbers met the same fault. Only the latter can quote a value."""
    return type(real) is type(traced) and str(real).startswith(str(traced).rstrip("."))


def _probe_size(n: int) -> int:
    """The run's own size, within bounds that keep the check cheap and its axes unambiguous."""
    return min(max(n, 67), _MAX_PARTICLES)


def _probes(
    subject: FeynmanKac, task: Task, t: int, layout: Layout | None, n: int
) -> tuple[Array, Array]:
    """Real particles to pass as `x_prev` and `x`, or `None` where the task takes none."""
    if not t and not task.reads_x:
        return None, None
    rng = np.random.default_rng(0)
    first = as_array(subject.sample_initial(n, rng))
    second = (
        as_array(subject.sample_transition(t, first.copy(), rng)) if t and task.reads_x else first
    )
    assert layout is not None
    dtype = DTYPES[layout.kind]
    return first.astype(dtype) if t else None, second.astype(dtype) if task.reads_x else None


def _are_close(found: Any, wanted: Any) -> bool:
    found, wanted = np.asarray(found, float), np.asarray(wanted, float)
    if (found == wanted).all():
        return True
    # Sums may be taken in another order, so a value near zero is judged by its neighbours' size.
    finite = np.abs(wanted[np.isfinite(wanted)])
    typical = np.median(finite) if finite.size else 0.0
    return np.allclose(found, wanted, _TOLERANCE, _TOLERANCE * typical, equal_nan=True)
