"""The particle filter: resample if it is due, move and weigh, record.

The loop is written once. When the model has been compiled, numba compiles this file too and a
whole series is filtered without returning to Python. When the model runs on NumPy, or the user
has supplied a function for resampling, the interpreter runs the same source.

The arguments are the records of `feynkac.engines.records`. All work on particles is done by
`sweep`, which runs a program over a cloud and leaves the new weights in `scratch.tally`.
"""

import math

import numpy as np

from feynkac import schedules
from feynkac.arrays import Floats, Indices
from feynkac.engines.clouds import ESS, INCREMENT, LOG_Z, MOMENTS, RESAMPLED
from feynkac.engines.records import (
    LOOK_AHEAD,
    MOVE,
    NO_FAULT,
    POTENTIAL,
    Cloud,
    Fault,
    Hooks,
    Kept,
    Policy,
    Programs,
    Scratch,
    Steps,
)
from feynkac.engines.sweeps import (
    ALL_DEAD,
    fill_uniforms,
    level,
    pool_moments,
    sweep,
    totals,
    weigh,
)
from feynkac.native import borrowing, part_of_caller
from feynkac.resampling import count_uniforms, draw_ancestors


@borrowing
def run_steps(
    programs: Programs,
    policy: Policy,
    hooks: Hooks | None,
    steps: Steps,
    values: Floats,
    before: Floats,
    kept: Kept,
    scratch: Scratch,
) -> tuple[int, int, int]:
    """Take the particles in `values`, whose latest record is `before`, through `steps`.

    Returns the first step that was not taken, followed by the two fields of a `Fault`.
    """
    cloud = Cloud(values, before[INCREMENT], before[ESS], before[LOG_Z], NO_FAULT)
    for t in range(steps.start, steps.stop):
        parents = look_ahead(cloud, programs, t, steps, scratch)
        is_resampled = is_due(policy, t, parents.ess)
        if is_resampled:
            parents = resample(parents, programs, policy, hooks, t, steps, kept, scratch)
        children = move_and_weigh(parents, programs, t, steps, kept, scratch)
        if children.fault.status:
            _copy(cloud.values, kept.cloud)
            return t, children.fault.status, children.fault.culprit
        cloud = children
        ess = min(parents.ess, policy.n) if policy.is_twisted else cloud.ess
        record(cloud, ess, parents.ess if is_resampled else 0.0, t - steps.start, kept, scratch)
    return steps.stop, NO_FAULT.status, NO_FAULT.culprit


@part_of_caller
def look_ahead(cloud: Cloud, programs: Programs, t: int, steps: Steps, scratch: Scratch) -> Cloud:
    """In an auxiliary filter, score each particle by its weight times its look-ahead η.

    The effective sample size of these scores then decides whether to resample.
    """
    if t == 0 or programs.look_ahead == 0:
        return cloud
    key, source, shift, tally = steps.key, cloud.values, cloud.log_total, scratch.tally
    status = sweep(programs.look_ahead, t, key, source, scratch.scores, shift, tally)
    ess = 0.0 if status else totals(tally.sums)[1]
    return Cloud(cloud.values, cloud.log_total, ess, cloud.log_z, Fault(status, LOOK_AHEAD))


@part_of_caller
def is_due(policy: Policy, t: int, ess: float) -> bool:
    """Whether to resample before step `t`."""
    if 0 < t < len(policy.restarts) and policy.restarts[t]:
        return True
    return schedules.is_due(policy.fraction, policy.period, t, ess / policy.n)


@part_of_caller
def resample(
    cloud: Cloud,
    programs: Programs,
    policy: Policy,
    hooks: Hooks | None,
    t: int,
    steps: Steps,
    kept: Kept,
    scratch: Scratch,
) -> Cloud:
    """Draw n ancestors and copy them.

    Ancestors are usually drawn by their weights w, and the copies then weigh the same. With a
    look-ahead or priorities they are drawn by scores β, and each copy gets the weight w/β.
    """
    if cloud.fault.status:
        return cloud
    has_scores, log_scores = _prioritise(cloud, programs, policy, hooks, t, scratch)
    if log_scores == -np.inf:
        return _failed(cloud, ALL_DEAD, LOOK_AHEAD)
    if t == steps.start and not has_scores:  # later, the last move has left its weights at hand
        weigh(cloud.values, scratch.tally)
    total = level(scratch.tally.weights, scratch.tally.sums)
    n, weights, ancestors = policy.n, scratch.tally.weights[: policy.n], scratch.ancestors

    if hooks is not None and hooks.choose is not None:
        hooks.choose(t, steps.key, cloud.values, weights / total, ancestors)
    else:
        count = count_uniforms(policy.scheme, n, n)
        fill_uniforms(scratch.tally.job, scratch.uniforms, count, steps.key, t)
        draw_ancestors(policy.scheme, weights, total, scratch.uniforms, ancestors)
    if len(steps.reference):  # in conditional SMC, particle 0 is its own ancestor
        ancestors[0] = 0
    if len(kept.chances):
        _divide(weights, total, kept.chances)

    gather(cloud.values, ancestors, scratch.copies)
    if has_scores:
        offset = log_scores - cloud.log_total
        _divide_by_scores(cloud.values, scratch.scores, offset, ancestors, scratch.copies)
    return Cloud(scratch.copies, math.log(policy.n), cloud.ess, cloud.log_z, NO_FAULT)


@part_of_caller
def move_and_weigh(
    cloud: Cloud, programs: Programs, t: int, steps: Steps, kept: Kept, scratch: Scratch
) -> Cloud:
    """Move each particle by M_t, and multiply its normalised weight by G_t.

    The sum of the new weights estimates Z_t / Z_{t−1}.
    """
    if cloud.fault.status:
        return cloud
    # The two clouds take turns in such a way that the last step writes to the one that is kept.
    moved = kept.cloud if (steps.stop - t) % 2 else scratch.spare
    key, source, shift, tally = steps.key, cloud.values, cloud.log_total, scratch.tally
    status = sweep(programs.move, t, key, source, moved, shift, tally)
    if status:
        return _failed(cloud, status, MOVE)
    if len(steps.reference):  # conditional SMC: put particle 0 back on its path, and weigh again
        for j in range(steps.reference.shape[1]):
            moved[1 + j, 0] = steps.reference[t, j]
        status = sweep(programs.potential, t, key, source, moved, shift, tally)
        if status:
            return _failed(cloud, status, POTENTIAL)
    log_total, ess = totals(tally.sums)
    if log_total == -np.inf:
        return _failed(cloud, ALL_DEAD, MOVE)
    ess = min(ess, len(scratch.ancestors))  # rounding can take it past n
    return Cloud(moved, log_total, ess, cloud.log_z + log_total, NO_FAULT)


@part_of_caller
def record(
    cloud: Cloud, ess: float, ancestors_ess: float, row: int, kept: Kept, scratch: Scratch
) -> None:
    """Write what is kept of a step to `row` of each array, or to its only row."""
    summary = kept.records[min(row, len(kept.records) - 1)]
    summary[ESS], summary[RESAMPLED] = ess, ancestors_ess
    summary[LOG_Z], summary[INCREMENT] = cloud.log_z, cloud.log_total
    if len(summary) > MOMENTS:
        pool_moments(scratch.tally.sums, scratch.tally.moments, summary[MOMENTS:])
    if len(kept.lineage):
        parents = kept.lineage[min(row, len(kept.lineage) - 1)]
        _record_ancestors(scratch.ancestors, ancestors_ess != 0, parents)
    if len(kept.trail):
        _copy(cloud.values, kept.trail[row])


@part_of_caller
def _prioritise(
    cloud: Cloud, programs: Programs, policy: Policy, hooks: Hooks | None, t: int, scratch: Scratch
) -> tuple[bool, float]:
    """Whether ancestors are drawn by scores other than their weights, and the log of their sum.

    If they are, the scores take the place of the weights in `scratch`.
    """
    has_look_ahead, has_function = programs.look_ahead != 0, False
    if hooks is not None:
        has_function = hooks.prioritise is not None
    if not (has_look_ahead or has_function or policy.priority_power != 1):
        return False, 0.0
    _score(cloud.values, cloud.log_total, has_look_ahead, policy.priority_power, scratch.scores)
    if hooks is not None and hooks.prioritise is not None:
        hooks.prioritise(t, cloud.values, cloud.log_total, scratch.scores)
    weigh(scratch.scores, scratch.tally)
    return True, totals(scratch.tally.sums)[0]


@part_of_caller
def _failed(cloud: Cloud, status: int, culprit: int) -> Cloud:
    return Cloud(cloud.values, cloud.log_total, cloud.ess, cloud.log_z, Fault(status, culprit))


# What follows goes through the particles one by one, so it is native on either engine.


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
def _score(
    cloud: Floats, log_total: float, has_look_ahead: bool, power: float, scores: Floats
) -> None:
    """Make `scores` the log of β = w^power η. With a look-ahead, they hold log(w η) already."""
    for i in range(cloud.shape[1]):
        log_weight = cloud[0, i] - log_total
        so_far = scores[0, i] if has_look_ahead else log_weight
        scores[0, i] = so_far + (power - 1) * log_weight if log_weight > -np.inf else -np.inf


@borrowing
def _divide_by_scores(
    cloud: Floats, scores: Floats, offset: float, ancestors: Indices, out: Floats
) -> None:
    """Give each copy the weight w/β of its ancestor, both normalised, which keeps Z unbiased."""
    for i in range(len(ancestors)):
        out[0, i] = cloud[0, ancestors[i]] - scores[0, ancestors[i]] + offset


@borrowing
def _divide(weights: Floats, total: float, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = weights[i] / total


@borrowing
def _record_ancestors(ancestors: Indices, is_resampled: bool, out: Indices) -> None:
    for i in range(len(ancestors)):
        out[i] = ancestors[i] if is_resampled else i


@borrowing
def _copy(cloud: Floats, out: Floats) -> None:
    for row in range(len(out)):
        for i in range(out.shape[1]):
            out[row, i] = cloud[row, i]
