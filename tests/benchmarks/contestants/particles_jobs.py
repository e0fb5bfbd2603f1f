"""The jobs of `particles`, with its summaries switched off."""

import numpy as np
import particles
from particles import distributions, mcmc, smc_samplers
from particles.state_space_models import Bootstrap

from tests.benchmarks.contestants.particles_models import MODELS, PRIOR, Volatility

SETTINGS = {"resampling": "systematic", "ESSrmin": 0.5, "collect": "off"}

# It builds a model for each proposal, also for those outside the prior's support.
np.seterr(invalid="ignore")


def particle_filter(seed, model, parameters, data, n, is_quasi=False):
    data = _prepare(seed, data)
    return lambda: _run(Bootstrap(MODELS[model](**parameters), data), n, qmc=is_quasi).logLt


def smc2(seed, data, n_theta, n_x, n_moves):
    data = _prepare(seed, data)
    # A chain's length counts its starting point.
    options = {"init_Nx": n_x, "len_chain": n_moves + 1, "wastefree": False}

    def work():
        sampler = smc_samplers.SMC2(Volatility, PRIOR, data, smc_options=SETTINGS, **options)
        return _run(sampler, n_theta).logLt

    return work


def logistic(seed, x, y, n_chains, length):
    """The likelihood is one product of matrices, which is far faster than a loop over the rows."""
    signed = np.array(x) * np.where(_prepare(seed, y), 1, -1)[:, None]
    size = signed.shape[1]

    class Logistic(smc_samplers.StaticModel):
        def loglik(self, theta, t=None):
            return -np.logaddexp(0, -theta["b"] @ signed.T).sum(axis=1)

    prior = distributions.StructDist({"b": distributions.MvNormal(scale=5, cov=np.eye(size))})

    def work():
        tempering = smc_samplers.AdaptiveTempering(Logistic(signed, prior), len_chain=length)
        return _run(tempering, n_chains).logLt

    return work


def pmmh(seed, model, parameters, data, n, n_iterations):
    """From the true parameters, by a random walk of about the posterior's scale.

    Its adaptive walk starts wide, and a proposal outside the prior's support costs no filter, so
    a short adaptive chain would do little of the work that is being timed.
    """
    data = _prepare(seed, data)
    start = np.array([tuple(parameters[name] for name in PRIOR.laws)], dtype=PRIOR.dtype)
    walk = {"theta0": start, "adaptive": False, "rw_cov": np.diag([0.2, 0.02, 0.04]) ** 2}
    problem = {"ssm_cls": MODELS[model], "prior": PRIOR, "data": data}

    def work():
        sampler = mcmc.PMMH(niter=n_iterations, Nx=n, smc_options=SETTINGS, **problem, **walk)
        sampler.run()
        return sampler.chain.theta["mu"][n_iterations // 2 :].mean()

    return work


def backward(seed, model, parameters, data, n, n_paths):
    bootstrap = Bootstrap(MODELS[model](**parameters), _prepare(seed, data))
    history = _run(bootstrap, n, store_history=True).hist
    return lambda: history.backward_sampling_mcmc(n_paths)[len(data) // 2].mean()


def _prepare(seed, data):
    np.random.seed(seed)  # noqa: NPY002  (it draws from NumPy's global state)
    return np.array(data)


def _run(feynman_kac, n, **options):
    smc = particles.SMC(fk=feynman_kac, N=n, **SETTINGS, **options)
    smc.run()
    return smc
