"""The states of many filters, one for each parameter value, kept side by side in arrays."""

import functools
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.engines.clouds import LOG_Z, MOMENTS
from feynkac.engines.compiled.graph import Layout

Rows: TypeAlias = Indices | list[int] | slice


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

    def take(self, rows: Rows) -> "Bank":
        """These filters: a copy, unless `rows` is a slice."""
        return Bank(self.n_taken, self.n_x, self.layout, self.clouds[rows], self.records[rows])

    def overwrite(self, rows: np.ndarray, other: "Bank") -> None:
        """Replace the filters where the mask `rows` holds, in place: only for a private copy."""
        if rows.any():  # otherwise all of `other` may have failed, and have no clouds
            where = rows.reshape(-1, *[1] * (self.clouds.ndim - 1))
            np.copyto(self.clouds, other.clouds, where=where)
            np.copyto(self.records[:, :MOMENTS], other.records[:, :MOMENTS], where=rows[:, None])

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
    model = max(banks, key=lambda bank: bank.layout is not None)
    layouts = [bank.layout for bank in banks if bank.layout is not None]
    layout = functools.reduce(Layout.widened, layouts) if layouts else None
    clouds, records = [], []
    for bank in banks:
        count = len(bank.records)
        has_failed = bank.layout is None
        clouds.append(np.zeros((count, *model.clouds.shape[1:])) if has_failed else bank.clouds)
        records.append(
            failed_records(count, model.records.shape[1]) if has_failed else bank.records
        )
    return Bank(*model[:2], layout, np.concatenate(clouds), np.concatenate(records))


def failed_records(count: int, width: int) -> Floats:
    """The records of filters that have failed."""
    records = np.zeros((count, width))
    records[:, LOG_Z] = -np.inf
    return records
