"""The traced `rng` takes, rejects and returns what a real `Generator` does."""

import functools
import inspect
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import feynkac as fk
from feynkac.arrays import lookup
from feynkac.engines.compiled.tracing.generator import Draws
from tests.engines.compiled.harness import interpret, run_kernel
from tests.engines.compiled.test_like_numpy import DTYPES, ROWS, N, edges

USUAL = {
    **dict.fromkeys(("random", "standard_normal", "standard_exponential", "standard_cauchy"), ()),
    **dict.fromkeys(("standard_gamma", "poisson", "exponential", "chisquare"), (2.0,)),
    **dict.fromkeys(("standard_t", "weibull"), (2.0,)),
    **dict.fromkeys(
        ("uniform", "normal", "lognormal", "laplace", "gumbel", "logistic"), (0.0, 2.0)
    ),
    **dict.fromkeys(("gamma", "beta"), (2.0, 3.0)),
    "binomial": (20, 0.3),
    "negative_binomial": (2.0, 0.3),
    "geometric": (0.3,),
    "integers": (-3, 5),
}
EDGES = [np.nan, np.inf, -np.inf, 0.0, -0.0, -1.0, 1.0, 2.5, -1.5, -0.5, 1e-300, 1e17, 1e19]
METHODS = [name for name in vars(Draws) if name[0] != "_" and hasattr(np.random.Generator, name)]
ERRORS = (ValueError, TypeError, OverflowError)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_has_numpys_signature(method):
    def described(owner):
        parameters = inspect.signature(getattr(owner, method)).parameters.values()
        return [(each.name, each.kind, each.default) for each in parameters][1:]

    assert described(Draws) == described(np.random.Generator)
    assert method in (*USUAL, "choice", "multinomial", "multivariate_normal")


def outcomes(call):
    """The shape and dtype of ``call(rng, rows)``, or `None` for an error: traced, and real."""

    def outcome(run):
        try:
            with warnings.catch_warnings(action="ignore"):
                result = run()
        except ERRORS:
            return None
        return result.shape, result.dtype

    found = outcome(lambda: interpret(lambda t, rows, rng: call(rng, rows), ROWS))
    return found, outcome(lambda: call(np.random.default_rng(0), ROWS))


def replaced(method, position, value):
    return *USUAL[method][:position], value, *USUAL[method][position + 1 :]


PLACES = [(method, i) for method, usual in USUAL.items() for i in range(len(usual))]


@pytest.mark.parametrize(("method", "position"), PLACES)
def test_the_same_parameters_are_invalid(method, position):
    for value in EDGES:
        for form in (lambda rows, v=value: v, lambda rows, v=value: lookup(np.full(N, v), rows)):
            found, wanted = outcomes(
                lambda rng, rows, form=form: getattr(rng, method)(
                    *replaced(method, position, form(rows)), len(rows)
                )
            )
            assert found == wanted, value


@given(st.sampled_from(PLACES), st.sampled_from(DTYPES), st.integers(0, N - 1))
@settings(max_examples=60)
def test_a_parameter_of_any_type_counts_by_its_value(place, dtype, i):
    def call(rng, rows, dtype=dtype):
        table = np.full(N, value).astype(dtype)
        return getattr(rng, place[0])(*replaced(*place, lookup(table, rows)))

    value = edges(dtype)[i]
    found, wanted = outcomes(call)
    is_left_to_the_check = place == ("binomial", 0) and dtype == np.uint64
    is_at_the_limit = place[0] == "integers" and abs(float(value)) == 2.0**63
    assert found == wanted or is_left_to_the_check or is_at_the_limit
    if found:
        wide = float if dtype.kind == "f" else int
        np.testing.assert_array_equal(
            interpret(lambda t, rows, rng: call(rng, rows), ROWS),
            interpret(lambda t, rows, rng: call(rng, rows, wide), ROWS),
        )


@pytest.mark.parametrize(
    "call",
    [
        lambda rng, n: rng.integers(0, 3, n, int, True),
        lambda rng, n: rng.integers(0.2, 0.7, n),
        lambda rng, n: rng.integers(0.7, 0.2, n, endpoint=True),
        lambda rng, n: rng.standard_exponential((n, 2), float, "inv", None),
        lambda rng, n: rng.choice(3, n, True, [0.2, 0.3, 0.5]),
        lambda rng, n: rng.choice([5], n, p=[1.0]),
        lambda rng, n: rng.choice(3.0, n),
        lambda rng, n: rng.choice(0, n),
        lambda rng, n: rng.choice(np.ones((3, 2), np.int8), n),
        lambda rng, n: rng.choice(2, n, p=np.float32([0.1, 0.9])),
        lambda rng, n: rng.choice(2, n, p=[np.nan, 1]),
        lambda rng, n: rng.choice(2, n, p=[0.5, 0.6]),
        lambda rng, n: rng.multinomial(2.5, [0.5, 0.5], n),
        lambda rng, n: rng.multinomial(np.full(n, 2.5), [0.5, 0.5]),
        lambda rng, n: rng.multinomial(2, [1.0], n),
        lambda rng, n: rng.multinomial(-1, [1.0], n),
        lambda rng, n: rng.multinomial(2, [0.5, -0.1], n),
        lambda rng, n: rng.multinomial(2, [0.5, np.nan], n),
        lambda rng, n: rng.multinomial(2, [0.6, 0.6, 0], n),
        lambda rng, n: rng.multinomial(2, np.full((n, 2), 0.1)),
        lambda rng, n: rng.multivariate_normal([0, 1], np.eye(2), n, "raise", method="eigh"),
        lambda rng, n: rng.multivariate_normal(np.zeros((n, 2)), np.eye(2), n),
    ],
)
def test_calls_with_options_and_vectors(call):
    found, wanted = outcomes(lambda rng, rows: call(rng, len(rows)))
    assert found == wanted


@pytest.mark.parametrize(
    "call",
    [
        lambda rng, n: rng.random(n, np.float32),
        lambda rng, n: rng.standard_normal(n, float, np.empty(n)),
        lambda rng, n: rng.integers(0, 2, n, bool),
        lambda rng, n: rng.choice(1000, n, False),
        lambda rng, n: rng.choice(np.eye(2), n, axis=1),
    ],
)
def test_an_option_that_is_not_reproduced_is_refused(call):
    with pytest.raises(fk.CannotCompileError, match=r"test_like_generator\.py, line"):
        interpret(lambda t, rows, rng: call(rng, len(rows)), ROWS)


N_DRAWS = 1000
FURTHER = {
    "binomial": [(10**15, 1e-13), (2**62, 0.25), (0, 0.5)],
    "integers": [(0, 2**62), (2**60, 2**60 + 3), (-1.5, 2.5)],
}


@functools.cache
def draws_at_the_edges():
    """For each method, the parameters that NumPy accepts and the kernel's draws with them."""
    cases = {method: FURTHER.get(method, []).copy() for method, _ in PLACES}
    for method, position in PLACES:
        for value in EDGES:
            parameters = replaced(method, position, value)
            if outcomes(lambda rng, rows: getattr(rng, method)(*parameters, len(rows)))[1]:  # noqa: B023
                cases[method].append(parameters)

    def every_method(t, rows, rng):
        columns = []
        for method, found in cases.items():
            types = map(type, USUAL[method])
            tables = map(np.array, zip(*found, strict=True), types)
            draws = getattr(rng, method)(*(lookup(each, rows % len(found)) for each in tables))
            columns += [draws.astype(float), draws % 4]
        return np.column_stack(columns)

    rows = np.repeat(np.arange(max(map(len, cases.values()))), N_DRAWS)
    draws = run_kernel(every_method, rows).reshape(-1, N_DRAWS, len(cases), 2)
    return {method: (found, draws[:, :, i]) for i, (method, found) in enumerate(cases.items())}


def assert_same_law(found, wanted, note):
    assert np.isnan(found).all() == np.isnan(wanted).all() == np.isnan(found).any(), note
    if not np.isnan(found).any():
        assert stats.ks_2samp(found, wanted, method="asymp").pvalue > 1e-6, note


@pytest.mark.slow
@pytest.mark.parametrize("method", [method for method, usual in USUAL.items() if usual])
def test_kernels_draw_from_numpys_law_at_the_edges(method):
    rng = np.random.default_rng(1)
    for parameters, found in zip(*draws_at_the_edges()[method], strict=False):
        wanted = getattr(rng, method)(*parameters, N_DRAWS)
        assert_same_law(found[:, 0], wanted.astype(float), parameters)
        if method == "integers":
            assert_same_law(found[:, 1], wanted % 4, parameters)


class Chain(fk.FeynmanKac):
    def __init__(self, move, n_steps=2):
        self.move, self.n_steps = move, n_steps

    def sample_initial(self, n, rng):
        return rng.integers(-2, 3, n)

    def sample_transition(self, t, x_prev, rng):
        return self.move(x_prev, rng)

    def log_potential(self, t, x_prev, x):
        return 0.0


def particles_of(chain, engine):
    smc = fk.SMC(chain, n_particles=5000, engine=engine, rng=1)
    smc.run()
    return smc.particles


def test_the_engines_agree_on_odd_bounds_masked_scales_and_huge_counts():
    def move(x, rng):
        masked = np.where(x > 0, rng.normal(x, np.sqrt(x)), 0.0)
        counts = rng.integers(0, 11 / 2, size=len(x)), rng.binomial(10**15, 1e-13, size=len(x))
        return masked + 10 * counts[0] + counts[1]

    assert_same_law(particles_of(Chain(move), "compiled"), particles_of(Chain(move), "numpy"), "")


def test_an_integer_state_too_large_to_store_is_an_error(engine):
    assert particles_of(Chain(lambda x, rng: 2 * x, 53), engine).max() == 2**53
    with pytest.raises(fk.ModelError, match=r"step 53.*beyond 2\*\*53"):
        particles_of(Chain(lambda x, rng: 2 * x, 54), engine)


def test_a_call_that_only_numpy_rejects_is_not_compiled():
    counts = np.arange(3, dtype=np.uint64)
    chain = Chain(lambda x, rng: rng.binomial(counts[x], 0.5))
    with pytest.raises(TypeError, match="uint64"):
        particles_of(chain, "auto")
