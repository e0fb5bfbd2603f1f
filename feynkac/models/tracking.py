"""Tracking a moving target from its direction alone."""

from typing import Any

import attrs
import numpy as np

from feynkac import distributions as dist
from feynkac.arrays import Array, from_columns
from feynkac.errors import ModelError
from feynkac.models import fields
from feynkac.models.base import StateSpaceModel
from feynkac.models.gaussian_fields import are_numbers, are_sds, plain

# White-noise acceleration of unit strength, integrated over one step. Unlike a single kick a
# step, it has full rank, so the transition has the density that smoothers need.
_UNIT_COV = np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))


def _has_four(model: Any, field: "attrs.Attribute[Any]", value: Any) -> None:
    if np.shape(value) != (4,):
        raise ModelError(f"{field.name} must hold four numbers (x, y, vx, vy), not {value!r}.")


@attrs.frozen
class BearingsOnly(StateSpaceModel):
    r"""A target at nearly constant velocity in the plane, seen from the origin by its bearing.

    The state is :math:`(p_x, p_y, v_x, v_y)`. In each direction,

    .. math:: \begin{pmatrix} p_t \\ v_t \end{pmatrix} \sim \mathcal N\left(
              \begin{pmatrix} p_{t-1} + v_{t-1} \\ v_{t-1} \end{pmatrix},\
              q^2 \begin{pmatrix} 1/3 & 1/2 \\ 1/2 & 1 \end{pmatrix} \right),
              \qquad y_t = \operatorname{atan2}(p_y, p_x) + \varepsilon_t \pmod{2\pi},

    where the error ε is normal. Bearings are in radians, anticlockwise
    from the x axis; those that differ by whole turns are the same.

    Parameters
    ----------
    acceleration_sd : float
        q, the sd of the change of velocity in one step.
    bearing_sd : float
        The sd of ε.
    initial_mean, initial_sd : sequence of four floats
        Of the first state, whose components are independent and normal.

    Examples
    --------
    >>> import feynkac as fk
    >>> states, bearings = fk.models.BearingsOnly().simulate(24, rng=1)
    >>> states.shape, bearings.shape
    ((24, 4), (24,))
    """

    acceleration_sd: float = fields.sd(0.001)
    bearing_sd: float = fields.sd(0.005)
    initial_mean: tuple[float, ...] = attrs.field(
        default=(0.0, 0.4, 0.0, -0.05), converter=plain, validator=[are_numbers, _has_four]
    )
    initial_sd: tuple[float, ...] = attrs.field(
        default=(0.5, 0.3, 0.005, 0.01), converter=plain, validator=[are_sds, _has_four]
    )

    def initial(self) -> dist.Distribution:
        """Independent normal components."""
        return dist.Product(*map(dist.Normal, self.initial_mean, self.initial_sd))

    def transition(self, t: int, x_prev: Array) -> dist.Distribution:
        """One step at the current velocity, under random acceleration."""
        px, py, vx, vy = (x_prev[:, j] for j in range(4))
        mean = from_columns([px + vx, py + vy, vx, vy])
        return dist.MultivariateNormal(mean, self.acceleration_sd**2 * _UNIT_COV)

    def observation(self, t: int, x: Array) -> dist.Distribution:
        """The direction of the target, with an error."""
        return dist.WrappedNormal(np.arctan2(x[:, 1], x[:, 0]), self.bearing_sd)
