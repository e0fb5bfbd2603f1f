"""Carries an index forward past its end, where its rhythm is known or plain to see."""

import warnings
from typing import Any

import numpy as np

from feynkac.observations import date_text, ordering

_DAY = np.timedelta64(1, "D")
_SHARE_OF_WEEKDAYS = 0.8
"""Dates that cover this share of the weekdays they span are business days with holidays."""


def extended(index: Any, count: int) -> Any:
    """`index` followed by its next `count` labels, or `None` if they cannot be known."""
    if len(index) == 0:
        return None
    if isinstance(index, np.ndarray):
        following = _following(index, count)
        return None if following is None else np.concatenate([index, following])
    following = _following_in_pandas(index, count) if index.nlevels == 1 else None
    return None if following is None else index.append(following).rename(index.name)


def _following_in_pandas(index: Any, count: int) -> Any:
    import pandas as pd

    if isinstance(index, pd.RangeIndex) and index.step > 0:
        return pd.RangeIndex(index[-1], index[-1] + (count + 1) * index.step, index.step)[1:]
    if isinstance(index, pd.PeriodIndex):
        return _following_periods(index, count)
    if isinstance(index, pd.DatetimeIndex):
        return _following_timestamps(index, count)
    if index.dtype.kind in "iufm":
        following = _following(index.to_numpy(), count)
        return None if following is None else pd.Index(following)
    if index.inferred_type == "date":
        following = _following_timestamps(pd.DatetimeIndex(index), count)
        return None if following is None else pd.Index(following.date)
    if index.inferred_type == "string" and len(found := date_text.readings(index)) > 0:
        found = [reading for reading in found if reading.dates.is_monotonic_increasing]
        spelled = [_following_text(index, reading, count) for reading in found]
        spelled = [labels for labels in spelled if labels is not None]
        if spelled and all(labels.equals(spelled[0]) for labels in spelled):
            return spelled[0]
    return None


def _following_text(index: Any, reading: date_text.Reading, count: int) -> Any:
    following = _following_in_pandas(reading.dates, count)
    if following is None or reading.layout == "ISO8601" or "%z" in reading.layout:
        return None
    return following.strftime(reading.layout)


def _following_periods(index: Any, count: int) -> Any:
    import pandas as pd

    ordinals = index.asi8
    if index.freqstr == "D":
        following = _following(ordinals.astype("datetime64[D]"), count)
    else:
        following = _evenly_spaced(ordinals, count)
    if following is None:
        return pd.period_range(index[-1], periods=count + 1)[1:]
    return pd.PeriodIndex.from_ordinals(following.astype(np.int64), freq=index.freq)


def _following_timestamps(index: Any, count: int) -> Any:
    import pandas as pd

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas is changing the type returned; either will do
        frequency = index.freq or index.inferred_freq
    if frequency is not None:
        return pd.date_range(index[-1], periods=count + 1, freq=frequency, unit=index.unit)[1:]
    following = _following(index.tz_localize(None).to_numpy(), count)
    if following is None:
        return None
    dates = pd.DatetimeIndex(following).tz_localize(index.tz, ambiguous="NaT", nonexistent="NaT")
    return None if dates.hasnans else dates


def _following(labels: np.ndarray, count: int) -> np.ndarray | None:
    if labels.dtype.kind == "M":
        return _following_dates(labels, count)
    if labels.dtype.kind in "iuf" and not ordering.could_be_packed_dates(labels):
        return _evenly_spaced(labels, count)
    return _evenly_spaced(labels, count) if labels.dtype.kind == "m" else None


def _following_dates(dates: np.ndarray, count: int) -> np.ndarray | None:
    if np.datetime_data(dates.dtype)[0] in ("Y", "M"):
        return _evenly_spaced(dates, count)
    # Months differ in length, so a fixed day of the month, or its last day, is tried first.
    for shift in (0 * _DAY, _DAY):
        months = (dates + shift).astype("datetime64[M]")
        into_month = dates + shift - months
        if (into_month == into_month[0]).all() and into_month[0] < 28 * _DAY:
            following = _evenly_spaced(months, count)
            return None if following is None else following + into_month[0] - shift
    following = _evenly_spaced(dates, count) if len(dates) > 2 else None
    return _business_days(dates, count) if following is None else following


def _business_days(dates: np.ndarray, count: int) -> np.ndarray | None:
    days = dates.astype("datetime64[D]")
    time_of_day = dates - days
    if len(days) < 5 or (time_of_day != time_of_day[0]).any() or not np.is_busday(days).all():
        return None
    if len(days) <= _SHARE_OF_WEEKDAYS * np.busday_count(days[0], days[-1] + _DAY):
        return None
    return np.busday_offset(days[-1], np.arange(1, count + 1)) + time_of_day[0]


def _evenly_spaced(labels: np.ndarray, count: int) -> np.ndarray | None:
    if len(labels) < 2 or not (labels[1:] > labels[:-1]).all():
        return None
    if labels.dtype.kind in "iu":
        labels = labels.astype(np.int64)
    steps = np.diff(labels)
    if labels.dtype.kind == "f":
        step, is_even = steps.mean(), np.allclose(steps, steps[0], rtol=1e-6, atol=0)
    else:
        step, is_even = steps[0], bool((steps == steps[0]).all())
    return labels[-1] + step * np.arange(1, count + 1) if is_even else None
