"""Asks a model for its laws, and checks what comes back.

Everything that calls a model goes through `Laws`, so optional arguments, missing observations,
shapes and the wording of errors are handled in one place.
"""

import contextlib
import functools
import inspect
import re
import types
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from feynkac.arrays import Array, as_array, call_for_step, is_traced, private_copy, shape_of
from feynkac.distributions import Distribution, as_distribution, singular
from feynkac.errors import DataError, FeynkacError, ModelError
from feynkac.naming import Components, State

if TYPE_CHECKING:
    from feynkac.models.base import StateSpaceModel

_OPTIONAL = ("x_prev", "y_prev")
SUMMED = (
    "gave one log-density for all the particles together. Sum over a vector's components with "
    "axis=-1, and pick one with x[:, j]."
)
_VECTOR_ADVICE = "For a vector, use Product or MultivariateNormal; for one component, x[:, j]."
# The names in each living model's latest initial law, by the model's id.
_named: dict[int, tuple[weakref.ref[Any], Components | None]] = {}


class Law:
    """A distribution that the model's `method` returned, with checked draws and densities."""

    __slots__ = ("distribution", "method")

    def __init__(self, distribution: Distribution, method: str) -> None:
        self.distribution, self.method = distribution, method

    def sample(self, rng: np.random.Generator, n: int, like: Array = None) -> Array:
        """One draw for each of `n` particles, shaped as `like` if that is given."""
        self.check_batch(n)
        try:
            x = as_array(self.distribution.sample(rng, n))
        except ModelError as error:
            raise _within(self.method, error) from None
        check_draws(self.method, x, n, like)
        return x

    def logpdf(self, x: Array) -> Array:
        """The log-density of each of the particles `x`."""
        self.check_batch(len(x))
        return self._score_particles(self.distribution.logpdf, x)

    def log_singular_density(self, x: Array) -> Array:
        """`logpdf` for comparing paths, which allows for directions that have no noise."""
        self.check_batch(len(x))
        return self._score_particles(functools.partial(singular.log_density, self.distribution), x)

    def _score_particles(self, density: Callable[[Array], Array], x: Array) -> Array:
        scores = self._score(density, x, len(x))
        if not shape_of(scores) and len(x) > 1:
            raise ModelError(f"the law from {self.method}() {SUMMED}")
        return scores

    def score(self, y: Array, n: int, *, has_gaps: bool = False) -> Array:
        """The log-density of one observation under each of `n` particles.

        `has_gaps` says that some components of `y` are missing.
        """
        y, law = self.checked(y, n), self.distribution
        return self._score(law.observed_logpdf if has_gaps else law.logpdf, y, n)

    def checked(self, y: Array, n: int) -> Array:
        """The observation `y`, shaped as the law takes it. A `DataError` says why it cannot be."""
        self.check_batch(n)
        law, width = self.distribution, shape_of(y)
        event = law.event_shape
        if event == (1,) and not width:
            y = np.stack([y])
        elif event is not None and event != width:
            raise DataError(
                f"{self.method}() describes {event[0] if event else 1} value(s) a step, but the "
                f"data has {width[0] if width else 1} column(s). Pass one row a step and one "
                "column a component; a table with one row a component needs transposing."
            )
        law.check_observation(y)
        return y

    def _score(self, density: Callable[[Array], Array], value: Array, n: int) -> Array:
        try:
            scores = as_array(density(value))
        except ModelError as error:
            raise _within(self.method, error) from None
        if shape_of(scores) not in ((n,), ()):
            raise ModelError(
                f"{self.method}() gave log-densities of shape {scores.shape}, not ({n},). "
                + _VECTOR_ADVICE
            )
        return scores

    def check_batch(self, n: int) -> None:
        """Raise a `ModelError` unless the law is one for all `n` particles, or one for each."""
        self.distribution = self.distribution.for_particles(n)
        batch = self.distribution.batch_shape
        if batch and batch != (n,) and batch != (1,):
            raise ModelError(
                f"{self.method}() returned a {type(self.distribution).__name__} whose parameters "
                f"vary over shape {batch}, not over the {n} particles. " + _VECTOR_ADVICE
            )


class Delegating:
    """A model that is made of others, and hands each call to one of them through its `Laws`."""

    def delegate(self, method: str, *arguments: Any, **optional: Array) -> Any:
        """`Laws.call`, for the model that is concerned."""
        raise NotImplementedError

    def names(self, method: str, argument: str) -> bool:
        """`Laws.names`, for any of the models."""
        raise NotImplementedError


class Laws:
    """The laws of one model."""

    def __init__(self, model: "StateSpaceModel") -> None:
        self.model = model

    @property
    def components(self) -> Components | None:
        """The names of the state's components, if the initial law gives any."""
        if (known := _named.get(id(self.model))) is not None:
            return known[1]
        return self.initial().distribution.named_components

    def as_argument(self, x: Array) -> Array:
        """The particles `x` as the model's methods expect them: a `State` if they have names."""
        if type(x) is State or len(shape_of(x)) != 2 or (components := self.components) is None:
            return x
        return State(components, x, len(x))

    def initial(self) -> Law:
        """The law of the first state."""
        return self.ask("initial")

    def state(self, t: int, x_prev: Array, y_prev: Array) -> Law:
        """The law of the state at `t`: the initial law if `x_prev` is `None`."""
        if x_prev is None:
            return self.initial()
        return self.ask("transition", t, x_prev.copy(), y_prev=y_prev)

    def observation(self, t: int, x: Array, x_prev: Array, y_prev: Array) -> Law:
        """The law of the observation at `t`."""
        return self.ask("observation", t, x.copy(), x_prev=x_prev, y_prev=y_prev)

    def names(self, method: str, argument: str) -> bool:
        """Whether the model's `method` names the optional `argument`."""
        if isinstance(self.model, Delegating):
            return self.model.names(method, argument)
        return argument in _optional_arguments(getattr(self.model, method))

    @property
    def uses_y_prev(self) -> bool:
        """Whether the model looks at the previous observation."""
        return self.names("transition", "y_prev") or self.names("observation", "y_prev")

    def ask(self, method: str, *arguments: Any, **optional: Array) -> Law:
        """The distribution that `method` returns."""
        returned = self.call(method, *arguments, **optional)
        name = _written_as(self.model, method)
        law = as_distribution(returned, f"What {name}() returned")
        if method == "initial":
            _remember(self.model, law.named_components)
        elif isinstance(self.model, Delegating) and method != "observation":
            _require_same_names(law.named_components, self)
        return Law(law, name)

    def call(self, method: str, *arguments: Any, **optional: Array) -> Any:
        """Call `method`, passing those of the `optional` arguments that it names."""
        if isinstance(self.model, Delegating):
            return self.model.delegate(method, *arguments, **optional)
        function = getattr(self.model, method)
        named = _optional_arguments(function) if optional and len(arguments) > 1 else ()
        given = {name: optional[name] for name in named if name in optional}
        if "x_prev" in given:
            given["x_prev"] = self.as_argument(private_copy(given["x_prev"]))
        if len(arguments) > 1:
            arguments = arguments[0], self.as_argument(arguments[1]), *arguments[2:]
        try:
            return self._read(call_for_step(function, *arguments, **given), method, arguments)
        except ModelError as error:
            raise _within(_written_as(self.model, method), error, given.get("y_prev")) from None
        except Exception as error:
            method = _written_as(self.model, method)
            t = arguments[0] if arguments and type(arguments[0]) is int else None
            if t is not None and _ran_past_covariate(error, t):
                raise DataError(
                    f"{method}() read past the end of a covariate ({error!r}). A covariate is an "
                    "array with one row for every step of the data and of any forecast."
                ) from error
            place = f"Raised in the model's {method}()" + (f" at step {t}." if t else ".")
            error.add_note(place + advice_for(error))
            raise

    def _read(self, law: Any, method: str, arguments: tuple[Any, ...]) -> Any:
        """What `method` returned, with any named components in the order of the initial law."""
        if not issubclass(type(law), Distribution):
            return law
        if method == "initial":
            _remember(self.model, (law := law.for_particles(None)).named_components)
            return law
        if method in ("initial_proposal", "independent_proposal"):  # they are given no particles
            return law.for_particles(None, self.components) if law.named_components else law
        x = arguments[1]
        is_named = method != "observation" and type(x) is State
        return law.for_particles(len(x), self.components if is_named else None)


def advice_for(error: Exception) -> str:
    """What NumPy's most common complaints mean in a model's method."""
    if "truth value of an array" in str(error):
        return (
            " The particles are an array, so `if`, `and`, min() and max() cannot decide for each; "
            "use np.where, &, np.minimum and np.maximum."
        )
    if "could not be broadcast" in str(error):
        return " To combine a number and a vector of each particle, write a[:, None] * b."
    return ""


def _remember(model: "StateSpaceModel", components: Components | None) -> None:
    key = id(model)
    with contextlib.suppress(TypeError):  # some classes with slots allow no weak reference
        # A callback written in Python would swallow a Ctrl-C that arrived while it ran.
        _named[key] = weakref.ref(model, functools.partial(_named.pop, key)), components


def _written_as(model: "StateSpaceModel", method: str) -> str:
    """The method of the user's that an error should name."""
    return getattr(type(model), "written_as", {}).get(method, method)


def _require_same_names(found: Components | None, whole: Laws) -> None:
    first = found and whole.components
    if found and (not first or (first.names, first.shapes) != (found.names, found.shapes)):
        raise ModelError(
            "every unit's state must have the same components in the same order, but this one's "
            f"({', '.join(found.labels)}) differ from the first unit's."
        )


def check_draws(method: str, x: Array, n: int, like: Array = None) -> None:
    """Raise a `ModelError` unless `x` holds `n` particles, shaped as `like` if that is given."""
    shape = shape_of(x)
    if shape[:1] != (n,) or len(shape) > 2 or (like is not None and shape != like.shape):
        expected = f"({n},) or ({n}, d)" if like is None else like.shape
        raise ModelError(f"{method}() gave draws of shape {shape}, not {expected}.")


def at_step(t: int, error: FeynkacError) -> Exception:
    """The same error, naming the step (for a `DataError`, also the row) where it arose."""
    place = f"At step {t} (row {t} of the data)" if isinstance(error, DataError) else f"At step {t}"
    return type(error)(f"{place}: {error}").with_traceback(error.__traceback__)


def _within(method: str, error: ModelError, y_prev: Array = None) -> Exception:
    message = f"in {method}(), {error}"
    if y_prev is not None and not is_traced(y_prev) and np.isnan(y_prev).any():
        message += " y_prev is NaN after a missing observation, and the method must allow for it."
    return ModelError(message).with_traceback(error.__traceback__)


def _ran_past_covariate(error: Exception, t: int) -> bool:
    if not isinstance(error, IndexError):
        return False
    if found := re.match(r"index (\d+) is out of bounds for axis 0", str(error)):
        return abs(int(found[1]) - t) <= 1
    return (
        t > 0 and re.search("index out of range|indexer is out-of-bounds", str(error)) is not None
    )


def _optional_arguments(method: Callable[..., Any]) -> tuple[str, ...]:
    if type(method) is types.MethodType:
        return _named_after(method.__func__, 3)
    return _named_after(method, 2)


@functools.lru_cache(maxsize=256)
def _named_after(function: Callable[..., Any], n_required: int) -> tuple[str, ...]:
    parameters = inspect.signature(function).parameters
    names, later = list(parameters), list(parameters)[n_required:]
    takes_any = any(each.kind is each.VAR_POSITIONAL for each in parameters.values())
    if not takes_any and (len(names) < n_required or "t" in names[n_required - 1 :]):
        label = getattr(function, "__name__", "a method")
        raise ModelError(
            f"{label}({', '.join(names)}) must take the step t first, then the particles."
        )
    return tuple(name for name in _OPTIONAL if name in later)
