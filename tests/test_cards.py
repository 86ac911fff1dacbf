"""Cards say what the tables say, cheaply and safely."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from IPython.core.formatters import DisplayFormatter
from kinds import KINDS, each, fitted
from support import close, inner_fit

import spreg_tidy as st
from spreg_tidy.validation.card import coverage_verdict

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")


def plain(markup):
    return html.unescape(re.sub("<[^>]+>", "", markup))


def words(thing):
    return plain(thing._repr_html_())


def rows(thing):
    """The cells of the card's tables, by their row's label."""
    found = [re.findall("<t[dh][^>]*>(.*?)</t[dh]>", row) for row in re.findall("<tr.*?</tr>", thing._repr_html_())]
    return {plain(label): [plain(cell) for cell in cells] for label, *cells in found}


def number(text):
    return float(text.replace("−", "-").replace(",", "").replace("∞", "inf"))


@pytest.mark.parametrize("kind", each(KINDS))
def test_every_fit_shows_its_estimates_and_notes(kind):
    res = fitted(kind)
    shown = rows(res)
    table = pd.concat([res.tidy(effects, conf_int=True) for effects in ("fixed", "spcov", "randcov")])
    assert set(res.params.index) < set(shown)
    for row in table[table["term"].isin(shown)].itertuples():
        cells = shown[row.term]
        assert number(cells[0]) == pytest.approx(row.estimate, rel=1e-3)
        if row.std_error > 0:
            assert number(cells[1]) == pytest.approx(row.std_error, rel=1e-2)
            assert [number(one) for one in cells[2].split(" to ")] == pytest.approx([row.conf_low, row.conf_high], 1e-2)
    card = words(res)
    assert all(note in card for note in res.summary().notes)
    assert f"Observations {res.nobs}" in card and f"Converged {'yes' if res.converged else 'no'}" in card
    assert "not fitted" in words(res.model) and res.model.formula in words(res.model)


def test_a_notebook_gets_the_card_and_fits_no_model(columbus):
    model = st.SAR.from_formula("CRIME ~ INC", columbus)
    res = model.fit()
    for thing in (model, res, res.cross_validate()):
        assert set(DisplayFormatter().format(thing)[0]) == {"text/plain", "text/html"}
    assert "_default_results" not in vars(model)


def test_users_text_stays_text(columbus):
    odd = "$a$ <script>&"
    res = st.SAR.from_formula(f"CRIME ~ Q({odd!r})", columbus.assign(**{odd: columbus["INC"]})).fit()
    for thing in (res.model, res, res.cross_validate()):
        markup = thing._repr_html_()
        assert odd in plain(markup)
        assert "<script" not in markup and "<style" not in markup and "$" not in markup.replace("<span>$</span>", "")


def test_a_long_table_keeps_the_slopes_and_rho(baltimore):
    data = baltimore.assign(g=np.arange(len(baltimore)) % 100)
    res = st.SAR.from_formula("PRICE ~ C(g) + AGE", data, st.weights.KNN(4)).fit()
    assert {"Intercept", "AGE", "rho", "… and 90 more, which summary() lists"} < set(rows(res))
    assert "and 89 more" in words(res.model)


def test_precise_and_fixed_estimates(columbus):
    data = columbus.assign(y=1e4 + columbus["CRIME"] / 1000)
    res = st.SEM.from_formula("y ~ INC", data, fixed={"lambda": 0.5}).fit()
    close([number(one) for one in rows(res)["Intercept"][2].split(" to ")], res.conf_int().loc["Intercept"], 1e-7)
    assert rows(res)["lambda"] == ["0.5000", "fixed", "", ""]


def test_a_large_fit_factorises_nothing(columbus, monkeypatch):
    monkeypatch.setattr("spreg_tidy.results.cards.QUICK_UNITS", 10)
    lag = st.SAR.from_formula("CRIME ~ INC", columbus).fit()
    adjusted = st.PointLM.from_formula("CRIME ~ INC", columbus).fit(small_sample=True)
    for res in (lag, adjusted):
        close(number(rows(res)["INC"][0]), res.params["INC"], 1e-3)
        assert "field" not in vars(inner_fit(res))
    assert "plug_in" not in vars(inner_fit(adjusted))


def test_a_card_that_fails_leaves_the_plain_text(monkeypatch):
    monkeypatch.setattr("spreg_tidy.results.base.fit_card", lambda *arguments: 1 / 0)
    assert set(DisplayFormatter().format(fitted("lag"))[0]) == {"text/plain"}


def test_a_cross_validation_shows_its_folds_scores_and_failures(columbus):
    cv = fitted("lag").cross_validate(5, "KP2")
    scores = cv.summary(se=True)
    shown = [number(cell) for cell in rows(cv)["CRPS"][:2]]
    assert shown == pytest.approx(scores["crps"].tolist(), rel=0.05)
    for phrase in ("of SAR", "Folds 5", "Predictor KP2", "every parameter", f"({scores['coverage'].iloc[0]:.1%})"):
        assert phrase in words(cv)
    alone = st.OLS.from_formula("CRIME ~ INC + lone", columbus.assign(lone=np.arange(49) == 3)).cross_validate()
    for phrase in ("Rows scored 48", "of one row each", "the coefficients", "1 fold failed"):
        assert phrase in words(alone)


@pytest.mark.parametrize(
    ("size", "coverage", "error", "is_discrete", "is_kept", "phrase"),
    [
        (50, 0.90, 0.04, False, True, "cover as promised"),
        (1000, 0.90, 0.01, False, False, "are too narrow"),
        (1000, 0.90, 0.04, False, False, "may be too narrow"),
        (1000, 0.99, 0.003, False, False, "are too wide"),
        (1000, 0.99, 0.003, True, True, "whole numbers"),
        (1000, 0.80, 0.01, True, False, "are too narrow"),
        (100_000, 0.946, 0.001, False, True, "very nearly"),
    ],
)
def test_the_verdict_on_coverage(size, coverage, error, is_discrete, is_kept, phrase):
    kept, verdict = coverage_verdict(pd.DataFrame({"n": size, "coverage": [coverage, error]}), is_discrete)
    assert kept == is_kept and phrase in verdict
