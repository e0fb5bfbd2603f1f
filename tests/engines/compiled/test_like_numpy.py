"""Every function that can be traced gives NumPy's values, shape and dtype, or is refused."""

import itertools
import operator
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import feynkac as fk
from feynkac import distributions as dist
from feynkac.arrays import lookup
from feynkac.engines.compiled.codegen.operations import can_lower
from feynkac.engines.compiled.graph import NARROW
from feynkac.engines.compiled.tracing.symbols import HANDLERS
from tests.engines.compiled.harness import interpret, run_kernel

WIDE = list(map(np.dtype, (float, np.int64, bool)))
DTYPES = [*WIDE, *NARROW.values()]
N = 12
ROWS = np.arange(N)
PYTHONS = [0, 2, -3, 300, 2**40, 10**20, 0.1, -0.0, 1e300, np.nan, True]


def edges(dtype):
    """`N` awkward values."""
    if dtype.kind == "f":
        limits = np.finfo(dtype)
        values = [0, -0.0, 0.1, -2.5, 3.5, 1, 200, np.inf, -np.inf, np.nan, limits.max, limits.tiny]
    elif dtype.kind == "b":
        values = ROWS % 3 == 0
    else:
        low, high = (
            np.iinfo(dtype).min,
            min(np.iinfo(dtype).max, 2**60 if dtype.kind == "u" else 2**63),
        )
        values = [0, 1, 2, 3, 7, 100, high, high - 1, high // 2, low, max(low, -1), max(low, -7)]
    return np.array(values, dtype)


def block(dtype, seed):
    """A table whose rows have three of those values. Sums of its floats do not overflow."""
    values = edges(dtype)
    values = np.delete(values, -2) if dtype.kind == "f" else values
    return np.random.default_rng(seed).choice(values, (N, 3))


def assert_alike(function, *, may_refuse=False, t=3, tolerance=4):
    """Compare ``function(t, rows)``, traced and not. Where NumPy raises, nothing is asked.

    A model that raises on real particles never passes the compiler's check.
    """
    with warnings.catch_warnings(action="ignore"):
        try:
            wanted = np.asarray(function(t, ROWS))
        except (TypeError, ValueError, OverflowError):
            return
        try:
            found = interpret(lambda t, rows, rng: function(t, rows), ROWS, (t, t + 1))
        except (fk.CannotCompileError, ValueError):
            if may_refuse:
                return
            raise
        assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype)
        if wanted.dtype.kind != "f":
            np.testing.assert_array_equal(found, wanted)
        else:
            limits = np.finfo(wanted.dtype)
            np.testing.assert_allclose(found, wanted, tolerance * limits.eps, limits.tiny)


UFUNCS = sorted(
    {
        ufunc
        for ufunc in vars(np).values()
        if isinstance(ufunc, np.ufunc) and not ufunc.signature and ufunc.nout == 1
        for kind, code in ("fd", "il")
        if any(each.startswith(code * ufunc.nin) for each in ufunc.types)
        and can_lower(ufunc, kind * ufunc.nin)
    },
    key=str,
)
UNARY = [*(u for u in UFUNCS if u.nin == 1), special.expit, special.ndtr]
BINARY = [*(u for u in UFUNCS if u.nin == 2), special.xlogy]
OPERATORS = [
    getattr(operator, name)
    for name in "add sub mul truediv floordiv mod pow and_ or_ xor lt le gt ge eq ne".split()  # noqa: SIM905
]


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_ufuncs_of_one_operand(dtype):
    for function in [*UNARY, operator.neg, operator.invert, abs, lambda a: a**2, lambda a: a**3]:
        may_refuse = (dtype.kind != "f" and function is np.reciprocal) or dtype in (np.uint64, bool)
        assert_alike(
            lambda t, rows, f=function: f(lookup(edges(dtype), rows)), may_refuse=may_refuse
        )


def from_table(dtype, shift, is_shared):
    table = np.roll(edges(dtype), shift)
    return lambda t, rows: lookup(table, t if is_shared else rows)


def constant(value):
    return lambda t, rows: value


dtypes, shifts = st.sampled_from(DTYPES), st.integers(0, N - 1)
particles = st.builds(from_table, dtypes, shifts, st.just(False))
operands = st.one_of(
    st.builds(from_table, dtypes, shifts, st.booleans()),
    st.builds(lambda dtype, i: constant(edges(dtype)[i]), dtypes, shifts),
    st.sampled_from([*map(constant, PYTHONS), lambda t, rows: t, lambda t, rows: t / 7]),
)


@given(particles, operands, st.booleans())
@settings(max_examples=25)
def test_ufuncs_and_operators_of_two_operands(a, b, is_swapped):
    a, b = (b, a) if is_swapped else (a, b)
    for function in BINARY + OPERATORS:
        assert_alike(lambda t, rows, f=function: f(a(t, rows), b(t, rows)), may_refuse=True)


def assign(a, b):
    a = a.copy()
    a[:, 0], a[:, 1] = b[:, 2], 1
    a *= a
    return a


# Calls of two (n, 3) arrays, with NumPy's optional arguments by position wherever they can be.
CALLS = {
    np.where: [
        lambda a, b: np.where(a, a, b),
        lambda a, b: np.where(b, a, 1),
        lambda a, b: np.where(b, 0.1, a),
    ],
    np.astype: [
        lambda a, b: np.astype(a, float),
        lambda a, b: a.astype(int, "C"),
        lambda a, b: a.astype(bool),
    ],
    np.full_like: [lambda a, b: np.full_like(a, 3), lambda a, b: np.full_like(a, b, float, "K")],
    np.zeros_like: [lambda a, b: np.zeros_like(a), lambda a, b: np.zeros_like(a=a, dtype=int)],
    np.ones_like: [lambda a, b: np.ones_like(a, None, "K", True, None)],
    np.empty_like: [lambda a, b: np.zeros_like(np.empty_like(a, bool))],
    np.clip: [
        lambda a, b: np.clip(a, 1, b, None),
        lambda a, b: a.clip(max=2.5),
        lambda a, b: np.clip(2, a, b),
    ],
    np.round: [lambda a, b: np.round(a * 1, 1, None)],
    np.around: [lambda a, b: np.around(a * 1)],
    np.select: [
        lambda a, b: np.select([a > 2, b > 0], [a, 5], b),
        lambda a, b: np.select([b > 0], [a]),
    ],
    np.choose: [
        lambda a, b: np.choose(a > 1, [a, b], None, "raise"),
        lambda a, b: np.choose(a > np.inf, [2]),
    ],
    np.nan_to_num: [lambda a, b: np.nan_to_num(a), lambda a, b: np.nan_to_num(a, True, 5, 6, 7)],
    np.broadcast_arrays: [lambda a, b: np.broadcast_arrays(a[:, :1], b)[0]],
    np.isposinf: [lambda a, b: np.isposinf(a, None)],
    np.isneginf: [lambda a, b: np.isneginf(a)],
    np.copy: [lambda a, b: np.copy(a, "K"), assign],
    np.shape: [lambda a, b: np.shape(a)[1]],
    np.ndim: [lambda a, b: np.ndim(a)],
    np.size: [lambda a, b: np.size(a, 1)],
    np.stack: [
        lambda a, b: np.stack([a, b], 1, None),
        lambda a, b: np.stack([a[:, 0], b[:, 0]], -1),
    ],
    np.concatenate: [lambda a, b: np.concatenate([a, b], 1, None)],
    np.column_stack: [
        lambda a, b: np.column_stack([a[:, 0], b[:, 0]]),
        lambda a, b: np.column_stack([a, b]),
    ],
    np.hstack: [lambda a, b: np.hstack(tup=[a, b])],
    np.vstack: [lambda a, b: np.vstack([a.T, b.T])],
    np.dstack: [lambda a, b: np.dstack([a, b])],
    np.transpose: [lambda a, b: np.transpose(a[None], (2, 1, 0))],
    np.reshape: [lambda a, b: np.reshape(a, (-1, 1, 3), "F")],
    np.ravel: [lambda a, b: np.ravel(a[:, :1], "C")],
    np.squeeze: [lambda a, b: np.squeeze(a[None, :, :1], 2)],
    np.expand_dims: [lambda a, b: np.expand_dims(a=a, axis=1)],
    np.moveaxis: [lambda a, b: np.moveaxis(a, 0, destination=1)],
    np.swapaxes: [lambda a, b: np.swapaxes(a, 0, 1)],
    np.take: [lambda a, b: np.take(a, [4, 0], 1, None, "wrap")],
    np.broadcast_to: [lambda a, b: np.broadcast_to(a, (2, *a.shape), False)],
    np.flip: [lambda a, b: np.flip(a, 1)],
    np.roll: [lambda a, b: np.roll(a, 1, 1)],
    np.tile: [lambda a, b: np.tile(a, 2)],
    np.repeat: [lambda a, b: np.repeat(a, [1, 0, 2], 1)],
    np.diagonal: [lambda a, b: np.diagonal(np.stack([a, b], 1), 1, 1, 2)],
    np.atleast_1d: [lambda a, b: np.atleast_1d(a, b)[1]],
    np.atleast_2d: [lambda a, b: np.atleast_2d(a[:, 0])],
    **{f: [lambda a, b, f=f: f(a, 1, None, None, True)] for f in (np.sum, np.prod, np.mean)},
    **{f: [lambda a, b, f=f: f(a, -1, None, True)] for f in (np.max, np.amax, np.min, np.amin)},
    **{f: [lambda a, b, f=f: f(a, 1, None, True)] for f in (np.all, np.any)},
    **{f: [lambda a, b, f=f: f(a, 1, None, keepdims=True)] for f in (np.argmax, np.argmin)},
    **{f: [lambda a, b, f=f: f(a, 1, None, None)] for f in (np.cumsum, np.cumprod)},
    np.linalg.norm: [lambda a, b: np.linalg.norm(a, None, 1, True)],
    np.diff: [lambda a, b: np.diff(a, 2), lambda a, b: np.diff(a.T, 1, 0)],
    np.dot: [lambda a, b: np.dot(a, np.array([1, 0, 1], b.dtype), None), lambda a, b: np.dot(a, 2)],
    np.einsum: [lambda a, b: np.einsum("ni,ni->n", a, b), lambda a, b: np.einsum("ni->n", a)],
    np.matmul: [lambda a, b: a[:, None] @ b[..., None]],
    np.ufunc.reduce: [
        lambda a, b, f=f: f.reduce(a, 1) for f in (np.subtract, np.logical_xor, np.fmax)
    ],
    np.interp: [lambda a, b: np.interp(a, [0, 5], np.array([0, 1], b.dtype), -1, 9)],
}
OF_TIME = {
    np.isin: lambda t: np.isin(t, [3], False, True),
    np.digitize: lambda t: np.digitize(t, [1, 3, 5], True),
    np.searchsorted: lambda t: np.searchsorted([1, 3, 5], v=t, side="right"),
}


def test_every_function_with_a_handler_is_compared():
    assert {key for key in HANDLERS if type(key) is not str} <= {*CALLS, *OF_TIME}


def compare_calls(first, second, seed, may_refuse):
    a, b = block(first, seed), block(second, seed + 1)
    for call in itertools.chain(*CALLS.values()):
        assert_alike(
            lambda t, rows, call=call: call(lookup(a, rows), lookup(b, rows)), may_refuse=may_refuse
        )


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_functions_on_each_type(dtype):
    compare_calls(dtype, dtype, 0, may_refuse=dtype in (np.uint32, np.uint64, np.float16))


@pytest.mark.slow
@given(dtypes, dtypes, st.integers(0, 1000))
@settings(max_examples=15)
def test_functions_on_mixed_types(first, second, seed):
    compare_calls(first, second, seed, may_refuse=True)


@pytest.mark.parametrize(
    "call",
    [
        lambda a: np.nan_to_num(a, False),
        lambda a: np.clip(a, 0, 1, a),
        lambda a: np.sum(a, 1, int),
        lambda a: a.max(1, initial=0),
        lambda a: np.linalg.norm(a, 1, 1),
        lambda a: np.diff(a, 1, 1, 0),
        lambda a: np.choose(a > 0, [1, 2], None, "wrap"),
        lambda a: np.zeros_like(a, shape=3),
        lambda a: np.take(a, [0, 1, 2], 1, a),
        lambda a: np.ravel(a[:, :1], "K"),
        lambda a: np.stack([a, a], 1, dtype=int, casting="unsafe"),
        lambda a: np.add.reduce(a, 1, int),
        lambda a: a * np.longdouble(2) if np.longdouble(0).itemsize > 8 else a.astype("f4"),
    ],
)
def test_an_argument_that_is_not_reproduced_is_refused(call):
    with pytest.raises(fk.CannotCompileError, match=r"test_like_numpy\.py, line"):
        interpret(lambda t, x, rng: call(x), np.ones((N, 3)))


def swaps(t):
    row = lookup(np.arange(12.0).reshape(6, 2), t % 6).copy()
    row[0], row[1] = row[1], row[0]
    return row


def edits_an_array_made_of(t):
    np.atleast_1d(t)[0] = 0
    return t


@pytest.mark.parametrize("t", [3, 1000])
@pytest.mark.parametrize(
    "function",
    [
        *OF_TIME.values(),
        *(swaps, edits_an_array_made_of),
        *(lambda t: t**3, lambda t: t**0, lambda t: t**9 % 7, lambda t: t**-2, lambda t: t**0.5),
        lambda t: t * t * t * t * t * t * t % 11,
        lambda t: (t * 6364136223846793005 + 1) % 1000003,
        lambda t: (t + 2**70) // 2**69 + (t < 10**30),
        lambda t: t / 10**20 + t * 1.5 * 10**20,
        lambda t: int(t * 1e30) % 7,
        *(lambda t: round(t, -1), lambda t: round(t / 7, 2), lambda t: np.power(t, 3)),
        lambda t: lookup(np.arange(2000, dtype=np.int16), t).item() * 100,
        lambda t: np.asarray(lookup(np.arange(2000, dtype=np.int16), t)) * 100,
    ],
)
def test_the_step_is_one_of_pythons_integers(function, t):
    assert_alike(lambda t, rows: function(t), t=t)


@pytest.mark.parametrize(
    ("function", "error"),
    [
        (lambda t: 1 / (t - 3), ZeroDivisionError),
        (lambda t: t % (t - 3), ZeroDivisionError),
        (lambda t: (t - 3) ** -1, ZeroDivisionError),
        (lambda t: int(np.log(2.5 - t)), ValueError),
        (lambda t: np.int8(1) + 50 * t, ValueError),
    ],
)
def test_what_raises_on_numbers_raises_when_traced(function, error):
    interpret(lambda t, x, rng: function(t), ROWS, (2, 3))
    with pytest.raises(error):
        interpret(lambda t, x, rng: function(t), ROWS, (3, 4))


def halves(values):
    """Integers in two parts, each of which a float holds exactly."""
    return (
        [values]
        if values.dtype.kind == "f"
        else [values // np.int64(2**32), values % np.int64(2**32)]
    )


def test_kernels_round_wrap_and_convert_as_numpy_does():
    rng, n = np.random.default_rng(1), 4000
    x = rng.choice([-1, 1], n) * 2 ** rng.uniform(-155, 135, n)
    ties = np.outer(
        [1, 1 + 2**-24, 1 + 3 * 2**-24, 1 + 2**-11, 2 - 2**-24, 2 - 2**-11],
        2.0 ** np.arange(-152, 130),
    )
    x = np.concatenate([x, ties.ravel(), edges(WIDE[0]), [2.0**63, -(2.0**63), 1e19, -1e19]])

    def conversions(t, x, rng=None):
        found = [*halves(x.astype(int))]
        for dtype in NARROW.values():
            if dtype != np.uint64:
                narrow = lookup(np.zeros(1, dtype), (x != x) * 0)
                narrow[:] = x if dtype.kind == "f" else (x % 1e15).astype(int) - 2**40
                found += [narrow, narrow * narrow + 1]
        return np.column_stack([each.astype(float) for each in found])

    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(run_kernel(conversions, x), conversions(1, x))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", WIDE[1:], ids=str)
def test_kernels_have_numpys_ufuncs_on_integers_and_bools(dtype):
    a, b = np.array(list(itertools.product(edges(dtype), repeat=2))).T

    def exact_ufuncs(t, rows, rng=None):
        pair, found = (lookup(a, rows), lookup(b, rows)), []
        for ufunc in UFUNCS:
            has_loop = any(each.startswith(dtype.char * ufunc.nin) for each in ufunc.types)
            if has_loop and can_lower(ufunc, dtype.kind * ufunc.nin):
                result = ufunc(*pair[: ufunc.nin])
                found += [result] if result.dtype == bool else halves(result)
        return np.column_stack(found)

    rows = np.arange(len(a))
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(run_kernel(exact_ufuncs, rows), exact_ufuncs(1, rows))


@pytest.mark.slow
def test_kernels_have_numpys_ufuncs_on_floats():
    x = np.array(list(itertools.product([*edges(WIDE[0]), 0.5, -1, 2, -0.7], repeat=2)))
    ufuncs = [u for u in UFUNCS if any(each.startswith("d" * u.nin) for each in u.types)]

    def every_ufunc(t, x, rng=None):
        return np.column_stack([*(u(*x.T[: u.nin]) for u in ufuncs), np.float_power(x[:, 0], 0.5)])

    with np.errstate(all="ignore"):
        np.testing.assert_allclose(run_kernel(every_ufunc, x), every_ufunc(1, x), 1e-14, 1e-300)


class WithNarrowFields(fk.StateSpaceModel):
    def __init__(self, slope):
        self.slope, self.z = slope, np.float32([0.1, 0.7, 1e8])
        self.counts = np.uint8([1, 100, 200])

    def initial(self):
        return dist.Dirac(0.0)

    def transition(self, t, x_prev):
        return dist.Dirac(x_prev + (self.slope * self.z[t] + 1) + 2 * self.counts[t])

    def observation(self, t, x):
        return dist.Normal(x, 1e7)


def test_a_model_with_narrow_fields_has_the_same_states_on_both_engines(engine):
    model = WithNarrowFields(0.3)
    smc = fk.SMC(fk.Bootstrap(model, [0.0, 1.0, 2.0]), n_particles=3, engine=engine)
    smc.run()
    steps = (np.float32(0.3) * model.z + np.float32(1)).astype(float)
    assert (smc.particles == steps[1] + 200 + steps[2] + (400 - 256)).all()
