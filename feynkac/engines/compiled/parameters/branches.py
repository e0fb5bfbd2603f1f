"""Sorts parameter values by the path that each takes through a model, with one trace a path."""

from collections.abc import Callable, Iterable, Iterator
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.engines.compiled.parameters.recipes import PARAMETERS, Abandoned, Recipe, Replay, Trace
from feynkac.errors import CannotCompileError

OutcomeT = TypeVar("OutcomeT")
Follow: TypeAlias = Callable[[Trace], tuple[OutcomeT | None, Iterable[int]]]
"""Calls the model with a trace's terms. Returns what it found, and the positions that this reads.

It raises `CannotCompileError` if the values on this path must be taken one at a time.
"""

_MAX_BRANCHES = 128


class Guard(NamedTuple):
    """A condition's position and answer, and the operations that it needs beyond earlier guards."""

    position: int
    answer: bool
    operations: list[int]


class Branch(Generic[OutcomeT]):
    """One path through the model.

    Attributes
    ----------
    outcome
        What the trace found, or `None` if the values on this path are taken one at a time.
    obstacle : str or None
        Why they are.
    """

    def __init__(self, trace: Trace, outcome: OutcomeT | None, wanted: Iterable[int]) -> None:
        self.outcome, self.obstacle = outcome, trace.obstacle
        recipe, known = trace.recipe, {PARAMETERS}
        self._guards = [
            Guard(position, answer, recipe.needed_for([position], known))
            for position, answer in trace.guards.items()
        ]
        self._rest, self._positions = recipe.needed_for(wanted, known), known

    def select(self, replay: Replay, candidates: np.ndarray) -> np.ndarray | None:
        """A mask of the `candidates` that take this path, or `None` if none does.

        Afterwards `replay` holds all that the outcome reads.
        """
        for position, answer, operations in self._guards:
            replay.carry_out(operations)
            if np.count_nonzero(answers := replay.batches[position]) != replay.n_rows * answer:
                candidates = candidates & (answers == answer)
                if not np.count_nonzero(candidates):
                    return None
        replay.carry_out(self._rest)
        for position in self._positions & replay.failures.keys() if replay.failures else ():
            candidates = candidates & ~replay.failures[position]
        return candidates if np.count_nonzero(candidates) else None


class Group(NamedTuple, Generic[OutcomeT]):
    """The rows that take one path. Those with no `outcome` must be taken one at a time."""

    rows: Indices
    outcome: OutcomeT | None
    replay: Replay
    obstacle: str | None = None


class Branches(Generic[OutcomeT]):
    """The paths that `follow` has been seen to take. A value on none of them starts a new trace."""

    def __init__(self, follow: Follow[OutcomeT]) -> None:
        self._follow, self._recipe = follow, Recipe()
        self._branches: list[Branch[OutcomeT]] = []

    def sort(self, values: Floats, wanted: np.ndarray) -> Iterator[Group[OutcomeT]]:
        """Split the rows of `values` where the mask `wanted` holds. NumPy must be silenced."""
        replay, n_left = Replay(self._recipe, values), np.count_nonzero(wanted)
        for branch in self._branches:
            if n_left and (chosen := branch.select(replay, wanted)) is not None:
                rows = chosen.nonzero()[0]
                wanted, n_left = wanted ^ chosen, n_left - len(rows)
                yield Group(rows, branch.outcome, replay, branch.obstacle)
        while n_left and len(self._branches) < _MAX_BRANCHES:
            row = int(wanted.argmax())
            new = self._trace_branch(values[row])
            chosen = None if new is None else new.select(replay, wanted)
            if new is None or chosen is None or not chosen[row]:
                chosen = np.arange(len(values)) == row
                yield Group(np.array([row]), None, replay)
            else:
                self._branches.append(new)
                yield Group(chosen.nonzero()[0], new.outcome, replay, new.obstacle)
            wanted = wanted ^ chosen
            n_left = np.count_nonzero(wanted)
        if n_left:
            reason = f"its `if`s and integer parameters lead down more than {_MAX_BRANCHES} paths"
            yield Group(wanted.nonzero()[0], None, replay, reason)

    def _trace_branch(self, example: Floats) -> Branch[OutcomeT] | None:
        """The branch of `example`, or `None` if an operation fails for that very value."""
        trace = Trace(self._recipe, example)
        try:
            outcome, wanted = self._follow(trace)
        except CannotCompileError as error:
            trace.obstacle = trace.obstacle or str(error)
        except Abandoned:
            pass
        if trace.is_spoilt:
            return None
        return Branch(trace, None, ()) if trace.obstacle else Branch(trace, outcome, wanted)
