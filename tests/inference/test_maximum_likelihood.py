import itertools

import numpy as np
import pytest
from scipy import optimize

import feynkac as fk
from feynkac.inference.problems import Problem
from feynkac.inference.surfaces import Region
from tests.inference.problems import AR, NILE_LEVEL, linear_ar
from tests.support import nile


@pytest.fixture(scope="module")
def series():
    """Data, and the coefficient's estimate, standard error and log-likelihood by SciPy."""
    y = AR(0.6).simulate(200, rng=1)[1]

    def cost(a):
        return -fk.Kalman(linear_ar(a), y).run().log_z

    a = optimize.minimize_scalar(cost, (0, 0.9), tol=1e-10).x
    return y, a, 1e-3 / np.sqrt(cost(a + 1e-3) - 2 * cost(a) + cost(a - 1e-3)), -cost(a)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"n_x": 500},
        {"bounds": {"a": (-1, 1)}},
        pytest.param({"n_x": 500, "engine": "numpy"}, marks=pytest.mark.study),
    ],
)
def test_the_particle_estimate_is_near_kalmans(series, options):
    y, a, error, _ = series
    found = fk.maximize_likelihood(AR, {"a": 0.0}, y, rng=1, **options)
    assert found.parameters["a"] == pytest.approx(a, abs=error / 5)
    assert found.standard_errors["a"] == pytest.approx(error, rel=0.2)


@pytest.mark.filterwarnings("error")
def test_standard_errors_on_a_curved_ridge():
    def model(a, b):
        offsets = np.array([[a], [b - a * a / 2]])
        return fk.models.LinearGaussian(0.0, 0.2, 1.0, 0.8, 0.0, 0.2, observation_offset=offsets)

    # y₀ ~ N(a, 1) and y₁ ~ N(b − a²/2, 1), so at y = 0 the information is the identity.
    found = fk.maximize_likelihood(model, {"a": 0.5, "b": 0.5}, [0, 0], n_x=32, rng=1)
    assert list(found.standard_errors.values()) == pytest.approx([1, 1], rel=0.1)


def test_an_exact_likelihood_is_maximised_precisely(series):
    y, *wanted = series
    found = fk.maximize_likelihood(linear_ar, {"a": -0.5}, y, inner=fk.Kalman)
    assert [
        found.parameters["a"],
        found.standard_errors["a"],
        found.log_likelihood,
    ] == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize("start", [1.0, 1e4, 1e7])
@pytest.mark.parametrize("bounds", [None, {"variances": (0, None)}])
@pytest.mark.filterwarnings("error")
def test_the_nile_variances_from_any_start(start, bounds):
    def model(variances):
        return NILE_LEVEL(*np.sqrt(variances))

    found = fk.maximize_likelihood(
        model, {"variances": [start] * 2}, nile(), bounds=bounds, inner=fk.Kalman
    )
    assert found.parameters["variances"] == pytest.approx([1469, 15099], rel=0.02)


def test_a_maximum_on_a_bound_is_reported(series):
    with pytest.warns(fk.DegeneracyWarning, match="No clear peak"):
        found = fk.maximize_likelihood(
            linear_ar, {"a": 0.0}, series[0], bounds={"a": (None, 0.2)}, inner=fk.Kalman
        )
    assert found.parameters["a"] == pytest.approx(0.2, abs=1e-4)


def test_a_parameter_that_is_not_identified_is_reported(series):
    with pytest.warns(fk.DegeneracyWarning, match="No clear peak"):
        found = fk.maximize_likelihood(
            lambda a, b: linear_ar(a), {"a": 0.1, "b": 1}, series[0], inner=fk.Kalman
        )
    assert not found.converged
    assert found.standard_errors["b"] == np.inf
    assert found.parameters["a"] == pytest.approx(series[1], abs=series[2] / 5)


@pytest.mark.parametrize(
    ("start", "bounds", "message"),
    [
        ({"a": 2.0}, {"a": (-1, 1)}, "strictly within"),
        ({"a": 0.0}, {"r": (0, 1)}, "start must name"),
        ({"b": 0.0}, None, "start names 'b'"),
        ({"a": 0.0, "r": -1.0}, None, "scale"),
    ],
)
def test_bad_starts(start, bounds, message):
    with pytest.raises(fk.ModelError, match=message):
        fk.maximize_likelihood(AR, start, [1.0], bounds=bounds)


def test_an_arma_matches_statsmodels():
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    y = fk.models.ARIMA(ar=0.7, ma=0.3, innovation_sd=2).simulate(300, rng=1)[1]
    theirs = SARIMAX(y, order=(1, 0, 1)).fit(disp=False, cov_type="approx", pgtol=1e-10, factr=10)
    start = {"ar": 0.0, "ma": 0.0, "innovation_sd": 1.0}
    found = fk.maximize_likelihood(fk.models.ARIMA, start, y, inner=fk.Kalman)
    assert found.log_likelihood == pytest.approx(theirs.llf, abs=1e-6)
    assert [found.parameters["ar"], found.parameters["ma"]] == pytest.approx(
        theirs.params[:2], 1e-3
    )
    assert found.standard_errors["ma"] == pytest.approx(theirs.bse[1], rel=1e-2)


@pytest.mark.parametrize("options", [{"n_x": 20}, {"inner": fk.Kalman}])
def test_an_interrupted_search_leaves_its_best_point(series, options, monkeypatch, capsys):
    y, run, calls = series[0][:50], Problem.run, itertools.count()

    def interrupted(*arguments):
        if next(calls) == 3:
            raise KeyboardInterrupt
        return run(*arguments)

    monkeypatch.setattr(Problem, "run", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        fk.maximize_likelihood(linear_ar, {"a": -0.5}, y, progress=True, rng=1, **options)
    best = caught.value.best
    heights = [fk.Kalman(linear_ar(a), y).run().log_z for a in (-0.5, best.parameters["a"])]
    assert heights[1] > heights[0]
    assert not best.converged
    assert "Likelihoods" in capsys.readouterr().err


def test_a_search_that_goes_downhill_returns_its_start(series, monkeypatch):
    def astray(function, region, *_, **__):
        return Region(np.array([-0.9]), region.axes, 0.0)

    monkeypatch.setattr("feynkac.inference.maximum_likelihood.improve", astray)
    with pytest.warns(fk.DegeneracyWarning, match="the start is returned"):
        found = fk.maximize_likelihood(AR, {"a": 0.5}, series[0][:50], n_x=50, rng=1)
    assert (found.parameters, found.converged) == ({"a": 0.5}, False)
