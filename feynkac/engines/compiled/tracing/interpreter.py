"""Evaluates a graph with NumPy: to settle branches on `t`, and to check a trace."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from feynkac.engines.compiled.graph import DRAWS, DTYPES, Node, arguments, signature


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
        needed, pending = set(), [position]
        while pending:
            if (latest := pending.pop()) not in needed:
                needed.add(latest)
                pending.extend(arguments(self.nodes[latest]))
        for earlier in sorted(needed):
            self.values[earlier] = self._evaluate(self.nodes[earlier])
        return self.values[position]

    def run(self, position: int = 0) -> int:
        """Evaluate the nodes from `position` to the end of the graph or loop; return that place."""
        while position < len(self.nodes) and self.nodes[position][0] != "until":
            if self.nodes[position][0] == "loop":
                position = self._run_loop(position)
            else:
                self.values[position] = self._evaluate(self.nodes[position])
            position += 1
        return position

    def _run_loop(self, start: int) -> int:
        values, body = self.values, start + 1
        while self.nodes[body][0] == "carry":
            values[body] = values[self.nodes[body][2]]
            body += 1
        finished, end = np.False_, body
        for _ in range(values[self.nodes[start][2]]):
            end = self.run(body)
            done, *following = (values[position] for position in self.nodes[end][2:])
            for carry, value in enumerate(following, start + 1):
                values[carry] = np.where(finished, values[carry], value)
            finished = finished | done
            if finished.all():
                break
        return end

    def _evaluate(self, node: Node) -> Any:
        operation, kind = node[:2]
        operands = [self.values[position] for position in arguments(node)]
        if isinstance(operation, np.ufunc):
            kinds, _ = signature(operation, "".join(self.nodes[i][1] for i in node[2:]))
            return operation(*map(np.asarray, operands, map(DTYPES.get, kinds)))
        if operation in DRAWS:
            return self.draw(operation, *operands)
        match operation:
            case "t":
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
