"""The user's options for resampling, in the form that the filter's loop takes."""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from feynkac import resampling as schemes
from feynkac.arrays import Floats, Indices
from feynkac.engines.clouds import read_particles, read_weights
from feynkac.engines.compiled.program import Program
from feynkac.engines.numpy_engine import NumpyProgram, generator_for
from feynkac.engines.records import Hooks, Policy, Steps
from feynkac.errors import ModelError
from feynkac.observations.units import Units
from feynkac.schedules import Schedule, as_schedule


@attrs.frozen
class Selection:
    """A `Policy`, and the user's functions, if any, that replace parts of it."""

    policy: Policy
    priority: Callable[..., Any] | None = None
    resampler: Callable[..., Any] | None = None

    @classmethod
    def of(
        cls, n: int, schedule: Schedule, resampling: Any = "systematic", priority: Any = None
    ) -> "Selection":
        """The selection for `n` particles and the options of `SMC` that have these names."""
        name = getattr(resampling, "__name__", resampling)
        is_ours = name in schemes.SCHEMES and resampling in (name, getattr(schemes, name))
        if not is_ours and not callable(resampling):
            raise ValueError(
                f"resampling must be a function or one of {schemes.SCHEMES}, not {resampling!r}."
            )
        power = 1.0 if priority is None or callable(priority) else priority
        if not isinstance(power, numbers.Real) or not 0 <= float(power) < math.inf:
            raise ValueError(
                "priority must be a power of the weights that is not negative, or a function "
                f"(weights, particles) -> scores, not {priority!r}."
            )
        scheme = schemes.SCHEMES.index(name) if is_ours else 0
        policy = Policy(n, *as_schedule(schedule).rule, scheme, float(power))
        return cls(
            policy, priority if callable(priority) else None, None if is_ours else resampling
        )

    def for_units(self, units: Units | None) -> "Selection":
        """The same, but also resampling wherever one of a panel's `units` begins."""
        if units is None:
            return self
        return attrs.evolve(self, policy=self.policy._replace(restarts=units.first_rows()))

    def twisted(self) -> "Selection":
        """The same for a twisted filter."""
        return attrs.evolve(self, policy=self.policy._replace(is_twisted=True))

    @property
    def has_functions(self) -> bool:
        """Whether the user's code must be called, which native code cannot do."""
        return self.priority is not None or self.resampler is not None

    def begin(self, steps: Steps) -> None:
        """Get ready for these `steps`. Only a subclass has anything to do."""

    def hooks(self, move: Program | NumpyProgram) -> Hooks | None:
        """The user's functions as the loop calls them, for the particles that `move` draws."""
        if not self.has_functions:
            return None
        return Hooks(
            None if self.priority is None else functools.partial(self._prioritise, move),
            None if self.resampler is None else self._choose,
        )

    def _prioritise(
        self, move: Program | NumpyProgram, t: int, cloud: Floats, shift: float, guide: Floats
    ) -> None:
        """Replace the weights in the log-scores `guide` by the user's priorities."""
        assert self.priority is not None
        assert move.layout is not None
        n = self.policy.n
        weights = read_weights(cloud, n)
        scores = np.asarray(
            self.priority(weights.copy(), read_particles(cloud, n, move.layout)), float
        )
        if scores.shape != (n,) or not np.all(
            np.isfinite(scores) & (scores >= 0) & ((scores > 0) | (weights == 0))
        ):
            raise ModelError(
                f"At step {t}: priority must return {n} finite scores, positive wherever the "
                "weight is; otherwise the estimates would be biased."
            )
        live = np.flatnonzero(cloud[0] > -np.inf)
        with np.errstate(divide="ignore"):
            guide[0, live] += np.log(scores[live]) - (cloud[0, live] - shift)

    def _choose(self, t: int, key: int, _: Floats, weights: Floats, out: Indices) -> None:
        """Fill `out` with the ancestors that the user's function draws."""
        assert self.resampler is not None
        n, rng = len(weights), generator_for(key, t, b"resampling")
        drawn = np.asarray(self.resampler(weights.copy(), n, rng=rng))
        is_valid = (
            drawn.shape == (n,)
            and drawn.dtype.kind in "iu"
            and drawn.min() >= 0
            and drawn.max() < n
        )
        if not is_valid or not weights[drawn].all():
            raise ModelError(
                f"At step {t}: the resampling function must return {n} integer indices of "
                "particles whose weight is positive."
            )
        out[:] = drawn
