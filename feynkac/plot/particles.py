"""The inner workings of a particle filter: its sample size, density and family tree."""

from typing import TYPE_CHECKING, Any

import numpy as np

from feynkac.arrays import Floats
from feynkac.engines.history import History
from feynkac.inference import Fit
from feynkac.plot import bins, canvas, sources
from feynkac.plot.canvas import Component
from feynkac.plot.marginals import Normal, Weighted
from feynkac.plot.timeline import Timeline
from feynkac.results.steps import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_DOTS_PER_STEP = 200
_NORMAL_REACH = 3.1  # standard deviations, which leave out about `bins.TAIL`


def ess(
    result: Result | Fit, *, label: str | None = None, color: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """The effective sample size at each step, with a dot where resampling followed.

    Parameters
    ----------
    result
        From `~feynkac.SMC`; or from `~feynkac.SMC2` or `~feynkac.TemperedSMC`, for the θ-particles.
    label, color, ax
        As for `states`.

    Examples
    --------
    >>> import feynkac as fk
    >>> model = fk.models.StochasticVolatility(mu=-1, rho=0.95, sigma=0.15)
    >>> result = fk.SMC(fk.Bootstrap(model, [0.3, -1.2, 0.8]), n_particles=100, rng=1).run()
    >>> fk.plot.ess(result).get_ylabel()
    'effective sample size'
    """
    if not isinstance(result, Result | Fit):
        raise sources.wrong_kind(result, "the result of SMC, SMC2 or TemperedSMC")
    summaries = result.summaries
    if not {"ess", "resampled"} <= summaries.keys():
        raise ValueError(
            "This run has no weights, and so no effective sample size at each step. For chains, "
            "see plot.traces and fit.posterior.ess."
        )
    sizes, resampled = summaries["ess"], summaries["resampled"]
    if isinstance(result, Fit) and not result.is_by_time:
        timeline, marked = Timeline(np.arange(len(sizes)), "step"), np.flatnonzero(resampled)
    else:  # a step's resampling comes before its move, and so acts on the weights of the last
        timeline, marked = Timeline.of(result.index), np.flatnonzero(resampled[1:])
    ax = canvas.one_panel(ax)
    (line,) = ax.plot(timeline.x, sizes, color=color, linewidth=1, label=label)
    if len(marked):
        shade, name = (line.get_color(), None) if label else ("black", "resampled")
        ax.plot(timeline.x[marked], sizes[marked], ".", color=shade, markersize=4, label=name)
    timeline.mark(ax)
    ax.set_ylabel("effective sample size")
    # The axis starts at 0, and still grows to fit a later run.
    ax.update_datalim([(0, 0)], updatex=False)
    line.sticky_edges.y.append(0)  # type: ignore[union-attr]
    canvas.add_legend(ax)
    return ax


def filtering_density(
    source: Any, *, component: Component = None, n_bins: int = 80, ax: "Axes | None" = None
) -> "Axes":
    """The density of the state at each step, as a shaded map with a colour bar.

    Parameters
    ----------
    source
        A `~feynkac.History` or a result that has one, or an exact filter's result. Paths, or the
        result of ``smooth()``, give the smoothing density.
    n_bins
        The most bins along the state's axis.
    component, ax
        As for `states`.

    Examples
    --------
    >>> import feynkac as fk
    >>> model = fk.models.LocalLevel(38, 123, initial_mean=1000, initial_sd=300)
    >>> ax = fk.plot.filtering_density(fk.Kalman(model, fk.datasets.nile()).run(), n_bins=50)
    >>> ax.collections[0].get_array().shape
    (50, 100)
    """
    if isinstance(source, Result | Fit) and not sources.is_exact_filter(source):
        source = _history_of(source)
    marginals, index = sources.read_states(source, component)
    assert isinstance(marginals, Weighted | Normal)
    edges, densities = _densities(marginals, n_bins)
    timeline, ax = Timeline.of(index), canvas.one_panel(ax)
    # One step with a known state would otherwise wash out all the others.
    darkest = np.quantile(densities.max(axis=1), 0.9, method="higher")
    mesh = ax.pcolormesh(
        _around(timeline.numbers), edges, densities.T, cmap="Blues", vmin=0, vmax=darkest
    )
    mesh.set_rasterized(True)
    extend = "max" if densities.max() > darkest else "neither"
    ax.figure.colorbar(mesh, ax=ax, label="density", extend=extend, pad=0.02)
    timeline.mark(ax)
    ax.set_ylabel(canvas.component_name("state", component))
    return ax


def genealogy(
    source: Result | History, *, component: Component = None, ax: "Axes | None" = None
) -> "Axes":
    """The ancestral lines of the last step's particles, over up to 200 particles of each step.

    Parameters
    ----------
    source
        A `~feynkac.History`, or a result that has one.
    component, ax
        As for `states`.

    Examples
    --------
    >>> import feynkac as fk
    >>> model = fk.models.LocalLevel(38, 123, initial_mean=1000, initial_sd=300)
    >>> nile = fk.Bootstrap(model, fk.datasets.nile())
    >>> ax = fk.plot.genealogy(fk.SMC(nile, n_particles=50, keep_history=True, rng=1).run())
    >>> ax.get_legend_handles_labels()[1]
    ['particles', 'ancestors of the last']
    """
    from matplotlib.collections import LineCollection

    history = _history_of(source)
    (values, weights), index = sources.read_particles(history, component)
    timeline, ax = Timeline.of(index), canvas.one_panel(ax)
    x, alive, links = timeline.numbers, np.flatnonzero(weights[-1]), [np.empty((0, 2, 2))]
    for t in range(len(history) - 1, 0, -1):
        parents = history.ancestors[t, alive]
        ends = np.column_stack([values[t - 1, parents], values[t, alive]])
        links.append(np.stack(np.broadcast_arrays(x[t - 1 : t + 1], ends), axis=-1))
        alive = np.unique(parents)
    shown = values[:, :: -(-values.shape[1] // _MAX_DOTS_PER_STEP)]
    places = np.repeat(timeline.x, shown.shape[1])
    ax.plot(places, shown.ravel(), ".", c="0.75", ms=2, label="particles", rasterized=True)
    segments = list(np.concatenate(links))
    ax.add_collection(
        LineCollection(segments, color="C0", linewidth=0.8, zorder=3, label="ancestors of the last")
    )
    ax.autoscale_view()
    timeline.mark(ax)
    ax.set_ylabel(canvas.component_name("state", component))
    canvas.add_legend(ax)
    return ax


def _history_of(source: Any) -> History:
    if not isinstance(source, History | Result | Fit):
        raise sources.wrong_kind(source, "a History, or a result that has one")
    history = source if isinstance(source, History) else source.history
    if not isinstance(history, History):
        raise ValueError(
            "This picture needs the particles of every step. Pass the result of "
            "SMC(..., keep_history=True).run()."
        )
    return history


def _densities(marginals: Weighted | Normal, n_bins: int) -> tuple[Floats, Floats]:
    """The edges of the bins, and the density in each bin at each step."""
    if isinstance(marginals, Normal):
        from scipy.special import ndtr

        mean, sd = marginals.mean[:, None], marginals.sd[:, None]
        low, high = np.min(mean - _NORMAL_REACH * sd), np.max(mean + _NORMAL_REACH * sd)
        edges = bins.edges_between(low, high, n_bins, is_whole=False)
        with np.errstate(divide="ignore", invalid="ignore"):  # a state that is known exactly
            below = np.nan_to_num(ndtr((edges - mean) / sd), nan=0.5)
        return edges, np.diff(below) / np.diff(edges)
    steps = list(zip(marginals.values, marginals.weights, strict=True))
    ends = np.array([bins.reach(*step) for step in steps])
    is_whole = marginals.values.dtype.kind in "iub"
    edges = bins.edges_between(ends.min(), ends.max(), n_bins, is_whole=is_whole)
    return edges, np.array([bins.density(x.astype(float), w, edges) for x, w in steps])


def _around(x: Floats) -> Floats:
    """The edges of cells around the places `x`."""
    halves = np.diff(x) / 2 if len(x) > 1 else np.array([0.5])
    return np.concatenate([x[:1] - halves[0], x[:-1] + halves[: len(x) - 1], x[-1:] + halves[-1]])
