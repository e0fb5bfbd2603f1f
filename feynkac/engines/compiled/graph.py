"""The graph that tracing records and code generation reads.

A node is a tuple ``(operation, kind, *arguments)``. Its kind is "f" (float64), "i" (int64) or
"b" (bool), and its arguments are the positions of earlier nodes. The operation is a NumPy or
SciPy ufunc, or one of these names:

==============================  ===========================================================
``t``                           the step
``constant``, ``table``         a number, or an array's address; the argument is its slot
``x_prev``, ``x``               one component of the state; the argument is its column
``cast``, ``where``             as in NumPy
`NARROW`                        its argument, rounded or wrapped to the type of that name
``index``                       (position, length): wraps negatives, fails if out of range
``lookup``                      (table, position)
``check``                       fails where its argument is false
`DRAWS`                         a random draw, given its parameters
``loop``, ``carry``, ``until``  (limit), then (first value) each, the body, (done, *next)
``repeat``, ``carry``, ``end``  (first, stop) and the pass's number, then carries, then cases
``case``, ``next``              (condition), the body for those passes, (*next values)
``result``                      (carry): its value when the loop has ended
==============================  ===========================================================

Numbers live in slots beside the nodes, so graphs that differ only in parameter values are equal
and share one kernel.
"""

import functools
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import FrameType
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, TypeAlias

import numpy as np

from feynkac.arrays import Indices
from feynkac.errors import CannotCompileError, FeynkacError

if TYPE_CHECKING:
    from feynkac.engines.compiled.parameters.terms import Term
    from feynkac.feynman_kac.carried import Carried

Node: TypeAlias = tuple[Any, ...]
StepNumbers: TypeAlias = Indices | tuple[int, ...]
"""The steps, in increasing order, for which something is traced."""
Checks: TypeAlias = Mapping[int, tuple[type[FeynkacError], str]]
"""For each node that can fail, its position, and the type and the text of its error."""

DTYPES: dict[str, np.dtype] = {"f": np.dtype(float), "i": np.dtype(np.int64), "b": np.dtype(bool)}
KINDS = {"f": "f", "i": "i", "u": "i", "b": "b"}
"""From ``dtype.kind`` to a node's kind."""
QUASI_DRAWS = frozenset({"point", "poisson_at", "binomial_at"})
"""The next coordinate from (table, number of rows), and quantiles at (u, *parameters)."""
DRAWS = frozenset({"uniform", "normal", "gamma", "poisson", "binomial"} | QUASI_DRAWS)
NARROW: dict[str, np.dtype] = {
    name: np.dtype(name)
    for name in "float16 float32 int8 int16 int32 uint8 uint16 uint32 uint64".split()  # noqa: SIM905
}
"""The other types that a value can have. A uint64 is only ever held if it fits an int64."""
SLOTS = frozenset({"constant", "table"})
LEAVES = SLOTS | {"t", "x_prev", "x"}
OPENINGS = frozenset({"loop", "repeat", "case"})
ENDINGS = frozenset({"until", "end", "next"})
MAX_NODES = 20_000
FEW_STEPS = 64
_MAX_RETRACED = 300_000  # nodes: a second or two
_LIBRARIES = ("feynkac", "numpy", "scipy", "pandas", "attr", *sys.stdlib_module_names)
_TRACERS = ("record_call", "_trace_branch")  # the user's code beyond these is not being traced


class Layout(NamedTuple):
    """The shape of one particle, ``()`` or ``(d,)``, and the kind of its numbers."""

    shape: tuple[int, ...]
    kind: str
    whole: tuple[int, ...] = ()
    """In a named state of real numbers, the columns that are known to hold integers."""
    marginal: tuple[int, ...] = ()
    """The components for which a particle holds a law, as `Carried` describes."""
    n_carried: int = 0
    """How many numbers follow the state in such a particle. Users never see them."""

    @classmethod
    def of(cls, shape: tuple[int, ...], kind: str, carried: "Carried | None") -> "Layout":
        """The layout of particles that a filter's own methods give in this `shape`."""
        if carried is None:
            return cls(shape, kind)
        return cls(carried.shape, kind, (), carried.marginal, shape[0] - carried.d)

    @property
    def n_components(self) -> int:
        """The number of components of the state."""
        return self.shape[0] if self.shape else 1

    @property
    def width(self) -> int:
        """How many numbers a particle holds."""
        return self.n_components + self.n_carried

    @property
    def packed(self) -> "Layout":
        """The layout that counts all of a particle as its state, as a filter's own methods do."""
        return Layout((self.width,), self.kind, self.whole) if self.n_carried else self

    def widened(self, other: "Layout") -> "Layout":
        """The layout that can hold the particles of both."""
        reals = [each.whole for each in (self, other) if each.kind == "f"]
        if not reals:
            return self._replace(kind=max(self.kind, other.kind))
        return self._replace(kind="f", whole=tuple(j for j in reals[0] if j in reals[-1]))


class Graph(NamedTuple):
    """What one step computes: the new state's columns, if any, and a log-weight."""

    nodes: tuple[Node, ...]
    state: tuple[int, ...]
    log_weight: int


class Input(NamedTuple):
    """Where a slot's value comes from: one element of a `term`, or all of it for a table."""

    term: "Term"
    element: int | None

    @property
    def key(self) -> tuple[int, int | None]:
        """What tells this input from others."""
        return self.term.position, self.element


class Tape:
    """A graph being recorded for the steps `steps`, with `n` standing for the particle count.

    While the body of a ``repeat`` is traced, `clock` is that node and `steps` are its passes.
    """

    def __init__(self, n: int, steps: StepNumbers) -> None:
        self.n, self.steps = n, steps
        self.nodes: list[Node] = []
        self.constants: list[Any] = []
        self.inputs: dict[int, Input] = {}
        """The slots whose values depend on the parameters; `constants` has the example's."""
        self.literals: dict[int, float] = {}
        """The nodes that hold 0 or 1 whatever the parameters, as ``zeros_like`` makes them."""
        self.checks: dict[int, tuple[type[FeynkacError], str]] = {}
        self.refusal: CannotCompileError | None = None
        self.conversion: str | None = None
        """Where `t` or an observation was first turned into a plain number."""
        self.needs_real_step = False
        self.has_narrow = False
        """Whether any node is `NARROW`, without which types need no second look."""
        self.clock = -1
        self.n_repeated = 0
        """About how many nodes a step carries out in loops."""
        self.n_retraced = 0
        """How many nodes have been recorded for the bodies of loops."""

    def add(self, *node: Any) -> int:
        """Record a node and return its position."""
        self.nodes.append(node)
        return len(self.nodes) - 1

    def constant(self, value: Any, kind: str, operation: str = "constant") -> int:
        """Record a number, or a table, in a new slot."""
        self.nodes.append((operation, kind, len(self.constants)))
        self.constants.append(bool(value) if kind == "b" else value)  # np.bool_ cannot be packed
        return len(self.nodes) - 1

    def now(self) -> int:
        """A node whose values are `steps`."""
        return self.add("t", "i") if self.clock < 0 else self.clock

    def check_effort(self) -> None:
        """Refuse to go on if a loop's body has had to be traced for pass after pass."""
        if self.n_retraced > _MAX_RETRACED:
            self.refusal = CannotCompileError(
                f"{self.conversion or ''}the time is used as a plain number, so each sub-step "
                "would need a trace of its own; use NumPy's functions and array fields"
            )
            raise self.refusal

    def read_inputs(self, position: int) -> list[Input]:
        """The inputs on which the node at `position` depends."""
        nodes = (self.nodes[i] for i in ancestry(self.nodes, position) if self.inputs)
        return [self.inputs[n[2]] for n in nodes if n[0] in SLOTS and n[2] in self.inputs]

    def refuse(self, operation: str) -> NoReturn:
        """Give up on tracing. The refusal is remembered, in case the model swallows it."""
        error = CannotCompileError(users_line() + operation)
        self.refusal = self.refusal or error
        raise error


def users_frames() -> Iterator[FrameType]:
    """The calls of the user's code that is being traced, from the innermost outwards."""
    frame: FrameType | None = sys._getframe(1)
    while frame and frame.f_code.co_name not in _TRACERS:
        file, package = frame.f_code.co_filename, frame.f_globals.get("__name__", "")
        if package.partition(".")[0] not in _LIBRARIES and not file.startswith("<attrs"):
            yield frame
        frame = frame.f_back


def users_line() -> str:
    """The file and line of the user's code that is being traced, if any is, for a message."""
    frame = next(users_frames(), None)
    return f"{frame.f_code.co_filename}, line {frame.f_lineno}: " if frame else ""


@functools.cache
def signature(ufunc: np.ufunc, kinds: str) -> tuple[str, str]:
    """The kinds to which NumPy casts the operands of `ufunc`, and the kind of its result."""
    *operands, result = ufunc.resolve_dtypes((*(DTYPES[kind] for kind in kinds), None))
    return "".join(KINDS[dtype.kind] for dtype in operands), KINDS[result.kind]


def ancestry(nodes: Sequence[Node], position: int) -> list[int]:
    """The positions, in order, of a node and of all that it depends on within its loop."""
    found, pending = set(), [position]
    while pending:
        if (latest := pending.pop()) not in found:
            found.add(latest)
            pending.extend(arguments(nodes[latest]) if nodes[latest][0] != "repeat" else ())
    return sorted(found)


def cover(steps: Indices, trace: Callable[[Indices], Indices]) -> None:
    """Offer `trace` the `steps` that remain until none does. It returns those that it covered."""
    window = len(steps)
    while len(steps):
        covered = trace(steps[:window])
        if covered[-1] == steps[len(covered) - 1]:
            steps = steps[len(covered) :]
        else:
            steps = np.delete(steps, np.searchsorted(steps, covered))
        # Where each step has a trace of its own, looking far ahead would take quadratic time.
        window = FEW_STEPS if len(covered) == 1 else len(steps)


def arguments(node: Node) -> tuple[int, ...]:
    """The nodes that `node` reads."""
    return () if node[0] in LEAVES else node[2:]
