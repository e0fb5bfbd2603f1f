import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import feynkac as fk
from feynkac import distributions as dist
from feynkac.errors import DataError, ModelError
from feynkac.models import GaussianHMM
from tests import support


def enumerate_paths(k, n_steps, log_joint):
    """The log-likelihood, every path, and each path's posterior probability."""
    paths = np.array(list(itertools.product(range(k), repeat=n_steps)))
    with np.errstate(divide="ignore"):
        logs = log_joint(paths)
    return special.logsumexp(logs), paths, special.softmax(logs)


def marginals(paths, weights, k):
    return np.einsum("n,ntk->tk", weights, np.eye(k)[paths])


def enumerate_hmm(model, y):
    def log_joint(x):
        moves = np.log(model.transition_probabilities[x[:, :-1], x[:, 1:]]).sum(axis=1)
        scores = np.nansum(stats.norm.logpdf(y, model.means[x], model.sds[x]), axis=1)
        return np.log(model.initial_probabilities[x[:, 0]]) + moves + scores

    return enumerate_paths(len(model.means), len(y), log_joint)


def random_hmm(rng, k):
    rows = rng.random((k + 1, k)) * (rng.random((k + 1, k)) < 0.7) + 0.1 * np.eye(k + 1, k)
    rows[-1, 0] += 0.1
    rows /= rows.sum(axis=1, keepdims=True)
    means, sds = rng.normal(size=k), 0.5 + rng.random(k)
    return GaussianHMM(rows[:-1], means, sds, initial_probabilities=rows[-1])


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 5))
@pytest.mark.filterwarnings("ignore:The data has no observed value")
def test_random_chains_match_enumeration(seed, k, n_steps):
    rng = np.random.default_rng(seed)
    model = random_hmm(rng, k)
    y = np.where(rng.random(n_steps) < 0.2, np.nan, rng.normal(size=n_steps))
    log_z, paths, weights = enumerate_hmm(model, y)
    exact = fk.ForwardBackward(model, y)
    smoothed, expected = exact.smooth(), marginals(paths, weights, k)
    assert exact.run().log_z == pytest.approx(log_z, abs=1e-12)
    np.testing.assert_allclose(exact.probabilities, expected[-1], atol=1e-12)
    np.testing.assert_allclose(smoothed.probabilities, expected, atol=1e-12)
    np.testing.assert_allclose(smoothed.mean, weights @ paths, atol=1e-12)
    variance = weights @ (paths - weights @ paths) ** 2
    np.testing.assert_allclose(smoothed.covariance[:, 0, 0], variance, atol=1e-12)


def test_paths_and_forecasts_have_the_exact_law():
    model, y = GaussianHMM([[0.8, 0.2], [0.4, 0.6]], [0, 1], 1), np.array([0.2, np.nan, 1.1, 5])
    exact = fk.ForwardBackward(model, y)
    draws = exact.draw_paths(20_000, 3, np.random.default_rng(1))
    _, paths, weights = enumerate_hmm(model, y[:3])
    support.assert_mean_matches((draws[:, None] == paths).all(axis=2), weights)
    _, paths, weights = enumerate_hmm(model, np.append(y, [np.nan] * 2))
    support.assert_mean_matches(exact.forecast(2, 20_000, rng=2).states, weights @ paths[:, 4:])


class Switch(fk.StateSpaceModel):
    """Counts that depend on the last count and on whether the state has just changed."""

    def initial(self):
        return dist.Bernoulli(0.3)

    def transition(self, t, x_prev, y_prev=None):
        return dist.Bernoulli((1 + x_prev) / (2 + t + y_prev))

    def observation(self, t, x, x_prev=None):
        return dist.Poisson(1 + x + (0 if x_prev is None else 2 * (x > x_prev)))


def test_a_users_model_with_the_optional_arguments():
    y = np.array([1, 0, 4, 2, 3])

    def log_joint(x):
        chances = (1 + x[:, :-1]) / (2 + np.arange(1, 5) + y[:-1])
        moves = stats.bernoulli.logpmf(x, np.insert(chances, 0, 0.3, axis=1))
        rates = 1 + x + 2 * (np.diff(x, prepend=1) > 0)
        return (moves + stats.poisson.logpmf(y, rates)).sum(axis=1)

    log_z, paths, weights = enumerate_paths(2, 5, log_joint)
    exact = fk.ForwardBackward(Switch(), y)
    assert exact.run().log_z == pytest.approx(log_z, abs=1e-12)
    np.testing.assert_allclose(exact.smooth().probabilities, marginals(paths, weights, 2))
    with pytest.raises(DataError, match="row 1"):
        fk.ForwardBackward(Switch(), [1, 0.5]).run()


def test_a_state_comes_back_from_a_vanishing_probability():
    exact = fk.ForwardBackward(GaussianHMM(np.eye(2), [-50, 50], 1), [50, -50])
    np.testing.assert_allclose(exact.run().summaries["probabilities"], [[0, 1], [0.5, 0.5]])
    np.testing.assert_allclose(exact.smooth().probabilities, 0.5)


def test_an_outlier_that_says_nothing_leaves_the_probabilities():
    model = GaussianHMM(np.eye(2), 0, 1, initial_probabilities=[0.2, 0.8])
    np.testing.assert_allclose(fk.ForwardBackward(model, [1e10]).smooth().mean, 0.8)


class Bounded(Switch):
    def observation(self, t, x):
        return dist.Uniform(0, 1 + x)


class Growing(Switch):
    def transition(self, t, x_prev):
        return dist.Categorical([0.2, 0.3, 0.5])


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (support.Level(), ModelError, r"initial\(\) returned a Normal.*SMC"),
        (Growing(), ModelError, "step 1.*3 labels"),
        (Bounded(), DataError, "row 1.*impossible"),
    ],
)
def test_what_cannot_be_served_is_named(model, error, message):
    with pytest.raises(error, match=message):
        fk.ForwardBackward(model, [1, 3]).run()


class RunLength(fk.StateSpaceModel):
    """The time since a mean last changed. Its parameters are NaN for a run too long to occur."""

    def __init__(self, y, hazard):
        n = len(y)
        self.moves = (1 - hazard) * np.eye(n, k=1)
        self.moves[:, 0] = 1 - self.moves.sum(axis=1)
        self.sums = np.full((n, n), np.nan)
        for t in range(n):
            self.sums[t, : t + 1] = [y[t - r : t].sum() for r in range(t + 1)]

    def initial(self):
        return dist.Dirac(0)

    def transition(self, t, x_prev):
        return dist.Categorical(self.moves[x_prev] + 0 * self.sums[t - 1, x_prev, None])

    def observation(self, t, x):
        return dist.Normal(self.sums[t, x] / (1 + x), np.sqrt(1 + 1 / (1 + x)))


class RunLengthByPairs(RunLength):
    def observation(self, t, x, x_prev=None):
        assert x_prev is None or np.all((x == 0) | (x == x_prev + 1))
        return super().observation(t, x)


@pytest.mark.parametrize("kind", [RunLength, RunLengthByPairs])
def test_the_model_is_not_asked_about_impossible_states(kind):
    y, hazard = np.random.default_rng(0).normal(np.repeat([0, 4], 6)), 0.1
    totals = [1.0]  # the density of the first j values, summed over where they are cut
    for j in range(1, len(y) + 1):
        priors = [hazard ** (i > 0) * (1 - hazard) ** (j - i - 1) for i in range(j)]
        pieces = [stats.multivariate_normal(cov=np.eye(j - i) + 1).pdf(y[i:j]) for i in range(j)]
        totals.append(np.sum(np.prod([totals, priors, pieces], axis=0)))
    exact = fk.ForwardBackward(kind(y, hazard), y)
    assert exact.run().log_z == pytest.approx(np.log(totals[-1]))
    assert exact.smooth().probabilities[6].argmax() == 0


def test_any_law_of_labels_serves():
    class Deaths(fk.StateSpaceModel):
        def initial(self):
            return dist.Dirac(3)

        def transition(self, t, x_prev):
            return dist.Dirac(x_prev) if t == 1 else dist.Binomial(x_prev, 0.7)

        def observation(self, t, x):
            return dist.Normal(x, 1)

    alive = np.arange(4)
    wanted = stats.binom(3, 0.7).pmf(alive) @ stats.norm(alive).pdf(1.5)
    assert fk.ForwardBackward(Deaths(), [None, None, 1.5]).run().log_z == pytest.approx(
        np.log(wanted)
    )
