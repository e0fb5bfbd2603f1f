"""A user's subclass of a filter defines the target everywhere that the filter is used."""

import numpy as np
import pytest
from scipy import stats

import feynkac as fk
from feynkac import distributions as dist
from tests.inference.problems import AR
from tests.support import assert_mean_matches, assert_unbiased


class Rising(fk.Bootstrap):
    def log_potential(self, t, x_prev, x):
        return 0.0 if x_prev is None else np.where(x > x_prev, 0.0, -np.inf)


class Jumpy(fk.Bootstrap):
    def sample_transition(self, t, x_prev, rng):
        return rng.laplace(x_prev)


def history(form, engine):
    options = {"n_particles": 500, "keep_history": True, "engine": engine, "rng": 1}
    return fk.SMC(form(AR(0.9), np.zeros(5)), **options).run().history


def test_backward_sampling_obeys_an_overridden_potential_or_move(engine):
    paths = fk.smoothing.backward_sample(history(Rising, engine), 200, n_moves=5, rng=1)
    assert np.all(np.diff(paths) > 0)
    with pytest.raises(fk.ModelError, match="log_transition"):
        fk.smoothing.backward_sample(history(Jumpy, engine), 5)


class EndsHigh(fk.Bootstrap):
    def log_potential(self, t, x_prev, x):
        return np.where(x > 1, 0.0, -np.inf) if t == self.n_steps - 1 else 0.0


@pytest.mark.parametrize("n_steps", [1, 4])
def test_a_potential_at_the_last_step(engine, n_steps):
    results = fk.replicate(
        EndsHigh(AR(1.0), [None] * n_steps), 30, n_particles=500, engine=engine, rng=1
    )
    assert_unbiased([result.log_z for result in results], stats.norm.logsf(1, scale=n_steps**0.5))


class Shifted(fk.Bootstrap):
    def __init__(self, model, data):
        super().__init__(model, np.abs(data))

    def log_potential(self, t, x_prev, x):
        return super().log_potential(t, x_prev, x - 1.5)


class Located(AR):
    def initial(self):
        return dist.Normal(self.a, 1)

    def observation(self, t, x):
        return dist.Normal(x + self.a, 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::feynkac.DegeneracyWarning")
def test_particle_gibbs_targets_its_inner_filter():
    options = {"inner": Shifted, "n_x": 8, "n_chains": 12, "n_iterations": 120, "rng": 1}
    fit = fk.ParticleGibbs(Located, {"a": dist.Normal()}, [-1.5], **options).run()
    # 3 = 2a + noise of variance 2, and a is standard normal.
    assert_mean_matches(fit.posterior.draws["a"].reshape(12, -1).mean(axis=1), 1.0)
