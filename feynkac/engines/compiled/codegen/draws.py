"""Random draws on vectors. Each is a pure function of (key, step, particle, draw).

The bits come from Philox-4x32-10 (Salmon, Moraes, Dror and Shaw). One counter gives 128 bits,
which serve two particles half a vector apart.
"""

import math
from collections.abc import Callable
from typing import Any

from feynkac.engines.compiled.codegen import maths
from feynkac.engines.compiled.codegen.maths import floor, log, log_gamma, log_in_range, sqrt
from feynkac.engines.compiled.codegen.vectors import LANES, Variable, Vector, select, subroutine

_LOW = 0xFFFFFFFF
_LARGEST_INVERTED_MEAN = 30.0
_MAX_INVERTED_COUNT = 150  # beyond 15 standard deviations
_MAX_ATTEMPTS = 1000  # reached only by lanes of dead particles, whose parameters may be anything


def philox(counter: list[Vector], key: Vector) -> tuple[Vector, Vector]:
    """Two 64-bit words from four 32-bit counter words and a 64-bit key."""
    (c0, c1, c2, c3), k0, k1 = counter, key, key >> 32
    for _ in range(10):  # only the low half of each word counts, so carries need no masking
        p0, p1 = (c0 & _LOW) * 0xD2511F53, (c2 & _LOW) * 0xCD9E8D57
        c0, c1, c2, c3 = (p1 >> 32) ^ c1 ^ k0, p1, (p0 >> 32) ^ c3 ^ k1, p0
        k0, k1 = k0 + 0x9E3779B9, k1 + 0xBB67AE85
    return (c0 << 32) | (c1 & _LOW), (c2 << 32) | (c3 & _LOW)


def _words(key: Vector, t: Vector, first: Vector, draw: Vector) -> tuple[Vector, Vector]:
    """The high half of `draw` numbers the attempts of a rejection sampler."""
    pairs = (first >> 1) + key.code.constant(range(LANES // 2), "i")
    return philox([pairs, *(word.spread(LANES // 2) for word in (t, draw, draw >> 32))], key)


def _unit(word: Vector) -> Vector:
    """The top 52 bits as a number strictly between 0 and 1."""
    return ((word >> 12) | maths.ONE_BITS).reinterpreted() - (1 - 2.0**-53)


def _attempt(draw: Vector, number: Any) -> Vector:
    return draw + (number << 32)


@subroutine
def uniform(key: Vector, t: Vector, first: Vector, draw: Vector) -> Vector:
    """U(0, 1) for the vector of particles that starts at `first`."""
    a, b = _words(key, t, first, draw)
    return _unit(a.shuffled(b, range(LANES)))


@subroutine
def normal(key: Vector, t: Vector, first: Vector, draw: Vector) -> Vector:
    """N(0, 1), by the Box–Muller transform. Two spare bits choose the quadrant."""
    a, b = _words(key, t, first, draw)
    radius = sqrt(-2 * log_in_range(_unit(a)))
    radius = (radius.reinterpreted() ^ (b << 63)).reinterpreted()
    sine, cosine = maths.sin_and_cos_in_range((_unit(b) - 0.5) * (math.pi / 2))
    is_swapped = (b & 2) == 0
    one, other = select(is_swapped, sine, cosine), select(is_swapped, cosine, sine)
    return (radius * one).shuffled(radius * other, range(LANES))


def _by_rejection(wanted: Vector, propose: Callable[[Vector], tuple[Vector, Vector]]) -> Vector:
    """Each wanted lane's first accepted proposal. `propose` may use attempts n and n + 1."""
    result, waiting = Variable(wanted.full(0.0, "f")), Variable(wanted)
    with wanted.code.loop() as (number, go_on):
        value, is_accepted = propose(2 * number + 1)
        result.set(value, where=waiting.get())
        waiting.set(waiting.get() & ~is_accepted)
        go_on(waiting.get() & (number < _MAX_ATTEMPTS))
    return result.get()


@subroutine
def gamma(key: Vector, t: Vector, first: Vector, draw: Vector, shape: Vector) -> Vector:
    """Gamma(shape, 1), by Marsaglia and Tsang's method."""
    d = select(shape < 1, shape + 1, shape) - 1 / 3
    c = 1 / sqrt(9 * d)

    def propose(number: Vector) -> tuple[Vector, Vector]:
        z = normal(key, t, first, _attempt(draw, number))
        u = uniform(key, t, first, _attempt(draw, number + 1))
        w = c * z
        excess = w * (3 + w * (3 + w))  # (1 + w)³ − 1
        bound = 0.5 * z * z + d * (3 * maths.log1p(w) - excess)
        return d * (1 + w) * (1 + w) * (1 + w), ~((w <= -1) | (log_in_range(u) >= bound))

    def shrunk() -> Vector:
        return value * maths.exp(log_in_range(uniform(key, t, first, draw)) / shape)

    value = _by_rejection((shape >= 0).spread(LANES), propose)
    return maths.patched(value, shape < 1, shrunk)


def _by_inversion(u: Vector, at_zero: Vector, ratio: Callable[[Vector], Vector]) -> Vector:
    """The smallest k whose cumulative probability reaches `u`; ``ratio(k)`` is p(k)/p(k − 1)."""
    count, rest, mass = Variable(u.full(0.0)), Variable(u), Variable(at_zero.spread(LANES))
    with u.code.loop() as (number, go_on):
        rest.set(rest.get() - mass.get())
        is_short = rest.get() > 0
        go_on(is_short & (number < _MAX_INVERTED_COUNT))
        k = (number + 1).to("f")
        count.set(k, where=is_short)
        mass.set(select(is_short, mass.get() * ratio(k), 0.0))
    return count.get()


def _by_transformed_rejection(
    stream: tuple[Vector, Vector, Vector, Vector],
    wanted: Vector,
    hat: tuple[Vector, Vector, Vector, Vector],
    log_mass: Callable[[Vector], Vector],
    largest: Any,
) -> Vector:
    """Hörmann's method for counts; `hat` holds his constants a, b, c and α."""
    *place, draw = stream
    a, b, centre, alpha = hat

    def propose(number: Vector) -> tuple[Vector, Vector]:
        u = uniform(*place, _attempt(draw, number)) - 0.5
        v = uniform(*place, _attempt(draw, number + 1))
        inverse = 1 / (0.5 - abs(u))
        k = floor((2 * a * inverse + b) * u + centre)
        is_inside = (k >= 0) & (k <= largest)
        height = log_in_range(v * alpha / (a * inverse * inverse + b))
        return k, is_inside & (height <= log_mass(select(is_inside, k, floor(centre))))

    return _by_rejection(wanted.spread(LANES), propose)


@subroutine
def poisson(key: Vector, t: Vector, first: Vector, draw: Vector, rate: Vector) -> Vector:
    """Poisson(rate): inversion for a small rate, else Hörmann's PTRS."""
    is_large = rate >= _LARGEST_INVERTED_MEAN

    def large() -> Vector:
        b, log_rate = 0.931 + 2.53 * sqrt(rate), log(rate)
        hat = (0.02483 * b - 0.059, b, rate + 0.43, 1.1239 + 1.1328 / (b - 3.4))

        def log_mass(k: Vector) -> Vector:
            return k * log_rate - rate - log_gamma(k + 1)

        return _by_transformed_rejection((key, t, first, draw), is_large, hat, log_mass, math.inf)

    at_zero = maths.exp(select(is_large, 0.0, -rate))
    small = _by_inversion(uniform(key, t, first, draw), at_zero, lambda k: rate * (1 / k))
    return maths.patched(small, is_large, large).to("i")


@subroutine
def binomial(key: Vector, t: Vector, first: Vector, draw: Vector, n: Vector, p: Vector) -> Vector:
    """Binomial(n, p): inversion for a small mean, else Hörmann's BTRS."""
    n, is_mirrored = floor(n), p > 0.5
    p = select(is_mirrored, 1 - p, p)
    odds, is_large = p / (1 - p), n * p >= _LARGEST_INVERTED_MEAN

    def large() -> Vector:
        sd, mode, log_odds = sqrt(n * p * (1 - p)), floor((n + 1) * p), log(odds)
        b = 1.15 + 2.53 * sd
        hat = (0.0248 * b + 0.01 * p - 0.0873, b, n * p + 0.5, (2.83 + 5.1 / b) * sd)
        at_mode = log_gamma(mode + 1) + log_gamma(n - mode + 1)

        def log_mass(k: Vector) -> Vector:
            return at_mode - log_gamma(k + 1) - log_gamma(n - k + 1) + (k - mode) * log_odds

        return _by_transformed_rejection((key, t, first, draw), is_large, hat, log_mass, n)

    at_zero = maths.exp(select(is_large, 0.0, n * maths.log1p(-p)))
    u = uniform(key, t, first, draw)
    small = _by_inversion(u, at_zero, lambda k: (n + 1 - k) * odds * (1 / k))
    count = maths.patched(select(small > n, n, small), is_large, large)
    return select(is_mirrored, n - count, count).to("i")


SAMPLERS = {sampler.__name__: sampler for sampler in (uniform, normal, gamma, poisson, binomial)}
