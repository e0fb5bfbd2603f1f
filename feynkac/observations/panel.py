"""Many independent series as one set of data."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from feynkac.arrays import Floats
from feynkac.errors import CheckpointError, DataError
from feynkac.observations import ordering
from feynkac.observations.entries import is_instance
from feynkac.observations.series import Observations, Prepared
from feynkac.observations.units import Units, listed, rows_of, spans, within_unit


class Panel(Mapping[Hashable, Floats], Prepared):
    r"""Independent series, one for each *unit*, such as a town, a patient or a replicate.

    .. math:: p(y \mid \theta) = \prod_u p(y_{u, 0:T_u} \mid \theta).

    Every filter, sampler and fitter takes a panel as its data. The model is then one for all
    units, or a mapping from each unit to its own, and a sampler's ``model`` may return either.
    Each unit starts from ``initial()``, and its model counts t from 0 at the unit's first row.

    Results have one row for each row of each unit, unit after unit, and are indexed by (unit,
    time). The panel itself is a read-only mapping from unit to values.

    Parameters
    ----------
    data
        A mapping from unit to series, or a pandas object indexed by (unit, time). The series may
        differ in length and have gaps, but must have the same columns.

    Examples
    --------
    >>> import feynkac as fk
    >>> panel = fk.Panel({"north": [0.3, None, 1.1], "south": [-0.8, -1.2]})
    >>> model = fk.models.LocalLevel(state_sd=1, observation_sd=1, initial_mean=0, initial_sd=1)
    >>> result = fk.Kalman(model, panel).run()
    >>> round(result.for_unit("south").log_z, 3)
    -2.931
    >>> result.summaries["mean"][panel.rows("south")].round(2)
    array([-0.4 , -0.88])
    """

    def __init__(self, data: Any) -> None:
        by_unit, names = _split(data)
        if not by_unit:
            raise DataError("The panel has no units. Pass at least one series.")
        labels = tuple(map(_plain, by_unit))
        parts = []
        for number, series in enumerate(by_unit.values()):
            with within_unit(Units(labels, ()), number):
                parts.append(Observations.of(series))
                if parts[-1].units is not None:
                    raise DataError("a unit must be one series, not a Panel.")
                if not len(parts[-1]):
                    raise DataError("the series is empty. Leave the unit out.")
        self._joined = JoinedUnits.of_parts(labels, parts, names)
        self._numbers = {label: number for number, label in enumerate(labels)}

    def rows(self, unit: Hashable) -> slice:
        """Where `unit` lies along the time axis of summaries and paths."""
        return rows_of(self._joined.units, unit, len(self._joined))

    def as_observations(self) -> Observations:
        """The units laid end to end.

        :meta private:
        """
        return self._joined

    def __getitem__(self, unit: Hashable) -> Floats:
        return self._joined.parts[self._numbers[unit]].values

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._numbers)

    def __len__(self) -> int:
        return len(self._numbers)

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __repr__(self) -> str:
        return f"Panel({len(self)} units, {len(self._joined)} rows: {listed(tuple(self))})"


@attrs.frozen(eq=False, repr=False)
class JoinedUnits(Observations):
    """The observations of a panel: those of its `parts`, one after the other."""

    units: Units = attrs.field(kw_only=True)
    parts: tuple[Observations, ...] = attrs.field(kw_only=True)
    _names: tuple[Any, Any] = attrs.field(kw_only=True)
    """What the units and the times are called."""

    @classmethod
    def of_parts(
        cls, labels: tuple[Hashable, ...], parts: Sequence[Observations], names: tuple[Any, Any]
    ) -> "JoinedUnits":
        """Join the series of these units, which must have the same columns."""
        starts = np.cumsum([0, *map(len, parts)]).tolist()
        units = Units(labels, tuple(starts[:-1]))
        values, has_gaps = _joined_values(units, parts), any(part.has_gaps for part in parts)
        columns = next((part.columns for part in parts if part.columns), None)
        return cls(
            values,
            has_gaps,
            len(values),
            None,
            columns,
            units=units,
            parts=tuple(parts),
            names=names,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return self.of_parts, (self.units.labels, self.parts, self._names)

    def labels(self, start: int, stop: int) -> Any:
        """The (unit, time) of these rows."""
        return self._by_unit(
            {
                number: self.parts[number].labels(begin - first, end - first)
                for number, first, begin, end in spans(self.units, start, stop)
            }
        )

    def labels_ahead(self, stop: int, n_rows: int) -> Any:
        """The (unit, time) of a forecast that follows each of the units before row `stop`."""
        begun = list(spans(self.units, 0, stop))
        return self._by_unit(
            {
                number: self.parts[number].labels_ahead(end - first, n_rows // len(begun))
                for number, first, _, end in begun
            }
        )

    def for_unit(self, label: Hashable) -> Observations:
        """One unit's own observations."""
        return self.parts[self.units.number_at(rows_of(self.units, label, len(self)).start)]

    def append(self, y: Any, unit: Hashable = None) -> "JoinedUnits":
        """These observations and one more, of the last unit or of a new one."""
        labels, parts, unit = self.units.labels, self.parts, _plain(unit)
        if unit is None or unit in labels[:-1]:
            raise DataError(
                f"A panel takes one observation at a time, with unit={labels[-1]!r} for its last "
                "unit or a new label for a new unit. To lengthen an earlier unit, run again on a "
                "Panel that has the new rows."
            )
        if unit != labels[-1]:
            labels, parts = (*labels, unit), (*parts, parts[0].emptied())
        with within_unit(Units(labels, ()), -1):
            latest = parts[-1].append(y)
        return self.of_parts(labels, (*parts[:-1], latest), self._names)

    def snapshot(self) -> dict[str, Any]:
        """What a checkpoint keeps."""
        labels = [_storable(label) for label in self.units.labels]
        return {"units": labels, "parts": [part.snapshot() for part in self.parts]}

    def restored(self, snapshot: dict[str, Any]) -> "JoinedUnits":
        """The saved observations, with any units and rows that were streamed."""
        own, saved = self.units.labels, snapshot.get("units", [])
        streamed = list(zip(saved, snapshot.get("parts", []), strict=True))[len(own) :]
        if saved[: len(own)] != list(map(_storable, own)) or any(p["n_given"] for _, p in streamed):
            before = f"the units {listed(tuple(saved))}" if saved else "one series"
            raise CheckpointError(
                f"The checkpoint was saved with other data: it had {before}, and this run has the "
                f"units {listed(own)}. Pass the same data, in the same order, or use another file."
            )
        labels = (*own, *(label for label, _ in streamed))
        parts = [*self.parts, *(self.parts[0].emptied() for _ in streamed)]
        for number, part in enumerate(snapshot["parts"]):
            with within_unit(Units(labels, ()), number):
                parts[number] = parts[number].restored(part)
        return self.of_parts(labels, parts, self._names)

    def _by_unit(self, times: dict[int, Any]) -> Any:
        """A pandas `MultiIndex` or, without pandas, an array of pairs."""
        units = [self.units.labels[number] for number, each in times.items() for _ in each]
        try:
            import pandas as pd
        except ImportError:
            pairs = zip(units, (time for each in times.values() for time in each), strict=True)
            return np.fromiter(pairs, object, len(units))
        first, *others = (
            each if isinstance(each, pd.Index) else pd.Index(each) for each in times.values()
        )
        levels = pd.Index(units, tupleize_cols=False), first.append(others).to_flat_index()
        return pd.MultiIndex.from_arrays(levels, names=self._names)


def _split(data: Any) -> tuple[Mapping[Hashable, Any], tuple[Any, Any]]:
    """Each unit's series, and the names of the unit and of time."""
    if isinstance(data, Mapping):
        return data, ("unit", "time")
    if not is_instance(data, "pandas", "Series", "DataFrame") or data.index.nlevels < 2:
        raise DataError(
            "A Panel is made from a mapping of series or a pandas object indexed by (unit, time), "
            f"not this {type(data).__name__}. For a long table, use set_index([unit, time]); for "
            "one column a unit, dict(table.items()); for one row a unit, dict(enumerate(rows))."
        )
    index = data.index
    levels = list(range(ordering.count_unit_levels(index)))
    for level in levels:
        if (is_blank := index.get_level_values(level).isna()).any():
            raise DataError(f"Row {is_blank.argmax()} of the panel has no unit. Drop or label it.")
    groups = data.groupby(level=levels if levels[1:] else 0, sort=False, observed=True)
    unit_name = index.names[0] if len(levels) == 1 else None
    time_name = index.names[-1] if len(levels) == index.nlevels - 1 else None
    names = unit_name or "unit", time_name or "time"
    return {label: rows.droplevel(levels) for label, rows in groups}, names


def _joined_values(units: Units, parts: Sequence[Observations]) -> Floats:
    # A list of nothing but None says nothing about the number of columns.
    telling = [
        number
        for number, part in enumerate(parts)
        if part.values.ndim > 1 or not (part.has_gaps and np.isnan(part.values).all())
    ] or [0]
    named = [number for number in telling if parts[number].columns is not None]
    for numbers, read in ((telling, _width), (named, lambda part: part.columns)):
        for number in numbers:
            if (found := read(parts[number])) != (wanted := read(parts[numbers[0]])):
                raise DataError(
                    f"Unit {units.labels[number]!r} has columns {found}, but unit "
                    f"{units.labels[numbers[0]]!r} has {wanted}. Give all units the same columns "
                    "in the same order, with NaN where one was not observed."
                )
    shape = parts[telling[0]].values.shape[1:]
    return np.concatenate(
        [
            part.values if part.values.shape[1:] == shape else np.full((len(part), *shape), np.nan)
            for part in parts
        ]
    )


def _width(part: Observations) -> str:
    return f"numbering {part.values[0].size}"


def _plain(label: Hashable) -> Hashable:
    """`label` with Python's own numbers and text in place of NumPy's."""
    if type(label) is tuple:
        return tuple(map(_plain, label))
    return label.item() if isinstance(label, np.number | np.str_ | np.bool_) else label


def _storable(label: Hashable) -> Any:
    """`label` if a checkpoint can hold it, and otherwise its text."""
    if type(label) is tuple:
        return tuple(map(_storable, label))
    return label if type(label) in (str, int, float, bool) else str(label)
