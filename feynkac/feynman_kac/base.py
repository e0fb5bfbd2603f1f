"""The Feynman–Kac model that `SMC` runs."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from feynkac.arrays import Array, as_array, private_copy
from feynkac.errors import ModelError
from feynkac.models.laws import check_draws

_MOVES = {"sample_initial", "sample_transition"}
_SHORTCUTS = {
    "_log_move": _MOVES,
    **dict.fromkeys(("_propagate", "_log_joint", "_log_link"), _MOVES | {"log_potential"}),
}


class FeynmanKac(ABC):
    r"""A Markov chain :math:`M_t` whose paths are weighted by potentials :math:`G_t`.

    .. math:: Q_t(dx_{0:t}) = \frac{1}{Z_t} M_0(dx_0) G_0(x_0)
              \prod_{s=1}^t M_s(x_{s-1}, dx_s) G_s(x_{s-1}, x_s).

    A subclass defines the three abstract methods and the attribute ``n_steps``. Backward
    sampling also needs ``log_transition(t, x_prev, x)``, the log-density of :math:`M_t`;
    particle Gibbs also calls it at t = 0, with ``x_prev=None``.

    Examples
    --------
    The probability that a random walk stays positive for three steps is 5/16:

    >>> import numpy as np
    >>> import feynkac as fk
    >>> class StaysPositive(fk.FeynmanKac):
    ...     n_steps = 3
    ...     def sample_initial(self, n, rng):
    ...         return rng.normal(size=n)
    ...     def sample_transition(self, t, x_prev, rng):
    ...         return rng.normal(x_prev)
    ...     def log_potential(self, t, x_prev, x):
    ...         return np.where(x > 0, 0.0, -np.inf)
    >>> result = fk.SMC(StaysPositive(), n_particles=100_000, rng=1).run()
    >>> round(float(np.exp(result.log_z)), 1)
    0.3
    """

    n_steps: int
    """The number of steps; time runs from 0 to ``n_steps - 1``."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # An inherited shortcut would bypass a method that this class, or a mixin, overrides.
        for shortcut, bypassed in _SHORTCUTS.items():
            for owner in cls.__mro__:
                if shortcut in vars(owner):
                    break
                is_checked = shortcut == "_propagate" or not owner.__module__.startswith("feynkac.")
                if is_checked and bypassed & vars(owner).keys():
                    setattr(cls, shortcut, getattr(FeynmanKac, shortcut))
                    break

    @abstractmethod
    def sample_initial(self, n: int, rng: np.random.Generator) -> Array:
        """Draw `n` particles from :math:`M_0`, shaped ``(n,)`` or ``(n, d)``."""

    @abstractmethod
    def sample_transition(self, t: int, x_prev: Array, rng: np.random.Generator) -> Array:
        """Move each of the particles `x_prev` by :math:`M_t`."""

    @abstractmethod
    def log_potential(self, t: int, x_prev: Array, x: Array) -> Array:
        r""":math:`\log G_t` for each particle. `x_prev` is `None` at t = 0."""

    def _propagate(
        self, t: int, x_prev: Array, n: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Move and weigh the particles. An override may share work between the two."""
        if x_prev is None:
            method, x = "sample_initial", as_array(self.sample_initial(n, rng))
        else:
            method, x = "sample_transition", as_array(self.sample_transition(t, x_prev.copy(), rng))
        check_draws(method, x, n, x_prev)
        return x, self.log_potential(t, private_copy(x_prev), x.copy())

    def _log_move(self, t: int, x_prev: Array, x: Array) -> Array:
        """The log-density of the move from `x_prev`, which is `None` at t = 0, to `x`."""
        log_transition = getattr(self, "log_transition", None)
        if log_transition is None:
            raise ModelError(
                f"{type(self).__name__} has no log_transition(t, x_prev, x), the density of "
                "sample_transition. Without one, use smoothing.genealogy_sample or FixedLag."
            )
        return log_transition(t, private_copy(x_prev), x.copy())

    def _log_joint(self, t: int, x_prev: Array, x: Array) -> Array:
        """Step `t`'s term in the log-density of a whole path."""
        return self._log_move(t, x_prev, x) + self.log_potential(t, x_prev, x)

    def _log_link(self, t: int, x_prev: Array, x: Array) -> Array:
        """`_log_joint`, less any terms that do not depend on `x_prev`: the backward weight."""
        return self._log_joint(t, x_prev, x)

    def _with_preview(self) -> "FeynmanKac":
        """What to try tracing first, so that the engine does not depend on the data so far."""
        return self

    @property
    def _looks_ahead(self) -> bool:
        """Whether ancestors are chosen with `_log_look_ahead`."""
        return False

    def _log_look_ahead(self, t: int, x_prev: Array) -> Array:
        """A guess at the log of each particle's mean potential at step `t` ≥ 1."""
        return 0.0
