"""What the rows of new data are taken for, and what is said about it."""

import geopandas
import numpy as np
import pandas as pd
import pytest
from kinds import KINDS, areas, each, fitted, new_rows
from scipy.special import expit
from support import close, said, specification

import spreg_tidy as st

pytestmark = pytest.mark.filterwarnings(
    "error::spreg_tidy.SpregTidyWarning", "ignore::spreg_tidy.BoundaryWarning", "ignore::spreg_tidy.ConvergenceWarning"
)
SPILLING = {"lag", "general", "moments", "robust moments", "bayes lag", "fixed panel", "weighted lag", "weighted panel"}
SPILLING |= {"dynamic panel", "unbalanced panel", "moments panel", "spatial HAC"}
ALONE = pd.DataFrame({"x": np.linspace(-1, 1, 70), "z": 0.5})


def flats():
    """Sales in 30 buildings, so that a reset index brings chance matches of label and point."""
    rng = np.random.default_rng(1)
    building = rng.integers(0, 30, 260)
    sales = geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(*rng.random((30, 2))[building].T))
    assert (building[:60] == building[200:]).any()
    return sales.assign(x=rng.normal(size=260), y=rng.normal(size=30)[building] + 0.3 * rng.normal(size=260))


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ 1"])
@pytest.mark.parametrize("model", [st.SEM, st.PointLM])
def test_a_chance_match_of_label_and_point_is_a_new_unit(model, formula):
    sales = flats()
    res = model.from_formula(formula, sales[:200], *[st.weights.KNN(4)] * (model is st.SEM)).fit()
    reset = sales[200:].reset_index(drop=True)
    for predictor in (None, "KP3"):
        close(res.predict(reset, predictor), res.predict(sales[200:], predictor))
    assert (res.rows(reset)["position"] == -1).all()


def without_geometry():
    data = pd.DataFrame(areas().drop(columns="geometry")).assign(x=np.arange(60) % 2)
    links = specification(st.SEM.from_formula("y ~ 1", areas())).lattice.w_links.toarray()
    return data, links, st.SAR.from_formula("y ~ x", data[:56], links[:56, :56]).fit()


def test_equal_covariates_do_not_make_new_units_old():
    data, links, res = without_geometry()
    reset = data[56:].reset_index(drop=True)
    close(res.predict(reset, w=links), res.predict(data[56:], w=links))
    with pytest.raises(st.SpregTidyError, match="differ in 'z'.*units='new'"):
        res.predict(reset)
    with pytest.warns(st.DataWarning, match="taken for those units.*units='new'"):
        res.predict(reset[["x"]])
    close(res.predict(data[:4]), res.predict()[:4])
    close(res.predict(reset[["x"]], units="same"), res.predict()[:4])


def test_a_polygon_that_the_fit_has_twice_names_no_unit():
    twice = pd.concat([areas(), areas().assign(x=areas()["z"])], ignore_index=True)
    res = said(lambda: st.SEM.from_formula("y ~ x", twice).fit())[0]
    rows = twice.loc[[3, 64]].set_axis(["a", "b"])
    assert list(res.rows(rows)["position"]) == [3, 64]
    assert list(res.rows(rows.assign(x=9.0))["position"]) == [-1, -1]


@pytest.mark.parametrize("kind", ["lag", "areas", "areal counts", "fixed panel"])
def test_a_change_of_the_default_predictor_is_announced(kind):
    res = fitted(kind)
    changed = res.data.assign(x=res.data["x"] + 1e-4 * (np.arange(res.nobs) == 0))
    expected = res.predict(changed, "TC")
    for call in (
        res.predict,
        lambda rows: res.augment(rows)[".fitted"],
        lambda rows: res.get_prediction(rows).predicted,
    ):
        with pytest.warns(st.SpregTidyWarning, match="default predictor is TC.*changes the covariates"):
            close(call(changed), expected)
    close(res.augment(changed, interval="confidence")[".fitted"], expected)


@pytest.mark.parametrize("model", [st.SDM, st.SEM, st.ArealLM])
def test_a_blank_row_is_reported_where_it_matters(model):
    res = model.from_formula("y ~ x", areas()[:45]).fit()
    new = areas()[45:]
    blank = new.assign(x=new["x"].mask(new.index == 50))
    with pytest.warns(st.DataWarning, match=r"1 row \(50\).*changes its neighbours"):
        close(res.predict(blank).drop(50), res.predict(new.drop(50)))
    for predictor in ("KP3", "X"):
        close(res.predict(blank, predictor).drop(50), res.predict(new, predictor).drop(50))


@pytest.mark.parametrize("kind", each(KINDS))
def test_covariates_alone_give_the_expected_value(kind):
    res = fitted(kind)
    if kind in SPILLING:
        with pytest.raises(st.SpregTidyError, match="units=|needs the column 'area'"):
            res.augment(ALONE, interval="confidence")
        return
    x = np.c_[np.ones(70), ALONE]
    table = res.augment(ALONE, interval="confidence", se_fit=True)
    tolerance = 0.02 if "bayes" in kind else 1e-8
    close(table[".fitted"], x @ res.params[:3], tolerance)
    close(table[".se_fit"], np.sqrt(((x @ res.cov_params().to_numpy()[:3, :3]) * x).sum(axis=1)), tolerance)
    if kind != "least squares":
        with pytest.warns(st.SpregTidyWarning, match="default predictor is TC.*no places"):
            close(res.predict(ALONE), table[".fitted"])
        with pytest.raises(st.SpregTidyError, match="pass predictor='TC'"):
            res.predict(ALONE, "BP")


@pytest.mark.parametrize("kind", ["error", "points", "areas"])
def test_a_row_without_a_place_has_the_average_variance(kind):
    res = fitted(kind)
    placed = res.augment(res.data, "TC", se_fit=True, parameter_uncertainty=False)[".se_fit"]
    found = res.augment(ALONE, "TC", se_fit=True, parameter_uncertainty=False)[".se_fit"]
    close(found**2, np.full(70, np.mean(placed**2)), 1e-3)


def test_a_missing_group_column_beside_geometry_may_be_a_mistake():
    res = fitted("points")
    new = new_rows("points")
    with pytest.raises(st.SpregTidyError, match="needs the column 'group'"):
        res.predict(new.drop(columns="group"))
    close(res.predict(new.drop(columns="group"), "TC"), res.predict(new, "TC"))


@pytest.mark.parametrize(("kind", "inverse_link"), [("areal counts", np.exp), ("point proportions", expit)])
def test_a_rate_needs_no_exposure(kind, inverse_link):
    res = fitted(kind)
    new = new_rows(kind)
    bare = new[["x", "z", "geometry"]]
    link = res.augment(new.assign(people=1), interval="prediction")[[".fitted", ".lower", ".upper"]]
    close(
        res.augment(bare, scale="response", interval="prediction")[list(link)] / inverse_link(link), 0 * link + 1, 0.01
    )
    close(res.predict(ALONE, "TC", scale="response"), res.predict(ALONE.assign(people=1), "TC", scale="response"))
    with pytest.warns(st.DataWarning, match="rates.*Did you mean 'People'"):
        res.predict(new.rename(columns={"people": "People"}))
    with pytest.raises(st.SpregTidyError, match="exposure or its trials"):
        res.posterior_predict(bare)


@pytest.mark.parametrize("model", [st.SAR, st.PointLM])
def test_the_fits_own_points_under_a_reset_index(model):
    points = areas().set_geometry(areas().centroid)
    res = model.from_formula("y ~ x", points, *[st.weights.KNN(4)] * (model is st.SAR)).fit()
    some = points.sort_values("y")[:40]
    close(res.predict(some.reset_index(drop=True), "KP3"), res.predict(some, "KP3"))
    changed = some.assign(x=some["x"] + 1)
    expected = res.predict(changed, "TC")
    close(res.predict(changed.reset_index(drop=True), "TC"), expected)
    if model is st.SAR:
        bare = changed.reset_index(drop=True)[["x", "geometry"]]
        close(res.predict(bare, "TC", units="same"), expected)
        with pytest.warns(st.DataWarning, match="lie exactly on points of the fit.*units='same'"):
            res.predict(bare, "TC")


def test_rounded_polygons_are_the_same_polygons():
    rounded = areas().set_geometry(areas().set_precision(1.0))
    res = st.SAR.from_formula("y ~ x", areas()).fit()
    close(res.predict(rounded[::-1].reset_index(drop=True)), res.predict()[::-1])
    with pytest.warns(st.DataWarning, match="Polygons are repeated in 120 rows"):
        st.SAR.from_formula("y ~ x", pd.concat([areas(), rounded], ignore_index=True))


def test_a_small_grid_of_levels_is_not_the_fits_first_rows():
    res = st.SEM.from_formula("y ~ b", areas().assign(b=np.arange(60) % 2)).fit()
    with pytest.warns(st.SpregTidyWarning, match="default predictor is TC"):
        close(res.predict(pd.DataFrame({"b": [0, 1]})), res.params[:2].cumsum())


@pytest.mark.parametrize("model", [st.PointLM, st.ArealLM])
def test_a_mixed_model_needs_groups_and_no_places(model):
    data = areas().assign(code=[f"{k % 6:02}" for k in range(60)], y=lambda d: d["y"] + np.arange(60) % 6)
    res = model.from_formula("y ~ x + (1 | code)", data, cov="none").fit()
    new = pd.DataFrame({"x": 0.0, "code": ["00", "05"]})
    close(res.predict(new), res.params["Intercept"] + res.random_effects()["estimate"][[0, 5]])
    with pytest.warns(st.DataWarning, match="leading zeros"):
        res.predict(new.assign(code=[0, 5]))
