"""The Kalman filter and smoother."""

import contextlib
from typing import cast

import numpy as np

from feynkac.arrays import Floats
from feynkac.errors import ModelError
from feynkac.exact.gaussian import GaussianFilter, propagate
from feynkac.exact.results import GaussianForecast
from feynkac.exact.rounding import Twin, is_at_risk
from feynkac.exact.tables import FACTOR, OFFSET, WEIGHTS, tabulate
from feynkac.models.base import StateSpaceModel
from feynkac.models.linear_gaussian import LinearGaussian
from feynkac.models.linear_system import AffineGaussian
from feynkac.randomness import Seed

_OPERATIONS_PER_BLOCK = 20_000_000
_ALTERNATIVES = "Use ExtendedKalman or UnscentedKalman if its laws are Gaussian, and else SMC."


class Kalman(GaussianFilter):
    r"""The exact filter, smoother and likelihood of a linear Gaussian model.

    With :math:`m, P` the predicted moments and :math:`S = C P C^\top + R`,

    .. math:: m \leftarrow m + P C^\top S^{-1} (y_t - o - C m), \qquad
              P \leftarrow P - P C^\top S^{-1} C P.

    Covariances are carried as :math:`L D L^\top` factors, so they may be singular or nearly
    diffuse. An observed value that the model predicts with certainty adds nothing to the
    log-likelihood if it is as predicted, and raises a `DataError` if it is not.

    Noise-free observations can ask for more digits than the data has. A non-invertible moving
    average with a known start, for one, magnifies the data's rounding at every step. A model at
    such risk is filtered twice, the second time with its last bits changed, and a
    `~feynkac.errors.DegeneracyWarning` names the step from which the two disagree. A little
    observation noise is the cure. Samplers make this check at one parameter value only.

    The result's summaries are ``"log_z"``, ``"mean"``, ``"variance"`` and ``"covariance"``.

    Parameters
    ----------
    model : models.LinearGaussian
        Or a model built on it, such as `~feynkac.models.LocalLevel` or `~feynkac.models.ARIMA`.
    data
        One row a step, with NaN for a missing value.

    Examples
    --------
    >>> import feynkac as fk
    >>> model = fk.models.LocalLevel(state_sd=1, observation_sd=1, initial_mean=0, initial_sd=1)
    >>> kalman = fk.Kalman(model, [1.0, None, 4.0])
    >>> kalman.run().summaries["mean"].round(3)
    array([0.5, 0.5, 3. ])
    >>> kalman.smooth().mean.round(3)
    array([1., 2., 3.])
    >>> round(kalman.update(3.5).log_z, 3)
    -6.275
    """

    model: LinearGaussian
    engine_name = "compiled"

    def forecast(self, horizon: int, n_draws: int = 1000, rng: Seed = None) -> GaussianForecast:
        """Draws and exact moments of the states and observations over the next `horizon` steps.

        The forecast follows the latest step, or the end of the data if no step has been taken.
        """
        return super().forecast(horizon, n_draws, rng)  # type: ignore[return-value]

    def data_by_column(self) -> Floats:
        """The data as a table with one column for each observed component.

        :meta private:
        """
        return self._columns(self._sensors.shape[1])

    def check_rounding(self) -> None:
        """Warn if rounding error decides the likelihood, for a caller that will not run the filter.

        :meta private:
        """
        for part in self._state.parts:
            cast(Kalman, part).check_rounding()
        if self._twin is not None and not self._state.parts:
            with contextlib.suppress(ModelError):  # an overflow is for the caller to find
                self.filter_belief(self.first_belief(), 0, len(self.data))

    def _prepare(self) -> Floats:
        _require_linear(self.model)
        system = self._system = self.model.as_system()
        self._moves, self._sensors = _tabulate(system.transition), _tabulate(system.observation)
        _, p, d = system.observation.matrix.shape
        self._state_shape = () if system.initial.is_scalar else (d,)
        self._block_size = 1 + _OPERATIONS_PER_BLOCK // (100 + (2 * d + p) ** 3)
        initial, stacks = _tabulate(system.initial), (self._moves, self._sensors)
        self._twin = Twin(*stacks) if is_at_risk(initial, *stacks) else None
        return initial.reshape(-1)

    def _check_data(self) -> None:
        self._check_covers(len(self.data))
        if len(self.data):
            self._columns(self._sensors.shape[1])

    def _tables(self, belief: Floats, start: int, stop: int) -> tuple[Floats, Floats]:
        # Compiled code does not check its indices.
        if not 0 <= start < stop <= len(self.data):
            raise IndexError(f"Steps {start} to {stop - 1} are not all within the data.")
        return self._moves, self._sensors

    def _forecast(
        self, belief: Floats, start: int, horizon: int, n_draws: int, rng: np.random.Generator
    ) -> GaussianForecast:
        stop = start + horizon
        self._check_covers(stop)
        draws = super()._forecast(belief, start, horizon, n_draws, rng)
        ahead = propagate(self._moves, self._unflattened(belief)[0], start, stop, self._block_size)
        states = self._describe(ahead)
        observed = _output_moments(self._system.observation, ahead, start)
        moments = states["mean"], states["variance"], *observed
        return GaussianForecast(draws.states, draws.observations, draws.index, *moments)

    def _check_covers(self, n_steps: int) -> None:
        self._system.transition.check_covers(n_steps)
        self._system.observation.check_covers(n_steps)


def _require_linear(model: StateSpaceModel) -> None:
    name = type(model).__name__
    if not isinstance(model, LinearGaussian):
        raise ModelError(
            f"Kalman needs models.LinearGaussian or a model built on it, not {name}. "
            + _ALTERNATIVES
        )
    for method in ("initial", "transition", "observation"):
        if getattr(getattr(model, method), "__func__", None) is not getattr(LinearGaussian, method):
            raise ModelError(
                f"{name} overrides {method}(), so its matrices, which Kalman uses, no longer "
                f"describe it. {_ALTERNATIVES}"
            )


def _tabulate(law: AffineGaussian) -> Floats:
    # Copies are always writeable, so numba compiles for one kind of array only.
    return tabulate(law.offset.copy(), law.cov.copy(), law.matrix.copy())


def _output_moments(law: AffineGaussian, beliefs: Floats, start: int) -> tuple[Floats, Floats]:
    """The mean and marginal variances of the output of `law`, for beliefs from step `start`."""
    offset, cov, matrix = (
        stack if len(stack) == 1 else stack[start : start + len(beliefs)]
        for stack in (law.offset, law.cov, law.matrix)
    )
    mean = offset + (matrix @ beliefs[:, :, OFFSET, None])[:, :, 0]
    loadings = matrix @ beliefs[:, :, FACTOR:]
    variance = (loadings**2 @ beliefs[:, :, WEIGHTS, None])[:, :, 0]
    variance += cov.diagonal(axis1=1, axis2=2)
    return (mean[:, 0], variance[:, 0]) if law.is_scalar else (mean, variance)
