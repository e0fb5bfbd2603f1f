"""Compartment models in continuous time: beside `pypomp`, compiled anew, and fitted."""

import shutil

import numpy as np

from tests.benchmarks import problems
from tests.benchmarks.processes import Worker
from tests.benchmarks.report import at_least, at_most
from tests.benchmarks.timing import Entry
from tests.models.epidemics import cholera_start

N = 1000
SEARCHES = {
    "4 searches of 100 iterations × 1,000 particles": (-3766, [{}]),
    "then from their best point, 4 of 50 × 4,000 with a quarter of the steps": (
        -3752,
        [{}, {"n_x": 4000, "n_iterations": 50, "scale": 0.25}],
    ),
}


def epidemics(bench):
    for place, target in (("Dhaka", 12), ("London", 10)):
        entries = _beside_pypomp(bench, "epidemic_filter", place=place, n=N)
        work = f"`pypomp` over feynkac: {place}, {N:,} particles"
        ours, theirs = bench.race(work, entries, n_rounds=5)
        bench.check(work, entries)
        _figure(bench, work, ours, theirs, at_least(target))


def iterated(bench):
    start = {name: np.asarray(value).tolist() for name, value in cholera_start()[0].items()}
    count = bench.size(5, 1)
    entries = _beside_pypomp(bench, "cholera_iterations", start=start, n=N, n_iterations=count)
    entries["plain"] = _ours(bench, "epidemic_filter", place="Dhaka", n=N)
    work = f"an iteration of one search on Dhaka, {N:,} particles"
    ours, theirs, plain = bench.race(work, entries, n_rounds=3)
    _figure(bench, f"`pypomp` over feynkac: {work}", ours / count, theirs / count, at_least(5))
    _figure(bench, "That iteration over a plain filter", plain, ours / count, at_most(3))


def compiling(bench):
    """What a new model adds to its first run, once the library's own code is cached."""
    volatility = problems.filtering("volatility", N)
    jobs = {
        "Volatility": ("feynkac_jobs.particle_filter", volatility),
        "Dhaka": ("epidemic_filter", {"place": "Dhaka", "n": N}),
        "London": ("epidemic_filter", {"place": "London", "n": N}),
        "one": ("age_groups", {"n_sub_steps": 1}),
        "ten": ("age_groups", {"n_sub_steps": 10}),
    }
    waits, cache = {}, _library_code(bench)
    for name, (job, options) in jobs.items():
        with _new_process(bench, cache) as worker:
            entry = Entry(worker, job if "." in job else f"epidemic_jobs.{job}", options)
            waits[name] = entry.call() - entry.call()
    for place in ("Dhaka", "London"):
        work = f"The wait in a first run: {place} over Volatility"
        _figure(bench, work, waits["Volatility"], waits[place], at_most(3))
    work = "The same for an SEIR with 16 ages: ten sub-steps a day over one"
    _figure(bench, work, waits["one"], waits["ten"], at_most(1.2))
    times = {}
    for engine in ("numpy", "auto"):
        with _new_process(bench, cache) as worker:
            times[engine] = Entry(worker, "epidemic_jobs.unrolled_ages", {"engine": engine}).call()
    work = "A first run of that SEIR with a Python loop for its week: default engine over NumPy"
    _figure(bench, work, times["numpy"], times["auto"], at_most(2))


def cholera_search(bench):
    for work, (target, stages) in SEARCHES.items():
        entry = _ours(bench, "cholera_search", stages=stages)
        seconds = entry.call()
        work = f"Dhaka's log-likelihood after {work}"
        bench.figure(
            work, entry.answers[0], at_least(target, ""), times=(seconds,), table="epidemics"
        )


def _library_code(bench):
    """A cache that holds what any filter needs, and no kernel of these models."""
    cache, options = bench.folder(), problems.filtering("level", 5000)
    with Worker(FEYNKAC_CACHE_DIR=cache) as worker:
        for engine in ("compiled", "numpy"):
            Entry(worker, "feynkac_jobs.particle_filter", options | {"engine": engine}).call()
    return cache


def _new_process(bench, cache):
    return Worker(FEYNKAC_CACHE_DIR=shutil.copytree(cache, bench.folder(), dirs_exist_ok=True))


def _beside_pypomp(bench, job, **options):
    return {
        "feynkac": _ours(bench, job, **options),
        "pypomp": bench.entry(job, "pypomp", **options),
    }


def _ours(bench, job, **options):
    return Entry(bench.worker(), f"epidemic_jobs.{job}", options)


def _figure(bench, work, below, above, target):
    bench.figure(work, above / below, target, times=(above, below), table="epidemics")
