"""How the samplers are driven, tuned and refused."""

import itertools
import pickle

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import feynkac as fk
from feynkac import distributions as dist
from feynkac.inference import diagnostics, tuning
from feynkac.inference.proposals import Proposal
from tests.inference.problems import AR, NILE_PRIOR, PRIOR, SMALL, Y, linear_ar, small
from tests.support import Level, assert_mean_matches, assert_same_summaries, nile

pytestmark = pytest.mark.filterwarnings("ignore::feynkac.DegeneracyWarning")
each_sampler = pytest.mark.parametrize("sampler", SMALL)


@pytest.mark.slow_for("numpy-Tempered", "ParticleGibbs")
@each_sampler
def test_stepping_and_running_give_the_same_bits(sampler, engine):
    stepped = small(sampler, engine=engine)
    steps = list(stepped)
    fit = small(sampler, engine=engine).run()
    assert fit.engine == engine
    assert [step.t for step in steps] == list(range(len(fit.to_pandas())))
    assert 0 < np.nanmean([step.acceptance_rate for step in steps]) < 1
    assert_same_summaries(stepped.run(), fit)
    assert pickle.loads(pickle.dumps(fit)).posterior.mean == fit.posterior.mean


@pytest.mark.slow_except("PMMH")
@pytest.mark.parametrize("sampler", [fk.SMC2, fk.TemperedSMC, fk.PMMH])
def test_threads_change_nothing(sampler):
    fits = [small(sampler, Level, NILE_PRIOR, nile(), n_x=2000, n_threads=k).run() for k in (1, 3)]
    assert_same_summaries(*fits)


@pytest.mark.slow_for("options1")
@pytest.mark.parametrize(
    "options", [{}, {"engine": "numpy"}, {"inner": fk.Kalman}, {"n_x": "auto", "n_moves": "auto"}]
)
def test_streaming_smc2_gives_the_same_bits(options):
    options = options | {"collectors": [fk.collectors.Quantiles(), fk.collectors.Predictions()]}
    streamed = small(fk.SMC2, linear_ar, y=(), **options)
    for value in Y:
        streamed.forecast(2, n_draws=5, rng=1)
        streamed.update(value)
    assert_same_summaries(streamed.run(), small(fk.SMC2, linear_ar, **options).run())


def test_copies_of_one_parameter_value_get_filters_of_their_own():
    smc2 = small(fk.SMC2, prior={"a": 0.5}, n_moves=0, schedule=fk.Every(1))
    smc2.run()
    assert len(np.unique(smc2.particles)) == 40 * 20


def test_smc2_reports_the_posterior_through_time_with_dates():
    y = pd.Series(Y, pd.date_range("2020-01-01", periods=len(Y)))
    fit = small(fk.SMC2, y=y, keep_history=True).run()
    assert fit.to_pandas().index.equals(y.index)
    assert [each.mean["a"] for each in fit.history] == pytest.approx(fit.summaries["a_mean"])
    assert fit.summaries["r_sd"][-1] == pytest.approx(fit.posterior.sd["r"])
    assert fit.forecast(2, n_draws=9, rng=1).index[0] == pd.Timestamp("2020-01-07")


class Fussy(AR):
    def initial(self):
        return dist.Normal(0, self.a)

    def observation(self, t, x):
        return dist.Uniform(-9, 1.5) if self.r > 1.5 else super().observation(t, x)


@pytest.mark.slow_for("numpy-ParticleGibbs")
@each_sampler
def test_invalid_values_and_dead_filters_are_left_out_with_one_warning(sampler, engine):
    with pytest.warns(fk.DegeneracyWarning) as caught:
        posterior = small(sampler, Fussy, engine=engine).run().posterior
    assert sum("parameter values were invalid" in str(each.message) for each in caught) == 1
    assert posterior.quantile(0)["a"] > 0
    assert posterior.quantile(1)["r"] <= 1.5


def test_invalid_values_count_as_zero_likelihood_in_the_evidence():
    def half_valid(a):
        if a < 0:
            raise ValueError("a is negative")
        return AR(0.5)

    fits = [
        small(fk.SMC2, half_valid, {"a": dist.Normal()}, n_theta=100, rng=i).run()
        for i in range(20)
    ]
    exact = fk.Kalman(linear_ar(0.5), Y).run().log_z
    assert_mean_matches([np.exp(fit.log_z - exact) for fit in fits], 0.5)


class Buggy(AR):
    def transition(self, t, x_prev):
        return dist.Normal(x_prev + (None if self.a > 0.5 else 0))


class Misshapen(AR):
    def observation(self, t, x):
        return dist.Normal(x[:, None])


@pytest.mark.slow_for("shape-PMMH", "shape-ParticleGibbs")
@each_sampler
@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"model": Buggy}, TypeError, "NoneType"),
        ({"model": Misshapen}, fk.ModelError, "shape"),
        ({"model": AR(0.5)}, fk.ModelError, "class or function"),
        ({"model": lambda a, r: None}, fk.ModelError, "StateSpaceModel"),
        ({"prior": PRIOR | {"rr": 1.0}}, fk.ModelError, "'rr'.*a, r"),
        ({"prior": {"r": PRIOR["r"]}}, fk.ModelError, "missing.*'a'"),
        ({"prior": {"a": 0.5, "r": -1.0}}, fk.ModelError, "scale"),
        ({"y": np.ones((4, 2))}, fk.DataError, "column"),
        ({"y": ()}, fk.DataError, "needs data"),
        ({"n_x": "many"}, ValueError, "n_x"),
        ({"n_x": 10**13}, fk.MemoryLimitError, "would need"),
        ({"executor": 2}, TypeError, "Executor"),
    ],
)
def test_faults_are_raised(sampler, arguments, error, message):
    with pytest.raises(error, match=message):
        small(sampler, **arguments).run()


def test_the_independent_proposals_density_is_students():
    proposal, u = Proposal(np.ones(2), np.array([[2.0, 0], [1, 0.5]])), np.zeros((40, 2))
    drawn = proposal.draw(u, np.random.default_rng(1))
    law = stats.multivariate_t(proposal.mean, proposal.factor @ proposal.factor.T, df=5)
    np.testing.assert_allclose(drawn.log_density, law.logpdf(drawn.u[drawn.is_independent]))
    np.testing.assert_allclose(
        drawn.log_ratio[drawn.is_independent], law.logpdf(u[0]) - drawn.log_density
    )


def test_a_collapsed_cloud_gives_a_usable_proposal():
    old = Proposal(np.zeros(2), np.eye(2))
    for u in (np.ones((50, 2)), np.repeat([[0.0, 0.0], [1.0, 1.0]], 25, axis=0)):
        new = old.refitted(u)
        assert np.linalg.eigvalsh(new.factor @ new.factor.T).min() > 0.01


def test_an_outlier_is_reported_by_smc2():
    with pytest.warns(fk.DegeneracyWarning, match="collapsed at step 3"):
        fit = small(fk.SMC2, y=[0.1, 0.2, 0.3, 80.0, 0.1], n_theta=200).run()
    assert np.isfinite([fit.log_z, *fit.posterior.sd.values()]).all()


@pytest.mark.slow
def test_tempering_on_data_of_the_wrong_scale_stops_with_an_error():
    with pytest.raises(fk.DegenerateWeightsError, match="temperature has stalled"):
        list(itertools.islice(small(fk.TemperedSMC, y=Y * 1e8), 3000))


@pytest.mark.slow
def test_n_x_grows_with_the_noise_and_not_with_the_spread_over_theta():
    sharp = AR(0.5, 0.15).simulate(60, rng=1)[1]
    prior, options = {"a": PRIOR["a"], "r": 0.15}, {"n_theta": 200, "n_x": "auto", "n_moves": 2}
    fit = small(fk.SMC2, AR, prior, sharp, **options).run()
    assert fit.summaries["n_x"][0] == 128 < fit.n_x
    assert np.all(np.diff(fit.summaries["n_x"]) >= 0)
    parts = fit.summaries["log_z_increment"] + fit.summaries["log_z_correction"]
    np.testing.assert_allclose(parts.cumsum(), fit.summaries["log_z"])
    likelihoods = [
        fk.Kalman(linear_ar(a, 0.15), sharp).run().log_z for a in np.arange(-0.99, 1, 0.02)
    ]
    assert fit.log_z == pytest.approx(np.log(np.mean(np.exp(likelihoods))), abs=1.0)
    vague = {"a": PRIOR["a"], "r": dist.Uniform(3, 300)}
    assert small(fk.SMC2, AR, vague, 5 * sharp, **options).run().n_x == 128


def test_the_cap_on_n_x_is_reported(monkeypatch):
    monkeypatch.setattr(tuning, "MAX_N_X", 256)
    y = AR(0.5, 0.02).simulate(40, rng=1)[1]
    with pytest.warns(fk.DegeneracyWarning, match="cap of 256"):
        assert small(fk.PMMH, AR, {"a": PRIOR["a"], "r": 0.02}, y, n_x="auto").run().n_x == 256


def test_the_proposal_adapts_in_the_warm_up_only():
    pmmh = small(fk.PMMH, n_iterations=80, n_warmup=40)
    factors = [pmmh._state.proposal.factor.tobytes() for _ in pmmh]
    assert len(set(factors[:40])) > 1
    assert len(set(factors[40:])) == 1
    assert len(pmmh.posterior.weights) == 3 * 40


def test_stuck_chains_are_reported():
    with pytest.warns(fk.DegeneracyWarning, match="not mixed.*stuck.*R-hat"):
        small(fk.PMMH, Level, NILE_PRIOR, nile(), n_x=1, n_iterations=600).run()


@pytest.mark.parametrize("shift", [0.0, 1.0])
def test_diagnostics_match_arviz(shift):
    chains = np.array([AR(0.9).simulate(1000, rng=i)[0] + shift * i for i in range(4)])
    assert diagnostics.r_hat(chains) == pytest.approx(float(arviz.rhat(chains)), rel=1e-6)
    assert diagnostics.effective_draws(chains) == pytest.approx(float(arviz.ess(chains)), rel=0.03)


@pytest.mark.slow_for("ParticleGibbs")
@each_sampler
def test_exports(sampler):
    posterior = small(sampler).run().posterior
    frame, exported = posterior.to_pandas(), posterior.to_arviz().posterior
    assert frame["weight"] @ frame["a"] == pytest.approx(posterior.mean["a"])
    assert exported.sizes["chain"] == SMALL[sampler].get("n_chains", 1)
    assert set(exported["a"].values.ravel()) <= set(posterior.draws["a"])
    assert float(exported["a"].mean()) == pytest.approx(
        posterior.mean["a"], abs=posterior.sd["a"] / 2
    )
    assert list(arviz.summary(posterior.to_arviz(), kind="stats").index) == ["a", "r"]
