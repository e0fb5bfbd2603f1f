"""Which engine runs a model."""

from typing import Any

from feynkac.engines.compiled.compiler import Compiler
from feynkac.engines.compiled.graph import Layout
from feynkac.engines.compiled.program import Program
from feynkac.engines.tasks import Task
from feynkac.errors import CannotCompileError, SlowModelWarning, warn

_LARGE_FILTER = 20_000  # particles, beside which a trace for each step costs little
_LARGE_JOB = 1_000_000  # particles × steps


class Engine:
    """The engine of one run: what the user asked for, and what tracing has shown so far."""

    def __init__(self, requested: str, n: int) -> None:
        if requested not in ("auto", "compiled", "numpy"):
            raise ValueError(f'engine must be "auto", "compiled" or "numpy", not {requested!r}.')
        self.requested, self.n = requested, n
        self.refusal: str | None = None
        self._compiler = Compiler(n)
        self._has_warned = False

    @property
    def name(self) -> str:
        """``"compiled"``, unless some part of the run needs NumPy."""
        return "numpy" if self.requested == "numpy" or self.refusal else "compiled"

    @property
    def identity(self) -> str:
        """What a checkpoint must share: the two engines draw different random numbers."""
        return "numpy" if self.requested == "numpy" else "compiled if possible"

    def resize(self, n: int) -> None:
        """Serve filters of `n` particles from now on."""
        self.n = self._compiler.n = n

    def compile(
        self, subject: Any, task: Task, start: int, stop: int, layout: Layout | None
    ) -> Program | None:
        """The program for these steps, or `None` if they are to run on NumPy."""
        if self.requested == "numpy":
            return None
        try:
            return self._compiler.compile(subject, task, start, stop, layout)
        except CannotCompileError as error:
            if self.requested == "compiled":
                raise CannotCompileError(
                    f'The model cannot be compiled: {error}. Rewrite that, or use engine="numpy".'
                ) from error.__cause__
            self.refusal = self.refusal or str(error)
            return None

    def warn_if_slow(self, n_filter_steps: float) -> None:
        """Tell the user, once, why a large job runs slowly."""
        place = self._compiler.slow_place if self.n < _LARGE_FILTER else None
        if self._has_warned or not (self.refusal or place) or self.n * n_filter_steps < _LARGE_JOB:
            return
        self._has_warned = True
        fault = f"The model runs on the slower NumPy engine: {self.refusal}. Rewrite that"
        if not self.refusal:
            fault = (
                f"Each step is traced separately, which is slow: {place}t or the observation is "
                "used as a plain number. Use NumPy's functions and array fields"
            )
        warn(f'{fault}, or pass engine="numpy" to silence this warning.', SlowModelWarning)

    def __reduce__(self) -> tuple[Any, ...]:
        # Kernels are addresses in this process, so a copy traces afresh.
        return (
            Engine,
            (self.requested, self.n),
            {"refusal": self.refusal, "_has_warned": self._has_warned},
        )
