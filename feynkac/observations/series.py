"""The checked, read-only data of a run."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any

import attrs
import numpy as np

from feynkac.arrays import Floats
from feynkac.errors import CheckpointError, DataError, warn
from feynkac.observations import containers, future, ordering, streaming
from feynkac.observations.entries import is_instance
from feynkac.observations.units import Units, no_units


class Prepared(ABC):
    """Data of the library's own, which has been checked already."""

    @abstractmethod
    def as_observations(self) -> "Observations":
        """Its rows."""


@attrs.frozen(eq=False, repr=False)
class Observations:
    """A series of observations that never changes. Build one with `of`.

    Attributes
    ----------
    values : numpy.ndarray
        Read-only, C-contiguous float64, shaped ``(T,)`` or ``(T, p)`` with p ≥ 2. NaN is missing.
    has_gaps : bool
        Whether any value is missing.
    units : Units or None
        For a panel, where each unit begins.

    Examples
    --------
    >>> observations = Observations.of([1, None]).append(2.5)
    >>> observations.values, observations.has_gaps
    (array([1. , nan, 2.5]), True)
    """

    values: Floats
    has_gaps: bool
    _n_given: int
    """How many rows were there from the start; the rest were appended."""
    _index: Any = None
    _columns: tuple[Any, ...] | None = None
    _dates: list[str] = attrs.Factory(list)
    """The dates of the first appended rows. Later objects may add to the list."""
    _spare: list[Floats] = attrs.Factory(list)
    """The longer array that `values` is the start of, until an `append` takes it."""
    units: Units | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        self.values.flags.writeable = False

    @classmethod
    def of(cls, data: Any) -> "Observations":
        """Copy and check whatever a user passed as data."""
        if isinstance(data, Observations):
            return data
        if isinstance(data, Prepared):
            return data.as_observations()
        values, index, columns = containers.read(data)
        return cls(
            values, containers.has_gaps(values, columns=columns), len(values), index, columns
        )

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"Observations(shape={self.values.shape}, has_gaps={self.has_gaps})"

    def __reduce__(self) -> tuple[Any, ...]:
        state = self.values, self.has_gaps, self._n_given, self._index, self._columns
        return Observations, (*state, self._own_dates())

    @property
    def columns(self) -> tuple[Any, ...] | None:
        """The names of the columns, if they had any."""
        return self._columns

    def emptied(self) -> "Observations":
        """A series with these columns and no rows."""
        return Observations(self.values[:0].copy(), False, 0, None, self._columns)

    @property
    def n_given(self) -> int:
        """How many rows were there from the start, before any was appended."""
        return self._n_given

    @property
    def given_index(self) -> Any:
        """The labels that came with the data, or `None`."""
        return self._index

    def indexed_by(self, labels: np.ndarray) -> "Observations":
        """The same values under `labels`, which may run on past them."""
        return attrs.evolve(self, index=labels, dates=[], spare=[])

    def require_some(self, what: str) -> None:
        """Raise a `DataError` if there are no observations, which `what` needs.

        Warn if there are rows, but all their values are missing.
        """
        if len(self) == 0:
            raise DataError(f"{what} needs data, but there is none. Pass at least one observation.")
        if self.has_gaps and np.isnan(self.values).all():
            warn(
                f"The data has no observed value: all {len(self)} row(s) are missing. The "
                "log-likelihood is then 0 for any model, and the results describe the prior. Check "
                "how the data was read, converted or aligned.",
                UserWarning,
            )

    def labels(self, start: int, stop: int) -> Any:
        """The index for steps `start` to `stop` − 1, carried forward past the end of the data.

        The step numbers are returned, for the whole range, if there is no index or if the range
        passes the end of one whose next labels cannot be known.
        """
        index = self._index
        if dates := self._own_dates():
            index = streaming.with_dates(index if self._n_indexed else None, dates)
        if index is not None and stop > len(index):
            known, index = index, future.extended(index, stop - len(index))
            if index is None and len(known) and _is_dated(known):
                warn(
                    f"The data's dates have no regular frequency, so those after {known[-1]} are "
                    "unknown and steps are numbered instead. Give the index a frequency, say "
                    "with asfreq() or to_period().",
                    UserWarning,
                )
        return np.arange(start, stop) if index is None else index[start:stop].copy()

    def labels_ahead(self, stop: int, n_rows: int) -> Any:
        """The index of a forecast of `n_rows` rows, made from the steps before `stop`."""
        return self.labels(stop, stop + n_rows)

    def for_unit(self, label: Hashable) -> "Observations":
        """One unit of a panel."""
        raise no_units()

    def append(self, y: Any, unit: Hashable = None) -> "Observations":
        """These observations and one more, in amortised constant time."""
        if unit is not None:
            raise no_units()
        n = len(self)
        place = f"The new observation (row {n} of the data)"
        row, date = streaming.read_row(y, place, self._columns)
        is_gappy = containers.has_gaps(row[None], lambda _: place, self._columns)
        shape = self._row_shape(row, place)
        is_dated = date is not None and self._takes_date(date, place)
        buffer, dates = self._take_room(shape)
        buffer[n] = row
        if is_dated:
            dates.append(date.isoformat())
        kept = self._n_given, self._index, self._columns
        return Observations(buffer[: n + 1], self.has_gaps or is_gappy, *kept, dates, [buffer])

    def snapshot(self) -> dict[str, Any]:
        """What a checkpoint keeps."""
        return {"values": self.values, "n_given": self._n_given, "dates": self._own_dates()}

    def restored(self, snapshot: dict[str, Any]) -> "Observations":
        """The saved observations, streamed ones included, under this object's index.

        Raises
        ------
        CheckpointError
            Unless this is the data that the saved run was built with, perhaps followed by some
            of the rows that were streamed to it.
        """
        if "units" in snapshot:
            raise CheckpointError(
                "The checkpoint was saved with a Panel, and this run has one series. Pass the "
                "same data, or use another file."
            )
        saved, n_given = np.array(snapshot["values"], order="C"), snapshot["n_given"]
        if difference := self._difference(saved, n_given):
            raise CheckpointError(
                f"The checkpoint was saved with other data: {difference}. Pass the data that the "
                "saved run was built with and add new rows by update(), or use another file."
            )
        index, dates = self._index, list(snapshot.get("dates", ()))
        if index is not None and len(index) > n_given:
            dates = dates[len(index) - n_given :]
        if n_given and not is_instance(index, "pandas", "DatetimeIndex"):
            dates = []
        return Observations(saved, containers.has_gaps(saved), n_given, index, self._columns, dates)

    def _difference(self, saved: Floats, n_given: int) -> str | None:
        own, shared = self.values, saved[: len(self)]
        if not n_given <= len(own) <= len(saved):
            streamed = f" and {len(saved) - n_given} streamed" if len(saved) > n_given else ""
            return f"it had {n_given} row(s){streamed}, and this run has {len(own)}"
        if self._is_widthless() and np.isnan(shared).all():
            return None
        if own.shape != shared.shape:
            return f"its shape was {saved.shape}, and this run's is {own.shape}"
        differs = (own != shared) & ~(np.isnan(own) & np.isnan(shared))
        if differs.any():
            row = np.argwhere(differs)[0][0]
            return f"row {row} was {saved[row].tolist()}, and is now {own[row].tolist()}"
        return None

    @property
    def _n_indexed(self) -> int:
        return self._n_given if self._index is None else len(self._index)

    def _own_dates(self) -> list[str]:
        return self._dates[: len(self) - self._n_indexed]

    def _takes_date(self, date: Any, place: str) -> bool:
        """Whether every row so far has a date that `date` can follow."""
        if len(self) == 0:
            return True
        position = len(self) - self._n_indexed - 1
        if position < 0 and is_instance(self._index, "pandas", "DatetimeIndex"):
            return streaming.follows(date, self._index[-1], place)
        return 0 <= position < len(self._dates) and streaming.follows(
            date, self._dates[position], place
        )

    def _is_widthless(self) -> bool:
        """Whether nothing so far, not even an empty table, says how wide a row is."""
        return self._n_given == 0 and self.values.ndim == 1 and bool(np.isnan(self.values).all())

    def _row_shape(self, row: Floats, place: str) -> tuple[int, ...]:
        shape = self.values.shape[1:]
        if row.shape == shape or (row.ndim == 0 and np.isnan(row)):
            return shape
        if self._is_widthless():
            return row.shape
        raise DataError(
            f"{place} has {row.size} value(s), but the data has {shape[0] if shape else 1} "
            "column(s). Pass one step at a time, with None or NaN for a missing value."
        )

    def _take_room(self, shape: tuple[int, ...]) -> tuple[Floats, list[str]]:
        """An array that starts with `values` and a list of the dates, both safe to add to."""
        n = len(self)
        try:
            buffer = self._spare.pop()  # atomic: of two appends, only one can write in place
        except IndexError:
            pass
        else:
            if len(buffer) > n and buffer.shape[1:] == shape:
                return buffer, self._dates
        buffer = np.empty((2 * n + 8, *shape))
        buffer[:n] = self.values if self.values.shape[1:] == shape else np.nan
        return buffer, self._own_dates()


def _is_dated(index: Any) -> bool:
    return index.dtype.kind == "M" if isinstance(index, np.ndarray) else ordering.holds_dates(index)
