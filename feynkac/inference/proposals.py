"""Proposals for the parameters, fitted to a cloud of them: the samplers' own, or a user's."""

import copy
from typing import NamedTuple, TypeAlias

import numpy as np

from feynkac.arrays import Floats, Indices, read_only
from feynkac.errors import ModelError
from feynkac.inference import proposing
from feynkac.inference.clusters import covering_mixture, find_clusters
from feynkac.inference.funnels import Funnel, fit_funnel
from feynkac.inference.mixtures import Mixture, Proposed
from feynkac.weights import effective_size

_DEGREES_OF_FREEDOM = 5.0
_WIDEST = 1e150  # whose square is still finite
_MIN_POINTS_PER_DIMENSION, _N_FOLDS = 6, 4
_DEFENSIVE_SHARE, _DEFENSIVE_WIDENING = 0.25, 1.4


class Ellipsoid(NamedTuple):
    """A cloud's mean and Cholesky factor in the unconstrained space.

    It is carried from one fit to the next, so it still has a size when the cloud has collapsed.
    """

    mean: Floats
    factor: Floats

    @classmethod
    def around(cls, u: Floats) -> "Ellipsoid":
        """A first guess from prior draws, which may have heavy tails or be very few."""
        u = np.nan_to_num(u).clip(-_WIDEST, _WIDEST)
        low, middle, high = np.quantile(u, [0.16, 0.5, 0.84], axis=0)
        return cls(middle, np.diag(np.where(high > low, (high - low) / 2, 1.0)))

    def refitted(self, u: Floats, weights: Floats | None = None) -> "Ellipsoid":
        """The weighted mean and covariance of `u`.

        Some of the old variance is added, as much as a quarter if the points have collapsed to
        one, so the covariance is always positive definite and shrinks no faster than is known.
        """
        if not u.shape[1]:
            return self
        u, weights = _distinct(u, weights)
        mean = np.einsum("i,ij->j", weights, u)
        gaps = np.ascontiguousarray((u - mean).T)
        covariance = np.einsum("ai,bi->ab", gaps * weights, gaps)
        old = np.square(self.factor).sum(axis=1) / (4 * effective_size(weights) ** 2)
        floor = old + 1e-12 * covariance.diagonal() + 1e-300
        return Ellipsoid(mean, np.linalg.cholesky(covariance + np.diag(floor)))

    def distances(self, u: Floats) -> Floats:
        """The squared Mahalanobis distance of each point from the mean."""
        whitened = np.einsum("jk,ik->ij", np.linalg.inv(self.factor), u - self.mean)
        return np.square(whitened).sum(axis=1)

    def student(self) -> Mixture:
        """The Student law of this centre and shape."""
        mean, factor = (np.array(each[None], order="C") for each in self)
        return Mixture(np.ones(1), mean, factor, np.full(1, _DEGREES_OF_FREEDOM))

    def draw(self, u: Floats, rng: np.random.Generator) -> Proposed:
        """One proposal from each row of `u`: half random walks, and half Student draws."""
        return self.student().draw(u, rng, 0.5)


Proposal = Ellipsoid
"""The ellipsoid's name where it serves as a proposal by itself. Users subclass `fk.Proposal`."""


class Fitted(NamedTuple):
    """The samplers' own proposal: a mixture, perhaps in the coordinates of a funnel.

    A share `independent` of the proposals are draws from it, and the rest are random walks, whose
    scale goes down to `shortest` times the usual one.
    """

    mixture: Mixture
    funnel: Funnel | None = None
    independent: float = 0.85
    shortest: float = 0.2

    @classmethod
    def to(cls, u: Floats, weights: Floats | None, ellipsoid: Ellipsoid) -> "Fitted":
        """The best fit to a cloud. One with few distinct points gets `ellipsoid`'s Student law."""
        return _fit(u, weights, ellipsoid, 1)[0]

    def draw(self, u: Floats, rng: np.random.Generator) -> Proposed:
        """One proposal from each row of `u`."""
        if self.funnel is None:
            return self.mixture.draw(u, rng, self.independent, self.shortest)
        z, backward = self.funnel.straighten(u)
        z, log_ratio, is_independent, log_density = self.mixture.draw(
            z, rng, self.independent, self.shortest
        )
        new, forward = self.funnel.restore(z)
        log_density += forward[is_independent]
        return Proposed(new, log_ratio + backward - forward, is_independent, log_density)

    def defended(self) -> "Fitted":
        """With more of the first, widest component.

        A chain sticks where the fit is too thin. So does a θ-particle whose likelihood is noisy,
        which gets too few moves to fill such a tail in any other way.
        """
        shares, means, factors, freedoms = (each.copy() for each in self.mixture)
        if len(shares) > 1:
            shares *= (1 - _DEFENSIVE_SHARE) / shares[1:].sum()
            shares[0] = _DEFENSIVE_SHARE
            factors[0] *= _DEFENSIVE_WIDENING
        return self._replace(mixture=Mixture(shares, means, factors, freedoms))

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """`n` independent draws, and the log-density of each."""
        drawn = self._replace(independent=1.0).draw(np.tile(self.mixture.means[0], (n, 1)), rng)
        return drawn.u, drawn.log_density

    def log_density(self, u: Floats) -> Floats:
        """The log-density of the independent draws at each row of `u`."""
        if self.funnel is None:
            return self.mixture.log_density(u)
        z, log_jacobian = self.funnel.straighten(u)
        return self.mixture.log_density(z) + log_jacobian


class CrossFitted(NamedTuple):
    """Fits that each leave out one fold of a cloud, and move just that fold's particles.

    A proposal that was fitted to a particle makes it look more ordinary than it is. Particles
    in the tails then leave too readily, and the cloud grows too narrow.
    """

    fits: list[Fitted]
    rows: list[Indices]

    @classmethod
    def to(cls, u: Floats, weights: Floats, ellipsoid: Ellipsoid, movers: Floats) -> "CrossFitted":
        """Fit to the cloud `u`, in order to move `movers`, which are copies of its points."""
        fits = _fit(u, weights, ellipsoid, _N_FOLDS)
        folds = _folds(movers, len(fits))
        return cls(fits, [np.flatnonzero(folds == k) for k in range(len(fits))])

    def draw(self, u: Floats, rng: np.random.Generator) -> Proposed:
        """One proposal from each row of `u`, which is where the movers now are."""
        n = len(u)
        new, log_ratio, is_independent = np.empty(u.shape), np.empty(n), np.empty(n, bool)
        log_density = np.empty(n)
        for fit, rows in zip(self.fits, self.rows, strict=True):
            drawn = fit.draw(u.take(rows, axis=0), rng)
            new[rows], log_ratio[rows], is_independent[rows] = drawn[:3]
            log_density[rows[drawn.is_independent]] = drawn.log_density
        return Proposed(new, log_ratio, is_independent, log_density[is_independent])


class Supplied(NamedTuple):
    """A fitted copy of a user's proposal, whose answers are checked."""

    proposal: proposing.Proposal

    @classmethod
    def to(cls, u: Floats, weights: Floats | None, given: proposing.Proposal) -> "Supplied":
        """Fit a copy of `given` to a cloud."""
        weights = np.full(len(u), 1 / len(u)) if weights is None else weights
        proposal = copy.copy(given)
        returned = proposal.fit(u[weights > 0], weights[weights > 0])  # type: ignore[func-returns-value]
        if returned is not None and returned is not proposal:
            raise ModelError(
                f"{type(given).__name__}.fit must set attributes of self, but it returned "
                f"{returned!r}."
            )
        return cls(proposal)

    def draw(self, u: Floats, rng: np.random.Generator) -> Proposed:
        """One proposal from each row of `u`."""
        drawn, method = self.proposal.draw(read_only(u), rng), type(self.proposal).__name__
        if not isinstance(drawn, tuple) or len(drawn) != 2:
            raise ModelError(f"{method}.draw must return a pair: the points and their log ratios.")
        new, log_ratio = (np.array(each, float) for each in drawn)
        if new.shape != u.shape or log_ratio.shape not in ((), (len(u),)):
            raise ModelError(
                f"{method}.draw must return points of shape {u.shape} and a log ratio for each "
                f"row, but the shapes were {new.shape} and {log_ratio.shape}."
            )
        if np.isnan(new).any() or np.isnan(log_ratio).any():
            raise ModelError(f"{method}.draw returned NaN. Check what its fit has estimated.")
        return Proposed(new, log_ratio, np.zeros(len(u), bool), np.empty(0))


Kernel: TypeAlias = Fitted | CrossFitted | Supplied


def as_proposal(given: object) -> proposing.Proposal | None:
    """The option ``proposal=``, if it is valid."""
    if given is None or isinstance(given, proposing.Proposal):
        return given
    raise TypeError(f"proposal must be an instance of a subclass of fk.Proposal, not {given!r}.")


def _fit(u: Floats, weights: Floats | None, ellipsoid: Ellipsoid, n_folds: int) -> list[Fitted]:
    """For each fold, a fit to the others; or a single fit to the whole cloud."""
    plain = [Fitted(ellipsoid.student(), independent=0.5 if u.shape[1] else 0.0)]
    u, weights = _distinct(u, weights)
    if effective_size(weights) < _MIN_POINTS_PER_DIMENSION * (u.shape[1] + 1):
        return plain
    folds = _folds(u, n_folds)
    with np.errstate(all="ignore"):
        try:
            z, chances, funnel = _find_shape(u, weights)
        except np.linalg.LinAlgError:  # a prior's tails can overflow a variance
            return plain
        kept = [weights * (folds != k) for k in range(n_folds)] if n_folds > 1 else [weights]
        mixtures = [covering_mixture(z, each, chances) for each in kept]
    if not all(np.isfinite(part).all() for mixture in mixtures for part in mixture):
        return plain
    return [Fitted(each.stretched(funnel.neck) if funnel else each, funnel) for each in mixtures]


def _find_shape(u: Floats, weights: Floats) -> tuple[Floats, Floats, Funnel | None]:
    """The points in the best coordinates, their clusters there, and the funnel that gives those."""
    clusters = find_clusters(u, weights)
    if found := fit_funnel(u, weights):
        funnel, penalty = found
        z, log_jacobian = funnel.straighten(u)
        straight = find_clusters(z, weights)
        if straight.score + (weights * log_jacobian).sum() - penalty > clusters.score:
            return z, straight.chances, funnel
    return u, clusters.chances, None


def _folds(u: Floats, count: int) -> Indices:
    """A fold for each point, from its sum's low digits, so that copies are in the same fold."""
    return (u.sum(axis=1).view(np.int64) >> 16) % count


def _distinct(u: Floats, weights: Floats | None) -> tuple[Floats, Floats]:
    """The distinct rows of `u` that have weight, each with the joint weight of its copies."""
    weights = np.ones(len(u)) if weights is None else weights
    u, weights = u[weights > 0], weights[weights > 0]
    _, first, copies = np.unique(u.sum(axis=1), return_index=True, return_inverse=True)
    return u[first], np.bincount(copies, weights) / weights.sum()
