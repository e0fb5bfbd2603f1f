"""States whose components have names.

A named state is stored like any vector, as one row of numbers for each particle. `Components` says
which columns belong to which name. A model's methods get their particles as a `State`, and results
are `Labelled` arrays.
"""

import difflib
import functools
import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NoReturn

import attrs
import numpy as np

from feynkac.arrays import Array, Wrapper, as_numpy, columns, from_columns, integers_if_whole
from feynkac.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd

_ARRAY_MEMBERS = frozenset({"shape", "ndim", "dtype", "copy", "sum"})


class UnknownComponentError(ModelError, AttributeError):
    """A name that is not one of the state's."""


@attrs.frozen(slots=False)
class Components:
    """The `names` of a state's components, the shape of each, and which start as integers."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    are_integers: tuple[bool, ...]

    @functools.cached_property
    def places(self) -> dict[str, int | slice]:
        """The column of each component, or the columns if it is a vector."""
        widths = [shape[0] if shape else 1 for shape in self.shapes]
        starts = itertools.accumulate(widths, initial=0)
        return {
            name: slice(start, start + shape[0]) if shape else start
            for name, shape, start in zip(self.names, self.shapes, starts, strict=False)
        }

    @functools.cached_property
    def labels(self) -> list[str]:
        """A title for each column: ``"I"``, or ``"I[3]"`` within a vector."""
        return [
            name + (str(list(position)) if position else "")
            for name, shape in zip(self.names, self.shapes, strict=True)
            for position in np.ndindex(shape)
        ]

    @property
    def integer_columns(self) -> list[int]:
        """The columns of the components that start as integers."""
        numbers = np.arange(len(self.labels))
        pairs = zip(self.places.values(), self.are_integers, strict=True)
        return [int(j) for place, is_integer in pairs if is_integer for j in numbers[place].flat]

    def as_reals(self) -> "Components":
        """The same names for numbers that need not be whole, such as means."""
        return attrs.evolve(self, are_integers=(False,) * len(self.names))

    def position(self, name: str, what: str = "component") -> int:
        """Which of the components is called `name`."""
        if name not in self.names:
            close = difflib.get_close_matches(str(name), self.names, 1)
            close += [known for known in self.names if known.lower() == str(name).lower()]
            raise UnknownComponentError(
                f"the {what} {name!r} is not in the state, which has {', '.join(self.names)}."
                + (f" Did you mean {close[-1]!r}?" if close else "")
            )
        return self.names.index(name)

    def read(self, states: Array, name: str) -> Array:
        """One component of `states`. It is of integers if it started so and has stayed whole."""
        is_integer, values = self.are_integers[self.position(name)], states[..., self.places[name]]
        return integers_if_whole(values) if is_integer else values.astype(float)

    def spread(self, name: str, value: Any, n: int) -> Array:
        """`value` as the component `name` of `n` particles."""
        shape, array = (n, *self.shapes[self.position(name)]), as_numpy(value)
        if not hasattr(array, "dtype") or array.dtype.kind not in "fiub":
            raise ModelError(f"the component {name} must be numbers, not {value!r:.80}.")
        array = array.astype(np.float64 if array.dtype.kind == "f" else np.int64)
        if array.shape not in (shape, shape[1:], (), (n, 1)[: len(shape)], (1,)):
            kind = f"a vector of {shape[1]}" if shape[1:] else "one number"
            raise ModelError(
                f"the component {name} is {kind} for each particle, but it was given values of "
                f"shape {tuple('n' if size == n else size for size in array.shape)}."
            )
        return array if array.shape == shape else np.broadcast_to(array, shape).copy()

    def require_all(self, names: Any) -> None:
        """Raise a `ModelError` unless these are the state's names, in any order."""
        for name in names:
            self.position(name)
        if missing := [name for name in self.names if name not in names]:
            raise ModelError(f"the new state lacks {', '.join(missing)}. Give every component.")

    def join(self, values: Mapping[str, Array], n: int) -> Array:
        """The states of `n` particles, from the `values` of all their components."""
        self.require_all(values)
        parts = [self.spread(name, values[name], n) for name in self.names]
        return from_columns(
            [c for part in parts for c in (columns(part) if part.ndim > 1 else [part])]
        )


class State(Wrapper, np.lib.mixins.NDArrayOperatorsMixin):
    """The particles as a model's methods see them: ``x.S``, or ``x["S"]``.

    ``len(x)`` is the number of particles. In arithmetic and under ``x[:, j]`` it is the
    ``(n, d)`` array of all the components.
    """

    __slots__ = ("_components", "_handed", "_n", "_values")
    _components: Components
    _handed: list[tuple[Array, str]]
    _n: int
    _values: Array

    def __init__(self, components: Components, values: Array, n: int) -> None:
        """`values` is the ``(n, d)`` array, or a dict with the array of each component."""
        fields: tuple[Any, ...] = components, [], n, values
        for name, value in zip(State.__slots__, fields, strict=True):
            object.__setattr__(self, name, value)

    def unwrapped(self) -> Array:
        """The ``(n, d)`` array."""
        values = self._values
        return self._components.join(values, self._n) if type(values) is dict else values

    def name_of(self, array: Array) -> str | None:
        """The name under which `array` was read from this state, if it was."""
        return next((name for handed, name in self._handed if handed is array), None)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in _ARRAY_MEMBERS and name not in self._components.names:
            return getattr(self.unwrapped(), name)
        return self[name]

    def __getitem__(self, key: Any) -> Array:
        if type(key) is not str:
            return self.unwrapped()[key]
        self._components.position(key)
        # Always a copy, so that `S = x.S; S -= 1` does not change what x.S gives next.
        is_split = type(self._values) is dict
        array = self._values[key].copy() if is_split else self._components.read(self._values, key)
        self._handed.append((array, key))
        return array

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise ModelError(f"the state cannot be changed in place. Return a new value for {name}.")

    __setitem__ = __setattr__

    def __len__(self) -> int:
        return self._n

    def __iter__(self) -> NoReturn:
        name = self._components.names[0]
        raise ModelError(f"a named state cannot be unpacked. Read its components, as in x.{name}.")

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.unwrapped(), dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        function = ufunc if method == "__call__" else getattr(ufunc, method)
        return self.__array_function__(function, (), operands, options)

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> Any:
        return function(*_unwrapped(operands), **{k: _unwrapped(v) for k, v in options.items()})

    def __repr__(self) -> str:
        return f"State({', '.join(self._components.names)}; n={self._n})"


def _unwrapped(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_unwrapped, value))
    return value.unwrapped() if type(value) is State else value


class Labelled(np.ndarray):
    """An array whose last axis runs over a named state: ``paths["I"]``, or ``paths.I``.

    Indexing or joining along the other axes keeps the names. What is computed from it has none.
    """

    _components: Components | None = None

    def __getattr__(self, name: str) -> np.ndarray:
        if name.startswith("_") or self._components is None:
            raise AttributeError(f"this array has no attribute {name!r}")
        return self[name]

    def __getitem__(self, key: Any) -> Any:
        plain, components = self.view(np.ndarray), self._components
        if components is not None and type(key) is str:
            return components.read(plain, key)[()]
        parts = key if type(key) is tuple else (key,)
        n_axes = sum(np.ndim(p) if np.asarray(p).dtype == bool else p is not None for p in parts)
        keeps_last = n_axes < self.ndim and not any(part is ... for part in parts)
        return labelled(plain[key], components if keeps_last else None)

    def copy(self, order: Any = "C") -> Any:
        """A copy that keeps the names."""
        return labelled(self.view(np.ndarray).copy(order), self._components)

    def to_pandas(self) -> "pd.DataFrame":
        """A table of one path or of one step's particles, with a column for each component."""
        import pandas as pd

        labels = self._components and self._components.labels
        return pd.DataFrame(self.view(np.ndarray), columns=labels, copy=True)

    def view(self, *arguments: Any, **options: Any) -> Any:
        """A view, which keeps the names unless it is of another type."""
        view = super().view(*arguments, **options)
        return view if arguments or options else labelled(view, self._components)

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> Any:
        result = super().__array_function__(function, types, operands, options)
        is_joined = function is np.concatenate and result.ndim == self.ndim > 1
        return labelled(result, self._components) if is_joined else result

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain = array.view(np.ndarray)
        return plain[()] if return_scalar else plain

    def __reduce__(self) -> tuple[Any, ...]:
        return labelled, (self.view(np.ndarray), self._components)

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy()


def labelled(states: Any, components: Components | None) -> Any:
    """A `Labelled` view of `states`, or `states` itself if they have no names."""
    if components is None or np.shape(states)[-1:] != (len(components.labels),):
        return states
    view = states.view(Labelled)
    vars(view)["_components"] = components
    return view


def components_of(array: Any) -> Components | None:
    """The names along the last axis of a result, if it has any."""
    return vars(array).get("_components") if type(array) is Labelled else None


def labelled_summaries(
    summaries: Mapping[str, np.ndarray], names: Any, components: Components | None
) -> dict[str, np.ndarray]:
    """`summaries`, with those of these `names` labelled as summaries of the state."""
    if components is None:
        return dict(summaries)
    reals = components.as_reals()
    return {name: labelled(v, reals) if name in names else v for name, v in summaries.items()}
