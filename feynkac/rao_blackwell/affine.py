"""Arrays that know how they depend on Gaussian variables.

A model's methods are called with an `Affine` in place of the particles. Sums, products with other
numbers and rearrangements keep it affine, with slopes that are exact. Any other operation *fixes*
the variables that it would read at their drawn values, and goes on with plain numbers. This is the
delayed sampling of Murray, Lundén, Kudlicka, Broman and Schön, and it is right whatever the model
does. What is fixed depends on the operations alone, never on the values: a matrix counts as full
even if it holds zeros.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from feynkac.arrays import (
    Array,
    LoopBody,
    Overlay,
    as_array,
    as_numpy,
    integers_if_whole,
    is_traced,
    iterate,
    lookup,
    shape_of,
)
from feynkac.errors import ModelError
from feynkac.rao_blackwell.joint import Variable, total

_PLAIN_ARRAY = (
    "turns it into a plain array, as np.array, scipy.stats and assignment into np.zeros do (use "
    "np.column_stack or np.zeros_like)"
)
_METHODS = frozenset("sum mean cumsum dot ravel repeat squeeze swapaxes take diagonal".split())  # noqa: SIM905
_EDITS = frozenset({np.copyto, np.put, np.place, np.putmask, np.put_along_axis, np.fill_diagonal})
RULES: dict[Any, Callable[..., Any]] = {}
"""The rule for each of NumPy's functions that can keep an array affine; filled by `rules`."""


class Slope(NamedTuple):
    """The derivative of each element of an array with respect to one variable."""

    values: Array
    marks: np.ndarray
    """NaN for the elements that depend on the variable, which every linear operation passes on."""


class Affine(Overlay):
    """The array ``offset + Σ slope · variable``, which is `value` if the variables are as drawn.

    All these layers have one shape, and are NumPy arrays or the tracer's stand-ins. A view is a
    view of each, so an edit in place shows through it as it does in NumPy.
    """

    __slots__ = ("offset", "slopes", "value")
    __hash__: Any = None

    def __init__(self, value: Array, offset: Array, slopes: dict[Variable, Slope]) -> None:
        self.value, self.offset, self.slopes = value, offset, slopes

    @classmethod
    def of(cls, entries: Sequence[Array], zero: Array, *, is_vector: bool) -> "Affine":
        """The particles whose components are `entries`, of which some are variables."""

        one = np.ones_like(zero)

        def layer(of_variable: Callable[[Variable], Array], others: Sequence[Array]) -> Array:
            pairs = zip(entries, others, strict=True)
            parts = [of_variable(e) if isinstance(e, Variable) else other for e, other in pairs]
            parts = [part if shape_of(part) == zero.shape else zero + part for part in parts]
            return np.stack(parts, axis=-1) if is_vector else parts[0].astype(float)

        def slope(variable: Variable) -> Slope:
            values = layer(lambda each: one if each is variable else zero, [zero] * len(entries))
            marks = np.zeros(values.shape)
            marks[...] = [np.nan if entry is variable else 0.0 for entry in entries]
            return Slope(values, marks)

        slopes = {entry: slope(entry) for entry in entries if isinstance(entry, Variable)}
        return cls(layer(lambda each: each.drawn, entries), layer(lambda _: zero, entries), slopes)

    shape = property(lambda self: self.value.shape)
    ndim = property(lambda self: self.value.ndim)
    size = property(lambda self: self.value.size)
    dtype = property(lambda self: self.value.dtype)
    T = property(lambda self: np.transpose(self))
    mT = property(lambda self: np.swapaxes(self, -1, -2))

    @property
    def variables(self) -> list[Variable]:
        """The variables on which some element depends, and which are not fixed."""
        return [
            variable
            for variable, slope in self.slopes.items()
            if variable.reason is None and np.isnan(slope.marks).any()
        ]

    def unwrapped(self, reason: str = _PLAIN_ARRAY) -> Array:
        """The plain values. This fixes the variables on which they depend."""
        for variable in self.variables:
            variable.fix(reason)
        return self.value

    def coefficients(self) -> tuple[Array, dict[Variable, Array]]:
        """The offset and the slopes of an array that has one number for each particle."""
        slopes = {
            v: slope.values for v, slope in self.slopes.items() if np.isnan(slope.marks).any()
        }
        if is_traced(self.value):  # a plain 0 or 1 costs the kernel nothing
            return self.offset.as_literal(), {v: a.as_literal() for v, a in slopes.items()}
        terms = [self.offset, -self.value, *(a * v.drawn for v, a in slopes.items())]
        if np.any(abs(total(terms)) > 1e-4 * total([abs(term) for term in terms]) + 1e-12):
            raise ModelError(  # the tracer refuses this by itself
                "a law's mean mixes particles with each other (a missing axis=1 or x[:, j]?)."
            )
        return self.offset, slopes

    def copy(self, order: str = "C") -> "Affine":
        """An array with layers of its own."""
        return jointly(lambda layer: layer.copy(), self)

    def astype(self, dtype: Any, **_: Any) -> Array:
        """As `numpy.ndarray.astype`."""
        if np.dtype(dtype) == np.float64:
            return self.copy()
        return self.unwrapped(f"converts it to {np.dtype(dtype)}").astype(dtype)

    def reshape(self, *shape: Any, **options: Any) -> "Affine":
        """As `numpy.ndarray.reshape`."""
        return jointly(lambda layer: layer.reshape(*shape, **options), self)

    def transpose(self, *axes: Any) -> Array:
        """As `numpy.ndarray.transpose`."""
        return np.transpose(self, axes[0] if len(axes) == 1 else axes or None)  # type: ignore[call-overload]

    def flatten(self) -> "Affine":
        """As `numpy.ndarray.flatten`."""
        return self.reshape(-1).copy()

    def holds_integers(self) -> bool:
        """Whether the values are whole numbers that depend on no variable."""
        return not self.variables and integers_if_whole(self.value).dtype.kind == "i"

    def with_tables(self, subject: Any) -> Any:
        """`subject`, made to let the layers index its arrays."""
        return self.value.with_tables(subject) if is_traced(self.value) else subject

    def index_into(self, table: Array, key: Any) -> Array:
        """``table[key]``, where `key` is this or a tuple that holds it."""
        key = plain(key, "uses it as an index")
        return table[key] if type(key) is tuple else lookup(table, key)

    def record_loop(self, body: LoopBody, state: Sequence[Array], limit: int) -> tuple[Array, ...]:
        """`feynkac.arrays.iterate`, on plain values."""
        return iterate(body, plain(list(state), "iterates on it"), limit)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        function = ufunc if method == "__call__" else getattr(ufunc, method)
        return _apply(function, operands, options)

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> Any:
        return _apply(function, operands, options)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.unwrapped(), dtype)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"an array has no attribute {name!r}")
        if name in _METHODS:
            return lambda *operands, **options: getattr(np, name)(self, *operands, **options)
        if name in ("fill", "sort", "put", "partition"):
            method = getattr(np.ndarray, name)
            return lambda *operands, **options: _edit(method, self, operands, options)
        return getattr(self.unwrapped(f"asks for its .{name}"), name)

    def __getitem__(self, key: Any) -> "Affine":
        key = plain(key, "uses it as an index")
        return jointly(lambda layer: layer[key], self)

    def __setitem__(self, key: Any, new: Array) -> None:
        key, new = plain(key, "uses it as an index"), as_array(new)
        if isinstance(new, Affine) and not new.slopes.keys() <= self.slopes.keys():
            new = new.unwrapped("stores x in x_prev, or x_prev in x")
        self.value[key], self.offset[key] = value_of(new), _offset(new)
        for variable, slope in self.slopes.items():
            slope.values[key], slope.marks[key] = slope_of(new, variable)

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator["Affine"]:
        next(iter(self.value), None)  # the tracer refuses a loop over the particles
        return (self[i] for i in range(len(self)))

    def __eq__(self, other: object) -> Any:
        # Laws test their parameters for NaN in this way, which says nothing of the variables.
        return self.offset == self.offset if other is self else np.equal(self, other)  # type: ignore[call-overload]

    def __copy__(self) -> "Affine":
        return self.copy()

    def __deepcopy__(self, memo: Any) -> "Affine":
        return self.copy()


def plain(value: Any, reason: str) -> Any:
    """`value` with each `Affine` in it replaced by its plain values, which fixes its variables."""
    if isinstance(value, Affine):
        return value.unwrapped(reason)
    if type(value) in (list, tuple):
        return type(value)(plain(item, reason) for item in value)
    return value


def variables_of(value: Array) -> list[Variable]:
    """The variables, not yet fixed, on which `value` depends."""
    return value.variables if isinstance(value, Affine) else []


def value_of(operand: Array) -> Array:
    """The values of `operand` with the variables as drawn, which fixes none of them."""
    return operand.value if isinstance(operand, Affine) else operand


def _offset(operand: Array) -> Array:
    return operand.offset if isinstance(operand, Affine) else operand


def slope_of(operand: Array, variable: Variable) -> Slope:
    """The slope of any `operand`, which is 0 if it does not hold the `variable`."""
    if isinstance(operand, Affine) and variable in operand.slopes:
        return operand.slopes[variable]
    value = as_numpy(value_of(operand))
    return Slope(np.zeros_like(value, dtype=float), np.zeros(value.shape))


def jointly(
    function: Callable[..., Array], *operands: Array, for_marks: Callable[..., Array] | None = None
) -> Affine:
    """Apply a `function` that is linear in all its `operands` together."""
    slopes = {}
    for variable in {v: None for each in operands if isinstance(each, Affine) for v in each.slopes}:
        values, marks = zip(*(slope_of(each, variable) for each in operands), strict=True)
        slopes[variable] = Slope(function(*values), (for_marks or function)(*marks))
    return Affine(function(*map(value_of, operands)), function(*map(_offset, operands)), slopes)


def _apply(function: Any, operands: Sequence[Any], options: dict[str, Any]) -> Any:
    """Carry out one of NumPy's functions, of which some operand is an `Affine`."""
    if (out := options.pop("out", None)) is not None:
        (target,) = out if type(out) is tuple else (out,)
        result = _apply(function, operands, {k: v for k, v in options.items() if k != "where"})
        target[...] = np.where(options["where"], result, target) if "where" in options else result
        return target
    if function in _EDITS or getattr(function, "__name__", "") == "at":
        return _edit(function, operands[0], operands[1:], options)
    rule = RULES.get(function)
    is_usual = operands and not any(isinstance(each, Affine) for each in options.values())
    if rule and is_usual and (result := rule(function, *operands, **options)) is not None:
        return result
    reason = f"applies {function.__name__} to it"
    return function(*plain(operands, reason), **{k: plain(v, reason) for k, v in options.items()})


def _edit(function: Any, target: Array, operands: Sequence[Any], options: dict[str, Any]) -> None:
    """Carry out a function that changes its first argument."""
    reason = f"applies {function.__name__} to it"
    edited = plain(target, reason).copy()
    function(edited, *plain(operands, reason), **{k: plain(v, reason) for k, v in options.items()})
    target[...] = edited


def _in_place(ufunc: np.ufunc) -> Callable[[Affine, Any], Array]:
    return lambda self, other: ufunc(self, other, out=self) if self.shape else ufunc(self, other)


def _on_plain_values(apply: Callable[..., Any], reason: str) -> Callable[..., Any]:
    return lambda *operands: apply(*plain(operands, reason))


_ARITHMETIC: dict[str, np.ufunc] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
    "matmul": np.matmul,
    "floordiv": np.floor_divide,
    "mod": np.remainder,
    "pow": np.power,
}
for _name, _ufunc in _ARITHMETIC.items():
    setattr(Affine, f"__{_name}__", lambda self, other, f=_ufunc: f(self, other))
    setattr(Affine, f"__r{_name}__", lambda self, other, f=_ufunc: f(other, self))
    setattr(Affine, f"__i{_name}__", _in_place(_ufunc))
for _name, _ufunc in {"neg": np.negative, "pos": np.positive, "abs": np.absolute}.items():
    setattr(Affine, f"__{_name}__", lambda self, f=_ufunc: f(self))
for _name in ("lt", "le", "gt", "ge", "ne"):
    _reason = "compares it with a number, as a law does to check a scale, a rate or a probability"
    setattr(Affine, f"__{_name}__", _on_plain_values(getattr(operator, _name), _reason))
for _type in (bool, float, int):
    setattr(Affine, f"__{_type.__name__}__", _on_plain_values(_type, "uses it as a plain number"))
