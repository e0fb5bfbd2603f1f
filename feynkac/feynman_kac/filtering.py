"""What the Feynman–Kac forms of a state-space model share, and the bootstrap form."""

import copy
import functools
import inspect
from collections.abc import Hashable
from typing import Any, Self

import numpy as np

from feynkac.arrays import Array
from feynkac.feynman_kac.base import FeynmanKac, StepRules
from feynkac.models.observed import ObservedModel
from feynkac.models.panel import Models, for_all_rows, model_and_data, model_of_unit, units_of
from feynkac.naming import Components
from feynkac.observations import Observations
from feynkac.observations.units import Units, no_units


class Filtering(FeynmanKac):
    r"""A Feynman–Kac model whose marginals are the filtering laws of `model` given `data`.

    To write a filter of your own, subclass this and define the three methods of `FeynmanKac`,
    with the help of ``self.observed_model``, an `ObservedModel`. `SMC`, the smoothers and the
    samplers (as ``inner=``) then accept it as they accept `Bootstrap`. Its moves and potentials
    must satisfy

    .. math:: M_t(x_{t-1}, x_t)\, G_t(x_{t-1}, x_t) = f_t(x_t \mid x_{t-1})\, g_t(y_t \mid x_t),

    because smoothers and particle Gibbs use the right-hand side. If they do not, also define
    ``log_transition``, the log-density of :math:`M_t`, and the left-hand side is used instead.

    Attributes
    ----------
    model : StateSpaceModel
        For a `Panel`, one model of all its rows, whose transition into a unit's first row is that
        unit's initial law.
    data : numpy.ndarray
        A read-only copy of the observations, with NaN where one is missing.

    Examples
    --------
    >>> import feynkac as fk
    >>> class Plain(fk.Filtering):
    ...     def sample_initial(self, n, rng):
    ...         return self.observed_model.state_law(0, None).sample(rng, n)
    ...     def sample_transition(self, t, x_prev, rng):
    ...         return self.observed_model.state_law(t, x_prev).sample(rng, len(x_prev))
    ...     def log_potential(self, t, x_prev, x):
    ...         return self.observed_model.log_likelihood(t, x_prev, x)
    >>> model = fk.models.StochasticVolatility(mu=-1, rho=0.95, sigma=0.15)
    >>> round(fk.SMC(Plain(model, [0.3, -1.2, 0.8]), n_particles=100_000, rng=1).run().log_z)
    -4
    """

    def __init__(self, model: Models, data: Any = ()) -> None:
        self.model, self._observations = model_and_data(model, data)
        self.data = self._observations.values

    @property
    def n_steps(self) -> int:  # type: ignore[override]
        """The number of observations."""
        return len(self.data)

    @property
    def observed_model(self) -> ObservedModel:
        """The model's laws and the likelihood of each observation, as an `ObservedModel`."""
        # It is not stored, since `model` may be replaced and the compiler replaces `data`.
        return ObservedModel(self.model, self._observations, self.data)

    def with_observations(self, observations: Observations) -> Self:
        """The same filter for other observations.

        :meta private:
        """
        other: Self = copy.copy(self)
        other._observations, other.data = observations, observations.values
        if observations.units is not None:
            other.model = for_all_rows(self.model, observations.units)
        return other

    def for_unit(self, unit: Hashable) -> Self:
        """The same filter for one unit of a panel.

        :meta private:
        """
        if (units := self._observations.units) is None:
            raise no_units()
        other: Self = copy.copy(self)
        other.model = model_of_unit(self.model, units.labels.index(unit))
        return other.with_observations(self._observations.for_unit(unit))

    def step_rules(self) -> "FilteringRules":
        """Rules that use f g in place of M G where the two are known to agree.

        :meta private:
        """
        is_fg = not hasattr(self, "log_transition") and inherits_steps(
            self, _origin(self.__class__)
        )
        return FilteringRules(self, is_fg)


class FilteringRules(StepRules):
    """The rules of a filter, which can use the densities of its state-space model.

    `is_fg` says that the filter's M_t G_t is known to equal the model's f_t g_t. That is not known
    of a subclass that redefines a move or a potential of a complete filter.
    """

    __slots__ = ("is_fg",)
    feynman_kac: Filtering

    def __init__(self, feynman_kac: Filtering, is_fg: bool) -> None:
        self.feynman_kac, self.is_fg = feynman_kac, is_fg

    def log_joint(self, t: int, x_prev: Array, x: Array) -> Array:
        """log f + log g, which needs no density for the filter's own moves."""
        if not self.is_fg:
            return super().log_joint(t, x_prev, x)
        observed = self.feynman_kac.observed_model
        log_move = observed.state_law(t, x_prev).log_singular_density(x)
        if observed.laws.names("observation", "x_prev"):  # smoothers try impossible parents too
            return observed.with_likelihood(t, x_prev, x, log_move)
        return log_move + observed.log_likelihood(t, x_prev, x)

    def log_link(self, t: int, x_prev: Array, x: Array) -> Array:
        """log f alone, unless the observation also depends on `x_prev`."""
        observed = self.feynman_kac.observed_model
        if observed.begins_unit(t):
            return 0.0
        if not self.is_fg or observed.laws.names("observation", "x_prev"):
            return self.log_joint(t, x_prev, x)
        return observed.state_law(t, x_prev).log_singular_density(x)

    @property
    def components(self) -> Components | None:
        """The names in the model's initial law."""
        return self.feynman_kac.observed_model.laws.components

    def describe_step(self, t: int) -> str:
        """What the model adds to an error about step `t`."""
        return self.feynman_kac.model.describe_step(t)

    def preview(self) -> Filtering:
        """The filter with one made-up observation more, if it has no real one after step 0."""
        own = self.feynman_kac
        later = own.data[1:]
        if len(later) and not (own.observed_model.observations.has_gaps and np.isnan(later).all()):
            return own
        made_up = np.ones((1, *later.shape[1:]))
        return own.with_observations(Observations.of(np.concatenate([own.data, made_up])))


class Bootstrap(Filtering):
    r"""The bootstrap filter: move by the model's transition, weigh by the observation's density.

    .. math:: M_t = f_t(\cdot \mid x_{t-1}), \qquad G_t = g_t(y_t \mid x_t).

    The transition needs no density, so it may be a `~feynkac.distributions.Simulator`.

    Examples
    --------
    >>> import feynkac as fk
    >>> model = fk.models.StochasticVolatility(mu=-1, rho=0.95, sigma=0.15)
    >>> fk.Bootstrap(model, [0.3, None, -1.2]).n_steps
    3
    """

    def sample_initial(self, n: int, rng: np.random.Generator) -> Array:
        """Draw from the model's initial law."""
        return self.observed_model.state_law(0, None).sample(rng, n)

    def sample_transition(self, t: int, x_prev: Array, rng: np.random.Generator) -> Array:
        """Draw from the model's transition."""
        return self.observed_model.state_law(t, x_prev).sample(rng, len(x_prev), like=x_prev)

    def log_potential(self, t: int, x_prev: Array, x: Array) -> Array:
        """The log-density of the observation at `t`, or 0 if it is missing."""
        return self.observed_model.log_likelihood(t, x_prev, x)

    def step_rules(self) -> FilteringRules:
        """Rules that also know the density of the moves.

        :meta private:
        """
        return _BootstrapRules(self, inherits_steps(self, Bootstrap))


class _BootstrapRules(FilteringRules):
    __slots__ = ()

    def log_move(self, t: int, x_prev: Array, x: Array) -> Array:
        """log f, which still holds for a subclass that only changes the potential."""
        if not inherits_moves(self.feynman_kac, Bootstrap):
            return super().log_move(t, x_prev, x)
        return self.feynman_kac.observed_model.state_law(t, x_prev).log_singular_density(x)


def observations_of(feynman_kac: FeynmanKac) -> Observations | None:
    """The data of a filter, or `None` for any other Feynman–Kac model."""
    return feynman_kac.observed_model.observations if isinstance(feynman_kac, Filtering) else None


def units_in(feynman_kac: FeynmanKac) -> Units | None:
    """The units of a filter whose data is a panel, and otherwise `None`."""
    if not isinstance(feynman_kac, Filtering):
        return None
    return units_of(feynman_kac.observed_model.model)


def inherits_moves(feynman_kac: FeynmanKac, base: type[FeynmanKac]) -> bool:
    """Whether `feynman_kac` moves its particles by the very methods of the class `base`."""
    own = type(feynman_kac)
    return (
        own.sample_initial is base.sample_initial
        and own.sample_transition is base.sample_transition
    )


def inherits_steps(feynman_kac: FeynmanKac, base: type[FeynmanKac]) -> bool:
    """Whether it also weighs them by the method of `base`, so that what holds for `base` holds."""
    has_same_potential = type(feynman_kac).log_potential is base.log_potential
    return has_same_potential and inherits_moves(feynman_kac, base)


@functools.lru_cache(maxsize=256)
def _origin(kind: type[Filtering]) -> type[Filtering]:
    """The first complete filter among the ancestors of `kind`: the one that promised M G = f g."""
    filters = (base for base in reversed(kind.__mro__) if issubclass(base, Filtering))
    return next((base for base in filters if not inspect.isabstract(base)), kind)
