"""feynkac against baselines, and against itself with other options."""

import sys

from tests.benchmarks import problems
from tests.benchmarks.processes import Worker, versions
from tests.benchmarks.report import at_least, at_most, cpu_field
from tests.benchmarks.timing import Entry

# With no features listed, LLVM assumes those of the named processor.
CPUS = {"AVX2 without AVX-512": "haswell", "a generic CPU": "generic"}
NO_FLOOR = "The comparisons with the hand-fused filter were skipped: give its file as `--floor`."


def floor(bench):
    if not bench.floor:
        bench.notes.append(NO_FLOOR)
        return
    entries = _beside_floor(bench, bench.worker())
    work = "Volatility, 5,000 particles, one thread"
    ours, fused = bench.race(work, entries)
    bench.check(work, entries)
    bench.figure(f"{work}, over the hand-fused", ours / fused, at_most(1.3), times=(ours, fused))


def moments(bench):
    options = problems.filtering("volatility", 5000)
    entries = {
        "Moments": bench.entry("particle_filter", has_moments=True, **options),
        "no collector": bench.entry("particle_filter", **options),
    }
    work = "Time added by `Moments`, 5,000 particles"
    times = bench.race(work, entries)
    bench.figure(work, 100 * (times[0] / times[1] - 1), at_most(25, " %"), times=times)


def stepping(bench):
    # One step is too short to share between threads, so on two cores it also forgoes that gain.
    for n, n_threads in ((100, None), (5000, 1), (5000, None)):
        options = problems.filtering("volatility", n) | {"n_threads": n_threads}
        entries = {
            "stepped": bench.entry("particle_filter", is_stepped=True, **options),
            "run": bench.entry("particle_filter", **options),
        }
        work = f"Time added to a step by stepping from Python, {n:,} particles"
        work += ", one thread" if n_threads else ""
        times = bench.race(work, entries)
        added = 1e6 * (times[0] - times[1]) / len(options["data"])
        bench.figure(work, added, at_most(15, " µs"), times=times)


def numpy_engine(bench):
    for n, n_steps in ((100, 500), (5000, 500), (100_000, bench.size(500, 50))):
        options = problems.filtering("volatility", n, n_steps)
        entries = {
            "feynkac": bench.entry("particle_filter", engine="numpy", **options),
            "particles": bench.entry("particle_filter", "particles", **options),
        }
        work = f"`particles` over the NumPy engine, {n:,} particles"
        ours, theirs = bench.race(work, entries)
        bench.check(work, entries)
        bench.figure(work, theirs / ours, at_least(1), times=(theirs, ours))


def kalman(bench):
    bench.describe("Kalman baseline", versions(sys.executable, ["statsmodels"]))
    sds = {"state_sd": 1.0, "observation_sd": 3.0}
    options = {"data": problems.series("level", 10_000, **sds), **sds}
    entries = {
        "feynkac": bench.entry("kalman", **options),
        "statsmodels": Entry(bench.worker(), "baselines.statsmodels_kalman", options),
    }
    work = "statsmodels over `Kalman`, local level, 10,000 steps"
    ours, theirs = bench.race(work, entries)
    bench.check(work, entries, within=1e-5)
    bench.figure(work, theirs / ours, at_least(5), times=(theirs, ours))


def cpus(bench):
    if not bench.floor and NO_FLOOR not in bench.notes:
        bench.notes.append(NO_FLOOR)
    for target, cpu in CPUS.items():
        if cpu == "haswell" and "avx2" not in cpu_field("flags").split():
            bench.notes.append("The AVX2 target was skipped: this machine is not known to have it.")
            continue
        settings = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": ""}
        with Worker(FEYNKAC_CACHE_DIR=bench.folder(), **settings) as worker:
            entries = _beside_floor(bench, worker)
            entries["native"] = _beside_floor(bench, bench.worker())["feynkac"]
            work = f"Volatility, 5,000 particles, one thread, compiled for {target}"
            bench.race(work, entries)
            bench.check(work, entries)
        for name in list(entries)[1:]:
            times = entries["feynkac"].seconds, entries[name].seconds
            other = "native" if name == "native" else "the hand-fused for the same"
            bench.figure(f"{work}, over {other}", times[0] / times[1], times=times)


def _beside_floor(bench, worker):
    options = problems.filtering("volatility", 5000)
    entries = {"feynkac": Entry(worker, "feynkac_jobs.particle_filter", options | {"n_threads": 1})}
    if bench.floor:
        options = options | {"path": str(bench.floor)}
        entries["hand-fused"] = Entry(worker, "baselines.fused_filter", options)
    return entries
