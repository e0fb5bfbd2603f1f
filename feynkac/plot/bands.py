"""States and forecasts, as bands beside the data."""

from typing import TYPE_CHECKING, Any

import numpy as np

from feynkac.errors import DataError
from feynkac.exact.results import GaussianForecast
from feynkac.models.simulation import Forecast
from feynkac.naming import components_of, labelled
from feynkac.observations import containers
from feynkac.plot import canvas, sources
from feynkac.plot.canvas import Component
from feynkac.plot.marginals import Marginals, Weighted
from feynkac.plot.timeline import Timeline

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def states(
    source: Any,
    *,
    component: Component = None,
    levels: Any = None,
    data: Any = None,
    truth: Any = None,
    index: Any = None,
    prefix: str = "",
    label: str | None = None,
    color: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The state through time, with credible bands, beside the data or the truth.

    Parameters
    ----------
    source
        What a filter's or `~feynkac.SMC2`'s ``run()`` returned, a `~feynkac.History`, the result
        of ``smooth()``, or paths shaped ``(n_paths, T[, d])``. A run is drawn from its quantiles
        if it collected any, else from its history, else from its mean and variance.
    component
        Which component of a vector state: its position, or a name such as ``"I"`` or ``"I[3]"``.
    levels
        The probability within each band: by default 0.5 and 0.95, or what the collected
        quantiles give.
    data, truth
        A series to draw as dots, and the true states to draw as a line; one row a step.
    index
        The date of each step, for paths, which have none. By default that of `data`.
    prefix
        Draw the summaries with this prefix, such as ``"predicted_"``.
    label, color
        One legend entry and a colour for line and bands, to tell several sources apart.
    ax
        The axes to draw on; by default those of a new figure.

    Examples
    --------
    >>> import feynkac as fk
    >>> nile = fk.datasets.nile()
    >>> model = fk.models.LocalLevel(38, 123, initial_mean=1000, initial_sd=300)
    >>> ax = fk.plot.states(fk.Kalman(model, nile).smooth(), data=nile)
    >>> ax.get_legend_handles_labels()[1]
    ['mean', '50 %', '95 %', 'data']
    """
    marginals, own_index = sources.read_states(source, component, prefix)
    outline, n_steps = marginals.outline(levels), len(own_index)
    observed, dates = _series("data", data, None, n_steps)
    true, _ = _series("truth", truth, component, n_steps)
    if index is None:
        index = dates if dates is not None and _counts_steps(own_index) else own_index
    timeline = Timeline.of(index)
    if len(timeline.x) != n_steps:
        raise ValueError(f"index has {len(timeline.x)} labels, but there are {n_steps} steps.")
    ax = canvas.one_panel(ax)
    outline.draw(ax, timeline, label, color)
    _finish(ax, prefix.replace("_", " ").strip() or "state", component, timeline, observed, true)
    return ax


def forecast(
    forecast: Forecast,
    *,
    of: str = "observations",
    component: Component = None,
    levels: Any = (0.5, 0.8, 0.95),
    data: Any = None,
    truth: Any = None,
    label: str | None = None,
    color: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A forecast as a fan, after the data. The Kalman filter's is drawn from its exact moments.

    Parameters
    ----------
    forecast
        What ``forecast(horizon)`` returned.
    of
        ``"observations"`` or ``"states"``.
    data
        Observations to draw as dots. Without an index, they are the last before the forecast.
    truth
        What then happened, with one row for each step of the forecast.
    component, levels, label, color, ax
        As for `states`.

    Examples
    --------
    >>> import feynkac as fk
    >>> nile = fk.datasets.nile()
    >>> model = fk.models.LocalLevel(38, 123, initial_mean=1000, initial_sd=300)
    >>> ax = fk.plot.forecast(fk.Kalman(model, nile).forecast(20), data=nile)
    >>> ax.get_ylabel()
    'observation'
    """
    if not isinstance(forecast, Forecast):
        raise sources.wrong_kind(forecast, "the Forecast that forecast(horizon) returns")
    if of not in ("observations", "states"):
        raise ValueError(f'of must be "observations" or "states", not {of!r}.')
    outline = _read_forecast(forecast, of, component).outline(levels)
    observed, dates = _series("data", data, component if of == "observations" else None)
    true, _ = _series("truth", truth, component, len(forecast.index))
    future = past = Timeline.of(forecast.index)
    if observed is not None:
        past, future = _join(len(observed), dates, future)
    ax = canvas.one_panel(ax)
    outline.draw(ax, future, label, color)
    if observed is not None:
        ax.plot(past.x, observed, label="data", **canvas.DATA)
        whole = Timeline(np.append(past.x, future.x), future.title, past.names + future.names)
        whole.mark(ax)
    _finish(ax, of.removesuffix("s"), component, future, None, true)
    return ax


def _read_forecast(forecast: Forecast, of: str, component: Component) -> Marginals:
    if isinstance(forecast, GaussianForecast):
        mean, variance = (getattr(forecast, f"{of[:-1]}_{name}") for name in ("mean", "variance"))
        return sources.normal(mean, variance, component, is_exact=True)
    return Weighted.equally(sources.pick(getattr(forecast, of), 2, component))


def _join(n_rows: int, dates: Any, future: Timeline) -> tuple[Timeline, Timeline]:
    """The timelines of the data and of the forecast, on one scale."""
    past = None if dates is None else Timeline.of(dates)
    if future.names:
        names = past.names if past and past.names else ("",) * n_rows
        return Timeline(np.arange(n_rows), names=names), future._replace(x=future.x + n_rows)
    if past and not past.names and past.is_dated == future.is_dated:
        return past, future
    if future.is_dated:
        raise DataError(
            "The forecast has dates and data= has none. Pass the dated series that was filtered, "
            "or its last rows."
        )
    spacing = future.x[1] - future.x[0] if len(future.x) > 1 else 1
    start = future.x[0] - spacing * n_rows
    # More rows than steps before the forecast: the series starts at 0 and runs on into it.
    start = max(start, 0) if future.x[0] >= 0 else start
    return Timeline(start + spacing * np.arange(n_rows)), future


def _series(name: str, series: Any, component: Component, n_steps: int | None = None) -> Any:
    """One column of the option `name`, and its index; `None` for either that is absent."""
    if series is None:
        return None, None
    values, labels, columns = containers.read(series)
    values = labelled(values, components_of(series))
    if isinstance(component, str) and component in (columns or ()):
        component = columns.index(component)  # type: ignore[union-attr]
    if n_steps not in (None, len(values)):
        raise DataError(f"{name} has {len(values)} rows, but there are {n_steps} steps to draw.")
    if values.ndim > 1 and component is None:
        raise DataError(f"{name} has {values.shape[1]} columns. Pass the one to draw.")
    return (sources.pick(values, 1, component) if values.ndim > 1 else values), labels


def _counts_steps(index: Any) -> bool:
    return isinstance(index, np.ndarray) and index.dtype.kind == "i" and index[0] == 0


def _finish(
    ax: "Axes", name: str, component: Component, timeline: Timeline, observed: Any, true: Any
) -> None:
    if observed is not None:
        ax.plot(timeline.x, observed, label="data", **canvas.DATA)
    if true is not None:
        ax.plot(timeline.x, true, label="truth", **canvas.TRUTH)
    ax.set_ylabel(canvas.component_name(name, component))
    canvas.add_legend(ax)
