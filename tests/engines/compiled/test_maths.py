import functools
import itertools
import math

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
    assert np.max(np.abs(found - wanted) / spacing, initial=0) <= ulp


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


ONE_ARGUMENT = (
    *(np.exp, np.expm1, np.log, np.log1p, np.sqrt, np.sin, np.cos, np.tan, np.tanh, np.arctan),
    *(np.sinh, np.arcsin, np.log10, np.cbrt, np.floor, np.ceil, np.rint, np.sign, np.square),
    *(special.expit, special.log_expit, special.erfinv),
)
ERROR_FUNCTIONS = (special.erf, special.erfc, special.ndtr, special.log_ndtr, special.ndtri)
TWO_ARGUMENTS = (
    *(np.arctan2, np.hypot, np.power, np.fmod, np.remainder, np.floor_divide, np.divide),
    *(np.maximum, np.fmin, np.copysign, np.heaviside, special.xlogy),
)


def in_one_kernel(functions, *columns):
    """The values of each function, by function."""
    found = run_kernel(
        lambda t, x, rng: np.column_stack([function(*x.T) for function in functions]),
        np.column_stack(columns),
    )
    return dict(zip(functions, found.T, strict=True))


@functools.cache
def results_for_one_argument():
    x = np.concatenate([wide_sample(), np.linspace(-40, 40, 20_001)])
    return x, in_one_kernel(ONE_ARGUMENT + ERROR_FUNCTIONS, x)


@functools.cache
def results_for_two_arguments():
    x = wide_sample()
    a, b = np.array(list(itertools.product(EDGES, EDGES))).T
    a, b = np.concatenate([a, x]), np.concatenate([b, np.roll(x, 7)])
    return a, b, in_one_kernel(TWO_ARGUMENTS, a, b)


@pytest.mark.parametrize("function", ONE_ARGUMENT)
def test_functions_of_one_argument_match_numpy(function):
    x, found = results_for_one_argument()
    assert_within_ulp(found[function], function(x), 4)


@pytest.mark.parametrize("function", TWO_ARGUMENTS)
def test_functions_of_two_arguments_match_numpy(function):
    a, b, found = results_for_two_arguments()
    assert_within_ulp(found[function], function(a, b), 4)


@pytest.mark.parametrize("function", ERROR_FUNCTIONS)
def test_error_functions_match_scipy_into_the_tails(function):
    x, found = results_for_one_argument()
    assert_within_ulp(found[function], function(x), 16)  # SciPy's own error is most of this


def test_error_functions_match_the_c_library_more_closely():
    # The squares of these numbers are exact, so their rounding plays no part in erfc.
    x = np.arange(-6 * 1024, 26 * 1024) / 1024
    found = in_one_kernel(ERROR_FUNCTIONS, x)
    assert_within_ulp(found[special.erf], np.vectorize(math.erf)(x), 4)
    assert_within_ulp(found[special.erfc], np.vectorize(math.erfc)(x), 6)


@given(st.lists(st.floats(), min_size=1, max_size=40))
@settings(max_examples=25)
def test_error_functions_of_any_floats(x):
    for function, found in in_one_kernel(ERROR_FUNCTIONS, x).items():
        assert_within_ulp(found, function(np.array(x)), 16)


def assert_same_power(found, wanted):
    assert_within_ulp(found, wanted, 2)
    is_number = ~np.isnan(wanted)
    np.testing.assert_array_equal(np.signbit(found[is_number]), np.signbit(wanted[is_number]))


def test_powers_keep_their_accuracy_up_to_overflow_and_underflow():
    rng, n = np.random.default_rng(3), 30_000
    x = np.concatenate([10 ** rng.uniform(-320, 308, n), rng.uniform(0.6, 1.5, n)])
    x = np.concatenate([x, 1 + rng.choice([-1, 1], n) * 10 ** rng.uniform(-15, -1, n)])
    y = rng.uniform(-750, 712, 3 * n) / np.log(x)
    x, y = np.concatenate([x, -x]), np.concatenate([y, np.rint(y)])
    assert_same_power(compiled(np.power, x, y), x**y)


def test_powers_that_are_floats_come_out_exactly():
    cases = [(b, k, b**k) for b in range(-40, 41) for k in range(54) if abs(b**k) < 2**53]
    cases += [(b * b, 0.5, b) for b in range(500)] + [(2, k, 2.0**k) for k in range(-1074, 1024)]
    x, y, wanted = np.array(cases, float).T
    np.testing.assert_array_equal(compiled(np.power, x, y), wanted)


SPECIAL_EXPONENTS = [0.0, 0.5, -0.5, 1.0, -1.0, 2.0, 3.0, -3.0, 2.0**53, np.inf, -np.inf, np.nan]


@given(st.lists(st.floats(), max_size=20), st.floats(-5, 5) | st.floats())
def test_powers_of_any_floats(bases, exponent):
    x = np.concatenate([bases, EDGES])
    y = np.full_like(x, exponent)
    assert_same_power(compiled(np.power, x, y), np.power(x, y))


@pytest.mark.parametrize("exponent", [*SPECIAL_EXPONENTS, 0.976])
def test_powers_with_a_shared_exponent(exponent):
    x = wide_sample(500)
    assert_same_power(compiled(lambda x: x**exponent, x), x**exponent)
    assert_same_power(compiled(lambda x: exponent**x, x), exponent**x)


def test_conversions_between_floats_and_integers():
    rng = np.random.default_rng(4)
    x = rng.choice([-1, 1], 5000) * 2 ** rng.uniform(-2, 62.9, 5000)
    found = compiled(lambda x: x.astype(int) % 1001 + (x.astype(int) + 1) * 1.0, x)
    np.testing.assert_array_equal(found, x.astype(int) % 1001 + (x.astype(int) + 1) * 1.0)
    assert not np.signbit(compiled(lambda x: x.astype(int), np.array([-0.5, -0.0]))).any()


def test_functions_with_zeros_are_right_in_absolute_terms():
    x = np.concatenate([wide_sample(), np.arange(200)])
    np.testing.assert_allclose(compiled(special.gammaln, x), special.gammaln(x), 1e-14, 2e-14)
    y = np.roll(x, 1)
    np.testing.assert_allclose(compiled(np.logaddexp, x, y), np.logaddexp(x, y), 1e-15, 1e-15)


def test_log_of_exp_keeps_overflow_and_underflow():
    found = compiled(lambda x: np.log(np.exp(x)), EDGES)
    np.testing.assert_allclose(found, np.log(np.exp(EDGES)), 1e-15, 1e-15)


@pytest.mark.parametrize("bound", [0.0, -0.0, -1.0, 1.0, 5e-324, np.inf, -np.inf, np.nan])
def test_exp_against_a_bound(bound):
    found = compiled(lambda x: np.exp(x) >= bound, EDGES)
    np.testing.assert_array_equal(found, np.exp(EDGES) >= bound)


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
@settings(max_examples=20)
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
