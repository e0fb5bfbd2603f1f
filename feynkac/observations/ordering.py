"""Decides whether an index is time, and if it is, checks that it runs forwards.

Any other index (names, row numbers after a filter or a sort) says nothing about order.
"""

from typing import Any

import numpy as np

from feynkac.errors import DataError, warn
from feynkac.observations import date_text

DATE_NAMES = frozenset({"year", "years", "yr", "date", "dates", "datetime", "timestamp"})
TIME_NAMES = DATE_NAMES | {"time", "t", "period", "time_period"}
_FIRST_YEAR, _LAST_YEAR = 1600, 2200
_UNIT_NAMES = frozenset(
    {"unit", "id", "subject", "patient", "individual", "participant", "replicate", "series"}
    | {"site", "town", "city", "region", "country", "firm", "entity", "group"}
)
_NOT_TIME = "If the index is not time, pass the values alone (.to_numpy())."


def plain_name(name: Any) -> str:
    """The name of a column or an index without case, padding or a byte-order mark."""
    return str(name).strip("\ufeff\"' \t\xa0").lower()


def could_be_years(numbers: np.ndarray) -> bool:
    """Whether all the `numbers` that are not NaN lie in the range of calendar years."""
    return not ((numbers < _FIRST_YEAR) | (numbers > _LAST_YEAR)).any()


def could_be_packed_dates(numbers: np.ndarray) -> bool:
    """Whether all the `numbers` read as yyyymm, or all as yyyymmdd."""
    return any(
        could_be_years(months // 100) and bool(((months % 100 >= 1) & (months % 100 <= 12)).all())
        for months in (numbers, numbers // 100)
    )


def holds_dates(index: Any) -> bool:
    """Whether a pandas index holds dates or periods, parsed or as text."""
    return any(times.dtype.kind not in "iuf" for times in _as_times(index))


def check(index: Any) -> None:
    """Raise a `DataError` if `index` is time and has a hole, runs backwards or repeats."""
    if isinstance(index, np.ndarray):
        faults = [_fault(index, index)]
    elif index.nlevels > 1:
        faults = [_fault_in_levels(index)]
        _point_to_panel(index, has_fault=bool(faults[0]))
    else:
        faults = [_fault(times, index) for times in _as_times(index)]
    if faults and all(faults):
        raise DataError(faults[0])


def count_unit_levels(index: Any) -> int:
    """How many of the first levels of a panel's `MultiIndex` name the unit; the rest are time."""
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    is_time = [bool(_as_times(level)) for level in levels]
    # Units may be numbered like years, so the first level is time only if it says so.
    is_time[0] = plain_name(levels[0].name) in TIME_NAMES or holds_dates(levels[0])
    if is_time[0] and not any(is_time[1:]):
        raise DataError(
            f"The panel's index has time first ({levels[0].name!r}). Put the unit first, with "
            "swaplevel() or reorder_levels(); if time is the unit, pass a mapping of series."
        )
    return is_time.index(True, 1) if any(is_time[1:]) else index.nlevels - 1


def _point_to_panel(index: Any, *, has_fault: bool) -> None:
    """Stop the series of several units, such as (town, year), from being taken for one."""
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    ends_in_years = levels[-1].dtype.kind in "iu" and could_be_years(levels[-1].to_numpy())
    for position, level in enumerate(levels):
        is_named = plain_name(level.name).removesuffix("_id") in _UNIT_NAMES
        if level.nunique() < 2 or (_as_times(level) and not is_named):
            continue
        # After time, a level of numbers is more likely a quarter or an hour than a unit.
        is_likely = is_named or position == 0 or level.dtype.kind not in "iuf"
        message = (
            f"The data's index has the levels {tuple(index.names)}, so it seems to hold a series "
            f"for each of {level.nunique()} units. Pass Panel(data)"
            + (", once the unit is the first level (swaplevel())." if position else ".")
            + " Taken as one series, the units would be joined, with another likelihood."
        )
        if has_fault and is_likely and index.is_unique:
            raise DataError(f"{message} As one series, its time index runs backwards or repeats.")
        repeats_years = position == 0 and ends_in_years and not levels[-1].is_unique
        if (is_named or repeats_years) and not has_fault:
            warn(f"{message} If that is meant, pass .to_numpy().", UserWarning)
            return


def _as_times(index: Any) -> list[Any]:
    """Each way to read a pandas index as times that can be compared; none if it is not time."""
    import pandas as pd

    if len(index) == 0 or index.nlevels > 1:
        return []
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index), name=index.name)
    if isinstance(index, pd.PeriodIndex) or index.dtype.kind in "mM":
        return [index]
    kind = pd.api.types.infer_dtype(index.dropna(), skipna=True)
    if kind in ("date", "datetime", "datetime64"):
        return [pd.to_datetime(index, utc=True)]
    if kind in ("string", "mixed", "mixed-integer") and (found := date_text.readings(index)):
        return [reading.dates for reading in found]
    if kind not in ("string", "mixed-integer", "integer", "floating", "mixed-integer-float"):
        return []
    numbers = pd.to_numeric(index, errors="coerce").to_numpy(dtype=np.float64, na_value=np.nan)
    known = numbers[np.isfinite(numbers)]
    if 2 * len(known) <= len(numbers):
        return []
    if plain_name(index.name) in TIME_NAMES:
        # Nanosecond counts are too large for a float to tell apart.
        return [index if index.dtype.kind in "iu" else numbers]
    # Row numbers can lie among the years too, but shuffled ones are in neither order.
    steps = np.diff(known)
    is_sorted = (steps >= 0).all() or (steps <= 0).all()
    is_calendar = is_sorted and (could_be_years(known) or could_be_packed_dates(known))
    return [numbers] if is_calendar else []


def _fault(times: Any, labels: Any, *, may_repeat: bool = False) -> str | None:
    """What is wrong with the order of `times`, which the user knows as `labels`."""
    holes = times.isna() if hasattr(times, "isna") else times != times
    if holes.any():
        row = int(holes.argmax())
        return (
            f"Row {row} of the data has no readable date: its label is '{labels[row]}'. Drop "
            f"blank, title and total rows, or correct the date. {_NOT_TIME}"
        )
    later, earlier = times[1:], times[:-1]
    wrong = np.asarray(later < earlier if may_repeat else later <= earlier, dtype=bool)
    if not wrong.any():
        return None
    row = int(wrong.argmax()) + 1
    if times[row] == times[row - 1]:
        return (
            f"The data's time index repeats: rows {row - 1} and {row} are both {labels[row]}. "
            f"Drop or combine the duplicates, or index by the full date. {_NOT_TIME}"
        )
    return (
        f"The data's time index runs backwards at row {row}: {labels[row]} follows "
        f"{labels[row - 1]}. Put the oldest row first, with sort_index() once the dates are "
        f"parsed, or [::-1] if it is newest first. {_NOT_TIME}"
    )


def _fault_in_levels(index: Any) -> str | None:
    """The same for an index such as (year, quarter) or (country, date)."""
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    labels = index.tolist()
    for position, level in enumerate(levels):
        for times in _as_times(level)[:1]:
            finer = levels[position + 1 :]
            if fault := _fault(times, labels, may_repeat=bool(finer)):
                return fault
            if finer and all(part.dtype.kind in "iuf" for part in finer):
                keys = np.column_stack([np.unique(times, return_inverse=True)[1], *finer])
                return _fault(np.unique(keys, axis=0, return_inverse=True)[1].ravel(), labels)
            is_dated = times.dtype.kind not in "iuf"
            return _fault(times, labels) if is_dated or not index.is_unique else None
    return None
