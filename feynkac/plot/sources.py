"""Finds the states in whatever a user holds: a result, a history, a smoother or paths."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from feynkac.engines.history import History
from feynkac.errors import whole_number
from feynkac.exact.results import Smoothed, SmoothedLabels
from feynkac.inference import Fit
from feynkac.naming import Components, components_of
from feynkac.plot.canvas import Component
from feynkac.plot.marginals import Collected, Marginals, Normal, Weighted
from feynkac.results.steps import Result
from feynkac.running.run import Run


def read_states(source: Any, component: Component, prefix: str = "") -> tuple[Marginals, Any]:
    """The law of one component at each step, in the most exact form at hand, and the index."""
    if isinstance(source, Result | Fit):
        return _from_run(source, component, prefix), source.index
    if prefix:
        raise ValueError("prefix= chooses among the summaries of a run, and this is not a run.")
    if isinstance(source, History):
        return read_particles(source, component)
    if isinstance(source, SmoothedLabels):
        return _from_probabilities(source.probabilities, component), source.index
    if isinstance(source, Smoothed):
        return normal(source.mean, source.variance, component, is_exact=True), source.index
    if not isinstance(source, np.ndarray | list | tuple):
        raise wrong_kind(source, "a Result, a Fit, a History, a smoother's result or paths")
    paths = np.asanyarray(source)
    if paths.ndim not in (2, 3) or not paths.size:
        raise ValueError(
            f"Paths must be shaped (n_paths, T) or (n_paths, T, d), not {paths.shape}. Pass a "
            "single series as data= or truth=."
        )
    return Weighted.equally(pick(paths, 2, component)), np.arange(paths.shape[1])


def read_particles(history: History, component: Component) -> tuple[Weighted, Any]:
    """One component of the particles of `history`, and the index."""
    return Weighted(pick(history.particles, 2, component), history.weights), history.index


def normal(mean: Any, variance: Any, component: Component, *, is_exact: bool) -> Normal:
    """One component of a law given by its moments."""
    # Rounding can leave the variance of an exactly observed state just below zero.
    sd = np.sqrt(np.maximum(pick(variance, 1, component), 0))
    return Normal(pick(mean, 1, component), sd, is_exact)


def pick(values: np.ndarray, ndim: int, component: Component) -> np.ndarray:
    """One component of `values`, which has `ndim` axes if it is scalar."""
    columns, names = np.asarray(values).reshape(*values.shape[:ndim], -1), components_of(values)
    width = columns.shape[-1]
    if isinstance(component, str):
        return columns[..., _column(component, names)]
    if component is None and width > 1:
        among = f"among {', '.join(names.names)}" if names else f"from 0 to {width - 1}"
        raise ValueError(f"There are {width} components. Choose one with component=, {among}.")
    if whole_number("component", component or 0, 0) >= width:
        raise ValueError(f"component={component} is out of range: the last is {width - 1}.")
    return columns[..., component or 0]


def _column(label: str, names: Components | None) -> int:
    if names is None:
        raise ValueError(
            f"component={label!r} is a name, but these values have none. Use a number."
        )
    if label not in names.labels:
        name = label.partition("[")[0]
        shape = names.shapes[names.position(name)]
        choices = f"{name}[0] to {name}[{shape[0] - 1}]" if shape else name
        raise ValueError(f"component={label!r} is not one number of the state. Choose {choices}.")
    return names.labels.index(label)


def wrong_kind(source: Any, wanted: str) -> TypeError:
    """The error for a `source` that is not what is `wanted`."""
    advice = " Pass what its run() returns." if isinstance(source, Run) else ""
    return TypeError(f"This picture needs {wanted}, not {type(source).__name__}.{advice}")


def _from_run(run: Result | Fit, component: Component, prefix: str) -> Marginals:
    if isinstance(run, Fit) and not run.is_by_time:
        raise ValueError(
            "This sampler keeps no states through time. Plot fit.sample_paths(), with "
            "index=fit.index."
        )
    summaries, name = run.summaries, f"{prefix}quantiles"
    if levels := run.quantile_levels.get(name):
        return Collected(levels, pick(summaries[name], 2, component))
    if not prefix and isinstance(run.history, History):
        return read_particles(run.history, component)[0]
    if is_exact_filter(run) and not prefix and "probabilities" in summaries:
        return _from_probabilities(summaries["probabilities"], component)
    if f"{prefix}mean" in summaries and f"{prefix}variance" in summaries:
        moments = summaries[f"{prefix}mean"], summaries[f"{prefix}variance"]
        return normal(*moments, component, is_exact=is_exact_filter(run))
    raise ValueError(_nothing_collected(summaries, prefix))


def is_exact_filter(run: Result | Fit) -> bool:
    """Whether `run` comes from a filter without particles."""
    return isinstance(run, Result) and "ess" not in run.summaries


def _from_probabilities(probabilities: np.ndarray, component: Component) -> Weighted:
    labels = np.broadcast_to(np.arange(probabilities.shape[1]), probabilities.shape)
    return Weighted(pick(labels, 2, component), probabilities)


def _nothing_collected(summaries: Mapping[str, Any], prefix: str) -> str:
    option, other = (f"prefix={prefix!r}", "") if prefix else ("", ", or keep_history=True")
    return (
        f"The run collected {', '.join(summaries)}, and this picture needs {prefix}quantiles, or "
        f"{prefix}mean and {prefix}variance. Run it with collectors=[Quantiles({option})] or "
        f"[Moments({option})]{other}."
    )
