"""Random expressions of the parameters give the same results traced once and for each value."""

import operator

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import feynkac as fk
from feynkac import distributions as dist
from feynkac.inference.faults import Faults
from feynkac.inference.problems import Problem

PRIOR = {"a": dist.Normal(0, 2), "k": dist.Binomial(3, 0.5), "v": dist.Normal(np.zeros(3), 1)}
MATRIX = np.array([[1.0, 0.5, 0], [0, 2, -1], [0.3, 0, 1]])

OF_NUMBERS = [
    *(operator.add, operator.sub, operator.mul, operator.truediv, operator.floordiv, operator.mod),
    *(operator.lt, operator.eq, max, min, np.maximum, np.arctan2, np.logaddexp),
    lambda x, y: abs(x) ** min(y, 3),
    lambda x, y: x if x > y else -y,
    lambda x, y: np.where(x > 0, x, y)[()],
    lambda x, y: np.exp(-abs(x)) * special.expit(y),
    lambda x, y: np.clip(x, -1, 1) + np.floor(y),
]
OF_VECTORS = [
    *(operator.add, operator.mul, np.minimum, np.cross),
    lambda u, v: MATRIX @ u - v[::-1],
    lambda u, v: np.cumsum(u) / (1 + v**2),
    lambda u, v: np.concatenate([u[:1], [0.5], np.sort(v)[-1:]]),
    lambda u, v: np.outer(u, v).sum(axis=0) + np.diag(np.diag(u)),
    lambda u, v: np.linalg.solve(np.eye(3) + np.outer(u, u), v),
    lambda u, v: np.array([u[0], v[1] * 2, 1.0]) + v,
]
TO_NUMBERS = [np.sum, np.max, np.mean, np.linalg.norm, lambda v: v[1], lambda v: v @ MATRIX @ v]


def applied(functions, *operands):
    return st.builds(
        lambda function, *parts: lambda p: function(*[part(p) for part in parts]),
        st.sampled_from(functions),
        *operands,
    )


def named(*names):
    return st.sampled_from([operator.itemgetter(name) for name in names])


vectors = st.recursive(named("v"), lambda each: applied(OF_VECTORS, each, each), max_leaves=3)
constants = st.sampled_from([0, 2, -1.5, np.float64(0.25)]).map(lambda value: lambda p: value)
numbers = st.recursive(
    named("a", "k") | applied(TO_NUMBERS, vectors) | constants,
    lambda each: applied(OF_NUMBERS, each, each),
    max_leaves=6,
)


class Drifting(fk.StateSpaceModel):
    def __init__(self, drift, table):
        self.drift, self.table = np.multiply(drift, 1.0), table

    def initial(self):
        return dist.Normal(0, 1)

    def transition(self, t, x_prev):
        return dist.Normal(x_prev + np.tanh(self.drift), 1)

    def observation(self, t, x):
        return dist.Normal(x + np.tanh(self.table)[t], 1)


def results(model):
    problem = Problem(
        model, PRIOR, [0.1, -1, 2], inner=fk.Bootstrap, engine="compiled", n_threads=1
    )
    rng, faults = np.random.default_rng(1), Faults()
    bank = problem.run(problem.prior.draw(12, rng), 8, 3, rng, faults)
    return bank.log_likelihood, faults.n_failed, problem.engine.n_traced_alone


@pytest.mark.slow
@settings(max_examples=60)
@given(numbers, vectors)
def test_one_trace_agrees_with_a_trace_for_each_value(number, vector):
    def shared(**parameters):
        return Drifting(number(parameters), vector(parameters))

    def separate(**parameters):
        return type(parameters) and shared(**parameters)  # type() rules out stand-ins

    (found, n_failed, n_alone), (wanted, n_wanted, _) = results(shared), results(separate)
    np.testing.assert_allclose(found, wanted, rtol=1e-11)
    assert (n_failed, n_alone) == (n_wanted, 0)
