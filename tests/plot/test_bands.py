import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import feynkac as fk
from feynkac.collectors import Moments, Predictions, Quantiles
from tests.plot.drawn import LEVEL, NILE, artist, band, quantiles, regression, ticks


def run(*collectors, data=NILE):
    smc = fk.SMC(
        fk.Bootstrap(LEVEL, data), n_particles=300, collectors=collectors, engine="numpy", rng=1
    )
    return smc.run()


def test_kalman_bands_are_normal_intervals_at_the_datas_dates():
    result, mine = fk.Kalman(LEVEL, NILE).run(), plt.subplots()[1]
    ax = fk.plot.states(result, data=NILE, truth=NILE.values + 1, ax=mine)
    mean, sd = result.summaries["mean"], result.summaries["variance"] ** 0.5
    assert ax is mine
    assert_array_equal(artist(ax, "mean").get_xdata(), NILE.dates)
    assert_array_equal(artist(ax, "mean").get_ydata(), mean)
    assert_allclose(band(ax, "50 %"), stats.norm.interval(0.5, mean, sd))
    assert_allclose(band(ax, "95 %"), stats.norm.interval(0.95, mean, sd))
    assert_array_equal(artist(ax, "data").get_ydata(), NILE.values)
    assert_array_equal(artist(ax, "truth").get_ydata(), NILE.values + 1)


def test_a_history_gives_weighted_quantiles(filtered):
    x, w = filtered.history.particles, filtered.history.weights
    for source in (filtered, filtered.history):
        ax = fk.plot.states(source, levels=0.8)
        assert_allclose(band(ax, "80 %"), quantiles(x, w, [0.1, 0.9]))
        assert_allclose(artist(ax, "mean").get_ydata(), (w * x).sum(axis=1))
        assert_array_equal(artist(ax, "mean").get_xdata(), NILE.dates)


def test_bands_from_moments_do_not_claim_a_probability(fit):
    result = run(Moments())
    mean, sd = result.summaries["mean"], result.summaries["variance"] ** 0.5
    assert_allclose(band(fk.plot.states(result), "± 1.96 sd"), stats.norm.interval(0.95, mean, sd))
    line = artist(fk.plot.states(fit, component=1), "mean")
    assert_array_equal(line.get_ydata(), fit.summaries["mean"][:, 1])


def test_collected_quantiles_are_paired_and_named_by_their_levels():
    result = run(Quantiles([0.95, 0.5, 0.05, 0.2, 0.7]), Predictions([0.1, 0.9]))
    result = pickle.loads(pickle.dumps(result))
    found, ax = result.summaries["quantiles"].T, fk.plot.states(result)
    assert_array_equal(band(ax, "90 %"), found[[2, 0]])
    assert_array_equal(band(ax, "20–70 %"), found[[3, 4]])
    assert_array_equal(artist(ax, "median").get_ydata(), found[1])
    assert len(fk.plot.states(result, levels=0.9).collections) == 1
    predicted = fk.plot.states(result, prefix="predicted_")
    assert_array_equal(band(predicted, "80 %"), result.summaries["predicted_quantiles"].T)
    with pytest.raises(ValueError, match=r"also need \[0.25, 0.75\]"):
        fk.plot.states(result, levels=0.5)


def test_smc2_knows_the_levels_of_its_quantiles(prior):
    collectors = [Quantiles([0.1, 0.9], function=lambda x: x[:, 0], prefix="a_")]
    fit = fk.SMC2(
        regression, prior, [2, 3], n_theta=50, inner=fk.Kalman, collectors=collectors, rng=1
    ).run()
    assert_array_equal(
        band(fk.plot.states(fit, prefix="a_"), "80 %"), fit.summaries["a_quantiles"].T
    )


def test_a_component_of_a_smoothed_vector_and_of_the_truth():
    model = regression(0.5, [0, 3])
    x, y = model.simulate(12, rng=1)
    smoothed = fk.Kalman(model, y).smooth()
    ax = fk.plot.states(smoothed, component=1, truth=x)
    expected = stats.norm.interval(0.95, smoothed.mean[:, 1], smoothed.variance[:, 1] ** 0.5)
    assert_allclose(band(ax, "95 %"), expected)
    assert_array_equal(artist(ax, "truth").get_ydata(), x[:, 1])
    assert ax.get_ylabel() == "state[1]"
    for component, message in [(None, "component=, from 0 to 1"), (2, "range"), (-1, "at least")]:
        with pytest.raises(ValueError, match=message):
            fk.plot.states(smoothed, component=component)


@settings(max_examples=10)
@given(n=st.integers(1, 20), n_steps=st.integers(1, 6), eighths=st.integers(1, 7))
def test_paths_of_any_shape_give_their_quantiles(n, n_steps, eighths):
    paths, mass = np.random.default_rng(n).normal(size=(n, n_steps)), eighths / 8
    expected = np.quantile(paths, [0.5 - mass / 2, 0.5 + mass / 2], axis=0, method="inverted_cdf")
    assert_allclose(band(fk.plot.states(paths, levels=mass), f"{100 * mass:g} %"), expected)


def test_paths_take_their_dates_from_the_index_or_the_data():
    paths = np.zeros((3, 100))
    for options in ({"index": NILE.dates}, {"data": NILE}, {"data": NILE.to_pandas()}):
        assert_array_equal(artist(fk.plot.states(paths, **options), "mean").get_xdata(), NILE.dates)


def test_sources_share_axes_under_their_labels():
    kalman = fk.Kalman(LEVEL, NILE)
    ax = fk.plot.states(kalman.run(), label="filtered", data=NILE)
    fk.plot.states(kalman.smooth(), label="smoothed", data=NILE, ax=ax)
    assert [text.get_text() for text in ax.get_legend().texts] == ["filtered", "data", "smoothed"]
    assert artist(ax, "filtered").get_color() != artist(ax, "smoothed").get_color()


def test_what_is_missing_or_wrong_is_named_before_a_figure_is_opened(filtered, chains):
    cases = [
        (run(), {}, ValueError, r"Quantiles\(\)\] or \[Moments\(\)\], or keep_history=True"),
        (filtered, {"prefix": "sd_"}, ValueError, r"Quantiles\(prefix='sd_'\)"),
        (filtered.history, {"prefix": "sd_"}, ValueError, "not a run"),
        (chains, {}, ValueError, "sample_paths"),
        (fk.Kalman(LEVEL, NILE), {}, TypeError, r"what its run\(\) returns"),
        (NILE.values, {}, ValueError, r"\(n_paths, T\)"),
        (filtered, {"levels": 95}, ValueError, "between 0 and 1"),
        (filtered, {"data": [1, 2]}, fk.DataError, "2 rows, but there are 100"),
        (filtered, {"data": np.ones((100, 2))}, fk.DataError, "2 columns"),
        (filtered, {"index": [1, 2]}, ValueError, "2 labels"),
        (filtered, {"ax": "left"}, TypeError, "matplotlib axes"),
    ]
    for source, options, error, message in cases:
        with pytest.raises(error, match=message):
            fk.plot.states(source, **options)
    assert not plt.get_fignums()


def test_a_kalman_fan_is_exact_and_follows_the_datas_dates():
    ahead = fk.Kalman(LEVEL, NILE).forecast(5, n_draws=2, rng=1)
    ax = fk.plot.forecast(ahead, data=NILE.to_pandas()[-10:], truth=[1, 2, 3, 4, 5])
    expected = stats.norm.interval(0.8, ahead.observation_mean, ahead.observation_variance**0.5)
    assert_allclose(band(ax, "80 %"), expected)
    assert_array_equal(artist(ax, "truth").get_xdata(), np.arange("1971", "1976", dtype="M8[Y]"))
    assert_array_equal(artist(ax, "data").get_xdata(), NILE.dates[-10:])
    expected = stats.norm.interval(0.8, ahead.state_mean, ahead.state_variance**0.5)
    assert_allclose(band(fk.plot.forecast(ahead, of="states"), "80 %"), expected)
    with pytest.raises(fk.DataError, match="dated series"):
        fk.plot.forecast(ahead, data=NILE.values)
    with pytest.raises(ValueError, match='"observations" or "states"'):
        fk.plot.forecast(ahead, of="y")


def test_a_fan_of_draws(fit):
    ahead = fit.forecast(3, n_draws=40, rng=1)
    ax = fk.plot.forecast(ahead, of="states", component=1)
    expected = np.quantile(ahead.states[..., 1], [0.25, 0.75], axis=0, method="inverted_cdf")
    assert_array_equal(band(ax, "50 %"), expected)


@pytest.mark.parametrize(("rows", "first"), [(slice(50), 0), (slice(40, 50), 40), (slice(55), 0)])
def test_undated_data_leads_up_to_the_fan(rows, first):
    ahead = fk.Kalman(LEVEL, NILE.values[:50]).forecast(5, rng=1)
    ax = fk.plot.forecast(ahead, data=NILE.values[rows])
    assert_array_equal(artist(ax, "data").get_xdata(), np.arange(first, rows.stop))
    assert_array_equal(artist(ax, "mean").get_xdata(), np.arange(50, 55))


def test_data_with_text_labels_leads_up_to_a_numbered_fan():
    data = pd.Series([1000.0, 900, 1100], list("abc"))
    ax = fk.plot.forecast(fk.Kalman(LEVEL, data).forecast(2, rng=1), data=data)
    assert_array_equal(artist(ax, "data").get_xdata(), [0, 1, 2])
    assert_array_equal(artist(ax, "mean").get_xdata(), [3, 4])


def test_a_fan_with_text_labels_keeps_them():
    ahead = fk.Forecast(np.zeros((2, 2)), np.zeros((2, 2)), np.array(["d", "e"]))
    ax = fk.plot.forecast(ahead, data=pd.Series([1.0, 2, 3], list("abc")))
    assert [ticks(ax)[x] for x in range(5)] == list("abcde")
