"""The random walk that each particle's parameters take."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from feynkac.arrays import Array, Floats, from_columns
from feynkac.errors import ModelError
from feynkac.inference.starts import Range
from feynkac.inference.transforms import constrain

DEFAULT_STEP = 0.02


class Walk(NamedTuple):
    """For each component of the parameter vector: its step's sd before cooling, and its bounds."""

    sizes: Floats
    is_initial_only: np.ndarray
    lows: Floats
    highs: Floats

    @classmethod
    def of(cls, ranges: Mapping[str, Range], step_sizes: Any, initial_only: Iterable[str]) -> Self:
        """The walk for the options of `IteratedFiltering` that have these names."""
        initial = [initial_only] if isinstance(initial_only, str) else list(initial_only)
        given = step_sizes if isinstance(step_sizes, Mapping) else dict.fromkeys(ranges, step_sizes)
        for option, names in (("step_sizes", given), ("initial_only", initial)):
            if unknown := [name for name in names if name not in ranges]:
                raise ModelError(
                    f"{option} has {unknown[0]!r}, but the parameters are {', '.join(ranges)}."
                )
        rows = [
            (_sizes(name, given.get(name, DEFAULT_STEP), own), name in initial, own.low, own.high)
            for name, own in ranges.items()
        ]
        flat = ([each.ravel() for each in np.broadcast_arrays(*row)] for row in rows)
        return cls(*map(np.concatenate, zip(*flat, strict=True)))

    def step(
        self, u: list[Array], cooling: Array, is_first: bool, rng: np.random.Generator
    ) -> list[Array]:
        """The unconstrained components `u` after one step. `is_first` says that a series begins."""
        sizes = (self.sizes * (is_first | ~self.is_initial_only)).tolist()
        return [
            each + size * cooling * rng.standard_normal(len(each)) if size else each
            for each, size in zip(u, sizes, strict=True)
        ]

    def values(self, u: list[Array]) -> Array:
        """The parameter vectors, one a row, for the unconstrained components `u`."""
        bounds = zip(u, self.lows.tolist(), self.highs.tolist(), strict=True)
        return from_columns([constrain(*each)[0] for each in bounds])


def _sizes(name: str, given: Any, own: Range) -> Floats:
    sizes = np.asarray(given)
    is_fit = sizes.dtype.kind in "fiu" and sizes.shape in ((), own.start.shape)
    if not is_fit or not np.all((sizes >= 0) & (sizes < np.inf)):
        raise ModelError(
            f"The step size of {name} must be a number that is not negative, or one for each of "
            f"its components, not {given!r}."
        )
    return sizes.astype(float)
