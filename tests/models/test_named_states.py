import pickle

import attrs
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import feynkac as fk
from feynkac import distributions as dist
from feynkac.collectors import Moments, Quantiles
from feynkac.naming import Components, labelled

Y = np.array([0.3, 1.1, np.nan, 2.0, 1.4])
DRIFTS = np.array([-0.5, 0.5])


@attrs.frozen
class Numbered(fk.StateSpaceModel):
    noise: float = 0.3

    def initial(self):
        return dist.Product(
            dist.Bernoulli(0.5), dist.Normal(0, 1), dist.Normal(1, 1), dist.Dirac(0)
        )

    def transition(self, t, x_prev):
        drift = DRIFTS[x_prev[:, 0].astype(int)]
        levels = (dist.Normal(x_prev[:, j] + drift, self.noise) for j in (1, 2))
        return dist.Product(dist.Dirac(x_prev[:, 0]), *levels, dist.Dirac(x_prev[:, 3] + drift))

    def observation(self, t, x):
        return dist.Normal(x[:, 1] + x[:, 2], 1)


@attrs.frozen
class Named(fk.StateSpaceModel):
    """An integer that indexes, a vector, and a 0 that turns real, under a name that arrays have."""

    noise: float = 0.3

    def initial(self):
        return dist.Product(regime=dist.Bernoulli(0.5), level=dist.Normal(np.arange(2), 1), T=0)

    def transition(self, t, x_prev):
        drift = DRIFTS[x_prev.regime]
        level = dist.Normal(x_prev.level + drift[:, None], self.noise)
        return dist.Product(T=x_prev.T + drift, level=level, regime=x_prev["regime"])

    def observation(self, t, x):
        return dist.Normal(x.level.sum(axis=-1), 1)


def run(model, engine="numpy", n=50, **options):
    return fk.SMC(fk.Bootstrap(model, Y), n_particles=n, engine=engine, rng=1, **options).run()


def test_a_named_state_has_the_exact_likelihood(engine):
    steps, seen = np.arange(len(Y)), ~np.isnan(Y)
    cov = (2 + 2 * 0.3**2 * np.minimum.outer(steps, steps) + np.eye(len(Y)))[seen][:, seen]
    each = [stats.multivariate_normal((1 + 2 * d * steps)[seen], cov).pdf(Y[seen]) for d in DRIFTS]
    results = [
        fk.SMC(fk.Bootstrap(Named(), Y), n_particles=2000, engine=engine, rng=seed).run()
        for seed in range(30)
    ]
    estimates = np.exp([result.log_z for result in results])
    assert results[0].engine == engine
    assert abs(estimates.mean() - np.mean(each)) < 4 * stats.sem(estimates)


def test_each_component_keeps_its_own_kind(engine):
    particles = run(Named(), engine, keep_history=True).history.particles
    assert particles.shape == (5, 50, 4)
    assert particles.regime.dtype == np.int64
    assert particles["level"].shape == (5, 50, 2)
    assert_allclose(particles[3]["T"], 3 * DRIFTS[particles[3].regime])


@pytest.mark.parametrize("n", [1, 2, 3])
def test_a_vector_as_long_as_the_particles_are_many_is_still_a_vector(n):
    assert run(Named(), n=n, keep_history=True).history.particles.shape == (5, n, 4)


def test_results_carry_the_names():
    collectors = [Moments(), Quantiles([0.25, 0.75]), Moments(lambda x: x.level, prefix="own_")]
    smc = fk.SMC(fk.Bootstrap(Named(), Y), n_particles=50, collectors=collectors, engine="numpy")
    result = smc.run()
    table = pickle.loads(pickle.dumps(result)).to_pandas()
    assert {"mean[regime]", "variance[level[1]]", "own_mean[1]"} <= set(table)
    assert_allclose(table["mean[T]"].iloc[-1], smc.weights @ smc.particles["T"])
    assert_array_equal(result.summaries["mean"]["level"], result.summaries["own_mean"])
    assert result.summaries["quantiles"]["T"].shape == (5, 2)
    forecast = smc.forecast(3, n_draws=20, rng=1)
    assert_allclose(forecast.to_pandas()["state_mean[T]"], forecast.states["T"].mean(axis=0))


def test_pictures_take_a_name():
    import matplotlib.pyplot as plt

    result, (truth, _) = run(Named(), keep_history=True), Named().simulate(5, rng=1)
    paths = fk.smoothing.genealogy_sample(result.history, 5, rng=1)
    by_name = fk.plot.states(paths, component="level[1]", truth=truth)
    by_number = fk.plot.states(paths, component=2, truth=truth)
    assert by_name.get_ylabel() == "level[1]"
    for ours, theirs in zip(by_name.lines, by_number.lines, strict=True):
        assert_array_equal(ours.get_ydata(), theirs.get_ydata())
    assert fk.plot.genealogy(result, component="T").get_ylabel() == "T"
    with pytest.raises(ValueError, match=r"Choose level\[0\] to level\[1\]"):
        fk.plot.states(result, component="level")
    with pytest.raises(ValueError, match="among regime, level, T"):
        fk.plot.states(result)
    with pytest.raises(ValueError, match="these values have none"):
        fk.plot.states(run(Numbered(), keep_history=True), component="T")
    plt.close("all")


@attrs.frozen
class Trend(fk.StateSpaceModel):
    noise: float = 0.3

    def initial(self):
        return dist.Product(level=dist.Normal(0, 1), slope=dist.Normal(0, 1))

    def transition(self, t, x_prev):
        level = dist.Normal(x_prev.level + x_prev.slope, self.noise)
        return dist.Product(slope=dist.Normal(x_prev.slope, 0.1), level=level)

    def observation(self, t, x):
        return dist.Normal(x @ np.array([1.0, 0.0]), 1)


def test_exact_and_derived_filters_read_names():
    matrices = [[1, 1], [0, 1]], np.diag([0.09, 0.01]), [[1, 0]], [[1]], [0, 0], np.eye(2)
    exact = fk.Kalman(fk.models.LinearGaussian(*matrices), Y)
    extended = fk.ExtendedKalman(Trend(), Y)
    assert_allclose(
        extended.run().to_pandas()["mean[slope]"], exact.run().summaries["mean"][:, 1], atol=1e-7
    )
    assert_allclose(extended.smooth().mean.level, exact.smooth().mean[:, 0], atol=1e-7)
    guided = fk.GuidedOptimal(Trend(), Y)
    found = [fk.SMC(guided, n_particles=500, engine="numpy", rng=s).run().log_z for s in range(10)]
    assert abs(np.mean(found) - exact.run().log_z) < 4 * stats.sem(found)


def test_a_fit_carries_the_names():
    prior, options = {"noise": dist.Gamma(3, 0.1)}, {"n_theta": 20, "n_x": 20, "n_moves": 1}
    fit = fk.SMC2(Trend, prior, Y, engine="numpy", rng=1, **options).run()
    assert "mean[slope]" in fit.to_pandas()
    assert fit.forecast(2, 10, rng=1).states.slope.shape == (10, 2)
    pytest.importorskip("arviz")
    level = fit.to_arviz(n_paths=4, rng=1).predictions["level"]
    assert level.dims == ("chain", "draw", "time")
    assert_array_equal(level[0], fit.sample_paths(4, rng=1).level)


def with_transition(transition):
    return type("Changed", (Trend,), {"transition": lambda self, t, x: transition(x)})()


def assigning(x):
    x.level += 1


@pytest.mark.parametrize(
    ("transition", "message"),
    [
        (lambda x: dist.Normal(x.levle, 1), "'levle' is not in the state.* mean 'level'"),
        (lambda x: dist.Product(level=x.level, Slope=0), "'Slope' is not in.* mean 'slope'"),
        (lambda x: dist.Product(level=x.level), "lacks slope"),
        (lambda x: dist.Product(level=x[:, :], slope=0), "level starts as one number"),
        (lambda x: dist.Simulator(lambda rng: {"level": x.level}), "lacks slope"),
        (lambda x: dist.Product(*x), "cannot be unpacked"),
        (assigning, "cannot be changed in place"),
    ],
)
def test_a_mistake_with_a_name_is_explained(transition, message, engine):
    with pytest.raises(fk.ModelError, match=f"At step 1.*{message}"):
        run(with_transition(transition), engine)


def test_mixtures_and_simulators_are_put_in_the_initial_order():
    def transition(x):
        drawn = dist.Simulator(lambda rng: {"slope": 2, "level": x.level})
        return dist.Mixture([0.5, 0.5], [dist.Product(slope=1, level=x.level), drawn])

    history = run(with_transition(transition), keep_history=True).history
    assert set(history.particles[1:].slope.ravel()) == {1, 2}


def test_columns_in_another_order_than_a_named_observation_are_refused():
    def observation(self, t, x):
        return dist.Product(a=dist.Normal(x.level, 1), b=dist.Normal(x.slope, 1))

    model, data = (
        type("Two", (Trend,), {"observation": observation})(),
        pd.DataFrame({"b": Y, "a": Y}),
    )
    assert fk.SMC(fk.Bootstrap(model, data[["a", "b"]]), n_particles=9, engine="numpy").run()
    with pytest.raises(fk.DataError, match="same order"):
        fk.SMC(fk.Bootstrap(model, data), n_particles=9, engine="numpy").run()


@given(st.lists(st.sampled_from([(), (1,), (3,)]), min_size=1, max_size=4), st.integers(1, 4))
def test_joining_and_reading_are_inverse(shapes, n):
    names, rng = tuple("abcd"[: len(shapes)]), np.random.default_rng(0)
    components = Components(names, tuple(shapes), tuple(i % 2 == 0 for i in range(len(names))))
    values = {
        name: rng.integers(9, size=(n, *shape)) + (0 if is_integer else 0.5)
        for name, shape, is_integer in zip(*attrs.astuple(components), strict=True)
    }
    joined = labelled(components.join(dict(reversed(values.items())), n), components)
    for name, value in values.items():
        assert_array_equal(joined[name], value, strict=True)
    assert type(joined[:, ::-1]) is type(joined + 1) is np.ndarray
