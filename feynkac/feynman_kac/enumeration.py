"""The optimal proposal for finitely many states: score them all."""

import functools
import itertools
import math

import numpy as np

from feynkac import distributions as dist
from feynkac.arrays import Array, as_array, columns, lookup, shape_of
from feynkac.feynman_kac.proposals import Proposal
from feynkac.feynman_kac.target import Target
from feynkac.models.laws import check_draws

MAX_STATES = 1000
"""The most states that are listed, unless a `Categorical` has listed them already."""


def finite_states(law: dist.Distribution) -> np.ndarray | None:
    """Every value of `law`, ``(K,)`` or ``(K, d)``, if all particles share a short list."""
    if isinstance(law, dist.Categorical):
        return np.arange(law.probabilities.shape[-1])
    if not law.is_discrete:
        return None
    event, bounds = law.event_shape or (), [as_array(bound) for bound in law.support]
    if any(shape_of(bound) != event for bound in bounds):
        return None
    lows, highs = ([float(end) for end in (bound if event else [bound])] for bound in bounds)
    ends = list(zip(lows, highs, strict=True))
    if not math.prod(high - low + 1 for low, high in ends) <= MAX_STATES:
        return None
    states = itertools.product(*(range(int(low), int(high) + 1) for low, high in ends))
    return np.array(list(states)).reshape(-1, *event)


class Enumerated(Proposal):
    """q(k) ∝ f(k | x_prev) g(y_t | k) over the `states`, so that the weight is their sum."""

    def __init__(self, target: Target, states: np.ndarray) -> None:
        super().__init__(target)
        self.states = states
        target.prior.check_batch(target.n)
        zero, is_vector = target.zeros(int), states.ndim > 1
        points = [
            target.as_particles([zero + value for value in state], is_vector=is_vector)
            for state in states.reshape(len(states), -1).tolist()
        ]
        if target.x_prev is not None:
            check_draws(target.prior.method, points[0], target.n, target.x_prev)
        scores = [
            target.like_zeros(target.log_joint(x, log_prior))
            for x, log_prior in zip(points, self._log_priors(points), strict=True)
        ]
        highest = functools.reduce(np.maximum, scores)
        self.shift = np.where(highest > -np.inf, highest, 0.0)
        self.cumulative = list(itertools.accumulate(np.exp(s - self.shift) for s in scores))

    def draw(self, rng: np.random.Generator) -> Array:
        """A state for each particle, by inversion."""
        # A level in (0, total] never lands on a state of probability 0.
        level = (1 - rng.random(self.target.n)) * self.cumulative[-1]
        return lookup(self.states, sum((c < level).astype(np.int64) for c in self.cumulative))

    def log_weight(self, x: Array) -> Array:
        """log p(y_t | x_prev), whichever state was drawn."""
        return self.log_predictive()

    def log_predictive(self) -> Array:
        """log p(y_t | x_prev), exactly."""
        return self.shift + np.log(self.cumulative[-1])

    def _log_priors(self, points: list[Array]) -> list[Array]:
        law = self.target.prior.distribution
        if isinstance(law, dist.Categorical):  # its logpdf reads all K entries for each state
            return columns(np.log(law.probabilities))
        return [self.target.prior.logpdf(x) for x in points]
