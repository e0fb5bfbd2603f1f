import itertools

import numpy as np
import pytest
from scipy import stats

import feynkac as fk
from feynkac import distributions as dist
from feynkac.smoothing import FixedLag, Paris, backward_sample, genealogy_sample
from tests import support
from tests.smc.test_accuracy import Lagged, Pair, Switching, lagged_covariance
from tests.support import EXACT, NILE_MODEL, Level, Volatility, assert_mean_matches, nile


def sampled(feynman_kac, engine, sample=backward_sample, n=3000, n_paths=500, n_runs=30, **options):
    results = fk.replicate(
        feynman_kac, n_runs, n_particles=n, keep_history=True, engine=engine, rng=1
    )
    return np.array([sample(r.history, n_paths, rng=i, **options) for i, r in enumerate(results)])


@pytest.mark.slow_except("compiled-nile_with_gaps")
@pytest.mark.parametrize("name", ["nile", "nile_with_gaps"])
def test_backward_sampling_matches_the_kalman_smoother(engine, name):
    paths = sampled(fk.Bootstrap(Level(), getattr(support, name)()), engine)
    mean = np.array(EXACT[name]["smoothed_mean"])
    assert_mean_matches(paths.mean(axis=1), mean)
    assert_mean_matches(np.square(paths - mean).mean(axis=1), EXACT[name]["smoothed_variance"])


@pytest.mark.slow
def test_backward_sampling_matches_the_grid_smoother_and_does_not_collapse():
    paths = sampled(fk.Bootstrap(Volatility(), support.eur_usd()), "compiled", n_runs=20)
    assert_mean_matches(paths.mean(axis=1), EXACT["eur_usd"]["smoothed_mean"])
    assert len(np.unique(paths[0, :, 0])) > 250


METHODS = [{"method": "exact", "n_paths": 60}, {"n_moves": 4}, {"sample": genealogy_sample}]


@pytest.mark.slow_for("numpy-options0")
@pytest.mark.parametrize("options", METHODS)
def test_an_observation_that_depends_on_x_prev(engine, options):
    y, cov = np.array([1.0, 4.5, -2.5, 1.5]), lagged_covariance(4)
    paths = sampled(fk.Bootstrap(Lagged(), y), engine, **options)
    assert_mean_matches(paths.mean(axis=1), cov[::2, 1::2] @ np.linalg.solve(cov[1::2, 1::2], y))


@pytest.mark.slow_for("numpy-options0", "compiled-options0")
@pytest.mark.parametrize("options", METHODS)
def test_discrete_and_vector_states(engine, options):
    y, model = [0, 3, 7, 1, 3], Switching()
    every = np.array(list(itertools.product([0, 1], repeat=5)))
    joint = model.moves[every[:, :-1], every[:, 1:]].prod(1) * stats.poisson.pmf(
        y, model.rates[every]
    ).prod(1)
    paths = sampled(fk.Bootstrap(model, y), engine, **options)
    assert paths.dtype == np.int64
    assert_mean_matches(paths.mean(axis=1)[:, [1, 3, 4]], (joint @ every / joint.sum())[[1, 3, 4]])
    a = np.array([[0.9, 0.2], [-0.1, 0.5]])
    y = Pair(a).simulate(5, rng=1)[1]
    system = a, [[1, 0.5], [0.5, 1]], [[1, 0], [1, 1]], np.diag([1, 4]), [0, 0], np.eye(2)
    exact = fk.Kalman(fk.models.LinearGaussian(*system), y).smooth().mean
    assert_mean_matches(sampled(fk.Bootstrap(Pair(a), y), engine, **options).mean(axis=1), exact)


@pytest.mark.slow_for("numpy")
def test_online_smoothers_match_kalman(engine):
    y = nile()[:25]

    def terms(t, x_prev, x):
        return np.column_stack([x, 0 * x if x_prev is None else x - x_prev])

    options = {"collectors": [FixedLag(3), Paris(terms, n_parents=3)], "engine": engine, "rng": 1}
    runs = [
        r.summaries for r in fk.replicate(fk.Bootstrap(Level(), y), 30, n_particles=2000, **options)
    ]
    exact = [fk.Kalman(NILE_MODEL, y[: t + 1]).smooth() for t in range(len(y))]
    for name in ("mean", "variance"):
        lagged = [getattr(each, name)[max(t - 3, 0)] for t, each in enumerate(exact)]
        assert_mean_matches([run[f"lagged_{name}"] for run in runs], lagged)
    sums = [[each.mean.sum(), each.mean[-1] - each.mean[0]] for each in exact]
    assert_mean_matches([run["smoothed_sum"] for run in runs], sums)


class Simulated(Level):
    def transition(self, t, x_prev):
        return dist.Simulator(lambda rng: rng.normal(x_prev, self.state_sd))


def test_what_cannot_be_smoothed_says_what_can(engine):
    bootstrap, options = (
        fk.Bootstrap(Simulated(), nile()[:5]),
        {"n_particles": 50, "engine": engine, "rng": 1},
    )
    history = fk.SMC(bootstrap, keep_history=True, **options).run().history
    with pytest.raises(fk.ModelError, match="genealogy"):
        backward_sample(history, 5)
    with pytest.raises(fk.ModelError, match="genealogy"):
        fk.SMC(bootstrap, collectors=[Paris(lambda t, x_prev, x: x)], **options).run()
    with pytest.raises(TypeError, match="keep_history=True"):
        backward_sample(fk.SMC(bootstrap, **options).run().history, 5)
