"""Takes one unit out of a panel's results, and joins the results of units."""

from collections.abc import Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

RecordT = TypeVar("RecordT", bound=attrs.AttrsInstance)


def cut_to_rows(record: RecordT, rows: slice, **changes: Any) -> RecordT:
    """`record` with these `changes`, and with only the `rows` of its other arrays."""
    arrays = {name: values[rows] for name, values in _arrays_of(record).items()}
    return attrs.evolve(record, **(arrays | changes))  # type: ignore[misc]


def join_rows(records: Sequence[RecordT], **changes: Any) -> RecordT:
    """One record with these `changes`, whose other arrays hold the rows of all `records`."""
    each = [_arrays_of(record) for record in records]
    names = each[0].keys() - changes.keys()
    arrays = {name: np.concatenate([own[name] for own in each]) for name in names}
    return attrs.evolve(records[0], **arrays, **changes)  # type: ignore[misc]


def _arrays_of(record: attrs.AttrsInstance) -> dict[str, np.ndarray]:
    """The fields of `record` that are arrays."""
    values = {field.alias: getattr(record, field.name) for field in attrs.fields(type(record))}
    return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
