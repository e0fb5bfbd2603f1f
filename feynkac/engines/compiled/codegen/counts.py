"""The quantile function of binomial and Poisson counts, on vectors.

Counts are drawn by inversion. A rejection sampler would make every lane of a vector wait for the
unluckiest one, whereas inversion costs all lanes about the same.

A law is given by its mean and its success probability p, which is at most ½. The Poisson law is
the case p = 0. Everything follows from the ratio of neighbouring probabilities,

    P(k) / P(k − 1) = (mean + p) / ((1 − p) k) − p / (1 − p).
"""

import math
from collections.abc import Callable

from feynkac.engines.compiled.codegen import maths
from feynkac.engines.compiled.codegen.maths import floor, sqrt
from feynkac.engines.compiled.codegen.polynomials import multiply_add, polynomial
from feynkac.engines.compiled.codegen.routines import in_a_loop, routine
from feynkac.engines.compiled.codegen.vectors import Variable, Vector, select

SMALLEST_EXPANDED_MEAN = 8.0
"""From this mean on, `by_expansion` is quicker than `by_search`."""
_ROUNDING = 2.0**-46  # the probabilities, as computed, sum to 1 within this
_NEGLIGIBLE = 2.0**-60


def _ratio(mean: Vector, p: Vector) -> Callable[[Vector], Vector]:
    """P(k) / P(k − 1), as a function of k."""
    inverse = 1 / (1 - p)
    slope, odds = (mean + p) * inverse, p * inverse
    return lambda k: multiply_add(slope, 1 / k, -odds)


def by_search(u: Vector, mean: Vector, p: Vector) -> Vector:
    """The quantile at `u` for a small mean, found by adding up the probabilities from 0."""
    count, code = Variable(u.full(0.0)), u.code
    with code.when(u > 1 - mean, is_rare=False):  # P(0) is at least 1 − mean
        ratio, mass = _ratio(mean, p), Variable(_mass_at_zero(mean, p))
        rest, k = Variable(u - _ROUNDING), Variable(code.constant(0.0, "f"))
        with code.loop() as (_, go_on):
            for _ in range(2):  # asking whether any lane is short costs as much as a term
                rest.set(rest.get() - mass.get())
                is_short = rest.get() > 0
                count.set(count.get() + select(is_short, 1.0, 0.0))
                k.set(k.get() + 1)
                mass.set(mass.get() * ratio(k.get()))
            go_on(is_short.any() & (k.get() < 10 * SMALLEST_EXPANDED_MEAN))
    return count.get()


def _mass_at_zero(mean: Vector, p: Vector) -> Vector:
    """(1 − p)ⁿ, from log(1 − p) = −2 atanh(p / (2 − p))."""
    inverse = 1 / (2 - p)
    s = p * inverse
    log_over_p = -inverse * polynomial(maths.TWICE_ATANH, s * s)
    log_over_p = maths.patched(log_over_p, p > 0.29, lambda: maths.log1p(-p) / p)
    return maths.exp_in_range(mean * log_over_p)


def by_expansion(z: Vector, mean: Vector, p: Vector) -> Vector:
    """The quantile at Φ(z) for a large mean.

    The quantile is the whole part of a smooth function of z, which has an expansion in powers of
    1/s, where s is the standard deviation. With q = 1 − p it begins

        mean + s z + (2 + 2p + (q − p) z²) / 6 + ((14pq − 2) z − (1 + 2pq) z³) / (72 s)
             + (q − p) (2 + pq) (3z⁴ + 7z² − 16) / (1620 s²).

    These terms are within (0.04 + 0.002 z⁶) / s³ of the function. That bound was found
    numerically, and is at least twice the largest error seen. In the rare lanes where it leaves
    the whole part in doubt, the probabilities are added up instead, so the result is exact.
    """
    q, square = 1 - p, z * z
    pq, skew, sd = p * q, q - p, sqrt(mean * q)
    inverse = 1 / sd
    third = skew * (2 + pq) * polynomial([-16 / 1620, 7 / 1620, 3 / 1620], square)
    second = z * (polynomial([-2 / 72, 14 / 72], pq) - polynomial([1 / 72, 2 / 72], pq) * square)
    first = multiply_add(skew, square, 2 + 2 * p) * (1 / 6)
    corrections = multiply_add(multiply_add(third, inverse, second), inverse, first)
    # The mean's whole part is kept aside, so that a huge mean cannot round the rest away.
    whole = floor(mean)
    rest = multiply_add(sd, z, (mean - whole) + corrections)
    bound = polynomial([0.04, 0.002], square * square * square) * (inverse * inverse * inverse)
    highest = floor(rest + bound)
    count, is_in_doubt = whole + highest, rest - bound < highest

    def exactly() -> Vector:
        return in_a_loop(_by_summing, z, mean, p, where=is_in_doubt)

    return maths.patched(select(count > 0, count, 0.0), is_in_doubt, exactly)


@routine()
def _by_summing(z: Vector, mean: Vector, p: Vector) -> Vector:
    """The quantile at Φ(z), for one particle.

    The probabilities are summed up to a common factor, from 12 standard deviations below the
    mean. A first pass finds their total, which avoids the logarithms of huge factorials.
    """
    code, ratio = z.code, _ratio(mean, p)
    start = floor(mean - 12 * sqrt(mean))
    start = select(start > 0, start, 0.0)

    def add_up(is_short: Callable[[Vector, Vector], Vector]) -> tuple[Vector, Vector]:
        k, mass, total = Variable(start), Variable(z.full(1.0)), Variable(z.full(1.0))
        with code.loop() as (_, go_on):
            following = mass.get() * ratio(k.get() + 1)
            go_on(is_short(following, total.get()))
            k.set(k.get() + 1)
            mass.set(following)
            total.set(total.get() + following)
        return k.get(), total.get()

    _, everything = add_up(lambda mass, total: mass > _NEGLIGIBLE * total)
    wanted = everything * 0.5 * maths.c_function("erfc")(z * -math.sqrt(0.5))
    return add_up(lambda _, total: total < wanted)[0]
