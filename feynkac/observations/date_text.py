"""Reads a pandas index of dates that were left as text, without guessing between readings."""

import re
import warnings
from typing import Any, NamedTuple

_QUARTER = re.compile(r"\d{4}[- ]?Q[1-4]|Q[1-4][- ]\d{4}", re.IGNORECASE)
# Spellings that pandas does not guess.
_LAYOUTS = (
    *(f"%d{mark}%m{mark}%y" for mark in "/.-"),
    *(f"%m{mark}%d{mark}%y" for mark in "/.-"),
    *("%d-%b-%y", "%d %b %y", "%b-%y", "%b %Y", "%b-%Y", "%B %Y", "%m/%Y", "%Y/%m", "%YM%m"),
)


class Reading(NamedTuple):
    """The dates that the text stands for under one `layout`, NaT where it does not fit."""

    dates: Any
    layout: str


def readings(index: Any) -> list[Reading]:
    """The readings that fit most rows: none if it is not dates, two if 01/02 could be either."""
    import pandas as pd

    text = pd.Index([item.strip() if isinstance(item, str) else "" for item in index], dtype=object)
    samples = [item for item in (*text[:1], *text[len(text) // 2 :][:1]) if re.search(r"\d", item)]
    found = [_quarters(text)] if any(map(_QUARTER.fullmatch, samples)) else []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas remarks on each day-first guess
        for layout in _layouts(samples):
            dates = pd.to_datetime(text, format=layout, errors="coerce", utc=True)
            found.append(Reading(dates.tz_localize(None), layout))
    fits = [int(reading.dates.notna().sum()) for reading in found]
    best: list[Reading] = []
    for reading, fit in zip(found, fits, strict=True):
        is_new = not any(reading.dates.equals(other.dates) for other in best)
        if fit == max(fits) and 2 * fit > len(text) and is_new:
            best.append(reading)
    return best


def _layouts(samples: list[str]) -> list[str]:
    import pandas as pd
    from pandas.tseries.api import guess_datetime_format

    layouts = []
    for sample in samples:
        guesses = [guess_datetime_format(sample, dayfirst=first) for first in (False, True)]
        # No one writes year-day-month, and text with no year, or only a year, may be any label.
        layouts += [g for g in guesses if g and "%Y" in g and not re.match("%Y.?%d|%Y$", g)]
        for layout in _LAYOUTS:
            if pd.notna(pd.to_datetime(sample, format=layout, errors="coerce")):
                layouts.append(layout)
        if re.match(r"\d{4}-\d\d-\d\d", sample):
            layouts.append("ISO8601")
    return list(dict.fromkeys(layouts))


def _quarters(text: Any) -> Reading:
    import pandas as pd

    def spelled(item: str) -> str | None:
        if not _QUARTER.fullmatch(item):
            return None
        return re.sub(r"^(Q\d)(\d{4})", r"\2\1", re.sub("[- ]", "", item.upper()))

    return Reading(pd.PeriodIndex([spelled(item) for item in text], freq="Q"), "%YQ%q")
