"""The samplers' own proposal, a user's, and chains that are made longer."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import feynkac as fk
from feynkac.inference import pmmh
from feynkac.inference.evidence import Evidence
from feynkac.inference.proposals import Ellipsoid, Fitted
from tests.inference.problems import SMALL, small
from tests.inference.test_static import MEAN, PRIOR, SD, Lagged, Y
from tests.support import assert_mean_matches, assert_same_summaries

pytestmark = pytest.mark.filterwarnings("ignore::feynkac.DegeneracyWarning")


def funnel(z):
    return np.column_stack([z[:, 0], z[:, 1:] * np.exp(z[:, :1])])


def log_funnel(u):
    return stats.norm.logpdf(u[:, 0]) + stats.norm.logpdf(u[:, 1:], 0, np.exp(u[:, :1])).sum(1)


def two_modes(z):
    return z * [1, 0.2, 1] + np.where(np.arange(len(z)) % 4, 0, 8)[:, None]


def log_two_modes(u):
    near, far = (stats.norm.logpdf(u, at, [1, 0.2, 1]).sum(1) for at in (0, 8))
    return np.logaddexp(np.log(0.75) + near, np.log(0.25) + far)


@pytest.mark.parametrize(("shape", "log_law"), [(funnel, log_funnel), (two_modes, log_two_modes)])
def test_the_fit_is_close_and_its_densities_and_ratios_are_exact(shape, log_law):
    rng = np.random.default_rng(1)
    cloud, u = shape(rng.normal(size=(1000, 3))), shape(rng.normal(size=(40_000, 3)))
    fitted = Fitted.to(cloud, None, Ellipsoid.around(cloud))
    assert (fitted.funnel is not None) == (shape is funnel)
    for each in (fitted, fitted.defended()):
        drawn, log_density = each.sample(40_000, rng)
        assert log_density == pytest.approx(each.log_density(drawn))
        weights = np.exp(log_law(drawn) - log_density)
        assert_mean_matches(weights, 1.0)
        assert weights.var() < 1
    # In equilibrium, a move has as much flow upwards as downwards, only if its ratio is right.
    for independent in (0.0, 1.0):
        new, log_ratio, *_ = fitted._replace(independent=independent).draw(u, rng)
        chance = np.exp(np.minimum(log_law(new) - log_law(u) + log_ratio, 0))
        for feature in (lambda u: np.tanh(u[:, 0]), lambda u: np.tanh(log_law(u) / 5)):
            assert_mean_matches(chance * (feature(new) - feature(u)), 0.0)


@given(
    st.integers(1, 4),
    st.integers(1, 300),
    st.sampled_from([1e-100, 1e-8, 1.0, 1e8, 1e100]),
    st.integers(0, 100),
)
def test_any_cloud_gives_finite_proposals(size, n_distinct, scale, seed):
    rng = np.random.default_rng(seed)
    u = (scale * rng.standard_cauchy((n_distinct, size)))[rng.integers(n_distinct, size=300)]
    u[:, 0] = u[:, -1] if seed % 2 else u[:, 0]
    drawn = Fitted.to(u, None, Ellipsoid.around(u).refitted(u)).draw(u, rng)
    assert np.isfinite(drawn.u).all()
    assert not np.isnan(drawn.log_ratio).any()


def test_a_fresh_estimate_far_above_the_evidence_is_heeded_whatever_its_ess():
    lopsided = np.append(150.0, np.zeros(99))
    evidence, lags = Evidence(0.0, 0.01).corrected(lopsided)
    assert lags
    assert evidence.log_z == pytest.approx(150 - np.log(100))
    assert Evidence(200.0, 0.01).corrected(lopsided) == (Evidence(200.0, 0.01), False)


class Lopsided(fk.Proposal):
    """Independent draws from beside the cloud, which would show if their ratio were dropped."""

    def fit(self, u, weights):
        self.centre = np.average(u, axis=0, weights=weights) + 0.2

    def draw(self, u, rng):
        new = rng.normal(self.centre, 0.4, u.shape)
        squares = np.square([new - self.centre, u - self.centre]).sum(axis=2) / 0.32
        return new, squares[0] - squares[1]


@pytest.mark.parametrize("sampler", SMALL)
def test_a_users_proposal_makes_every_move(sampler):
    class Still(fk.Proposal):
        def draw(self, u, rng):
            return u + 1e6, 0.0

    options = {"n_iterations": 200} if "n_iterations" in SMALL[sampler] else {"n_moves": 8}
    posterior = sampler(Lagged, PRIOR, Y, proposal=Lopsided(), rng=1, **options).run().posterior
    assert posterior.mean["a"] == pytest.approx(MEAN, abs=4 * posterior.mean_error["a"])
    assert posterior.mean_error["a"] < SD / 8
    if sampler is not fk.ParticleGibbs:  # whose rate is that of its other moves
        rates = small(sampler, proposal=Still()).run().summaries["acceptance_rate"]
        assert np.nanmax(rates) == 0


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda self, u, rng: u, "must return a pair"),
        (lambda self, u, rng: (u[:, 0], 0.0), "shape"),
        (lambda self, u, rng: (u, np.nan), "NaN"),
    ],
)
def test_a_faulty_proposal_is_named(draw, message):
    faulty = type("Faulty", (fk.Proposal,), {"draw": draw})
    with pytest.raises(fk.ModelError, match=f"Faulty.draw.*{message}"):
        small(fk.PMMH, proposal=faulty()).run()
    with pytest.raises(TypeError, match="instance"):
        small(fk.PMMH, proposal=faulty)


@pytest.mark.slow_for("ParticleGibbs")
@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        (fk.PMMH, {}),
        (fk.PMMH, {"proposal": Lopsided()}),
        pytest.param(fk.ParticleGibbs, {}, marks=pytest.mark.slow),
    ],
)
def test_a_longer_chain_is_the_one_that_was_long_from_the_start(sampler, options, tmp_path):
    wanted = small(sampler, n_iterations=30, n_warmup=5, **options).run()
    short = small(sampler, n_iterations=20, **options)
    short.run(checkpoint=tmp_path / "run")
    assert_same_summaries(short.extend(10).run(), wanted)
    resumed = small(sampler, n_iterations=30, **options).run(checkpoint=tmp_path / "run")
    assert_same_summaries(resumed, wanted)
    with pytest.raises(fk.CheckpointError, match="not shorter"):
        small(sampler, n_iterations=20, **options).restore(tmp_path / "run")


def test_how_far_ahead_filters_are_run_changes_nothing(monkeypatch):
    wanted = small(fk.PMMH, n_iterations=150).run()
    monkeypatch.setattr(pmmh, "_PREFETCHED_WORK", 0)
    assert_same_summaries(small(fk.PMMH, n_iterations=150).run(), wanted)
