"""Runs a trace for particles that each carry parameter values of their own.

A traced program reads its parameters from slots that all particles share. `with_own_parameters`
puts the parameters' recipe into the kernel ahead of the step, and has the step read from that.
`evaluate_by_row` does the same work on NumPy, for when a kernel cannot.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from feynkac.arrays import Array, Floats, Indices, require
from feynkac.engines.compiled.graph import DTYPES, SLOTS, Graph, Layout, Node, Tape, arguments
from feynkac.engines.compiled.parameters.recipes import PARAMETERS, Recipe, Replay
from feynkac.engines.compiled.program import Program, Variant
from feynkac.engines.compiled.tracing.cells import cast, lift
from feynkac.engines.compiled.tracing.generator import TracingGenerator
from feynkac.engines.compiled.tracing.interpreter import Interpreter
from feynkac.engines.compiled.tracing.symbols import PARTICLES, Scalar

Carry: TypeAlias = Callable[[int, list[Array], Any], tuple[list[Array], Array]]
"""``carry(t, columns, rng)`` gives the carried columns' new values, and the parameter vectors."""

_TRACED_SIZE = 1009  # stands for the number of particles, and is no likely length of a parameter
_MAX_TABLE = 128


class Traced(NamedTuple):
    """A model's `program`, which holds for the parameters that give its `guards` their answers."""

    program: Program
    recipe: Recipe
    guards: Mapping[int, bool]


def with_own_parameters(traced: Traced, n_carried: int, carry: Carry) -> Program:
    """The program for clouds that have `n_carried` further columns after the state's.

    Its kernels stop if a particle fails a guard. Raises `CannotCompileError` if the recipe has an
    operation that kernels lack.
    """
    shared = traced.program
    assert shared.layout is not None
    width = shared.layout.width
    with np.errstate(all="ignore"):
        variants = [
            _rewritten(each, traced, range(width, width + n_carried), carry) if each.graph else each
            for each in shared.variants
        ]
    return Program(variants, shared.start, shared.stop, Layout((width + n_carried,), "f"))


def _rewritten(variant: Variant, traced: Traced, carried: range, carry: Carry) -> Variant:
    assert variant.graph is not None
    tape = Tape(_TRACED_SIZE, variant.steps)
    old = [Scalar(tape, tape.add("x_prev", "f", j), "f", PARTICLES) for j in carried]
    new, values = carry(int(variant.steps[0]), old, TracingGenerator(tape))
    replay, read = Replay(traced.recipe, values), {each.key[0] for each in variant.inputs.values()}
    replay.carry_out(traced.recipe.needed_for([*traced.guards, *read], {PARAMETERS}))
    for position, answer in traced.guards.items():
        require(replay.batches[position] == answer, "the parameters take another path")
    # All of this must come before the step, whose loops have to stay in one piece.
    cells = {position: lift(tape, replay.batches[position]).cells for position in read}
    n_before, moved = len(tape.nodes), _append(tape, variant, cells)
    state = (*[moved[i] for i in variant.graph.state], *[each.node for each in new])
    graph = Graph(tuple(tape.nodes), state, moved[variant.graph.log_weight])
    return Variant(
        variant.steps, graph, tape.constants, {}, tape.checks, size=variant.size + n_before
    )


def _append(tape: Tape, variant: Variant, cells: Mapping[int, list[Scalar]]) -> dict[int, int]:
    """Copy `variant` onto `tape`, reading its inputs from `cells`. Returns where each node went."""
    assert variant.graph is not None
    moved: dict[int, int] = {}
    tables: dict[int, list[Scalar]] = {}
    for position, node in enumerate(variant.graph.nodes):
        operation, kind = node[:2]
        if operation in SLOTS and node[2] in variant.inputs:
            term, element = variant.inputs[node[2]].key
            if element is None:
                tables[position] = cells[term]
            else:
                moved[position] = cast(cells[term][element], kind).node
        elif operation in SLOTS:
            moved[position] = tape.constant(variant.constants[node[2]], kind, operation)
        elif operation == "lookup" and node[2] in tables:
            moved[position] = _chosen(tape, tables[node[2]], moved[node[3]], kind)
        else:
            operands = [moved[i] for i in arguments(node)]
            moved[position] = tape.add(*(operation, kind, *operands) if operands else node)
    tape.checks |= {moved[position]: check for position, check in variant.checks.items()}
    return moved


def _chosen(tape: Tape, table: list[Scalar], index: int, kind: str) -> int:
    """The node for the cell of `table` that the node `index` picks."""
    if len(table) > _MAX_TABLE:
        tape.refuse(
            f"a table of {len(table)} values is computed from the parameters, which every particle "
            "would have to do at every step; compute only the step's own value, in the method"
        )
    found = cast(table[0], kind).node
    for k, cell in enumerate(table[1:], 1):
        is_picked = tape.add(np.equal, "b", index, tape.constant(k, "i"))
        found = tape.add("where", kind, is_picked, cast(cell, kind).node, found)
    return found


def evaluate_by_row(
    variant: Variant,
    t: int,
    x_prev: Floats,
    replay: Replay,
    rows: Indices,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """New states and log-weights, for particles whose parameters are these `rows` of `replay`.

    States have one row a component. A particle that fails a check gets the log-weight NaN.
    """
    assert variant.graph is not None
    constants = list(variant.constants)
    for slot, each in variant.inputs.items():
        batch = replay.batches[each.key[0]].reshape(replay.n_rows, -1)[rows]
        constants[slot] = _OwnTables(batch) if each.element is None else batch[:, each.element]
    graph = _ByRow(variant.graph.nodes, constants, t, x_prev, rng)
    graph.run()
    *state, log_weight = (
        np.broadcast_to(graph.values[i], len(rows))
        for i in (*variant.graph.state, variant.graph.log_weight)
    )
    return np.array(state, float), np.where(graph.is_valid, log_weight, np.nan)


class _OwnTables(NamedTuple):
    rows: np.ndarray


class _ByRow(Interpreter):
    """Evaluates a graph with real draws, and notes which particles fail a check."""

    def __init__(
        self, nodes: Any, constants: list[Any], t: int, x_prev: Floats, rng: np.random.Generator
    ) -> None:
        super().__init__(nodes, constants, t, {"x_prev": x_prev}, self._draw)
        self._rng, self.is_valid = rng, np.ones(x_prev.shape[1], bool)

    def _evaluate(self, node: Node) -> Any:
        if node[0] == "x_prev":
            return super()._evaluate(node).astype(DTYPES[node[1]])
        if node[0] == "check":
            self.is_valid &= np.asarray(self.values[node[2]], bool)
        elif node[0] == "index":
            position, length = (self.values[i] for i in node[2:])
            self.is_valid &= (position >= -length) & (position < length)
        elif node[0] == "lookup" and type(tables := self.values[node[2]]) is _OwnTables:
            return tables.rows[np.arange(len(tables.rows)), self.values[node[3]]]
        return super()._evaluate(node)

    def _draw(self, name: str, *parameters: Any) -> Any:
        # A draw's parameters have been checked, so only a failed particle's can be invalid.
        rng, n = self._rng, len(self.is_valid)
        safe = [np.where(self.is_valid, each, 1) for each in parameters]
        if name == "binomial":
            return rng.binomial(safe[0].astype(np.int64), safe[1])
        draws: dict[str, Callable[..., Any]] = {
            "uniform": rng.random,
            "normal": rng.standard_normal,
            "gamma": rng.standard_gamma,
            "poisson": rng.poisson,
        }
        return draws[name](*safe, size=n)
