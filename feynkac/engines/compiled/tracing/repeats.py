"""Records `feynkac.arrays.repeat` as a real loop, whose size does not depend on its passes.

Within the loop, the number of the pass takes the place of the step. The body is traced for as many
passes as take the same path through it, then for the rest, and so on. Whatever depends on the pass
alone is computed here, for all passes at once, and the kernel reads it from a table. Traces that
then differ only in their tables are merged into one *case* of the loop.
"""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from feynkac.arrays import Array, Indices, RepeatBody, as_array, lookup
from feynkac.engines.compiled.graph import (
    DTYPES,
    MAX_NODES,
    NARROW,
    SLOTS,
    Checks,
    Input,
    Node,
    Tape,
    arguments,
    cover,
)
from feynkac.engines.compiled.tracing.cells import assemble, cast, lift
from feynkac.engines.compiled.tracing.dtypes import common_kind, refuse_narrow
from feynkac.engines.compiled.tracing.interpreter import Interpreter
from feynkac.engines.compiled.tracing.symbols import PARTICLES, PLAIN, Scalar, values_by_step

_TABULATED = frozenset({"constant", "table", "cast", "where", "lookup", "index", "check", *NARROW})
_MAX_CASES = 32
_CARRIED = "carried from one sub-step to the next"


class _Body(NamedTuple):
    """One trace of the body. Its nodes refer to each other by negative numbers: −1 is the first."""

    passes: Indices
    nodes: tuple[Node, ...]
    """A ``("value", kind)`` node stands for the next of `values`, and ``("table", "i")`` too."""
    values: list[Any]
    """Each is a number, an array with a number for each pass, a table or an `Input`."""
    checks: Checks
    following: tuple[int, ...]
    kinds: tuple[str, ...]
    """Those of the `following` values of the carried cells."""

    @property
    def form(self) -> Hashable:
        """What two traces must share to be one case."""
        leaves = (node for node in self.nodes if node[0] in ("value", "table"))
        tables = (v for node, v in zip(leaves, self.values, strict=True) if node[0] == "table")
        named = (t.term.position if type(t) is Input else t.tobytes() for t in tables)
        return self.nodes, self.following, *named


def record_repeat(
    tape: Tape, body: RepeatBody, state: Sequence[Array], first: Array, stop: Array
) -> list[Array]:
    """The stand-ins for `state` after ``state = body(k, state)`` for each k from `first`."""
    ends, items = [lift(tape, first), lift(tape, stop)], [lift(tape, item) for item in state]
    passes = _all_passes(tape, *ends)
    if not len(passes):
        return items
    cells = [cell for item in items for cell in item.cells]
    refuse_narrow(cells, _CARRIED)
    kinds = tuple([cell.kind for cell in cells])
    while True:
        with _forgetting(tape):
            head, carries = _open(tape, ends, cells, kinds)
            bodies = _trace_all(tape, body, items, head, carries, passes)
        widest = tuple(map(common_kind, zip(kinds, *(each.kinds for each in bodies), strict=True)))
        if widest == kinds:
            break
        kinds = widest  # such as a count that starts at 0 and then has real numbers added
    head, carries = _open(tape, ends, cells, kinds)
    _write_cases(tape, head, bodies, passes)
    tape.n_repeated += max(len(each.nodes) for each in bodies) * len(passes) // len(tape.steps)
    results = [Scalar(tape, tape.add("result", c.kind, c.node), c.kind, PARTICLES) for c in carries]
    return _shaped_like(items, results)


def _all_passes(tape: Tape, first: Scalar, stop: Scalar) -> Indices:
    """The passes that the loop makes at any of the tape's steps."""
    firsts, stops = (np.broadcast_to(values_by_step(end), len(tape.steps)) for end in (first, stop))
    counts = np.maximum(stops - firsts, 0)
    return np.unique(np.repeat(firsts - counts.cumsum() + counts, counts) + np.arange(counts.sum()))


def _open(
    tape: Tape, ends: list[Scalar], cells: list[Scalar], kinds: Sequence[str]
) -> tuple[int, list[Scalar]]:
    starts = [cast(cell, kind) for cell, kind in zip(cells, kinds, strict=True)]
    head = tape.add("repeat", "i", *[end.node for end in ends])
    return head, [
        Scalar(tape, tape.add("carry", c.kind, c.node), c.kind, PARTICLES) for c in starts
    ]


def _shaped_like(items: list[Array], cells: list[Scalar]) -> list[Array]:
    rest = iter(cells)
    return [assemble([next(rest).copy() for _ in i.cells], i.shape, i.axis) for i in items]


@contextmanager
def _forgetting(tape: Tape) -> Iterator[None]:
    """Leave the tape as it was, whatever is recorded meanwhile."""
    n_nodes, n_slots = len(tape.nodes), len(tape.constants)
    clock = tape.clock, tape.steps, tape.needs_real_step
    try:
        yield
    finally:
        del tape.nodes[n_nodes:], tape.constants[n_slots:]
        tape.inputs = {slot: each for slot, each in tape.inputs.items() if slot < n_slots}
        tape.checks = {node: each for node, each in tape.checks.items() if node < n_nodes}
        tape.literals = {node: each for node, each in tape.literals.items() if node < n_nodes}
        tape.clock, tape.steps, tape.needs_real_step = clock


def _trace_all(
    tape: Tape, body: RepeatBody, items: list[Array], head: int, carries: list[Scalar], passes: Any
) -> list[_Body]:
    bodies: list[_Body] = []

    def trace(some: Indices, is_real: bool = False) -> Indices:
        with _forgetting(tape):
            tape.clock, tape.steps, tape.needs_real_step, base = head, some, False, len(tape.nodes)
            k = int(some[0]) if is_real else Scalar(tape, head, "i", PLAIN)
            try:
                following = _cells_of(tape, body(k, _shaped_like(items, carries)), items)
            except Exception:
                if is_real or not tape.needs_real_step:
                    raise
            if is_real or not tape.needs_real_step:
                bodies.append(_tabulated(tape, base, following))
                tape.n_retraced += len(tape.nodes) - base
                tape.check_effort()
                return bodies[-1].passes
        return trace(some[:1], is_real=True)

    cover(passes, trace)
    return bodies


def _cells_of(tape: Tape, state: Sequence[Array], items: list[Array]) -> list[Scalar]:
    lifted = [lift(tape, item) for item in state]
    if [item.shape for item in lifted] != [item.shape for item in items]:
        tape.refuse("a loop that changes the shape of what it carries")
    cells = [cell for item in lifted for cell in item.cells]
    refuse_narrow(cells, _CARRIED)
    return cells


def _tabulated(tape: Tape, base: int, following: list[Scalar]) -> _Body:
    """The nodes from `base` on, with those that depend on the pass alone replaced by values."""
    known = Interpreter(tape.nodes, tape.constants, np.asarray(tape.steps))
    known.values[tape.clock] = known.t
    nodes: list[Node] = []
    values, checks, numbers = [], {}, {}

    def number_of(position: int) -> int:
        if position >= base and position not in numbers:  # it is first needed now
            operation, kind, *slot = tape.nodes[position]
            nodes.append(("table" if operation == "table" else "value", kind))
            values.append(
                known.values[position] if position in known.values else tape.inputs[slot[0]]
            )
            numbers[position] = -len(nodes)
        return numbers.get(position, position)

    for position in range(base, len(tape.nodes)):
        node = tape.nodes[position]
        if node[0] in SLOTS and node[2] in tape.inputs:
            continue
        is_formula = isinstance(node[0], np.ufunc) or node[0] in _TABULATED
        if is_formula and all(i in known.values for i in arguments(node)) and known.holds(position):
            continue
        operands = tuple(map(number_of, arguments(node)))
        nodes.append((*node[:2], *operands) if operands else node)
        numbers[position] = -len(nodes)
        if position in tape.checks:
            checks[-len(nodes)] = tape.checks[position]
    ends, kinds = [number_of(cell.node) for cell in following], [cell.kind for cell in following]
    return _Body(np.asarray(tape.steps), tuple(nodes), values, checks, tuple(ends), tuple(kinds))


def _write_cases(tape: Tape, head: int, bodies: list[_Body], passes: Indices) -> None:
    cases: dict[Hashable, list[_Body]] = {}
    # In a fixed order, so that the kernel does not depend on which case happens to come first.
    for body in sorted(bodies, key=lambda body: (len(body.nodes), body.following)):
        cases.setdefault(body.form, []).append(body)
    if len(cases) > _MAX_CASES or sum(len(c[0].nodes) for c in cases.values()) > MAX_NODES:
        tape.refuse(f"sub-steps that take {len(cases)} different paths")
    place = Scalar(tape, head, "i", PLAIN) - int(passes[0])  # type: ignore[operator]

    def by_pass(alike: Sequence[_Body], values: Sequence[Any], kind: str) -> Scalar:
        """The stand-in for what is ``values[i]`` during the passes of ``alike[i]``."""
        table = np.zeros(passes[-1] - passes[0] + 1, DTYPES[kind])
        for body, value in zip(alike, values, strict=True):
            table[body.passes - passes[0]] = value
        return lookup(table, place)

    def merged(alike: list[_Body], j: int, kind: str) -> Scalar:
        values = [body.values[j] for body in alike]
        if not any(type(value) is Input for value in values):
            is_constant = all(np.ndim(v) == 0 and v == values[0] for v in values)
            constant = DTYPES[kind].type(values[0]) if is_constant else None
            return lift(tape, constant) if is_constant else by_pass(alike, values, kind)
        return _from_parameters(tape, alike, values, kind, by_pass)

    numbers = [i for i, alike in enumerate(cases.values()) for _ in alike]
    which = len(cases) > 1 and by_pass([b for c in cases.values() for b in c], numbers, "i")
    for number, alike in enumerate(cases.values()):
        tape.add("case", "b", lift(tape, len(cases) == 1 or which == number).node)
        first, positions, j = alike[0], {}, 0
        for own, node in enumerate(first.nodes, 1):
            if node[0] == "value":
                positions[-own], j = merged(alike, j, node[1]).node, j + 1
            elif node[0] == "table":
                positions[-own], j = _table(tape, first.values[j]), j + 1
            else:
                operands = [positions.get(i, i) for i in arguments(node)]
                positions[-own] = tape.add(*(*node[:2], *operands) if operands else node)
        tape.checks |= {positions[own]: check for own, check in first.checks.items()}
        tape.add("next", "b", *[positions.get(i, i) for i in first.following])
    tape.add("end", "b")


def _from_parameters(
    tape: Tape, alike: list[_Body], values: list[Any], kind: str, by_pass: Any
) -> Scalar:
    """Merge values of which some depend on the parameters: each of those is chosen in its turn."""
    is_input = [type(value) is Input for value in values]
    keys = [v.key if own else None for v, own in zip(values, is_input, strict=True)]
    distinct = {key: value for key, value in zip(keys, values, strict=True) if key}
    elements = [as_array(term).as_numpy().reshape(-1)[i] for term, i in distinct.values()]
    if len(set(keys)) == 1:
        return lift(tape, elements[0])
    numbers = {key: i for i, key in enumerate(distinct)}
    chosen = by_pass(alike, [numbers.get(key, -1) for key in keys], "i")
    found = lookup(np.stack(elements), chosen)
    if all(is_input):
        return found
    others = by_pass(
        alike, [0 if own else v for v, own in zip(values, is_input, strict=True)], kind
    )
    return np.where(chosen < 0, others, found)  # type: ignore[return-value]


def _table(tape: Tape, table: Any) -> int:
    if type(table) is not Input:
        return tape.constant(table, "i", "table")
    tape.inputs[len(tape.constants)] = table
    return tape.constant(np.ascontiguousarray(table.term.example), "i", "table")
