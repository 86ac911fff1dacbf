"""Regression tables."""

import re
import shutil
import subprocess

import pandas as pd
import pytest
from kinds import KINDS, each, fitted
from support import close, unavailable

import spreg_tidy as st

AWKWARD = ["50% & $x_1$ #2", "[a]{b}\\c~^", "*<script>|é", 'Δσ² "CO₂"']


def cells(table):
    """The HTML table as a frame of text."""
    rows = [re.findall("<t[hd][^>]*>(.*?)</t[hd]>", row) for row in table.as_html().split("<tr")[1:]]
    plain = [[re.sub("<[^>]*>|&emsp;", "", cell) for cell in row] for row in rows]
    return pd.DataFrame(plain[1:], columns=plain[0]).set_index("")


def number(text):
    return float(text.strip("()*").replace(",", ""))


def test_the_numbers_are_those_of_the_fits(columbus):
    plain = st.OLS.from_formula("CRIME ~ INC", columbus).fit(cov_type="robust")
    durbin = st.SDM.from_formula("CRIME ~ INC + HOVAL", columbus).fit()
    table = st.summaries(plain=plain, durbin=durbin, stars=True, digits=5)
    shown = cells(table)
    assert list(shown.index[:12:2]) == ["Intercept", "INC", "HOVAL", "W_INC", "W_HOVAL", "rho"]
    expected = pd.concat([durbin.tidy(), durbin.impacts().sort_values("effect", kind="stable")])
    column = [text for text in shown["durbin"][: shown.index.get_loc("Method")] if text]
    close(list(map(number, column)), expected[["estimate", "std_error"]].to_numpy().ravel(), 1e-5)
    assert [text.count("*") for text in column[::2]] == [
        sum(p < cut for cut in (0.1, 0.05, 0.01)) for p in expected["p_value"]
    ]
    assert shown["plain"].iloc[3] == f"({plain.bse['INC']:.5f})" and shown["plain"].iloc[4] == ""
    assert shown.loc["AIC", "durbin"] == f"{durbin.aic:.1f}" and "plain: The standard errors are robust." in table.notes
    for text in column:
        assert text in table.as_text() and text.strip("*") in table.as_latex()
    assert st.summaries({"A": plain}, {"A": durbin}).models == ["A", "A 2"]
    assert "*" not in st.summaries(plain, durbin).as_text()


@pytest.mark.parametrize("factor", [1, 10, 100, 1000])
def test_a_standard_error_shows_two_digits(columbus, factor):
    res = st.OLS.from_formula("CRIME ~ INC", columbus.assign(INC=factor * columbus["INC"])).fit()
    error = cells(st.summaries(res, terms=["INC"]))["OLS"].iloc[1]
    assert len(error.strip("()").lstrip("0.")) == (3 if factor == 1 else 2)


def test_terms_are_chosen_and_named_and_small_ones_keep_their_digits(columbus):
    res = st.SAR.from_formula("CRIME ~ INC + HOVAL", columbus.assign(INC=1e5 * columbus["INC"])).fit()
    shown = cells(st.summaries(res, terms={"rho": "ρ", "INC": "Income"}, impacts=False))
    assert list(shown.index[:5]) == ["ρ", "", "Income", "", "Method"]
    close(number(shown["SAR"]["Income"]) / res.params["INC"], 1, 0.01)
    for options, message in (({"terms": ["inc"]}, "'inc', which no model has"), ({"stars": [5]}, "p-values")):
        with pytest.raises(st.InputError, match=message):
            st.summaries(res, **options)


def test_a_dynamic_panel_has_both_horizons():
    table = st.summaries(static=fitted("fixed panel"), dynamic=fitted("dynamic panel"))
    shown = cells(table)
    row = shown.index.get_loc("Total impacts, long run") + 1
    close(number(shown["dynamic"].iloc[row]), fitted("dynamic panel").impacts(horizon="long")["estimate"][2], 1e-3)
    assert any("cannot all be compared" in note for note in table.notes)


@pytest.mark.parametrize("kind", each(KINDS))
def test_every_kind_of_fit_has_a_column(kind):
    res = fitted(kind)
    shown = cells(st.summaries(lag=fitted("lag"), other=res))["other"]
    close(number(shown.iloc[shown.index.tolist().index("x")]), res.params["x"], 1e-3)


def test_awkward_names_stay_text_and_the_latex_compiles(columbus, tmp_path):
    data = columbus.rename(columns={"INC": AWKWARD[0]})
    res = st.SDM.from_formula(f"CRIME ~ Q({AWKWARD[0]!r}) + I(HOVAL * 1e9)", data).fit()
    tables = [st.summaries(dict.fromkeys(AWKWARD, res), stars=True)]
    tables.append(st.summaries(res, terms=dict(zip(res.params.index, AWKWARD, strict=False))))
    assert "<script>" not in tables[0].as_html() and all(name in tables[1].as_text() for name in AWKWARD)
    if not shutil.which("pdflatex"):
        unavailable("pdflatex is not installed")
    body = "\n\n".join(one.as_latex() for one in (*tables, res.summary()))
    (tmp_path / "table.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}", "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "table.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace", check=False)
    assert done.returncode == 0 and (tmp_path / "table.pdf").exists(), done.stdout[-1500:]
