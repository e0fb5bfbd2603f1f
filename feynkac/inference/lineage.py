"""Monte Carlo errors of the θ-particles, from who descends from whom.

Particles with a recent ancestor in common are dependent, unless the moves have mixed them, and
those without are nearly independent. So an estimate's variance is the sum, over families, of the
square of each family's contribution to its error. Families are formed at each of the last few
resamplings, and the largest variance is taken.
"""

from typing import NamedTuple

import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.weights import effective_size, weighted_moments

_DEPTH = 4
_FEWEST, _LEAST_SHARE = 10, 0.03


def has_collapsed(ess: Floats | float, n: int) -> np.ndarray:
    """Whether so few of `n` particles have weight that they cannot show their own error."""
    return np.less(ess, min(_FEWEST, _LEAST_SHARE * n))


class Lineage(NamedTuple):
    """Row k of `ancestors` has each particle's ancestor k resamplings ago; row 0 is the particle.

    Row k of `gains` has, for each such ancestor, what it and its descendants have added to the
    log-evidence beyond their share, up to the last resampling.
    """

    ancestors: Indices
    gains: Floats

    @classmethod
    def unrelated(cls, n: int) -> "Lineage":
        """For `n` independent draws."""
        return cls(np.arange(n)[None], np.zeros((1, n)))

    def resampled(self, weights: Floats, chosen: Indices, kept: float) -> "Lineage":
        """After the particles `chosen` by `weights` have replaced the old ones.

        A share `kept` of the evidence's errors so far has survived its correction.
        """
        n, gains = len(weights), self.gains + self._by_family(weights - 1 / len(weights))
        return Lineage(
            np.vstack([np.arange(n), self.ancestors[:_DEPTH, chosen]]),
            np.vstack([np.zeros(n), kept * gains[:_DEPTH]]),
        )

    def evidence_variance(self, weights: Floats) -> float:
        """What weighting by `weights` adds to the variance of log Z, covariances included."""
        gains = self._by_family(weights - 1 / len(weights))
        least = float(has_collapsed(effective_size(weights), len(weights)))
        return float((gains * (gains + 2 * self.gains)).sum(axis=1).max(initial=least))

    def effective_sizes(self, weights: Floats, values: Floats) -> Floats:
        """For each column of `values`, how many independent draws would give as good a mean."""
        mean, variance = weighted_moments(weights, values)
        # Errors about an estimated mean are too small by this factor, as in a sample variance.
        freedom = 1 - np.square(self._by_family(weights)).sum(axis=1)
        sizes = np.full(len(mean), effective_size(weights))
        with np.errstate(all="ignore"):
            for j in np.flatnonzero(
                (np.ptp(values[weights > 0], axis=0) > 0) & (variance > 0) & (variance < np.inf)
            ):
                errors = np.where(weights > 0, weights * (values[:, j] - mean[j]), 0.0)
                squares = np.square(self._by_family(errors)).sum(axis=1)
                worst = (squares / freedom)[freedom > 0.2].max(initial=0.0)
                sizes[j] = min(sizes[j], max(variance[j] / worst, 1.0))
        return sizes

    def _by_family(self, terms: Floats) -> Floats:
        return np.array([np.bincount(row, terms, len(terms)) for row in self.ancestors])
