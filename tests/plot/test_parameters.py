import attrs
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import stats

import feynkac as fk
from feynkac import distributions as dist
from tests.plot.drawn import NILE, artist, band, quantiles

LABELS = ["noise", "start[0]", "start[1]"]


def assert_is_histogram(ax, draws, weights):
    heights, edges, _ = artist(ax, "posterior").get_data()
    below = [weights[draws < edge].sum() for edge in edges[:-1]]
    masses = np.diff([*below, weights[draws <= edges[-1]].sum()])
    assert_allclose(heights * np.diff(edges), masses, atol=1e-12)
    assert masses.sum() > 0.997


def assert_matches_prior(ax, cdf):
    heights, edges, _ = artist(ax, "prior").get_data()
    masses = np.diff(cdf(edges))
    error = np.sqrt(masses * (1 - masses) / 20_000)
    assert np.all(np.abs(heights * np.diff(edges) - masses) <= 4.5 * error)


def test_histograms_are_weighted_and_show_the_prior_and_the_truth(fit):
    axes, draws = fk.plot.posterior(fit, truth={"start": [1, 2]}), fit.posterior.draws
    assert [ax.get_xlabel() for ax in axes] == LABELS
    assert np.ptp(fit.posterior.weights) > 0
    for ax, values in zip(axes, [draws["noise"], *draws["start"].T], strict=True):
        assert_is_histogram(ax, values, fit.posterior.weights)
    x, density = artist(axes[0], "prior").get_data()
    assert_allclose(density, stats.gamma(2, scale=0.5).pdf(x))
    assert_matches_prior(axes[2], stats.norm(3).cdf)
    assert artist(axes[2], "truth").get_xdata()[0] == 2


def test_dependent_and_whole_priors_are_drawn_as_marginals():
    rng = np.random.default_rng(1)
    draws = {"b": rng.normal(size=200), "k": rng.poisson(3, 200).astype(float)}
    prior = {"a": dist.Normal(0, 1), "b": lambda a: dist.Normal(a, 1), "k": dist.Poisson(2)}
    axes = fk.plot.posterior(fk.Posterior(draws, np.full(200, 0.005)), prior=prior)
    assert_matches_prior(axes[0], stats.norm(0, 2**0.5).cdf)
    assert_matches_prior(axes[1], stats.poisson(2).cdf)
    assert_array_equal(artist(axes[1], "posterior").get_data().edges % 1, 0.5)


def test_names_choose_panels_and_the_prior_can_be_left_out(fit):
    mine = plt.subplots()[1]
    assert list(fk.plot.posterior(fit, names="start[1]", prior=False, ax=mine)) == [mine]
    assert mine.get_legend_handles_labels()[1] == ["posterior"]
    axes = fk.plot.posterior(fit.posterior, names=["start", "noise"])
    assert [ax.get_xlabel() for ax in axes] == [*LABELS[1:], "noise"]


def test_posteriors_on_the_same_axes_differ_in_colour(fit, chains):
    ax = fk.plot.posterior(chains, label="chains", ax=fk.plot.posterior(fit))[1]
    assert artist(ax, "chains").get_facecolor() != artist(ax, "posterior").get_facecolor()


def test_many_parameters_wrap_and_a_collapsed_one_is_drawn():
    axes = fk.plot.posterior(fk.Posterior({"b": np.full((4, 5), 0.3)}, np.full(4, 0.25)))
    assert list(axes) == axes[0].figure.axes
    assert axes[0].get_gridspec().get_geometry() == (2, 3)
    assert_is_histogram(axes[4], np.full(4, 0.3), np.full(4, 0.25))


def test_pairs_are_drawn_in_proportion_to_their_weights():
    draws = {"a": np.array([0.1, 0.2, 0.3, 0.4]), "b": np.array([1.5, 2.5, 3.5, 4.5])}
    weights = np.array([0, 0.25, 0.75, 0])
    axes = fk.plot.pairs(fk.Posterior(draws, weights), truth={"a": 1, "b": 2})
    dots, truth = axes[1, 0].lines
    assert dots.get_xydata().tolist() == [[0.2, 2.5]] + [[0.3, 3.5]] * 3
    assert truth.get_xydata().tolist() == [[1, 2]]
    assert (axes[1, 0].get_xlabel(), axes[1, 0].get_ylabel()) == ("a", "b")
    assert_is_histogram(axes[1, 1], draws["b"], weights)


def test_parameters_through_time_use_the_history_or_else_the_moments(fit):
    ax = fk.plot.parameters(fit)[2]
    expected = [quantiles(p.draws["start"][:, 1], p.weights, [0.025, 0.975]) for p in fit.history]
    assert_allclose(band(ax, "95 %").T, expected)
    assert_array_equal(artist(ax, "mean").get_xdata(), NILE.dates[:8])
    mean, sd = fit.summaries["start_mean"][:, 1], fit.summaries["start_sd"][:, 1]
    assert_allclose(artist(ax, "mean").get_ydata(), mean)
    ax = fk.plot.parameters(attrs.evolve(fit, history=None), truth={"start": [1, 2]})[2]
    assert_allclose(band(ax, "± 1.96 sd"), stats.norm.interval(0.95, mean, sd))
    assert artist(ax, "truth").get_ydata()[0] == 2


def test_traces_show_each_chain_and_shade_what_the_posterior_leaves_out(chains):
    axes = fk.plot.traces(chains)
    assert [ax.get_ylabel() for ax in axes] == LABELS
    lines = np.array([line.get_ydata() for line in axes[2].lines])
    assert lines.shape == (2, 20)
    assert_array_equal(lines[:, 5:].ravel(), chains.posterior.draws["start"][:, 1])
    shade = artist(axes[0], "warm-up")
    assert shade.get_patch_transform().transform(shade.get_path().vertices)[:, 0].max() == 5


def test_each_frame_shows_the_posterior_of_its_step(fit, tmp_path):
    ax, seen = plt.subplots(figsize=(3, 2))[1], []

    def check(frame, _):
        t = [1, 3, 5, 7][frame]
        assert_is_histogram(ax, fit.history[t].draws["noise"], fit.history[t].weights)
        edges = artist(ax, "posterior").get_data().edges
        assert ax.get_xlim()[0] <= edges[0] < edges[-1] <= ax.get_xlim()[1]
        seen.append(ax.figure.get_suptitle())

    animation = fk.plot.animate_posterior(fit, names="noise", n_frames=4, ax=ax)
    animation.save(tmp_path / "a.gif", writer="pillow", progress_callback=check)
    assert seen == [f"Data up to {year}" for year in (1872, 1874, 1876, 1878)]
    with Image.open(tmp_path / "a.gif") as image:
        assert image.n_frames == 4


def test_wrong_sources_and_options_are_named(fit, chains, filtered):
    cases = [
        (fk.plot.posterior, filtered, {}, TypeError, "a Fit or a Posterior, not Result"),
        (fk.plot.posterior, fit, {"names": "nois"}, ValueError, "'nois'.*noise, start"),
        (fk.plot.posterior, fit, {"names": []}, ValueError, "no learned parameter"),
        (fk.plot.posterior, fit, {"truth": {"nois": 1}}, ValueError, "'nois'.*noise, start"),
        (fk.plot.posterior, fit, {"truth": {"start": 1}}, ValueError, r"shape \(\), not \(2,\)"),
        (fk.plot.pairs, fit, {"ax": plt.subplots()[1]}, ValueError, "9 panel"),
        (fk.plot.parameters, chains, {}, ValueError, "Only SMC2"),
        (fk.plot.traces, fit, {}, ValueError, "Only PMMH and ParticleGibbs"),
        (fk.plot.traces, chains.posterior, {}, TypeError, "the Fit that PMMH"),
        (fk.plot.animate_posterior, chains, {}, ValueError, "keep_history=True"),
    ]
    for draw, source, options, error, message in cases:
        with pytest.raises(error, match=message):
            draw(source, **options)
