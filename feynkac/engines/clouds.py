"""How weighted particles are stored, for both engines.

A cloud is a float64 array of shape ``(1 + d, stride)``. Row 0 holds the log-weights and each
further row one component of the state. Rows are padded to whole vectors with dead particles,
whose log-weight is −inf. A step writes a new cloud and never changes the old one.
"""

import hashlib
import math
from typing import Any, NamedTuple

import numpy as np

from feynkac.arrays import Floats
from feynkac.engines.compiled.codegen.targets import PADDING
from feynkac.engines.compiled.graph import DTYPES, Layout
from feynkac.feynman_kac.carried import Carried

LARGEST_EXACT_INTEGER = 2**53
"""A cloud holds floats, so an integer state must stay within this."""
ESS, RESAMPLED, LOG_Z, INCREMENT, MOMENTS = range(5)
"""Columns of a step's record. From `MOMENTS` on, each component has its mean and its variance.

`RESAMPLED` is 0 if the step did not resample, and otherwise the effective sample size by which it
did: that of the weights times any look-ahead.
"""


def stride_for(n: int) -> int:
    """The length of a row that holds `n` particles."""
    return -(-n // PADDING) * PADDING


def blank(n: int, width: int) -> Floats:
    """A cloud of `n` equally weighted particles at the origin."""
    values = np.zeros((1 + width, stride_for(n)))
    values[0, n:] = -np.inf
    return values


def read_particles(
    values: Floats, n: int, layout: Layout, rng: np.random.Generator | None = None
) -> np.ndarray:
    """A copy of the particles of a cloud, or of a stack of clouds, shaped as users know them.

    Components for which the particles carry a law are drawn from it. Without `rng`, the cloud
    itself is the seed, so that it shows the same particles whenever and wherever it is read.
    """
    rows = values[..., 1 : 1 + layout.n_components, :n]
    if layout.marginal:
        rows = rows.copy()
        for place in np.ndindex(values.shape[:-2]):
            cloud = values[place][1:, :n]
            _, law = Carried(layout.shape, layout.marginal).read(iter(cloud))
            noises = (rng or _seeded_by(cloud)).standard_normal((len(layout.marginal), n))
            rows[place][list(layout.marginal)] = law.at(list(noises))
    rows = rows.swapaxes(-1, -2) if layout.shape else rows[..., 0, :]
    return rows.astype(DTYPES[layout.kind])


def _seeded_by(cloud: Floats) -> np.random.Generator:
    digest = hashlib.blake2b(cloud[:, :PADDING].tobytes(), digest_size=16).digest()
    return np.random.default_rng(int.from_bytes(digest))


def write_particles(values: Floats, x: np.ndarray) -> None:
    """Store the particles `x` in a cloud."""
    values[1:, : len(x)] = x.T
    values[1:, len(x) :] = 0.0


def read_weights(values: Floats, n: int) -> Floats:
    """The normalised weights of a cloud, or of each in a stack."""
    log_weights = values[..., 0, :n]
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def read_moments(records: Floats, layout: Layout) -> tuple[Floats, Floats]:
    """The state's means and variances in a stack of records."""
    return state_moments(records[..., MOMENTS::2], records[..., MOMENTS + 1 :: 2], layout)


def state_moments(means: Floats, variances: Floats, layout: Layout) -> tuple[Floats, Floats]:
    """The state's means and variances, from those of all the numbers that particles hold."""
    if layout.marginal:  # the variance of their means, plus the mean of their variances
        d, variances = layout.n_components, variances[..., : layout.n_components].copy()
        variances[..., layout.marginal] += means[..., d : d + len(layout.marginal)]
        means = means[..., :d]
    shape = (*means.shape[:-1], *layout.shape)
    return means.reshape(shape), variances.reshape(shape)


class FilterState(NamedTuple):
    """All that a particle filter needs in order to go on after `n_taken` steps."""

    n_taken: int
    layout: Layout
    """The shape and type of one particle. It means nothing before the first step."""
    cloud: Floats
    """The weighted particles. It is empty before the first step."""
    record: Floats
    """The latest step's effective sample size, log Z and so on, in the columns named above."""

    @classmethod
    def at_start(cls, n: int) -> "FilterState":
        """A filter of `n` particles that has taken no step."""
        # The increment is also the log of the weights' sum, which the next step divides out.
        return cls(0, Layout((), "f"), np.empty((0, 0)), np.array([n, 0.0, 0.0, math.log(n)]))

    def snapshot(self) -> dict[str, Any]:
        """What a checkpoint keeps."""
        return self._asdict() | {"layout": tuple(self.layout)}

    @classmethod
    def from_snapshot(cls, saved: dict[str, Any]) -> "FilterState":
        """The state that `snapshot` was taken from."""
        arrays = (np.array(saved[name], order="C") for name in ("cloud", "record"))
        return cls(saved["n_taken"], Layout(*saved["layout"]), *arrays)
