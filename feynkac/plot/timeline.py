"""Turns the data's index into places on a time axis."""

import datetime
import re
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from feynkac.observations import date_text, ordering
from feynkac.observations.entries import is_instance

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ][\d:.]+)?)?")
_SECONDS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}


class Timeline(NamedTuple):
    """Where each step lies: at a date, at a number, or at its position under one of `names`."""

    x: np.ndarray
    title: str = ""
    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, index: Any) -> "Timeline":
        """The timeline for any index that the data may have."""
        name = getattr(index, "name", None)
        title, labels = "" if name is None else str(name), _plain(index)
        if labels.dtype.kind == "M":
            return cls(labels.astype("datetime64[us]"), title)
        if labels.dtype.kind == "m":
            return cls(*_elapsed(labels))
        is_packed = labels.dtype.kind in "iu" and ordering.could_be_packed_dates(labels)
        if labels.dtype.kind in "iuf" and not is_packed:
            return cls(labels, title or "t")
        return cls(np.arange(len(labels)), title, tuple(map(str, labels)))

    @property
    def is_dated(self) -> bool:
        """Whether the places are dates."""
        return self.x.dtype.kind == "M"

    @property
    def numbers(self) -> np.ndarray:
        """The places in the axis's own units, for artists that take no dates."""
        from matplotlib.dates import date2num

        return date2num(self.x) if self.is_dated else self.x.astype(float)

    def mark(self, ax: "Axes") -> None:
        """Give `ax` the ticks and the title of this timeline."""
        from matplotlib import dates, ticker

        if self.is_dated:
            locator = dates.AutoDateLocator(minticks=3, maxticks=9)
            ax.xaxis_date()
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        elif self.names:
            names = dict(zip(self.x.tolist(), self.names, strict=True))
            ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
            ax.xaxis.set_major_formatter(ticker.FuncFormatter(lambda x, _: names.get(x, "")))
        elif self.x.dtype.kind in "iu":
            ax.xaxis.set_major_locator(
                ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True)
            )
        ax.set_xlabel(self.title)


def _plain(index: Any) -> np.ndarray:
    """The labels as a flat array, of ``datetime64`` if they are dates beyond doubt."""
    if is_instance(index, "pandas", "PeriodIndex"):
        index = index.to_timestamp()
    if is_instance(index, "pandas", "DatetimeIndex"):
        return index.tz_localize(None).to_numpy()
    labels = np.asarray(index)
    if labels.ndim != 1:
        raise ValueError(f"The index must hold one label a step, but has shape {labels.shape}.")
    if labels.dtype.kind in "iufMm" or not len(labels):
        return labels
    if all(isinstance(label, datetime.date) for label in labels):
        naive = [d.replace(tzinfo=None) if hasattr(d, "tzinfo") else d for d in labels]
        return np.array(naive, dtype="datetime64[us]")
    if all(isinstance(label, str) and _ISO_DATE.fullmatch(label) for label in labels):
        try:
            return labels.astype("datetime64[us]")
        except ValueError:  # such as the season "2007-13"
            return labels
    if is_instance(index, "pandas", "Index") and index.inferred_type == "string":
        found = [r.dates for r in date_text.readings(index) if r.dates.is_monotonic_increasing]
        if len(found) == 1:
            return _plain(found[0])
    return labels


def _elapsed(durations: np.ndarray) -> tuple[np.ndarray, str]:
    """Durations in the largest unit of which they span a few, and its name."""
    counts = {name: durations / np.timedelta64(size, "s") for name, size in _SECONDS.items()}
    name = next((name for name in counts if np.ptp(counts[name]) >= 3), "seconds")
    return counts[name], name
