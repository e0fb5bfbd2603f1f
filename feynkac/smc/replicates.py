"""Independent runs, in parallel."""

import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from feynkac.errors import whole_number
from feynkac.feynman_kac import FeynmanKac
from feynkac.randomness import Seed, Streams
from feynkac.resources.limits import thread_count
from feynkac.resources.workers import map_tasks
from feynkac.results.steps import Result
from feynkac.smc.iterator import SMC, require_steps


def replicate(
    feynman_kac: FeynmanKac,
    n_runs: int,
    *,
    executor: Any = None,
    n_threads: int | None = None,
    rng: Seed = None,
    **options: Any,
) -> list[Result]:
    """Run `SMC` `n_runs` times with independent random numbers, and return the results.

    Parameters
    ----------
    executor
        A `concurrent.futures.Executor` to run on. Without one, compiled filters share
        `n_threads` threads. Neither changes the results.
    **options
        Passed to `SMC`; ``n_particles`` is required.

    Examples
    --------
    >>> import feynkac as fk
    >>> model = fk.models.StochasticVolatility(mu=-1, rho=0.95, sigma=0.15)
    >>> results = fk.replicate(fk.Bootstrap(model, [0.3, -1.2]), 20, n_particles=100, rng=1)
    >>> len({result.log_z for result in results})
    20
    """
    n_runs = whole_number("n_runs", n_runs)
    n_threads = thread_count(n_threads)
    root = int(Streams.from_seed(rng).root, 16)
    seeds = np.random.SeedSequence(root).spawn(n_runs)

    def build(seed: np.random.SeedSequence) -> SMC:
        return SMC(feynman_kac, n_threads=1, rng=seed, **options)

    first = build(seeds[0])
    require_steps(feynman_kac)
    if executor is not None:
        return map_tasks(lambda seed: build(seed).run(), seeds, executor)
    # A user's own code, in a model or a collector, need not be safe in threads.
    if n_threads == 1 or not first.runs_natively:
        return [first.run(), *(build(seed).run() for seed in seeds[1:])]
    is_cancelled = threading.Event()
    with ThreadPoolExecutor(n_threads) as pool:
        try:
            return map_tasks(lambda seed: build(seed).run_until(is_cancelled.is_set), seeds, pool)
        finally:
            is_cancelled.set()
