"""The picture of a profile likelihood."""

from typing import TYPE_CHECKING

import numpy as np

from feynkac.inference import Profile
from feynkac.plot import canvas
from feynkac.plot.sources import wrong_kind

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def profile(profile: Profile, *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
    """A profile's points and smooth curve, with the confidence interval. Returns the axes.

    Examples
    --------
    >>> import functools
    >>> import feynkac as fk
    >>> level = functools.partial(fk.models.LocalLevel, initial_mean=1000, initial_sd=300)
    >>> found = fk.profile_likelihood(level, {"state_sd": 50}, fk.datasets.nile(),
    ...                               "observation_sd", range(90, 160, 10), inner=fk.Kalman)
    >>> fk.plot.profile(found).get_xlabel()
    'observation_sd'
    """
    if not isinstance(profile, Profile):
        raise wrong_kind(profile, "what profile_likelihood returns")
    (low, high), curve = profile.interval(level), profile.curve()
    ax, shown = canvas.one_panel(ax), np.isfinite(profile.log_likelihoods)
    values, heights = profile.values[shown], profile.log_likelihoods[shown]
    ax.errorbar(values, heights, profile.log_likelihood_errors[shown], fmt=".", color="0.35")
    (line,) = ax.plot(curve.grid, curve.heights)
    label = f"{100 * level:g} %: {low:.4g} to {high:.4g}"
    ax.axvspan(low, high, color=line.get_color(), alpha=0.15, linewidth=0, label=label)
    ax.axhline(curve.threshold(level), color=line.get_color(), linestyle=":", linewidth=1)
    ax.set(xlabel=profile.name, ylabel="profile log-likelihood")
    canvas.add_legend(ax)
    return ax
