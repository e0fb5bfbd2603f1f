"""Which engine runs a model, and the warning that says why a large job is slow."""

import contextlib
import copy
import re
from typing import Any

from feynkac.engines.compiled.budget import OverBudgetError
from feynkac.engines.compiled.compiler import Compiler
from feynkac.engines.compiled.graph import Layout
from feynkac.engines.compiled.program import Program
from feynkac.engines.compiled.tracing.mixing import MIXING
from feynkac.engines.compiled.tracing.outside import UNSEEDED
from feynkac.engines.tasks import Task
from feynkac.errors import CannotCompileError, FeynkacError, SlowModelWarning, warn
from feynkac.feynman_kac import FeynmanKac

_LARGE_FILTER = 20_000  # particles, beside which a trace for each step costs little
_LARGE_JOB = 1_000_000  # particles × steps
_MANY_TRACES = 5000  # parameter values traced one at a time: a second or so
_LARGE_BESIDE_A_TRACE = 1_000_000  # particles × steps in one filter


class Engine:
    """Decides, for one run, what is compiled and what is left to NumPy, and remembers why.

    `requested` is the user's ``engine=`` option. The run is expected to need about `n_filters`
    filters of `n` particles each, which sets how much compiling is worth the wait.

    Attributes
    ----------
    refusal : str or None
        Why some part of the run is left to NumPy.
    obstacle : str or None
        Why some parameter values have had to be traced one at a time.
    n_traced_alone : int
        How many parameter values have been traced one at a time.
    n_over_budget : int
        The largest `n` for which compiling was found not to pay, or −1.
    """

    def __init__(self, requested: str, n: int, n_filters: int = 1) -> None:
        if requested not in ("auto", "compiled", "numpy"):
            raise ValueError(f'engine must be "auto", "compiled" or "numpy", not {requested!r}.')
        self.requested, self.n, self._n_filters = requested, n, n_filters
        self.compiler = Compiler(n, n_filters if requested == "auto" else None)
        self.refusal: str | None = None
        self.obstacle: str | None = None
        self.n_traced_alone = 0
        self.n_over_budget = -1
        self._has_warned = False

    @property
    def name(self) -> str:
        """``"compiled"``, unless some part of the run needs NumPy."""
        return "numpy" if self.requested == "numpy" or self.refusal else "compiled"

    @property
    def identity(self) -> str:
        """What a checkpoint must share: the two engines draw different random numbers."""
        return "numpy" if self.requested == "numpy" else "compiled if possible"

    @property
    def slow_place(self) -> str | None:
        """The user's line that makes most steps need a trace of their own, if one does."""
        return self.compiler.slow_place

    @slow_place.setter
    def slow_place(self, place: str | None) -> None:
        self.compiler.slow_place = place

    @property
    def may_compile(self) -> bool:
        """Whether tracing is worth trying."""
        return self.requested != "numpy" and self.n > self.n_over_budget

    def resize(self, n: int) -> None:
        """Serve filters of `n` particles from now on."""
        self.n = self.compiler.n = n

    def compile(
        self,
        subject: FeynmanKac,
        task: Task,
        start: int,
        stop: int,
        layout: Layout | None,
        *,
        is_live: bool = False,
    ) -> Program | None:
        """The program for these steps, or `None` if they are to run on NumPy.

        A program that `is_live` reads the very arrays of `subject`, so it sees them being filled.
        Any other may be a remembered one, which reads copies.
        """
        if not self.may_compile:
            return None
        try:
            real = subject if is_live else None
            return self.compiler.compile(subject, task, start, stop, layout, real)
        except CannotCompileError as error:
            if self.requested == "compiled":
                raise CannotCompileError(
                    f'The model cannot be compiled: {error}. Rewrite that, or use engine="numpy".'
                ) from error.__cause__
            if isinstance(error, OverBudgetError):
                self.n_over_budget = self.n
            if not self.refusal:
                _warn_if_wrong(str(error), subject)
            self.refusal = self.refusal or str(error)
            return None

    def note_traced_alone(self, obstacle: str | None, n_steps: int) -> None:
        """Count a parameter value that took the slow way, unless its filter takes far longer."""
        if obstacle and self.n * n_steps < _LARGE_BESIDE_A_TRACE:
            self.obstacle = self.obstacle or obstacle
            self.n_traced_alone += 1

    def for_worker(self) -> "Engine":
        """A copy for one task on a worker. It counts from 0, since `absorb` adds its count."""
        other = copy.copy(self)
        other.n_traced_alone = 0
        return other

    def absorb(self, other: "Engine") -> None:
        """Take note of what a copy from `for_worker` has met."""
        self.refusal, self.obstacle = self.refusal or other.refusal, self.obstacle or other.obstacle
        self.slow_place = self.slow_place or other.slow_place
        self.n_traced_alone += other.n_traced_alone
        self.n_over_budget = max(self.n_over_budget, other.n_over_budget)

    def warn_if_slow(self, n_filter_steps: float) -> None:
        """Tell the user, once, why a large job runs slowly."""
        if not self._has_warned and (message := self._why_slow(self.n * n_filter_steps)):
            self._has_warned = True
            warn(message, SlowModelWarning)

    def _why_slow(self, job_size: float) -> str | None:
        silence = 'or pass engine="numpy" to silence this warning.'
        if self.n_over_budget >= 0:
            return (
                f"The model runs on the slower NumPy engine: {self.refusal}. Pass "
                f'engine="compiled" to wait for the compiler, {silence}'
            )
        if self.refusal and job_size >= _LARGE_JOB:
            return (
                f"The model runs on the slower NumPy engine: {self.refusal}. Rewrite that, "
                + silence
            )
        if self.slow_place and self.n < _LARGE_FILTER and job_size >= _LARGE_JOB:
            return (
                f"Each step is traced separately, which is slow: {self.slow_place}t or "
                "the observation is used as a plain number. Use NumPy's functions and array "
                f"fields, {silence}"
            )
        if self.n_traced_alone >= _MANY_TRACES and not self.refusal:
            return (
                f"The model is built again for each parameter value, which is slow: "
                f"{self.obstacle}. The answer is right; for speed, compute with parameters by "
                "operators and NumPy's functions alone."
            )
        return None

    def __reduce__(self) -> tuple[Any, ...]:
        # Kernels are addresses in this process, so a copy traces afresh.
        kept = (
            "refusal",
            "obstacle",
            "slow_place",
            "n_traced_alone",
            "n_over_budget",
            "_has_warned",
        )
        state = {name: getattr(self, name) for name in kept}
        return Engine, (self.requested, self.n, self._n_filters), (None, state)


def _warn_if_wrong(refusal: str, subject: FeynmanKac) -> None:
    """Some obstacles to tracing are slips that change the answer, however small the job.

    Models with plain vectors are left alone, since some make their particles interact on purpose.
    """
    is_shortcut = re.search(r"\b(any|all) over the particles", refusal)
    if is_shortcut or not (MIXING in refusal or UNSEEDED in refusal):
        return
    with contextlib.suppress(FeynkacError):  # a faulty initial law is reported by the first step
        if subject.step_rules().components:
            remedy = "Keep each particle apart" if MIXING in refusal else "Draw from rng"
            warn(f"The results are probably wrong: {refusal}. {remedy}.", UserWarning)
