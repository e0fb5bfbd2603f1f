"""The jobs of `smcx`, in float64 and with no stored history."""

import functools

import jax
import jax.numpy as jnp
import smcx

from tests.benchmarks.contestants.smcx_models import MODELS, Volatility, log_prior, sample_prior

jax.config.update("jax_enable_x64", True)
# `smc2` defines its kernels anew on each call; the disk cache spares it compiling them again.
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

SETTINGS = {"resampling_fn": smcx.systematic, "store_history": False}


def particle_filter(seed, model, parameters, data, n):
    compiled = _compiled_filter(MODELS[model](**parameters), n)
    key, data = jax.block_until_ready((jax.random.key(seed), jnp.array(data, float)))
    return lambda: compiled(key, data).block_until_ready()


@functools.cache
def _compiled_filter(model, n):
    """The parameters are constants, and only log Z is returned, so XLA can drop all else."""

    def log_z(key, data):
        laws = model.initial, model.transition, model.log_observation
        result = smcx.bootstrap_filter(key, *laws, data, n, resampling_threshold=0.5, **SETTINGS)
        assert result.marginal_loglik.dtype == result.filtered_log_weights.dtype == jnp.float64
        return result.marginal_loglik

    return jax.jit(log_z)


def smc2(seed, data, n_theta, n_x, n_moves):
    """It cannot be jitted whole, and its inner filters resample at every step."""
    key, data = jax.block_until_ready((jax.random.key(seed), jnp.array(data)))
    laws = (
        lambda key, n, theta: Volatility(*theta).initial(key, n),
        lambda key, x, theta: Volatility(*theta).transition(key, x),
        lambda y, x, theta: Volatility(*theta).log_observation(y, x),
    )
    options = {"ess_threshold": 0.5, "num_pmmh_steps": n_moves, **SETTINGS}

    def work():
        result = smcx.smc2(key, sample_prior, log_prior, *laws, data, n_theta, n_x, **options)
        return result.marginal_loglik.block_until_ready()

    return work
