"""The explorer's Diagnostics, Scenario and Validation tabs, from Python."""

from itertools import permutations

import kinds
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from spreg_tidy.widgets import ExplorerError, explore
from spreg_tidy.widgets.autocorrelation import autocorrelation, local_p_values, nearest_links
from support import close, grid, page_of, screen_of, shown, use

import spreg_tidy as st

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")


def run_code(view, res, newdata=None):
    scope = {"res": res, "newdata": newdata}
    exec(view.code, scope)
    plt.close("all")
    return scope


# Diagnostics.


@pytest.mark.parametrize("model", [st.OLS, st.SAR])
def test_moran_is_that_of_the_specification_tests(columbus, model):
    res = model.from_formula("CRIME ~ INC + HOVAL", columbus, "queen").fit()
    view = explore(res, tab="diagnostics")
    expected = res.specification_tests().set_index("test").loc["moran"]
    close(view.diagnostics.moran[["I", "z"]], expected[["estimate", "statistic"]])
    close(run_code(view, res)["moran"], view.diagnostics.moran)


def test_local_p_values_against_every_permutation():
    rng = np.random.default_rng(0)
    values = rng.normal(size=8)
    w = rng.random((8, 8)) * (rng.random((8, 8)) < 0.35) * (1 - np.eye(8))
    w[2] = 0
    expected = np.full(8, np.nan)
    for unit in np.flatnonzero(w.any(axis=1)):
        weights = w[unit][w[unit] > 0]
        gaps = np.array(list(permutations(np.delete(values, unit), len(weights)))) @ weights - w[unit] @ values
        expected[unit] = min(1, 2 * min(np.mean(gaps >= -1e-12), np.mean(gaps <= 1e-12)))
    close(local_p_values(values, sp.csr_array(w)), expected, 0.03)


def test_noise_gives_few_clusters_and_a_planted_one_is_found():
    rng = np.random.default_rng(1)
    points = rng.random((600, 2))
    w = nearest_links(points)
    noise = autocorrelation(rng.normal(size=600), w)
    assert 0.02 < np.mean(noise.clusters(0.05, False) > 0) < 0.08 and not noise.clusters(0.05, True).any()
    distances = np.hypot(*(points - 0.5).T)
    planted = autocorrelation(rng.normal(size=600) + 3 * (distances < 0.15), w)
    codes = planted.clusters(0.05, True)
    assert np.mean(codes[distances < 0.1] == 1) > 0.9 and np.mean(codes[distances > 0.25] > 0) < 0.02
    assert planted.p_value < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("model", [st.SEM, st.PointLM])
def test_a_true_model_seldom_shows_a_pattern_and_least_squares_does(model):
    data = grid(9).assign(x=np.random.default_rng(0).normal(size=81))
    data["y"] = data["x"] + np.random.default_rng(1).normal(size=81)
    fixed = {"lambda": 0.7} if model is st.SEM else {"de": 1, "range": 3, "ie": 0.2}
    draws = model.from_formula("y ~ x", data, fixed=fixed).fit().simulate(20, seed=0)

    def rejects(kind, y):
        view = explore(kind.from_formula("y ~ x", data.assign(y=y)).fit(), show_scores=False)
        return view.diagnostics.moran["p_value"] < 0.05

    assert sum(rejects(model, y) for _, y in draws.items()) <= 2
    assert sum(rejects(st.OLS, y) for _, y in draws.iloc[:, :5].items()) >= 4


def test_points_have_a_semivariogram_and_a_predictor_s_errors_can_be_chosen(baltimore):
    res = st.PointLM.from_formula("log(PRICE) ~ SQFT", baltimore).fit()
    view = explore(res, tab="diagnostics", predictor="TC")
    close(page_of(view).charts[2].y, res.semivariogram()["gamma"])
    use(view, "residuals", "The predictor's errors")
    close(view.diagnostics.clusters["residual"], res.cross_validate(predictor="TC").predictions[".resid"])
    assert view.diagnostics.moran["p_value"] < 0.001
    screen_of(view).selection = [4, 9]
    assert view.diagnostics.selection == [4, 9]


# Scenarios.


def test_a_scenario_covers_held_out_units_and_matches_dense_algebra(columbus):
    res = st.SAR.from_formula("CRIME ~ INC + HOVAL", columbus[:44]).fit()
    view = explore(res, columbus[44:], tab="scenario")
    scenario = view.scenario
    scenario.select([10, 46])
    scenario.change.value = 30  # beyond the slider
    scenario.total_over([11, 45, 46])
    w = st.SAR.from_formula("CRIME ~ INC", columbus).fit().weights_matrix().toarray()
    multiplier = np.linalg.inv(np.eye(49) - res.params["rho"] * w)
    change = 30 * res.params["INC"] * multiplier[:, [10, 46]].sum(axis=1)
    close(scenario.effect, change)
    close(shown(view, 0) + shown(view, 1), change, 1e-5)

    before = res.predict(columbus, "TC")
    is_totalled = np.isin(np.arange(49), [11, 45, 46])
    totalled = scenario.totals.loc["Totalled"]
    close(totalled["percentage"], 100 * change[is_totalled].sum() / before[is_totalled].sum())
    scope = run_code(view, res, columbus[44:])
    expected = st.scenario(res, scope["changed"], columbus, by=is_totalled).set_index("group").loc[True]
    close(totalled[["change", "lower", "upper"]], expected[[".change", ".lower", ".upper"]])
    close(scope["out"][".change"], change)

    unknown = st.aggregate(res, columbus[44:], how="sum", size=[0, 1, 1, 0, 0]).iloc[0]
    assert f"adds up to {columbus['CRIME'][11] + unknown['.fitted']:.4g}" in page_of(view).notes[-1]
    largest = np.argmax(np.abs(np.where(np.isin(np.arange(49), [10, 46]), 0, change)))
    assert page_of(view).tables[1].rows[4].cells[0] == str(largest)


def test_percentages_of_a_covariate_and_of_a_logged_response(baltimore):
    res = st.PointLM.from_formula("log10(PRICE) ~ log(SQFT)", baltimore).fit()
    view = explore(res, tab="scenario")
    use(view, "how", "per cent")
    use(view, "layer", "Per cent")
    use(view, "all", None)
    expected = 100 * (1.1 ** (res.params.iloc[1] * np.log(10)) - 1)
    close(shown(view), np.full(len(baltimore), expected), 1e-5)
    close(view.scenario.totals["percentage"], [expected])
    close(run_code(view, res)["out"]["percentage"], shown(view), 1e-5)


@pytest.mark.parametrize(
    ("kind", "covariate", "reason"),
    [("error", "x", "links only the errors"), ("areas", "x", "share their errors"), ("lag", "x", None)],
)
def test_a_model_without_spillover_says_why(kind, covariate, reason):
    view = explore(kinds.fitted(kind), tab="scenario")
    view.scenario.covariate.value = covariate
    notes = " ".join(note for note in page_of(view).notes if "spills" in note)
    assert len(page_of(view).panes) == (2 if reason is None else 1)
    assert not notes if reason is None else reason in notes


def test_a_dynamic_panel_s_later_forecast_and_first_period():
    data = kinds.years()
    later = data.query("year == 3").assign(year=4)
    res = kinds.fitted("dynamic panel")
    future = pd.concat([data.query("year == 3"), later], ignore_index=True)
    view = explore(res, future, tab="scenario")
    view.scenario.select([7])
    view.scenario.total_over([7, 8])
    changed = future.assign(x=future["x"] + view.scenario.change.value * (future.index == 67))
    close(view.scenario.effect, (res.predict(changed, "TC") - res.predict(future, "TC"))[60:])
    close(run_code(view, res, future)["mapped"][".direct"], shown(view), 1e-6)
    view.period = 0
    assert "only supplies lags" in view.message


def test_a_selection_must_be_positions():
    scenario = explore(kinds.fitted("lag"), show_scores=False).scenario
    for positions in ([55], [-1], [True, False], ["a"]):
        with pytest.raises(ExplorerError, match="not the position"):
            scenario.select(positions)


# Validation.


def test_validation_scores_and_their_code():
    fits = {"lag": kinds.fitted("lag"), "areas": kinds.fitted("areas")}
    view = explore(fits, tab="validation")
    use(view, "predictors", ["BP"])
    close(view.validation.scores.loc["lag · BP", "rmse"], fits["lag"].loocv() ** 0.5)
    scores = view.validation.scores
    pd.testing.assert_frame_equal(run_code(view, fits)["scores"].loc[scores.index, scores.columns], scores)
    use(view, "predictors", [])
    assert "Nothing is chosen" in view.message
