"""From a model to a program: trace it, and make sure that the trace is faithful."""

import traceback
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from feynkac.arrays import Indices
from feynkac.engines.compiled import memory
from feynkac.engines.compiled.budget import Budget
from feynkac.engines.compiled.graph import FEW_STEPS, Graph, Layout, StepNumbers, cover
from feynkac.engines.compiled.program import Program, Variant
from feynkac.engines.compiled.tracing.fields import with_tables
from feynkac.engines.compiled.tracing.purity import Audit
from feynkac.engines.compiled.tracing.recording import TraceFailed, are_equal, record_call
from feynkac.engines.compiled.tracing.verification import (
    agrees_with_numpy,
    error_on_numpy,
    is_same_error,
)
from feynkac.engines.tasks import Task
from feynkac.errors import PACKAGE_FOLDER, CannotCompileError, DataError, ModelError
from feynkac.feynman_kac import FeynmanKac

# Two stand-ins for the particle count, so that anything computed from it shows as a difference.
_TRACED_SIZES = 131, 137
_MAX_KERNELS = 64
_MAX_RECHECKED = 8  # variants checked even if an earlier one had the same graph
_MAX_REMEMBERED = 256
_verified: set[Hashable] = set()


class _Untrusted(Exception):
    """A quick trace met something new, so it has to be repeated with every safeguard."""


class _Request(NamedTuple):
    """What is being compiled."""

    subject: FeynmanKac
    real: FeynmanKac
    """What NumPy runs to check the trace: `subject`, with numbers for any stand-ins in it."""
    task: Task
    audit: Audit | None
    """Without one the trace is a quick one, and only graphs that are already trusted will do."""
    budget: Budget | None


class Compiler:
    """Compiles the models of one run, which has `n` particles a filter.

    The first trace with a given graph is audited, repeated and checked against NumPy. Later models
    that give the same graph are only traced. With `n_filters`, the number of filters that the run
    is expected to need, a model that would take too long to compile is refused.

    Attributes
    ----------
    slow_place : str or None
        The line that makes most steps need a trace of their own, if one does.
    """

    def __init__(self, n: int, n_filters: int | None = None) -> None:
        self.n, self._n_filters = n, n_filters
        self._trusted: set[Graph] = set()
        self._first: FeynmanKac | None = None
        self.slow_place: str | None = None

    def compile(
        self,
        subject: FeynmanKac,
        task: Task,
        start: int,
        stop: int,
        layout: Layout | None,
        real: FeynmanKac | None = None,
    ) -> Program:
        """The program for the steps from `start` to `stop`, on particles of this `layout`.

        From step 0, a task that draws the state needs no `layout`. If `subject` holds stand-ins
        for its parameters, `real` is the same with their example's values.

        Raises
        ------
        CannotCompileError
        """
        # A sampler meets each model once, so only a run's first is worth remembering.
        is_first = real is None and (self._first is None or self._first is subject)
        self._first = subject if is_first else self._first
        if not is_first or (seal := memory.seal_of(subject)) is None:
            return self._trace_and_check(subject, task, start, stop, layout, real)
        key = seal, task, start, stop, layout, self.n, self._n_filters
        if (known := memory.recall(key)) is None:
            program = self._trace_and_check(subject, task, start, stop, layout, real)
            return memory.remember(key, program, self.slow_place)
        self.slow_place = self.slow_place or known.slow_place
        return known.program

    def _trace_and_check(
        self,
        subject: FeynmanKac,
        task: Task,
        start: int,
        stop: int,
        layout: Layout | None,
        real: FeynmanKac | None,
    ) -> Program:
        given, subject = subject, with_tables(subject)
        with np.errstate(all="ignore"):
            if self._trusted and real is None:
                try:
                    request = _Request(subject, subject, task, None, self._budget(subject))
                    return self._compile(request, start, stop, layout)
                except _Untrusted:
                    pass
            real = subject if real is None else real
            audit = Audit(subject, real, given)
            try:
                request = _Request(subject, real, task, audit, self._budget(subject))
                program = self._compile(request, start, stop, layout)
            finally:
                change = audit.undo()
        if change is not None:
            self._trusted.clear()
            raise CannotCompileError(change)
        return program

    def _budget(self, subject: FeynmanKac) -> Budget | None:
        return Budget(self.n, self._n_filters * subject.n_steps) if self._n_filters else None

    def _compile(self, request: _Request, start: int, stop: int, layout: Layout | None) -> Program:
        variants: list[Variant] = []
        if start == 0:
            variants.append(self._trace(request, (0,), layout))
            layout = layout or variants[0].layout
        if layout is not None:
            later, layout = self._trace_all(request, np.arange(max(start, 1), stop), layout)
            variants += later
        if len(variants) > _MAX_KERNELS and len({v.graph for v in variants}) > _MAX_KERNELS:
            raise CannotCompileError(f"the steps take more than {_MAX_KERNELS} different paths")
        if len(variants) > max(FEW_STEPS, (stop - start) // 2):
            self.slow_place = variants[-1].conversion
        for i, variant in enumerate(variants):
            is_rechecked = request.audit and i < _MAX_RECHECKED
            if variant.graph and (is_rechecked or variant.graph not in self._trusted):
                self._check(request, variant, layout)
                self._trusted.add(variant.graph)
        return Program(variants, start, stop, layout)

    def _trace_all(
        self, request: _Request, steps: np.ndarray, layout: Layout
    ) -> tuple[list[Variant], Layout]:
        """Variants that cover `steps`, and the layout that holds the states of them all."""
        variants: list[Variant] = []

        def trace(some: Indices) -> Indices:
            variants.append(variant := self._trace(request, some, layout))
            is_wider = layout.widened(variant.layout or layout) != layout
            return some if is_wider else np.asarray(variant.steps)

        cover(steps, trace)
        widest = layout
        for variant in variants:
            widest = widest.widened(variant.layout or layout)
        if widest != layout:  # such as a start at Dirac(0), followed by real numbers
            return self._trace_all(request, steps, widest)
        return variants, layout

    def _trace(self, request: _Request, steps: StepNumbers, layout: Layout | None) -> Variant:
        subject, real, task, audit, budget = request
        try:
            variant = record_call(subject, task, steps, layout, _TRACED_SIZES[0])
        except TraceFailed as failure:
            error: Any = failure.__cause__
            if not audit and not isinstance(error, ModelError | DataError):
                raise _Untrusted from None
            found = error_on_numpy(real, task, int(steps[0]), layout, self.n) if audit else error
            # With stand-ins, the trace speaks for other values, so the fault must be the same.
            if is_same_error(error, found) or (found is not None and real is subject):
                return Variant(failure.steps)  # the NumPy engine raises it when the step comes
            raise CannotCompileError(failure_in_tracing(error)) from error
        if budget and variant.graph:
            budget.charge(variant.graph, variant.size)
        return variant

    def _check(self, request: _Request, variant: Variant, layout: Layout | None) -> None:
        """Refuse `variant` unless a second trace, and NumPy, agree with it."""
        subject, real, task, audit, _ = request
        if audit is None:
            raise _Untrusted
        numbers = tuple([value for value in variant.constants if type(value) is not np.ndarray])
        case = audit.fingerprint, variant.graph, numbers, variant.steps[0], self.n
        if case in _verified:
            return  # the same code and values have traced alike, and passed, before
        try:
            repeat = record_call(subject, task, variant.offered, layout, _TRACED_SIZES[1])
        except TraceFailed:
            repeat = Variant(())
        if not are_equal(variant, repeat):
            raise CannotCompileError(
                f"{_place_of(real)}: two traces differ, so the model uses outside randomness, "
                "the number of particles, or state that changes"
            )
        if not agrees_with_numpy(real, task, variant, layout, self.n):
            raise CannotCompileError(
                f"{_place_of(real)}: at step {variant.steps[0]} the trace disagrees with "
                "NumPy, so the model treats real arrays differently"
            )
        if len(_verified) >= _MAX_REMEMBERED:
            _verified.clear()
        _verified.add(case)


def failure_in_tracing(error: BaseException) -> str:
    """Names the line that raised `error` on stand-ins, though it works on numbers."""
    frames = traceback.extract_tb(error.__traceback__)
    place = ([f for f in frames if not f.filename.startswith(PACKAGE_FOLDER)] or frames)[0]
    return (
        f"{place.filename}, line {place.lineno}: `{place.line}` works on arrays, but tracing it "
        f"raised {error!r}"
    )


def _place_of(subject: FeynmanKac) -> str:
    """Where a fault that belongs to no one line should be looked for."""
    owner = getattr(subject, "model", subject)
    name = getattr(type(owner), "written_as", {}).get("transition", "transition")
    method = getattr(owner, name, None) or getattr(owner, "sample_transition", None)
    code, name = getattr(method, "__code__", None), type(owner).__name__
    return f"{code.co_filename}, line {code.co_firstlineno} ({name})" if code else name
