"""Models that move in continuous time, by small steps, and are measured now and then."""

import functools
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from feynkac.arrays import Array, as_array, call_for_step, is_traced, repeat
from feynkac.distributions import Distribution, Product, Simulator, as_distribution
from feynkac.distributions.base import Size
from feynkac.distributions.simulator import SharedDrawError
from feynkac.errors import DataError, ModelError
from feynkac.models.base import StateSpaceModel
from feynkac.models.flows import state_being_stepped
from feynkac.models.laws import Laws, advice_for
from feynkac.models.timetable import Timetable, is_indexed_by
from feynkac.naming import Components, State
from feynkac.observations import Observations

_NOT_ACCUMULATORS = "accumvars", "accumulator", "accum_vars", "accumulate", "zero_every"


class ContinuousTimeModel(StateSpaceModel):
    """A process that starts at `t0`, moves by sub-steps, and is measured at `times`.

    A subclass defines `start`, `step` and `measurement`, and the attributes below, which may be
    fields or class attributes. Its transition has no density, so it is filtered by
    `~feynkac.Bootstrap`.

    Attributes
    ----------
    t0 : float
        The time of `start`, no later than ``times[0]``.
    times : array
        ``data[k]`` is measured at ``times[k]``. Times may repeat. If they are evenly spaced, they
        continue by themselves in forecasts and updates.
    max_step : float
        Each interval is cut into the fewest equal sub-steps that are no longer than this.
    accumulators : tuple of str, optional
        The components that are set to 0 as each interval begins, such as a count of new cases.

    Examples
    --------
    >>> import attrs
    >>> import numpy as np
    >>> import feynkac as fk
    >>> from feynkac import distributions as dist
    >>> @attrs.frozen
    ... class Deaths(fk.ContinuousTimeModel):
    ...     rate: float
    ...     t0, times, max_step = 0.0, np.array([0.5, 2.0, 2.25]), 0.1
    ...     accumulators = ("died",)
    ...     def start(self):
    ...         return dist.Product(alive=100, died=0)
    ...     def step(self, time, dt, x, rng):
    ...         (died,) = fk.euler_multinomial(x.alive, [self.rate], dt, rng=rng)
    ...         return {"alive": x.alive - died, "died": x.died + died}
    ...     def measurement(self, time, x):
    ...         return dist.Poisson(x.died + 0.1)
    >>> states, observations = Deaths(rate=0.3).simulate(3, rng=1)
    >>> int(states["alive"][-1] + states["died"].sum())
    100
    """

    __slots__ = ()

    # They have no defaults, which a dataclass would inherit.
    t0: float
    times: Any
    max_step: float
    accumulators: Sequence[str]

    written_as = MappingProxyType(
        {"initial": "start() or step", "transition": "step", "observation": "measurement"}
    )

    @abstractmethod
    def start(self) -> Distribution:
        """The law of the state at `t0`, with names: ``Product(S=762, I=1)``."""

    @abstractmethod
    def step(
        self, time: float, dt: float, x: State, rng: np.random.Generator
    ) -> Mapping[str, Array]:
        """The new values of the components that change from `time` to ``time + dt``.

        Every draw from `rng` must be made for each particle, by its parameters or by
        ``size=len(x)``. With no draw at all, this is a step of a differential equation's solver.
        """

    @abstractmethod
    def measurement(self, time: float, x: State) -> Distribution:
        """The law of the observation at `time`."""

    def initial(self) -> Distribution:
        """The law of the state at ``times[0]``."""
        given: Any = self.start()
        given = Product(**given) if issubclass(type(given), Mapping) else given
        start = as_distribution(given, "What start() returned").for_particles(None)
        if (components := start.named_components) is None:
            raise ModelError("start() must name the components, as in Product(S=762, I=1).")
        return _Interval(self, components, 0, start)

    def transition(self, t: int, x_prev: Array) -> Distribution:
        """The law of the state at ``times[t]``, given the particles at ``times[t - 1]``."""
        components = Laws(self).components
        assert components is not None
        return _Interval(self, components, t, as_array(x_prev))

    def observation(self, t: int, x: Array) -> Distribution:
        """The law of the measurement at ``times[t]``."""
        time = timetable_of(self).time(t)
        return call_for_step(self.measurement, time, Laws(self).as_argument(x))

    def accept(self, observations: Observations) -> Observations:
        """`observations`, if each has a time; those times label the results, unless dates do.

        :meta private:
        """
        times, n = timetable_of(self).times, observations.n_given
        if n > len(times):
            raise DataError(
                f"The data has {n} rows, but {type(self).__name__} has only {len(times)} times. "
                "Give it one time for each row."
            )
        if observations.units is None and is_indexed_by(observations.given_index, times, n):
            return observations.indexed_by(times)
        return observations

    def describe_step(self, t: int) -> str:
        """The interval of step `t`, for an error.

        :meta private:
        """
        table = timetable_of(self)
        begins = table.time(t - 1) if t else table.t0
        return f" This was between the times {begins:.10g} and {table.time(t):.10g}."


def timetable_of(model: ContinuousTimeModel) -> Timetable:
    """The checked times of `model`."""
    for name in ("t0", "times", "max_step"):
        if not hasattr(model, name):
            raise ModelError(f"{type(model).__name__} needs {name}, as a field or class attribute.")
    if not hasattr(model, "accumulators"):
        for name in filter(functools.partial(hasattr, model), _NOT_ACCUMULATORS):
            raise ModelError(f"{type(model).__name__} has {name}. Did you mean accumulators?")
    return Timetable.of(model.t0, model.times, model.max_step)


class _Interval(Distribution):
    """The law of the state at the end of interval `t`, from a law or the particles at its start."""

    def __init__(
        self, model: ContinuousTimeModel, components: Components, t: Array, origin: Any
    ) -> None:
        self._model, self._components, self._t, self._origin = model, components, t, origin
        self._timetable = timetable_of(model)
        self._timetable.require_step(t)
        accumulators = getattr(model, "accumulators", ())
        self._accumulators = (accumulators,) if isinstance(accumulators, str) else accumulators
        for name in self._accumulators:
            components.position(name, "accumulator")

    @property
    def named_components(self) -> Components:
        return self._components

    @property
    def event_shape(self) -> tuple[int, ...]:
        return (len(self._components.labels),)

    def sample(self, rng: np.random.Generator, size: Size = None) -> Array:
        is_first = issubclass(type(self._origin), Distribution)
        x = as_array(self._origin.sample(rng, size or 1)) if is_first else self._origin
        # A Simulator watches for a draw that all particles share.
        try:
            moved = Simulator(functools.partial(self._move, x)).sample(rng, len(x))
        except SharedDrawError:
            raise ModelError(
                "the particles need a random number each, but step() made a draw that they all "
                "share. Draw for all "
                "the particles at once, as in rng.normal(size=len(x)). A loop over the particles "
                "needs a generator for each, from rng.spawn(len(x))."
            ) from None
        return moved[0] if is_first and size is None else moved

    def logpdf(self, x: Array) -> Array:
        raise ModelError(
            "a ContinuousTimeModel's transition has no density. It works with Bootstrap, with "
            "genealogy or fixed-lag smoothing, and with the samplers built on Bootstrap."
        )

    def _move(self, x: Array, rng: np.random.Generator) -> Array:
        components, table, t = self._components, self._timetable, self._t
        values = [components.read(x, name) for name in components.names]
        for position in map(components.position, self._accumulators):
            values[position] = np.zeros_like(values[position])
        if table.has_sub_steps:
            body = functools.partial(self._sub_step, rng, len(x))
            values = repeat(body, values, table.first_sub_step(t), table.first_sub_step(t + 1), rng)
        return components.join(dict(zip(components.names, values, strict=True)), len(x))

    def _sub_step(
        self, rng: np.random.Generator, n: int, k: Array, values: list[Array]
    ) -> list[Array]:
        components, (time, dt) = self._components, self._timetable.sub_step(k)
        state = dict(zip(components.names, values, strict=True))
        token = state_being_stepped.set(x := State(components, state, n))
        try:
            changes = call_for_step(self._model.step, time, dt, x, rng)
            if not issubclass(type(changes), Mapping):
                raise ModelError('step() must return the components that change: {"S": …}.')
            new = {name: components.spread(name, value, n) for name, value in changes.items()}
        except ValueError as error:
            if any(map(is_traced, values)):
                raise
            raise _explained(error, time, state) from error
        finally:
            state_being_stepped.reset(token)
        return list((state | new).values())


def _explained(error: ValueError, time: float, state: dict[str, np.ndarray]) -> Exception:
    """An error from within a sub-step, with its time and any component that may be to blame."""
    text = (
        str(error).strip().rstrip(".")
        + "."
        + advice_for(error)
        + f" This was in the sub-step from time {time:.10g}"
    )
    if odd := [f"{name} = {v.min():g}" for name, v in state.items() if not v.min() >= 0]:
        text += f", where some particle had {' and '.join(odd)}"
    return (DataError if isinstance(error, DataError) else ModelError)(text + ".")
