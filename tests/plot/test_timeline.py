import datetime
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import feynkac as fk
from tests.plot.drawn import LEVEL, artist, ticks

DAYS = np.array(["2020-01-01", "2020-04-01", "2020-07-01"], "M8[D]")


def draw(index):
    return fk.plot.states(fk.Kalman(LEVEL, pd.Series([900.0, 1000, 1100], index)).run())


@pytest.mark.parametrize(
    "index",
    [
        pd.DatetimeIndex(DAYS),
        pd.DatetimeIndex(DAYS).tz_localize("Asia/Tokyo"),
        pd.period_range("2020Q1", periods=3, freq="Q"),
        pd.Index(DAYS.astype(datetime.date)),
        pd.Index(DAYS.astype(str)),
        pd.Index(["2020Q1", "2020Q2", "2020Q3"]),
        pd.Index(["Jan 2020", "Apr 2020", "Jul 2020"]),
    ],
)
def test_dates_in_any_form_are_drawn_as_dates(index):
    ax = draw(index)
    assert_array_equal(artist(ax, "mean").get_xdata(), DAYS)
    assert "Jul" in ticks(ax).values()


@pytest.mark.parametrize(
    ("index", "x", "title"),
    [
        (pd.Index([1990, 1995, 2010], name="year"), [1990, 1995, 2010], "year"),
        (pd.Index([0.5, 1.0, 4.0]), [0.5, 1, 4], "t"),
        (pd.to_timedelta([0, 2, 7], unit="h"), [0, 2, 7], "hours"),
    ],
)
def test_numbers_and_durations_keep_their_spacing(index, x, title):
    ax = draw(index)
    assert_array_equal(artist(ax, "mean").get_xdata(), x)
    assert ax.get_xlabel() == title


@pytest.mark.parametrize(
    "labels",
    [["b", "a", "b"], ["01/02/2020", "01/03/2020", "01/04/2020"], [201911, 201912, 202001]],
)
def test_other_labels_name_evenly_spaced_steps(labels):
    ax = fk.plot.states(np.zeros((2, 3)), index=pd.Index(labels))
    assert [ticks(ax)[x] for x in range(3)] == list(map(str, labels))


@pytest.mark.slow
def test_matplotlib_waits_for_the_first_picture_which_needs_no_pandas():
    script = """
import sys
sys.modules["pandas"] = None
import numpy as np, feynkac as fk
assert fk.plot.states and "matplotlib" not in sys.modules
for index in (["2020-01", "2020-02"], np.array(["2020-01", "2020-02"], "M8[M]"), ["a", "b"]):
    print(fk.plot.states([[1, 2]], index=index).lines[0].get_xdata()[1])
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert [line[:10] for line in done.stdout.split()] == ["2020-02-01"] * 2 + ["1"], done.stderr
