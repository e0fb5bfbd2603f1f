"""Lets the distributions of `scipy.stats` stand wherever ours do."""

import sys
from typing import Any, ClassVar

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
        if isinstance(value.dist, type(stats.vonmises)):
            return (VonMises if value.dist.b == np.inf else VonMisesLine)(value, parameters)
        is_wrapped = isinstance(value.dist, type(stats.wrapcauchy))
        return (WrappedCauchy if is_wrapped else Frozen)(value, parameters)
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
    def loc(self) -> Array:
        """SciPy's shift of the standard law."""
        return self._arguments.get("loc", np.float64(0))

    @property
    def scale(self) -> Array:
        """SciPy's stretch of the standard law."""
        return self._arguments.get("scale", np.float64(1))

    @property
    def is_discrete(self) -> bool:
        """Whether every value is a whole number."""
        if not hasattr(self.law.dist, "logpmf"):
            return False
        # A fractional loc, or values listed by hand, can take the law off the whole numbers.
        values = np.append(getattr(self.law.dist, "xk", 0), self.loc)
        return bool(np.all(np.floor(values) == values))

    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        require_drawable(self.scale, self.law.dist)
        return self._typed(self.law.rvs(size=size, random_state=rng))

    def _logpdf(self, x: Array) -> Array:
        return guarded(getattr(self.law, _density_name(self.law.dist))(x))

    def _ppf(self, q: Array) -> Array:
        return np.fmax(self.law.ppf(q), self.support[0])  # a discrete ppf(0) is one too low

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value}" for name, value in self._arguments.items())
        return f"scipy.stats.{self.law.dist.name}({arguments})"


class VonMisesLine(Frozen):
    """``scipy.stats.vonmises_line``, whose draws SciPy would wrap out of its support."""

    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        return self.loc + self.scale * rng.vonmises(0.0, self._arguments["kappa"], size)


class Circular(Frozen):
    """A SciPy law of an angle. Its density is periodic, so data may be given in any range.

    Its support is one period: that in which SciPy puts its draws, or with a scale other than 1 the
    one that its loc places.
    """

    _start: ClassVar[float]
    """Where the period of the standard law begins."""

    @property
    def support(self) -> tuple[Array, Array]:
        """The two ends of one period."""
        shift = np.where(self.scale == 1, 0.0, self.loc) + np.zeros(np.shape(super().support[0]))
        return shift + self._start * self.scale, shift + (self._start + 2 * np.pi) * self.scale

    def _folded(self, x: Array) -> Array:
        low, high = self.support
        return np.where(np.isfinite(x), low + (x - low) % (high - low), low)


class VonMises(Circular, VonMisesLine):
    """``scipy.stats.vonmises``, whose support SciPy gives as the whole line."""

    _start = -np.pi

    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        return self._folded(super()._draw(rng, size))

    def _ppf(self, q: Array) -> Array:
        return self._folded(self.law.ppf((self.law.cdf(self.support[0]) + q) % 1))


class WrappedCauchy(Circular):
    """``scipy.stats.wrapcauchy``, whose density SciPy confines to another period than its draws."""

    _start = 0.0

    def _draw(self, rng: np.random.Generator, size: Size) -> Array:
        return self._folded(self.law.ppf(rng.random(size)))

    def _logpdf(self, x: Array) -> Array:
        return guarded(
            self.law.dist.logpdf(self._angle(x), self._arguments["c"]) - np.log(self.scale)
        )

    def _ppf(self, q: Array) -> Array:
        below = self.law.dist.cdf(self._angle(self.support[0]), self._arguments["c"])
        return self._folded(self.law.ppf((below + q) % 1))

    def _angle(self, x: Array) -> Array:
        return (x - self.loc) / self.scale % (2 * np.pi)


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
