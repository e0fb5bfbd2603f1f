"""The models for `particles`, on its own distributions."""

import numpy as np
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel

from tests.benchmarks.contestants.tracking import MOTION, START_MEAN, START_SD, UNIT_COV

PRIOR = dists.StructDist(
    {"mu": dists.Normal(0, 2), "rho": dists.Uniform(-1, 1), "sigma": dists.Gamma(1, 1)}
)


class Volatility(StateSpaceModel):
    def PX0(self):
        return dists.Normal(self.mu, self.sigma / np.sqrt(1 - self.rho**2))

    def PX(self, t, xp):
        return dists.Normal(self.mu + self.rho * (xp - self.mu), self.sigma)

    def PY(self, t, xp, x):
        return dists.Normal(0, np.exp(x / 2))


class Counts(Volatility):
    def PY(self, t, xp, x):
        return dists.Poisson(np.exp(x))


class UCSV(StateSpaceModel):
    def PX0(self):
        return dists.IndepProd(dists.Normal(3, 2), dists.Uniform(-4, -2), dists.Uniform(0, 2))

    def PX(self, t, xp):
        trend, a, b = xp.T
        return dists.IndepProd(
            dists.Normal(trend, np.exp(a / 2)),
            dists.Normal(a, self.gamma),
            dists.Normal(b, self.gamma),
        )

    def PY(self, t, xp, x):
        return dists.Normal(x[:, 0], np.exp(x[:, 2] / 2))


class Bearings(StateSpaceModel):
    def PX0(self):
        return dists.MvNormal(START_MEAN, cov=np.diag(START_SD**2))

    def PX(self, t, xp):
        return dists.MvNormal(xp @ MOTION.T, cov=self.acceleration_sd**2 * UNIT_COV)

    def PY(self, t, xp, x):
        return dists.Normal(np.arctan2(x[:, 1], x[:, 0]), self.bearing_sd)


class EpidemicDay(dists.DiscreteDist):
    dim = 2

    def __init__(self, model, xp):
        self.model, self.xp = model, xp

    def rvs(self, size=None):
        model, (s, i) = self.model, self.xp.T
        infections = dists.Binomial(s, -np.expm1(-model.beta * i / model.population)).rvs(size)
        recoveries = dists.Binomial(i, -np.expm1(-model.gamma)).rvs(size)
        return np.column_stack([s - infections, i + infections - recoveries])


class SIR(StateSpaceModel):
    def PX0(self):
        susceptible = self.population - self.infected
        return dists.IndepProd(dists.Dirac(susceptible), dists.Dirac(self.infected))

    def PX(self, t, xp):
        return EpidemicDay(self, xp)

    def PY(self, t, xp, x):
        return dists.Poisson(self.reporting * x[:, 1])


MODELS = {
    "volatility": Volatility,
    "ucsv": UCSV,
    "bearings": Bearings,
    "counts": Counts,
    "sir": SIR,
}
