import array
import io
import pickle
import subprocess
import sys
from datetime import date
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from numpy.testing import assert_array_equal

from feynkac.errors import DataError
from feynkac.observations import Observations

NAN = np.nan
DAYS = pd.date_range("2020-01-01", periods=3)
WHOLE, GAPPY, BITS = [1, 2, 3], [1, NAN, 3], [1, 0, 1]
TABLE = [[1, 4], [NAN, 5], [3, 6]]

FORMS = {
    "list": ([1, 2.0, 3], WHOLE),
    "tuple with None": ((1, None, 3), GAPPY),
    "list with NA": ([1, pd.NA, 3], GAPPY),
    "list with masked": ([1, np.ma.masked, 3], GAPPY),
    "range": (range(1, 4), WHOLE),
    "generator": ((i for i in WHOLE), WHOLE),
    "array module": (array.array("d", WHOLE), WHOLE),
    "exact numbers": ([Decimal(1), Decimal("NaN"), Fraction(6, 2)], GAPPY),
    "0-d arrays": ([np.array(1), np.array(2.0), np.int8(3)], WHOLE),
    "uint8": (np.array(WHOLE, np.uint8), WHOLE),
    "float32": (np.array(GAPPY, np.float32), GAPPY),
    "big-endian": (np.array(GAPPY, ">f8"), GAPPY),
    "bool": (np.array(BITS, bool), BITS),
    "object": (np.array([1, None, 3]), GAPPY),
    "masked": (np.ma.array([1, -999, 3], mask=[0, 1, 0]), GAPPY),
    "masked infinity": (np.ma.masked_invalid([1, np.inf, 3]), GAPPY),
    "masked rows": (list(np.ma.masked_equal([[1, 4], [9, 5], [3, 6]], 9)), TABLE),
    "column": (np.array([[1], [2], [3]]), WHOLE),
    "strided": (np.array([3.0, 0, 2, 0, 1])[::-2], WHOLE),
    "read-only": (np.broadcast_to(1.0, 3), [1, 1, 1]),
    "Fortran order": (np.asfortranarray(TABLE), TABLE),
    "structured": (np.array([(1, 4), (NAN, 5), (3, 6)], "f8,i4"), TABLE),
    "missing row": ([None, (1, 2)], [[NAN, NAN], [1, 2]]),
    "one vector": ([[1, 2, 3]], [[1, 2, 3]]),
    "Series": (pd.Series(GAPPY, DAYS), GAPPY),
    "Int64": (pd.Series([1, pd.NA, 3], dtype="Int64"), GAPPY),
    "boolean": (pd.Series([True, pd.NA], dtype="boolean"), [1, NAN]),
    "categorical": (pd.Series([1, None, 3], dtype="category"), GAPPY),
    "sparse": (pd.Series(GAPPY, dtype="Sparse[float]"), GAPPY),
    "pandas array": (pd.array([1, None, 3], dtype="Float32"), GAPPY),
    "Index": (pd.Index(WHOLE), WHOLE),
    "Series of rows": (pd.Series(TABLE), TABLE),
    "event times": (pd.Series(WHOLE, name="time"), WHOLE),
    "one-column frame": (pd.DataFrame({"y": WHOLE}), WHOLE),
    "frame": (pd.DataFrame({"a": pd.array([1, None, 3]), "b": [4, 5, 6]}), TABLE),
    "polars": (pl.Series([1, None, 3]), GAPPY),
    "polars bool": (pl.Series([True, None]), [1, NAN]),
    "polars decimal": (pl.Series([Decimal(1), None, Decimal(3)]), GAPPY),
    "polars frame": (pl.DataFrame({"a": [1, None, 3], "b": [4, 5, 6]}), TABLE),
    "DataArray": (xr.DataArray(TABLE, {"time": DAYS}, ("time", "k")), TABLE),
    "Dataset": (xr.Dataset({"a": ("time", GAPPY), "b": ("time", [4, 5, 6])}), TABLE),
    "dated": (SimpleNamespace(values=WHOLE, dates=DAYS.to_numpy()), WHOLE),
    "nothing": ((), []),
    "empty Series": (pd.Series([], dtype=object), []),
    "empty frame": (pd.DataFrame(), []),
}


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


REFUSED = {
    "decimal comma": (["1", "1,5"], r"Row 1 .* text \('1,5'\).*decimal="),
    "stray word": (csv("y\n1.5\n2.5\n-\n"), r"Row 2 of the data, column 'y', is text \('-'\)"),
    "digits": (np.array(["1.5"]), "Row 0 .* text"),
    "polars text": (pl.Series(["1", "n/a"]), "Row 1 .*'n/a'"),
    "date column": (pd.DataFrame({"when": DAYS, "y": WHOLE}), "column 'when', is a date"),
    "date text": (csv("d,y\n2020-01-01,1\n"), "column 'd', is a date.*index"),
    "polars dates": (pl.DataFrame({"d": [date(2020, 1, 1)], "y": [1]}), "'d', is a date"),
    "datetime64": (DAYS.to_numpy().astype("M8[ns]"), "Row 0 .* a date"),
    "duration": (np.array([1], "m8[ns]"), "duration"),
    "year column": (csv(" Year,y\n1871,1\n1872,2\n"), "Column ' Year' .* dates"),
    "years alone": (csv("y,year\n1,1871\n", index_col=0), "Column 'year' .* dates"),
    "Series of years": (csv("year,y\n1871,1\n")["year"], "Column 'year' .* dates"),
    "split at commas": (csv("d;y\n2007;1,327\n"), "sep=';', decimal=','"),
    "split Series": (csv("d;y\n2007;1,327\n").iloc[:, 0], "sep=';'"),
    "trailing comma": (csv("y,\n1,\n").iloc[:, -1], "'Unnamed: 1'"),
    "years by any name": (pd.DataFrame({"Jahr": range(1990, 1999), "y": 1}), "'Jahr'"),
    "row numbers": (csv(",y\n0,5\n1,5\n2,5\n"), "index_col=0"),
    "infinity": ([1, -np.inf], "Row 1 of the data is infinite"),
    "infinite cell": (pd.DataFrame({"a": [1], "b": [np.inf]}), "Row 0 .* column 'b', is inf"),
    "huge": ([1, 10**400], "Row 1 .* does not fit"),
    "complex": (np.array([1j]), "complex"),
    "ragged": ([[1, 2], [3]], "Row 1 .* 1 value"),
    "number among rows": ([[1, 2], 3], "Row 1 .* 1 value"),
    "3-D": (np.zeros((2, 2, 2)), r"shape \(2, 2, 2\)"),
    "no columns": (csv("d;y\n1;2\n", index_col=0), "sep="),
    "dict": ({"y": WHOLE}, "pandas.Series"),
    "records": ([{"y": 1}], "Row 0 .* dict"),
    "set": ({1, 2}, "no order"),
    "file name": ("nile.csv", "read_csv"),
    "path": (Path("nile.csv"), "read_csv"),
    "number": (1.5, r"\[y\]"),
    "0-d": (np.array(1.5), r"\[y\]"),
    "None": (None, r"\(\) for none"),
    "uncalled": (np.ones, "Call it"),
    "lazy": (pl.LazyFrame({"y": WHOLE}), "collect"),
    "transposed frame": (pd.DataFrame(TABLE, DAYS).T, "transpose"),
    "transposed DataArray": (xr.DataArray(TABLE, dims=("k", "time")), "transpose"),
    "too few dates": (SimpleNamespace(values=WHOLE, dates=DAYS[:2]), "2 date"),
}


@pytest.mark.parametrize("name", FORMS)
def test_form_equals_the_clean_array(name):
    data, expected = FORMS[name]
    observations = Observations.of(data)
    assert_array_equal(observations.values, np.array(expected, float), strict=True)
    assert type(observations.values) is np.ndarray
    assert observations.values.flags.c_contiguous
    assert not observations.values.flags.writeable
    assert observations.has_gaps is bool(np.isnan(expected).any())
    assert Observations.of(observations) is observations


@pytest.mark.parametrize("name", REFUSED)
def test_ambiguous_data_is_refused(name):
    data, message = REFUSED[name]
    with pytest.raises(DataError, match=message):
        Observations.of(data)


@pytest.mark.parametrize("wrap", [np.asarray, pd.Series, pd.DataFrame, xr.DataArray, np.ma.array])
def test_a_later_edit_changes_nothing(wrap):
    data = wrap(np.ones(3))
    observations = Observations.of(data)
    data[:] = 0
    assert observations.values.tolist() == [1, 1, 1]


@given(
    hnp.arrays(
        float,
        st.tuples(st.integers(1, 6), st.integers(1, 3)),
        elements=st.just(NAN) | st.floats(-1e9, 1e9),
    )
)
def test_every_way_to_mark_gaps_agrees(table):
    rows = [[None if np.isnan(value) else value for value in row] for row in table]
    streamed = Observations.of(())
    for row in rows:
        streamed = streamed.append(row)
    expected = table[:, 0] if table.shape[1] == 1 else table
    for data in (
        rows,
        np.ma.array(np.nan_to_num(table), mask=np.isnan(table)),
        pd.DataFrame(table).astype("Float64"),
        pl.DataFrame(table, orient="row").fill_nan(None),
        xr.DataArray(table),
        streamed,
        pickle.loads(pickle.dumps(streamed)),
    ):
        observations = Observations.of(data)
        assert_array_equal(observations.values, expected, strict=True)
        assert observations.has_gaps == np.isnan(table).any()
        assert not observations.values.flags.writeable


def test_no_data_where_data_is_needed():
    Observations.of([None]).require_some("PMMH")
    with pytest.raises(DataError, match="PMMH needs data"):
        Observations.of([]).require_some("PMMH")


@pytest.mark.slow
def test_plain_data_imports_no_table_library():
    script = """
import sys, types, numpy as np
from feynkac.observations import Observations
dates = np.array(["2020-01", "2020-02"], "M8[D]")
data = Observations.of(types.SimpleNamespace(values=[1, None], dates=dates)).append(2)
print(data.labels(2, 3)[0], {"pandas", "polars", "xarray"} & set(sys.modules))
"""
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert output.strip() == "2020-03-01 set()"
