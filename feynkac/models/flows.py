"""Draws the flows out of a compartment."""

import itertools
from collections.abc import Sequence
from contextvars import ContextVar

import numpy as np

from feynkac.arrays import Array, as_array, require, shape_of
from feynkac.distributions.parameters import count, floats
from feynkac.errors import ModelError
from feynkac.naming import State

state_being_stepped: ContextVar[State | None] = ContextVar("state_being_stepped", default=None)
"""Lets an error name the compartment that it is about."""


def euler_multinomial(
    n: Array, rates: Sequence[Array], dt: Array, *, rng: np.random.Generator
) -> tuple[Array, ...]:
    r"""How many of `n` individuals leave by each of some competing exits within the time `dt`.

    Each individual takes exit j, independently of the others, with probability

    .. math:: \frac{r_j}{r} \left(1 - e^{-r\,dt}\right), \qquad r = \sum_k r_k,

    so the counts never add up to more than `n`.

    Parameters
    ----------
    n
        Whole numbers, such as ``x.S``.
    rates
        A list with the rate per individual of each exit. Each broadcasts against `n`.

    Returns
    -------
    tuple of arrays
        One count for each exit, even if there is only one.

    Examples
    --------
    >>> import numpy as np
    >>> import feynkac as fk
    >>> infected, rng = np.array([0, 1000]), np.random.default_rng(1)
    >>> recovered, dead = fk.euler_multinomial(infected, [50.0, 0.0], 1.0, rng=rng)
    >>> recovered, dead
    (array([   0, 1000]), array([0, 0]))
    """
    state = state_being_stepped.get()
    name = state.name_of(n) if state is not None else None
    n = count(n, f"euler_multinomial's count{f' {name}' if name else ''}")
    rates = [
        _finite(rate, f"euler_multinomial's rates[{j}]{f' out of {name}' if name else ''}")
        for j, rate in enumerate(_as_list(rates, n))
    ]
    # Summed from the end, so that rounding cannot make an exit's share of the rest exceed 1.
    rests = list(itertools.accumulate(reversed(rates)))[::-1]
    left = rng.binomial(n, -np.expm1(-rests[0] * _finite(dt, "euler_multinomial's dt")))
    counts = []
    for rate, rest in zip(rates[:-1], rests, strict=False):
        counts.append(rng.binomial(left, rate / np.where(rest > 0, rest, 1.0)))
        left = left - counts[-1]
    return *counts, left


def _as_list(rates: Sequence[Array], n: Array) -> Sequence[Array]:
    if type(rates) not in (list, tuple):
        shape = shape_of(rates := as_array(rates))
        if len(shape) != 1 or (shape[0] > 1 and shape[0] in n.shape):
            raise ModelError(
                "euler_multinomial's rates must be a list with one entry for each exit. For a "
                "single exit, write [rate]."
            )
    if not len(rates):
        raise ModelError("euler_multinomial needs the rate of at least one exit.")
    return rates


def _finite(value: Array, name: str) -> Array:
    value = floats(value, name)
    require((value >= 0) & (value < np.inf), f"{name} must be finite and not negative", value)
    return value
