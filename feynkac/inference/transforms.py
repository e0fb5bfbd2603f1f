"""Maps between a parameter's support and the whole real line, where proposals are made."""

from typing import Any

import numpy as np

from feynkac.arrays import Floats

_FAR = 700.0  # where a draw lands that has been rounded onto the edge of its support


def constrain(u: Floats, low: Any, high: Any) -> tuple[Floats, Floats]:
    """The values in (`low`, `high`) for the points `u`, and log |d value / d u|.

    The map is logistic between two bounds, exponential from one, and the identity otherwise.
    """
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    if not (has_low | has_high).any():
        return u, np.zeros_like(u)
    with np.errstate(all="ignore"):
        log_below, log_above = -np.logaddexp(0, -u), -np.logaddexp(0, u)
        width = high - low
        between = np.where(u < 0, low + width * np.exp(log_below), high - width * np.exp(log_above))
        beyond = np.where(has_low, low + np.exp(u), np.where(has_high, high - np.exp(u), u))
        has_both = has_low & has_high
        log_slope = np.where(
            has_both, np.log(width) + log_below + log_above, u * (has_low | has_high)
        )
    return np.where(has_both, between, beyond), log_slope


def unconstrain(value: Floats, low: Any, high: Any) -> Floats:
    """The inverse of `constrain`."""
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    with np.errstate(all="ignore"):
        above, below = np.log(value - low), np.log(high - value)
        u = np.where(has_low & has_high, above - below, np.where(has_low, above, below))
    return np.where(has_low | has_high, np.clip(u, -_FAR, _FAR), value)
