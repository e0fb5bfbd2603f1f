"""How each of NumPy's functions is applied to a whole batch of parameter values in one call.

A function that has no rule here is still recorded, and is replayed one value at a time. Every rule
computes a row from that row alone, so a result never depends on the size of the batch.
"""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from feynkac.arrays import Array

ForBatch: TypeAlias = Callable[..., Array]
_signature_of = functools.cache(inspect.signature)


class Blank(NamedTuple):
    """The place, among a call's arguments, of the operand with this number and shape."""

    number: int
    shape: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Call:
    """A call of a NumPy function, with a `Blank` wherever a value depends on the parameters."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    options: dict[str, Any]

    def __call__(self, *operands: Any) -> Any:
        """Fill in the blanks, and call the function."""

        def filled(leaf: Any) -> Any:
            return operands[leaf.number] if type(leaf) is Blank else leaf

        arguments, options = map_leaves(filled, (self.arguments, self.options))
        return self.function(*arguments, **options)


def map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    """Apply `function` to whatever nested lists, tuples and dicts hold."""
    if type(tree) in (list, tuple):
        return type(tree)([map_leaves(function, branch) for branch in tree])
    if type(tree) is dict:
        return {name: map_leaves(function, branch) for name, branch in tree.items()}
    return function(tree)


def leaves(tree: Any) -> list[Any]:
    """Whatever nested lists, tuples and dicts hold."""
    found: list[Any] = []
    map_leaves(found.append, tree)
    return found


def for_batch(call: Call, result: np.ndarray) -> ForBatch | None:
    """The function of the operands' batches that gives the batch of `result`, if there is one."""
    rule = _RULES.get(call.function)
    try:
        return rule and rule(call, result)  # type: ignore[return-value]
    except (TypeError, ValueError, IndexError):  # a rare way of passing the arguments
        return None


def aligned(batch: Array, ndim: int) -> Array:
    """`batch` with new axes after its first, so that each row has `ndim` of them."""
    return batch[(slice(None), *[None] * (ndim + 1 - batch.ndim))]


def _elementwise(call: Call, result: np.ndarray) -> ForBatch | None:
    if any(type(each) in (list, tuple) for each in call.arguments):
        return None
    return lambda *batches: call(*[aligned(batch, result.ndim) for batch in batches])


def _moving(n_arrays: int) -> Callable[[Call, np.ndarray], ForBatch | None]:
    """For a function that only moves the elements of its first arguments, and fills in zeros.

    Calling it on the elements' numbers shows where each of them goes.
    """

    def rule(call: Call, result: np.ndarray) -> ForBatch | None:
        arrays, others = call.arguments[:n_arrays], call.arguments[n_arrays:]
        if any(type(leaf) is Blank for leaf in leaves((others, call.options))):
            return None
        sizes = [math.prod(leaf.shape) for leaf in leaves(arrays) if type(leaf) is Blank]
        firsts, constants = np.cumsum([1, *sizes]), [np.zeros(0, result.dtype)]

        def numbered(leaf: Any) -> np.ndarray:
            if type(leaf) is Blank:
                return firsts[leaf.number] + np.arange(sizes[leaf.number]).reshape(leaf.shape)
            first = firsts[-1] + sum(map(len, constants))
            constants.append(np.ravel(leaf))
            return first + np.arange(np.size(leaf)).reshape(np.shape(leaf))

        sources = np.asarray(call.function(*map_leaves(numbered, arrays), *others, **call.options))
        if sources.dtype.kind != "i":
            return None
        return _gathering(sources - 1, sizes, np.concatenate([*constants, [False]]), result.dtype)

    return rule


def _gathering(
    sources: np.ndarray, sizes: Sequence[int], constants: np.ndarray, dtype: np.dtype
) -> ForBatch:
    """Takes each element from the operands, flattened and joined, followed by `constants`."""
    is_from_first = bool(((sources >= 0) & (sources < sizes[0])).all())
    if is_from_first and np.array_equal(sources.ravel(), np.arange(sizes[0])):
        return lambda batch, *_: batch.reshape(len(batch), *sources.shape).astype(dtype, copy=False)

    def gather(*batches: Array) -> Array:
        n = len(batches[0])
        parts = [batch.reshape(n, size) for batch, size in zip(batches, sizes, strict=True)]
        if not is_from_first:
            parts = [np.concatenate([*parts, constants[None].repeat(n, axis=0)], 1)]
        return parts[0].take(sources, axis=1).astype(dtype, copy=False)

    return gather


def _along_axes(call: Call, result: np.ndarray) -> ForBatch | None:
    """For a function that works along the `axis` of its one array, or on all of it."""
    bound = _signature_of(call.function).bind(*call.arguments, **call.options)
    (_, array), *others = bound.arguments.items()
    if type(array) is not Blank or any(type(leaf) is Blank for leaf in leaves(others)):
        return None
    options, ndim = dict(others), len(array.shape)
    axis = options.pop("axis", bound.signature.parameters["axis"].default)
    shape = (math.prod(array.shape),) if axis is None else array.shape
    axis = 1 if axis is None else map_leaves(lambda each: each % ndim + 1, axis)

    def apply(batch: Array) -> Array:
        found = call.function(batch.reshape(len(batch), *shape), axis=axis, **options)
        return found.reshape(len(batch), *result.shape)

    return apply


def _of_matrices(call: Call, result: np.ndarray) -> ForBatch | None:
    """For a function of one matrix, which NumPy applies to each in a stack."""
    return call if type(call.arguments[0]) is Blank and len(call.arguments) == 1 else None


def _of_two_matrices(call: Call, result: np.ndarray) -> ForBatch | None:
    """For products and solutions, where a vector counts as a row or a column."""
    shapes = [each.shape if type(each) is Blank else np.shape(each) for each in call.arguments]
    if call.options or min(map(len, shapes)) == 0:
        return None
    if call.function is np.dot and max(map(len, shapes)) > 2:
        return None
    function = np.matmul if call.function is np.dot else call.function
    ndim = max(2, *map(len, shapes))

    def apply(*batches: Array) -> Array:
        a, b = (
            batches[each.number] if type(each) is Blank else np.asarray(each)[None]
            for each in call.arguments
        )
        found = function(aligned(a, ndim), aligned(b[..., None] if b.ndim == 2 else b, ndim))
        return found.reshape(len(batches[0]), *result.shape)

    return apply


def _einsum(call: Call, result: np.ndarray) -> ForBatch | None:
    subscripts, *arrays = call.arguments
    inputs, arrow, output = subscripts.partition("->")
    if not arrow or "Z" in subscripts or call.options:
        return None
    terms = zip(inputs.split(","), arrays, strict=True)
    inputs = ",".join("Z" * (type(array) is Blank) + term for term, array in terms)
    return Call(np.einsum, (f"{inputs}->Z{output}", *arrays), {})


def _named(module: Any, names: str, rule: Any) -> dict[Any, Any]:
    return {getattr(module, name): rule for name in names.split()}


def get_item(array: Any, key: Any) -> Any:
    """``array[key]``."""
    return np.asarray(array)[key]


def eigenvalues(matrix: Any) -> Any:
    """The first result of `numpy.linalg.eigh`."""
    return np.linalg.eigh(matrix)[0]


def eigenvectors(matrix: Any) -> Any:
    """The second result of `numpy.linalg.eigh`."""
    return np.linalg.eigh(matrix)[1]


_RULES: dict[Any, Callable[[Call, np.ndarray], ForBatch | None]] = {
    **_named(np, "where clip round around nan_to_num isposinf isneginf isclose", _elementwise),
    **_named(np, "reshape ravel squeeze expand_dims transpose matrix_transpose copy", _moving(1)),
    **_named(np, "moveaxis swapaxes broadcast_to atleast_1d atleast_2d take delete", _moving(1)),
    **_named(np, "stack column_stack concatenate hstack vstack dstack block", _moving(1)),
    **_named(
        np, "flip fliplr flipud roll tile repeat diag diagflat diagonal tril triu", _moving(1)
    ),
    get_item: _moving(1),
    np.append: _moving(2),
    **_named(np, "sum prod max min amax amin mean var std any all count_nonzero", _along_axes),
    **_named(np, "cumsum cumprod diff sort argsort argmax argmin", _along_axes),
    **_named(np.linalg, "cholesky inv det eigvals eigvalsh", _of_matrices),
    **dict.fromkeys((eigenvalues, eigenvectors), _of_matrices),
    **dict.fromkeys((np.matmul, np.dot, np.linalg.solve), _of_two_matrices),
    np.einsum: _einsum,
}
