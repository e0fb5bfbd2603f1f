"""Fits a mixture to a weighted cloud, with as many components as the cloud can support.

A cluster is split in two, by the EM algorithm for Gaussians, for as long as the gain in
log-likelihood outweighs the further parameters. Several modes, a curved ridge and a skewed tail
each end up covered by a few components.
"""

import math
from typing import NamedTuple

import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.inference.mixtures import Mixture, weigh_components
from feynkac.native import native
from feynkac.weights import effective_size

PENALTY = 1.5
"""The log-likelihood that a parameter must gain. Akaike's 1 is too little for dependent points."""
_LEAST_GAIN = 0.02  # in the cloud's mean log-density; less would hardly raise the acceptance rate
_MAX_DEPTH, _PATIENCE = 6, 2
_SPLIT_ITERATIONS, _FINAL_ITERATIONS = 6, 6
_WIDE_SHARE, _WIDE_FREEDOM = 0.06, 4.0


class Clusters(NamedTuple):
    """Gaussians fitted to a cloud, and each one's chance of having made each point.

    `score` is the mean log-density of the cloud, less the penalty for the parameters.
    """

    shares: Floats
    means: Floats
    factors: Floats
    chances: Floats
    score: float


def find_clusters(u: Floats, weights: Floats) -> Clusters:
    """The clusters among the distinct points `u`."""
    whole = _fit(u, weights, np.ones((1, len(u))), 1)
    leaves, _ = _divide(u, weights / weights.sum(), whole, _MAX_DEPTH, _PATIENCE)
    if len(leaves) == 1:
        return whole
    members = np.zeros((len(leaves), len(u)))
    for k, rows in enumerate(leaves):
        members[k, rows] = 1.0
    return _fit(u, weights, members, _FINAL_ITERATIONS)


def covering_mixture(u: Floats, weights: Floats, chances: Floats) -> Mixture:
    """A Student law for each cluster, given each point's `chances` of belonging to it.

    A further, first component spans the whole cloud and has heavy tails, in case the others are
    too narrow.
    """
    weights = weights / weights.sum()
    shares, means, factors = _estimated(u, weights, chances)
    _, mean, factor = (
        _estimated(u, weights, np.ones((1, len(u)))) if len(shares) > 1 else (1, means, factors)
    )
    shares = shares**0.8  # a small cluster gets more than its share, so that it can grow quickly
    freedom = 6.0 + 3 * u.shape[1]  # in many dimensions, heavy tails would miss the typical set
    return Mixture(
        np.append(_WIDE_SHARE, (1 - _WIDE_SHARE) * shares / shares.sum()),
        np.concatenate([mean, means]),
        np.concatenate([1.2 * factor, factors]),
        np.array([_WIDE_FREEDOM, *[freedom] * len(shares)]),
    )


def _divide(
    u: Floats, weights: Floats, cluster: Clusters, depth: int, patience: int
) -> tuple[list[Indices], float]:
    """The rows of each part into which `cluster` is best divided, and their joint score.

    Halving a cross or a ring gains nothing until the halves are halved too. So a cluster that is
    plainly not Gaussian is split on trial, at most `patience` times in a row. The `weights` are
    shares of the whole cloud.
    """
    undivided, mass = ([np.arange(len(u))], cluster.score), weights.sum()
    to_beat = cluster.score + _LEAST_GAIN / math.sqrt(mass)
    if not depth or len(u) < 4 * (u.shape[1] + 1):
        return undivided
    is_above, is_gaussian = _cut(u, weights / mass, cluster)
    if is_above.all() or not is_above.any():
        return undivided
    halves = _fit(u, weights, np.array([is_above, ~is_above], float), _SPLIT_ITERATIONS)
    is_first = halves.chances[0] > 0.5
    is_better = halves.score > to_beat and is_first.any() and not is_first.all()
    if not is_better and (is_gaussian or not patience):
        return undivided
    is_first, patience = (is_first, _PATIENCE) if is_better else (is_above, patience - 1)
    leaves, score = [], 0.0
    for rows in (np.flatnonzero(is_first), np.flatnonzero(~is_first)):
        points, masses = u.take(rows, axis=0), weights[rows]
        part = _fit(points, masses, np.ones((1, len(rows))), 1)
        own, its_score = _divide(points, masses, part, depth - 1, patience)
        share = masses.sum() / mass
        leaves += [rows[each] for each in own]
        score += share * (its_score + math.log(share))
    if is_better:
        return leaves, max(score, halves.score)
    return (leaves, score) if score > to_beat else undivided


def _cut(u: Floats, weights: Floats, cluster: Clusters) -> tuple[np.ndarray, bool]:
    """Cut across the coordinate, or the longest axis, along which the cloud looks most bimodal.

    Kurtosis less squared skewness is 3 for a Gaussian, and falls to 1 for any two points, which
    then lie on either side of half the skewness. Returns who is on the upper side, and whether
    the cloud passes for a Gaussian in all these directions.
    """
    factor = cluster.factors[0]
    sds = np.sqrt(np.square(factor).sum(axis=1))
    loadings = factor / sds[:, None]
    variances, axes = np.linalg.eigh(np.einsum("ac,bc->ab", loadings, loadings))
    longest, is_above = axes[:, -1] / math.sqrt(variances[-1]), np.empty(len(u), bool)
    jarque_bera = _take_sides(u, weights, cluster.means[0], sds, longest, is_above)
    return is_above, jarque_bera < max(0.1, 15 / effective_size(weights))


@native
def _take_sides(
    u: Floats, weights: Floats, mean: Floats, sds: Floats, longest: Floats, is_above: np.ndarray
) -> float:
    """Fill in `is_above` for `_cut`, and return the largest Jarque–Bera statistic per point."""
    n, size = u.shape
    x, along, least, largest = np.empty(n), np.zeros(n), math.inf, 0.0
    for a in range(size + 1):
        skewness = kurtosis = 0.0
        for i in range(n):
            x[i] = (u[i, a] - mean[a]) / sds[a] if a < size else along[i]
            along[i] += longest[a] * x[i] if a < size else 0.0
            cube = weights[i] * x[i] * x[i] * x[i]
            skewness, kurtosis = skewness + cube, kurtosis + cube * x[i]
        largest = max(largest, skewness * skewness / 6 + (kurtosis - 3) * (kurtosis - 3) / 24)
        if not kurtosis - skewness * skewness >= least:
            least = kurtosis - skewness * skewness
            for i in range(n):
                is_above[i] = x[i] > skewness / 2
    return largest


def _fit(u: Floats, weights: Floats, chances: Floats, n_iterations: int) -> Clusters:
    """Run EM from these `chances` of membership, which it overwrites."""
    count, size, weights = len(chances), u.shape[1], weights / weights.sum()
    columns, gaussian, total = np.ascontiguousarray(u.T), np.full(count, np.inf), np.empty(len(u))
    shares, means, factors = _estimated(u, weights, chances)
    for n_left in reversed(range(n_iterations)):
        weigh_components(columns, shares, means, factors, gaussian, chances, total)
        if n_left:
            _estimate(u, weights, chances, shares, means, factors)
    penalty = PENALTY * count * (size + 1) * (size + 2) / 2 / effective_size(weights)
    return Clusters(shares, means, factors, chances, float((weights * total).sum()) - penalty)


def _estimated(u: Floats, weights: Floats, chances: Floats) -> tuple[Floats, Floats, Floats]:
    count, size = len(chances), u.shape[1]
    found = np.empty(count), np.empty((count, size)), np.empty((count, size, size))
    _estimate(u, weights, chances, *found)
    return found


@native
def _estimate(
    u: Floats, weights: Floats, chances: Floats, shares: Floats, means: Floats, factors: Floats
) -> None:
    """Fill in each cluster's share, mean and Cholesky factor.

    A cluster with too few points for a covariance of its own borrows the pooled one. The loan
    falls off steeply with their number, since a little of it would swamp a thin cluster's width.
    """
    (n, size), count = u.shape, len(shares)
    pooled, gap, doubts = np.zeros((size, size)), np.empty(size), np.empty(count)
    for k in range(count):
        mass, squares, mean, scatter = 1e-300, 0.0, means[k], factors[k]
        for a in range(size):
            mean[a] = 0.0
            for b in range(size):
                scatter[a, b] = 0.0
        for i in range(n):
            weight = weights[i] * chances[k, i]
            mass, squares = mass + weight, squares + weight * weight
            for a in range(size):
                mean[a] += weight * u[i, a]
        for a in range(size):
            mean[a] /= mass
        for i in range(n):
            if chances[k, i] > 1e-6 and weights[i] > 0:
                for a in range(size):
                    gap[a] = u[i, a] - mean[a]
                    weighted, row = weights[i] * chances[k, i] * gap[a], scatter[a]
                    for b in range(a + 1):
                        row[b] += weighted * gap[b]
        for a in range(size):
            for b in range(a + 1):
                pooled[a, b] += scatter[a, b]
        shares[k] = mass
        doubts[k] = min(1.0, ((size + 1) * squares / mass / mass) ** 6) if squares > 0 else 1.0
    for k in range(count):
        factor, doubt = factors[k], doubts[k]
        for a in range(size):
            for b in range(a + 1):
                entry = (1 - doubt) * factor[a, b] / shares[k] + doubt * pooled[a, b]
                least = 1e-14 * entry + 1e-300  # keeps a singular covariance usable
                for c in range(b):
                    entry -= factor[a, c] * factor[b, c]
                factor[a, b] = entry / factor[b, b] if b < a else math.sqrt(max(entry, least))
