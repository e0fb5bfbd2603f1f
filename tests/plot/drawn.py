"""Models to plot, and readers of what was drawn."""

import numpy as np

import feynkac as fk

NILE = fk.datasets.nile()
LEVEL = fk.models.LocalLevel(38, 123, initial_mean=1000, initial_sd=300)


def regression(noise, start):
    regressors = np.column_stack([np.ones(12), np.linspace(0, 1, 12)])
    return fk.models.DynamicRegression(regressors, 0.1, noise, start, 0.5)


def artist(ax, label):
    (found,) = [each for each in ax.get_children() if each.get_label() == label]
    return found


def band(ax, label):
    """The lower and the upper edge of a band."""
    x, y = artist(ax, label).get_paths()[0].vertices.T
    return np.array([[y[x == place].min(), y[x == place].max()] for place in np.unique(x)]).T


def quantiles(values, weights, levels):
    return np.quantile(values, levels, weights=weights, axis=-1, method="inverted_cdf")


def ticks(ax):
    ax.figure.canvas.draw()
    return {tick.get_position()[0]: tick.get_text() for tick in ax.get_xticklabels()}
