import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import feynkac as fk
from feynkac import distributions as dist
from feynkac.inference.priors import Prior
from feynkac.inference.transforms import constrain, unconstrain
from tests.inference.problems import AR
from tests.support import assert_mean_matches

BOUNDS = st.sampled_from([(-np.inf, np.inf), (2.0, np.inf), (-np.inf, 3.0), (-1.0, 5.0)])


@given(st.floats(-10, 10), BOUNDS)
def test_a_transform_inverts_and_its_jacobian_is_its_slope(u, bounds):
    (low, value, high), log_slope = constrain(u + np.array([-1e-4, 0, 1e-4]), *bounds)
    assert bounds[0] < value < bounds[1]
    assert unconstrain(value, *bounds) == pytest.approx(u, abs=1e-8)
    assert np.log(abs(high - low) / 2e-4) == pytest.approx(log_slope[1], abs=1e-5)


RICH = {
    "below": lambda ceiling, fixed: dist.Uniform(0, ceiling * fixed),
    "ceiling": stats.gamma(3),
    "fixed": 2.0,
    "point": dist.Dirac(4.0),
    "vector": dist.MultivariateNormal([1, -1], [[1, 0.5], [0.5, 1]]),
    "batch": dist.LogNormal(np.zeros(2), 0.5),
    "parts": dist.Product(dist.Beta(2, 6), dist.Normal(3, 1)),
    "count": dist.Poisson(2.0),
}


@pytest.mark.slow
def test_with_no_information_the_moves_keep_a_rich_prior():
    def model(below, ceiling, fixed, point, vector, batch, parts, count):
        assert (fixed, point, type(count), vector.shape) == (2.0, 4.0, int, (2,))
        assert 0 < below < 2 * ceiling
        return fk.models.LocalLevel(1, 1, 0, 1)

    options = {"n_theta": 100, "n_moves": 12, "inner": fk.Kalman}
    fits = [fk.TemperedSMC(model, RICH, [None], rng=seed, **options).run() for seed in range(14)]
    assert list(fits[0].posterior.mean) == ["below", "ceiling", "vector", "batch", "parts", "count"]
    assert fits[0].summaries["acceptance_rate"][0] > 0.15
    means = [np.hstack(list(fit.posterior.mean.values())) for fit in fits]
    assert_mean_matches(means, [3, 3, 1, -1, *[np.exp(0.125)] * 2, 0.25, 3, 2])


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ([dist.Normal()], "must map"),
        ({"a": lambda b: dist.Normal(b)}, "depends on b, which is not in the prior"),
        ({"a": lambda b: dist.Normal(b), "b": lambda a: dist.Normal(a)}, "depends on itself"),
        ({"a": lambda: 1.0}, "not a distribution"),
        ({"a": stats.dirichlet([1, 1, 1])}, "simplex"),
        ({"a": stats.norm}, "prior of a"),
        ({"a": dist.Normal}, "prior of a"),
        ({"a": np.nan}, "NaN"),
    ],
)
def test_bad_priors(prior, message):
    with pytest.raises(fk.ModelError, match=message):
        Prior(prior)


@pytest.mark.filterwarnings("ignore::feynkac.DegeneracyWarning")
def test_a_vague_prior_whose_draws_underflow():
    prior = {"a": dist.Uniform(-1, 1), "r": dist.Gamma(0.001, 1000)}
    fit = fk.TemperedSMC(AR, prior, [0.5, 1.0, -2.0], n_theta=200, n_x=32, n_moves=2, rng=1).run()
    assert np.isfinite([fit.log_z, *fit.posterior.mean.values()]).all()
