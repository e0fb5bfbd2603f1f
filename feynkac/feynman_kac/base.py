"""The Feynman–Kac model that `SMC` runs, and the rules by which an engine takes its steps."""

from abc import ABC, abstractmethod

import numpy as np

from feynkac.arrays import Array, as_array, private_copy
from feynkac.errors import ModelError
from feynkac.feynman_kac.carried import Carried
from feynkac.models.laws import check_draws
from feynkac.naming import Components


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

    @abstractmethod
    def sample_initial(self, n: int, rng: np.random.Generator) -> Array:
        """Draw `n` particles from :math:`M_0`, shaped ``(n,)`` or ``(n, d)``."""

    @abstractmethod
    def sample_transition(self, t: int, x_prev: Array, rng: np.random.Generator) -> Array:
        """Move each of the particles `x_prev` by :math:`M_t`."""

    @abstractmethod
    def log_potential(self, t: int, x_prev: Array, x: Array) -> Array:
        r""":math:`\log G_t` for each particle. `x_prev` is `None` at t = 0."""

    def step_rules(self) -> "StepRules":
        """What the engines and smoothers compute at each step.

        :meta private:
        """
        return StepRules(self)


class StepRules:
    """All that the engines and smoothers ask of a Feynman–Kac model.

    This class derives every answer from the model's public methods. A family of models that can
    do better returns a subclass from `FeynmanKac.step_rules`. Rules are made afresh for each
    question, because the compiler puts its questions to a copy of the model.
    """

    __slots__ = ("feynman_kac",)

    def __init__(self, feynman_kac: FeynmanKac) -> None:
        self.feynman_kac = feynman_kac

    def move_and_weigh(
        self, t: int, x_prev: Array, n: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw `n` new states from M_t, and return them with their log G_t."""
        own = self.feynman_kac
        if x_prev is None:
            method, x = "sample_initial", as_array(own.sample_initial(n, rng))
        else:
            method, x = "sample_transition", as_array(own.sample_transition(t, x_prev.copy(), rng))
        check_draws(method, x, n, x_prev)
        return x, own.log_potential(t, private_copy(x_prev), x.copy())

    def log_move(self, t: int, x_prev: Array, x: Array) -> Array:
        """log M_t(x_prev, x), where `x_prev` is `None` at t = 0."""
        log_transition = getattr(self.feynman_kac, "log_transition", None)
        if log_transition is None:
            raise ModelError(
                f"{type(self.feynman_kac).__name__} has no log_transition(t, x_prev, x), the "
                "density of sample_transition. Without one, use smoothing.genealogy_sample or "
                "FixedLag."
            )
        return log_transition(t, private_copy(x_prev), x.copy())

    def log_joint(self, t: int, x_prev: Array, x: Array) -> Array:
        """log M_t + log G_t, which is step `t`'s term in the log-density of a whole path."""
        return self.log_move(t, x_prev, x) + self.feynman_kac.log_potential(t, x_prev, x)

    def log_link(self, t: int, x_prev: Array, x: Array) -> Array:
        """The weight of `x_prev` as a parent of `x`, in backward sampling.

        It is `log_joint`, from which terms that do not depend on `x_prev` may be left out.
        """
        return self.log_joint(t, x_prev, x)

    @property
    def looks_ahead(self) -> bool:
        """Whether ancestors are chosen with the help of `log_look_ahead`."""
        return False

    def log_look_ahead(self, t: int, x_prev: Array) -> Array:
        """A guess at the log of each particle's mean potential at step `t` ≥ 1."""
        return 0.0

    @property
    def components(self) -> Components | None:
        """The names of the components of a vector state, if they have any."""
        return None

    def describe_step(self, t: int) -> str:
        """What an error from a kernel should add about step `t`."""
        return ""

    @property
    def carried(self) -> Carried | None:
        """The components for which the particles carry a law, if there are any."""
        return None

    def preview(self) -> FeynmanKac:
        """The model itself, or a longer one that also has the kind of step that may be added.

        The compiler tries this first, so that the choice of engine does not depend on how much
        of the data has arrived.
        """
        return self.feynman_kac
