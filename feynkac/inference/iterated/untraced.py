"""One step of a model that cannot be traced, for particles with parameters of their own.

A model is written for one parameter vector. Most also work if each parameter is an array over the
particles, by broadcasting, but some then go wrong in silence. So each such step is checked against
the plain model for the first particle. This check is our own device.
"""

import functools
import itertools
from typing import Any

import numpy as np

from feynkac.arrays import Floats
from feynkac.distributions.simulator import Watched
from feynkac.engines.tasks import PROPAGATE
from feynkac.feynman_kac import FeynmanKac
from feynkac.inference.builders import Builder

_STRIDE = 2**64  # between the random numbers of one call of the generator and the next


def step_alone(
    builder: Builder, t: int, x_prev: Any, values: Floats, rng: np.random.Generator
) -> tuple[np.ndarray, Floats]:
    """The new state and log-weight of one particle, whose parameter vector is `values`."""
    return _step(builder.feynman_kac_at(values), t, x_prev, 1, rng)


def step_together(
    builder: Builder, t: int, x_prev: Any, values: Floats, seed: int
) -> tuple[np.ndarray, Floats] | None:
    """The same for each row of `values` in one call, or `None` if the model does not allow it."""
    by_name, first = builder.prior.by_name(values), None if x_prev is None else x_prev[:1]
    has_vectors = any(each.ndim > 1 for each in by_name.values())
    # A vector that is indexed as `b[0]` needs the particles on its last axis.
    for axis in (0, -1) if has_vectors else (0,):
        arrays = {name: np.moveaxis(each, 0, axis).copy() for name, each in by_name.items()}
        try:
            x, log_weight = _step(
                builder.feynman_kac_for(arrays), t, x_prev, len(values), _aligned(seed)
            )
            own, own_weight = step_alone(builder, t, first, values[0], _aligned(seed))
        except Exception:  # the particles will meet it one by one, if it is a real fault
            continue
        found, wanted = np.append(x[0], log_weight[0]), np.append(own, own_weight)
        if found.shape == wanted.shape and np.allclose(found, wanted, 1e-9, 0):
            return x, log_weight
    return None


def _step(
    subject: FeynmanKac, t: int, x_prev: Any, n: int, rng: np.random.Generator
) -> tuple[np.ndarray, Floats]:
    x, log_weight = PROPAGATE.evaluate(subject, t, x_prev, None, n, rng)
    return x, np.broadcast_to(log_weight, n)


def _aligned(seed: int) -> np.random.Generator:
    """A generator whose k-th call gives the first particle the same numbers, alone or not."""
    source = np.random.PCG64(seed)
    calls = itertools.count()
    return Watched(
        np.random.Generator(source), functools.partial(_jump, source, source.state, calls)
    )


def _jump(source: np.random.PCG64, origin: Any, calls: "itertools.count[int]") -> None:
    source.state = origin
    source.advance(next(calls) * _STRIDE)
