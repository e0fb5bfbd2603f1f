"""Transitions that have no noise in some direction, however that is written."""

import itertools

import attrs
import numpy as np
import pytest
from scipy import stats

import feynkac as fk
from feynkac import distributions as dist
from feynkac.engines.history import History
from feynkac.smoothing import FixedLag, Paris, backward_sample, genealogy_sample
from tests.support import Level, assert_mean_matches

pytestmark = pytest.mark.filterwarnings("error::feynkac.DegeneracyWarning")


def linear(matrix, sd=0.5):
    cov = np.diag([sd**2, 0])
    return fk.models.LinearGaussian(matrix, cov, [1, 0], 0.49, [0, 0], np.eye(2))


LAG, RUNNING_SUM, CONSTANT = [[0.7, 0.3], [1, 0]], [[0.7, 0], [1, 1]], [[0.5, 1], [0, 1]]


@attrs.frozen
class Written(fk.StateSpaceModel):
    """The same models, with the second component given by the law that `fixed` makes."""

    matrix: list
    fixed: object = dist.Dirac
    sd: float = 0.5

    def initial(self):
        return dist.MultivariateNormal([0, 0], np.eye(2))

    def transition(self, t, x_prev):
        first, second = (x_prev @ np.array(self.matrix, float).T).T
        return dist.Product(dist.Normal(first, self.sd), self.fixed(second))

    def observation(self, t, x):
        return dist.Normal(x[:, 0], 0.7)


def forms(matrix):
    return [Written(matrix), Written(matrix, lambda value: dist.Normal(value, 0)), linear(matrix)]


def histories(model, y, n_runs, n, engine="numpy"):
    options = {"n_particles": n, "keep_history": True, "engine": engine, "rng": 1}
    return [each.history for each in fk.replicate(fk.Bootstrap(model, y), n_runs, **options)]


def assert_moments_match(paths, mean, variance):
    assert_mean_matches(paths.mean(axis=1), mean)
    assert_mean_matches(np.square(paths - mean).mean(axis=1), variance)


LAG_FORMS = [
    pytest.param(each, marks=[pytest.mark.slow] * (i < 2)) for i, each in enumerate(forms(LAG))
]


@pytest.mark.parametrize("model", LAG_FORMS)
def test_a_copied_lag_is_smoothed(model):
    y = linear(LAG).simulate(25, rng=1)[1]
    y[7] = np.nan
    paths = np.array(
        [backward_sample(h, 300, rng=i) for i, h in enumerate(histories(model, y, 16, 2000))]
    )
    exact = fk.Kalman(linear(LAG), y).smooth()
    assert_moments_match(paths, exact.mean, exact.variance)
    np.testing.assert_allclose(paths[:, :, 1:, 1], paths[:, :, :-1, 0], atol=1e-12)


def test_a_copied_lag_does_not_collapse_on_a_long_series():
    y = linear(LAG).simulate(300, rng=1)[1]
    (history,) = histories(Written(LAG), y, 1, 300)
    assert len(np.unique(backward_sample(history, 200, rng=2)[:, 10, 0])) > 50
    with pytest.warns(fk.DegeneracyWarning, match=r"200 paths have only \d distinct.*backward_"):
        genealogy_sample(history, 200, rng=2)


@pytest.mark.parametrize(
    ("form", "method"),
    [
        (0, "mcmc"),
        *(pytest.param(*each, marks=pytest.mark.slow) for each in [(1, "exact"), (2, "mcmc")]),
    ],
)
@pytest.mark.parametrize("matrix", [RUNNING_SUM, CONSTANT])
def test_a_component_that_is_never_forgotten_gets_a_warning(matrix, form, method):
    y = linear(matrix).simulate(120, rng=2)[1]
    (history,) = histories(forms(matrix)[form], y, 1, 200)
    with pytest.warns(fk.DegeneracyWarning, match=r"50 paths have only \d+ distinct.*Kalman"):
        backward_sample(history, 50, method=method, rng=2)


@attrs.frozen
class Resting(Level):
    """A walk that stays put at odd steps."""

    form: int = 0

    def transition(self, t, x_prev):
        if self.form == 0 and t % 2:
            return dist.Dirac(x_prev)
        return dist.Normal(x_prev, 1 - t % 2)


@pytest.mark.parametrize("form", range(3))
@pytest.mark.parametrize("engine", ["numpy", pytest.param("compiled", marks=pytest.mark.slow)])
def test_a_state_that_stays_put_for_a_step(form, engine):
    cov = (1 - np.arange(8) % 2)[:, None, None]
    exact = fk.models.LinearGaussian([[1]], cov, [1], 1, [0], [[1]])
    y = exact.simulate(8, rng=1)[1]
    model = exact if form == 2 else Resting(1.0, 1.0, 0.0, 1.0, form)
    paths = [
        backward_sample(h, 300, rng=i) for i, h in enumerate(histories(model, y, 16, 2000, engine))
    ]
    smoothed = fk.Kalman(exact, y).smooth()
    assert_moments_match(
        np.reshape(paths, (16, 300, 8)), smoothed.mean[:, 0], smoothed.variance[:, 0]
    )


@attrs.frozen
class Jumping(Level):
    chance: float = 0.3

    def transition(self, t, x_prev):
        laws = [dist.Dirac(x_prev), dist.Normal(x_prev, 1)]
        return dist.Mixture([1 - self.chance, self.chance], laws)


def by_pattern_of_jumps(y, chance):
    """The likelihood, and each step's posterior probability of a jump."""
    patterns, joint = np.array(list(itertools.product([0, 1], repeat=len(y) - 1))), []
    for jumps in patterns:
        variances = np.cumsum([1, *jumps])
        law = stats.multivariate_normal(cov=np.minimum.outer(variances, variances) + np.eye(len(y)))
        joint.append(stats.bernoulli(chance).pmf(jumps).prod() * law.pdf(y))
    return np.sum(joint), joint @ patterns / np.sum(joint)


@pytest.mark.parametrize("options", [{"n_moves": 5}, {"method": "exact"}])
def test_a_state_that_stays_put_by_chance(options, engine):
    y, model = [0.1, -0.4, 2.5, 2.0], Jumping(1.0, 1.0, 0.0, 1.0)
    runs = histories(model, y, 16, 500, engine)
    paths = np.array([backward_sample(h, 50, rng=i, **options) for i, h in enumerate(runs)])
    assert_mean_matches((np.diff(paths) != 0).mean(axis=1), by_pattern_of_jumps(y, 0.3)[1])


@pytest.mark.parametrize("model", LAG_FORMS)
def test_paris_warns_where_it_can_only_follow_the_genealogy(model):
    bootstrap = fk.Bootstrap(model, linear(LAG).simulate(200, rng=1)[1])
    smc = fk.SMC(
        bootstrap,
        n_particles=200,
        collectors=[Paris(lambda t, x_prev, x: x)],
        engine="numpy",
        rng=1,
    )
    with pytest.warns(fk.DegeneracyWarning, match=r"only \d+ distinct.*backward_sample"):
        smc.run()


def test_the_narrowing_of_paths_at_an_outlier_gives_no_warning():
    y = np.r_[np.zeros(30), 4.5, np.zeros(30)]
    (history,) = histories(Level(0.5, 0.7, 0.0, 1.0), y, 1, 1000)
    paths = backward_sample(history, 200, rng=1)
    assert 10 < len(np.unique(paths[:, 30])) < len(np.unique(paths[:, 10])) / 2


def test_a_lag_too_long_for_the_particles_gets_a_warning():
    model = Level(1.0, 1.0, 0.0, 1.0)
    bootstrap = fk.Bootstrap(model, model.simulate(301, rng=1)[1])
    options = {"n_particles": 400, "engine": "numpy", "rng": 1}
    fk.SMC(bootstrap, collectors=[FixedLag(2), Paris(lambda t, x_prev, x: x)], **options).run()
    with pytest.warns(fk.DegeneracyWarning, match="300 steps back.*shorter lag"):
        fk.SMC(bootstrap, collectors=[FixedLag(300)], **options).run()


@pytest.mark.slow
@pytest.mark.parametrize("model", forms(LAG))
def test_particle_gibbs_warns_of_paths_that_never_change(model):
    y = linear(LAG).simulate(100, rng=1)[1]
    gibbs = fk.ParticleGibbs(lambda: model, {}, y, n_iterations=50, n_chains=2, n_x=8, rng=1)
    with pytest.warns(fk.DegeneracyWarning, match=r"100 paths have only \d distinct.*PMMH"):
        gibbs.run()


@pytest.mark.slow
@pytest.mark.parametrize("is_jumping", [False, True])
def test_particle_gibbs_learns_a_parameter_given_such_paths(is_jumping):
    y, grid = np.array([0.1, -0.4, 2.5, 2.0]), np.linspace(0.1, 0.9, 41)[1:] - 0.01

    def model(p):
        return Jumping(1.0, 1.0, 0.0, 1.0, p) if is_jumping else linear(LAG, p)

    if is_jumping:
        likelihood = np.array([by_pattern_of_jumps(y, p)[0] for p in grid])
    else:
        likelihood = np.exp([fk.Kalman(linear(LAG, p), y).run().log_z for p in grid])
    prior, options = {"p": dist.Uniform(0.1, 0.9)}, {"n_x": 32, "marginal": False, "n_chains": 8}
    with pytest.warns(fk.DegeneracyWarning, match="^The chains have not mixed"):  # so few draws
        fit = fk.ParticleGibbs(model, prior, y, n_iterations=50, rng=1, **options).run()
    means = fit.summaries["p"][20:].mean(axis=0)
    assert_mean_matches(means, likelihood @ grid / likelihood.sum())


@pytest.mark.slow
def test_a_fits_paths_get_a_filter_each_where_they_would_collapse():
    y = linear(RUNNING_SUM).simulate(400, rng=2)[1]
    fit = fk.SMC2(lambda: Written(RUNNING_SUM), {}, y, n_theta=1, n_x=64, rng=1).run()
    paths, exact = fit.sample_paths(60, rng=2)[:, :10], fk.Kalman(linear(RUNNING_SUM), y).smooth()
    assert len(np.unique(paths[:, 0, 0])) == 60
    assert_moments_match(paths[:, None], exact.mean[:10], exact.variance[:10])


class Named(fk.StateSpaceModel):
    def initial(self):
        return dist.Product(now=dist.Normal(0, 1), before=dist.Normal(0, 1))

    def transition(self, t, x):
        return dist.Product(before=x.now, now=dist.Normal(0.7 * x.now + 0.3 * x.before, 0.5))

    def observation(self, t, x):
        return dist.Normal(x.now, 0.7)


def test_a_named_lag_in_a_panel_is_smoothed():
    panel = fk.Panel({unit: linear(LAG).simulate(5, rng=unit)[1] for unit in range(2)})
    runs = histories(Named(), panel, 16, 1000)
    paths = [backward_sample(history, 100, rng=i) for i, history in enumerate(runs)]
    assert paths[0]["before"].shape == (100, 10)
    exact = fk.Kalman(linear(LAG), panel).smooth()
    assert_moments_match(np.array(paths), exact.mean, exact.variance)


@attrs.frozen
class Dwindling(fk.StateSpaceModel):
    """What is observed is the loss, whose law is not defined where the state would have grown."""

    noise: float = 0.3

    def initial(self):
        return dist.Binomial(4, 0.9)

    def transition(self, t, x_prev):
        return dist.Binomial(x_prev, 0.7)

    def observation(self, t, x, x_prev=None):
        return dist.Poisson(self.noise + (0 if x_prev is None else x_prev - x))


LOSSES = [0, 2, 0, 1]


def dwindling_means():
    paths = np.array(list(itertools.combinations_with_replacement(range(4, -1, -1), len(LOSSES))))
    moves = stats.binom.pmf(paths[:, 1:], paths[:, :-1], 0.7)
    seen = stats.poisson.pmf(LOSSES[1:], 0.3 - np.diff(paths))
    weights = stats.binom.pmf(paths[:, 0], 4, 0.9) * (moves * seen).prod(axis=1)
    return np.average(paths, axis=0, weights=weights)


@pytest.mark.parametrize("method", ["mcmc", "exact"])
def test_the_observation_need_not_be_defined_for_an_impossible_parent(method, engine):
    runs = histories(Dwindling(), LOSSES, 16, 400, engine)
    means = [backward_sample(h, 40, method=method, rng=i).mean(axis=0) for i, h in enumerate(runs)]
    assert_mean_matches(np.array(means), dwindling_means())


def test_paris_and_particle_gibbs_pass_over_impossible_parents():
    options = {"n_particles": 400, "collectors": [Paris(lambda t, x_prev, x: x)], "rng": 1}
    runs = fk.replicate(fk.Bootstrap(Dwindling(), LOSSES), 16, engine="numpy", **options)
    sums = np.array([each.summaries["smoothed_sum"][-1] for each in runs])
    assert_mean_matches(sums, dwindling_means().sum())
    prior = {"noise": dist.Uniform(0.1, 1)}
    with pytest.warns(fk.DegeneracyWarning, match="not mixed"):
        fk.ParticleGibbs(Dwindling, prior, LOSSES, n_iterations=8, engine="numpy", rng=1).run()


def test_an_invalid_observation_after_a_possible_move_is_still_an_error():
    observed, x_prev = fk.Bootstrap(Dwindling(-0.5), LOSSES).observed_model, np.array([2, 2])
    assert observed.log_joint(1, x_prev, np.array([3, 1]))[0] == -np.inf
    with pytest.raises(fk.ModelError, match=r"Poisson's rate.*-0\.5"):
        observed.log_joint(1, x_prev, np.array([3, 2]))


POINTS = {
    "uniform": lambda value: dist.Uniform(value, value),
    "truncated": lambda value: dist.TruncatedNormal(value, 0, -99, 99),
    "no width": lambda value: dist.TruncatedNormal(0, 1, value, value),
    "wrapped": lambda value: dist.WrappedNormal(value, 0),
    "log-normal": lambda value: dist.LogNormal(np.log(value), 0),
    "scipy": lambda value: stats.laplace(value, 0),
    "mixture": lambda value: dist.Mixture([0.5, 0.5], [dist.Dirac(value), dist.Normal(value, 0)]),
}


@attrs.frozen
class SmallLag(Written):
    """A lag that stays between 0 and π, where every law can hold it."""

    def initial(self):
        return dist.MultivariateNormal([1.5, 1.5], 0.01 * np.eye(2))

    def transition(self, t, x_prev):
        last, before = x_prev.T
        return dist.Product(dist.Normal(0.3 + 0.5 * last + 0.3 * before, 0.1), self.fixed(last))


@pytest.mark.parametrize("form", POINTS)
def test_any_law_of_no_spread_is_smoothed_as_a_dirac_is(form):
    y = SmallLag(LAG).simulate(6, rng=1)[1]
    (history,) = histories(SmallLag(LAG), y, 1, 200)
    other = History.of(fk.Bootstrap(SmallLag(LAG, POINTS[form]), y), *history.stored)
    wanted = backward_sample(history, 40, rng=2)
    np.testing.assert_allclose(backward_sample(other, 40, rng=2), wanted, rtol=1e-12)
