"""Models written as a user would write them, exact answers, and Monte Carlo assertions."""

import json
import os
import signal
from pathlib import Path

import attrs
import numpy as np
import pytest
from scipy import stats

import feynkac as fk
from feynkac import distributions as dist

EXACT = json.loads((Path(__file__).parent / "data" / "exact.json").read_text())

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
needs_sigkill = pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
needs_timer = pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs setitimer")


@attrs.frozen
class Volatility(fk.StateSpaceModel):
    mu: float = -1.0
    rho: float = 0.98
    sigma: float = 0.12

    def initial(self):
        return dist.Normal(self.mu, self.sigma / np.sqrt(1 - self.rho**2))

    def transition(self, t, x_prev):
        return dist.Normal(self.mu + self.rho * (x_prev - self.mu), self.sigma)

    def observation(self, t, x):
        return dist.Normal(0, np.exp(x / 2))


@attrs.frozen
class Level(fk.StateSpaceModel):
    """A local level; the defaults are those of the exact answers for the Nile."""

    state_sd: float = 1469.1**0.5
    observation_sd: float = 15099**0.5
    initial_mean: float = 1000.0
    initial_sd: float = 300.0

    def initial(self):
        return dist.Normal(self.initial_mean, self.initial_sd)

    def transition(self, t, x_prev):
        return dist.Normal(x_prev, self.state_sd)

    def observation(self, t, x):
        return dist.Normal(x, self.observation_sd)


NILE_MODEL = fk.models.LocalLevel(*attrs.astuple(Level()))


def nile():
    return np.array(fk.datasets.nile().values, dtype=float)


def nile_with_gaps():
    y = nile()
    y[20:40] = y[60:80] = np.nan
    return y


def eur_usd():
    returns = 100 * np.diff(np.log(fk.datasets.eur_usd().values))
    return returns - returns.mean()


def assert_mean_matches(estimates, exact, *, slack=0.0):
    """The mean over independent runs (axis 0) is `exact`, within its standard error.

    The bound is the t quantile at which a right answer fails once in 10,000 tries, over all
    components. `slack` allows for a known bias or for rounding in `exact`.
    """
    estimates = np.asarray(estimates, dtype=float)
    runs = len(estimates)
    error = estimates.std(axis=0, ddof=1) / np.sqrt(runs)
    bound = stats.t.isf(0.5e-4 / error.size, runs - 1) * error + slack + 1e-9
    gap = np.abs(estimates.mean(axis=0) - exact)
    assert np.all(gap <= bound), f"off by up to {np.max(gap / bound):.2f} times the bound"


def assert_unbiased(log_estimates, exact_log):
    """The estimates of Z (not of log Z) average to the exact value."""
    assert_mean_matches(np.exp(np.asarray(log_estimates) - exact_log), 1.0)


def assert_same_summaries(first, second):
    """Two results have the same summaries, to the bit."""
    assert first.summaries.keys() == second.summaries.keys()
    for name, values in first.summaries.items():
        np.testing.assert_array_equal(values, second.summaries[name], err_msg=name)
