"""How the parameters moved: as the data arrived, or along chains."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from feynkac.inference import Fit
from feynkac.inference.iterated import Searches
from feynkac.plot import canvas
from feynkac.plot.marginals import Normal, Weighted
from feynkac.plot.scalars import Scalar, choose, true_values
from feynkac.plot.sources import wrong_kind
from feynkac.plot.timeline import Timeline


def parameters(
    fit: Fit,
    *,
    names: str | Iterable[str] | None = None,
    levels: Any = None,
    truth: Mapping[str, Any] | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Each parameter's posterior given the data up to each step. Returns the axes.

    Parameters
    ----------
    fit
        From `~feynkac.SMC2`. With ``keep_history=True`` the bands are quantiles; without, they are
        multiples of the standard deviation.
    levels
        As for `states`.
    names, truth, ax
        As for `posterior`.

    Examples
    --------
    >>> import feynkac as fk
    >>> from feynkac import distributions as dist
    >>> prior = {"mu": dist.Normal(0, 1), "rho": 0.9, "sigma": dist.Gamma(2, 0.1)}
    >>> fit = fk.SMC2(fk.models.StochasticVolatility, prior, [0.3, -1.2], n_theta=200, rng=1).run()
    >>> [ax.get_ylabel() for ax in fk.plot.parameters(fit)]
    ['mu', 'sigma']
    """
    if not isinstance(fit, Fit):
        raise wrong_kind(fit, "the Fit that SMC2 returns")
    if not fit.is_by_time:
        raise ValueError(
            "Only SMC2 learns as the data arrives. For this fit, see plot.posterior or plot.traces."
        )
    scalars, timeline = choose(fit.posterior.draws, names), Timeline.of(fit.index)
    outlines = [_through_time(fit, scalar).outline(levels) for scalar in scalars]
    values, axes = (
        true_values(truth, fit.posterior.draws, scalars),
        canvas.stacked(ax, len(scalars)),
    )
    for panel, outline in zip(axes, outlines, strict=True):
        outline.draw(panel, timeline, None, None)
    return _finish(axes, scalars, values, timeline.title)


def traces(
    fit: Fit | Searches,
    *,
    names: str | Iterable[str] | None = None,
    truth: Mapping[str, Any] | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Each chain's values of each parameter, with the warm-up shaded. Returns the axes.

    Parameters
    ----------
    fit
        From `~feynkac.PMMH` or `~feynkac.ParticleGibbs`. From `~feynkac.IteratedFiltering`, each
        search is drawn as a chain, under a first panel for the log-likelihood.
    names, truth, ax
        As for `posterior`.

    Examples
    --------
    >>> import feynkac as fk
    >>> from feynkac import distributions as dist
    >>> prior = {"state_sd": dist.Uniform(0, 5), "observation_sd": 1, "initial_mean": 0,
    ...          "initial_sd": 1}
    >>> chains = fk.PMMH(fk.models.LocalLevel, prior, [0.3, -1.2], inner=fk.Kalman,
    ...                  n_iterations=400, rng=1)
    >>> len(fk.plot.traces(chains.run())[0].lines)
    4
    """
    if isinstance(fit, Searches):
        return _searches(fit, names, truth, ax)
    if not isinstance(fit, Fit):
        raise wrong_kind(fit, "the Fit that PMMH or ParticleGibbs returns")
    if fit.posterior.n_chains is None:
        raise ValueError(
            "Only PMMH and ParticleGibbs have chains. For this fit, see plot.posterior or "
            "plot.parameters."
        )
    scalars, n_warmup = choose(fit.posterior.draws, names), int(fit.summaries["is_warmup"].sum())
    values, axes = (
        true_values(truth, fit.posterior.draws, scalars),
        canvas.stacked(ax, len(scalars)),
    )
    for panel, scalar in zip(axes, scalars, strict=True):
        panel.plot(scalar.within(fit.summaries), linewidth=0.7, alpha=0.8)
        if n_warmup:
            panel.axvspan(0, n_warmup, color="0.9", zorder=0, label="warm-up")
    return _finish(axes, scalars, values, "iteration")


def _searches(found: Searches, names: Any, truth: Any, ax: Any) -> np.ndarray:
    ends = {name: found.summaries[name][-1] for name in found.parameters}
    scalars = [Scalar("log_likelihood", ()), *choose(ends, names)]
    values, axes = true_values(truth, ends, scalars), canvas.stacked(ax, len(scalars))
    for panel, scalar in zip(axes, scalars, strict=True):
        panel.plot(scalar.within(found.summaries), linewidth=0.9, alpha=0.8)
    return _finish(axes, scalars, values, "iteration")


def _through_time(fit: Fit, scalar: Scalar) -> Weighted | Normal:
    if fit.history is None:
        mean, sd = scalar.within(fit.summaries, "_mean"), scalar.within(fit.summaries, "_sd")
        return Normal(mean, sd, is_exact=False)
    draws = np.array([scalar.within(posterior.draws) for posterior in fit.history])
    return Weighted(draws, np.array([posterior.weights for posterior in fit.history]))


def _finish(axes: Any, scalars: list[Scalar], values: list[float | None], title: str) -> np.ndarray:
    for panel, scalar, value in zip(axes, scalars, values, strict=True):
        if value is not None:
            panel.axhline(value, label="truth", **canvas.TRUTH)
        is_inner = panel is not axes[-1] and panel.get_shared_x_axes().joined(panel, axes[-1])
        panel.set(ylabel=scalar.label, xlabel="" if is_inner else title)
    canvas.add_legend(axes[0])
    return axes
