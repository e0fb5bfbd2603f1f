"""The standard test of a filter on two modes."""

import attrs
import numpy as np

from feynkac import distributions as dist
from feynkac.arrays import Array
from feynkac.models import fields
from feynkac.models.base import StateSpaceModel


@attrs.frozen
class NonlinearGrowth(StateSpaceModel):
    r"""The growth model of Gordon, Salmond and Smith, whose data hide the sign of the state.

    .. math:: x_t \sim \mathcal N\left(\frac{x_{t-1}}{2} + \frac{25 x_{t-1}}{1 + x_{t-1}^2}
              + 8 \cos(1.2 t),\ \sigma_x^2\right), \qquad
              y_t \sim \mathcal N\left(\frac{x_t^2}{20}, \sigma_y^2\right)

    Parameters
    ----------
    state_sd, observation_sd : float
        The sds of the two noises, by default √10 and 1.
    initial_sd : float
        The sd of :math:`x_0`, whose mean is 0; by default √2.

    Examples
    --------
    >>> import feynkac as fk
    >>> model = fk.models.NonlinearGrowth(state_sd=0, initial_sd=0)
    >>> model.simulate(3, rng=1)[0].round(2)
    array([0.  , 2.9 , 3.26])
    """

    state_sd: float = fields.sd(10**0.5)
    observation_sd: float = fields.sd(1.0)
    initial_sd: float = fields.sd(2**0.5)

    def initial(self) -> dist.Distribution:
        """A normal law about 0."""
        return dist.Normal(0, self.initial_sd)

    def transition(self, t: int, x_prev: Array) -> dist.Distribution:
        """Non-linear growth with a periodic push."""
        mean = x_prev / 2 + 25 * x_prev / (1 + x_prev**2) + 8 * np.cos(1.2 * t)
        return dist.Normal(mean, self.state_sd)

    def observation(self, t: int, x: Array) -> dist.Distribution:
        """The square of the state, with noise."""
        return dist.Normal(x**2 / 20, self.observation_sd)
