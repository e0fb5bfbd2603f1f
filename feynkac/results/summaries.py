"""The store of what a run collects at each step."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

_NUMERIC = "biufc"
_SCALARS: dict[np.dtype, tuple[type, ...]] = {
    np.dtype(float): (float, np.float64),
    np.dtype(bool): (bool, np.bool_),
    np.dtype(np.int64): (np.int64,),
}


class Summaries:
    """Values by name, one row a step, added in order.

    Writing a row again replaces it and drops those after it, as befits a step that was rolled
    back. An array that `read` has handed out never changes.

    Examples
    --------
    >>> summaries = Summaries()
    >>> summaries.write(0, {"count": 1})
    >>> summaries.write(1, {"count": 2.5, "late": 7})
    >>> summaries.read(2)
    {'count': array([1. , 2.5]), 'late': array([nan,  7.])}
    """

    def __init__(self) -> None:
        self._columns: dict[str, _Column] = {}
        self._n_rows = 0

    def write(self, t: int, values: Mapping[str, Any]) -> None:
        """Store a copy of `values` as row `t`."""
        self._begin(t, t + 1)
        for name, value in values.items():
            column = self._columns.get(name)
            if (
                column is not None
                and (type(value) in column.scalars or column.has_rows_like(value))
                and t == column.n_filled < len(column.array)
            ):
                column.array[t], column.n_filled = value, t + 1
            else:
                self._put(name, t, _one_row(value))

    def write_block(self, start: int, values: Mapping[str, np.ndarray]) -> None:
        """Store a copy of many rows, the first of them as row `start`."""
        self._begin(start, start + max(map(len, values.values()), default=0))
        for name, rows in values.items():
            block = np.asarray(rows)
            if len(block):
                self._put(name, start, block if block.dtype.kind in _NUMERIC else _boxed(block))

    def read(self, n_steps: int) -> dict[str, np.ndarray]:
        """Read-only views of the first `n_steps` rows, with NaN where a name was absent."""
        self._n_rows = max(self._n_rows, n_steps)
        columns = self._columns.items()
        return {name: column.view(n_steps) for name, column in columns if column.first < n_steps}

    def snapshot(self, n_steps: int) -> dict[str, np.ndarray]:
        """What a checkpoint keeps of the first `n_steps` rows."""
        return self.read(n_steps)

    @classmethod
    def from_snapshot(cls, snapshot: Mapping[str, np.ndarray]) -> Self:
        """The store that `snapshot` was taken from."""
        summaries = cls()
        summaries.write_block(0, snapshot)
        return summaries

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_snapshot, (self.snapshot(self._n_rows),)

    def _begin(self, start: int, stop: int) -> None:
        if start < self._n_rows:
            self._columns = {name: c for name, c in self._columns.items() if c.first < start}
            for column in self._columns.values():
                column.truncate(start)
        self._n_rows = stop

    def _put(self, name: str, start: int, block: np.ndarray) -> None:
        if name not in self._columns:
            self._columns[name] = _Column(start, block)
        self._columns[name].put(start, block)


class _Column:
    """The rows of one name, in an array with room to grow."""

    __slots__ = ("array", "first", "n_filled", "n_shown", "scalars")

    def __init__(self, first: int, like: np.ndarray) -> None:
        self.array = np.empty((0, *like.shape[1:]), like.dtype)
        self.first, self.n_filled, self.n_shown = first, 0, 0
        self.scalars: tuple[type, ...] = ()
        """The types of number that the array takes as they are."""

    def has_rows_like(self, value: object) -> bool:
        array = self.array
        return (
            type(value) is np.ndarray
            and value.dtype == array.dtype != object
            and value.shape == array.shape[1:]
        )

    def put(self, start: int, block: np.ndarray) -> None:
        self._pad(start)
        array, stop = self.array, start + len(block)
        if block.shape[1:] != array.shape[1:] or (block.dtype == object) != (array.dtype == object):
            array = array if array.dtype == object else _boxed(array[:start])
            block = block if block.dtype == object else _boxed(block)
        if stop > len(array) or block.dtype != array.dtype:
            dtype = np.promote_types(array.dtype, block.dtype)
            if stop > len(array) or dtype != array.dtype:
                grown = np.empty((max(stop, 2 * start, 16), *array.shape[1:]), dtype)
                grown[:start] = array[:start]
                array = grown
        array[start:stop] = block
        self.scalars = ()
        self.array, self.n_filled = array, stop
        self.scalars = _SCALARS.get(array.dtype, ()) if array.ndim == 1 else ()

    def truncate(self, n_rows: int) -> None:
        if n_rows < self.n_shown:
            self.array, self.n_shown = self.array.copy(), 0
        self.n_filled = min(self.n_filled, n_rows)

    def view(self, n_rows: int) -> np.ndarray:
        self._pad(n_rows)
        self.n_shown = max(self.n_shown, n_rows)
        view = self.array[:n_rows]
        view.flags.writeable = False
        return view

    def _pad(self, n_rows: int) -> None:
        if self.n_filled < n_rows:
            dtype = self.array.dtype if self.array.dtype.kind in "fcO" else np.float64
            shape = (n_rows - self.n_filled, *self.array.shape[1:])
            self.put(self.n_filled, np.full(shape, np.nan, dtype))


def _one_row(value: Any) -> np.ndarray:
    if type(value) is not np.ndarray and isinstance(value, np.ma.MaskedArray):
        value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):  # a ragged list
        return _boxed([value])
    return array[None] if array.dtype.kind in _NUMERIC else _boxed([value])


def _boxed(rows: Any) -> np.ndarray:
    """An object array with a copy of each row."""
    boxes = np.empty(len(rows), dtype=object)
    for t, row in enumerate(rows):
        try:
            boxes[t] = box = copy.deepcopy(row)
        except (TypeError, copy.Error):  # an open file or a lock cannot be copied
            boxes[t] = row
        else:
            if isinstance(box, np.ndarray):
                box.flags.writeable = False
    return boxes
