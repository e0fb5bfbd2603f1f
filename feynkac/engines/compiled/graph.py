"""The graph that tracing records and code generation reads.

A node is a tuple ``(operation, kind, *arguments)``. Its kind is "f" (float64), "i" (int64) or
"b" (bool), and its arguments are the positions of earlier nodes. The operation is a NumPy or
SciPy ufunc, or one of these names:

==============================  ===========================================================
``t``                           the step
``constant``, ``table``         a number, or an array's address; the argument is its slot
``x_prev``, ``x``               one component of the state; the argument is its column
``cast``, ``where``             as in NumPy
``index``                       (position, length): wraps negatives, fails if out of range
``lookup``                      (table, position)
``check``                       fails where its argument is false
`DRAWS`                         a random draw, given its parameters
``loop``, ``carry``, ``until``  (limit), then (first value) each, the body, (done, *next)
``result``                      (carry): its value when the loop has ended
==============================  ===========================================================

Numbers live in slots beside the nodes, so graphs that differ only in parameter values are equal
and share one kernel.
"""

import functools
import sys
from typing import Any, NamedTuple, NoReturn, TypeAlias

import numpy as np

from feynkac.errors import CannotCompileError, FeynkacError

Node: TypeAlias = tuple[Any, ...]

DTYPES: dict[str, np.dtype] = {"f": np.dtype(float), "i": np.dtype(np.int64), "b": np.dtype(bool)}
KINDS = {"f": "f", "i": "i", "u": "i", "b": "b"}
"""From ``dtype.kind`` to a node's kind."""
DRAWS = frozenset({"uniform", "normal", "gamma", "poisson", "binomial"})
LEAVES = frozenset({"t", "constant", "table", "x_prev", "x"})
MAX_NODES = 20_000
_LIBRARIES = ("feynkac", "numpy", "scipy", "pandas", "abc")


class Layout(NamedTuple):
    """The shape of one particle, ``()`` or ``(d,)``, and the kind of its numbers."""

    shape: tuple[int, ...]
    kind: str

    @property
    def width(self) -> int:
        """The number of components."""
        return self.shape[0] if self.shape else 1


class Graph(NamedTuple):
    """What one step computes: the new state's columns, if any, and a log-weight."""

    nodes: tuple[Node, ...]
    state: tuple[int, ...]
    log_weight: int


class Tape:
    """A graph being recorded for the steps `steps`, with `n` standing for the particle count."""

    def __init__(self, n: int, steps: Any) -> None:
        self.n, self.steps = n, steps
        self.nodes: list[Node] = []
        self.constants: list[Any] = []
        self.checks: dict[int, tuple[type[FeynkacError], str]] = {}
        self.refusal: CannotCompileError | None = None
        self.conversion: str | None = None
        """Where `t` or an observation was first turned into a plain number."""
        self.needs_real_step = False

    def add(self, *node: Any) -> int:
        """Record a node and return its position."""
        self.nodes.append(node)
        return len(self.nodes) - 1

    def constant(self, value: Any, kind: str, operation: str = "constant") -> int:
        """Record a number, or a table, in a new slot."""
        self.nodes.append((operation, kind, len(self.constants)))
        self.constants.append(bool(value) if kind == "b" else value)  # np.bool_ cannot be packed
        return len(self.nodes) - 1

    def refuse(self, operation: str) -> NoReturn:
        """Give up on tracing. The refusal is remembered, in case the model swallows it."""
        error = CannotCompileError(users_line() + operation)
        self.refusal = self.refusal or error
        raise error


def users_line() -> str:
    """The file and line of the user's code that is being traced, if any is, for a message."""
    frame: Any = sys._getframe(1)
    while frame and frame.f_code.co_name != "record_call":
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES:
            return f"{frame.f_code.co_filename}, line {frame.f_lineno}: "
        frame = frame.f_back
    return ""


@functools.cache
def signature(ufunc: np.ufunc, kinds: str) -> tuple[str, str]:
    """The kinds to which NumPy casts the operands of `ufunc`, and the kind of its result."""
    *operands, result = ufunc.resolve_dtypes((*(DTYPES[kind] for kind in kinds), None))
    return "".join(KINDS[dtype.kind] for dtype in operands), KINDS[result.kind]


def arguments(node: Node) -> tuple[int, ...]:
    """The nodes that `node` reads."""
    return () if node[0] in LEAVES else node[2:]
