"""Traces a task once, for as many steps as one graph holds for."""

import numpy as np

from feynkac.arrays import Array, require
from feynkac.engines.clouds import LARGEST_EXACT_INTEGER
from feynkac.engines.compiled.graph import MAX_NODES, Graph, Layout, StepNumbers, Tape
from feynkac.engines.compiled.program import Variant
from feynkac.engines.compiled.tracing import functions  # noqa: F401 (registers its handlers)
from feynkac.engines.compiled.tracing.cells import assemble, cast, lift
from feynkac.engines.compiled.tracing.generator import TracingGenerator
from feynkac.engines.compiled.tracing.symbols import PARTICLES, PLAIN, Scalar
from feynkac.engines.tasks import Task
from feynkac.feynman_kac import FeynmanKac


class TraceFailed(Exception):
    """The model, or the tracer, raised the exception that is this one's cause at `steps`."""

    def __init__(self, steps: StepNumbers) -> None:
        self.steps = steps


def record_call(
    subject: FeynmanKac,
    task: Task,
    steps: StepNumbers,
    layout: Layout | None,
    n: int,
    *,
    is_real: bool = False,
) -> Variant:
    """Trace the first of `steps`, with `n` standing for the number of particles.

    The variant holds for those of `steps` at which every branch goes the same way. Step 0 comes
    alone, with a real `t` and no `x_prev`; so does a step that `is_real`, but for `x_prev`.
    """
    tape, layout_given = Tape(n, steps), layout
    try:
        t = (
            Scalar(tape, tape.add("t", "i"), "i", PLAIN)
            if steps[0] and not is_real
            else int(steps[0])
        )
        x_prev = _particles(tape, "x_prev", layout) if steps[0] else None
        x = _particles(tape, "x", layout) if task.reads_x else None
        state, log_weight = task.evaluate(subject, t, x_prev, x, n, TracingGenerator(tape))
        columns: tuple[int, ...] = ()
        if state is not None:
            state = lift(tape, state)
            layout, columns = _layout_of(state, subject), tuple([c.node for c in state.cells])
        weight = lift(tape, log_weight).node
        if len(tape.nodes) > MAX_NODES:
            tape.refuse(f"a step of more than {MAX_NODES} operations")
    except Exception as error:
        if tape.refusal is None and (is_real or not tape.needs_real_step):
            raise TraceFailed(tape.steps) from error
    if tape.needs_real_step and not is_real:
        variant = record_call(subject, task, steps[:1], layout_given, n, is_real=True)
        return variant._replace(conversion=tape.conversion)
    if tape.refusal is not None:
        raise tape.refusal
    graph = Graph(tuple(tape.nodes), columns, weight)
    found = tape.constants, tape.inputs, tape.checks, layout, tape.conversion
    return Variant(tape.steps, graph, *found, steps, len(tape.nodes) + tape.n_repeated)


def are_equal(first: Variant, second: Variant) -> bool:
    """Whether two traces recorded the same operations and constants."""
    if first.graph != second.graph or len(first.steps) != len(second.steps):
        return False
    return all(
        a is b
        or (a.tobytes() == b.tobytes() if type(a) is np.ndarray else a == b or a != a != b != b)
        for a, b in zip(first.constants, second.constants, strict=True)
    )


def _particles(tape: Tape, name: str, layout: Layout | None) -> Array:
    assert layout is not None
    kinds = ["i" if j in layout.whole else layout.kind for j in range(layout.width)]
    cells = [Scalar(tape, tape.add(name, kind, j), kind, PARTICLES) for j, kind in enumerate(kinds)]
    return assemble([cast(cell, layout.kind) for cell in cells], (tape.n, *layout.packed.shape), 0)


def _layout_of(state: Array, subject: FeynmanKac) -> Layout:
    is_mixed = state.kind == "f" and len(state.shape) > 1
    rules = subject.step_rules() if is_mixed and subject is not None else None
    components, carried = (rules.components, rules.carried) if rules else (None, None)
    declared = components.integer_columns if components else []
    whole = [j for j, cell in enumerate(state.cells) if j in declared and cell.holds_integers()]
    for j in whole:  # these are read back as integers, which would go on to wrap round
        require(abs(state.cells[j]) <= LARGEST_EXACT_INTEGER, "an integer state is beyond 2**53")
    return Layout.of(state.shape[1:], state.kind, carried)._replace(whole=tuple(whole))
