"""What the built-in distributions share, so that each states only its formulas."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from feynkac.arrays import Array, is_traced
from feynkac.distributions.base import Distribution, Size
from feynkac.distributions.parameters import Shape, common_shape, floats, probability
from feynkac.errors import ModelError
from feynkac.randomness import Seed, as_generator


class Family(Distribution):
    """A built-in law. Arguments are checked here, and the formulas run without warnings."""

    _parameters: ClassVar[tuple[str, ...]]
    """The attributes that hold the constructor's arguments."""

    def sample(self, rng: Seed, size: Size = None) -> Array:
        """Draw values of shape ``size + event_shape``; by default one for each parameter value."""
        # The tracer's generator has a Generator's methods, but not its type.
        generator: Any = rng if hasattr(rng, "integers") else as_generator(rng)
        if isinstance(size, int) and (law := self.for_particles(size)) is not self:
            return law.sample(generator, size)
        is_tracing = not isinstance(generator, np.random.Generator)
        return quietly(self._draw, generator, self._checked_size(size), is_tracing=is_tracing)

    def logpdf(self, x: Array) -> Array:
        """The log-density, or log-probability, at `x`: −inf outside the support."""
        x = floats(x, "logpdf's argument")
        return quietly(self._logpdf, x, is_tracing=is_traced(x))

    def ppf(self, q: Array) -> Array:
        """The quantile function: the least value whose cumulative probability reaches `q`."""
        return quietly(self._ppf, probability(q, "ppf's argument"))

    @abstractmethod
    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        """`sample`, where `size` is `None` only if no parameter varies."""

    @abstractmethod
    def _logpdf(self, x: Array) -> Array:
        """`logpdf` of float64 values."""

    def _ppf(self, q: Array) -> Array:
        return super().ppf(q)

    def _checked_size(self, size: Size) -> Size:
        batch = self.batch_shape
        if size is None:
            return batch or None
        shape = as_shape(size)
        if batch and batch != shape and not _broadcasts_to(batch, shape):
            raise ModelError(
                f"{type(self).__name__}'s parameters vary over shape {batch}, so it cannot give "
                f"draws of size {size}."
            )
        return size

    def __repr__(self) -> str:
        arguments = (f"{name}={_shown(getattr(self, name))}" for name in self._parameters)
        return f"{type(self).__name__}({', '.join(arguments)})"


class Univariate(Family):
    """A law of one number, whose parameters broadcast against each other."""

    @property
    def event_shape(self) -> Shape:
        """The shape of one value: ``()``."""
        return ()

    @property
    def batch_shape(self) -> Shape:
        """The shape over which the parameters vary."""
        return common_shape(self, *[getattr(self, name).shape for name in self._parameters])


def quietly(formula: Callable[..., Array], *arguments: Any, is_tracing: bool = False) -> Array:
    """Apply a formula that passes through inf and NaN on purpose.

    Tracing is paid for at every parameter value, and the engine has silenced NumPy already.
    """
    if is_tracing:
        return formula(*arguments)
    with np.errstate(all="ignore"):
        result = formula(*arguments)
    return result[()] if type(result) is np.ndarray and not result.shape else result


def guarded(log_density: Array, inside: Array = None) -> Array:
    """−inf where `inside` is false, and where the formula met inf − inf or 0 × inf."""
    if inside is not None:
        log_density = np.where(inside, log_density, -np.inf)
    return np.fmax(log_density, -np.inf)


def times(factor: Array, logarithm: Array) -> Array:
    """The product, with 0 × log 0 = 0. Unlike SciPy's ``xlogy``, it compiles to vector code."""
    return np.where(factor == 0, 0.0, factor * logarithm)


def as_shape(size: Size) -> Shape:
    """NumPy's `size` argument as a tuple."""
    if size is None:
        return ()
    return tuple(size) if isinstance(size, tuple | list) else (size,)


def _broadcasts_to(shape: Shape, target: Shape) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(length in (1, wanted) for length, wanted in pairs)


def _shown(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic) and value.size <= 16:
        return repr(value.tolist())
    return repr(value)
