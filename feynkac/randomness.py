"""Random streams named by what they are for, so that a run has no generator state to carry."""

import hashlib
import numbers
import os
from typing import TypeAlias

import attrs
import numpy as np

Seed: TypeAlias = int | np.integer | np.random.SeedSequence | np.random.Generator | None


@attrs.frozen
class Streams:
    """A family of independent random streams, each a pure function of the seed and a label."""

    root: str
    is_seeded: bool = True

    @classmethod
    def from_seed(cls, rng: Seed) -> "Streams":
        """Take what a user passes as ``rng``. A generator is advanced; nothing else changes."""
        if rng is None:
            return cls(os.urandom(16).hex(), is_seeded=False)
        if isinstance(rng, numbers.Integral) and not isinstance(rng, bool):
            if rng < 0:
                raise ValueError(f"rng must not be negative, but it is {rng}.")
            rng = np.random.SeedSequence(int(rng))
        if isinstance(rng, np.random.SeedSequence):
            return cls(rng.generate_state(4).astype("<u4").tobytes().hex())
        if isinstance(rng, np.random.Generator):
            return cls(rng.bytes(16).hex())
        raise TypeError(f"rng must be an int, a SeedSequence, a Generator or None, not {rng!r}.")

    def child(self, *label: str | int) -> "Streams":
        """The sub-family with this label."""
        text = "/".join(map(str, (self.root, *label)))
        return Streams(hashlib.blake2b(text.encode(), digest_size=16).hexdigest())

    def generator(self, *label: str | int) -> np.random.Generator:
        """A new generator at the start of the stream with this label."""
        return np.random.Generator(np.random.PCG64(int(self.child(*label).root, 16)))

    def key(self, *label: str | int) -> int:
        """A key for one particle filter, as a signed 64-bit integer."""
        return int(self.child(*label).root[:16], 16) - 2**63


def as_generator(rng: Seed) -> np.random.Generator:
    """The generator for a function that draws once and keeps no state."""
    if isinstance(rng, np.random.Generator):
        return rng
    Streams.from_seed(rng)  # rejects what NumPy would take by accident, such as True
    return np.random.default_rng(rng)


def draw_keys(rng: np.random.Generator, count: int) -> np.ndarray:
    """Fresh keys for `count` particle filters."""
    return rng.integers(-(2**63), 2**63, size=count, dtype=np.int64)
