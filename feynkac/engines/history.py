"""Every step's particles, for smoothing."""

import functools
from typing import Any

import attrs
import numpy as np

from feynkac.arrays import Floats, read_only
from feynkac.engines.clouds import read_particles, read_weights
from feynkac.engines.compiled.graph import DTYPES, Layout
from feynkac.feynman_kac import FeynmanKac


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
    _engine: str
    _layout: Layout
    _trail: Floats
    _lineage: np.ndarray

    @classmethod
    def of(
        cls,
        feynman_kac: FeynmanKac,
        engine: str,
        layout: Layout,
        trail: Floats,
        lineage: np.ndarray,
    ) -> "History":
        """`layout` is the last step's. If earlier states were not whole numbers, none are cut."""
        if layout.kind != "f" and not np.array_equal(
            trail[:, 1:], trail[:, 1:].astype(DTYPES[layout.kind])
        ):
            layout = layout._replace(kind="f")
        return cls(feynman_kac, engine, layout, trail, lineage)

    def __len__(self) -> int:
        return len(self._trail)

    @functools.cached_property
    def particles(self) -> np.ndarray:
        """The particles, shaped ``(T, n[, d])``."""
        return read_only(read_particles(self._trail, self._n, self._layout))

    @functools.cached_property
    def weights(self) -> Floats:
        """The normalised weights, shaped ``(T, n)``."""
        return read_only(read_weights(self._trail, self._n))

    @property
    def ancestors(self) -> np.ndarray:
        """For each step and particle, the index of its parent in the step before: ``(T, n)``."""
        return read_only(self._lineage)

    @property
    def index(self) -> Any:
        """The data's dates, one for each step, or the step numbers if it had none."""
        observations = getattr(self.feynman_kac, "_observations", None)
        return np.arange(len(self)) if observations is None else observations.labels(0, len(self))

    @property
    def _n(self) -> Any:
        return self._lineage.shape[1]

    def __repr__(self) -> str:
        return f"History(n_steps={len(self)}, n_particles={self._n})"
