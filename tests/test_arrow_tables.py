"""Tables of polars and pyarrow give what the same pandas frame gives."""

import datetime
import decimal
import io
import json
import subprocess
import sys
from contextlib import nullcontext

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from saved_cases import DATA, queen_matrix
from spreg_tidy.widgets import explore

import spreg_tidy as st
from spreg_tidy.inputs.frames import as_frame

CELLS = DATA[["y", "x", "g", "geometry"]].dropna().reset_index(drop=True)
PLAIN = pd.DataFrame(CELLS[["y", "x", "g"]]).assign(east=CELLS.centroid.x, north=CELLS.centroid.y)
W = queen_matrix(CELLS).to_numpy()
TABLES = {
    "polars": lambda frame: pl.DataFrame(frame.to_dict("list")),
    "lazy": lambda frame: pl.LazyFrame(frame.to_dict("list")),
    "pyarrow": lambda frame: pa.table(frame.to_dict("list")),
    "batch": lambda frame: pa.RecordBatch.from_pydict(frame.to_dict("list")),
}
close = np.testing.assert_allclose


@pytest.fixture(scope="module")
def lag():
    return st.SAR.from_formula("y ~ x + g", PLAIN, W).fit()


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_data_newdata_changed_and_baseline(table, lag):
    res = st.SAR.from_formula("y ~ x + g", table(PLAIN), W).fit()
    pd.testing.assert_series_equal(res.params, lag.params)
    changed = PLAIN.assign(x=PLAIN["x"] + 1)
    close(res.predict(table(changed), predictor="TC"), lag.predict(changed, predictor="TC"))
    found = st.scenario(res, table(changed), baseline=table(PLAIN))
    close(found[".change"], st.scenario(lag, changed, baseline=PLAIN)[".change"])


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_a_table_serves_as_an_array(table):
    res = st.SAR(PLAIN["y"].to_numpy(), table(PLAIN[["x", "east"]]), W).fit()
    pd.testing.assert_series_equal(
        res.params, st.SAR(PLAIN["y"].to_numpy(), PLAIN[["x", "east"]].to_numpy(), W).fit().params
    )


def every_type():
    size = len(PLAIN)
    days = [datetime.date(2020, 1, 1 + k % 3) for k in range(size - 1)] + [None]
    return TABLES["polars"](PLAIN).with_columns(
        big=pl.Series([2**60 + k for k in range(size - 1)] + [None]),
        flag=pl.Series([k % 4 == 0 for k in range(size - 1)] + [None]),
        level=pl.col("g").cast(pl.Enum(["c", "unused", "b", "a"])),
        kind=pl.Series(["z", "y"] * size).head(size).cast(pl.Categorical),
        day=pl.Series(days),
        moment=pl.Series(days).cast(pl.Datetime).dt.replace_time_zone("Europe/Paris"),
        span=pl.Series(days) - datetime.date(2020, 1, 1),
        hour=pl.Series([datetime.time(9)] * size),
        price=pl.Series([decimal.Decimal("1.25")] * size),
        text=pl.Series(["a"] * (size - 1) + [None]),
        raw=pl.Series([b"a"] * size),
        parts=pl.Series([[1, 2]] * size),
        record=pl.Series([{"a": 1}] * size),
        nothing=None,
    )


@pytest.mark.parametrize("convert", [lambda table: table, pl.DataFrame.to_arrow], ids=["polars", "pyarrow"])
def test_every_type_is_read_saved_and_loaded(convert, tmp_path):
    table = convert(every_type())
    with pytest.warns(st.DataWarning, match="Dropped 1 row"):
        res = st.SAR.from_formula("y ~ x + level + flag + C(day)", table, W).fit()
    assert {"level[T.b]", "level[T.a]", "flag[T.True]"} < set(res.params.index)
    assert res.data["big"][1] == 2**60 + 1
    assert res.data["moment"][0] == pd.Timestamp("2020-01-01", tz="Europe/Paris")
    assert res.data["day"][1] == pd.Timestamp("2020-01-02")
    assert table.equals(convert(every_type()))
    res.save(tmp_path / "fit")
    loaded = st.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.data, res.data)
    close(loaded.predict(table), res.predict(table))


def test_the_levels_of_a_polars_categorical_are_sorted():
    assert list(as_frame(every_type(), "data")["kind"].cat.categories) == ["y", "z"]


def geoparquet(frame, encoding):
    file = io.BytesIO()
    frame.to_parquet(file, geometry_encoding=encoding)
    return pq.read_table(file)


@pytest.mark.parametrize(
    "table",
    [
        lambda frame: frame.to_arrow(),
        lambda frame: pa.table(frame.to_arrow(geometry_encoding="geoarrow")),
        lambda frame: geoparquet(frame, "WKB"),
        lambda frame: geoparquet(frame, "geoarrow"),
    ],
    ids=["WKB", "GeoArrow", "GeoParquet", "native GeoParquet"],
)
def test_geometry_comes_with_its_crs_and_index(table, lag, tmp_path):
    cells = CELLS.rename(index="cell {}".format)
    st.SAR.from_formula("y ~ x + g", table(cells)).fit().save(tmp_path / "fit")
    res = st.load(tmp_path / "fit")
    close(res.params, lag.params)
    assert res.data.crs == cells.crs
    assert list(res.data.index) == list(cells.index)
    assert list(res.data.columns) == list(cells.columns)


def test_polars_keeps_a_geoarrow_column():
    frame = as_frame(pl.from_arrow(pa.table(CELLS.to_arrow())), "data")
    assert frame.crs == CELLS.crs
    assert list(frame.geometry) == list(CELLS.geometry)


def test_polars_columns_as_arguments():
    table = TABLES["polars"](PLAIN)
    res = st.PointLM.from_formula("y ~ x", table, coords=table[["east", "north"]], offset=table["north"]).fit()
    expected = st.PointLM.from_formula("y ~ x", PLAIN, coords=["east", "north"], offset="north").fit()
    close(res.predict(table[:3]), expected.predict(PLAIN[:3]))
    close(st.aggregate(res, table, by=table["g"])[".fitted"], st.aggregate(expected, PLAIN, by="g")[".fitted"])


def test_geoparquet_without_a_crs_is_in_degrees_and_damage_is_refused():
    metadata = {"geo": json.dumps({"primary_column": "at", "columns": {"at": {"encoding": "WKB"}}})}
    frame = as_frame(pa.table({"at": [CELLS.geometry[0].wkb, None]}, metadata=metadata), "data")
    assert frame.crs.is_geographic
    assert list(frame.geometry) == [CELLS.geometry[0], None]
    with pytest.raises(st.SpregTidyError, match="geometry that cannot be read"):
        as_frame(pa.table({"at": [b"no shape"]}, metadata=metadata), "data")


def test_a_column_names_the_rows_of_a_table_without_an_index(lag, tmp_path):
    ids = [f"{k:05}" for k in range(len(PLAIN))]
    w = pd.DataFrame(W, ids, ids)
    shuffled = TABLES["polars"](PLAIN.assign(code=ids).sample(frac=1, random_state=0))
    st.SAR.from_formula("y ~ x + g", shuffled, w).fit().save(tmp_path / "fit")
    res = st.load(tmp_path / "fit")
    close(res.params, lag.params, rtol=1e-6)
    assert "by the column 'code'" in str(res.summary())
    with pytest.raises(st.SpregTidyError, match="set_index"):
        st.SAR.from_formula("y ~ x", shuffled[:-2], w).fit().predict(shuffled[-2:].drop("y"), w=w, units="new")
    with pytest.raises(st.SpregTidyError, match="'code', 'other' each hold ids"):
        st.SAR.from_formula("y ~ x", shuffled.with_columns(other=pl.Series(ids)), w)
    with pytest.raises(st.SpregTidyError, match="lacks 1 label.*'typo'.*column 'code'"):
        st.SAR.from_formula("y ~ x", shuffled.with_columns(pl.col("code").replace("00003", "typo")), w)


def test_the_explorer_takes_a_table():
    res = st.SAR.from_formula("y ~ x", CELLS[:-4]).fit()
    found = explore(res, pa.table(CELLS[-4:].to_arrow(index=True)))
    pd.testing.assert_frame_equal(found.result, explore(res, CELLS[-4:]).result)


def test_a_failing_query_is_explained():
    with pytest.raises(st.SpregTidyError, match="data is a polars LazyFrame whose query fails"):
        st.OLS.from_formula("y ~ x", TABLES["lazy"](PLAIN).select("absent"), W)


def test_polars_is_not_imported_with_the_package():
    subprocess.run([sys.executable, "-c", "import sys, spreg_tidy; assert 'polars' not in sys.modules"], check=True)


@pytest.mark.parametrize(("written", "hint"), [(";", "sep=';'"), ("\t", r"sep='\\t'"), (" ", r"sep='\\\\s\+'")])
def test_a_wrong_separator_gets_a_hint(written, hint):
    misread = pd.read_csv(io.StringIO(PLAIN.to_csv(sep=written, index=False)))
    with pytest.raises(st.SpregTidyError, match=f"wrong separator.*{hint}"):
        st.SAR.from_formula("y ~ x", misread, W)


def test_a_name_with_a_comma_or_a_space_is_no_wrong_separator():
    with pytest.raises(st.SpregTidyError) as caught:
        st.SAR.from_formula("y ~ income", PLAIN.assign(**{"income, net": 1, "gross income": 2}), W)
    assert "separator" not in str(caught.value)


def test_a_model_of_arrays_reads_a_table_s_columns_by_name(columbus):
    exog = columbus[["INC", "HOVAL"]].assign(const=1.0)
    res = st.OLS(columbus["CRIME"], exog).fit()
    reordered = pa.table({name: exog[name].to_numpy()[:3] for name in ("const", "HOVAL", "INC")})
    close(res.predict(reordered, "TC"), res.fittedvalues[:3])


@pytest.mark.parametrize("first", [0, 1, 1001])
def test_sorted_rows_keep_their_ids_or_are_refused(lag, first):
    ids = pd.RangeIndex(first, first + len(PLAIN))
    w = pd.DataFrame(W, ids.tolist(), ids.tolist())
    shuffled = TABLES["polars"](PLAIN.assign(code=ids).sample(frac=1, random_state=0))
    with pytest.warns(st.DataWarning, match="taken to hold the ids") if first < 2 else nullcontext():
        close(st.SAR.from_formula("y ~ x + g", shuffled, w).fit().params, lag.params, rtol=1e-6)
    with pytest.raises(st.SpregTidyError, match="could be any of those units"):
        st.SAR.from_formula("y ~ x", shuffled.drop("code")[:20], w)
    assert st.as_pandas(pa.Table.from_pandas(PLAIN.set_axis(ids)).sort_by("x")).index[0] == 0
