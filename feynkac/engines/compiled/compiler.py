"""From a model to a program: trace it, make sure that the trace is faithful, and compile it."""

import traceback
from typing import Any

import numpy as np

from feynkac.engines.compiled.graph import Graph, Layout
from feynkac.engines.compiled.program import Kernel, Program, Variant, kernel_for
from feynkac.engines.compiled.tracing.cells import common_kind
from feynkac.engines.compiled.tracing.fields import with_tables
from feynkac.engines.compiled.tracing.purity import Audit
from feynkac.engines.compiled.tracing.recording import TraceFailed, are_equal, record_call
from feynkac.engines.compiled.tracing.verification import agrees_with_numpy, raises_on_numpy
from feynkac.engines.tasks import Task
from feynkac.errors import PACKAGE_FOLDER, CannotCompileError, DataError, ModelError

# Two stand-ins for the particle count, so that anything computed from it shows as a difference.
_TRACED_SIZES = 131, 137
_FEW_STEPS = 64
_MAX_KERNELS = 64
_MAX_RECHECKED = 8  # variants checked even if an earlier one had the same graph
_MAX_REMEMBERED = 256
_verified: dict[Any, Kernel] = {}


class _Untrusted(Exception):
    """A quick trace met something new, so it has to be repeated with every safeguard."""


class Compiler:
    """Compiles the models of one run, which has `n` particles a filter.

    The first trace with a given graph is audited, repeated and checked against NumPy. Later
    parameter values that give the same graph are only traced.
    """

    def __init__(self, n: int) -> None:
        self.n = n
        self._trusted: dict[Graph, Kernel] = {}
        self.slow_place: str | None = None
        """The line that makes most steps need a trace of their own, if one does."""

    def compile(
        self, subject: Any, task: Task, start: int, stop: int, layout: Layout | None
    ) -> Program:
        """The program for the steps from `start` to `stop`, on particles of this `layout`.

        From step 0, a task that draws the state needs no `layout`. Raises `CannotCompileError`.
        """
        subject = with_tables(subject)
        with np.errstate(all="ignore"):
            if self._trusted:
                try:
                    return self._compile(subject, task, start, stop, layout, None)
                except _Untrusted:
                    pass
            audit = Audit(subject)
            try:
                program = self._compile(subject, task, start, stop, layout, audit)
            finally:
                change = audit.undo()
        if change is not None:
            self._trusted.clear()
            raise CannotCompileError(change)
        return program

    def _compile(
        self,
        subject: Any,
        task: Task,
        start: int,
        stop: int,
        layout: Layout | None,
        audit: Audit | None,
    ) -> Program:
        """Without an `audit`, only graphs that are already trusted will do."""
        variants: list[Variant] = []
        if start == 0:
            variants.append(self._trace(subject, task, (0,), layout, bool(audit)))
            layout = layout or variants[0].layout
        if layout is not None:
            steps = np.arange(max(start, 1), stop)
            later, layout = self._trace_all(subject, task, steps, layout, bool(audit))
            variants += later
        if (
            audit
            and len(variants) > _MAX_KERNELS
            and len({v.graph for v in variants}) > _MAX_KERNELS
        ):
            raise CannotCompileError(f"the steps take more than {_MAX_KERNELS} different paths")
        if len(variants) > max(_FEW_STEPS, (stop - start) // 2):
            self.slow_place = variants[-1].conversion
        kernels = []
        for i, variant in enumerate(variants):
            kernel = variant.graph and self._trusted.get(variant.graph)
            if variant.graph and (not kernel or (audit and i < _MAX_RECHECKED)):
                if not audit:
                    raise _Untrusted
                kernel = self._trusted[variant.graph] = self._checked(
                    subject, task, variant, layout, audit
                )
            kernels.append(kernel)
        return Program(list(zip(variants, kernels, strict=True)), start, stop, layout)

    def _trace_all(
        self, subject: Any, task: Task, steps: np.ndarray, layout: Layout, is_careful: bool
    ) -> tuple[list[Variant], Layout]:
        """Variants that cover `steps`, and the layout that holds the states of them all."""
        variants: list[Variant] = []
        pending, window = steps, len(steps)
        while len(pending):
            variant = self._trace(subject, task, pending[:window], layout, is_careful)
            kind = common_kind([layout.kind, (variant.layout or layout).kind])
            if kind != layout.kind:  # such as a start at Dirac(0), followed by real numbers
                return self._trace_all(subject, task, steps, layout._replace(kind=kind), is_careful)
            variants.append(variant)
            count = len(variant.steps)
            if variant.steps[-1] == pending[count - 1]:
                pending = pending[count:]
            else:
                pending = np.delete(pending, np.searchsorted(pending, variant.steps))
            # Where each step has a trace of its own, looking far ahead would take quadratic time.
            window = _FEW_STEPS if count == 1 else len(pending)
        return variants, layout

    def _trace(
        self, subject: Any, task: Task, steps: Any, layout: Any, is_careful: bool
    ) -> Variant:
        try:
            return record_call(subject, task, steps, layout, _TRACED_SIZES[0])
        except TraceFailed as failure:
            error: Any = failure.__cause__
            is_plain_fault = not is_careful and isinstance(error, ModelError | DataError)
            if not is_careful and not is_plain_fault:
                raise _Untrusted from None
            if is_plain_fault or raises_on_numpy(subject, task, int(steps[0]), layout, self.n):
                return Variant(failure.steps)  # the NumPy engine raises it when the step comes
            frames = traceback.extract_tb(error.__traceback__)
            place = ([f for f in frames if not f.filename.startswith(PACKAGE_FOLDER)] or frames)[0]
            raise CannotCompileError(
                f"{place.filename}, line {place.lineno}: `{place.line}` works on arrays, but "
                f"tracing it raised {error!r}"
            ) from error

    def _checked(
        self, subject: Any, task: Task, variant: Variant, layout: Any, audit: Audit
    ) -> Kernel:
        """The kernel of `variant`, once a second trace and NumPy have agreed with it."""
        assert variant.graph is not None
        numbers = tuple([value for value in variant.constants if type(value) is not np.ndarray])
        case = audit.fingerprint, variant.graph, numbers, variant.steps[0], self.n
        if (kernel := _verified.get(case)) is not None:
            return kernel  # the same code and values have traced alike, and passed, before
        try:
            repeat = record_call(subject, task, variant.offered, layout, _TRACED_SIZES[1])
        except TraceFailed:
            repeat = Variant(())
        if not are_equal(variant, repeat):
            raise CannotCompileError(
                f"{_place_of(subject)}: two traces differ, so the model uses outside randomness, "
                "the number of particles, or state that changes"
            )
        if not agrees_with_numpy(subject, task, variant, layout, self.n):
            raise CannotCompileError(
                f"{_place_of(subject)}: at step {variant.steps[0]} the trace disagrees with "
                "NumPy, so the model treats real arrays differently"
            )
        if len(_verified) >= _MAX_REMEMBERED:
            _verified.clear()
        kernel = _verified[case] = kernel_for(variant.graph)
        return kernel


def _place_of(subject: Any) -> str:
    """Where a fault that belongs to no one line should be looked for."""
    owner = getattr(subject, "model", subject)
    method = getattr(owner, "transition", None) or getattr(owner, "sample_transition", None)
    code, name = getattr(method, "__code__", None), type(owner).__name__
    return f"{code.co_filename}, line {code.co_firstlineno} ({name})" if code else name
