import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from tests.engines.compiled.harness import compiled, run_kernel

TINY, HUGE = np.finfo(float).tiny, np.finfo(float).max
EDGES = np.array([0.0, 5e-324, 1e-310, TINY, 1e-200, 1e-17, 0.5, 1, 2, 3, 708.5, 709.7, 709.8])
EDGES = np.concatenate([EDGES, [740, 745.1, 745.2, 1e5, 1e6, 1e22, HUGE, np.inf, np.nan]])
EDGES = np.concatenate([EDGES, -EDGES])


def wide_sample(n=20_000):
    rng = np.random.default_rng(1)
    sizes = np.concatenate([10 ** rng.uniform(-320, 308, n), 10 ** rng.uniform(-3, 3, n)])
    near_zeros = np.concatenate([np.arange(1, 2000) * np.pi / 2, 1 + rng.normal(0, 1e-6, 1000)])
    return np.concatenate([sizes * rng.choice([-1, 1], 2 * n), near_zeros, EDGES])


def assert_within_ulp(found, wanted, ulp):
    is_special = ~np.isfinite(wanted)
    np.testing.assert_array_equal(found[is_special], wanted[is_special])
    found, wanted = found[~is_special], wanted[~is_special]
    spacing = np.spacing(np.minimum(np.abs(wanted), HUGE / 2))
    assert np.max(np.abs(found - wanted) / spacing) <= ulp


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize(
    "function",
    [
        *(np.exp, np.expm1, np.log, np.log1p, np.sqrt, np.sin, np.cos, np.tan, np.tanh, np.arctan),
        *(np.sinh, np.arcsin, np.log10, np.cbrt, np.floor, np.ceil, np.rint, np.sign, np.square),
        *(special.expit, special.log_expit),
    ],
)
def test_functions_of_one_argument_match_numpy(function):
    x = wide_sample()
    assert_within_ulp(compiled(function, x), function(x), 4)


@pytest.mark.parametrize("function", [special.erf, special.erfc, special.ndtr, special.log_ndtr])
def test_error_functions_match_scipy(function):
    x = wide_sample()
    assert_within_ulp(compiled(function, x), function(x), 16)


@pytest.mark.parametrize(
    "function",
    [
        *(np.arctan2, np.hypot, np.power, np.fmod, np.remainder, np.floor_divide, np.divide),
        *(np.maximum, np.fmin, np.copysign, np.heaviside, special.xlogy),
    ],
)
def test_functions_of_two_arguments_match_numpy(function):
    x = wide_sample()
    a, b = np.array([*itertools.product(EDGES, EDGES), *zip(x, np.roll(x, 7), strict=True)]).T
    assert_within_ulp(compiled(function, a, b), function(a, b), 4)


def test_functions_with_zeros_are_right_in_absolute_terms():
    x = np.concatenate([wide_sample(), np.arange(200)])
    np.testing.assert_allclose(compiled(special.gammaln, x), special.gammaln(x), 1e-14, 2e-14)
    y = np.roll(x, 1)
    np.testing.assert_allclose(compiled(np.logaddexp, x, y), np.logaddexp(x, y), 1e-15, 1e-15)


def test_log_of_exp_keeps_overflow_and_underflow():
    found = compiled(lambda x: np.log(np.exp(x)), EDGES)
    np.testing.assert_allclose(found, np.log(np.exp(EDGES)), 1e-15, 1e-15)


@pytest.mark.parametrize("divisor", [2.0, 0.25, 3.0, 49.0, 0.0, np.inf, 5e-324, 2.0**1023])
def test_division_by_a_constant_is_exact(divisor):
    x = np.concatenate([wide_sample(1000), np.arange(500.0)])
    np.testing.assert_array_equal(compiled(lambda x: x / divisor, x), x / divisor)


@pytest.mark.parametrize("function", [np.floor_divide, np.remainder, np.bitwise_xor, np.minimum])
def test_integer_arithmetic_is_exact(function):
    a, b = np.array(list(itertools.product([-(10**15), *range(-7, 8), 10**15], repeat=2))).T
    np.testing.assert_array_equal(compiled(function, a, b), function(a, b))


# Operations that kernels carry out to the bit, so that no tolerance can hide a fault.
UNARY = [
    np.negative,
    np.abs,
    np.floor,
    np.sqrt,
    np.isnan,
    np.logical_not,
    lambda a: a**2,
    lambda a: (a > 0).astype(int),
]
BINARY = [np.add, np.multiply, np.divide, np.maximum, np.less, np.equal, np.logical_or, np.fmin]
LEAVES = st.one_of(
    st.sampled_from([lambda t, x: x[:, 0], lambda t, x: x[:, 1], lambda t, x: x[:, 0] * 0 + t]),
    st.one_of(st.floats(-5, 5), st.integers(-3, 3)).map(
        lambda c: lambda t, x: np.full_like(x[:, 0], c, dtype=type(c))
    ),
)


def applications(parts):
    def node(function, *operands):
        def expression(t, x):
            values = [operand(t, x) for operand in operands]
            if function in (np.negative, np.sqrt, np.floor):
                values = [value * 1 for value in values]
            return function(*values)

        return expression

    return st.one_of(
        st.builds(node, st.sampled_from(UNARY), parts),
        st.builds(node, st.sampled_from(BINARY), parts, parts),
        st.builds(node, st.just(np.where), parts, parts, parts),
    )


PARTICLES = np.array([*itertools.product([-2.5, -1, 0.3, 1, 4, np.inf, np.nan], repeat=2)])


@given(st.lists(st.recursive(LEAVES, applications, max_leaves=10), min_size=4, max_size=4))
@settings(max_examples=40)
def test_random_expressions_evaluate_alike(expressions):
    def together(t, x, rng=None):
        return np.column_stack([expression(t, x) * 1.0 for expression in expressions])

    np.testing.assert_array_equal(run_kernel(together, PARTICLES, t=3), together(3, PARTICLES))


@given(st.lists(st.sampled_from([np.sin, np.cos, np.tanh, np.arctan, special.expit]), max_size=6))
@settings(max_examples=10)
def test_random_chains_of_elementary_functions_evaluate_alike(functions):
    def chain(a, b):
        for function in functions:
            a = function(a) + np.log1p(np.exp(b))
        return a

    a, b = np.random.default_rng(2).normal(size=(2, 100))
    np.testing.assert_allclose(compiled(chain, a, b), chain(a, b), 1e-13, 1e-14)
