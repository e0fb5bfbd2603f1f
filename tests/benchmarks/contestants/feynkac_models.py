"""The models as a user of feynkac would write them."""

import math

import attrs
import numpy as np

import feynkac as fk
from feynkac import distributions as dist
from tests.benchmarks.contestants.tracking import MOTION, START_MEAN, START_SD, UNIT_COV

PRIOR = {"mu": dist.Normal(0, 2), "rho": dist.Uniform(-1, 1), "sigma": dist.Gamma(1, 1)}


@attrs.frozen
class Volatility(fk.StateSpaceModel):
    mu: float
    rho: float
    sigma: float

    def initial(self):
        return dist.Normal(self.mu, self.sigma / np.sqrt(1 - self.rho**2))

    def transition(self, t, x_prev):
        return dist.Normal(self.mu + self.rho * (x_prev - self.mu), self.sigma)

    def observation(self, t, x):
        return dist.Normal(0, np.exp(x / 2))


class Counts(Volatility):
    def observation(self, t, x):
        return dist.Poisson(np.exp(x))


class SlowVolatility(Volatility):
    """The drift is integrated for one particle at a time, in Python, which cannot be traced."""

    def transition(self, t, x_prev):
        return dist.Normal(np.array([self._drift(float(x)) for x in x_prev]), self.sigma)

    def _drift(self, x, n_substeps=50):
        for _ in range(n_substeps):
            x += (1 - self.rho) * math.tanh(self.mu - x) / n_substeps
        return x


@attrs.frozen
class UCSV(fk.StateSpaceModel):
    """The trend starts smooth, so that log Z is precise enough to compare between libraries."""

    gamma: float

    def initial(self):
        return dist.Product(dist.Normal(3, 2), dist.Uniform(-4, -2), dist.Uniform(0, 2))

    def transition(self, t, x_prev):
        trend, a, b = x_prev[:, 0], x_prev[:, 1], x_prev[:, 2]
        return dist.Product(
            dist.Normal(trend, np.exp(a / 2)),
            dist.Normal(a, self.gamma),
            dist.Normal(b, self.gamma),
        )

    def observation(self, t, x):
        return dist.Normal(x[:, 0], np.exp(x[:, 2] / 2))


@attrs.frozen
class Bearings(fk.StateSpaceModel):
    acceleration_sd: float
    bearing_sd: float

    def initial(self):
        return dist.MultivariateNormal(START_MEAN, np.diag(START_SD**2))

    def transition(self, t, x_prev):
        return dist.MultivariateNormal(x_prev @ MOTION.T, self.acceleration_sd**2 * UNIT_COV)

    def observation(self, t, x):
        return dist.Normal(np.arctan2(x[:, 1], x[:, 0]), self.bearing_sd)


@attrs.frozen
class SIR(fk.StateSpaceModel):
    beta: float
    gamma: float
    reporting: float
    population: int
    infected: int

    def initial(self):
        return dist.Dirac([self.population - self.infected, self.infected])

    def transition(self, t, x_prev):
        s, i = x_prev[:, 0], x_prev[:, 1]

        def draw(rng):
            infections = rng.binomial(s, -np.expm1(-self.beta * i / self.population))
            recoveries = rng.binomial(i, -np.expm1(-self.gamma))
            return np.column_stack([s - infections, i + infections - recoveries])

        return dist.Simulator(draw)

    def observation(self, t, x):
        return dist.Poisson(self.reporting * x[:, 1])


@attrs.frozen
class Level(fk.StateSpaceModel):
    state_sd: float
    observation_sd: float

    def initial(self):
        return dist.Normal(0, 1)

    def transition(self, t, x_prev):
        return dist.Normal(x_prev, self.state_sd)

    def observation(self, t, x):
        return dist.Normal(x, self.observation_sd)


@attrs.frozen
class Thalamus(fk.StateSpaceModel):
    rho: float
    variance: float

    def initial(self):
        return dist.Normal(0, 1)

    def transition(self, t, x_prev):
        return dist.Normal(self.rho * x_prev, np.sqrt(self.variance))

    def observation(self, t, x):
        return dist.Binomial(50, 1 / (1 + np.exp(-x)))


@attrs.frozen
class RobustLevel(Level):
    def observation(self, t, x):
        return dist.StudentT(3, x, self.observation_sd)


MODELS = {
    "volatility": Volatility,
    "ucsv": UCSV,
    "bearings": Bearings,
    "counts": Counts,
    "sir": SIR,
    "level": Level,
    "thalamus": Thalamus,
    "robust level": RobustLevel,
    "inflation": fk.models.UCSV,
    "growth": fk.models.NonlinearGrowth,
}
