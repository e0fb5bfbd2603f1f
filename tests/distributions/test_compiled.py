"""Each distribution inside a compiled kernel, with parameters that vary by particle."""

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import feynkac as fk
from feynkac import distributions as dist
from tests.distributions.cases import assert_drawn_from, each_case, log_density
from tests.support import assert_mean_matches

COV = np.array([[2.0, 0.6], [0.6, 1.0]])


@attrs.frozen
class Once(fk.FeynmanKac):
    """One step, whose particles are a uniform level and what `columns` makes of it."""

    columns: object
    n_steps: int = 1

    def sample_initial(self, n, rng):
        level = rng.random(n)
        return np.column_stack([level, *self.columns(level, rng)])

    def sample_transition(self, t, x_prev, rng):
        return x_prev

    def log_potential(self, t, x_prev, x):
        return np.zeros_like(x[:, 0])


def compiled(columns):
    smc = fk.SMC(Once(columns), n_particles=20_000, engine="compiled", rng=1)
    assert smc.run().engine == "compiled"
    return smc.particles.T


@pytest.mark.slow_except("Normal]", "Gamma]", "Poisson")
@each_case
def test_univariate(case):
    def parameters(level):
        return [np.where(level < 0.5, *pair) for pair in zip(case.first, case.second, strict=True)]

    def columns(level, rng):
        law, shared = case.family(*parameters(level)), case.family(*case.first)
        x = law.sample(rng, len(level))
        return x, law.logpdf(x), law.logpdf(-x), law.ppf(level), shared.sample(rng, len(level))

    level, x, score, mirrored, quantile, shared = compiled(columns)
    oracle = case.oracle(*parameters(level))
    assert_drawn_from(x, oracle)
    assert_drawn_from(shared, case.oracle(*case.first))
    assert_allclose(score, log_density(oracle, x), atol=1e-10)
    assert_allclose(mirrored, log_density(oracle, -x), atol=1e-10)
    assert_allclose(quantile, oracle.ppf(level), rtol=1e-7)


def test_extreme_scales():
    def columns(level, rng):
        scale = np.exp(np.where(level < 0.5, -1e4, 1e4))
        laws = dist.Normal(1, scale), dist.Gamma(0.5, scale), dist.Poisson(scale)
        return [law.logpdf(1.0) for law in laws]

    assert_array_equal(compiled(columns)[1:], -np.inf)


def test_categorical_and_mixture():
    def columns(level, rng):
        weights = np.stack([level, 0 * level, 1 - level], axis=-1)
        labels = dist.Categorical(weights)
        mixture = dist.Mixture(weights, [dist.Normal(-2), dist.Dirac(9.0), dist.Normal(level)])
        k, x = labels.sample(rng, len(level)), mixture.sample(rng, len(level))
        return k, labels.logpdf(k), x, mixture.logpdf(x)

    p, k, label_score, x, score = compiled(columns)
    assert_drawn_from(1 - k / 2, stats.bernoulli(p))
    assert_allclose(label_score, np.log(np.where(k == 0, p, 1 - p)))
    left, right = stats.norm(-2), stats.norm(p)
    assert stats.kstest(p * left.cdf(x) + (1 - p) * right.cdf(x), "uniform").pvalue > 1e-4
    assert_allclose(score, np.log(p * left.pdf(x) + (1 - p) * right.pdf(x)))


def test_vectors():
    def columns(level, rng):
        pair = dist.MultivariateNormal([1, 2], (1 + level)[:, None, None] * COV)
        law = dist.Product(pair, dist.Dirac(level))
        x = law.sample(rng, len(level))
        return x, law.logpdf(x), law.observed_logpdf(x + np.array([np.nan, 0, np.nan]))

    level, first, second, copy, score, marginal = compiled(columns)
    z = np.column_stack([first - 1, second - 2]) / np.sqrt(1 + level)[:, None]
    assert_mean_matches(z[:, :, None] * z[:, None, :], COV)
    assert_array_equal(copy, level)
    assert_allclose(score, stats.multivariate_normal(cov=COV).logpdf(z) - np.log1p(level))
    assert_allclose(marginal, stats.norm(2, np.sqrt(1 + level)).logpdf(second))


def test_simulator():
    def columns(level, rng):
        draws = (lambda rng: rng.normal(level)), (lambda rng: [1, 2])
        return [dist.Simulator(draw).sample(rng, len(level)) for draw in draws]

    level, x, *constants = compiled(columns)
    assert_drawn_from(x, stats.norm(level))
    assert_array_equal(np.transpose(constants) - [1, 2], 0)


def test_a_kernel_names_an_invalid_parameter():
    with pytest.raises(fk.ModelError, match="Normal's scale must not be negative"):
        compiled(lambda level, rng: [dist.Normal(0, level - 1e-3).logpdf(0.0)])


@attrs.frozen
class Seen(fk.StateSpaceModel):
    """A state that stays at 2, so that the likelihood has no Monte Carlo error."""

    law: object

    def initial(self):
        return dist.Uniform(2, 2)

    def transition(self, t, x_prev):
        return dist.Dirac(x_prev)

    def observation(self, t, x):
        return self.law(x)


def counts(x):
    inflated = dist.Mixture([0.2, 0.8], [dist.Dirac(0), dist.NegativeBinomial(3, 1 / x)])
    return dist.Product(inflated, dist.Categorical(np.stack([1 / x, 1 - 1 / x], axis=-1)))


def correlated(x):
    return dist.MultivariateNormal(np.stack([x, -x], axis=-1), COV)


def mixed(x):
    return dist.Mixture([0.4, 0.6], [correlated(x), dist.Product(dist.Laplace(x), dist.Normal())])


@pytest.mark.parametrize("law", [counts, correlated, mixed])
def test_partly_missing_observations(law):
    y = np.array([[3, 1], [np.nan, 0], [0, np.nan], [np.nan, np.nan]])
    smc = fk.SMC(fk.Bootstrap(Seen(law), y), n_particles=10, engine="compiled", rng=1)
    assert smc.run().log_z == pytest.approx(law(2.0).observed_logpdf(y).sum())


def test_a_fractional_count_is_named_with_its_step(engine):
    data = [[3, 1], [1.5, np.nan]]
    with pytest.raises(fk.DataError, match=r"step 1.*whole number"):
        fk.SMC(fk.Bootstrap(Seen(counts), data), n_particles=10, engine=engine, rng=1).run()


def test_scipy_laws_fall_back_to_numpy():
    model = Seen(lambda x: stats.gamma(3, scale=x))
    result = fk.SMC(fk.Bootstrap(model, [1.0]), n_particles=10, rng=1).run()
    assert result.engine == "numpy"
    assert result.log_z == pytest.approx(stats.gamma(3, scale=2).logpdf(1))
