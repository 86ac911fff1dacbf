"""The explorer's Predictions tab and its traits, from Python."""

from dataclasses import dataclass

import geopandas
import kinds
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from families import FAMILIES
from scipy.stats import norm
from spreg_tidy.widgets import ExplorerError, explore
from spreg_tidy.widgets.state import LAYERS, TABS
from support import close, page_of, screen_of, shown, use

import spreg_tidy as st
from spreg_tidy import predictors

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")


@pytest.fixture
def res(columbus):
    return st.SAC.from_formula("CRIME ~ INC + HOVAL", columbus[:44]).fit()


def controls(view):
    return {control["name"]: control for control in screen_of(view).page["controls"]}


def scores(view):
    return {row.cells[0]: row.cells[1:] for row in page_of(view).tables[0].rows if row.look != "heading"}


def check_code(view, res, newdata):
    """The code must give the values and the colours of every pane."""
    scope = {"res": res, "newdata": newdata}
    exec(view.code, scope)
    pd.testing.assert_frame_equal(view.result, scope["out"])
    panes = page_of(view).panes
    units = scope["units"]
    for pane, column, ax in zip(panes, units.columns[-len(panes) :], scope["axes"][0], strict=True):
        close(np.sort(units[column].dropna()), np.sort(pane.values[~np.isnan(pane.values)]))
        assert ax.get_title() == pane.title
        if not pane.scale.labels and units[column].notna().any():
            close(ax.collections[-1].get_clim(), [pane.scale.edges[0], pane.scale.edges[-1]], 1e-6)
    plt.close("all")


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_the_code_reproduces_every_family_and_layer(columbus, family):
    data = columbus.assign(y=columbus["CRIME"].round())
    res = FAMILIES[family]("y ~ INC", data[:44])
    view = explore(res, data[44:], level=0.8, side_by_side=True, show_scores=False)
    for layer in LAYERS:
        view.layer = layer
        check_code(view, res, data[44:])
    view.unit = 46
    check_code(view, res, data[44:])


@pytest.mark.parametrize("kind", kinds.each(kinds.KINDS))
@pytest.mark.slow
def test_every_kind_of_fit_fills_every_tab(kind):
    view = explore(kinds.fitted(kind), kinds.new_rows(kind), show_scores=False)
    if view.period is not None:
        view.period = 2
    view.unit = 7
    for tab in TABS:
        view.tab = tab
        assert not page_of(view).has_failed, view.message
    assert view.scenario.effect.abs().max() > 0
    assert np.isfinite(view.diagnostics.moran).all()


def test_the_code_follows_repeated_rows_classes_and_other_models(columbus, res):
    fits = {"sac": res, "logs": st.OLS.from_formula("log(CRIME) ~ INC", columbus[43::-1]).fit()}
    view = explore(fits, columbus[40:], model="logs", scale="original", layer="residual", side_by_side=True)
    view.classes = "quantiles"
    check_code(view, fits, columbus[40:])


def test_maps_of_the_fit_s_rows_leave_each_out_and_agree_with_the_scores(baltimore):
    fits = {
        "PointLM": st.PointLM.from_formula("PRICE ~ SQFT", baltimore).fit(),
        "SAR": st.SAR.from_formula("PRICE ~ SQFT", baltimore, st.weights.KNN(5)).fit(),
    }
    view = explore(fits, layer="residual", side_by_side=True)
    for pane, fit in enumerate(fits.values()):
        close(np.mean(shown(view, pane).astype(float) ** 2), fit.loocv(), 1e-6)
    summary = fits["PointLM"].cross_validate().summary().iloc[0]
    assert scores(view)["BP ★ best"] == [f"{summary.rmse:.4g}", f"{summary.crps:.4g}", f"{summary.coverage:.0%}"]


def test_traits_follow_each_other(columbus, res):
    view = explore({"sac": res, "kriging": st.PointLM.from_formula("CRIME ~ INC", columbus[:44])})
    seen = []
    view.observe(lambda change: seen.append(change.new), "predictor")
    edges = page_of(view).panes[0].scale.edges
    view.condset = "xw"
    view.predictor = "bpw1"
    assert (view.condset, controls(view)["condset"]["value"], view.result.attrs["predictor"]) == ("XWy", "XWy", "KP2")
    use(view, "condset", "X")
    close(shown(view), res.augment_loo(predictor="X")[".fitted"], 1e-6)
    assert page_of(view).panes[0].scale.edges == edges
    view.condset = "XWy"
    view.model = "kriging"
    assert seen == ["TC", "KP2", "X", "KP2", "BP"]
    view.side_by_side = True
    assert view.other == ("sac", "BP")


BAD_VALUES = {"layer": "nope", "level": 95, "model": "nope", "scale": "rate", "unit": 44, "name": "nope"}
BAD_VALUES |= {"period": 3, "tiles": True, "classes": "jenks", "threshold": np.nan, "tab": "map", "predictor": "Local"}


@pytest.mark.parametrize("name", BAD_VALUES)
def test_a_bad_value_is_refused(res, name):
    with pytest.raises(ExplorerError):
        explore(res, show_scores=False, **{name: BAD_VALUES[name]})


@pytest.mark.parametrize("name", ["KP2", "KP3", "BP", "BPW", "BPN", "TC"])
@pytest.mark.slow
def test_weights_are_the_derivatives_of_the_prediction(columbus, res, name):
    view = explore(res, columbus[44:], predictor=name)
    for unit, frame in ((7, columbus[:44]), (46, columbus)):
        screen_of(view).selection = [unit]
        base, *moved = (res.predict(frame, name, y_obs=pd.Series(y))[unit] for y in np.eye(45, 44, -1))
        close(np.nan_to_num(shown(view))[:44], np.array(moved) - base, 1e-6)


def test_held_out_scores_and_a_scenario_as_newdata(columbus, res):
    errors = res.predict(columbus[44:], "KP2") - columbus["CRIME"][44:]
    table = {name.removesuffix(" ★ best"): cells for name, cells in scores(explore(res, columbus[44:])).items()}
    assert table["KP2"][0] == f"{np.sqrt(np.mean(errors**2)):.4g}"
    richer = explore(res, columbus[:44].assign(INC=20.0))
    assert richer.predictor == "TC" and not richer.message
    richer.condset = "XWy"
    assert "y_obs" in richer.message


def test_rates_and_their_exceedance():
    res = kinds.fitted("areal counts")
    data = res.data
    view = explore(res, scale="rate", layer="exceedance", threshold=25)
    link = res.cross_validate().predictions
    close(shown(view), norm.sf(np.log(0.025 * data["people"]), link[".fitted"], link[".se_fit"]), 1e-5)
    assert page_of(view).panes[0].title == "Probability that cases per 1,000 people exceeds 25, BP"
    view.layer = "residual"
    close(shown(view), 1000 * (data["cases"] - np.exp(link[".fitted"])) / data["people"], 1e-5)
    check_code(view, res, None)
    view.scale = "response"
    assert view.threshold is None


def test_the_back_transform_and_models_of_other_quantities(baltimore):
    logs = st.PointLM.from_formula("log(PRICE) ~ SQFT", baltimore).fit()
    fits = {"logs": logs, "plain": st.OLS.from_formula("PRICE ~ SQFT", baltimore).fit()}
    view = explore(fits, layer="difference", show_scores=False)
    assert page_of(view).has_failed and "log(PRICE) and the other PRICE" in view.message
    use(view, "scale", "PRICE")
    expected = logs.cross_validate().predictions[".lgn_fitted"] - fits["plain"].cross_validate().predictions[".fitted"]
    close(shown(view), expected, 1e-5)


def test_classes(baltimore):
    view = explore(st.OLS.from_formula("PRICE ~ SQFT", baltimore).fit(), layer="observed", classes="quantiles")
    close(page_of(view).panes[0].scale.edges, np.quantile(baltimore["PRICE"], np.linspace(0, 1, 6)))
    view.layer = "residual"
    edges = np.array(page_of(view).panes[0].scale.edges)
    close(edges, -edges[::-1])

    clumps = baltimore.assign(PRICE=1e7 + 10 * (baltimore.index % 5) + baltimore["SQFT"] / 100)
    view = explore(st.OLS.from_formula("PRICE ~ AGE", clumps).fit(), layer="observed", classes="natural breaks")
    scale = page_of(view).panes[0].scale
    close(np.array(scale.edges[1:]) - 1e7, clumps["PRICE"].groupby(clumps.index % 5).max() - 1e7, 1e-6)
    assert len(set(scale.labels)) == 5


def test_a_raster_is_a_surface_in_any_crs():
    data = kinds.areas()
    res = st.PointLM.from_formula("y ~ 1", data.set_geometry(data.centroid)).fit()
    raster = res.grid(2000)
    view = explore(res, raster, show_scores=False)
    geometry = page_of(view).geometry
    assert geometry.cell == (2000, 2000) and np.bincount(geometry.kinds).tolist() == [0, 0, 60, raster["inside"].size]
    close(shown(view)[60:], res.augment(raster)[".fitted"].transpose("x", "y").to_numpy().ravel(), 1e-6)
    check_code(view, res, raster)

    west, south, east, north = data.to_crs(4326).total_bounds
    longitudes, latitudes = np.meshgrid(np.linspace(west, east, 9), np.linspace(south, north, 7))
    cells = geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(longitudes.ravel(), latitudes.ravel()), crs=4326)
    assert np.bincount(page_of(explore(res, cells, show_scores=False)).geometry.kinds).tolist() == [0, 63, 60]


def test_units_that_cannot_be_seen_are_counted(baltimore):
    twice = pd.concat([baltimore, baltimore[:3].assign(PRICE=50.0)], ignore_index=True)
    view = explore(st.PointLM.from_formula("PRICE ~ SQFT", twice).fit(), show_scores=False)
    assert "3 units cannot be seen" in view.message


def test_errors_show_as_text_and_work_shows_as_busy(res, monkeypatch):
    monkeypatch.setattr(predictors.registry, "_registered", dict(predictors.registry._registered))  # noqa: SLF001
    view = explore(res, show_scores=False)
    states = []

    @predictors.register
    @dataclass(frozen=True)
    class Broken(predictors.Predictor):
        """Knows nothing."""

        name = "broken"
        condset = "XW"

        def rule(self, task):
            states.append(screen_of(view).busy)
            raise RuntimeError("out of order")

    view.predictor = "broken"
    assert states == [True] and not screen_of(view).busy
    assert view.message == "RuntimeError: out of order" and not page_of(view).panes
    assert "broken" in controls(view)["predictor"]["options"]
    view.show_scores = True
    view.predictor = predictors.Conditional([1, 2])
    assert not view.message and "Conditional(on=[1, 2])" in view.code
    assert scores(view)["broken"] == ["", "", ""]


def test_without_geometry(columbus):
    res = st.OLS.from_formula("CRIME ~ INC", pd.DataFrame(columbus).drop(columns="geometry")).fit()
    view = explore(res)
    close(page_of(view).charts[-1].x, res.cross_validate().predictions[".fitted"])
    assert view._repr_mimebundle_()["image/png"].startswith("iVBOR")
    view.scenario.units.value = (0,)
    close(view.scenario.effect.iloc[:2], [view.scenario.change.value * res.params["INC"], 0])
    assert "neither weights nor geometry" in view.diagnostics.message


def test_models_are_matched_by_place_and_not_by_a_reset_index(columbus):
    shuffled = columbus.sort_values("INC")[5:].reset_index(drop=True)
    fits = {name: st.OLS.from_formula("CRIME ~ INC", data).fit() for name, data in (("a", columbus), ("b", shuffled))}
    view = explore(fits, model="b", layer="observed")
    close(shown(view), columbus["CRIME"].where(columbus["NEIG"].isin(shuffled["NEIG"])), 1e-6)
    view.tab = "validation"
    assert "different rows" in view.message and "★" not in str(page_of(view).tables[0])
    view.scenario.select([0])
    view.scenario.change.value = 2
    view.model = "a"
    assert view.scenario.effect[columbus["NEIG"] == shuffled["NEIG"][0]].item() == pytest.approx(
        2 * fits["a"].params["INC"]
    )

    plain = {name: st.OLS.from_formula("CRIME ~ INC", fit.data[["CRIME", "INC"]]).fit() for name, fit in fits.items()}
    with pytest.raises(ExplorerError, match="cannot be matched"):
        explore(plain)


def test_changed_covariates_reach_the_whole_map_and_are_not_scored(columbus):
    res = st.SAR.from_formula("CRIME ~ INC", columbus).fit()
    richer = columbus[:6].assign(INC=columbus["INC"] + 10)
    view = explore(res, richer)
    close(shown(view), res.predict(pd.concat([richer, columbus[6:]]), "TC"), 1e-6)
    assert len(view.result) == 6 and not page_of(view).tables[0].rows


def test_new_units_in_another_crs_and_without_an_exposure():
    res = kinds.fitted("areal counts")
    new = kinds.new_rows("areal counts")[["x", "z", "geometry"]].to_crs(3857)
    view = explore(res, new)
    assert view.scale == "rate"
    close(shown(view)[-5:], 1000 * res.predict(new, scale="response"), 1e-6)
    check_code(view, res, new)
    view.scale = "response"
    assert np.isnan(shown(view)[-5:]).all()


def test_a_fit_s_warning_is_repeated(columbus):
    res = st.PointLM.from_formula("CRIME ~ INC + HOVAL", columbus[:44]).fit()
    assert "boundary" in res.notes[0] and f"⚠ PointLM: {res.notes[0]}" in page_of(explore(res)).notes


def test_tooltips_have_a_factor_s_levels():
    res = kinds.fitted("lag", "x + group")
    fact = page_of(explore(res, show_scores=False)).places.covariates[1]
    assert [fact.texts[int(code)] for code in fact.values] == res.data["group"].tolist()
