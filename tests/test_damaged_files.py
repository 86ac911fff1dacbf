"""A damaged file gets a clear error, and no file can make `load` run code, read other files or work without bound."""

import pickle
import struct
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from damage import Parts, claiming, damage_array, damage_json, damaged_bytes
from saved_cases import DATA, FOLDER, answers
from support import close

import spreg_tidy as st
from spreg_tidy.storage.archive import VERSION

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")
SAMPLES = sorted(file.stem for file in FOLDER.glob("*.spreg"))
LINKS = ("arguments", "w", "links")
GEOMETRY = ("data", 2, 2)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.spreg"


def collections(depth, kind=7):
    return {"shape": (struct.pack("<BII", 1, kind, 1) * depth + struct.pack("<BII", 1, 7, 0)).hex()}


def lists(depth):
    value = None
    for _ in range(depth):
        value = {"list": [value]}
    return value


EDITS = [
    ("gaps-graph", (*LINKS, 2), np.r_[0, 10**7, np.zeros(31, int)], "indices of a sparse matrix"),
    ("gaps-graph", (*LINKS, 3), {"tuple": [32, 10**11]}, "claims a length"),
    ("gaps-graph", (*LINKS, 3), {"tuple": [32, 33]}, "shape \\(32, 33\\)"),
    ("gaps-graph", ("arguments", "w", "unnamed"), 10**11, "miscounts its islands"),
    ("gaps-graph", ("arguments", "w", "ids"), {"range index": [0, 32, 1, None]}, "lacks the labels"),
    ("areas", ("names",), collections(200_000), "nested over 100 deep"),
    ("areas", ("names",), collections(200_000, 4), "nested over 100 deep"),
    ("areas", ("names",), {"shape": struct.pack("<BII", 1, 2, 2**31).hex()}, "9 bytes claims"),
    ("areas", ("names",), lists(401), "nested over 400 deep"),
    ("areas", ("names",), {"array": 0}, "used twice"),
    ("areas", ("names",), {"objects": [{"tuple": [10**11, 0]}, {"list": []}]}, "claims a length"),
    ("areas", ("data", 0), {"range index": [0, 10**11, 1, None]}, "claims a length of 100,000,000,000"),
    ("areas", ("data", 0), {"range index": [0, 40, 1, None]}, "table of 40 rows"),
    ("areas", (*GEOMETRY, 2), "nonsense", "CRS"),
    ("areas", (*GEOMETRY, 1), np.arange(33), "do not fill"),
    ("areas", ("model",), "Nope", "Nope"),
    ("areas", ("results",), "PanelResults", "has no PanelResults"),
    ("areas", ("fit", "beta"), claiming((10**11,)), "claims the shape"),
    ("areas", ("fit", "beta"), claiming((10**11, 0)), "claims the shape"),
    ("areas", ("fit", "beta"), np.ones(7), "shape \\(7,\\), where the model needs \\(4,\\)"),
    ("areas", ("fit", "beta"), np.full(4, np.nan), "not finite"),
    ("areas", ("fit", "cov"), np.eye(2), "covariance of the estimates"),
    ("areas", ("basis", "transform"), np.eye(4), "does not match its inverse"),
    ("areas", ("fit", "theta", "de"), -1.0, "de is -1"),
    ("areas", ("formula",), "y ~ center(x)", "its formula now gives"),
    ("far-band", ("fit", "theta", "rho"), 1.5, "outside the valid range"),
    ("far-band", ("fit", "theta", "lambda"), 0.5, "has no lambda"),
    ("point-counts", ("fit", "arrays", "mode"), np.zeros(1), "'mode' has the shape"),
    ("count-posterior", ("fit", "arrays", "latent"), np.zeros((3, 32)), "'latent' has the shape"),
    ("areas", ("fit", "theta", "range"), -5.0, "range is out of bounds"),
    ("areas", ("formula",), "y ~ bs(x, degree=25, df=25)", "degree can be at most 19"),
    ("bayes", ("fit", "arrays", "draws"), np.ones((4, 10, 4)), "not the means of its draws"),
    ("robust", ("fit", "arrays"), {"dict": [{"list": []}, {"list": []}]}, "'weights'"),
]


@pytest.mark.parametrize(("case", "keys", "value", "message"), EDITS, ids=[edit[3] for edit in EDITS])
def test_an_edit_is_named(path, case, keys, value, message):
    Parts(case).put(*keys, value=value).write(path)
    for trusted in (False, True):
        with pytest.raises(st.SpregTidyError, match=f"not a whole spreg_tidy file.*{message}"):
            st.load(path, trusted)


def test_foreign_cut_and_newer_files(path):
    whole = (FOLDER / "v1-areas.spreg").read_bytes()
    for content in (whole[:-40], whole[:900] + b"????" + whole[904:], b"", pickle.dumps([1])):
        path.write_bytes(content)
        with pytest.raises(st.SpregTidyError, match="not a whole spreg_tidy file"):
            st.load(path)
    parts = Parts("areas")
    parts.header["version"] = 99
    with pytest.raises(st.SpregTidyError, match="version 99.*Upgrade"):
        st.load(parts.write(path))


def test_an_edit_to_another_possible_value_is_noticed(path):
    for keys, value in ((("fit", "beta"), np.ones(3)), (("fit", "theta", "de"), 0.5), (("arguments", "offset"), "x")):
        Parts("points").put(*keys, value=value).write(path, sealed=False)
        with pytest.raises(st.SpregTidyError, match="changed after it was saved"):
            st.load(path)
        with pytest.warns(st.DataWarning, match="changed after it was saved"):
            st.load(path, trusted=True)


def test_inflation_is_capped(path):
    parts = Parts("areas")
    with pytest.raises(st.SpregTidyError, match="another method"):
        st.load(parts.write(path, zipfile.ZIP_BZIP2))
    parts.members["padding"] = bytes(40_000_000)
    with pytest.raises(st.SpregTidyError, match="inflate.*300 times"):
        st.load(parts.write(path))
    assert st.load(path, trusted=True).nobs == 32


@pytest.mark.slow
def test_our_own_most_compressible_file_is_under_the_cap(path):
    data = DATA.copy()
    data.attrs["blank"] = np.zeros(5_000_000)
    st.OLS.from_formula("y ~ x", data).fit().save(path)
    assert st.load(path).data.attrs["blank"].shape == (5_000_000,)


# The sample, and where it has an expression.
EXPRESSIONS = [
    ("econometric", ("formula",), "y ~ {}"),
    ("points", ("arguments", "offset"), "{}"),
    ("gmm", ("options", "instruments"), "{}"),
]


@pytest.mark.parametrize("version", [1, VERSION])
@pytest.mark.parametrize(("case", "keys", "template"), EXPRESSIONS)
def test_a_file_cannot_run_code(path, monkeypatch, case, keys, template, version):
    monkeypatch.chdir(path.parent)
    for code in ("open('made', 'w')", "np.save('made', x)", "I(x.to_csv('made'))", "Q('op' + 'en')('made', 'w')"):
        with pytest.raises(st.SpregTidyError, match="was not run"):
            st.load(Parts(case, version).put(*keys, value=template.format(code)).write(path))
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("name", ["np.show_config", "x.describe"])
def test_a_constant_with_a_dotted_name_does_not_let_an_attribute_through(path, name, monkeypatch):
    """patsy calls a contrast that is a function."""
    calls = []
    monkeypatch.setattr(np, "show_config", lambda: calls.append(1))
    monkeypatch.setattr(pd.Series, "describe", lambda self: calls.append(1))
    parts = Parts("econometric").put("formula", value=f"y ~ center(x) + C(g, {name})").put("values", name, value=None)
    with pytest.raises(st.SpregTidyError, match="its formula now gives"):
        st.load(parts.write(path))
    assert not calls


MANY = [f"I(x + {k})" for k in range(40)]
COSTLY = {
    "I(x + 9**9**9**9)": "4,096 bits",
    "I(x + (1 << 10**11))": "4,096 bits",
    "I(n ** 10**10 % 7)": "4,096 bits",
    "I(np.power(n, 10**10) % 7)": "4,096 bits",
    "I(x + np.square(2**4000))": "4,096 bits",
    "I(np.round(n % 7, -10**10))": "1,000 knots",
    "I(x + [0] * 10**10)": "repeats",
    "I(x + [[[0] * 900] * 900] * 900)": "repeats",
    "I(g * 10**10)": "repeats",
    "I(g == '%9999999999d' % 1)": "formats",
    "bs(x, 10**9)": "1,000 knots",
    "bs(x, df=4, degree=10**9)": "1,000 knots",
    "cr(x, df=10**6)": "1,000 knots",
    "te(cr(x, df=99), cr(y, df=99), cc(x, df=99))": "1,000 knots",
    "C(x):C(y):C(-x)": "2,000 columns",
    ":".join(f"C(n + {k})" for k in range(30)): "10 categorical factors",
    "*".join(MANY): "2,000 terms",
    f"({'+'.join(MANY)})**20": "2,000 terms",
    "I(" + "x + " * 9000 + "1)": "20,000 characters",
}


@pytest.mark.parametrize("term", COSTLY, ids=lambda term: term[:30])
def test_a_costly_formula_is_not_run(path, term):
    with pytest.raises(st.SpregTidyError, match=f"{COSTLY[term]}.*trusted=True"):
        st.load(Parts("econometric").put("formula", value=f"y ~ {term}").write(path))


def test_the_guards_change_no_number(path):
    data = DATA.assign(k=np.arange(32), z=np.cos(np.arange(32)))
    formula = (
        "y ~ I(k**9 % 7) + I(np.round(np.power(x, 2) * 2**3, 1)) + I(k * (1 << 99) // 3 % 5) + np.square(z)"
        " + bs(k, 4) + te(cr(x, df=3), cc(z, df=2), constraints='center') + I(z * (g * 2 == 'aa')) + C(g, Sum)"
    )
    res = st.OLS.from_formula(formula, data).fit()
    res.save(path)
    np.testing.assert_array_equal(st.load(path).predict(data[5:20]), res.predict(data[5:20]))


_opened = []
sys.addaudithook(lambda event, arguments: _opened and event == "open" and _opened.append(str(arguments[0])))


def test_a_file_cannot_name_another_to_read(path):
    other = path.with_name("other.gal")
    other.write_text("2\n1 1\n2\n2 1\n1\n")
    grid = f'BOUNDCRS[ABRIDGEDTRANSFORMATION["a",METHOD["NTv2"],PARAMETERFILE["Difference file","{other}"]]]'
    refused = [
        (("arguments", "w"), str(other), "neither a graph nor a rule"),
        (("arguments", "w_error"), str(other), "neither a graph nor a rule"),
        ((*GEOMETRY, 2), f"+init={other}:1", "names another file"),
        ((*GEOMETRY, 2), f'GEOGCS["a",EXTENSION["PROJ4","+proj=longlat +nadgrids={other}"]]', "names another file"),
        ((*GEOMETRY, 2), grid, "names another file"),
    ]
    days = {"list": [{"timestamp": "2020-01-01T00:00:00+00:00"}]}
    _opened.append("watching")
    try:
        for keys, value, message in refused:
            with pytest.raises(st.SpregTidyError, match=message):
                st.load(Parts("econometric").put(*keys, value=value).write(path))
        for zone in (f"dateutil/{other}", f"tzfile('{other}')", str(other), f"../../..{other}"):
            parts = Parts("odd-columns").put("data", 2, 6, 1, value=zone)
            parts.put("values", "unused", value={"extension": [days, f"datetime64[ns, {zone}]"]})
            with pytest.warns(st.DataWarning, match="is unknown|cannot be built"):
                assert str(st.load(parts.write(path)).data["london"].dt.tz) == "UTC"
        assert str(path) in _opened and not [name for name in _opened if "other.gal" in name]
    finally:
        _opened.clear()


def fuzz(path, seeds):
    """Whatever one change does, the file is refused, or else it gives results whose verbs work or refuse."""
    outcomes = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        version, case = rng.choice(SAMPLES).split("-", 1)
        parts = Parts(case, version[1:])
        (damage_json if seed % 3 else damage_array)(parts, rng)
        try:
            res = st.load(parts.write(path))
            assert len(res.params) == len(res.bse) == len(res.tidy()), seed
            assert "Observations" in str(res.summary()) and len(res.predict()) == len(res.data), seed
            outcomes.append("opened")
        except st.SpregTidyError:
            outcomes.append("refused")
    assert pd.Series(outcomes).value_counts().index.tolist() == ["refused", "opened"]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_fuzzed_content(path):
    fuzz(path, range(150))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_more_fuzzed_content(path):
    fuzz(path, range(150, 1500))


def test_fuzzed_bytes_are_refused_or_change_nothing(path):
    rng = np.random.default_rng(0)
    whole = (FOLDER / f"v{VERSION}-gaps-graph.spreg").read_bytes()
    path.write_bytes(whole)
    expected = answers(st.load(path), "gaps-graph")
    for _ in range(300):
        path.write_bytes(damaged_bytes(whole, rng))
        try:
            res = st.load(path)
        except st.SpregTidyError as error:
            assert path.name in str(error)
        else:
            close(answers(res, "gaps-graph"), expected, 1e-12)
