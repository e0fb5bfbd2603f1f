"""Rewrites a program so that each particle carries parameter values of its own.

A traced program reads its parameters from slots that all particles share. Here those slots become
columns of the cloud, so one sweep scores as many parameter values as the cloud has particles.
"""

import math
from typing import NamedTuple

import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.engines.compiled.graph import ENDINGS, OPENINGS, SLOTS, Graph, Node
from feynkac.engines.compiled.parameters.recipes import Replay
from feynkac.engines.compiled.program import Program, Variant, row_addresses
from feynkac.errors import ModelError

STATE, IS_INVALID, LAST_WEIGHT, FIRST_INPUT = range(4)
"""The columns of the cloud. The model must have a scalar state, which stays as it is."""


class ByParticle(NamedTuple):
    """A program that reads its parameters from the cloud, and what it expects in each column."""

    program: Program
    inputs: dict[tuple[int, int | None], int]
    """The column for each (term's position, element). With no element, it holds an address."""

    @classmethod
    def of(cls, shared: Program) -> "ByParticle":
        """The rewritten form of `shared`.

        An invalid parameter no longer stops the kernel. It gives that one particle weight zero,
        and sets its `IS_INVALID` column.
        """
        inputs: dict[tuple[int, int | None], int] = {}
        variants = [_rewritten(each, inputs) if each.graph else each for each in shared.variants]
        return cls(Program(variants, shared.start, shared.stop, shared.layout), inputs)

    def columns(self, replay: Replay, rows: Indices) -> tuple[Floats, object]:
        """The cloud's columns, one a row, for `rows` of `replay`; and the tables they point to."""
        columns, tables = np.zeros((FIRST_INPUT + len(self.inputs), len(rows))), []
        positions = {position for position, _ in self.inputs}
        batches = {p: replay.batches[p].reshape(replay.n_rows, -1)[rows] for p in positions}
        for (position, element), column in self.inputs.items():
            if element is None:  # an address is below 2⁵³, so a float holds it exactly
                tables.append(np.ascontiguousarray(batches[position]))
                columns[column] = row_addresses(tables[-1])
            else:
                columns[column] = batches[position][:, element]
        return columns, tables


def _rewritten(variant: Variant, inputs: dict[tuple[int, int | None], int]) -> Variant:
    assert variant.graph is not None
    nodes: list[Node] = []
    constants, conditions, depth = [], [], 0
    for position, node in enumerate(variant.graph.nodes):
        depth += (node[0] in OPENINGS) - (node[0] in ENDINGS)
        if node[0] in SLOTS and node[2] in variant.inputs:
            column = inputs.setdefault(variant.inputs[node[2]].key, FIRST_INPUT + len(inputs))
            node = ("x_prev", node[1], column)
        elif node[0] in SLOTS:
            constants.append(variant.constants[node[2]])
            node = (*node[:2], len(constants) - 1)
        elif node[0] == "check" and variant.checks[position][0] is ModelError and not depth:
            conditions.append(position)
            node = ("cast", "b", node[2])
        nodes.append(node)

    def add(*node: object) -> int:
        nodes.append(node)
        return len(nodes) - 1

    constants.append(math.inf)
    infinity = add("constant", "f", len(constants) - 1)
    is_valid = add(np.less, "b", variant.graph.log_weight, infinity)
    for condition in conditions:
        is_valid = add(np.logical_and, "b", is_valid, condition)
    log_weight = add(
        "where", "f", is_valid, variant.graph.log_weight, add(np.negative, "f", infinity)
    )
    was_invalid = add("x_prev", "b", IS_INVALID)
    is_invalid = add(np.logical_or, "b", was_invalid, add(np.logical_not, "b", is_valid))
    graph = Graph(tuple(nodes), (add("x_prev", "f", STATE), is_invalid, log_weight), log_weight)
    return variant._replace(
        graph=graph._replace(nodes=tuple(nodes)), constants=constants, inputs={}
    )
