"""The computations that an engine can be asked to carry out for every particle at a step."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from feynkac.arrays import Array, as_array, shape_of
from feynkac.errors import ModelError
from feynkac.feynman_kac import FeynmanKac

Function: TypeAlias = Callable[
    [FeynmanKac, int, Array, Array, int, np.random.Generator], tuple[Array, Array]
]


class Task(NamedTuple):
    """One computation. The NumPy engine calls it on arrays, and the compiler on stand-ins."""

    name: str
    """The user's method that an error should name."""
    function: Function
    """From ``(feynman_kac, t, x_prev, x, n, rng)`` to new states, or `None`, and log-weights."""
    reads_x: bool = False
    """Whether it scores given states `x`. Otherwise `x` is `None`."""

    def evaluate(
        self, subject: FeynmanKac, t: Array, x_prev: Array, x: Array, n: int, rng: Any
    ) -> tuple[Array, Array]:
        """Call the function, and check that it gives one log-weight for each particle."""
        state, returned = self.function(subject, t, x_prev, x, n, rng)
        log_weight = as_array(returned)
        dtype: Any = getattr(log_weight, "dtype", None)
        if returned is None or (dtype is not None and dtype.kind not in "fiu"):
            found = (
                repr(returned)
                if returned is None or dtype.kind == "O"
                else f"values of type {dtype}"
            )
            raise ModelError(f"{self.name}() must return logarithms, but it returned {found}.")
        if shape_of(log_weight) not in ((n,), ()):
            raise ModelError(f"{self.name}() gave values of shape {log_weight.shape}, not ({n},).")
        return state, log_weight

    def __reduce__(self) -> str | tuple[Any, ...]:
        names = (name for name, task in globals().items() if task is self)
        return next(names, (Task, tuple(self)))


def _move_and_weigh(
    subject: FeynmanKac, t: int, x_prev: Array, _: Array, n: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    return subject.step_rules().move_and_weigh(t, x_prev, n, rng)


def _scoring(score: Callable[[FeynmanKac, int, Array, Array], Array]) -> Function:
    """The function of a task that draws nothing, and gives ``score(subject, t, x_prev, x)``."""
    return lambda subject, t, x_prev, x, n, rng: (None, score(subject, t, x_prev, x))


PROPAGATE = Task("log_potential", _move_and_weigh)
"""Draw new states from M_t, and give their log G_t."""
LOOK_AHEAD = Task(
    "log_look_ahead", _scoring(lambda fk, t, x_prev, _: fk.step_rules().log_look_ahead(t, x_prev))
)
"""Give the log of an auxiliary filter's guess at how well each particle will do at step t."""
POTENTIAL = Task("log_potential", _scoring(lambda fk, *at: fk.log_potential(*at)), reads_x=True)
"""Give log G_t for states that are already there, such as a path that is held fixed."""
LINK = Task("transition", _scoring(lambda fk, *at: fk.step_rules().log_link(*at)), reads_x=True)
"""Give the log-weight of `x_prev` as a parent of `x`, for backward sampling."""
JOINT = Task("transition", _scoring(lambda fk, *at: fk.step_rules().log_joint(*at)), reads_x=True)
"""Give step t's term in the log-density of a whole path."""


class Tasks(NamedTuple):
    """All that a filter asks of its model. The loop gets them as `Programs` of the same names."""

    move: Task
    look_ahead: Task | None = None
    potential: Task | None = None

    @classmethod
    def of(cls, feynman_kac: FeynmanKac) -> "Tasks":
        """The tasks of an ordinary filter, which holds no particle on a given path."""
        return cls(PROPAGATE, LOOK_AHEAD if feynman_kac.step_rules().looks_ahead else None)
