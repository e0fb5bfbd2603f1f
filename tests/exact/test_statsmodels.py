"""Kalman against statsmodels, for each linear model, with and without gaps."""

import numpy as np
import pytest

import feynkac as fk
from tests.exact.oracles import assert_close, random_system

sm = pytest.importorskip("statsmodels.tsa.api")
mlemodel = pytest.importorskip("statsmodels.tsa.statespace.mlemodel")

N_STEPS, HORIZON = 60, 5
TOTAL = N_STEPS + HORIZON
REGRESSORS = np.column_stack([np.ones(TOTAL), np.random.default_rng(0).normal(size=TOTAL)])


def smoothed_by(oracle, parameters):
    oracle.ssm.tolerance = 0  # no switch to an approximate steady state
    return oracle.smooth(parameters, return_ssm=True)


def local_level(y):
    oracle = sm.UnobservedComponents(y, "local level")
    oracle.ssm.initialize_known(np.array([1.0]), np.array([[9.0]]))
    return smoothed_by(oracle, [0.7**2, 0.4**2])


def noisy_ar(y):
    oracle = sm.SARIMAX(y, order=(2, 0, 0), measurement_error=True, hamilton_representation=False)
    return smoothed_by(oracle, [0.5, 0.3, 0.6**2, 0.8**2])


def regression(y):
    oracle = sm.SARIMAX(
        y,
        REGRESSORS,
        order=(0, 0, 0),
        measurement_error=True,
        time_varying_regression=True,
        mle_regression=False,
    )
    oracle.ssm.initialize_known(np.array([0.0, 1.0]), 4 * np.eye(2))
    return smoothed_by(oracle, [0.1**2, 0.2**2, 0.5**2])


def arima(ar, d, ma, observation_sd=0.0, initial_sd=3.0):
    def fit(y):
        oracle = sm.SARIMAX(
            y,
            order=(len(ar), d, len(ma)),
            measurement_error=observation_sd > 0,
            initial_variance=initial_sd**2,
        )
        noise = [observation_sd**2] if observation_sd else []
        return smoothed_by(oracle, [*ar, *ma, *noise, 1.3**2])

    options = {"observation_sd": observation_sd, "initial_sd": initial_sd}
    return fk.models.ARIMA(ar=ar, differences=d, ma=ma, innovation_sd=1.3, **options), fit


SYSTEM = random_system(np.random.default_rng(1), 3, 2, TOTAL)


def general(y):
    oracle = mlemodel.MLEModel(y, k_states=3)
    oracle.ssm.initialize_known(SYSTEM.initial_mean, SYSTEM.initial_cov)
    oracle["selection"] = np.eye(3)
    # statsmodels' entry t moves the state out of step t, and ours into it.
    for name, stack, shift in [
        ("transition", SYSTEM.transition_matrix, -1),
        ("state_cov", SYSTEM.transition_cov, -1),
        ("state_intercept", SYSTEM.transition_offset, -1),
        ("design", SYSTEM.observation_matrix, 0),
        ("obs_cov", SYSTEM.observation_cov, 0),
        ("obs_intercept", SYSTEM.observation_offset, 0),
    ]:
        oracle[name] = np.moveaxis(np.roll(stack, shift, axis=0), 0, -1)
    return smoothed_by(oracle, [])


# The model, statsmodels' fit of it, and how many leading components of the state they share.
CASES = {
    "local level": (fk.models.LocalLevel(0.4, 0.7, 1, 3), local_level, 1),
    "noisy AR": (fk.models.NoisyAR([0.5, 0.3], 0.8, 0.6), noisy_ar, 1),
    "regression": (
        fk.models.DynamicRegression(REGRESSORS, [0.1, 0.2], 0.5, [0, 1], 2),
        regression,
        2,
    ),
    "ARMA(2, 1)": (*arima([0.5, -0.3], 0, [0.4]), 2),
    "MA(2)": (*arima([], 0, [0.4, 0.2]), 3),
    "ARIMA(1, 1, 1)": (*arima([0.6], 1, [-0.3]), 3),
    "ARIMA(3, 2, 0)": (*arima([0.3, 0.2, -0.1], 2, []), 5),
    "noisy ARIMA": (*arima([0.6], 1, [0.3], observation_sd=0.5), 3),
    "time-varying": (SYSTEM.model(), general, 3),
}


@pytest.mark.parametrize("gaps", [False, True], ids=["whole", "gaps"])
@pytest.mark.parametrize("name", CASES)
def test_kalman_matches_statsmodels(name, gaps):
    model, fit, k = CASES[name]
    y = model.simulate(TOTAL, rng=2)[1]
    if gaps:
        y[np.random.default_rng(3).random(y.shape) < 0.2] = y[0] = y[30:36] = np.nan
    y[N_STEPS:] = np.nan
    oracle = fit(y)
    kalman = fk.Kalman(model, y[:N_STEPS])
    result, smoothed, forecast = kalman.run(), kalman.smooth(), kalman.forecast(HORIZON, 2, rng=4)

    def shared(values):
        return values.reshape(len(values), -1)[:, :k]

    def check(mean, covariance, expected_mean, expected_covariance):
        assert_close(shared(mean), expected_mean.T[:N_STEPS, :k])
        expected = expected_covariance.T[:N_STEPS, :k, :k]
        np.testing.assert_allclose(covariance[:, :k, :k], expected, rtol=1e-8, atol=1e-8)

    summaries = result.summaries
    assert result.log_z == pytest.approx(oracle.llf_obs.sum(), abs=1e-8)
    np.testing.assert_allclose(summaries["log_z"], oracle.llf_obs.cumsum()[:N_STEPS], atol=1e-8)
    filtered = oracle.filtered_state, oracle.filtered_state_cov
    check(summaries["mean"], summaries["covariance"], *filtered)
    check(smoothed.mean, smoothed.covariance, oracle.smoothed_state, oracle.smoothed_state_cov)
    assert_close(shared(forecast.state_mean), oracle.filtered_state.T[N_STEPS:, :k])
    variances = oracle.filtered_state_cov.diagonal()
    assert_close(shared(forecast.state_variance), variances[N_STEPS:, :k])
    assert_close(forecast.observation_mean, oracle.forecasts.T[N_STEPS:].squeeze())
    variances = oracle.forecasts_error_cov.diagonal()
    assert_close(forecast.observation_variance, variances[N_STEPS:].squeeze())


def test_arima_has_the_default_likelihood_of_sarimax_after_its_first_terms():
    model, _ = arima([0.6], 1, [-0.3], initial_sd=1000)
    y = model.simulate(N_STEPS, rng=5)[1]
    log_z = fk.Kalman(model, y).run().summaries["log_z"]
    expected = sm.SARIMAX(y, order=(1, 1, 1)).loglike([0.6, -0.3, 1.3**2])
    assert log_z[-1] - log_z[0] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("d", [0, 1, 2])
def test_the_mean_of_an_arima_is_that_of_its_differences(d):
    options = {"ar": 0.5, "ma": 0.2, "innovation_sd": 1, "mean": 3.0}
    model = fk.models.ARIMA(differences=d, initial_sd=0, **options)
    y = model.simulate(N_STEPS, rng=6)[1]
    differences = np.diff(np.append(np.zeros(d), y), d)
    expected = sm.SARIMAX(differences - 3, order=(1, 0, 1)).loglike([0.5, 0.2, 1])
    assert fk.Kalman(model, y).run().log_z == pytest.approx(expected, rel=1e-8)
