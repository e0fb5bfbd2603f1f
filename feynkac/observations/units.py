"""Where each unit of a panel lies, once the units' rows have been laid end to end."""

import bisect
import contextlib
import re
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import attrs
import numpy as np

from feynkac.errors import DataError, FeynkacError

_STEP = re.compile(r"At step (\d+)(?: \(row \d+ of the data\))?(?=:| the )")


class Span(NamedTuple):
    """The rows from `start` up to `stop`, all of unit `number`, which begins at row `first`."""

    number: int
    first: int
    start: int
    stop: int


@attrs.frozen
class Units:
    """The units' `labels`, and the row at which each `starts`. The last one has no end.

    Examples
    --------
    >>> units = Units(("a", "b"), (0, 3))
    >>> [(span.start, span.stop) for span in spans(units, 1, 5)]
    [(1, 3), (3, 5)]
    >>> units.reword("At step 4: the state is NaN.")
    "At step 1 of unit 'b' (row 4 of the panel): the state is NaN."
    """

    labels: tuple[Hashable, ...]
    starts: tuple[int, ...]

    def number_at(self, row: int) -> int:
        """The position, among the units, of the one that `row` belongs to."""
        return bisect.bisect_right(self.starts, row) - 1

    def begins_at(self, row: int) -> bool:
        """Whether `row` is the first of its unit."""
        return self.starts[self.number_at(row)] == row

    def first_rows(self) -> np.ndarray:
        """A mask of the rows that begin a unit, which ends at the last such row."""
        mask = np.zeros(self.starts[-1] + 1, bool)
        mask[list(self.starts)] = True
        return mask

    def ahead(self, stop: int, n_rows: int) -> "Units":
        """The units of a forecast of `n_rows` rows, shared among those begun before row `stop`."""
        count = self.number_at(stop - 1) + 1
        return Units(self.labels[:count], tuple(range(0, n_rows, n_rows // count)))

    def reword(self, message: str, number: int | None = None) -> str:
        """`message` with the unit named. Its step counts rows, or else those of unit `number`."""
        if (found := _STEP.match(message)) is None:
            return message if number is None else f"In unit {self.labels[number]!r}: {message}"
        row = int(found[1]) + (0 if number is None else self.starts[number])
        number = self.number_at(row)
        step = f"At step {row - self.starts[number]} of unit {self.labels[number]!r}"
        return f"{step} (row {row} of the panel){message[found.end() :]}"


def spans(units: Units | None, start: int, stop: int) -> Iterator[Span]:
    """The rows from `start` up to `stop`, cut where a unit ends. One series is never cut."""
    starts = (0,) if units is None else units.starts
    for number in range(0 if units is None else units.number_at(start), len(starts)):
        end = min(starts[number + 1], stop) if number + 1 < len(starts) else stop
        yield Span(number, starts[number], max(start, starts[number]), end)
        if end == stop:
            return


def rows_of(units: Units | None, label: Hashable, n_rows: int) -> slice:
    """Those of the first `n_rows` rows that belong to the unit with this `label`."""
    if units is None:
        raise no_units()
    for span in spans(units, 0, n_rows):
        if units.labels[span.number] == label:
            return slice(span.start, span.stop)
    raise KeyError(f"There are no rows of unit {label!r}. The units are {listed(units.labels)}.")


def no_units() -> DataError:
    """The error for a unit of data that has none."""
    return DataError("The data is one series, not a Panel, so it has no units.")


def name_the_unit(error: BaseException, units: Units | None, number: int | None = None) -> None:
    """Reword one of the library's errors, as `Units.reword` does."""
    if units is not None and isinstance(error, FeynkacError):
        error.args = (units.reword(str(error), number),)


@contextlib.contextmanager
def within_unit(units: Units | None, number: int) -> Iterator[None]:
    """Name the unit in any error about a series that is unit `number` of a panel."""
    try:
        yield
    except FeynkacError as error:
        name_the_unit(error, units, number)
        raise


def listed(labels: tuple[Hashable, ...]) -> str:
    """The first few `labels`, for a message."""
    rest = f" and {len(labels) - 5} more" if len(labels) > 5 else ""
    return ", ".join(map(repr, labels[:5])) + rest
