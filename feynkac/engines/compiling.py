"""The compiled programs of one filter, and the errors that their statuses stand for."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from feynkac.engines.choice import Engine
from feynkac.engines.compiled.codegen.kernels import BAD_STATE, FIRST_CHECK, HUGE_STATE
from feynkac.engines.compiled.graph import Layout
from feynkac.engines.compiled.parameters.functions import Refusal
from feynkac.engines.compiled.program import Program
from feynkac.engines.numpy_engine import bad_state, bad_weight, huge_state
from feynkac.engines.records import Fault, Programs
from feynkac.engines.tasks import Task, Tasks
from feynkac.errors import DegenerateWeightsError
from feynkac.feynman_kac import FeynmanKac
from feynkac.models.laws import at_step

Compile: TypeAlias = Callable[[FeynmanKac, Task, int, int, Layout | None], Program | None]
"""``compile(feynman_kac, task, start, stop, layout)`` gives a program, or `None` to use NumPy."""


class Compiled(NamedTuple):
    """The compiled form of each of a filter's `Tasks`."""

    move: Program
    look_ahead: Program | None
    potential: Program | None

    @property
    def layout(self) -> Layout:
        """The shape and type of the states that the filter draws."""
        assert self.move.layout is not None
        return self.move.layout

    @property
    def terms(self) -> list[int]:
        """The positions, in the parameters' recipe, of the values that the programs read."""
        return [position for program in self if program for position in program.terms]

    def addresses(self) -> Programs:
        """The programs as the loop takes them. They are valid for as long as this object lives."""
        return Programs(*[program.address if program else 0 for program in self])

    def error(self, tasks: Tasks, t: int, fault: Fault) -> Exception:
        """The error for a kernel's `fault` at step `t`."""
        program, task = self[fault.culprit], tasks[fault.culprit]
        return failure(program or self.move, task or tasks.move, t, fault.status)


def compile_filter(
    compile: Compile, feynman_kac: FeynmanKac, tasks: Tasks, start: int, layout: Layout | None
) -> Compiled | None:
    """Compile `tasks` for the steps from `start` on, or return `None` if they need NumPy.

    `layout` is that of the particles before step `start`, and `None` if `start` is 0.
    """
    stop = feynman_kac.n_steps
    # A filter that will be fed by `update` must choose its engine and layout as it would have
    # with all of the data, so a preview of the steps to come is tried first.
    if start == 0 and (preview := feynman_kac.step_rules().preview()) is not feynman_kac:
        if (trial := compile(preview, tasks.move, 0, preview.n_steps, None)) is None:
            return None
        layout = trial.layout
    if (move := compile(feynman_kac, tasks.move, start, stop, layout)) is None:
        return None
    others: list[Program | None] = []
    for task, first in ((tasks.look_ahead, max(start, 1)), (tasks.potential, start)):
        if task is None or first >= stop or move.layout is None:
            others.append(None)
        elif (program := compile(feynman_kac, task, first, stop, move.layout)) is None:
            return None
        else:
            others.append(program)
    return Compiled(move, *others)


def compile_for_all(
    engine: Engine, traced: FeynmanKac, real: FeynmanKac, start: int, layout: Layout | None
) -> Compiled | Refusal:
    """`compile_filter` for a model that was built from stand-ins for its parameters.

    `real` is the same model built from their example's values, against which the traces are
    checked. Raises `CannotCompileError` if they do not hold.
    """

    def compile(
        subject: FeynmanKac, task: Task, first: int, stop: int, given: Layout | None
    ) -> Program:
        its_value = real if subject is traced else real.step_rules().preview()
        return engine.compiler.compile(subject, task, first, stop, given, real=its_value)

    programs = compile_filter(compile, traced, Tasks.of(traced), start, layout)
    assert programs is not None
    return programs if programs.move.has_kernel(start) else Refusal()


def failure(program: Program, task: Task, t: int, status: int) -> Exception:
    """The error that the `status` of a kernel of `program` stands for."""
    if status >= FIRST_CHECK:
        return at_step(t, program.failed_check(t, status - FIRST_CHECK))
    if status == HUGE_STATE:
        return at_step(t, huge_state())
    return at_step(t, bad_state() if status == BAD_STATE else bad_weight(task))


def all_dead(t: int) -> DegenerateWeightsError:
    """The error for a step after which no particle has any weight."""
    return DegenerateWeightsError(
        f"At step {t}: every particle has weight zero. The observation is impossible "
        "under all of them: check it, or use more particles or a better proposal."
    )
