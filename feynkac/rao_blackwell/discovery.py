"""Finds the components that are worth integrating out, by a trial of step 1.

The choice affects only the efficiency. A component that some other step uses in another way is
fixed for that step, as `affine` describes.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeAlias, TypeVar

import numpy as np

from feynkac import distributions as dist
from feynkac.arrays import Array, columns, tolerating_violations
from feynkac.engines.compiled.graph import KINDS, Layout
from feynkac.engines.compiled.memory import seal_of
from feynkac.engines.compiled.tracing.fields import with_tables
from feynkac.engines.compiled.tracing.purity import Audit
from feynkac.engines.compiled.tracing.recording import TraceFailed, record_call
from feynkac.engines.tasks import Task
from feynkac.errors import CannotCompileError, DataError, ModelError
from feynkac.feynman_kac import Bootstrap
from feynkac.feynman_kac.carried import Carried, Factors
from feynkac.models import StateSpaceModel
from feynkac.models.laws import Laws, at_step
from feynkac.models.observed import ObservedModel
from feynkac.models.panel import model_of_unit
from feynkac.rao_blackwell.parts import Part, factors_of, name_of, parts_of_mixture
from feynkac.rao_blackwell.rules import PRODUCT
from feynkac.rao_blackwell.steps import Step
from feynkac.rao_blackwell.structure import Particle, Structure

AnswerT = TypeVar("AnswerT")
Question: TypeAlias = Callable[[ObservedModel, int, Array, int, np.random.Generator], AnswerT]
"""A function of ``(observed, t, x_prev, n, rng)``."""

_N = 131  # particles in a trial; no axis of a model is likely to have this length
_MAX_LISTED = 8
_MAX_REMEMBERED = 16
_found: dict[Hashable, Structure] = {}


def find_structure(observed: ObservedModel) -> Structure:
    """The structure of a model. Its data's values play no part, so a stream gets the same.

    Raises
    ------
    ModelError
        If nothing can be integrated out, with the reason for each component.
    """
    model, data = model_of_unit(observed.model, 0), observed.data
    whole = next((row for row in data if not np.isnan(row).any()), None)
    y = np.ones(data.shape[1:]) if whole is None and len(data) else whole
    # A trial takes longer than a small filter, and those are usually built many times.
    if (seal := seal_of(Bootstrap(model, () if y is None else y[None]))) in _found:
        return _found[seal]
    structure = _find(_Trial(model, y))
    if len(_found) >= _MAX_REMEMBERED:
        _found.clear()
    return structure if seal is None else _found.setdefault(seal, structure)


def _find(trial: "_Trial") -> Structure:
    reasons = trial.ask(1, _not_gaussian)
    marginal = {j for j in range(trial.layout.width) if j not in reasons}
    has_labels = False
    if marginal:
        found, has_labels = trial.try_out(marginal)
        marginal, reasons = marginal - found.keys(), reasons | found
        # Of two factors, one was fixed by guess. The other may have had to be fixed anyway.
        for j in [j for j, reason in found.items() if reason.endswith(PRODUCT)]:
            faults, mixes = trial.try_out(marginal | {j})
            if not faults:
                marginal, has_labels = marginal | {j}, mixes
    if not marginal:
        raise ModelError(_explanation(trial.model, reasons))
    return Structure(Carried(trial.layout.shape, tuple(sorted(marginal))), has_labels)


class _Trial:
    """Puts questions to a model, with `y`, or a made-up observation, for both steps 0 and 1.

    The particles are the tracer's stand-ins if the model allows it. They have no values, and so
    leave no mark on a sampler's stand-ins for the parameters.
    """

    def __init__(self, model: StateSpaceModel, y: Array) -> None:
        self.model, self._subject = model, Bootstrap(model)
        self.layout, event_shape = self.ask(0, _first_step)
        self._subject = Bootstrap(model, np.stack([np.ones(event_shape) if y is None else y] * 2))

    def try_out(self, marginal: set[int]) -> tuple[dict[int, str], bool]:
        """Why some of these components cannot be marginal, and whether a label was drawn."""
        structure = Structure(Carried(self.layout.shape, tuple(sorted(marginal))), True)

        def take_step(observed: ObservedModel, t: int, x_prev: Array, *more: Any) -> Step:
            state = columns(x_prev) if self.layout.shape else [x_prev]
            means, k = [1.0 * state[j] for j in sorted(marginal)], len(marginal)
            law = Factors(means, [np.float64(1)] * k, [[] for _ in means])
            step = Step(structure, observed, t, Particle(state, law, means, None, 0.0), *more)
            step.move_and_weigh()
            return step

        step = self.ask(1, take_step)
        reasons = {j: v.reason for j, v in (*step.new.items(), *step.old.items()) if v.reason}
        return reasons, step.labels.code is not None

    def ask(self, t: int, question: Question[AnswerT]) -> AnswerT:
        """The answer at step `t`."""
        try:
            with np.errstate(all="ignore"), tolerating_violations():
                try:
                    return self._ask_with_stand_ins(t, question)
                except CannotCompileError:
                    subject, rng = self._subject, np.random.default_rng(0)
                    x_prev = subject.sample_initial(_N, rng) if t else None
                    return question(subject.observed_model, t, x_prev, _N, rng)
        except (ModelError, DataError) as error:
            raise at_step(t, error) from error.__cause__

    def _ask_with_stand_ins(self, t: int, question: Question[AnswerT]) -> AnswerT:
        answers = []

        def function(subject: Any, step: int, x_prev: Array, _: Array, *more: Any) -> Any:
            answers.append(question(subject.observed_model, step, x_prev, *more))
            return None, 0.0

        subject = with_tables(self._subject)
        audit, layout = Audit(subject), self.layout if t else None
        try:
            record_call(subject, Task("transition", function), (t,), layout, _N)
        except TraceFailed as failure:
            error = failure.__cause__
            if isinstance(error, ModelError | DataError):
                raise error from error.__cause__
            raise CannotCompileError(repr(error)) from None
        finally:
            audit.undo()
        return answers[-1]


def _first_step(
    observed: ObservedModel, t: int, x_prev: None, n: int, rng: np.random.Generator
) -> tuple[Layout, tuple[int, ...]]:
    """The layout of a state, and the shape of an observation."""
    x = observed.state_law(0, None).sample(rng, n)
    law = observed.observation_law(0, None, x).distribution
    named = observed.laws.components if x.ndim > 1 and x.dtype.kind == "f" else None
    whole = tuple(named.integer_columns if named else ())
    return Layout(x.shape[1:], KINDS[x.dtype.kind], whole), law.event_shape or ()


def _not_gaussian(
    observed: ObservedModel, t: int, x_prev: Array, n: int, rng: np.random.Generator
) -> dict[int, str]:
    """The components whose transition is not Gaussian, even given the whole state before."""
    law, reasons = observed.state_law(t, x_prev), {}
    law.check_batch(n)
    for start, factor in factors_of(law.distribution):
        is_mixture = type(factor) is dist.Mixture
        for part in parts_of_mixture(factor, start) if is_mixture else [Part.of(start, [factor])]:  # type: ignore[arg-type]
            is_all = part.laws[0] is law.distribution  # which need not state its width
            for j in () if part.options else range(x_prev.size // n) if is_all else part.positions:
                reasons[j] = f"its transition is a {name_of(factor)}, which is not Gaussian"
    return reasons


def _explanation(model: StateSpaceModel, reasons: dict[int, str]) -> str:
    named = Laws(model).components
    groups: dict[str, list[str]] = {}
    for j, reason in sorted(reasons.items()):
        label = named.labels[j] if named else f"x[:, {j}]" if len(reasons) > 1 else "the state"
        groups.setdefault(reason, []).append(label)
    lines = [f"  {', '.join(labels[:_MAX_LISTED])}: {why}" for why, labels in groups.items()]
    advice = " If only some columns need such an operation, pick them out first: np.exp(x[:, 1])."
    is_shared = any(len(labels) > 1 and " applies " in why for why, labels in groups.items())
    return "\n".join(
        [
            f"RaoBlackwell found no component of {type(model).__name__}'s state that is linear "
            "and Gaussian given the others:",
            *lines[:_MAX_LISTED],
            "Use Bootstrap, which needs no such structure." + advice * is_shared,
        ]
    )
