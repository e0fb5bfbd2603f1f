"""Angles: their law, and the filters and priors that must know of the cut at ±π."""

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import feynkac as fk
from feynkac import distributions as dist
from tests.support import assert_mean_matches, assert_unbiased

GAUSSIAN = [fk.ExtendedKalman, fk.UnscentedKalman]


def by_turns(x, loc, scale):
    turns = 2 * np.pi * np.arange(-60, 61)
    return special.logsumexp(stats.norm.logpdf(np.add.outer(x - loc, turns), 0, scale), axis=-1)


@given(st.floats(-20, 20), st.floats(-10, 10), st.floats(1e-3, 30))
def test_the_density_is_the_sum_over_turns(x, loc, scale):
    assert dist.WrappedNormal(loc, scale).logpdf(x) == pytest.approx(by_turns(x, loc, scale), 1e-9)


@pytest.mark.parametrize("scale", [0.3, 1.5, 4])
def test_draws_have_the_circular_moments(scale):
    x = dist.WrappedNormal(3, scale).sample(1, 20_000)
    assert np.abs(x).max() <= np.pi
    assert_mean_matches(np.c_[np.cos(x - 3), np.sin(x - 3)], [np.exp(-(scale**2) / 2), 0])


@attrs.frozen
class Radar(fk.StateSpaceModel):
    start: np.ndarray

    def initial(self):
        return dist.MultivariateNormal(self.start, 0.25 * np.eye(2))

    def transition(self, t, x_prev):
        return dist.MultivariateNormal(x_prev, 0.09 * np.eye(2))

    def observation(self, t, x):
        east, north = x.T
        bearing = dist.WrappedNormal(np.arctan2(north, east), 0.02)
        return dist.Product(dist.Normal(np.hypot(east, north), 0.1), bearing)


@pytest.mark.parametrize("method", GAUSSIAN)
def test_turning_the_scene_away_from_the_cut_changes_nothing(method):
    rng, track = np.random.default_rng(2), np.c_[np.full(41, -10.0), np.linspace(4, -4, 41)]
    bearing = np.arctan2(track[:, 1], track[:, 0]) + rng.normal(0, 0.02, 41)
    y = np.c_[np.hypot(*track.T) + rng.normal(0, 0.1, 41), bearing]
    y[19, 0] = y[21, 1] = np.nan
    across, turned = method(Radar(track[0]), y), method(Radar(-track[0]), y + np.array([0, np.pi]))
    assert across.run().log_z == pytest.approx(turned.run().log_z, abs=1e-6)
    assert across.run().log_z > 60
    np.testing.assert_allclose(across.smooth().mean, -turned.smooth().mean, atol=1e-6)


@pytest.mark.parametrize("method", GAUSSIAN)
def test_gaussian_filters_accept_bearings_only(method):
    model = fk.models.BearingsOnly(0.002, 0.02, (-1, 0.1, 0, -0.02), (0.02, 0.02, 0.002, 0.002))
    y = model.simulate(12, rng=1)[1]
    assert np.ptp(y) > 6
    smc = fk.SMC(fk.Bootstrap(model, y), n_particles=50_000, engine="numpy", rng=1)
    assert method(model, y).run().log_z == pytest.approx(smc.run().log_z, abs=0.1)


@attrs.frozen
class Heading(fk.StateSpaceModel):
    turn_sd: float

    def initial(self):
        return dist.WrappedNormal(2.8, self.turn_sd)

    def transition(self, t, x_prev):
        return dist.WrappedNormal(x_prev + 0.2, self.turn_sd)

    def observation(self, t, x):
        return dist.WrappedNormal(x, 0.1)


class HeadingAndSpeed(Heading):
    """The speed is observed as a plain number, and is independent of the heading."""

    def initial(self):
        return dist.Product(super().initial(), dist.Normal(0, 1))

    def transition(self, t, x_prev):
        return dist.Product(super().transition(t, x_prev[:, 0]), dist.Normal(x_prev[:, 1], 1))

    def observation(self, t, x):
        return dist.Product(super().observation(t, x[:, 0]), dist.Normal(x[:, 1], 1))


def on_a_grid(turn_sd, y):
    x, log_z = np.linspace(-np.pi, np.pi, 100, endpoint=False), 0.0
    width, law = x[1] - x[0], np.exp(by_turns(x, 2.8, turn_sd))
    moves = np.exp(by_turns(x, x[:, None] + 0.2, turn_sd))
    for value in y:
        law = law * np.exp(by_turns(x, value, 0.1)) * width
        log_z, law = log_z + np.log(law.sum()), law / law.sum() @ moves
    return log_z


@pytest.mark.parametrize("method", GAUSSIAN)
def test_gaussian_filters_follow_a_state_round_the_circle(method):
    x, y = Heading(0.15).simulate(40, rng=1)
    exact = method(Heading(0.15), y)
    assert exact.run().log_z == pytest.approx(on_a_grid(0.15, y), abs=1e-6)
    assert np.cos(exact.smooth().mean - x).min() > 0.9
    assert np.abs(exact.smooth().mean).max() < np.pi + 0.5


@pytest.mark.parametrize("engine", ["numpy", pytest.param("compiled", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("form", "model"),
    [
        (fk.GuidedOptimal, Heading(0.3)),
        pytest.param(fk.Auxiliary, Heading(3.0), marks=pytest.mark.slow),
        pytest.param(fk.GuidedOptimal, HeadingAndSpeed(1.2), marks=pytest.mark.slow),
    ],
)
def test_derived_proposals_serve_a_state_that_is_an_angle(form, model, engine):
    y = [3.0, -3.0, -2.6] if model.turn_sd < 1 else [3.0, 0.1, -2.8]  # half a turn at a step
    exact = on_a_grid(model.turn_sd, y)
    if isinstance(model, HeadingAndSpeed):
        exact += fk.Kalman(fk.models.LocalLevel(1, 1, 0, 1), y).run().log_z
        y = np.c_[y, y]
    options = {"n_particles": 200, "keep_history": True, "engine": engine, "rng": 1}
    results = fk.replicate(form(model, y), 20, **options)
    assert_unbiased([each.log_z for each in results], exact)
    assert np.abs(results[0].history.particles.reshape(600, -1)[:, 0]).max() <= np.pi
    assert results[0].summaries["ess"].min() > 60


@pytest.mark.parametrize(
    "law",
    [
        stats.vonmises(1.0),
        stats.vonmises(2.0, 3.0),
        stats.vonmises(2.0, 9.0, 0.5),
        stats.vonmises_line(2.0, 3.0),
        stats.wrapcauchy(0.4, 1.0),
        stats.wrapcauchy(0.4, -np.pi, 2.0),
        dist.WrappedNormal(3, 1),
    ],
)
def test_a_circular_law_has_one_period_as_its_support(law):
    law = dist.as_distribution(law, "The law")
    grid = np.linspace(*law.support, 2001)
    density = np.exp(law.logpdf(grid))
    assert np.trapezoid(density, grid) == pytest.approx(1)
    draws = law.sample(1, 5000)
    assert grid[0] <= draws.min() < draws.max() <= grid[-1]
    assert_mean_matches(draws, np.trapezoid(grid * density, grid))


def test_a_wrapped_cauchy_law_is_periodic():
    law, x = dist.as_distribution(stats.wrapcauchy(0.4, 1.0), "The law"), np.linspace(-7, 7, 9)
    np.testing.assert_allclose(
        np.exp(law.logpdf(x)), 0.84 / (2 * np.pi * (1.16 - 0.8 * np.cos(x - 1)))
    )
    grid = np.linspace(0, law.ppf(0.7), 2001)
    assert np.trapezoid(np.exp(law.logpdf(grid)), grid) == pytest.approx(0.7)


@attrs.frozen
class Seasonal(fk.StaticModel):
    phase: float

    def observation(self, t):
        return dist.Normal(np.cos(t / 2 + self.phase), 2.0)


def test_a_circular_prior_is_proper():
    y, prior = Seasonal(1.0).simulate(10, rng=0), stats.vonmises(1.0)
    grid = np.linspace(-np.pi, np.pi, 501)
    likelihood = stats.norm.pdf(y, np.cos(np.arange(10) / 2 + grid[:, None]), 2).prod(axis=1)
    fit = fk.TemperedSMC(Seasonal, {"phase": prior}, y, rng=1).run()
    assert np.abs(fit.posterior.draws["phase"]).max() <= np.pi
    exact = np.log(np.trapezoid(likelihood * prior.pdf(grid), grid))
    assert abs(fit.log_z - exact) < 4.5 * fit.log_z_error


@pytest.mark.parametrize("angle", [stats.vonmises(2.0), dist.WrappedNormal(3, 1)])
def test_a_prior_may_mix_an_angle_only_with_laws_of_its_own_period(angle):
    def sampler(other):
        return fk.TemperedSMC(Seasonal, {"phase": dist.Mixture([0.5, 0.5], [angle, other])}, [0.3])

    sampler(dist.Uniform(-3.1416, 3.1416))
    for other in (dist.Normal(0, 5), dist.Uniform(0, 2 * np.pi)):
        with pytest.raises(fk.ModelError, match=r"phase is improper.*same range"):
            sampler(other)
