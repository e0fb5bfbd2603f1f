"""The passes over a series that fit its twist.

A Gaussian filter gives each step a first *design*, a law around which the model is probed. Then
two passes alternate. Going backward, each ψ_t is fitted to g_t η_{t+1} around its design. Going
forward, the designs become the laws of the chain that ψ steers, which approximate the smoothing
laws. This is the efficient importance sampling of Richard and Zhang, with fixed points for draws.

As with the filter's loop, the same source is native if the model has been compiled, and is
interpreted if it runs on NumPy.
"""

import math
from typing import NamedTuple

import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.engines.queues import claim, finish
from feynkac.engines.sweeps import Runnable, Tally, new_job_like, new_tally, sweep
from feynkac.engines.twisting.designs import (
    MIDDLE,
    has_valley,
    linearise,
    orient,
    place,
    regress,
    unit_points,
)
from feynkac.engines.twisting.gaussians import advance, blend, clear, distance
from feynkac.feynman_kac.tilting import CURVATURE, LEVEL, SHARE
from feynkac.native import inlined, native, part_of_caller, woven

# Distances are in sds of a design, and misfits in units of log-likelihood.
_WILD, _SHRINKAGE, _MAX_SHRINKS = 2.0, 0.3, 25  # a design with a greater misfit is made smaller
_MAX_VISITS = 30  # to one step of the filter
_MAX_PASSES, _UNDAMPED_PASSES = 12, 4
# The passes end when another would cut the variance of the weights by less than this share, or
# that of log Z by less than this over the number of particles.
_SMALL_GAIN, _NEGLIGIBLE = 0.1, 0.01
_UNSETTLED = 30.0  # times that gain, still to be had after the last pass
# How the transition's share follows from the signs of a poor fit. These were set by experiment.
_HARMLESS_MISFIT, _PER_MISFIT, _PER_ROOT_OF_MISSED = 0.1, 2.5, 3.0
_IF_UNSURE, _LEAST_SHARE, _FADING = 0.5, 0.02, 0.8
_MOST_FOR_ONE_MODE, _FOR_MODES, _USUAL_DEPARTURE = 0.3, 0.5, 2.0
_SCALAR_STRIDE = unit_points(1).shape[1]


class Probes(NamedTuple):
    """The programs of `Twisted.probe_likelihood` and `Twisted.probe_transition`."""

    likelihood: Runnable
    transition: Runnable


class Room(NamedTuple):
    """Working space for one fit at a time. From `designs` on, arrays have an entry a step."""

    tally: Tally
    points: Floats
    clouds: Floats
    """The points, as previous states and as states."""
    moved: Floats
    """The answers of the transition's probe."""
    frame: Floats
    work: Floats
    laws: Floats
    """A law of zeros, and three that are spare."""
    designs: Floats
    filtered: Floats
    """The first designs, which approximate the filtering laws."""
    sites: Floats
    """The quadratic that the filter fitted to each log g."""
    slopes: Floats
    noises: Floats
    """With `slopes`, the linearised transition into each step."""
    errors: Floats
    """Each step's misfit, and how far from its design its twist can be trusted."""


class Visit(NamedTuple):
    """What was learned from the points around one step's design."""

    log_likelihood: float
    """At the design's mean. It is −inf if nothing could be fitted, and NaN if the model raised."""
    scale: float
    """The factor by which the design had to shrink."""
    misfit: float
    missed: float
    bend: float
    """How far the next transition is from linear."""
    has_modes: bool


@inlined
def new_room(job: Indices, points: Floats, width: int | None, n_steps: int) -> Room:
    """Room for a state of `width` components, whose twist is probed at the unit `points`.

    A `width` of `None` says that state and twist have one. numba then compiles the passes anew,
    with every size a constant, so that no loop is left in the algebra.
    """
    if width is None:
        d, stride, n_columns = 1, _SCALAR_STRIDE, 1
    else:
        d, stride, n_columns = points.shape[0], points.shape[1], width
    return Room(
        new_tally(new_job_like(job, stride), 0, 0),
        points,
        np.zeros((2, 1 + n_columns, stride)),
        np.zeros((2 + d + d * (d + 1) // 2, stride)),
        np.zeros((d, 2 * d)),
        np.zeros((3, d, d)),
        np.zeros((4, 1 + d, d)),
        np.zeros((n_steps, 1 + d, d)),
        np.zeros((n_steps, 1 + d, d)),
        np.zeros((n_steps + 1, CURVATURE + d, d)),
        np.zeros((n_steps, d, d)),
        np.zeros((n_steps, 1 + d, d)),
        np.zeros((n_steps, 2)),
    )


@native
def fit_all(
    limit: int,
    queue: Indices,
    job: Indices,
    points: Floats,
    width: int | None,
    programs: Indices,
    tables: Floats,
) -> bool:
    """Serve a queue of `tables`, each with a row of `programs` that are its `Probes`."""
    room = new_room(job, points, width, tables.shape[1])
    for _ in range(limit):
        row = claim(queue)
        if row < 0:
            return True
        fit(Probes(programs[row, 0], programs[row, 1]), tables[row], room)
        finish(queue)
    return False


@part_of_caller
def fit(probes: Probes, table: Floats, room: Room) -> None:
    """Fill a `table` of zeros, which the probes read. If they fail, it ends as it began."""
    first_doubt, gain = _filter(probes, len(table), room), 0.0
    for number in range(_MAX_PASSES if first_doubt >= 0 else 0):
        first_doubt = min(first_doubt, _go_backward(probes, table, room))
        gain = _go_forward(table, 1.0 if number < _UNDAMPED_PASSES else 0.5, room)
        if not gain < np.inf:
            first_doubt = -1
        # Where there are several modes, the passes may never agree on one.
        is_hopeless = first_doubt < (len(table) if number >= 2 else 0)
        if gain < 1 or is_hopeless:
            break
    _settle_shares(table, first_doubt, gain, room)


@part_of_caller
def _filter(probes: Probes, n_steps: int, room: Room) -> int:
    """Make the designs filtering laws. Return the first step with several modes, or −1 to give up.

    Each step climbs from its prediction by Newton's method, with the step halved if it falls.
    """
    nothing, predicted, updated, best = room.laws[0], room.laws[1], room.laws[2], room.laws[3]
    flat, v, first_doubt = room.sites[n_steps], room.work[0, 0], n_steps
    clear(room.frame)
    if sweep(probes.transition, 0, 0, room.clouds[0], room.moved, 0.0, room.tally):
        return -1
    linearise(room.moved, nothing, room.frame, room.slopes[0], room.noises[0], room.work)
    for t in range(n_steps):
        design, site, highest = room.designs[t], room.sites[t], -np.inf
        before = room.designs[t - 1] if t else nothing
        advance(before, room.slopes[t], room.noises[t], flat, predicted, room.work)
        blend(predicted, 1.0, design)
        blend(room.sites[t - 1] if t else flat, 1.0, site)
        for _ in range(_MAX_VISITS):
            visit = _visit(probes, t, site, room)
            if math.isnan(visit.log_likelihood):
                return -1
            first_doubt = min(first_doubt, t if visit.has_modes else n_steps)
            height = visit.log_likelihood - 0.5 * distance(predicted, design, v) ** 2
            if height < highest - 2 - len(v):
                blend(best, 0.5, design)
                continue
            highest = max(highest, height)
            blend(design, 1.0, best)
            advance(nothing, room.slopes[t], predicted, site, updated, room.work)
            reach = _approach(design, updated, visit.scale * _trusted(visit.misfit), 1.0, v)
            reach /= visit.scale
            if reach < 1.5 or (visit.misfit + visit.bend) * (1 + reach) ** 3 < 0.3:
                break
        blend(design, 1.0, room.filtered[t])
    return first_doubt


@part_of_caller
def _go_backward(probes: Probes, table: Floats, room: Room) -> int:
    """Fit each step's twist. Return the first step with several modes, or −1 to give up.

    Until `_settle_shares`, a step's share holds how much its own fit is doubted.
    """
    first_doubt = len(table)
    for t in range(len(table) - 1, -1, -1):
        visit = _visit(probes, t, table[t], room)
        if math.isnan(visit.log_likelihood):
            return -1
        first_doubt = t if visit.has_modes else first_doubt
        if t + 1 < len(table):
            table[t + 1, LEVEL, 0] = room.moved[0, MIDDLE] - visit.log_likelihood
        doubt = _PER_MISFIT * (visit.misfit - _HARMLESS_MISFIT)
        doubt = max(doubt, _PER_ROOT_OF_MISSED * math.sqrt(visit.missed))
        table[t, SHARE, 0] = max(doubt, _IF_UNSURE if visit.scale < 1 else 0.0)
        misfit = visit.misfit + visit.bend
        room.errors[t, 0], room.errors[t, 1] = misfit, visit.scale * _trusted(misfit)
    return first_doubt


@woven
def _go_forward(table: Floats, damping: float, room: Room) -> float:
    """Move the designs towards the laws of the twisted chain.

    Returns what another pass would gain, over the least gain that is worth one. A fit whose
    residual is cubic has its variance multiplied by about 1 + 3 δ² + 1.5 δ⁴ at a distance δ.
    """
    before, after, v = room.laws[1], room.laws[2], room.work[0, 0]
    gain, worthwhile = 0.0, _NEGLIGIBLE
    clear(before)
    for t in range(len(table)):
        misfit, trusted = room.errors[t, 0], room.errors[t, 1]
        advance(before, room.slopes[t], room.noises[t], table[t], after, room.work)
        reach = _approach(room.designs[t], after, trusted, damping, v)
        if not reach < np.inf:
            return np.inf
        gain += (misfit * reach) ** 2 * (3 + 1.5 * reach**2)
        worthwhile += _SMALL_GAIN * misfit**2
        table[t, SHARE, 0] = max(table[t, SHARE, 0], _IF_UNSURE * (3 * reach / trusted - 2))
        before, after = after, before
    return min(gain / worthwhile, 1e300)


@part_of_caller
def _visit(probes: Probes, t: int, out: Floats, room: Room) -> Visit:
    """Fit `out` to log g_t η_{t+1}, and linearise the next transition, around the design of `t`.

    η is 1 until the table has been filled in.
    """
    design, previous, cloud, d = room.designs[t], room.clouds[0], room.clouds[1], len(room.frame)
    is_last, scale, has_modes, status = t + 1 == len(room.designs), 1.0, False, 0
    values, bend = cloud[0] if is_last else room.moved[0], 0.0
    for _ in range(_MAX_SHRINKS):
        orient(design, room.sites[t], scale, room.frame, room.work)
        place(design, room.frame, room.points, previous, cloud)
        status = sweep(probes.likelihood, t, 0, previous, cloud, 0.0, room.tally)
        if not (status or is_last):
            status = sweep(probes.transition, t + 1, 0, cloud, room.moved, 0.0, room.tally)
        if not status:
            has_modes = has_modes or has_valley(cloud[0], d) or has_valley(values, d)
            if not is_last:
                slopes, noise = room.slopes[t + 1], room.noises[t + 1]
                bend = linearise(room.moved, design, room.frame, slopes, noise, room.work)
            misfit, missed = regress(values, design, room.frame, out, room.work)
            if misfit < _WILD:
                return Visit(cloud[0, MIDDLE], scale, misfit, missed, bend, has_modes)
            clear(out)
            if values[MIDDLE] == -np.inf:  # no smaller design would say which way to go
                break
        scale *= _SHRINKAGE
    return Visit(np.nan if status else -np.inf, 1.0, _WILD, 1.0, bend, has_modes)


@woven
def _trusted(misfit: float) -> float:
    """How far a fit can be followed, if its error grows as the cube of the distance."""
    return 3.0 if misfit > 0.1 else (2.7 / (misfit + 1e-30)) ** (1 / 3)


@woven
def _approach(design: Floats, goal: Floats, limit: float, damping: float, v: Floats) -> float:
    """Move `design` towards `goal`, its mean by `limit` sds at most. Return how far it was."""
    length, change = distance(design, goal, v), 0.0
    for j in range(len(v)):
        old, new = design[1 + j, j], goal[1 + j, j]
        change += (old - new) ** 2 / (old * new) if old * new else 0.0
    blend(goal[:1], damping * (limit / length if length > limit else 1.0), design[:1])
    blend(goal[1:], damping, design[1:])
    return math.sqrt(length * length + 2 * change)


@woven
def _settle_shares(table: Floats, first_doubt: int, gain: float, room: Room) -> None:
    """Turn each step's doubt into a share, and spread it to the steps that it misleads.

    A second mode may live on for ever after, so all the steps from `first_doubt` on are doubted.
    With one mode, the share falls off where the fitted path leaves the filtering law: particles
    kept there would outweigh those on the path, though the data to come rules them out.
    """
    fading, most = 0.0, 1.0 if first_doubt < len(table) or gain > _UNSETTLED else _MOST_FOR_ONE_MODE
    for t in range(len(table)):
        doubt = max(table[t, SHARE, 0], _FOR_MODES if t >= first_doubt else 0.0)
        table[t, SHARE, 0] = fading = min(max(doubt, _FADING * fading), most)
    for t in range(len(table) - 1, -1, -1):
        fading = max(table[t, SHARE, 0], _FADING * fading)
        share, v = fading, room.work[0, 0]
        if t and first_doubt == len(table):
            away = distance(room.filtered[t - 1], room.designs[t - 1], v) ** 2 - len(v)
            share *= math.exp(min(0.0, _USUAL_DEPARTURE - 0.5 * away))
        table[t, SHARE, 0] = share if share >= _LEAST_SHARE else 0.0
        if first_doubt < 0:
            clear(table[t])
        elif not abs(table[t, LEVEL, 0]) < np.inf:
            table[t, SHARE, 0], table[t, LEVEL, 0] = 1.0, 0.0
