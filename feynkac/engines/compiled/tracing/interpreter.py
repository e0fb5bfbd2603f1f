"""Evaluates a graph with NumPy: to settle branches on `t`, and to check a trace."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from feynkac.engines.compiled.graph import (
    DRAWS,
    DTYPES,
    ENDINGS,
    NARROW,
    OPENINGS,
    Node,
    ancestry,
    arguments,
    signature,
)


class Interpreter:
    """The values of a graph's nodes at step `t`, which may be an array of steps."""

    def __init__(
        self,
        nodes: Sequence[Node],
        constants: Sequence[Any],
        t: Any,
        inputs: dict[str, Any] | None = None,
        draw: Callable[..., Any] | None = None,
    ) -> None:
        self.nodes, self.constants, self.t = nodes, constants, t
        self.inputs: Any = inputs
        self.draw: Any = draw
        self.values: dict[int, Any] = {}
        self.has_failed = False

    def value_of(self, position: int) -> Any:
        """Evaluate one node that depends on no particle, and only what it needs."""
        for earlier in ancestry(self.nodes, position):
            self.values[earlier] = self._evaluate(self.nodes[earlier])
        return self.values[position]

    def holds(self, position: int) -> bool:
        """Evaluate one node whose operands are known, and keep its value unless it fails."""
        self.has_failed = False
        value = self._evaluate(self.nodes[position])
        if not self.has_failed:
            self.values[position] = value
        return not self.has_failed

    def run(self, position: int = 0) -> int:
        """Evaluate the nodes from `position` to the end of the graph or loop; return that place."""
        while position < len(self.nodes) and self.nodes[position][0] not in ENDINGS:
            if self.nodes[position][0] == "loop":
                position = self._run_loop(position)
            elif self.nodes[position][0] == "repeat":
                position = self._run_repeat(position)
            elif self.nodes[position][0] == "case":
                return position
            else:
                self.values[position] = self._evaluate(self.nodes[position])
            position += 1
        return position

    def _begin_carries(self, start: int) -> int:
        """Give a loop's carries their first values, and return the position of its body."""
        body = start + 1
        while self.nodes[body][0] == "carry":
            self.values[body] = self.values[self.nodes[body][2]]
            body += 1
        return body

    def _run_repeat(self, start: int) -> int:
        values, body = self.values, self._begin_carries(start)
        for k in range(*[values[end] for end in self.nodes[start][2:]]):
            values[start] = k
            case = self.run(body)
            while not values[self.nodes[case][2]]:
                case = self.run(self._closing(case) + 1)
            following = [values[i] for i in self.nodes[self.run(case + 1)][2:]]
            for carry, value in enumerate(following, start + 1):
                values[carry] = np.asarray(value).astype(DTYPES[self.nodes[carry][1]])
        return self._closing(start)

    def _closing(self, start: int) -> int:
        """The position of the node that ends the loop or the case at `start`."""
        depth, position = 1, start
        while depth:
            position += 1
            depth += (self.nodes[position][0] in OPENINGS) - (self.nodes[position][0] in ENDINGS)
        return position

    def _run_loop(self, start: int) -> int:
        values, body = self.values, self._begin_carries(start)
        limit = values[self.nodes[start][2]]
        finished, n_passes = np.less_equal(limit, 0), 0
        while not finished.all():
            done, *following = (values[position] for position in self.nodes[self.run(body)][2:])
            for carry, value in enumerate(following, start + 1):
                values[carry] = np.where(finished, values[carry], value)
            n_passes += 1
            finished = finished | done | (limit <= n_passes)
        return self._closing(start)

    def _evaluate(self, node: Node) -> Any:
        operation, kind = node[:2]
        operands = [self.values[i] for i in (arguments(node) if operation != "repeat" else ())]
        if isinstance(operation, np.ufunc):
            kinds, _ = signature(operation, "".join(self.nodes[i][1] for i in node[2:]))
            return operation(*map(np.asarray, operands, map(DTYPES.get, kinds)))
        if operation in DRAWS:
            return self.draw(operation, *operands)
        if operation in NARROW:
            return np.asarray(operands[0]).astype(operation).astype(DTYPES[kind])
        match operation:
            case "t" | "repeat":
                return self.t
            case "constant" | "table":
                return self.constants[node[2]]
            case "x_prev" | "x":
                return self.inputs[operation][node[2]]
            case "cast" | "result":
                return np.asarray(operands[0]).astype(DTYPES[kind])
            case "where":
                return np.where(*operands)
            case "lookup":
                return operands[0].reshape(-1)[operands[1]]
            case "index":
                position, length = operands
                self.has_failed |= bool(np.any((position < -length) | (position >= length)))
                return position % length
        self.has_failed |= not np.all(operands[0])
        return None
