import functools

import numpy as np
import pytest
from scipy import stats

from feynkac.engines.compiled.codegen import draws as vector_draws
from feynkac.engines.compiled.codegen import loader
from feynkac.engines.compiled.codegen.vectors import Function, Module
from feynkac.native import native
from feynkac.native.pointers import call
from tests.engines.compiled.harness import draws, run_kernel

N = 400_000
LEVEL = 1e-5


def assert_follows(sample, law):
    """A chi-square test on cells that reach far into both tails."""
    tail = np.geomspace(20 / len(sample), 0.02, 8)
    edges = np.unique(law.ppf(np.concatenate([tail, np.linspace(0.04, 0.96, 40), 1 - tail])))
    expected = np.diff([0, *law.cdf(edges), 1]) * len(sample)
    counts = np.bincount(np.searchsorted(edges, sample), minlength=len(expected))
    is_possible = expected > 1e-9
    assert not counts[~is_possible].any()
    assert stats.chisquare(counts[is_possible], expected[is_possible]).pvalue > LEVEL


CASES = {
    "random": ((), stats.uniform()),
    "standard_normal": ((), stats.norm()),
    "normal": ((2.0, 3.0), stats.norm(2, 3)),
    "uniform": ((-1.0, 3.0), stats.uniform(-1, 4)),
    "exponential": ((2.0,), stats.expon(scale=2)),
    "lognormal": ((0.5, 0.7), stats.lognorm(0.7, scale=np.exp(0.5))),
    "laplace": ((1.0, 2.0), stats.laplace(1, 2)),
    "gumbel": ((1.0, 2.0), stats.gumbel_r(1, 2)),
    "logistic": ((1.0, 2.0), stats.logistic(1, 2)),
    "standard_cauchy": ((), stats.cauchy()),
    "standard_t": ((3.0,), stats.t(3)),
    "chisquare": ((3.0,), stats.chi2(3)),
    "beta": ((0.3, 2.0), stats.beta(0.3, 2)),
    "weibull": ((1.5,), stats.weibull_min(1.5)),
    "geometric": ((0.2,), stats.geom(0.2)),
    "negative_binomial": ((2.5, 0.1), stats.nbinom(2.5, 0.1)),
    "integers": ((-3, 9), stats.randint(-3, 9)),
}


@functools.cache
def draws_by_method():
    def every_method(rng, n):
        return np.column_stack([getattr(rng, m)(*given, size=n) for m, (given, _) in CASES.items()])

    return dict(zip(CASES, draws(every_method, N).T, strict=True))


@pytest.mark.parametrize("method", CASES)
def test_each_method_has_numpys_law(method):
    assert_follows(draws_by_method()[method], CASES[method][1])


@pytest.mark.parametrize("shape", [0.05, 0.35, 0.9, 1.0, 3.7, 1e8, 1e15])
def test_gamma(shape):
    assert_follows(draws(lambda rng, n: rng.gamma(shape, 2.0, n), N), stats.gamma(shape, scale=2))


@pytest.mark.parametrize("rate", [0.001, 0.01, 3.0, 7.99, 8.0, 30.0, 150.0, 500.0, 1e9])
def test_poisson(rate):
    assert_follows(draws(lambda rng, n: rng.poisson(rate, n), N), stats.poisson(rate))


@pytest.mark.parametrize(
    ("count", "p"),
    [
        *[(1, 0.3), (15, 0.5), (16, 0.5), (60, 0.5), (1000, 0.97), (20, 5e-5), (3 * 10**6, 0.001)],
        *[(10**9, 1e-8), (10**15, 1e-14), (10**8, 0.3)],
    ],
)
def test_binomial(count, p):
    assert_follows(draws(lambda rng, n: rng.binomial(count, p, n), N), stats.binom(count, p))


def test_counts_that_are_certain():
    n, p = np.array([[0, 0.3], [0, 1], [7, 0], [7, 1], [3e6, 0], [3e6, 1], [2**52, 1]]).T
    found = run_kernel(lambda t, x, rng: rng.binomial(x[:, 0].astype(int), x[:, 1]), np.c_[n, p])
    np.testing.assert_array_equal(found[:, 0], n * (p == 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "parameters", "law"),
    [
        ("gamma", (0.35,), stats.gamma(0.35)),
        ("poisson", (8.0,), stats.poisson(8)),
        ("binomial", (17, 0.45), stats.binom(17, 0.45)),
        ("binomial", (17, 0.5), stats.binom(17, 0.5)),
    ],
)
def test_large_samples_have_the_right_law(method, parameters, law):
    assert_follows(draws(lambda rng, n: getattr(rng, method)(*parameters, size=n), 10**7), law)


def test_neighbouring_particles_may_need_different_methods():
    rates = np.tile([0.0, 2.0, 80.0], N // 3)
    found = run_kernel(
        lambda t, x, rng: np.column_stack([rng.poisson(x), rng.binomial(160, x / 160)]), rates
    )
    assert not found[::3].any()
    for start in (1, 2):
        assert_follows(found[start::3, 0], stats.poisson(rates[start]))
        assert_follows(found[start::3, 1], stats.binom(160, rates[start] / 160))


def test_neighbours_that_use_different_methods_are_independent():
    rates = np.tile(np.repeat([5.0, 80.0], 4), N // 8)
    found = run_kernel(lambda t, x, rng: rng.poisson(x), rates).reshape(-1, 2, 4)
    small, large = found[:, 0].ravel(), found[:, 1].ravel()
    table = stats.contingency.crosstab(small.clip(2, 8), large.clip(65, 95) // 5).count
    assert stats.chi2_contingency(table).pvalue > LEVEL


def test_choice_and_multinomial():
    p = np.array([0.2, 0.0, 0.5, 0.3])
    law = stats.rv_discrete(values=([1, 2, 5, 7], p))
    assert_follows(draws(lambda rng, n: rng.choice([1, 2, 5, 7], n, p=p), N), law)
    counts = draws(lambda rng, n: rng.multinomial(12, p, n), N)
    assert (counts.sum(axis=1) == 12).all()
    assert_follows(counts[:, 2], stats.binom(12, 0.5))


@pytest.mark.slow
def test_the_normal_tail_is_right_beyond_four_sigma():
    samples = (draws(lambda rng, n: rng.normal(size=n), 10**6, t=t) for t in range(1, 21))
    far = np.concatenate([np.abs(x[np.abs(x) > 4]) for x in samples])
    assert stats.binomtest(len(far), 20 * 10**6, 2 * stats.norm.sf(4)).pvalue > LEVEL
    assert stats.kstest(far, stats.truncnorm(4, np.inf).cdf).pvalue > LEVEL


@pytest.mark.parametrize("n", [20_000, pytest.param(N, marks=pytest.mark.slow)])
@pytest.mark.parametrize("method", ["random", "standard_normal", "gamma"])
def test_draws_are_independent_across_particles_steps_filters_and_calls(method, n):
    def twice(rng, n):
        shape = (2.0,) if method == "gamma" else ()
        return np.column_stack([getattr(rng, method)(*shape, size=n) for _ in range(2)])

    first, second = draws(twice, n).T
    pairs = [(first, second)]
    pairs += [(first, draws(twice, n, **place)[:, 0]) for place in ({"t": 2}, {"key": 1})]
    pairs += [(first, draws(twice, n, key=2**32)[:, 0])]
    for lag in (1, 4, 8, 16):
        pairs.append(tuple(first.reshape(-1, 2, lag).swapaxes(0, 1).reshape(2, -1)))
    for pair in pairs:
        a, b = (stats.rankdata(each) for each in pair)
        assert stats.chi2_contingency(np.histogram2d(a, b, 12)[0]).pvalue > LEVEL


@pytest.mark.parametrize(
    ("word", "wanted"),
    [  # known answers published with Random123, for an all-zero and an all-one counter and key
        (0, (0x6627E8D5E169C58D, 0xBC57AC4C9B00DBD8)),
        (-1, (0x408F276D41C83B0E, 0xA20BC7C66D5451FD)),
    ],
)
def test_the_bits_are_those_of_philox(word, wanted):
    module = Module()
    code = Function(module, "philox", [("p", 1), ("i", 1)])
    out, given = code.parameters
    for i, result in enumerate(vector_draws.philox([given] * 4, given)):
        out.store(i, result)
    code.give(given)
    found = np.zeros(2, np.uint64)
    invoke(loader.load(str(module))["philox"], found, word)
    assert tuple(found) == wanted


@native
def invoke(address, out, word):
    call(address, (out.ctypes.data, word))
