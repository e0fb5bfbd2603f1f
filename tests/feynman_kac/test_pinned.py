"""Parts of an observation that have no noise, beside parts that are not Gaussian."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import feynkac as fk
from feynkac import distributions as dist
from tests.feynman_kac.helpers import grid_log_likelihood, many_runs, one_step, walk
from tests.support import assert_unbiased

STEPS = np.array([[1.0, 0.6], [0.6, 0.72]])  # x₁ moves by 0.6 of x₀'s step, and by N(0, 0.6²)
Y = np.array([[0.5, 2], [1.2, 0], [0.0, np.nan], [-0.4, 3]])
NO_NOISE = {
    "Dirac": lambda x: dist.Dirac(x[:, 0]),
    "Normal": lambda x: dist.Normal(x[:, 0], 0),
}


def pair(sensor):
    return walk(
        sensor,
        initial=lambda self: dist.MultivariateNormal([0, 0], STEPS),
        transition=lambda self, t, x_prev: dist.MultivariateNormal(x_prev, STEPS),
    )


def beside_counts(exactly):
    return pair(lambda x: dist.Product(exactly(x), dist.Poisson(np.exp(x[:, 1]))))


def exact_log_likelihood(y):
    """Given x₀, which is seen, x₁ − 0.6 x₀ is a scalar random walk."""
    counts = walk(sd=0.6, observation=lambda self, t, x: dist.Poisson(np.exp(x + 0.6 * y[t, 0])))
    seen = stats.norm.logpdf(np.diff(y[:, 0], prepend=0)).sum()
    return seen + grid_log_likelihood(counts, y[:, 1], np.linspace(-7, 7, 401))


@pytest.mark.slow_for("Auxiliary")
@pytest.mark.parametrize(("kind", "form"), [(fk.GuidedOptimal, "Dirac"), (fk.Auxiliary, "Normal")])
def test_an_exact_component_beside_counts(kind, form):
    log_z, _ = many_runs(kind(beside_counts(NO_NOISE[form]), Y), "numpy", 12, 500)
    assert_unbiased(log_z, exact_log_likelihood(Y))


@pytest.mark.slow
def test_it_compiles_and_is_unbiased_with_four_particles():
    feynman_kac = fk.GuidedOptimal(beside_counts(NO_NOISE["Dirac"]), Y)
    assert_unbiased(many_runs(feynman_kac, "compiled", 5000, 4)[0], exact_log_likelihood(Y))


@given(st.integers(0, 1000), st.integers(1, 4), st.booleans())
def test_a_singular_normal_is_conditioned_on_exactly(seed, d, has_gap):
    rng = np.random.default_rng(seed)
    p, x_prev = int(rng.integers(1, d + 1)), rng.normal(size=(3, d))
    root, matrix = np.eye(d) + 0.3 * rng.normal(size=(d, d)), rng.normal(size=(p, d))
    noise, y = rng.normal(size=(p, p - 1)), rng.normal(size=p)
    model = walk(
        lambda x: dist.Product(
            dist.Poisson(2.0), dist.MultivariateNormal(x @ matrix.T, noise @ noise.T)
        ),
        transition=lambda self, t, x_prev: dist.MultivariateNormal(x_prev, root @ root.T),
    )
    seen = slice(has_gap and p > 1, None)
    row = np.r_[1, np.full(int(seen.start), np.nan), y[seen]]
    _, log_weight = one_step(fk.GuidedOptimal(model, [row, row]), x_prev)
    cov = (matrix @ root @ root.T @ matrix.T + noise @ noise.T)[seen, seen]
    expected = stats.multivariate_normal.logpdf((y - x_prev @ matrix.T)[:, seen], cov=cov)
    np.testing.assert_allclose(log_weight, expected + stats.poisson.logpmf(1, 2), 1e-5, 1e-3)


def test_a_known_component_that_is_seen_exactly_is_certain_or_impossible():
    model = walk(
        lambda x: dist.Product(dist.Dirac(x[:, 0]), dist.Poisson(2.0)),
        transition=lambda self, t, x: dist.Product(dist.Dirac(x[:, 0]), dist.Normal(x[:, 1])),
    )
    _, log_weight = one_step(fk.GuidedOptimal(model, [[1, 0], [1, 0]]), np.eye(2))
    np.testing.assert_allclose(log_weight, [-2, -np.inf], atol=1e-3)


def test_an_exact_sign_is_a_probability_and_no_plane():
    model = pair(lambda x: dist.Product(dist.Dirac(1.0 * (x[:, 0] > 0)), dist.Poisson(2.0)))
    assert_unbiased(
        many_runs(fk.GuidedOptimal(model, [[1, 0]]), "numpy", 12, 500)[0], -2 - np.log(2)
    )
