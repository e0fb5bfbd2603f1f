"""Random draws on vectors.

A draw is a function of the key, the step `t`, the particle and the number `draw` alone, whatever
the width of the vectors. `first` is the position of a vector's first particle. The low 32 bits of
`draw` name the draw, and its high bits number the attempts that a sampler makes.

The bits come from Philox-4x32-10 (Salmon, Moraes, Dror and Shaw). One counter gives 128 bits,
which serve two particles.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from feynkac.engines.compiled.codegen import counts, maths, special
from feynkac.engines.compiled.codegen.maths import floor, log_in_range, sqrt
from feynkac.engines.compiled.codegen.routines import routine
from feynkac.engines.compiled.codegen.targets import PADDING
from feynkac.engines.compiled.codegen.vectors import Variable, Vector, aligned, select

_LOW = 0xFFFFFFFF
_APART = 4  # the distance between two particles that share a counter; no vector is below twice this
_AHEAD = 256
_MAX_RESERVED = 12 * _AHEAD  # numbers made ahead must stay in the fastest cache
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


def _words(
    key: Vector, t: Vector, first: Vector, draw: Vector, lanes: int = 0
) -> tuple[Vector, Vector]:
    """Two random words for each pair of particles in a vector."""
    pairs = (first >> 1) + key.code.constant(range((lanes or key.code.lanes) // 2), "i")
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


def normal(key: Vector, t: Vector, first: Vector, draw: Vector) -> Vector:
    """N(0, 1).

    A draw is a long chain of operations, each of which waits for the last, and the processor
    overlaps such chains best in short loops. So, where it can, a kernel has the numbers for
    several vectors made ahead. They are the same numbers either way.
    """
    code, span = key.code, key.code.span
    is_regular = span and first is span.first and all(v.is_fixed for v in (key, t, draw))
    if not span or not is_regular or code.n_reserved >= _MAX_RESERVED:
        return _normal(key, t, first, draw)
    store, place = code.reserve("f", _AHEAD), (first - span.begin) & (_AHEAD - 1)
    with code.when(place == 0):
        left = span.end - first
        _fill_normals(store, select(left < _AHEAD, left, _AHEAD), key, t, first, draw)
    return store.load(place, "f", code.lanes)


@routine(is_short=True, is_draw=True)
def _normal(key: Vector, t: Vector, first: Vector, draw: Vector) -> Vector:
    a, b = _words(key, t, first, draw)
    return _box_muller(_squared_radius(a), b)


@routine()
def _fill_normals(
    out: Vector, count: Vector, key: Vector, t: Vector, first: Vector, draw: Vector
) -> Vector:
    """Write at least `count` normal numbers to `out`, which is padded as a cloud's rows are."""
    code = out.code
    half = min(code.lanes, PADDING // 2)
    with code.each_vector(0, count, 2 * half) as at:
        for side, word in enumerate(_words(key, t, first + at, draw, 2 * half)):
            out.store(at + side * half, word)
    with code.each_vector(0, count, 2 * half) as at:
        out.store(at, _squared_radius(out.load(at, "i", half)))
    with code.each_vector(0, count, 2 * half) as at:
        out.store(at, _box_muller(out.load(at, "f", half), out.load(at + half, "i", half)))
    return code.constant(0.0, "f")


def _squared_radius(word: Vector) -> Vector:
    return -2 * log_in_range(_unit(word))


def _box_muller(squared_radius: Vector, b: Vector) -> Vector:
    """Two normal numbers, at an angle given by the word `b`. Two spare bits choose the quadrant."""
    radius = (sqrt(squared_radius).reinterpreted() ^ (b << 63)).reinterpreted()
    sine, cosine = maths.sin_and_cos_in_range((_unit(b) - 0.5) * (math.pi / 2))
    is_swapped = (b << 62) < 0
    one, other = select(is_swapped, sine, cosine), select(is_swapped, cosine, sine)
    return _by_particle(radius * one, radius * other)


def gamma(key: Vector, t: Vector, first: Vector, draw: Vector, shape: Vector) -> Vector:
    """Gamma(shape, 1)."""
    return _gamma(key, t, first, draw, shape.spread(key.code.lanes))


@routine()
def _gamma(key: Vector, t: Vector, first: Vector, draw: Vector, shape: Vector) -> Vector:
    """Marsaglia and Tsang's rejection method.

    A shape a below 1 is raised by 1, and the draw is then multiplied by exp(−E/a), where E is
    exponential. The margin by which the proposal was accepted serves as E: since the exponential
    law has no memory, that margin is exponential too, and independent of the proposal.
    """
    d = select(shape < 1, shape + 1, shape) - 1 / 3
    c = 1 / sqrt(9 * d)
    value, margin = Variable(shape), Variable(shape.full(0.0))  # a NaN shape gives NaN
    is_waiting = Variable(shape >= 0)
    with key.code.loop() as (number, go_on):
        w = c * (z := _normal(key, t, first, _attempt(draw, 2 * number)))
        excess = w * (3 + w * (3 + w))  # (1 + w)³ − 1
        log_chance = 0.5 * z * z + d * (3 * maths.log1p_in_range(w) - excess)
        log_u = log_in_range(uniform(key, t, first, _attempt(draw, 2 * number + 1)))
        value.set(d * (1 + w) * (1 + w) * (1 + w), where=is_waiting.get())
        margin.set(log_chance - log_u, where=is_waiting.get())
        is_waiting.set(is_waiting.get() & ((w <= -1) | (log_u >= log_chance)))
        go_on(is_waiting.get() & (number < _MAX_ATTEMPTS))

    def shrunk() -> Vector:
        return value.get() * maths.exp(-margin.get() / shape)

    return maths.patched(value.get(), shape < 1, shrunk, is_rare=False)


def poisson(key: Vector, t: Vector, first: Vector, draw: Vector, rate: Vector) -> Vector:
    """Poisson(rate), which is the limit of the binomial law as p goes to 0."""
    return _poisson(key, t, first, draw, rate.spread(key.code.lanes)).to("i")


@routine()
def _poisson(key: Vector, t: Vector, first: Vector, draw: Vector, rate: Vector) -> Vector:
    return _count(_fresh(key, t, first, draw), rate, rate.full(0.0))


def binomial(key: Vector, t: Vector, first: Vector, draw: Vector, n: Vector, p: Vector) -> Vector:
    """Binomial(n, p)."""
    return _binomial(key, t, first, draw, *aligned(n.spread(key.code.lanes), p)).to("i")


@routine()
def _binomial(key: Vector, t: Vector, first: Vector, draw: Vector, n: Vector, p: Vector) -> Vector:
    return _successes(_fresh(key, t, first, draw), n, p)


def poisson_at(key: Vector, t: Vector, first: Vector, draw: Vector, *given: Vector) -> Vector:
    """The quantile of Poisson(rate), given u and the rate."""
    return _poisson_at(*aligned(*given)).to("i")


@routine()
def _poisson_at(u: Vector, rate: Vector) -> Vector:
    return _count(_given(u), rate, rate.full(0.0))


def binomial_at(key: Vector, t: Vector, first: Vector, draw: Vector, *given: Vector) -> Vector:
    """The quantile of Binomial(n, p), given u, n and p."""
    return _binomial_at(*aligned(*given)).to("i")


@routine()
def _binomial_at(u: Vector, n: Vector, p: Vector) -> Vector:
    return _successes(_given(select(p > 0.5, 1 - u, u)), n, p)


class _Level(NamedTuple):
    """Where a count's quantile function is read. Each form is computed only if it is needed."""

    uniform: Callable[[], Vector]
    normal: Callable[[], Vector]


def _fresh(key: Vector, t: Vector, first: Vector, draw: Vector) -> _Level:
    return _Level(
        lambda: uniform(key, t, first, draw), lambda: _normal(key, t, first, _attempt(draw, 1))
    )


def _given(u: Vector) -> _Level:
    return _Level(lambda: u, lambda: special.ndtri(u))


def _successes(level: _Level, n: Vector, p: Vector) -> Vector:
    n, is_mirrored = floor(n), p > 0.5
    p = select(is_mirrored, 1 - p, p)
    count = _count(level, n * p, p)
    count = select(count < n, count, n)
    return select(is_mirrored, n - count, count)


def _count(level: _Level, mean: Vector, p: Vector) -> Vector:
    """A binomial count with this mean and a p of at most ½; with p = 0, a Poisson count."""
    is_valid = (mean > 0) & (mean < 2.0**63) & (p >= 0)  # a dead particle may hold anything
    is_large = mean >= counts.SMALLEST_EXPANDED_MEAN
    count = Variable(mean.full(0.0))
    with mean.code.when(is_small := is_valid & ~is_large, is_rare=False):
        u = level.uniform()
        count.set(counts.by_search(u, select(is_small, mean, 0.0), select(is_small, p, 0.0)))
    with mean.code.when(is_large := is_valid & is_large, is_rare=False):
        z = level.normal()
        count.set(counts.by_expansion(z, select(is_large, mean, maths.NAN), p), where=is_large)
    return count.get()


SAMPLERS: dict[str, Callable[..., Vector]] = {
    sampler.__name__: sampler
    for sampler in (uniform, normal, gamma, poisson, binomial, poisson_at, binomial_at)
}
