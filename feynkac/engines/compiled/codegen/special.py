"""The error function, the normal distribution function and log Γ, on vectors.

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
