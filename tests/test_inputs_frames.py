"""Frames and formulas as users bring them, for every family."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from families import FAMILIES
from support import close

import spreg_tidy as st

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.BoundaryWarning")


@pytest.fixture(params=FAMILIES)
def fit(request):
    return FAMILIES[request.param]


@pytest.fixture
def data(columbus):
    k = np.arange(49)
    frame = columbus[["INC", "HOVAL", "geometry"]]
    return frame.assign(
        y=columbus["CRIME"].round(), k=k * 7 % 5, flag=k % 3 == 0, g=np.array(list("abc"))[k * 5 % 11 % 3]
    )


@pytest.mark.parametrize(
    "types",
    [
        {"y": "Float64", "INC": "Float64", "k": "Int64", "flag": "boolean", "g": "string"},
        {
            "y": "int64[pyarrow]",
            "INC": "double[pyarrow]",
            "k": "int8[pyarrow]",
            "flag": "bool[pyarrow]",
            "g": "string[pyarrow]",
        },
        {"INC": object, "k": object, "flag": object, "g": pd.CategoricalDtype(["a", "b", "unused", "c"])},
    ],
    ids=["nullable", "pyarrow", "objects"],
)
def test_column_types_with_blanks(fit, data, types):
    formula = "y ~ INC + k + flag + g"
    typed = data.astype(types)
    for row, name in enumerate(["INC", "k", "flag", "g"]):
        typed.loc[10 + row, name] = None
    before = typed.copy()
    with pytest.warns(st.DataWarning, match="4 rows"):
        res = fit(formula, typed)
    expected = fit(formula, data.drop(range(10, 14)))
    pd.testing.assert_series_equal(res.params, expected.params)
    close(res.predict(typed), expected.predict().reindex(data.index))
    pd.testing.assert_frame_equal(typed, before)


@pytest.mark.parametrize("term", ["center(INC)", "standardize(INC)", "bs(INC, df=4)"])
def test_one_blank_in_a_transform(fit, data, term):
    holed = data.assign(INC=data["INC"].where(data.index != 8))
    with pytest.warns(st.DataWarning):
        res = fit(f"y ~ {term}", holed)
    close(res.params, fit(f"y ~ {term}", data.drop(8)).params)
    close(res.predict(data.loc[[20]]), res.predict()[[20]])


def test_names_that_trip_patsy(fit, data):
    expected = fit("y ~ np.log(INC) + np.sqrt(HOVAL) + C(k)", data)
    C, I, log = 3, 2, "a logger"  # noqa: E741, F841

    def root(values):
        return values**0.5

    renamed = data.rename(columns={"INC": "C", "HOVAL": "I"})
    close(fit("y ~ log(C) + sqrt(I) + C(k)", renamed).params, expected.params)
    spaced = data.rename(columns={"INC": "a b"})
    model = st.SAR.from_formula("y ~ I(log(Q('a b')) * C / 3) + root(HOVAL) + C(k)", spaced)
    close(model.fit().params, st.SAR.from_formula(expected.model.formula, data).fit().params)


@pytest.mark.parametrize("factor", [1e9, 1e-9])
def test_units_of_a_covariate_do_not_matter(fit, data, factor):
    expected = fit("y ~ INC + HOVAL", data)
    close(fit("y ~ INC + HOVAL", data.assign(INC=data["INC"] * factor)).tvalues, expected.tvalues, 1e-6)
    close(fit("y ~ INC + HOVAL", data.assign(INC=data["INC"] + 4.5e6)).tvalues[1:], expected.tvalues[1:], 1e-6)
    if "GLM" not in type(expected.model).__name__:
        close(fit("y ~ INC + HOVAL", data.assign(y=data["y"] * factor)).tvalues, expected.tvalues, 1e-6)


def test_collinear_column_is_dropped(fit, data):
    with pytest.warns(st.DataWarning, match="'twice'"):
        res = fit("y ~ INC + twice + HOVAL", data.assign(twice=2 * data["INC"]))
    pd.testing.assert_series_equal(res.params, fit("y ~ INC + HOVAL", data).params)


def test_dummy_equal_to_its_own_lag(data):
    far = data.set_geometry(data.translate(100)).assign(y=data["y"][::-1].to_numpy())
    both = pd.concat([data.assign(east=0), far.assign(east=1)], ignore_index=True)
    with pytest.warns(st.DataWarning, match="'W_east'"):
        res = st.SDM.from_formula("y ~ INC + east", both).fit()
    close(res.params, st.SDM.from_formula("y ~ INC + east", both, durbin=["INC"]).fit().params)


def test_intercept_only_and_no_intercept(fit, data):
    close(fit("y ~ 1", data).predict(), fit("y ~ 0 + one", data.assign(one=2.0)).predict(), 1e-6)
    close(fit("y ~ 0 + g", data).predict(), fit("y ~ g", data).predict(), 1e-5)


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ np.log(k)", {}, r"np.log\(k\) is infinite.*10 rows.*0, 5"),
        ("y ~ INC", {"INC": [np.inf] + [1.0] * 48}, r"INC is infinite.*1 row"),
        ("y ~ INC", {"INC": [f"{k},5" for k in range(49)]}, "'INC' holds numbers as text"),
        ("y ~ INC", {"INC": ["n/a"] + [f"1 {k}00" for k in range(48)]}, "'INC' holds numbers as text"),
        ("y ~ INC", {"INC": pd.date_range("2020", periods=49)}, "dates"),
        ("g ~ INC", {}, "response g"),
        ("y ~ geometry.area", {}, "numeric column"),
        ("y ~ inc", {}, "Did you mean 'INC'"),
        ("y ~ I(k^2)", {}, r"write \*\*"),
        ("y ~ nope(k)", {}, "nope"),
        ("y ~ (INC", {}, "cannot be read"),
        ("INC", {}, "needs one response"),
        ("y ~ C(INC) + HOVAL", {}, "fewer terms"),
    ],
)
def test_plain_errors(fit, data, formula, change, message):
    with pytest.raises(st.SpregTidyError, match=message):
        fit(formula, data.assign(**change))


def test_new_data_errors(fit, data):
    res = fit("y ~ INC + g + C(k)", data[:44])
    new = data[44:]
    for frame, message in (
        (new.assign(g="z"), "g has 1 level.*'z'"),
        (new.assign(k=9), r"C\(k\) has 1 level.*9"),
        (new.drop(columns="INC"), "'INC'"),
        (new.assign(INC="1,5"), "'INC' held numbers"),
        (new["INC"], "DataFrame"),
    ):
        with pytest.raises(st.SpregTidyError, match=message):
            res.predict(frame)
    close(res.predict(new.assign(y="never read", g=pd.Categorical(new["g"], list("zcba")))), res.predict(new))
    with pytest.raises(st.SpregTidyError, match="center"):
        fit("y ~ I(INC - INC.mean())", data[:44]).predict(new)


@pytest.mark.parametrize("term", ["I(INC / INC.max())", "I(INC > INC.median())", "pd.qcut(INC, 2)"])
def test_terms_that_depend_on_the_batch(data, term):
    with pytest.raises(st.SpregTidyError):
        st.OLS.from_formula(f"y ~ {term}", data.sort_values("INC")).predict(data[:3])


@pytest.mark.parametrize(
    ("odd", "plain"),
    [
        ("np.power(big, 3)", "I(big**3)"),
        ("C(g, Sum)", "C(g, Sum())"),
        ("INC:Q('INC')", "I(INC**2)"),
        ("patsy.center(INC)", "center(INC)"),
        ("scaled(INC)", "standardize(INC)"),
        ("Q(name)", "INC"),
        ("log(µ)", "log(INC)"),
        ("g.map(dict(a=1, b=2, c=5))", "I(1 + (g == 'b') + 4 * (g == 'c'))"),
    ],
)
def test_spellings_of_a_term(data, odd, plain):
    scaled, name = patsy.standardize, "INC"  # noqa: F841
    data = data.assign(big=(data["INC"] * 1e6).astype(int), Sum=1.0, **{"µ": data["INC"]})
    res, twin = st.OLS.from_formula(f"y ~ {odd}", data).fit(), st.OLS.from_formula(f"y ~ {plain}", data).fit()
    close(pickle.loads(pickle.dumps(res)).predict(data[:3]), twin.predict()[:3])


def test_a_level_that_no_observed_row_has(fit, data):
    with pytest.warns(st.DataWarning, match="Dropped"):
        res = fit("y ~ g", data.assign(g=data["g"].mask(data.index == 3, "z"), y=data["y"].drop(3)))
    with pytest.warns(st.DataWarning, match=r"g\[T.z\].*1 row \(3\)"):
        res.predict()


def test_ambiguous_new_data(data):
    res = st.ArealLM.from_formula("y ~ INC", data[:44], random="g").fit()
    for new, options, message in (
        (data[:44].assign(g="a"), {}, "other levels of 'g'"),
        (data[44:].reset_index(drop=True), {"y_obs": data["y"][:44]}, "both a new unit"),
        (data[44:].assign(INC=pd.Timestamp("2020")), {}, "held numbers"),
    ):
        with pytest.raises(st.SpregTidyError, match=message):
            res.predict(new, **options)
