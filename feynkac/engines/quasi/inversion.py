"""The `rng` that a model is given in SQMC: each draw is a quantile of the next coordinate.

`Draws` builds NumPy's methods from five primitive draws, so only those are inverted.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import scipy  # loads scipy.special and scipy.stats on first use

from feynkac.arrays import Array
from feynkac.distributions.family import as_shape
from feynkac.engines.compiled.tracing.generator import Draws
from feynkac.engines.quasi.points import MAX_COORDINATES, Points
from feynkac.engines.tasks import PROPAGATE, Task
from feynkac.errors import ModelError
from feynkac.feynman_kac import FeynmanKac


def move_by(points: Points) -> Task:
    """The task of moving and weighing, with draws that come from `points`."""
    return PROPAGATE._replace(function=functools.partial(_move_and_weigh, points))


def _move_and_weigh(
    points: Points, subject: FeynmanKac, t: int, x_prev: Array, x: Array, n: int, rng: Any
) -> tuple[Array, Array]:
    inverting: Any = _Traced(points, n, rng) if isinstance(rng, Draws) else _OnNumpy(points, n, rng)
    return PROPAGATE.function(subject, t, x_prev, x, n, inverting)


class _Inverting(Draws):
    """Draws for `n` particles. A subclass says how coordinates and counts are had."""

    def __init__(self, points: Points, n: int) -> None:
        self._points, self._n, self._n_used = points, n, 0

    def _draw(self, name: str, size: Any, *parameters: Any) -> Any:
        shape, first = as_shape(size), self._n_used
        self._n_used += math.prod(shape) // self._n
        self._points.require(self._n_used)
        u = self._coordinates(shape, first)
        if name in ("poisson", "binomial"):
            return self._count(name, u, *parameters)
        if name == "gamma":
            return np.where(parameters[0] != 0, scipy.special.gammaincinv(*parameters, u), 0.0)
        return {"uniform": np.positive, "normal": scipy.special.ndtri}[name](u)

    def _coordinates(self, shape: tuple[int, ...], first: int) -> Array:
        """Uniform numbers of this `shape`, from the coordinates that begin at `first`."""
        raise NotImplementedError

    def _count(self, name: str, u: Array, *parameters: Array) -> Array:
        """The quantile at `u` of the Poisson or the binomial law."""
        raise NotImplementedError


class _Traced(_Inverting):
    """Leaves the primitives to the tracer's generator, or to the one that checks a trace."""

    def __init__(self, points: Points, n: int, source: Draws) -> None:
        super().__init__(points, n)
        self._source, self._table = source, source.table_of(points.rows)

    def __getattr__(self, name: str) -> Any:
        if name == "record_repeat":  # one draw in a kernel's loop takes many coordinates
            self._points.require(MAX_COORDINATES)
        return getattr(self._source, name)

    def refuse(self, operation: str) -> NoReturn:
        self._source.refuse(operation)

    def _coordinates(self, shape: tuple[int, ...], first: int) -> Array:
        return self._source.primitive("point", shape, self._table, MAX_COORDINATES)

    def _count(self, name: str, u: Array, *parameters: Array) -> Array:
        return self._source.primitive(f"{name}_at", u.shape, u, *parameters)


class _OnNumpy(_Inverting, np.random.Generator):  # type: ignore[misc]
    """It is a real `Generator`, so that libraries such as SciPy accept it."""

    def __init__(self, points: Points, n: int, rng: np.random.Generator) -> None:
        np.random.Generator.__init__(self, rng.bit_generator)
        _Inverting.__init__(self, points, n)
        self._rng = rng

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        return self._rng.spawn(n_children)

    def refuse(self, operation: str) -> NoReturn:
        raise ModelError(f"SQMC cannot make {operation}. Leave that option out, or use SMC.")

    def _coordinates(self, shape: tuple[int, ...], first: int) -> Array:
        n = self._n
        if shape and n not in shape:
            raise ModelError(
                f"SQMC gives each of the {n} particles a point of its own, but a draw has shape "
                f"{shape}. Draw for all the particles and choose with np.where, or use SMC."
            )
        # Two numbers from one coordinate depend on each other, so no particle may get both. Nor
        # does it matter which numbers are drawn when the compiler tries another count.
        if shape.count(n) != 1 or n != self._points.n:
            return self._rng.random(shape or None)
        rows = self._points.rows[first : self._n_used, :n]
        rows = np.concatenate([rows, self._rng.random((self._n_used - first - len(rows), n))])
        axis = shape.index(n)
        return np.moveaxis(rows.reshape(*shape[:axis], *shape[axis + 1 :], n), -1, axis)

    def _count(self, name: str, u: Array, *parameters: Array) -> Array:
        law = scipy.stats.poisson if name == "poisson" else scipy.stats.binom
        counts = law.ppf(u, *(np.floor(each) for each in parameters[:-1]), parameters[-1])
        if np.isnan(counts).any():  # SciPy gives up on huge means, where the law is normal
            mean, variance = law.stats(*parameters)
            nearly = np.rint(mean + np.sqrt(variance) * scipy.special.ndtri(u))
            counts = np.where(np.isnan(counts), nearly, counts)
        return np.asarray(counts).astype(np.int64)[()]


def _refusing(name: str) -> Callable[..., NoReturn]:
    def refuse(*_: Any, **__: Any) -> NoReturn:
        raise ModelError(
            f"SQMC has no inverse CDF for rng.{name}. Apply the law's quantile function to "
            "rng.random(size), or use SMC."
        )

    return refuse


for _name in dir(np.random.Generator):
    if not _name.startswith("_") and _name not in ("bit_generator", "spawn", *dir(Draws)):
        setattr(_OnNumpy, _name, _refusing(_name))
