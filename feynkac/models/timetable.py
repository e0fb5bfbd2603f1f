"""The observation times of a continuous-time model, and the sub-steps between them."""

import functools
from typing import Any

import numpy as np

from feynkac.arrays import Array, Floats, lookup, require
from feynkac.errors import DataError, ModelError, warn
from feynkac.resources.limits import require_memory

# The share by which a sub-step may exceed max_step, and by which even gaps may differ. It allows
# for weeks that were written to a file in years, with six decimals.
_ROUNDING = 1e-4


class Timetable:
    """Interval t ends at ``times[t]``. Sub-steps are numbered from `t0` on, through all intervals.

    Past the last of evenly spaced times, the last interval repeats. The methods take stand-ins.
    """

    def __init__(self, t0: float, times: Floats, max_step: float) -> None:
        _check(t0, times, max_step)
        starts = np.concatenate([[t0], times[:-1]])
        lengths, noise = times - starts, 4 * np.spacing(max(abs(t0), abs(times[-1])))
        exact = np.maximum(lengths - noise, 0) / max_step
        counts = np.maximum(np.ceil(exact - np.minimum(exact * _ROUNDING, 0.01)), lengths > noise)
        require_memory(64 * counts.sum(), "These sub-steps", "Is max_step in the times' unit?")
        counts = counts.astype(np.int64)
        self.t0, self.times = t0, times
        self._firsts = np.concatenate([[0], counts.cumsum()])
        self._n_in_last = int(counts[-1])
        intervals = np.repeat(np.arange(len(times)), counts)
        self._lengths = lengths[intervals] / counts[intervals]
        within = np.arange(len(intervals)) - self._firsts[intervals]
        self._starts = starts[intervals] + within * self._lengths
        gaps = lengths[1:]
        self._spacing = float(gaps.mean()) if len(gaps) else 0.0
        self._is_even = self._spacing > 0 and np.ptp(gaps) <= 2 * _ROUNDING * self._spacing + noise

    @classmethod
    def of(cls, t0: Any, times: Any, max_step: Any) -> "Timetable":
        """The timetable for a model's attributes. Recent ones are remembered."""
        if np.asarray(times).dtype.kind not in "fiu" or np.ndim(times) != 1 or not len(times):
            raise ModelError(
                "times must be a sequence of numbers, one for each observation. Turn dates into "
                "numbers first, as in (dates - dates[0]) / np.timedelta64(1, 'D')."
            )
        try:
            numbers = float(t0), float(max_step)
        except (TypeError, ValueError):
            raise ModelError("t0 and max_step must be numbers, in the unit of times.") from None
        return _remembered(*numbers, np.asarray(times, float).tobytes())

    @property
    def has_sub_steps(self) -> bool:
        """Whether any interval is longer than 0."""
        return len(self._starts) > 0

    def require_step(self, t: Array) -> None:
        """Raise a `DataError` if step `t` has no time."""
        if not self._is_even:
            rule = (
                f"the model has only {len(self.times)} times, and they are not evenly spaced, so "
                "the later ones are unknown. Give times an entry for each update and forecast step"
            )
            require(t < len(self.times), rule, error=DataError)

    def time(self, t: Array) -> Array:
        """When observation `t` is made."""
        last = np.minimum(t, len(self.times) - 1)
        return lookup(self.times, last) + (t - last) * self._spacing

    def first_sub_step(self, t: Array) -> Array:
        """The number of the sub-step with which interval `t` begins."""
        last = np.minimum(t, len(self.times))
        return lookup(self._firsts, last) + (t - last) * self._n_in_last

    def sub_step(self, k: Array) -> tuple[Array, Array]:
        """The start and the length of sub-step `k`."""
        last = np.minimum(k, len(self._starts) - 1)
        length = lookup(self._lengths, last)
        return lookup(self._starts, last) + (k - last) * length, length


@functools.lru_cache(maxsize=256)
def _remembered(t0: float, max_step: float, times: bytes) -> Timetable:
    return Timetable(t0, np.frombuffer(times), max_step)


def is_indexed_by(index: Any, times: Floats, n: int) -> bool:
    """Whether `times` should label `n` rows that came with `index`: it is absent, or equals them.

    Rows are matched to times by position, so an index that says otherwise is reported. Dropping
    the rows with missing values is the usual cause.
    """
    labels = None if index is None else np.asarray(getattr(index, "values", index))[:n]
    if labels is None or labels.dtype.kind not in "fiuM" or labels.ndim > 1 or n == 0:
        return labels is None
    is_dated, own = labels.dtype.kind == "M", times[:n]
    numbers = (labels - labels[0]).astype(float) if is_dated else labels.astype(float)
    slack = _ROUNDING * 10 * np.ptp(times) / len(times)
    if not is_dated and np.allclose(numbers, own, 0, slack):
        return True
    if not is_dated and labels[0] in (0, 1) and (np.diff(numbers) == 1).all():
        return bool(labels[0] == 0)  # row numbers
    advice = (
        "Rows are matched to times by position. Keep a missing value as NaN, or give the model "
        "the times of the rows that remain."
    )
    nearest = times[np.searchsorted(times, numbers - slack).clip(max=len(times) - 1)]
    if not is_dated and np.allclose(numbers, nearest, 0, slack):
        row = int(np.argmax(np.abs(numbers - own) > slack))
        raise DataError(
            f"Row {row} of the data has the time {numbers[row]:g}, but times[{row}] is "
            f"{own[row]:g}. {advice}"
        )
    gaps, own_gaps = np.diff(numbers), np.diff(own)
    if gaps.any() and own_gaps.any():
        shares = gaps / gaps.mean()
        if not any(np.allclose(shares, like, 0.15) for like in (1.0, own_gaps / own_gaps.mean())):
            warn(f"The data's index is not spaced as the model's times are. {advice}", UserWarning)
    return False


def _check(t0: float, times: Floats, max_step: float) -> None:
    if not max_step > 0:
        raise ModelError(f"max_step must be positive, but it is {max_step}.")
    if not np.isfinite(t0) or not np.isfinite(times).all():
        raise ModelError("t0 and times must be finite. Mark a missing observation in the data.")
    if len(falls := np.flatnonzero(times[1:] < times[:-1])):
        k = falls[0]
        raise ModelError(
            f"times are out of order: times[{k + 1}] is {times[k + 1]}, before times[{k}], which "
            f"is {times[k]}. Sort the times and the data together."
        )
    if t0 > times[0]:
        raise ModelError(
            f"t0 is {t0}, after the first of the times, {times[0]}. The state must start no later "
            "than it is first measured."
        )
