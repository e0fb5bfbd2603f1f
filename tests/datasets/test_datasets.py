import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from feynkac import datasets

LOADERS = [getattr(datasets, name) for name in datasets.__all__ if name != "Dataset"]


@pytest.mark.parametrize("load", LOADERS)
def test_a_series_is_dated_credited_and_read_only(load):
    series = load()
    assert series.name == load.__name__
    assert series.source
    assert len(series) == len(series.dates)
    assert np.isfinite(series.values).all()
    assert (series.dates[1:] > series.dates[:-1]).all()
    assert not series.values.flags.writeable
    assert not series.dates.flags.writeable
    assert_array_equal(np.asarray(series), series.values)
    assert np.array(series).flags.writeable


def test_values_match_their_source():
    source = pytest.importorskip("statsmodels.datasets")
    assert_array_equal(datasets.nile(), source.nile.load().data["volume"])
    assert_array_equal(datasets.us_cpi(), source.macrodata.load().data["cpi"])


def test_changes_are_dated_by_their_end():
    returns, inflation = datasets.eur_usd_returns(), datasets.us_inflation()
    assert returns.values.mean() == pytest.approx(0, abs=1e-15)
    assert_allclose(returns.values[0], 100 * np.log(1.3231 / 1.327), atol=1e-3)
    assert_allclose(inflation.values[0], 400 * np.log(29.15 / 28.98))
    assert (str(returns.dates[0]), str(inflation.dates[0])) == ("2007-01-03", "1959-04")


def test_pandas_gets_dates_or_periods():
    pd = pytest.importorskip("pandas")
    assert datasets.nile().to_pandas().index.equals(pd.period_range("1871", "1970", freq="Y"))
    quarters = pd.period_range("1959Q2", "2009Q3", freq="Q")
    assert datasets.us_inflation().to_pandas().index.equals(quarters)
    assert datasets.eur_usd().to_pandas()[pd.Timestamp("2007-01-03")] == 1.3231
    assert datasets.thalamus().to_pandas().index.equals(pd.RangeIndex(3000))


@pytest.mark.slow
def test_loading_needs_no_pandas():
    script = "import sys; sys.modules['pandas'] = None; import feynkac.datasets as d; d.us_cpi()"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
