"""The records on which the particle filter's loop works.

They are named tuples of numbers and arrays, so Python and native code can both build and read
them. An array with no rows stands for something that is absent or not wanted.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.engines.clouds import MOMENTS
from feynkac.engines.sweeps import OK, Runnable, Tally, new_tally
from feynkac.native import callable_natively

MOVE, LOOK_AHEAD, POTENTIAL = range(3)
"""The positions of the three `Programs`, by which a `Fault` names its culprit."""


class Programs(NamedTuple):
    """The model, as the loop sees it. A program that the filter does not have is 0."""

    move: Runnable
    """Draws each particle's new state from M_t and multiplies its weight by G_t."""
    look_ahead: Runnable
    """Multiplies each weight by a guess at the next potential, in an auxiliary filter."""
    potential: Runnable
    """Multiplies each weight by G_t without moving the particle, in conditional SMC."""


class Policy(NamedTuple):
    """The number of particles, and when and how they are resampled."""

    n: int
    fraction: float
    """Resample when the effective sample size is below this share of `n`."""
    period: int
    """Unless this is 0, also resample before every step that is a multiple of it."""
    scheme: int
    """A position in `feynkac.resampling.SCHEMES`."""
    priority_power: float
    """Choose ancestors in proportion to this power of their weights."""
    restarts: np.ndarray = np.zeros(0, bool)
    """A mask of the steps at which a unit of a panel begins. Resampling before them leaves no
    trace of one unit in the weights of the next."""
    is_twisted: bool = False
    """Whether to record the effective sample size of the scores by which a step chose ancestors.
    In a twisted filter, that and not the weights' own says how well the run is going."""


class Hooks(NamedTuple):
    """Functions for resampling, such as the user's own, which only the interpreter can call."""

    prioritise: Callable[[int, Floats, float, Floats], None] | None
    """``(t, cloud, log_total, scores)`` puts the user's priorities into the log-scores."""
    choose: Callable[[int, int, Floats, Floats, Indices], None] | None
    """``(t, key, cloud, probabilities, ancestors)`` draws the ancestors."""


class Steps(NamedTuple):
    """The steps from `start` up to `stop`, of the filter whose random numbers `key` fixes."""

    key: int
    start: int
    stop: int
    reference: Floats
    """For conditional SMC, the path that particle 0 must follow, with one row a step."""


class Fault(NamedTuple):
    """Why a step could not be taken."""

    status: int
    """One of the statuses in `feynkac.engines.sweeps`."""
    culprit: int
    """The position in `Programs` of the program that was at work."""


NO_FAULT = Fault(OK, MOVE)


class Cloud(NamedTuple):
    """Weighted particles on their way through a step."""

    values: Floats
    """The log-weights and the states, laid out as `feynkac.engines.clouds` describes."""
    log_total: float
    """The log of the sum of the weights, which the next move divides out."""
    ess: float
    """The effective sample size."""
    log_z: float
    """The estimate of the log normalising constant so far."""
    fault: Fault
    """Once a stage of the step has failed, the later stages pass the cloud on untouched."""


class Kept(NamedTuple):
    """Where the loop writes its results.

    `records`, `lineage` and `trail` have a row for each step. `records` and `lineage` may instead
    have a single row, which then ends up describing the last step.
    """

    cloud: Floats
    """The particles after the last step that was completed."""
    records: Floats
    """The columns named in `feynkac.engines.clouds`. Moments are taken if there is room."""
    lineage: Indices
    """Each particle's ancestor."""
    trail: Floats
    """Each step's particles."""
    chances: Floats
    """The probabilities with which ancestors were last drawn."""


class Scratch(NamedTuple):
    """Working space. It can serve any number of filters of one size, one after the other."""

    tally: Tally
    spare: Floats
    """A cloud. Steps write to this and to `Kept.cloud` in turn."""
    copies: Floats
    """The cloud that resampling makes."""
    scores: Floats
    """A cloud without states, whose weights are those by which ancestors are chosen."""
    uniforms: Floats
    ancestors: Indices


@callable_natively
def new_scratch(job: Indices, n: int, n_rows: int, stride: int, n_columns: int) -> Scratch:
    """Working space for `n` particles in clouds of shape ``(n_rows, stride)``.

    `n_columns` is the length of a step's record, which says whether moments are wanted.
    """
    return Scratch(
        new_tally(job, stride, (n_columns - MOMENTS) // 2),
        np.empty((n_rows, stride)),
        np.empty((n_rows, stride)),
        np.empty((1, stride)),
        np.empty(stride),
        np.empty(n, np.int64),
    )


@callable_natively
def keep_only(cloud: Floats, records: Floats) -> Kept:
    """Keep the last particles in `cloud` and the steps' records in `records`, but no history."""
    return Kept(cloud, records, np.empty((0, 0), np.int64), np.empty((0, 0, 0)), np.empty(0))
