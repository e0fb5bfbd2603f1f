"""Takes many compiled filters forward at once, each with parameter values of its own."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.engines import sweeps
from feynkac.engines.clouds import stride_for
from feynkac.engines.loop import run_steps
from feynkac.engines.queues import WORK_PER_CALL, claim, finish, serve_all
from feynkac.engines.records import Policy, Programs, Steps, keep_only, new_scratch
from feynkac.native import native

REACHED, STATUS, CULPRIT = range(3)
"""The columns of an outcome: the first step that a filter did not take, and its `Fault`."""
_LANES_IN_A_BLOCK = 128


class Filters(NamedTuple):
    """The states of some filters, one a row."""

    clouds: Floats
    """If there is only one, all the filters start from it."""
    records: Floats
    """Each filter's latest. Or, to be written to, a run of rows for each, one for every step."""


class Batch(NamedTuple):
    """What is to be done: the steps from `start` up to `stop`, for the filters in these rows."""

    programs: Indices
    """The addresses of each filter's programs to move and to look ahead; zeros skip the filter."""
    keys: Indices
    policy: Policy
    start: int
    stop: int


def longest_run(size: int, stride: int) -> int:
    """The most steps that a filter takes at one go, so that Ctrl-C is soon heard."""
    return max(1, 4 * WORK_PER_CALL // (size * stride))


def run_filters(
    batch: Batch,
    before: Filters,
    after: Filters,
    size: int,
    n_threads: int,
    memory: object,
    ready: Iterable[int] | None = None,
) -> Indices:
    """Write the filters' new states to `after`, and return the outcome of each.

    `size` is the number of nodes in a step. `memory` and `ready` are as in `serve_all`.
    """
    outcomes, stride = np.zeros((len(batch.keys), 3), np.int64), after.clouds.shape[2]
    job, last = sweeps.new_job(stride), batch.stop
    while True:
        batch = batch._replace(stop=min(last, batch.start + longest_run(size, stride)))
        work, arguments = size * stride * (batch.stop - batch.start), (job, batch, before, after)
        serve_all(
            _filter,
            (*arguments, outcomes),
            len(outcomes),
            work,
            n_threads,
            memory=memory,
            ready=ready,
        )
        if batch.stop == last:
            return outcomes
        is_through = outcomes[:, REACHED, None] == batch.stop
        batch = batch._replace(programs=batch.programs * is_through, start=batch.stop)
        before, ready = Filters(after.clouds.copy(), after.records.copy()), None


@native
def _filter(
    limit: int,
    queue: Indices,
    job: Indices,
    batch: Batch,
    before: Filters,
    after: Filters,
    outcomes: Indices,
) -> bool:
    count, n_rows, stride = after.clouds.shape
    n_records = len(after.records) // count
    own_job, no_reference = sweeps.new_job_like(job, stride), np.empty((0, 0))
    scratch = new_scratch(own_job, batch.policy.n, n_rows, stride, after.records.shape[1])
    for _ in range(limit):
        f = claim(queue)
        if f < 0:
            return True
        if batch.programs[f, 0]:
            outcomes[f, REACHED], outcomes[f, STATUS], outcomes[f, CULPRIT] = run_steps(
                Programs(batch.programs[f, 0], batch.programs[f, 1], np.int64(0)),  # type: ignore[arg-type]
                batch.policy,
                None,
                Steps(batch.keys[f], batch.start, batch.stop, no_reference),
                before.clouds[f % len(before.clouds)],
                before.records[f],
                keep_only(after.clouds[f], after.records[f * n_records : (f + 1) * n_records]),
                scratch,
            )
        finish(queue)
    return False


def add_log_weights(
    program: int,
    size: int,
    log_weights: Floats,
    columns: Floats,
    steps: range,
    n_threads: int,
    memory: object,
) -> tuple[Floats, np.ndarray]:
    """Run `program` through `steps` on particles that are never resampled.

    Returns the cloud's rows afterwards, and a mask of the particles whose kernel stopped short.
    """
    n, stride = len(log_weights), min(stride_for(len(log_weights)), _LANES_IN_A_BLOCK)
    cloud = np.zeros((1 + len(columns), -(-n // stride) * stride))
    cloud[0, :n], cloud[0, n:] = log_weights, -np.inf
    # The padding repeats a real particle, whose tables can safely be read.
    cloud[1:, :n], cloud[1:, n:] = columns, columns[:, :1]
    blocks = cloud.reshape(len(cloud), -1, stride).swapaxes(0, 1).copy()
    statuses = np.zeros(len(blocks), np.int64)
    arguments = sweeps.new_job(stride), program, steps.start, steps.stop, blocks, statuses
    work = size * stride * len(steps)
    serve_all(_add_up, arguments, len(blocks), work, n_threads, memory=memory)
    return blocks.swapaxes(0, 1).reshape(cloud.shape)[:, :n], statuses.repeat(stride)[:n] != 0


@native
def _add_up(
    limit: int,
    queue: Indices,
    job: Indices,
    program: int,
    start: int,
    stop: int,
    blocks: Floats,
    statuses: Indices,
) -> bool:
    tally = sweeps.new_tally(sweeps.new_job_like(job, blocks.shape[2]), 0, 0)
    for _ in range(limit):
        b = claim(queue)
        if b < 0:
            return True
        for t in range(start, stop):
            statuses[b] = sweeps.sweep(program, t, 0, blocks[b], blocks[b], 0.0, tally)
            if statuses[b]:
                break
        finish(queue)
    return False
