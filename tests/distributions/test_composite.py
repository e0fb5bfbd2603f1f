import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

from feynkac import distributions as dist
from feynkac.errors import DataError, ModelError
from tests.distributions.cases import assert_drawn_from
from tests.support import assert_mean_matches

COV = np.array([[2.0, 0.6], [0.6, 1.0]])
NAN = np.nan


class Gumbel(dist.Distribution):
    def __init__(self, loc):
        self.loc = loc

    def sample(self, rng, size=None):
        return rng.gumbel(self.loc, 1.0, size)

    def logpdf(self, x):
        return self.loc - x - np.exp(self.loc - x)


def test_product_joins_numbers_vectors_and_foreign_laws():
    pair = stats.multivariate_normal([1, 2], COV)
    law = dist.Product(dist.Poisson(3), pair, stats.gamma(2), Gumbel(1.0))
    x = law.sample(1, 10_000)
    scalars = {0: stats.poisson(3), 2: stats.norm(2, 1), 3: stats.gamma(2), 4: stats.gumbel_r(1)}
    for j, oracle in scalars.items():
        assert_drawn_from(x[:, j], oracle)
    exact = scalars[0].logpmf(x[:, 0]) + pair.logpdf(x[:, 1:3])
    assert_allclose(law.logpdf(x), exact + scalars[3].logpdf(x[:, 3]) + scalars[4].logpdf(x[:, 4]))
    assert law.observed_logpdf([NAN, NAN, 0.5, 1.0, NAN]) == pytest.approx(
        scalars[2].logpdf(0.5) + scalars[3].logpdf(1.0)
    )
    assert_array_equal(law.support[0], [0, -np.inf, -np.inf, 0, -np.inf])
    assert law.gaussian_moments() is None


def test_product_gives_each_particle_its_own_draw_of_a_shared_part():
    x = dist.Product(dist.Normal(np.zeros(50)), dist.Normal()).sample(1)
    assert len(np.unique(x[:, 1])) == 50
    with pytest.raises(ModelError, match="Pass size="):
        dist.Product(Gumbel(np.zeros(50)), dist.Normal()).sample(1)


def test_product_of_counts_is_of_integers():
    law = dist.Product(dist.Poisson(2), dist.Dirac([1, 2]))
    assert law.is_discrete
    assert law.sample(1, 4).dtype == np.int64
    assert law.sample(1).shape == law.event_shape == (3,)


def test_product_of_gaussians_has_block_diagonal_moments():
    sds = np.array([1.0, 2.0, 3.0])
    law = dist.Product(dist.Normal(5, sds), dist.MultivariateNormal([1, 2], COV), dist.Dirac(7))
    mean, cov = law.gaussian_moments()
    assert_array_equal(mean, [5, 1, 2, 7])
    assert_array_equal(cov, [linalg.block_diag(sd**2, COV, 0) for sd in sds])


def test_product_checks_each_component_of_the_data():
    law = dist.Product(dist.Normal(), dist.Poisson(1))
    law.check_observation(np.array([-0.5, NAN]))
    with pytest.raises(DataError, match=r"it is 1\.5"):
        law.check_observation(np.array([NAN, 1.5]))


def test_an_impossible_component_beats_a_pole():
    assert dist.Product(dist.Gamma(0.5), dist.Uniform()).logpdf([0, 2]) == -np.inf
    assert dist.Mixture([0, 1], [dist.Gamma(0.5), dist.Uniform()]).logpdf(0) == 0


def test_mixture_with_weights_that_vary_by_particle():
    rows = np.array([[0.3, 0.7, 0], [0.1, 0.4, 0.5]])
    parts = [stats.norm(-2, 1), stats.gamma(3), stats.uniform(0, 1)]
    law = dist.Mixture(np.tile(rows, (10_000, 1)), [dist.Normal(-2), parts[1], dist.Uniform()])
    x = law.sample(1)
    for i, row in enumerate(rows):
        assert stats.kstest(row @ [p.cdf(x[i::2]) for p in parts], "uniform").pvalue > 1e-4
        assert_allclose(law.logpdf(x)[i::2], np.log(row @ [p.pdf(x[i::2]) for p in parts]))
    assert_array_equal(law.logpdf(np.inf), -np.inf)


def test_mixture_of_vectors():
    parts = [dist.MultivariateNormal([4, 4], COV), dist.Product(dist.Normal(), dist.Normal())]
    law = dist.Mixture([0.25, 0.75], parts)
    x = law.sample(1, 10_000)
    assert_mean_matches(x[:, 0] * x[:, 1], 0.25 * 16.6)  # both come from the same component
    marginal = 0.25 * stats.norm(4).pdf(3) + 0.75 * stats.norm.pdf(3)
    assert law.observed_logpdf([NAN, 3]) == pytest.approx(np.log(marginal))
    assert law.sample(1).shape == (2,)


def test_mixture_is_discrete_only_if_every_component_is():
    counts = dist.Mixture([0.5, 0.5], [dist.Dirac(0), dist.Poisson(3)])
    assert counts.sample(1, 5).dtype == np.int64
    with pytest.raises(DataError, match="not negative"):
        counts.check_observation(-1)
    mixed = dist.Mixture([0.5, 0.5], [dist.Normal(), dist.Poisson(3)])
    mixed.check_observation(-1.5)
    assert not mixed.is_discrete


def test_a_density_adds_nothing_to_a_point_mass():
    law = dist.Mixture([0.3, 0.7], [dist.Dirac(0.0), dist.Exponential(1)])
    assert_allclose(law.logpdf([0, 2]), [np.log(0.3), np.log(0.7) - 2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (dist.Product, "one or more laws"),
        (lambda: dist.Product([dist.Normal()]), r"Product\(\*laws\)"),
        (lambda: dist.Product(dist.Normal(), 1.0), "law 1 is not a distribution"),
        (lambda: dist.Product(dist.Normal()).logpdf([0, 0]), "vectors of 1"),
        (lambda: dist.Product(dist.Normal()).ppf(0.5), "no quantile function"),
        (lambda: dist.Mixture([0.5, 0.5], [dist.Normal()]), "1 component"),
        (lambda: dist.Mixture([0.5, 0.6], [dist.Normal()] * 2), "weights must be 1"),
        (lambda: dist.Mixture([1], dist.Normal()), "list of distributions"),
        (lambda: dist.Mixture([0.5, 0.5], [dist.Normal(), dist.Dirac([1, 2])]), "one shape"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(ModelError, match=message):
        call()
