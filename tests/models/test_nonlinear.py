"""The laws of the ready-made non-linear models, against their equations."""

import pickle

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from feynkac import distributions as dist
from feynkac import models
from feynkac.errors import ModelError
from tests.distributions.cases import assert_drawn_from
from tests.support import assert_mean_matches

MODELS = [
    models.StochasticVolatility(-1, 0.9, 0.3),
    models.LeverageVolatility(-1, 0.9, 0.3, -0.6),
    models.UCSV(0.2),
    models.NonlinearGrowth(),
    models.BearingsOnly(),
    models.SIR(0.5, 0.2),
]
VOLATILITY, LEVERAGE, UCSV, GROWTH, BEARINGS, SIR = MODELS
each_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)


@each_model
@pytest.mark.parametrize("bad", [np.nan, np.inf, "0.5", None, [0.1, 0.2]])
def test_a_parameter_that_is_no_number_is_named(model, bad):
    for field in attrs.fields(type(model)):
        with pytest.raises(ModelError, match=field.name):
            attrs.evolve(model, **{field.name: bad})


@pytest.mark.parametrize(
    ("model", "name", "value"),
    [
        (VOLATILITY, "rho", 1),
        (VOLATILITY, "rho", -1.5),
        (VOLATILITY, "sigma", -0.1),
        (LEVERAGE, "leverage", -1.1),
        (UCSV, "gamma", -0.1),
        (UCSV, "initial_a", dist.Dirac([1, 2])),
        (GROWTH, "state_sd", -1),
        (BEARINGS, "initial_sd", (1, 1, 1, -1)),
        (SIR, "beta", -1),
        (SIR, "population", 100.5),
        (SIR, "initial_infected", 1001),
    ],
)
def test_a_parameter_out_of_range_is_named(model, name, value):
    with pytest.raises(ModelError, match=name):
        attrs.evolve(model, **{name: value})


def test_a_misspelt_or_missing_parameter_is_named():
    with pytest.raises(TypeError, match="sigam"):
        models.StochasticVolatility(mu=0, rho=0.5, sigam=1)
    with pytest.raises(TypeError, match="sigma"):
        models.StochasticVolatility(mu=0, rho=0.5)


@each_model
def test_a_model_is_frozen_and_survives_pickling(model):
    copy = pickle.loads(pickle.dumps(model))
    assert repr(copy) == repr(model)
    assert_array_equal(copy.simulate(10, rng=1)[1], model.simulate(10, rng=1)[1])
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        setattr(model, attrs.fields(type(model))[0].name, 0.1)


def test_volatility_starts_in_its_stationary_law():
    rng, stationary = np.random.default_rng(1), stats.norm(-1, 0.3 / np.sqrt(0.19))
    x = VOLATILITY.initial().sample(rng, 20_000)
    assert_drawn_from(x, stationary)
    assert_drawn_from(VOLATILITY.transition(1, x).sample(rng), stationary)
    assert_drawn_from(VOLATILITY.observation(0, x).sample(rng) * np.exp(-x / 2), stats.norm())


def test_leverage_correlates_a_return_with_the_next_step():
    x, y = LEVERAGE.simulate(4000, rng=1)
    shocks, steps = (y * np.exp(-x / 2))[:-1], (x[1:] + 1 - 0.9 * (x[:-1] + 1)) / 0.3
    assert_mean_matches(shocks * steps, -0.6)
    assert_drawn_from(steps, stats.norm())


def test_leverage_integrates_out_a_missing_return():
    def joint(y):
        log_step = LEVERAGE.transition(1, 0.4, y).logpdf(0.1)
        return np.exp(LEVERAGE.observation(0, 0.4).logpdf(y) + log_step)

    marginal, _ = integrate.quad(joint, -12, 12)
    assert LEVERAGE.transition(1, 0.4, np.nan).logpdf(0.1) == pytest.approx(np.log(marginal))


@pytest.mark.parametrize("y_prev", [0.0, 1.0])
def test_a_hopeless_particle_stays_finite_under_leverage(y_prev):
    assert np.isfinite(LEVERAGE.transition(1, np.array([-1e4]), y_prev).sample(1)).all()


def test_ucsv_laws():
    x = np.array([[3.0, 1.0, -2.0]])
    mean, cov = UCSV.transition(1, x).gaussian_moments()
    assert_allclose(mean, x)
    assert_allclose(cov, [np.diag([np.e, 0.04, 0.04])])
    assert_allclose(UCSV.observation(1, x).gaussian_moments(), [[3], [np.exp(-2)]])
    first = UCSV.initial().sample(1, 5000)
    for j, oracle in enumerate([stats.norm(3, 2), stats.uniform(0, 2), stats.uniform(0, 2)]):
        assert_drawn_from(first[:, j], oracle)


def test_ucsv_starts_from_numbers_or_laws():
    model = models.UCSV(initial_trend=np.int64(2), initial_a=0.5, initial_b=stats.gamma(2))
    first = model.initial().sample(1, 2000)
    assert_array_equal(first[:, :2], np.tile([2, 0.5], (2000, 1)))
    assert_drawn_from(first[:, 2], stats.gamma(2))


def test_growth_laws():
    assert_allclose(GROWTH.transition(2, 2.0).gaussian_moments(), [11 + 8 * np.cos(2.4), 10])
    assert_allclose(GROWTH.observation(2, -10.0).gaussian_moments(), [5, 1])


def test_a_target_keeps_its_velocity():
    mean, cov = BEARINGS.transition(1, np.array([[1.0, 2.0, 0.1, -0.2]])).gaussian_moments()
    assert_allclose(mean, [[1.1, 1.8, 0.1, -0.2]])
    assert_allclose(cov[0], [1e-6 / 3, 0, 1e-6 / 2, 0])


def test_bearings_wrap_around():
    due_west = np.tile([-1.0, 0, 0, 0], (5000, 1))
    law = BEARINGS.observation(0, due_west)
    for y in np.pi - 0.01, 0.01 - np.pi, 3 * np.pi + 0.01:
        assert_allclose(law.logpdf(y), stats.norm(0, 0.005).logpdf(0.01))
    y = law.sample(1, 5000)
    assert np.abs(y).max() <= np.pi
    assert_drawn_from(y % (2 * np.pi), stats.norm(np.pi, 0.005))


def test_a_vague_bearing_is_still_a_density():
    law = models.BearingsOnly(bearing_sd=3).observation(0, np.ones((1, 4)))
    y = np.linspace(-np.pi, np.pi, 2001)
    assert np.trapezoid(np.exp(law.logpdf(y)), y) == pytest.approx(1, abs=1e-5)


def test_an_epidemic_moves_whole_people():
    x = SIR.transition(1, np.tile([700, 200, 100], (10_000, 1))).sample(1, 10_000)
    assert x.dtype == np.int64
    assert_array_equal(x.sum(axis=1), 1000)
    assert_drawn_from(700 - x[:, 0], stats.binom(700, 1 - np.exp(-0.1)))
    assert_drawn_from(x[:, 2] - 100, stats.binom(200, 1 - np.exp(-0.2)))
    reported = attrs.evolve(SIR, reporting=0.1).observation(1, x)
    assert_allclose(reported.logpdf(20), stats.poisson(0.1 * x[:, 1]).logpmf(20))
