import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import feynkac as fk
from feynkac import distributions as dist

COUNTS = np.array([0, 1, 7, 400])


@given(st.floats(1e-3, 1e4), st.floats(1e-2, 1e4))
def test_a_negative_binomial_by_its_mean_is_scipys(mean, size):
    law, theirs = (
        dist.NegativeBinomial.from_mean(mean, size),
        stats.nbinom(size, size / (size + mean)),
    )
    assert_allclose(law.logpdf(COUNTS), theirs.logpmf(COUNTS), rtol=1e-7, atol=1e-9)
    assert law.ppf(0.77) == theirs.ppf(0.77)


@pytest.mark.parametrize("size", [1e14, 1e17, 1e300, np.inf])
def test_a_huge_size_gives_the_poisson_law(size):
    law = dist.NegativeBinomial.from_mean(np.array([[0.0], [6.5]]), size)
    assert_allclose(law.logpdf(COUNTS), stats.poisson([[0.0], [6.5]]).logpmf(COUNTS), rtol=1e-10)
    assert_array_equal(law.ppf(0.9), [[0], [stats.poisson(6.5).ppf(0.9)]])
    draws = dist.NegativeBinomial.from_mean(6.5, size).sample(1, 20_000)
    assert abs(draws.mean() - 6.5) < 4 * stats.sem(draws)


def test_a_negative_binomial_by_its_mean_has_that_variance():
    squares = (dist.NegativeBinomial.from_mean(6.0, 2.0).sample(1, 50_000) - 6.0) ** 2
    assert abs(squares.mean() - 24) < 4 * stats.sem(squares)
    with pytest.raises(fk.ModelError, match="size must be positive"):
        dist.NegativeBinomial.from_mean(1, 0)


def test_a_product_runs_over_the_last_axis():
    rates, y = np.arange(1.0, 7.0).reshape(2, 3), np.array([1, np.nan, 4])
    law, scores = dist.Product(dist.Poisson(rates)), stats.poisson(rates).logpmf(y)
    assert law.sample(1).shape == (2, 3)
    assert_allclose(law.observed_logpdf(y), np.nansum(scores, axis=1))
    assert_allclose(law.logpdf([1, 0, 4]), np.nansum(scores, axis=1) - rates[:, 1])
    mean, cov = dist.Product(dist.Normal(rates, [1, 2, 3])).gaussian_moments()
    assert_array_equal(mean, rates)
    assert_array_equal(cov, np.diag([1, 4, 9]))
    assert dist.Product(dist.Poisson(rates[0])).sample(1, 3).shape == (3, 1)


class Sites(fk.StateSpaceModel):
    def initial(self):
        return dist.Dirac(np.array([1.0, 2.0, 3.0]))

    def transition(self, t, x_prev):
        return dist.Product(dist.Dirac(x_prev[:, 2]), dist.Dirac(np.array([5.0, 6.0])))

    def observation(self, t, x):
        if t == 0:
            return dist.Product(dist.Normal(x, 2))
        return dist.Density(lambda y: -np.abs(np.where(np.isnan(y), 0, y - x)).sum(axis=-1))


def test_arrays_and_bare_densities_serve_a_filter(engine):
    data = np.array([[0.0, np.nan, 1.0], [1.0, np.nan, 2.0]])
    result = fk.SMC(fk.Bootstrap(Sites(), data), n_particles=10, engine=engine).run()
    assert result.log_z == pytest.approx(stats.norm([1, 3], 2).logpdf([0, 1]).sum() - 6)
    assert_array_equal(dist.Dirac(np.array([9, 1])).sample(1, 3), [[9, 1]] * 3)


def test_a_density_draws_only_by_its_second_function():
    centres = np.array([0.0, 100.0])
    drawn = dist.Density(np.negative, lambda rng: rng.normal(centres)).sample(1, 2)
    assert_allclose(drawn, centres, atol=5)
    with pytest.raises(fk.ModelError, match="Give it a second function"):
        Sites().simulate(2)
    with pytest.raises(fk.ModelError, match="must be a function"):
        dist.Density(centres)
