"""Larger problems: more particles, more steps and more machines."""

import contextlib
import json
import logging
import sys
from pathlib import Path

from tests.benchmarks import problems
from tests.benchmarks.processes import Worker, versions
from tests.benchmarks.report import at_least, at_most, duration, megabytes, number
from tests.benchmarks.timing import Entry

# What the algorithm needs at ten times the size, with room for the processor's caches and for
# the summaries of each step. With filters of a fixed size, SMC² rejuvenates at a steady rate in
# the long run, and each time replays the series.
CONSTANT, LINEAR, QUADRATIC = at_most(2), at_most(15), at_most(100)


def growth(bench):
    n, n_steps = bench.size((20_000, 500), (10_000, 50))
    base, longer = problems.filtering("volatility", n, n_steps), _longer(n_steps)
    work = f"SMC, {n:,} particles, {n_steps} steps"
    _grow(bench, work, "particle_filter", base, "particles", {"n": 10 * n}, LINEAR, LINEAR)
    _grow(bench, work, "particle_filter", base, "steps", longer, LINEAR, CONSTANT)

    n_theta, n_x, n_steps = bench.size((200, 500, 100), (50, 200, 20))
    data, longer = problems.series("volatility", n_steps), _longer(n_steps)
    base = {"data": data, "n_theta": n_theta, "n_x": n_x, "n_moves": 3}
    work = f"SMC², {n_theta} × {n_x} particles, {n_steps} steps"
    _grow(bench, work, "smc2", base, "θ-particles", {"n_theta": 10 * n_theta}, LINEAR, LINEAR)
    _grow(bench, work, "smc2", base, "state particles", {"n_x": 10 * n_x}, LINEAR, LINEAR)
    _grow(bench, work, "smc2", base, "steps", longer, QUADRATIC, CONSTANT)


def _longer(n_steps):
    return {"data": problems.series("volatility", 10 * n_steps)}


def _grow(bench, work, job, base, what, change, time_target, memory_target):
    entries = {"base": bench.entry(job, **base), "tenfold": bench.entry(job, **base | change)}
    short, long = bench.race(f"{work}: ten times the {what}", entries, n_rounds=3)
    small, large = (e.worker.ask("peak_allocated", e.job, e.options) for e in entries.values())
    row = {
        "From": work,
        "Ten times the": what,
        "Time": f"{duration(short)} to {duration(long)}",
        "Time ratio": time_target.beside(long / short),
        "Memory": f"{megabytes(small)} to {megabytes(large)}",
        "Memory ratio": memory_target.beside(large / small),
    }
    bench.tables["growth"].append(row)


def updates(bench):
    n_updates = 50
    for method, label, late in (
        ("SMC", "`SMC`", bench.size(100_000, 10_000)),
        ("Kalman", "`Kalman`", bench.size(100_000, 10_000)),
        ("SMC2", "`SMC2` between rejuvenations", bench.size(10_000, 1000)),
    ):
        data = problems.series("volatility", late + n_updates)
        entries = {
            when: bench.entry("update", method=method, past=data[:t], news=data[t:][:n_updates])
            for when, t in (("late", late), ("early", 100))
        }
        work = f"`update` of {label}, at step {late:,} over step 100"
        times = [seconds / n_updates for seconds in bench.race(work, entries)]
        bench.figure(work, times[0] / times[1], CONSTANT, times=times)


def cluster(bench):
    bench.describe("Cluster", versions(sys.executable, ["dask", "distributed"]))
    n_theta, n_steps = bench.size((32, 40), (16, 15))
    data = problems.series("volatility", n_steps)
    with _local_cluster(1) as one, _local_cluster(2) as two, Worker() as client:
        for method in ("TemperedSMC", "SMC2"):
            options = {"method": method, "data": data, "n_theta": n_theta, "n_x": 100, "n_moves": 5}
            entries = {
                name: Entry(client, "feynkac_jobs.on_cluster", options | {"address": address})
                for name, address in (("two workers", two), ("one worker", one))
            }
            sizes = f"{n_theta} × 100 particles, 5 moves, {n_steps} steps"
            work = f"`{method}`, slow untraceable model, {sizes}: one Dask worker over two"
            fast, slow = bench.race(work, entries, n_rounds=bench.size(3, 1))
            bench.check(work, entries, answer="log-evidence", within=1e-12)
            bench.figure(work, slow / fast, at_least(1.6), times=(slow, fast))


@contextlib.contextmanager
def _local_cluster(n_workers):
    """The address of a cluster of one-thread worker processes, on loopback."""
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.ERROR,
    ) as local:
        yield local.scheduler_address


def inflation(bench):
    n_theta, n_x = bench.size((8192, 512), (128, 128))
    path = Path(bench.folder(), "quantiles.json")
    with Worker() as worker:
        options = {"n_theta": n_theta, "n_x": n_x, "n_moves": 5, "path": str(path)}
        entry = Entry(worker, "feynkac_jobs.inflation", options)
        seconds, peak = entry.call(), worker.ask("peak_resident")
    work = f"UCSV on US inflation, SMC², {n_theta} × {n_x} particles, 5 moves"
    quantiles = json.loads(path.read_text())
    bench.record(work, "feynkac", seconds=[seconds], log_z=entry.answers[0], quantiles=quantiles)
    bench.figure(f"{work}: peak resident memory", peak / 1e6, at_most(1000, " MB"), times=[seconds])
    for quarter in quantiles[::-40][::-1]:
        row = {part: ", ".join(map(number, quarter[part])) for part in ("Trend", "Cycle")}
        bench.tables["inflation"].append({"Quarter": quarter["Quarter"]} | row)
