"""General powers on vectors.

Computed plainly, exp(y log x) loses up to |y log x| units in the last place, which can be 700.
So the logarithm and the product are each kept as a pair of floats, the second holding the
rounding error of the first. The result is within two units, and a power such as 10.0 ** 3.0,
whose value is a float, comes out exactly.
"""

from typing import Any

from feynkac.engines.compiled.codegen import maths
from feynkac.engines.compiled.codegen.maths import INF, LN2_PARTS, NAN, floor
from feynkac.engines.compiled.codegen.polynomials import fitted, multiply_add, polynomial, series
from feynkac.engines.compiled.codegen.routines import routine
from feynkac.engines.compiled.codegen.vectors import Variable, Vector, aligned, intrinsic, select

# atanh s = s + s³/3 + s⁵·(this polynomial in s²)
_ATANH_REST = fitted(series(lambda k: 2 * k + 5), 0, 0.0295, 8)
_THIRD_ERROR = 2.0**-54 / 3  # 1/3, less the float that is nearest to it


def power(base: Vector, exponent: Vector) -> Vector:
    """``base ** exponent`` for floats, with NumPy's special cases."""
    if base.width == exponent.width == 1:
        return maths.c_function("pow")(base, exponent)
    return shared_power(base, exponent) if exponent.width == 1 else any_power(base, exponent)


@routine()
def shared_power(base: Vector, exponent: Vector) -> Vector:
    """A power whose exponent all particles share. Like NumPy, it takes short cuts for a few."""
    result, code = Variable(base), base.code
    short_cuts = {0.5: lambda: maths.sqrt(base), 2.0: lambda: base * base, -1.0: lambda: 1 / base}
    is_general = exponent != 1
    for value, short_cut in short_cuts.items():
        with code.when(exponent == value, is_rare=False):
            result.set(short_cut())
        is_general = is_general & (exponent != value)
    with code.when(is_general, is_rare=False):
        result.set(any_power(*aligned(base, exponent)))
    return result.get()


@routine()
def any_power(base: Vector, exponent: Vector) -> Vector:
    """A power as the C standard defines it."""
    x, y = aligned(base, exponent)
    log_size, log_error = _long_log(abs(x))
    product, error = _long_product(y, log_size)
    value = _long_exp(product, multiply_add(y, log_error, error))

    def special() -> Vector:
        is_whole = floor(y) == y
        is_odd = is_whole & (floor(y * 0.5) * 2 != y)
        limit = select((abs(x) > 1) ^ (y < 0), INF, 0.0)
        size = select((x == 0) | (abs(x) == INF), limit, value)
        is_undefined = (x != x) | (y != y) | ((x < 0) & (x > -INF) & ~is_whole)
        size = select(is_undefined, NAN, size)
        size = select((y == 0) | (x == 1) | ((x == -1) & is_whole), 1.0, size)
        return select(is_odd, maths.copysign(size, x), size)

    return maths.patched(value, ~((x > 0) & (x < INF) & (abs(y) < INF)), special, is_rare=False)


def _long_sum(large: Any, small: Vector) -> tuple[Vector, Vector]:
    """A sum and its rounding error. The first term must be the larger in size, or 0."""
    total = large + small
    return total, small - (total - large)


def _long_product(a: Vector, b: Any) -> tuple[Vector, Vector]:
    """A product and its rounding error."""
    product = a * b
    return product, intrinsic("fma", a, b, -product)


def _long_log(x: Vector) -> tuple[Vector, Vector]:
    """log x and its rounding error, for a positive finite x = m·2ᵉ: e log 2 + 2 atanh s."""
    is_tiny = x < maths.SMALLEST_NORMAL
    e, m = maths.exponent_and_mantissa(select(is_tiny, x * 2.0**54, x))
    e = e - select(is_tiny, 54.0, 0.0)
    above = m - 1
    below, below_error = _long_sum(2.0, above)
    inverse = 1 / below
    s = above * inverse
    s_error = (intrinsic("fma", -s, below, above) - s * below_error) * inverse
    square, square_error = _long_product(s, s)
    cube, cube_error = _long_product(square, s)
    third, third_error = _long_product(cube, 1 / 3)
    third_error += multiply_add(square_error, s, cube_error) * (1 / 3) + cube * _THIRD_ERROR
    rest = multiply_add(cube * square, polynomial(_ATANH_REST, square), third_error)
    rest = multiply_add(s_error, multiply_add(square, square, square) + 1, rest)  # times the slope
    atanh, atanh_error = _long_sum(s, third)
    total, error = _long_sum(e * LN2_PARTS[0], 2 * atanh)
    return _long_sum(total, multiply_add(e, LN2_PARTS[1], error + 2 * (atanh_error + rest)))


def _long_exp(x: Vector, error: Vector) -> Vector:
    """exp(x + error), where the error is small, with little more than one rounding."""
    error = select(abs(x) < 746.0, error, 0.0)
    x = maths.clip(x, -746.0, 710.0)
    head, k = maths.reduced(x, LN2_PARTS[:1])
    whole = (x - head) * (1 / LN2_PARTS[0])
    r, r_error = _long_sum(head, multiply_add(whole, -LN2_PARTS[1], error))
    total, total_error = _long_sum(1.0, r)
    rest = multiply_add(r * r, polynomial(maths.EXP[2:], r), r_error * total + total_error)
    return maths.times_power_of_two(total + rest, k)
