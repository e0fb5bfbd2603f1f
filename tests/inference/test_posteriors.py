"""Each sampler against exact posteriors."""

import numpy as np
import pytest
from scipy import stats

import feynkac as fk
from feynkac import distributions as dist
from tests import support
from tests.inference.problems import (
    AR,
    NILE_LEVEL,
    NILE_PRIOR,
    PRIOR,
    VOLATILITY_PRIOR,
    Y,
    exact,
    linear_ar,
    moments,
)
from tests.support import (
    EXACT,
    Level,
    Volatility,
    assert_mean_matches,
    assert_unbiased,
    eur_usd,
    nile,
)

pytestmark = pytest.mark.filterwarnings("ignore::feynkac.DegeneracyWarning")
slow, study = pytest.mark.slow, pytest.mark.study
GRID_ERROR = 1e-3


@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        (fk.SMC2, {"n_x": 8, "n_moves": 2, "schedule": fk.Every(2)}),
        (fk.SMC2, {"inner": fk.Kalman, "schedule": fk.Every(2)}),
        (fk.TemperedSMC, {"n_x": 8, "n_moves": 2}),
        (fk.TemperedSMC, {"inner": fk.Kalman}),
        pytest.param(fk.SMC2, {"n_x": 8, "schedule": fk.Every(2), "engine": "numpy"}, marks=slow),
        pytest.param(fk.TemperedSMC, {"n_x": 8, "engine": "numpy"}, marks=slow),
        *(
            pytest.param(fk.SMC2, {"n_x": 4, "n_moves": 1, "inner": inner}, marks=slow)
            for inner in (fk.GuidedOptimal, fk.Auxiliary)
        ),
    ],
)
def test_evidence_and_moments_on_a_small_problem(sampler, options):
    model = linear_ar if options.get("inner") is fk.Kalman else AR
    fits = [sampler(model, PRIOR, Y, n_theta=250, rng=seed, **options).run() for seed in range(14)]
    assert_unbiased([fit.log_z for fit in fits], exact()["log_z"])
    assert_mean_matches(
        [moments(fit.posterior) for fit in fits], exact()["moments"], slack=GRID_ERROR
    )
    if sampler is fk.SMC2:
        assert_mean_matches(
            [fit.summaries["mean"][-1] for fit in fits], exact()["states"][5], slack=GRID_ERROR
        )


def assert_chains_match(fit):
    a, r = (fit.posterior.draws[name].reshape(fit.posterior.n_chains, -1) for name in ("a", "r"))
    by_chain = np.mean([a, r, a**2, r**2], axis=2).T
    assert_mean_matches(by_chain, exact()["moments"], slack=GRID_ERROR)


def draw_a(theta, path, data, rng):
    """The conditional law of the coefficient under its uniform prior."""
    precision = path[:-1] @ path[:-1]
    law = dist.TruncatedNormal(path[1:] @ path[:-1] / precision, precision**-0.5, -1, 1)
    return {"a": law.sample(rng)}


@pytest.mark.slow_for("ParticleGibbs")
@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        (fk.PMMH, {"n_x": 8, "n_iterations": 600}),
        (fk.PMMH, {"inner": fk.Kalman, "n_iterations": 600}),
        (fk.ParticleGibbs, {"n_x": 4}),
        *(
            pytest.param(*case, marks=slow)
            for case in [
                (fk.PMMH, {"n_x": 8, "n_iterations": 600, "engine": "numpy"}),
                (fk.ParticleGibbs, {"n_x": 4, "engine": "numpy"}),
                (fk.ParticleGibbs, {"n_x": 4, "conditional": draw_a}),
            ]
        ),
        *(
            pytest.param(*case, marks=[slow, study])
            for case in [
                (fk.ParticleGibbs, {"n_x": 2, "marginal": False, "n_iterations": 800}),
                (fk.ParticleGibbs, {"n_x": 4, "schedule": fk.EssBelow(0.6), "n_iterations": 500}),
                (fk.ParticleGibbs, {"n_x": 8, "backward": False, "n_iterations": 500}),
                (fk.ParticleGibbs, {"n_x": 2, "inner": fk.Auxiliary}),
            ]
        ),
    ],
)
def test_chains_on_a_small_problem(sampler, options):
    model = linear_ar if options.get("inner") is fk.Kalman else AR
    fit = sampler(model, PRIOR, Y, n_chains=14, rng=1, **({"n_iterations": 250} | options)).run()
    assert_chains_match(fit)


@pytest.mark.slow
@pytest.mark.parametrize("inner", [fk.Bootstrap, fk.Kalman])
def test_paths_and_forecasts_carry_the_parameter_uncertainty(inner):
    found = []
    for seed in range(12):
        smc2 = fk.SMC2(linear_ar, PRIOR, Y, n_theta=150, n_x=500, n_moves=1, inner=inner, rng=seed)
        fit = smc2.run()
        ahead = [source.forecast(1, 150, rng=seed).observations.mean() for source in (fit, smc2)]
        found.append(
            [*fit.sample_paths(100, rng=seed).mean(axis=0), *ahead, smc2.weights @ smc2.particles]
        )
    states = exact()["states"]
    assert_mean_matches(found, [*states, states[6], states[5]], slack=GRID_ERROR)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nile", "nile_with_gaps"])
def test_particle_gibbs_at_fixed_parameters_matches_the_smoother(name):
    options = {"n_iterations": 120, "n_chains": 16, "n_x": 64, "keep_paths": True, "rng": 1}
    paths = (
        fk.ParticleGibbs(Level, {}, getattr(support, name)(), **options)
        .run()
        .summaries["path"][20:]
    )
    mean = np.array(EXACT[name]["smoothed_mean"])
    assert_mean_matches(paths.mean(axis=0), mean)
    assert_mean_matches(np.square(paths - mean).mean(axis=0), EXACT[name]["smoothed_variance"])


def assert_matches(fits, name, *, with_sd=True):
    """Means within a quarter of a posterior sd, sds within 20 %, log-evidence within 0.4."""
    wanted = EXACT[name]
    mean, sd = np.mean(
        [[list(f.posterior.mean.values()), list(f.posterior.sd.values())] for f in fits], axis=0
    )
    assert np.all(np.abs(mean - wanted["mean"]) < 0.25 * np.array(wanted["sd"])), mean
    assert not with_sd or np.all(np.abs(sd / wanted["sd"] - 1) < 0.2), sd
    if fits[0].log_z is not None:
        assert abs(np.mean([fit.log_z for fit in fits]) - wanted["log_evidence"]) < 0.4


@pytest.mark.parametrize(
    "sampler",
    [
        fk.SMC2,
        *(pytest.param(s, marks=slow) for s in (fk.TemperedSMC, fk.PMMH)),
        pytest.param(fk.ParticleGibbs, marks=[slow, study]),
    ],
)
def test_the_nile_with_nothing_set(sampler):
    fit = sampler(Level, NILE_PRIOR, nile(), rng=1).run()
    assert fit.engine == "compiled"
    assert_matches([fit], "nile_posterior")


@slow
@study
def test_the_nile_on_numpy_and_with_kalman():
    fit = fk.SMC2(
        Level, NILE_PRIOR, nile(), n_theta=500, n_x=250, n_moves=3, engine="numpy", rng=1
    ).run()
    assert_matches([fit], "nile_posterior")
    for sampler in (fk.SMC2, fk.TemperedSMC, fk.PMMH):
        assert_matches(
            [sampler(NILE_LEVEL, NILE_PRIOR, nile(), inner=fk.Kalman, rng=1).run()],
            "nile_posterior",
        )


@slow
def test_exchange_rates_at_a_fixed_size():
    options = {"n_theta": 500, "n_x": 250, "n_moves": 3}
    fits = [
        fk.SMC2(Volatility, VOLATILITY_PRIOR, eur_usd(), rng=seed, **options).run()
        for seed in range(5)
    ]
    assert_matches(fits, "eur_usd_posterior", with_sd=False)


@slow
@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        (fk.SMC2, {}),
        (fk.TemperedSMC, {}),
        pytest.param(fk.PMMH, {"n_iterations": 8000}, marks=study),
    ],
)
def test_exchange_rates_with_nothing_set(sampler, options):
    fit = sampler(Volatility, VOLATILITY_PRIOR, eur_usd(), rng=1, **options).run()
    assert_matches([fit], "eur_usd_posterior")


def assert_agree(*groups):
    """Independent runs of each method agree in evidence and means, by Welch's test."""
    first, *others = (
        [[fit.log_z, *fit.posterior.mean.values()] for fit in fits] for fits in groups
    )
    for other in others:
        assert stats.ttest_ind(first, other, equal_var=False).pvalue.min() > 1e-3


@slow
@study
def test_smc2_and_tempering_agree_on_simulated_volatility():
    y, options = (
        Volatility(-1, 0.9, 0.2).simulate(1000, rng=1)[1],
        {"n_theta": 512, "n_x": 512, "n_moves": 3},
    )
    assert_agree(
        *(
            [s(Volatility, VOLATILITY_PRIOR, y, rng=i, **options).run() for i in range(4)]
            for s in (fk.SMC2, fk.TemperedSMC)
        )
    )


@slow
@study
def test_smc2_and_tempering_agree_with_kalman_on_a_linear_model():
    def model(a, q, r):
        return fk.models.LinearGaussian(a, q, 1.0, r, 0.0, 1.0)

    prior = {
        "a": dist.TruncatedNormal(0, 1, -1, 1),
        "q": dist.LogNormal(0, 1),
        "r": dist.LogNormal(0, 1),
    }
    y, options = (
        model(0.7, 1.0, 1.0).simulate(100, rng=1)[1],
        {"n_theta": 512, "n_x": 512, "n_moves": 3},
    )
    assert_agree(
        *(
            [sampler(model, prior, y, inner=inner, rng=seed, **options).run() for seed in range(5)]
            for inner in (fk.Kalman, fk.Bootstrap)
            for sampler in (fk.SMC2, fk.TemperedSMC)
        )
    )


@slow
@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        (fk.SMC2, {"n_theta": 150, "n_moves": 3}),
        (fk.TemperedSMC, {"n_theta": 150, "n_moves": 3}),
        (fk.PMMH, {"n_iterations": 400, "n_chains": 2}),
        pytest.param(fk.ParticleGibbs, {"n_iterations": 200, "n_chains": 1}, marks=study),
    ],
)
def test_simulation_based_calibration(sampler, options):
    rng, ranks = np.random.default_rng(1), []
    for _ in range(150):
        truth = {name: float(law.sample(rng)) for name, law in PRIOR.items()}
        y = AR(**truth).simulate(20, rng=rng)[1]
        posterior = sampler(AR, PRIOR, y, n_x=128, rng=rng, **options).run().posterior
        ranks.append([posterior.weights @ (posterior.draws[name] < truth[name]) for name in truth])
    for rank in np.transpose(ranks):
        assert stats.kstest(rank, "uniform").pvalue > 1e-3
        assert stats.kstest(2 * np.abs(rank - 0.5), "uniform").pvalue > 1e-3  # too wide or narrow


@pytest.mark.slow
def test_paths_and_forecasts_do_not_inherit_a_tiny_n_x():
    fit = fk.ParticleGibbs(AR, {"a": 0.9}, Y, n_x=2, n_iterations=100, rng=1).run()
    smoothed = fk.Kalman(linear_ar(0.9), Y).smooth().mean
    assert_mean_matches(fit.sample_paths(200, rng=1), smoothed)
    assert_mean_matches(fit.forecast(1, 400, rng=1).states, 0.9 * smoothed[-1])


@slow
@study
def test_the_marginal_move_of_particle_gibbs_is_exact_by_itself():
    class MarginalOnly(fk.ParticleGibbs):
        def _metropolis(self, points, *_):
            return points, np.ones(points.u.shape)

    fit = MarginalOnly(AR, PRIOR, Y, n_x=8, n_chains=30, n_iterations=1000, rng=1).run()
    assert_chains_match(fit)
