"""Jointly Gaussian variables, one set for each particle.

Each variable is its mean plus a weighted sum of independent noises. Conditioning on one variable
subtracts its projection from each of the others, which is the weighted Gram–Schmidt process of
Thornton's U–D filter. A variance is therefore always a sum of squares: it cannot turn negative,
it stays accurate after a vague start, and it may be zero.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from feynkac.arrays import Array
from feynkac.distributions.location_scale import LOG_SQRT_2PI
from feynkac.feynman_kac.carried import Factors

Loadings: TypeAlias = dict[int, Array]
"""The weight of each noise, by its number. A noise that is absent has none."""

_RESOLUTION = 1e-13  # an sd below this fraction of a value is rounding error
_CANCELLED = 1e-28  # so is what conditioning leaves of a variance, if it is below this fraction
_AGREEMENT = 1e-9  # the relative gap allowed between a value and a prediction that is certain
_SMALLEST_VARIANCE = 1e-300
_LARGEST_VARIANCE = 1e150  # so that one particle's overflow gives a tiny weight, and no NaN


class Variable:
    """One Gaussian number for each particle.

    Attributes
    ----------
    drawn : array
        The value that it takes if it has to be fixed. Those of all the variables are one draw
        from their joint law.
    first_loadings : dict or None
        What `loadings` were before any conditioning, once there has been some.
    reason : str or None
        Why it has been fixed, if it has.
    """

    __slots__ = ("drawn", "first_loadings", "joint", "loadings", "mean", "reason")

    def __init__(self, joint: "Joint", mean: Array, loadings: Loadings) -> None:
        self.joint, self.mean, self.loadings = joint, mean, loadings
        self.first_loadings: Loadings | None = None
        self.drawn: Array = None
        self.reason: str | None = None

    def fix(self, reason: str) -> None:
        """Stop integrating over this variable: condition the others on its `drawn` value."""
        if self.reason is None:
            self.reason = f"{self.joint.place} {reason}"
            self.joint.fixings.append(self.joint.observe(self, self.drawn))


class Surprise(NamedTuple):
    """A `value`, its distance from the mean, and the variance of that."""

    value: Array
    residual: Array
    variance: Array
    has_noise: Array
    """Where this is false, `variance` is that of rounding error."""

    @property
    def log_density(self) -> Array:
        """The normal log-density, in which a point mass is a very narrow law."""
        squared = self.residual * (self.residual * (1 / self.variance))
        return -0.5 * (squared + np.log(self.variance)) - LOG_SQRT_2PI

    @property
    def log_likelihood(self) -> Array:
        """The same, but a certain value adds nothing if it is as predicted, as in `Kalman`."""
        agrees = abs(self.residual) <= _AGREEMENT * abs(self.value) + _RESOLUTION
        return np.where(self.has_noise, self.log_density, np.where(agrees, 0.0, -np.inf))


class Joint:
    """The variables that are still random, given all that has been observed or drawn.

    Attributes
    ----------
    place : str
        What is at work, for the reason that a variable is given when it is fixed.
    fixings : list of Surprise
        One for each variable that has been fixed.
    """

    def __init__(self, rng: np.random.Generator, n: int) -> None:
        self.place = ""
        self.fixings: list[Surprise] = []
        self._rng, self._n = rng, n
        self._variances: list[Array] = []
        self._open: list[Variable] = []

    def new_noise(self, variance: Array) -> int:
        """The number of a new noise."""
        self._variances.append(np.minimum(variance, _LARGEST_VARIANCE))
        return len(self._variances) - 1

    def new_variable(
        self, offset: Array, slopes: Mapping[Variable, Array], loadings: Loadings
    ) -> Variable:
        """The variable ``offset + Σ slope · variable + Σ loading · noise``."""
        new = Variable(self, offset, dict(loadings))
        for old, slope in slopes.items():
            term = _times(slope, old.mean)
            new.mean = term if _is_plainly(0, new.mean) else new.mean + term
            _add(new.loadings, old.loadings, slope)
        self._open.append(new)
        return new

    def new_variables(self, law: Factors) -> list[Variable]:
        """Variables that have this `law`, and are independent of the others."""
        noises = [self.new_noise(pivot) for pivot in law.pivots]
        return [
            self.new_variable(mean, {}, dict(zip(noises, [*row, 1.0], strict=False)))
            for mean, row in zip(law.means, law.rows, strict=True)
        ]

    def forget(self, variables: Iterable[Variable]) -> None:
        """Integrate these variables out."""
        gone = set(variables)
        self._open = [each for each in self._open if each not in gone]

    def prepare_draws(self) -> None:
        """Give the variables `drawn` values. A kernel leaves out those that are never used."""
        used = sorted({noise for each in self._open for noise in each.loadings})
        noises = {k: np.sqrt(self._variances[k]) * self._rng.standard_normal(self._n) for k in used}
        for each in self._open:
            each.drawn = total([each.mean, *(a * noises[k] for k, a in each.loadings.items())])

    def observe(self, variable: Variable, value: Array, is_seen: Array = None) -> Surprise:
        """Condition the others on the `value` of `variable`; with `is_seen`, only if that holds."""
        variance, covariances = self._take_out(variable)
        if is_seen is not None:
            value = np.where(is_seen, value, 0.0)
        floor = np.square(_RESOLUTION * value) + _SMALLEST_VARIANCE
        has_noise, variance = variance > floor, np.maximum(variance, floor)
        surprise = Surprise(value, value - variable.mean, variance, has_noise)
        is_news = has_noise if is_seen is None else has_noise & is_seen
        precision = np.where(is_news, 1 / variance, 0.0)
        self._settle(variable, value, surprise.residual, covariances, precision)
        return surprise

    def draw(self, variable: Variable) -> Array:
        """Draw a value of `variable`, and condition the others on it."""
        variance, covariances = self._take_out(variable)
        residual = np.sqrt(variance) * self._rng.standard_normal(self._n)
        self._settle(variable, variable.mean + residual, residual, covariances, _inverse(variance))
        return variable.mean

    def factorise(self, variables: Sequence[Variable]) -> Factors:
        """The law of these variables. This uses them up."""
        self._open = list(variables)
        law = Factors([each.mean for each in variables], [], [[] for _ in variables])
        for i, variable in enumerate(variables):
            variance, covariances = self._take_out(variable)
            shares = self._project(variable, covariances, _inverse(variance))
            law.pivots.append(variance)
            for row, later in zip(law.rows[i + 1 :], variables[i + 1 :], strict=True):
                row.append(shares.get(later, 0.0))
        return law

    def _take_out(self, variable: Variable) -> tuple[Array, dict[Variable, Array]]:
        """The variance of `variable`, and its covariance with those that share a noise with it."""
        self.forget([variable])
        weighted = {k: _times(a, self._variances[k]) for k, a in variable.loadings.items()}

        def covariance(other: Variable) -> Array:
            return total(
                [_times(a, weighted[k]) for k, a in other.loadings.items() if k in weighted]
            )

        related = (other for other in self._open if weighted.keys() & other.loadings.keys())
        variance = covariance(variable)
        if first := variable.first_loadings:
            before = total([_times(a, _times(a, self._variances[k])) for k, a in first.items()])
            variance = np.where(variance > _CANCELLED * before, variance, 0.0)
        return variance, {other: covariance(other) for other in related}

    def _project(
        self, variable: Variable, covariances: Mapping[Variable, Array], precision: Array
    ) -> dict[Variable, Array]:
        """Make the others independent of `variable`. Return their regressions on it."""
        shares = {other: covariance * precision for other, covariance in covariances.items()}
        for other, share in shares.items():
            other.first_loadings = other.first_loadings or dict(other.loadings)
            _add(other.loadings, variable.loadings, -share)
        return shares

    def _settle(
        self,
        variable: Variable,
        value: Array,
        residual: Array,
        covariances: Mapping[Variable, Array],
        precision: Array,
    ) -> None:
        for other, share in self._project(variable, covariances, precision).items():
            other.mean = other.mean + share * residual
        variable.mean, variable.loadings = value, {}


def total(terms: Sequence[Array]) -> Array:
    """The sum, which is 0 if there are no terms."""
    return sum(terms[1:], terms[0]) if terms else np.float64(0)


def _add(loadings: Loadings, others: Loadings, times: Array) -> None:
    for noise, loading in others.items():
        term = _times(times, loading)
        loadings[noise] = loadings[noise] + term if noise in loadings else term


def _times(a: Array, b: Array) -> Array:
    """a · b. Most loadings and many slopes are 1, which a kernel would multiply by all the same."""
    return b if _is_plainly(1, a) else a if _is_plainly(1, b) else a * b


def _is_plainly(number: int, value: Array) -> bool:
    return type(value) is float and value == number


def _inverse(variance: Array) -> Array:
    return 1 / np.where(variance > _SMALLEST_VARIANCE, variance, np.inf)
