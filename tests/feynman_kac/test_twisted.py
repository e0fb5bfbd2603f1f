"""The twisted filter: unbiased, exact where it can be, and safe where its fit is poor."""

import functools

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.special import expit, logsumexp

import feynkac as fk
from feynkac import distributions as dist
from feynkac.engines.choice import Engine
from feynkac.engines.twisting import fitted
from feynkac.feynman_kac.tilting import SHARE
from tests.exact.oracles import random_system
from tests.feynman_kac import test_pinned
from tests.feynman_kac.helpers import grid_log_likelihood, many_runs, walk
from tests.support import (
    EXACT,
    Level,
    Volatility,
    assert_mean_matches,
    assert_unbiased,
    eur_usd,
    nile_with_gaps,
)

# The whole fit takes some seconds to compile, so most quick tests run on the NumPy engine.
slow = pytest.mark.slow
Y = [0.8, -2.9, np.nan, 1.7, 0.1]
GRID = np.linspace(-12, 12, 601)


@attrs.frozen
class Spikes(fk.StateSpaceModel):
    variance: float
    rho: float = 0.99

    def initial(self):
        return dist.Normal(0, 1)

    def transition(self, t, x_prev):
        return dist.Normal(self.rho * x_prev, np.sqrt(self.variance))

    def observation(self, t, x):
        return dist.Binomial(50, expit(x))


def run(model, y, engine="numpy", n=3, **options):
    return fk.SMC(fk.Twisted(model, y), n_particles=n, engine=engine, rng=0, **options).run()


def test_a_linear_gaussian_model_with_gaps_is_exact(engine):
    result = run(Level(), nile_with_gaps(), engine)
    assert result.log_z == pytest.approx(EXACT["nile_with_gaps"]["log_likelihood"], abs=1e-5)
    np.testing.assert_allclose(result.summaries["ess"], 3)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(1, 3), st.integers(1, 2), st.booleans())
def test_any_linear_gaussian_model_is_exact(seed, d, p, is_singular):
    rng = np.random.default_rng(seed)
    system = random_system(rng, d, p, 6, state_rank=max(1, d - is_singular))
    model = system.model()
    y = model.simulate(6, rng=rng)[1].reshape(6, -1)
    y[2], y[4, 0] = np.nan, np.nan
    assert run(model, y).log_z == pytest.approx(fk.Kalman(model, y).run().log_z, abs=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        fk.models.LocalLevel(1, 1e-4, 0, 1e5),
        fk.models.LocalLevel(1e-9, 1e-8, 1e-4, 1e-6),
        fk.models.LocalLevel(0, 1, 0, 1),
        fk.models.LocalLevel(1, 1, 3, 0),
        fk.models.ARIMA(ar=(0.5,), ma=(0.4,), innovation_sd=1),
    ],
    ids=["sharp and vague", "tiny units", "constant", "known start", "no noise"],
)
def test_it_is_exact_at_the_edges(model):
    y = model.simulate(8, rng=1)[1]
    y[3] = np.nan
    assert run(model, y).log_z == pytest.approx(fk.Kalman(model, y).run().log_z, abs=1e-4)


def test_it_is_exact_if_the_observation_names_the_previous_state():
    def steps(self, t, x, x_prev=None):
        return dist.Normal(x if x_prev is None else x - x_prev, 0.1)

    expected = np.nansum(dist.Normal(0, 1.01**0.5).logpdf([y for y in Y if y == y]))
    assert run(walk(observation=steps), Y).log_z == pytest.approx(expected)


def test_a_panel_is_exact():
    units = {"a": Y, "b": Y[::-1], "c": [0.3]}
    expected = sum(
        fk.Kalman(fk.models.LocalLevel(1, 1, 0, 2), y).run().log_z for y in units.values()
    )
    assert run(Level(1, 1, 0, 2), fk.Panel(units)).log_z == pytest.approx(expected)


AWKWARD = {
    "volatility": Volatility(0, 0.7, 0.6),
    "two modes": walk(lambda x: dist.Normal(x * x - 3, 1.5)),
    "a start that is not Gaussian": walk(
        lambda x: dist.StudentT(3, x, 0.7),
        initial=lambda self: dist.Laplace(0, 0.5),
        transition=lambda self, t, x: dist.Normal(2 * np.sin(x), 1 + 0.5 * np.tanh(x)),
    ),
}


@slow
@pytest.mark.parametrize("name", AWKWARD)
def test_it_is_unbiased_with_four_particles(name, engine):
    n_runs = 8000 if engine == "compiled" else 150
    log_z, _ = many_runs(fk.Twisted(AWKWARD[name], Y), engine, n_runs, 4, schedule=fk.Every(2))
    assert_unbiased(log_z, grid_log_likelihood(AWKWARD[name], Y, np.linspace(-9, 9, 1201)))


@slow
def test_it_is_unbiased_with_a_twist_that_is_nonsense():
    class Misled(fk.Auxiliary):  # not Twisted, so that no engine fits it afresh
        def step_rules(self):
            return self.misled.step_rules()

    model, table = AWKWARD["volatility"], np.random.default_rng(0).random((5, 5, 1))
    table[::2, SHARE] = 0
    feynman_kac = Misled(model, Y)
    feynman_kac.misled = fk.Twisted(model, Y).with_twist(table)
    log_z, _ = many_runs(feynman_kac, "numpy", 100, 30, schedule=fk.Every(1))
    assert_unbiased(log_z, grid_log_likelihood(model, Y, GRID))


def test_an_exact_component_beside_counts():
    model = test_pinned.beside_counts(test_pinned.NO_NOISE["Dirac"])
    log_z, _ = many_runs(fk.Twisted(model, test_pinned.Y), "numpy", 12, 100)
    assert_unbiased(log_z, test_pinned.exact_log_likelihood(test_pinned.Y))
    assert log_z.std() < 0.03


@slow
@pytest.mark.parametrize(
    ("model", "y", "exact", "most"),
    [
        (Volatility(), eur_usd(), EXACT["eur_usd"]["log_likelihood"], 0.5),
        (Spikes(0.11), fk.datasets.thalamus(), -3103.9240, 14),
        (Spikes(0.01), fk.datasets.thalamus(), -3698.9378, 1.2),
    ],
    ids=["eur_usd", "thalamus 0.11", "thalamus 0.01"],
)
def test_real_series(model, y, exact, most):
    log_z, _ = many_runs(fk.Twisted(model, y), "compiled", 100, 128)
    assert_unbiased(log_z, exact)
    assert 128 * log_z.var() < most


def with_outliers(scale):
    model = walk(lambda x: dist.StudentT(3, x, scale))
    y = model.simulate(100, rng=1)[1]
    y[10::20] += 15
    y[40:55] = np.nan
    return model, y


GROWTH = fk.models.NonlinearGrowth()
CHAOS = walk(
    lambda x: dist.Normal(x, 0.1),
    initial=lambda self: dist.Normal(0.3, 0.05),
    transition=lambda self, t, x: dist.Normal(0.97 * np.sin(np.pi * x), 0.02),
)


@slow
@pytest.mark.parametrize(
    ("model", "y"),
    [
        with_outliers(0.2),
        with_outliers(2.0),
        (GROWTH, GROWTH.simulate(60, rng=2)[1]),
        (CHAOS, CHAOS.simulate(60, rng=1)[1]),
    ],
    ids=["sharp Student", "wide Student", "growth", "chaos"],
)
def test_a_poor_fit_is_not_much_worse_than_no_twist(model, y):
    twisted, plain = (
        many_runs(kind(model, y), "compiled", 300, 1000)[0] for kind in (fk.Twisted, fk.Bootstrap)
    )
    assert twisted.var() < 2 * plain.var()
    assert_mean_matches(np.exp(twisted - plain.mean()) - np.exp(plain - plain.mean()), 0)


def test_only_a_doubtful_fit_is_defended():
    def shares(model, y):
        return fitted(fk.Twisted(model, y), Engine("numpy", 1)).twist[:, SHARE, 0]

    assert shares(AWKWARD["two modes"], Y).min() >= 0.4
    assert not shares(Volatility(), eur_usd()[:20]).any()


def test_a_level_shift_that_passes_for_outliers_is_followed():
    model = walk(lambda x: dist.StudentT(3, x, 0.3), 0.2)
    y = model.simulate(50, rng=1)[1] + 6 * (np.arange(50) >= 20)
    exact = grid_log_likelihood(model, y, np.linspace(-4, 10, 351))
    assert run(model, y, n=200).log_z == pytest.approx(exact, abs=0.5)


def test_named_components():
    def steps(self, t, x):
        return dist.Product(a=dist.Normal(x.a + x.b, 1), b=dist.Dirac(x.b))

    start = dist.Product(a=dist.Normal(0, 1), b=dist.Normal(0, 1))
    model = walk(lambda x: dist.Normal(x.a, 1), initial=lambda self: start, transition=steps)
    exact = dist.MultivariateNormal([0, 0], [[2, 1], [1, 4]]).logpdf(Y[:2])
    assert run(model, Y[:2]).log_z == pytest.approx(exact)


def test_bearings_that_cross_the_cut():
    model = walk(lambda x: dist.WrappedNormal(x + 3, 0.1), 0.2)
    y = [3.0, 3.1, -3.0, np.nan, -2.7]
    exact = fk.Kalman(fk.models.LocalLevel(0.2, 0.1, 3, 0.2), np.mod(y, 2 * np.pi)).run().log_z
    assert run(model, y).log_z == pytest.approx(exact)


def test_counts_from_a_vague_start():
    model = walk(lambda x: dist.Poisson(np.exp(x)), 0.1, initial=lambda self: dist.Normal(0, 1000))
    y = [5000, 5200, 4700]
    exact = grid_log_likelihood(model, y, np.linspace(8, 9, 501))
    assert run(model, y, n=20).log_z == pytest.approx(exact, abs=0.02)


TREND = np.array([[1.0, 1.0], [0.0, 1.0]]), [0.1, 0.01], [1, 0]
SEASONS = np.array([[1.0, 0, 0], [0, -1, -1], [0, 1, 0]]), [0.1, 0.05, 0], [1, 1, 0]
VAGUE = {
    "zeros": (TREND, lambda u: dist.Poisson(np.exp(u)), [0] * 6 + [11, 11, 9, 5, 7, 8, 9, 6, 8]),
    "ones": (TREND, lambda u: dist.Bernoulli(expit(u)), [1] * 6 + [0, 0, 1, 0, 1, 0, 1, 0, 0, 1]),
    "Student": (SEASONS, lambda u: dist.StudentT(4, u, 0.3), [1.6, 3.9, 2.9, 2.0, 3.4, 3.2] * 2),
}


@pytest.mark.parametrize("name", VAGUE)
def test_a_vague_start_of_several_components(name):
    (moves, sds, seen), sensor, y = VAGUE[name]
    d, n = len(moves), len(y)
    model = walk(
        lambda x: sensor(x @ np.array(seen, float)),
        initial=lambda self: dist.Product(dist.Normal(np.zeros(d), 100)),
        transition=lambda self, t, x: dist.Product(dist.Normal(x @ moves.T, np.array(sds))),
    )
    # The reference samples the whole signal at once, from a Student's t around its mode.
    loadings, rows = np.zeros((d, n * d)), []
    for t in range(n):
        loadings = moves @ loadings
        loadings[:, t * d : (t + 1) * d] = np.diag(sds if t else [100] * d)
        rows.append(seen @ loadings)
    whiten = np.linalg.inv(np.linalg.cholesky(np.inner(rows, rows)))
    centre = optimize.minimize(
        lambda u: np.sum((whiten @ u) ** 2 / 2 - sensor(u).logpdf(y)), np.ones(n)
    ).x
    bend = np.diff([sensor(centre + h).logpdf(y) for h in (-0.1, 0, 0.1)], 2, axis=0)[0] / 0.01
    shape = np.linalg.inv(whiten.T @ whiten - np.diag(np.minimum(bend, 0)))
    proposal = stats.multivariate_t(centre, shape, df=5, seed=0)
    u = proposal.rvs(20_000)
    log_weights = stats.norm.logpdf(u @ whiten.T).sum(axis=1) + np.log(whiten.diagonal()).sum()
    log_weights -= proposal.logpdf(u)
    log_weights += sum(sensor(u[:, t]).logpdf(y[t]) for t in range(n))
    exact = logsumexp(log_weights) - np.log(len(u))
    log_z, _ = many_runs(fk.Twisted(model, y), "numpy", 8, 500)
    assert log_z.std() < 0.2
    assert_mean_matches(np.exp(log_z - exact), 1, slack=4 * stats.sem(np.exp(log_weights - exact)))


def test_paths_have_the_smoothing_law():
    exact, n = EXACT["nile_with_gaps"], 2000
    history = run(Level(), nile_with_gaps(), n=n, keep_history=True).history
    paths = fk.smoothing.genealogy_sample(history, n, rng=1)
    # The particles are independent draws, which sampling with replacement counts twice.
    errors = (paths.mean(axis=0) - exact["smoothed_mean"]) / (paths.std(axis=0) * (2 / n) ** 0.5)
    assert abs(errors).max() < 4.5


@slow
def test_a_sampler_fits_each_value_its_own_twist_without_tracing_it():
    y, variances = fk.datasets.thalamus().values[:200], np.linspace(0.005, 0.5, 45)
    grid = np.linspace(-10, 4, 351)
    exact = np.array([grid_log_likelihood(Spikes(v), y, grid) for v in variances])
    prior = {"variance": dist.Uniform(0, 0.5)}
    sampler = fk.TemperedSMC(Spikes, prior, y, inner=fk.Twisted, n_x=16, n_theta=200, rng=1)
    fit, weights = sampler.run(), np.exp(exact - logsumexp(exact))
    assert (
        abs(fit.posterior.mean["variance"] - weights @ variances)
        < 4 * fit.posterior.mean_error["variance"]
    )
    assert fit.engine == "compiled"
    assert sampler._problem.engine.n_traced_alone == 0


@slow
def test_a_sampler_gets_exact_likelihoods_for_a_linear_model():
    start = {"state_sd": 30.0, "observation_sd": 100.0}
    bounds, y = dict.fromkeys(start, (0, np.inf)), nile_with_gaps()
    exact = functools.partial(fk.models.LocalLevel, initial_mean=1000, initial_sd=300)
    wanted = fk.maximize_likelihood(exact, start, y, bounds=bounds, inner=fk.Kalman)
    found = fk.maximize_likelihood(Level, start, y, bounds=bounds, inner=fk.Twisted, n_x=2, rng=1)
    assert found.log_likelihood == pytest.approx(wanted.log_likelihood, abs=0.01)


def test_what_needs_filtering_laws_is_refused():
    twisted, prior = fk.Twisted(Level(), Y), {"state_sd": dist.Uniform(0, 1)}
    smc = fk.SMC(twisted, n_particles=3, engine="numpy")
    next(smc)
    for what, attempt in {
        "collectors": lambda: fk.SMC(twisted, n_particles=3, collectors=[fk.collectors.Moments()]),
        "update": lambda: smc.update(0.0),
        "a forecast": lambda: smc.forecast(1),
        "SMC2": lambda: fk.SMC2(Level, prior, Y, inner=fk.Twisted),
        "ParticleGibbs": lambda: fk.ParticleGibbs(Level, prior, Y, inner=fk.Twisted),
    }.items():
        with pytest.raises(fk.ModelError, match=f"Twisted cannot serve {what}"):
            attempt()
    smc.run()
    assert smc.forecast(2, 5).states.shape == (5, 2)


@pytest.mark.parametrize(
    ("model", "y", "error", "message"),
    [
        (
            walk(dist.Normal, transition=lambda self, t, x: dist.Laplace(x, 1)),
            Y,
            fk.ModelError,
            "step 1.*needs a Gaussian transition",
        ),
        (
            walk(dist.Normal, transition=lambda self, t, x: dist.WrappedNormal(x, 1)),
            Y,
            fk.ModelError,
            "is an angle",
        ),
        (Spikes(0.1), [1, 2.5], fk.DataError, "step 1"),
        (walk(lambda x: dist.Normal(x, -1.0)), Y, fk.ModelError, "step 0.*scale"),
    ],
)
def test_a_fault_is_reported_at_its_step(model, y, error, message):
    with pytest.raises(error, match=message):
        run(model, y)
