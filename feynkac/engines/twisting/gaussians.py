"""Native algebra on small Gaussian laws, which may be singular.

A *law* of d components is an array of d + 1 rows: the mean, and then the *axes*, which form an
upper triangular R whose RᵀR is the covariance. A *quadratic* b·(x − c) − ½ (x − c)ᵀ A (x − c) has
the rows that `feynkac.feynman_kac.tilting` names.
"""

import math

import numpy as np

from feynkac.arrays import Floats
from feynkac.feynman_kac.tilting import CENTRE, CURVATURE, SLOPE
from feynkac.native import woven

_ROUNDING = 1e-13
_MAX_SWEEPS = 8


@woven
def blend(source: Floats, share: float, out: Floats) -> None:
    """Move `out` a `share` of the way to `source`. With a share of 1 it becomes a copy."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = share * source[i, j] + ((1 - share) * out[i, j] if share < 1 else 0.0)


@woven
def clear(out: Floats) -> None:
    """Fill a matrix with zeros."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = 0.0


@woven
def absorb(law: Floats, v: Floats) -> None:
    """Add v vᵀ to the covariance of `law`, by Givens rotations, which use up `v`."""
    size = 0.0
    for j in range(len(v)):
        size = max(size, abs(law[0, j]) + abs(v[j]))
    for j in range(len(v)):
        pivot = law[1 + j, j]
        # Rounding must not open a direction in which the law has no variance.
        if abs(v[j]) > (0.0 if pivot else _ROUNDING * size):
            length = math.sqrt(pivot * pivot + v[j] * v[j]) if pivot else abs(v[j])
            cos, sin = pivot / length, v[j] / length
            for k in range(j, len(v)):
                old = law[1 + j, k]
                law[1 + j, k], v[k] = cos * old + sin * v[k], cos * v[k] - sin * old


@woven
def whiten(law: Floats, v: Floats) -> None:
    """Replace `v` by its coordinates along the axes of `law`, which are 0 along a missing one."""
    for j in range(len(v)):
        for i in range(j):
            v[j] -= v[i] * law[1 + i, j]
        v[j] = v[j] / law[1 + j, j] if law[1 + j, j] else 0.0


@woven
def distance(law: Floats, other: Floats, v: Floats) -> float:
    """How many sds of `law` the mean of `other` is from its own. `v` is working space."""
    for j in range(len(v)):
        v[j] = other[0, j] - law[0, j]
    whiten(law, v)
    total = 0.0
    for j in range(len(v)):
        total += v[j] * v[j]
    return math.sqrt(total)


@woven
def log_volume_ratio(law: Floats, other: Floats) -> float:
    """The log of the volume of `law` over that of `other`, along the axes that both have."""
    total = 0.0
    for j in range(law.shape[1]):
        if law[1 + j, j] and other[1 + j, j]:
            total += math.log(abs(law[1 + j, j] / other[1 + j, j]))
    return total


@woven
def along_axes(quadratic: Floats, law: Floats, out: Floats) -> None:
    """Write R A Rᵀ: the curvature of `quadratic` in the coordinates of the axes of `law`."""
    d = len(out)
    clear(out)
    for i in range(d):
        for k in range(d):
            bent = 0.0
            for m in range(i, d):
                bent += law[1 + i, m] * quadratic[CURVATURE + m, k]
            for j in range(k + 1):
                out[i, j] += bent * law[1 + j, k]


@woven
def diagonalise(matrix: Floats, frame: Floats) -> None:
    """Make the symmetric `matrix` diagonal by Jacobi's rotations, and turn the rows of `frame` too.

    Entries that are 0 cause no rotation, so directions that play no part stay apart.
    """
    d = len(matrix)
    for _ in range(_MAX_SWEEPS):
        is_diagonal = True
        for p in range(d):
            for q in range(p):
                if not abs(matrix[p, q]) > 1e-12 * (1 + abs(matrix[p, p]) + abs(matrix[q, q])):
                    continue
                is_diagonal, ratio = False, (matrix[q, q] - matrix[p, p]) / (2 * matrix[p, q])
                tan = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(1 + ratio * ratio))
                cos = 1 / math.sqrt(1 + tan * tan)
                _rotate(matrix, p, q, cos, cos * tan)
                _rotate(frame, p, q, cos, cos * tan)
                for k in range(d):
                    a, b = matrix[k, p], matrix[k, q]
                    matrix[k, p], matrix[k, q] = cos * (a - tan * b), cos * (tan * a + b)
        if is_diagonal:
            return


@woven
def _rotate(rows: Floats, p: int, q: int, cos: float, sin: float) -> None:
    for k in range(rows.shape[1]):
        a, b = rows[p, k], rows[q, k]
        rows[p, k], rows[q, k] = cos * a - sin * b, sin * a + cos * b


@woven
def advance(
    before: Floats, slopes: Floats, noise: Floats, quadratic: Floats, after: Floats, work: Floats
) -> None:
    """Write the law of x, when x_prev ~ `before` and x moves by a transition tilted by `quadratic`.

    The transition is x = x_prev @ `slopes` + an independent draw from the law `noise`. `work` has
    room for three matrices.
    """
    d, axes, v, pull = len(slopes), work[0], work[1, 0], work[2, 0]
    _narrow(noise, quadratic, work[1], axes)
    clear(after)
    for row in range(1 + d):
        is_mean = 0.0 if row else 1.0  # the axes go through the same map, less its offsets
        for k in range(d):
            v[k] = is_mean * noise[0, k]
            for j in range(d):
                v[k] += before[row, j] * slopes[j, k]
        for k in range(d):
            pull[k] = is_mean * quadratic[SLOPE, k]
            for j in range(d):
                pull[k] -= quadratic[CURVATURE + k, j] * (v[j] - is_mean * quadratic[CENTRE, j])
        for i in range(d):
            amount = 0.0
            for k in range(d):
                amount += axes[i, k] * pull[k]
            for k in range(d):
                v[k] += amount * axes[i, k]
        if row:
            absorb(after, v)
        for k in range(0 if row else d):
            after[0, k] = v[k]
    for i in range(d):
        absorb(after, axes[i])


@woven
def _narrow(law: Floats, quadratic: Floats, factor: Floats, out: Floats) -> None:
    """Write the axes C⁻¹ R of `law` tilted by `quadratic`, where C Cᵀ = I + R A Rᵀ."""
    along_axes(quadratic, law, factor)
    for i in range(len(out)):
        for j in range(i + 1):
            for k in range(j):
                factor[i, j] -= factor[i, k] * factor[j, k]
            factor[i, j] = (
                factor[i, j] / factor[j, j] if j < i else np.sqrt(1 + max(factor[i, i], 0))
            )
        for k in range(len(out)):
            out[i, k] = law[1 + i, k]
            for j in range(i):
                out[i, k] -= factor[i, j] * out[j, k]
            out[i, k] /= factor[i, i]
