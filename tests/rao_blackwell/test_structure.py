"""What is found to be linear, and that the slopes are those of the model."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import feynkac as fk
from feynkac import distributions as dist
from feynkac.feynman_kac.carried import Factors
from feynkac.rao_blackwell.affine import Affine
from feynkac.rao_blackwell.joint import Joint
from tests.rao_blackwell.cases import Manoeuvring, Switching, Y, model_of

MATRIX = np.array([[1.0, -2, 0], [0.5, 3, 1]])


def _assigned(x):
    out = np.zeros_like(x)
    view = out[:, 1]
    out[:, 1] = x[:, 0] * x[:, 2]
    view += x[:, 1]
    out[x[:, 2] > 0, 1] -= 2 * x[x[:, 2] > 0, 0]
    return view


def _overwritten(x):
    x = x.copy()
    np.copyto(x[:, 0], 2.0 * x[:, 2])
    return x.sum(axis=1)


# Functions of x, whose components 0 and 1 are variables, and those that they must fix.
USES = {
    "arithmetic": (lambda x: (2 - x[:, 0]) / 3 + np.exp(x[:, 2]) * -x[:, 1], []),
    "matrices": (lambda x: (x @ MATRIX.T)[:, 1] + (MATRIX @ x.T)[0] + x.dot(MATRIX[0]), []),
    "einsum": (lambda x: np.einsum("nij,nj->ni", MATRIX * x[:, 2, None, None], x)[:, 0], []),
    "moves": (lambda x: np.roll(np.hstack([x, np.ones((5, 1))]), 1, axis=1)[:, 1], []),
    "sums": (lambda x: np.diff(x.cumsum(axis=1), axis=1).mean(axis=1), []),
    "unpacking": (lambda x: sum(k * column for k, column in enumerate(x.T, 1)), []),
    "where": (lambda x: np.where(x[:, 2] > 0, x[:, 0], 3 * x[:, 1]), []),
    "choose": (lambda x: np.choose((x[:, 2] > 0).astype(int), [x[:, 0], 1.0]), []),
    "select": (lambda x: np.select([x[:, 2] > 0], [x[:, 0]], x[:, 1]), []),
    "assignment": (_assigned, []),
    "copyto": (_overwritten, [0]),
    "function": (lambda x: np.tanh(x[:, 0]) + x[:, 1], [0]),
    "product": (lambda x: x[:, 0] * x[:, 1], [0]),
    "square": (lambda x: x[:, 1] * x[:, 1] + x[:, 0], [1]),
    "quotient": (lambda x: x[:, 0] / x[:, 1], [1]),
    "kink far out": (lambda x: np.where(x[:, 1] > 1e9, 0.0, x[:, 1]) + x[:, 0], [1]),
    "plain array": (lambda x: np.array([x[:, 0], x[:, 2]])[0] + x[:, 1], [0]),
}


@pytest.mark.parametrize("name", USES)
def test_slopes_are_exact_and_the_rest_is_fixed(name):
    (function, fixed), rng = USES[name], np.random.default_rng(1)
    x, joint = rng.normal(size=(5, 3)), Joint(rng, 5)
    variables = joint.new_variables(Factors([0.0, 0.0], [1.0, 1.0], [[], [0.5]]))
    for variable, column in zip(variables, x.T.copy(), strict=False):
        variable.drawn = column
    result = function(Affine.of([*variables, x[:, 2]], np.zeros(5), is_vector=True))
    assert [j for j, variable in enumerate(variables) if variable.reason] == fixed
    offset, slopes = result.coefficients() if isinstance(result, Affine) else (result, {})
    free = [j for j in (0, 1) if j not in fixed]
    x[:, free] = 10 * rng.normal(size=(5, len(free)))
    found = offset + sum(slope * x[:, variables.index(v)] for v, slope in slopes.items())
    np.testing.assert_allclose(found, function(x))


@given(
    arrays(int, (4, 3), elements=st.integers(-3, 3)), arrays(int, 3, elements=st.integers(-3, 3))
)
def test_conditioning_agrees_with_the_formula_even_if_singular(factor, noise):
    joint, cov = Joint(np.random.default_rng(0), 1), factor @ factor.T
    noises = [joint.new_noise(1.0) for _ in range(3)]
    variables = [joint.new_variable(0.0, {}, dict(zip(noises, row, strict=True))) for row in factor]
    values = factor[:2] @ noise + 0.0
    for variable, value in zip(variables, values, strict=False):
        joint.observe(variable, value)
    law, gain = joint.factorise(variables[2:]), cov[2:, :2] @ np.linalg.pinv(cov[:2, :2], 1e-9)
    np.testing.assert_allclose(law.means, gain @ values, atol=1e-6)
    np.testing.assert_allclose(law.variances, np.diag(cov[2:, 2:] - gain @ cov[:2, 2:]), atol=1e-6)


def _pair(transition, observation):
    return model_of(
        lambda: dist.Product(dist.Normal(0, 1), dist.Normal(0, 1)),
        lambda t, x_prev: dist.Product(*(dist.Normal(mean, 1) for mean in transition(*x_prev.T))),
        lambda t, x: observation(*x.T),
    )


FOUND = [
    (fk.models.UCSV(), (0,)),
    (fk.models.UCSV(initial_trend=2.0, initial_a=0.0), (0,)),
    (fk.models.BearingsOnly(), (2, 3)),
    (Switching(), (0,)),
    (Manoeuvring(), (1, 2)),
    (_pair(lambda a, z: (a, a * z), lambda a, z: dist.Normal(z, 1)), (1,)),
    (_pair(lambda z, a: (z * a, a), lambda z, a: dist.Normal(z, np.exp(a))), (0,)),
    (_pair(lambda a, b: (a + b, b), lambda a, b: dist.Poisson(np.exp(a))), (1,)),
]


@pytest.mark.parametrize(("model", "marginal"), FOUND)
def test_the_marginal_components(model, marginal):
    assert fk.RaoBlackwell(model).marginal == marginal


REFUSED = [
    (fk.models.StochasticVolatility(-1, 0.9, 0.2), r"the state: observation\(\) applies exp"),
    (fk.models.GaussianHMM([[0.9, 0.1], [0.1, 0.9]], [0, 1], 1), "a Categorical"),
    (_pair(lambda a, b: (a, b), lambda a, b: dist.StudentT(3, a + b)), r"0\], x\[:, 1\].*StudentT"),
]


@pytest.mark.parametrize(("model", "reason"), REFUSED)
def test_the_error_says_why_nothing_is_marginal(model, reason):
    with pytest.raises(fk.ModelError, match=reason):
        fk.RaoBlackwell(model, Y)


def test_a_mean_that_mixes_particles_is_refused():
    model = _pair(lambda a, b: (a - a.mean(), b), lambda a, b: dist.Normal(a, 1))
    with pytest.raises(fk.ModelError, match="mixes particles"):
        fk.RaoBlackwell(model, Y)


def test_data_that_nothing_could_match_is_refused(engine):
    smc = fk.SMC(fk.RaoBlackwell(fk.models.LocalLevel(0, 0, 0, 1), Y), n_particles=5, engine=engine)
    with pytest.raises(fk.DegenerateWeightsError, match=r"step 1.*impossible"):
        smc.run()
