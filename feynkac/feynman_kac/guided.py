"""Filters that look at the observation before they move, by a proposal that the model supplies."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from feynkac.arrays import Array, as_array, private_copy, shape_of
from feynkac.errors import ModelError
from feynkac.feynman_kac.filtering import Filtering, FilteringRules, inherits_steps
from feynkac.feynman_kac.proposals import Blind, Proposal, Supplied
from feynkac.feynman_kac.target import Target
from feynkac.models.panel import Models


class Proposing(Filtering):
    """A filter that moves by a proposal q, and weighs by f g / q."""

    def sample_initial(self, n: int, rng: np.random.Generator) -> Array:
        """Draw from the proposal for the first state."""
        with np.errstate(all="ignore"):
            return self._proposal(0, None, n).draw(rng)

    def sample_transition(self, t: int, x_prev: Array, rng: np.random.Generator) -> Array:
        """Draw from the proposal for the state at `t`."""
        with np.errstate(all="ignore"):
            return self._proposal(t, as_array(x_prev), len(x_prev)).draw(rng)

    def log_potential(self, t: int, x_prev: Array, x: Array) -> Array:
        """log(f g / q) for each particle, which is 0 if the observation is missing."""
        x_prev = None if x_prev is None else as_array(x_prev)
        with np.errstate(all="ignore"):
            value = self._proposal(t, x_prev, len(x)).log_weight(as_array(x))
        return value if shape_of(value) else value + np.zeros(len(x))

    def step_rules(self) -> "ProposalRules":
        """Rules that find each step's proposal once, for both the move and the weight.

        :meta private:
        """
        return ProposalRules(self, self._proposal)

    def _proposal(self, t: int, x_prev: Array, n: int) -> Proposal:
        target = Target(self.observed_model, t, x_prev, n)
        return (None if target.observed.is_missing(t) else self._informed(target)) or Blind(target)

    @abstractmethod
    def _informed(self, target: Target) -> Proposal | None:
        """The proposal for a step with an observation, or `None` to move by the transition."""

    def _has(self, method: str) -> bool:
        """Whether the model defines the optional `method`."""
        return callable(getattr(self.model, method, None))

    def _require(self, method: str, arguments: str) -> None:
        if not self._has(method):
            raise ModelError(
                f"{type(self).__name__} needs the method {method}({arguments}), which "
                f"{type(self.model).__name__} does not define. Add it, or use GuidedOptimal, "
                "which derives a proposal from the model."
            )

    def _supplied(self, target: Target, method: str, *arguments: Any) -> Proposal | None:
        """The proposal that the model's `method` makes from a whole observation, if it can."""
        if not self._has(method) or target.observed.has_gaps(target.t):
            return None
        y_prev = target.observed.y_prev(method, target.t, target.x_prev)
        law = target.observed.laws.ask(method, *arguments, target.y, y_prev=y_prev)
        return Supplied(target, law)

    def _models_own(self, target: Target) -> Proposal | None:
        if target.x_prev is None:
            return self._supplied(target, "initial_proposal")
        if not self._has("initial_proposal") and target.observed.begins_unit(target.t):
            return None
        return self._supplied(target, "proposal", target.t, private_copy(target.x_prev))


class ProposalRules(FilteringRules):
    """The rules of a filter whose proposal for a step is ``propose(t, x_prev, n)``.

    An auxiliary filter also gives its `look_ahead`, a function of ``(t, x_prev)``.
    """

    __slots__ = ("_look_ahead", "_propose")

    def __init__(
        self,
        feynman_kac: Proposing,
        propose: Callable[[int, Array, int], Proposal],
        look_ahead: Callable[[int, Array], Array] | None = None,
    ) -> None:
        super().__init__(feynman_kac, inherits_steps(feynman_kac, Proposing))  # type: ignore[type-abstract]
        self._propose, self._look_ahead = propose, look_ahead

    def move_and_weigh(
        self, t: int, x_prev: Array, n: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw and weigh by one proposal, unless a subclass has redefined either half."""
        if not self.is_fg:
            return super().move_and_weigh(t, x_prev, n, rng)
        proposal = self._propose(t, x_prev, n)
        x = proposal.draw(rng)
        return x, proposal.log_weight(x)

    @property
    def looks_ahead(self) -> bool:
        """Whether this is an auxiliary filter."""
        return self._look_ahead is not None

    def log_look_ahead(self, t: int, x_prev: Array) -> Array:
        """log η for each particle."""
        return 0.0 if self._look_ahead is None else self._look_ahead(t, x_prev)


class Guided(Proposing):
    r"""The filter that moves by the model's own ``proposal(t, x_prev, y)``.

    .. math:: M_t = q_t(\cdot \mid x_{t-1}, y_t), \qquad
              G_t = \frac{f_t(x_t \mid x_{t-1})\, g_t(y_t \mid x_t)}{q_t(x_t \mid x_{t-1}, y_t)}.

    The first state comes from ``initial_proposal(y)`` if the model has one, and otherwise from
    its initial law. Where any part of the observation is missing, particles move by the
    transition. The proposal must be able to reach every state at which f g is positive.

    Examples
    --------
    >>> import feynkac as fk
    >>> from feynkac import distributions as dist
    >>> class Walk(fk.StateSpaceModel):
    ...     def initial(self):
    ...         return dist.Normal(0, 1)
    ...     def transition(self, t, x_prev):
    ...         return dist.Normal(x_prev, 1)
    ...     def observation(self, t, x):
    ...         return dist.Normal(x, 1)
    ...     def proposal(self, t, x_prev, y):
    ...         return dist.Normal((x_prev + y) / 2, 0.5**0.5)
    >>> smc = fk.SMC(fk.Guided(Walk(), [0.5, 1.5]), n_particles=100_000, rng=1)
    >>> round(smc.run().log_z, 1)
    -3.0
    """

    def __init__(self, model: Models, data: Any = ()) -> None:
        super().__init__(model, data)
        self._require("proposal", "t, x_prev, y")

    def _informed(self, target: Target) -> Proposal | None:
        return self._models_own(target)


class Independent(Proposing):
    r"""The filter that draws each state afresh from the model's ``independent_proposal(t, y)``.

    .. math:: M_t = q_t(\cdot \mid y_t), \qquad
              G_t = \frac{f_t(x_t \mid x_{t-1})\, g_t(y_t \mid x_t)}{q_t(x_t \mid y_t)}.

    It suits observations that say much more about the state than the past does. Where any part
    of the observation is missing, particles move by the transition.

    Examples
    --------
    >>> import feynkac as fk
    >>> from feynkac import distributions as dist
    >>> class Walk(fk.StateSpaceModel):
    ...     def initial(self):
    ...         return dist.Normal(0, 1)
    ...     def transition(self, t, x_prev):
    ...         return dist.Normal(x_prev, 1)
    ...     def observation(self, t, x):
    ...         return dist.Normal(x, 0.01)
    ...     def independent_proposal(self, t, y):
    ...         return dist.Normal(y, 0.01)
    >>> smc = fk.SMC(fk.Independent(Walk(), [0.5, 1.5]), n_particles=1000, rng=1)
    >>> round(smc.run().log_z, 1)
    -2.5
    """

    def __init__(self, model: Models, data: Any = ()) -> None:
        super().__init__(model, data)
        self._require("independent_proposal", "t, y")

    def _informed(self, target: Target) -> Proposal | None:
        return self._supplied(target, "independent_proposal", target.t)
