"""A fit that saves must load, whatever its columns and its expressions are."""

import datetime
import decimal
import enum
import fractions
import importlib
import pathlib
import pickle
import types
import uuid
import warnings
import zoneinfo

import dateutil.tz
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp
import shapely
from saved_cases import DATA, FOLDER, cells, odd_columns
from scipy import stats
from support import close, fitted_again

import spreg_tidy as st

ROWS = len(DATA)
HOURS = datetime.timedelta(hours=1)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.spreg"


def times(k):
    """On both sides of a change to summer time."""
    return pd.DatetimeIndex(np.datetime64("2021-01-05T12:00", "ns") + k * np.timedelta64(40, "D"))


def arrow(kind, make):
    return lambda k: pd.arrays.ArrowExtensionArray(pa.array([make(int(v)) if v else None for v in k], kind))


def boxed(make):
    return lambda k: np.fromiter((make(int(v)) for v in k), object, len(k))


def nested(depth, wrap, value):
    for _ in range(depth):
        value = wrap(value)
    return value


def unnamed_zone():
    with open(dateutil.tz.gettz("Europe/Paris")._filename, "rb") as file:  # noqa: SLF001
        return dateutil.tz.tzfile(file, "my own zone")


def holding_itself(v):
    values = [v]
    values += [values, values]
    return values


NUMPY_TYPES = ["?", "i1", "i4", "i8", "u1", "u8", "f4", "f8", "c8", "c16", "M8[s]", "M8[ns]", "m8[ms]"]
MASKED_TYPES = ["Int8", "Int64", "UInt32", "Float32", "Float64", "string"]
ZONES = {
    "UTC": "UTC",
    "by key": "America/Sao_Paulo",
    "zoneinfo": zoneinfo.ZoneInfo("Europe/Paris"),
    "dateutil": dateutil.tz.gettz("Europe/London"),
    "dateutil UTC": dateutil.tz.tzutc(),
    "dateutil offset": dateutil.tz.tzoffset("IST", 19800),
    "offset": datetime.timezone(-3.5 * HOURS),
    "named offset": datetime.timezone(2 * HOURS, "CEST"),
    "offset named like a zone": datetime.timezone(HOURS, "CET"),
}
# Each makes a column from whole numbers. These come back with their values, and with no warning.
KEPT = {
    **{name: lambda k, name=name: k.astype(name) for name in NUMPY_TYPES},
    **{
        name: lambda k, name=name: pd.array([v or None for v in k.tolist()], "Int64").astype(name)
        for name in MASKED_TYPES
    },
    **{f"zone {name}": lambda k, zone=zone: times(k).tz_localize(zone) for name, zone in ZONES.items()},
    "boolean": lambda k: pd.array([bool(v % 2) if v else None for v in k], "boolean"),
    "period": lambda k: times(k).to_period("M"),
    "interval": lambda k: pd.arrays.IntervalArray.from_arrays(k, k + 1.5, closed="both"),
    "bands": lambda k: pd.cut(k, 3),
    "zoned levels": lambda k: pd.Categorical(times(k).tz_localize("Asia/Tokyo"), ordered=True),
    "sparse": lambda k: pd.arrays.SparseArray(k * 1.0, fill_value=0.0),
    "sparse NaN": lambda k: pd.arrays.SparseArray(np.where(k, k, np.nan)),
    "sparse flags": lambda k: pd.arrays.SparseArray(k > 3),
    "sparse text": lambda k: pd.arrays.SparseArray(k.astype(str).astype(object), fill_value="0"),
    "arrow integers": arrow(pa.int16(), int),
    "arrow text": arrow(pa.large_string(), str),
    "arrow bytes": arrow(pa.binary(), bytes),
    "arrow dates": arrow(pa.date32(), lambda v: datetime.date(2020, 1, v)),
    "arrow times": arrow(pa.time64("us"), datetime.time),
    "arrow zoned": arrow(pa.timestamp("us", "Europe/Paris"), lambda v: datetime.datetime(2020, v, 1)),
    "arrow durations": arrow(pa.duration("us"), datetime.timedelta),
    "arrow decimal": arrow(pa.decimal128(10, 2), lambda v: decimal.Decimal(v) / 4),
    "arrow wide decimal": arrow(pa.decimal256(50, 30), lambda v: decimal.Decimal(v) / 8),
    "arrow list": arrow(pa.list_(pa.int64()), lambda v: [v] * v),
    "arrow struct": arrow(pa.struct([("a", pa.int64()), ("b", pa.string())]), lambda v: {"a": v, "b": "é"}),
    "arrow dictionary": arrow(pa.dictionary(pa.int32(), pa.string()), str),
    "text": boxed(lambda v: ["", "<b>", "\ud800", "\0", "é"][v % 5]),
    "huge integers": boxed(lambda v: 10 ** (20 * v)),
    "containers": boxed(lambda v: [{v}, frozenset([v]), (v, [v]), {(1, 2): None}][v % 4]),
    "scalars": boxed(lambda v: [uuid.UUID(int=v), 1j, b"\xff", pd.NA, np.float32(0.1), pd.Period("2020Q1")][v % 6]),
    "datetimes": boxed(lambda v: datetime.datetime(1 + 1000 * v, 1, 2)),
    "arrays": boxed(lambda v: np.arange(v + 2)),
    "shapes": boxed(lambda v: shapely.GeometryCollection([shapely.Point(v, 1, 2)])),
}
# These come back as plain values with a warning: the same values, or else their text.
PLAIN = {
    "arrow map": arrow(pa.map_(pa.string(), pa.int8()), lambda v: [("a", v)]),
    "arrow fixed list": arrow(pa.list_(pa.float32(), 2), lambda v: [v, 0.5]),
    "arrow fixed bytes": arrow(pa.binary(2), lambda v: bytes([v, v])),
    "arrow small dictionary": arrow(pa.dictionary(pa.int8(), pa.string()), str),
    "unreadable zone": lambda k: times(k).tz_localize("UTC").tz_convert(dateutil.tz.tzstr("EST5EDT")),
    "sparse dates": lambda k: pd.arrays.SparseArray(times(k)),
    "zone with no key": lambda k: times(k).tz_localize(unnamed_zone()),
}
Colour = enum.Enum("Colour", "red green blue")
TEXT = {
    "enumeration": boxed(lambda v: Colour(1 + v % 3)),
    "enumerated levels": lambda k: pd.Categorical(boxed(lambda v: Colour(1 + v % 3))(k), list(Colour)),
    "paths": boxed(lambda v: pathlib.PurePosixPath(f"plot/{v}.tif")),
    "fractions": boxed(lambda v: fractions.Fraction(v, 11)),
    "offsets": boxed(lambda v: pd.DateOffset(months=v)),
    "functions": boxed(lambda v: len),
    "matrices": boxed(lambda v: sp.csc_array(np.triu(np.ones((2, 2))))),
    "circular": boxed(holding_itself),
    "deep": boxed(lambda v: nested(150, lambda inner: [inner], v)),
    "zoned clock times": boxed(lambda v: datetime.time(v, tzinfo=ZONES["zoneinfo"])),
    "deep shapes": boxed(lambda v: nested(110, lambda inner: shapely.GeometryCollection([inner]), shapely.Point(v, 0))),
}
COLUMNS = KEPT | PLAIN | TEXT


def is_same(one, other):
    if isinstance(one, np.ndarray):
        return np.array_equal(one, other)
    return pd.isna(other) is True if pd.isna(one) is True else one == other


def saved_and_loaded(res, path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", st.DataWarning)
        res.save(path)
        return st.load(path, **options), " ".join(str(warning.message) for warning in caught)


def check_column(name, before, after):
    if name in KEPT and not name.startswith("zone dateutil"):
        assert str(after.dtype) == str(before.dtype), name
    if name.startswith("zone") and name in KEPT:
        assert after.dt.tz_localize(None).equals(before.dt.tz_localize(None)), name
    if name == "unreadable zone":
        before = before.dt.tz_convert("UTC")
    expected = map(str, before) if name in TEXT else before
    assert all(is_same(*pair) for pair in zip(expected, after, strict=True)), name


@pytest.mark.parametrize("seed", range(4))
def test_any_column(seed, path):
    """Each seed takes a quarter of the types, and between them they take all."""
    rng = np.random.default_rng(seed)
    names = np.random.default_rng(0).permutation(list(COLUMNS))[seed::4].tolist()
    data = DATA.copy()
    for name in names:
        values = COLUMNS[name](rng.integers(0, 9, ROWS))
        data[name] = pd.Series(values, data.index, values.dtype)
    res = st.SAR.from_formula("y ~ x", data).fit()
    loaded, said = saved_and_loaded(res, path)
    close(loaded.predict(cells()[ROWS:]), res.predict(cells()[ROWS:]), 1e-12)
    assert [name for name in names if repr(name) in said] == [name for name in names if name not in KEPT]
    after = loaded.data
    for name in names:
        check_column(name, data[name], after[name])


@pytest.mark.parametrize(
    "name",
    [
        "Int64",
        "boolean",
        "bands",
        "period",
        "sparse",
        "arrow decimal",
        "arrow small dictionary",
        "zone dateutil",
        "zone named offset",
        "zoned levels",
    ],
)
@pytest.mark.filterwarnings("ignore::spreg_tidy.BoundaryWarning")
def test_a_column_that_the_model_uses(name, path):
    data = cells()
    data["used"] = pd.Series(COLUMNS[name](1 + np.arange(len(data)) % 4), data.index)
    res = st.PointLM.from_formula("y ~ C(used)", data[:ROWS], partition="used", fixed={"range": 2}).fit()
    loaded, _ = saved_and_loaded(res, path)
    close(loaded.predict(data[ROWS:]), res.predict(data[ROWS:]), 1e-12)


def test_what_python_cannot_hold_exactly_is_named(path):
    columns = {
        "nanoseconds": pa.array(range(ROWS), pa.time64("ns")),
        "far": pa.array([10**7] * ROWS, pa.int32()).cast(pa.date32()),
        "nan": pa.array([np.nan, None] * (ROWS // 2)),
    }
    data = DATA.assign(**{name: pd.arrays.ArrowExtensionArray(values) for name, values in columns.items()})
    loaded, said = saved_and_loaded(st.OLS.from_formula("y ~ x", data).fit(), path)
    assert all(repr(name) in said for name in columns)
    assert loaded.data["far"].iloc[0] == "29349-01-26" and loaded.data["nan"].iloc[1] is pd.NA


def test_constants_that_change_inside_an_object_do_not_reach_the_fit():
    settings = types.SimpleNamespace(power=2, table={"shifts": [1.0]})
    res = st.OLS.from_formula("y ~ I((x + settings.table['shifts'][0]) ** settings.power)", DATA).fit()
    expected = res.predict(cells()[ROWS:])
    settings.power = settings.table["shifts"][0] = 3
    close(res.predict(cells()[ROWS:]), expected, 0)


def test_odd_labels_headers_and_attributes(path):
    days = pd.date_range("2020", periods=ROWS, tz=dateutil.tz.gettz("Europe/London"))
    folders = [pathlib.PurePosixPath(f"plot/{k}") for k in range(ROWS)]
    for labels, expected in (
        (days, list(days)),
        (pd.Index(folders), list(map(str, folders))),
        (pd.MultiIndex.from_arrays([folders, days]), list(zip(map(str, folders), days, strict=True))),
        (pd.interval_range(0, ROWS), list(pd.interval_range(0, ROWS))),
    ):
        data = DATA.set_axis(labels).rename(columns={"n": 7, "count": "g"})
        data.attrs = {"source": folders[0], ("a", 1): [1.5]}
        res = st.SEM.from_formula("y ~ x", data).fit()
        loaded, said = saved_and_loaded(res, path)
        assert list(loaded.data.index) == expected and list(loaded.data.columns) == list(data.columns)
        assert loaded.data.attrs == {"source": "plot/0", ("a", 1): [1.5]} and "attrs as text" in said
        assert getattr(loaded.data.index, "freq", None) == getattr(labels, "freq", None)
        close(loaded.resid, res.resid, 1e-12)


def test_what_would_not_open_is_not_saved(path):
    shares = boxed(lambda v: fractions.Fraction(v % 3, 7))(np.arange(ROWS))
    histogram = stats.rv_histogram(([1.0, 2.0], [0.0, 0.3, 0.9]), density=True)()
    for res, message in (
        (st.OLS.from_formula("y ~ C(share)", DATA.assign(share=shares)).fit(), "not saved.*column 'share' as text"),
        (st.SEM.from_formula("y ~ x", DATA).fit("bayes", draws=40, priors={"lambda": histogram}), "scipy's own"),
    ):
        with pytest.raises(st.SpregTidyError, match=message):
            res.save(path)
    assert not list(path.parent.iterdir())


@pytest.mark.parametrize("version", [1, 2])
def test_columns_that_earlier_releases_could_not_read_back(version, monkeypatch):
    with pytest.warns(st.DataWarning, match="'CEST' is unknown"):
        data = st.load(FOLDER / f"v{version}-odd-columns.spreg").data
    original = odd_columns()[:ROWS]
    for name in ("price", "visits", "label", "record", "rare"):
        pd.testing.assert_series_equal(data[name], original[name])
    for name in ("london", "utc", "shifted", "summer"):
        assert list(data[name]) == list(original[name])
        assert name == "summer" or list(data[name].dt.hour) == [0] * ROWS
    monkeypatch.setattr("spreg_tidy.storage.columns._arrow", lambda *_: importlib.import_module("no_pyarrow_here"))
    with pytest.warns(st.DataWarning) as caught:
        data = st.load(FOLDER / f"v{version}-odd-columns.spreg").data
    assert list(data["price"]) == list(original["price"]) and any("plain Python" in str(w.message) for w in caught)


# Every argument that takes an expression.
ARGUMENTS = {
    "formula": lambda e: st.SAR.from_formula(f"y ~ x + I({e})", DATA).fit(),
    "response": lambda e: st.SEM.from_formula(f"I(y + {e}) ~ x", DATA).fit(),
    "durbin": lambda e: st.SLX.from_formula(f"y ~ x + I({e})", DATA, durbin=[f"I({e})"]).fit(),
    "offset": lambda e: st.ArealLM.from_formula("y ~ x", DATA, offset=e, fixed={"range": 0.5}).fit(),
    "offset term": lambda e: st.PointLM.from_formula(f"y ~ x + offset({e})", DATA, "none").fit(),
    "coords": lambda e: st.PointLM.from_formula("y ~ 1", DATA, coords=["x", e], fixed={"range": 1}).fit(),
    "random": lambda e: st.PointLM.from_formula("y ~ x", DATA, "none", random=f"(0 + I({e}) | g)").fit(),
    "random term": lambda e: st.PointLM.from_formula(f"y ~ x + (0 + I({e}) | g)", DATA, "none").fit(),
    "trials": lambda e: st.PointGLM.from_formula(
        "count ~ x", DATA, "none", family="binomial", trials=f"200 + np.ceil({e})"
    ).fit(),
    "instruments": lambda e: st.SAR.from_formula("y ~ x", DATA).fit("gmm", instruments=f"I({e})"),
    "endogenous": lambda e: st.SEM.from_formula(f"y ~ I({e})", DATA).fit(
        "gmm", endogenous=f"I({e})", instruments=["x", f"I(x * {e})"]
    ),
}
EXPRESSIONS = {
    "np.cos(x * value)": [2, 1.5, np.float32(0.7), np.int8(3), np.array(1.25), True],
    "np.abs(x) ** value": [2, 0.5],
    "np.cos(Q(value))": ["x"],
    "np.sin(x) * (g == value)": ["a"],
    "np.cos(x * value.inner.power)": [types.SimpleNamespace(inner=types.SimpleNamespace(power=2))],
    "np.cos(x * value['powers'][-1])": [{"powers": [1, 2]}],
    "np.sin(x + value)": [np.arange(ROWS) / 3, list(range(ROWS)), DATA["y"][::-1]],
}
value = None  # the constant that those expressions find in their caller's scope


@pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")
@pytest.mark.parametrize("argument", ARGUMENTS)
def test_constants_in_any_expression(argument, path, monkeypatch):
    rng = np.random.default_rng(list(ARGUMENTS).index(argument))
    for expression, values in EXPRESSIONS.items():
        monkeypatch.setitem(globals(), "value", values[rng.integers(len(values))])
        res = ARGUMENTS[argument](expression)
        monkeypatch.setitem(globals(), "value", "changed since")
        loaded, _ = saved_and_loaded(res, path)
        close([*loaded.params, *loaded.fittedvalues], [*res.params, *res.fittedvalues], 1e-12)
        for copy in (res, loaded, pickle.loads(pickle.dumps(res))):
            close(fitted_again(copy).params, res.params, 1e-6)


@pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")
def test_refits_keep_the_instruments_of_the_fit(path):
    power = 2
    model = st.SAR.from_formula("y ~ I(x * power)", DATA)
    power = 3
    res = model.fit("gmm", instruments="I(x**power)")
    power = 4  # noqa: F841
    literal = st.SAR.from_formula("y ~ I(x * 2)", DATA).fit("gmm", instruments="I(x**3)")
    for copy in (res, saved_and_loaded(res, path)[0]):
        close(copy.cross_validate(4).predictions[".fitted"], literal.cross_validate(4).predictions[".fitted"], 1e-10)


@pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")
@pytest.mark.parametrize("version", [1, 2])
def test_a_constant_that_an_earlier_release_lost(version, path):
    file = FOLDER / f"v{version}-instrument-constant.spreg"
    for res in (st.load(file), saved_and_loaded(st.load(file), path)[0]):
        with pytest.raises(st.SpregTidyError, match="instruments use 'power'.*trusted=True"):
            res.cross_validate(4)
    power = 2  # noqa: F841
    expected = st.SAR.from_formula("y ~ x", DATA).fit("gmm", instruments="I(x**2)").cross_validate(4)
    close(st.load(path, trusted=True).cross_validate(4).predictions[".fitted"], expected.predictions[".fitted"])


def test_a_column_called_offset_is_not_taken_for_an_array(path):
    data = cells().assign(offset=cells()["x"])
    res = st.PointLM.from_formula("y ~ 1", data[:ROWS], "none", offset="offset").fit()
    for copy in (res, saved_and_loaded(res, path)[0]):
        with pytest.raises(st.SpregTidyError, match="needs the column 'offset'"):
            copy.predict(cells()[ROWS:])
