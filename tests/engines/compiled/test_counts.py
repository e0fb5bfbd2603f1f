"""Counts are drawn by inversion, so their law can be checked without any Monte Carlo error."""

import ctypes
import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from feynkac.engines.compiled.codegen import counts, loader
from feynkac.engines.compiled.codegen.targets import PADDING
from feynkac.engines.compiled.codegen.vectors import Function, Module

SWITCH = counts.SMALLEST_EXPANDED_MEAN
LARGEST_NORMAL = 8.6  # Box–Muller on 52 bits gives no more


@functools.cache
def compiled(method):
    module = Module()
    code = Function(module, "quantiles", [("p", 1), ("i", 1)])
    rows, n = code.parameters
    with code.each_vector(0, n) as first:
        rows.store(first, method(*(rows.load(n * i + first, "f", code.lanes) for i in range(3))))
    code.give(n)
    address = loader.load(str(module))["quantiles"]
    return ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64)(address)


def quantiles(method, at, mean, p):
    length = -(-len(at) // PADDING) * PADDING
    rows = np.array([np.resize(at, length), np.full(length, mean), np.full(length, p)], float)
    compiled(method)(rows.ctypes.data, length)
    return rows[0, : len(at)]


def law_near(mean, p):
    """The law whose mean is the next possible one, and its last value."""
    n = np.ceil(mean / p) if p else np.inf
    return (stats.binom(n, p), n * p, n) if p else (stats.poisson(mean), mean, n)


def assert_steps_are_in_place(mean, p):
    """The quantile must step from k − 1 to k just where Φ(z) passes P(X < k)."""
    law, mean, n = law_near(mean, p)
    k = np.unique(np.rint(mean + np.sqrt(mean) * np.linspace(-9, 16, 400)).clip(1, n))
    below, above = law.cdf(k - 1), law.sf(k - 1)
    z = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
    is_resolved = (z > -LARGEST_NORMAL) & (above > 1e-13 * np.sqrt(mean))
    k, z, above = k[is_resolved], z[is_resolved], above[is_resolved]
    gap = 1e-9 + 1e-14 / above  # probabilities near 1 are rounded to about 1e-16
    np.testing.assert_array_equal(quantiles(counts.by_expansion, z - gap, mean, p), k - 1)
    np.testing.assert_array_equal(quantiles(counts.by_expansion, z + gap, mean, p), k)
    # Between the steps, and beyond the first, the quantile must stay level.
    grid = np.linspace(-LARGEST_NORMAL, 6.5, 500)
    found = quantiles(counts.by_expansion, grid, mean, p)
    assert (law.cdf(found - 1) <= special.ndtr(grid) * (1 + 1e-12)).all()
    assert (law.cdf(found) >= special.ndtr(grid) * (1 - 1e-12)).all()


@pytest.mark.parametrize("p", [0.0, 1e-6, 0.05, 0.2, 0.35, 0.5])
def test_the_expansion_steps_where_the_exact_quantile_does(p):
    for mean in [SWITCH, 8.5, 10, 13, 20, 50, 150, 3000, 1e5]:
        assert_steps_are_in_place(mean, p)


@given(st.floats(np.log(SWITCH), np.log(1e4)), st.just(0.0) | st.floats(1e-5, 0.5))
def test_the_expansion_is_exact_for_any_law(log_mean, p):
    assert_steps_are_in_place(np.exp(log_mean), p)


@pytest.mark.slow
def test_the_expansion_is_exact_on_a_fine_grid_of_laws():
    for p in np.linspace(0, 0.5, 21):
        for mean in np.geomspace(SWITCH, 500, 40):
            assert_steps_are_in_place(mean, p)


@pytest.mark.parametrize("p", [0.0, 0.1, 0.5])
@pytest.mark.parametrize("mean", [SWITCH, 40, 1e6, 4e15])
def test_the_furthest_normal_numbers_give_counts_in_order(mean, p):
    z = np.linspace(-LARGEST_NORMAL, LARGEST_NORMAL, 2000)
    found = quantiles(counts.by_expansion, z, mean, p)
    assert (np.diff(found) >= 0).all()
    assert max(0, mean - 9 * np.sqrt(mean)) <= found[0] < found[-1] < mean + 15 * np.sqrt(mean)


@given(st.floats(1e-4, SWITCH - 0.5), st.just(0.0) | st.floats(1e-5, 0.5))
def test_the_search_steps_where_the_exact_quantile_does(mean, p):
    law, mean, _ = law_near(mean, p)
    k = np.flatnonzero(law.pmf(np.arange(1, 60)) > 1e-11) + 1
    u = np.cumsum(law.pmf(np.arange(60)))[k - 1]  # SciPy's cdf is less accurate for a large n
    np.testing.assert_array_equal(quantiles(counts.by_search, u - 1e-12, mean, p), k - 1)
    np.testing.assert_array_equal(quantiles(counts.by_search, u + 1e-12, mean, p), k)
    (last,) = quantiles(counts.by_search, [1 - 2.0**-53], mean, p)
    assert law.sf(last - 1) > 1e-16
    assert law.sf(last) < 1e-13
