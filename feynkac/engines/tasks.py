"""The computations that an engine can be asked to carry out for every particle at a step."""

from collections.abc import Callable
from typing import Any, NamedTuple

from feynkac.arrays import Array, as_array, shape_of
from feynkac.errors import ModelError
from feynkac.feynman_kac import FeynmanKac


class Task(NamedTuple):
    """A function of ``(feynman_kac, t, x_prev, x, n, rng)`` → (new state or None, log-weight)."""

    name: str
    function: Callable[..., tuple[Array, Array]]
    reads_x: bool = False

    def evaluate(
        self, subject: Any, t: Any, x_prev: Array, x: Array, n: int, rng: Any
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

    def __reduce__(self) -> str:
        return next(name for name, task in globals().items() if task is self)


def _density(name: str, method: str) -> Task:
    def score(subject: Any, t: Any, x_prev: Array, x: Array, *_: Any) -> tuple[None, Array]:
        return None, getattr(subject, method)(t, x_prev, x)

    return Task(name, score, reads_x=True)


PROPAGATE = Task("log_potential", lambda fk, t, x_prev, x, n, rng: fk._propagate(t, x_prev, n, rng))
LOOK_AHEAD = Task("log_look_ahead", lambda fk, t, x_prev, *_: (None, fk._log_look_ahead(t, x_prev)))
POTENTIAL = _density("log_potential", "log_potential")
LINK = _density("transition", "_log_link")
JOINT = _density("transition", "_log_joint")


class Tasks(NamedTuple):
    """What a filter asks of its model. Each task becomes the one of `Programs` of that name."""

    move: Task
    look_ahead: Task | None = None
    potential: Task | None = None

    @classmethod
    def of(cls, feynman_kac: FeynmanKac) -> "Tasks":
        """The tasks of an ordinary filter, which holds no particle on a given path."""
        return cls(PROPAGATE, LOOK_AHEAD if feynman_kac._looks_ahead else None)
