"""Stand-ins for a model's learned parameters, and for all that is computed from them alone.

A term knows its place in the recipe and its value for the trace's example. So shapes, types and
errors are NumPy's own, and an ``if`` can be answered at once; the answer becomes a guard.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import numpy as np

from feynkac.arrays import Array, LoopBody, StandIn, as_array, is_traced, iterate_eagerly
from feynkac.engines.compiled.parameters import batching
from feynkac.engines.compiled.parameters.batching import Blank, Call, leaves, map_leaves
from feynkac.engines.compiled.parameters.recipes import PARAMETERS, Operation, Trace, frozen
from feynkac.engines.compiled.signatures import parameters_of
from feynkac.errors import FeynkacError

_PLAIN = (float, int, bool)
_DTYPES = frozenset(map(np.dtype, (float, np.int64, bool, complex)))
_LARGEST_EXACT_INTEGER = 2.0**53
_STORE = "a parameter is stored into an array, or an array of them is changed in place"
_METHODS = frozenset(
    "all any argmax argmin argsort cumprod cumsum diagonal dot max mean min prod ravel "  # noqa: SIM905
    "repeat round squeeze std sum swapaxes take trace var".split()
)


class Term(StandIn):
    """A value that depends on the parameters. This class itself stands for a Python number."""

    __slots__ = ("example", "position", "trace")

    def __init__(self, trace: Trace, position: int, example: Any) -> None:
        self.trace, self.position, self.example = trace, position, example

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # isinstance() comes here. The type is the same for every value, so the answer is true.
        return type(self.example)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if _has_other_stand_ins(operands):
            return NotImplemented
        if "out" in options or method == "at":
            self.trace.give_up(_STORE)
        if method != "__call__" or options or ufunc.signature or ufunc.nout > 1:
            function = ufunc if method == "__call__" else getattr(ufunc, method)
            return _call(self.trace, function, operands, options)
        return _elementwise(self.trace, ufunc, ufunc, operands)

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> Any:
        if _has_other_stand_ins((operands, options)):
            return NotImplemented
        if function in _MUTATING or _has_out(function, operands, options):
            self.trace.give_up(_STORE)
        if function in _WITHOUT_VALUES:
            operands, options = map_leaves(example_of, (operands, options))
            return function(*operands, **options)
        if function in _REWRITTEN and not options:
            return _REWRITTEN[function](*operands)
        return _call(self.trace, function, operands, options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if not hasattr(self.example, name):
            if type(ufunc := getattr(np, name, None)) is np.ufunc:
                # np.exp and its kin ask this of each element of np.array([a, b]).
                return lambda *others: ufunc(self, *others)
            return getattr(self.example, name)
        if name in ("shape", "ndim", "size", "dtype", "flags"):
            return getattr(self.example, name)
        if name in _METHODS:
            return lambda *operands, **options: getattr(np, name)(self, *operands, **options)
        return self.trace.give_up(f".{name} is asked of a parameter")

    def __bool__(self) -> bool:
        answer = bool(self.example)
        truth: Any = self if np.result_type(self.example) == np.bool_ else np.not_equal(self, 0)
        self.trace.guards[(truth.all() if np.ndim(self.example) else truth).position] = answer
        return answer

    def __int__(self) -> int:
        whole: Any = np.trunc(self) if np.absolute(self) < 2**53 else self._lost()
        return int(whole.astype(np.int64).settled())

    def __index__(self) -> int:
        operator.index(self.example)  # only an integer may be one
        return int(self.settled())

    def __hash__(self) -> int:
        return hash(self.settled("a parameter is used as a key"))

    def __float__(self) -> float:
        return float(
            self.settled(
                "a parameter is turned into a plain number, as by float(), the math module, "
                "scipy.linalg or a store into an array"
            )
        )

    def __format__(self, specification: str) -> str:
        return format(self.settled("a parameter is written as text"), specification)

    def __str__(self) -> str:
        return format(self)

    def __repr__(self) -> str:
        return repr(self.settled("a parameter is written as text"))

    def __round__(self, digits: int | None = None) -> Any:
        if digits is None:
            return int(np.rint(self))
        return round(self.settled("a parameter is rounded by round(); use np.round"), digits)

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return self // other, self % other

    def __copy__(self) -> "Term":
        return self

    def __deepcopy__(self, memo: Any) -> "Term":
        return self

    def __reduce_ex__(self, protocol: Any) -> NoReturn:
        self._lost()

    def settled(self, use: str = "a parameter is used as a plain number") -> Any:
        """The plain value, under a guard. A real number has too many values for that."""
        if np.result_type(self.example).kind not in "ib":
            self.trace.give_up(use)
        bool(np.all(np.equal(self, self.example)))
        return self.example

    def as_numpy(self) -> "Term":
        """The same value as a NumPy scalar or array."""
        return _term(self.trace, self.position, np.asarray(self.example)[()])

    def record_check(self, message: str, error: type[FeynkacError]) -> None:
        """Raise `error` unless this condition holds. Values that differ in that part ways."""
        if not np.all(self):
            raise error(f"{message}.")

    def index_into(self, table: Array, key: Any) -> Array:
        """``table[key]``, with a guard on each parameter in `key`."""
        return table[plain(key)]

    def record_loop(
        self, body: LoopBody, state: Sequence[Array], limit: Array
    ) -> tuple[Array, ...]:
        """Record `feynkac.arrays.iterate` pass by pass, unless it belongs in the kernel."""
        for item in state:
            if _has_other_stand_ins(item):
                return item.record_loop(body, state, limit)
        return iterate_eagerly(body, state, limit)

    def _lost(self) -> NoReturn:
        self.trace.give_up("a parameter is used as a plain number")


class NumpyTerm(Term):
    """Stands for a NumPy scalar."""

    __slots__ = ()
    __iter__: Any = None

    T = property(lambda self: np.transpose(self))

    def __getitem__(self, key: Any) -> Any:
        for part in key if type(key) is tuple else (key,):
            if is_traced(part):
                return part.index_into(self, key)
        return _call(self.trace, batching.get_item, (self, key), {})

    def astype(self, dtype: Any, order: str = "K", **_: Any) -> Any:
        """As `numpy.ndarray.astype`."""
        if np.dtype(dtype) == self.example.dtype:
            return self
        return _elementwise(self.trace, _CASTS.get(np.dtype(dtype)) or self._lost(), None, [self])

    def clip(self, min: Any = None, max: Any = None, *others: Any, **options: Any) -> Any:
        """As `numpy.ndarray.clip`."""
        return np.clip(self, min, max, *others, **options)

    def reshape(self, *shape: Any) -> Any:
        """As `numpy.ndarray.reshape`."""
        return np.reshape(self, shape[0] if len(shape) == 1 else shape)  # type: ignore[call-overload]

    def transpose(self, *axes: Any) -> Any:
        """As `numpy.ndarray.transpose`."""
        return np.transpose(self, axes[0] if len(axes) == 1 else axes or None)  # type: ignore[call-overload]

    def flatten(self) -> Any:
        """As `numpy.ndarray.flatten`."""
        return self.reshape(-1)

    def copy(self) -> "NumpyTerm":
        """A term never changes, so it is its own copy."""
        return self

    def setflags(self, **_: Any) -> None:
        """A term is read-only already."""

    def item(self) -> Any:
        """The one element, as a Python number."""
        value, single = self.example.item(), self.reshape(()) if self.example.ndim else self
        return bool(single) if type(value) is bool else Term(self.trace, single.position, value)

    def tolist(self) -> Any:
        """The elements as nested lists of Python numbers."""
        return [row.tolist() for row in self] if self.example.ndim else self.item()


class ArrayTerm(NumpyTerm):
    """Stands for a NumPy array."""

    __slots__ = ()
    __hash__: Any = None

    mT = property(lambda self: np.swapaxes(self, -1, -2))

    def __len__(self) -> int:
        return len(self.example)

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    def __setitem__(self, key: Any, value: Any) -> NoReturn:
        self.trace.give_up(_STORE)

    def __matmul__(self, other: Any) -> Any:
        return np.matmul(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return np.matmul(other, self)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if self.example.dtype.kind in "ib" or dtype not in (None, object):
            use = "an array of parameters is copied into a plain array, as by np.asarray(a, float)"
            return np.array(self.settled(use), dtype)
        elements = np.fromiter(self.reshape(-1), object, self.example.size)
        return elements.reshape(self.example.shape)


def parameter_vector(trace: Trace) -> Term:
    """The term for the vector of all the learned parameters."""
    return _term(trace, PARAMETERS, trace.example)


def is_term(value: object) -> bool:
    """Whether `value` depends on the parameters and on nothing else."""
    return issubclass(type(value), Term)


def example_of(value: Any) -> Any:
    """A term's value for the trace's example. Anything else passes."""
    return value.example if is_term(value) else value


def plain(index: Any) -> Any:
    """An index, an axis or the like, with each term in it settled under a guard."""
    return map_leaves(lambda part: part.settled() if is_term(part) else part, index)


def _term(trace: Trace, position: int, example: Any) -> Term:
    if type(example) in _PLAIN:
        return Term(trace, position, example)
    if isinstance(example, np.generic):
        return NumpyTerm(trace, position, example)
    example = np.array(example, order="C")
    example.flags.writeable = False
    return ArrayTerm(trace, position, example)


def _has_other_stand_ins(tree: Any) -> bool:
    """Whether particles or time are involved, which makes the operation part of a kernel."""
    return any(is_traced(leaf) and not is_term(leaf) for leaf in leaves(tree))


def _has_out(function: Any, operands: Sequence[Any], options: dict[str, Any]) -> bool:
    """Whether the call names an array for its result, by keyword or by position."""
    given = dict(zip(_positional_names(function), operands, strict=False)) | options
    return given.get("out") is not None


@functools.cache
def _positional_names(function: Any) -> list[str]:
    parameters = parameters_of(function)
    return [each.name for each in parameters if each.kind <= each.POSITIONAL_OR_KEYWORD]


def _is_numeric(value: Any) -> bool:
    if type(value) in _PLAIN:
        return type(value) is not int or abs(value) < _LARGEST_EXACT_INTEGER
    is_array = isinstance(value, np.ndarray | np.generic) and not np.ma.isMaskedArray(value)
    return is_array and value.dtype in _DTYPES and not isinstance(value, np.matrix)


def _needs_weak_types(operands: Sequence[Any]) -> bool:
    """Whether a Python number among these would give something else as a float64 or an int64."""
    examples = list(map(example_of, operands))
    if all(type(each) is int for each in examples):
        return max(map(abs, examples)) >= 2**63
    return any(getattr(each, "dtype", None) in (np.float16, np.float32) for each in examples)


def _adopted(trace: Trace, value: Any) -> Any:
    """An argument as the recipe may keep it: a term of this trace, or a private copy."""
    if is_term(value):
        return value if value.trace is trace else trace.give_up("a value from another call is kept")
    if isinstance(value, np.ndarray):
        return as_array(np.asarray(value)) if value.dtype == object else value.copy()
    return value


def _tried(trace: Trace, function: Callable[..., Any], operands: Sequence[Any]) -> Any:
    """The result for the example."""
    try:
        return function(*map(example_of, operands))
    except Exception:
        trace.spoil()


def _elementwise(trace: Trace, for_one: Any, for_batch: Any, given: Sequence[Any]) -> Any:
    """Record a function that treats each element alone, and cannot fail for a batch."""
    operands = [_adopted(trace, as_array(operand)) for operand in given]
    result = _tried(trace, for_one, operands)
    if type(result) is complex:
        trace.spoil()
    if not _is_numeric(result):
        trace.give_up(f"a parameter is turned into a {type(result).__name__} of another type")
    if any(type(operand) is Term for operand in operands) and _needs_weak_types(operands):
        trace.give_up("a parameter meets float32 or a huge integer, where a batch would differ")
    positions = tuple([_aligned(trace, operand, np.ndim(result)) for operand in operands])
    for_batch = for_batch or for_one
    if for_batch in (np.power, operator.pow) and np.result_type(result).kind == "i":
        return _call(trace, for_one, operands, {})  # an integer's negative power is an error
    position = trace.add((for_batch, positions), lambda: Operation(for_batch, positions))
    return _term(trace, position, result)


def _aligned(trace: Trace, operand: Any, ndim: int) -> int:
    """The position of a constant, or of a batch whose rows broadcast to `ndim` axes."""
    if not is_term(operand):
        return trace.add(("constant", frozen(operand)), lambda: Operation(lambda: operand, ()))
    if np.ndim(operand.example) == ndim:
        return operand.position
    widen = Operation(lambda batch: batching.aligned(batch, ndim), (operand.position,))
    return trace.add(("aligned", operand.position, ndim), lambda: widen)


def _call(trace: Trace, function: Any, arguments: Sequence[Any], options: dict[str, Any]) -> Any:
    """Record any function of NumPy's that leaves its arguments as they are."""
    terms: list[Term] = []

    def blanked(leaf: Any) -> Any:
        if not is_term(leaf := _adopted(trace, leaf)):
            return leaf
        terms.append(leaf)
        return Blank(len(terms) - 1, np.shape(leaf.example))

    call = Call(function, *map_leaves(blanked, (tuple(arguments), options)))
    result = _tried(trace, call, terms)
    if not isinstance(result, tuple | list):
        return _recorded(trace, call, terms, result, None)
    parts = [_recorded(trace, call, terms, part, i) for i, part in enumerate(result)]
    return type(result)(*parts) if hasattr(result, "_fields") else type(result)(parts)


def _recorded(trace: Trace, call: Call, terms: list[Term], result: Any, part: int | None) -> Any:
    """The term for the `result` of `call`, or for one `part` of a tuple of results."""
    if not _is_numeric(result):
        trace.give_up(f"{call.function.__name__} gives something other than float64 or int64")
    like, positions = np.array(result), tuple([term.position for term in terms])

    def operation() -> Operation:
        for_one = call if part is None else lambda *operands: call(*operands)[part]
        rule = batching.for_batch(call, like) if part is None else None
        return Operation(rule if _agrees(rule, terms, like) else None, positions, for_one, like)

    key = (
        call.function,
        frozen([call.arguments, call.options]),
        positions,
        part,
        like.shape,
        like.dtype,
    )
    term = _term(trace, trace.add(key, operation), result)
    return bool(term) if type(result) is bool else term


def _agrees(rule: Any, terms: list[Term], wanted: np.ndarray) -> bool:
    """Whether a rule for batches reproduces the example, which catches arguments it overlooks."""
    try:
        found = rule(*[np.array([term.example] * 2) for term in terms])
    except Exception:
        return False
    if found.shape != (2, *wanted.shape):
        return False
    return bool((found == wanted).all()) or np.allclose(found, wanted, 1e-12, 0, True)


def _operator(apply: Callable[..., Any], *, reflected: bool = False) -> Callable[..., Any]:
    def method(self: Term, *others: Any) -> Any:
        operands = (*others, self) if reflected else (self, *others)
        examples = list(map(example_of, operands))
        is_plain = all(type(each) in _PLAIN for each in examples)
        if _has_other_stand_ins(others) or not all(_suits(self, other) for other in others):
            return NotImplemented
        # Scalars are raised to a power by the C library, and arrays by vector code.
        is_scalar_power = apply is operator.pow and all(map(np.isscalar, examples))
        is_real = any(isinstance(each, float) for each in examples)
        if is_plain and is_scalar_power and not is_real:
            is_real = bool(
                np.less(operands[1], 0)
            )  # a negative power of Python's integer is a float
        for_batch = np.float_power if is_scalar_power and is_real else apply
        result = _elementwise(self.trace, apply, for_batch, operands)
        return _as_python_does(result, apply, operands) if is_plain else result

    return method


def _suits(term: Term, other: Any) -> bool:
    """Whether an operator between the two does arithmetic, unlike ``[0] * k``."""
    if type(other) in (list, tuple):
        return type(term) is ArrayTerm
    return type(example_of(other)) in _PLAIN or isinstance(other, np.ndarray | np.generic)


def _as_python_does(result: Term, apply: Callable[..., Any], operands: Sequence[Any]) -> Any:
    """Where Python's numbers would raise or grow and NumPy's would not, the trace does not hold."""
    if type(result.example) is bool:
        return bool(result)  # Python's bools add and invert as integers
    if type(result.example) is int and apply in _ON_FLOATS:
        is_usual = abs(_ON_FLOATS[apply](*[np.multiply(each, 1.0) for each in operands])) < 2.0**53
    elif apply in (operator.truediv, operator.floordiv, operator.mod, operator.pow):
        is_usual = np.isfinite(result)
    else:
        return result
    return result if is_usual else result.trace.spoil()


def _outer(a: Any, b: Any) -> Any:
    return np.ravel(a)[:, None] * np.ravel(b)


def _kron(a: Any, b: Any) -> Any:
    if np.ndim(a) != 2 or np.ndim(b) != 2:
        return _call((a if is_term(a) else b).trace, np.kron, (a, b), {})
    a, b = as_array(a), as_array(b)
    return (a[:, None, :, None] * b[None, :, None, :]).reshape(len(a) * len(b), -1)


def _broadcast_arrays(*arrays: Any) -> tuple[Any, ...]:
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    return tuple(np.broadcast_to(array, shape) for array in arrays)


def _eigh(matrix: Term) -> Any:
    parts = batching.eigenvalues, batching.eigenvectors
    return _EighResult(*[_call(matrix.trace, part, (matrix,), {}) for part in parts])


_EighResult = type(np.linalg.eigh(np.eye(1)))
_CASTS = {dtype: operator.methodcaller("astype", dtype) for dtype in _DTYPES}
_WITHOUT_VALUES = {np.shape, np.ndim, np.size, np.result_type, np.iscomplexobj, np.isrealobj}
_WITHOUT_VALUES |= {np.zeros_like, np.ones_like, np.empty_like}
_MUTATING = {np.copyto, np.put, np.place, np.putmask, np.put_along_axis, np.fill_diagonal}
_MUTATING |= {np.save, np.savetxt, np.savez, np.savez_compressed}
_REWRITTEN: dict[Any, Callable[..., Any]] = {
    np.outer: _outer,
    np.kron: _kron,
    np.broadcast_arrays: _broadcast_arrays,
    np.linalg.eigh: _eigh,
}
_ON_FLOATS: dict[Any, np.ufunc] = {
    operator.add: np.add,
    operator.sub: np.subtract,
    operator.mul: np.multiply,
    operator.floordiv: np.floor_divide,
    operator.mod: np.remainder,
    operator.pow: np.power,
}

for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"):
    _function = getattr(operator, _name, None) or getattr(operator, f"{_name}_")
    setattr(Term, f"__{_name}__", _operator(_function))
    setattr(Term, f"__r{_name}__", _operator(_function, reflected=True))
    setattr(ArrayTerm, f"__i{_name}__", lambda self, _: self.trace.give_up(_STORE))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "pos", "abs", "invert"):
    setattr(Term, f"__{_name}__", _operator(getattr(operator, _name)))
