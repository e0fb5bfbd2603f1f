import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from feynkac import distributions as dist
from feynkac.distributions import as_distribution
from feynkac.errors import DataError, ModelError
from tests.distributions.cases import assert_drawn_from, log_density


@pytest.mark.parametrize(
    "frozen",
    [
        stats.norm(1, scale=2),
        stats.gamma(2, 1, 3),
        stats.beta(b=2, a=3),
        stats.cauchy(),
        stats.poisson(3),
        stats.skellam(2, 3),
        stats.rv_discrete(values=([0.5, 2], [0.4, 0.6]))(),
    ],
    ids=lambda frozen: frozen.dist.name,
)
def test_frozen_scalar_laws(frozen):
    law = as_distribution(frozen, "It")
    x = law.sample(1, 2000)
    assert_drawn_from(x, frozen)
    assert law.is_discrete == (x.dtype == np.int64) == np.all(x == np.floor(x))
    assert_allclose(law.logpdf(x), log_density(frozen, x))
    assert_allclose(law.ppf([0.3, 0.9]), frozen.ppf([0.3, 0.9]))
    assert_array_equal(law.support, frozen.support())
    assert_array_equal(law.logpdf([-np.inf, np.inf]), -np.inf)


def test_frozen_parameters_vary_by_particle():
    law = as_distribution(stats.t(3, scale=np.array([1, 0, np.inf])), "It")
    assert law.sample(1).shape == law.batch_shape == (3,)
    assert_allclose(law.logpdf(0), [stats.t(3).logpdf(0), -np.inf, -np.inf])


def test_frozen_counts_check_the_data():
    as_distribution(stats.skellam(1, 1), "It").check_observation(-1)
    with pytest.raises(DataError, match="not negative"):
        as_distribution(stats.poisson(1), "It").check_observation(-1)


def test_frozen_gaussians_tell_their_moments():
    assert as_distribution(stats.norm(1, 3), "It").gaussian_moments() == (1, 9)
    mean, cov = as_distribution(stats.multivariate_normal([1, 2], 3), "It").gaussian_moments()
    assert_array_equal(mean, [1, 2])
    assert_array_equal(cov, 3 * np.eye(2))


@pytest.mark.parametrize("n", [1, 3, 10])
@pytest.mark.parametrize(
    "frozen",
    [
        stats.multivariate_t([0, 1, 2], df=4),
        stats.dirichlet([1, 2, 3]),
        stats.multinomial(5, [0.25, 0.25, 0.5]),
    ],
    ids=["t", "dirichlet", "multinomial"],
)
def test_frozen_vector_laws(frozen, n):
    law = as_distribution(frozen, "It")
    x = law.sample(1, n)
    assert x.shape == (n, 3)
    assert law.sample(1).shape == law.event_shape == (3,)
    density = frozen.logpmf if law.is_discrete else frozen.logpdf
    assert_allclose(law.logpdf(x), [density(row) for row in x])
    assert law.logpdf([np.inf, 0, 0]) == -np.inf


def test_multinomial_trials_vary_by_particle():
    law = as_distribution(stats.multinomial(np.array([1, 5, 9]), [0.5, 0.5]), "It")
    assert_array_equal(law.sample(1, 3).sum(axis=1), [1, 5, 9])


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy's random variables")
def test_random_variables():
    law = as_distribution(stats.Normal(mu=np.arange(2000.0), sigma=2), "It")
    assert_drawn_from(law.sample(1, 2000) - np.arange(2000), stats.norm(0, 2))
    law = as_distribution(stats.Binomial(n=5, p=0.3), "It")
    assert law.sample(1, 10).dtype == np.int64
    assert law.logpdf(2) == pytest.approx(stats.binom.logpmf(2, 5, 0.3))
    with pytest.raises(ModelError, match="parameters must be in range"):
        as_distribution(stats.Normal(mu=0, sigma=-1), "It")


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (None, "It is not a distribution: it is None"),
        (np.zeros(3), "Dirac"),
        (dist.Normal, "Call it"),
        (stats.norm, "Call it"),
        (stats.multivariate_normal, "Call it"),
        (stats.norm(0, -1), "scipy.stats.norm's scale must not be negative"),
        (stats.t(3, loc=np.nan), "loc must not be NaN"),
        (stats.gamma(-2), "gamma's a must be in range, but it is -2"),
        (stats.binom(3, np.array([0.5, 2])), "n and p must be in range"),
        (stats.wishart(3, np.eye(2)), "gives matrices"),
    ],
)
def test_what_cannot_serve_is_named(value, message):
    with pytest.raises(ModelError, match=message):
        as_distribution(value, "It")


@pytest.mark.slow
def test_our_own_laws_pass_unchanged_and_load_little_of_scipy():
    script = (
        "import sys; from feynkac import distributions as d; law = d.Normal();"
        "assert d.as_distribution(law, 'It') is law and 'scipy.stats' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
