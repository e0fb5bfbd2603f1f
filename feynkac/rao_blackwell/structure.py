"""What a particle keeps from one step to the next."""

from typing import NamedTuple

from feynkac.arrays import Array, columns, from_columns
from feynkac.feynman_kac.carried import Carried, Factors


class Particle(NamedTuple):
    """All that the filter keeps of a step. Each entry has one number for each particle."""

    state: list[Array]
    """The model's state. Only on the way back does it hold values of the marginal components."""
    law: Factors
    """That of the marginal components, given the path of the others and the data so far."""
    fixed: list[Array]
    """For the way back, the values at which this step fixed those of the step before, if it did.

    They start as random numbers, so that even a filter that samples nothing depends on its seed.
    """
    labels: Array
    """For the way back, the code of `Labels`; `None` if the model has no mixture."""
    log_potential: Array


class Structure(NamedTuple):
    """Which components are integrated out, and whether particles keep the labels of mixtures."""

    carried: Carried
    has_labels: bool

    def pack(self, particle: Particle) -> Array:
        """The array with one row for each particle, which the engines store."""
        state, law, fixed, labels, log_potential = particle
        code = [0.0 if labels is None else labels] * self.has_labels
        return from_columns([*self.carried.entries(state, law), *fixed, *code, log_potential])

    def unpack(self, packed: Array) -> Particle:
        """The inverse of `pack`."""
        entries = iter(columns(packed))
        state, law = self.carried.read(entries)
        fixed = [next(entries) for _ in law.means]
        labels = next(entries) if self.has_labels else None
        return Particle(state, law, fixed, labels, next(entries))

    def with_values(self, packed: Array, values: list[Array]) -> Array:
        """`packed` with `values` of the marginal components in place of their means."""
        new = dict(zip(self.carried.marginal, values, strict=True))
        return from_columns([new.get(j, old) for j, old in enumerate(columns(packed))])
