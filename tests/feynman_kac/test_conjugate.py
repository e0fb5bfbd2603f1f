"""The exact proposal for linear Gaussian observations."""

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import feynkac as fk
from feynkac import distributions as dist
from tests.exact.oracles import random_system
from tests.feynman_kac.helpers import grid_log_likelihood, many_runs, one_step, walk
from tests.support import Level, assert_mean_matches, assert_unbiased

SHARP = Level(1, 0.05, 0, 1)
SHARP_Y = SHARP.simulate(50, rng=0)[1]


def ess(model, y, engine):
    smc = fk.SMC(
        fk.Auxiliary(model, y), n_particles=100, schedule=fk.Every(1), engine=engine, rng=0
    )
    return smc.run().summaries["ess"]


@pytest.mark.slow_for("numpy")
def test_sharp_observations_cut_the_variance_a_hundredfold(engine):
    blind, optimal = (
        many_runs(kind(SHARP, SHARP_Y), engine, 20, 1000)[0]
        for kind in (fk.Bootstrap, fk.GuidedOptimal)
    )
    assert optimal.var() < blind.var() / 100
    assert_unbiased(optimal, fk.Kalman(fk.models.LocalLevel(1, 0.05, 0, 1), SHARP_Y).run().log_z)


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-8, 0), (1e8, 0), (1, 1e8)])
def test_the_auxiliary_filter_is_fully_adapted(unit, origin, engine):
    model = Level(unit, 0.05 * unit, origin, unit)
    np.testing.assert_allclose(ess(model, origin + unit * SHARP_Y, engine), 100, rtol=1e-9)


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(2, 3), st.data())
def test_the_weight_is_the_predictive_density(seed, d, p, data):
    rng, state_rank = np.random.default_rng(seed), data.draw(st.integers(1, d))
    noise_rank = data.draw(st.integers(max(p - state_rank, 0), p))
    system = random_system(rng, d, p, 2, state_rank=state_rank, noise_rank=noise_rank)
    seen = np.array(data.draw(st.lists(st.booleans(), min_size=p, max_size=p).filter(any)))
    y, x_prev = np.where(seen, rng.normal(size=(2, p)), np.nan), rng.normal(size=(3, d))
    _, log_weight = one_step(fk.GuidedOptimal(system.model(), y), x_prev)
    sensor = system.observation_matrix[1]
    means = (x_prev @ system.transition_matrix[1].T + system.transition_offset[1]) @ sensor.T
    cov = sensor @ system.transition_cov[1] @ sensor.T + system.observation_cov[1]
    residuals = (y[1] - means - system.observation_offset[1])[:, seen]
    expected = stats.multivariate_normal(cov=cov[np.ix_(seen, seen)]).logpdf(residuals)
    np.testing.assert_allclose(log_weight, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.slow_except("numpy-1-2", "numpy-3-2")
@pytest.mark.parametrize(("state_rank", "noise_rank"), [(3, 2), (1, 2), (2, 1), (3, 0)])
def test_vector_models_match_kalman(state_rank, noise_rank, engine):
    rng = np.random.default_rng(0)
    model = random_system(rng, 3, 2, 5, state_rank=state_rank, noise_rank=noise_rank).model()
    y = model.simulate(5, rng=rng)[1].copy()
    y[1, 0] = y[2] = y[3, 1] = np.nan
    exact = fk.Kalman(model, y).run()
    log_z, means = many_runs(fk.Auxiliary(model, y), engine, 15, 3000)
    assert_unbiased(log_z, exact.log_z)
    assert_mean_matches(means, exact.summaries["mean"][-1])
    np.testing.assert_allclose(ess(model, y, engine), 100)


def test_a_vague_start_seen_twice_loses_no_digits(engine):
    model = fk.models.LinearGaussian([[1]], 1, [[1], [1]], np.eye(2), 0, 1e16)
    result = fk.SMC(fk.GuidedOptimal(model, [[3, 5]]), n_particles=5, engine=engine, rng=0).run()
    exact = stats.norm.logpdf(2, 0, 2**0.5) + stats.norm.logpdf(4, 0, 1e8)
    assert result.log_z == pytest.approx(exact, abs=1e-6)


@attrs.frozen(eq=False)
class Feedback(fk.StateSpaceModel):
    """Linear in x alone: slope, offset and both variances depend on the past."""

    z: np.ndarray

    def initial(self):
        return dist.Normal(0, 1)

    def transition(self, t, x_prev, y_prev=None):
        return dist.Normal(np.sin(x_prev) + y_prev, np.exp(x_prev / 4))

    def observation(self, t, x, x_prev=None, y_prev=None):
        if x_prev is None:
            return dist.Normal(x, 1)
        return dist.Normal(self.z[t] * x * x_prev - y_prev, 1 + x_prev**2)


def test_everything_may_depend_on_the_past(engine):
    model, y, x_prev = Feedback(np.array([9, 0, 2.0])), [0.1, 0.4, 1.0], np.linspace(-2, 2, 5)
    _, log_weight = one_step(fk.GuidedOptimal(model, y), x_prev, t=2)
    mean = 2 * x_prev * (np.sin(x_prev) + 0.4) - 0.4
    sd = np.hypot(2 * x_prev * np.exp(x_prev / 4), 1 + x_prev**2)
    np.testing.assert_allclose(log_weight, stats.norm.logpdf(1.0, mean, sd))
    np.testing.assert_allclose(ess(model, y, engine), 100)


@pytest.mark.parametrize("exactly", [dist.Dirac, lambda mean: dist.Normal(mean, 0)])
def test_a_users_model_may_have_no_noise(exactly, engine):
    feynman_kac = fk.GuidedOptimal(walk(lambda x: exactly(2 * x)), [1.0, 3.0])
    result = fk.SMC(feynman_kac, n_particles=5, engine=engine, rng=0).run()
    assert result.log_z == pytest.approx(stats.norm.logpdf([1, 2], 0, 2).sum())


LATER = {
    "abs": lambda x: dist.Normal(abs(x), 0.5),
    "bump": lambda x: dist.Normal(x + np.exp(-4 * (x - 1) ** 2), 0.5),
    "variance": lambda x: dist.Normal(x, np.exp(x / 2)),
    "student": lambda x: dist.StudentT(3, x, 0.5),
}


def linear_at_first(first, later):
    return walk(observation=lambda self, t, x: first(x) if t < 2 else later(x))


@pytest.mark.slow_for("Auxiliary")
@pytest.mark.parametrize("name", LATER)
@pytest.mark.parametrize("kind", [fk.GuidedOptimal, fk.Auxiliary])
def test_a_model_that_only_seems_linear_gets_right_weights(name, kind, engine):
    model = linear_at_first(dist.Normal, LATER[name])
    y = [0.2, -0.3, 1.2, 1.5]
    exact = grid_log_likelihood(model, y, np.linspace(-8, 8, 801))
    assert_unbiased(many_runs(kind(model, y), engine, 15, 2000)[0], exact)


@pytest.mark.parametrize(
    ("later", "message"), [(abs, "must be linear"), (lambda x: 0 * x, "no particle could match")]
)
def test_what_no_noise_rules_out_is_refused(later, message, engine):
    model = linear_at_first(dist.Dirac, lambda x: dist.Dirac(later(x)))
    with pytest.raises(fk.ModelError, match=f"step 2.*{message}"):
        fk.SMC(fk.GuidedOptimal(model, [1, 1, 1]), n_particles=5, engine=engine, rng=0).run()


@pytest.mark.parametrize("model", [SHARP, fk.models.ARIMA(innovation_sd=1)])
def test_data_of_the_wrong_width_is_refused(model, engine):
    with pytest.raises(fk.DataError, match="2 column"):
        fk.SMC(fk.GuidedOptimal(model, np.ones((3, 2))), n_particles=5, engine=engine).run()


@pytest.mark.parametrize("is_stepped", [False, True])
def test_a_look_ahead_that_leaves_one_ancestor_is_a_collapse(engine, is_stepped):
    model = fk.models.LocalLevel(1, 1, 0, 1)
    smc = fk.SMC(fk.Auxiliary(model, [0.0, 0.5, 80.0]), n_particles=500, engine=engine, rng=0)
    with pytest.warns(fk.DegeneracyWarning, match="At step 2 the effective sample size fell to 1"):
        list(smc) if is_stepped else smc.run()
    assert smc.step.ess == pytest.approx(500)
