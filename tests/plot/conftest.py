import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import feynkac as fk
from feynkac import distributions as dist
from tests.plot.drawn import LEVEL, NILE, regression

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def filtered():
    smc = fk.SMC(
        fk.Bootstrap(LEVEL, NILE), n_particles=300, keep_history=True, engine="numpy", rng=1
    )
    return smc.run()


@pytest.fixture(scope="session")
def prior():
    return {"noise": dist.Gamma(2, 0.5), "start": dist.Normal(np.array([0.0, 3.0]), 1)}


@pytest.fixture(scope="session")
def fit(prior):
    data = fk.datasets.Dataset("y", np.linspace(2, 5, 8), NILE.dates[:8], "")
    options = {"n_theta": 150, "n_moves": 1, "inner": fk.Kalman, "keep_history": True}
    return fk.SMC2(regression, prior, data, rng=1, **options).run()


@pytest.fixture(scope="session")
def chains(prior):
    options = {"n_iterations": 20, "n_warmup": 5, "n_chains": 2, "inner": fk.Kalman}
    with pytest.warns(fk.DegeneracyWarning):
        return fk.PMMH(regression, prior, np.linspace(2, 5, 8), rng=1, **options).run()
