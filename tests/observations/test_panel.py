"""What a Panel is made from, and what it refuses."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import feynkac as fk
from feynkac.observations import Observations


def long_table(names=("town", "year")):
    index = pd.MultiIndex.from_product([["b", "a"], [2001, 2002, 2003]], names=names)
    return pd.Series(np.arange(6.0), index)


def test_a_long_table_is_split_by_unit_even_if_its_rows_are_interleaved():
    table = long_table().iloc[[0, 3, 1, 4, 2]]
    panel = fk.Panel(table)
    assert {unit: list(values) for unit, values in panel.items()} == {"b": [0, 1, 2], "a": [3, 4]}
    assert panel.rows("a") == slice(3, 5)
    again = Observations.of(pickle.loads(pickle.dumps(panel)))
    pd.testing.assert_index_equal(again.labels(0, 5), long_table().index[:5])


def test_the_levels_before_time_name_the_unit():
    index = pd.MultiIndex.from_product(
        [["x"], [1, 2], [2001, 2002], [1, 2]], names=["land", "plot", "year", "half"]
    )
    panel = fk.Panel(pd.Series(np.arange(8.0), index))
    assert list(panel) == [("x", 1), ("x", 2)]
    assert Observations.of(panel).labels(0, 8)[5] == (("x", 2), (2001, 2))


def test_a_unit_with_nothing_observed_takes_the_others_width():
    values = Observations.of(fk.Panel({"a": [None], "b": [[1, 2]]})).values
    np.testing.assert_array_equal(values, [[np.nan, np.nan], [1, 2]])


@given(st.lists(st.lists(st.floats(-9, 9), min_size=1, max_size=4), min_size=1, max_size=4))
def test_streaming_gives_the_panel_that_was_given_whole(series):
    streamed = Observations.of(fk.Panel({0: series[0]}))
    for unit, values in enumerate(series[1:], 1):
        for y in values:
            streamed = streamed.append(y, unit)
    restored = Observations.of(fk.Panel({0: series[0]})).restored(streamed.snapshot())
    whole = Observations.of(fk.Panel(dict(enumerate(series))))
    for found in (streamed, restored):
        assert (found.units, found.values.tolist()) == (whole.units, whole.values.tolist())


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({}, "no units"),
        ({"a": [1], "b": []}, "unit 'b': the series is empty"),
        ({"a": [1], "b": [1, np.inf]}, "unit 'b': Row 1 .* infinite"),
        ({"a": [1], "b": [[1, 2]]}, "Unit 'b' has columns numbering 2"),
        (
            {"a": pd.DataFrame({"u": [1], "v": [2]}), "b": pd.DataFrame({"v": [1], "u": [2]})},
            "order",
        ),
        (np.ones((3, 4)), "mapping of series"),
        (long_table().unstack(0), r"dict\(table.items\(\)\)"),
        (long_table().swaplevel(), "time first"),
        (long_table()[::-1], "unit 'a': .* runs backwards"),
        (long_table().rename({"a": None}), "Row 3 of the panel has no unit"),
    ],
)
def test_bad_panels_are_refused(data, message):
    with pytest.raises(fk.DataError, match=message):
        fk.Panel(data)


@pytest.mark.parametrize("data", [long_table(), long_table().swaplevel(), {"a": [1], "b": [2]}])
def test_units_given_as_plain_data_point_to_panel(data):
    with pytest.raises(fk.DataError, match=r"Panel\(data\)"):
        Observations.of(data)


@pytest.mark.parametrize(("names", "first"), [(["patient_id", "visit"], 0), (None, 2001)])
def test_units_that_pass_for_one_series_get_a_warning(names, first):
    index = pd.MultiIndex.from_product([range(2), range(first, first + 3)], names=names)
    with pytest.warns(UserWarning, match=r"Panel\(data\)"):
        Observations.of(pd.Series(np.arange(6.0), index))
