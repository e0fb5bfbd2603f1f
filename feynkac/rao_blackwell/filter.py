"""The Rao–Blackwellised particle filter."""

from typing import Any

import numpy as np

from feynkac.arrays import Array
from feynkac.feynman_kac.carried import Carried
from feynkac.feynman_kac.filtering import Filtering, FilteringRules
from feynkac.models.panel import Models
from feynkac.rao_blackwell.discovery import find_structure
from feynkac.rao_blackwell.steps import Step
from feynkac.rao_blackwell.structure import Structure


class RaoBlackwell(Filtering):
    r"""The filter that samples part of the state, and runs a Kalman filter for the rest.

    Let the state be (u, z), where z is linear and Gaussian given the path of u. Each particle
    holds a value of u and the exact law of z, and

    .. math:: M_t = p(u_t \mid u_{0:t-1}, y_{0:t-1}), \qquad
              G_t = p(y_t \mid u_{0:t}, y_{0:t-1}),

    with z integrated out of both. This is Chen and Liu's mixture Kalman filter. The split is found
    from the model's own three methods. A component belongs to z if its transition is Gaussian, or
    a `~feynkac.distributions.Mixture` of Gaussians, and it enters the model only through the means
    of such laws, linearly. Covariances may be singular.

    Particles, collectors, forecasts and smoothed paths describe the model's whole state.

    Raises
    ------
    ModelError
        If no component can be integrated out. The message gives the reason for each.

    Examples
    --------
    Given its two volatilities, the trend of `~feynkac.models.UCSV` is a local level:

    >>> import feynkac as fk
    >>> filtering = fk.RaoBlackwell(fk.models.UCSV(), [2.1, 3.4, None, 2.8])
    >>> filtering.marginal
    (0,)
    >>> smc = fk.SMC(filtering, n_particles=1000, rng=1)
    >>> round(smc.run().log_z), smc.particles.shape
    (-6, (1000, 3))
    """

    def __init__(self, model: Models, data: Any = ()) -> None:
        super().__init__(model, data)
        carried, has_labels = find_structure(self.observed_model)
        self._found = tuple(carried), has_labels  # plain values let the compiler remember a trace

    @property
    def _structure(self) -> Structure:
        carried, has_labels = self._found
        return Structure(Carried(*carried), has_labels)

    @property
    def marginal(self) -> tuple[int, ...]:
        """The positions of the state's components that are integrated out."""
        return self._structure.carried.marginal

    def sample_initial(self, n: int, rng: np.random.Generator) -> Array:
        """The first particles. Each row is a state, followed by what the filter keeps beside it."""
        structure = self._structure
        return structure.pack(Step(structure, self.observed_model, 0, None, n, rng).forward())

    def sample_transition(self, t: int, x_prev: Array, rng: np.random.Generator) -> Array:
        """Move such rows to step `t`, and update their Kalman filters by its observation."""
        structure, before = self._structure, self._structure.unpack(x_prev)
        step = Step(structure, self.observed_model, t, before, len(x_prev), rng)
        return structure.pack(step.forward())

    def log_potential(self, t: int, x_prev: Array, x: Array) -> Array:
        """The log of each Kalman filter's predictive density, which the move has left in `x`."""
        return self._structure.unpack(x).log_potential

    def step_rules(self) -> "MarginalRules":
        """Rules for particles that carry a law beside their state.

        :meta private:
        """
        return MarginalRules(self, self._structure)


class MarginalRules(FilteringRules):
    """The rules of `RaoBlackwell`."""

    __slots__ = ("structure",)

    def __init__(self, feynman_kac: RaoBlackwell, structure: Structure) -> None:
        super().__init__(feynman_kac, False)
        self.structure = structure

    @property
    def carried(self) -> Carried:
        """Which columns of a particle are the state, and which of those are integrated out."""
        return self.structure.carried

    def step_back(
        self, t: int, x_prev: Array, x: Array, rng: np.random.Generator, *, is_weighed: bool
    ) -> tuple[Array, Array]:
        """`x_prev` with draws given the state in `x`, and its log-weight as a parent of that."""
        structure, observed = self.structure, self.feynman_kac.observed_model
        step = Step(structure, observed, t, structure.unpack(x_prev), len(x), rng)
        draws, log_weight = step.backward(structure.unpack(x), is_weighed=is_weighed)
        return structure.with_values(x_prev, draws), log_weight
