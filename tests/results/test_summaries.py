import pickle
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from feynkac.results.summaries import Summaries
from feynkac.results.tables import to_frame
from feynkac.running import checkpoints

ROWS = st.dictionaries(st.sampled_from("abc"), st.booleans() | st.integers(-9, 9) | st.floats())


def stored(*values):
    summaries = Summaries()
    for t, value in enumerate(values):
        summaries.write(t, {"x": value})
    return summaries


@given(st.lists(st.tuples(ROWS, st.sampled_from([0, 0, 0, 1, 2]), st.booleans()), max_size=40))
def test_matches_a_list_of_rows_and_what_was_read_never_changes(writes):
    summaries, rows, seen = Summaries(), [], []
    for row, n_undone, is_read in writes:
        t = max(len(rows) - n_undone, 0)
        rows[t:] = [row]
        summaries.write(t, row)
        if is_read:
            seen.append((summaries.read(len(rows)), list(rows)))
    for read, then in seen:
        assert set(read) == set().union(*then)
        for name, values in read.items():
            assert_array_equal(values, [row.get(name, np.nan) for row in then])
            assert not values.flags.writeable


@pytest.mark.parametrize(
    ("values", "dtype"),
    [([True, False], bool), ([1, 2], int), ([True, 2], int), ([1, 2.5], float), ([1, 1j], complex)],
)
def test_dtypes_widen_only_as_needed(values, dtype):
    assert_array_equal(stored(*values).read(2)["x"], np.array(values, dtype), strict=True)


def test_values_are_copied():
    vector, notes = np.zeros(2), ["a"]
    summaries = Summaries()
    summaries.write(0, {"vector": vector, "notes": notes})
    vector[:], notes[0] = 1, "b"
    assert summaries.read(1)["vector"].tolist() == [[0, 0]]
    assert summaries.read(1)["notes"].tolist() == [["a"]]


def test_odd_values_are_kept_also_through_a_checkpoint(tmp_path):
    values = [np.ones(2), np.ones(3), 1.5, "text", None, {"k": 1}, [[1], [1, 2]]]
    checkpoints.write(tmp_path / "file", "SMC", {}, stored(*values).snapshot(7))
    restored = Summaries.from_snapshot(checkpoints.read(tmp_path / "file", "SMC", {}))
    for summaries in (stored(*values), restored, pickle.loads(pickle.dumps(restored))):
        summaries.write(7, {"x": 2})
        np.testing.assert_equal(list(summaries.read(8)["x"]), [*values, 2])


def test_blocks_and_rows_mix():
    summaries = stored([0, 1])
    summaries.write_block(1, {"x": np.arange(2.0, 100).reshape(-1, 2), "y": np.arange(49)})
    summaries.write(50, {"x": [100, 101]})
    read = summaries.read(51)
    assert_array_equal(read["x"].ravel(), np.arange(102))
    assert_array_equal(read["y"], [np.nan, *range(49), np.nan])
    assert np.shares_memory(read["x"], summaries.read(10)["x"])


def test_a_frame_has_a_column_for_each_component():
    cov = np.arange(4).reshape(2, 1, 2)
    frame = to_frame({"ess": np.ones(2), "mean": np.eye(2), "cov": cov}, ["a", "b"])
    assert list(frame) == ["ess", "mean[0]", "mean[1]", "cov[0, 0]", "cov[0, 1]"]
    assert frame.loc["b"].tolist() == [1, 0, 1, 2, 3]
    frame.iloc[0] = 9
    assert cov.max() == 3


def test_a_frame_without_pandas_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"feynkac\[pandas\]"):
        to_frame({}, [])
