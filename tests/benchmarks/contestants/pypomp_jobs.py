"""The same epidemics in `pypomp`, which ships both models. JAX is made to use float64."""

import functools

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

import pypomp  # noqa: E402

# Its names for our parameters. It has further ones, which stay fixed.
CHOLERA = {"gamma": "gamma", "epsilon": "epsilon", "fatality": "m", "sigma": "sigma", "tau": "tau"}
CHOLERA |= {"trend": "beta_trend", "b": "bs", "w": "omegas"}


@functools.cache
def _model(place):
    if place == "Dhaka":
        return pypomp.models.dhaka()
    measles = pypomp.models.UKMeasles
    estimates = {"mu": 0.02, "alpha": 0.976} | measles.AK_mles()[place].to_dict()
    return measles.pomp(place, pypomp.PompParameters(estimates), model="001", clean=True)


def _latest(model):
    return float(np.ravel(model.results()["logLik"])[-1])


def epidemic_filter(seed, place, n):
    model = _model(place)

    def work():
        model.pfilter(J=n, key=jax.random.key(seed))
        return _latest(model)

    return work


def cholera_iterations(seed, start, n, n_iterations):
    model, flat = _model("Dhaka"), {}
    for name, value in start.items():
        own = CHOLERA[name]
        flat |= {f"{own}{i}": v for i, v in enumerate(value, 1)} if np.ndim(value) else {own: value}
    theta = model.theta[0] | flat
    sizes = {name: 0.02 * (name in flat) for name in theta} | {"beta_trend": 0.0002}
    options = {"J": n, "M": n_iterations, "rw_sd": pypomp.RWSigma(sizes)}

    def work():
        model.mif(theta=pypomp.PompParameters(theta), key=jax.random.key(seed), **options)
        return float(model.theta[0]["gamma"])

    return work
