"""The same filters in this checkout and in the last release, so that a loss of speed is seen."""

import statistics
import subprocess
import sys
import time

from tests.benchmarks import problems
from tests.benchmarks.bench import OURS
from tests.benchmarks.processes import ROOT, Worker, release_folder
from tests.benchmarks.report import at_least
from tests.benchmarks.timing import Entry

# What is being run: the model, its number of particles, and further options of the job.
FILTERS = [
    ("volatility", 100, {}),
    ("volatility", 100, {"is_new": True}),
    ("volatility", 100, {"is_stepped": True}),
    ("volatility", 100, {"engine": "numpy"}),
    ("volatility", 1000, {"feynman_kac": "GuidedOptimal"}),
    ("volatility", 1000, {"feynman_kac": "Auxiliary"}),
    ("volatility", 5000, {}),
    ("volatility", 5000, {"n_threads": 1}),
    ("volatility", 5000, {"has_moments": True}),
    ("volatility", 5000, {"engine": "numpy"}),
    ("volatility", 100_000, {}),
    ("level", 1000, {}),
    ("level", 1000, {"feynman_kac": "GuidedOptimal"}),
    ("level", 1000, {"feynman_kac": "Auxiliary"}),
    *((model, 5000, {}) for model in ("ucsv", "bearings", "counts", "sir")),
]


def release(bench):
    for model, n, more in FILTERS[:: bench.size(1, 5)]:
        options = problems.filtering(model, n)
        work = ", ".join([problems.describe(options), *(f"{k}={v}" for k, v in more.items())])
        _compare(bench, work, "particle_filter", **options, **more)
    options = problems.filtering("volatility", 1000)
    _compare(bench, "Backward sampling, 1,000 paths", "backward", n_paths=1000, **options)
    sds = {"state_sd": 1.0, "observation_sd": 3.0}
    data = problems.series("level", 10_000, **sds)
    _compare(bench, "`Kalman`, 10,000 steps", "kalman", data=data, **sds)


def release_startup(bench):
    found = {}
    for _ in range(bench.size(3, 1)):
        for folder in (ROOT, release_folder()):
            for work, seconds in _waits(folder, bench.folder()):
                found.setdefault(work, {}).setdefault(folder, []).append(seconds)
    for work, by_folder in found.items():
        _report(bench, work, *map(statistics.median, by_folder.values()))


def _waits(folder, cache):
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", "import feynkac"], cwd=folder, check=True)
    yield "Starting Python and `import feynkac`", time.perf_counter() - start
    for work, model in (
        ("First run from nothing", "volatility"),
        ("First run of a later process", "volatility"),
        ("First run of a new model", "ucsv"),
    ):
        options = problems.filtering(model, 5000)
        with Worker(folder=folder, FEYNKAC_CACHE_DIR=cache) as worker:
            yield work, Entry(worker, "feynkac_jobs.particle_filter", options).call()


def _compare(bench, work, job, **options):
    entries = {library: bench.entry(job, library, **options) for library in OURS}
    _report(bench, work, *bench.race(work, entries, n_rounds=5))


def _report(bench, work, ours, theirs):
    bench.figure(work, theirs / ours, at_least(1), times=(theirs, ours), table="release")
