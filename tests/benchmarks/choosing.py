"""Which filter to choose: the variance of log Z times the time, for each filter on each model.

A new filter is a line in `FILTERS`, and a new model a `Case` in `cases`.
"""

from typing import NamedTuple

import numpy as np

import feynkac as fk
from tests.benchmarks import problems
from tests.benchmarks.report import at_least, at_most, duration, number

N_PARTICLES = 1000
FILTERS = {
    "Bootstrap": {},
    "GuidedOptimal": {"feynman_kac": "GuidedOptimal"},
    "Auxiliary": {"feynman_kac": "Auxiliary"},
    "Twisted": {"feynman_kac": "Twisted"},
}
"""The options of the job `particle_filter` that run each filter."""
GAUSSIAN = ("GuidedOptimal", "Auxiliary", "Twisted")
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
            {"mu": -1.0, "rho": 0.98, "sigma": 0.12},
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
        Case("UCSV on US inflation", "ucsv", {"gamma": 0.2}, fk.datasets.us_inflation()),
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
            entry.gather(bench.size(200, 20))
        bench.tables["efficiency"] += rows(case, entries)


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
