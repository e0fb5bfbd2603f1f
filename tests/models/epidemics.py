"""Epidemic models, two of them published, written as a user would write them."""

import attrs
import numpy as np
from scipy.special import ndtr

import feynkac as fk
from feynkac import distributions as dist

DHAKA, WEEKS = fk.datasets.dhaka_cholera(), fk.datasets.measles().times
POPULATION = DHAKA.covariates
TRANSMISSION = np.array([0.747, 6.38, -3.44, 4.23, 3.33, 4.55])
RESERVOIR = np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124])


@attrs.frozen
class Cholera(fk.ContinuousTimeModel):
    """King, Ionides, Pascual and Bouma (2008), at their estimates."""

    gamma: float = 20.8
    epsilon: float = 19.1
    fatality: float = 0.06
    sigma: float = 3.13
    tau: float = 0.23
    trend: float = -0.00498
    b: np.ndarray = TRANSMISSION
    w: np.ndarray = RESERVOIR

    t0, times, max_step = 1891.0, DHAKA.times, 1 / 240
    accumulators = ("deaths", "failed")

    def start(self):
        shares = np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-7])
        S, I, R1, R2, R3 = np.round(POPULATION["population"][0] * shares / shares.sum())
        return dist.Product(S=S, I=I, R1=R1, R2=R2, R3=R3, deaths=0.0, failed=0.0)

    def step(self, time, dt, x, rng):
        people = np.interp(time, POPULATION["time"], POPULATION["population"])
        growth = np.interp(time, POPULATION["time"], POPULATION["growth"])
        u = np.abs((6 * (time - 1 / 12) - np.arange(6) + 3) % 6 - 3)
        seasons = (np.maximum(2 - u, 0) ** 3 - 4 * np.maximum(1 - u, 0) ** 3) / 6
        beta = np.exp(self.b @ seasons + self.trend * (time - 1916.08))
        beta = beta + self.sigma / np.sqrt(dt) * rng.standard_normal(len(x))
        infections = (np.exp(self.w @ seasons) + beta * x.I * (1 / people)) * x.S
        k, delta = 3 * self.epsilon, 0.02
        rates = {
            "S": growth + delta * people - infections - delta * x.S + k * x.R3,
            "I": infections - (self.fatality + delta + self.gamma) * x.I,
            "R1": self.gamma * x.I - (k + delta) * x.R1,
            "R2": k * x.R1 - (k + delta) * x.R2,
            "R3": k * x.R2 - (k + delta) * x.R3,
            "deaths": self.fatality * x.I,
        }
        h = np.where(x.failed > 0, 0.0, dt)
        new = {name: x[name] + h * rate for name, rate in rates.items()}
        is_negative = np.any([value < 0 for value in new.values()], axis=0)
        new = {name: np.maximum(value, 0) for name, value in new.items()}
        return new | {"failed": x.failed + is_negative}

    def measurement(self, time, x):
        law, floor = dist.Normal(x.deaths, self.tau * x.deaths), np.log(1e-18)
        return dist.Density(
            lambda y: np.where(x.failed > 0, floor, np.logaddexp(law.logpdf(y), floor)), law.sample
        )


def cholera_start():
    """A poor first guess at all 18 parameters."""
    model = Cholera()
    b = model.b + np.array([0.3, -0.2, 0.3, -0.2, 0.2, -0.2])
    w = model.w + np.array([-0.3, 0.3, -0.3, 0.3, 0.3, -0.3])
    positive = {"gamma": 17.0, "epsilon": 23.0, "fatality": 0.07, "sigma": 2.6, "tau": 0.28}
    return positive | {"trend": -0.004, "b": b, "w": w}, dict.fromkeys(positive, (0, np.inf))


@attrs.frozen
class Measles(fk.ContinuousTimeModel):
    """He, Ionides and King (2010)."""

    town: dict
    R0: float
    sigma: float
    gamma: float
    rho: float
    amplitude: float
    alpha: float
    iota: float
    cohort: float
    psi: float
    noise: float
    shares: tuple

    t0, times, max_step = 1950 - 2 / 365.25, WEEKS, 1 / 365.25
    accumulators = ("cases",)

    def start(self):
        people = np.interp(self.t0, self.town["time"], self.town["population"])
        S, E, I, _ = np.rint(people * np.array(self.shares) / sum(self.shares)).astype(int)
        return dist.Product(S=S, E=E, I=I, cases=0)

    def step(self, time, dt, x, rng):
        people = np.interp(time, self.town["time"], self.town["population"])
        births = np.interp(time, self.town["time"], self.town["births"])
        day, mu = np.round((time - 1950) * 365.25) % 365.25, 0.02
        is_term = 7 <= day <= 100 or 115 <= day <= 199 or 252 <= day <= 300 or 308 <= day <= 356
        season = 1 + self.amplitude * (0.2411 / 0.7589 if is_term else -1)
        is_entry = abs(day / 365.25 - 251 / 365) < dt / 2
        recruits = rng.poisson(births * ((1 - self.cohort) * dt + self.cohort * is_entry), len(x))
        beta = self.R0 * season * -np.expm1(-(self.gamma + mu) * dt) / dt
        noise = rng.gamma(dt / self.noise**2, self.noise**2 / dt, len(x))
        force = beta / people * (x.I + self.iota) ** self.alpha * noise
        infected, dead_S = fk.euler_multinomial(x.S, [force, mu], dt, rng=rng)
        ill, dead_E = fk.euler_multinomial(x.E, [self.sigma, mu], dt, rng=rng)
        well, dead_I = fk.euler_multinomial(x.I, [self.gamma, mu], dt, rng=rng)
        return {
            "S": x.S + recruits - infected - dead_S,
            "E": x.E + infected - ill - dead_E,
            "I": x.I + ill - well - dead_I,
            "cases": x.cases + well,
        }

    def measurement(self, time, x):
        mean = self.rho * x.cases
        sd = np.sqrt(mean * (1 - self.rho + self.psi**2 * mean)) + 1e-18

        def logpdf(y):
            below = np.where(y > 0, ndtr((y - 0.5 - mean) / sd), 0.0)
            return np.log(ndtr((y + 0.5 - mean) / sd) - below + 1e-18)

        return dist.Density(logpdf, lambda rng: np.maximum(np.rint(rng.normal(mean, sd)), 0))


_ESTIMATES = {
    "London": (56.8, 28.9, 30.4, 0.488, 0.554, 0.976, 2.9, 0.557, 0.116, 0.0878),
    "Mold": (21.4, 67.4, 301.0, 0.131, 0.271, 1.04, 0.0145, 0.436, 2.87, 0.0544),
}
_SHARES = {"London": (0.0297, 5.17e-5, 5.14e-5, 0.97), "Mold": (0.064, 2.61e-5, 2.27e-5, 0.936)}


def published(place):
    """The model at its published estimates, and its data."""
    if place == "Dhaka":
        return Cholera(), DHAKA
    cases = fk.datasets.measles(place)
    return Measles(cases.covariates, *_ESTIMATES[place], _SHARES[place]), cases


PEOPLE = np.linspace(70_000, 30_000, 16).astype(int)
GAPS = np.abs(np.arange(16)[:, None] - np.arange(16))
CONTACTS = 0.2 + 4 * np.exp(-GAPS) + np.exp(-np.abs(GAPS - 6))


@attrs.frozen
class Ages(fk.ContinuousTimeModel):
    """An SEIR model with 16 age groups, reported weekly."""

    max_step: float

    t0, times, accumulators = 0.0, np.arange(7.0, 211.0, 7.0), ("cases",)

    def start(self):
        return dist.Product(S=PEOPLE - 20, E=[10] * 16, I=[10] * 16, cases=[0] * 16)

    def step(self, time, dt, x, rng):
        force = 0.03 * (x.I / PEOPLE) @ CONTACTS.T
        (infected,) = fk.euler_multinomial(x.S, [force], dt, rng=rng)
        (ill,) = fk.euler_multinomial(x.E, [1 / 3], dt, rng=rng)
        (well,) = fk.euler_multinomial(x.I, [1 / 5], dt, rng=rng)
        changes = {"S": -infected, "E": infected - ill, "I": ill - well, "cases": ill}
        return {name: x[name] + change for name, change in changes.items()}

    def measurement(self, time, x):
        return dist.Product(dist.NegativeBinomial.from_mean(0.3 * x.cases + 0.1, 10))
