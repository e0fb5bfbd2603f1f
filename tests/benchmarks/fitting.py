"""What the samplers spend outside their filters: against the last release, and against a floor."""

import feynkac as fk
from tests.benchmarks import problems
from tests.benchmarks.overheads import NO_FLOOR
from tests.benchmarks.report import at_least, at_most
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
    options = problems.filtering("volatility", 5000) | {"path": str(bench.floor)}
    entries = {
        "feynkac": bench.entry("quickstart"),
        "hand-fused": Entry(bench.worker(), "baselines.fused_filter", options),
    }
    work = "The quickstart's fit, over the hand-fused filter's time for its steps on two cores"
    ours, fused = bench.race(work, entries, n_rounds=3)
    counted = bench.entry("quickstart", is_counted=True)
    counted.call()
    floor = fused * counted.answers[0] / (options["n"] * len(options["data"])) / 2
    bench.figure(work, ours / floor, at_most(1.25), times=(ours, floor))


def _returns(count):
    return fk.datasets.eur_usd_returns().values[:count].tolist()


def _beside_release(bench, work, target, job, **options):
    entries = {library: bench.entry(job, library, **options) for library in ("feynkac", "release")}
    ours, theirs = bench.race(work, entries, n_rounds=3)
    bench.check(work, entries, answer="log-evidence")
    bench.figure(work, theirs / ours, at_least(target), times=(theirs, ours), table="release")
