"""The particle filter's loop: resample, move, weigh.

It is written once. With compiled programs it runs as native code. With a `NumpyProgram`, or a
user's function for priorities or resampling, the interpreter runs the same source.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.engines.clouds import ESS, INCREMENT, LOG_Z, MOMENTS, RESAMPLED
from feynkac.engines.sweeps import (
    ALL_DEAD,
    N_SUMS,
    ask_for_moments,
    count_blocks,
    fill_uniforms,
    level,
    pool_moments,
    sweep,
    totals,
)
from feynkac.native import borrowing, callable_natively
from feynkac.resampling import count_uniforms, draw_ancestors
from feynkac.schedules import is_due


class Policy(NamedTuple):
    """The number of particles, and when and how they are resampled."""

    n: int
    fraction: float
    period: int
    scheme: int
    priority_power: float


@callable_natively
def new_workspace(n_rows: int, stride: int) -> Floats:
    """Scratch space for `run_steps` on clouds of this shape."""
    return np.empty((2 * n_rows + 6 + n_rows // 16, stride))


@borrowing
def run_steps(
    move: Any,
    look_ahead: Any,
    potential: Any,
    prioritise: Any,
    choose: Any,
    policy: Policy,
    job: Indices,
    work: Floats,
    key: int,
    start: int,
    stop: int,
    cloud: Floats,
    before: Floats,
    out: Floats,
    records: Floats,
    lineage: np.ndarray,
    trail: np.ndarray,
    chances: Floats,
    reference: Floats,
) -> tuple[int, int]:
    """Take `cloud`, whose record is `before`, through the steps from `start` to `stop`.

    Returns the first step not taken and, if that is not `stop`, the status that says why
    (negated if it came from `look_ahead`). `out` receives the last whole cloud. `records`,
    `lineage` and `trail` receive each step's record, ancestors and cloud; with a single row they
    keep the last, and with none they are skipped. `chances` receives the probabilities of the
    last resampling. With a `reference` path the filter is
    conditional: particle 0 follows that path, weighted by `potential`.
    """
    n, rows = policy.n, len(out)
    spare, chosen, guide = work[:rows], work[rows : 2 * rows], work[2 * rows : 2 * rows + 1]
    weights, uniforms, sums = work[-4], work[-3], work[-2, : N_SUMS * count_blocks(out.shape[1])]
    ancestors = work[-1].view(np.int64)[:n]
    by_block, n_moments = work[2 * rows + 1 : -4].reshape(-1), (records.shape[1] - MOMENTS) // 2
    ess, log_z, log_total = before[ESS], before[LOG_Z], before[INCREMENT]
    is_guided = look_ahead != 0 or policy.priority_power != 1 or prioritise is not None
    t, status = start, 0
    while t < stop:
        source, shift, target = cloud, log_total, out if (stop - t) % 2 else spare

        ask_for_moments(job, 0, by_block)
        if t > 0 and look_ahead != 0:
            status = -sweep(look_ahead, job, t, key, cloud, guide, shift, weights, sums)
            if status:
                break
            ess = totals(sums)[1]
        resampled = is_due(policy.fraction, policy.period, t, ess / n)
        if resampled:
            if is_guided:
                _score(cloud, shift, look_ahead != 0, policy.priority_power, guide)
                if prioritise is not None:
                    prioritise(t, cloud, shift, guide)
                sweep(0, job, t, key, guide, guide, 0.0, weights, sums)
            elif t == start:  # later, the weights are at hand from the step before
                sweep(0, job, t, key, cloud, cloud, 0.0, weights, sums)
            log_scores = totals(sums)[0] if is_guided else 0.0
            if log_scores == -np.inf:
                status = -ALL_DEAD
                break
            total = level(weights, sums)
            if choose is not None:
                choose(t, key, weights[:n] / total, ancestors)
            else:
                fill_uniforms(job, uniforms, count_uniforms(policy.scheme, n, n), key, t)
                draw_ancestors(policy.scheme, weights[:n], total, uniforms, ancestors)
            for i in range(len(chances)):
                chances[i] = weights[i] / total
            if len(reference):
                ancestors[0] = 0
            gather(cloud, ancestors, chosen)
            if is_guided:
                _divide_by_scores(cloud, guide, log_scores - shift, ancestors, chosen)
            source, shift = chosen, math.log(n)

        ask_for_moments(job, n_moments, by_block)
        status = sweep(move, job, t, key, source, target, shift, weights, sums)
        if len(reference) and not status:
            for j in range(reference.shape[1]):
                target[1 + j, 0] = reference[t, j]
            status = sweep(potential, job, t, key, source, target, shift, weights, sums)
        if status:
            break
        log_total, ess = totals(sums)
        if log_total == -np.inf:
            status = ALL_DEAD
            break

        cloud, ess, log_z = target, min(ess, n), log_z + log_total
        row = min(t - start, len(records) - 1)
        records[row, ESS], records[row, RESAMPLED] = ess, resampled
        records[row, LOG_Z], records[row, INCREMENT] = log_z, log_total
        if records.shape[1] > MOMENTS:
            pool_moments(sums, by_block, records[row, MOMENTS:])
        if len(lineage):
            _record_ancestors(ancestors, resampled, lineage[min(t - start, len(lineage) - 1)])
        if len(trail):
            _copy(cloud, trail[t - start])
        t += 1
    if t < stop:
        _copy(cloud, out)
    return t, status


@borrowing
def gather(cloud: Floats, ancestors: Indices, out: Floats) -> None:
    """Make `out` the equally weighted cloud of the particles at `ancestors`."""
    n = len(ancestors)
    for row in range(len(out)):
        for i in range(n):
            out[row, i] = cloud[row, np.uint64(ancestors[i])] if row else 0.0
        for i in range(n, out.shape[1]):
            out[row, i] = out[row, 0] if row else -np.inf


@borrowing
def _score(cloud: Floats, shift: float, has_look_ahead: bool, power: float, guide: Floats) -> None:
    """Make `guide` the log of β: the weights to a power, times the look-ahead that it holds."""
    for i in range(cloud.shape[1]):
        log_weight = cloud[0, i] - shift
        so_far = guide[0, i] if has_look_ahead else log_weight
        guide[0, i] = so_far + (power - 1) * log_weight if log_weight > -np.inf else -np.inf


@borrowing
def _divide_by_scores(
    cloud: Floats, guide: Floats, offset: float, ancestors: Indices, out: Floats
) -> None:
    """Give each copy the weight w/β of its ancestor, both normalised, which keeps Z unbiased."""
    for i, ancestor in enumerate(ancestors):
        out[0, i] = cloud[0, ancestor] - guide[0, ancestor] + offset


@borrowing
def _record_ancestors(ancestors: Indices, resampled: bool, out: Indices) -> None:
    for i in range(len(ancestors)):
        out[i] = ancestors[i] if resampled else i


@borrowing
def _copy(cloud: Floats, out: Floats) -> None:
    for row in range(len(out)):
        for i in range(out.shape[1]):
            out[row, i] = cloud[row, i]
