"""A dated series with its credit."""

from collections.abc import Mapping
from importlib import resources
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from feynkac.arrays import Floats

if TYPE_CHECKING:
    import pandas as pd

# Quarters are dated by their first month, since NumPy has no unit for them.
_PERIODS = {"Y": "Y", "M": "Q"}


def _read_only(values: Any) -> np.ndarray:
    array = np.array(values)
    array.flags.writeable = False
    return array


def _all_read_only(columns: Mapping[str, Any]) -> dict[str, np.ndarray]:
    return {name: _read_only(values) for name, values in columns.items()}


def read_columns(file_name: str) -> np.ndarray:
    """The columns of one of the package's files, as text."""
    lines = resources.files("feynkac.datasets").joinpath(file_name).read_text("utf-8").splitlines()
    return np.loadtxt(lines, dtype=str, delimiter=",", skiprows=1, unpack=True)


@attrs.frozen(eq=False, repr=False)
class Dataset:
    """One of the series in `feynkac.datasets`.

    Attributes
    ----------
    name : str
    values : numpy.ndarray
        Read-only floats, oldest first.
    dates : numpy.ndarray
        A ``datetime64`` for each value: its day, its year, or the first month of its quarter.
        A series without dates has its step numbers here.
    source : str
        Whom to credit.
    times : numpy.ndarray or None
        For an epidemic, the time of each value in years, as a `~feynkac.ContinuousTimeModel` needs.
    covariates : dict of str to numpy.ndarray
        For an epidemic, the columns of a table of its demography, one of which is ``"time"``.

    Examples
    --------
    >>> import feynkac as fk
    >>> flow = fk.datasets.nile()
    >>> flow.values[:3]
    array([1120., 1160.,  963.])
    """

    name: str
    values: Floats = attrs.field(converter=_read_only)
    dates: np.ndarray = attrs.field(converter=_read_only)
    source: str
    times: Floats | None = attrs.field(
        default=None, converter=attrs.converters.optional(_read_only)
    )
    covariates: dict[str, Floats] = attrs.field(factory=dict, converter=_all_read_only)

    def to_pandas(self) -> "pd.Series":
        """A copy, indexed by dates if the series is daily, and otherwise by periods or steps."""
        import pandas as pd

        if self.dates.dtype.kind != "M":
            return pd.Series(self.values.copy(), pd.Index(self.dates, name="step"), name=self.name)
        index = pd.DatetimeIndex(self.dates.astype("datetime64[ns]"), name="date")
        period = _PERIODS.get(np.datetime_data(self.dates.dtype)[0])
        return pd.Series(
            self.values.copy(), index.to_period(period) if period else index, name=self.name
        )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"Dataset({self.name!r}, {len(self)} values, {self.dates[0]} to {self.dates[-1]})"
