"""A derived proposal for a state of which some components are angles."""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from feynkac.arrays import Array, columns, from_columns, shape_of
from feynkac.distributions.circular import TURN, WrappedNormal, angles_in, unwrapped, wrap
from feynkac.feynman_kac.proposals import Blind, Proposal
from feynkac.feynman_kac.target import Target
from feynkac.models.laws import Law
from feynkac.models.observed import ObservedModel

_WIDEST = 1.25  # a normal law this wide has 5e-14 of its mass beyond the nearest three turns
_MOST_ANGLES = 3  # each one triples the cost of the weight


def around_the_circle(
    target: Target, derive: Callable[[Target], Proposal | None]
) -> Proposal | None:
    """What `derive` makes of `target` with its angles unrolled onto the line, wrapped up again."""
    angles = angles_in(target.prior.distribution)
    observed = _Unrolled(target.observed, [angle is not None for angle in angles])
    on_the_line = derive(Target(observed, target.t, target.x_prev, target.n))
    if on_the_line is None:
        return None
    is_costly = sum(observed.is_angle) > _MOST_ANGLES
    return Blind(target) if is_costly else Wrapped(target, on_the_line, angles)


class Wrapped(Proposal):
    """A draw from the proposal `on_the_line`, less whole turns.

    Its density is the sum of that proposal's over the turns, q(x) = Σₖ q̃(x + 2πk). Each term is
    found from that proposal's own weight w̃ = f̃ g / q̃, where f̃ is the unrolled transition.
    """

    def __init__(
        self, target: Target, on_the_line: Proposal, angles: list[WrappedNormal | None]
    ) -> None:
        super().__init__(target)
        self.on_the_line, self.angles = on_the_line, angles

    def draw(self, rng: np.random.Generator) -> Array:
        """A new state, whose angles lie between −π and π."""
        return _wrapped(self.on_the_line.draw(rng), [each is not None for each in self.angles])

    def log_weight(self, x: Array) -> Array:
        """log(f g / q) = −log Σₖ f̃(x + 2πk) / (f(x) w̃(x + 2πk))."""
        is_vector = len(shape_of(x)) > 1
        choices = map(_turns, columns(x) if is_vector else [x], self.angles)
        terms = []
        for choice in itertools.product(*choices):
            values, log_shares = zip(*choice, strict=True)
            log_share = functools.reduce(np.add, log_shares)
            log_weight = self.on_the_line.log_weight(
                from_columns(values) if is_vector else values[0]
            )
            terms.append(np.where(log_share > -np.inf, log_share - log_weight, -np.inf))
        return -functools.reduce(np.logaddexp, terms)

    def log_predictive(self) -> Array:
        """That of the proposal on the line."""
        return self.on_the_line.log_predictive()


class _Unrolled(ObservedModel):
    """The same model, with the state's angles free to run along the whole line."""

    __slots__ = ("is_angle",)

    def __init__(self, observed: ObservedModel, is_angle: list[bool]) -> None:
        super().__init__(observed.model, observed.observations, observed.data)
        self.is_angle = is_angle

    def state_law(self, t: int, x_prev: Array) -> Law:
        law = super().state_law(t, x_prev)
        return Law(unwrapped(law.distribution, _WIDEST), law.method)

    def observation_law(self, t: int, x_prev: Array, x: Array) -> Law:
        return super().observation_law(t, x_prev, _wrapped(x, self.is_angle))


def _wrapped(x: Array, is_angle: list[bool]) -> Array:
    if len(shape_of(x)) == 1:
        return wrap(x)
    return from_columns([wrap(c) if a else c for c, a in zip(columns(x), is_angle, strict=True)])


def _turns(value: Array, law: WrappedNormal | None) -> list[tuple[Array, Array]]:
    """The points on the line that give one component its `value`, each with its log(f̃ / f)."""
    if law is None:
        return [(value, 0.0)]
    line, nearest = unwrapped(law, _WIDEST), law.loc + wrap(value - law.loc)
    log_density, found = law.logpdf(value), []
    for k in (-1, 0, 1):
        point = nearest + k * TURN
        if_fixed = -np.inf if k else 0.0
        found.append((point, np.where(law.scale > 0, line.logpdf(point) - log_density, if_fixed)))
    return found
