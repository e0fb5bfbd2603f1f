"""The profile likelihood of one parameter: the likelihood, maximised over all the others."""

import inspect
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from feynkac.arrays import Array, Floats, read_only
from feynkac.errors import DegenerateWeightsError, ModelError, held_warnings, warn
from feynkac.feynman_kac import Bootstrap
from feynkac.inference.builders import ModelFunction
from feynkac.inference.faults import Faults
from feynkac.inference.iterated import IteratedFiltering
from feynkac.inference.maximum_likelihood import maximize_likelihood
from feynkac.inference.priors import Prior, require_matching_names
from feynkac.inference.problems import Problem
from feynkac.inference.profile_result import Profile
from feynkac.inference.starts import Bounds, pooled
from feynkac.inference.tempering import require_survivors
from feynkac.observations import Observations
from feynkac.randomness import Seed, Streams
from feynkac.resources.workers import map_tasks, worker_count
from feynkac.running.checkpoints import Path, adopt_streams
from feynkac.running.run import Run

_ELEMENT = re.compile(r"(\w+)\[(\d+(?:, ?\d+)*)\]")
_N_X, _N_REPLICATES = 1000, 10  # as in iterated filtering


def profile_likelihood(
    model: ModelFunction,
    start: Mapping[str, Any],
    data: Any,
    name: str,
    values: Iterable[float],
    *,
    bounds: Bounds = None,
    inner: Any = Bootstrap,
    engine: str = "auto",
    n_threads: int | None = None,
    executor: Any = None,
    progress: bool = False,
    checkpoint: Path | None = None,
    rng: Seed = None,
    **options: Any,
) -> Profile:
    r"""Hold one parameter at each of some values, and maximise the likelihood over the others.

    .. math:: \ell_p(\phi) = \max_\psi \log p(y \mid \phi, \psi).

    Each value gets a search of its own from `start`: by `IteratedFiltering` with a particle
    filter, and by `maximize_likelihood` if the likelihood is exact. The result's
    ``interval()`` allows for the Monte Carlo error of the former.

    Parameters
    ----------
    model, start, data, bounds
        As for `maximize_likelihood`. Start at the estimate, if there is one.
    name
        The parameter, or one element of it, such as ``"beta[2]"``.
    values
        Ten to twenty values, over which the log-likelihood falls by about 4 to 10 on each side of
        its peak. A value may be repeated, for another search.
    executor
        A `concurrent.futures.Executor`, among whose workers the values are shared.
    progress, checkpoint
        As for ``run()``. A checkpoint keeps the values that are done.
    inner
        An exact filter, such as `Kalman`, if the model has one.
    engine, n_threads, rng
        As for `SMC2`.
    **options
        For `IteratedFiltering`, such as ``n_iterations``, ``n_x`` and ``step_sizes``.

    Examples
    --------
    >>> import functools
    >>> import feynkac as fk
    >>> level = functools.partial(fk.models.LocalLevel, initial_mean=1000, initial_sd=300)
    >>> start = {"state_sd": 50, "observation_sd": 100}
    >>> profile = fk.profile_likelihood(level, start, fk.datasets.nile(), "observation_sd",
    ...                                 range(90, 160, 10), inner=fk.Kalman)
    >>> [round(end) for end in profile.interval()]
    [98, 149]
    """
    held = _Held.named(name, model, start)
    values = _checked_values(values, name, held.bounds_in(bounds or {}))
    rest = held.remaining(start)
    problem = Problem(
        held.at(values[0]), rest, data, inner=inner, engine=engine, n_threads=n_threads
    )
    problem.observations.require_some("profile_likelihood")
    if problem.is_exact and options:
        raise TypeError(
            f"{', '.join(options)} would be passed to IteratedFiltering, but this likelihood is "
            "exact and is maximised without it. Leave that out."
        )
    if not problem.is_exact and inner is not Bootstrap:
        raise TypeError(
            "Iterated filtering uses the bootstrap filter, so inner must be left out, or be an "
            "exact filter such as Kalman."
        )
    inspect.signature(IteratedFiltering).bind_partial(**options)  # refuses an unknown option
    settings = held.remaining_options(options) | {"engine": engine}
    if problem.is_exact:
        settings["inner"] = inner
    settings["bounds"] = held.remaining_bounds(bounds or {})
    search = _Search(held, rest, problem.observations, problem.is_exact, settings)
    # With an exact likelihood, the answer should not depend on a seed that nobody gave.
    streams = Streams.from_seed(0 if problem.is_exact and rng is None else rng)
    return Profiling(search, values, executor, n_threads, streams).run(progress, checkpoint)


@attrs.frozen(eq=False)
class _Held:
    """The user's `model`, as a function of the parameters that remain when one is held at `value`.

    If that is one element of the array `name`, the others remain under this name, as a vector.
    """

    model: ModelFunction
    label: str
    name: str
    shape: tuple[int, ...] = ()
    position: int = 0
    value: float = math.nan

    @classmethod
    def named(cls, label: str, model: ModelFunction, start: Mapping[str, Any]) -> "_Held":
        element = _ELEMENT.fullmatch(label)
        name = element[1] if element else label
        require_matching_names(model, Prior({**start, name: 0.0}), "start, with the name,")
        shape = np.shape(start.get(name, 0.0))
        at = tuple(map(int, element[2].split(","))) if element else ()
        if at not in np.ndindex(shape):
            example = name + (str([0] * len(shape)) if shape else "")
            raise ModelError(
                f"name must be one number, such as {example!r}, but it is {label!r} and start "
                f"gives {name} the shape {shape}."
            )
        position = int(np.ravel_multi_index(at, shape)) if at else 0
        return cls(model, name + (str(list(at)) if at else ""), name, shape, position)

    def __call__(self, **parameters: Any) -> Any:
        return self.model(**self.completed(parameters))

    def at(self, value: float) -> "_Held":
        return attrs.evolve(self, value=float(value))

    def completed(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """All the parameters, given those that remain."""
        whole: Array = np.full(self.shape, self.value) if self.shape else self.value
        if self.name in parameters:
            others, i = parameters[self.name], self.position
            parts = [others[:i]] * (i > 0) + [[self.value]] + [others[i:]] * (i < len(others))
            whole = np.concatenate(parts).reshape(self.shape)
        return {**parameters, self.name: whole}

    def remaining(self, by_name: Mapping[str, Any]) -> dict[str, Any]:
        """A mapping by name, less the entry or the element that is held."""
        return {
            name: self._without(value) if name == self.name else value
            for name, value in by_name.items()
            if name != self.name or math.prod(self.shape) > 1
        }

    def remaining_bounds(self, bounds: Mapping[str, tuple[Any, Any]]) -> dict[str, Any]:
        lows, highs = (self.remaining({k: v[side] for k, v in bounds.items()}) for side in (0, 1))
        return {name: (lows[name], highs[name]) for name in lows}

    def remaining_options(self, options: Mapping[str, Any]) -> dict[str, Any]:
        options = dict(options)
        if isinstance(sizes := options.get("step_sizes"), Mapping):
            options["step_sizes"] = self.remaining(sizes)
        if names := options.get("initial_only"):
            names = [names] if isinstance(names, str) else names
            options["initial_only"] = tuple(self.remaining(dict.fromkeys(names)))
        return options

    def bounds_in(self, bounds: Mapping[str, tuple[Any, Any]]) -> tuple[float, float]:
        """The held number's own bounds."""
        low, high = (
            float(np.broadcast_to(open_end if end is None else end, self.shape).flat[self.position])
            for end, open_end in zip(
                bounds.get(self.name, (None, None)), (-np.inf, np.inf), strict=True
            )
        )
        return low, high

    def _without(self, value: Any) -> Any:
        if np.ndim(value) == 0:  # one setting for all the elements
            return value
        return np.delete(np.broadcast_to(value, self.shape), self.position)


class _Point(NamedTuple):
    """The outcome of the search at one value."""

    log_likelihood: float
    error: float
    parameters: dict[str, Any]
    warnings: list[tuple[str, type[Warning]]]


@attrs.frozen(eq=False)
class _Search:
    """Maximises the likelihood at any one value, here or on a worker."""

    held: _Held
    start: dict[str, Any]
    data: Observations
    is_exact: bool
    settings: dict[str, Any]

    def __call__(self, task: tuple[float, int, int | None]) -> _Point:
        value, seed, n_threads = task
        model = self.held.at(value)
        with held_warnings() as said:
            try:
                height, error, found = self._maximise(model, seed, n_threads)
            except DegenerateWeightsError as failure:
                height, error = -math.inf, math.nan
                found = {name: np.full(np.shape(x), np.nan) for name, x in self.start.items()}
                warn(f"The log-likelihood is given as -inf. {failure}", UserWarning)
            except Exception as failure:
                failure.add_note(f"The profile was at {model.label} = {value:.6g}.")
                raise
        return _Point(height, error, model.completed(found), said)

    def _maximise(
        self, model: _Held, seed: int, n_threads: int | None
    ) -> tuple[float, float, Mapping[str, Any]]:
        if not self.start:
            return *self._score(model, seed, n_threads), {}
        given = model, self.start, self.data
        if self.is_exact:
            peak = maximize_likelihood(*given, n_threads=n_threads, rng=seed, **self.settings)
            return peak.log_likelihood, 0.0, peak.parameters
        best = IteratedFiltering(*given, n_threads=n_threads, rng=seed, **self.settings).run()
        return best.log_likelihood, best.log_likelihood_error, best.parameters

    def _score(self, model: _Held, seed: int, n_threads: int | None) -> tuple[float, float]:
        """The log-likelihood and its error, where no parameter remains."""
        inner, engine = self.settings.get("inner", Bootstrap), self.settings["engine"]
        problem = Problem(model, {}, self.data, inner=inner, engine=engine, n_threads=n_threads)
        rng, faults = np.random.default_rng(seed), Faults()
        points = problem.prior.draw(
            1 if self.is_exact else self.settings.get("n_replicates", _N_REPLICATES), rng
        )
        n_x = 1 if self.is_exact else self.settings.get("n_x", _N_X)
        bank = problem.run(points, n_x, len(self.data), rng, faults)
        require_survivors(bank, faults)
        return pooled(bank.log_likelihood)


class Profiling(Run[None, Profile]):
    """The searches of one profile. A step does one value for each of the executor's workers."""

    _format_version = 2

    def __init__(
        self,
        search: _Search,
        values: Floats,
        executor: Any,
        n_threads: int | None,
        streams: Streams,
    ) -> None:
        self._search, self._values, self._streams = search, values, streams
        self._executor, self._n_at_once = executor, worker_count(executor)
        self._n_threads = n_threads if executor is None else 1  # workers share the cores
        self._points: tuple[_Point, ...] = ()

    def __next__(self) -> None:
        if self._is_finished():
            raise StopIteration
        rows = range(len(self._values))[len(self._points) :][: self._n_at_once]
        tasks = [
            (self._values[row], self._streams.key("value", row) % 2**63, self._n_threads)
            for row in rows
        ]
        self._points += tuple(map_tasks(self._search, tasks, self._executor))

    def _progress(self) -> tuple[float, float]:
        return len(self._points), len(self._values)

    def _result(self) -> Profile:
        label, points = self._search.held.label, self._points
        places: dict[tuple[str, type[Warning]], list[str]] = {}
        for value, point in zip(self._values, points, strict=True):
            for warning in dict.fromkeys(point.warnings):
                places.setdefault(warning, []).append(f"{value:.6g}")
        for (message, category), where in places.items():
            warn(f"At {label} = {', '.join(where)}: {message}", category)
        parameters = {
            name: read_only(np.array([point.parameters[name] for point in points], float))
            for name in points[0].parameters
        }
        heights, errors = np.array([point[:2] for point in points]).T
        return Profile(label, self._values, heights, errors, parameters, self._search.is_exact)

    def _identity(self) -> dict[str, Any]:
        held, start, settings = self._search.held, self._search.start, self._search.settings
        own = {"model": held.model, "name": held.label, "values": self._values, "start": start}
        return own | settings

    def _snapshot(self) -> dict[str, Any]:
        points = [
            (*point[:3], [message for message, _ in point.warnings]) for point in self._points
        ]
        return {"rng": self._streams.root, "data": self._search.data.snapshot(), "points": points}

    def _load(self, snapshot: dict[str, Any]) -> None:
        streams = adopt_streams(self._streams, snapshot["rng"])
        self._search.data.restored(snapshot["data"])  # refuses other data
        self._streams, self._points = (
            streams,
            tuple(
                _Point(height, error, found, [(message, UserWarning) for message in said])
                for height, error, found, said in snapshot["points"]
            ),
        )


def _checked_values(values: Iterable[float], name: str, bounds: tuple[float, float]) -> Floats:
    array = np.array(list(values) if isinstance(values, Iterable) else values, float)
    if array.ndim != 1 or not len(array) or not np.isfinite(array).all():
        raise ValueError(f"values must be a list of finite numbers for {name}, not {values!r:.80}.")
    if len(outside := array[(array < bounds[0]) | (array > bounds[1])]):
        raise ValueError(f"values has {outside[0]:.6g}, outside the bounds {bounds} of {name}.")
    return array
