"""Fitting parameters: against the last release, against a floor, and against other libraries."""

import functools
import sys

import numpy as np

import feynkac as fk
from tests.benchmarks import problems
from tests.benchmarks.overheads import NO_FLOOR
from tests.benchmarks.processes import versions
from tests.benchmarks.report import at_least, at_most, duration, number
from tests.benchmarks.timing import Entry


def small_filters(bench):
    sizes = {"n_theta": bench.size(400, 40), "n_x": 64, "n_moves": 3}
    work = f"`SMC2`, {sizes['n_theta']} × 64 particles, 3 moves, 150 returns"
    _beside_release(bench, work, 6, "smc2", data=_returns(150), **sizes)


def exact_filters(bench):
    sizes = {"n_theta": bench.size(1000, 100), "n_moves": 5}
    work = f"`TemperedSMC` with `Kalman` on the Nile, {sizes['n_theta']:,} particles, 5 moves"
    _beside_release(bench, work, 20, "tempered_nile", **sizes)


def streaming(bench):
    sizes = {"n_theta": bench.size(400, 40), "n_x": 64, "n_moves": 3}
    work = f"`SMC2` fed 150 returns by `update`, {sizes['n_theta']} × 64 particles, 3 moves"
    _beside_release(bench, work, 10, "streamed_smc2", data=_returns(150), **sizes)


def quickstart(bench):
    if not bench.floor:
        bench.notes.append(NO_FLOOR)
        return
    counted = bench.entry("quickstart", is_counted=True)
    counted.call()
    options = problems.filtering("volatility", 5000) | {"path": str(bench.floor)}
    count = round(counted.answers[0] / (options["n"] * len(options["data"])))
    fused = functools.partial(Entry, bench.worker(), "baselines.fused_filters")
    entries = {
        "feynkac": bench.entry("quickstart"),
        "hand-fused, two threads": fused(options | {"count": count, "n_threads": 2}),
        "hand-fused, half the steps": fused(options | {"count": count // 2, "n_threads": 1}),
    }
    work = "The quickstart's fit, over the hand-fused filter's time for"
    ours, shared, half = bench.race(f"{work} its particle-steps", entries, n_rounds=5)
    for whose, floor in (("its particle-steps on two threads", shared), ("half on one", half)):
        bench.figure(f"{work} {whose}", ours / floor, at_most(1.25), times=(ours, floor))


def defaults(bench):
    data = _returns(bench.size(1024, 60))
    for sampler in ("SMC2", "TemperedSMC"):
        entries = {
            library: bench.entry("with_nothing_set", library, sampler=sampler, data=data)
            for library in ("feynkac", "release")
        }
        for entry in entries.values():
            entry.warm_up = {"data": data[:20]}
        work = f"`{sampler}` with nothing set, {len(data):,} returns"
        ours, theirs = bench.race(work, entries)
        bench.check(work, entries, answer="log-evidence", within=0.4)
        bench.figure(work, theirs / ours, at_least(4), times=(theirs, ours), table="release")


def logistic(bench):
    """`particles` runs waste-free tempering, as 50 chains of 200 states: 10,000 particles."""
    rng, n_rows = np.random.default_rng(1), bench.size(768, 50)
    x = np.column_stack([np.ones(n_rows), rng.normal(0, 0.5, (n_rows, 8))])
    y = rng.random(n_rows) < 1 / (1 + np.exp(-x @ rng.normal(size=9)))
    data = {"x": x.tolist(), "y": y.tolist()}
    sizes = {"n_chains": 50, "length": bench.size(200, 20)}
    entries = {
        "feynkac": bench.entry("logistic", **data),
        "particles": bench.entry("logistic", "particles", **data, **sizes),
    }
    work, costs = f"Tempering a logistic regression, 8 predictors, {n_rows} rows", []
    bench.race(work, entries, n_rounds=3)
    for name, entry in entries.items():
        entry.gather(bench.size(20, 5))
        variance = np.var(entry.answers, ddof=1)
        costs.append(variance * entry.seconds)
        row = {
            "Work": work,
            "Library": name,
            "Time": duration(entry.seconds),
            "Mean of log Z": f"{np.mean(entry.answers):.2f}",
            "Variance (runs)": f"{number(variance)} ({len(entry.answers)})",
            "Variance × time": duration(costs[-1]),
        }
        bench.tables["evidence"].append(row)
    bench.check(work, entries, answer="log-evidence")
    bench.figure(
        f"{work}: variance × time of `particles` over ours", costs[1] / costs[0], at_least(5)
    )


def arma(bench):
    bench.describe("Maximum likelihood baseline", versions(sys.executable, ["statsmodels"]))
    for n_steps in (200, 2000):
        y = fk.models.ARIMA(ar=0.7, ma=0.3, innovation_sd=2).simulate(n_steps, rng=1)[1].tolist()
        entries = {
            "feynkac": bench.entry("arma", data=y),
            "statsmodels": Entry(bench.worker(), "baselines.statsmodels_arma", {"data": y}),
        }
        work = f"`maximize_likelihood` over statsmodels, ARMA(1, 1), {n_steps:,} steps"
        ours, theirs = bench.race(work, entries)
        bench.check(work, entries, answer="log-likelihood", within=1e-3)
        bench.figure(work, ours / theirs, at_most(2), times=(ours, theirs))


def _returns(count):
    return fk.datasets.eur_usd_returns().values[:count].tolist()


def _beside_release(bench, work, target, job, **options):
    entries = {library: bench.entry(job, library, **options) for library in ("feynkac", "release")}
    ours, theirs = bench.race(work, entries, n_rounds=3)
    bench.check(work, entries, answer="log-evidence")
    bench.figure(work, theirs / ours, at_least(target), times=(theirs, ours), table="release")
