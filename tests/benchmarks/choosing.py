"""Which filter to choose: the variance of log Z times the time, for each filter on each model.

A new filter is a line in `FILTERS`, and a new model a `Case` in `cases`.
"""

import functools
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import feynkac as fk
from tests.benchmarks import problems
from tests.benchmarks.report import at_least, at_most, duration, number

N_PARTICLES = 1000
EUR_USD = {"mu": -1.0, "rho": 0.98, "sigma": 0.12}
FILTERS = {
    "Bootstrap": {},
    "GuidedOptimal": {"feynman_kac": "GuidedOptimal"},
    "Auxiliary": {"feynman_kac": "Auxiliary"},
    "Twisted": {"feynman_kac": "Twisted"},
    "RaoBlackwell": {"feynman_kac": "RaoBlackwell"},
    "SQMC": {"is_quasi": True},
}
"""The options of the job `particle_filter` that run each filter."""
GAUSSIAN = ("GuidedOptimal", "Auxiliary", "Twisted", "SQMC")
"""The filters that serve any model with a Gaussian transition."""


class Case(NamedTuple):
    """A model in `MODELS` with its data, and the `filters` to set against `Bootstrap` on it.

    Each of `targets` is a filter, the column "Time", "Variance" or "Gain", and a bound on it.
    The first two are ratios to `Bootstrap`'s.
    """

    title: str
    model: str
    parameters: dict
    data: object
    filters: tuple = GAUSSIAN
    targets: tuple = ()


def cases():
    sharp, robust = problems.PARAMETERS["level"], {"state_sd": 0.3, "observation_sd": 1.0}
    outliers = np.array(problems.series("level", **robust))
    outliers[25::50] += 15
    safe = (("Twisted", "Variance", at_most(2)),)
    return [
        Case(
            "Volatility of EUR/USD",
            "volatility",
            EUR_USD,
            fk.datasets.eur_usd_returns(),
            targets=(("GuidedOptimal", "Time", at_most(4)), ("Twisted", "Gain", at_least(200))),
        ),
        _thalamus(0.11, gain=100),
        _thalamus(0.01, gain=10_000),
        Case("Local level, sharply observed", "level", sharp, problems.series("level")),
        Case(
            "Local level, Student-t with outliers", "robust level", robust, outliers, targets=safe
        ),
        Case(
            "Non-linear growth",
            "growth",
            {},
            fk.models.NonlinearGrowth().simulate(100, rng=1)[1],
            targets=safe,
        ),
        Case(
            "UCSV on US inflation",
            "inflation",
            {"gamma": 0.2},
            fk.datasets.us_inflation(),
            filters=(*GAUSSIAN, "RaoBlackwell"),
        ),
    ]


def _thalamus(variance, gain):
    title, parameters = f"Thalamus, variance {variance}", {"rho": 0.99, "variance": variance}
    targets = (("Twisted", "Gain", at_least(gain)),)
    return Case(title, "thalamus", parameters, fk.datasets.thalamus(), targets=targets)


def efficiency(bench):
    for case in cases():
        data = np.asarray(case.data).tolist()
        options = {"model": case.model, "parameters": case.parameters, "data": data}
        options |= {"n": N_PARTICLES, "n_threads": 1}
        entries = {
            name: bench.entry("particle_filter", **options | FILTERS[name])
            for name in ("Bootstrap", *case.filters)
        }
        bench.race(case.title, entries)
        for entry in entries.values():
            entry.gather(bench.size(100, 20))
        bench.tables["efficiency"] += rows(case, entries)


def rao_blackwell(bench):
    """With enough particles and runs that neither tracing nor chance decides the figure."""
    data, n = np.asarray(fk.datasets.us_inflation()).tolist(), bench.size(5000, 1000)
    options = {"model": "inflation", "parameters": {"gamma": 0.2}, "data": data, "n": n}
    entries = {
        name: bench.entry("particle_filter", n_threads=1, **options | FILTERS[name])
        for name in ("RaoBlackwell", "Bootstrap")
    }
    work = f"UCSV on US inflation, {n:,} particles"
    ours, plain = _costs(bench, work, entries, bench.size(4000, 20))
    measure = f"{work}, variance × time: `Bootstrap` over `RaoBlackwell`"
    bench.figure(measure, plain / ours, at_least(5), times=_times(entries, "Bootstrap"))


def quasi(bench):
    data, n = np.asarray(fk.datasets.eur_usd_returns()).tolist(), bench.size(16_384, 1024)
    options = {"model": "volatility", "parameters": EUR_USD, "data": data[: bench.size(500, 50)]}
    ours = functools.partial(bench.entry, "particle_filter", n_threads=1, **options)
    entries = {
        "SQMC": ours(n=n, is_quasi=True),
        "`Bootstrap`": ours(n=n),
        "SQMC in `particles`": bench.entry(
            "particle_filter", "particles", n=n, is_quasi=True, **options
        ),
    }
    work, n_runs = f"Volatility of EUR/USD, {n:,} particles", bench.size(100, 10)
    cost, *others = _costs(bench, work, entries, n_runs)
    for name, other, target in zip(list(entries)[1:], others, (3, 5), strict=True):
        measure = f"{work}, variance × time: {name} over `SQMC`"
        bench.figure(measure, other / cost, at_least(target), times=_times(entries, name))
    few = ours(n=n // 16, is_quasi=True)
    few.gather(n_runs)
    ratio = np.var(few.answers, ddof=1) / np.var(entries["SQMC"].answers, ddof=1)
    measure = "`SQMC`'s variance with a sixteenth of those particles, over that with all"
    bench.figure(measure, ratio, at_least(16))


def _costs(bench, work, entries, n_runs):
    """Each entry's variance of log Z times its time."""
    seconds = bench.race(work, entries, n_rounds=5)
    for entry in entries.values():
        entry.gather(n_runs)
    return [np.var(e.answers, ddof=1) * s for e, s in zip(entries.values(), seconds, strict=True)]


def _times(entries, name):
    return entries[name].seconds, next(iter(entries.values())).seconds


def twisted_sampler(bench):
    """Each filter has about the `n_x` at which its squared errors × time are least.

    The sampler chooses its own number of moves. Too few runs fit in the time to show their spread,
    so the errors are those that each run reports, and the grid posterior checks them.
    """
    work, n_theta = "`TemperedSMC` on the thalamus", bench.size(64, 16)
    plans = {"Twisted": (64, bench.size(6, 1)), "Bootstrap": (2048, bench.size(4, 1))}
    exact, seconds, costs = thalamus_posterior(), {}, {}
    for inner, (n_x, n_runs) in plans.items():
        entry = bench.entry("tempered_thalamus", inner=inner, n_x=n_x, n_theta=n_theta)
        entry.warm_up = {"n_x": 32, "n_theta": 16, "n_moves": 1}
        entry.warm()
        entry.rounds = [entry.call() for _ in range(n_runs)]
        bench.record(work, inner, seconds=entry.rounds, answers=entry.answers)
        estimates, errors = np.transpose(entry.answers, (1, 2, 0))
        seconds[inner], squares = np.mean(entry.rounds), np.mean(errors**2, axis=1)
        costs[inner] = squares * seconds[inner]
        for (name, value), found, square in zip(exact.items(), estimates, squares, strict=True):
            both = {inner: SimpleNamespace(answers=found), "grid": SimpleNamespace(answers=[value])}
            bench.check(
                f"{work}, `{inner}`", both, answer=name, within=4 * (square / n_runs) ** 0.5
            )
    times = seconds["Bootstrap"], seconds["Twisted"]
    for name, gain in zip(exact, costs["Bootstrap"] / costs["Twisted"], strict=True):
        measure = f"{work}, {name}, squared error × time: `Bootstrap` over `Twisted`"
        bench.figure(measure, gain, at_least(10), times=times)


def thalamus_posterior():
    """The answers of the job `tempered_thalamus`, by quadrature over states and parameters."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    # This part of the prior's rectangle reaches five posterior sds from the mean, or its edge.
    rhos, variances, area = 0.9955 + 0.0045 * nodes, 0.115 + 0.065 * nodes, 0.0045 * 0.065
    x, spacing = np.linspace(-16, 2, 91, retstep=True)
    counts = np.asarray(fk.datasets.thalamus())
    likelihoods = stats.binom.pmf(counts[:, None], 50, special.expit(x))
    log_z = np.zeros((len(rhos), len(variances)))
    for row, rho in zip(log_z, rhos, strict=True):
        moves = spacing * stats.norm.pdf(x, rho * x[:, None], np.sqrt(variances)[:, None, None])
        law = np.tile(spacing * stats.norm.pdf(x), (len(variances), 1))
        for likelihood in likelihoods:
            total = law @ likelihood
            row += np.log(total)
            law = ((law * likelihood / total[:, None])[:, None] @ moves)[:, 0]
    log_mass = log_z + np.log(np.outer(weights, weights) * area / (0.1 * 0.5))
    mass = special.softmax(log_mass)
    return {
        "mean of 1000 ρ": 1000 * mass.sum(axis=1) @ rhos,
        "mean of 1000 × variance": 1000 * mass.sum(axis=0) @ variances,
        "log-evidence": special.logsumexp(log_mass),
    }


def rows(case, entries):
    """The table's rows for one case, from each filter's `seconds` and `answers`."""
    variances = {name: np.var(entry.answers, ddof=1) for name, entry in entries.items()}
    for name, entry in entries.items():
        time = entry.seconds / entries["Bootstrap"].seconds
        variance = variances[name] / variances["Bootstrap"]
        is_exact = variances[name] < 1e-16
        gain = np.inf if is_exact else 1 / (time * variance)
        ratios = {"Time": time, "Variance": variance, "Gain": gain}
        yield {
            "Model": case.title if name == "Bootstrap" else "",
            "Filter": f"`{name}`",
            "Time": duration(entry.seconds),
            "Mean of log Z": f"{np.mean(entry.answers):.2f}",
            "Variance": "0" if is_exact else number(variances[name]),
            "Gain": "exact" if is_exact else f"{number(gain)}×",
            "Target": "; ".join(
                f"{column.lower()} {target.beside(ratios[column])}"
                for owner, column, target in case.targets
                if owner == name
            ),
        }
