"""Draws of a particle's parent from the backward kernel, B(j) ∝ w_{t−1}^j f(x_t | x_{t−1}^j).

Both loops go back through the steps from `last` to `first`. `trail[t - offset]` is the cloud of
step t. `chosen[t - offset]` holds the particles whose parents are wanted, and receives nothing;
the parents go to the row before it. Each loop returns a step and that step's status.
"""

import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.engines.loop import gather
from feynkac.engines.sweeps import (
    Runnable,
    fill_uniforms,
    level,
    new_job_like,
    new_tally,
    sweep,
    take_logarithms,
    totals,
    weigh,
)
from feynkac.native import native
from feynkac.resampling import SYSTEMATIC, draw_ancestors, draw_independently


@native
def by_metropolis(
    link: Runnable,
    job: Indices,
    key: int,
    first: int,
    last: int,
    offset: int,
    trail: np.ndarray,
    lineage: np.ndarray,
    chosen: np.ndarray,
    n_moves: int,
    stride: int,
) -> tuple[int, int]:
    """Start at each particle's own ancestor, and propose parents by their filtering weights.

    The ancestor is already a draw from the backward kernel, so any number of moves is valid
    (Bunch and Godsill; Dau and Chopin). `stride` is the padded number of paths.
    """
    n, m, rows = lineage.shape[1], chosen.shape[1], trail.shape[1]
    children, parents = np.empty((rows, stride)), np.empty((rows, stride))
    uniforms, current, proposed = np.empty(2 * stride), np.empty(m), np.empty(m, np.int64)
    of_paths = new_tally(job, 0, 0)
    of_filter = new_tally(new_job_like(job, trail.shape[2]), trail.shape[2], 0)
    for t in range(last, first - 1, -1):
        row = t - offset
        before, found = trail[row - 1], chosen[row - 1]
        gather(trail[row], chosen[row], children)
        _follow(lineage[row], chosen[row], found)
        weigh(before, of_filter)
        level(of_filter.weights, of_filter.sums)
        for move in range(n_moves + 1):
            if move:
                fill_uniforms(job, uniforms, 2 * stride, key ^ move, t)
                take_logarithms(job, uniforms[stride:])
                draw_independently(of_filter.weights[:n], uniforms, proposed)
            gather(before, proposed if move else found, parents)
            status = sweep(link, t, key, parents, children, 0.0, of_paths)
            if status:
                return t, status
            _accept(move == 0, children[0], uniforms[stride:], proposed, current, found)
    return first, 0


@native
def exactly(
    link: Runnable,
    job: Indices,
    key: int,
    first: int,
    last: int,
    offset: int,
    trail: np.ndarray,
    lineage: np.ndarray,
    chosen: np.ndarray,
    is_free: np.ndarray,
) -> tuple[int, int]:
    """Weigh every possible parent. At a step that is not `is_free`, keep the ancestor."""
    n, m = lineage.shape[1], chosen.shape[1]
    child, tally = np.empty(trail.shape[1:]), new_tally(job, trail.shape[2], 0)
    uniforms, copies = np.empty(m + trail.shape[2]), np.empty(n, np.int64)
    for t in range(last, first - 1, -1):
        row = t - offset
        _follow(lineage[row], chosen[row], chosen[row - 1])
        fill_uniforms(job, uniforms, m, key, t)
        for i in range(m if is_free[row] else 0):
            copies.fill(chosen[row, i])
            gather(trail[row], copies, child)
            status = sweep(link, t, key, trail[row - 1], child, 0.0, tally)
            if status:
                return t, status
            # Rounding can make a point mass miss even the true parent, which is then kept.
            if totals(tally.sums)[0] > -np.inf:
                total, parent = level(tally.weights, tally.sums), chosen[row - 1, i : i + 1]
                draw_ancestors(SYSTEMATIC, tally.weights[:n], total, uniforms[i:], parent)
    return first, 0


@native
def _follow(ancestors: Indices, children: Indices, out: Indices) -> None:
    for i, child in enumerate(children):
        out[i] = ancestors[child]


@native
def _accept(
    is_first: bool,
    scores: Floats,
    log_uniforms: Floats,
    proposed: Indices,
    current: Floats,
    found: Indices,
) -> None:
    for i in range(len(found)):
        if is_first:
            current[i] = scores[i]
        else:
            is_accepted = log_uniforms[i] < scores[i] - current[i]
            current[i] = scores[i] if is_accepted else current[i]
            found[i] = proposed[i] if is_accepted else found[i]
