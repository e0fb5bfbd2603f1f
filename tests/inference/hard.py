"""Hard posteriors with exact answers, which come from conjugacy and quadrature alone."""

import functools
import time
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

import feynkac as fk
from feynkac import distributions as dist
from tests import support
from tests.inference.problems import NILE_LEVEL, NILE_PRIOR


class Case(NamedTuple):
    """A sampler's arguments and the exact answers; the means and sds follow the prior's order."""

    model: Any
    prior: dict
    y: np.ndarray
    log_z: float
    mean: np.ndarray
    sd: np.ndarray


class Static(fk.StaticModel):
    def __init__(self, law, **parameters):
        self.law, self.parameters = law, parameters

    def observation(self, t):
        return self.law(t, **self.parameters)


def static(law, *rest):
    """The case in which `law(t, **parameters)` is the law of ``y[t]``."""
    return Case(functools.partial(Static, law), *rest)


class Verdict(NamedTuple):
    """A run's errors: of log Z, the worst of a mean in posterior sds, and the worst of an sd."""

    log_z: float
    mean: float
    sd: float
    warnings: list
    seconds: float
    fit: fk.Fit

    @property
    def is_right(self):
        return abs(self.log_z) < 1 and self.mean < 0.25 and self.sd < 0.2


def judge(case, sampler, seed, **options):
    model, prior, y, log_z, mean, sd = case
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = sampler(model, prior, y, rng=seed, **options).run()
    least = 1e-4  # the sd that stands in for that of a whole number which is known
    sd, found_sd = np.maximum(sd, least), np.maximum(flat(fit.posterior.sd), least)
    return Verdict(
        0.0 if fit.log_z is None else fit.log_z - log_z,
        np.abs((flat(fit.posterior.mean) - mean) / sd).max(),
        np.abs(found_sd / sd - 1).max(),
        [str(each.message) for each in caught],
        time.process_time() - start,
        fit,
    )


def flat(by_name):
    return np.hstack(list(by_name.values()))


def integrate(log_mass, means, variances=None):
    """The evidence, means and sds from cells' masses, and the moments within each cell."""
    log_z = special.logsumexp(log_mass)
    weights = np.exp(log_mass - log_z).ravel()
    means, variances = (
        np.array([np.broadcast_to(each, log_mass.shape).ravel() for each in moments])
        for moments in (means, variances or [0.0] * len(means))
    )
    mean = means @ weights
    return log_z, mean, np.sqrt(((means - mean[:, None]) ** 2 + variances) @ weights)


def cells(low, high, n):
    """Midpoints, and the log of their spacing."""
    return low + (np.arange(n) + 0.5) * (high - low) / n, np.log((high - low) / n)


def linear(design, y, prior_sd, noise_sds):
    """log p(y), and the coefficients' means and variances, at each of these noise levels."""
    left, singular, right = np.linalg.svd(design, full_matrices=False)
    noise, fitted = noise_sds[:, None] ** 2, left.T @ y
    total, n_rest = noise + (prior_sd * singular) ** 2, len(y) - len(singular)
    rest = (y @ y - fitted @ fitted) / noise + n_rest * np.log(2 * np.pi * noise)
    log_p = -0.5 * ((np.log(2 * np.pi * total) + fitted**2 / total).sum(1) + rest[:, 0])
    means = (prior_sd**2 * singular * fitted / total) @ right
    return log_p, means, (prior_sd**2 * noise / total) @ right**2


def regression(size, correlation=0.0):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, size))
    x = x + np.sqrt(correlation / (1 - correlation)) * x[:, :1]
    y = x @ rng.normal(size=size) + rng.normal(size=100)
    prior = {"b": dist.Normal(np.zeros(size), 100), "s": stats.halfcauchy(scale=5)}
    s, log_step = cells(0.4, 2.5, 400)
    log_p, means, variances = linear(x, y, 100, s)
    log_mass = log_p + prior["s"].logpdf(s) + log_step
    exact = integrate(log_mass, [*means.T, s], [*variances.T, 0.0])
    return static(lambda t, b, s: dist.Normal(x[t] @ b, s), prior, y, *exact)


def level_shift():
    y = np.random.default_rng(0).standard_t(3, 150)
    y[60:] += 15
    m, log_step = cells(-10, 30, 4000)
    log_mass = stats.t.logpdf(y - m[:, None], 3).sum(1) + stats.norm.logpdf(m, 0, 20) + log_step
    prior = {"m": dist.Normal(0, 20)}
    return static(lambda t, m: dist.StudentT(3, m, 1), prior, y, *integrate(log_mass, [m]))


def curved_ridge():
    y = np.random.default_rng(0).normal(size=100) + 2
    a, log_step = cells(-60, 60, 120_000)
    precision = 1 / 100 + len(y) * a**2  # of b, given a
    b = a * y.sum() / precision
    log_p = stats.norm.logpdf(y).sum() + b**2 * precision / 2 - np.log(100 * precision) / 2
    exact = integrate(log_p + stats.norm.logpdf(a, 0, 10) + log_step, [a, b], [0.0, 1 / precision])
    prior = dict.fromkeys("ab", dist.Normal(0, 10))
    return static(lambda t, a, b: dist.Normal(a * b, 1), prior, y, *exact)


def outlier():
    y = np.random.default_rng(0).normal(size=40)
    y[20] += 15
    log_p, means, variances = linear(np.ones((40, 1)), y, 10, np.ones(1))
    exact = integrate(log_p, [means[:, 0]], [variances[:, 0]])
    return static(lambda t, m: dist.Normal(m, 1), {"m": dist.Normal(0, 10)}, y, *exact)


def vague_variance():
    y = np.random.default_rng(0).normal(3, 2, size=60)
    log_v, log_step = cells(0, 3.5, 700)
    v = np.exp(log_v)
    log_p, means, variances = linear(np.ones((60, 1)), y, 1000, np.sqrt(v))
    log_mass = log_p + stats.invgamma.logpdf(v, 0.001, scale=0.001) + log_v + log_step
    prior = {"m": dist.Normal(0, 1000), "v": dist.InverseGamma(0.001, 0.001)}
    exact = integrate(log_mass, [means[:, 0], v], [variances[:, 0], 0.0])
    return static(lambda t, m, v: dist.Normal(m, np.sqrt(v)), prior, y, *exact)


def changing_lag():
    """The response follows the input at lag 2 for 50 steps, and then at lag 6 for 110."""
    rng = np.random.default_rng(0)
    x, times = rng.normal(size=170), np.arange(160)
    y = 1.5 * x[10 + times - np.where(times < 50, 2, 6)] + rng.normal(size=160)
    s, log_step = cells(0.8, 3, 300)
    fits = [linear(x[10 + times - lag, None], y, 3, s) for lag in range(10)]
    log_p, means, variances = (np.squeeze(each) for each in zip(*fits, strict=True))
    log_mass = log_p + np.log(0.1) + stats.expon.logpdf(s) + log_step
    prior = {
        "lag": dist.Categorical(np.full(10, 0.1)),
        "b": dist.Normal(0, 3),
        "s": dist.Exponential(1),
    }
    exact = integrate(log_mass, [np.arange(10)[:, None], means, s], [0.0, variances, 0.0])
    return static(lambda t, lag, b, s: dist.Normal(b * x[10 + t - lag], s), prior, y, *exact)


def unequal_modes():
    """Only m² is seen, and the prior gives the two signs about 15 % and 85 %."""
    y = np.random.default_rng(0).normal(9, 1, size=80)
    m, log_step = cells(-4, 4, 8000)
    log_mass = stats.norm.logpdf(y, m[:, None] ** 2).sum(1) + stats.norm.logpdf(m, 2.6, 3)
    prior = {"m": dist.Normal(2.6, 3)}
    return static(
        lambda t, m: dist.Normal(m * m, 1), prior, y, *integrate(log_mass + log_step, [m])
    )


def label_switching():
    rng = np.random.default_rng(0)
    y = rng.normal(size=80) + np.where(rng.random(80) < 0.3, -2, 2)
    (grid, log_step), (p, log_p_step) = cells(-4, 4, 80), cells(0, 1, 40)
    a, b, p = np.meshgrid(grid, grid, p, indexing="ij", sparse=True)
    log_p = sum(np.log(p * stats.norm.pdf(v, a) + (1 - p) * stats.norm.pdf(v, b)) for v in y)
    log_mass = log_p + stats.norm.logpdf(a, 0, 10) + stats.norm.logpdf(b, 0, 10)
    prior = {"a": dist.Normal(0, 10), "b": dist.Normal(0, 10), "p": dist.Uniform(0, 1)}

    def law(t, a, b, p):
        return dist.Mixture([p, 1 - p], [dist.Normal(a, 1), dist.Normal(b, 1)])

    return static(law, prior, y, *integrate(log_mass + 2 * log_step + log_p_step, [a, b, p]))


def on_a_bound():
    """The data wants a negative mean, and the prior allows none."""
    y = np.random.default_rng(0).normal(-1, 1, size=100)
    (m, log_step), (s, log_s_step) = cells(0, 0.4, 800), cells(0.7, 2.2, 150)
    m = m[:, None]
    log_mass = sum(stats.norm.logpdf(v, m, s) for v in y) + log_step + log_s_step - np.log(10 * 5)
    prior = {"m": dist.Uniform(0, 10), "s": dist.Uniform(0, 5)}
    return static(lambda t, m, s: dist.Normal(m, s), prior, y, *integrate(log_mass, [m, s]))


def funnel():
    """Eight noisy group means, whose spread is hardly known: a hierarchy in its centred form."""
    errors = np.linspace(9, 18, 8)
    y = np.random.default_rng(0).normal(0, np.hypot(errors, 5))
    tau, log_step = cells(0, 100, 10_000)
    total = errors**2 + tau[:, None] ** 2
    shrinkage = tau[:, None] ** 2 / total
    log_mass = stats.norm.logpdf(y, 0, np.sqrt(total)).sum(1) + stats.expon.logpdf(tau, scale=10)
    prior = {"tau": dist.Gamma(1, 10), "effects": lambda tau: dist.Normal(np.zeros(8), tau)}
    exact = integrate(
        log_mass + log_step, [tau, *(shrinkage * y).T], [0.0, *(shrinkage * errors**2).T]
    )
    return static(lambda t, tau, effects: dist.Normal(effects[t], errors[t]), prior, y, *exact)


def frequency():
    """A sinusoid in noise, whose likelihood has a side lobe at every other frequency."""
    times = np.arange(120)
    y = np.sin(1.1 * times) + np.random.default_rng(0).normal(size=120)
    omega, log_step = cells(0, 3, 30_000)
    x = np.sin(omega[:, None] * times)
    precision = 1 / 4 + (x * x).sum(1)  # of the amplitude
    b = x @ y / precision
    log_mass = stats.norm.logpdf(y).sum() + b**2 * precision / 2 - np.log(4 * precision) / 2
    prior = {"omega": dist.Uniform(0, 3), "b": dist.Normal(0, 2)}
    exact = integrate(log_mass + log_step - np.log(3), [omega, b], [0.0, 1 / precision])
    return static(lambda t, omega, b: dist.Normal(b * np.sin(omega * t), 1), prior, y, *exact)


@functools.cache
def nile():
    """The local level, whose data is Gaussian with a covariance that is linear in two variances."""
    y, times = support.nile(), np.arange(100)
    (state_sd, log_step), (noise_sd, log_noise_step) = cells(0, 200, 200), cells(0, 400, 200)
    log_p = []
    for sd in state_sd:
        variances, axes = np.linalg.eigh(300**2 + sd**2 * np.minimum.outer(times, times))
        total = variances + noise_sd[:, None] ** 2
        log_p.append(stats.norm.logpdf((y - 1000) @ axes, 0, np.sqrt(total)).sum(1))
    log_mass = np.array(log_p) + log_step + log_noise_step - np.log(200 * 400)
    return Case(NILE_LEVEL, NILE_PRIOR, y, *integrate(log_mass, [state_sd[:, None], noise_sd]))


BUILDERS = {
    **{f"regression_{size}": functools.partial(regression, size) for size in (5, 7, 15, 20)},
    "collinear_regression_10": functools.partial(regression, 10, 0.95),
    **{
        build.__name__: build
        for build in (
            level_shift,
            curved_ridge,
            outlier,
            vague_variance,
            changing_lag,
            unequal_modes,
            label_switching,
            on_a_bound,
            funnel,
            frequency,
        )
    },
}


@functools.cache
def case(name):
    return BUILDERS[name]()


def must_be_right(name, sampler):
    """Elsewhere, a run may be wrong if it says so."""
    if name == "level_shift":
        return sampler is fk.TemperedSMC
    return "regression" in name and sampler is not fk.PMMH
