"""Where a run of `SMC` stands, and what it records on getting there."""

import functools
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from feynkac.arrays import Floats, read_only
from feynkac.engines import clouds
from feynkac.engines.clouds import ESS, LOG_Z, RESAMPLED, FilterState
from feynkac.resampling import multinomial
from feynkac.weights import weighted_moments


@attrs.define(slots=False)
class Position:
    """All that a step of `SMC` changes, in one object, so that a step is taken whole or not at all.

    The particles and weights that users see are made from `state` when they are first asked for.
    """

    state: FilterState
    n: int
    memories: Sequence[Any] = ()
    """What the recursive collectors carry from one step to the next."""
    has_warned: bool = False
    """Whether the user has been told of a collapse of the weights."""
    before: FilterState | None = None
    """The state one step earlier, which is kept only if there are collectors."""

    @functools.cached_property
    def particles(self) -> np.ndarray:
        """The particles, shaped as users know them."""
        return read_only(clouds.read_particles(self.state.cloud, self.n, self.state.layout))

    @functools.cached_property
    def weights(self) -> Floats:
        """The normalised weights."""
        return read_only(clouds.read_weights(self.state.cloud, self.n))

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """`n` independent draws of the state."""
        chosen = self.state.cloud[:, multinomial(self.weights, n, rng=rng)]
        return np.ascontiguousarray(clouds.read_particles(chosen, n, self.state.layout, rng))

    def moments(self) -> tuple[Floats, Floats]:
        """The state's weighted mean and variance. A law that is carried is not drawn from."""
        _, layout, cloud, _ = self.state
        if not layout.marginal:
            return weighted_moments(self.weights, self.particles)
        return clouds.state_moments(*weighted_moments(self.weights, cloud[1:, : self.n].T), layout)

    @property
    def previous(self) -> "Position":
        """For collectors: the position one step earlier."""
        assert self.before is not None
        return Position(self.before, self.n)


def summarise(records: Floats, state: FilterState) -> dict[str, Any]:
    """The summaries in the engine's records: one row of them, or a block if there are several."""
    if len(records) == 1:
        records = records[0]
        ess, resampled, log_z = records.tolist()[:3]
    else:
        ess, resampled, log_z = records[:, ESS], records[:, RESAMPLED], records[:, LOG_Z]
    values = {"ess": ess, "log_z": log_z, "resampled": resampled != 0}
    if records.shape[-1] > clouds.MOMENTS:
        values["mean"], values["variance"] = clouds.read_moments(records, state.layout)
    return values


def describe_collapse(records: Floats, start: int, n: int) -> str | None:
    """A warning for the first of these steps at which the weights collapsed, if there is one."""
    floor = min(0.03 * n, max(5.0, 0.001 * n))
    if len(records) == 1 and records.item(ESS) >= floor and not 0 < records.item(RESAMPLED) < floor:
        return None
    # A look-ahead can give all the copies to one ancestor, and leave their weights equal.
    ess = np.minimum(records[:, ESS], np.where(records[:, RESAMPLED], records[:, RESAMPLED], n))
    if ess.min() >= floor:
        return None
    row = int(np.argmax(ess < floor))
    return (
        f"At step {start + row} the effective sample size fell to {ess[row]:.1f} of {n}, "
        "so estimates from there on are unreliable. Check that observation for an outlier, or use "
        "more particles, GuidedOptimal, or an observation law with heavier tails."
    )
