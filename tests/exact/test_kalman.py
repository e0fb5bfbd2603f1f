import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import feynkac as fk
from feynkac import distributions as dist
from feynkac.errors import DataError, ModelError
from feynkac.models import ARIMA, DynamicRegression, LinearGaussian, LocalLevel
from tests import support
from tests.exact.oracles import Dense, assert_close, random_system

NILE = LocalLevel(**attrs.asdict(support.Level()))


@pytest.mark.parametrize("name", ["nile", "nile_with_gaps"])
def test_the_nile(name):
    kalman, exact = fk.Kalman(NILE, getattr(support, name)()), support.EXACT[name]
    result, smoothed = kalman.run(), kalman.smooth()
    assert result.engine == "compiled"
    assert result.log_z == pytest.approx(exact["log_likelihood"], abs=1e-6)
    np.testing.assert_allclose(result.summaries["mean"], exact["filtered_mean"], atol=1e-6)
    np.testing.assert_allclose(smoothed.mean, exact["smoothed_mean"], atol=1e-6)
    np.testing.assert_allclose(smoothed.variance, exact["smoothed_variance"], atol=1e-6)


def compare_with_dense(seed, d, p, n_steps, ranks, missing):
    rng = np.random.default_rng(seed)
    state_rank, noise_rank, initial_rank = ranks
    system = random_system(
        rng, d, p, n_steps, state_rank=state_rank, noise_rank=noise_rank, initial_rank=initial_rank
    )
    dense = Dense(system)
    y = dense.draw_data(rng)
    y[rng.random(y.shape) < missing] = np.nan
    log_z, mean, covariance = dense.given(y)
    kalman = fk.Kalman(system.model(), y)
    smoothed = kalman.smooth()
    assert kalman.run().log_z == pytest.approx(log_z, abs=1e-6)
    np.testing.assert_allclose(smoothed.mean, mean, atol=1e-6)
    np.testing.assert_allclose(smoothed.covariance, dense.blocks(covariance), atol=1e-6)
    np.testing.assert_allclose(kalman.mean, mean[-1], atol=1e-6)
    np.testing.assert_allclose(kalman.covariance, dense.blocks(covariance)[-1], atol=1e-6)


@settings(max_examples=200)
@given(
    seed=st.integers(0, 10**6),
    d=st.integers(1, 4),
    p=st.integers(1, 3),
    n_steps=st.integers(2, 6),
    ranks=st.tuples(*[st.sampled_from([None, 0, 1, 2])] * 3),
    missing=st.sampled_from([0, 0.3, 0.8]),
)
@pytest.mark.filterwarnings("ignore:The data has no observed value")
def test_random_systems_match_one_dense_gaussian(seed, d, p, n_steps, ranks, missing):
    compare_with_dense(seed, d, p, n_steps, ranks, missing)


@pytest.mark.parametrize(
    "case",
    [
        # Rounding error must not be taken for a variance,
        (616, 3, 3, 2, (0, 0, 2), 0),
        (6347, 2, 3, 4, (None, 0, 2), 0),
        (7248, 2, 3, 8, (0, 2, 2), 0),
        (6778, 1, 2, 7, (0, 1, None), 0.3),
        # nor a variance for rounding error, where they span thirty orders of magnitude.
        (2, 30, 1, 20, (1, 0, None), 0),
        (7563, 5, 3, 4, (None, 0, 1), 0),
        (1, 3, 60, 4, (None, None, None), 0.3),
    ],
)
def test_systems_that_are_hard_on_rounding(case):
    compare_with_dense(*case)


def test_a_filter_that_has_settled_gives_the_bits_of_one_that_recomputes():
    model = ARIMA(ar=[0.5, 0.2], ma=0.3, innovation_sd=1, observation_sd=2)
    y = model.simulate(600, rng=1)[1]
    y[200:450] = y[590] = np.nan
    stepped = fk.Kalman(model, y)
    log_zs = [step.log_z for step in stepped]
    whole = fk.Kalman(model, y).run().summaries
    assert whole["log_z"].tolist() == log_zs
    np.testing.assert_array_equal(whole["covariance"], stepped.run().summaries["covariance"])


def test_a_law_that_changes_after_the_filter_has_settled():
    noise = np.append(np.ones(200), 1e12)
    variances = fk.Kalman(LinearGaussian(1, 1, 1, noise, 0, 1), noise).run().summaries["variance"]
    np.testing.assert_allclose(variances[-2:], (np.sqrt(5) + np.array([-1, 1])) / 2)


@pytest.mark.parametrize("state_rank", [None, 1])
def test_paths_have_the_joint_smoothing_law(state_rank):
    rng = np.random.default_rng(1)
    system = random_system(rng, 2, 1, 5, state_rank=state_rank)
    dense = Dense(system)
    y = dense.draw_data(rng)
    kalman = fk.Kalman(system.model(), y)
    paths = kalman.draw_paths(20_000, 4, rng)
    y[4] = np.nan
    _, mean, covariance = dense.given(y)
    support.assert_mean_matches(paths, mean[:4])
    gaps = (paths - mean[:4]).reshape(-1, 8)
    support.assert_mean_matches(gaps[:, :, None] * gaps[:, None, :], covariance[:8, :8])
    last = kalman.draw_states(kalman.filter_belief(kalman.first_belief(), 0, 4)[0], 20_000, rng)
    support.assert_mean_matches(last, mean[3])
    support.assert_mean_matches((last - mean[3]) ** 2, covariance.diagonal()[6:8])


def test_forecast_draws_have_the_exact_moments():
    model = random_system(np.random.default_rng(2), 2, 2, 9).model()
    forecast = fk.Kalman(model, model.simulate(6, rng=3)[1]).forecast(3, 20_000, rng=4)
    for name in ("state", "observation"):
        draws, mean = getattr(forecast, f"{name}s"), getattr(forecast, f"{name}_mean")
        support.assert_mean_matches(draws, mean)
        support.assert_mean_matches((draws - mean) ** 2, getattr(forecast, f"{name}_variance"))


def test_a_forecast_with_no_data_starts_from_the_initial_law():
    forecast = fk.Kalman(LocalLevel(1, 2, 5, 3)).forecast(3, rng=1)
    np.testing.assert_allclose(forecast.observation_variance, [13, 14, 15])
    table = forecast.to_pandas()
    np.testing.assert_allclose(table["state_upper"], stats.norm.ppf(0.975, 5, np.sqrt([9, 10, 11])))


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_scaling_the_data_scales_the_answer(scale):
    def fit(unit):
        model = ARIMA(ar=0.5, differences=1, ma=0.4, innovation_sd=unit, initial_sd=1e3 * unit)
        kalman = fk.Kalman(model, unit * support.nile_with_gaps() / 100)
        return kalman.run().log_z, kalman.smooth()

    (log_z, smoothed), (scaled_log_z, scaled) = fit(1), fit(scale)
    assert scaled_log_z == pytest.approx(log_z - 60 * np.log(scale), abs=1e-8)
    assert_close(scaled.mean / scale, smoothed.mean)
    assert_close(scaled.variance / scale**2, smoothed.variance)


def test_components_may_have_very_different_units():
    rng = np.random.default_rng(5)
    system, units = random_system(rng, 2, 2, 20), np.array([1e-8, 1e8])
    y, squares = Dense(system).draw_data(rng), np.outer(units, units)
    factors = units[:, None] / units, squares, units[:, None] / units, squares
    rescaled = type(system)(*map(np.multiply, system, (*factors, units, squares, units, units)))
    kalman, other = fk.Kalman(system.model(), y), fk.Kalman(rescaled.model(), y * units)
    assert other.run().log_z == pytest.approx(kalman.run().log_z, abs=1e-8)
    assert_close(other.smooth().covariance / squares, kalman.smooth().covariance)


@pytest.mark.parametrize("initial_sd", [1e6, 1e10, 1e15, 1e50])
def test_a_nearly_diffuse_start_gives_least_squares(initial_sd):
    rng = np.random.default_rng(6)
    regressors, y = rng.normal(size=(30, 3)), rng.normal(size=30)
    smoothed = fk.Kalman(DynamicRegression(regressors, 0, 1, 0, initial_sd), y).smooth()
    assert_close(smoothed.mean, np.tile(np.linalg.lstsq(regressors, y)[0], (30, 1)))
    assert_close(smoothed.covariance[0], np.linalg.inv(regressors.T @ regressors))


@given(
    seed=st.integers(0, 10**6),
    orders=st.tuples(st.integers(0, 4), st.integers(1, 3), st.integers(0, 4)),
    initial_sd=st.sampled_from([1e7, 1e10, 1e20]),
)
def test_a_nearly_diffuse_arima_has_the_likelihood_of_its_differences(seed, orders, initial_sd):
    rng, (p, d, q) = np.random.default_rng(seed), orders
    arma = ARIMA(ar=rng.uniform(-1, 1, p) / (p + 0.1), ma=rng.normal(size=q), innovation_sd=1)
    y = rng.normal(size=100)
    model = attrs.evolve(arma, differences=d, initial_sd=initial_sd)
    log_z = fk.Kalman(model, y).run().summaries["log_z"]
    expected = fk.Kalman(arma, np.diff(y, d)).run().log_z
    assert log_z[-1] - log_z[d - 1] == pytest.approx(expected, rel=1e-8)


@given(seed=st.integers(0, 10**6), d=st.integers(1, 3), initial_sd=st.sampled_from([1e7, 1e20]))
def test_smoothing_an_arima_with_gaps_has_a_diffuse_limit(seed, d, initial_sd):
    rng = np.random.default_rng(seed)
    options = {"ar": rng.uniform(-0.4, 0.4, 2), "ma": rng.normal(size=2), "innovation_sd": 1}
    y = np.where(rng.random(30) < 0.2, np.nan, rng.normal(size=30))
    vague, diffuse = (
        fk.Kalman(ARIMA(differences=d, initial_sd=sd, **options), y).smooth()
        for sd in (1e5, initial_sd)
    )
    assert_close(diffuse.mean, vague.mean, 1e-6)
    assert_close(diffuse.covariance, vague.covariance, 1e-6)


def test_smoothing_a_long_moving_average_is_stable():
    # The filter's variance decays to nothing, and the textbook smoother's gain is 1 / 0.5.
    model = ARIMA(ma=0.5, innovation_sd=1)
    y = model.simulate(2000, rng=7)[1]
    short, long = (fk.Kalman(model, y[:stop]).smooth() for stop in (60, 2000))
    assert_close(long.mean[:20], short.mean[:20])
    assert_close(long.variance[:20], short.variance[:20])
    assert long.variance[0, 1] == pytest.approx(0.5**4 * (1 - 0.5**2))


def test_a_million_steps():
    rng = np.random.default_rng(8)
    y = rng.normal(size=10**6).cumsum() + rng.normal(size=10**6)
    kalman = fk.Kalman(LocalLevel(1, 1, 0, 1), y)
    result = kalman.run()
    assert kalman.variance == pytest.approx((np.sqrt(5) - 1) / 2, rel=1e-12)
    increments = np.diff(result.summaries["log_z"])[100:]
    support.assert_mean_matches(increments, -stats.norm(0, (1 + np.sqrt(5)) / 2).entropy())
    assert kalman.smooth().variance[500_000] == pytest.approx(1 / np.sqrt(5), rel=1e-12)


def test_one_observation_that_is_a_far_outlier():
    result = fk.Kalman(LocalLevel(1, 3, 0, 4), [250.0]).run()
    assert result.log_z == pytest.approx(stats.norm.logpdf(250, 0, 5))


def test_an_all_missing_series_keeps_the_prior():
    kalman = fk.Kalman(LocalLevel(1, 1, 2, 1), [None] * 3)
    with pytest.warns(UserWarning, match="no observed value"):
        log_z, smoothed = kalman.run().log_z, kalman.smooth()
    assert log_z == 0
    np.testing.assert_allclose(smoothed.variance, [1, 2, 3])


def test_a_certain_observation_adds_nothing_even_where_it_is_zero():
    angle = np.pi / 4
    turn = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    model = LinearGaussian(turn, np.zeros((2, 2)), [1, 0], 0, [0.3, 0.1], np.eye(2))
    log_z = fk.Kalman(model, np.cos(angle * np.arange(1000))).run().summaries["log_z"]
    assert log_z[-1] == log_z[1] != log_z[0]


@pytest.mark.slow
@given(st.integers(0, 10**6))
def test_rounding_does_not_build_up_in_what_is_certain(seed):
    # One shock drives two components, both seen exactly, so the second is always certain.
    rng = np.random.default_rng(seed)
    (matrix, sensor), shock = rng.normal(size=(2, 2, 2)), rng.normal(size=2)
    matrix *= 0.8 / np.abs(np.linalg.eigvals(matrix)).max()
    model = LinearGaussian(matrix, np.outer(shock, shock), sensor, np.zeros((2, 2)), 0, np.eye(2))
    x, y = model.simulate(200, rng=rng)
    assert_close(fk.Kalman(model, y).smooth().mean, x)


@pytest.mark.slow
@given(st.integers(0, 10**6), st.integers(2, 5), st.integers(0, 1), st.booleans())
def test_more_exact_observations_than_shocks_with_a_hidden_state(seed, d, n_shocks, has_gaps):
    rng = np.random.default_rng(seed)
    matrix, shocks = rng.normal(size=(d, d)), rng.normal(size=(d, n_shocks))
    matrix *= 0.8 / np.abs(np.linalg.eigvals(matrix)).max()
    sensor = rng.normal(size=(2, d))
    model = LinearGaussian(matrix, shocks @ shocks.T, sensor, np.zeros((2, 2)), 0, np.eye(d))
    x, y = model.simulate(300, rng=rng)
    y[has_gaps & (rng.random(y.shape) < 0.1)] = np.nan
    found = fk.Kalman(model, y).run().summaries
    is_known = found["variance"] == 0
    assert is_known[-50:].mean() > 0.5
    np.testing.assert_allclose(found["mean"][is_known], x[is_known], atol=1e-6)


def test_an_impossible_observation_is_named_and_the_earlier_steps_are_kept():
    kalman = fk.Kalman(LocalLevel(0, 0, 0, 1), [0.3, 0.3, 0.3001, 0.3])
    for action in (kalman.run, kalman.smooth):
        with pytest.raises(DataError, match=r"row 2.*0\.3001 is impossible"):
            action()
    assert (kalman.mean, kalman.variance) == (0.3, 0)
    belief, increments = kalman.filter_belief(kalman.first_belief(), 0, 4)
    assert increments[1:].tolist() == [0, -np.inf, -np.inf]
    assert np.isfinite(belief).all()


@pytest.mark.parametrize("last", [None, 1.0])
def test_overflow_is_named(last):
    with pytest.raises(ModelError, match=r"At step 2.*overflowed"):
        fk.Kalman(LinearGaussian(1e100, 1, 1, 1, 0, 1), [None, None, last]).run()


def test_other_models_are_pointed_to_other_filters():
    with pytest.raises(ModelError, match=r"not Level.*ExtendedKalman.*UnscentedKalman.*SMC"):
        fk.Kalman(support.Level(), [1.0])
    with pytest.raises(ModelError, match="Call the class"):
        fk.Kalman(LocalLevel, [1.0])


def test_a_subclass_is_served_unless_it_overrides_a_law():
    class Renamed(LocalLevel):
        pass

    class Robust(LocalLevel):
        def observation(self, t, x):
            return dist.StudentT(3, x, self.observation_sd)

    assert fk.Kalman(Renamed(1, 1, 0, 1), [1.0]).run().summaries["mean"] == 0.5
    with pytest.raises(ModelError, match=r"Robust overrides observation\(\)"):
        fk.Kalman(Robust(1, 1, 0, 1), [1.0])


def test_short_covariates_are_refused():
    model = DynamicRegression([1, 2, 3], 1, 1, 0, 1)
    kalman = fk.Kalman(model, [1, 2, 3])
    for action in (
        lambda: fk.Kalman(model, [1, 2, 3, 4]),
        lambda: kalman.forecast(1),
        lambda: kalman.update(4),
    ):
        with pytest.raises(DataError, match="has 3 rows, but 4 are needed"):
            action()


def test_the_data_must_be_as_wide_as_the_model():
    model = LinearGaussian([[1]], 1, [[1], [2]], np.eye(2), 0, 1)
    for data in (np.ones((2, 5)), np.ones(5)):
        with pytest.raises(DataError, match=r"2 value\(s\) a step.*transposing"):
            fk.Kalman(model, data)
    kalman = fk.Kalman(model)
    kalman.update(None)
    with pytest.raises(DataError, match="3 column"):
        kalman.update([1, 2, 3])
    assert kalman.update([1, 2]).log_z == fk.Kalman(model, [[None, None], [1, 2]]).run().log_z


def test_a_checkpoint_of_other_matrices_is_refused(tmp_path):
    fk.Kalman(LinearGaussian(0.9, 1, 1, 1, 0, 1), [1.0]).save(tmp_path / "run")
    with pytest.raises(fk.errors.CheckpointError, match=r"transition_matrix was 0\.9"):
        fk.Kalman(LinearGaussian(0.8, 1, 1, 1, 0, 1), [1.0]).restore(tmp_path / "run")
