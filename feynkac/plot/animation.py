"""The posterior as the data arrives, frame by frame."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from feynkac.errors import whole_number
from feynkac.inference import Fit
from feynkac.plot import bins, canvas
from feynkac.plot.histograms import Backdrop, histogram
from feynkac.plot.scalars import choose, true_values
from feynkac.plot.sources import wrong_kind

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation

_MILLISECONDS_PER_FRAME = 200


def animate_posterior(
    fit: Fit,
    *,
    names: str | Iterable[str] | None = None,
    prior: Mapping[str, Any] | bool = True,
    truth: Mapping[str, Any] | None = None,
    n_bins: int = 30,
    n_frames: int = 50,
    ax: Any = None,
) -> "FuncAnimation":
    """An animation of the histograms of `posterior` as the data arrives.

    Save it with its ``save("posterior.gif")``, or show it in a notebook with
    ``IPython.display.HTML(animation.to_jshtml())``.

    Parameters
    ----------
    fit
        From ``SMC2(..., keep_history=True)``.
    n_frames
        The most frames. They are evenly spaced, and the last shows the last step.
    names, prior, truth, n_bins, ax
        As for `posterior`.

    Examples
    --------
    >>> import feynkac as fk
    >>> from feynkac import distributions as dist
    >>> prior = {"mu": dist.Normal(0, 1), "rho": 0.9, "sigma": 0.2}
    >>> model, y = fk.models.StochasticVolatility, [0.3, -1.2]
    >>> fit = fk.SMC2(model, prior, y, n_theta=200, keep_history=True, rng=1).run()
    >>> fk.plot.animate_posterior(fit).to_jshtml().count("data:image/png")
    2
    """
    from matplotlib.animation import FuncAnimation

    if not isinstance(fit, Fit):
        raise wrong_kind(fit, "the Fit that SMC2 returns")
    if fit.history is None:
        raise ValueError(
            "The animation needs the posterior of every step. Pass the result of "
            "SMC2(..., keep_history=True).run()."
        )
    history, dates, scalars = fit.history, fit.index, choose(fit.posterior.draws, names)
    count = min(whole_number("n_frames", n_frames), len(history))
    steps = (np.arange(1, count + 1) * len(history) // count - 1).tolist()
    frames = {t: [histogram(history[t], scalar, n_bins) for scalar in scalars] for t in steps}
    values, backdrop = true_values(truth, fit.posterior.draws, scalars), Backdrop(fit, prior)
    axes, bars = canvas.side_by_side(ax, len(scalars)), []
    for i, (panel, scalar) in enumerate(zip(axes, scalars, strict=True)):
        # The horizontal scale stays put, so that the posterior is seen to narrow.
        reached = np.concatenate([frame[i][0] for frame in frames.values()])
        edges, heights = frames[steps[0]][i]
        is_whole = fit.checked_prior.parameter(scalar.name).is_whole
        ends = (reached.min() + is_whole / 2, reached.max() - is_whole / 2)
        bars.append(panel.stairs(heights, edges, fill=True, alpha=0.5, label="posterior"))
        backdrop.draw(panel, scalar, bins.edges_between(*ends, n_bins, is_whole=is_whole))
        if values[i] is not None:
            panel.axvline(values[i], label="truth", **canvas.TRUTH)
        panel.update_datalim([(reached.min(), 0), (reached.max(), 0)])
        panel.autoscale_view()
        panel.set(xlabel=scalar.label, yticks=[])
    axes[0].set_ylabel("density")
    canvas.add_legend(axes[0], loc="upper left")

    def show(t: int) -> list[Any]:
        for panel, bar, (edges, heights) in zip(axes, bars, frames[t], strict=True):
            bar.set_data(heights, edges)
            panel.set_ylim(0, 1.35 * heights.max())
        axes[0].figure.suptitle(f"Data up to {str(dates[t]).removesuffix(' 00:00:00')}")
        return bars

    show(steps[0])
    figure = axes[0].figure.figure  # the whole figure, if the axes are in a part of one
    return FuncAnimation(figure, show, frames=steps, interval=_MILLISECONDS_PER_FRAME)
