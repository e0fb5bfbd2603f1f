import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import feynkac as fk
from feynkac import distributions as dist
from tests.engines.compiled.harness import compiled, run_kernel

NUMBERS = st.integers(-4, 4).map(float) | st.floats(-10, 10) | st.sampled_from([np.inf, -np.inf])
VALUES = NUMBERS | st.just(np.nan)


def assert_same(function, x, t=1):
    with np.errstate(all="ignore"):
        wanted = function(t, x).reshape(len(x), -1)
    found = run_kernel(lambda t, x, rng: function(t, x), x, t=t)
    np.testing.assert_allclose(found, wanted, rtol=1e-15, atol=1e-14)


@given(
    st.lists(st.tuples(NUMBERS, VALUES), min_size=1, max_size=9),
    st.none() | VALUES,
    st.none() | VALUES,
)
def test_any_knots_give_numpys_values(points, left, right):
    xp, fp = np.array(points).T
    xp = np.sort(xp)
    x = np.concatenate(
        [xp, np.nextafter(xp, 0), np.linspace(-11, 11, 45), [np.nan, np.inf, -np.inf]]
    )
    assert_same(lambda t, x: np.interp(x, xp, fp, left, right=right) + np.zeros_like(x), x)


@pytest.mark.parametrize("n_knots", [131, 1000])
def test_many_knots_and_a_matrix_of_integers(n_knots):
    rng = np.random.default_rng(0)
    xp, fp = np.sort(rng.uniform(-500, 500, n_knots)), rng.integers(9, size=n_knots).tolist()
    assert_same(lambda t, x: np.interp(x, xp=xp, fp=fp), rng.integers(-600, 600, (300, 2)))


def test_the_values_may_depend_on_t():
    def function(t, x):
        values = [t, 2.0, np.sin(t), -t]
        return np.interp(x, [0, 1, 2, 4], values, left=t * 3) + np.interp(t, [0, 2, 5, 9], values)

    assert_same(function, np.linspace(-1, 5, 25), t=3)


def test_a_function_of_t_alone_is_tabulated_even_with_a_period():
    assert_same(lambda t, x: x + np.interp(t / 2, [3, 1], [5, 6], period=4), np.zeros(3), t=11)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: np.interp(x, [0, 1], [0, 1], period=2), "period"),
        (lambda x: np.interp(x, [1, 0], [0, 1]), "increasing order"),
        (lambda x: np.interp(x, [0, np.nan], [0, 1]), "NaN"),
        (lambda x: np.interp(x, [0, 1], [0, 1j]), "real numbers"),
        (lambda x: np.interp(0.5, x, x), "not fixed"),
    ],
)
def test_what_is_not_reproduced_is_refused(function, cause):
    with pytest.raises(fk.CannotCompileError, match=cause):
        compiled(function, np.zeros(3))


class Interpolated(fk.StateSpaceModel):
    """A random walk, observed through a line that interpolation gives exactly."""

    knots = np.linspace(-50, 50, 7)

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, t, x_prev):
        return dist.Normal(x_prev, 1.0)

    def observation(self, t, x):
        return dist.Normal(np.interp(x, self.knots, 2 * self.knots), 1.0)


def test_a_model_that_interpolates_its_state_compiles():
    class Plain(Interpolated):
        def observation(self, t, x):
            return dist.Normal(2 * x, 1.0)

    found, wanted = (
        fk.SMC(fk.Bootstrap(model, [0.3, -2.0, 1.0]), n_particles=200, engine="compiled", rng=1)
        .run()
        .log_z
        for model in (Interpolated(), Plain())
    )
    assert found == pytest.approx(wanted, abs=1e-9)
