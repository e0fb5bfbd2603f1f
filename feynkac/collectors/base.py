"""The interface of a collector, and the set of them that a run calls."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import attrs
import numpy as np

from feynkac.arrays import Floats
from feynkac.collectors.ancestry import Ancestry
from feynkac.errors import FeynkacError

Values: TypeAlias = Mapping[str, Any]
"""What a collector gives for one step, by name."""


class Collected(Protocol):
    """What every run shows to its collectors. For a parameter sampler, particles are parameters."""

    @property
    def t(self) -> int:
        """The latest step."""

    @property
    def step(self) -> Any:
        """The summary of the latest step, whose fields depend on the algorithm."""

    @property
    def particles(self) -> np.ndarray:
        """The particles, one a row."""

    @property
    def weights(self) -> Floats:
        """Their normalised weights."""


class Collector(ABC):
    """Summarises each step; the values are gathered by name in ``result.summaries``.

    Examples
    --------
    >>> import feynkac as fk
    >>> class Heaviest(fk.collectors.Collector):
    ...     def collect(self, smc):
    ...         return {"heaviest": smc.particles[smc.weights.argmax()]}
    >>> model = fk.models.StochasticVolatility(mu=-1, rho=0.95, sigma=0.15)
    >>> smc = fk.SMC(fk.Bootstrap(model, [0.3, -1.2]), n_particles=100, collectors=[Heaviest()])
    >>> smc.run().summaries["heaviest"].shape
    (2,)
    """

    __slots__ = ()

    @abstractmethod
    def collect(self, smc: Collected) -> Values:
        """Named values for the latest step.

        ``smc.particles`` and ``smc.weights`` are those after weighting and before any
        resampling, and ``smc.step`` is the step's summary.
        """

    def state_summaries(self) -> tuple[str, ...]:
        """Which of its values have a last axis that runs over the state's components.

        :meta private:
        """
        return ()


@attrs.frozen
class ESS(Collector):
    """The effective sample size (Σw)²/Σw², as ``"ess"``. Every run collects it."""

    def collect(self, smc: Collected) -> Values:
        """The latest step's effective sample size."""
        return {"ess": smc.step.ess}


@attrs.frozen
class LogZ(Collector):
    """The log normalising constant so far, as ``"log_z"``. Every run collects it."""

    def collect(self, smc: Collected) -> Values:
        """The estimate after the latest step."""
        return {"log_z": smc.step.log_z}


class RecursiveCollector(Collector):
    """A collector that follows the genealogy of an `SMC` run from step to step.

    The run keeps its memory, so one collector serves many runs, and a checkpoint or an
    interrupted step leaves nothing half done.
    """

    __slots__ = ()

    def collect(self, smc: Collected) -> Values:
        """Named values for the latest step."""
        ancestry = getattr(smc, "latest_ancestry", None)
        if not isinstance(ancestry, Ancestry):
            raise FeynkacError(f"{type(self).__name__} works only among the collectors of an SMC.")
        values, memory = self._update(smc, ancestry, ancestry.recall())
        ancestry.new_memories.append(memory)
        return values

    @abstractmethod
    def _update(self, smc: Collected, ancestry: Ancestry, memory: Any) -> tuple[Values, Any]:
        """The values and the new memory. The old one, `None` at first, must stay as it is."""


def as_collectors(collectors: Iterable[Collector] | Collector) -> tuple[Collector, ...]:
    """The user's collectors, less those that every run has anyway."""
    given = tuple(collectors) if isinstance(collectors, Iterable) else (collectors,)
    for collector in given:
        if not isinstance(collector, Collector):
            advice = " Call the class to make one." if isinstance(collector, type) else ""
            raise TypeError(f"collectors must be Collector objects, not {collector!r}.{advice}")
    return tuple(collector for collector in given if type(collector) not in (ESS, LogZ))


def collect_all(collectors: Sequence[Collector], smc: Collected) -> dict[str, Any]:
    """The values of all `collectors`, none of which may take another's name."""
    values: dict[str, Any] = {}
    for collector in collectors:
        found, owner = collector.collect(smc), type(collector).__name__
        if not isinstance(found, Mapping) or not all(isinstance(name, str) for name in found):
            raise TypeError(f"{owner}.collect() must return a mapping of names, not {found!r:.80}.")
        reserved = () if isinstance(collector, ESS | LogZ) else ("ess", "log_z")
        for name in found:
            if name in values or name in reserved:
                raise ValueError(
                    f"{owner} collects {name!r}, which is taken. Give it another name or a prefix."
                )
        values.update(found)
    return values
