"""Elementary functions on vectors.

They are accurate to a few units in the last place, and right at 0, ±inf, NaN and subnormal
numbers. A call into the C library would take the lanes one at a time, so each function instead
reduces its argument to a short interval and evaluates a polynomial there.
"""

import functools
import math
from collections.abc import Callable, Sequence

from feynkac.engines.compiled.codegen.polynomials import fitted, multiply_add, polynomial, series
from feynkac.engines.compiled.codegen.routines import in_a_loop, routine
from feynkac.engines.compiled.codegen.vectors import (
    ROUNDER,
    Variable,
    Vector,
    aligned,
    intrinsic,
    select,
)

INF, NAN = math.inf, math.nan
ONE_BITS = 0x3FF0000000000000
SMALLEST_NORMAL = 2.0**-1022
_SQRT_HALF_BITS, _TWO_TO_52_BITS = 0x3FE6A09E667F3BCD, 0x4330000000000000
# These constants are split into parts, so that a multiple of each leading part is exact.
LN2_PARTS = (0.6931471803691238, 1.9082149292705877e-10)
_HALF_PI_PARTS = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_LARGEST_REDUCED_ANGLE = 1e5
_LARGEST_PLAIN_EXPONENT = 708.0

# Each polynomial stands for what is left of a Taylor series after its first terms, which stay
# exact. All but those of the exponential are polynomials in x².
_EXP_REST = series(lambda k: math.factorial(k + 2))
EXP = (1.0, 1.0, *fitted(_EXP_REST, -0.3467, 0.3467, 10))
_EXPM1 = (1.0, *fitted(_EXP_REST, -0.7, 0.7, 13))
TWICE_ATANH = (2.0, *(2 * c for c in fitted(series(lambda k: 2 * k + 3), 0, 0.0295, 7)))
_SIN = (1.0, *fitted(series(lambda k: -((-1) ** k) * math.factorial(2 * k + 3)), 0, 0.617, 6))
_COS = (1.0, *fitted(series(lambda k: -((-1) ** k) * math.factorial(2 * k + 2)), 0, 0.617, 7))
_ATAN = (1.0, *fitted(series(lambda k: -((-1) ** k) * (2 * k + 3)), 0, 0.172, 11))

sqrt = functools.partial(intrinsic, "sqrt")
floor = functools.partial(intrinsic, "floor")
copysign = functools.partial(intrinsic, "copysign")


def c_function(name: str) -> Callable[..., Vector]:
    """A function of the C library, called on one lane after another."""
    return functools.partial(in_a_loop, lambda *lanes: lanes[0].code.call(name, "f", 1, *lanes))


def patched(
    value: Vector, where: Vector, other: Callable[[], Vector], *, is_rare: bool = True
) -> Vector:
    """`value`, but `other()` in the lanes `where` a mask holds. It is computed only if some do."""
    result = Variable(value)
    with value.code.when(where, is_rare=is_rare):
        result.set(other(), where=where)
    return result.get()


def clip(x: Vector, low: float, high: float) -> Vector:
    """`x` limited to an interval. NaN stays NaN."""
    x = select(x < low, low, x)
    return select(x > high, high, x)


def reduced(x: Vector, period: Sequence[float]) -> tuple[Vector, Vector]:
    """x − k·period for the nearest whole k, and an integer whose low bits are those of k."""
    shifted = multiply_add(x, 1 / sum(period), ROUNDER)
    for part in period:
        x = multiply_add(shifted - ROUNDER, -part, x)
    return x, shifted.reinterpreted()


def _power_of_two(k: Vector) -> Vector:
    return ((k << 52) + ONE_BITS).reinterpreted()


def times_power_of_two(x: Vector, k: Vector) -> Vector:
    """x·2ᵏ, for a k from `reduced`. Two steps reach results that are subnormal or overflow."""
    return x * _power_of_two(k >> 1) * _power_of_two(k - (k >> 1))


def exp_in_range(x: Vector, sign: int = 1) -> Vector:
    """e^(sign·x) for |x| ≤ 708. The two signs share all but their last operations."""
    rest, k = reduced(x, LN2_PARTS)
    even, odd = (polynomial(EXP[i::2], rest * rest) for i in (0, 1))
    if sign < 0:
        rest, k = -rest, -k
    return multiply_add(rest, odd, even) * _power_of_two(k)


@routine()
def exp_anywhere(x: Vector) -> Vector:
    """eˣ, by a longer way than `exp` takes for ordinary arguments."""
    rest, k = reduced(clip(x, -746.0, 710.0), LN2_PARTS)
    return times_power_of_two(polynomial(EXP, rest), k)


def _is_extreme(x: Vector) -> Vector:
    return abs(x) > _LARGEST_PLAIN_EXPONENT


@routine(is_short=True)
def exp(x: Vector) -> Vector:
    return patched(exp_in_range(x), _is_extreme(x), lambda: exp_anywhere(x))


def log_of_exp(x: Vector) -> Vector:
    """log(exp(x)), which is x itself unless the exponential leaves the range of ordinary floats."""
    return patched(x, _is_extreme(x), lambda: log_anywhere(exp_anywhere(x)))


@routine()
def _exp_by_call(x: Vector) -> Vector:
    """`exp` to the bit, for a branch that is not worth a copy of it."""
    return exp(x)


def exp_reaches(x: Vector, bound: Vector) -> Vector:
    """exp(x) ≥ a shared `bound`. Against 0, as in the check of a scale, exp is skipped."""
    return patched(x == x, ~(bound <= 0), lambda: _exp_by_call(x) >= bound)


@routine(is_short=True)
def over_exp(a: Vector, x: Vector) -> Vector:
    """a / exp(x), without the division."""
    return patched(a * exp_in_range(x, -1), _is_extreme(x), lambda: a / exp_anywhere(x))


def exponent_and_mantissa(x: Vector) -> tuple[Vector, Vector]:
    """The whole e, and the m between √½ and √2, for which a positive normal x is m·2ᵉ."""
    bits = x.reinterpreted() + (ONE_BITS - _SQRT_HALF_BITS)
    exponent = ((bits >> 52) | _TWO_TO_52_BITS).reinterpreted() - (2.0**52 + 1023)
    return exponent, ((bits & (2**52 - 1)) + _SQRT_HALF_BITS).reinterpreted()


def log_in_range(x: Vector) -> Vector:
    """log x for a positive, finite x that is not subnormal."""
    exponent, mantissa = exponent_and_mantissa(x)
    return _log_from(exponent, (mantissa - 1) / (mantissa + 1))


def log1p_in_range(x: Vector) -> Vector:
    """log(1 + x) for a finite x above −1."""
    exponent, mantissa = exponent_and_mantissa(1 + x)
    above_one = select(exponent == 0, x, mantissa - 1)  # x has digits that 1 + x has lost
    return _log_from(exponent, above_one / (above_one + 2))


def _log_from(exponent: Vector, s: Vector) -> Vector:
    """log(m·2ᵉ), given e and s = (m − 1)/(m + 1), for which log m = 2 atanh s."""
    return multiply_add(exponent, math.log(2), s * polynomial(TWICE_ATANH, s * s))


@routine()
def log_anywhere(x: Vector) -> Vector:
    """log x, by a longer way than `log` takes for ordinary arguments."""
    is_tiny = x < SMALLEST_NORMAL
    value = log_in_range(select(is_tiny, x * 2.0**54, x)) - select(is_tiny, 54 * math.log(2), 0.0)
    return select(x > 0, select(x < INF, value, INF), select(x == 0, -INF, NAN))


@routine(is_short=True)
def log(x: Vector) -> Vector:
    is_ordinary = (x >= SMALLEST_NORMAL) & (x < INF)
    return patched(log_in_range(x), ~is_ordinary, lambda: log_anywhere(x))


@routine()
def log1p(x: Vector) -> Vector:
    is_ordinary = (x > -1) & (x < INF)
    value = select(abs(x) < 1e-100, x, log1p_in_range(x))
    return patched(value, ~is_ordinary, lambda: log_anywhere(1 + x))


@routine()
def expm1(x: Vector) -> Vector:
    return patched(x * polynomial(_EXPM1, x), abs(x) > 0.7, lambda: exp(x) - 1, is_rare=False)


@routine()
def tanh(x: Vector) -> Vector:
    grown = expm1(2 * clip(abs(x), 0.0, 20.0))
    return copysign(grown / (grown + 2), x)


@routine()
def log_add_exp(a: Vector, b: Vector) -> Vector:
    return select(a == b, a + math.log(2), select(a > b, a, b) + log1p(exp(-abs(a - b))))


def sin_and_cos_in_range(x: Vector) -> tuple[Vector, Vector]:
    """sin x and cos x for |x| ≤ π/4."""
    return x * polynomial(_SIN, x * x), polynomial(_COS, x * x)


def _turned_sine(x: Vector, quarter_turns: int, name: str) -> Vector:
    """sin(x + quarter_turns·π/2). The C function `name` takes over for large angles."""
    rest, quadrant = reduced(x, _HALF_PI_PARTS)
    quadrant = quadrant + quarter_turns
    sine, cosine = sin_and_cos_in_range(rest)
    value = select((quadrant & 1) == 0, sine, cosine)
    value = select((quadrant & 2) == 0, value, -value)
    return patched(value, abs(x) > _LARGEST_REDUCED_ANGLE, lambda: c_function(name)(x))


@routine()
def sin(x: Vector) -> Vector:
    return select(x == 0, x, _turned_sine(x, 0, "sin"))


@routine()
def cos(x: Vector) -> Vector:
    return _turned_sine(x, 1, "cos")


@routine()
def arctan2(y: Vector, x: Vector) -> Vector:
    is_steep = abs(y) > abs(x)
    short, long = select(is_steep, abs(x), abs(y)), select(is_steep, abs(y), abs(x))
    ratio = select(short == long, select(long == 0, 0.0, 1.0), short / long)
    is_wide = ratio > math.tan(math.pi / 8)
    s = select(is_wide, (ratio - 1) / (ratio + 1), ratio)
    angle = s * polynomial(_ATAN, s * s) + select(is_wide, math.pi / 4, 0.0)
    angle = select(is_steep, math.pi / 2 - angle, angle)
    return copysign(select(x.reinterpreted() < 0, math.pi - angle, angle), y)


@routine()
def hypot(a: Vector, b: Vector) -> Vector:
    squares = a * a + b * b
    is_rare = ~((squares > 1e-290) & (squares < INF))
    return patched(sqrt(squares), is_rare, lambda: c_function("hypot")(a, b))


@routine()
def fmod(a: Vector, b: Vector) -> Vector:
    size, step = aligned(abs(a), abs(b))
    quotient = floor(size / step)
    rest = intrinsic("fma", -quotient, step, size)
    rest = copysign(select(rest < 0, rest + step, rest), a)
    return patched(rest, ~((quotient < 2.0**50) & (step < INF)), lambda: c_function("fmod")(a, b))
