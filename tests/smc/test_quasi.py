"""`SQMC`: its points, its order, its draws, and the filter that they make."""

import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.stats import qmc

import feynkac as fk
from feynkac import distributions as dist
from feynkac.arrays import repeat
from feynkac.collectors import ErrorBars, Moments, Quantiles
from feynkac.engines import clouds
from feynkac.engines.choice import Engine
from feynkac.engines.filters import Keep
from feynkac.engines.quasi.ordering import hilbert_positions, sort_particles
from feynkac.engines.quasi.points import MAX_COORDINATES, Points, _direction_numbers
from feynkac.engines.selection import Selection
from tests.feynman_kac.helpers import grid_log_likelihood, walk
from tests.support import Volatility, assert_mean_matches, assert_same_summaries, assert_unbiased

SLOW = pytest.mark.slow
Y = [0.8, -0.9, np.nan, 1.7, 0.6]
VOLATILITY, LEVEL = Volatility(0, 0.7, 0.6), fk.models.LocalLevel(1, 0.8, 0, 1)
TREND = fk.models.LinearGaussian([[1, 1], [0, 0.5]], np.eye(2), [1, 0], 2, [0, 0], np.eye(2))
CHAIN = fk.models.GaussianHMM([[0.8, 0.2], [0.3, 0.7]], [-1, 1], 1)


def log_likelihoods(feynman_kac, engine, n_runs, n):
    """Those of independent runs, without the cost of building an SQMC for each."""
    options = Selection.of(n, fk.Every(1)), Engine(engine, n)
    runner = fk.SQMC._new_filter(None, feynman_kac, *options)
    start, stop = clouds.FilterState.at_start(n), feynman_kac.n_steps
    runs = (runner.run_to(start, key, stop, Keep()) for key in range(n_runs))
    return np.array([run.state.record[clouds.LOG_Z] for run in runs])


def test_the_points_are_sobols_and_stay_a_net():
    directions = _direction_numbers(6)
    bits = (np.arange(64)[:, None, None] >> np.arange(6)) & 1
    plain = np.bitwise_xor.reduce(bits * directions, axis=-1) / 2**52
    scipys = qmc.Sobol(MAX_COORDINATES, scramble=False).random(64)
    assert set(map(tuple, plain)) == set(map(tuple, scipys))
    points = Points(64)
    points.require(MAX_COORDINATES)
    points.scramble(key=1, t=2)
    assert (np.sort((64 * points.rows).astype(int)) == np.arange(64)).all()
    cells = np.floor(4 * np.array([np.arange(64) / 64, *points.rows[:2]]))
    assert len(set(map(tuple, cells.T))) == 64


def test_each_point_is_uniform():
    points, seen = Points(5), []
    points.require(2)
    for t in range(2000):
        points.scramble(7, t)
        u, v = points.rows[:2, 3]
        seen.append([u, v * v, u * v, u * points.offsets[3]])
    assert_mean_matches(seen, [1 / 2, 1 / 3, 1 / 4, 1 / 4])


@pytest.mark.parametrize(("d", "n_bits"), [(1, 4), (2, 1), (2, 5), (3, 3), (5, 2)])
def test_the_curve_visits_each_cell_from_a_neighbour(d, n_bits):
    cells = np.array(list(itertools.product(range(2**n_bits), repeat=d)))
    positions = np.empty(len(cells), np.int32)
    hilbert_positions(cells.T.astype(np.int32, order="C"), n_bits, positions)
    assert sorted(positions) == list(range(len(cells)))
    assert (abs(np.diff(cells[positions.argsort()], axis=0)).sum(axis=1) == 1).all()


@given(st.lists(st.floats(allow_nan=False, width=32), min_size=1), st.sampled_from([1, 2, 70]))
def test_any_particles_can_be_sorted(values, d):
    states = np.array([np.roll(values, j) for j in range(d)])
    order = np.empty(len(values), np.int64)
    sort_particles(states, np.ones(len(values)), order)
    assert sorted(order) == list(range(len(values)))


@pytest.mark.parametrize("n", [50, 3000, 100_000])
def test_numbers_are_sorted_by_value_whatever_their_units(n):
    values, order = np.random.default_rng(1).normal(size=n), np.empty(n, np.int64)
    sort_particles(np.array([np.ones(n), 5 + 1e-6 * values]), np.ones(n), order)
    assert np.abs(values.argsort().argsort()[order] - np.arange(n)).max() <= 3


FILTERS = {
    "volatility": (
        fk.Bootstrap(VOLATILITY, Y),
        grid_log_likelihood(VOLATILITY, Y, np.linspace(-8, 8, 401)),
    ),
    "vector": (fk.Bootstrap(TREND, Y), fk.Kalman(TREND, Y).run().log_z),
    "finite": (fk.Bootstrap(CHAIN, Y), fk.ForwardBackward(CHAIN, Y).run().log_z),
    "auxiliary": (fk.Auxiliary(LEVEL, Y), fk.Kalman(LEVEL, Y).run().log_z),
}


@pytest.mark.parametrize("name", ["volatility", "vector"])
def test_a_handful_of_particles_are_unbiased(name, engine):
    assert_unbiased(log_likelihoods(FILTERS[name][0], engine, 200, 5), FILTERS[name][1])


@SLOW
@pytest.mark.parametrize("name", FILTERS)
def test_they_are_unbiased_over_many_runs(name, engine):
    n_runs = 4000 if engine == "compiled" else 400
    assert_unbiased(log_likelihoods(FILTERS[name][0], engine, n_runs, 3), FILTERS[name][1])


@pytest.mark.parametrize(("name", "power"), [("volatility", 1.6), ("vector", 1.2)])
def test_the_variance_falls_faster_than_one_over_n(name, power, engine):
    # The log of a ratio of two variances from 30 runs has an sd of 0.4, which is 0.1 in the power.
    few, many = (log_likelihoods(FILTERS[name][0], engine, 30, n) for n in (32, 2048))
    assert few.var() / many.var() > 64**power
    assert_unbiased(many, FILTERS[name][1])


class Drawing(fk.FeynmanKac):
    """One step, whose state is ``draw(rng, n)``."""

    n_steps = 1

    def __init__(self, draw):
        self.draw = draw

    def sample_initial(self, n, rng):
        return self.draw(rng, n)

    def sample_transition(self, t, x_prev, rng):
        return x_prev

    def log_potential(self, t, x_prev, x):
        return 0.0


def drawn(draw, n, engine):
    sqmc = fk.SQMC(Drawing(draw), n_particles=n, engine=engine, rng=1)
    next(sqmc)
    return sqmc.particles


@pytest.mark.parametrize("engine", ["numpy", pytest.param("compiled", marks=SLOW)])
def test_each_draw_is_a_quantile_of_a_stratum(engine):
    def draw(rng, n):
        continuous = [rng.normal(1, 2, n), rng.gamma(0.3, 2, n), rng.uniform(1, 3, n)]
        binomials = [rng.binomial(9, 0.8, n), rng.binomial(500, 0.3, n)]
        return np.column_stack([*continuous, rng.poisson([2, 70], (n, 2)), *binomials])

    laws = [stats.norm(1, 2), stats.gamma(0.3, scale=2), stats.uniform(1, 2)]
    laws += [stats.poisson(2), stats.poisson(70), stats.binom(9, 0.8), stats.binom(500, 0.3)]
    for law, values in zip(laws, np.sort(drawn(draw, 1024, engine).T), strict=True):
        edges = law.ppf(np.arange(1025) / 1024)
        assert ((edges[:-1] <= values) & (values <= edges[1:])).all()


@pytest.mark.parametrize("engine", ["numpy", pytest.param("compiled", marks=SLOW)])
@pytest.mark.parametrize("count", [4, 3 * MAX_COORDINATES])
def test_a_loop_takes_one_coordinate_after_another(count, engine):
    def draw(rng, n):
        body = lambda k, state: [state[0] + rng.normal(size=n)]  # noqa: E731
        return repeat(body, [rng.normal(size=n)], 1, count, rng)[0] / count**0.5

    x = drawn(draw, 4096, engine)
    assert_mean_matches(np.column_stack([x, x * x]), [0, 1])
    assert count > 4 or abs(x.mean()) < 0.1 / 4096**0.5


def test_scipys_laws_draw_by_inversion():
    x = drawn(lambda rng, n: stats.rayleigh.rvs(size=n, random_state=rng), 256, "auto")
    assert len(set(np.floor(256 * stats.rayleigh.cdf(x)))) == 256


REFUSED = {
    "no inverse CDF for rng.permutation": lambda rng, x: rng.permutation(x),
    "a draw has shape": lambda rng, x: x + rng.normal(size=2 * len(x))[::2],
}


@pytest.mark.parametrize("message", REFUSED)
def test_draws_that_cannot_be_inverted_are_refused(message):
    def transition(self, t, x_prev):
        return dist.Simulator(lambda rng: REFUSED[message](rng, x_prev))

    model = walk(lambda x: dist.Normal(x, 1), transition=transition)
    with pytest.raises(fk.ModelError, match=f"step 1.*{message}"):
        fk.SQMC(fk.Bootstrap(model, Y), n_particles=8, rng=1).run()


def test_error_bars_are_refused():
    with pytest.raises(ValueError, match="spread of a few runs"):
        fk.SQMC(FILTERS["volatility"][0], n_particles=8, collectors=[ErrorBars()])


def test_running_streaming_and_resuming_give_the_same_bits(engine, tmp_path):
    def start(y, kind=fk.SQMC):
        options = {"collectors": [Moments(), Quantiles()], "keep_history": True, "engine": engine}
        return kind(fk.Bootstrap(TREND, y), n_particles=50, rng=1, **options)

    whole, streamed, resumed = start(Y), start([]), start([])
    for value in Y[:2]:
        streamed.update(value)
    streamed.save(tmp_path / "run")
    resumed.restore(tmp_path / "run")
    resumed.update(Y[2])
    copied = pickle.loads(pickle.dumps(resumed))
    for value in Y[3:]:
        copied.update(value)
    assert_same_summaries(whole.run(), copied.run())
    assert repr(whole).startswith("SQMC(Bootstrap")
    assert whole.forecast(3, 10, rng=1).states.shape == (10, 3, 2)
    assert fk.smoothing.backward_sample(whole.run().history, 4, rng=1).shape == (4, 5, 2)
    with pytest.raises(fk.CheckpointError):
        start([], fk.SMC).restore(tmp_path / "run")
