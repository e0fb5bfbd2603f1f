import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from feynkac.errors import DegenerateWeightsError, ModelError
from feynkac.weights import effective_size, normalise, weighted_moments, weighted_quantiles


@given(st.lists(st.floats(-1e4, 1e4), min_size=1))
def test_normalise_matches_scipy(logs):
    weights, log_sum = normalise([*logs, -np.inf])
    assert_allclose(weights, [*special.softmax(logs), 0], atol=1e-12)
    assert_allclose(log_sum, special.logsumexp(logs), atol=1e-12)
    assert 1 <= effective_size(weights) <= len(logs) + 1e-9


@given(st.lists(st.tuples(st.integers(1, 5), st.floats(-1e3, 1e3)), min_size=1))
def test_whole_weights_act_as_repeats_and_zero_weights_not_at_all(pairs):
    counts, x = map(np.array, zip(*pairs, strict=True))
    table = np.column_stack([x, -x])
    repeated = np.repeat(table, counts, axis=0)
    weights = np.append(counts / counts.sum(), [0, 0])
    values = np.vstack([table, [np.nan, np.inf], [-np.inf, 1e9]])
    mean, variance = weighted_moments(weights, values)
    assert_allclose(mean, repeated.mean(axis=0), atol=1e-9)
    assert_allclose(variance, repeated.var(axis=0), atol=1e-6)
    levels = [0, 0.25, 0.5, 0.875, 1]
    expected = np.quantile(repeated, levels, axis=0, method="inverted_cdf")
    assert_array_equal(weighted_quantiles(weights, values, levels), expected)


def test_effective_size_does_not_depend_on_scale():
    assert effective_size(np.array([1, 3]) * 1e-200) == pytest.approx(1.6)


def test_variance_survives_a_large_mean():
    assert weighted_moments([0.5, 0.5], [1e9 - 1, 1e9 + 1]) == (1e9, 1)


def test_a_nan_that_counts_shows():
    assert np.isnan(weighted_quantiles([0.9, 0.1], [1, np.nan], [0.5])).all()


def test_bad_input():
    with pytest.raises(DegenerateWeightsError):
        normalise([-np.inf])
    with pytest.raises(DegenerateWeightsError):
        weighted_moments([0], [1])
    with pytest.raises(ModelError, match="Log-weight 1 is nan"):
        normalise([0, np.nan])
    with pytest.raises(ValueError, match="from 0 to 1"):
        weighted_quantiles([1], [1], [95])
    with pytest.raises(ValueError, match="one row"):
        weighted_moments([0.5, 0.5], [1])
