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
from feynkac.engines.sweeps import Runnable, sweep
from feynkac.engines.twisting.designs import (
    MIDDLE,
    has_valley,
    linearise,
    orient,
    place,
    regress,
)
from feynkac.engines.twisting.gaussians import advance, blend, clear, distance, log_volume_ratio
from feynkac.engines.twisting.room import Room, new_room, with_constant_sizes
from feynkac.feynman_kac.tilting import CURVATURE, LEVEL, SHARE, SLOPE
from feynkac.native import borrowing, part_of_caller, woven

# Distances are in sds of a design, and misfits in units of log-likelihood.
_WILD, _SHRINKAGE, _MAX_SHRINKS = 2.0, 0.3, 25  # a design with a greater misfit is made smaller
_MAX_VISITS = 30  # to one step of the filter
_VAGUE, _TINY = 5.0, 1e-3  # a move that calls for derivatives, and the scale that gives them
_MAX_PASSES, _UNDAMPED_PASSES = 12, 4
# The passes end when another would cut the variance of the weights by less than this share, or
# that of log Z by less than this over the number of particles.
_SMALL_GAIN, _NEGLIGIBLE = 0.1, 0.01
_UNSETTLED = 30.0  # times that gain, still to be had after the last pass
# How the transition's share follows from the signs of a poor fit. These were set by experiment.
_HARMLESS_MISFIT, _PER_MISFIT, _PER_ROOT_OF_MISSED = 0.1, 2.5, 3.0
_IF_UNSURE, _LEAST_SHARE, _FADING = 0.5, 0.02, 0.8
_MOST_FOR_ONE_MODE, _FOR_MODES, _USUAL_DEPARTURE = 0.3, 0.5, 2.0


class Probes(NamedTuple):
    """The programs of `Twisted.probe_likelihood` and `Twisted.probe_transition`."""

    likelihood: Runnable
    transition: Runnable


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


def fit_all(
    limit: int, queue: Indices, points: Floats, width: int, programs: Indices, tables: Floats
) -> bool:
    """Serve a queue of `tables`, each with a row of `programs` that are its `Probes`."""
    # Native code that allocates must count references, which would double the time of a fit.
    room = new_room(points, width, tables.shape[1])
    return _fit_all(limit, queue, programs, tables, room, None if len(points) == 1 else width)


@borrowing
def _fit_all(
    limit: int, queue: Indices, programs: Indices, tables: Floats, given: Room, width: int | None
) -> bool:
    # For a width of `None` numba compiles the passes anew, with no loop left in the algebra.
    room = with_constant_sizes(given) if width is None else given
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
        gain = _go_forward(table, number, room)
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
        is_vague = False
        for _ in range(_MAX_VISITS):
            blend(site, 1.0, room.guide)
            if is_vague and len(v) > 1:
                _aim(probes, t, room)
            visit = _visit(probes, t, site, room)
            if math.isnan(visit.log_likelihood):
                return -1
            first_doubt = min(first_doubt, t if visit.has_modes else n_steps)
            height = visit.log_likelihood - 0.5 * distance(predicted, design, v) ** 2
            if height < highest - 2 - len(v):
                blend(best, 0.5, design)
                continue
            if height == -np.inf and _leave_the_impossible(design, room):
                continue
            highest = max(highest, height)
            blend(design, 1.0, best)
            advance(nothing, room.slopes[t], predicted, site, updated, room.work)
            reach = _approach(design, updated, visit.scale * _trusted(visit.misfit), 1.0, v)
            reach /= visit.scale
            is_vague = is_vague or reach > _VAGUE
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
        blend(room.sites[t], 1.0, room.guide)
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
def _go_forward(table: Floats, number: int, room: Room) -> float:
    """Move the designs towards the laws of the twisted chain.

    Returns what another pass would gain, over the least gain that is worth one. A fit whose
    residual is cubic has its variance multiplied by about 1 + 3 δ² + 1.5 δ⁴ at a distance δ.
    """
    before, after, v = room.laws[1], room.laws[2], room.work[0, 0]
    gain, worthwhile = 0.0, _NEGLIGIBLE
    # A design that began far from the path, as under a vague initial law, must have time to arrive.
    damping, haste = 1.0 if number < _UNDAMPED_PASSES else 0.5, 2.0**number
    clear(before)
    for t in range(len(table)):
        misfit, trusted = room.errors[t, 0], room.errors[t, 1]
        advance(before, room.slopes[t], room.noises[t], table[t], after, room.work)
        reach = _approach(room.designs[t], after, haste * trusted, damping, v)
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
        orient(design, room.guide, scale, room.frame, room.work)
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


@part_of_caller
def _aim(probes: Probes, t: int, room: Room) -> None:
    """Make the guide show the directions in which log g_t varies, by its derivatives.

    A fit across the whole design finds them only roughly. Beside a vague prediction, the least
    error would pass for knowledge of the directions that have not been observed yet.
    """
    design, previous, cloud, guide = room.designs[t], room.clouds[0], room.clouds[1], room.guide
    orient(design, guide, _TINY, room.frame, room.work)
    place(design, room.frame, room.points, previous, cloud)
    if sweep(probes.likelihood, t, 0, previous, cloud, 0.0, room.tally):
        return
    if not regress(cloud[0], design, room.frame, guide, room.work)[0] < np.inf:
        clear(guide)
    for j in range(len(room.frame)):  # in a heavy tail, only the slope shows the direction
        for k in range(len(room.frame)):
            guide[CURVATURE + j, k] += guide[SLOPE, j] * guide[SLOPE, k]


@woven
def _leave_the_impossible(design: Floats, room: Room) -> bool:
    """Move a `design` whose mean the observation rules out to the best point just visited, if any.

    A vague prediction can lie where a probability has been rounded to 1.
    """
    values, points, d = room.clouds[1, 0], room.points, len(room.frame)
    best, highest = 0, -np.inf
    for lane in range(len(values)):
        height = values[lane]
        for j in range(d):
            height -= 0.5 * points[j, lane] ** 2
        if height > highest:
            best, highest = lane, height
    if highest == -np.inf or values[MIDDLE] > -np.inf:
        return False
    width = room.clouds.shape[1] - 1
    for k in range(d):  # the fit has turned the frame, but the points are still in the clouds
        design[0, k] = (
            room.clouds[1, 1 + k, best] if k < width else room.clouds[0, 1 + k - width, best]
        )
    return True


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
    With one mode, the share falls off where the fitted path leaves the filtering law, or fills
    little of it: particles kept there would outweigh those on the path, though the data to come
    rules them out.
    """
    fading, most = 0.0, 1.0 if first_doubt < len(table) or gain > _UNSETTLED else _MOST_FOR_ONE_MODE
    for t in range(len(table)):
        doubt = max(table[t, SHARE, 0], _FOR_MODES if t >= first_doubt else 0.0)
        table[t, SHARE, 0] = fading = min(max(doubt, _FADING * fading), most)
    for t in range(len(table) - 1, -1, -1):
        fading = max(table[t, SHARE, 0], _FADING * fading)
        share, v = fading, room.work[0, 0]
        if t and share >= _LEAST_SHARE and first_doubt == len(table):
            wide, narrow = room.filtered[t - 1], room.designs[t - 1]
            away = distance(wide, narrow, v) ** 2 - len(v) + 2 * log_volume_ratio(wide, narrow)
            share *= math.exp(min(0.0, _USUAL_DEPARTURE - 0.5 * away))
        table[t, SHARE, 0] = share if share >= _LEAST_SHARE else 0.0
        if first_doubt < 0:
            clear(table[t])
        elif not abs(table[t, LEVEL, 0]) < np.inf:
            table[t, SHARE, 0], table[t, LEVEL, 0] = 1.0, 0.0
