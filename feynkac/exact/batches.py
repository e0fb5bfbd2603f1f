"""Runs the Kalman filter for many parameter values in one native call."""

from typing import NamedTuple

import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.engines.queues import claim, finish, serve_all
from feynkac.exact import recursions
from feynkac.exact.tables import FACTOR, fill_tables
from feynkac.native import borrowing, native, woven

_ROWS_IN_A_CLAIM = 16
_STEPS_IN_A_SCAN = 512


class Laws(NamedTuple):
    """One law of each model. An array has axes for the model and the step, each perhaps 1 long."""

    offsets: Floats
    covariances: Floats
    matrices: Floats


class Models(NamedTuple):
    """The three laws of some linear Gaussian models."""

    initial: Laws
    transition: Laws
    observation: Laws


class _Room(NamedTuple):
    """What a thread writes in, allocated once for all of its models."""

    moves: Floats
    sensors: Floats
    remainder: Floats
    path: Floats
    increments: Floats
    no_links: Floats
    scratch: Floats


def filter_all(
    models: Models, data: Floats, beliefs: Floats, log_z: Floats, steps: range, n_threads: int
) -> Floats:
    """Take the models' `beliefs` through `steps` and add to their `log_z`, both in place.

    From step 0, the beliefs start at the initial laws. Returns each model's latest increment,
    which is −inf or NaN if the model could not take some step.
    """
    increments, (d, _), p = np.zeros(len(log_z)), beliefs.shape[1:], data.shape[1]
    work = _ROWS_IN_A_CLAIM * len(steps) * (100 + (2 * d + p) ** 3)
    arguments: tuple[object, ...] = (
        models,
        data,
        steps.start,
        steps.stop,
        beliefs,
        log_z,
        increments,
    )
    arguments += (True if d == p == 1 else None,)
    serve_all(_filter, arguments, -(-len(log_z) // _ROWS_IN_A_CLAIM), work, n_threads)
    return increments


@native
def _filter(
    limit: int,
    queue: Indices,
    models: Models,
    data: Floats,
    start: int,
    stop: int,
    beliefs: Floats,
    log_z: Floats,
    last: Floats,
    scalar: bool | None,
) -> bool:
    count, d, p = min(stop - start, _STEPS_IN_A_SCAN), beliefs.shape[1], data.shape[1]
    room = _Room(
        _room_for(models.transition, d, d),
        _room_for(models.observation, p, d),
        np.empty((max(d, p), max(d, p))),
        np.empty((count + 1, d, FACTOR + d)),
        np.empty(count),
        np.empty((0, 0, 0)),
        recursions.scratch_for(d, p, False),
    )
    for _ in range(limit):
        first = _ROWS_IN_A_CLAIM * claim(queue)
        if first < 0:
            return True
        for row in range(first, min(first + _ROWS_IN_A_CLAIM, len(beliefs))):
            _filter_row(models, row, data, start, stop, beliefs, log_z, last, room, scalar)
        finish(queue)
    return False


@woven
def _filter_row(
    models: Models,
    row: int,
    data: Floats,
    start: int,
    stop: int,
    beliefs: Floats,
    log_z: Floats,
    last: Floats,
    room: _Room,
    scalar: bool | None,
) -> None:
    moves, sensors, remainder, path, increments, no_links, scratch = room
    if start == 0:
        _tabulate(models.initial, row, 0, 1, beliefs[row : row + 1], remainder)
    _tabulate(models.transition, row, start, stop, moves, remainder)
    _tabulate(models.observation, row, start, stop, sensors, remainder)
    total, latest = log_z[row], last[row]
    for t in range(start, stop, len(increments)):
        wanted = increments[: min(len(increments), stop - t)]
        _copy(beliefs[row], path[0])
        n_taken = recursions.scan(moves, sensors, data, t, path, wanted, no_links, scratch, scalar)
        _copy(path[n_taken], beliefs[row])
        for latest in wanted[: n_taken + 1]:
            total += latest
        if n_taken < len(wanted):
            break
    log_z[row], last[row] = total, latest


@native
def _room_for(laws: Laws, k: int, j: int) -> Floats:
    n_steps = max(laws.offsets.shape[1], laws.covariances.shape[1], laws.matrices.shape[1])
    return np.empty((n_steps, k, FACTOR + k + j))


@borrowing
def _tabulate(laws: Laws, row: int, start: int, stop: int, tables: Floats, room: Floats) -> None:
    offsets, covariances, matrices = laws
    fill_tables(
        offsets[row % len(offsets)],
        covariances[row % len(covariances)],
        matrices[row % len(matrices)],
        min(start, len(tables) - 1),
        min(stop, len(tables)),
        tables,
        room,
    )


@woven
def _copy(belief: Floats, out: Floats) -> None:
    for i in range(belief.shape[0]):
        for j in range(belief.shape[1]):
            out[i, j] = belief[i, j]
