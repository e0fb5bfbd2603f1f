"""Random draws on vectors.

A draw is a function of the key, the step `t`, the particle and the number `draw` alone, whatever
the width of the vectors. `first` is the position of a vector's first particle. The low 32 bits of
`draw` name the draw, and its high bits number the attempts that a sampler makes.

The bits come from Philox-4x32-10 (Salmon, Moraes, Dror and Shaw). One counter gives 128 bits,
which serve two particles.
"""

import math
from typing import Any

from feynkac.engines.compiled.codegen import counts, maths
from feynkac.engines.compiled.codegen.maths import floor, log_in_range, sqrt
from feynkac.engines.compiled.codegen.routines import routine
from feynkac.engines.compiled.codegen.vectors import Variable, Vector, aligned, select

_LOW = 0xFFFFFFFF
_APART = 4  # the distance between two particles that share a counter; no vector is below twice this
_MAX_ATTEMPTS = 1000  # reached only by dead particles, whose parameters may be anything


def philox(counter: list[Vector], key: Vector) -> tuple[Vector, Vector]:
    """Two 64-bit words from four 32-bit counter words and a 64-bit key."""
    (c0, c1, c2, c3), k0, k1 = counter, key, key >> 32
    for _ in range(10):  # only the low half of each word counts, so carries need no masking
        p0, p1 = _wide_product(c0, 0xD2511F53), _wide_product(c2, 0xCD9E8D57)
        c0, c1, c2, c3 = (p1 >> 32) ^ (c1 ^ k0), p1, (p0 >> 32) ^ (c3 ^ k1), p0
        k0, k1 = k0 + 0x9E3779B9, k1 + 0xBB67AE85
    return (c0 << 32) | (c1 & _LOW), (c2 << 32) | (c3 & _LOW)


def _wide_product(word: Vector, factor: int) -> Vector:
    return (word & _LOW) * factor


def _words(key: Vector, t: Vector, first: Vector, draw: Vector) -> tuple[Vector, Vector]:
    """Two random words for each pair of particles."""
    pairs = (first >> 1) + key.code.constant(range(key.code.lanes // 2), "i")
    return philox([pairs, t, draw, draw >> 32], key)


def _by_particle(one: Vector, other: Vector) -> Vector:
    """Hand the two values of each pair to its two particles."""
    starts = range(0, one.width, _APART)
    lanes = [at + side + i for at in starts for side in (0, one.width) for i in range(_APART)]
    return one.shuffled(other, lanes)


def _unit(word: Vector) -> Vector:
    """The top 52 bits as a number strictly between 0 and 1."""
    return ((word >> 12) | maths.ONE_BITS).reinterpreted() - (1 - 2.0**-53)


def _attempt(draw: Vector, number: Any) -> Vector:
    return draw + (number << 32)


@routine(is_short=True, is_draw=True)
def uniform(key: Vector, t: Vector, first: Vector, draw: Vector) -> Vector:
    """U(0, 1)."""
    return _unit(_by_particle(*_words(key, t, first, draw)))


@routine(is_short=True, is_draw=True)
def normal(key: Vector, t: Vector, first: Vector, draw: Vector) -> Vector:
    """N(0, 1), by the Box–Muller transform. Two spare bits choose the quadrant."""
    a, b = _words(key, t, first, draw)
    radius = sqrt(-2 * log_in_range(_unit(a)))
    radius = (radius.reinterpreted() ^ (b << 63)).reinterpreted()
    sine, cosine = maths.sin_and_cos_in_range((_unit(b) - 0.5) * (math.pi / 2))
    is_swapped = (b << 62) < 0
    one, other = select(is_swapped, sine, cosine), select(is_swapped, cosine, sine)
    return _by_particle(radius * one, radius * other)


def gamma(key: Vector, t: Vector, first: Vector, draw: Vector, shape: Vector) -> Vector:
    """Gamma(shape, 1)."""
    return _gamma(key, t, first, draw, shape.spread(key.code.lanes))


@routine()
def _gamma(key: Vector, t: Vector, first: Vector, draw: Vector, shape: Vector) -> Vector:
    """Marsaglia and Tsang's method. A shape below 1 is raised by 1, and the draw then shrunk."""
    d = select(shape < 1, shape + 1, shape) - 1 / 3
    c = 1 / sqrt(9 * d)
    result, is_waiting = Variable(shape.full(0.0)), Variable(shape >= 0)
    with key.code.loop() as (number, go_on):
        z = normal(key, t, first, _attempt(draw, 2 * number + 1))
        u = uniform(key, t, first, _attempt(draw, 2 * number + 2))
        w = c * z
        excess = w * (3 + w * (3 + w))  # (1 + w)³ − 1
        bound = 0.5 * z * z + d * (3 * maths.log1p(w) - excess)
        result.set(d * (1 + w) * (1 + w) * (1 + w), where=is_waiting.get())
        is_waiting.set(is_waiting.get() & ((w <= -1) | (log_in_range(u) >= bound)))
        go_on(is_waiting.get() & (number < _MAX_ATTEMPTS))

    def shrunk() -> Vector:
        return result.get() * maths.exp(log_in_range(uniform(key, t, first, draw)) / shape)

    return maths.patched(result.get(), shape < 1, shrunk, is_rare=False)


def poisson(key: Vector, t: Vector, first: Vector, draw: Vector, rate: Vector) -> Vector:
    """Poisson(rate), which is the limit of the binomial law as p goes to 0."""
    rate = rate.spread(key.code.lanes)
    return _count(key, t, first, draw, rate, rate.full(0.0)).to("i")


def binomial(key: Vector, t: Vector, first: Vector, draw: Vector, n: Vector, p: Vector) -> Vector:
    """Binomial(n, p)."""
    return _binomial(key, t, first, draw, *aligned(n.spread(key.code.lanes), p)).to("i")


@routine()
def _binomial(key: Vector, t: Vector, first: Vector, draw: Vector, n: Vector, p: Vector) -> Vector:
    n, is_mirrored = floor(n), p > 0.5
    p = select(is_mirrored, 1 - p, p)
    count = _count(key, t, first, draw, n * p, p)
    count = select(count < n, count, n)
    return select(is_mirrored, n - count, count)


@routine()
def _count(key: Vector, t: Vector, first: Vector, draw: Vector, mean: Vector, p: Vector) -> Vector:
    """A binomial count with this mean and a p of at most ½; with p = 0, a Poisson count."""
    is_valid = (mean > 0) & (mean < 2.0**63) & (p >= 0)  # a dead particle may hold anything
    is_large = mean >= counts.SMALLEST_EXPANDED_MEAN
    count = Variable(mean.full(0.0))
    with key.code.when(is_small := is_valid & ~is_large, is_rare=False):
        u = uniform(key, t, first, draw)
        count.set(counts.by_search(u, select(is_small, mean, 0.0), select(is_small, p, 0.0)))
    with key.code.when(is_large := is_valid & is_large, is_rare=False):
        z = normal(key, t, first, _attempt(draw, 1))
        count.set(counts.by_expansion(z, select(is_large, mean, maths.NAN), p), where=is_large)
    return count.get()


SAMPLERS = {sampler.__name__: sampler for sampler in (uniform, normal, gamma, poisson, binomial)}
