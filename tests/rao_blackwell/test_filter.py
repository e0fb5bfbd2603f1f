"""`RaoBlackwell` against Kalman filters, enumeration and quadrature."""

import numpy as np
import pytest

import feynkac as fk
from feynkac import distributions as dist
from feynkac.arrays import repeat
from feynkac.collectors import ErrorBars, Moments, Quantiles
from feynkac.smoothing import FixedLag, Paris, backward_sample, genealogy_sample
from tests.feynman_kac.helpers import grid_log_likelihood, many_runs
from tests.rao_blackwell.cases import TRACK, Manoeuvring, Switching, Y, enumerated, model_of
from tests.support import (
    EXACT,
    NILE_MODEL,
    assert_mean_matches,
    assert_same_summaries,
    assert_unbiased,
    nile_with_gaps,
)

SLOW = pytest.mark.slow
# Each has the order that takes `enumerated`'s columns to the model's.
CASES = {"switching": (Switching(), Y, [0, 1]), "manoeuvring": (Manoeuvring(), TRACK, [2, 0, 1])}
BOTH = [("switching", "compiled"), ("switching", "numpy")]
BOTH += [pytest.param("manoeuvring", each, marks=SLOW) for each in ("compiled", "numpy")]


def assert_equals_kalman(model, y, engine, twin=None):
    smc = fk.SMC(fk.RaoBlackwell(model, y), n_particles=3, collectors=[Moments()], engine=engine)
    found, exact = smc.run().summaries, fk.Kalman(twin or model, y).run().summaries
    for name in ("log_z", "mean", "variance"):
        np.testing.assert_allclose(found[name], exact[name], 1e-7, 1e-9, err_msg=name)
    return found["log_z"][-1]


def test_the_nile_with_gaps_is_exact(engine):
    log_z = assert_equals_kalman(NILE_MODEL, nile_with_gaps(), engine)
    assert log_z == pytest.approx(EXACT["nile_with_gaps"]["log_likelihood"], abs=1e-6)


TWICE = fk.models.LinearGaussian(
    [[0.9, 0.3], [0.1, 0.7]], np.eye(2), [[1, 0.7], [3, 2.1]], np.zeros((2, 2)), [0, 0], np.eye(2)
)
LINEAR = {
    "vague": (fk.models.LocalLevel(0.01, 0.001, 0, 1e7), Y),
    "no observation noise": (fk.models.ARIMA(ar=[0.5, 0.2], ma=[0.4], innovation_sd=1.0), Y),
    "two exact sensors": (TWICE, TWICE.simulate(40, rng=1)[1]),
    "singular, with partial gaps": (
        fk.models.LinearGaussian(
            [[1, 1], [0, 0.9]], np.outer([1, 2], [1, 2]), np.eye(2), [[1, 0.5], [0.5, 2]],
            [0, 1], np.zeros((2, 2)), transition_offset=np.arange(10.0).reshape(5, 2),
        ),
        TRACK,
    ),
}  # fmt: skip


@pytest.mark.parametrize("engine", ["numpy", pytest.param("compiled", marks=SLOW)])
@pytest.mark.parametrize("name", LINEAR)
def test_awkward_linear_models_equal_kalman(name, engine):
    assert_equals_kalman(*LINEAR[name], engine)


@pytest.mark.parametrize(("name", "engine"), BOTH)
def test_a_handful_of_particles_match_enumeration(name, engine):
    model, y, _ = CASES[name]
    n_runs = 5000 if engine == "compiled" else 50
    log_z, _ = many_runs(fk.RaoBlackwell(model, y), engine, n_runs, 4, schedule=fk.Every(1))
    assert_unbiased(log_z, enumerated(model, y)[0])


@pytest.mark.parametrize(("name", "engine"), BOTH)
def test_moments_and_paths_cover_the_whole_state(name, engine):
    model, y, order = CASES[name]
    log_z, mean, variance = enumerated(model, y)
    exact = np.array([mean[:, order], (variance + mean**2)[:, order]])
    filtering, options = fk.RaoBlackwell(model, y), {"collectors": [Moments()], "engine": engine}
    found = {"log_z": [], "last": [], "draws": [], genealogy_sample: [], backward_sample: []}
    for seed in range(8):
        smc = fk.SMC(filtering, n_particles=3000, keep_history=True, rng=seed, **options)
        result = smc.run()
        last, spread = result.summaries["mean"][-1], result.summaries["variance"][-1]
        found["log_z"].append(result.log_z)
        found["last"].append([last, spread + last**2])
        found["draws"].append([smc.weights @ result.history.particles[-1] ** k for k in (1, 2)])
        for smoother in (genealogy_sample, backward_sample):
            paths = smoother(result.history, 2000, rng=seed)
            found[smoother].append([(paths**k).mean(axis=0) for k in (1, 2)])
    assert_unbiased(found["log_z"], log_z)
    for key in ("last", "draws"):
        assert_mean_matches(found[key], exact[:, -1])
    for smoother in (genealogy_sample, backward_sample):
        assert_mean_matches(found[smoother], exact)


@SLOW
def test_paths_obey_a_singular_transition():
    model = Manoeuvring()
    smc = fk.SMC(
        fk.RaoBlackwell(model, TRACK), n_particles=50, keep_history=True, engine="numpy", rng=1
    )
    for method in ("mcmc", "exact"):
        paths = backward_sample(smc.run().history, 10, method=method, rng=2)
        matrices = model.matrices[paths[:, 1:, 0].astype(int)]
        kicks = paths[:, 1:, 1:] - np.einsum("ntij,ntj->nti", matrices, paths[:, :-1, 1:])
        np.testing.assert_allclose(kicks[..., 1], 2 * kicks[..., 0], atol=1e-9)


@SLOW
def test_exact_backward_sampling_matches_enumeration():
    filtering, means = fk.RaoBlackwell(Switching(), Y), []
    for seed in range(12):
        history = fk.SMC(filtering, n_particles=500, keep_history=True, rng=seed).run().history
        means.append(backward_sample(history, 300, method="exact", rng=seed).mean(axis=0))
    assert_mean_matches(means, enumerated(Switching(), Y)[1])


def test_one_particle_gives_the_kalman_smoother_and_forecast():
    model = fk.models.LocalLevel(1, 0.8, 0, 1)
    smc = fk.SMC(fk.RaoBlackwell(model, Y), n_particles=1, keep_history=True, engine="numpy", rng=1)
    paths, exact = backward_sample(smc.run().history, 20_000, rng=2), fk.Kalman(model, Y).smooth()
    assert_mean_matches(paths, exact.mean)
    assert_mean_matches((paths - exact.mean) ** 2, exact.variance)
    ahead = smc.forecast(1, 20_000, rng=3).states[:, 0]
    assert_mean_matches((ahead - exact.mean[-1]) ** 2, exact.variance[-1] + 1)


def _bent(t, x):
    return 2 * np.tanh(x) if t in (2, 3) else 0.8 * x


SCALAR = {
    "not linear at a later step": model_of(
        lambda: dist.Normal(0, 1),
        lambda t, x_prev: dist.Normal(_bent(t, x_prev), 0.7),
        lambda t, x: dist.StudentT(4, x, 0.7) if t == 4 else dist.Normal(x, 0.7),
    ),
    "shifts, outliers and a flat start": model_of(
        lambda: dist.Laplace(0, 1),
        lambda t, x_prev: dist.Mixture([0.8, 0.2], [dist.Normal(x_prev, 0.3), dist.Normal(1, 2)]),
        lambda t, x: dist.Mixture([0.7, 0.3], [dist.Normal(x, 0.5), dist.Normal(-x, 2)]),
    ),
}


@pytest.mark.parametrize("engine", ["numpy", pytest.param("compiled", marks=SLOW)])
@pytest.mark.parametrize("name", SCALAR)
def test_scalar_models_match_quadrature(name, engine):
    exact = grid_log_likelihood(SCALAR[name], Y, np.linspace(-12, 12, 801))
    n_runs, n = (20_000, 4) if engine == "compiled" else (12, 2000)
    assert_unbiased(many_runs(fk.RaoBlackwell(SCALAR[name], Y), engine, n_runs, n)[0], exact)


@SLOW
def test_paths_pass_through_a_step_that_is_not_linear(engine):
    model, grid = SCALAR["not linear at a later step"], np.linspace(-8, 8, 401)
    moves = [np.exp(model.transition(t, grid).logpdf(grid[:, None])) for t in range(1, 5)]
    seen = [np.exp(model.observation(t, grid).logpdf(y)) if y == y else 1 for t, y in enumerate(Y)]
    forward, backward = [np.exp(model.initial().logpdf(grid)) * seen[0]], [np.ones(len(grid))]
    for t in range(1, 5):
        forward.append(seen[t] * (moves[t - 1] @ forward[-1]))
        backward.insert(0, (seen[-t] * backward[0]) @ moves[-t])
    masses, found = np.array(forward) * backward, []
    for seed in range(10):
        options = {"n_particles": 3000, "keep_history": True, "engine": engine, "rng": seed}
        history = fk.SMC(fk.RaoBlackwell(model, Y), **options).run().history
        paths = backward_sample(history, 3000, n_moves=3, rng=seed)
        found.append([(paths**k).mean(axis=0) for k in (1, 2)])
    assert_mean_matches(found, [masses @ grid**k / masses.sum(axis=1) for k in (1, 2)])


class NamedSwitching(Switching):
    def initial(self):
        return dist.Product(z=dist.Normal(0, 1), regime=dist.Categorical([0.5, 0.5]))

    def transition(self, t, x):
        z = dist.Normal(self.slopes[x.regime] * x.z + x.regime, self.sds[x.regime])
        return dist.Product(regime=dist.Categorical(self.chain[x.regime]), z=z)

    def observation(self, t, x):
        return dist.Normal(x.z, self.noise * (1 + x.regime))


@pytest.mark.parametrize("engine", ["numpy", pytest.param("compiled", marks=SLOW)])
def test_a_panel_of_named_states_under_sqmc(engine):
    series = {"a": Y[:3], "b": Y[3:]}
    log_z, means, _ = zip(*(enumerated(Switching(), y) for y in series.values()), strict=True)
    filtering = fk.RaoBlackwell(NamedSwitching(), fk.Panel(series))
    options = {"n_particles": 512, "keep_history": True, "engine": engine}
    runs = [fk.SQMC(filtering, rng=seed, **options).run() for seed in range(8)]
    assert_unbiased([run.log_z for run in runs], sum(log_z))
    paths = [backward_sample(run.history, 500, rng=i) for i, run in enumerate(runs)]
    assert_mean_matches([each["z"].mean(axis=0) for each in paths], np.concatenate(means)[:, 0])


def test_a_sampled_component_informs_a_marginal_one():
    # The position is sampled, since a Laplace law of tiny weight reads it. The model stays linear.
    cov, matrix = np.array([[0.4, 0.3], [0.3, 0.5]]), np.array([[1.0, 1], [0, 0.9]])
    twin = fk.models.LinearGaussian(matrix, cov, [[1, 0]], 1.0, [0, 0], np.eye(2))
    model = model_of(
        twin.initial,
        lambda t, x_prev: dist.MultivariateNormal(x_prev @ matrix.T, cov),
        lambda t, x: dist.Normal(np.minimum(x[:, 0], 1e9), 1.0),
    )
    filtering, kalman = fk.RaoBlackwell(model, Y), fk.Kalman(twin, Y)
    assert filtering.marginal == (1,)
    options = {"n_particles": 2000, "keep_history": True, "engine": "numpy"}
    runs = [fk.SMC(filtering, rng=seed, **options).run() for seed in range(10)]
    assert_unbiased([run.log_z for run in runs], kalman.run().log_z)
    paths = [backward_sample(run.history, 2000, rng=i) for i, run in enumerate(runs)]
    assert_mean_matches([each.mean(axis=0) for each in paths], kalman.smooth().mean)
    assert_mean_matches([each.var(axis=0) for each in paths], kalman.smooth().variance)


def test_an_observation_of_the_last_two_states():
    model = model_of(
        lambda: dist.Normal(0, 1),
        lambda t, x_prev: dist.Normal(0.8 * x_prev, 1),
        lambda t, x, x_prev=None: dist.Normal(x if x_prev is None else x - 0.7 * x_prev, 0.5),
    )
    twin = fk.models.LinearGaussian(
        [[0.8, 0], [1, 0]], np.diag([1, 0]), [[1, -0.7]], 0.25, [0, 0], np.diag([1, 0])
    )
    smc = fk.SMC(fk.RaoBlackwell(model, Y), n_particles=2, keep_history=True, engine="numpy", rng=1)
    assert smc.run().log_z == pytest.approx(fk.Kalman(twin, Y).run().log_z)
    paths, exact = backward_sample(smc.run().history, 20_000, rng=2), fk.Kalman(twin, Y).smooth()
    assert_mean_matches(paths, exact.mean[:, 0])
    assert_mean_matches((paths - exact.mean[:, 0]) ** 2, exact.variance[:, 0])


def test_streaming_and_resuming_give_the_same_bits(engine, tmp_path):
    def start(y):
        seen = [Moments(), Quantiles(), ErrorBars()]
        filtering = fk.RaoBlackwell(Switching(), y)
        return fk.SMC(filtering, n_particles=50, collectors=seen, engine=engine, rng=1)

    whole, streamed = start(Y).run(), start([])
    for value in Y[:3]:
        streamed.update(value)
    streamed.save(tmp_path / "run")
    resumed = start([])
    resumed.restore(tmp_path / "run")
    for value in Y[3:]:
        resumed.update(value)
    assert_same_summaries(whole, resumed.run())
    assert whole.summaries["quantiles"].shape == (5, 3, 2)
    assert whole.summaries["mean_error"].shape == (5, 2)


@SLOW
def test_a_sampler_matches_a_grid(engine):
    grid = np.linspace(0.2, 2, 25)[1::2]
    log_z, mean, _ = zip(*(enumerated(Switching(noise), Y) for noise in grid), strict=True)
    weights = np.exp(log_z) / np.exp(log_z).sum()
    last = np.tensordot(weights, mean, 1)[-1]
    options = {"n_theta": 300 if engine == "compiled" else 20, "n_x": 16, "engine": engine}
    prior, found = {"noise": dist.Uniform(0.2, 2)}, []
    for seed in range(6):
        smc2 = fk.SMC2(Switching, prior, Y, inner=fk.RaoBlackwell, rng=seed, **options)
        fit = smc2.run()
        states = [*fit.summaries["mean"][-1], *smc2.weights @ smc2.particles]
        found.append([fit.log_z, fit.posterior.mean["noise"], *states])
    assert_mean_matches(found, [np.log(np.exp(log_z).mean()), weights @ grid, *last, *last])
    assert fit.sample_paths(2, rng=1).shape == (2, 5, 2)
    assert smc2.forecast(2, 10, rng=1).states.shape == (10, 2, 2)


@pytest.mark.parametrize("smoother", [FixedLag(2), Paris(lambda t, x_prev, x: x)])
def test_online_smoothers_refuse(smoother):
    smc = fk.SMC(fk.RaoBlackwell(Switching(), Y), n_particles=9, collectors=[smoother])
    with pytest.raises(fk.ModelError, match="backward_sample"):
        smc.run()


def test_particle_gibbs_refuses():
    prior = {"noise": dist.Uniform(0.2, 2)}
    with pytest.raises(fk.ModelError, match="PMMH"):
        fk.ParticleGibbs(Switching, prior, Y, inner=fk.RaoBlackwell, n_x=8, rng=1).run()


def test_sub_steps_beside_a_marginal_component_leave_no_false_constants():
    def tick(k, state):
        return [state[0] + sum(np.ones_like(state[0]) for _ in range(60)) / 60]

    class Clocked(fk.StateSpaceModel):
        def initial(self):
            return dist.Product(dist.Dirac(0.0), dist.Normal(6, 1))

        def transition(self, t, x_prev):
            clock = dist.Simulator(lambda rng: repeat(tick, [x_prev[:, 0]], 0, 2, rng)[0])
            return dist.Product(clock, dist.Normal(0.5 * x_prev[:, 1] + 3, 1))

        def observation(self, t, x):
            return dist.Normal(2 * x[:, 1] + x[:, 0], 1)

    y = np.array([11.0, 15.0])
    exact = dist.MultivariateNormal([12, 14], [[5, 2], [2, 6]]).logpdf(y)
    smc = fk.SMC(fk.RaoBlackwell(Clocked(), y), n_particles=3, engine="compiled", rng=0)
    assert smc.run().log_z == pytest.approx(exact)
