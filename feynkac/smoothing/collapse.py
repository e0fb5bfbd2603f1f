"""Notices when a smoother's many paths are copies of a few, and says what to do."""

from collections.abc import Sequence

import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.engines.history import History
from feynkac.feynman_kac.filtering import units_in
from feynkac.native import native

# Paths narrow at every outlier, and a warning of each would soon be ignored. So they must be few at
# this share of the steps, or far fewer still at one.
_SUSTAINED, _SEVERE = 0.1, 4

NO_NOISE = (
    "Few parents could have given the later states, as after an outlier, or where a component has "
    "no noise and is never forgotten, like a constant or a running sum."
)


def fewest_tolerated(n_particles: int, n_paths: float = np.inf) -> float:
    """The effective number of distinct paths below which they count as collapsed."""
    return min(n_paths / 5, n_particles / 20, 10)


def describe_paths(
    history: History, chosen: Indices, paths: np.ndarray, first_rows: Sequence[int], cause: str
) -> str | None:
    """A warning if the `paths`, which pass through the particles `chosen`, have collapsed."""
    n, n_paths = history.stored.n, len(paths)
    if (floor := fewest_tolerated(n, n_paths)) <= 1:
        return None
    _count_effectively(chosen, np.empty(n, np.int64), sizes := np.empty(len(chosen)))
    t, is_collapsed = int(sizes.argmin()), float(np.mean(sizes < floor)) >= _SUSTAINED
    counts = np.unique(chosen[t], return_counts=True)[1]
    # A component that never moves is shared by paths through different particles.
    for row in first_rows:
        particles, values = history.cloud_at(row)[0].reshape(n, -1), paths[:, row]
        for drawn, kept in zip(particles.T, values.reshape(n_paths, -1).T, strict=True):
            own = np.unique(kept, return_counts=True)[1]
            if _size(own) < min(_size(counts), floor) and 2 * len(np.unique(drawn)) > n:
                t, counts, is_collapsed = row, own, True
    if not (is_collapsed or _is_severe(counts, floor)):
        return None
    message = (
        f"At step {t} the {n_paths} paths have only {len(counts)} distinct value(s), worth "
        f"{_size(counts):.1f} independent ones, so their spread is too small there. {cause} Use "
        "more particles, or one path from each of many filters, as from replicate(..., "
        "keep_history=True); for a linear Gaussian model, Kalman(...).smooth() is exact."
    )
    units = units_in(history.feynman_kac)
    return units.reword(message) if units else message


def describe_families(t: int, families: Indices, rest: str) -> str | None:
    """A warning if the particles descend from a few `families`; the `rest` says since when."""
    counts = np.bincount(families)
    if not _is_severe(counts, fewest_tolerated(len(families))):
        return None
    return (
        f"At step {t} the {len(families)} particles' paths have only {np.count_nonzero(counts)} "
        f"distinct ancestor(s), worth {_size(counts):.1f} independent ones, {rest}"
    )


def _is_severe(counts: Indices, floor: float) -> bool:
    return bool(np.count_nonzero(counts) < floor) or _size(counts) < floor / _SEVERE


def _size(counts: Indices) -> float:
    return float(counts.sum() ** 2 / np.square(counts).sum())


@native
def _count_effectively(chosen: Indices, counts: Indices, sizes: Floats) -> None:
    """Write the effective number of distinct particles among those `chosen` at each step."""
    for t in range(len(chosen)):
        squares = 0
        for i in range(len(counts)):
            counts[i] = 0
        for particle in chosen[t]:
            squares += 2 * counts[particle] + 1
            counts[particle] += 1
        sizes[t] = chosen.shape[1] ** 2 / squares
