"""Lets the distributions of `scipy.stats` stand wherever ours do."""

import sys
from typing import Any

import numpy as np

from feynkac.arrays import Array, require
from feynkac.distributions.base import Distribution, Size
from feynkac.distributions.family import Family, as_shape, guarded
from feynkac.distributions.location_scale import Normal
from feynkac.distributions.multivariate_normal import MultivariateNormal
from feynkac.distributions.parameters import (
    Shape,
    non_negative,
    real,
    require_drawable,
    require_vectors,
    require_whole_observation,
)
from feynkac.errors import ModelError


def as_distribution(value: Any, what: str) -> Distribution:
    """`value` as a `Distribution`, or a `ModelError` whose subject is `what`."""
    if isinstance(value, Distribution):
        return value
    # Nobody can hold one of its objects unless scipy.stats, which is slow to load, is loaded.
    stats = sys.modules.get("scipy.stats")
    if stats is not None and not isinstance(value, type):
        try:
            law = _from_scipy(value, stats)
        except ModelError as error:
            raise ModelError(f"{what} is not a valid distribution: {error}") from None
        if law is not None:
            return law
    if callable(value):
        advice = "Call it with its parameters, or wrap a function of rng in Simulator."
    else:
        advice = "Use feynkac.distributions (Dirac for a known value) or a frozen scipy.stats law."
    raise ModelError(f"{what} is not a distribution: it is {value!r:.80}. {advice}")


def _from_scipy(value: Any, stats: Any) -> Distribution | None:
    if isinstance(value, stats.distributions.rv_frozen):
        parameters = _checked_parameters(value)
        if type(value.dist) is type(stats.norm):
            return Normal(**parameters)
        is_circular = isinstance(value.dist, type(stats.vonmises)) and value.dist.b == np.inf
        return (VonMises if is_circular else Frozen)(value, parameters)
    if not any(kind.__module__.startswith("scipy.stats") for kind in type(value).__mro__):
        return None
    if type(value).__name__ == "multivariate_normal_frozen":
        return MultivariateNormal(value.mean, value.cov)
    if hasattr(value, "icdf"):
        return RandomVariable(value)
    if type(value).__name__.endswith("_frozen") and hasattr(value, _density_name(value)):
        return FrozenVector(value)
    return None


def _density_name(law: Any) -> str:
    return "logpmf" if hasattr(law, "logpmf") else "logpdf"


def _checked_parameters(frozen: Any) -> dict[str, Array]:
    """The parameters by name. SciPy itself answers invalid ones with NaN."""
    family = f"scipy.stats.{frozen.dist.name}"
    shapes = (frozen.dist.shapes or "").replace(",", " ").split()
    given = dict(zip([*shapes, "loc", "scale"], frozen.args, strict=False)) | frozen.kwds
    parameters = {
        name: (non_negative if name == "scale" else real)(value, f"{family}'s {name}")
        for name, value in given.items()
    }
    lowest, _ = frozen.dist.support(*(parameters[name] for name in shapes))
    culprit = parameters[shapes[0]] if len(shapes) == 1 and not np.shape(lowest) else None
    require(~np.isnan(lowest), f"{family}'s {' and '.join(shapes)} must be in range", culprit)
    return parameters


class Borrowed(Family):
    """A law whose work SciPy does, on the NumPy engine."""

    _parameters = ("law",)

    def __init__(self, law: Any) -> None:
        self.law = law

    def check_observation(self, y: Array) -> None:
        """Raise a `DataError` if the law is discrete and `y` is no value of its kind."""
        if self.is_discrete:
            require_whole_observation(y, self)

    def _typed(self, draws: Array) -> Array:
        return np.asarray(draws, dtype=np.int64 if self.is_discrete else np.float64)


class BorrowedScalar(Borrowed):
    """A SciPy law of one number."""

    @property
    def event_shape(self) -> Shape:
        """The shape of one value: ``()``."""
        return ()

    @property
    def batch_shape(self) -> Shape:
        """The shape over which the parameters vary."""
        return np.shape(self.support[0])

    @property
    def support(self) -> tuple[Array, Array]:
        """The lowest and highest value."""
        with np.errstate(all="ignore"):
            return self.law.support()


class Frozen(BorrowedScalar):
    """A frozen law such as ``scipy.stats.gamma(2, scale=3)``."""

    def __init__(self, law: Any, arguments: dict[str, Array]) -> None:
        super().__init__(law)
        self._arguments = arguments

    @property
    def is_discrete(self) -> bool:
        """Whether every value is a whole number."""
        if not hasattr(self.law.dist, "logpmf"):
            return False
        # A fractional loc, or values listed by hand, can take the law off the whole numbers.
        values = np.append(getattr(self.law.dist, "xk", 0), self._arguments.get("loc", 0))
        return bool(np.all(np.floor(values) == values))

    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        require_drawable(self._arguments.get("scale", np.float64(1)), self.law.dist)
        return self._typed(self.law.rvs(size=size, random_state=rng))

    def _logpdf(self, x: Array) -> Array:
        return guarded(getattr(self.law, _density_name(self.law.dist))(x))

    def _ppf(self, q: Array) -> Array:
        return np.fmax(self.law.ppf(q), self.support[0])  # a discrete ppf(0) is one too low

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value}" for name, value in self._arguments.items())
        return f"scipy.stats.{self.law.dist.name}({arguments})"


class VonMises(Frozen):
    """``scipy.stats.vonmises``, whose periodic density SciPy extends over the whole line.

    Its support here is one period: from −π to π, where SciPy puts its draws, or with a scale other
    than 1 the period about its loc.
    """

    @property
    def support(self) -> tuple[Array, Array]:
        """The two ends of one period."""
        loc, scale = self._arguments.get("loc", 0.0), self._arguments.get("scale", 1.0)
        centre = np.where(scale == 1, 0.0, loc) + np.zeros(np.shape(self.law.support()[0]))
        return centre - np.pi * scale, centre + np.pi * scale

    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        loc, scale = self._arguments.get("loc", 0.0), self._arguments.get("scale", 1.0)
        return self._folded(loc + scale * rng.vonmises(0.0, self._arguments["kappa"], size))

    def _ppf(self, q: Array) -> Array:
        return self._folded(self.law.ppf((self.law.cdf(self.support[0]) + q) % 1))

    def _folded(self, x: Array) -> Array:
        low, high = self.support
        return np.where(np.isfinite(x), low + (x - low) % (high - low), low)


class RandomVariable(BorrowedScalar):
    """A random variable such as ``scipy.stats.Normal(mu=1, sigma=2)``."""

    def __init__(self, law: Any) -> None:
        super().__init__(law)
        family = f"scipy.stats.{type(law).__name__}"
        require(~np.isnan(self.support[0]), f"{family}'s parameters must be in range")

    @property
    def is_discrete(self) -> bool:
        """Whether every value is a whole number."""
        return any(kind.__name__ == "DiscreteDistribution" for kind in type(self.law).__mro__)

    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        shape, batch = as_shape(size), self.batch_shape
        leading = shape[: len(shape) - len(batch)]  # SciPy appends the parameters' shape
        if leading + batch != shape:
            return self._typed(self.law.icdf(rng.random(shape)))
        return self._typed(self.law.sample(leading, rng=rng))

    def _logpdf(self, x: Array) -> Array:
        return guarded(self.law.logpmf(x) if self.is_discrete else self.law.logpdf(x))

    def _ppf(self, q: Array) -> Array:
        return self.law.icdf(q)


class FrozenVector(Borrowed):
    """A frozen law of a vector, such as ``scipy.stats.multivariate_t`` or ``multinomial``."""

    def __init__(self, law: Any) -> None:
        super().__init__(law)
        # These laws have no common way to tell their shape, so a trial draw shows it. Only the
        # discrete ones take parameters that vary by particle.
        size = None if self.is_discrete else 2
        try:
            shape = np.shape(law.rvs(size=size, random_state=np.random.default_rng(0)))
        except ValueError as error:
            raise ModelError(f"scipy.stats.{self._name} refuses its parameters: {error}") from None
        if not self.is_discrete:
            shape = shape[1:] or (1,)
            if len(shape) > 1:
                raise ModelError(f"scipy.stats.{self._name} gives matrices, not vectors.")
        self._shape = shape

    @property
    def event_shape(self) -> Shape:
        """The shape of one value: ``(d,)``."""
        return self._shape[-1:]

    @property
    def batch_shape(self) -> Shape:
        """The shape over which the parameters vary."""
        return self._shape[:-1]

    @property
    def is_discrete(self) -> bool:
        """Whether every value is a whole number."""
        return hasattr(self.law, "logpmf")

    @property
    def support(self) -> tuple[Array, Array]:
        """The lowest and highest value of any component."""
        if self._name == "dirichlet":
            return 0.0, 1.0
        return (0.0 if self.is_discrete else -np.inf), np.inf

    @property
    def _name(self) -> str:
        return type(self.law).__name__.removesuffix("_frozen")

    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        draws = self.law.rvs(size=1 if size is None else size, random_state=rng)
        return self._typed(draws).reshape(as_shape(size) + self.event_shape)

    def _logpdf(self, x: Array) -> Array:
        require_vectors(x, self._shape[-1], self)
        if self.is_discrete:
            return guarded(self.law.logpmf(x))
        rows = x.reshape(-1, x.shape[-1])
        if self._name == "dirichlet":
            # It alone takes components along the first axis, and raises outside its support.
            inside = (rows > 0).all(axis=1) & (np.abs(rows.sum(axis=1) - 1) < 1e-10)
            scores = self.law.logpdf(np.where(inside[:, None], rows, self.law.mean()).T)
        else:
            inside = np.isfinite(rows).all(axis=1)
            scores = self.law.logpdf(rows)
        return guarded(scores, inside).reshape(x.shape[:-1])
