"""Reads one new observation, and the date that a pandas row brings with it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from feynkac.arrays import Floats
from feynkac.errors import DataError
from feynkac.observations.entries import as_number, as_row, is_instance, is_row


def read_row(y: Any, place: str, columns: tuple[Any, ...] | None) -> tuple[Floats, Any]:
    """The values of `y`, shaped ``()`` or ``(p,)``, and its pandas timestamp or `None`."""
    if not is_row(y):
        return np.array(as_number(y, place)), None
    label = None
    if is_instance(y, "pandas", "DataFrame") and len(y) == 1:
        y = y.iloc[0]
    if is_instance(y, "pandas", "Series"):
        is_dated = is_instance(y.index, "pandas", "DatetimeIndex", "PeriodIndex")
        if is_dated and len(y) != 1:
            raise DataError(f"{place} is a series of {len(y)} dates. Pass one step at a time.")
        label = y.index[0] if is_dated else y.name
        # A row whose entries are named like the data's columns may list them in any order.
        if columns and len(set(columns)) == len(y) and set(columns) == set(y.index):
            y = y.loc[list(columns)]
    row = as_row(y, place)
    if row.size == 0 or row.shape[:-1] not in ((), (1,)):
        raise DataError(
            f"{place} has shape {row.shape}. Pass one step at a time: a number, a vector, or None "
            "if it is missing."
        )
    date = label if is_instance(label, "pandas", "Timestamp") else None
    return row.reshape(() if row.size == 1 else -1), date


def with_dates(index: Any, dates: Sequence[str]) -> Any:
    """A pandas `DatetimeIndex`, or `None`, followed by the streamed `dates` in ISO format."""
    import pandas as pd

    if index is None:
        is_zoned = pd.Timestamp(dates[0]).tz is not None
        return pd.to_datetime(list(dates), format="ISO8601", utc=is_zoned)
    streamed = pd.to_datetime(list(dates), format="ISO8601", utc=True).tz_convert(index.tz)
    return index.append(streamed).rename(index.name)


def follows(date: Any, previous: Any, place: str) -> bool:
    """Whether `date` can continue an index that ends at `previous`; an earlier one is refused."""
    previous = type(date)(previous)
    if (date.tz is None) != (previous.tz is None):
        return False
    if date <= previous:
        raise DataError(
            f"{place} is dated {date}, which is not after the last one, {previous}. Pass each "
            "row once, oldest first, or pass its values alone (.to_numpy())."
        )
    return True
