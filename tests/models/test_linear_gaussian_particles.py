"""Particle filters on the models that have an exact likelihood."""

import numpy as np
import pytest

import feynkac as fk
from feynkac import models
from tests import support
from tests.exact.oracles import random_system

RNG = np.random.default_rng(0)
RAMP = np.linspace(0.5, 1.5, 8)
MODELS = {
    "local level": models.LocalLevel(0.5, 1, 3, 1),
    "scalar AR": models.NoisyAR(0.7, 0.5, 1, mean=2),
    "AR(2)": models.NoisyAR([0.5, 0.3], 0.5, 1, mean=2),
    "ARIMA": models.ARIMA(
        ar=0.5, differences=1, ma=0.3, innovation_sd=0.5, mean=1, observation_sd=1, initial_sd=1
    ),
    "regression": models.DynamicRegression(RNG.normal(size=(8, 2)), [0, 0.3], 1, 1, 1),
    "varying scalar": models.LinearGaussian(RAMP, RAMP, RAMP, RAMP, 0, 1, transition_offset=RAMP),
    "one by one": models.LinearGaussian([[0.9]], 1, [[1], [0.5]], np.eye(2), 0, 1),
    "varying vector": random_system(RNG, 2, 2, 8, state_rank=1, noise_rank=6).model(),
    "hidden Markov": models.GaussianHMM([[0.9, 0.1], [0.3, 0.7]], [0, 2], [1, 0.7]),
}


@pytest.mark.slow_except("local level", "ARIMA", "hidden Markov")
@pytest.mark.parametrize("name", MODELS)
def test_the_bootstrap_filter_is_unbiased(name, engine):
    model = MODELS[name]
    y = model.simulate(8, rng=1)[1]
    y[2] = y.flat[-3] = np.nan
    exact = fk.ForwardBackward if name == "hidden Markov" else fk.Kalman
    results = [
        fk.SMC(fk.Bootstrap(model, y), n_particles=500, engine=engine, rng=seed).run()
        for seed in range(60)
    ]
    assert results[0].engine == engine
    support.assert_unbiased([result.log_z for result in results], exact(model, y).run().log_z)


@pytest.mark.parametrize("engine", ["auto", "compiled", "numpy"])
def test_particles_cannot_be_weighed_without_observation_noise(engine):
    form = fk.Bootstrap(models.ARIMA(ar=0.5, innovation_sd=1), [1.0, 2.0])
    with pytest.raises(fk.ModelError, match=r"no observation noise.*Kalman.*observation_sd"):
        fk.SMC(form, n_particles=10, engine=engine).run()
