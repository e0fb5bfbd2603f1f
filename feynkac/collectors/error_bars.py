"""Standard errors from a single run, by Chan and Lai's genealogy estimator with an adaptive lag.

Particles that descend from one member of an earlier generation form a family, and families are
nearly independent, so the spread of their contributions estimates the Monte Carlo variance. On
a long series all particles come to share one ancestor. So only the last few generations are
followed, and when the oldest is dropped, the variance that it alone explained is banked.
"""

import math
from typing import Any

import attrs
import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.collectors.ancestry import Ancestry
from feynkac.collectors.base import Collected, RecursiveCollector, Values
from feynkac.weights import weighted_moments

_MAX_GENERATIONS = 16
_MIN_FAMILIES = 10


@attrs.frozen
class ErrorBars(RecursiveCollector):
    """Monte Carlo standard errors of log Z (``"log_z_error"``) and of the filtered mean.

    The latter, ``"mean_error"``, is shaped as the state. Both are too small when the weights
    collapse, and with fewer than a few hundred particles.

    Examples
    --------
    >>> import feynkac as fk
    >>> model = fk.models.StochasticVolatility(mu=-1, rho=0.95, sigma=0.15)
    >>> x, y = model.simulate(100, rng=1)
    >>> smc = fk.SMC(fk.Bootstrap(model, y), n_particles=1000, collectors=[ErrorBars()], rng=2)
    >>> bool(smc.run().summaries["log_z_error"][-1] < 0.3)
    True
    """

    def _update(self, smc: Collected, ancestry: Ancestry, memory: Any) -> tuple[Values, Any]:
        weights, n = smc.weights, len(smc.weights)
        # For each generation followed: every particle's family, and each family's expected
        # share had its weights all been 1, which moves with the luck of resampling.
        banked, generations = memory or (0.0, [_new_generation(n)])
        if smc.step.resampled:
            ancestors, chances = ancestry.ancestors, ancestry.chances
            luck = np.bincount(ancestors, minlength=n) / n - chances
            is_distinct = _effective_families(generations[-1][0], chances) < n / 2
            generations = [
                (family[ancestors], share + np.bincount(family, luck, n))
                for family, share in generations
            ] + [_new_generation(n)] * is_distinct
        enough = max(_MIN_FAMILIES, math.sqrt(n))
        while len(generations) > 2 and (
            len(generations) > _MAX_GENERATIONS
            or _effective_families(generations[0][0], weights) < enough
        ):
            banked += _variance(generations[0], weights) - _variance(generations[1], weights)
            generations = generations[1:]
        family = generations[0][0]
        x = ancestry.after.cloud[1 : 1 + ancestry.after.layout.n_components, :n].T
        gaps = np.where(weights[:, None] > 0, x - weighted_moments(weights, x)[0], 0.0)
        spread = [np.square(np.bincount(family, weights * gap)).sum() for gap in gaps.T]
        values = {
            "log_z_error": math.sqrt(max(banked, 0.0) + _variance(generations[0], weights)),
            "mean_error": np.sqrt(spread).reshape(smc.particles.shape[1:]),
        }
        return values, (banked, generations)


def _new_generation(n: int) -> tuple[Indices, Floats]:
    return np.arange(n), np.full(n, 1 / n)


def _effective_families(family: Indices, weights: Floats) -> float:
    return float(1 / np.square(np.bincount(family, weights)).sum())


def _variance(generation: tuple[Indices, Floats], weights: Floats) -> float:
    """The variance of log Z that has arisen since this generation."""
    family, share = generation
    return float(np.square(np.bincount(family, weights, len(share)) - share).sum())
