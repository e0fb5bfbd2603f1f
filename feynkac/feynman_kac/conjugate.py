"""The optimal proposal for a Gaussian transition and a linear Gaussian observation."""

import numpy as np

from feynkac.arrays import Array, all_of, require, shape_of
from feynkac.distributions.location_scale import LOG_SQRT_2PI
from feynkac.feynman_kac.components import Vector, choose, combine, dot, plus, total
from feynkac.feynman_kac.linear import NOT_LINEAR, OF_SIZE, Equations, log_kernel
from feynkac.feynman_kac.proposals import Proposal
from feynkac.feynman_kac.whitening import Whitening


class Conjugate(Proposal):
    """The law of z given y = offset + H z + noise, where H is measured for each particle.

    Components of y are taken in one at a time, by Potter's square-root update, which stays
    accurate for a vague transition and allows for no noise at all. The weight holds the ratio of
    the model's likelihood to the linear one, so it is right even if the model is not linear; a
    particle around which it clearly is not moves by the transition.
    """

    def __init__(self, state: Whitening) -> None:
        super().__init__(state.target)
        self.state, self.linear = state, Equations(state)
        self.equations, self.variances = self.linear.rows, self.linear.variances
        is_linear = self.linear.is_linear
        # A variance that differs between particles cannot choose the formula for them all.
        self.has_noise = all(shape_of(v) or v > 0 for v in self.variances)
        if self.has_noise:
            self._ignore_unless(is_linear & all_of(v > 0 for v in self.variances))
        else:
            require(is_linear, NOT_LINEAR)
        self._condition()

    def draw(self, rng: np.random.Generator) -> Array:
        """A draw from the conditional law."""
        z = plus(self.centre, combine(self.axes, self.state.noise(rng)))
        return self.state.particles(self.state.point(z))

    def log_weight(self, x: Array) -> Array:
        """log p(y_t | x_prev), corrected for any departure from linearity at `x`."""
        if not self.has_noise:
            require(self.linear.hold_at(x), NOT_LINEAR)
            return self.log_predictive()
        z = self.state.coordinates(x)
        linear = [
            log_kernel(equation[-1] - dot(equation, z), variance)
            for equation, variance in zip(self.equations, self.variances, strict=True)
        ]
        return self.target.log_likelihood(x) - total(linear) + self.log_kernel

    def log_predictive(self) -> Array:
        """log p(y_t | x_prev), which is exact for a linear model."""
        return self.log_kernel - self.linear.n_seen * LOG_SQRT_2PI

    def _ignore_unless(self, is_usable: Array) -> None:
        self.equations = [choose(is_usable, each, [0.0] * len(each)) for each in self.equations]
        self.variances = [np.where(is_usable, variance, 1.0) for variance in self.variances]

    def _condition(self) -> None:
        """Find the `centre` and `axes` with z = centre + Σ axes · noise, and the predictive."""
        d = self.state.d
        centre: Vector = [0.0] * d
        axes: list[Vector] = np.eye(d).tolist()
        terms: Vector = []
        for (*slopes, residual), noise in zip(self.equations, self.variances, strict=True):
            loadings = [dot(axis, slopes) for axis in axes] if terms else slopes
            gain = combine(axes, loadings) if terms else slopes
            variance, surprise = dot(loadings, loadings) + noise, residual - dot(slopes, centre)
            if not self.has_noise:
                require(
                    variance > OF_SIZE**2 * dot(slopes, slopes),
                    "neither the transition nor the observation adds noise to a component of the "
                    "data, so no particle could match it. Use Kalman, or give one of them noise",
                )
            centre = plus(centre, gain, surprise / variance)
            shrink = -1 / (variance + np.sqrt(variance) * np.sqrt(noise))
            axes = [plus(axis, gain, shrink * a) for axis, a in zip(axes, loadings, strict=True)]
            terms.append(log_kernel(surprise, variance))
        self.centre, self.axes, self.log_kernel = centre, axes, total(terms)
