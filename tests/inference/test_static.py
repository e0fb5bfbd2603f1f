"""A model with no hidden state, through every method, against conjugate answers."""

import attrs
import numpy as np
import pytest
from scipy import stats

import feynkac as fk
from feynkac import distributions as dist
from tests.support import assert_mean_matches, assert_same_summaries


@attrs.frozen
class Lagged(fk.StaticModel):
    a: float

    def observation(self, t, y_prev=None):
        return dist.Normal(0 if y_prev is None else self.a * y_prev, 1)


PRIOR = {"a": dist.Normal(0, 1)}
Y = np.array([1.2, 2.3, 1.1, 2.9, 0.4, 1.7, 0.8, 2.0])
PRECISION = 1 + Y[:-1] @ Y[:-1]
MEAN, SD = Y[1:] @ Y[:-1] / PRECISION, PRECISION**-0.5
LAGS = np.append(0, Y[:-1])
LOG_Z = stats.multivariate_normal(np.zeros(8), np.eye(8) + np.outer(LAGS, LAGS)).logpdf(Y)


def draw_a(theta, path, data, rng):
    assert path.shape == (8, 0)
    return {"a": rng.normal(MEAN, SD)}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        (fk.SMC2, {}),
        (fk.TemperedSMC, {}),
        (fk.PMMH, {"n_iterations": 400}),
        (fk.ParticleGibbs, {"n_iterations": 150}),
        (fk.ParticleGibbs, {"n_iterations": 300, "marginal": False}),
        (fk.ParticleGibbs, {"n_iterations": 150, "conditional": draw_a}),
    ],
)
def test_every_sampler_takes_it(sampler, options):
    fit = sampler(Lagged, PRIOR, Y, rng=1, **options).run()
    posterior = fit.posterior
    assert posterior.mean["a"] == pytest.approx(MEAN, abs=4 * posterior.mean_error["a"])
    assert posterior.sd["a"] == pytest.approx(SD, rel=4 / np.sqrt(2 * posterior.ess["a"]))
    assert fit.log_z is None or fit.log_z == pytest.approx(LOG_Z, abs=4 * fit.log_z_error)
    assert (fit.n_x, fit.engine) == (None, "compiled")
    assert fit.sample_paths(3, rng=1).shape == (3, 8, 0)


def test_the_engines_agree():
    options = {"n_theta": 30, "n_moves": 1, "rng": 1}
    fits = [fk.SMC2(Lagged, PRIOR, Y, engine=e, **options).run() for e in ("compiled", "numpy")]
    assert fits[0].summaries["log_z"] == pytest.approx(fits[1].summaries["log_z"])


def test_maximum_likelihood_is_least_squares():
    found = fk.maximize_likelihood(Lagged, {"a": 0.0}, Y)
    wanted = MEAN * PRECISION / (PRECISION - 1), (PRECISION - 1) ** -0.5
    assert (found.parameters["a"], found.standard_errors["a"]) == pytest.approx(wanted, rel=1e-4)


def test_the_particles_of_smc2_are_the_parameters():
    collectors = [fk.collectors.Moments(), fk.collectors.Quantiles([0.5])]
    smc2 = fk.SMC2(Lagged, PRIOR, Y, collectors=collectors, rng=1)
    fit = smc2.run()
    assert smc2.weights @ smc2.particles == pytest.approx([fit.posterior.mean["a"]])
    assert fit.summaries["mean"][:, 0] == pytest.approx(fit.summaries["a_mean"])
    assert fit.summaries["quantiles"][-1, 0, 0] == fit.posterior.quantile(0.5)["a"]
    assert "mean" not in fk.SMC2(Lagged, PRIOR, Y, rng=1).run().to_pandas()


@pytest.mark.slow
def test_forecasts_and_predictions_carry_the_parameter_uncertainty():
    options = {"n_theta": 150, "collectors": [fk.collectors.Predictions()], "rng": 1}
    smc2 = fk.SMC2(Lagged, PRIOR, Y, **options)
    fit = smc2.run()
    slack = 4 * Y[-1] * fit.posterior.mean_error["a"]
    for source in (smc2, fit):
        forecast = source.forecast(2, 4000, rng=1)
        assert forecast.states.shape == (4000, 2, 0)
        assert forecast.to_pandas().columns[0] == "observation_mean"
        ahead = forecast.observations[:, 0]
        assert_mean_matches(ahead, MEAN * Y[-1], slack=slack)
        assert_mean_matches((ahead - ahead.mean()) ** 2, 1 + (SD * Y[-1]) ** 2, slack=0.05)
    # Given y₀ alone, a is still N(0, 1). Each prediction comes from 600 draws of 150 values.
    assert fit.summaries["predicted_variance"][1] == pytest.approx(1 + Y[0] ** 2, rel=0.35)


def test_streaming_and_resuming_give_the_same_bits(tmp_path):
    first = fk.SMC2(Lagged, PRIOR, n_theta=200, rng=1)
    for value in Y[:5]:
        first.update(value)
    first.save(tmp_path / "run")
    second = fk.SMC2(Lagged, PRIOR, n_theta=200, rng=1).restore(tmp_path / "run")
    for value in Y[5:]:
        second.update(value)
    assert_same_summaries(second.run(), fk.SMC2(Lagged, PRIOR, Y, n_theta=200, rng=1).run())


@pytest.mark.parametrize("build", [fk.Bootstrap, fk.GuidedOptimal, fk.Kalman])
def test_a_filter_refuses_it_and_names_what_takes_it(build):
    with pytest.raises(fk.ModelError, match=r"Lagged is a StaticModel.*TemperedSMC"):
        build(Lagged(0.5), Y)


def test_an_inner_filter_is_refused():
    with pytest.raises(fk.ModelError, match="leave out inner"):
        fk.PMMH(Lagged, PRIOR, Y, inner=fk.Kalman)
