"""Turns arrays, sequences and their entries into floats, and refuses what is not a number."""

import datetime
import decimal
import math
import numbers
import re
import sys
from collections.abc import Callable, Mapping, Sequence, Set
from typing import Any, TypeAlias

import numpy as np

from feynkac.arrays import Floats
from feynkac.errors import DataError

Place: TypeAlias = Callable[[int], str]
"""Names the entry at a position, for an error message."""

DATE_ADVICE = (
    "Pass only the observed values; in pandas, make the dates the index "
    "(read_csv(..., index_col=0, parse_dates=True), or set_index)."
)
_PLAIN_NUMBERS = frozenset({float, int, bool, np.float64, np.float32, np.int64})
_DATE_TEXT = re.compile(
    r"\d{4}([-/.])\d\d?\1\d|\d\d?([-/.])\w{1,9}\2(\d\d|\d{4})\b|\d{4}(-\d\d$|[- ]?Q[1-4])"
)


def is_instance(value: Any, package: str, *names: str) -> bool:
    """`isinstance` for the classes of an optional package, without importing it."""
    module = sys.modules.get(package)
    return module is not None and isinstance(value, tuple(getattr(module, n, ()) for n in names))


def row_place(row: int) -> str:
    """The place of a row of the data."""
    return f"Row {row} of the data"


def as_floats(items: Any, place: Place = row_place) -> Floats:
    """A new float64 array, with NaN for what is missing, from an array or a sequence."""
    if not isinstance(items, np.ndarray):
        return _from_sequence(items, place)
    if items.dtype.kind in "biuf":
        floats = np.array(items, dtype=np.float64, order="C")
        if type(items) is not np.ndarray and np.ma.is_masked(items):
            floats[np.ma.getmaskarray(items)] = np.nan
        return floats
    if items.size == 0:
        return np.empty(items.shape)
    return _from_sequence(list(np.asarray(items) if type(items) is np.matrix else items), place)


def is_row(item: Any) -> bool:
    """Whether `item` holds several entries."""
    if isinstance(item, str | bytes | Mapping | Set | np.generic):
        return False
    return isinstance(item, Sequence) or len(getattr(item, "shape", ())) > 0


def as_row(item: Any, place: str) -> Floats:
    """The entries of one row."""
    if not isinstance(item, Sequence):
        item = np.asanyarray(item)
    return as_floats(item, lambda column: f"{place}, column {column},")


def as_number(item: Any, place: str) -> float:
    """One entry."""
    if _is_missing(item):
        return math.nan
    if isinstance(item, np.timedelta64 | datetime.timedelta):
        raise DataError(f"{place} is a duration ({item}). Divide it by a unit to get a number.")
    if isinstance(item, numbers.Real | decimal.Decimal | np.bool_):
        try:
            return float(item)
        except (OverflowError, ValueError):
            raise DataError(f"{place} does not fit in a float. Rescale the data.") from None
    if getattr(item, "shape", None) == () and not isinstance(item, np.generic):
        return as_number(np.asanyarray(item)[()], place)
    raise DataError(f"{place} {_fault(item)}")


def _from_sequence(items: Sequence[Any], place: Place) -> Floats:
    if _PLAIN_NUMBERS.issuperset(map(type, items)):
        try:
            return np.array(items, dtype=np.float64)
        except OverflowError:
            pass  # The entry is named below.
    if any(map(is_row, items)):
        return _from_rows(items, place)
    # One stray word makes a file reader keep a whole column as text; that word is the cause.
    for position, item in enumerate(items):
        if isinstance(item, str) and not _spells_number(item):
            as_number(item, place(position))
    return np.array([as_number(item, place(i)) for i, item in enumerate(items)])


def _from_rows(items: Sequence[Any], place: Place) -> Floats:
    rows = [
        as_row(item, place(i)) if is_row(item) else np.array([as_number(item, place(i))])
        for i, item in enumerate(items)
    ]
    first = next(i for i, item in enumerate(items) if is_row(item))
    table = np.empty((len(rows), *rows[first].shape))
    for i, row in enumerate(rows):
        is_gap = not is_row(items[i]) and np.isnan(row[0])
        if row.shape != rows[first].shape and not is_gap:
            raise DataError(
                f"{place(i)} has {row.size} value(s), but row {first} has {rows[first].size}. "
                "Give every row the same length, with None or NaN for a missing value."
            )
        table[i] = row
    return table


def _is_missing(item: Any) -> bool:
    return item is None or type(item).__name__ in ("NAType", "NaTType", "MaskedConstant")


def _spells_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _fault(item: Any) -> str:
    """What is wrong with an entry that is not a number, and the remedy."""
    if isinstance(item, str | bytes):
        text = item.decode(errors="replace") if isinstance(item, bytes) else str(item)
        if _DATE_TEXT.match(text.strip()) and not re.search("[;\t]", text):
            return f"is a date ({text!r}), not a number. {DATE_ADVICE}"
        return (
            f"is text ({text[:60]!r}), not a number. Convert it, with None or NaN for a missing "
            "value; pandas.read_csv has sep=, decimal=, thousands=, na_values= and skiprows=."
        )
    if isinstance(item, datetime.date | datetime.time | np.datetime64) or is_instance(
        item, "pandas", "Period"
    ):
        return f"is a date ({item}), not a number. {DATE_ADVICE}"
    if isinstance(item, numbers.Complex):
        return f"is complex ({item}). Pass the real and imaginary parts as two columns."
    return f"is a {type(item).__name__}, not a number. Pass numbers, with None or NaN for a gap."
