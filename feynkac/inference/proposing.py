"""The class that users subclass to choose how parameters are proposed."""

from abc import ABC, abstractmethod

import numpy as np

from feynkac.arrays import Floats


class Proposal(ABC):
    r"""How a sampler proposes parameters. Subclass it, and pass an instance as ``proposal=``.

    A move from u to u′ is accepted with probability

    .. math:: 1 \wedge \frac{\pi(u')}{\pi(u)} \, \frac{q(u \mid u')}{q(u' \mid u)},

    where the sampler supplies the target π and `draw` the second ratio.

    A point u is a row with one column for each learned number, in the prior's order, except that
    a parameter comes after those on which its prior depends. Every real value is allowed: a
    bounded parameter appears as its logarithm or logit, and a whole number is rounded afterwards.

    Examples
    --------
    >>> import numpy as np
    >>> import feynkac as fk
    >>> from feynkac import distributions as dist
    >>> class Walk(fk.Proposal):
    ...     def fit(self, u, weights):
    ...         mean = np.average(u, axis=0, weights=weights)
    ...         self.sd = np.sqrt(np.average((u - mean) ** 2, axis=0, weights=weights))
    ...
    ...     def draw(self, u, rng):
    ...         return u + self.sd * rng.standard_normal(u.shape), 0.0
    >>> prior = {"state_sd": dist.Uniform(0, 200), "observation_sd": dist.Uniform(0, 400),
    ...          "initial_mean": 1000, "initial_sd": 300}
    >>> sampler = fk.TemperedSMC(fk.models.LocalLevel, prior, fk.datasets.nile(), inner=fk.Kalman,
    ...                          proposal=Walk(), rng=1)
    >>> round(sampler.run().posterior.mean["observation_sd"], -1)
    120.0
    """

    def fit(self, u: Floats, weights: Floats) -> None:  # noqa: B027
        """Adapt to a weighted cloud of points by setting attributes. By default, do nothing.

        It is called before `draw`, each time on a new shallow copy of the instance that was
        passed to the sampler. The SMC samplers call it at each rejuvenation, and chains during
        the warm-up.

        Parameters
        ----------
        u
            The points, one a row.
        weights
            Their weights, which are positive and sum to 1.
        """

    @abstractmethod
    def draw(self, u: Floats, rng: np.random.Generator) -> tuple[Floats, Floats | float]:
        """Propose a point u′ from each row of `u`, with `rng` as the only source of randomness.

        Returns
        -------
        new : numpy.ndarray
            The proposed points, shaped as `u` is.
        log_ratio : numpy.ndarray or float
            log q(u | u′) − log q(u′ | u) for each row, which is 0 for a symmetric proposal.
        """
