"""The extended and unscented Kalman filters: a linear approximation, then the Kalman step."""

from abc import abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from feynkac.arrays import Floats
from feynkac.distributions.circular import angles_in, unwrapped, wrap
from feynkac.errors import DataError, ModelError
from feynkac.exact.gaussian import GaussianFilter, propagate
from feynkac.exact.tables import FACTOR, OFFSET, WEIGHTS, tabulate
from feynkac.models.laws import Law, Laws, at_step
from feynkac.models.observed import ObservedModel

Moments: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]
"""From n points ``(n, d)`` to the means ``(n, k)`` and covariances ``(n, k, k)`` of a law."""

# Steps for a five-point derivative. The first keeps its truncation error negligible, and the
# second its rounding error.
_STEP_PER_SD, _STEP_PER_MEAN = 2.0**-9, 2.0**-18
_ROUNDING = 1e-14


class LinearisedFilter(GaussianFilter):
    """A Gaussian filter that replaces the model's laws by linear ones near its belief."""

    @abstractmethod
    def _linearise(self, moments: Moments, belief: Floats) -> tuple[Floats, Floats, Floats]:
        """A linear law close to `moments`: its mean at the belief's mean, covariance and matrix."""

    def _prepare(self) -> Floats:
        laws = Laws(self.model)
        if laws.names("observation", "x_prev"):
            raise ModelError(
                f"{type(self).__name__} cannot serve an observation() that names x_prev. Carry "
                "the previous value as a further component of the state, or use SMC."
            )
        with np.errstate(all="ignore"):
            law = laws.initial()
            means, covariances = self._gaussian_moments(law, 1, 0.0)
        self._state_shape = law.distribution.event_shape or ()
        if means.shape[1] > 1:
            self._state_shape = means.shape[1:]
        return tabulate(means, covariances, np.empty((*means.shape, 0))).reshape(-1)

    def _tables(self, belief: Floats, start: int, stop: int) -> tuple[Floats, Floats]:
        t, d = start, len(belief)
        observed = ObservedModel(self.model, self._state.observations)
        moves = np.zeros((1, d, FACTOR + 2 * d))
        sensors = np.zeros((1, p := self.data[t].size, FACTOR + p + d))
        if t > 0:
            moves = self._table(t, lambda x: observed.state_law(t, x), belief, 0.0)
            if moves.shape[1] != d:
                message = f"transition() describes {moves.shape[1]} value(s), and initial() {d}."
                raise at_step(t, ModelError(message))
        if not observed.is_missing(t):
            predicted = propagate(moves, belief, t, t + 1, 1)[0]
            # observation() does not name x_prev, which here says only whether t is past 0.
            sensors = self._table(
                t,
                lambda x: observed.observation_law(t, x if t else None, x),
                predicted,
                self.data[t],
            )
        return moves, sensors

    def _table(
        self, t: int, law_at: Callable[[Floats], Law], belief: Floats, near: Floats | float
    ) -> Floats:
        """The stack of one table for the law around `belief`, with any angles `near` these."""

        def moments(points: Floats) -> tuple[Floats, Floats]:
            law = law_at(points.reshape(len(points), *self._state_shape))
            return self._gaussian_moments(law, len(points), near)

        try:
            with np.errstate(all="ignore"):
                mean, covariance, matrix = self._linearise(moments, belief)
                offset = mean - matrix @ belief[:, OFFSET]
        except (ModelError, DataError) as error:
            raise at_step(t, error) from error.__cause__
        return tabulate(*(part[None].copy() for part in (offset, covariance, matrix)))

    def _gaussian_moments(self, law: Law, n: int, near: Floats | float) -> tuple[Floats, Floats]:
        """The means ``(n, k)`` and covariances ``(n, k, k)`` of a law for `n` points.

        An angle's mean at the first point is put within half a turn of `near`, and its other means
        within half a turn of that one, so that no difference is taken across the cut at ±π.
        """
        distribution = unwrapped(law.distribution)
        moments = distribution.gaussian_moments()
        if moments is None:
            raise ModelError(
                f"{type(self).__name__} needs Gaussian laws, but {law.method}() returned a "
                f"{type(distribution).__name__}. Use SMC, which serves any law."
            )
        law.check_batch(n)
        mean, covariance = moments
        if event := distribution.event_shape:
            means, covariances = np.empty((n, *event)), np.empty((n, *event, *event))
            means[:], covariances[:] = mean, covariance
        else:
            means, covariances = np.empty((n, 1)), np.empty((n, 1, 1))
            means[:, 0], covariances[:, 0, 0] = mean, covariance
        if not (np.isfinite(means).all() and np.isfinite(covariances).all()):
            raise ModelError(
                f"{law.method}() gave a mean or variance that is not finite at a point near the "
                "filter's mean. It must be defined wherever a Gaussian belief may reach."
            )
        for j, angle in enumerate(angles_in(law.distribution)):
            if angle is not None and np.size(near) in (1, means.shape[1]):
                own = np.nan_to_num(np.broadcast_to(near, means.shape[1])[j])
                means[:, j] = own + wrap(means[0, j] - own) + wrap(means[:, j] - means[0, j])
        return means, covariances


class ExtendedKalman(LinearisedFilter):
    r"""The extended Kalman filter and smoother, for any model whose laws are Gaussian.

    A law :math:`N(f(x), \Sigma(x))` is replaced by its tangent at the current mean :math:`m`,

    .. math:: N\big(f(m) + f'(m)(x - m),\ \Sigma(m)\big),

    with the derivative taken by finite differences. This is exact for a linear model and an
    approximation otherwise, the likelihood included. Nothing is learned from a variance that
    depends on the state, as in a volatility model. The model may name ``y_prev``, but its
    `observation` may not name ``x_prev``. The interface is that of `Kalman`.

    An angle, in the state or the observation, must have a `~feynkac.distributions.WrappedNormal`
    law, which is treated as a normal one on the nearest turn.

    Examples
    --------
    >>> import feynkac as fk
    >>> from feynkac import distributions as dist
    >>> class Squared(fk.StateSpaceModel):
    ...     def initial(self):
    ...         return dist.Normal(1, 0.5)
    ...     def transition(self, t, x_prev):
    ...         return dist.Normal(x_prev, 0.1)
    ...     def observation(self, t, x):
    ...         return dist.Normal(x**2, 1)
    >>> fk.ExtendedKalman(Squared(), [2.0]).run().summaries["mean"].round(3)
    array([1.25])
    """

    def _linearise(self, moments: Moments, belief: Floats) -> tuple[Floats, Floats, Floats]:
        mean, sds = belief[:, OFFSET], np.sqrt(belief[:, FACTOR:] ** 2 @ belief[:, WEIGHTS])
        sizes = np.maximum(_STEP_PER_SD * sds, _STEP_PER_MEAN * np.abs(mean))
        # A power of two is added without rounding. A known component needs no derivative.
        steps = np.where(sds > 0, np.exp2(np.floor(np.log2(sizes))), 0.0)
        shifts = [multiple * np.diag(steps) for multiple in (-2, -1, 1, 2)]
        means, covariances = moments(np.vstack([mean, *(mean + shift for shift in shifts)]))
        far_left, left, right, far_right = means[1:].reshape(4, len(mean), -1)
        rises = (8 * (right - left) - (far_right - far_left)) / 12
        return means[0], covariances[0], rises.T / np.where(steps > 0, steps, 1)


class UnscentedKalman(LinearisedFilter):
    r"""The unscented Kalman filter and smoother, for any model whose laws are Gaussian.

    A law is replaced by its linear regression on Julier and Uhlmann's 2d + 1 sigma points,

    .. math:: m, \quad m \pm \sqrt{d + \kappa}\, L_j, \qquad \text{with weights }
              \frac{\kappa}{d + \kappa}, \quad \frac{1}{2 (d + \kappa)},

    where :math:`L_j` are the columns of the covariance's Cholesky factor and
    :math:`\kappa = \max(3 - d, 0)`, so that no weight is negative. It has the scope and the limits
    of `ExtendedKalman`, needs no derivative, and is usually more accurate.

    Examples
    --------
    >>> import feynkac as fk
    >>> from feynkac import distributions as dist
    >>> class Squared(fk.StateSpaceModel):
    ...     def initial(self):
    ...         return dist.Normal(1, 0.5)
    ...     def transition(self, t, x_prev):
    ...         return dist.Normal(x_prev, 0.1)
    ...     def observation(self, t, x):
    ...         return dist.Normal(x**2, 1)
    >>> fk.UnscentedKalman(Squared(), [2.0]).run().summaries["mean"].round(3)
    array([1.176])
    """

    def _linearise(self, moments: Moments, belief: Floats) -> tuple[Floats, Floats, Floats]:
        mean, factor, d = belief[:, OFFSET], belief[:, FACTOR:], len(belief)
        spread = max(d, 3)
        weights = np.array([1 - d / spread] + [0.5 / spread] * 2 * d)
        steps = np.sqrt(spread * belief[:, WEIGHTS])
        shifts = (factor * steps).T
        means, covariances = moments(np.vstack([mean, mean + shifts, mean - shifts]))
        right, left = means[1:].reshape(2, d, -1)
        slopes = (right - left) / 2 / np.where(steps > 0, steps, 1)[:, None]
        # What the regression leaves at both points of a pair is the bend between them.
        bends = (right + left) / 2 - means[0]
        bends[np.abs(bends) < _ROUNDING * (np.abs(right) + np.abs(left))] = 0
        bends = np.vstack([np.zeros_like(means[0]), bends, bends])
        residuals = bends - weights @ bends
        covariance = np.tensordot(weights, covariances, 1) + (weights * residuals.T) @ residuals
        matrix = np.linalg.solve(factor.T, slopes).T.astype(float)
        return means[0] + weights @ bends, covariance, matrix
