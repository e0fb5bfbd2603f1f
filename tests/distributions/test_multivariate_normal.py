import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from feynkac import distributions as dist
from feynkac.distributions import linalg
from feynkac.errors import ModelError
from tests.support import assert_mean_matches

MEAN = np.array([1.0, -2.0, 0.5])
COV = np.array([[2.0, 0.6, -0.4], [0.6, 1.0, 0.2], [-0.4, 0.2, 0.5]])


def assert_moments(draws, mean, cov):
    residuals = draws - mean
    assert_mean_matches(residuals, 0)
    assert_mean_matches(residuals[:, :, None] * residuals[:, None, :], cov)


def test_shared_parameters():
    law = dist.MultivariateNormal(MEAN, COV)
    draws = law.sample(1, 20_000)
    assert_moments(draws, MEAN, COV)
    assert_allclose(law.logpdf(draws), stats.multivariate_normal(MEAN, COV).logpdf(draws))
    assert law.sample(1).shape == law.event_shape == (3,)
    assert_array_equal(law.logpdf([[np.inf, 0, 0], [np.inf, -np.inf, 0]]), -np.inf)


def test_parameters_that_vary_by_particle():
    means, covs = [MEAN, -MEAN], [COV, 3 * COV[::-1, ::-1]]
    law = dist.MultivariateNormal(np.tile(means, (10_000, 1)), np.tile(covs, (10_000, 1, 1)))
    draws = law.sample(1)
    for i in range(2):
        assert_moments(draws[i::2], means[i], covs[i])
        oracle = stats.multivariate_normal(means[i], covs[i])
        assert_allclose(law.logpdf(draws)[i::2], oracle.logpdf(draws[i::2]))


@pytest.mark.parametrize("pattern", list(itertools.product([False, True], repeat=3)), ids=str)
def test_missing_components_are_integrated_out(pattern):
    seen, y = np.array(pattern), np.array([0.3, -1.0, 2.0])
    covs = np.stack([COV, 2 * COV])
    exact = [
        stats.multivariate_normal(MEAN[seen], cov[seen][:, seen]).logpdf(y[seen])
        if seen.any()
        else 0
        for cov in covs
    ]
    law = dist.MultivariateNormal(MEAN, covs)
    assert_allclose(law.observed_logpdf(np.where(seen, y, np.nan)), exact)


def test_a_singular_covariance_has_draws_but_no_density():
    loadings = np.array([[0.1, 0.7], [0.3, 2.1], [0, 0], [1, -1]])
    law = dist.MultivariateNormal(np.zeros(4), loadings @ loadings.T)
    draws = law.sample(1, 20_000)
    assert_moments(draws, 0, law.cov)
    assert_allclose(draws[:, 1], 3 * draws[:, 0], atol=1e-12)
    assert np.isfinite(law.observed_logpdf([0, np.nan, np.nan, 0]))
    with pytest.raises(ModelError, match="no density"):
        law.logpdf(draws)


def test_units_do_not_make_a_covariance_singular():
    units = np.array([1e-8, 1, 1e8])
    law = dist.MultivariateNormal(MEAN * units, COV * np.outer(units, units))
    assert law.logpdf(units) == pytest.approx(stats.multivariate_normal(MEAN, COV).logpdf([1] * 3))


def test_an_overflowed_variance_gives_minus_infinity():
    law = dist.MultivariateNormal(
        [0, 0], [np.eye(2), np.diag([np.inf, 1]), np.full((2, 2), np.inf)]
    )
    assert_allclose(law.logpdf([0, 0]), [-np.log(2 * np.pi), -np.inf, -np.inf])
    with pytest.raises(ModelError, match="finite to draw"):
        dist.MultivariateNormal([0, 0], np.diag([np.inf, 1])).sample(1)


@pytest.mark.parametrize(
    ("cov", "message"),
    [
        ([[1, 0.5], [0, 1]], "symmetric"),
        ([[1, 2], [2, 1]], "positive semi-definite"),
        ([[0, 1], [1, 0]], "positive semi-definite"),
        ([[1, 0], [0, -1e-6]], "positive semi-definite"),
        ([np.eye(2), -np.eye(2)], "positive semi-definite"),
        ([[1, 0], [0, np.nan]], "NaN"),
        (np.eye(3), r"shapes \(2,\) and \(3, 3\)"),
        ([1, 1], "shapes"),
    ],
)
def test_an_invalid_covariance_is_named(cov, message):
    with pytest.raises(ModelError, match=message):
        dist.MultivariateNormal([0, 0], cov)


def test_values_of_another_width_do_not_broadcast():
    with pytest.raises(ModelError, match="vectors of 3"):
        dist.MultivariateNormal(MEAN, COV).logpdf(np.zeros((5, 1)))


@given(seed=st.integers(0, 10**6), d=st.integers(1, 6), rank=st.integers(0, 6))
def test_factor_and_solves_at_any_rank_and_in_any_units(seed, d, rank):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-6, 7, d)
    loadings = rng.normal(size=(4, d, rank)) * units[:, None]
    matrix = loadings @ linalg.transpose(loadings)
    factor = linalg.cholesky(matrix)
    assert_array_equal(factor, np.tril(factor))
    assert_allclose(
        (factor @ linalg.transpose(factor) - matrix) / np.outer(units, units), 0, 0, 1e-7
    )
    vector = linalg.matvec(loadings, rng.normal(size=(4, rank)))
    solution = linalg.solve_transposed(factor, linalg.solve_lower(factor, vector))
    assert_allclose(linalg.matvec(matrix, solution) / units, vector / units, atol=1e-5)
    assert dist.MultivariateNormal(np.zeros(d), matrix).sample(seed).shape == (4, d)
