"""An estimate of the work of compiling a graph, which depends on the graph alone."""

import numpy as np

from feynkac.engines.compiled.codegen.kernels import needed_nodes
from feynkac.engines.compiled.graph import DRAWS, Graph, arguments

# All costs are in seconds on a fast machine.
_KERNEL, _SHARED_NODE, _VECTOR_NODE = 0.03, 0.00003, 0.0003
_DEARER_NODES: dict[object, float] = {
    **dict.fromkeys(("cast", "check", "index", "uniform", "normal", np.divide), 0.0007),
    **dict.fromkeys(("lookup", "gamma", "poisson", "binomial"), 0.004),
}
_COMPONENT = 0.003
_NEVER_SHARED = DRAWS | {"carry"}
_SHARED_LEAVES = frozenset({"t", "constant", "table"})


def compile_cost(graph: Graph) -> float:
    """About how many seconds a fast machine takes to compile the kernel of `graph`.

    The estimate is the same on every processor and whatever the cache holds, so a choice that is
    based on it can be repeated. It is usually within a factor of two. It leaves out the samplers
    and special functions, which are compiled once for all kernels.
    """
    cost = _KERNEL + _COMPONENT * len(graph.state)
    shared: set[int] = set()
    for position in sorted(needed_nodes(graph)):
        operation, operands = graph.nodes[position][0], arguments(graph.nodes[position])
        if operation in _SHARED_LEAVES or (
            operands and operation not in _NEVER_SHARED and shared.issuperset(operands)
        ):
            shared.add(position)
            cost += _SHARED_NODE
        else:
            cost += _DEARER_NODES.get(operation, _VECTOR_NODE)
    return cost
