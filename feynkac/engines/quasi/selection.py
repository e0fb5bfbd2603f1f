"""Resampling in sorted order, at the points' first coordinate."""

import functools

import attrs
import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.engines.compiled.program import Program
from feynkac.engines.numpy_engine import NumpyProgram
from feynkac.engines.quasi.ordering import sort_particles
from feynkac.engines.quasi.points import Points
from feynkac.engines.records import Hooks, Steps
from feynkac.engines.selection import Selection
from feynkac.native import native
from feynkac.resampling import STRATIFIED, draw_ancestors


@attrs.frozen
class SortedSelection(Selection):
    """Chooses ancestors by `points`, and keeps those up to date for the move that follows."""

    points: Points = attrs.field(kw_only=True)

    @property
    def has_functions(self) -> bool:
        """Always, which keeps the sort out of the native loop that every filter has to compile."""
        return True

    def begin(self, steps: Steps) -> None:
        """Scramble the points for step 0, which has no resampling to do it."""
        if steps.start == 0:
            self.points.scramble(steps.key, 0)

    def hooks(self, move: Program | NumpyProgram) -> Hooks:
        """The choice of ancestors, for the particles that `move` draws."""
        return Hooks(None, functools.partial(self._choose_in_order, move))

    def _choose_in_order(
        self,
        move: Program | NumpyProgram,
        t: int,
        key: int,
        cloud: Floats,
        weights: Floats,
        out: Indices,
    ) -> None:
        assert move.layout is not None
        self.points.scramble(key, t)
        states = cloud[1 : 1 + move.layout.n_components]
        _resample_in_order(states, weights, self.points.offsets, out)


@native
def _resample_in_order(states: Floats, weights: Floats, offsets: Floats, out: Indices) -> None:
    order, ordered = np.empty(len(weights), np.int64), np.empty(len(weights))
    sort_particles(states, weights, order)
    for i in range(len(order)):
        ordered[i] = weights[np.uint64(order[i])]
    draw_ancestors(STRATIFIED, ordered, 1.0, offsets, out)
    for i in range(len(out)):
        out[i] = order[np.uint64(out[i])]
