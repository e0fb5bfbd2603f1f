import pickle

import numpy as np
import pytest
from scipy import integrate, stats

from feynkac import distributions as dist
from feynkac.errors import DegenerateWeightsError, ModelError
from feynkac.importance import importance_sample
from tests.support import assert_mean_matches, assert_unbiased


def log_ramp(x):
    return np.where((x > 0) & (x < 1), np.log(2 * x), -np.inf)


@pytest.mark.parametrize(
    ("proposal", "density", "share"),
    [(dist.Uniform(0, 1), stats.uniform.pdf, 0.75), (dist.Normal(0, 1), stats.norm.pdf, 0.22)],
)
def test_the_ramp(proposal, density, share):
    exact_share = 1 / integrate.quad(lambda x: 4 * x**2 / density(x), 0, 1)[0]
    assert round(exact_share, 2) == share
    samples = [importance_sample(log_ramp, proposal, 20_000, rng=seed) for seed in range(30)]
    estimates = [(s.ess / 20_000, s.mean, s.variance) for s in samples]
    assert_mean_matches(estimates, [exact_share, 2 / 3, 1 / 18])


def test_the_constant_of_a_vector_target_is_unbiased():
    proposal = dist.MultivariateNormal([0.5, 0], 2 * np.eye(2))
    samples = [
        importance_sample(lambda x: -0.5 * (x**2).sum(axis=1) - 900, proposal, 5, rng=seed)
        for seed in range(1000)
    ]
    assert_unbiased([s.log_z for s in samples], np.log(2 * np.pi) - 900)
    assert samples[0].mean.shape == (2,)


@pytest.mark.parametrize("target", [dist.Poisson(3), stats.poisson(3)])
def test_the_target_may_be_a_distribution(target):
    means = [importance_sample(target, stats.poisson(4), 5000, rng=s).mean for s in range(20)]
    assert_mean_matches(means, 3)


def test_a_sample_is_repeatable_and_frozen():
    def edits_its_argument(x):
        x -= 1
        return -(x**2)

    sample = importance_sample(edits_its_argument, dist.Uniform(0, 1), 10, rng=1)
    again = pickle.loads(pickle.dumps(importance_sample(log_ramp, dist.Uniform(0, 1), 10, rng=1)))
    assert sample.draws.tolist() == again.draws.tolist()
    assert not sample.draws.flags.writeable
    assert not sample.weights.flags.writeable
    assert "log_z" in repr(sample)
    assert "<th>ess</th>" in sample._repr_html_()


@pytest.mark.parametrize(
    ("target", "error", "message"),
    [
        (np.log, ModelError, "NaN at -.*-inf outside"),
        (np.sum, ModelError, "one log-density for each"),
        (lambda x: x[:, None], ModelError, r"shape \(50, 1\)"),
        (lambda x: np.inf + x, ModelError, "infinite"),
        (dist.Uniform(90, 91), DegenerateWeightsError, "covers its support"),
        (3.0, ModelError, "log_target"),
    ],
)
def test_a_bad_target_is_named(target, error, message):
    with pytest.raises(error, match=message):
        importance_sample(target, dist.Normal(0, 1), 50, rng=1)
