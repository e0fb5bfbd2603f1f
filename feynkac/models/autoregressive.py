"""Autoregressive models in linear Gaussian form."""

from typing import Any

import attrs
import numpy as np

from feynkac.arrays import Floats, as_numpy, is_traced
from feynkac.errors import ModelError, whole_number
from feynkac.models.gaussian_fields import are_numbers, is_number, is_sd, plain
from feynkac.models.linear_gaussian import NamedLinearGaussian
from feynkac.models.linear_system import LinearSystem

# A root this close to the unit circle cannot be told from one on it.
_LARGEST_ROOT = 1 - 1e-10
_LARGEST_DIRECT_SOLUTION = 10  # components; the linear system has the square of their number


@attrs.frozen
class NoisyAR(NamedLinearGaussian):
    r"""A stationary AR(p) process seen through noise.

    .. math:: u_t - \mu \sim N\Big(\sum_{i=1}^p \phi_i (u_{t-i} - \mu), \sigma_x^2\Big), \qquad
              y_t \sim N(u_t, \sigma_y^2).

    The state is :math:`(u_t, \dots, u_{t-p+1})`, and starts from its stationary law.

    Parameters
    ----------
    coefficients
        :math:`\phi_1, \dots, \phi_p`. A single number gives an AR(1) with a scalar state.
    state_sd, observation_sd
        The standard deviations :math:`\sigma_x` and :math:`\sigma_y`.
    mean
        :math:`\mu`.

    Examples
    --------
    >>> import feynkac as fk
    >>> model = fk.models.NoisyAR(0.6, state_sd=0.8, observation_sd=1)
    >>> round(float(model.initial_cov), 6)
    1.0
    """

    coefficients: Any = attrs.field(converter=plain, validator=are_numbers)
    state_sd: float = attrs.field(converter=plain, validator=is_sd)
    observation_sd: float = attrs.field(converter=plain, validator=is_sd)
    mean: float = attrs.field(default=0.0, kw_only=True, converter=plain, validator=is_number)

    def _build(self) -> LinearSystem:
        phi = _vector(self.coefficients)
        if not len(phi):
            raise ModelError("coefficients is empty. For white noise, give a coefficient of 0.")
        first = np.eye(1, len(phi))[0]
        companion, shock = _companion(phi, len(phi)), self.state_sd * first
        arguments = [
            companion,
            np.outer(shock, shock),
            first,
            self.observation_sd**2,
            self.mean,
            _stationary_cov("coefficients", phi, companion, shock),
            self.mean * (1 - phi.sum()) * first,
        ]
        if isinstance(self.coefficients, float):
            arguments = [as_numpy(argument).reshape(()) for argument in arguments]
        return LinearSystem.of(*arguments, from_factors=True)


def _order(differences: int) -> int:
    return whole_number("differences", differences, minimum=0)


@attrs.frozen(kw_only=True)
class ARIMA(NamedLinearGaussian):
    r"""An ARIMA(p, d, q) process, observed exactly or through noise.

    .. math:: \phi(B)\,\big((1 - B)^d w_t - \mu\big) = \theta(B)\,\varepsilon_t, \qquad
              \varepsilon_t \sim N(0, \sigma^2), \qquad y_t \sim N(w_t, \sigma_y^2),

    where :math:`B` is the lag, :math:`\phi(B) = 1 - \phi_1 B - \dots - \phi_p B^p` and
    :math:`\theta(B) = 1 + \theta_1 B + \dots + \theta_q B^q`.

    The state is :math:`w_{t-1}` and its differences up to order d − 1, then the max(p, q + 1)
    components of the ARMA part in Harvey's form, which start from their stationary law. The
    log-likelihood counts every observation. With ``initial_sd=1000`` and ``mean=0`` it is that of
    statsmodels' ``SARIMAX``, which leaves out the first d terms.

    Parameters
    ----------
    ar, ma
        :math:`\phi_1, \dots, \phi_p`, which must be stationary, and :math:`\theta_1, \dots,
        \theta_q`.
    differences
        :math:`d`.
    innovation_sd
        :math:`\sigma`.
    mean
        :math:`\mu`: the mean of the series if d = 0, and its drift if d = 1.
    observation_sd
        :math:`\sigma_y`. Of the particle filters, only `~feynkac.GuidedOptimal` and
        `~feynkac.Auxiliary` can do without it.
    initial_mean, initial_sd
        Used if d > 0, and then `initial_sd` is required. :math:`w_{-1}` has mean `initial_mean`
        and its differences mean 0; they are independent, each with sd `initial_sd`.

    Examples
    --------
    >>> import feynkac as fk
    >>> model = fk.models.ARIMA(ar=[0.5], differences=1, innovation_sd=1, initial_sd=1000)
    >>> fk.Kalman(model, [10.0, 12.0, 16.0]).forecast(3).observation_mean.round(6)
    array([18. , 19. , 19.5])
    """

    ar: Any = attrs.field(default=(), converter=plain, validator=are_numbers)
    differences: int = attrs.field(default=0, converter=_order)
    ma: Any = attrs.field(default=(), converter=plain, validator=are_numbers)
    innovation_sd: float = attrs.field(converter=plain, validator=is_sd)
    mean: float = attrs.field(default=0.0, converter=plain, validator=is_number)
    observation_sd: float = attrs.field(default=0.0, converter=plain, validator=is_sd)
    initial_mean: float = attrs.field(default=0.0, converter=plain, validator=is_number)
    initial_sd: float | None = attrs.field(
        default=None, converter=plain, validator=attrs.validators.optional(is_sd)
    )

    def _build(self) -> LinearSystem:
        phi, theta, d = _vector(self.ar), np.append(1.0, _vector(self.ma)), self.differences
        if d and self.initial_sd is None:
            raise ModelError(
                "A differenced series has no stationary law to start from, so ARIMA needs "
                "initial_sd. For a vague start, give a value far above the size of the data."
            )
        size = max(len(phi), len(theta))
        arma, shock = _companion(phi, size).T, self.innovation_sd * _padded(theta, size)
        vague = (0.0 if self.initial_sd is None else self.initial_sd) ** 2 * np.eye(d)
        # A difference is its own last value plus the difference of the next order.
        sums, first = np.triu(np.ones((d, d))), np.eye(1, size).repeat(d, axis=0)
        return LinearSystem.of(
            _blocks(sums, first, arma),
            _blocks(0 * sums, 0 * first, np.outer(shock, shock)),
            _padded(np.ones(d + 1), d + size),
            self.observation_sd**2,
            self.initial_mean * _padded(np.ones(min(d, 1)), d + size),
            _blocks(vague, 0 * first, _stationary_cov("ar", phi, arma, shock)),
            self.mean * _padded(np.ones(d), d + size),
            self.mean,
            from_factors=True,
        )


def _vector(coefficients: Any) -> Floats:
    return as_numpy(coefficients).reshape(-1)


def _padded(vector: Floats, size: int) -> Floats:
    return np.concatenate([vector, np.zeros(size - len(vector))])


def _blocks(top_left: Floats, top_right: Floats, bottom_right: Floats) -> Floats:
    if not len(top_left):
        return bottom_right
    return np.block([[top_left, top_right], [0 * top_right.T, bottom_right]])


def _companion(coefficients: Floats, size: int) -> Floats:
    return np.vstack([_padded(coefficients, size), np.eye(size - 1, size)])


def _stationary_cov(name: str, phi: Floats, matrix: Floats, shock: Floats) -> Floats:
    """The solution of P = A P Aᵀ + g gᵀ, for the transition `matrix` A and the `shock` g."""
    if not _is_stationary(phi):
        message = f"{name} must give a stationary process"
        if not is_traced(phi):
            root = np.abs(np.linalg.eigvals(matrix)).max()
            message += (
                f", but its largest inverse root has modulus {root:.6g}, not below 1. For a unit "
                "root, use ARIMA's differences"
            )
        raise ModelError(f"{message}.")
    d, noise = len(shock), np.outer(shock, shock)
    if d <= _LARGEST_DIRECT_SOLUTION:  # NumPy's solver can be traced, and SciPy's cannot
        solution = np.linalg.solve(np.eye(d * d) - np.kron(matrix, matrix), noise.reshape(-1))
    else:
        from scipy.linalg import solve_discrete_lyapunov

        solution = solve_discrete_lyapunov(np.asarray(matrix, float), np.asarray(noise, float))
    values, vectors = np.linalg.eigh(solution.reshape(d, d))
    # Rounding can leave a singular solution slightly indefinite.
    factor = vectors * np.sqrt(np.maximum(values, 0))
    return factor @ factor.T


def _is_stationary(phi: Floats) -> bool:
    """Whether every inverse root is small enough: Levinson's recursion, run backwards.

    A process is stationary if and only if all its partial autocorrelations lie within (−1, 1).
    """
    phi = phi / _LARGEST_ROOT ** np.arange(1, len(phi) + 1)
    while len(phi):
        if not abs(partial := phi[-1]) < 1:
            return False
        phi = (phi[:-1] + partial * phi[:-1][::-1]) / (1 - partial * partial)
    return True
