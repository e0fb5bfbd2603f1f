"""What `SMC` tells the collectors that follow its genealogy."""

from collections.abc import Callable, Sequence
from typing import Any

import attrs

from feynkac.arrays import Floats, Indices
from feynkac.engines.clouds import FilterState
from feynkac.engines.densities import Density
from feynkac.randomness import Streams


@attrs.frozen(eq=False)
class Ancestry:
    """How the particles of the latest step descend from those of the step before."""

    before: FilterState
    after: FilterState
    is_first: bool
    """Whether the step begins the series, or a unit of a panel, so that its states have no past."""
    ancestors: Indices
    """The parent of each particle."""
    chances: Floats
    """If the step began by resampling, the probabilities with which parents were drawn."""
    backward_weights: Callable[[], Density]
    """Gives the density by which other possible parents of a particle are weighed."""
    streams: Streams
    """The run's random streams, from which a collector may derive its own."""
    old_memories: Sequence[Any]
    """What each recursive collector left at the step before, in the order of their calls."""
    new_memories: list[Any] = attrs.Factory(list)
    alarms: list[str] = attrs.Factory(list)
    """What the collectors have found wrong. A run warns of its first collapse of any kind."""

    def recall(self) -> Any:
        """The memory of the collector whose turn it is, or `None` if it has none yet."""
        turn = len(self.new_memories)
        return self.old_memories[turn] if turn < len(self.old_memories) else None
