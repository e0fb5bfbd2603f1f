"""Kalman where some observations have no noise: right, or else it says that rounding decides."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import feynkac as fk
from feynkac import distributions as dist
from feynkac.errors import DegeneracyWarning
from feynkac.exact import batches
from feynkac.models import ARIMA, LinearGaussian
from tests.exact.oracles import filter_in_decimals

pytestmark = pytest.mark.filterwarnings("error::feynkac.errors.DegeneracyWarning")


def random_roots(seed):
    """Dense, sparse or small-integer matrices, with singular roots of all three covariances."""
    rng = np.random.default_rng(seed)
    d, p = rng.integers(1, 6), rng.integers(1, 5)
    q, r, k = rng.integers(0, d + 1), rng.integers(0, p), rng.integers(0, d + 1)
    matrix = rng.normal(size=(d, d))
    matrix *= rng.uniform(0.3, 1) / np.abs(np.linalg.eigvals(matrix)).max()
    others = [rng.normal(size=shape) for shape in ((d, q), (p, d), (p, r), (d, k))]
    if seed % 3 == 0:
        others = [each * (rng.random(each.shape) < 0.7) for each in others]
    if seed % 5 == 0:
        matrix, others = np.round(2 * matrix) / 4, [np.round(each) for each in others]
    return matrix, *others


def compare_with_decimals(seed, spread, missing, n_steps=30):
    """Check filter, smoother and batch, in units up to 10**±spread. False if Kalman warned."""
    matrix, shocks, sensor, noises, start = roots = random_roots(seed)
    rng, (p, d) = np.random.default_rng(seed), sensor.shape
    gaps = rng.random((n_steps, p)) < missing
    y, log_z, mean, variance, is_news = filter_in_decimals(*roots, gaps, rng)
    u, v = (10 ** rng.uniform(-spread, spread, (size, 1)) for size in (d, p))
    q, r, first = (root @ root.T for root in (u * shocks, v * noises, u * start))
    model = LinearGaussian(u * matrix / u.T, q, v * sensor / u.T, r, u[:, 0], first)
    kalman, log_z = fk.Kalman(model, y * v.T), log_z - (is_news @ np.log(v)).cumsum()
    try:
        found, smoothed = kalman.run().summaries, kalman.smooth()
    except DegeneracyWarning:
        return False
    np.testing.assert_allclose(found["log_z"], log_z, atol=0.01)
    np.testing.assert_allclose(found["mean"] / u.T, mean, atol=0.01)
    np.testing.assert_allclose(found["variance"] / u.T**2, variance, atol=1e-6, rtol=1e-6)
    # Hindsight keeps what was known, and meets each value that was seen without noise.
    is_known, is_exact = variance < 1e-100, ~gaps & ~noises.any(axis=1)
    np.testing.assert_allclose((smoothed.mean / u.T)[is_known], mean[is_known], atol=0.01)
    np.testing.assert_allclose((smoothed.mean / u.T @ sensor.T)[is_exact], y[is_exact], atol=1e-6)
    assert (smoothed.variance / u.T**2 <= variance * (1 + 1e-6) + 1e-9).all()
    laws = [
        batches.Laws(*(part[None].copy() for part in (law.offset, law.cov, law.matrix)))
        for law in model.as_system()
    ]
    total, beliefs = np.zeros(1), np.empty((1, d, 2 + d))
    data = kalman.data_by_column()
    batches.filter_all(batches.Models(*laws), data, beliefs, total, range(n_steps), 1)
    assert total[0] == found["log_z"][-1]
    return True


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from([0, 8]), st.sampled_from([0, 0.15, 0.5]))
def test_random_singular_systems_are_right_or_warned_of(seed, spread, missing):
    compare_with_decimals(seed, spread, missing)


@pytest.mark.slow
def test_few_random_singular_systems_need_the_warning():
    cases = [(seed, 8 * (seed % 2), (0, 0.15, 0.5, 0.5)[seed // 2 % 4]) for seed in range(500)]
    assert np.mean([compare_with_decimals(*case) for case in cases]) > 0.98


def test_a_redundant_sensor_adds_nothing_while_a_variance_dies_away():
    matrix, start = [[-0.5, 0.5, 0], [0, 0, 0], [0.5, 0, 0]], np.array([[-3, 1], [2, 0], [-1, -1]])
    sensor = np.array([[1, 1, 0], [-1, 1, -1], [0, -2, 1]])  # the rows add up to zero
    noises = np.array([[-1, 2], [1, -1], [0, -1]])

    def model(p):
        noise = noises[:p] @ noises[:p].T
        return LinearGaussian(matrix, np.zeros((3, 3)), sensor[:p], noise, 1, start @ start.T)

    y = model(2).simulate(600, rng=1)[1]
    log_z = fk.Kalman(model(3), np.column_stack([y, -y.sum(axis=1)])).run().log_z
    assert log_z == pytest.approx(fk.Kalman(model(2), y).run().log_z, abs=1e-8)


def test_a_certain_zero_whose_terms_cancel_only_up_to_rounding():
    model = LinearGaussian(
        np.eye(3), np.zeros((3, 3)), [1, 1, -1], 0, [0.1, 0.2, 0.3], np.zeros((3, 3))
    )
    assert fk.Kalman(model, np.zeros(3)).run().log_z == 0


def moving_average(theta, sd=1.0, noise=0.0):
    """y = shock + theta * last shock, where the shock before the first is known to be zero."""
    shock = sd**2 * np.diag([1.0, 0.0])
    return LinearGaussian([[0, 0], [1, 0]], shock, [1, theta], noise**2, 0, shock)


@pytest.mark.parametrize(
    "use",
    [
        lambda model, y: fk.Kalman(model, y).run(),
        lambda model, y: fk.Kalman(model, y).smooth(),
        lambda model, y: fk.Kalman(model, y).forecast(1),
        lambda model, y: list(map(fk.Kalman(model).update, y)),
        lambda model, y: fk.Kalman(model, fk.Panel({"a": y[:5], "b": y})).run(),
    ],
    ids=["run", "smooth", "forecast", "update", "panel"],
)
def test_an_unstable_recovery_of_the_shocks_is_warned_of_once(use):
    model = moving_average(1.7)
    with pytest.warns(DegeneracyWarning, match=r"From step [56]\d on.*little noise") as caught:
        use(model, model.simulate(100, rng=1)[1])
    assert len(caught) == 1


def test_a_sampler_warns_of_it_too():
    y, prior = moving_average(1.7).simulate(100, rng=1)[1], {"sd": dist.Uniform(0.5, 2)}
    with pytest.warns(DegeneracyWarning, match="rounding error decides"):
        next(fk.SMC2(lambda sd: moving_average(1.7, sd), prior, y, inner=fk.Kalman, rng=1))


def test_a_little_noise_is_the_cure():
    x, y = moving_average(1.7).simulate(300, rng=1)
    smoothed = fk.Kalman(moving_average(1.7, noise=1e-6), y).smooth()
    np.testing.assert_allclose(smoothed.mean[:250], x[:250], atol=1e-5)


def test_answers_that_rounding_does_not_decide_get_no_warning():
    y = np.random.default_rng(1).normal(size=2000)
    fit = ARIMA(ar=[0.5, 0], ma=[1.7, 0], differences=1, innovation_sd=1, initial_sd=1e7)
    with warnings.catch_warnings(action="error"):
        for model in (moving_average(0.9), moving_average(1), fit):
            assert fk.Kalman(model, y).run().log_z > -1e8
        # Data from elsewhere is very unlikely under the unstable model, to many digits.
        assert fk.Kalman(moving_average(1.7), y[:100]).run().log_z < -1e30
