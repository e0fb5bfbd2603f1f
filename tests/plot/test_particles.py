import numpy as np
import pytest
from matplotlib.dates import date2num
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import feynkac as fk
from tests.plot.drawn import LEVEL, NILE, artist, regression


def mesh(ax):
    """The edges in time and in the state, and the densities with one row a step."""
    drawn = ax.collections[0]
    corners = np.asarray(drawn.get_coordinates())
    return corners[0, :, 0], corners[:, 0, 1], np.asarray(drawn.get_array()).T


def test_the_marks_are_on_the_sizes_that_set_off_resampling(filtered):
    ax, sizes = fk.plot.ess(filtered), filtered.summaries["ess"]
    low = np.flatnonzero(sizes[:-1] < 150)
    assert len(low) > 5
    assert_array_equal(ax.lines[0].get_ydata(), sizes)
    assert_array_equal(artist(ax, "resampled").get_xdata(), NILE.dates[low])
    assert_array_equal(artist(ax, "resampled").get_ydata(), sizes[low])
    ax.figure.canvas.draw()
    assert ax.get_ylim()[0] == 0
    assert ax.get_ylim()[1] > sizes.max()


def test_the_sizes_of_parameter_samplers(fit, prior):
    assert_array_equal(fk.plot.ess(fit).lines[0].get_xdata(), NILE.dates[:8])
    tempered = fk.TemperedSMC(
        regression, prior, [2, 3], n_theta=50, n_moves=1, inner=fk.Kalman, rng=1
    ).run()
    assert_array_equal(
        artist(fk.plot.ess(tempered), "resampled").get_ydata(), tempered.summaries["ess"]
    )


def test_the_density_is_the_weight_in_each_cell(filtered):
    times, edges, densities = mesh(fk.plot.filtering_density(filtered, n_bins=20))
    x, w = filtered.history.particles[..., None], filtered.history.weights[..., None]
    masses = (w * ((edges[:-1] <= x) & (x < edges[1:]))).sum(axis=1)
    assert_allclose(densities[:, :-1], (masses / np.diff(edges))[:, :-1], atol=1e-12)
    assert np.all(densities @ np.diff(edges) > 0.997)
    assert np.all((times[:-1] < date2num(NILE.dates)) & (date2num(NILE.dates) < times[1:]))


def test_the_density_of_a_kalman_filter_is_normal():
    result = fk.Kalman(LEVEL, NILE).run()
    _, edges, densities = mesh(fk.plot.filtering_density(result))
    law = stats.norm(
        result.summaries["mean"][:, None], result.summaries["variance"][:, None] ** 0.5
    )
    assert_allclose(densities, np.diff(law.cdf(edges)) / np.diff(edges), atol=1e-12)


def test_a_state_that_is_known_exactly_has_all_its_mass_in_one_cell():
    result = fk.Kalman(fk.models.LocalLevel(1, 1, 0.3, 0), [1, 2]).run()
    _, edges, densities = mesh(fk.plot.filtering_density(result))
    assert (densities[0] * np.diff(edges)).max() == pytest.approx(1)


def test_finite_states_get_one_cell_each():
    model = fk.models.GaussianHMM([[0.9, 0.1], [0.2, 0.8]], means=[0, 2], sds=[1, 1])
    exact = fk.ForwardBackward(model, [0.1, 2.5, 1.0])
    for source, expected in [
        (exact.run(), exact.run().summaries["probabilities"]),
        (exact.smooth(), exact.smooth().probabilities),
    ]:
        _, edges, densities = mesh(fk.plot.filtering_density(source))
        assert_array_equal(edges, [-0.5, 0.5, 1.5])
        assert_allclose(densities, expected)


def test_the_genealogy_has_each_link_of_the_last_particles_once(filtered):
    history, times, expected = filtered.history, date2num(NILE.dates), set()
    x = history.particles
    for i in range(300):
        for t in range(99, 0, -1):
            parent = history.ancestors[t, i]
            expected.add((times[t - 1], x[t - 1, parent], times[t], x[t, i]))
            i = parent
    links = artist(fk.plot.genealogy(filtered), "ancestors of the last").get_segments()
    assert sorted(tuple(link.ravel()) for link in links) == sorted(expected)


def test_one_step_can_be_drawn():
    smc = fk.SMC(
        fk.Bootstrap(LEVEL, [900]), n_particles=9, keep_history=True, engine="numpy", rng=1
    )
    result = smc.run()
    dots = artist(fk.plot.genealogy(result), "particles")
    assert_array_equal(dots.get_ydata(), smc.particles)
    assert_array_equal(mesh(fk.plot.filtering_density(result))[0], [-0.5, 0.5])


def test_what_was_not_kept_is_named(fit, chains):
    bare = fk.SMC(fk.Bootstrap(LEVEL, [900]), n_particles=9, engine="numpy", rng=1).run()
    for draw in (fk.plot.filtering_density, fk.plot.genealogy):
        for source in (bare, fit, chains):
            with pytest.raises(ValueError, match=r"SMC\(..., keep_history=True\)"):
                draw(source)
    for source in (chains, fk.Kalman(LEVEL, NILE).run()):
        with pytest.raises(ValueError, match="no weights"):
            fk.plot.ess(source)
