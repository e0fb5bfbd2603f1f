"""Cuts a law into parts that are independent, given the label of any mixture."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from feynkac import distributions as dist
from feynkac.arrays import Array, as_array, as_numpy, columns, shape_of
from feynkac.distributions import Distribution, linalg
from feynkac.distributions.base import Size
from feynkac.distributions.product import SideBySide
from feynkac.rao_blackwell.affine import Affine, plain, variables_of
from feynkac.rao_blackwell.joint import Joint, Variable


class Gaussian(NamedTuple):
    """A vector whose component i is ``means[i] + Σ rows[i][k] · noise k``."""

    means: list[Array]
    rows: list[list[Array]]
    variances: list[Array]
    """Those of the noises, which are independent."""

    @classmethod
    def of(cls, law: Distribution) -> "Gaussian | None":
        """`law` in this form, if it is Gaussian. Its covariance may be singular."""
        if (moments := law.gaussian_moments()) is None:
            return None
        mean, cov = map(as_numpy, moments)
        cov = plain(cov, "makes a variance depend on it")
        if not law.event_shape and cov.ndim < 2:
            return cls([mean], [[1.0]], [cov])
        factor, d = linalg.cholesky(cov), cov.shape[-1]
        rows = [[factor[..., i, k][()] for k in range(i + 1)] for i in range(d)]
        return cls([each[()] for each in columns(mean)], rows, [1.0] * d)

    @classmethod
    def chosen(cls, label: Array, options: Sequence["Gaussian"]) -> "Gaussian":
        """For each particle, the one of `options` that its `label` names."""

        def choose(*values: Array) -> Array:
            return _by_label(label, values)

        means, rows, variances = zip(*options, strict=True)
        entries = [list(map(choose, *each)) for each in zip(*rows, strict=True)]
        return cls(list(map(choose, *means)), entries, list(map(choose, *variances)))

    def add_to(self, joint: Joint) -> list[Variable]:
        """The components, as new variables of `joint`."""
        noises = [joint.new_noise(variance) for variance in self.variances]
        return [
            joint.new_variable(*_coefficients(mean), dict(zip(noises, row, strict=False)))
            for mean, row in zip(self.means, self.rows, strict=True)
        ]


class Part(NamedTuple):
    """Some neighbouring components, from `start` on, and their law under each label."""

    start: int
    laws: Sequence[Distribution]
    options: list[Gaussian]
    """The same laws if they are all Gaussian, and otherwise nothing."""

    @classmethod
    def of(cls, start: int, laws: Sequence[Distribution]) -> "Part":
        """The part with these laws. Point masses on integers stay as they are."""
        if all(law.is_discrete for law in laws):
            return cls(start, laws, [])
        options = [option for law in laws if (option := Gaussian.of(law)) is not None]
        return cls(start, laws, options if len(options) == len(laws) else [])

    @property
    def positions(self) -> range:
        """Those of its components."""
        return range(self.start, self.start + _width(self.laws[0]))

    @property
    def is_affine(self) -> bool:
        """Whether it is Gaussian, with a mean that depends on a variable that is not fixed."""
        return any(variables_of(mean) for option in self.options for mean in option.means)

    def law(self, label: Array) -> Distribution:
        """The law of each particle, given its `label`."""
        return self.laws[0] if len(self.laws) == 1 else _Chosen(label, self.laws)


class Labels:
    """Which component of each `Mixture` a particle takes in one step, all held in one number.

    Attributes
    ----------
    code : array or None
        That number, in which each mixture has one digit. `None` until a label is asked for.
    log_chance : array
        The log-probability of the labels that were read from a given `code`.
    """

    def __init__(self, rng: np.random.Generator, n: int, code: Array = None) -> None:
        self._rng, self._n, self._is_given = rng, n, code is not None
        self.code, self._unit = code, 1.0
        self.log_chance: Array = 0.0

    def next(self, mixture: dist.Mixture, *, is_wanted: bool) -> Array:
        """The labels for the next digit's `mixture`, or `None` if they are not wanted."""
        unit, count = self._unit, len(mixture.components)
        self._unit *= count
        if not is_wanted:
            return None
        law = dist.Categorical(plain(mixture.weights, "makes a mixture's weights depend on it"))
        if self._is_given:
            label = np.floor(self.code / unit) % count
            self.log_chance = self.log_chance + law.logpdf(label)
        else:
            label = law.sample(self._rng, self._n)
            self.code = label * unit + (0.0 if self.code is None else self.code)
        return label


def factors_of(law: Distribution, start: int = 0) -> list[tuple[int, Distribution]]:
    """The laws of which `law` is the product, each with the position of its first component."""
    if type(law) is not dist.Product:  # a subclass may have redefined it
        return [(start, law)]
    starts = itertools.accumulate(map(_width, law.laws), initial=start)
    return [found for pair in zip(law.laws, starts, strict=False) for found in factors_of(*pair)]


def parts_of_mixture(mixture: dist.Mixture, start: int) -> list[Part]:
    """The parts given the label: several if its components are products that are cut alike."""
    cuts = [dict(factors_of(law, start)) for law in mixture.components]
    shapes = [{at: law.event_shape or () for at, law in cut.items()} for cut in cuts]
    if any(each != shapes[0] for each in shapes):
        return [Part.of(start, mixture.components)]
    return [Part.of(at, [cut[at] for cut in cuts]) for at in cuts[0]]


def has_point_mass(law: Distribution) -> bool:
    """Whether `law` is made, in part, of a `Dirac`."""
    if isinstance(law, dist.Mixture):
        return any(map(has_point_mass, law.components))
    return isinstance(law, dist.Dirac) or any(map(has_point_mass, getattr(law, "laws", ())))


def name_of(law: Distribution) -> str:
    """What a message calls `law`."""
    if isinstance(law, _Chosen):
        return "Mixture"
    return name_of(law.law) if isinstance(law, SideBySide) else type(law).__name__


class _Chosen(Distribution):
    """For each particle, the one of `laws` that its `label` names."""

    def __init__(self, label: Array, laws: Sequence[Distribution]) -> None:
        self.label, self.laws = label, laws

    @property
    def event_shape(self) -> tuple[int, ...] | None:
        return self.laws[0].event_shape

    def sample(self, rng: np.random.Generator, size: Size = None) -> Array:
        draws = [as_array(law.sample(rng, size)) for law in self.laws]
        return _by_label(self.label[:, None] if len(shape_of(draws[0])) > 1 else self.label, draws)

    def logpdf(self, x: Array) -> Array:
        return _by_label(self.label, [law.logpdf(x) for law in self.laws])

    def observed_logpdf(self, y: Array) -> Array:
        return _by_label(self.label, [law.observed_logpdf(y) for law in self.laws])


def _by_label(label: Array, values: Sequence[Array]) -> Array:
    chosen, *others = values
    if all(other is chosen for other in others):
        return chosen
    for k, other in enumerate(others, start=1):
        chosen = np.where(label == k, other, chosen)
    return chosen


def _width(law: Distribution) -> int:
    return law.event_shape[0] if law.event_shape else 1


def _coefficients(mean: Array) -> tuple[Array, dict[Variable, Array]]:
    if isinstance(mean, Affine):
        return mean.coefficients() if mean.variables else (mean.value, {})
    return mean, {}
