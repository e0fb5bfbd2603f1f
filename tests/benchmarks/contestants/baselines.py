"""Jobs of the baselines that run in feynkac's own environment."""

import functools
import importlib.util
import operator
from concurrent.futures import ThreadPoolExecutor

import numpy as np


def fused_filter(seed, model, parameters, data, n, path):
    """The hand-fused volatility filter in the file at `path`."""
    data, log_likelihood = np.array(data), _module_at(path).log_likelihood
    return lambda: log_likelihood(data, n, key=seed, **parameters)


def fused_filters(seed, count, n_threads, **options):
    """`count` runs of `fused_filter`, shared among threads."""
    filters = [fused_filter(seed + i, **options) for i in range(count)]

    def work():
        with ThreadPoolExecutor(n_threads) as pool:
            return np.mean(list(pool.map(operator.call, filters)))

    return work


@functools.cache
def _module_at(path):
    spec = importlib.util.spec_from_file_location("floor", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def statsmodels_kalman(seed, data, state_sd, observation_sd):
    """The likelihood alone, of a model that is already built, as its optimiser calls it."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    model = UnobservedComponents(np.array(data), "local level", loglikelihood_burn=0)
    model.ssm.initialize_known(np.zeros(1), np.eye(1))
    variances = np.array([observation_sd, state_sd]) ** 2
    model.loglike(variances)  # the first call allocates the filter
    return lambda: model.loglike(variances)


def statsmodels_arma(seed, data):
    """Building the model and fitting it with the defaults, which include standard errors."""
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    data = np.array(data)
    return lambda: SARIMAX(data, order=(1, 0, 1)).fit(disp=False).llf
