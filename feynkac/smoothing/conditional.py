"""Conditional SMC, and the density of a whole path: the two halves of particle Gibbs."""

from typing import NamedTuple

import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.engines.choice import Engine
from feynkac.engines.clouds import LOG_Z, RESAMPLED, FilterState, blank
from feynkac.engines.compiled.graph import KINDS, Layout
from feynkac.engines.densities import Density
from feynkac.engines.filters import NO_REFERENCE, Keep, ParticleFilter
from feynkac.engines.history import History
from feynkac.engines.selection import Selection
from feynkac.engines.sweeps import Runnable, new_tally, sweep
from feynkac.engines.tasks import JOINT, POTENTIAL, PROPAGATE, Tasks
from feynkac.errors import ModelError
from feynkac.feynman_kac import FeynmanKac
from feynkac.native import native
from feynkac.randomness import draw_keys
from feynkac.schedules import Schedule
from feynkac.smoothing.offline import choose_exactly, follow_genealogy, paths_through


class ParticleSystem(NamedTuple):
    """A whole run of a filter: its history, when it resampled, and its log-likelihood."""

    history: History
    resampled: np.ndarray
    log_z: float
    is_held: bool
    """Whether particle 0 was held on a given path."""

    def draw_path(
        self, engine: Engine, rng: np.random.Generator, *, is_backward: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """One path, by backward sampling or from the genealogy, and the steps where it is new."""
        if is_backward:
            chosen = choose_exactly(self.history, 1, engine, self.resampled, rng)
        else:
            chosen = follow_genealogy(self.history, 1, rng)
        return paths_through(self.history, chosen)[0], (chosen[:, 0] != 0) | (not self.is_held)


def run_conditionally(
    feynman_kac: FeynmanKac,
    path: np.ndarray | None,
    n: int,
    schedule: Schedule,
    engine: Engine,
    rng: np.random.Generator,
) -> ParticleSystem:
    """Run a filter of `n` particles, one of which is held on `path` if there is one.

    Drawing a path from the result leaves the smoothing law invariant for any `n`. Ancestors are
    drawn independently, since only then does fixing one leave the law of the others as it was.
    """
    if feynman_kac.step_rules().carried:
        raise ModelError(
            "Particle Gibbs holds a whole path fixed, which leaves RaoBlackwell nothing to "
            "integrate out. Leave out inner=, or use PMMH with it and then fit.sample_paths()."
        )
    tasks = Tasks(PROPAGATE, potential=None if path is None else POTENTIAL)
    runner = ParticleFilter(feynman_kac, Selection.of(n, schedule, "multinomial"), engine, tasks)
    reference = NO_REFERENCE if path is None else _as_rows(path)
    key, keep = int(draw_keys(rng, 1)[0]), Keep(ancestors=True, clouds=True)
    run = runner.run_to(
        FilterState.at_start(n), key, feynman_kac.n_steps, keep, reference=reference
    )
    history = History.of(feynman_kac, engine.requested, run.state.layout, run.trail, run.lineage)
    resampled, log_z = run.records[:, RESAMPLED] != 0, run.records[-1, LOG_Z]
    return ParticleSystem(history, resampled, log_z, path is not None)


def log_density(feynman_kac: FeynmanKac, path: np.ndarray, engine: Engine) -> float:
    """log p(path, data) under the state-space model of `feynman_kac`."""
    layout, total = Layout(path.shape[1:], KINDS[path.dtype.kind]), np.zeros(1)
    joint = Density(feynman_kac, JOINT, engine, layout, 1, 0, len(path))
    joint.run(_sum_along, _as_rows(path), blank(1, layout.width), total)
    return float(total[0])


def _as_rows(path: np.ndarray) -> Floats:
    return np.array(path.reshape(len(path), -1), float, order="C")


@native
def _sum_along(
    joint: Runnable, job: Indices, path: Floats, empty: Floats, out: Floats
) -> tuple[int, int]:
    before, after, tally = empty.copy(), empty.copy(), new_tally(job, 0, 0)
    out[0] = 0.0
    for t in range(len(path)):
        for j in range(path.shape[1]):
            before[1 + j, 0], after[1 + j, 0] = path[t - 1, j], path[t, j]
        status = sweep(joint, t, 0, before, after, 0.0, tally)
        if status:
            return t, status
        out[0] += after[0, 0]
        if out[0] == -np.inf:
            break
    return 0, 0
