"""Runs a function of arrays through the tracer and a real kernel."""

import numpy as np

from feynkac.engines import clouds, sweeps
from feynkac.engines.compiled.graph import Layout
from feynkac.engines.compiled.program import Program
from feynkac.engines.compiled.tracing.cells import lift
from feynkac.engines.compiled.tracing.interpreter import Interpreter
from feynkac.engines.compiled.tracing.recording import TraceFailed, record_call
from feynkac.engines.tasks import Task


def run_kernel(function, x, *, t=1, key=0):
    """``function(t, x, rng)`` for particles `x`, flattened to ``(n, k)`` floats; NaN passes."""

    def task(subject, t, x_prev, x, n, rng):
        value = (function(t, x_prev, rng) * 1.0).reshape(n, -1)
        return np.hstack([np.where(value != value, 0.0, value), value != value]), 0.0

    n, layout = len(x), Layout(x.shape[1:], x.dtype.kind)
    with np.errstate(all="ignore"):
        variant = record_call(None, Task("function", task), np.array([t]), layout, 131)
    program = Program([variant], t, t + 1, layout)
    source, target = clouds.blank(n, layout.width), clouds.blank(n, variant.layout.width)
    clouds.write_particles(source, x)
    tally = sweeps.new_tally(sweeps.new_job(source.shape[1]), 0, 0)
    assert sweeps.sweep(program.address, t, key, source, target, 0.0, tally) == 0
    values, is_nan = np.split(target[1:, :n].T, 2, axis=1)
    return np.where(is_nan, np.nan, values)


def compiled(function, *columns):
    """An elementwise `function` of equally long vectors."""
    return run_kernel(lambda t, x, rng: function(*x.T), np.column_stack(columns))[:, 0]


def draws(function, n, **place):
    """``function(rng, n)`` for `n` particles."""
    return run_kernel(lambda t, x, rng: function(rng, len(x)), np.zeros(n), **place).squeeze()


def trace(function, x, steps):
    """The trace of ``function(t, x, rng)``, and the stand-in that it returned."""
    results = []

    def task(subject, t, x_prev, x, n, rng):
        results.append(lift(t.tape, function(t, x_prev, rng)))
        return None, 0.0

    layout = Layout(x.shape[1:], x.dtype.kind)
    with np.errstate(all="ignore"):
        return record_call(None, Task("function", task), np.array(steps), layout, 131), results[-1]


def interpret(function, x, steps=(1,)):
    """``function(t, x, rng)`` at the first of `steps`, by its graph, with its shape and dtype.

    Every draw is its first parameter, or ½. Raises `ValueError` if a check in the graph fails.
    """
    try:
        variant, result = trace(function, x, steps)
    except TraceFailed as failure:
        raise failure.__cause__ from None
    inputs = {"x_prev": x.reshape(len(x), -1).T}
    graph = Interpreter(variant.graph.nodes, variant.constants, steps[0], inputs, _fixed_draw)
    with np.errstate(all="ignore"):
        graph.run()
    if graph.has_failed:
        raise ValueError("a check failed")
    cells = [np.broadcast_to(graph.values[cell.node], len(x)) for cell in result.cells]
    values = np.array(cells).astype(result.dtype)
    if result.axis is None:
        return values[:, 0].reshape(result.shape)
    return np.moveaxis(values.reshape(*np.delete(result.shape, result.axis), -1), -1, result.axis)


def _fixed_draw(name, first=0.5, *_):
    return np.asarray(first).astype(int) if name in ("poisson", "binomial") else np.float64(first)
