"""The `rng` that a traced model is given: NumPy's methods, built on five primitive draws."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from feynkac.arrays import (
    Array,
    RepeatBody,
    as_array,
    as_numpy,
    from_columns,
    lookup,
    require,
    shape_of,
)
from feynkac.distributions import MultivariateNormal
from feynkac.distributions.family import as_shape
from feynkac.engines.compiled.graph import Tape
from feynkac.engines.compiled.tracing.cells import elementwise
from feynkac.engines.compiled.tracing.repeats import record_repeat
from feynkac.engines.compiled.tracing.symbols import PARTICLES, SHARED, Scalar

_LARGEST_COUNT = 2.0**52  # states are stored as float64, which holds whole numbers up to here


class Draws:
    """The methods of `numpy.random.Generator` that can be compiled."""

    def _draw(self, name: str, size: Any, *parameters: Any) -> Any:
        """The primitive draw `name`, of shape `size`."""
        raise NotImplementedError

    def primitive(self, name: str, size: Any, *parameters: Any) -> Any:
        """One of the graph's `QUASI_DRAWS`, which NumPy has no method for."""
        return self._draw(name, size, *parameters)

    def table_of(self, array: np.ndarray) -> Any:
        """A parameter by which a primitive reads `array` as it is when the step is taken."""
        return array

    def random(self, size: Any = None) -> Any:
        return self._draw("uniform", size)

    def standard_normal(self, size: Any = None) -> Any:
        return self._draw("normal", size)

    def standard_exponential(self, size: Any = None) -> Any:
        return -np.log(self.random(size))

    def standard_gamma(self, shape: Any, size: Any = None) -> Any:
        return self._draw("gamma", _size(size, shape), _not_negative("gamma's shape", shape))

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        require(as_array(lam) < _LARGEST_COUNT, "poisson's rate must be a number below 4e15", lam)
        return self._draw("poisson", _size(size, lam), _not_negative("poisson's rate", lam))

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        n, p = _not_negative("binomial's n", n), as_array(p)
        if shape_of(n) and n.dtype.kind == "f":
            raise TypeError("binomial's n must be an array of integers")
        require((p >= 0) & (p <= 1), "binomial's p must lie in [0, 1]", p)
        return self._draw("binomial", _size(size, n, p), n, p)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        width = _not_negative("uniform's high - low", as_array(high) - as_array(low))
        return as_array(low) + width * self.random(_size(size, low, high))

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return _shifted(self.standard_normal, loc, scale, size)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        return np.exp(self.normal(mean, sigma, size))

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        return _shifted(self.standard_exponential, 0.0, scale, size)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        standard = self.standard_gamma(shape, _size(size, shape, scale))
        return _not_negative("gamma's scale", scale) * standard

    def chisquare(self, df: Any, size: Any = None) -> Any:
        return 2.0 * self.standard_gamma(_positive("df", df) / 2, size)

    def standard_t(self, df: Any, size: Any = None) -> Any:
        return self.standard_normal(_size(size, df)) * np.sqrt(df / self.chisquare(df, size))

    def standard_cauchy(self, size: Any = None) -> Any:
        return self.standard_normal(size) / self.standard_normal(size)

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        size = _size(size, a, b)
        log_a = self._log_gamma(_positive("beta's a", a), size)
        return 1 / (1 + np.exp(self._log_gamma(_positive("beta's b", b), size) - log_a))

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        p = _positive("negative_binomial's p", p)
        return self.poisson(self.gamma(_positive("negative_binomial's n", n), (1 - p) / p, size))

    def geometric(self, p: Any, size: Any = None) -> Any:
        p = as_array(p)
        require((p > 0) & (p <= 1), "geometric's p must lie in (0, 1]", p)
        return np.floor(self.standard_exponential(_size(size, p)) / -np.log1p(-p)).astype(int) + 1

    def weibull(self, a: Any, size: Any = None) -> Any:
        return np.exp(np.log(self.standard_exponential(_size(size, a))) / _positive("a", a))

    def laplace(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return _shifted(lambda s: np.log(self.random(s) / self.random(s)), loc, scale, size)

    def gumbel(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return _shifted(lambda s: -np.log(self.standard_exponential(s)), loc, scale, size)

    def logistic(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return _shifted(lambda s: np.log((u := self.random(s)) / (1 - u)), loc, scale, size)

    def integers(
        self, low: Any, high: Any = None, size: Any = None, *, endpoint: bool = False
    ) -> Any:
        low, high = (0, as_array(low)) if high is None else (as_array(low), as_array(high))
        count = _positive("integers' high - low", high - low + endpoint)
        if not shape_of(count) and count > 2**32:
            raise OverflowError("a range too wide to draw evenly from one uniform number")
        return (low + np.floor(count * self.random(_size(size, low, high)))).astype(int)

    def choice(self, a: Any, size: Any = None, *, p: Any = None) -> Any:
        values = np.arange(a) if np.ndim(a) == 0 else as_numpy(a)
        if p is None:
            return lookup(values, self.integers(len(values), size=size))
        p = as_numpy(p)
        if p.shape != values.shape[:1] or p.min() < 0 or not np.isclose(p.sum(), 1, 0, 1e-8):
            raise ValueError("choice's p must hold one probability for each value")
        u, edges = self.random(size), np.cumsum(p)
        return lookup(values, sum((u > edge for edge in edges[:-1] / edges[-1]), 0))

    def multivariate_normal(self, mean: Any, cov: Any, size: Any = None) -> Any:
        return MultivariateNormal(mean, cov).sample(self, size)  # type: ignore[arg-type]

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        pvals, left = as_array(pvals), as_array(n)
        counts, rest = [], 1.0
        for j in range(pvals.shape[-1] - 1):
            p = _not_negative("multinomial's pvals", pvals[..., j])
            require(p <= rest + 1e-12, "multinomial's pvals must not sum to more than 1")
            counts.append(self.binomial(left, np.where(p < rest, p / rest, 1.0), size))
            left, rest = left - counts[-1], rest - p
        return from_columns([*counts, left])

    def _log_gamma(self, shape: Any, size: Any) -> Any:
        """The log of a gamma draw, which stays finite where a small shape makes the draw 0."""
        return np.log(self.standard_gamma(shape + 1, size)) + np.log(self.random(size)) / shape


class TracingGenerator(Draws):
    """Records each draw as a node."""

    def __init__(self, tape: Tape) -> None:
        self._tape = tape

    def __getattr__(self, name: str) -> NoReturn:
        if not name.startswith("__") and hasattr(np.random.Generator, name):
            self._tape.refuse(f"rng.{name} cannot be traced")
        raise AttributeError(f"a Generator has no attribute {name!r}")

    def table_of(self, array: np.ndarray) -> Scalar:
        """A stand-in for the address of `array`."""
        return Scalar(self._tape, self._tape.constant(array, "i", "table"), "i", SHARED)

    def record_repeat(
        self, body: RepeatBody, state: Sequence[Array], first: Array, stop: Array
    ) -> list[Array]:
        """Record `feynkac.arrays.repeat` as a loop in the kernel."""
        return record_repeat(self._tape, body, state, first, stop)

    def _draw(self, name: str, size: Any, *parameters: Any) -> Any:
        tape, kind = self._tape, "i" if name.startswith(("poisson", "binomial")) else "f"

        def draw(*cells: Scalar) -> Scalar:
            node = tape.add(name, kind, *[cell.node for cell in cells[: len(parameters)]])
            return Scalar(tape, node, kind, PARTICLES)

        shape = as_shape(size)
        if shape == (tape.n,) and not parameters:
            return draw()
        if tape.n not in shape:
            tape.refuse("one random draw shared by all particles; pass size=")
        drawn = elementwise(tape, draw, *parameters, np.broadcast_to(0.0, shape))
        if drawn.shape != shape:
            raise ValueError(f"parameters of shape {drawn.shape} do not fit size {shape}")
        return drawn


def _size(size: Any, *parameters: Any) -> Any:
    if size is not None:
        return size
    return np.broadcast_shapes(*[shape_of(as_array(parameter)) for parameter in parameters])


def _shifted(standard: Callable[[Any], Any], loc: Any, scale: Any, size: Any) -> Any:
    return as_array(loc) + _not_negative("scale", scale) * standard(_size(size, loc, scale))


def _not_negative(name: str, value: Any) -> Any:
    value = as_array(value)
    require(value >= 0, f"{name} must not be negative or NaN", value)
    return value


def _positive(name: str, value: Any) -> Any:
    value = as_array(value)
    require(value > 0, f"{name} must be positive", value)
    return value
