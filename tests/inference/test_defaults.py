"""With nothing set, a sampler is right or says that it is not, and knows its own error."""

import itertools

import numpy as np
import pytest
from scipy import stats

import feynkac as fk
from feynkac import distributions as dist
from tests.inference import hard, study
from tests.inference.problems import NILE_LEVEL
from tests.support import EXACT

slow = pytest.mark.slow


@slow
def test_hard_posteriors_are_right_or_warn_and_right_ones_seldom_warn():
    failures, are_warned = {}, []
    for name, sampler in itertools.product(hard.BUILDERS, study.SAMPLERS):
        # The largest regressions take most of the time, so they get fewer seeds.
        for seed in range(2 if name in ("regression_15", "regression_20") else 3):
            run = hard.judge(hard.case(name), sampler, seed)
            if run.is_right:
                are_warned.append(bool(run.warnings))
            elif not run.warnings or hard.must_be_right(name, sampler):
                failures[name, sampler.__name__, seed] = run[:4]
    assert not failures
    assert np.mean(are_warned) < 0.05


@slow
@pytest.mark.parametrize("sampler", study.SAMPLERS)
def test_reported_errors_are_of_the_right_size(sampler):
    errors = study.standardised_errors(hard.nile(), sampler, range(20), inner=fk.Kalman)
    ratios = np.sqrt(np.mean(errors**2, axis=0))[sampler is fk.PMMH :]
    low, high = stats.chi(20).ppf([1e-3, 1 - 1e-3]) / np.sqrt(20)
    assert np.all((low < ratios) & (ratios < high)), ratios


@slow
def test_the_quadrature_for_the_nile_matches_the_stored_answer():
    case, stored = hard.nile(), EXACT["nile_posterior"]
    assert case.log_z == pytest.approx(stored["log_evidence"], abs=0.015)
    assert case.mean == pytest.approx(stored["mean"], abs=0.2)


def test_smc2_leaves_a_mode_that_has_died():
    run = hard.judge(hard.case("level_shift"), fk.SMC2, 0, n_theta=300)
    assert run.is_right
    assert not run.warnings


def test_with_fixed_moves_a_dead_mode_is_reported():
    run = hard.judge(hard.case("level_shift"), fk.SMC2, 0, n_theta=300, n_moves=1)
    assert run.is_right or "Use TemperedSMC" in run.warnings[0]


@slow
def test_too_few_moves_are_reported_with_a_remedy_that_fits():
    run = hard.judge(hard.case("regression_7"), fk.TemperedSMC, 0, n_theta=60, n_moves=1)
    assert not run.is_right
    assert 'n_moves="auto"' in run.warnings[0]
    assert "n_x" not in run.warnings[0]


def test_the_increment_is_the_predictive_score_even_after_an_outlier():
    case = hard.case("outlier")
    factor = np.linalg.cholesky(np.eye(40) + 100)
    exact = stats.norm.logpdf(np.linalg.solve(factor, case.y)) - np.log(factor.diagonal())
    summaries = hard.judge(case, fk.SMC2, 0).fit.summaries
    increments, corrections = summaries["log_z_increment"], summaries["log_z_correction"]
    assert increments == pytest.approx(exact, abs=0.25)  # a score's own error is up to 0.08
    assert np.any(np.abs(corrections) > 1e-3)
    assert (increments + corrections).cumsum() == pytest.approx(summaries["log_z"])


@pytest.mark.filterwarnings("error")
def test_a_run_that_recovers_from_a_very_vague_prior_is_silent():
    rng = np.random.default_rng(0)
    y = np.cumsum(rng.normal(0, 0.3, 100)) + rng.normal(0, 1, 100)

    def model(q, r):
        return NILE_LEVEL(np.sqrt(q), np.sqrt(r), initial_mean=0, initial_sd=10)

    prior = dict.fromkeys("qr", dist.InverseGamma(0.001, 0.001))
    fit = fk.SMC2(model, prior, y, inner=fk.Kalman, rng=0).run()
    assert fit.log_z == pytest.approx(-166.600, abs=4 * fit.log_z_error)  # by quadrature


def test_a_stream_is_warned_of_a_collapse_but_not_of_a_dip(recwarn):
    case = hard.case("outlier")
    smc2 = fk.SMC2(case.model, case.prior, n_theta=400, n_moves=3, rng=1)
    assert smc2.update(case.y[0]).ess < 100
    assert 12 < smc2.update(case.y[1] + 4.5).ess < 60
    assert not recwarn
    with pytest.warns(fk.DegeneracyWarning, match="collapsed at step 2"):
        smc2.update(60.0)


@pytest.mark.filterwarnings("ignore::feynkac.DegeneracyWarning")
def test_copies_do_not_count_as_draws():
    options = {"n_theta": 400, "n_moves": 0}
    fit = hard.judge(hard.case("outlier"), fk.TemperedSMC, 0, **options).fit
    assert fit.posterior.ess["m"] <= len(np.unique(fit.posterior.draws["m"])) < 40
    assert "mean_error" in repr(fit)
    assert "log_z_error" in repr(fit)
