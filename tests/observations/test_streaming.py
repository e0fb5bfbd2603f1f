import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from feynkac.errors import CheckpointError, DataError
from feynkac.observations import Observations

NAN = np.nan


def streamed(data, *rows):
    observations = Observations.of(data)
    for row in rows:
        observations = observations.append(row)
    return observations


@given(st.lists(st.integers(0, 3), max_size=40))
def test_appends_to_any_earlier_object_do_not_disturb_each_other(steps_back):
    family = [(Observations.of(()), [])]
    for value, back in enumerate(steps_back):
        parent, expected = family[max(len(family) - 1 - back, 0)]
        family.append((parent.append(value), [*expected, value]))
    assert all(member.values.tolist() == expected for member, expected in family)


def test_appending_seldom_copies():
    observations, copies = Observations.of(()), 0
    for value in range(2000):
        longer = observations.append(value)
        copies += not np.shares_memory(longer.values, observations.values)
        observations = longer
    assert copies < 12
    assert len(pickle.dumps(observations)) < 8 * 2000 + 500


def test_forms_of_a_row():
    scalars = streamed((), 1, None, pd.NA, np.float32(2), [3], np.array(4), True)
    assert_array_equal(scalars.values, [1, NAN, NAN, 2, 3, 4, 1])
    vectors = streamed((), None, (1, None), NAN, np.ma.masked_equal([2, 9], 9), np.ones((1, 2)))
    assert_array_equal(vectors.values, [[NAN, NAN], [1, NAN], [NAN, NAN], [2, NAN], [1, 1]])


def test_a_pandas_row_is_matched_by_name():
    frame = pd.DataFrame({"a": [1], "b": [2]})
    observations = streamed(frame, pd.Series({"b": 4, "a": 3}), frame[["b", "a"]])
    assert observations.values.tolist() == [[1, 2], [3, 4], [1, 2]]


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (1.0, "1 value.* 2 column"),
        ([1, 2, 3], "3 value.* 2 column"),
        ([1, np.inf], "column 1, is infinite"),
        ([1, "n/a"], "column 1, is text"),
        ("1,5", "is text"),
        ({"a": 1}, "dict"),
        ([], "one step at a time"),
        (np.ones((2, 2)), "one step at a time"),
        (pd.Series([1, 2], pd.date_range("2020", periods=2)), "series of 2 dates"),
    ],
)
def test_a_bad_row_is_refused(y, message):
    observations = Observations.of([[1, 2]])
    with pytest.raises(DataError, match=f"row 1 .*{message}"):
        observations.append(y)
    assert observations.append([3, 4]).values.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize("n_given", [0, 5])
def test_rows_keep_the_dates_they_bring(n_given, zone):
    dates = pd.bdate_range("2019-12-16", periods=10, tz=zone).delete(7)
    frame = pd.DataFrame({"y": np.arange(9.0)}, dates)
    given_rows = frame[:n_given] if n_given else ()
    observations = streamed(given_rows, *(row for _, row in frame[n_given:].iterrows()))
    for copy in (
        observations,
        pickle.loads(pickle.dumps(observations)),
        Observations.of(given_rows).restored(observations.snapshot()),
        Observations.of(frame[:7]).restored(observations.snapshot()),
    ):
        assert list(copy.labels(0, 9)) == list(dates)
        with pytest.raises(DataError, match="not after the last one"):
            copy.append(frame.iloc[-1])


def test_restoring_brings_back_streamed_rows_under_the_own_index():
    snapshot = streamed([1, None], 3, 4).snapshot()
    for data in ([1, None], [1, None, 3], [1, None, 3, 4]):
        own = Observations.of(pd.Series(data, range(2001, 2001 + len(data)), dtype=float))
        restored = own.restored(snapshot)
        assert_array_equal(restored.values, [1, NAN, 3, 4])
        assert restored.has_gaps
        assert list(restored.labels(0, 4)) == [2001, 2002, 2003, 2004]
    assert Observations.of(()).restored(streamed((), [1, 2]).snapshot()).values.shape == (1, 2)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((), "2 row"),
        ([1], "2 row"),
        ([1, None, 3, 4], "1 streamed"),
        ([1, 2], "row 1 was nan"),
        ([1, None, 5], "row 2 was 3"),
        ([[1, 1], [1, 1]], "shape"),
    ],
)
def test_other_data_is_not_restored(data, message):
    with pytest.raises(CheckpointError, match=f"other data.*{message}"):
        Observations.of(data).restored(streamed([1, None], 3).snapshot())
