import decimal
import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from feynkac import distributions as dist
from feynkac.errors import DataError, ModelError
from tests.distributions.cases import assert_drawn_from, each_case, log_density, truncnorm

POINTS = np.array([-7, -1, 0, 0.25, 0.6, 1, 2, 3.1, 4, 10, 11, 75, 170, 200])
LEVELS = np.array([1e-9, 0.013, 0.21, 0.503, 0.77, 0.999, 1 - 1e-9])
INF = np.inf

SCALED = {
    "Normal": lambda s: dist.Normal(1, s),
    "StudentT": lambda s: dist.StudentT(3, 1, s),
    "Laplace": lambda s: dist.Laplace(1, s),
    "LogNormal": lambda s: dist.LogNormal(0, s),
    "Exponential": dist.Exponential,
    "Gamma": lambda s: dist.Gamma(2, s),
    "Gamma with a pole": lambda s: dist.Gamma(0.5, s),
    "InverseGamma": lambda s: dist.InverseGamma(2, s),
    "Uniform": lambda s: dist.Uniform(0, s),
    "TruncatedNormal": lambda s: dist.TruncatedNormal(1, s, 0, 3),
    "TruncatedNormal in a tail": lambda s: dist.TruncatedNormal(-1, s, 1),
}
each_scaled = pytest.mark.parametrize("make", SCALED.values(), ids=SCALED)


@each_case
def test_density_quantiles_and_support_match_scipy(case):
    for parameters in case.first, case.second:
        law, oracle = case.family(*parameters), case.oracle(*parameters)
        assert_allclose(law.logpdf(POINTS), log_density(oracle, POINTS), rtol=1e-11, atol=1e-12)
        assert_allclose(law.ppf(LEVELS), oracle.ppf(LEVELS), rtol=1e-7)
        assert_allclose(law.support, oracle.support())
        assert_allclose(law.ppf([0, 1]), oracle.support(), atol=1e-14)
        assert_array_equal(law.logpdf([-INF, INF]), -INF)
        assert law.is_discrete == hasattr(oracle.dist, "pmf")


@each_case
def test_every_parameter_may_vary_by_particle(case):
    n = 20_000
    columns = [np.tile(pair, n) for pair in zip(case.first, case.second, strict=True)]
    law = case.family(*columns)
    assert (law.batch_shape, law.event_shape) == ((2 * n,), ())
    draws = law.sample(1, 2 * n)
    assert draws.dtype == (np.int64 if law.is_discrete else np.float64)
    assert_array_equal(draws, law.sample(1))
    assert_drawn_from(draws[::2], case.oracle(*case.first))
    assert_drawn_from(draws[1::2], case.oracle(*case.second))
    assert_allclose(law.logpdf(draws), log_density(case.oracle(*columns), draws), atol=1e-10)


@each_case
def test_shared_parameters_give_draws_of_the_size_asked_for(case):
    law = case.family(*case.first)
    assert_drawn_from(law.sample(np.random.SeedSequence(2), 20_000), case.oracle(*case.first))
    assert law.sample(None, (2, 3)).shape == (2, 3)
    assert np.isscalar(law.sample(np.random.default_rng(1)))
    assert np.isscalar(law.logpdf(1))
    assert np.isscalar(law.ppf(0.5))


@each_case
def test_repr_and_pickle_rebuild_the_law(case):
    law = case.family(*case.first)
    for copy in eval(repr(law), dict(vars(dist))), pickle.loads(pickle.dumps(law)):
        assert_array_equal(copy.logpdf(POINTS), law.logpdf(POINTS))


@each_case
@pytest.mark.parametrize("bad", [np.nan, np.array([1, np.nan]), "1", None, 1j, dist.Normal()])
def test_a_parameter_that_is_no_number_is_named(case, bad):
    for i, name in enumerate(case.family._parameters):
        with pytest.raises(ModelError, match=f"{case.family.__name__}'s {name} must"):
            case.family(*case.first[:i], bad, *case.first[i + 1 :])


@each_case
@given(q=st.floats(1e-6, 1 - 1e-6))
def test_quantiles_invert_the_distribution_function(case, q):
    law, oracle = case.family(*case.second), case.oracle(*case.second)
    x = law.ppf(q)
    if law.is_discrete:
        assert oracle.cdf(x - 1) - 1e-12 <= q <= oracle.cdf(x) + 1e-12
    else:
        assert oracle.cdf(x) == pytest.approx(q, abs=1e-9)


@each_scaled
@pytest.mark.parametrize("scale", [0.0, INF, np.array([[0.0], [INF]])])
def test_an_underflowed_or_overflowed_scale_has_no_density(make, scale):
    assert_array_equal(make(scale).logpdf([-INF, -1, 0, 1, 2, INF]), -INF)


@each_scaled
@given(scale=st.floats(min_value=0), x=st.floats(allow_nan=False))
def test_the_log_density_is_never_nan(make, scale, x):
    assert not np.isnan(make(scale).logpdf(x))


@each_scaled
def test_drawing_with_an_extreme_or_negative_scale(make):
    assert np.ptp(make(0.0).sample(1, 5)) == 0
    assert np.isfinite(make(np.array([1, INF])).sample(1)[0])
    with pytest.raises(ModelError, match="must be finite to draw"):
        make(INF).sample(1, 5)
    with pytest.raises(ModelError, match=r"must not (be negative|exceed)"):
        make(np.array([1, -0.5]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dist.Normal(0, [1, -2]), "scale must not be negative or NaN, but it is -2.0"),
        (lambda: dist.Gamma(0, 1), "shape must be positive"),
        (lambda: dist.StudentT(INF), "df must be positive and finite"),
        (lambda: dist.Bernoulli(1.1), "p must lie between 0 and 1"),
        (lambda: dist.Binomial(2.5, 0.5), "n must be a whole number"),
        (lambda: dist.Binomial(-1, 0.5), "n must be a whole number"),
        (lambda: dist.Binomial(INF, 0.5), "n must be a whole number"),
        (lambda: dist.TruncatedNormal(0, 1, 2, 1), "low must not exceed"),
        (lambda: dist.Categorical([0.5, 0.6]), "sum of Categorical's probabilities must be 1"),
        (lambda: dist.Categorical([1.5, -0.5]), "must not be negative"),
        (lambda: dist.Categorical(1.0), r"shape \(K,\)"),
        (lambda: dist.Categorical([np.ones(3), 0.0]), "np.stack"),
        (lambda: dist.Dirac(np.nan), "must not be NaN"),
        (lambda: dist.Normal(np.zeros(3), np.ones(2)).sample(1), "do not broadcast"),
        (lambda: dist.Normal(np.zeros(3)).sample(1, 1), "cannot give draws of size 1"),
        (lambda: dist.Normal(np.zeros((3, 1))).sample(1, 3), "cannot give draws of size 3"),
        (lambda: dist.Normal().ppf(1.5), "between 0 and 1"),
        (lambda: dist.Poisson(INF).sample(1), "rate must be below"),
        (lambda: dist.NegativeBinomial(1, 0).sample(1), "p must be positive to draw"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(ModelError, match=message):
        call()


@pytest.mark.parametrize("rng", [True, 1.5, "seed", np.random.RandomState(0)])
def test_rng_must_be_a_seed_or_generator(rng):
    with pytest.raises(TypeError, match="rng must be"):
        dist.Normal().sample(rng)


@pytest.mark.parametrize(
    ("law", "value"),
    [
        (dist.Poisson(0), 0),
        (dist.Binomial(3, 0), 0),
        (dist.Binomial(3, 1), 3),
        (dist.Binomial(0, 0.4), 0),
        (dist.NegativeBinomial(2, 1), 0),
        (dist.Bernoulli(0), 0),
        (dist.Bernoulli(1), 1),
        (dist.Categorical([0, 0, 1, 0]), 2),
        (dist.Dirac(2), 2),
    ],
    ids=repr,
)
def test_a_certain_count(law, value):
    x = np.arange(-1, 5)
    assert_allclose(law.logpdf(x), np.where(x == value, 0, -INF), atol=1e-15)
    assert_array_equal(law.sample(1, 50), value)
    assert law.sample(1, 50).dtype == np.int64
    assert_array_equal(law.ppf([0.01, 0.99, 1]), value)


@given(rate=st.floats(min_value=0), p=st.floats(0, 1), k=st.integers(0, 10**12))
def test_log_probabilities_are_never_nan_or_positive(rate, p, k):
    for law in dist.Poisson(rate), dist.Binomial(10**6, p), dist.NegativeBinomial(0.5, p):
        assert law.logpdf(k) <= 1e-12


def log_factorial(k):
    """Stirling's series in 50 digits, for large k."""
    k = decimal.Decimal(k)
    return k * k.ln() - k + (decimal.Decimal(2 * math.pi) * k).ln() / 2 + 1 / (12 * k)


@pytest.mark.parametrize("n", [10**4, 10**9, 10**14])
def test_large_counts_keep_their_digits(n):
    k = n // 4 + math.isqrt(n)
    with decimal.localcontext(prec=50):
        p = decimal.Decimal("0.25")
        poisson = k * (n * p).ln() - n * p - log_factorial(k)
        ways = log_factorial(n) - log_factorial(k) - log_factorial(n - k)
        binomial = ways + k * p.ln() + (n - k) * (1 - p).ln()
    assert dist.Poisson(n / 4).logpdf(k) == pytest.approx(float(poisson), abs=1e-8)
    assert dist.Binomial(n, 0.25).logpdf(k) == pytest.approx(float(binomial), abs=1e-8)


def test_a_tiny_rate_keeps_its_digits():
    assert dist.Poisson(1e-200).logpdf(2) == pytest.approx(stats.poisson.logpmf(2, 1e-200))


@pytest.mark.parametrize(("low", "high"), [(40, INF), (-INF, -40), (300, 300.01), (-9, -8)])
def test_truncated_normal_far_in_a_tail(low, high):
    law, oracle = dist.TruncatedNormal(0, 1, low, high), truncnorm(0, 1, low, high)
    draws = law.sample(1, 5000)
    assert low <= draws.min() <= draws.max() <= high
    assert_drawn_from(draws, oracle)
    mass, _ = integrate.quad(lambda x: np.exp(law.logpdf(x)), *law.ppf([0.1, 0.8]))
    assert mass == pytest.approx(0.7, rel=1e-6)


@pytest.mark.parametrize("scale", [1e5, 1e9, 1e30])
def test_a_wide_truncated_normal_is_uniform(scale):
    law = dist.TruncatedNormal(0.3, scale, -1, 1)
    assert law.logpdf(0.5) == pytest.approx(-np.log(2), abs=1e-8)
    assert law.ppf(0.75) == pytest.approx(0.5, abs=1e-8)


def test_categorical_rows():
    rows = np.array([[0.2, 0, 0.5, 0.3, 0], [0, 0.9, 0, 0, 0.1]])
    law = dist.Categorical(np.tile(rows, (10_000, 1)))
    draws = law.sample(1, 20_000)
    for i, row in enumerate(rows):
        counts = np.bincount(draws[i::2], minlength=5)
        assert_array_equal(counts[row == 0], 0)
        assert stats.chisquare(counts[row > 0], 10_000 * row[row > 0]).pvalue > 1e-4
    assert_allclose(np.exp(dist.Categorical(rows).logpdf([2, 4])), [0.5, 0.1])
    assert_array_equal(dist.Categorical(rows[0]).logpdf([-1, 0.5, 1, 5, INF]), -INF)
    assert_array_equal(dist.Categorical(rows[0]).ppf([0.1, 0.2, 0.21, 0.9, 1]), [0, 0, 2, 3, 3])


def test_dirac_tells_a_vector_from_particles():
    x = np.array([1.0, 2.0])
    assert_array_equal(dist.Dirac(x).logpdf([1, 3]), [0, -INF])
    assert_array_equal(dist.Dirac([1.0, 2.0]).logpdf([[1, 2], [1, 3]]), [0, -INF])
    assert dist.Dirac([1.0, 2.0]).sample(1, 2).shape == (2, 2)
    assert dist.Dirac(np.ones((5, 3))).sample(1, 5).shape == (5, 3)
    assert not np.shares_memory(dist.Dirac(x).sample(1, 2), x)
    assert dist.Dirac(2.0).gaussian_moments() == (2, 0)


@pytest.mark.parametrize(
    "law",
    [
        dist.Poisson(1),
        dist.Binomial(3, 0.5),
        dist.NegativeBinomial(3, 0.5),
        dist.Bernoulli(0.5),
        dist.Categorical([0.5, 0.5]),
    ],
    ids=repr,
)
@pytest.mark.parametrize("y", [0.5, -1.0])
def test_count_laws_refuse_other_data(law, y):
    law.check_observation(np.array([0, 1, np.nan]))
    with pytest.raises(DataError, match=f"whole number that is not negative, but it is {y}"):
        law.check_observation(y)


def test_a_label_past_the_last_is_a_fault_in_the_data():
    with pytest.raises(DataError, match="between 0 and 1, but it is 2"):
        dist.Categorical([0.5, 0.5]).check_observation(2)


def test_narrow_types_are_widened():
    law = dist.Normal(np.float32([0.1]), np.array([200], dtype=np.uint8))
    assert law.gaussian_moments()[1] == 40_000
    assert law.logpdf(np.float32(1)).dtype == np.float64
