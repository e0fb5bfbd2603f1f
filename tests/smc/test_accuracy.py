import itertools

import attrs
import numpy as np
import pytest
from scipy import stats

import feynkac as fk
from feynkac import distributions as dist
from tests import support
from tests.support import EXACT, Level, Volatility, assert_mean_matches, assert_unbiased

SERIES = {"nile": Level(), "nile_with_gaps": Level(), "eur_usd": Volatility()}


def runs(feynman_kac, engine, n_runs=30, n_particles=2000, **options):
    results = fk.replicate(
        feynman_kac, n_runs, n_particles=n_particles, engine=engine, rng=1, **options
    )
    assert results[0].engine == engine
    return results


def log_zs(*arguments, **options):
    return [result.log_z for result in runs(*arguments, **options)]


@pytest.mark.slow_for("numpy-eur_usd", "numpy-nile]")
@pytest.mark.parametrize("name", SERIES)
def test_likelihood_and_filtered_means_match_the_exact_ones(engine, name):
    bootstrap = fk.Bootstrap(SERIES[name], getattr(support, name)())
    results = runs(bootstrap, engine, collectors=[fk.collectors.Moments()])
    assert_unbiased([result.log_z for result in results], EXACT[name]["log_likelihood"])
    means = [result.summaries["mean"] for result in results]
    assert_mean_matches(means, EXACT[name]["filtered_mean"], slack=1e-6)


def test_filtered_variances_match_kalman_across_several_blocks(engine):
    y = support.nile()[:20]
    results = runs(
        fk.Bootstrap(Level(), y), engine, n_particles=10_001, collectors=[fk.collectors.Moments()]
    )
    exact = fk.Kalman(support.NILE_MODEL, y).run()
    assert_mean_matches([r.summaries["variance"] for r in results], exact.summaries["variance"])
    assert_unbiased([result.log_z for result in results], exact.log_z)


class StaysPositive(fk.FeynmanKac):
    n_steps = 6

    def sample_initial(self, n, rng):
        return rng.laplace(size=n)

    def sample_transition(self, t, x_prev, rng):
        x_prev += rng.laplace(size=x_prev.shape) + 0 * np.sqrt(x_prev)  # NaN for a dead particle
        return x_prev

    def log_potential(self, t, x_prev, x):
        return np.where(x > 0, 0.0, -np.inf)


@pytest.mark.parametrize("schedule", [fk.Never(), fk.EssBelow(0.5)])
def test_a_users_feynman_kac_model_with_dead_particles(engine, schedule):
    exact = np.log(924 / 4**6)  # Sparre Andersen's formula, C(2n, n) / 4ⁿ
    assert_unbiased(log_zs(StaysPositive(), engine, schedule=schedule), exact)


class Lagged(fk.StateSpaceModel):
    """y_t = x_t − x_{t−1}/2 + y_{t−1}/3 + noise, and x_t moves with y_{t−1} too."""

    def initial(self):
        return dist.Normal(0, 1)

    def transition(self, t, x_prev, y_prev=None):
        return dist.Normal(0.8 * x_prev + 0.2 * y_prev, 1)

    def observation(self, t, x, x_prev=None, y_prev=None):
        return dist.Normal(x if x_prev is None else x - x_prev / 2 + y_prev / 3, 1)


def lagged_covariance(n_steps):
    """Of (x_0, y_0, x_1, y_1, …), each written as a combination of independent normals."""
    noise = iter(np.eye(2 * n_steps))
    rows = [x := next(noise), y := x + next(noise)]
    for _ in range(1, n_steps):
        x_prev, x = x, 0.8 * x + 0.2 * y + next(noise)
        rows += [x, y := x - x_prev / 2 + y / 3 + next(noise)]
    return np.array(rows) @ np.array(rows).T


@pytest.mark.slow_for("numpy")
def test_x_prev_and_y_prev_in_filters_simulations_and_forecasts(engine):
    y, cov = np.array([1.0, 2.5, -0.5, 1.5]), lagged_covariance(6)[1::2, 1::2]
    exact = stats.multivariate_normal(cov=cov[:4, :4]).logpdf(y)
    assert_unbiased(log_zs(fk.Bootstrap(Lagged(), y), engine), exact)
    smc = fk.SMC(fk.Bootstrap(Lagged(), y), n_particles=200_000, engine=engine, rng=2)
    smc.run()
    ahead = smc.forecast(2, n_draws=2000, rng=3).observations
    assert_mean_matches(ahead, cov[4:, :4] @ np.linalg.solve(cov[:4, :4], y))
    last = [Lagged().simulate(3, rng=seed)[1][-1] for seed in range(1000)]
    assert_mean_matches(np.square(last), cov[2, 2])


class Switching(fk.StateSpaceModel):
    moves = np.array([[0.9, 0.1], [0.3, 0.7]])
    rates = np.array([1.0, 6.0])

    def initial(self):
        return dist.Categorical([0.5, 0.5])

    def transition(self, t, x_prev):
        return dist.Categorical(self.moves[x_prev])

    def observation(self, t, x):
        return dist.Poisson(self.rates[x])


def test_integer_states_stay_integers_and_match_enumeration(engine):
    y, model = [0, 5, 7, 1, 2], Switching()
    paths = np.array(list(itertools.product([0, 1], repeat=5)))
    joint = model.moves[paths[:, :-1], paths[:, 1:]].prod(1) * stats.poisson.pmf(
        y, model.rates[paths]
    ).prod(1)
    results = runs(fk.Bootstrap(model, y), engine, keep_history=True)
    assert_unbiased([result.log_z for result in results], np.log(joint.sum() / 2))
    assert results[0].history.particles.dtype == model.simulate(3)[0].dtype == np.int64


@attrs.frozen
class Pair(fk.StateSpaceModel):
    a: np.ndarray

    def initial(self):
        return dist.MultivariateNormal([0, 0], np.eye(2))

    def transition(self, t, x_prev):
        return dist.MultivariateNormal(x_prev @ self.a.T, [[1, 0.5], [0.5, 1]])

    def observation(self, t, x):
        return dist.Product(dist.Normal(x[:, 0], 1), dist.Normal(x[:, 0] + x[:, 1], 2))


def test_vector_states_with_partly_missing_observations(engine):
    a = np.array([[0.9, 0.2], [-0.1, 0.5]])
    y = Pair(a).simulate(8, rng=1)[1]
    y[2], y[4, 0], y[5, 1] = np.nan, np.nan, np.nan
    system = a, [[1, 0.5], [0.5, 1]], [[1, 0], [1, 1]], np.diag([1, 4]), [0, 0], np.eye(2)
    exact = fk.Kalman(fk.models.LinearGaussian(*system), y).run()
    results = runs(fk.Bootstrap(Pair(a), y), engine, collectors=[fk.collectors.Moments()])
    assert_unbiased([result.log_z for result in results], exact.log_z)
    assert_mean_matches([result.summaries["mean"] for result in results], exact.summaries["mean"])


@pytest.mark.slow_except("numpy-options1")
@pytest.mark.parametrize(
    "options",
    [
        {"priority": lambda weights, x: np.sqrt(weights) * (1 + (x > 1100))},
        {"priority": 0.0},
        {"resampling": lambda weights, n, rng: rng.choice(len(weights), n, p=weights)},
    ],
)
def test_users_priorities_and_schemes_are_unbiased_with_few_particles(engine, options):
    y = support.nile()[:4]
    exact = fk.Kalman(support.NILE_MODEL, y).run().log_z
    assert_unbiased(
        log_zs(fk.Bootstrap(Level(), y), engine, 1000, 5, schedule=fk.Every(1), **options), exact
    )
