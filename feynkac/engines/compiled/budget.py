"""How much compiling a job is worth, when the choice of engine is left to the library.

Both sides are estimated from the graphs, in seconds on a fast machine. Nothing is timed and the
cache is not consulted, so the same job always runs on the same engine.
"""

from feynkac.engines.compiled.codegen.costs import compile_cost
from feynkac.engines.compiled.graph import DRAWS, Graph
from feynkac.errors import CannotCompileError

_ALWAYS_ALLOWED = 2.0  # a wait that pays off in later runs, however small this one is
_FOR_SUB_STEPS = 10.0  # the same in continuous time, where hardly any model is run only once
_TRACING_A_NODE = 3e-6
# What NumPy takes for a step of any size, and then for each particle.
_NUMPY_STEP, _NUMPY_NODE, _NUMPY_DRAW = 50e-6, 1e-9, 30e-9


class OverBudgetError(CannotCompileError):
    """The model could be compiled, but NumPy would have finished the job by then."""


class Budget:
    """The allowance for one program, in a job of `n_steps` steps on `n` particles in all."""

    def __init__(self, n: int, n_steps: float) -> None:
        self._n, self._n_steps = n, n_steps
        self._allowed, self._spent = _ALWAYS_ALLOWED, 0.0
        self._graphs: set[Graph] = set()

    def charge(self, graph: Graph, size: int) -> None:
        """Count a trace of `size` nodes a step, and raise `OverBudgetError` if it is too much."""
        self._spent += _TRACING_A_NODE * len(graph.nodes)
        if graph not in self._graphs:
            self._graphs.add(graph)
            self._spent += compile_cost(graph)
            if any(node[0] == "repeat" for node in graph.nodes):
                self._allowed = max(self._allowed, _FOR_SUB_STEPS)
            self._allowed = max(self._allowed, self._time_on_numpy(graph) * size / len(graph.nodes))
        if self._spent > self._allowed:
            largest = max(len(each.nodes) for each in self._graphs)
            raise OverBudgetError(
                f"compiling it would take longer than this job does on NumPy, since its steps "
                f"take {len(self._graphs)} or more paths of up to {largest:,} operations (a Python "
                "loop is unrolled, and each pattern of `if`s on t is compiled apart)"
            )

    def _time_on_numpy(self, graph: Graph) -> float:
        each = sum(_NUMPY_DRAW if node[0] in DRAWS else _NUMPY_NODE for node in graph.nodes)
        return self._n_steps * (_NUMPY_STEP + self._n * each)
