"""The `rng` that a traced model is given: NumPy's methods, built on five primitive draws."""

import math
import operator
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
from feynkac.distributions.parameters import floats, numbers
from feynkac.engines.compiled.graph import Tape
from feynkac.engines.compiled.parameters.terms import is_term
from feynkac.engines.compiled.tracing.cells import elementwise, lift
from feynkac.engines.compiled.tracing.repeats import record_repeat
from feynkac.engines.compiled.tracing.symbols import PARTICLES, SHARED, Scalar
from feynkac.errors import CannotCompileError

_INT64_MAX = 2**63 - 1
_LARGEST_RATE = _INT64_MAX - 10 * math.sqrt(_INT64_MAX)  # NumPy's limit for a Poisson draw
_WIDEST_SIMPLE_RANGE = 2**32  # one uniform number serves this many integers evenly enough


class Draws:
    """The methods of `numpy.random.Generator` that can be compiled.

    They have NumPy's signatures, and treat parameters as it does. Most let NaN through, so that
    `numpy.where` can discard the draw, and most count −0.0 as negative.
    """

    def _draw(self, name: str, size: Any, *parameters: Any) -> Any:
        """The primitive draw `name`, of shape `size`."""
        raise NotImplementedError

    def primitive(self, name: str, size: Any, *parameters: Any) -> Any:
        """One of the graph's `QUASI_DRAWS`, which NumPy has no method for."""
        return self._draw(name, size, *parameters)

    def table_of(self, array: np.ndarray) -> Any:
        """A parameter by which a primitive reads `array` as it is when the step is taken."""
        return array

    def refuse(self, operation: str) -> NoReturn:
        """Stop at an option of NumPy's that is not reproduced."""
        raise CannotCompileError(operation)

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        self._check_output(dtype, out)
        return self._draw("uniform", size)

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        self._check_output(dtype, out)
        return self._draw("normal", size)

    def standard_exponential(
        self, size: Any = None, dtype: Any = np.float64, method: str = "zig", out: Any = None
    ) -> Any:
        return -np.log(self.random(size, dtype, out))

    def standard_gamma(
        self, shape: Any, size: Any = None, dtype: Any = np.float64, out: Any = None
    ) -> Any:
        self._check_output(dtype, out)
        return self._draw("gamma", _size(size, shape), _not_negative("gamma's shape", shape))

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        lam = floats(lam, "poisson's rate")
        require(lam >= 0, "poisson's rate must not be negative or NaN", lam)
        require(lam <= _LARGEST_RATE, "poisson's rate must be below 9.2e18", lam)
        return self._draw("poisson", _size(size, lam), lam)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        n, p = _count("binomial's n", n), _probability("binomial's p", p)
        return self._draw("binomial", _size(size, n, p), n, p)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        low, high = floats(low, "uniform's low"), floats(high, "uniform's high")
        width = _not_negative("uniform's high - low", high - low)
        require(width < np.inf, "uniform's high - low must be finite", width)
        return low + width * self.random(_size(size, width))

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
        df = floats(df, "df")
        return self.standard_normal(_size(size, df)) * np.sqrt(df / self.chisquare(df, size))

    def standard_cauchy(self, size: Any = None) -> Any:
        return self.standard_normal(size) / self.standard_normal(size)

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        a, b, size = _positive("beta's a", a), _positive("beta's b", b), _size(size, a, b)
        log_a = self._log_gamma(a, size)
        one = np.where(a < np.inf, 1.0, np.nan)[()]  # NumPy's ratio is then inf / inf
        return one / (1 + np.exp(self._log_gamma(b, size) - log_a))

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        n, p = _positive("negative_binomial's n", n), _probability("negative_binomial's p", p)
        odds = (1 - p) / np.abs(p)
        is_in_range = odds * (n + 10 * np.sqrt(n)) <= _LARGEST_RATE
        require(is_in_range, "negative_binomial's n must not be NaN or huge, nor its p near 0")
        return self.poisson(self.gamma(n, odds, size))

    def geometric(self, p: Any, size: Any = None) -> Any:
        p = floats(p, "geometric's p")
        require((p > 0) & (p <= 1), "geometric's p must lie in (0, 1]", p)
        n_failures = np.floor(self.standard_exponential(_size(size, p)) / -np.log1p(-p))
        return np.where(n_failures < 2.0**63, n_failures.astype(int) + 1, _INT64_MAX)

    def weibull(self, a: Any, size: Any = None) -> Any:
        a = _not_negative("weibull's a", a)
        return np.where(a == 0, 0.0, np.exp(np.log(self.standard_exponential(_size(size, a))) / a))

    def laplace(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return _shifted(lambda s: np.log(self.random(s) / self.random(s)), loc, scale, size)

    def gumbel(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return _shifted(lambda s: -np.log(self.standard_exponential(s)), loc, scale, size)

    def logistic(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return _shifted(lambda s: np.log((u := self.random(s)) / (1 - u)), loc, scale, size)

    def integers(
        self,
        low: Any,
        high: Any = None,
        size: Any = None,
        dtype: Any = np.int64,
        endpoint: bool = False,
    ) -> Any:
        self._check_output(dtype, None, np.int64)
        low, high = (0, low) if high is None else (low, high)
        low, high = _truncated("integers' low", low), _truncated("integers' high", high)
        require(high >= low if endpoint else high > low, "integers' high must be above low", high)
        last = high - low if endpoint else high - low - 1
        require(last >= 0, "integers' high - low must be below 2**63")
        count, size = last + 1.0, _size(size, last)
        if not shape_of(count) and count <= _WIDEST_SIMPLE_RANGE:
            return low + (count * self.random(size)).astype(int)
        # One uniform number picks a part of the range, and another a place in it.
        part = count * 2.0**-26
        start = part * np.floor(self.random(size) * 2.0**26)
        place = (start - np.floor(start)) + part * self.random(size)
        return low + np.minimum(start.astype(int) + place.astype(int), last)

    def choice(
        self,
        a: Any,
        size: Any = None,
        replace: bool = True,
        p: Any = None,
        axis: int = 0,
        shuffle: bool = True,
    ) -> Any:
        if not replace or axis != 0:
            self.refuse("a choice without replacement, or along an axis")
        if np.ndim(a) == 0 and p is None:
            return self.integers(operator.index(a), size=size)
        values = np.arange(operator.index(a)) if np.ndim(a) == 0 else as_numpy(a)
        if p is None:
            return lookup(values, self.integers(len(values), size=size))
        if (p := as_numpy(p)).shape != values.shape[:1]:
            raise ValueError("choice's p must hold one probability for each value")
        tolerance = math.sqrt(np.finfo(p.dtype if p.dtype.kind == "f" else float).eps)
        edges = np.cumsum(p := floats(p, "choice's p"))
        is_valid = (p.min() >= 0) & (abs(edges[-1] - 1) <= tolerance)
        require(is_valid, "choice's p must be probabilities that sum to 1")
        u = self.random(size)
        passed = (u > edges[j] / edges[-1] for j in range(len(edges) - 1))
        return lookup(values, sum(passed, np.zeros_like(u, int)))

    def multivariate_normal(
        self,
        mean: Any,
        cov: Any,
        size: Any = None,
        check_valid: str = "warn",
        tol: float = 1e-8,
        *,
        method: str = "svd",
    ) -> Any:
        # The options choose a factorisation, or excuse a covariance that is not accepted here.
        if as_numpy(mean).ndim != 1 or as_numpy(cov).ndim != 2:
            raise ValueError("multivariate_normal's mean must be a vector, and its cov a matrix")
        return MultivariateNormal(mean, cov).sample(self, size)  # type: ignore[arg-type]

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        left, pvals = _count("multinomial's n", n), _probability("multinomial's pvals", pvals)
        counts, rest, size = [], 1.0, _size(size, left, pvals[..., 0])
        for j in range(pvals.shape[-1] - 1):
            p = pvals[..., j]
            require(p <= rest + 1e-12, "multinomial's pvals must not sum to more than 1")
            counts.append(self.binomial(left, np.where(p < rest, p / rest, 1.0), size))
            left, rest = left - counts[-1], rest - p
        return from_columns([*counts, left if counts else np.broadcast_to(left, size).copy()])

    def _check_output(self, dtype: Any, out: Any, usual: type = np.float64) -> None:
        if out is not None or (dtype is not usual and np.dtype(dtype) != usual):
            self.refuse("a random draw with out=, or with a dtype other than its usual one")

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

    def record_value(self, value: Array) -> Array:
        """`value` as an input of the kernel, if it is computed from learned parameters."""
        return lift(self._tape, value) if is_term(value) else value

    def record_repeat(
        self, body: RepeatBody, state: Sequence[Array], first: Array, stop: Array
    ) -> list[Array]:
        """Record `feynkac.arrays.repeat` as a loop in the kernel."""
        return record_repeat(self._tape, body, state, first, stop)

    def refuse(self, operation: str) -> NoReturn:
        """Give up on tracing."""
        self._tape.refuse(operation)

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
    return floats(loc, "loc") + _not_negative("scale", scale) * standard(_size(size, loc, scale))


def _not_negative(name: str, value: Any) -> Any:
    value = floats(value, name)
    if type(value) is not np.float64 or not value > 0:
        require(
            ~np.signbit(value) | (value != value), f"{name} must not be negative or -0.0", value
        )
    return value


def _positive(name: str, value: Any) -> Any:
    value = floats(value, name)
    require(~(value <= 0), f"{name} must be positive", value)
    return value


def _probability(name: str, value: Any) -> Any:
    value = floats(value, name)
    require((value >= 0) & (value <= 1), f"{name} must lie in [0, 1]", value)
    return value


def _truncated(name: str, value: Any) -> Any:
    """`value` in int64, rounded towards 0."""
    if (value := numbers(value, name)).dtype == np.int64:
        return value
    require(abs(floats(value, name)) < 2.0**63, f"{name} must be a number below 2**63", value)
    return value.astype(np.int64)


def _count(name: str, value: Any) -> Any:
    """NumPy truncates a single real number, but takes no array of them."""
    if shape_of(value := numbers(value, name)) and value.dtype.kind == "f":
        raise TypeError(f"{name} must be an array of integers")
    value = _truncated(name, value)
    require(value >= 0, f"{name} must not be negative", value)
    return value
