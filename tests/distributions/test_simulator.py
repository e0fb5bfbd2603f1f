import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

from feynkac import distributions as dist
from feynkac.errors import ModelError
from tests.distributions.cases import assert_drawn_from

X = np.zeros(2000)
PAIRS = np.zeros((2000, 2))


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.normal(X),
        lambda rng: X + rng.normal(size=(4, len(X))).sum(axis=0) / 2,
        lambda rng: rng.normal(),
        lambda rng: dist.Normal(X).sample(rng),
        lambda rng: stats.norm(X).rvs(random_state=rng),
        lambda rng: [own.normal(x) for x, own in zip(X, rng.spawn(len(X)), strict=True)],
    ],
)
def test_each_particle_gets_its_own_draw(draw):
    assert_drawn_from(dist.Simulator(draw).sample(1, len(X)), stats.norm())


def test_watching_does_not_change_the_stream():
    rng = np.random.default_rng(1)
    draws = [dist.Simulator(lambda rng: rng.normal(X)).sample(rng, len(X)) for _ in range(2)]
    assert_array_equal(draws, np.random.default_rng(1).normal(size=(2, len(X))))


@pytest.mark.parametrize("n", [1, 50])
def test_a_single_vector_is_drawn_for_each_particle(n):
    x = dist.Simulator(lambda rng: [rng.poisson(10**9), 0, 1]).sample(1, n)
    assert (x.shape, x.dtype, len(np.unique(x[:, 0]))) == ((n, 3), np.int64, n)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: X + rng.normal(),
        lambda rng: rng.normal(X) + rng.poisson(1),
        lambda rng: X + dist.Normal().sample(rng),
        lambda rng: PAIRS + rng.normal(size=2),
        lambda rng: PAIRS + rng.multivariate_normal([0, 0], np.eye(2)),
    ],
)
def test_a_shared_draw_is_refused(draw):
    with pytest.raises(ModelError, match="Pass size="):
        dist.Simulator(draw).sample(1, len(X))


def test_draws_for_some_of_the_particles_are_allowed():
    def draw(rng):
        x = rng.normal(X)
        x[x < 0] = -np.abs(rng.normal(size=np.sum(x < 0)))
        return x

    assert_drawn_from(dist.Simulator(draw).sample(1, len(X)), stats.norm())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dist.Simulator(X), "function of rng"),
        (lambda: dist.Simulator(lambda rng: None).sample(1, 5), "must be a number"),
        (lambda: dist.Simulator(lambda rng: PAIRS.T).sample(1, len(X)), "axis=-1"),
        (lambda: dist.Simulator(lambda rng: X).logpdf(X), "no density.*Bootstrap.*fixed-lag.*SMC2"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(ModelError, match=message):
        call()
