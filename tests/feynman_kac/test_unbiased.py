"""Every filter, scheme, schedule and priority, with so few particles that a bias would show."""

import itertools

import numpy as np
import pytest

import feynkac as fk
from tests.feynman_kac.helpers import Steered, grid_log_likelihood, many_runs
from tests.support import Level, Volatility, assert_mean_matches, assert_unbiased

Y = [0.8, -0.9, np.nan, 1.7, 0.6]
LEVEL, STEERED, VOLATILITY = Level(1, 0.8, 0, 1), Steered(1, 0.8, 0, 1), Volatility(0, 0.7, 0.6)
CHAIN = fk.models.GaussianHMM([[0.8, 0.2, 0], [0.1, 0.6, 0.3], [0.3, 0.3, 0.4]], [-1, 0, 2], 0.7)
KALMAN = fk.Kalman(fk.models.LocalLevel(1, 0.8, 0, 1), Y).run()
ON_GRID = grid_log_likelihood(VOLATILITY, Y, np.linspace(-8, 8, 401))
ON_CHAIN = fk.ForwardBackward(CHAIN, Y).run().log_z

FILTERS = {
    "bootstrap": (fk.Bootstrap(LEVEL, Y), KALMAN.log_z),
    "guided": (fk.Guided(STEERED, Y), KALMAN.log_z),
    "independent": (fk.Independent(STEERED, Y), KALMAN.log_z),
    "optimal": (fk.GuidedOptimal(LEVEL, Y), KALMAN.log_z),
    "auxiliary": (fk.Auxiliary(LEVEL, Y), KALMAN.log_z),
    "auxiliary-own": (fk.Auxiliary(STEERED, Y), KALMAN.log_z),
    "optimal-laplace": (fk.GuidedOptimal(VOLATILITY, Y), ON_GRID),
    "auxiliary-laplace": (fk.Auxiliary(VOLATILITY, Y), ON_GRID),
    "auxiliary-finite": (fk.Auxiliary(CHAIN, Y), ON_CHAIN),
}
LINEAR = list(FILTERS)[:6]
SCHEMES = ["multinomial", "residual", "stratified", "systematic", "ssp"]
SCHEDULES = [fk.Every(1), fk.EssBelow(0.8), fk.Every(2), fk.Never()]


def favour_high_states(weights, particles):
    return (weights + 0.1) * (1.5 + np.tanh(particles))


PRIORITIES = [None, 0.5, favour_high_states]


def estimates(name, engine, n_runs, scheme, schedule, priority, seed=0):
    """Estimates of Z and of Z times the last filtered mean, over the exact Z."""
    feynman_kac, exact = FILTERS[name]
    options = {"resampling": scheme, "schedule": schedule, "priority": priority}
    log_z, means = many_runs(feynman_kac, engine, n_runs, 4, first_key=seed, **options)
    return np.exp(log_z - exact)[:, None] * np.column_stack([np.ones(n_runs), means])


@pytest.mark.slow_for("laplace", "finite", "numpy-aux", "numpy-optimal")
@pytest.mark.parametrize("name", FILTERS)
def test_a_slice_of_the_grid(name, engine):
    i = list(FILTERS).index(name)
    options = SCHEMES[i % 5], SCHEDULES[i % 3], PRIORITIES[i % 2]
    n_runs = 6000 if engine == "compiled" else 60
    assert_mean_matches(estimates(name, engine, n_runs, *options)[:, 0], 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("name", FILTERS)
def test_the_whole_grid(name):
    # Batch means are close to normal, as the bound assumes; single estimates are very skewed.
    cells = []
    for seed, options in enumerate(itertools.product(SCHEMES, SCHEDULES, PRIORITIES)):
        n_runs = 400 if callable(options[2]) else 4000
        values = estimates(name, "compiled", n_runs, *options, seed)
        cells.append(values.reshape(20, -1, 2).mean(axis=1))
    batches = np.stack(cells, axis=1)
    if name in LINEAR:
        exact = np.array([1.0, KALMAN.summaries["mean"][-1]])
    else:
        batches, exact = batches[..., 0], 1.0
    assert_mean_matches(batches, exact)
    for priority in range(len(PRIORITIES)):
        pooled = np.concatenate(batches[:, priority :: len(PRIORITIES)])
        assert_mean_matches(pooled, exact)


@pytest.mark.parametrize("name", LINEAR)
def test_collectors_see_the_filtering_law(name, engine):
    options = {"schedule": fk.Every(1), "collectors": [fk.collectors.Moments()], "engine": engine}
    runs = [
        fk.SMC(FILTERS[name][0], n_particles=2000, rng=seed, **options).run() for seed in range(12)
    ]
    assert_unbiased([run.log_z for run in runs], KALMAN.log_z)
    for moment in ("mean", "variance"):
        assert_mean_matches([run.summaries[moment] for run in runs], KALMAN.summaries[moment])
