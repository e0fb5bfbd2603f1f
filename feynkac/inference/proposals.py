"""Proposals for the parameters, fitted to a cloud of them."""

import math
from typing import NamedTuple

import numpy as np

from feynkac.arrays import Floats
from feynkac.weights import effective_distinct

_DEGREES_OF_FREEDOM = 5


class Proposed(NamedTuple):
    """New points, and the log of each one's ratio of backward to forward proposal density.

    `log_density` is the proposal's own, for those points that were drawn independently.
    """

    u: Floats
    log_ratio: Floats
    is_independent: np.ndarray
    log_density: Floats


class Proposal(NamedTuple):
    """A mean and a Cholesky factor in the unconstrained space, and the proposals made from them."""

    mean: Floats
    factor: Floats

    @classmethod
    def around(cls, u: Floats) -> "Proposal":
        """A first guess from prior draws, which may have heavy tails or be very few."""
        low, middle, high = np.quantile(u, [0.16, 0.5, 0.84], axis=0)
        return cls(middle, np.diag(np.where(high > low, (high - low) / 2, 1.0)))

    def refitted(self, u: Floats, weights: Floats | None = None) -> "Proposal":
        """The weighted mean and covariance of `u`.

        Some of the old variance is added, as much as a quarter if the points have collapsed to
        one, so the covariance is always positive definite and shrinks no faster than is known.
        """
        weights = np.full(len(u), 1 / len(u)) if weights is None else weights
        if not u.shape[1]:
            return self
        u, weights = u[weights > 0], weights[weights > 0]
        mean = np.einsum("i,ij->j", weights, u)
        covariance = np.einsum("i,ij,ik->jk", weights, u - mean, u - mean)
        n_distinct = effective_distinct(u.sum(axis=1), weights)
        floor = (
            np.square(self.factor).sum(axis=1) / (4 * n_distinct**2) + 1e-12 * covariance.diagonal()
        )
        return Proposal(mean, np.linalg.cholesky(covariance + np.diag(floor + 1e-300)))

    def draw(self, u: Floats, rng: np.random.Generator, *, is_rough: bool = False) -> Proposed:
        """One proposal from each row of `u`.

        Half are random walks, of the scale that suits a Gaussian or somewhat less. The others
        are independent Student draws, which cross the posterior in one step when the fit is
        good. While the fit `is_rough`, all are walks, on a wide range of scales.
        """
        n, size = u.shape
        steps = np.einsum("jk,ik->ij", self.factor, rng.standard_normal((n, size)))
        shrinkage = (0.01 if is_rough else 0.3) ** rng.random((n, 1)) ** 2
        walks = u + 2.38 / math.sqrt(max(size, 1)) * shrinkage * steps
        if is_rough or not size:
            return Proposed(walks, np.zeros(n), np.zeros(n, bool), np.empty(0))
        is_independent = np.less(rng.random(n), 0.5)
        stretch = np.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM, (n, 1)))
        new = np.where(is_independent[:, None], self.mean + stretch * steps, walks)
        forward, backward = self._log_student(np.concatenate([new, u])).reshape(2, n)
        return Proposed(
            new, is_independent * (backward - forward), is_independent, forward[is_independent]
        )

    def distances(self, u: Floats) -> Floats:
        """The squared Mahalanobis distance of each point from the mean."""
        whitened = np.einsum("jk,ik->ij", np.linalg.inv(self.factor), u - self.mean)
        return np.square(whitened).sum(axis=1)

    def _log_student(self, u: Floats) -> Floats:
        nu, size = _DEGREES_OF_FREEDOM, len(self.mean)
        constant = (
            math.lgamma((nu + size) / 2) - math.lgamma(nu / 2) - size / 2 * math.log(nu * math.pi)
        )
        return (
            constant
            - np.log(self.factor.diagonal()).sum()
            - (nu + size) / 2 * np.log1p(self.distances(u) / nu)
        )
