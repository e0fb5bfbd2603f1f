"""Takes the values, the index and the column names out of whatever holds the data."""

import io
import os
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any, NamedTuple

import numpy as np

from feynkac.arrays import Floats
from feynkac.errors import DataError
from feynkac.observations import ordering
from feynkac.observations.entries import DATE_ADVICE, Place, as_floats, is_instance, row_place

_CALENDAR_COLUMNS = ordering.DATE_NAMES | {"quarter", "month"}
_COUNTER_COLUMNS = ordering.TIME_NAMES | {"day", "week", "index"}
_TRANSPOSE = "Pass one row a step: transpose the table with .T."


class Table(NamedTuple):
    """A new array of values, with the labels of its rows and columns where it had any."""

    values: Floats
    labels: Any = None
    columns: tuple[Any, ...] | None = None


def read(data: Any) -> Table:
    """The checked contents of `data`, with values shaped ``(T,)`` or ``(T, p)``, p ≥ 2."""
    values, labels, columns = _unpack(data)
    if values.ndim > 2 or values.shape[1:] == (0,):
        if len(values) or values.ndim > 2:
            raise DataError(
                f"The data has shape {values.shape}, not (T,) or (T, p) with p ≥ 1. Pass one row "
                "a step and one column a component; a table with no columns has often been read "
                "with the wrong sep= or index_col=."
            )
        values = np.empty(0)
    if values.shape[1:] == (1,):
        values = values.reshape(-1)
    if labels is not None:
        ordering.check(labels)
    return Table(values, labels, columns)


def has_gaps(values: Floats, place: Place = row_place, columns: Any = None) -> bool:
    """Whether any value is missing. An infinite one raises a `DataError`."""
    if np.isfinite(values).all():
        return False
    infinite = np.isinf(values)
    if infinite.any():
        row, *rest = np.argwhere(infinite)[0].tolist()
        column = f", column {columns[rest[0]] if columns else rest[0]!r}," if rest else ""
        raise DataError(
            f"{place(row)}{column} is infinite. Look for a logarithm of, or a division by, zero; "
            "use NaN if the value is missing."
        )
    return True


def _unpack(data: Any) -> Table:
    if isinstance(data, np.ndarray) and data.ndim:
        if data.dtype.names:
            return _from_columns(data.dtype.names, [data[name] for name in data.dtype.names])
        return Table(as_floats(data))
    if isinstance(data, list | tuple):
        return Table(as_floats(data))
    if is_instance(data, "pandas", "Series"):
        _refuse_split_numbers([data.name], data.index)
        values = as_floats(_entries(data))
        if data.name is not None and values.ndim == 1:
            _refuse_time_column(data.name, values, is_alone=True)
        return Table(values, data.index.copy(deep=True))
    if is_instance(data, "pandas", "DataFrame"):
        return _from_pandas(data)
    if is_instance(data, "polars", "DataFrame"):
        return _from_columns(data.columns, [column.to_numpy() for column in data.get_columns()])
    if is_instance(data, "xarray", "DataArray", "Dataset"):
        return _from_xarray(data)
    if hasattr(data, "values") and hasattr(data, "dates"):
        return _from_dated(data)
    _refuse_unless_series(data)
    if hasattr(data, "__array__"):
        return _unpack(np.asanyarray(data))
    return Table(as_floats(list(data)))


def _refuse_unless_series(data: Any) -> None:
    if isinstance(data, str | bytes | bytearray | os.PathLike | io.IOBase):
        remedy = "feynkac reads no files or text: load it first, say with pandas.read_csv."
    elif isinstance(data, Mapping):
        remedy = (
            "Pass one of its entries, pandas.Series(data) or pandas.DataFrame(data); or "
            "Panel(data) if its entries are independent series."
        )
    elif isinstance(data, Set):
        remedy = "A set has no order: pass a list, oldest value first."
    elif is_instance(data, "polars", "LazyFrame"):
        remedy = "Call .collect() on it."
    elif hasattr(data, "toarray"):
        remedy = "Call .toarray() on it, and put NaN where a value is missing."
    elif callable(data):
        remedy = "Call it, and pass what it returns."
    elif getattr(data, "shape", None) == () or not (
        isinstance(data, Iterable) or hasattr(data, "__array__")
    ):
        remedy = "Pass one entry a step: [y] for a single observation, or () for none."
    else:
        return
    raise DataError(f"The data must be a series of numbers, not {type(data).__name__}. {remedy}")


def _entries(column: Any) -> np.ndarray:
    """The entries of a pandas column, as numbers where its dtype is numeric."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    return column.to_numpy(dtype=object)


def _from_pandas(frame: Any) -> Table:
    has_dated_columns = frame.shape[1] > 1 and ordering.holds_dates(frame.columns)
    if has_dated_columns and not ordering.holds_dates(frame.index):
        raise DataError(f"The data's dates run along its columns. {_TRANSPOSE}")
    if frame.shape[1] == 0:
        return Table(np.empty(frame.shape))
    _refuse_split_numbers(frame.columns, frame.index)
    table = _from_columns(list(frame.columns), [_entries(column) for _, column in frame.items()])
    return table._replace(labels=frame.index.copy(deep=True))


def _from_columns(names: Sequence[Any], columns: Sequence[np.ndarray]) -> Table:
    converted = [_column(name, column) for name, column in zip(names, columns, strict=True)]
    for name, column in zip(names, converted, strict=True):
        _refuse_time_column(name, column, is_alone=len(names) == 1)
    values = np.ascontiguousarray(np.column_stack(converted)) if converted else np.empty(0)
    return Table(values, None, tuple(names) if values.shape[1:] == (len(names),) else None)


def _column(name: Any, entries: np.ndarray) -> Floats:
    return as_floats(entries, lambda row: f"{row_place(row)}, column {name!r},")


def _refuse_time_column(name: Any, column: Floats, *, is_alone: bool) -> None:
    """Numbers that say when a row was observed must not be taken for an observation."""
    word = ordering.plain_name(name)
    steps = np.diff(column[np.isfinite(column)])
    is_monotone = len(steps) > 1 and bool((steps > 0).all() or (steps < 0).all())
    counts_years = len(steps) > 4 and (abs(steps) == 1).all() and ordering.could_be_years(column)
    # A rising column called "time" that is passed alone holds the times of events.
    is_counter = is_monotone and not is_alone and (counts_years or word in _COUNTER_COLUMNS)
    if word in _CALENDAR_COLUMNS or is_counter:
        raise DataError(
            f"Column {name!r} of the data holds dates or times, not observations. {DATE_ADVICE} "
            "If it is observed, pass a plain array (.to_numpy())."
        )
    if word.startswith("unnamed:") and (is_monotone or np.isnan(column).all()):
        raise DataError(
            f"Column {name!r} of the data has no name and holds row numbers or nothing. Select "
            "the observed columns, or read the file with index_col=0 or usecols=."
        )


def _refuse_split_numbers(names: Iterable[Any], index: Any) -> None:
    """Split at commas, ``2007;1,327`` gives the label ``2007;1`` and the value 327."""
    label = str(index[0]) if len(index) else ""
    for name in names:
        for separator in ";\t":
            if separator in str(name) and separator in label:
                raise DataError(
                    f"Column {name!r} of the data, whose row 0 is labelled {label!r}, was split "
                    f"at its decimal commas. Read the file with sep={separator!r}, decimal=','."
                )


def _from_xarray(data: Any) -> Table:
    if is_instance(data, "xarray", "Dataset"):
        if len(data.sizes) != 1:
            raise DataError(
                f"The Dataset has dimensions {tuple(data.sizes)}, not time alone. Pass one of its "
                "variables, with time as the first dimension."
            )
        return _from_pandas(data.to_dataframe()[list(data.data_vars)])
    if data.ndim == 2 and ordering.plain_name(data.dims[1]) in ordering.TIME_NAMES:
        raise DataError(f"The data's second dimension is {data.dims[1]!r}. {_TRANSPOSE}")
    return _unpack(data.to_pandas() if data.ndim in (1, 2) else data.to_numpy())


def _from_dated(data: Any) -> Table:
    table = _unpack(data.values)
    dates = (
        data.dates.copy() if is_instance(data.dates, "pandas", "Index") else np.array(data.dates)
    )
    if dates.shape != table.values.shape[:1]:
        raise DataError(
            f"The data has {len(table.values)} row(s) but {dates.size} date(s). Give one a row."
        )
    return table._replace(labels=dates)
