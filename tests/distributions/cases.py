"""Each univariate family, with SciPy's version of it and two settings of its parameters."""

import attrs
import numpy as np
import pytest
from scipy import stats

from feynkac import distributions as dist


def truncnorm(loc, scale, low, high):
    return stats.truncnorm((low - loc) / scale, (high - loc) / scale, loc, scale)


@attrs.frozen
class Case:
    family: type
    oracle: object
    first: tuple
    second: tuple


CASES = [
    Case(dist.Normal, stats.norm, (1, 2), (-3.0, 0.5)),
    Case(dist.StudentT, stats.t, (4, 1, 2), (0.7, -3.0, 0.5)),
    Case(dist.Laplace, stats.laplace, (1, 2), (-3.0, 0.5)),
    Case(dist.LogNormal, lambda m, s: stats.lognorm(s, scale=np.exp(m)), (1, 2), (-1.0, 0.5)),
    Case(dist.Exponential, lambda s: stats.expon(scale=s), (2,), (0.3,)),
    Case(dist.Gamma, lambda k, s: stats.gamma(k, scale=s), (3, 2), (0.4, 0.5)),
    Case(dist.InverseGamma, lambda k, s: stats.invgamma(k, scale=s), (3, 2), (0.8, 0.5)),
    Case(dist.Uniform, lambda a, b: stats.uniform(a, b - a), (-1, 3), (0.5, 0.75)),
    Case(dist.TruncatedNormal, truncnorm, (1, 2, 0, 4), (0.0, 0.5, 3.0, np.inf)),
    Case(dist.Beta, stats.beta, (2, 3), (0.5, 0.8)),
    Case(dist.Bernoulli, stats.bernoulli, (0.3,), (0.9,)),
    Case(dist.Poisson, stats.poisson, (3,), (80.5,)),
    Case(dist.Binomial, stats.binom, (10, 0.3), (200.0, 0.85)),
    Case(dist.NegativeBinomial, stats.nbinom, (5, 0.4), (0.7, 0.05)),
]
each_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.family.__name__)


def log_density(oracle, x):
    with np.errstate(all="ignore"):
        return oracle.logpmf(x) if hasattr(oracle.dist, "logpmf") else oracle.logpdf(x)


def assert_drawn_from(draws, oracle):
    """A Kolmogorov–Smirnov test, with the steps of a discrete law spread out at random."""
    levels = oracle.cdf(draws)
    if hasattr(oracle.dist, "pmf"):
        levels -= np.random.default_rng(0).random(len(draws)) * oracle.pmf(draws)
    assert stats.kstest(levels, "uniform").pvalue > 1e-4
