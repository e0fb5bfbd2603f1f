"""feynkac's jobs. Building the model and the filter, and tracing, are part of the timed work."""

import atexit
import functools
import json
import warnings
from pathlib import Path
from unittest import mock

import attrs
import numpy as np

import feynkac as fk
from feynkac import distributions as dist
from feynkac.weights import weighted_quantiles
from tests.benchmarks.contestants.feynkac_models import MODELS, PRIOR, SlowVolatility, Volatility

# Short chains, small filters and a slow model are all on purpose here.
warnings.simplefilter("ignore", fk.DegeneracyWarning)
warnings.simplefilter("ignore", fk.SlowModelWarning)

# Named, so that a model that stopped compiling would fail rather than be timed on NumPy.
COMPILED = "compiled"
SETTINGS = {"resampling": "systematic", "schedule": fk.EssBelow(0.5)}


def particle_filter(
    seed,
    model,
    parameters,
    data,
    n,
    *,
    feynman_kac="Bootstrap",
    is_quasi=False,
    has_moments=False,
    is_stepped=False,
    is_new=False,
    engine=COMPILED,
    n_threads=None,
):
    data = np.array(data)
    if is_new:  # values that no earlier run had, so that the model must be traced
        parameters = {name: value + 1e-12 * seed for name, value in parameters.items()}

    def work():
        kind = fk.SQMC if is_quasi else functools.partial(fk.SMC, **SETTINGS)
        smc = kind(
            getattr(fk, feynman_kac)(MODELS[model](**parameters), data),
            n_particles=n,
            collectors=[fk.collectors.Moments()] if has_moments else [],
            engine=engine,
            n_threads=n_threads,
            rng=seed,
        )
        if is_stepped:
            for _ in smc:
                pass
        return smc.run().log_z

    return work


def smc2(seed, data, is_textbook=False, **sizes):
    data = np.array(data)

    def work():
        fit = fk.SMC2(Volatility, PRIOR, data, engine=COMPILED, rng=seed, **sizes).run()
        return fit.summaries["log_z_increment"].sum() if is_textbook else fit.log_z

    return work


def streamed_smc2(seed, data, **sizes):
    def work():
        run = fk.SMC2(Volatility, PRIOR, [], engine=COMPILED, rng=seed, **sizes)
        return [run.update(y) for y in data][-1].log_z

    return work


def tempered_nile(seed, **sizes):
    sds = {"state_sd": dist.Gamma(2, 25), "observation_sd": dist.Gamma(2, 60)}
    prior, nile = sds | {"initial_mean": 1000.0, "initial_sd": 300.0}, fk.datasets.nile()
    options = {"inner": fk.Kalman, "rng": seed} | sizes
    return lambda: fk.TemperedSMC(fk.models.LocalLevel, prior, nile, **options).run().log_z


def with_nothing_set(seed, sampler, data):
    return lambda: getattr(fk, sampler)(Volatility, PRIOR, np.array(data), rng=seed).run().log_z


def logistic(seed, x, y):
    x, y = np.array(x), np.array(y, float)

    class Logistic(fk.StaticModel):
        def __init__(self, b):
            self.b = b

        def observation(self, t):
            return dist.Bernoulli(1 / (1 + np.exp(-(x[t] @ self.b))))

    prior = {"b": dist.Normal(np.zeros(x.shape[1]), 5)}
    return lambda: fk.TemperedSMC(Logistic, prior, y, engine=COMPILED, rng=seed).run().log_z


def arma(seed, data):
    """From white noise, with standard errors."""
    data, start = np.array(data), {"ar": 0.0, "ma": 0.0, "innovation_sd": 1.0}
    search = functools.partial(fk.maximize_likelihood, fk.models.ARIMA, inner=fk.Kalman)
    return lambda: search(start, data).log_likelihood


def tempered_thalamus(seed, inner, **sizes):
    """The answer is the posterior means in thousandths and the log-evidence; then their errors."""
    prior = {"rho": dist.Uniform(0.9, 1), "variance": dist.Uniform(0, 0.5)}
    options = {"inner": getattr(fk, inner), "engine": COMPILED, "rng": seed} | sizes
    counts = fk.datasets.thalamus()

    def work():
        fit = fk.TemperedSMC(MODELS["thalamus"], prior, counts, **options).run()
        pairs = (fit.posterior.mean, fit.log_z), (fit.posterior.mean_error, fit.log_z_error)
        return [[*(1000 * means[name] for name in prior), log_z] for means, log_z in pairs]

    return work


def quickstart(seed, is_counted=False):
    """The fit of `tutorials/quickstart.py`. Its answer may instead be its particle-steps."""
    returns, sizes = fk.datasets.eur_usd_returns(), {"n_theta": 500, "n_x": 250, "n_moves": 3}

    sampler = functools.partial(fk.SMC2, Volatility, PRIOR, returns, rng=3, **sizes)

    def count():
        from feynkac.inference.inner import particles

        with mock.patch.object(particles, "run_filters", wraps=particles.run_filters) as spy:
            list(sampler())  # stepped, since run() takes some steps twice, which is not useful work
        batches = [call.args[0] for call in spy.call_args_list]
        return sum(
            np.count_nonzero(b.programs[:, 0]) * b.policy.n * (b.stop - b.start) for b in batches
        )

    return count if is_counted else lambda: sampler().run().log_z


def pmmh(seed, model, parameters, data, n, n_iterations):
    """The chain finds its own start, within the timed work, so `parameters` is not used."""
    data = np.array(data)
    sizes = {"n_x": n, "n_chains": 1, "n_iterations": n_iterations, "n_warmup": n_iterations // 2}

    def work():
        chain = fk.PMMH(MODELS[model], PRIOR, data, engine=COMPILED, rng=seed, **sizes)
        return chain.run().posterior.mean["mu"]

    return work


def backward(seed, model, parameters, data, n, n_paths):
    rng, bootstrap = np.random.default_rng(seed), fk.Bootstrap(MODELS[model](**parameters), data)
    smc = fk.SMC(bootstrap, n_particles=n, keep_history=True, engine=COMPILED, rng=rng, **SETTINGS)
    history, middle = smc.run().history, len(data) // 2
    return lambda: fk.smoothing.backward_sample(history, n_paths, rng=rng)[:, middle].mean()


def kalman(seed, data, state_sd, observation_sd):
    data = np.array(data)
    return lambda: fk.Kalman(fk.models.LocalLevel(state_sd, observation_sd, 0, 1), data).run().log_z


def update(seed, method, past, news):
    if method == "SMC":
        run = fk.SMC(fk.Bootstrap(Volatility(-1, 0.95, 0.15), past[:-1]), n_particles=100, rng=seed)
    elif method == "SMC2":
        run = fk.SMC2(
            Volatility, PRIOR, past[:-1], n_theta=20, n_x=100, schedule=fk.Never(), rng=seed
        )
    else:
        run = fk.Kalman(fk.models.LocalLevel(0.1, 1, 0, 1), past[:-1])
    run.run()
    run.update(past[-1])  # the first update makes room for those that follow
    return lambda: [run.update(y) for y in news][-1].log_z


def on_cluster(seed, method, data, address, **sizes):
    """One fixed seed, so that every cluster does the same work and must give the same answer."""
    executor, sampler = _client(address).get_executor(), getattr(fk, method)

    def work():
        fit = sampler(SlowVolatility, PRIOR, data, executor=executor, rng=1, **sizes).run()
        assert fit.engine == "numpy"
        return fit.log_z

    return work


@functools.cache
def _client(address):
    from distributed import Client

    client = Client(address, set_as_default=False)
    atexit.register(client.close)
    return client


@attrs.frozen(eq=False)
class TrendAndCycle(fk.collectors.Collector):
    """Quantiles of the trend, and of the observation less the trend."""

    observations: np.ndarray

    def collect(self, smc):
        trend = weighted_quantiles(smc.weights, smc.particles[:, 0], (0.05, 0.5, 0.95))
        # The levels are symmetric, so the cycle's quantiles mirror the trend's.
        return {"trend": trend, "cycle": self.observations[smc.t] - trend[::-1]}


def inflation(seed, path, **sizes):
    """Writes the quantiles of each quarter to `path`."""
    data = fk.datasets.us_inflation()
    prior = {
        "gamma": dist.Uniform(0, 1),
        "initial_trend": dist.Normal(3, 2),
        "initial_a": dist.Uniform(0, 2),
        "initial_b": dist.Uniform(0, 2),
    }
    options = {"collectors": [TrendAndCycle(data.values)], "engine": COMPILED, "rng": seed}

    def work():
        fit = fk.SMC2(fk.models.UCSV, prior, data, **options, **sizes).run(progress=True)
        columns = data.dates, fit.summaries["trend"], fit.summaries["cycle"]
        rows = [
            {"Quarter": str(date), "Trend": trend.tolist(), "Cycle": cycle.tolist()}
            for date, trend, cycle in zip(*columns, strict=True)
        ]
        Path(path).write_text(json.dumps(rows))
        return fit.log_z

    return work
