"""The law that an ideal proposal would draw from at one step."""

from itertools import compress

import numpy as np

from feynkac.arrays import Array, all_hold, columns, shape_of, tolerating_violations
from feynkac.distributions import Distribution, Product
from feynkac.models.laws import Law
from feynkac.models.observed import ObservedModel


class Target:
    """f(x | x_prev) g(y_t | x), as a function of x, for each of `n` particles.

    At t = 0, `x_prev` is `None` and f is the initial law.
    """

    def __init__(self, observed: ObservedModel, t: int, x_prev: Array, n: int) -> None:
        self.observed, self.t, self.x_prev, self.n = observed, t, x_prev, n
        self.prior = observed.state_law(t, x_prev)

    @property
    def y(self) -> Array:
        """A copy of the observation."""
        return self.observed.data[self.t].copy()

    def observation(self, x: Array) -> Law:
        """The law of the observation, given the states `x`."""
        return self.observed.observation_law(self.t, self.x_prev, x)

    def log_likelihood(self, x: Array) -> Array:
        """log g(y_t | x)."""
        return self.observed.log_likelihood(self.t, self.x_prev, x)

    def trial_log_likelihood(self, x: Array) -> tuple[Array, Array]:
        """`log_likelihood` without raising, and whether the observation's law is valid at `x`."""
        with tolerating_violations() as conditions:
            value = self.log_likelihood(x)
        return value, all_hold(conditions, len(x))

    def log_joint(self, x: Array, log_prior: Array) -> Array:
        """`ObservedModel.log_joint`, given log f. Even in a `Part`, g is the whole likelihood."""
        return self.observed.with_likelihood(self.t, self.x_prev, x, log_prior)

    def zeros(self, dtype: type = float) -> Array:
        """A 0 for each particle. At t = 0, where all have the same target, there is only one."""
        if self.x_prev is None:
            return np.zeros((), dtype)[()]
        return np.zeros_like(self.x_prev if self.x_prev.ndim == 1 else self.x_prev[:, 0], dtype)

    def as_particles(self, components: list[Array], *, is_vector: bool) -> Array:
        """Components shaped like `zeros`, as the array of states that a model takes."""
        x = np.stack(components, axis=-1) if is_vector else components[0]
        return x if shape_of(components[0]) else np.asarray(x)[None]

    def like_zeros(self, value: Array) -> Array:
        """A model's answer for `as_particles`, without the axis that was added at t = 0."""
        return value[0] if self.x_prev is None and shape_of(value) else value


class Part(Target):
    """`target` as if only those `parts_of` its observation's law were there that are `chosen`.

    `widths` holds the number of components of every part.
    """

    def __init__(self, target: Target, widths: list[int], chosen: list[bool]) -> None:
        vars(self).update(vars(target))
        self.chosen, self.is_seen = chosen, np.repeat(chosen, widths).tolist()

    @property
    def y(self) -> Array:
        """The chosen components of the observation."""
        y = super().y
        return np.stack([*compress(columns(y) if shape_of(y) else [y], self.is_seen)])

    def observation(self, x: Array) -> Law:
        """The law of those components, given the states `x`."""
        law = super().observation(x)
        return Law(Product(*compress(parts_of(law.distribution), self.chosen)), law.method)

    def log_likelihood(self, x: Array) -> Array:
        """The log-density of those components, which is 0 if there are none."""
        if not any(self.chosen):
            return 0.0
        return self.observation(x).score(self.y, len(x), has_gaps=self.observed.has_gaps(self.t))


def parts_of(law: Distribution) -> list[Distribution]:
    """The independent laws of which `law` is the product, in the order of their components."""
    return [p for each in law.laws for p in parts_of(each)] if isinstance(law, Product) else [law]


def width_of(law: Distribution) -> int:
    """The number of components of one value."""
    return (law.event_shape or (1,))[0]
