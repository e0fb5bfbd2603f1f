"""Maps between a parameter's support and the whole real line, where proposals are made."""

import numpy as np

from feynkac.arrays import Floats, as_numpy

_FAR = 700.0  # where a draw lands that has been rounded onto the edge of its support


def constrain(u: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The values in (`low`, `high`) for the points `u`, and log |d value / d u|.

    The map is logistic between two bounds, exponential from one, and the identity otherwise.
    """
    low, high = as_numpy(low), as_numpy(high)
    if low.size > 1 or high.size > 1:
        each = map(constrain, u.T, *np.broadcast_arrays(low, high))
        values, log_slopes = (np.stack(part, axis=-1) for part in zip(*each, strict=True))
        return values, log_slopes
    low, high = low.item(), high.item()
    if low == -np.inf and high == np.inf:
        return u, 0 * u
    if low == -np.inf or high == np.inf:
        return low + np.exp(u) if high == np.inf else high - np.exp(u), u
    if low == high:  # a point, such as a law that its parents have squeezed shut
        return low + 0 * u, 0 * u
    # Measured from the nearer bound, a value keeps its digits where it matters.
    distance, width = np.abs(u), high - low
    log_total = np.log1p(np.exp(-distance))
    gap = width * np.exp(-distance - log_total)
    return np.where(u < 0, low + gap, high - gap), np.log(width) - distance - 2 * log_total


def unconstrain(value: Floats, low: Floats, high: Floats) -> Floats:
    """The inverse of `constrain`."""
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    with np.errstate(all="ignore"):
        above, below = np.log(value - low), np.log(high - value)
        u = np.where(has_low & has_high, above - below, np.where(has_low, above, below))
    return np.where(has_low | has_high, np.clip(u, -_FAR, _FAR), value)
