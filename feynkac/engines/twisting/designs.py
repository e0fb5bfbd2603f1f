"""Lays points around a Gaussian law, and fits a quadratic and a linear map to what is found there.

The points lie on a line along each axis of the law, and at four corners for each pair of axes.
A *frame* has a row for each axis: the axis, and then the dual vector that measures along it.
"""

import functools
import itertools
import math

import numpy as np

from feynkac.arrays import Floats
from feynkac.engines.clouds import stride_for
from feynkac.engines.twisting.gaussians import absorb, along_axes, clear, diagonalise, whiten
from feynkac.feynman_kac.tilting import CENTRE, CURVATURE, SLOPE
from feynkac.native import woven

# Each line, in sds. The fit is by least squares with Gaussian weights, which leaves out the two
# points at each end. They only look for mass that the Gaussian misses.
_LINE = np.concatenate([[-10, -6.5], 0.75 * np.arange(-6, 7), [6.5, 10]])
_LENGTH, _FIRST, _STOP = len(_LINE), 2, len(_LINE) - 2
MIDDLE = _LENGTH // 2
"""The position of the law's mean among the points."""
_MASS = np.gradient(_LINE) / math.sqrt(2 * math.pi)
_WEIGHTS = np.exp(-0.5 * _LINE**2) * (abs(_LINE) < 5)
_WEIGHTS /= _WEIGHTS.sum()
_BEND = (_LINE**2 - _WEIGHTS @ _LINE**2) / 2
_FOR_SLOPE, _FOR_BEND = (_WEIGHTS * each / (_WEIGHTS @ each**2) for each in (_LINE, _BEND))
_CORNER = 2  # in places from the middle of a line
_CORNER_WEIGHT = 0.045  # makes the corners' squared residuals about those under the Gaussian
_TOLERATED = 2.0  # the ratio of a function to its fit that does no harm as a weight
_ROUNDING = 1e-14  # residuals below this share of the values are no misfit
_VALLEY = 0.5  # the least depth of one, in log-likelihood


@functools.cache
def unit_points(d: int) -> Floats:
    """The points for a standard normal law, one a column, padded with its mean."""
    axes, reach = np.eye(d), _LINE[MIDDLE + _CORNER]
    points = [s * axis for axis in axes for s in _LINE]
    for i, j in itertools.product(range(d), repeat=2):
        points += [reach * (a * axes[i] + b * axes[j]) for a in (1, -1) for b in (1, -1) if j < i]
    padded = np.zeros((d, stride_for(len(points))))
    padded[:, : len(points)] = np.transpose(points)
    return padded


@woven
def orient(law: Floats, guide: Floats, scale: float, frame: Floats, work: Floats) -> None:
    """Write a frame for `law`, shrunk by `scale`, along the principal axes of a quadratic `guide`.

    A likelihood that varies in one direction then varies along one axis, so the error of its fit
    cannot pass for information about the others.
    """
    d, v = len(frame), work[1, 0]
    for k in range(d):
        for j in range(d):
            v[j] = 1.0 if j == k else 0.0
        whiten(law, v)
        for j in range(d):
            frame[j, k], frame[j, d + k] = scale * law[1 + j, k], v[j] / scale
    if d > 1:
        along_axes(guide, law, work[0])
        diagonalise(work[0], frame)


@woven
def place(law: Floats, frame: Floats, points: Floats, previous: Floats, cloud: Floats) -> None:
    """Write the unit `points` in `frame` about the mean of `law` to two clouds.

    If the law is that of the state and then of the previous state, each cloud gets its own.
    """
    d, width = len(frame), len(cloud) - 1
    for k in range(d):
        out = cloud[1 + k] if k < width else previous[1 + k - width]
        for lane in range(len(out)):
            out[lane] = law[0, k]
        for j in range(d):
            for lane in range(len(out)):
                out[lane] += frame[j, k] * points[j, lane]


@woven
def _parabola(values: Floats, axis: int) -> tuple[float, float, float]:
    """The mean, slope and second derivative of `values` along one line, less their middle one."""
    mean = slope = bend = 0.0
    for k in range(_FIRST, _STOP):
        rise = values[_LENGTH * axis + k] - values[MIDDLE]
        mean += _WEIGHTS[k] * rise
        slope += _FOR_SLOPE[k] * rise
        bend += _FOR_BEND[k] * rise
    return mean, slope, bend


@woven
def regress(
    values: Floats, law: Floats, frame: Floats, out: Floats, work: Floats
) -> tuple[float, float]:
    """Write the concave quadratic that fits the log-function with these `values`. It turns `frame`.

    Returns the root mean square of the residuals, and about what share of the true law lies where
    the Gaussian one has far too little.
    """
    d, curvature, corner = len(frame), work[0], _LENGTH * len(frame)
    squares = missed = size = 0.0
    clear(out)
    for i in range(d):
        mean, slope, bend = _parabola(values, i)
        size += abs(values[MIDDLE]) + abs(slope) + abs(bend)
        out[CENTRE, i], curvature[i, i] = law[0, i], -bend
        for k in range(d):
            out[SLOPE, k] += slope * frame[i, d + k]
        for k in range(_LENGTH):
            rise = values[_LENGTH * i + k] - values[MIDDLE] - mean - slope * _LINE[k]
            squares += _WEIGHTS[k] * (rise - bend * _BEND[k]) ** 2 if _WEIGHTS[k] else 0.0
            excess, log_density = rise - min(bend, 0.0) * _BEND[k], -0.5 * _LINE[k] ** 2
            if excess > math.log(_TOLERATED) and excess + log_density > -20:
                missed += _MASS[k] * math.exp(log_density) * (np.exp(excess) - _TOLERATED)
        for j in range(i):
            total = total_of_squares = 0.0
            for k in range(4):
                a, b = 1 - 2 * (k // 2), 1 - 2 * (k % 2)
                apart = values[_LENGTH * i + MIDDLE + a * _CORNER] - values[MIDDLE]
                apart += values[_LENGTH * j + MIDDLE + b * _CORNER]
                joint = a * b * (values[corner + k] - apart)
                total, total_of_squares = total + joint, total_of_squares + joint * joint
            curvature[i, j] = curvature[j, i] = -total / (4 * _LINE[MIDDLE + _CORNER] ** 2)
            squares += _CORNER_WEIGHT * abs(total_of_squares - total * total / 4)
            corner += 4
    diagonalise(curvature, frame)
    for i in range(d):
        for j in range(d):
            for k in range(d):
                out[CURVATURE + j, k] += max(curvature[i, i], 0) * frame[i, d + j] * frame[i, d + k]
    misfit = math.sqrt(squares)
    return 0.0 if misfit < _ROUNDING * size < np.inf else misfit, missed


@woven
def has_valley(values: Floats, d: int) -> bool:
    """Whether `values` fall and then rise again along one of the `d` lines."""
    for axis in range(d):
        highest, floor = -np.inf, np.inf
        for k in range(_LENGTH * axis + 1, _LENGTH * (axis + 1) - 1):
            if values[k] > floor + _VALLEY:
                return True
            if values[k] < highest - _VALLEY:
                floor = min(floor, values[k])
            highest = max(highest, values[k])
    return False


@woven
def linearise(
    moved: Floats, law: Floats, frame: Floats, slopes: Floats, noise: Floats, work: Floats
) -> float:
    """Write the linear transition, as `advance` takes it, that fits the answers in `moved`.

    They are those of `Twisted.probe_transition` at the points around `law`. What a linear map
    cannot follow counts as noise. Returns how large that is beside the rest.
    """
    d, v, means = len(frame), work[0, 0], moved[2:]
    clear(slopes)
    clear(noise)
    if moved[1, 0]:
        _pool(means, noise, v)
        return 0.0
    row, worst = 2 + d, 0.0
    for k in range(d):
        noise[0, k] = means[k, MIDDLE]
    for j in range(d):
        for k in range(d):
            v[k] = moved[row + k - j, MIDDLE] if k >= j else 0.0
        absorb(noise, v)
        row += d - j
    for i in range(d):
        for k in range(d):
            mean, slope, bend = _parabola(means[k], i)
            noise[0, k], v[k] = noise[0, k] + mean, bend * math.sqrt(0.5)
            for j in range(d):
                slopes[j, k] += frame[i, d + j] * slope
            size = abs(slope) + noise[1 + k, k] + 1e-9 * abs(noise[0, k])
            worst = max(worst, abs(bend) / size if size else 0.0)
        absorb(noise, v)
    for j in range(d):
        for k in range(d):
            noise[0, k] -= law[0, j] * slopes[j, k]
    return worst


@woven
def _pool(draws: Floats, law: Floats, v: Floats) -> None:
    """Add the mean and covariance of `draws`, one a column, to a `law` that has none."""
    n = draws.shape[1]
    for lane in range(n):
        for k in range(len(v)):
            law[0, k] += draws[k, lane] / n
    for lane in range(n):
        for k in range(len(v)):
            v[k] = (draws[k, lane] - law[0, k]) / math.sqrt(n)
        absorb(law, v)
