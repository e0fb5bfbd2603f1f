"""Models whose noise has a variance that is itself a hidden process."""

import numbers
from typing import Any

import attrs
import numpy as np

from feynkac import distributions as dist
from feynkac.arrays import Array
from feynkac.errors import ModelError
from feynkac.models import fields
from feynkac.models.base import StateSpaceModel
from feynkac.models.gaussian_fields import is_number, plain

# A particle with a lower log-variance has weight 0, and must not overflow while it lingers.
_LOWEST_STATE = -700.0


@attrs.frozen
class StochasticVolatility(StateSpaceModel):
    r"""Returns whose log-variance is a stationary autoregression.

    .. math:: x_t \sim \mathcal N(\mu + \rho (x_{t-1} - \mu), \sigma^2), \qquad
              y_t \sim \mathcal N(0, e^{x_t}),

    and :math:`x_0` has the stationary law :math:`\mathcal N(\mu, \sigma^2 / (1 - \rho^2))`.

    Parameters
    ----------
    mu, rho, sigma : float
        The log-variance's mean, its persistence (between −1 and 1) and the sd of its steps.

    Examples
    --------
    >>> import feynkac as fk
    >>> model = fk.models.StochasticVolatility(mu=-1, rho=0.95, sigma=0.15)
    >>> log_variances, returns = model.simulate(500, rng=1)
    >>> returns.shape
    (500,)
    """

    mu: float = fields.number()
    rho: float = fields.correlation()
    sigma: float = fields.sd()

    def initial(self) -> dist.Distribution:
        """The stationary law of the log-variance."""
        return dist.Normal(self.mu, self.sigma / np.sqrt(1 - self.rho**2))

    def transition(self, t: int, x_prev: Array) -> dist.Distribution:
        """One step of the autoregression."""
        return dist.Normal(self._expected(x_prev), self.sigma)

    def observation(self, t: int, x: Array) -> dist.Distribution:
        """A return with log-variance `x`."""
        return dist.Normal(0, np.exp(x / 2))

    def _expected(self, x_prev: Array) -> Array:
        return self.mu + self.rho * (x_prev - self.mu)


@attrs.frozen
class LeverageVolatility(StochasticVolatility):
    r"""`StochasticVolatility` in which a return is correlated with the next step of the variance.

    .. math:: x_t \sim \mathcal N\big(\mu + \rho (x_{t-1} - \mu)
              + \sigma \lambda\, y_{t-1} e^{-x_{t-1} / 2},\ \sigma^2 (1 - \lambda^2)\big)

    After a missing return its shock is integrated out, which leaves the step without leverage.

    Parameters
    ----------
    mu, rho, sigma : float
        As in `StochasticVolatility`.
    leverage : float
        The correlation λ, between −1 and 1. It is negative if falls raise the variance.

    Examples
    --------
    >>> import feynkac as fk
    >>> model = fk.models.LeverageVolatility(mu=0, rho=0.9, sigma=0.2, leverage=-0.5)
    >>> model.transition(1, x_prev=0.0, y_prev=-2.0).loc.round(3).item()
    0.2
    """

    leverage: float = fields.correlation()

    def transition(self, t: int, x_prev: Array, y_prev: Array = None) -> dist.Distribution:
        """One step of the autoregression, given the previous return."""
        y_prev = np.nan if y_prev is None else y_prev
        is_missing = np.isnan(y_prev)
        shock = np.where(is_missing, 0.0, y_prev) * np.exp(-np.maximum(x_prev, _LOWEST_STATE) / 2)
        return dist.Normal(
            self._expected(x_prev) + self.sigma * self.leverage * shock,
            self.sigma * np.where(is_missing, 1.0, np.sqrt(1 - self.leverage**2)),
        )


def _start(default: dist.Distribution) -> Any:
    """A field for one component of the first state: a number, or the law of one."""

    def converter(value: Any) -> Any:
        return plain(value) if isinstance(value, numbers.Real) else value

    def validator(model: Any, field: "attrs.Attribute[Any]", value: Any) -> None:
        if isinstance(value, float):
            is_number(model, field, value)
            return
        law = dist.as_distribution(value, f"{field.name}, if not a number,")
        if law.event_shape or law.batch_shape:
            raise ModelError(f"{field.name} must be a number or the law of one, not {value!r}.")

    return attrs.field(default=default, converter=converter, validator=validator, kw_only=True)


@attrs.frozen
class UCSV(StateSpaceModel):
    r"""Stock and Watson's trend with stochastic volatility in both the trend and the noise.

    The state is (τ, a, b): the trend, the log-variance of its steps and that of the noise.

    .. math:: \tau_t \sim \mathcal N(\tau_{t-1}, e^{a_{t-1}}), \quad
              a_t \sim \mathcal N(a_{t-1}, \gamma^2), \quad
              b_t \sim \mathcal N(b_{t-1}, \gamma^2), \quad
              y_t \sim \mathcal N(\tau_t, e^{b_t})

    Parameters
    ----------
    gamma : float
        The sd of the steps of both log-variances.
    initial_trend, initial_a, initial_b : float or distribution
        The first state. Give a law to have the filter integrate over it, or a number to fix it,
        as a sampler does when the prior names it. The defaults, N(3, 2²), U(0, 2) and U(0, 2),
        suit inflation in per cent a year.

    Examples
    --------
    >>> import feynkac as fk
    >>> states, inflation = fk.models.UCSV(gamma=0.2, initial_trend=2).simulate(40, rng=1)
    >>> states.shape, states[0, 0].item()
    ((40, 3), 2.0)
    """

    gamma: float = fields.sd(0.2)
    initial_trend: float | dist.Distribution = _start(dist.Normal(3, 2))  # noqa: RUF009
    initial_a: float | dist.Distribution = _start(dist.Uniform(0, 2))  # noqa: RUF009
    initial_b: float | dist.Distribution = _start(dist.Uniform(0, 2))  # noqa: RUF009

    def initial(self) -> dist.Distribution:
        """Independent components, each fixed or drawn from its law."""
        starts = self.initial_trend, self.initial_a, self.initial_b
        return dist.Product(*(dist.Dirac(s) if isinstance(s, float) else s for s in starts))

    def transition(self, t: int, x_prev: Array) -> dist.Distribution:
        """Three random walks."""
        trend, a, b = x_prev[:, 0], x_prev[:, 1], x_prev[:, 2]
        return dist.Product(
            dist.Normal(trend, np.exp(a / 2)),
            dist.Normal(a, self.gamma),
            dist.Normal(b, self.gamma),
        )

    def observation(self, t: int, x: Array) -> dist.Distribution:
        """The trend, with noise of log-variance b."""
        return dist.Normal(x[:, 0], np.exp(x[:, 2] / 2))
