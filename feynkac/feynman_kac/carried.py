"""Particles that carry a Gaussian law, in place of a value, for some components of their state."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from feynkac.arrays import Array
from feynkac.feynman_kac.components import dot, total


class Factors(NamedTuple):
    """The law N(means, L D Lᵀ), where D is diagonal and L is lower triangular with ones on it.

    Every entry has one number for each particle.
    """

    means: list[Array]
    pivots: list[Array]
    """The diagonal of D."""
    rows: list[list[Array]]
    """The entries of each row of L that lie before the diagonal."""

    @property
    def variances(self) -> list[Array]:
        """The diagonal of L D Lᵀ."""
        return [
            pivot + dot([a * a for a in row], self.pivots) if row else pivot
            for row, pivot in zip(self.rows, self.pivots, strict=True)
        ]

    def at(self, noises: Sequence[Array]) -> list[Array]:
        """The draw that these standard normal `noises` give, one for each component."""
        steps = [np.sqrt(pivot) * noise for pivot, noise in zip(self.pivots, noises, strict=True)]
        return [
            total([mean, own, *(a * step for a, step in zip(row, steps, strict=False))])
            for mean, own, row in zip(self.means, steps, self.rows, strict=True)
        ]


class Carried(NamedTuple):
    """The `shape` of the state, and the positions of the `marginal` components, which have a law.

    A particle is stored as a vector. It begins with the state, in which each marginal component
    has its mean. Then come their variances, the rest of their `Factors`, and whatever else the
    filter needs. Users see only the state, with draws for the marginal components.
    """

    shape: tuple[int, ...]
    marginal: tuple[int, ...]

    @property
    def d(self) -> int:
        """The number of components of the state."""
        return self.shape[0] if self.shape else 1

    def entries(self, state: Sequence[Array], law: Factors) -> list[Array]:
        """The first entries of the particles that have this `state` and `law`."""
        means = dict(zip(self.marginal, law.means, strict=True))
        factors = [*law.pivots[1:], *itertools.chain(*law.rows)]  # pivot 0 is variance 0
        return [*(means.get(j, each) for j, each in enumerate(state)), *law.variances, *factors]

    def read(self, entries: Iterator[Array]) -> tuple[list[Array], Factors]:
        """The state and the law, taken from the first `entries`."""

        def take(count: int) -> list[Array]:
            return list(itertools.islice(entries, count))

        k = len(self.marginal)
        state, pivots = take(self.d), take(k)[:1] + take(k - 1)
        return state, Factors([state[j] for j in self.marginal], pivots, list(map(take, range(k))))
