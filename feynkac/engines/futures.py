"""Draws many paths of a model's future at once, even if each has a previous observation of its own.

A model that names ``y_prev`` is written for one value of it at a time. The tracer already turns
such code into a graph that holds for many steps, each with its own row of data, and splits the
steps wherever the model branches. Here the paths take the place of the steps, and NumPy evaluates
each graph for all its paths together. In any doubt, the paths are drawn one by one.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from feynkac.arrays import Array, Floats, Indices, lookup
from feynkac.engines.compiled.graph import DTYPES, KINDS, Layout, cover
from feynkac.engines.compiled.program import Variant
from feynkac.engines.compiled.tracing.fields import with_tables
from feynkac.engines.compiled.tracing.interpreter import Interpreter
from feynkac.engines.compiled.tracing.purity import Audit
from feynkac.engines.compiled.tracing.recording import record_call
from feynkac.engines.compiled.tracing.verification import agrees_with_numpy
from feynkac.engines.tasks import Task
from feynkac.errors import CannotCompileError
from feynkac.feynman_kac import FeynmanKac
from feynkac.models import StateSpaceModel
from feynkac.models.laws import Laws
from feynkac.models.panel import PanelModel
from feynkac.models.simulation import simulate
from feynkac.naming import components_of, labelled
from feynkac.observations.units import spans, within_unit

_FEW_PATHS = 24  # drawing so few one by one is quicker than tracing
_MAX_BRANCHES = 32
_TRACED_SIZE = 131
_METHODS = {"uniform": "random", "normal": "standard_normal", "gamma": "standard_gamma"}


def simulate_paths(
    model: StateSpaceModel,
    start: int,
    n_steps: int,
    n: int,
    x_prev: np.ndarray | None,
    y_prev: Array,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """`feynkac.models.simulation.simulate`, with no loop over the paths."""
    if n > _FEW_PATHS and n_steps > 1 and Laws(model).uses_y_prev:
        x, y = (each[:, 0] for each in simulate(model, start, 1, n, x_prev, y_prev, rng))
        try:
            states, observations = _traced_paths(
                model, range(start + 1, start + n_steps), np.asarray(x), y, rng
            )
            return labelled(states, components_of(x)), observations
        except Exception:  # if the fault is the model's own, it is met again and explained
            pass
    return simulate(model, start, n_steps, n, x_prev, y_prev, rng)


def simulate_units(
    model: PanelModel,
    data: Floats,
    stop: int,
    horizon: int,
    latest: Sequence[np.ndarray],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """States and observations for `horizon` steps after each unit's last row before `stop`.

    `latest` holds equally many draws of each unit's state at that row. Each result is shaped
    ``(n, n_units * horizon[, d])``.
    """
    begun, n = list(spans(model.units, 0, stop)), len(latest[0])
    alike: dict[Hashable, list[int]] = {}  # units whose futures one call can draw
    for number, first, _, end in begun:
        own = model.of_unit(number)
        key = number if Laws(own).uses_y_prev else (id(own), end - first)
        alike.setdefault(key, []).append(number)
    found: dict[int, list[np.ndarray]] = {}
    for numbers in alike.values():
        number, first, _, end = begun[numbers[0]]
        x = np.concatenate([latest[i] for i in numbers])
        with within_unit(model.units, number):
            own = model.of_unit(number)
            paths = simulate_paths(own, end - first, horizon, len(x), x, data[end - 1], rng)
        for place, i in enumerate(numbers):
            found[i] = [each[place * n : (place + 1) * n] for each in paths]
    states, observations = zip(*(found[span.number] for span in begun), strict=True)
    return np.concatenate(states, axis=1), np.concatenate(observations, axis=1)


def _traced_paths(
    model: StateSpaceModel, steps: range, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The paths that begin with the states `x` and observations `y`, and go on through `steps`."""
    states, observations, laws, audit = [x], [y], Laws(model), Audit(model)
    try:
        for t in steps:
            paths = _Paths(model, t, x, y)
            with np.errstate(all="ignore"):
                if laws.names("transition", "y_prev"):
                    paths.x = _drawn(paths, _STATE, rng)
                else:
                    paths.x = laws.state(t, x, None).sample(rng, len(x), like=x)
                if laws.names("observation", "y_prev"):
                    y = _drawn(paths, _OBSERVATION, rng)
                else:
                    y = laws.observation(t, paths.x, x, None).sample(rng, len(x))
            x = paths.x
            if np.isnan(x).any() or np.isnan(y).any():
                raise CannotCompileError("the model drew NaN")
            states.append(x)
            observations.append(y)
    finally:
        change = audit.undo()
    if change is not None:
        raise CannotCompileError(change)
    return np.stack(states, axis=1), np.stack(observations, axis=1)


class _Paths(FeynmanKac):
    """Step `t` of some paths, dressed as a model whose step i is path i − 1.

    The tracer sets step 0 apart, so the paths are counted from 1. Its check against NumPy asks
    for particles, and is given the paths' own.
    """

    def __init__(self, model: StateSpaceModel, t: int, x_prev: np.ndarray, y: np.ndarray) -> None:
        self.model, self.t, self.x_prev, self.x = model, t, x_prev, x_prev
        lags = (y[:, 0] if y.shape[1:] == (1,) else y).astype(float)
        self.lags, self.n_steps = np.concatenate([lags[:1], lags]), len(y) + 1

    def sample_initial(self, n: int, rng: np.random.Generator) -> Array:
        return self.x_prev[np.arange(n) % len(self.x_prev)]

    def sample_transition(self, t: int, x_prev: Array, rng: np.random.Generator) -> Array:
        return self.x[np.arange(len(x_prev)) % len(self.x)]

    def log_potential(self, t: int, x_prev: Array, x: Array) -> Array:
        return 0.0


def _draw_state(
    paths: Any, i: int, x_prev: Array, _: Array, n: int, rng: Any
) -> tuple[Array, float]:
    law = Laws(paths.model).state(0 * i + paths.t, x_prev, lookup(paths.lags, i))
    return law.sample(rng, n, like=x_prev), 0.0


def _draw_observation(
    paths: Any, i: int, x_prev: Array, x: Array, n: int, rng: Any
) -> tuple[Array, float]:
    law = Laws(paths.model).observation(0 * i + paths.t, x, x_prev, lookup(paths.lags, i))
    return law.sample(rng, n), 0.0


_STATE = Task("transition", _draw_state)
_OBSERVATION = Task("observation", _draw_observation, reads_x=True)


def _drawn(paths: _Paths, task: Task, rng: np.random.Generator) -> np.ndarray:
    """What `task` draws for each of the `paths`."""
    kind = KINDS[np.result_type(paths.x_prev, paths.x).kind]
    layout, subject = Layout(paths.x.shape[1:], kind), with_tables(paths)
    variants: list[Variant] = []

    def trace(numbers: Indices) -> Indices:
        variant = record_call(subject, task, numbers, layout, _TRACED_SIZE)
        variants.append(variant)
        is_faithful = agrees_with_numpy(paths, task, variant, layout, len(paths.x))
        if len(variants) > _MAX_BRANCHES or not is_faithful:
            raise CannotCompileError("the paths cannot share a few traces")
        return np.asarray(variant.steps)

    cover(np.arange(1, paths.n_steps), trace)
    order = np.argsort(np.concatenate([variant.steps for variant in variants]))
    return np.concatenate([_evaluated(each, paths, layout, rng) for each in variants])[order]


def _evaluated(
    variant: Variant, paths: _Paths, layout: Layout, rng: np.random.Generator
) -> np.ndarray:
    """The draws of one trace, for the paths that it holds for."""
    assert variant.graph is not None
    assert variant.layout is not None
    numbers = np.asarray(variant.steps)
    n = len(numbers)
    inputs = {
        name: values[numbers - 1].reshape(n, -1).T.astype(DTYPES[layout.kind])
        for name, values in (("x_prev", paths.x_prev), ("x", paths.x))
    }

    def draw(name: str, *parameters: Array) -> Array:
        return getattr(rng, _METHODS.get(name, name))(*parameters, size=n)

    graph = Interpreter(variant.graph.nodes, variant.constants, numbers, inputs, draw)
    graph.run()
    if graph.has_failed:
        raise CannotCompileError("a parameter is invalid")
    found = np.column_stack([np.broadcast_to(graph.values[i], n) for i in variant.graph.state])
    return found.reshape(n, *variant.layout.shape).astype(DTYPES[variant.layout.kind])
