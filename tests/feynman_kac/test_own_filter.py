"""A researcher's own filter, with only the three methods, is accepted by every algorithm."""

import numpy as np
import pytest

import feynkac as fk
from feynkac import Filtering
from feynkac import distributions as dist
from feynkac.collectors import Moments, Predictions
from feynkac.smoothing import FixedLag, Paris, backward_sample, genealogy_sample
from tests.inference.problems import AR, PRIOR, Y, exact, linear_ar, moments
from tests.support import assert_mean_matches, assert_unbiased

pytestmark = pytest.mark.filterwarnings("ignore::feynkac.DegeneracyWarning")
MODEL, KALMAN = AR(0.7), fk.Kalman(linear_ar(0.7), Y)


class Wandering(Filtering):
    """Moves by a random walk that knows nothing of the model."""

    def sample_initial(self, n, rng):
        return rng.normal(0, 1.5, n)

    def sample_transition(self, t, x_prev, rng):
        return rng.normal(x_prev, 1.5)

    def log_potential(self, t, x_prev, x):
        log_move = dist.Normal(0 if x_prev is None else x_prev, 1.5).logpdf(x)
        return self.observed_model.log_joint(t, x_prev, x) - log_move


class Rising(Wandering):
    def log_potential(self, t, x_prev, x):
        return 0.0 if x_prev is None else np.where(x > x_prev, 0.0, -np.inf)


class RisingWithDensity(Filtering):
    sample_initial, sample_transition = Wandering.sample_initial, Wandering.sample_transition
    log_potential = Rising.log_potential

    def log_transition(self, t, x_prev, x):
        return dist.Normal(x_prev, 1.5).logpdf(x)


def test_it_filters_streams_and_forecasts(engine):
    log_zs, means = [], []
    for seed in range(20):
        options = {"collectors": [Moments(), Predictions()], "engine": engine, "rng": seed}
        smc = fk.SMC(Wandering(MODEL, Y[:4]), n_particles=1000, **options)
        smc.update(Y[4])
        log_zs.append(smc.update(Y[5]).log_z)
        ahead = smc.forecast(1, rng=seed).observations.mean()
        means.append([*smc.summaries["mean"], smc.summaries["predicted_mean"][-1], ahead])
    truth = KALMAN.run()
    assert_unbiased(log_zs, truth.log_z)
    filtered = truth.summaries["mean"]
    assert_mean_matches(means, [*filtered, *(0.7 * filtered[-2:])])


@pytest.mark.slow_for("numpy")
def test_every_smoother_takes_it(engine):
    online, found = [FixedLag(5), Paris(lambda t, x_prev, x: x)], []
    options = {"n_particles": 1000, "collectors": online, "keep_history": True, "engine": engine}
    for result in fk.replicate(Wandering(MODEL, Y), 20, rng=1, **options):
        history, summaries, rng = result.history, result.summaries, len(found)
        paths = [
            genealogy_sample(history, 100, rng=rng),
            backward_sample(history, 100, n_moves=4, rng=rng),
            backward_sample(history, 20, method="exact", rng=rng),
        ]
        last = [summaries["lagged_mean"][-1], summaries["smoothed_sum"][-1]]
        found.append([*np.concatenate([each.mean(axis=0) for each in paths]), *last])
    smoothed = KALMAN.smooth().mean
    assert_mean_matches(found, [*np.tile(smoothed, 3), smoothed[0], smoothed.sum()])


def test_a_filter_with_another_target_is_not_smoothed_by_the_model():
    def history(kind):
        options = {"n_particles": 300, "keep_history": True, "engine": "numpy", "rng": 1}
        return fk.SMC(kind(MODEL, Y), **options).run().history

    with pytest.raises(fk.ModelError, match="log_transition"):
        backward_sample(history(Rising), 5)
    assert np.all(np.diff(backward_sample(history(RisingWithDensity), 99, n_moves=5, rng=1)) > 0)


def test_a_subclass_may_use_any_plain_name(engine):
    class Named(fk.Bootstrap):
        def __init__(self, model, data):
            super().__init__(model, data)
            self.observations = self.propagate = self.log_joint = self.log_link = self.laws = 1

    options = {"n_particles": 50, "keep_history": True, "engine": engine, "rng": 1}
    named, plain = (fk.SMC(kind(MODEL, Y), **options).run() for kind in (Named, fk.Bootstrap))
    np.testing.assert_array_equal(*(backward_sample(r.history, 5, rng=1) for r in (named, plain)))


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [fk.SMC2, fk.TemperedSMC])
def test_it_gives_the_posterior_and_the_evidence(sampler):
    options = {"inner": Wandering, "n_theta": 150, "n_x": 50, "n_moves": 2}
    fits = [sampler(AR, PRIOR, Y, rng=seed, **options).run() for seed in range(10)]
    assert_unbiased([fit.log_z for fit in fits], exact()["log_z"])
    assert_mean_matches([moments(fit.posterior) for fit in fits], exact()["moments"])


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [fk.PMMH, fk.ParticleGibbs])
def test_it_drives_a_chain(sampler):
    options = {"inner": Wandering, "n_x": 50, "n_chains": 10, "n_iterations": 200, "rng": 1}
    draws = sampler(AR, PRIOR, Y, **options).run().posterior.draws
    means = np.column_stack([draws[name].reshape(10, -1).mean(axis=1) for name in "ar"])
    assert_mean_matches(means, exact()["moments"][:2])


@pytest.mark.slow
def test_its_likelihood_can_be_maximised():
    found = fk.maximize_likelihood(AR, {"a": 0.0}, Y, inner=Wandering, n_x=5000, rng=1)
    grid = np.linspace(0, 1.2, 61)
    best = max(fk.Kalman(linear_ar(a), Y).run().log_z for a in grid)
    # The log-likelihood's own Monte Carlo error is about 0.03.
    assert fk.Kalman(linear_ar(found.parameters["a"]), Y).run().log_z > best - 0.1
