"""A bank of filters, one for each parameter value, and the faults met in running it."""

from typing import Any, NamedTuple

import attrs
import numpy as np

from feynkac.arrays import Floats
from feynkac.engines.clouds import LOG_Z, MOMENTS
from feynkac.engines.compiled.graph import Layout
from feynkac.errors import CannotCompileError, DataError, DegenerateWeightsError

_FAULTS = (ValueError, ArithmeticError, DegenerateWeightsError)


@attrs.define
class Faults:
    """How many parameter values were tried, how many were invalid or lost their filter, and why."""

    n_tried: int = 0
    n_failed: int = 0
    reason: str = ""
    error: Exception | None = attrs.field(default=None, eq=False)

    def note(self, error: Exception, arguments: dict[str, Any]) -> None:
        """Count `error` if the parameter value can be to blame, and raise it otherwise."""
        if isinstance(error, DataError | CannotCompileError) or not isinstance(error, _FAULTS):
            raise error
        shown = ", ".join(f"{name}={v:.4g}" for name, v in arguments.items() if type(v) is float)
        self.n_failed, self.reason = self.n_failed + 1, self.reason or f"{shown}: {error}"
        if self.error is None:
            self.error = error
            error.add_note(f"The parameters were {shown or 'fixed'}.")

    def absorb(self, other: "Faults") -> None:
        """Add what a worker met."""
        self.n_tried, self.n_failed = self.n_tried + other.n_tried, self.n_failed + other.n_failed
        self.reason, self.error = self.reason or other.reason, self.error or other.error

    def snapshot(self) -> tuple[int, int, str]:
        """What a checkpoint keeps: the arguments that rebuild this."""
        return self.n_tried, self.n_failed, self.reason


class Bank(NamedTuple):
    """The filters of some parameter values after `n_taken` steps, with `n_x` particles each.

    Each filter has a cloud, or an exact filter's belief, and its latest step's record. One that
    has failed has a log-likelihood of −inf.
    """

    n_taken: int
    n_x: int
    layout: Layout | None
    clouds: np.ndarray
    records: Floats

    @property
    def log_likelihood(self) -> Floats:
        """Each filter's estimate for the steps taken."""
        return self.records[:, LOG_Z]

    def take(self, rows: Any) -> "Bank":
        """A copy of these filters."""
        return Bank(self.n_taken, self.n_x, self.layout, self.clouds[rows], self.records[rows])

    def overwrite(self, rows: np.ndarray, other: "Bank") -> None:
        """Replace the filters where the mask `rows` holds, in place: only for a private copy."""
        if rows.any():  # otherwise all of `other` may have failed, and have no clouds
            where = rows.reshape(-1, *[1] * (self.clouds.ndim - 1))
            np.copyto(self.clouds, other.clouds, where=where)
            self.records[rows, :MOMENTS] = other.records[rows, :MOMENTS]

    def snapshot(self) -> dict[str, Any]:
        """What a checkpoint keeps."""
        layout = self.layout and tuple(self.layout)
        return {
            "n_taken": self.n_taken,
            "n_x": self.n_x,
            "layout": layout,
            "clouds": self.clouds,
            "records": self.records,
        }

    @classmethod
    def from_snapshot(cls, saved: dict[str, Any]) -> "Bank":
        """The bank that `snapshot` was taken from."""
        layout = saved["layout"] and Layout(*saved["layout"])
        arrays = (np.array(saved[name], order="C") for name in ("clouds", "records"))
        return cls(saved["n_taken"], saved["n_x"], layout, *arrays)


def joined(banks: list[Bank]) -> Bank:
    """One bank of all these filters. A bank whose filters all failed may lack a layout."""
    model = max(
        banks, key=lambda bank: (bank.layout is not None, bank.layout and bank.layout.kind == "f")
    )
    clouds, records = [], []
    for bank in banks:
        count = len(bank.records)
        has_failed = bank.layout is None
        clouds.append(np.zeros((count, *model.clouds.shape[1:])) if has_failed else bank.clouds)
        records.append(
            failed_records(count, model.records.shape[1]) if has_failed else bank.records
        )
    return Bank(*model[:3], np.concatenate(clouds), np.concatenate(records))


def failed_records(count: int, width: int) -> Floats:
    """The records of filters that have failed."""
    records = np.zeros((count, width))
    records[:, LOG_Z] = -np.inf
    return records
