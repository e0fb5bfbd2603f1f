"""The error function, the normal distribution function, its inverse and log Γ, on vectors.

The tails keep their relative accuracy, because likelihoods are often differences of them. They
come from erfc x = exp(−x²) erfcx x, where erfcx varies slowly enough for one polynomial to serve
for all x ≥ 0. The exponent is rounded as SciPy rounds it, so that the two engines agree.
"""

import functools
import math
import sys
from decimal import Decimal

from feynkac.engines.compiled.codegen import maths
from feynkac.engines.compiled.codegen.polynomials import fitted, polynomial, series
from feynkac.engines.compiled.codegen.routines import routine
from feynkac.engines.compiled.codegen.vectors import Vector, select

_PI = Decimal("3.14159265358979323846264338327950288419716939937510582097494")
_CENTRE = 4  # u = (x − 4)/(x + 4) maps the positive numbers to (−1, 1)
_LARGEST_SQUARE = math.log(sys.float_info.max)  # beyond it, SciPy's erfc gives 0
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
# Wichura's algorithm AS 241: the numerator and the denominator for each range of the quantile.
_CENTRAL = (
    [3.3871328727963665, 133.14166789178438, 1971.5909503065513, 13731.69376550946,
     45921.95393154987, 67265.7709270087, 33430.57558358813, 2509.0809287301227],
    [1.0, 42.31333070160091, 687.1870074920579, 5394.196021424751,
     21213.794301586597, 39307.89580009271, 28729.085735721943, 5226.495278852854],
)  # fmt: skip
_TAIL = (
    [1.4234371107496835, 4.630337846156546, 5.769497221460691, 3.6478483247632045,
     1.2704582524523684, 0.2417807251774506, 0.022723844989269184, 0.0007745450142783414],
    [1.0, 2.053191626637759, 1.6763848301838038, 0.6897673349851,
     0.14810397642748008, 0.015198666563616457, 0.0005475938084995345, 1.0507500716444169e-09],
)  # fmt: skip
_FAR_TAIL = (
    [6.657904643501103, 5.463784911164114, 1.7848265399172913, 0.29656057182850487,
     0.026532189526576124, 0.0012426609473880784, 2.7115555687434876e-05, 2.0103343992922881e-07],
    [1.0, 0.599832206555888, 0.1369298809227358, 0.014875361290850615,
     0.0007868691311456133, 1.8463183175100548e-05, 1.421511758316446e-07, 2.0442631033899397e-15],
)  # fmt: skip


def _erf_over_x(square: Decimal) -> Decimal:
    """erf(x)/x as a function of x², by its Taylor series."""
    return 2 / _PI.sqrt() * series(lambda k: math.factorial(k) * (2 * k + 1))(-square)


def _levelled_erfcx(u: Decimal) -> Decimal:
    """(1 + 2x) erfcx x, which stays between 1 and 1.3, as a function of u."""
    x = _CENTRE * (1 + u) / (1 - u)
    if x < Decimal("1.5"):
        return (1 + 2 * x) * (x * x).exp() * (1 - x * _erf_over_x(x * x))
    fraction = x
    for k in range(200, 0, -1):  # Laplace's continued fraction
        fraction = x + k / (2 * fraction)
    return (1 + 2 * x) / (_PI.sqrt() * fraction)


def _erfcx(x: Vector) -> Vector:
    """exp(x²) erfc x, for x ≥ 0."""
    x = select(x > 1e300, 1e300, x)
    u = (x - _CENTRE) / (x + _CENTRE)
    return polynomial(fitted(_levelled_erfcx, -1, 1, 24), u) / (1 + 2 * x)


def _erf_near_zero(x: Vector) -> Vector:
    """erf x for |x| ≤ 1."""
    return x * polynomial(fitted(_erf_over_x, 0, 1, 13), x * x)


@routine()
def erfc(x: Vector) -> Vector:
    is_beyond = x * x > _LARGEST_SQUARE
    tail = select(is_beyond, 0.0, maths.exp(select(is_beyond, 0.0, -x * x)) * _erfcx(abs(x)))
    return select(abs(x) < 0.5, 1 - _erf_near_zero(x), select(x < 0, 2 - tail, tail))


@routine()
def erf(x: Vector) -> Vector:
    return select(abs(x) < 1, _erf_near_zero(x), maths.copysign(1 - erfc(abs(x)), x))


def ndtr(x: Vector) -> Vector:
    """Φ(x), the standard normal distribution function."""
    return 0.5 * erfc(x * -math.sqrt(0.5))


@routine()
def log_ndtr(x: Vector) -> Vector:
    """log Φ(x), which stays finite far beyond the point where Φ underflows."""

    def lower_tail() -> Vector:
        z = x * -math.sqrt(0.5)
        return maths.log(0.5 * _erfcx(z)) - z * z

    return maths.patched(maths.log1p(-ndtr(-x)), x < -1, lower_tail, is_rare=False)


@routine()
def ndtri(p: Vector) -> Vector:
    """Φ⁻¹(p), the standard normal quantile."""

    def ratio(polynomials: tuple[list[float], list[float]], x: Vector) -> Vector:
        return polynomial(polynomials[0], x) / polynomial(polynomials[1], x)

    def tails() -> Vector:
        r = maths.sqrt(-maths.log(select(q < 0, p, 1 - p)))
        size = maths.patched(
            ratio(_TAIL, r - 1.6),
            r > 5,
            lambda: select(r < math.inf, ratio(_FAR_TAIL, r - 5), math.inf),
        )
        return maths.copysign(size, q)

    q = p - 0.5
    central = q * ratio(_CENTRAL, 0.180625 - q * q)
    return maths.patched(central, abs(q) > 0.425, tails, is_rare=False)


@routine()
def log_gamma(x: Vector) -> Vector:
    """log Γ(x) for x > 0, by Stirling's series. Near its zeros the error is 1e-14 absolute."""

    def rising_product() -> Vector:
        return maths.log(functools.reduce(Vector.__mul__, (x + k for k in range(10))))

    is_small = x < 10
    z = select(is_small, x + 10, x)
    inverse = 1 / z
    rest = inverse * polynomial(_STIRLING, inverse * inverse) + 0.5 * math.log(2 * math.pi)
    value = (z - 0.5) * (maths.log_in_range(z) - 1) + (rest - 0.5)
    value = value - maths.patched(x.full(0.0), is_small, rising_product, is_rare=False)
    return select((x == 1) | (x == 2), 0.0, value)
