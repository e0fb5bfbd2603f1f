"""The running estimate of the log-evidence, and its correction at each rejuvenation.

The product of mean weights keeps every error it has ever made, and makes large ones when the
posterior moves to where few particles were. But a rejuvenation's independent proposals are also
importance samples of the current target, and so estimate the evidence afresh at no further cost.
The two estimates are averaged by their precisions.
"""

import math
from typing import NamedTuple

import numpy as np

from feynkac.arrays import Floats
from feynkac.weights import effective_size, normalise

_MIN_ESS = 20  # below this, importance weights say too little of their own variance
_CORRELATION = 3.0  # a few moves leave particles worth about a third as many independent ones


class Evidence(NamedTuple):
    """An estimate of log Z, and a rough variance that serves only to weigh it."""

    log_z: float = 0.0
    variance: float = 0.0

    def plus(self, increment: float) -> "Evidence":
        """After reweighting."""
        return Evidence(self.log_z + increment, self.variance)

    def rejuvenated(self, weights: Floats, log_importance: Floats) -> "Evidence":
        """After resampling by `weights`, given the log-weights of the independent proposals."""
        own = self.variance + _CORRELATION * _variance_of_log_mean(weights)
        if not own or not np.any(log_importance > -np.inf):
            return Evidence(self.log_z, own)
        importance, log_total = normalise(log_importance)
        if effective_size(importance) < _MIN_ESS:
            return Evidence(self.log_z, own)
        gain = own / (own + _variance_of_log_mean(importance))
        fresh = log_total - math.log(len(importance))
        return Evidence(self.log_z + gain * (fresh - self.log_z), (1 - gain) * own)


def _variance_of_log_mean(weights: Floats) -> float:
    return 1 / effective_size(weights) - 1 / len(weights)
