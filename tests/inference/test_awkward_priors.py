"""Priors on the wrong scale, very vague ones, and those whose mass rounds onto a bound."""

import functools

import numpy as np
import pytest
from scipy import special, stats

import feynkac as fk
from feynkac import distributions as dist
from feynkac.inference.priors import Prior
from tests.inference import hard
from tests.inference.problems import NILE_LEVEL

QUICK = {fk.TemperedSMC: {}, fk.PMMH: {"n_iterations": 600}}


def normal(t, m, s):
    return dist.Normal(m, s)


def contaminated(t, m):
    return dist.Mixture([0.9, 0.1], [dist.Normal(m, 1), dist.Normal(0, 100)])


def window(t, m):
    return dist.Uniform(m - 0.5, m + 0.5)


def coin(t, p, **_):
    return dist.Bernoulli(p)


def on_a_grid(law, y, sd, low, high, log_likelihood):
    m, log_width = hard.cells(low, high, 2000)
    log_mass = log_likelihood(m[:, None]).sum(1) + stats.norm.logpdf(m, 0, sd) + log_width
    return hard.static(law, {"m": dist.Normal(0, sd)}, y, *hard.integrate(log_mass, [m]))


@functools.cache
def wrong_scale():
    y = np.random.default_rng(0).normal(37, 0.4, 50)
    (m, dm), (log_s, ds) = hard.cells(36, 38, 200), hard.cells(-2, 0.5, 200)
    m, s = m[:, None], np.exp(log_s)
    log_mass = stats.norm.logpdf(y[:, None, None], m, s).sum(0) + stats.norm.logpdf(m, 0, 2)
    log_mass += stats.expon.logpdf(s, scale=10) + log_s + dm + ds
    prior = {"m": dist.Normal(0, 2), "s": stats.expon(scale=10)}
    return hard.static(normal, prior, y, *hard.integrate(log_mass, [m, s]))


@pytest.mark.parametrize("sampler", QUICK)
def test_a_prior_on_the_wrong_scale_does_not_turn_the_data_into_noise(sampler):
    run = hard.judge(wrong_scale(), sampler, 0, **QUICK[sampler])
    assert run.is_right
    assert not run.warnings


def test_smc2_warns_of_the_peak_that_it_has_missed():
    with pytest.warns(fk.DegeneracyWarning, match=r"another scale.*Use TemperedSMC"):
        fk.SMC2(*wrong_scale()[:3], n_theta=300, rng=0).run()


def test_a_narrow_peak_is_found_in_a_flat_likelihood():
    y = np.random.default_rng(0).normal(60, 1, 30)

    def log_likelihood(m):
        return np.log(0.9 * stats.norm.pdf(y, m) + 0.1 * stats.norm.pdf(y, 0, 100))

    run = hard.judge(on_a_grid(contaminated, y, 1e5, 55, 65, log_likelihood), fk.TemperedSMC, 0)
    assert run.is_right
    assert not run.warnings


@pytest.mark.parametrize("sampler", [fk.SMC2, *QUICK])
def test_a_fit_that_is_just_the_prior_warns(sampler):
    model, prior = functools.partial(hard.Static, contaminated), {"m": dist.Normal(1e9, 1e4)}
    with pytest.warns(fk.DegeneracyWarning, match="did not move the prior"):
        sampler(model, prior, [60.0, 61.0], rng=0, **QUICK.get(sampler, {})).run()


@pytest.mark.parametrize(
    ("law", "log_density"),
    [
        (dist.Beta(0.01, 0.01), lambda u: -0.01 * np.abs(u) - special.betaln(0.01, 0.01)),
        (stats.beta(0.01, 0.01), lambda u: -0.01 * np.abs(u) - special.betaln(0.01, 0.01)),
        (dist.Gamma(0.001), lambda u: np.where(u < 0, 0.001 * u - special.gammaln(0.001), -np.inf)),
    ],
)
def test_the_density_goes_on_where_values_round_to_a_bound(law, log_density):
    u = np.array([-5000.0, -800, -100, 800, 5000])
    assert Prior({"p": law}).at(u[:, None]).log_prior == pytest.approx(log_density(u), rel=1e-6)


def test_draws_go_on_there_too():
    u = Prior({"p": dist.InverseGamma(0.001, 1)}).draw(4000, np.random.default_rng(0)).u[:, 0]
    assert stats.kstest(-u, stats.loggamma(0.001).cdf).pvalue > 1e-3


def test_the_evidence_holds_the_mass_that_rounds_to_a_bound():
    model = functools.partial(hard.Static, coin)
    fit = fk.TemperedSMC(model, {"p": dist.Beta(0.01, 0.01)}, np.ones(20), rng=0).run()
    exact = special.betaln(20.01, 0.01) - special.betaln(0.01, 0.01)
    assert fit.log_z == pytest.approx(exact, abs=4 * fit.log_z_error + 0.01)


def test_a_dependent_law_that_rounding_cuts_short_warns():
    prior = {"a": dist.Uniform(0.01, 0.02), "p": lambda a: dist.Beta(a, a)}
    with pytest.warns(fk.DegeneracyWarning, match="p reaches values that round"):
        fk.TemperedSMC(functools.partial(hard.Static, coin), prior, np.ones(20), rng=0).run()


@pytest.mark.parametrize("sampler", QUICK)
def test_more_is_drawn_if_no_prior_draw_allows_the_data(sampler):
    y = np.array([2.501, 3.0, 3.499])
    case = on_a_grid(window, y, 5, 2.999, 3.001, np.zeros_like)
    run = hard.judge(case, sampler, 0, **QUICK[sampler])
    assert run.is_right
    assert not run.warnings


def test_data_that_no_draw_allows_gets_a_remedy():
    model, prior = functools.partial(hard.Static, window), {"m": dist.Normal(0, 1)}
    with pytest.raises(fk.DegenerateWeightsError, match=r"Narrow the prior.*SMC2"):
        fk.TemperedSMC(model, prior, [50.0], n_theta=50, rng=0).run()


@pytest.mark.filterwarnings("error")
def test_overflow_in_a_very_vague_prior_is_no_alarm():
    vague = dist.InverseGamma(0.001, 0.001)
    prior = {"state_sd": vague, "observation_sd": vague}
    fit = fk.TemperedSMC(NILE_LEVEL, prior, fk.datasets.nile(), inner=fk.Kalman, rng=0).run()
    assert fit.log_z == pytest.approx(-654.63, abs=0.2)  # by quadrature


def test_the_standard_error_at_a_kink_is_the_width_of_the_peak():
    y = np.random.default_rng(0).laplace(3, 1, 101)
    model = functools.partial(hard.Static, lambda t, m: dist.Laplace(m, 1.0))
    found = fk.maximize_likelihood(model, {"m": 0.0}, y)
    m, error = found.parameters["m"], found.standard_errors["m"]
    falls = [np.abs(y - m - step).sum() - np.abs(y - m).sum() for step in (-error, error)]
    assert np.mean(falls) == pytest.approx(0.5, rel=0.3)


def test_least_squares_on_a_large_scale_has_a_clear_peak():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(100), rng.uniform(500, 4000, 100)])
    model = functools.partial(hard.Static, lambda t, b, s: dist.Normal(x[t] @ b, s))
    for _ in range(6):
        y = x @ [5e4, 150] + rng.normal(0, 3e4, 100)
        start = {"b": np.zeros(2), "s": 1.0}
        found = fk.maximize_likelihood(model, start, y, bounds={"s": (0, None)})
        assert found.parameters["b"] == pytest.approx(np.linalg.lstsq(x, y)[0], rel=1e-4)
