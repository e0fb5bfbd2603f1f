"""The same work done by feynkac, `particles` and `smcx`."""

from tests.benchmarks import problems
from tests.benchmarks.report import at_least, duration


def volatility(bench):
    _filters(bench, problems.filtering("volatility", 100), particles=70, smcx=8)
    options = problems.filtering("volatility", 100)
    entries = _entries(bench, "particle_filter", ["particles"], **options)
    entries["feynkac"].options = options | {"is_new": True}
    work = f"{problems.describe(options)}, new parameter values in every run"
    _compare(bench, work, entries, {"particles": 40})
    _filters(bench, problems.filtering("volatility", 5000), particles=10, smcx=7)
    large = problems.filtering("volatility", 100_000, bench.size(500, 50))
    _filters(bench, large, particles=12, smcx=9)


def smc2(bench):
    n_theta, n_x, n_steps = bench.size((200, 500, 500), (40, 100, 40))
    data, targets = problems.series("volatility", n_steps), {"particles": 50, "smcx": 25}
    entries = _entries(bench, "smc2", targets, data=data, n_theta=n_theta, n_x=n_x, n_moves=3)
    for peer in targets:
        entries[peer].warm_up = {"data": data[:10]}
    # A peer's one run is judged by our spread, so ours must be the same, uncorrected estimate.
    entries["feynkac"].options = entries["feynkac"].options | {"is_textbook": True}
    work = f"SMC², {n_theta} × {n_x} particles, 3 moves, {n_steps} steps"
    _compare(bench, work, entries, targets, answer="log-evidence")


def ucsv(bench):
    _filters(bench, problems.filtering("ucsv", 5000), particles=6, smcx=4)


def bearings(bench):
    _filters(bench, problems.filtering("bearings", 5000), particles=6, smcx=4)


def counts(bench):
    _filters(bench, problems.filtering("counts", 5000), particles=6, smcx=4)


def sir(bench):
    _filters(bench, problems.filtering("sir", bench.size(5000, 1000)), particles=2, smcx=2)


def pmmh(bench):
    n_iterations, n_steps = bench.size((400, 500), (40, 100))
    options, targets = problems.filtering("volatility", 200, n_steps), {"particles": 50}
    entries = _entries(bench, "pmmh", targets, n_iterations=n_iterations, **options)
    work = f"PMMH, 200 particles, {n_steps} steps, per iteration of a chain of {n_iterations}"
    _compare(bench, work, entries, targets, answer="mean of μ", per=n_iterations, n_rounds=3)


def backward(bench):
    options, targets = problems.filtering("volatility", 1000), {"particles": 8}
    entries = _entries(bench, "backward", targets, n_paths=1000, **options)
    work = "Backward sampling, 1,000 paths from 1,000 particles, 500 steps"
    _compare(bench, work, entries, targets, answer="mean of the middle state")


def _filters(bench, options, **targets):
    entries = _entries(bench, "particle_filter", targets, **options)
    _compare(bench, problems.describe(options), entries, targets)


def _entries(bench, job, peers, **options):
    return {library: bench.entry(job, library, **options) for library in ("feynkac", *peers)}


def _compare(bench, work, entries, targets, *, answer="log Z", per=1, n_rounds=7):
    ours, *_ = bench.race(work, entries, n_rounds)
    bench.check(work, entries, answer=answer)
    row = {"Work": work, "feynkac": duration(ours / per)}
    for peer, target in targets.items():
        row[peer] = duration(entries[peer].seconds / per)
        row[f"{peer} ÷ feynkac"] = at_least(target).beside(entries[peer].seconds / ours)
    bench.tables["peers"].append(row)
    first_calls = {
        library: "not timed" if entry.first_call is None else duration(entry.first_call / per)
        for library, entry in entries.items()
    }
    bench.tables["first calls"].append({"Work": work} | first_calls)
