"""The ready-made non-linear models under the bootstrap filter, on both engines."""

import itertools

import numpy as np
import pytest
from scipy import stats

import feynkac as fk
from feynkac import models
from tests.support import EXACT, assert_mean_matches, assert_unbiased


def log_likelihoods(model, y, engine, n_particles=1000, runs=40):
    smcs = (
        fk.SMC(fk.Bootstrap(model, y), n_particles=n_particles, engine=engine, rng=seed)
        for seed in range(runs)
    )
    return np.array([smc.run().log_z for smc in smcs])


def forward(initial, transition, likelihood, y):
    """The exact log-likelihood on a finite set of states."""
    mass = initial
    for t in range(len(y)):
        mass = mass @ transition(t) if t else mass
        mass = mass if np.isnan(y[t]) else mass * likelihood(y[t])
    return np.log(mass.sum())


@pytest.mark.slow
def test_volatility_on_exchange_rates(engine):
    model, y = models.StochasticVolatility(-1, 0.98, 0.12), fk.datasets.eur_usd_returns()
    assert_unbiased(log_likelihoods(model, y, engine), EXACT["eur_usd"]["log_likelihood"])


def test_leverage_with_a_gap(engine):
    y = np.array([-2.0, 1.5, np.nan, 0.2, 1.4, -0.1, -1.0, 2.0])
    x, step = np.linspace(-7, 5, 400, retstep=True)

    def transition(t):
        mean, sd = -1 + 0.8 * (x + 1), 0.6
        if not np.isnan(y[t - 1]):
            mean, sd = mean - 0.6 * 0.7 * y[t - 1] * np.exp(-x / 2), 0.6 * np.sqrt(0.51)
        return step * stats.norm.pdf(x, mean[:, None], sd)

    exact = forward(step * stats.norm.pdf(x, -1), transition, stats.norm(0, np.exp(x / 2)).pdf, y)
    model = models.LeverageVolatility(-1, 0.8, 0.6, -0.7)
    assert_unbiased(log_likelihoods(model, y, engine), exact)


def test_growth(engine):
    model = models.NonlinearGrowth()
    _, y = model.simulate(8, rng=1)
    x, step = np.linspace(-40, 40, 800, retstep=True)

    def transition(t):
        mean = x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * t)
        return step * stats.norm.pdf(x, mean[:, None], np.sqrt(10))

    exact = forward(
        step * stats.norm.pdf(x, 0, np.sqrt(2)), transition, stats.norm(x**2 / 20).pdf, y
    )
    assert_unbiased(log_likelihoods(model, y, engine), exact)


def test_epidemic(engine):
    y = np.array([1, 2, np.nan, 3, 0, 1])
    s, i = np.array([p for p in itertools.product(range(9), repeat=2) if sum(p) <= 8]).T
    infections = s[:, None] - s
    matrix = stats.binom.pmf(infections, s[:, None], 1 - np.exp(-1.5 * i[:, None] / 8))
    matrix *= stats.binom.pmf(i[:, None] + infections - i, i[:, None], 1 - np.exp(-0.4))
    exact = forward((s == 6) & (i == 2), lambda t: matrix, stats.poisson(0.7 * i).pmf, y)
    model = models.SIR(1.5, 0.4, reporting=0.7, population=8, initial_infected=2)
    assert_unbiased(log_likelihoods(model, y, engine), exact)


def test_ucsv_with_constant_variances_is_a_local_level(engine):
    y = fk.datasets.us_inflation().values[:12]
    t = np.arange(len(y))
    cov = 4 + np.exp(-1) * np.minimum.outer(t, t) + np.exp(0.5) * np.eye(len(y))
    exact = stats.multivariate_normal(np.full(len(y), 3), cov).logpdf(y)
    model = models.UCSV(gamma=0, initial_a=-1, initial_b=0.5)
    assert_unbiased(log_likelihoods(model, y, engine), exact)


@pytest.mark.parametrize(
    "model",
    [
        models.UCSV(0.3),
        # The target crosses the negative x axis, where bearings jump from π to −π.
        models.BearingsOnly(0.01, 0.1, (-1, 0.2, 0, -0.05), (0.1, 0.1, 0.01, 0.01)),
    ],
    ids=["UCSV", "BearingsOnly"],
)
def test_engines_agree(model):
    _, y = model.simulate(12, rng=1)
    compiled, plain = (log_likelihoods(model, y, engine) for engine in ("compiled", "numpy"))
    assert_mean_matches(compiled - plain, 0)
