from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from feynkac.errors import DataError
from feynkac.observations import Observations

DAYS = pd.date_range("2019-12-20", periods=30)
MONTHS = pd.date_range("2019-01-01", periods=30, freq="MS")
QUARTERS = pd.period_range("1959Q1", periods=8, freq="Q")
TRADING_DAYS = pd.bdate_range("2019-12-02", "2020-01-03").delete([17, 18, 22])
YEAR_QUARTER = pd.MultiIndex.from_product([[1959, 1960], [1, 2, 3, 4]], names=["year", "quarter"])
LAYOUTS = ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%d-%b-%y", "%b %d, %Y"]

TIMES = {
    "dates": DAYS,
    "zoned": DAYS.tz_localize("Europe/Paris"),
    "date objects": pd.Index(DAYS.date),
    "categorical": pd.CategoricalIndex(DAYS),
    "periods": QUARTERS,
    "durations": DAYS - DAYS[0],
    "years": pd.RangeIndex(1871, 1900),
    "named years": pd.Index([622, 623, 624], name="Year"),
    "years as text": pd.Index(["1871", "1872", "1873"]),
    "fractional years": pd.Index([1959.0, 1959.25, 1959.5]),
    "packed dates": DAYS.strftime("%Y%m%d").astype(int),
    "quarters as text": QUARTERS.astype(str),
    "months as text": MONTHS.strftime("%Y-%m"),
    "named months": MONTHS.strftime("%b %Y"),
    "padded": " " + DAYS.strftime("%Y-%m-%d"),
    "either day or month first": MONTHS.strftime("%d/%m/%Y"),
    "year and quarter": YEAR_QUARTER,
    "country and date": pd.MultiIndex.from_product([["FR"], DAYS]),
    **{layout: DAYS.strftime(layout) for layout in LAYOUTS},
}


def indexed(index):
    return Observations.of(pd.Series(np.arange(len(index)), index))


def without_frequency(index):
    return pd.DatetimeIndex(list(index))


@pytest.mark.parametrize("name", TIMES)
def test_time_comes_back_and_must_run_forwards(name):
    index = TIMES[name]
    assert indexed(index).labels(1, 3).equals(index[1:3])
    with pytest.raises(DataError, match=r"backwards at row [14]\b.*oldest"):
        indexed(index[::-1])
    with pytest.raises(DataError, match="repeats: rows 1 and 2"):
        indexed(index[[0, 1, 1, 2]])


@pytest.mark.parametrize(
    "index",
    [
        ["b", "a", "a"],
        ["May", "June", "May"],
        ["run 2", "run 1", "run 3"],
        [7, 3, 5],
        [0, 1, 0],
        [1900, 1700, 1800],
        pd.RangeIndex(2500)[::-1],
        pd.Index([11, 12, 1], name="month"),
        pd.MultiIndex.from_product([["b", "a"], [2, 1]]),
        pd.interval_range(0, 3),
        [True, False],
        [None, None],
        [(1, "a"), 3, "x"],
    ],
)
def test_any_other_index_is_kept_as_it_is(index):
    observations = indexed(index)
    assert observations.values.tolist() == list(range(len(index)))
    assert list(observations.labels(0, len(index))) == list(index)


@pytest.mark.parametrize(
    "index",
    [
        DAYS.insert(30, pd.NaT),
        DAYS.astype(str).insert(30, "Total"),
        DAYS.astype(str).insert(30, None),
        pd.Index([*range(1900, 1930), np.nan]),
    ],
)
def test_a_row_without_a_date_is_named(index):
    with pytest.raises(DataError, match=r"Row 30 .* no readable date"):
        indexed(index)


def test_other_containers_are_checked_for_order():
    for data in (
        xr.DataArray(np.ones(30), {"time": DAYS[::-1]}),
        SimpleNamespace(values=np.ones(30), dates=DAYS.to_numpy()[::-1]),
    ):
        with pytest.raises(DataError, match="backwards"):
            Observations.of(data)


@pytest.mark.parametrize(
    "whole",
    [
        DAYS,
        QUARTERS,
        pd.period_range("2000", periods=9, freq="Y")[::2],
        pd.RangeIndex(0, 50, 5),
        pd.Index(np.arange(1871, 1900), name="year"),
        pd.Index(np.arange(1959, 1962, 0.25)),
        pd.Index(DAYS.date),
        DAYS - DAYS[0],
        DAYS.strftime("%d.%m.%Y"),
        MONTHS.strftime("%d/%m/%Y"),
        QUARTERS.astype(str),
        without_frequency(MONTHS + pd.Timedelta(days=14)),
        without_frequency(pd.date_range("2020-03-20", "2020-03-31", tz="Europe/Paris")),
        *(
            without_frequency(pd.date_range("2020-01-01", periods=9, freq=frequency))
            for frequency in ("h", "B", "W", "ME", "QS", "YE")
        ),
        TRADING_DAYS.append(pd.bdate_range("2020-01-06", periods=3)),
        TRADING_DAYS.append(pd.bdate_range("2020-01-06", periods=3)).to_period("D"),
    ],
)
def test_a_regular_index_is_carried_forward(whole):
    observations = indexed(whole[:-3])
    assert list(observations.labels(0, len(whole))) == list(whole)
    assert observations.labels(0, len(whole)).name == whole.name
    assert list(observations.append(1).labels(len(whole) - 2, len(whole))) == list(whole[-2:])


@pytest.mark.parametrize(
    ("dates", "following"),
    [
        (["2019-07-01", "2019-08-01", "2019-09-01"], "2019-10-01"),
        (["2019-11-30", "2019-12-31", "2020-01-31"], "2020-02-29"),
        (["1969", "1970"], "1971"),
        (TRADING_DAYS.strftime("%Y-%m-%d").tolist(), "2020-01-06"),
    ],
)
def test_numpy_dates_are_carried_forward(dates, following):
    n = len(dates)
    data = SimpleNamespace(values=np.ones(n), dates=np.array(dates, "datetime64"))
    assert Observations.of(data).labels(n, n + 1).astype(str).tolist() == [following]


def test_irregular_dates_are_not_invented():
    with pytest.warns(UserWarning, match="no regular frequency"):
        assert indexed(DAYS[[0, 1, 5, 20]]).labels(3, 6).tolist() == [3, 4, 5]


@pytest.mark.parametrize("index", [["a", "b", "c"], [1, 2, 7], [20200129, 20200130, 20200131]])
def test_other_labels_give_way_to_step_numbers(index):
    assert indexed(index).labels(2, 5).tolist() == [2, 3, 4]


def test_no_index_gives_step_numbers():
    assert Observations.of([5, 6]).labels(1, 4).tolist() == [1, 2, 3]
