"""Every step's particles, for smoothing."""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import attrs
import numpy as np

from feynkac.arrays import Floats, Indices, read_only
from feynkac.engines.clouds import read_particles, read_weights
from feynkac.engines.compiled.graph import DTYPES, Layout
from feynkac.feynman_kac import FeynmanKac
from feynkac.feynman_kac.filtering import Filtering, observations_of
from feynkac.naming import labelled
from feynkac.observations.units import no_units, rows_of


class StoredSteps(NamedTuple):
    """A history as the engine wrote it, which is the form that the smoothers read."""

    engine: str
    """The engine that the user asked for."""
    layout: Layout
    trail: Floats
    """Each step's cloud, laid out as `feynkac.engines.clouds` describes."""
    lineage: Indices
    """Each step's ancestors."""

    @property
    def n(self) -> int:
        """The number of particles."""
        return self.lineage.shape[1]


@attrs.frozen(eq=False, repr=False, slots=False)
class History:
    """The weighted particles of each step of an `SMC` run, and their genealogy.

    Attributes
    ----------
    feynman_kac : FeynmanKac
        The model that was run.

    Examples
    --------
    >>> import feynkac as fk
    >>> model = fk.models.StochasticVolatility(mu=-1, rho=0.95, sigma=0.15)
    >>> smc = fk.SMC(fk.Bootstrap(model, [0.3, -1.2]), n_particles=50, keep_history=True, rng=1)
    >>> smc.run().history.particles.shape
    (2, 50)
    """

    feynman_kac: FeynmanKac
    stored: StoredSteps

    @classmethod
    def of(
        cls,
        feynman_kac: FeynmanKac,
        engine: str,
        layout: Layout,
        trail: Floats,
        lineage: Indices,
    ) -> "History":
        """The history of a run whose last step has this `layout`."""
        # Earlier states need not be whole numbers just because the last ones are.
        if layout.kind != "f" and not np.array_equal(
            trail[:, 1:], trail[:, 1:].astype(DTYPES[layout.kind])
        ):
            layout = layout._replace(kind="f")
        whole = [j for j in layout.whole if not (trail[:, 1 + j] % 1).any()]
        layout = layout._replace(whole=tuple(whole))
        return cls(feynman_kac, StoredSteps(engine, layout, trail, lineage))

    def __len__(self) -> int:
        return len(self.stored.trail)

    @functools.cached_property
    def particles(self) -> np.ndarray:
        """The particles, shaped ``(T, n[, d])``."""
        _, layout, trail, _ = self.stored
        return with_names(
            read_only(read_particles(trail, self.stored.n, layout)), layout, self.feynman_kac
        )

    @functools.cached_property
    def weights(self) -> Floats:
        """The normalised weights, shaped ``(T, n)``."""
        return read_only(read_weights(self.stored.trail, self.stored.n))

    def cloud_at(self, t: int) -> tuple[np.ndarray, Floats]:
        """The particles and weights of one step.

        :meta private:
        """
        cloud, n = self.stored.trail[t], self.stored.n
        return read_particles(cloud, n, self.stored.layout), read_weights(cloud, n)

    @property
    def ancestors(self) -> np.ndarray:
        """For each step and particle, the index of its parent in the step before: ``(T, n)``."""
        return read_only(self.stored.lineage)

    @property
    def index(self) -> Any:
        """The data's dates, one for each step, or the step numbers if it had none."""
        observations = observations_of(self.feynman_kac)
        return np.arange(len(self)) if observations is None else observations.labels(0, len(self))

    def for_unit(self, unit: Hashable) -> "History":
        """The history of one unit of a `Panel`, which can be smoothed on its own."""
        whole, stored = self.feynman_kac, self.stored
        if not isinstance(whole, Filtering):
            raise no_units()
        rows = rows_of(whole.observed_model.observations.units, unit, len(self))
        lineage = stored.lineage[rows].copy()
        lineage[0] = np.arange(stored.n)
        own = stored._replace(trail=stored.trail[rows], lineage=lineage)
        return attrs.evolve(self, feynman_kac=whole.for_unit(unit), stored=own)

    def __repr__(self) -> str:
        return f"History(n_steps={len(self)}, n_particles={self.stored.n})"


def with_names(states: np.ndarray, layout: Layout, feynman_kac: FeynmanKac) -> np.ndarray:
    """`states` of this `layout`, labelled if the model names their components."""
    return labelled(states, feynman_kac.step_rules().components if layout.shape else None)
