"""Writes a graph as one fused loop over the particles.

A kernel reads the cloud `source` and writes the cloud `target` (see `feynkac.engines.clouds`)::

    kernel(constants, t, key, source, target, stride, begin, end, shift) -> status

The new log-weight is the old one, less `shift`, plus the graph's. The status is 0, `BAD_STATE`,
`BAD_WEIGHT`, `HUGE_STATE`, or `FIRST_CHECK` plus the position of a check that a live particle
failed.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from feynkac.engines.clouds import LARGEST_EXACT_INTEGER
from feynkac.engines.compiled.codegen import maths
from feynkac.engines.compiled.codegen.draws import SAMPLERS
from feynkac.engines.compiled.codegen.operations import lower, narrow
from feynkac.engines.compiled.codegen.targets import Target
from feynkac.engines.compiled.codegen.vectors import (
    Function,
    Module,
    Variable,
    Vector,
    aligned,
    by_lane,
    select,
)
from feynkac.engines.compiled.graph import DRAWS, ENDINGS, NARROW, OPENINGS, Graph, Node, arguments

BAD_STATE, BAD_WEIGHT, HUGE_STATE, FIRST_CHECK = 1, 2, 15, 16
_CAN_FAIL = frozenset({"check", "index"})
_STRUCTURE = OPENINGS | ENDINGS | {"carry"}
_BY_PARTICLE = DRAWS | _STRUCTURE | {"x_prev", "x", "result"}


def kernel_source(graph: Graph, target: Target | None = None) -> str:
    """The LLVM source of the kernel for `graph`, by default for this machine."""
    module = Module(target)
    _Writer(graph, Function(module, "kernel", [(kind, 1) for kind in "piippiiif"])).write()
    return str(module)


def needed_nodes(graph: Graph) -> set[int]:
    """The positions of the nodes that a kernel computes. The others could change nothing."""
    needed = {*graph.state, graph.log_weight}
    for position, node in reversed(list(enumerate(graph.nodes))):
        if position in needed or node[0] in _CAN_FAIL or node[0] in _STRUCTURE:
            needed.update((position, *arguments(node)))
    return needed


class _Writer:
    def __init__(self, graph: Graph, code: Function) -> None:
        self.graph, self.nodes, self.code = graph, graph.nodes, code
        self.constants, self.t, self.key, self.source, self.target = code.parameters[:5]
        self.stride, self.begin, self.end, self.shift = code.parameters[5:]
        self.values: dict[int, Vector] = {}
        self.variables: dict[int, Variable] = {}
        self.first = self.begin
        self.carries: list[Variable] = []
        """Those of the innermost "repeat" that is being written."""
        self.n_passes = Variable(code.constant(0, "i"))
        """How many passes this vector has begun in all its "repeat" loops."""
        self.n_coordinates = Variable(code.constant(0, "i"))
        """How many coordinates of its quasi-random points this vector has used."""
        self.is_searching: Vector | None = None
        """Inside a "loop", the live particles that are not yet done."""
        draws = (i for i, node in enumerate(self.nodes) if node[0] in DRAWS)
        self.draw_numbers = {position: number for number, position in enumerate(draws)}

    def write(self) -> None:
        shared, by_particle = self._schedule()
        self._write_nodes(iter(shared))
        with self.code.each_vector(self.begin, self.end) as self.first:
            self.n_passes.set(self.code.constant(0, "i"))
            self.n_coordinates.set(self.code.constant(0, "i"))
            self._write_nodes(iter(by_particle))
            for column, position in enumerate(self.graph.state):
                state = self._storable(self.values[position])
                self.target.store(self._place(column), state.spread(self.code.lanes))
            log_weight = self.values[self.graph.log_weight].to("f")
            log_weight = self._checked(log_weight, log_weight < math.inf, BAD_WEIGHT)
            self.target.store(self.first, self._old_log_weight() - self.shift + log_weight)
        self.code.give(self.code.constant(0, "i"))

    def _storable(self, state: Vector) -> Vector:
        """A component of the state as the floats that a cloud holds."""
        if state.kind == "i":
            is_exact = (state >= -LARGEST_EXACT_INTEGER) & (state <= LARGEST_EXACT_INTEGER)
            self._fail_unless(is_exact, HUGE_STATE)
        if state.kind != "f":
            return state.to("f")
        return self._checked(state, state == state, BAD_STATE)

    def _schedule(self) -> tuple[list[int], list[int]]:
        """The nodes that matter: those computed once a step, and those once a particle."""
        needed = needed_nodes(self.graph)
        varying: set[int] = set()
        depth = 0
        for position, node in enumerate(self.nodes):
            depth += (node[0] == "case") - (node[0] == "next")
            is_guarded = depth and node[0] in _CAN_FAIL  # it must not fail unless its case runs
            if is_guarded or node[0] in _BY_PARTICLE or varying.intersection(arguments(node)):
                varying.add(position)
        return sorted(needed - varying), sorted(needed & varying)

    def _write_nodes(self, positions: Iterator[int]) -> Any:
        """Write nodes up to the end, or to the node that ends the current block; return that."""
        for position in positions:
            node = self.nodes[position]
            if node[0] in ENDINGS:
                return node
            if node[0] == "loop":
                self._write_loop(position, positions)
            elif node[0] == "repeat":
                self._write_repeat(position, positions)
            elif node[0] == "case":
                self._write_case(node, positions)
            else:
                self.values[position] = self._write_node(position, node)
        return None

    def _begin_carries(self, start: int) -> list[Variable]:
        carries: list[Variable] = []
        while self.nodes[position := start + 1 + len(carries)][0] == "carry":
            carries.append(Variable(self.values[self.nodes[position][2]].spread(self.code.lanes)))
            self.variables[position] = carries[-1]
        return carries

    def _write_repeat(self, start: int, positions: Iterator[int]) -> None:
        outer, self.carries = self.carries, self._begin_carries(start)
        first, stop = (self.values[i] for i in self.nodes[start][2:])
        with self.code.loop() as (number, go_on):
            self.values[start] = first + number
            go_on(self.values[start] < stop)
            self.n_passes.set(self.n_passes.get() + 1)
            self._write_nodes(positions)
        self.carries = outer

    def _write_case(self, node: Node, positions: Iterator[int]) -> None:
        with self.code.when(self.values[node[2]], is_rare=False):
            following = self._write_nodes(positions)[2:]
            for carry, position in zip(self.carries, following, strict=True):
                carry.set(self.values[position].to(carry.get().kind))

    def _write_loop(self, start: int, positions: Iterator[int]) -> None:
        carries, outer = self._begin_carries(start), self.is_searching
        is_active, limit = Variable(self._is_alive()), self.values[self.nodes[start][2]]
        n_routine_calls = self.code.n_routine_calls
        # Particles have limits of their own so that most of them can skip the loop.
        entry = self.code.when(limit > 0) if limit.width > 1 else contextlib.nullcontext()
        with entry, self.code.loop() as (number, go_on):
            self.is_searching = is_searching = is_active.get() & (number < limit)
            go_on(is_searching)
            done, *following = (self.values[i] for i in self._write_nodes(positions)[2:])
            for carry, value in zip(carries, following, strict=True):
                carry.set(value, where=is_searching)
            is_active.set(is_searching & ~done)
        self.is_searching = outer
        if outer is None:  # a loop may seldom run, so it leaves the code after it its copies
            self.code.n_routine_calls = n_routine_calls

    def _write_node(self, position: int, node: Node) -> Vector:
        operation, kind = node[:2]
        operands = [self.values[i] for i in arguments(node)]
        if operation is np.log and (inner := self.nodes[node[2]])[0] is np.exp:
            return maths.log_of_exp(self.values[inner[2]].to("f"))
        if operation is np.divide and (inner := self.nodes[node[3]])[0] is np.exp:
            return maths.over_exp(*aligned(operands[0].to("f"), self.values[inner[2]].to("f")))
        is_bound = operation is np.greater_equal and operands[1].width == 1
        if is_bound and (inner := self.nodes[node[2]])[0] is np.exp:
            return maths.exp_reaches(self.values[inner[2]].to("f"), operands[1].to("f"))
        if isinstance(operation, np.ufunc):
            return lower(operation, operands)
        if operation in DRAWS:
            number = self.code.constant(self.draw_numbers[position], "i")
            if self.carries:  # each pass needs random numbers of its own
                number = number + self.n_passes.get() * len(self.draw_numbers)
            if operation == "point":
                return self._next_coordinate(number, *operands)
            parameters = (operand.to("f") for operand in operands)
            return SAMPLERS[operation](self.key, self.t, self.first, number, *parameters)
        if operation in NARROW:
            return narrow(operands[0].to(kind), NARROW[operation])
        match operation:
            case "t":
                return self.t
            case "constant":
                return self.constants.load(node[2], "f" if kind == "f" else "i").to(kind)
            case "table":
                return self.constants.load(node[2], "p")
            case "x_prev" | "x":
                cloud = self.source if operation == "x_prev" else self.target
                return cloud.load(self._place(node[2]), "f", self.code.lanes).to(kind)
            case "cast":
                return operands[0].to(kind)
            case "where":
                return select(operands[0].to("b"), operands[1].to(kind), operands[2].to(kind))
            case "lookup":
                table, index = operands
                if table.kind == "p":
                    return by_lane(lambda each: table.load(each, kind), index)
                return by_lane(lambda own, each: own.to("p").load(each, kind), table, index)
            case "carry" | "result":
                return self.variables[position if operation == "carry" else node[2]].get()
            case "index":
                index, length = operands
                index = select(index < 0, index + length, index)
                is_inside = (index >= 0) & (index < length)
                self._fail_unless(is_inside, FIRST_CHECK + position)
                return select(is_inside, index, 0)
        self._fail_unless(operands[0].to("b"), FIRST_CHECK + position)
        return operands[0]

    def _next_coordinate(self, number: Vector, table: Vector, n_rows: Vector) -> Vector:
        """The next row of `table`, whose rows are as long as a cloud's; then uniform numbers."""
        row, lanes = self.n_coordinates.get(), self.code.lanes
        self.n_coordinates.set(row + 1)
        place = select(row < n_rows, row, 0) * self.stride + self.first
        return maths.patched(
            table.to("p").load(place, "f", lanes),
            row >= n_rows,
            lambda: SAMPLERS["uniform"](self.key, self.t, self.first, number),
        )

    def _place(self, column: int) -> Vector:
        return self.stride * (column + 1) + self.first

    def _fail_unless(self, condition: Vector, status: int) -> None:
        with self.code.when(~condition), self.code.when(self._is_alive() & ~condition):
            self.code.give(self.code.constant(status, "i"))

    def _checked(self, value: Vector, is_valid: Vector, status: int) -> Vector:
        """`value`, which must be valid for live particles. Dead ones get 0 where it is not."""

        def harmless() -> Vector:
            self._fail_unless(is_valid, status)
            return value.full(0.0)

        return maths.patched(value, ~is_valid, harmless)

    def _is_alive(self) -> Vector:
        if self.is_searching is not None:
            return self.is_searching
        if self.first is self.begin:  # the loop over the particles has not begun
            return self.code.constant(1, "b")
        return self._old_log_weight() > -math.inf

    def _old_log_weight(self) -> Vector:
        """Read where it is needed, since to keep it at hand would cost registers."""
        return self.source.load(self.first, "f", self.code.lanes)
