"""The running estimate of the log-evidence, and its correction at each rejuvenation.

The product of mean weights keeps every error it has ever made, and makes large ones when the
posterior moves to where few particles were. But a rejuvenation's independent proposals are also
importance samples of the current target, and so estimate the evidence afresh at no further cost.
"""

import math
from typing import NamedTuple

import numpy as np

from feynkac.arrays import Floats
from feynkac.weights import effective_size, normalise

_MIN_ESS = 20  # below this, importance weights say too little of their own variance
_MAX_EXCESS = 3.0  # an unbiased estimate exceeds Z by k nats with probability at most exp(−k)
_MAX_SDS = 3.0


class Evidence(NamedTuple):
    """An estimate of log Z, and its variance up to the last resampling."""

    log_z: float = 0.0
    variance: float = 0.0

    def plus(self, increment: float, variance: float = 0.0) -> "Evidence":
        """With a further term."""
        return Evidence(self.log_z + increment, self.variance + variance)

    def corrected(self, log_importance: Floats) -> tuple["Evidence", bool]:
        """This and a fresh importance estimate combined, and whether that showed this to lag.

        A fresh estimate with a fair ESS is averaged with this one by their precisions. One with
        a low ESS is heeded only if it is far the larger, which chance can hardly explain.
        """
        if not np.any(log_importance > -np.inf):
            return self, False
        weights, log_total = normalise(log_importance)
        ess, gap = effective_size(weights), log_total - math.log(len(weights)) - self.log_z
        own, fresh, lags = self.variance, 1 / ess - 1 / len(weights), gap > _MAX_EXCESS
        if ess < _MIN_ESS:
            return (Evidence(self.log_z + gap, 1 + fresh) if lags else self), lags
        if gap**2 > _MAX_SDS**2 * (own + fresh):  # the running variance has missed something
            own = gap**2
        gain = own / (own + fresh) if own else 0.0
        return Evidence(self.log_z + gain * gap, (1 - gain) * own), lags
