"""Pictures of results, on matplotlib, which is imported when the first one is drawn.

Each function draws on the axes given as ``ax``, or on a new figure, and returns them. Time is
shown by the data's dates.
"""

from feynkac.plot.animation import animate_posterior
from feynkac.plot.bands import forecast, states
from feynkac.plot.histograms import pairs, posterior
from feynkac.plot.particles import ess, filtering_density, genealogy
from feynkac.plot.profiles import profile
from feynkac.plot.progressions import parameters, traces

__all__ = [
    "animate_posterior",
    "ess",
    "filtering_density",
    "forecast",
    "genealogy",
    "pairs",
    "parameters",
    "posterior",
    "profile",
    "states",
    "traces",
]
