"""Linear Gaussian models whose state is a random walk: a level, or regression coefficients."""

from typing import Any

import attrs
import numpy as np

from feynkac.arrays import Floats, as_numpy
from feynkac.errors import DataError, ModelError
from feynkac.models.gaussian_fields import are_numbers, are_sds, is_number, is_sd, plain
from feynkac.models.linear_gaussian import NamedLinearGaussian
from feynkac.models.linear_system import LinearSystem
from feynkac.observations import Observations


@attrs.frozen
class LocalLevel(NamedLinearGaussian):
    r"""A random walk seen through noise.

    .. math:: x_0 \sim N(m_0, s_0^2), \qquad x_t \sim N(x_{t-1}, \sigma_x^2), \qquad
              y_t \sim N(x_t, \sigma_y^2).

    Parameters
    ----------
    state_sd, observation_sd
        The standard deviations :math:`\sigma_x` and :math:`\sigma_y`.
    initial_mean, initial_sd
        :math:`m_0` and :math:`s_0`. A very large :math:`s_0` gives a nearly diffuse start.

    Examples
    --------
    >>> import feynkac as fk
    >>> model = fk.models.LocalLevel(state_sd=1, observation_sd=2, initial_mean=0, initial_sd=2)
    >>> fk.Kalman(model, [3.0]).run().summaries["mean"]
    array([1.5])
    """

    state_sd: float = attrs.field(converter=plain, validator=is_sd)
    observation_sd: float = attrs.field(converter=plain, validator=is_sd)
    initial_mean: float = attrs.field(converter=plain, validator=is_number)
    initial_sd: float = attrs.field(converter=plain, validator=is_sd)

    def _build(self) -> LinearSystem:
        return LinearSystem.of(
            1, self.state_sd**2, 1, self.observation_sd**2, self.initial_mean, self.initial_sd**2
        )


def _regressors(values: Any) -> Floats:
    """A table with one column a regressor, read like data except that nothing may be missing."""
    try:
        regressors = Observations.of(values)
    except DataError as error:
        raise DataError(f"In regressors: {error}") from None
    if not len(regressors.values):
        raise DataError("regressors is empty. It needs one row for every step.")
    table = regressors.values.reshape(len(regressors.values), -1)
    if regressors.has_gaps:
        raise DataError(
            f"regressors has a missing value in row {np.argwhere(np.isnan(table))[0, 0]}. Fill it "
            "in; any value will do if that step's observation is marked as missing."
        )
    return table


@attrs.frozen(eq=False)
class DynamicRegression(NamedLinearGaussian):
    r"""A regression whose coefficients are independent random walks, as in a time-varying CAPM.

    .. math:: x_0 \sim N(m_0, \operatorname{diag} s_0^2), \qquad
              x_t \sim N(x_{t-1}, \operatorname{diag} \sigma_x^2), \qquad
              y_t \sim N(z_t^\top x_t, \sigma_y^2).

    Parameters
    ----------
    regressors
        :math:`z_t`, with one column a regressor and one row for every step of the data and of any
        forecast. Rows are matched by position. For an intercept, add a column of ones.
    state_sd
        :math:`\sigma_x`: one number, or one a regressor. Zero holds a coefficient constant.
    observation_sd
        :math:`\sigma_y`.
    initial_mean, initial_sd
        :math:`m_0` and :math:`s_0`: each one number, or one a regressor.

    Examples
    --------
    With constant coefficients and a vague start, the filter ends at least squares:

    >>> import feynkac as fk
    >>> regressors = [[1, 0], [1, 1], [1, 2]]
    >>> model = fk.models.DynamicRegression(
    ...     regressors, state_sd=0, observation_sd=1, initial_mean=0, initial_sd=1e6
    ... )
    >>> fk.Kalman(model, [1.0, 3.0, 5.0]).run().summaries["mean"][-1].round(6)
    array([1., 2.])
    """

    regressors: Floats = attrs.field(converter=_regressors, repr=lambda z: f"<{z.shape} array>")
    state_sd: Any = attrs.field(converter=plain, validator=are_sds)
    observation_sd: float = attrs.field(converter=plain, validator=is_sd)
    initial_mean: Any = attrs.field(converter=plain, validator=are_numbers)
    initial_sd: Any = attrs.field(converter=plain, validator=are_sds)

    def _build(self) -> LinearSystem:
        return LinearSystem.of(
            np.eye(self.regressors.shape[1]),
            np.diag(self._for_each_regressor("state_sd") ** 2),
            self.regressors[:, None, :],
            self.observation_sd**2,
            self._for_each_regressor("initial_mean"),
            np.diag(self._for_each_regressor("initial_sd") ** 2),
        )

    def _for_each_regressor(self, name: str) -> Floats:
        values, k = as_numpy(getattr(self, name)), self.regressors.shape[1]
        if values.shape not in ((), (k,)):
            raise ModelError(
                f"{name} has {len(values)} values, but regressors has {k} column(s). Give one "
                "number, or one for each column."
            )
        return values * np.ones(k)
