"""Notices when rounding error decides what a Kalman filter returns.

With noise-free observations, a filter may recover the shocks by an unstable recursion, or meet a
variance too small for the digits of the data. Neither shows in the numbers themselves. So a twin
of the filter runs beside it, on laws that differ in their last bits, and the two are compared.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from feynkac.arrays import Floats
from feynkac.errors import DegeneracyWarning, warn
from feynkac.exact.tables import WEIGHTS

Scan: TypeAlias = Callable[[Floats, Floats, Floats], tuple[Floats, Floats]]
"""From the two stacks of tables and a belief to the beliefs and increments of some steps."""

# How far the twins' increments may differ: in nats, and as a share.
_NATS, _SHARE = 1e-3, 1e-6
_NUDGE = 8 * np.finfo(float).eps


def is_at_risk(initial: Floats, moves: Floats, sensors: Floats) -> bool:
    """Whether the model with these stacks of tables needs a twin.

    One with noise in every observation does not. Nor does one like an ARIMA model, whose single
    observation takes away no more uncertainty than each step's shock restores.
    """
    if sensors[:, :, WEIGHTS].all():
        return False
    is_single = len(moves) == len(sensors) == sensors.shape[1] == 1
    return not (is_single and initial[:, :, WEIGHTS].all() and moves[:, :, WEIGHTS].any())


class Twin:
    """A filter that follows another through the same steps, and warns once if they part."""

    def __init__(self, moves: Floats, sensors: Floats) -> None:
        self._tables = _nudged(moves), _nudged(sensors)
        self._latest: tuple[bytes, Floats] | None = None
        self._has_warned = False

    def follow(
        self, scan: Scan, start: int, belief: Floats, beliefs: Floats, increments: Floats
    ) -> None:
        """Take the steps by which the filter went from `belief` at `start` through `beliefs`."""
        if self._has_warned or not len(increments):
            return
        latest = self._latest
        is_in_step = start > 0 and latest is not None and latest[0] == belief.tobytes()
        own_beliefs, own = scan(*self._tables, latest[1] if latest and is_in_step else belief)
        agrees = np.isclose(own, increments[: len(own)], rtol=_SHARE, atol=_NATS)
        if agrees.all():
            # A twin that found a certain value impossible starts afresh from the filter.
            is_through = len(own) == len(increments)
            self._latest = (beliefs[-1].tobytes(), own_beliefs[-1].copy()) if is_through else None
            return
        warn(
            f"From step {start + agrees.argmin()} on, rounding error decides Kalman's "
            "log-likelihood, and perhaps its means. The noise-free observations ask for more "
            "digits than the data has, as in a non-invertible moving average with a known start. "
            "Give each observed component a little noise, such as an sd of 1e-6 times its size.",
            DegeneracyWarning,
        )
        self._has_warned = True


def _nudged(tables: Floats) -> Floats:
    """`tables` with each entry moved in its last bits, and not all in proportion."""
    return tables * (1 + _NUDGE * np.cos(np.arange(tables.size)).reshape(tables.shape))
