import functools
import math
import re
import warnings
from concurrent.futures import ThreadPoolExecutor

import attrs
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import feynkac as fk
from feynkac import distributions as dist
from feynkac.inference.iterated import doubts
from feynkac.inference.iterated.results import EndPoint
from tests.models.test_continuous import REPORTS, Deaths, exact_likelihood
from tests.pools import executor  # noqa: F401
from tests.support import nile, nile_with_gaps

Y = np.array([0.9, -0.2, np.nan, 1.6, 0.4, 1.1])


@attrs.frozen
class Pair(fk.StateSpaceModel):
    """y = a + b[t % 2] + x + noise, where x is white noise of variance 1."""

    a: float
    b: np.ndarray

    def initial(self):
        return dist.Normal(self.a, 1)

    def transition(self, t, x_prev):
        return dist.Normal(self.a, 1)

    def observation(self, t, x):
        return dist.Normal(x + self.b[t % 2], 1)


class Branching(Pair):
    def transition(self, t, x_prev):
        return dist.Normal(self.a if self.a > 0 else self.a + 0.0, 1)


class Untraceable(Pair):
    def observation(self, t, x):
        return dist.Normal(np.asarray(x) + self.b[t % 2], 1)


class Mixing(Untraceable):
    """Right for one value of a, and silently wrong for an array of them."""

    def transition(self, t, x_prev):
        return dist.Normal(np.max(self.a), 1)


class Plain(Pair):
    def transition(self, t, x_prev):
        return dist.Normal(math.fsum([self.a]), 1)


START = {"a": 0.1, "b": np.array([0.0, -0.5])}


def first_iteration(model, n_x, n_searches, **options):
    sizes = {"a": 0.3, "b": [0.5, 0.2]}
    run = fk.IteratedFiltering(
        model, START, Y, step_sizes=sizes, n_x=n_x, n_searches=n_searches, rng=1, **options
    )
    next(run)
    return {name: values[0] for name, values in run.summaries.items()}


def exactly(is_b_initial_only=False):
    """With wandering parameters the model is still Gaussian: its likelihood and the mean of a."""
    t = np.flatnonzero(~np.isnan(Y))
    shared, parity = np.minimum.outer(t, t) + 1, t % 2
    of_b = np.array([0.25, 0.04])[parity] * (parity == parity[:, None])
    cov = 0.09 * shared + of_b * (1 if is_b_initial_only else shared) + 2 * np.eye(len(t))
    gaps = Y[t] - 0.1 - START["b"][parity]
    mean = 0.1 + 0.09 * (t + 1) @ np.linalg.solve(cov, gaps)
    return stats.multivariate_normal(cov=cov).pdf(gaps), mean


def assert_exact(found, **options):
    likelihoods, (likelihood, mean) = np.exp(found["log_likelihood"]), exactly(**options)
    assert abs(likelihoods.mean() - likelihood) < 4 * stats.sem(likelihoods)
    weighted = likelihoods * (found["a"] - mean)  # unbiased for 0, however few the particles
    assert abs(weighted.mean()) < 4 * stats.sem(weighted)


def test_a_pass_filters_the_model_with_wandering_parameters(engine):
    assert_exact(first_iteration(Pair, 2000, 30, engine=engine))


def test_an_initial_parameter_takes_one_step():
    found = first_iteration(Pair, 2000, 30, engine="numpy", initial_only=["b"])
    assert_exact(found, is_b_initial_only=True)


@pytest.mark.filterwarnings("ignore::feynkac.SlowModelWarning")
@pytest.mark.parametrize(
    ("model", "n_x"),
    [
        pytest.param(Untraceable, 2000, marks=pytest.mark.slow),
        pytest.param(Branching, 2000, marks=pytest.mark.slow),
        pytest.param(Mixing, 30, marks=pytest.mark.slow),
        pytest.param(Plain, 30, marks=pytest.mark.slow),
    ],
)
def test_any_use_of_a_parameter_gives_the_same_law(model, n_x):
    assert_exact(first_iteration(model, n_x, 30))


def test_a_model_that_does_not_broadcast_is_named():
    with pytest.warns(fk.SlowModelWarning, match=r"one particle at a time.*line \d+"):
        first_iteration(Plain, 20, 1, n_iterations=2000)
    with pytest.raises(fk.CannotCompileError, match="plain number"):
        first_iteration(Plain, 20, 1, engine="compiled")


@attrs.frozen
class Scale(fk.StaticModel):
    sd: float

    def observation(self, t):
        return dist.Normal(0, self.sd)


def test_invalid_particles_get_weight_zero(engine):
    run = fk.IteratedFiltering(
        Scale, {"sd": 0.5}, [0.7], step_sizes=1.0, n_searches=30, engine=engine, rng=1
    )
    next(run)
    found, sds = np.exp(run.summaries["log_likelihood"][0]), np.linspace(1e-6, 8, 20_000)
    exact = np.trapezoid(stats.norm(0.5, 1).pdf(sds) * stats.norm(0, sds).pdf(0.7), sds)
    assert abs(found.mean() - exact) < 4 * stats.sem(found)
    with pytest.raises(fk.ModelError, match="scale must not be negative"):
        fk.IteratedFiltering(Scale, {"sd": -9.0}, [0.7], engine=engine).run()


@attrs.frozen
class Location(fk.StaticModel):
    a: float

    def observation(self, t):
        return dist.Normal(self.a, 1)


@pytest.mark.parametrize(
    ("data", "initial_only", "n_steps"), [([3.0], (), 1), (fk.Panel({0: [3.0], 1: [3.0]}), "a", 2)]
)
def test_the_swarm_is_a_kalman_filter_whose_steps_cool_hyperbolically(data, initial_only, n_steps):
    options = {"step_sizes": 0.8, "cooling": 0.2, "n_iterations": 3, "n_searches": 20, "rng": 1}
    run = fk.IteratedFiltering(
        Location, {"a": 0.0}, data, initial_only=initial_only, engine="numpy", n_x=5000, **options
    )
    mean = variance = 0.0
    for step, cooling in zip(run, (1, 1 / 3, 1 / 5), strict=True):
        for _ in range(n_steps):
            variance += (0.8 * cooling) ** 2
            mean, variance = (mean + 3 * variance) / (1 + variance), variance / (1 + variance)
        found = run.summaries["a"][step.t]
        assert abs(found.mean() - mean) < 4 * stats.sem(found)


@pytest.mark.parametrize(("n_steps", "last"), [(4, 0.2), (100, 0.1)])
def test_the_default_cooling_follows_the_length_of_the_series(n_steps, last):
    options = {"n_iterations": 2, "n_x": 10, "n_searches": 1, "engine": "numpy", "rng": 1}
    steps = fk.IteratedFiltering(Location, {"a": 0.0}, np.zeros(n_steps), **options)
    assert [step.cooling for step in steps] == pytest.approx([1, last])


@pytest.mark.filterwarnings("ignore::feynkac.DegeneracyWarning")
def test_the_best_search_wins():
    options = {"step_sizes": 0.5, "n_iterations": 2, "n_x": 3, "engine": "numpy", "rng": 1}
    found = fk.IteratedFiltering(Location, {"a": 0.0}, [5.0], **options).run()
    assert found.parameters["a"] == found.summaries["a"][-1].max()


def small(**options):
    sizes = {"n_x": 64, "n_iterations": 12, "n_searches": 3, "rng": 1}
    return fk.IteratedFiltering(Pair, START, Y, **sizes | options)


@pytest.mark.slow
def test_threads_workers_steps_and_checkpoints_change_nothing(tmp_path):
    whole, half = small(n_threads=1).run(), small()
    assert [next(half).t for _ in range(5)] == list(range(5))
    half.save(tmp_path / "half")
    with ThreadPoolExecutor(2) as pool:
        others = [small(executor=pool).run(), small().run(checkpoint=tmp_path / "half")]
    for other in others:
        assert other.log_likelihood == whole.log_likelihood
        assert_array_equal(other.summaries["b"], whole.summaries["b"])
    with pytest.raises(fk.CheckpointError, match="step_sizes"):
        small(step_sizes=0.1).restore(tmp_path / "half")


@pytest.mark.slow
def test_workers_give_the_same_bits(executor):  # noqa: F811
    assert small(executor=executor).run().log_likelihood == small().run().log_likelihood


def test_the_traces_can_be_read_and_drawn():
    found = small().run()
    table = found.to_pandas()
    assert_array_equal(table.loc[2]["b[1]"], found.summaries["b"][:, 2, 1])
    assert_allclose(found.end_points[1].parameters["b"], found.summaries["b"][-1, 1])
    assert "b[1]" in repr(found)
    axes = fk.plot.traces(found, names="b")
    assert [ax.get_ylabel() for ax in axes] == ["log_likelihood", "b[0]", "b[1]"]
    assert_array_equal(axes[2].lines[1].get_ydata(), found.summaries["b"][:, 1, 1])
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step_sizes": {"c": 1}}, "step_sizes has 'c'"),
        ({"step_sizes": {"b": [1, 2, 3]}}, "step size of b"),
        ({"step_sizes": -1}, "not negative"),
        ({"initial_only": "ab"}, "initial_only has 'ab'"),
        ({"cooling": 0}, "cooling must be above 0"),
        ({"bounds": {"a": (1, 2)}}, "strictly within"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        small(**options)


def test_a_search_that_ends_below_its_start_says_so():
    options = {"step_sizes": 30.0, "cooling": 1, "n_iterations": 2, "n_x": 200, "n_searches": 1}
    with pytest.warns(fk.DegeneracyWarning, match="ended below the start"):
        found = fk.IteratedFiltering(Pair, START, [*Y, *[np.nan] * 50], rng=1, **options).run()
    assert found.parameters["a"] == START["a"]


def test_a_search_that_stops_short_says_so():
    with pytest.warns(fk.DegeneracyWarning, match="stopped short of the peak"):
        fk.IteratedFiltering(
            Scale, {"sd": 60.0}, np.ones(200), n_iterations=20, n_searches=1, rng=1
        ).run()


def on_the_nile(start, **options):
    level = functools.partial(fk.models.LocalLevel, initial_mean=1000, initial_sd=300)
    bounds = dict.fromkeys(start, (0, None))
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = fk.IteratedFiltering(level, start, nile(), bounds=bounds, rng=1, **options).run()
    return found, [str(each.message) for each in caught]


@pytest.mark.slow
@pytest.mark.parametrize("start", [(1, 1), (1e-4, 100), (1000, 1)])
def test_a_poor_start_is_warned_of_until_the_advice_has_led_to_the_peak(start):
    found, said = on_the_nile(dict(zip(("state_sd", "observation_sd"), start, strict=True)))
    assert len(said) == 1
    for _ in range(3):
        if said:
            change = {name: float(to) for name, to in re.findall(r"(\w+) = ([^ ,]+)", said[0])}
            found, said = on_the_nile({**found.parameters, **change})
    assert not said
    assert found.log_likelihood == pytest.approx(-639.26, abs=0.5)


def test_a_flat_stretch_is_seen_across():
    def model(extra):
        return Scale(1 + extra)

    options = {"bounds": {"extra": (0, None)}, "n_iterations": 2, "n_x": 50, "rng": 1}
    with pytest.warns(fk.DegeneracyWarning, match=r"with extra = [1-9]\.\d* the log-likelihood"):
        fk.IteratedFiltering(model, {"extra": 1e-6}, np.full(50, 4.0), **options).run()
    with warnings.catch_warnings(action="error"):  # here the maximum is on the bound
        fk.IteratedFiltering(model, {"extra": 1e-6}, np.full(50, 0.5), **options).run()


def test_searches_disagree_if_none_confirms_the_best():
    best, near, far, noisy = (
        EndPoint({}, *score) for score in ((0, 0.1), (-1, 0.1), (-4, 0.1), (-4, 1))
    )
    assert "4.0 above the next" in doubts.disagreement(best, [far, far])
    for others in ([], [near, far], [noisy]):
        assert doubts.disagreement(best, others) is None


def test_maximize_likelihood_points_here_when_parameters_are_many():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match=r"8 parameters.*IteratedFiltering"):
            fk.maximize_likelihood(Pair, {"a": 0.0, "b": np.zeros(7)}, Y)


@pytest.mark.slow
@pytest.mark.parametrize("is_panel", [False, True])
def test_a_linear_model_ends_at_the_kalman_maximum(is_panel):
    level, flow = functools.partial(fk.models.LocalLevel, initial_sd=50), nile_with_gaps()
    data = fk.Panel({"early": flow[:50], "late": flow[50:]}) if is_panel else flow
    start = {"state_sd": 10, "observation_sd": 300, "initial_mean": 700}
    bounds = dict.fromkeys(start, (0, None))
    best = fk.maximize_likelihood(level, start, data, bounds=bounds, inner=fk.Kalman)
    options = {"initial_only": ["initial_mean"], "step_sizes": {"initial_mean": 0.1}}
    found = fk.IteratedFiltering(level, start, data, bounds=bounds, rng=1, **options).run()
    reached = fk.Kalman(level(**found.parameters), data).run().log_z
    assert found.engine == "compiled"
    assert best.log_likelihood - reached < 0.5
    assert abs(found.log_likelihood - reached) < 4 * found.log_likelihood_error


@pytest.mark.slow
def test_a_rate_in_continuous_time_is_found(engine):
    best = optimize.minimize_scalar(lambda rate: -np.log(exact_likelihood(rate)), bounds=(0.01, 2))
    options = {"step_sizes": 0.2, "n_iterations": 30, "n_searches": 2, "engine": engine, "rng": 1}
    run = fk.IteratedFiltering(
        Deaths, {"rate": 2.0}, REPORTS, bounds={"rate": (0, None)}, **options
    )
    assert -best.fun - np.log(exact_likelihood(run.run().parameters["rate"])) < 0.1
