"""An epidemic whose dynamics are known only by simulation."""

import attrs
import numpy as np

from feynkac import distributions as dist
from feynkac.arrays import Array
from feynkac.errors import ModelError
from feynkac.models import fields
from feynkac.models.base import StateSpaceModel


@attrs.frozen
class SIR(StateSpaceModel):
    r"""A chain-binomial epidemic, seen through a noisy count of the infected.

    The state is the integers (S, I, R): susceptible, infected and recovered. In each step,

    .. math:: \text{infections} \sim \operatorname{Bin}(S, 1 - e^{-\beta I / N}), \qquad
              \text{recoveries} \sim \operatorname{Bin}(I, 1 - e^{-\gamma}), \qquad
              y_t \sim \operatorname{Poisson}(\kappa I_t).

    The transition is a `~feynkac.distributions.Simulator`, so it has no density.

    Parameters
    ----------
    beta, gamma : float
        The rates of infection and of recovery, per step.
    reporting : float
        κ, the expected count for each infected person.
    population, initial_infected : int
        N, and how many of them are infected at t = 0. The rest are susceptible.

    Examples
    --------
    >>> import feynkac as fk
    >>> states, counts = fk.models.SIR(beta=0.5, gamma=0.2).simulate(60, rng=1)
    >>> states[0], states[-1].sum().item()
    (array([990,  10,   0]), 1000)
    """

    beta: float = fields.rate()
    gamma: float = fields.rate()
    reporting: float = fields.rate(1.0)
    population: int = fields.headcount(1000)
    initial_infected: int = fields.headcount(10)

    def __attrs_post_init__(self) -> None:
        if self.population < max(self.initial_infected, 1):
            raise ModelError(
                f"population must be at least 1 and at least initial_infected "
                f"({self.initial_infected}), but is {self.population}."
            )

    def initial(self) -> dist.Distribution:
        """A known start, with nobody recovered."""
        return dist.Dirac([self.population - self.initial_infected, self.initial_infected, 0])

    def transition(self, t: int, x_prev: Array) -> dist.Distribution:
        """One step of infections and recoveries."""
        s, i, r = x_prev[:, 0], x_prev[:, 1], x_prev[:, 2]

        def draw(rng: np.random.Generator) -> Array:
            infections = rng.binomial(s, -np.expm1(i * (-self.beta / self.population)))
            recoveries = rng.binomial(i, -np.expm1(-self.gamma))
            return np.column_stack([s - infections, i + infections - recoveries, r + recoveries])

        return dist.Simulator(draw)

    def observation(self, t: int, x: Array) -> dist.Distribution:
        """A count in proportion to the infected."""
        return dist.Poisson(self.reporting * x[:, 1])
