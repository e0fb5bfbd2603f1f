import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import feynkac as fk
from feynkac import resampling
from tests.support import assert_mean_matches

SCHEMES = [getattr(resampling, name) for name in resampling.SCHEMES]
WEIGHTS = st.lists(
    st.one_of(st.just(0.0), st.floats(0, 1), st.sampled_from([5e-324, 0.1, 1 / 3, 1e300])),
    min_size=1,
    max_size=30,
).filter(any)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("n", [3, 7, 11])
def test_expected_counts_are_proportional_to_the_weights(scheme, n):
    weights, rng = np.array([0, 0.05, 0.4, 0, 0.25, 0.3, 0]), np.random.default_rng(1)
    counts = [np.bincount(scheme(weights, n, rng=rng), minlength=7) for _ in range(5000)]
    assert_mean_matches(counts, n * weights)


@given(WEIGHTS, st.integers(1, 40), st.sampled_from([0.0, 2**-53, 0.5, 1 - 2**-53]))
def test_no_uniform_picks_a_zero_weight_or_leaves_the_range(weights, n, uniform):
    weights = np.array(weights) / max(weights)
    for scheme in range(len(SCHEMES)):
        ancestors = np.full(n, -1)
        resampling.draw_ancestors(scheme, weights, weights.sum(), np.full(40, uniform), ancestors)
        assert ancestors.min() >= 0
        assert weights[ancestors].all()


@given(WEIGHTS, st.integers(1, 40), st.integers(0, 100))
def test_low_variance_schemes_stay_near_the_expected_counts(weights, n, seed):
    expected = np.array(weights) / max(weights)
    expected *= n / expected.sum()

    def excess(scheme):
        return np.bincount(scheme(weights, n, rng=seed), minlength=len(weights)) - expected

    assert np.abs(excess(resampling.systematic)).max() < 1 + 1e-9
    assert np.abs(excess(resampling.ssp)).max() < 1 + 1e-9
    assert np.abs(excess(resampling.stratified)).max() < 2 + 1e-9
    assert excess(resampling.residual).min() > -1 - 1e-9


def test_multinomial_draws_are_independent():
    counts = [(resampling.multinomial([3, 7], 10, rng=seed) == 0).sum() for seed in range(4000)]
    assert_mean_matches(np.square(np.subtract(counts, 3)), 10 * 0.3 * 0.7)


@pytest.mark.parametrize("weights", [[], [[1.0]], [1, -1], [1, np.nan], [1, np.inf]])
def test_bad_weights_are_refused(weights):
    with pytest.raises(ValueError, match="weights must"):
        resampling.systematic(weights)


def test_all_zero_weights_are_refused():
    with pytest.raises(fk.DegenerateWeightsError):
        resampling.ssp([0, 0])


@pytest.mark.parametrize("build", [lambda: fk.EssBelow(50), lambda: fk.Every(0)])
def test_bad_schedules_are_refused(build):
    with pytest.raises(ValueError, match=r"EssBelow|Every"):
        build()
