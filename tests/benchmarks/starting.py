"""What a user waits for in a new process."""

import os
import statistics
import subprocess
import sys
import time
from collections import defaultdict

from tests.benchmarks import problems
from tests.benchmarks.processes import ROOT, Worker
from tests.benchmarks.report import at_most
from tests.benchmarks.timing import Entry

JOB = "feynkac_jobs.particle_filter"


def startup(bench):
    found = defaultdict(list)
    for _ in range(bench.size(3, 1)):
        for measure, target, value in _from_nothing(bench, bench.folder()):
            found[measure, target].append(value)
    for (measure, target), values in found.items():
        bench.record(measure, "feynkac", values=values)
        value = statistics.median(values) if target.bound else max(values)
        bench.figure(measure, value, target, table="start-up")


def _from_nothing(bench, cache):
    """Yield each measure, its target and its value, as the empty folder `cache` fills."""
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", "import feynkac"], cwd=ROOT, check=True)
    yield "Starting Python and `import feynkac`", at_most(1, " s"), time.perf_counter() - start

    options = problems.filtering("volatility", 5000)
    yield "First run from nothing: Volatility", at_most(10, " s"), _first_run(cache, options)

    # Whatever is compiled is written to the cache, so no new entry means no compilation.
    stored, nothing = set(os.listdir(cache)), at_most(0, " kernels")
    start = time.perf_counter()
    with Worker(FEYNKAC_CACHE_DIR=cache) as worker:
        Entry(worker, JOB, options).call()
        seconds = time.perf_counter() - start
        yield "A later process, from its start to its first result", at_most(1.5, " s"), seconds
        yield "Compiled by that process", nothing, len(set(os.listdir(cache)) - stored)
        stored = set(os.listdir(cache))
        for mu, rho, sigma in ((-0.7, 0.9, 0.2), (0.0, 0.0, 1.0), (0.5, 0.5, 0.5)):
            parameters = {"mu": mu, "rho": rho, "sigma": sigma}
            Entry(worker, JOB, options | {"parameters": parameters}).call()
        yield "Compiled for new parameter values", nothing, len(set(os.listdir(cache)) - stored)

    for model in bench.size(("ucsv", "bearings", "counts", "sir"), ("ucsv",)):
        measure = f"First run with the library's kernels cached: {problems.NAMES[model]}"
        yield measure, at_most(3, " s"), _first_run(cache, problems.filtering(model, 5000))


def _first_run(cache, options):
    with Worker(FEYNKAC_CACHE_DIR=cache) as worker:
        return Entry(worker, JOB, options).call()
