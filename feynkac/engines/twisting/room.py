"""The arrays that the fit of a twist works in."""

from typing import NamedTuple

import numpy as np
from numba import carray

from feynkac.arrays import Floats
from feynkac.engines.sweeps import Tally, new_job, new_tally
from feynkac.engines.twisting.designs import unit_points
from feynkac.feynman_kac.tilting import CURVATURE
from feynkac.native import inlined, woven
from feynkac.native.pointers import as_pointer

_SCALAR_STRIDE = unit_points(1).shape[1]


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
    guide: Floats
    """The quadratic along whose principal axes a visit lays its points."""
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


def new_room(points: Floats, width: int, n_steps: int) -> Room:
    """Room for a state of `width` components, whose twist is probed at the unit `points`."""
    d, stride = points.shape
    shapes = _shapes.py_func(d, stride, width, n_steps)
    return Room(new_tally(new_job(stride), 0, 0), points, *map(np.zeros, shapes))


@woven
def _shapes(d: int, stride: int, width: int, n_steps: int) -> tuple[tuple[int, ...], ...]:
    """Those of a room's arrays, from `clouds` on."""
    return (
        (2, 1 + width, stride),
        (2 + d + d * (d + 1) // 2, stride),
        (d, 2 * d),
        (3, d, d),
        (4, 1 + d, d),
        (CURVATURE + d, d),
        (n_steps, 1 + d, d),
        (n_steps, 1 + d, d),
        (n_steps + 1, CURVATURE + d, d),
        (n_steps, d, d),
        (n_steps, 1 + d, d),
        (n_steps, 2),
    )


@inlined
def _view(array: Floats, shape: tuple[int, ...]) -> Floats:
    """`reshape` would hide the sizes from the optimiser."""
    return carray(as_pointer(array.ctypes.data), shape, np.float64)


@woven
def with_constant_sizes(room: Room) -> Room:
    """The `room` of a scalar twist, with sizes that are known when it is compiled."""
    shapes = _shapes(1, _SCALAR_STRIDE, 1, len(room.designs))
    return Room(
        room.tally,
        room.points,
        _view(room.clouds, shapes[0]),
        _view(room.moved, shapes[1]),
        _view(room.frame, shapes[2]),
        _view(room.work, shapes[3]),
        _view(room.laws, shapes[4]),
        _view(room.guide, shapes[5]),
        _view(room.designs, shapes[6]),
        _view(room.filtered, shapes[7]),
        _view(room.sites, shapes[8]),
        _view(room.slopes, shapes[9]),
        _view(room.noises, shapes[10]),
        _view(room.errors, shapes[11]),
    )
