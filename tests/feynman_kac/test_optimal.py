"""Finite states, the models that have no derived proposal, and the ready-made models."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import feynkac as fk
from feynkac import distributions as dist
from feynkac import models
from tests.feynman_kac.helpers import grid_log_likelihood, many_runs, one_step, walk
from tests.support import assert_mean_matches, assert_unbiased

pytestmark = pytest.mark.filterwarnings("ignore::feynkac.DegeneracyWarning")

READY_MADE = [
    models.LinearGaussian(0.6, 1, 2, 0.5, 0, 1),
    models.LocalLevel(1, 0.3, 0, 2),
    models.NoisyAR([0.5, 0.2], 1, 0.3),
    models.ARIMA(ar=[0.5], differences=1, ma=[0.3], innovation_sd=1, initial_sd=1000),
    models.DynamicRegression(np.random.default_rng(0).normal(size=(6, 2)), 0.3, 0.5, 0, 1),
    models.GaussianHMM([[0.9, 0.1], [0.2, 0.8]], [-1, 1], 0.5),
    models.StochasticVolatility(-1, 0.9, 0.3),
    models.LeverageVolatility(-1, 0.9, 0.3, -0.5),
    models.UCSV(),
    models.NonlinearGrowth(),
    models.BearingsOnly(bearing_sd=0.05),
    models.SIR(0.5, 0.2),
]
CANNOT_SERVE = {(fk.Bootstrap, models.ARIMA), (fk.GuidedOptimal, models.SIR)}


def test_every_ready_made_model_is_listed():
    assert {type(model).__name__ for model in READY_MADE} == {*models.__all__} - {"StateSpaceModel"}


@pytest.mark.slow_except("Local", "GaussianHMM", "StochasticVol", "SIR", "NoisyAR")
@pytest.mark.parametrize("model", READY_MADE, ids=lambda model: type(model).__name__)
def test_ready_made_models_run_compiled_and_agree(model):
    y = model.simulate(6, rng=1)[1].astype(float)
    y[2] = np.nan
    kinds = [fk.Bootstrap, fk.GuidedOptimal, fk.Auxiliary]
    kinds = [kind for kind in kinds if (kind, type(model)) not in CANNOT_SERVE]
    estimates = [
        many_runs(kind(model, y), "compiled", 12, 2000, first_key=i)[0]
        for i, kind in enumerate(kinds)
    ]
    if isinstance(model, models.LinearGaussian):
        for log_z in estimates:
            assert_unbiased(log_z, fk.Kalman(model, y).run().log_z)
    else:
        first, *others = np.exp(estimates - np.mean(estimates))
        assert_mean_matches(np.transpose(others - first), 0.0)


@given(st.integers(0, 10**6), st.integers(1, 5), st.floats(-40, 40))
def test_the_weight_of_a_finite_state_is_the_predictive_density(seed, k, y):
    rng = np.random.default_rng(seed)
    matrix = rng.random((k, k)) * (rng.random((k, k)) < 0.6) + np.eye(k)
    matrix /= matrix.sum(axis=1, keepdims=True)
    means, x_prev = rng.normal(size=k), np.arange(k)
    x, log_weight = one_step(fk.GuidedOptimal(models.GaussianHMM(matrix, means, 2), [0, y]), x_prev)
    assert x.dtype == np.int64
    assert (matrix[x_prev, x] > 0).all()
    np.testing.assert_allclose(log_weight, np.log(matrix @ stats.norm.pdf(y, means, 2)))


FINITE = {
    "bernoulli": (lambda x: dist.Bernoulli(0.2 + 0.6 * x), 2),
    "binomial": (lambda x: dist.Binomial(4, 0.2 + 0.15 * x), 5),
}


@pytest.mark.slow_for("binomial")
@pytest.mark.parametrize("name", FINITE)
def test_other_laws_with_few_values_are_enumerated(name, engine):
    move, k = FINITE[name]
    model = walk(
        lambda x: dist.Poisson(3 * x),
        initial=lambda self: move(1),
        transition=lambda self, t, x_prev: move(x_prev),
    )
    y = [2, 0, np.nan, 7]
    exact = grid_log_likelihood(model, y, np.arange(k))
    assert_unbiased(many_runs(fk.GuidedOptimal(model, y), engine, 30, 200)[0], exact)
    options = {"n_particles": 200, "schedule": fk.Every(1), "engine": engine, "rng": 0}
    np.testing.assert_allclose(
        fk.SMC(fk.Auxiliary(model, y), **options).run().summaries["ess"], 200
    )


@pytest.mark.slow_for("compiled")
def test_a_vector_of_finite_states(engine):
    def move(x):
        return dist.Product(
            dist.Bernoulli(0.2 + 0.3 * x[:, 1]), dist.Binomial(2, 0.3 + 0.4 * x[:, 0])
        )

    model = walk(
        lambda x: dist.Normal(x[:, 0] - x[:, 1], 0.5),
        initial=lambda self: dist.Product(dist.Bernoulli(0.5), dist.Dirac(1)),
        transition=lambda self, t, x_prev: move(x_prev),
    )
    states, y = np.array(list(itertools.product([0, 1], [0, 1, 2]))), [0.1, -1.5, 0.8]
    matrix = np.exp([move(states).logpdf(state) for state in states])
    mass = np.exp(model.initial().logpdf(states))
    for t, value in enumerate(y):
        mass = (matrix @ mass if t else mass) * np.exp(model.observation(t, states).logpdf(value))
    assert_unbiased(many_runs(fk.Auxiliary(model, y), engine, 30, 200)[0], np.log(mass.sum()))


def test_an_observation_that_no_state_explains_is_an_error(engine):
    model = walk(
        lambda x: dist.Binomial(x, 0.5),
        initial=lambda self: dist.Bernoulli(0.5),
        transition=lambda self, t, x_prev: dist.Bernoulli(0.5),
    )
    for kind in (fk.GuidedOptimal, fk.Auxiliary):
        with pytest.raises(fk.DegenerateWeightsError, match="step 1"):
            fk.SMC(kind(model, [1, 2]), n_particles=9, engine=engine).run()


class Reflected(dist.Normal):
    def sample(self, rng, size=None):
        return abs(super().sample(rng, size))


@pytest.mark.parametrize(
    "move", [lambda x: dist.StudentT(4, x), lambda x: dist.Poisson(abs(x)), Reflected]
)
def test_other_transitions_are_pointed_to_guided(move, engine):
    model = walk(dist.Normal, transition=lambda self, t, x_prev: move(x_prev))
    with pytest.raises(fk.ModelError, match=r"step 1.*use Guided,"):
        fk.SMC(fk.GuidedOptimal(model, [1, 2]), n_particles=9, engine=engine).run()


def test_auxiliary_serves_any_transition(engine):
    model = walk(dist.Normal, transition=lambda self, t, x_prev: dist.StudentT(4, x_prev))
    exact = grid_log_likelihood(model, [1, 3, 0], np.linspace(-10, 12, 441))
    assert_unbiased(many_runs(fk.Auxiliary(model, [1, 3, 0]), engine, 30, 200)[0], exact)


@pytest.mark.parametrize(
    "initial", [dist.Dirac(0), dist.Bernoulli(0.5), dist.Laplace(0, 1)], ids=repr
)
def test_any_initial_law_is_served(initial, engine):
    model = walk(dist.Normal, initial=lambda self: initial)
    grid, cell = (np.arange(2), 1) if initial.is_discrete else (np.linspace(-9, 9, 1801), 0.01)
    joint = initial.logpdf(grid) + stats.norm.logpdf(1, grid) + stats.norm.logpdf(2, grid, 2**0.5)
    exact = np.log(np.exp(joint).sum() * cell)
    assert_unbiased(many_runs(fk.Auxiliary(model, [1, 2]), engine, 30, 200)[0], exact)


def test_a_transition_of_the_wrong_shape_is_named(engine):
    model = walk(dist.Normal, transition=lambda self, t, x_prev: dist.Normal(x_prev[:, None]))
    with pytest.raises(fk.ModelError, match=r"step 1.*transition\(\)"):
        fk.SMC(fk.GuidedOptimal(model, [1, 2]), n_particles=9, engine=engine).run()
