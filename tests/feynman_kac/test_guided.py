"""Proposals and look-aheads that the model supplies, and what all the proposing filters share."""

import attrs
import numpy as np
import pytest
from scipy import stats

import feynkac as fk
from feynkac import distributions as dist
from tests.feynman_kac.helpers import Steered, grid_log_likelihood, many_runs, one_step, walk
from tests.support import Level, Volatility, assert_unbiased

STEERED = Steered(1, 0.8, 0, 1)
Y = [0.5, 1.5, np.nan, -0.3]
X_PREV = np.linspace(-1, 1, 7)
CHAIN = fk.models.GaussianHMM([[0.9, 0.1], [0.2, 0.8]], [-1, 1], 1)
EVERY_KIND = [
    fk.Guided(STEERED, Y),
    fk.Independent(STEERED, Y),
    fk.GuidedOptimal(Level(1, 0.8, 0, 1), Y),
    fk.GuidedOptimal(fk.models.NoisyAR([0.5, 0.2], 1, 0.3), Y),
    fk.GuidedOptimal(fk.models.UCSV(), Y),
    fk.Auxiliary(Volatility(), Y),
    fk.Auxiliary(CHAIN, Y),
]


def noisy(x):
    return dist.Normal(x, 1)


def run(feynman_kac, engine):
    return fk.SMC(feynman_kac, n_particles=50, engine=engine, rng=0).run()


@pytest.mark.parametrize(
    ("kind", "mean", "sd"), [(fk.Guided, 0.6 * X_PREV + 0.6, 1), (fk.Independent, 1.2, 1.4)]
)
def test_the_weight_is_f_g_over_q(kind, mean, sd):
    x, log_weight = one_step(kind(STEERED, Y), X_PREV)
    joint = stats.norm.logpdf(x, X_PREV) + stats.norm.logpdf(1.5, x, 0.8)
    np.testing.assert_allclose(log_weight, joint - stats.norm.logpdf(x, mean, sd))


@pytest.mark.parametrize("feynman_kac", EVERY_KIND)
@pytest.mark.parametrize("n", [1, 2, 3])
def test_the_public_methods_agree_with_the_shortcut(feynman_kac, n):
    x_prev = None
    for t in range(len(Y)):
        rng = np.random.default_rng(t)
        x = (
            feynman_kac.sample_transition(t, x_prev, rng)
            if t
            else feynman_kac.sample_initial(n, rng)
        )
        with np.errstate(all="ignore"):
            rules = feynman_kac.step_rules()
            moved, log_weight = rules.move_and_weigh(t, x_prev, n, np.random.default_rng(t))
        np.testing.assert_array_equal(x, moved)
        potential = feynman_kac.log_potential(t, x_prev, x)
        assert potential.shape == (n,)
        np.testing.assert_array_equal(potential, log_weight)
        x_prev = x


@pytest.mark.slow_for(
    "compiled-feynman_kac3",
    "compiled-feynman_kac4",
    "compiled-feynman_kac5",
    "compiled-feynman_kac6",
)
@pytest.mark.parametrize("feynman_kac", EVERY_KIND)
def test_updates_give_the_bits_of_a_run(feynman_kac, engine):
    smc = fk.SMC(type(feynman_kac)(feynman_kac.model), n_particles=50, engine=engine, rng=0)
    assert [smc.update(y).log_z for y in Y] == list(run(feynman_kac, engine).summaries["log_z"])


def test_an_overridden_potential_is_used(engine):
    class Doubled(fk.GuidedOptimal):
        def log_potential(self, t, x_prev, x):
            return super().log_potential(t, x_prev, x) + np.log(2)

    plain, doubled = (run(kind(STEERED, Y), engine) for kind in (fk.GuidedOptimal, Doubled))
    assert doubled.log_z - plain.log_z == pytest.approx(4 * np.log(2))


@pytest.mark.parametrize(
    ("kind", "method"), [(fk.Guided, "proposal"), (fk.Independent, "independent_proposal")]
)
def test_a_missing_method_is_named_at_construction(kind, method):
    with pytest.raises(fk.ModelError, match=rf"method {method}\(.*GuidedOptimal"):
        kind(Level())


@attrs.frozen
class Plane(fk.StateSpaceModel):
    def initial(self):
        return dist.MultivariateNormal([0, 0], np.eye(2))

    def transition(self, t, x_prev):
        return dist.MultivariateNormal(0.5 * x_prev, np.eye(2))

    def observation(self, t, x):
        return dist.MultivariateNormal(x, np.eye(2))

    def proposal(self, t, x_prev, y):
        y /= 2  # must not reach the filter's data
        return dist.MultivariateNormal(x_prev / 4 + y, 0.7 * np.eye(2))

    def independent_proposal(self, t, y):
        return dist.Product(dist.Normal(y[0] / 2), dist.Normal(y[1] / 2))

    def log_look_ahead(self, t, x, y_next):
        return -0.2 * ((y_next - x / 2) ** 2).sum(axis=1)


@pytest.mark.parametrize("kind", [fk.Guided, fk.Independent, fk.Auxiliary])
def test_vectors_with_gaps(kind, engine):
    y, one = [[0.3, 1], [1, -1], [np.nan, 2], [np.nan, np.nan], [0, 1]], np.eye(2)
    exact = fk.Kalman(fk.models.LinearGaussian(one / 2, one, one, one, [0, 0], one), y).run()
    assert_unbiased(many_runs(kind(Plane(), y), engine, 30, 500)[0], exact.log_z)


def test_finite_states(engine):
    class SteeredChain(fk.models.GaussianHMM):
        def proposal(self, t, x_prev, y):
            return dist.Bernoulli(np.where(y > 0, 0.6, 0.2) + 0.1 * x_prev)

    model = SteeredChain([[0.9, 0.1], [0.2, 0.8]], [-1, 1], 1)
    exact = fk.ForwardBackward(model, Y).run().log_z
    assert_unbiased(many_runs(fk.Guided(model, Y), engine, 30, 500)[0], exact)


def test_the_observation_need_not_be_defined_where_the_transition_cannot_go(engine):
    model = walk(
        dist.Poisson,
        initial=lambda self: dist.Gamma(3, 1),
        transition=lambda self, t, x_prev: dist.Gamma(3, (1 + x_prev) / 4),
        proposal=lambda self, t, x_prev, y: dist.StudentT(3, y, 2),
    )
    exact = grid_log_likelihood(model, [2, 1, 3], np.linspace(0.02, 30, 750))
    assert_unbiased(many_runs(fk.Guided(model, [2, 1, 3]), engine, 30, 500)[0], exact)


def test_an_invalid_observation_at_a_possible_state_is_reported(engine):
    model = walk(dist.Poisson, independent_proposal=lambda self, t, y: dist.Normal(0, 1))
    with pytest.raises(fk.ModelError, match=r"step 0.*rate must not be negative"):
        run(fk.Independent(model, [1]), engine)


@pytest.mark.parametrize(
    ("transition", "proposal", "message"),
    [
        (noisy, lambda x: dist.Normal(x, 0), r"density of proposal\(\) must be positive"),
        (noisy, dist.Dirac, "cannot be weighed against a density"),
        (dist.Dirac, noisy, "cannot be weighed against a density"),
        (noisy, lambda x: dist.Poisson(2), "cannot be weighed against a density"),
        (lambda x: dist.Normal(x, np.maximum(x, 0)), noisy, "scale of 0"),
        (lambda x: dist.Simulator(lambda rng: rng.normal(x)), noisy, "no density"),
        (noisy, lambda x: dist.Product(noisy(x), noisy(x)), r"proposal\(\) gave draws of shape"),
        (noisy, lambda x: x, "not a distribution"),
    ],
)
def test_laws_that_cannot_be_weighed_are_refused(transition, proposal, message, engine):
    model = walk(
        noisy,
        transition=lambda self, t, x_prev: transition(x_prev),
        proposal=lambda self, t, x_prev, y: proposal(x_prev),
    )
    with pytest.raises(fk.ModelError, match=f"step 1.*{message}"):
        run(fk.Guided(model, Y), engine)


def test_the_look_ahead_gets_the_time_of_its_particles_and_the_next_observation():
    model = walk(noisy, log_look_ahead=lambda self, t, x, y_next: 100 * t + x * y_next)
    auxiliary = fk.Auxiliary(model, Y)
    np.testing.assert_allclose(auxiliary._log_look_ahead(3, X_PREV), 200 - 0.3 * X_PREV)
    assert auxiliary._log_look_ahead(2, X_PREV) == 0


@pytest.mark.parametrize("value", [lambda x: x * np.nan, lambda x: x[:, None], lambda x: None])
def test_a_bad_look_ahead_is_named(value, engine):
    model = walk(noisy, log_look_ahead=lambda self, t, x, y_next: value(x))
    with pytest.raises(fk.ModelError, match=r"step 1.*log_look_ahead"):
        run(fk.Auxiliary(model, Y), engine)
