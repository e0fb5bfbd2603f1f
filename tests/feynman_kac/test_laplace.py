"""The Laplace proposal: its mode and variance, and its guards."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.special import expit, logsumexp

import feynkac as fk
from feynkac import distributions as dist
from tests.feynman_kac.helpers import efficiency, grid_log_likelihood, many_runs, one_step, walk
from tests.support import EXACT, Volatility, assert_mean_matches, assert_unbiased, eur_usd


def laplace_for_volatility(model, x_prev, y):
    mean, precision = model.mu + model.rho * (x_prev - model.mu), model.sigma**-2
    mode = optimize.brentq(lambda x: (y * y * np.exp(-x) - 1) / 2 - precision * (x - mean), -99, 99)
    return mean, mode, 1 / (y * y * np.exp(-mode) / 2 + precision)


@given(st.floats(0.02, 3), st.floats(-6, 6), st.floats(-30, 30))
def test_on_volatility_it_is_the_gaussian_at_the_mode(sigma, x_prev, y):
    model = Volatility(-1, 0.9, sigma)
    mean, mode, variance = laplace_for_volatility(model, x_prev, y)
    x = mode + np.sqrt(variance) * np.array([-1, 0, 1, 6])
    log_weight = fk.GuidedOptimal(model, [0, y]).log_potential(1, np.full(4, x_prev), x)
    joint = stats.norm.logpdf(x, mean, sigma) + stats.norm.logpdf(y, 0, np.exp(x / 2))
    expected = stats.norm.logpdf(x, mode, np.sqrt(variance))
    if variance < sigma**2 / 2 and joint[3] - log_weight[3] > expected[3] + 0.1:  # a long tail
        blind = stats.norm.logpdf(x, mean, sigma)
        expected = np.logaddexp(np.log(0.9) + expected, np.log(0.1) + blind)
    np.testing.assert_allclose(joint - log_weight, expected, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("sd", [2, 3, 10])
def test_the_long_tail_after_a_count_of_zero_is_reached(sd):
    x = np.linspace(-8 * sd, 5, 2001)
    guided = fk.GuidedOptimal(walk(lambda x: dist.Poisson(np.exp(x)), sd), [0, 0])
    joint = np.exp(stats.norm.logpdf(x, 0, sd) - np.exp(x)) * (x[1] - x[0])
    weights = np.exp(guided.log_potential(1, np.zeros_like(x), x))
    assert joint @ weights / joint.sum() ** 2 < 10  # n over the ESS
    mode = optimize.brentq(lambda x: x / sd**2 + np.exp(x), -99, 0)
    gaussian = stats.norm.pdf(x, mode, (np.exp(mode) + sd**-2) ** -0.5)
    proposal = 0.9 * gaussian + 0.1 * stats.norm.pdf(x, 0, sd)
    np.testing.assert_allclose(joint / weights, proposal * (x[1] - x[0]), rtol=0.01)


def test_draws_have_that_mean_and_variance():
    model = Volatility(-1, 0.9, 0.8)
    _, mode, variance = laplace_for_volatility(model, -0.5, 4.0)
    x, _ = one_step(fk.GuidedOptimal(model, [0, 4.0]), np.full(100_000, -0.5))
    assert_mean_matches(np.column_stack([x, (x - mode) ** 2]), [mode, variance])


@pytest.mark.slow
@pytest.mark.parametrize("kind", [fk.GuidedOptimal, fk.Auxiliary])
def test_eur_usd(kind, engine):
    options = {"n_particles": 600, "collectors": [fk.collectors.Moments()], "engine": engine}
    runs = [fk.SMC(kind(Volatility(), eur_usd()), rng=seed, **options).run() for seed in range(10)]
    assert_unbiased([run.log_z for run in runs], EXACT["eur_usd"]["log_likelihood"])
    means = [run.summaries["mean"][::20] for run in runs]
    assert_mean_matches(means, EXACT["eur_usd"]["filtered_mean"][::20])


# The observation's law, y, the transition's mean and sd, and the least ESS / n to expect.
TARGETS = {
    "huge return": (lambda x: dist.Normal(0, np.exp(x / 2)), 1e8, 0, 1, 0.9),
    "large count": (lambda x: dist.Poisson(np.exp(x)), 1000, 0, 1, 0.99),
    "sharp and curved": (lambda x: dist.Normal(np.exp(x), 1e-3), 3, 0, 1, 0.6),
    "logistic": (lambda x: dist.Bernoulli(expit(x)), 1, -2, 3, 0.7),
    "heavy tails": (lambda x: dist.StudentT(3, x, 0.05), 2, 0, 1, 0.5),
    "kink": (lambda x: dist.Laplace(x, 0.05), 1, 0, 1, 0.5),
    "threshold": (lambda x: dist.Normal(x + (x > 1), 0.1), 2.1, 0, 1, 0.4),
    "plateau": (lambda x: dist.Normal(np.clip(x, -1, 1), 0.1), 1, 0, 1, 0.08),
    "window": (lambda x: dist.Uniform(x - 0.5, x + 0.5), 0.3, 0, 1, 0.3),
    "out of the window": (lambda x: dist.Uniform(x - 0.5, x + 0.5), 1.3, 0, 1, 0.15),
    "zero rate": (lambda x: dist.Poisson(np.maximum(x, 0)), 2, -0.5, 1, 0.15),
    "undefined far away": (lambda x: dist.Normal(np.log(x + 50), 0.005), 3, 0, 8, 0.6),
    "abs": (lambda x: dist.Normal(abs(x), 0.1), 1, 0.5, 1, 0.1),
    "two modes": (lambda x: dist.Normal(x**2 / 20, 1), 5, 1, 3, 0.02),
    "between two modes": (lambda x: dist.Normal(x**2 / 20, 1), 2, 0, 3, 0.1),
    "two close modes": (lambda x: dist.Normal(x**2, 0.3), 4, 5, 10, 0.007),
    "many modes": (lambda x: dist.Normal(np.sin(x), 0.1), 0.5, 0, 3, 0.04),
}


@pytest.mark.slow_except("numpy-", "compiled-huge", "compiled-two modes")
@pytest.mark.parametrize("name", TARGETS)
def test_awkward_targets(name, engine):
    sensor, y, mean, sd, least = TARGETS[name]
    grid = np.linspace(-40, 40, 800_001)
    with np.errstate(all="ignore"):
        joint = sensor(grid).logpdf(y) + stats.norm.logpdf(grid, mean, sd)
    exact = logsumexp(joint) + np.log(grid[1] - grid[0])
    model = walk(sensor, sd, initial=lambda self: dist.Dirac(float(mean)))
    n = 20_000
    smc = fk.SMC(fk.GuidedOptimal(model, [None, y]), n_particles=n, engine=engine, rng=0)
    log_weights = smc.run().log_z + np.log(n * np.maximum(smc.weights, 1e-300))
    assert_mean_matches(np.exp(log_weights - exact), 1.0, slack=1e-3)
    assert efficiency(log_weights) > least


@pytest.mark.parametrize("name", TARGETS)
def test_the_look_ahead_never_rules_a_particle_out(name):
    sensor, y, mean, sd, _ = TARGETS[name]
    with np.errstate(all="ignore"):
        x_prev = mean + sd * np.linspace(-4, 4, 33)
        log_eta = fk.Auxiliary(walk(sensor, sd), [y, y])._log_look_ahead(1, x_prev)
    assert np.isfinite(log_eta).all()


@pytest.mark.parametrize(
    ("sensor", "y", "is_surveyed"),
    [
        (lambda x: dist.Poisson(np.exp(0.4 * x)), 2, False),
        (lambda x: dist.Poisson(30 * np.exp(0.4 * x)), 30, True),
        (lambda x: dist.StudentT(3, x, 3), 1, True),
        (lambda x: dist.Normal(x**2 / 10, 1), 1, True),
    ],
    ids=["mild", "sharp", "heavy tails", "two modes"],
)
def test_only_a_mild_and_concave_likelihood_is_spared_the_survey(sensor, y, is_surveyed):
    seen = []
    guided = fk.GuidedOptimal(walk(lambda x: seen.append(x) or sensor(x), 1.0), [y, y])
    guided.log_potential(1, np.zeros(3), np.zeros(3))
    furthest = max(abs(x).max() for x in seen if len(x) == 3)
    assert (furthest > 4) == is_surveyed  # the quartic's own points reach 4


def test_the_look_ahead_is_close_to_the_predictive_density():
    model, x_prev, grid = Volatility(-1, 0.9, 0.5), np.linspace(-4, 2, 7), np.linspace(-9, 9, 1801)
    joint = model.transition(1, x_prev[:, None]).logpdf(grid) + model.observation(1, grid).logpdf(3)
    log_eta = fk.Auxiliary(model, [0, 3])._log_look_ahead(1, x_prev)
    np.testing.assert_allclose(log_eta, logsumexp(joint, axis=1) + np.log(0.01), atol=0.01)


@pytest.mark.slow_except("compiled-GuidedOptimal")
@pytest.mark.parametrize("kind", [fk.GuidedOptimal, fk.Auxiliary])
def test_the_growth_model_keeps_both_modes(kind, engine):
    model = fk.models.NonlinearGrowth(initial_sd=4)
    y = model.simulate(6, rng=1)[1]
    exact = grid_log_likelihood(model, y, np.linspace(-35, 35, 701))
    assert_unbiased(many_runs(kind(model, y), engine, 12, 2000)[0], exact)


def test_a_vector_keeps_a_mode_that_lies_on_no_axis(engine):
    model = walk(
        lambda x: dist.Normal(x[:, 0] * x[:, 1], 0.5),
        initial=lambda self: dist.MultivariateNormal([0.2, 0.2], np.eye(2)),
    )
    a, b = np.meshgrid(*[np.linspace(-7, 7, 701)] * 2)
    joint = stats.norm.pdf(a, 0.2) * stats.norm.pdf(b, 0.2) * stats.norm.pdf(3, a * b, 0.5)
    log_z, _ = many_runs(fk.GuidedOptimal(model, [3]), engine, 20, 20_000)
    assert_unbiased(log_z, np.log(joint.sum() * 0.02**2))


@pytest.mark.slow
def test_correlated_and_singular_states_with_partly_missing_counts(engine):
    factor = np.array([[1, 0], [1, 0], [0.5, 0.8]])

    def counts(x):
        return dist.Product(*(dist.Poisson(np.exp(3 + x[:, j])) for j in range(3)))

    model = walk(
        counts,
        initial=lambda self: dist.Dirac([0.0, 0.0, 0.0]),
        transition=lambda self, t, x_prev: dist.MultivariateNormal(x_prev, factor @ factor.T),
    )
    a, b = np.meshgrid(*[np.linspace(-5, 5, 501)] * 2)
    likelihood = stats.poisson.pmf(60, np.exp(3 + a)) * stats.poisson.pmf(
        9, np.exp(3 + a / 2 + 0.8 * b)
    )
    exact = np.log((stats.norm.pdf(a) * stats.norm.pdf(b) * likelihood).sum() * 0.02**2)
    feynman_kac = fk.GuidedOptimal(model, [[np.nan] * 3, [np.nan, 60, 9]])
    assert_unbiased(many_runs(feynman_kac, engine, 20, 500)[0], exact)
    x, log_weight = one_step(feynman_kac, np.zeros((2000, 3)))
    assert (x[:, 0] == x[:, 1]).all()
    assert efficiency(log_weight) > 0.85
