"""Every method, given a Panel, against the same method or an exact one on each unit alone."""

import functools
from concurrent.futures import ProcessPoolExecutor

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import feynkac as fk
from feynkac import distributions as dist
from feynkac.engines.compiled import program
from tests.support import Level

DATA = {"a": [0.3, np.nan, 1.1, 1.6], "b": [-2.0], "c": [np.nan, 1.5, 0.7], "d": [-1.0, -0.4]}
PANEL = fk.Panel(DATA)
SDS = {"a": 0.7, "b": 0.4, "c": 1.0, "d": 0.7}
EXACT = {unit: fk.models.LocalLevel(0.5, sd, 0.2, 1.0) for unit, sd in SDS.items()}
MODELS = {unit: Level(0.5, sd, 0.2, 1.0) for unit, sd in SDS.items()}


def by_unit(ask):
    return [ask(fk.Kalman(EXACT[unit], DATA[unit])) for unit in DATA]


def assert_near(draws, exact):
    """The mean of independent `draws` is within 4.5 standard errors of `exact`."""
    draws = np.asarray(draws)
    error = draws.std(axis=0, ddof=1) / np.sqrt(len(draws))
    assert np.all(np.abs(draws.mean(axis=0) - exact) <= 4.5 * error + 1e-12)


def test_kalman_gives_the_joint_gaussian_density_of_a_long_table():
    steps = np.arange(8)
    law = stats.multivariate_normal(
        cov=1 + 0.25 * np.minimum.outer(steps, steps) + 0.49 * np.eye(8)
    )
    values = law.rvs(40, random_state=1)
    index = pd.MultiIndex.from_product([range(40), 2001 + steps], names=["unit", "year"])
    panel = fk.Panel(pd.Series(values.ravel(), index))
    kalman = fk.Kalman(fk.models.LocalLevel(0.5, 0.7, 0, 1), panel)
    result = kalman.run()
    assert result.log_z == pytest.approx(law.logpdf(values).sum())
    assert result.for_unit(7).log_z == pytest.approx(law.logpdf(values[7]))
    pd.testing.assert_index_equal(result.to_pandas().index, index)
    assert list(kalman.forecast(2, 5).to_pandas().loc[39].index) == [2009, 2010]


HMMS = {
    unit: fk.models.GaussianHMM([[0.9, 0.1], [0.3, 0.7]], [0, 1], sd) for unit, sd in SDS.items()
}


@pytest.mark.parametrize(
    ("method", "models"),
    [
        (fk.Kalman, EXACT),
        (fk.ExtendedKalman, MODELS),
        (fk.UnscentedKalman, MODELS),
        (fk.ForwardBackward, HMMS),
    ],
)
def test_an_exact_filter_gives_each_unit_its_own_answer(method, models):
    whole = method(models, PANEL)
    result, smoothed, ahead = whole.run(), whole.smooth(), whole.forecast(2, 10, rng=1)
    rng = np.random.default_rng(1)
    for unit, y in DATA.items():
        alone = method(models[unit], y)
        own = alone.run(), alone.smooth(), alone.forecast(2, 10, rng=rng)
        for found, wanted in zip((result, smoothed), own, strict=False):
            pd.testing.assert_frame_equal(found.for_unit(unit).to_pandas(), wanted.to_pandas())
        assert list(ahead.for_unit(unit).index) == list(own[2].index)
        assert ahead.for_unit(unit).states.shape == own[2].states.shape
        if method is fk.Kalman:
            np.testing.assert_allclose(ahead.for_unit(unit).state_variance, own[2].state_variance)


def test_a_particle_filter_is_unbiased_and_its_units_independent(engine):
    options = {"n_particles": 30, "schedule": fk.Never(), "engine": engine, "rng": 1}
    results = fk.replicate(fk.Bootstrap(MODELS, PANEL), 100, **options)
    found = np.array([[each.for_unit(unit).log_z for unit in DATA] for each in results])
    exact = np.array(by_unit(lambda kalman: kalman.run().log_z))
    assert_near(np.exp(found - exact), 1)
    assert_near(np.exp([each.log_z - exact.sum() for each in results]), 1)
    # Nothing is seen at the first row of "c", so any weight carried over would show.
    assert results[0].for_unit("c").summaries["ess"][0] == pytest.approx(30)


@pytest.mark.parametrize("engine", ["numpy", pytest.param("compiled", marks=pytest.mark.slow)])
def test_smoothers_and_forecasts_treat_each_unit_alone(engine):
    def summaries(seed):
        total = fk.smoothing.Paris(lambda t, x_prev, x: x if x_prev is None else x - x_prev)
        collectors = [total, fk.smoothing.FixedLag(2)]
        options = {"collectors": collectors, "keep_history": True, "engine": engine, "rng": seed}
        smc = fk.SMC(fk.Bootstrap(MODELS, PANEL), n_particles=2000, **options)
        result = smc.run()
        backward = fk.smoothing.backward_sample(result.history, 200, rng=seed)
        alone = fk.smoothing.backward_sample(result.for_unit("c").history, 200, rng=seed)
        genealogy = fk.smoothing.genealogy_sample(result.history, 200, rng=seed)
        ahead = smc.forecast(2, 200, rng=seed).states
        online = result.summaries["smoothed_sum"][-1], result.summaries["lagged_mean"][7]
        means = [paths.mean(axis=0) for paths in (backward, genealogy, alone, ahead)]
        return np.concatenate([*means, genealogy.var(axis=0, ddof=1), online])

    means, variances = by_unit(lambda k: k.smooth().mean), by_unit(lambda k: k.smooth().variance)
    last = [mean[-1] for mean in means]
    exact = [*means, *means, means[2], np.repeat(last, 2), *variances, [sum(last), means[2][0]]]
    assert_near([summaries(seed) for seed in range(20)], np.concatenate(exact))


@attrs.frozen
class Driven(fk.StateSpaceModel):
    """It reads a covariate, the step and both lags, and has every optional method but one."""

    push: np.ndarray

    def initial(self):
        return dist.Uniform(-1, 1)

    def transition(self, t, x_prev, y_prev=None):
        return dist.Normal(0.5 * x_prev + self.push[t] + 0.1 * y_prev + (t > 1) + (t > 0), 1)

    def observation(self, t, x, x_prev=None):
        return dist.Normal(x if x_prev is None else x - 0.2 * x_prev, 1 + t)

    def proposal(self, t, x_prev, y):
        return dist.Normal(self.push[t] + (x_prev + y) / 2, 2)

    def independent_proposal(self, t, y):
        return dist.Normal(y + self.push[t], 2)

    def log_look_ahead(self, t, x, y_next):
        return -0.05 * (y_next - x - self.push[t + 1]) ** 2


@pytest.mark.parametrize("engine", ["numpy", pytest.param("compiled", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "form", [fk.Bootstrap, fk.Guided, fk.Independent, fk.GuidedOptimal, fk.Auxiliary]
)
def test_every_form_gives_each_unit_its_own_step_and_lags(form, engine):
    data = {"a": [0.3, 1.1, 1.6], "b": [-1.0], "c": [0.5, 2.5, 3.7]}
    models = {unit: Driven(np.linspace(0, y[-1], len(y))) for unit, y in data.items()}
    alone = (fk.Bootstrap(models[unit], y) for unit, y in data.items())
    exact = sum(
        fk.SMC(each, n_particles=150_000, engine="numpy", rng=1).run().log_z for each in alone
    )
    results = fk.replicate(form(models, fk.Panel(data)), 20, n_particles=500, engine=engine, rng=2)
    assert_near([np.exp(each.log_z - exact) for each in results], 1)


def test_many_units_with_models_of_their_own_need_no_more_kernels():
    def log_z(count):
        models = {i: Level(0.5, 1 + i / 100, 0.2, 1.0) for i in range(count)}
        panel = fk.Panel({i: [0.1, -0.2, 0.3] for i in models})
        return fk.SMC(fk.Bootstrap(models, panel), n_particles=50, engine="compiled").run().log_z

    log_z(3)
    n_kernels = len(program._kernels)
    assert np.isfinite(log_z(100))
    assert len(program._kernels) == n_kernels


def shared(state_sd):
    return {unit: attrs.evolve(model, state_sd=state_sd) for unit, model in MODELS.items()}


def shared_exactly(state_sd):
    return {unit: attrs.evolve(model, state_sd=state_sd) for unit, model in EXACT.items()}


PRIOR = {"state_sd": dist.Uniform(0.1, 2)}
RUNS = {
    "SMC": lambda data: fk.SMC(fk.Bootstrap(MODELS, data), n_particles=50, rng=1),
    "Kalman": lambda data: fk.Kalman(EXACT, data),
    "SMC2": lambda data: fk.SMC2(shared_exactly, PRIOR, data, inner=fk.Kalman, n_theta=100, rng=1),
}


@pytest.mark.parametrize("name", RUNS)
def test_streamed_units_survive_a_checkpoint_and_match_the_whole_run(name, tmp_path):
    first, path = fk.Panel({"a": DATA["a"][:3]}), tmp_path / "run.npz"
    run = RUNS[name](first)
    rows = [(unit, y) for unit, series in DATA.items() for y in series][3:]
    for unit, y in rows[:3]:
        run.update(y, unit=unit)
    run.save(path)
    run = RUNS[name](first).restore(path)
    for unit, y in rows[3:]:
        run.update(y, unit=unit)
    pd.testing.assert_frame_equal(run.run().to_pandas(), RUNS[name](PANEL).run().to_pandas())
    for unit in (None, "a"):
        with pytest.raises(fk.DataError, match="unit='d'"):
            run.update(0.0, unit=unit)
    with pytest.raises(fk.ModelError, match=r"no model for the panel's unit.* 'e'"):
        run.update(0.0, unit="e")
    with pytest.raises(fk.CheckpointError, match="other data"):
        RUNS[name](fk.Panel({"a": DATA["a"][:2], "b": DATA["a"][2:3]})).restore(path)


@pytest.mark.filterwarnings("ignore::feynkac.DegeneracyWarning")
def test_errors_name_the_unit(engine):
    with pytest.raises(fk.ModelError, match=r"no model for the panel's unit.* 'b', 'c', 'd'"):
        fk.Bootstrap({"a": MODELS["a"]}, PANEL)
    with pytest.raises(fk.ModelError, match=r"no model for the panel's unit"):
        fk.PMMH(lambda state_sd: {"a": Level(state_sd)}, PRIOR, PANEL, engine=engine).run()
    with pytest.raises(fk.ModelError, match="needs a Panel"):
        fk.Bootstrap(MODELS, [0.0])
    broken = fk.Bootstrap(MODELS | {"c": Level(-1.0, 1.0, 0.0, 1.0)}, PANEL)
    with pytest.raises(fk.ModelError, match=r"At step 1 of unit 'c' \(row 6 of the panel\)"):
        fk.SMC(broken, n_particles=50, engine=engine).run()
    with pytest.raises(fk.ModelError, match="At step 1 of unit 'c'"):
        fk.ExtendedKalman(broken.model.models, PANEL).run()
    with pytest.raises(fk.ModelError, match="unit 'd': the state has another size"):
        fk.Kalman(
            EXACT
            | {"d": fk.models.LinearGaussian(np.eye(2), np.eye(2), [1, 0], 1, [0, 0], np.eye(2))},
            PANEL,
        )


@functools.cache
def on_a_grid():
    """The evidence and the posterior means of state_sd and each unit's last state."""
    grid = np.linspace(0.1, 2, 96)[1:] - 0.01
    alone = [
        [fk.Kalman(shared_exactly(sd)[unit], y).run() for unit, y in DATA.items()] for sd in grid
    ]
    likelihood = np.exp([sum(each.log_z for each in row) for row in alone])
    last = [[each.summaries["mean"][-1] for each in row] for row in alone]
    return likelihood.mean(), likelihood @ np.c_[grid, last] / likelihood.sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        (fk.SMC2, {"n_theta": 200, "n_x": 64}),
        (fk.SMC2, {"n_theta": 200, "inner": fk.Kalman}),
        (fk.TemperedSMC, {"n_theta": 200, "inner": fk.Kalman}),
        (fk.TemperedSMC, {"n_theta": 200, "n_x": 64}),
        (fk.PMMH, {"n_iterations": 200, "n_chains": 2, "n_x": 64}),
        (fk.ParticleGibbs, {"n_iterations": 40, "n_chains": 1, "n_x": 16}),
    ],
)
@pytest.mark.filterwarnings("ignore::feynkac.DegeneracyWarning")
def test_samplers_give_the_posterior_paths_and_forecasts_of_the_grid(sampler, options):
    model, (evidence, means) = shared_exactly if "inner" in options else shared, on_a_grid()
    found, evidences = [], []
    for seed in range(8):
        run = sampler(model, PRIOR, PANEL, rng=seed, **options)
        fit = run.run()
        ahead = (run if sampler is fk.SMC2 else fit).forecast(1, 30, rng=seed).states
        paths = fit.sample_paths(10, rng=seed)[:, [3, 4, 7, 9]]
        found.append([fit.posterior.mean["state_sd"], *ahead.mean(axis=0), *paths.mean(axis=0)])
        evidences.append(fit.log_z)
    assert_near(found, [*means, *means[1:]])
    if evidences[0] is not None:
        assert_near(np.exp(evidences), evidence)


@pytest.mark.slow
def test_workers_give_the_same_fit():
    def log_z(executor):
        options = {"n_theta": 100, "n_x": 32, "executor": executor, "rng": 1}
        return fk.TemperedSMC(shared, PRIOR, PANEL, **options).run().log_z

    with ProcessPoolExecutor(1) as pool:
        assert log_z(pool) == log_z(None)


@attrs.frozen
class Lagged(fk.StaticModel):
    slope: float
    level: float

    def observation(self, t, y_prev=None):
        return dist.Normal(self.level + (0 if y_prev is None else self.slope * y_prev), 1)


def test_static_units_with_shared_and_own_parameters_give_least_squares(engine):
    data = {"a": [0.3, 1.1, 1.6, 0.2], "b": [-1.0, -2.0], "c": [0.5, 2.5, 3.7]}

    def model(slope, levels):
        return {unit: Lagged(slope, levels[i]) for i, unit in enumerate(data)}

    start = {"slope": 0.0, "levels": np.zeros(3)}
    found = fk.maximize_likelihood(model, start, fk.Panel(data), engine=engine).parameters
    rows = [[y, *np.eye(3)[i]] for i, own in enumerate(data.values()) for y in [0, *own[:-1]]]
    wanted = optimize.lsq_linear(rows, np.concatenate(list(data.values()))).x
    np.testing.assert_allclose([found["slope"], *found["levels"]], wanted, atol=1e-3)


@pytest.mark.parametrize(
    ("inner", "kind"), [(fk.Bootstrap, Level), (fk.Kalman, fk.models.LocalLevel)]
)
def test_parameters_of_each_unit_are_traced_once(inner, kind):
    def model(state_sd, sds):
        return {unit: kind(state_sd, sds[i], 0.2, 1.0) for i, unit in enumerate(DATA)}

    prior = PRIOR | {"sds": dist.Uniform(np.full(4, 0.5), 1.5)}
    sampler = fk.SMC2(model, prior, PANEL, inner=inner, n_theta=100, n_x=32, rng=1)
    assert sampler.run().engine == "compiled"
    assert sampler._problem.engine.n_traced_alone == 0
