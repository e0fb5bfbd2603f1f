import functools
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import feynkac as fk
from feynkac import distributions as dist
from feynkac.inference import profile_curves
from tests.support import nile

LEVEL = functools.partial(fk.models.LocalLevel, initial_mean=1000, initial_sd=300)
START = {"state_sd": 40, "observation_sd": 120}
OPTIONS = {"bounds": dict.fromkeys(START, (0, None)), "inner": fk.Kalman}
FALL = stats.chi2.ppf(0.95, 1) / 2


@functools.cache
def exact_interval():
    def height(sd):
        cost = lambda other: -fk.Kalman(LEVEL(other, sd), nile()).run().log_z  # noqa: E731
        return -optimize.minimize_scalar(cost, bounds=(1, 200)).fun

    top = optimize.minimize_scalar(lambda sd: -height(sd), bounds=(80, 160))
    sides = (70, top.x), (top.x, 180)
    return np.array([optimize.brentq(lambda sd: height(sd) + top.fun + FALL, *s) for s in sides])


def nile_profile(values=range(85, 170, 10), **options):
    return fk.profile_likelihood(
        LEVEL, START, nile(), "observation_sd", values, **OPTIONS | options
    )


def test_an_exact_profile_gives_the_likelihood_ratio_interval():
    profile = nile_profile()
    np.testing.assert_allclose(profile.interval(), exact_interval(), atol=0.05)
    table = profile.to_pandas()
    assert list(table) == ["log_likelihood", "log_likelihood_error", "state_sd"]
    at = fk.Kalman(LEVEL(table["state_sd"][125], 125), nile()).run().log_z
    assert table["log_likelihood"][125] == pytest.approx(at)
    assert repr(profile).startswith("Profile(observation_sd at 9 values")
    band = fk.plot.profile(profile).patches[0]
    assert band.get_x() == pytest.approx(profile.interval()[0])


@pytest.mark.slow
def test_with_particles_the_ends_are_within_a_tenth_of_the_width():
    options = {"inner": fk.Bootstrap, "n_iterations": 40, "n_searches": 1, "rng": 1}
    profile, exact = nile_profile(range(85, 170, 5), **options), exact_interval()
    np.testing.assert_allclose(profile.interval(), exact, atol=np.ptp(exact) / 10)
    assert np.all(profile.log_likelihood_errors > 0)


@attrs.frozen
class Regression(fk.StaticModel):
    beta: np.ndarray
    z = np.random.default_rng(1).normal(size=(30, 3))

    def observation(self, t):
        return dist.Normal(self.z[t] @ self.beta, 1)


@pytest.mark.parametrize("j", [1, *(pytest.param(j, marks=pytest.mark.slow) for j in (0, 2))])
def test_an_element_of_a_vector_has_the_interval_of_least_squares(j):
    z, y = Regression.z, Regression(np.ones(3)).simulate(30, rng=2)
    cov = np.linalg.inv(z.T @ z)
    wanted = stats.norm.interval(0.9, (cov @ z.T @ y)[j], cov[j, j] ** 0.5)
    start, values, bounds = {"beta": np.zeros(3)}, np.linspace(0, 2, 9), {"beta": ([-5, -6, -7], 9)}
    profile = fk.profile_likelihood(Regression, start, y, f"beta[{j}]", values, bounds=bounds)
    np.testing.assert_allclose(profile.interval(0.9), wanted, atol=1e-4)
    np.testing.assert_array_equal(profile.parameters["beta"][:, j], values)


def test_with_nothing_else_to_learn_it_is_the_likelihood():
    model, values = functools.partial(LEVEL, state_sd=38), [100, 120]
    exact = [fk.Kalman(LEVEL(38, sd), nile()).run().log_z for sd in values]
    found = fk.profile_likelihood(model, {}, nile(), "observation_sd", values, rng=1)
    assert np.all(np.abs(found.log_likelihoods - exact) < 4.5 * found.log_likelihood_errors)
    with pytest.raises(fk.FeynkacError, match="5 or more distinct values"):
        found.interval()


@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e3), st.integers(5, 30))
def test_smoothing_leaves_a_quadratic_as_it_is(centre, sd, count):
    z = np.linspace(-3, 4, count)
    curve = profile_curves.adjusted(centre + sd * z, -1000 - z * z / 2)
    np.testing.assert_allclose((np.array(curve.interval(0.95)) - centre) / sd, [-1.96, 1.96], 1e-3)


@pytest.mark.slow  # for its import
def test_the_cut_off_is_that_of_the_published_formula():
    from statsmodels.api import WLS

    values = np.linspace(10, 20, 20)
    heights = -((values - 14) ** 2) / 2 + np.random.default_rng(1).normal(0, 2, 20)
    curve = profile_curves.adjusted(values, heights)
    distances = np.abs(values - curve.grid[curve.heights.argmax()])
    weights = (1 - (distances / np.sort(distances)[14]) ** 3) ** 3
    design, near = np.c_[-(values**2), values, np.ones(20)], weights > 0
    fit = WLS(heights[near], design[near], weights[near]).fit()
    (a, b, _), v = fit.params, fit.cov_params()
    variance = (v[1, 1] - 2 * b / a * v[0, 1] + (b / a) ** 2 * v[0, 0]) / (4 * a * a)
    fall = curve.heights.max() - curve.threshold(0.95)
    assert fall == pytest.approx(2 * FALL * (a * variance + 0.5))
    assert fall > 1.02 * FALL


def test_an_interval_that_cannot_be_trusted_gets_a_warning():
    with pytest.warns(UserWarning, match="reaches the edge .* at 110, "):
        assert nile_profile(range(110, 170, 10)).interval()[0] == 110
    with pytest.warns(UserWarning, match="Fewer than 3"):
        nile_profile(range(40, 300, 40)).interval()


def test_the_searches_warnings_come_once_with_their_values():
    def model(a, unused):
        return LEVEL(38, a)

    with pytest.warns(fk.DegeneracyWarning, match="At a = 100, 120: No clear peak") as said:
        fk.profile_likelihood(model, {"unused": 1}, nile(), "a", [100, 120], inner=fk.Kalman)
    assert len(said) == 1


@pytest.mark.parametrize(
    "pool", [ThreadPoolExecutor, pytest.param(ProcessPoolExecutor, marks=pytest.mark.slow)]
)
def test_workers_and_a_checkpoint_change_nothing(pool, tmp_path, monkeypatch):
    from feynkac.inference import profile

    options = {"inner": fk.Bootstrap, "n_iterations": 2, "n_x": 50, "n_searches": 1, "rng": 1}
    run, path = functools.partial(nile_profile, [100, 120, 140], **options), tmp_path / "saved"
    wanted, calls = run().to_pandas(), []

    def interrupted(*arguments):
        calls.append(arguments)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return list(map(*arguments[:2]))

    with monkeypatch.context() as patch:
        patch.setattr(profile, "map_tasks", interrupted)
        with pytest.raises(KeyboardInterrupt):
            run(checkpoint=path)
        assert run(checkpoint=path).to_pandas().equals(wanted)
    assert len(calls) == 4
    with pool(2) as executor:
        assert run(executor=executor).to_pandas().equals(wanted)
    with pytest.raises(fk.CheckpointError, match="n_x"):
        run(checkpoint=path, n_x=60)


@pytest.mark.parametrize(
    ("name", "values", "options", "message"),
    [
        ("sd", [1], {}, "names 'sd'"),
        ("state_sd[0]", [1], {}, "one number, such as 'state_sd'"),
        ("state_sd", [-1], {}, "outside the bounds"),
        ("state_sd", [], {}, "list of finite numbers"),
        ("state_sd", [1], {"n_x": 5}, "is exact"),
        ("state_sd", [1], {"inner": fk.GuidedOptimal}, "bootstrap filter"),
        ("state_sd", [1], {"inner": fk.Bootstrap, "n_steps": 5}, "n_steps"),
    ],
)
def test_bad_arguments_are_named(name, values, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fk.profile_likelihood(LEVEL, START, nile(), name, values, **OPTIONS | options)
