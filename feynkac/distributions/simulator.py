"""A law known only by a function that draws from it."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np

from feynkac.arrays import Array
from feynkac.distributions.base import Size
from feynkac.distributions.family import Family, as_shape
from feynkac.distributions.parameters import Shape, numbers
from feynkac.errors import ModelError
from feynkac.naming import Components


class SharedDrawError(ModelError):
    """One random number was drawn for all the particles."""


class Simulator(Family):
    """A law with no density, known only by ``draw(rng)``.

    It serves `~feynkac.Bootstrap`, smoothing by the genealogy or a fixed lag, and the parameter
    samplers built on the bootstrap filter.

    Parameters
    ----------
    draw : callable
        Returns one value for each particle, ``(n,)`` or ``(n, d)``. Every random draw in it must
        then be made for each particle, by its parameters or by ``size=``; a loop over particles
        takes a generator for each from ``rng.spawn(n)``. A function that returns a single number
        or vector, as for an initial law, is instead called once for each particle. (A vector with
        exactly as many components as there are particles is read as one number for each.)
        In the transition of a named state it may return a dict of all the components.

    Examples
    --------
    >>> import numpy as np
    >>> from feynkac import distributions as dist
    >>> x_prev = np.zeros(100)
    >>> def euler_steps(rng):
    ...     x = x_prev
    ...     for _ in range(10):
    ...         x = rng.normal(x - 0.1 * x**3, np.sqrt(0.1))
    ...     return x
    >>> dist.Simulator(euler_steps).sample(rng=1, size=100).shape
    (100,)
    """

    _parameters = ("draw",)
    _components: Components | None = None

    def __init__(self, draw: Callable[[np.random.Generator], Array]) -> None:
        if not callable(draw):
            raise ModelError(f"Simulator's draw must be a function of rng, not {draw!r:.80}.")
        self.draw = draw

    def for_particles(self, n: int | None, components: Components | None = None) -> Self:
        """The law that can join named `components`.

        :meta private:
        """
        if components in (None, self._components):
            return self
        other: Self = copy.copy(self)
        other._components = components
        return other

    def observed_logpdf(self, y: Array) -> Array:
        """Raise a `ModelError`, as `logpdf` does: there is no density."""
        return self.logpdf(y)

    def _logpdf(self, x: Array) -> Array:
        raise ModelError(
            "a Simulator has no density. As an initial law or a transition it works with "
            "Bootstrap, with genealogy or fixed-lag smoothing, and with SMC2, PMMH and TemperedSMC "
            "on Bootstrap. An observation always needs a law with a density."
        )

    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        shape = as_shape(size)
        if not shape:
            return self._call(rng)
        # The tracer's generator needs no watching: it refuses a shared draw by itself.
        watched = Watched(rng) if isinstance(rng, np.random.Generator) else None
        value = self._call(watched or rng, shape[0])
        if value.shape[: len(shape)] == shape:
            if watched is not None and math.prod(shape) > 1:
                _refuse_shared_draws(watched.shapes, shape[0], value.shape[len(shape) :])
            return value
        if value.ndim > 1:
            raise ModelError(
                f"Simulator's draw returned shape {value.shape}, which is neither one value nor "
                f"one for each of {size} particles. Stack components with np.stack(…, axis=-1)."
            )
        if watched is None:
            return np.broadcast_to(value, shape + value.shape)
        values = [value, *(self._call(rng) for _ in range(math.prod(shape) - 1))]
        return np.stack(values).reshape(shape + value.shape)

    def _call(self, rng: np.random.Generator, n: int = 1) -> Array:
        value = self.draw(rng)
        if issubclass(type(value), Mapping):
            if self._components is None:
                raise ModelError(
                    "Simulator's draw returned a dict, but the state has no names. Give them in "
                    "the initial law, as in Product(S=762, I=1)."
                )
            return self._components.join(value, n)
        value = numbers(value, "What Simulator's draw returned")
        return value.astype(np.float64 if value.dtype.kind == "f" else np.int64)


class Watched(np.random.Generator):
    """Passes calls on to `rng`, and notes the shape of each draw.

    It is a real `Generator` so that libraries such as SciPy accept it.
    """

    def __init__(self, rng: np.random.Generator, before: Callable[[], None] = lambda: None) -> None:
        """`before` is called ahead of each draw."""
        super().__init__(rng.bit_generator)
        self.rng, self.before = rng, before
        self.shapes: list[Shape] = []

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        return self.rng.spawn(n_children)

    def __getattribute__(self, name: str) -> Any:
        if name not in _SAMPLERS:
            return super().__getattribute__(name)

        def sampler(*arguments: Any, **options: Any) -> Any:
            self.before()
            draws = getattr(self.rng, name)(*arguments, **options)
            self.shapes.append(np.shape(options.get("out", draws)))
            return draws

        return sampler


_SAMPLERS = frozenset(
    name
    for name in dir(np.random.Generator)
    if not name.startswith("_") and name not in ("bit_generator", "bytes", "shuffle", "spawn")
)


def _refuse_shared_draws(shapes: list[Shape], n: int, event: Shape) -> None:
    # Draws of other lengths may be for a subset of the particles, and are left alone.
    if () in shapes or (shapes and n not in event and all(shape == event for shape in shapes)):
        raise SharedDrawError(
            "Simulator's draw returned a value for each particle, but made a random draw that "
            "they all share. Pass size=, as in rng.normal(size=x_prev.shape). In a loop over "
            "particles, give each its own generator from rng.spawn(len(x_prev))."
        )
