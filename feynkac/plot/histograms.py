"""The posterior of the parameters, one at a time and in pairs."""

import functools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from feynkac.arrays import Floats
from feynkac.inference import Fit, Posterior
from feynkac.inference.prior_laws import FixedLaw
from feynkac.inference.priors import Prior
from feynkac.plot import bins, canvas
from feynkac.plot.scalars import Scalar, choose, posterior_of, true_values
from feynkac.resampling import systematic

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_N_PRIOR_DRAWS = 20_000
_MAX_DOTS = 2000
_PRIOR: dict[str, Any] = {"color": "0.3", "linewidth": 1.3, "label": "prior"}


def posterior(
    source: Fit | Posterior,
    *,
    names: str | Iterable[str] | None = None,
    prior: Mapping[str, Any] | bool = True,
    truth: Mapping[str, Any] | None = None,
    n_bins: int = 30,
    label: str = "posterior",
    color: Any = None,
    ax: Any = None,
) -> np.ndarray:
    """A histogram of each parameter's posterior, with its prior's density. Returns the axes.

    Parameters
    ----------
    source
        A `~feynkac.Fit` or a `~feynkac.Posterior`.
    names
        Which parameters, or components such as ``"beta[0]"``; by default all.
    prior
        A fit's own is drawn unless this is `False`. For a `~feynkac.Posterior`, pass the mapping.
    truth
        Values to mark, by name.
    n_bins
        The most bins in a histogram.
    label, color
        To tell several posteriors apart.
    ax
        One axes for each histogram; by default those of a new figure.

    Examples
    --------
    >>> import feynkac as fk
    >>> from feynkac import distributions as dist
    >>> prior = {"mu": dist.Normal(0, 1), "rho": 0.9, "sigma": dist.Gamma(2, 0.1)}
    >>> fit = fk.SMC2(fk.models.StochasticVolatility, prior, [0.3, -1.2], n_theta=200, rng=1).run()
    >>> [ax.get_xlabel() for ax in fk.plot.posterior(fit)]
    ['mu', 'sigma']
    """
    found = posterior_of(source)
    scalars, backdrop = choose(found.draws, names), Backdrop(source, prior)
    values, axes = true_values(truth, found.draws, scalars), canvas.side_by_side(ax, len(scalars))
    for panel, scalar, value in zip(axes, scalars, values, strict=True):
        edges, heights = histogram(found, scalar, n_bins)
        # Unlike lines, stairs do not take the next colour by themselves.
        shade = f"C{sum(each.get_fill() for each in panel.patches)}" if color is None else color
        panel.stairs(heights, edges, fill=True, alpha=0.5, label=label, color=shade)
        backdrop.draw(panel, scalar, edges)
        if value is not None:
            panel.axvline(value, label="truth", **canvas.TRUTH)
        panel.set_xlabel(scalar.label)
        panel.locator_params(axis="x", nbins=4)
    axes[0].set_ylabel("density")
    canvas.add_legend(axes[0])
    return axes


def pairs(
    source: Fit | Posterior,
    *,
    names: str | Iterable[str] | None = None,
    prior: Mapping[str, Any] | bool = True,
    truth: Mapping[str, Any] | None = None,
    n_bins: int = 30,
    ax: Any = None,
) -> np.ndarray:
    """Histograms on the diagonal and, below it, the draws of each pair. Returns the axes.

    The draws are resampled by their weights, to at most 2000. The parameters are those of
    `posterior`, except that `ax` is a square array.

    Examples
    --------
    >>> import feynkac as fk
    >>> from feynkac import distributions as dist
    >>> prior = {"mu": dist.Normal(0, 1), "rho": 0.9, "sigma": dist.Gamma(2, 0.1)}
    >>> fit = fk.SMC2(fk.models.StochasticVolatility, prior, [0.3, -1.2], n_theta=200, rng=1).run()
    >>> fk.plot.pairs(fit).shape
    (2, 2)
    """
    found = posterior_of(source)
    scalars = choose(found.draws, names)
    values, k = true_values(truth, found.draws, scalars), len(scalars)
    axes = canvas.panels(ax, (k, k), (0.8 + 2.1 * k, 0.6 + 1.9 * k), sharex="col")
    labels = [scalar.label for scalar in scalars]
    posterior(source, names=labels, prior=prior, truth=truth, n_bins=n_bins, ax=axes.diagonal())
    rows = systematic(found.weights, min(len(found.weights), _MAX_DOTS), rng=0)
    dots = [scalar.within(found.draws)[rows] for scalar in scalars]
    for (i, j), panel in np.ndenumerate(axes):
        if i > j:
            panel.plot(dots[j], dots[i], ".", markersize=5, alpha=0.4, markeredgewidth=0)
            if values[i] is not None and values[j] is not None:
                panel.plot(values[j], values[i], "+", color="black", markersize=10)
        if i < j:
            panel.set_axis_off()
        panel.set_xlabel(labels[j] if i == k - 1 else "")
        panel.set_ylabel("density" if i == j else labels[i] if j == 0 else "")
    if k > 1:  # an empty panel has more room for the legend than a histogram
        axes[0, 0].get_legend().remove()
        axes[0, 1].legend(*axes[0, 0].get_legend_handles_labels(), loc="upper left")
    return axes


def histogram(posterior: Posterior, scalar: Scalar, n_bins: int) -> tuple[Floats, Floats]:
    """The edges and the heights of the histogram of one scalar."""
    draws, weights = scalar.within(posterior.draws), posterior.weights
    is_whole = bool((draws == np.rint(draws)).all())
    low, high = bins.reach(draws, weights)
    edges = bins.edges_between(low, high, n_bins, is_whole=is_whole)
    return edges, bins.density(draws, weights, edges)


class Backdrop:
    """The marginal densities of the prior, if there is one to draw."""

    def __init__(self, source: Fit | Posterior, prior: Mapping[str, Any] | bool) -> None:
        if isinstance(prior, bool):
            self._prior = source.checked_prior if prior and isinstance(source, Fit) else None
        else:
            self._prior = Prior(prior)

    def draw(self, ax: "Axes", scalar: Scalar, edges: Floats) -> None:
        """Draw the density between the `edges`: exactly if it has a formula, else from draws."""
        if self._prior is None or scalar.name not in self._prior.names:
            return
        parameter = self._prior.parameter(scalar.name)
        if isinstance(parameter.law, FixedLaw) and not (parameter.shape or parameter.is_whole):
            x = np.linspace(edges[0], edges[-1], 201)
            with np.errstate(all="ignore"):
                ax.plot(x, np.exp(parameter.law.law.logpdf(x)), **_PRIOR)
        else:
            heights = bins.density(scalar.within(self._draws), np.ones(_N_PRIOR_DRAWS), edges)
            ax.stairs(heights, edges, baseline=None, **_PRIOR)

    @functools.cached_property
    def _draws(self) -> dict[str, np.ndarray]:
        assert self._prior is not None
        points = self._prior.draw(_N_PRIOR_DRAWS, np.random.default_rng(0))
        return self._prior.by_name(points.values)
