import attrs
import numpy as np
import pytest
from scipy import stats

import feynkac as fk
from feynkac import distributions as dist
from feynkac.errors import DataError, ModelError
from feynkac.models import ARIMA, DynamicRegression, LinearGaussian, LocalLevel, NoisyAR
from tests import support
from tests.exact.oracles import assert_close, random_system

either = pytest.mark.parametrize("kind", [fk.ExtendedKalman, fk.UnscentedKalman])
RNG = np.random.default_rng(0)
LINEAR = {
    "level": LocalLevel(0.4, 0.7, 1000, 3),
    "small": LocalLevel(1e-8, 1e-8, 0, 1e-7),
    "large": LocalLevel(1e8, 1e8, 0, 1e9),
    "known start": LocalLevel(1, 1, 0, 0),
    "constant": LocalLevel(0, 0, 0.1, 1),
    "one by one": LinearGaussian([[0.9]], 1, [[2]], 1, 0, 1),
    "AR": NoisyAR([0.5, 0.3], 0.8, 0.6, mean=5),
    "ARIMA": ARIMA(ar=0.6, differences=1, ma=0.4, innovation_sd=1, initial_sd=1000),
    "regression": DynamicRegression(RNG.normal(size=(40, 2)), [0, 0.2], 0.5, 1, 100),
    "general": random_system(RNG, 4, 2, 40).model(),
    "singular": random_system(RNG, 3, 3, 40, state_rank=1, noise_rank=2).model(),
}


@either
@pytest.mark.parametrize("name", LINEAR)
def test_a_linear_model_gives_the_kalman_filter(kind, name):
    model = LINEAR[name]
    y = model.simulate(40, rng=1)[1]
    y[np.random.default_rng(2).random(y.shape) < 0.2] = np.nan
    exact, approximate = fk.Kalman(model, y), kind(model, y)
    result = approximate.run()
    assert result.engine == "numpy"
    for summary, values in exact.run().summaries.items():
        assert_close(result.summaries[summary], values)
    assert_close(approximate.smooth().mean, exact.smooth().mean)
    assert_close(approximate.smooth().covariance, exact.smooth().covariance)


@either
def test_a_users_local_level_on_the_nile(kind):
    log_z = kind(support.Level(), support.nile_with_gaps()).run().log_z
    assert log_z == pytest.approx(support.EXACT["nile_with_gaps"]["log_likelihood"], abs=1e-6)


def swing(x):
    return np.stack([x[..., 0] + 0.3 * x[..., 1], x[..., 1] - 0.3 * np.sin(x[..., 0])], axis=-1)


def seen(x):
    return np.sin(x[..., :1]) + 0.1 * x[..., 1:] ** 2


class Pendulum(fk.StateSpaceModel):
    def initial(self):
        return dist.Product(dist.Normal(1, 0.5), stats.norm(0, 0.5))

    def transition(self, t, x_prev):
        return dist.MultivariateNormal(swing(x_prev), 0.01 * np.eye(2))

    def observation(self, t, x):
        return dist.Normal(seen(x)[:, 0], 0.2)


def by_tangent(function, mean, cov):
    slope = function(mean + 1e-20j * np.eye(2)).imag.T * 1e20
    return function(mean), slope @ cov @ slope.T, cov @ slope.T


def by_sigma_points(function, mean, cov):
    shifts = np.linalg.cholesky(3 * cov).T
    shifts, weights = np.vstack([[0, 0], shifts, -shifts]), np.array([2, 1, 1, 1, 1]) / 6
    values = function(mean + shifts)
    gaps = values - weights @ values
    return weights @ values, weights * gaps.T @ gaps, weights * shifts.T @ gaps


@pytest.mark.parametrize(
    ("kind", "push"), [(fk.ExtendedKalman, by_tangent), (fk.UnscentedKalman, by_sigma_points)]
)
def test_a_pendulum_follows_the_textbook_recursions(kind, push):
    y = Pendulum().simulate(30, rng=3)[1]
    mean, cov, log_z, means, backward = np.array([1.0, 0]), 0.25 * np.eye(2), 0, [], []
    for t in range(30):
        if t:
            mean, cov, cross = push(swing, mean, cov)
            cov = cov + 0.01 * np.eye(2)
            backward.append((mean, cross @ np.linalg.inv(cov)))
        expected, variance, cross = push(seen, mean, cov)
        variance = variance.item() + 0.04
        log_z += stats.norm.logpdf(y[t], expected.item(), np.sqrt(variance))
        mean, cov = mean + cross @ (y[t] - expected) / variance, cov - cross @ cross.T / variance
        means.append(mean)
    smoothed = [mean]
    for filtered, (predicted, gain) in zip(means[-2::-1], backward[::-1], strict=True):
        smoothed.insert(0, filtered + gain @ (smoothed[0] - predicted))
    approximate = kind(Pendulum(), y)
    assert approximate.run().log_z == pytest.approx(log_z, abs=1e-8)
    assert_close(approximate.run().summaries["mean"], np.array(means))
    assert_close(approximate.covariance, cov)
    assert_close(approximate.smooth().mean, np.array(smoothed))


class Feedback(support.Level):
    def transition(self, t, x_prev, y_prev=None):
        return dist.Normal(x_prev + 0.2 * y_prev, 1)

    def observation(self, t, x, y_prev=None):
        return dist.Normal(x if y_prev is None else x - 0.5 * y_prev, 1)


@either
def test_the_previous_observation_acts_as_an_offset(kind):
    y = np.array([0.3, -1, 2, 0.5])
    lagged = np.append(0, y[:-1])
    offsets = {"transition_offset": 0.2 * lagged, "observation_offset": -0.5 * lagged}
    expected = fk.Kalman(LinearGaussian(1, 1, 1, 1, 0, 1, **offsets), y).run().log_z
    model = Feedback(initial_mean=0, initial_sd=1)
    assert kind(model, y).run().log_z == pytest.approx(expected, abs=1e-8)
    with pytest.raises(ModelError, match="At step 2"):
        kind(model, [1, None, 1]).run()


class Lagged(support.Level):
    def observation(self, t, x, x_prev=None):
        return dist.Normal(x if x_prev is None else x - x_prev, 1)


class Counts(support.Level):
    def observation(self, t, x):
        return dist.Poisson(x**2)


class Widening(support.Level):
    def transition(self, t, x_prev):
        return dist.MultivariateNormal(np.column_stack([x_prev, x_prev]), np.eye(2))


@attrs.frozen
class Driven(support.Level):
    drive: tuple = (1.0,)

    def observation(self, t, x):
        return dist.Normal(x + np.array(self.drive)[t], 1)


@either
@pytest.mark.parametrize(
    ("model", "data", "error", "message"),
    [
        (Lagged(), [1, 2], ModelError, "names x_prev"),
        (Counts(), [1, 2], ModelError, r"step 0.*observation\(\) returned a Poisson.*SMC"),
        (Widening(), [1, 2], ModelError, r"step 1.*describes 2 value"),
        (Driven(), [1, 2], DataError, "row 1.*covariate"),
        (support.Level(), [[1, 2]], DataError, "2 column"),
    ],
)
def test_what_cannot_be_served_is_named(kind, model, data, error, message):
    with pytest.raises(error, match=message):
        kind(model, data).run()
