"""A mixture of Student laws, and the Metropolis–Hastings proposals that are made from it.

The loops are native, since one chain of PMMH makes one proposal at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from feynkac.arrays import Floats
from feynkac.native import native

_WALK_SCALE = 2.38  # over the root of the dimension, it is the best step for a Gaussian target
_STRETCH, _STRETCHED_SHARE = 3.0, 0.2


class Proposed(NamedTuple):
    """New points, and the log of each one's ratio of backward to forward proposal density.

    `log_density` is the proposal's own, for those points that were drawn independently.
    """

    u: Floats
    log_ratio: Floats
    is_independent: np.ndarray
    log_density: Floats


class Mixture(NamedTuple):
    """Each component's share, centre, Cholesky factor and degrees of freedom, one a row."""

    shares: Floats
    means: Floats
    factors: Floats
    freedoms: Floats

    def log_density(self, u: Floats) -> Floats:
        """The mixture's log-density at each row of `u`."""
        total, chances = np.empty(len(u)), np.empty((len(self.shares), len(u)))
        weigh_components(np.ascontiguousarray(u.T), *self, chances, total)
        return total

    def stretched(self, column: int) -> "Mixture":
        """With a further component, which is the largest one made much wider in one coordinate."""
        rows = np.append(np.arange(len(self.shares)), self.shares.argmax())
        shares, means, factors, freedoms = (each[rows] for each in self)
        shares *= 1 - _STRETCHED_SHARE
        shares[-1] = _STRETCHED_SHARE
        factors[-1, column] *= _STRETCH
        return Mixture(shares, means, factors, freedoms)

    def draw(
        self, u: Floats, rng: np.random.Generator, independent: float, shortest: float = 0.2
    ) -> Proposed:
        """One proposal from each row of `u`.

        With probability `independent` it is a draw from the mixture. Otherwise it is a random
        walk in the shape of a component to which the point belongs, and its scale lies between
        the one that suits a Gaussian and `shortest` times that.
        """
        n = len(u)
        new, log_ratio, log_density = rng.standard_normal(u.shape), np.empty(n), np.empty(n)
        uniforms = rng.random((4, n))
        is_independent = uniforms[0] < independent
        # A chi-square for each of the two tail weights is far cheaper than one for each component.
        heavy, light = self.freedoms.item(0), self.freedoms.item(-1)
        uniforms[0], uniforms[3] = rng.chisquare(heavy, n), rng.chisquare(light, n)
        points = np.array(u, order="C")
        _propose(points, *self, is_independent, uniforms, shortest, new, log_ratio, log_density)
        return Proposed(new, log_ratio, is_independent, log_density[is_independent])


@native
def weigh_components(
    columns: Floats,
    shares: Floats,
    means: Floats,
    factors: Floats,
    freedoms: Floats,
    chances: Floats,
    total: Floats,
) -> None:
    """Fill in each component's chance of having made each point, and the mixture's log-density.

    The points are the columns of `columns`. Infinite degrees of freedom mean a Gaussian.
    """
    size, n = columns.shape
    whitened = np.empty((size, n))
    for i in range(n):
        total[i] = -1e300
    for k in range(len(shares)):
        nu, row, constant = freedoms[k], chances[k], math.log(shares[k])
        for i in range(n):
            row[i] = 0.0
        for a in range(size):
            own, given, mean = whitened[a], columns[a], means[k, a]
            for i in range(n):
                own[i] = given[i] - mean
            for b in range(a):
                earlier, slope = whitened[b], factors[k, a, b]
                for i in range(n):
                    own[i] -= slope * earlier[i]
            inverse = 1 / factors[k, a, a]
            constant += math.log(inverse)
            for i in range(n):
                own[i] *= inverse
                row[i] += own[i] * own[i]
        if nu == math.inf:
            constant -= size / 2 * math.log(2 * math.pi)
        else:
            constant += math.lgamma((nu + size) / 2) - math.lgamma(nu / 2)
            constant -= size / 2 * math.log(nu * math.pi)
        for i in range(n):
            fall = row[i] if nu == math.inf else (nu + size) * math.log(1 + row[i] / nu)
            row[i] = constant - fall / 2
            total[i] = max(total[i], row[i])
    for i in range(n):
        mass = 0.0
        for k in range(len(shares)):
            chances[k, i] = math.exp(chances[k, i] - total[i])
            mass += chances[k, i]
        for k in range(len(shares)):
            chances[k, i] /= mass
        total[i] += math.log(mass)


@native
def _propose(
    u: Floats,
    shares: Floats,
    means: Floats,
    factors: Floats,
    freedoms: Floats,
    is_independent: np.ndarray,
    noise: Floats,
    shortest: float,
    new: Floats,
    log_ratio: Floats,
    forward: Floats,
) -> None:
    """Turn the standard normals in `new` into proposals.

    The rows of `noise` are a chi-square for the first component, a uniform that picks the
    component, a uniform that picks a walk's scale, and a chi-square for the other components.
    """
    (n, size), last = u.shape, len(shares) - 1
    columns, chances, backward = np.empty((size, n)), np.empty((last + 1, n)), np.empty(n)
    picked = np.empty(n, np.int64)
    for i in range(n):
        for a in range(size):
            columns[a, i] = u[i, a]
    weigh_components(columns, shares, means, factors, freedoms, chances, backward)
    for i in range(n):
        k, left = 0, noise[1, i]
        while k < last:
            left -= shares[k] if is_independent[i] else chances[k, i]
            if left < 0:
                break
            k += 1
        picked[i], log_ratio[i] = k, chances[k, i]
        if is_independent[i]:
            scale = math.sqrt(freedoms[k] / noise[3 if k else 0, i])
        else:
            scale = _WALK_SCALE / math.sqrt(size) * shortest ** (noise[2, i] * noise[2, i])
        for a in range(size - 1, -1, -1):
            step = 0.0
            for b in range(a + 1):
                step += factors[k, a, b] * new[i, b]
            new[i, a] = (means[k, a] if is_independent[i] else u[i, a]) + scale * step
            columns[a, i] = new[i, a]
    weigh_components(columns, shares, means, factors, freedoms, chances, forward)
    for i in range(n):
        if is_independent[i]:
            log_ratio[i] = backward[i] - forward[i]
        else:  # the walk is symmetric, but the way back must pick the same component
            log_ratio[i] = np.log(chances[picked[i], i] / log_ratio[i])
