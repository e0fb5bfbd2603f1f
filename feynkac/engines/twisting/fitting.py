"""Fits the twist of one filter, or those of a sampler's parameter values all at once."""

import functools

import numpy as np

from feynkac.arrays import Array, Floats, Indices
from feynkac.engines import sweeps
from feynkac.engines.choice import Engine
from feynkac.engines.compiled.graph import Layout
from feynkac.engines.compiled.parameters.recipes import PARAMETERS, Operation, Replay, Trace
from feynkac.engines.compiled.parameters.terms import ArrayTerm
from feynkac.engines.compiled.program import Program, row_addresses
from feynkac.engines.numpy_engine import generator_for, release
from feynkac.engines.queues import serve_all
from feynkac.engines.tasks import Task
from feynkac.engines.twisting import passes
from feynkac.engines.twisting.designs import unit_points
from feynkac.engines.twisting.room import new_room
from feynkac.feynman_kac import FeynmanKac
from feynkac.feynman_kac.twisted import Twisted
from feynkac.resources.limits import require_memory

_TASKS = (
    Task("observation", lambda own, t, x_prev, x, n, rng: own.probe_likelihood(t, x_prev, x), True),  # type: ignore[attr-defined]
    Task("transition", lambda own, t, x_prev, x, n, rng: own.probe_transition(t, x_prev, n, rng)),  # type: ignore[attr-defined]
)
_WORK_PER_POINT = 300  # in nodes, over all the passes


def fitted(subject: Twisted, engine: Engine) -> Twisted:
    """`subject` with its twist, or as it is if its model cannot even start."""
    if (layout := _layout_of(subject)) is None:
        return subject
    subject = subject.with_flat_twist(layout.shape)
    table, programs = subject.twist, []
    assert table is not None
    for task in _TASKS:
        if (program := engine.compile(subject, task, 0, len(table), layout, is_live=True)) is None:
            points = unit_points(table.shape[-1])
            room = new_room(points, layout.width, len(table))
            probes = (functools.partial(_on_numpy, subject, each, layout) for each in _TASKS)
            with np.errstate(all="ignore"):
                passes.fit(passes.Probes(*probes), table, room)
            return subject
        programs.append(program)
    _fit_natively(np.array([[each.address for each in programs]]), table[None], layout, 1, programs)
    return subject


def fitted_for_all(
    traced: FeynmanKac, real: FeynmanKac, trace: Trace, engine: Engine, n_threads: int
) -> tuple[FeynmanKac, FeynmanKac]:
    """`fitted` for a filter built from stand-ins for its parameters, and from their example.

    The fit becomes one operation of the parameters' recipe, whose result is a table for each value.
    Any filter but `Twisted` is returned as it is.
    """
    if not (isinstance(traced, Twisted) and isinstance(real, Twisted)):
        return traced, real
    if (layout := _layout_of(real)) is None:
        return traced, real
    traced = traced.with_flat_twist(layout.shape)
    blank = traced.twist
    assert blank is not None
    real = real.with_flat_twist(layout.shape).with_twist(blank)
    programs = [
        engine.compiler.compile(traced, task, 0, len(blank), layout, real) for task in _TASKS
    ]
    positions = (PARAMETERS, *sorted({term for each in programs for term in each.terms}))

    def fit_batch(*batches: Array) -> Floats:
        replay = Replay(trace.recipe, batches[0])
        replay.batches.update(zip(positions, batches, strict=True))
        return _fit_copies(programs, replay, blank, layout, n_threads)

    example = Replay(trace.recipe, trace.example[None])
    example.carry_out(trace.recipe.needed_for(positions, {PARAMETERS}))
    table = _fit_copies(programs, example, blank, layout, 1)[0]
    position = trace.add(fit_batch, lambda: Operation(fit_batch, positions))
    return traced.with_twist(ArrayTerm(trace, position, table)), real.with_twist(table)


def _fit_copies(
    programs: list[Program], replay: Replay, blank: Floats, layout: Layout, n_threads: int
) -> Floats:
    """A table for each row of `replay`, which its copy of the `programs` reads for `blank`."""
    count = replay.n_rows
    require_memory(2 * count * blank.nbytes, f"{count} twists", "Use fewer parameter particles.")
    tables = np.zeros((count, *blank.shape))
    own = {blank.ctypes.data: row_addresses(tables)}
    copies = [program.copies(replay, np.arange(count), own) for program in programs]
    addresses = np.column_stack([each.addresses for each in copies])
    _fit_natively(addresses, tables, layout, n_threads, copies)
    return tables


def _fit_natively(
    programs: Indices, tables: Floats, layout: Layout, n_threads: int, memory: object
) -> None:
    points = unit_points(tables.shape[-1])
    arguments = points, layout.width, programs, tables
    work = _WORK_PER_POINT * points.size * tables.shape[1]
    serve_all(passes.fit_all, arguments, len(tables), work, n_threads, memory=memory)


def _layout_of(subject: Twisted) -> Layout | None:
    try:
        with np.errstate(all="ignore"):
            first = subject.observed_model.state_law(0, None).sample(np.random.default_rng(0), 2)
    except Exception:  # the filter's first step raises it again, and says where
        return None
    return Layout(first.shape[1:], "f") if subject.n_steps else None


def _on_numpy(
    subject: Twisted,
    task: Task,
    layout: Layout,
    t: int,
    key: int,
    source: Floats,
    target: Floats,
    shift: float,
) -> int:
    """Carry out a probe as its kernel would. A trial point is no reason to stop the run."""

    def states(cloud: Floats) -> Floats:
        return (cloud[1:].T if layout.shape else cloud[1]).copy()

    rng, x = generator_for(key, t), states(target) if task.reads_x else None
    try:
        answers, log_weight = task.evaluate(
            subject, t, states(source) if t else None, x, source.shape[1], rng
        )
    except Exception:
        return sweeps.RAISED
    finally:
        release(rng)
    target[0] = source[0] + log_weight
    if answers is not None:
        target[1:] = answers.T
    return sweeps.OK
