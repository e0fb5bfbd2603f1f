"""The linear Gaussian models and the Gaussian hidden Markov model."""

import copy
import pickle

import attrs
import numpy as np
import pytest

import feynkac as fk
from feynkac.errors import DataError, ModelError
from feynkac.models import (
    ARIMA,
    DynamicRegression,
    GaussianHMM,
    LinearGaussian,
    LocalLevel,
    NoisyAR,
)

EYE = np.eye(2)
PLANE = {
    "transition_matrix": 0.5 * EYE,
    "transition_cov": EYE,
    "observation_matrix": EYE,
    "observation_cov": EYE,
    "initial_mean": [0, 0],
    "initial_cov": EYE,
}


@pytest.mark.parametrize(
    ("model", "state", "observation"),
    [
        (LinearGaussian(0.9, 1, 1, 1, 0, 1), (), ()),
        (LinearGaussian([0.9] * 4, 1, 1, [1, 2, 3, 4], 0, 1), (), ()),
        (LinearGaussian([[0.9]], [[1]], [[1]], [[1]], [0], [[1]]), (1,), ()),
        (LinearGaussian([[0.9]], 1, 1, 1, 0, 1), (1,), ()),
        (LinearGaussian(0.9, 1, [[1], [2]], EYE, 0, 1), (1,), (2,)),
        (LinearGaussian(EYE, EYE, [1, 0], 1, 0, EYE), (2,), ()),
        (LinearGaussian(**PLANE), (2,), (2,)),
        (NoisyAR(0.5, 1, 1), (), ()),
        (NoisyAR([0.5], 1, 1), (1,), ()),
        (NoisyAR([0.5, 0, 0], 1, 1), (3,), ()),
        (ARIMA(innovation_sd=1), (1,), ()),
        (ARIMA(ar=[0.5, 0], ma=[-0.5, 0, 0], innovation_sd=1), (4,), ()),
        (DynamicRegression([1, 2, 3, 4], 1, 1, 0, 1), (1,), ()),
    ],
)
def test_shapes(model, state, observation):
    x, y = model.simulate(4, rng=1)
    assert (x.shape, y.shape) == ((4, *state), (4, *observation))
    summaries = fk.Kalman(model, y).run().summaries
    assert summaries["mean"].shape == summaries["variance"].shape == x.shape
    assert summaries["covariance"].shape == (4, *(state or (1,)) * 2)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("transition_matrix", np.ones((3, 2)), r"shape \(3, 2\), but must have shape \(2, 2\)"),
        ("transition_matrix", [[1, np.nan], [0, 1]], r"finite, but transition_matrix\[0, 1\]"),
        ("transition_matrix", "1", "number"),
        ("transition_matrix", [[1, 0], [1]], "number"),
        ("transition_cov", 1, r"must have shape \(2, 2\)"),
        ("transition_cov", [[1, 0.5], [0, 1]], "symmetric"),
        ("transition_cov", [[1, 2], [2, 1]], "semi-definite"),
        ("transition_cov", [[0, 1e-9], [1e-9, 1]], "semi-definite"),
        ("transition_cov", [EYE, -EYE], "negative variance at step 1"),
        ("observation_matrix", np.ones((2, 3)), r"must have shape \(2, 2\)"),
        ("observation_offset", [1, 2, 3], r"must have shape \(2,\)"),
        ("initial_mean", None, "number"),
        ("initial_mean", np.ma.array([1, 2], mask=[0, 1]), "finite"),
        ("initial_cov", [EYE, EYE], r"must have shape \(2, 2\)\."),
    ],
)
def test_a_bad_array_is_named(name, value, message):
    with pytest.raises(ModelError, match=f"{name}.*{message}"):
        LinearGaussian(**{**PLANE, name: value})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: LinearGaussian(1, -1, 1, 1, 0, 1), "transition_cov.*negative"),
        (lambda: LinearGaussian(np.eye(3), 1.9 * np.eye(3) - 0.9, 1, 1, 0, 1), "semi-definite"),
        (lambda: LocalLevel(-1, 1, 0, 1), "state_sd.*negative"),
        (lambda: LocalLevel(1, 1e200, 0, 1), "observation_sd.*below"),
        (lambda: LocalLevel(1, 1, np.nan, 1), "initial_mean must be finite"),
        (lambda: LocalLevel([1, 2], 1, 0, 1), "state_sd must be a single number"),
        (lambda: NoisyAR(1.0, 1, 1), "coefficients must give a stationary"),
        (lambda: NoisyAR([], 1, 1), "coefficients is empty"),
        (lambda: ARIMA(ar=[1.5, -0.5], innovation_sd=1), "ar must give a stationary"),
        (lambda: ARIMA(differences=1, innovation_sd=1), "needs initial_sd"),
        (lambda: DynamicRegression(EYE, [1, 2, 3], 1, 0, 1), "state_sd has 3 values"),
        (lambda: GaussianHMM([[0.9, 0.2], [0.1, 0.8]], 0, 1), "Row 0.*sum to 1"),
        (lambda: GaussianHMM([0.5, 0.5], 0, 1), "square"),
        (lambda: GaussianHMM(EYE, [0, 1, 2], 1), "means.*2 states"),
        (lambda: GaussianHMM(EYE, 0, [1, 0]), "sds must be positive"),
        (lambda: GaussianHMM(EYE, 0, 1, initial_probabilities=[2, -1]), "initial_probabilities"),
    ],
)
def test_a_bad_parameter_is_named(build, message):
    with pytest.raises(ModelError, match=message):
        build()


def test_a_missing_regressor_is_named():
    with pytest.raises(DataError, match="regressors has a missing value in row 1"):
        DynamicRegression([[1, 2], [1, None]], 1, 1, 0, 1)


def test_a_short_array_cannot_be_simulated_past():
    with pytest.raises(DataError, match=r"step 2.*covariate"):
        LinearGaussian(1, 1, [1, 2], 1, 0, 1).simulate(3)


def test_arrays_are_copied_and_cannot_be_changed():
    matrix = 0.5 * EYE
    model = LinearGaussian(**{**PLANE, "transition_matrix": matrix})
    matrix[:] = 0
    np.testing.assert_array_equal(model.transition_matrix, 0.5 * EYE)
    assert not model.transition_matrix.flags.writeable
    with pytest.raises(AttributeError):
        model.transition_matrix = EYE


def test_a_named_model_keeps_its_own_parameters():
    model = LocalLevel(state_sd=2, observation_sd=np.float32(3), initial_mean=0, initial_sd=1)
    assert repr(model) == (
        "LocalLevel(state_sd=2.0, observation_sd=3.0, initial_mean=0.0, initial_sd=1.0)"
    )
    assert attrs.evolve(model, state_sd=5).transition_cov == 25
    for twin in (copy.copy(model), pickle.loads(pickle.dumps(model))):
        assert twin == model
        assert twin.observation_cov == 9


@pytest.mark.parametrize("coefficients", [0.7, [0.5, 0.3, -0.2]])
def test_an_autoregression_starts_from_its_stationary_law(coefficients):
    summaries = fk.Kalman(NoisyAR(coefficients, 2, 1, mean=3), [None] * 9).run().summaries
    np.testing.assert_allclose(summaries["mean"], 3)
    np.testing.assert_allclose(summaries["covariance"][-1], summaries["covariance"][0])
