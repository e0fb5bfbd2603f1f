"""The prior of one parameter, applied to many parameter vectors at once.

Each method takes a matrix `values` with one parameter vector a row, in which the columns of the
parameter's parents are filled in already.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from feynkac.arrays import Array, Floats, as_numpy
from feynkac.distributions import Distribution, as_distribution
from feynkac.distributions.family import Univariate
from feynkac.engines.compiled.parameters.functions import RowFunction
from feynkac.inference.transforms import constrain, unconstrain


class Slot(NamedTuple):
    """Where a parameter is kept in the parameter vector, and what kind of value it is."""

    shape: tuple[int, ...]
    columns: slice
    is_whole: bool

    def read(self, row: Array) -> Any:
        """The parameter as a model takes it: a Python number, or an array of its own."""
        kind = int if self.is_whole else float
        if not self.shape:
            return row[self.columns.start].astype(kind).item()
        return row[self.columns].reshape(self.shape).astype(kind)


class FixedLaw:
    """A prior that is the same `law` for every row."""

    def __init__(self, slot: Slot, law: Distribution) -> None:
        self.slot, self.law, self._bounds = slot, law, bounds_of(law)

    def draw(self, values: Floats, rng: np.random.Generator) -> Floats:
        """A draw for each row."""
        count, batch = len(values), self.law.batch_shape
        return np.reshape(self.law.sample(rng, (count, *batch) if batch else count), (count, -1))

    def locate(self, values: Floats) -> Floats:
        """The unconstrained points for the values in the parameter's own columns."""
        return unconstrain(values[:, self.slot.columns], *self._bounds)

    def place(self, values: Floats, log_prior: Floats) -> tuple[Floats, Floats]:
        """The values for the unconstrained points in its own columns, and the points' density."""
        own, log_slope = values[:, self.slot.columns], 0.0
        if self.slot.is_whole:
            own = np.rint(own)
        else:
            own, log_slopes = constrain(own, *self._bounds)
            log_slope = log_slopes.sum(1)
        density = as_numpy(self.law.logpdf(own.reshape(-1, *self.slot.shape)))
        return own, density.reshape(len(own), -1).sum(1) + log_slope


class DependentLaw:
    """A prior that a `function` gives for the values of other parameters, `fixed` or `learned`.

    The function is written for one parameter vector. It is traced, so that it is not called again
    for each. The methods are those of `FixedLaw`.
    """

    def __init__(
        self,
        slot: Slot,
        name: str,
        function: Callable[..., Any],
        fixed: Mapping[str, Any],
        learned: Mapping[str, Slot],
    ) -> None:
        self.slot, self._width = slot, slot.columns.stop - slot.columns.start
        self._law_at = law_at = functools.partial(_law_at, name, function, fixed, learned)
        self._invert, self._locate, self._place = (
            RowFunction(functools.partial(action, law_at, slot), function, fixed)
            for action in (_invert_one, _locate_one, _place_one)
        )

    def draw(self, values: Floats, rng: np.random.Generator) -> Floats:
        """A draw for each row: by inversion, which can be traced, if the law allows that."""
        levels, draws = values.copy(), np.empty((len(values), self._width))
        levels[:, self.slot.columns] = rng.uniform(2.0**-54, 1, draws.shape)
        self._invert(levels, np.ones(len(values), bool), draws)
        for row in np.flatnonzero(np.isnan(draws).any(axis=1)):
            law = FixedLaw(self.slot, self._law_at(values[row]))
            draws[row] = law.draw(values[row : row + 1], rng)
        return draws

    def locate(self, values: Floats) -> Floats:
        """The unconstrained points for the values in the parameter's own columns."""
        u = np.empty((len(values), self._width))
        self._locate(values, np.ones(len(values), bool), u)
        return u

    def place(self, values: Floats, log_prior: Floats) -> tuple[Floats, Floats]:
        """As in `FixedLaw`. The law is not asked for where `log_prior` rules its parents out."""
        found = np.column_stack([values[:, self.slot.columns], np.zeros(len(values))])
        self._place(values, np.isfinite(log_prior), found)
        return found[:, :-1], found[:, -1]


def bounds_of(law: Distribution) -> tuple[Floats, Floats]:
    """The lowest and the highest value of each component."""
    low, high = law.support
    return as_numpy(low).astype(float).reshape(-1), as_numpy(high).astype(float).reshape(-1)


def _law_at(
    name: str,
    function: Callable[..., Any],
    fixed: Mapping[str, Any],
    learned: Mapping[str, Slot],
    row: Array,
) -> Distribution:
    parents = {parent: slot.read(row) for parent, slot in learned.items()}
    return as_distribution(function(**fixed, **parents), f"The prior of {name}")


def _invert_one(law_at: Callable[[Array], Distribution], slot: Slot, row: Array) -> Array:
    law, levels = law_at(row), row[slot.columns].reshape(slot.shape)
    is_ours = isinstance(law, Univariate) and type(law).__module__.startswith("feynkac.")
    if not is_ours or law.is_discrete:
        return np.full(levels.size, np.nan)
    return law.ppf(levels).reshape(-1)


def _locate_one(law_at: Callable[[Array], Distribution], slot: Slot, row: Array) -> Array:
    return FixedLaw(slot, law_at(row)).locate(row[None])[0]


def _place_one(law_at: Callable[[Array], Distribution], slot: Slot, row: Array) -> Array:
    own, log_density = FixedLaw(slot, law_at(row)).place(row[None], np.zeros(1))
    return np.concatenate([own[0], log_density])
