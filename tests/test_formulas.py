"""Formulas as R users write them, integer columns, and the response's transformation."""

import numpy as np
import pandas as pd
import pytest
from kinds import PANEL, areas, years
from support import close, said

import spreg_tidy as st

pytestmark = pytest.mark.filterwarnings(
    "error::spreg_tidy.SpregTidyWarning", "ignore::spreg_tidy.BoundaryWarning", "ignore::spreg_tidy.IslandWarning"
)
DATA = areas().assign(k=np.arange(60) % 5, a=np.arange(60) % 2 == 0, b=np.arange(60) % 3 == 0)
DATA["w"] = np.exp(DATA["y"])
OLD = DATA[:52]
NEW = DATA[52:]


def same_fit(found, expected):
    assert list(found.params.index) == list(expected.params.index)
    close(found.tidy("randcov")["estimate"], expected.tidy("randcov")["estimate"], 1e-6)
    close(*(res.augment(NEW, se_fit=True)[[".fitted", ".se_fit"]] for res in (found, expected)), 1e-6)


@pytest.mark.parametrize("model", [st.PointLM, st.ArealLM, st.ArealGLM])
@pytest.mark.parametrize(
    ("written", "plain", "options"),
    [
        ("x + (1 | k)", "x", {"random": "k"}),
        ("x + (1 | factor(k))", "x", {"random": "k"}),
        ("(1|group) + x - 1", "x - 1", {"random": "group"}),
        ("x + (1 | group) - 1", "x - 1", {"random": "group"}),
        ("(1 | group/a) + (0 + x | k)", "1", {"random": "(1 | group/a) + (x - 1 | k)"}),
        ("x + (x || group)", "x", {"random": "(x | group)"}),
        ("x + offset(log(people)) + offset(-z / 9)", "x", {"offset": "log(people) - z / 9"}),
    ],
)
def test_random_terms_and_offsets_in_the_formula(model, written, plain, options, tmp_path):
    response = "cases" if model is st.ArealGLM else "y"
    res = model.from_formula(f"{response} ~ {written}", OLD, cov="none").fit()
    expected = model.from_formula(f"{response} ~ {plain}", OLD, cov="none", **options).fit()
    same_fit(res, expected)
    res.save(tmp_path / "fit")
    same_fit(st.load(tmp_path / "fit"), expected)


def test_the_formula_adds_to_the_arguments():
    res = st.ArealLM.from_formula("y ~ x + offset(z) + (1 | k)", OLD, offset=0.5, random="group").fit()
    same_fit(res, st.ArealLM.from_formula("y ~ x", OLD, offset="z + 0.5", random="group + k").fit())
    with pytest.warns(st.SpregTidyWarning, match="given twice"):
        st.ArealGLM.from_formula("cases ~ x + offset(log(people))", OLD, offset="log(people)")
    with pytest.warns(st.SpregTidyWarning, match=r"independent.*\(x \|\| group\)"):
        st.ArealLM.from_formula("y ~ x + (x | group)", OLD)


def test_a_random_intercept_in_a_panel():
    expected = st.SAR.from_formula("y ~ x", years(), effects="random", **PANEL).fit()
    close(st.SAR.from_formula("y ~ x + (1 | area)", years(), **PANEL).fit().params, expected.params)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ x + (1 | k)", "entity=, time= and effects='random'.*random="),
        ("y ~ x:offset(z)", "a term of its own"),
        ("cbind(cases, people - cases) ~ x", "trials="),
        ("y ~ poly(x, 2)", r"x \+ I\(x\*\*2\)"),
        ("y ~ .", "Name the covariates.*'x', 'z'"),
        ("y ~ . - k", "Name the covariates"),
        ("y ~ x - offset(z)", r"offset\(-z\)"),
        ("y ~ (x + z)^2", r"write \*\*"),
        ("y ~ x | k", r"C\(g\).*instruments="),
        ("y ~ x:(1 | k)", "a term of its own"),
        ("y ~ as.factor(k)", r"C\(g\)"),
        ("y ~ ifelse(x > 0, 1, 0)", "np.where"),
        ("y ~ log(med inc)", r"write log\(Q\('med inc'\)\)"),
    ],
)
def test_what_a_model_lacks_gets_advice(formula, advice):
    with pytest.raises(st.SpregTidyError, match=advice):
        st.SEM.from_formula(formula, DATA.assign(**{"med inc": 1.0}))


def fitted_with(term, data=DATA):
    return st.OLS.from_formula(f"y ~ {term}", data).fit().fittedvalues


def test_a_logical_or_is_still_one():
    expected = fitted_with("v", DATA.assign(v=DATA["a"] | DATA["b"]))
    close(fitted_with("I(a | b)"), expected)
    with pytest.warns(st.SpregTidyWarning, match="logical or"):
        close(fitted_with("(a | b)"), expected)


def test_names_with_dots(tmp_path):
    data = DATA.assign(**{"pop.2020": DATA["people"], "med.inc": DATA["w"]})
    st.OLS.from_formula("y ~ pop.2020 + log(med.inc + 1)", data).fit().save(tmp_path / "fit")
    close(st.load(tmp_path / "fit").fittedvalues, fitted_with("people + log(w + 1)"))


def cube(values):
    return values * values * values


TABLE = np.array([3, 1, 4, 1, 5])


@pytest.mark.parametrize("dtype", ["int32", "int64", "uint64", "Int64"])
@pytest.mark.parametrize(
    ("term", "exact"),
    [
        ("I(big**3)", lambda big, k: big**3),
        ("big.pow(3)", lambda big, k: big**3),
        ("cube(big)", lambda big, k: big**3),
        ("center(np.power(big, 3))", lambda big, k: big**3),
        ("I(big * big * big % 1000)", lambda big, k: big**3 % 1000),
        ("I(TABLE[k] * big**3)", lambda big, k: int(TABLE[k]) * big**3),
        ("I(cube(big) > 10**20)", lambda big, k: big**3 > 10**20),
        ("np.add(k > 1, k > 2)", lambda big, k: (k > 1) + (k > 2)),
        ("I((k > 1) + (k > 2))", lambda big, k: (k > 1) + (k > 2)),
    ],
)
def test_integers_do_not_overflow(term, exact, dtype):
    data = DATA.assign(big=pd.array(1 + 131_071 * np.arange(60), dtype=dtype))
    data["exact"] = [float(exact(int(big), int(k))) for big, k in zip(data["big"], data["k"], strict=True)]
    close(fitted_with(term, data), fitted_with("exact", data))


def test_integers_that_overflow_only_in_new_data_or_that_floats_cannot_hold():
    res = st.OLS.from_formula("y ~ 0 + cube(people)", DATA).fit()
    close(res.predict(pd.DataFrame({"people": [10**7]})), 1e21 * res.params)
    close(fitted_with("I(stamp - 10**18)", DATA.assign(stamp=10**18 + DATA["k"])), fitted_with("k"))
    huge = DATA["k"].astype("uint64") * np.uint64(2**62 - 1)
    close(fitted_with("huge", DATA.assign(huge=huge)), fitted_with("k"))
    assert st.OLS.from_formula("y ~ C(k // 2)", DATA).exog_names[1] == "C(k // 2)[T.1]"


@pytest.mark.parametrize(
    "options",
    [
        {"offset": "z - z.mean()"},
        {"random": "(0 + I(z / z.max()) | group)"},
        {"offset": "z.clip(upper=z.mean() + 9 * z.std())"},
        {"coords": ["z - z.min()", "k"]},
    ],
)
def test_every_expression_is_checked_for_batch_terms(options):
    res = st.PointLM.from_formula("y ~ 1", OLD, **options).fit()
    close(res.predict(OLD), res.predict(OLD.reset_index(drop=True)))
    with pytest.raises(st.SpregTidyError, match=f"{next(iter(options))}=.* depends on all the rows"):
        res.predict(NEW)


def test_a_column_stands_in_for_the_array_that_it_equalled():
    expected = st.PointLM.from_formula("y ~ x", OLD, coords=["z", "people"], offset="k").fit().predict(NEW)
    res = st.PointLM.from_formula("y ~ x", OLD, coords=OLD[["z", "people"]].to_numpy(), offset=OLD["k"]).fit()
    close(res.predict(NEW), expected)
    with pytest.raises(st.SpregTidyError, match="no values for offset="):
        res.predict(NEW.drop(columns="k"))


def original_scale(response, data=DATA):
    res = st.SEM.from_formula(f"{response} ~ x", data[:52]).fit()
    table = res.augment(data[52:], back_transform=True, interval="prediction")
    scores = res.cross_validate(back_transform=True).summary(back_transform=True)
    return np.r_[table.filter(like=".lgn").to_numpy().ravel(), scores["rmse"]]


def decibels(values):
    return 10 * np.log10(values)


@pytest.mark.parametrize(
    ("response", "plain"),
    [
        ("I(np.log10(w))", "log(w)"),
        ("I(-log2(w) / 3 + 7)", "log(w)"),
        ("standardize(log(w))", "log(w)"),
        ("decibels(w)", "log(w)"),
        ("np.log(w + 1)", "log1p(w)"),
        ("log10(1 + w)", "log1p(w)"),
        ("I(log(w) - log(people))", "log(w / people)"),
        ("y", "log(w)"),
        ("tenfold", "log(w)"),
    ],
)
def test_the_back_transform_reads_the_real_transformation(response, plain):
    close(original_scale(response, DATA.assign(tenfold=np.log10(DATA["w"]))), original_scale(plain), 1e-5)


def test_a_shift_is_taken_off_again():
    shifted = original_scale("log(v)", DATA.assign(v=DATA["w"] + 2.5))
    close(original_scale("log(w + 2.5)"), shifted - np.r_[np.tile([2.5, 0, 2.5, 2.5], 8), 0], 1e-6)


@pytest.mark.parametrize("response", ["sqrt(w)", "I(log(w) ** 2)", "I(w / people)", "I(log(w) * people)"])
def test_other_transformations_are_refused(response):
    with pytest.raises(st.SpregTidyError, match="undoes a logarithm"):
        original_scale(response)
    assert ".lgn_fitted" not in st.OLS.from_formula(f"{response} ~ x", DATA).cross_validate().predictions


def test_a_transformation_that_nothing_shows_is_reported():
    found, message = said(lambda: original_scale("y", DATA.drop(columns="w")), st.SpregTidyWarning)
    close(found, original_scale("log(w)"), 1e-6)
    assert "taken for a natural logarithm" in message
    with pytest.warns(st.SpregTidyWarning, match=r"predicts p / \(1 - p\)"):
        original_scale("log(p / (1 - p))", DATA.assign(p=DATA["w"] / (1 + DATA["w"])))
