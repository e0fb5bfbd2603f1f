"""Log-densities of particles that already exist, as smoothers and particle Gibbs need them."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from feynkac.arrays import Floats
from feynkac.engines import sweeps
from feynkac.engines.choice import Engine
from feynkac.engines.clouds import stride_for
from feynkac.engines.compiled.graph import Layout
from feynkac.engines.compiling import failure
from feynkac.engines.numpy_engine import NumpyProgram
from feynkac.engines.tasks import Task
from feynkac.feynman_kac import FeynmanKac
from feynkac.native import Native

_Job: TypeAlias = Callable[[sweeps.Runnable], tuple[int, int]]
_WORK_PER_CALL = 30_000_000  # particles × steps × nodes


class Density:
    """Evaluates a log-density such as log f(x | x_prev) for `n` pairs of states at a time.

    `task` says which density of `subject` is meant. It is compiled for the steps from `start` up
    to `stop` if `engine` allows that, and is otherwise computed by NumPy.
    """

    def __init__(
        self,
        subject: FeynmanKac,
        task: Task,
        engine: Engine,
        layout: Layout,
        n: int,
        start: int,
        stop: int,
    ) -> None:
        self.task, self.n, self._given = task, n, (subject, task, engine, layout, n, start, stop)
        self._program = engine.compile(subject, task, start, stop, layout) if start < stop else None
        self._reference = NumpyProgram(subject, task, n, layout)
        self._job = sweeps.new_job(stride_for(n))

    def __reduce__(self) -> tuple[Any, ...]:
        return Density, self._given

    def steps_per_call(self, n_sweeps: int) -> int:
        """How many steps of `n_sweeps` sweeps each take a small fraction of a second."""
        size = self._program.size if self._program else _WORK_PER_CALL
        return max(1, _WORK_PER_CALL // (size * stride_for(self.n) * n_sweeps))

    def apply(self, t: int, key: int, source: Floats, target: Floats) -> Floats:
        """The cloud that step `t` of the task makes of `target`, given the cloud `source`."""
        out, tally = np.empty_like(target), sweeps.new_tally(self._job, 0, 0)

        def once(program: sweeps.Runnable) -> tuple[int, int]:
            out[...] = target
            return t, sweeps.sweep(program, t, key, source, out, 0.0, tally)

        self._try_both(once, once)
        return out

    def run(self, loop: Native[tuple[int, int]], *arguments: Any) -> None:
        """Call a native ``loop(program, job, *arguments)``, which returns a step and a status."""
        self._try_both(
            lambda program: loop(program, self._job, *arguments),
            lambda program: loop.py_func(program, self._job, *arguments),
        )

    def _try_both(self, natively: _Job, interpreted: _Job) -> None:
        t, status = natively(self._program.address) if self._program else (0, 1)
        if status:
            # NumPy either is the engine, or can say better than a kernel what went wrong.
            if interpreted(self._reference)[1]:
                raise self._reference.error  # type: ignore[misc]
            if self._program and status != sweeps.NO_KERNEL:
                raise failure(self._program, self.task, t, status)
