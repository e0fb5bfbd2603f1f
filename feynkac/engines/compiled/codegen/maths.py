"""Elementary functions on vectors: within a few ulp, and right at 0, ±inf, NaN and subnormals.

A call into the C library would take the lanes one at a time, so each function reduces its
argument to a short interval and sums a Taylor series there.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from feynkac.engines.compiled.codegen.vectors import (
    Variable,
    Vector,
    aligned,
    by_lane,
    intrinsic,
    select,
    subroutine,
)

INF, NAN = math.inf, math.nan
ONE_BITS = 0x3FF0000000000000
_SQRT_HALF_BITS, _TWO_TO_52_BITS = 0x3FE6A09E667F3BCD, 0x4330000000000000
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
# Constants split so that a multiple of each leading part is exact.
_LN2_PARTS = (0.6931471803691238, 1.9082149292705877e-10)
_HALF_PI_PARTS = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_LARGEST_REDUCED_ANGLE = 1e5

_EXP = [1 / math.factorial(k) for k in range(13)]
_EXPM1 = [1 / math.factorial(k) for k in range(1, 18)]
_ATANH = [2 / (2 * k + 1) for k in range(10)]
_SIN = [(-1) ** k / math.factorial(2 * k + 1) for k in range(8)]
_COS = [(-1) ** k / math.factorial(2 * k) for k in range(9)]
_ATAN = [(-1) ** k / (2 * k + 1) for k in range(20)]
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]

sqrt = functools.partial(intrinsic, "sqrt")
floor = functools.partial(intrinsic, "floor")
copysign = functools.partial(intrinsic, "copysign")
multiply_add = functools.partial(intrinsic, "fmuladd")


def c_function(name: str) -> Callable[..., Vector]:
    """A function of the C library, called lane by lane."""
    return functools.partial(by_lane, lambda *lanes: lanes[0].code.call(name, "f", 1, *lanes))


def patched(value: Vector, is_rare: Vector, exact: Callable[[], Vector]) -> Vector:
    """`value`, but `exact()` in the rare lanes. That is computed only if there are some."""
    result = Variable(value)
    with value.code.when(is_rare):
        result.set(exact(), where=is_rare)
    return result.get()


def clip(x: Vector, low: float, high: float) -> Vector:
    """`x` limited to an interval. NaN passes."""
    x = select(x < low, low, x)
    return select(x > high, high, x)


def polynomial(coefficients: Sequence[float], x: Vector) -> Vector:
    """The constant term comes first. Even and odd terms make two short chains, not one long."""
    if len(coefficients) > 7:
        even, odd = (polynomial(coefficients[i::2], x * x) for i in (0, 1))
        return multiply_add(x, odd, even)
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = multiply_add(x, total, coefficient)
    return total


def _reduced(x: Vector, period: Sequence[float]) -> tuple[Vector, Vector]:
    """x − k·period for the nearest whole k, and a word whose low bits are k."""
    shifted = multiply_add(x, 1 / sum(period), _ROUNDER)
    for part in period:
        x = multiply_add(shifted - _ROUNDER, -part, x)
    return x, shifted.reinterpreted()


def _power_of_two(k: Vector) -> Vector:
    return ((k << 52) + ONE_BITS).reinterpreted()


def exp_in_range(x: Vector, sign: int = 1) -> Vector:
    """e^(sign·x) for |x| ≤ 708. The two signs share all but their last operations."""
    rest, k = _reduced(x, _LN2_PARTS)
    even, odd = (polynomial(_EXP[i::2], rest * rest) for i in (0, 1))
    return multiply_add(rest * sign, odd, even) * _power_of_two(k * sign)


@subroutine
def exp(x: Vector) -> Vector:
    def near_the_limits() -> Vector:
        rest, k = _reduced(clip(x, -746.0, 710.0), _LN2_PARTS)
        return polynomial(_EXP, rest) * _power_of_two(k >> 1) * _power_of_two(k - (k >> 1))

    return patched(exp_in_range(x), abs(x) > 708.0, near_the_limits)


def log_of_exp(x: Vector) -> Vector:
    """log(exp(x)): x itself, unless the exponential leaves the range of ordinary floats."""
    return patched(x, abs(x) > 708.0, lambda: log(exp(x)))


@subroutine
def over_exp(a: Vector, x: Vector) -> Vector:
    """a / exp(x), without the division."""
    return patched(a * exp_in_range(x, -1), abs(x) > 708.0, lambda: a / exp(x))


def log_in_range(x: Vector) -> Vector:
    """log x for a positive, finite x that is not subnormal."""
    bits = x.reinterpreted() + (ONE_BITS - _SQRT_HALF_BITS)
    exponent = ((bits >> 52) | _TWO_TO_52_BITS).reinterpreted() - (2.0**52 + 1023)
    mantissa = ((bits & (2**52 - 1)) + _SQRT_HALF_BITS).reinterpreted()
    s = (mantissa - 1) / (mantissa + 1)
    return multiply_add(exponent, math.log(2), s * polynomial(_ATANH, s * s))


@subroutine
def log(x: Vector) -> Vector:
    def special() -> Vector:
        subnormal = log_in_range(x * 2.0**54) - 54 * math.log(2)
        return select(x > 0, select(x < INF, subnormal, INF), select(x == 0, -INF, NAN))

    return patched(log_in_range(x), ~((x >= 2.0**-1022) & (x < INF)), special)


@subroutine
def log1p(x: Vector) -> Vector:
    u = 1 + x
    lost_in_rounding = select((u > 0) & (u < INF), (x - (u - 1)) / u, 0.0)
    return select(u == 1, x, log(u) + lost_in_rounding)


@subroutine
def expm1(x: Vector) -> Vector:
    return select(abs(x) < 0.7, x * polynomial(_EXPM1, x), exp(x) - 1)


@subroutine
def tanh(x: Vector) -> Vector:
    grown = expm1(2 * clip(abs(x), 0.0, 20.0))
    return copysign(grown / (grown + 2), x)


@subroutine
def log_add_exp(a: Vector, b: Vector) -> Vector:
    return select(a == b, a + math.log(2), select(a > b, a, b) + log1p(exp(-abs(a - b))))


def sin_and_cos_in_range(x: Vector) -> tuple[Vector, Vector]:
    """sin x and cos x for |x| ≤ π/4."""
    return x * polynomial(_SIN, x * x), polynomial(_COS, x * x)


def _turned_sine(x: Vector, quarter_turns: int, name: str) -> Vector:
    rest, quadrant = _reduced(x, _HALF_PI_PARTS)
    quadrant = quadrant + quarter_turns
    sine, cosine = sin_and_cos_in_range(rest)
    value = select((quadrant & 1) == 0, sine, cosine)
    value = select((quadrant & 2) == 0, value, -value)
    return patched(value, abs(x) > _LARGEST_REDUCED_ANGLE, lambda: c_function(name)(x))


@subroutine
def sin(x: Vector) -> Vector:
    return select(x == 0, x, _turned_sine(x, 0, "sin"))


@subroutine
def cos(x: Vector) -> Vector:
    return _turned_sine(x, 1, "cos")


@subroutine
def arctan2(y: Vector, x: Vector) -> Vector:
    is_steep = abs(y) > abs(x)
    short, long = select(is_steep, abs(x), abs(y)), select(is_steep, abs(y), abs(x))
    ratio = select(short == long, select(long == 0, 0.0, 1.0), short / long)
    is_wide = ratio > math.tan(math.pi / 8)
    s = select(is_wide, (ratio - 1) / (ratio + 1), ratio)
    angle = s * polynomial(_ATAN, s * s) + select(is_wide, math.pi / 4, 0.0)
    angle = select(is_steep, math.pi / 2 - angle, angle)
    return copysign(select(x.reinterpreted() < 0, math.pi - angle, angle), y)


@subroutine
def hypot(a: Vector, b: Vector) -> Vector:
    squares = a * a + b * b
    is_rare = ~((squares > 1e-290) & (squares < INF))
    return patched(sqrt(squares), is_rare, lambda: c_function("hypot")(a, b))


@subroutine
def power(base: Vector, exponent: Vector) -> Vector:
    # exp(y log x) would lose up to |y log x| ulp, so all but the common cases go to the C library.
    is_root = (exponent == 0.5) & (base > 0)
    common = select(is_root, sqrt(base), base * base)
    return patched(common, ~is_root & (exponent != 2), lambda: c_function("pow")(base, exponent))


@subroutine
def fmod(a: Vector, b: Vector) -> Vector:
    size, step = aligned(abs(a), abs(b))
    quotient = floor(size / step)
    rest = intrinsic("fma", -quotient, step, size)
    rest = copysign(select(rest < 0, rest + step, rest), a)
    return patched(rest, ~((quotient < 2.0**50) & (step < INF)), lambda: c_function("fmod")(a, b))


@subroutine
def log_gamma(x: Vector) -> Vector:
    """log Γ(x) for x > 0, by Stirling's series. Near its zeros the error is 1e-14 absolute."""

    def rising_product() -> Vector:
        return log(functools.reduce(Vector.__mul__, (x + k for k in range(10))))

    is_small = x < 10
    z = select(is_small, x + 10, x)
    inverse = 1 / z
    series = inverse * polynomial(_STIRLING, inverse * inverse) + 0.5 * math.log(2 * math.pi)
    value = (z - 0.5) * (log_in_range(z) - 1) + (series - 0.5)
    value = value - patched(x.full(0.0), is_small, rising_product)
    return select((x == 1) | (x == 2), 0.0, value)
