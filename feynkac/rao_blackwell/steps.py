"""One step of the filter, forward or back. Each is a few operations on one `Joint`."""

from collections.abc import Callable

import numpy as np

from feynkac import distributions as dist
from feynkac.arrays import Array, as_array, columns, shape_of
from feynkac.distributions import Distribution
from feynkac.errors import ModelError
from feynkac.models.laws import Law
from feynkac.models.observed import ObservedModel
from feynkac.rao_blackwell import rules  # noqa: F401 (registers them)
from feynkac.rao_blackwell.affine import Affine, plain
from feynkac.rao_blackwell.joint import Joint, Variable, total
from feynkac.rao_blackwell.parts import (
    Gaussian,
    Labels,
    Part,
    factors_of,
    has_point_mass,
    name_of,
    parts_of_mixture,
)
from feynkac.rao_blackwell.structure import Particle, Structure


class Step:
    """Step `t` of `observed`, for the `n` particles that were `before`: `None` at t = 0.

    Attributes
    ----------
    old, new : dict
        The variables for the marginal components of the two states, by position.
    """

    def __init__(
        self,
        structure: Structure,
        observed: ObservedModel,
        t: int,
        before: Particle | None,
        n: int,
        rng: np.random.Generator,
    ) -> None:
        (self._carried, self._has_labels), self._before = structure, before
        self._observed, self._t, self._n, self._rng = observed, t, n, rng
        self._joint, self.labels, marginal = Joint(rng, n), Labels(rng, n), self._carried.marginal
        self._fixed = before.fixed if before else [rng.standard_normal(n) for _ in marginal]
        self._zero = np.zeros_like(self._fixed[0])
        variables = self._joint.new_variables(before.law) if before else []
        self.old = dict(zip(marginal, variables, strict=False))
        self.new: dict[int, Variable] = {}

    def forward(self) -> Particle:
        """Draw the sampled components, weigh by the observation, and update the others' law."""
        state, log_potential = self.move_and_weigh()
        law, fixed = self._joint.factorise(list(self.new.values())), list(self._fixed)
        for i, variable in enumerate(self.old.values()):
            fixed[i] = variable.drawn if variable.reason else fixed[i]
        return Particle(state, law, fixed, self.labels.code, log_potential)

    def move_and_weigh(self) -> tuple[list[Array], Array]:
        """The new state, with a variable for each marginal component, and log G."""
        self._joint.prepare_draws()
        state = self._move()
        self._joint.prepare_draws()
        return state, self._log_likelihood(state)

    def backward(self, after: Particle, *, is_weighed: bool) -> tuple[list[Array], Array]:
        """Draw the marginal components of the state before, given the whole state `after`.

        If `is_weighed`, also give the log-density of `after`, with those integrated out.
        """
        joint, self.labels, scores = self._joint, Labels(self._rng, self._n, after.labels), []
        for variable, value in zip(self.old.values(), after.fixed, strict=True):
            variable.drawn = value
        for start, part in self._parts_of_state():
            if isinstance(part, Gaussian):
                pairs = zip(part.add_to(joint), after.state[start:], strict=False)
                scores += [joint.observe(*pair).log_density for pair in pairs]
            elif is_weighed:
                x = _share_of(part, after.state[start:])
                scores.append(self._plain(part, Law(part, "transition").logpdf, x))
            else:
                self._sample(part)  # which fixes what the forward step fixed
        if self._reads_x_prev:
            scores.append(self._log_likelihood(after.state))
        law = joint.factorise(list(self.old.values()))
        draws = law.at([self._rng.standard_normal(self._n) for _ in self.old])
        scores += [self.labels.log_chance, *(each.log_density for each in joint.fixings)]
        return draws, total(scores) if is_weighed else 0.0

    def _move(self) -> list[Array]:
        joint, marginal = self._joint, self._carried.marginal
        state: list[Array] = []
        for _, part in self._parts_of_state():
            if isinstance(part, Gaussian):
                state += part.add_to(joint)
                continue
            for value in self._sample(part):
                state.append(joint.new_variable(value, {}, {}) if len(state) in marginal else value)
        if len(state) != self._carried.d:
            raise ModelError(
                f"transition() describes {len(state)} component(s), but initial() describes "
                f"{self._carried.d}."
            )
        if not self._reads_x_prev:
            joint.forget(self.old.values())
        self.new = {j: state[j] for j in marginal}
        return [
            joint.draw(entry) if isinstance(entry, Variable) and j not in marginal else entry
            for j, entry in enumerate(state)
        ]

    def _log_likelihood(self, state: list[Array]) -> Array:
        """log p(y_t | all that has been drawn or observed), after which y_t is observed too."""
        observed, t, joint = self._observed, self._t, self._joint
        if observed.is_missing(t):
            return 0.0
        joint.place = "observation()"
        # Unless the model reads it, x_prev only has to tell step 0 from the others.
        x_prev = self._x_prev() if self._reads_x_prev or not self.old else self._zero
        law = observed.observation_law(t, x_prev, self._as_particles(state))
        y = law.checked(observed.data[t], self._n)
        parts = self._parts(law.distribution, is_state=False)
        scores: list[Array] = []
        equations: list[tuple[Variable, Array]] = []
        for start, part in parts:
            values = (columns(y) if shape_of(y) else [y])[start:]
            if isinstance(part, Gaussian):
                equations += zip(part.add_to(joint), [v[()] for v in values], strict=False)
            else:
                own = y if part is law.distribution else _share_of(part, values)
                scores.append(self._plain(part, _score, part, own, self._n, observed.has_gaps(t)))
        # Only now, since a variable's drawn value knows nothing of these equations.
        may_have_gaps = observed.observations.has_gaps and bool(shape_of(y))  # one kernel for all
        for variable, value in equations:
            is_seen: Array = ~np.isnan(value) if may_have_gaps else None
            score = joint.observe(variable, value, is_seen).log_likelihood
            scores.append(np.where(is_seen, score, 0.0) if may_have_gaps else score)
        return total(scores)

    def _parts_of_state(self) -> list[tuple[int, Gaussian | Distribution]]:
        self._joint.place = "transition()"
        law = self._observed.state_law(self._t, self._x_prev())
        law.check_batch(self._n)
        return self._parts(law.distribution, is_state=True)

    def _parts(
        self, law: Distribution, *, is_state: bool
    ) -> list[tuple[int, Gaussian | Distribution]]:
        """The independent parts of `law`, each with the position where it starts.

        A part is a `Gaussian` if it involves a marginal component, and is otherwise left as it is.
        """

        def is_wanted(part: Part) -> bool:
            is_marginal = is_state and any(j in part.positions for j in self._carried.marginal)
            return bool(part.options) and (is_marginal or part.is_affine)

        found: list[tuple[int, Gaussian | Distribution]] = []
        for start, factor in factors_of(law):
            parts, label = [], None
            # The way back needs the labels, except those of step 0. An observation on a point mass
            # is scored by the point masses alone, which a label could not do.
            if type(factor) is dist.Mixture and (self._has_labels or not self.old):
                if is_state or not has_point_mass(factor):
                    parts = parts_of_mixture(factor, start)
                label = self.labels.next(factor, is_wanted=any(map(is_wanted, parts)))
            for part in parts if label is not None else [Part.of(start, [factor])]:
                own = Gaussian.chosen(label, part.options) if is_wanted(part) else part.law(label)
                found.append((part.start, own))
        return found

    def _sample(self, law: Distribution) -> list[Array]:
        checked = Law(law, "transition" if self.old else "initial")
        x = self._plain(law, checked.sample, self._rng, self._n)
        return columns(x) if x.ndim > 1 else [x]

    def _plain(self, law: Distribution, method: Callable[..., Array], *arguments: object) -> Array:
        """What a `method` of `law` gives, with all the variables that it reads fixed."""
        joint, place = self._joint, self._joint.place
        joint.place = f"{place} returns a {name_of(law)}, which is not Gaussian and"
        result = plain(as_array(method(*arguments)), "depends on it")
        joint.place = place
        return result

    @property
    def _reads_x_prev(self) -> bool:
        return self._observed.laws.names("observation", "x_prev")

    def _x_prev(self) -> Affine | None:
        if self._before is None:
            return None
        return self._as_particles([self.old.get(j, x) for j, x in enumerate(self._before.state)])

    def _as_particles(self, state: list[Array]) -> Affine:
        return Affine.of(state, self._zero, is_vector=bool(self._carried.shape))


def _share_of(law: Distribution, values: list[Array]) -> Array:
    """The first of `values`, or as many as `law` describes, in the shape that it takes."""
    return np.stack(values[: law.event_shape[0]], axis=-1) if law.event_shape else values[0][()]


def _score(part: Distribution, y: Array, n: int, has_gaps: bool) -> Array:
    law = Law(part, "observation")
    if has_gaps and not shape_of(y):
        return np.where(np.isnan(y), 0.0, law.score(y, n))
    return law.score(y, n, has_gaps=has_gaps)
