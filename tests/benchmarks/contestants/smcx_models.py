"""The models for `smcx`: `initial` draws a cloud, and the other methods see one particle."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import random
from jax.scipy import special, stats

from tests.benchmarks.contestants.tracking import MOTION, START_MEAN, START_SD, UNIT_COV


def sample_prior(key, n):
    first, second, third = random.split(key, 3)
    mu, rho = 2 * random.normal(first, (n,)), random.uniform(second, (n,), minval=-1, maxval=1)
    return jnp.column_stack([mu, rho, random.exponential(third, (n,))])


def log_prior(theta):
    mu, rho, sigma = theta
    return (
        stats.norm.logpdf(mu, 0, 2) + stats.uniform.logpdf(rho, -1, 2) + stats.expon.logpdf(sigma)
    )


def log_normal(error, log_variance):
    """Simplified by hand, which spares XLA the logarithm of an exponential."""
    return -0.5 * (np.log(2 * np.pi) + log_variance + error**2 * jnp.exp(-log_variance))


@dataclass(frozen=True)
class Volatility:
    mu: float
    rho: float
    sigma: float

    def initial(self, key, n):
        return self.mu + self.sigma / jnp.sqrt(1 - self.rho**2) * random.normal(key, (n, 1))

    def transition(self, key, x):
        return self.mu + self.rho * (x - self.mu) + self.sigma * random.normal(key)

    def log_observation(self, y, x):
        return log_normal(y[0], x[0])


class Counts(Volatility):
    def log_observation(self, y, x):
        return y[0] * x[0] - jnp.exp(x[0]) - special.gammaln(y[0] + 1)


@dataclass(frozen=True)
class UCSV:
    gamma: float

    def initial(self, key, n):
        first, second = random.split(key)
        trend = 3 + 2 * random.normal(first, (n, 1))
        return jnp.hstack([trend, np.array([-4, 0]) + 2 * random.uniform(second, (n, 2))])

    def transition(self, key, x):
        return x + jnp.array([jnp.exp(x[1] / 2), self.gamma, self.gamma]) * random.normal(key, (3,))

    def log_observation(self, y, x):
        return log_normal(y[0] - x[0], x[2])


@dataclass(frozen=True)
class Bearings:
    acceleration_sd: float
    bearing_sd: float

    def initial(self, key, n):
        return START_MEAN + START_SD * random.normal(key, (n, 4))

    def transition(self, key, x):
        factor = self.acceleration_sd * np.linalg.cholesky(UNIT_COV)
        return MOTION @ x + factor @ random.normal(key, (4,))

    def log_observation(self, y, x):
        return stats.norm.logpdf(y[0], jnp.arctan2(x[1], x[0]), self.bearing_sd)


@dataclass(frozen=True)
class SIR:
    beta: float
    gamma: float
    reporting: float
    population: int
    infected: int

    def initial(self, key, n):
        return jnp.tile(jnp.array([self.population - self.infected, self.infected], float), (n, 1))

    def transition(self, key, x):
        (s, i), (first, second) = x, random.split(key)
        infections = random.binomial(first, s, -jnp.expm1(-self.beta * i / self.population))
        recoveries = random.binomial(second, i, -np.expm1(-self.gamma))
        return jnp.array([s - infections, i + infections - recoveries])

    def log_observation(self, y, x):
        return stats.poisson.logpmf(y[0], self.reporting * x[1])


MODELS = {
    "volatility": Volatility,
    "ucsv": UCSV,
    "bearings": Bearings,
    "counts": Counts,
    "sir": SIR,
}
