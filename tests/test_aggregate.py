"""Totals and means of predictions, against gstat and dense algebra."""

from dataclasses import replace

import geopandas
import numpy as np
import oracle
import pandas as pd
import pytest
import shapely
from components import CASES
from kinds import areas, each, fitted, new_rows, years
from scipy import stats
from support import cases, close, inner_fit, need, reference_data, said
from test_geostatistical import TRUTH, XY, sites
from test_predictors import FIT, N, problem

import spreg_tidy as st
from spreg_tidy.predictors import Conditional, Local

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")
BOTH = [".fitted", ".se_fit"]


def indicators(labels, sizes):
    return (np.unique(labels)[:, None] == np.asarray(labels)) * np.asarray(sizes)


@pytest.mark.parametrize("case", cases("survey.json", lambda case: case["id"] == "block"))
def test_block_kriging_matches_gstat(case):
    model = st.PointLM.from_formula(need(case)["formula"], reference_data("survey.csv"), fixed=case["fixed"], **XY)
    east, north = reference_data("survey_new.csv")[XY["coords"]][:10].to_numpy().T
    blocks = geopandas.GeoDataFrame(geometry=shapely.box(east - 10, north - 10, east + 10, north + 10))
    expected = np.array([case["expected"]["fitted"], case["expected"]["se_fit"]])
    close(model.aggregate(by=blocks)[BOTH].T, expected, 1e-6)
    close(model.aggregate(by=blocks, how="sum")[BOTH].T, 400 * expected, 1e-6)


def dense_rules(dense, name, y, targets):
    """Each target's constant and its weights on all the units."""
    constants = np.zeros(len(targets))
    weights = np.zeros((len(targets), N))
    for row, i in enumerate(targets):
        units = list(range(N))
        if name in oracle.ALONE:
            units = list(range(FIT)) + ([i] if i >= FIT else [])
        constants[row], weights[row, units] = dense.on(units).affine(name, units.index(i), ~np.isnan(y[units]))
    return constants, weights


@pytest.mark.parametrize("name", oracle.NAMES)
@pytest.mark.parametrize(("model", "first"), [pytest.param("GNS", FIT, marks=pytest.mark.slow), ("SAR", 0)])
def test_every_predictor_on_a_graph_matches_the_oracle(name, model, first, both_paths):
    res, data, y, dense = problem(3, model, missing=3)
    targets = np.arange(first, N)
    new = data[first:].assign(g=targets % 2, area=1 + targets / 7)
    a = indicators(new["g"], new["area"])
    constants, weights = dense_rules(dense, name, y, targets)
    errors = a @ (np.eye(N)[targets] - weights)
    bias = a @ constants - errors @ dense.mu
    p = len(dense.beta)
    slopes = a @ np.array([dense_rules(replace(dense, beta=unit), name, y, targets)[0] for unit in np.eye(p)]).T
    variance = np.diag(errors @ dense.sigma @ errors.T + slopes @ res.cov_params().to_numpy()[:p, :p] @ slopes.T)
    expected = [a @ (constants + weights @ np.nan_to_num(y)), np.sqrt(variance + bias**2)]
    close(res.aggregate(new, "g", how="sum", size="area", predictor=name)[BOTH].T, expected)


def dense_totals(sigma, x, y, a, weights=None, nugget=0.0):
    """Universal kriging of some combinations of the rows, or the error of other `weights` on the residuals."""
    seen = ~np.isnan(y)
    precision = np.linalg.inv(sigma[np.ix_(seen, seen)])
    cov = np.linalg.inv(x[seen].T @ precision @ x[seen])
    beta = cov @ x[seen].T @ precision @ y[seen]
    errors = a.copy()
    errors[:, seen] -= a @ (sigma[:, seen] @ precision if weights is None else weights)
    variance = np.diag(errors @ (sigma + x @ cov @ x.T) @ errors.T) - nugget * (a**2).sum(axis=1)
    return np.array([(a - errors) @ np.nan_to_num(y) + errors @ x @ beta, np.sqrt(variance)])


def point_problem(n=240, seen=90, **options):
    data = sites(n).assign(block=np.arange(n) % 70)
    truth = TRUTH | options.pop("more", {})
    sigma = st.PointLM.from_formula("y ~ x", data, fixed=truth, **XY, **options).fit().covmatrix().to_numpy()
    model = st.PointLM.from_formula("y ~ x", data[:seen], fixed=truth, **XY, **options)
    a = indicators(data["block"], data.index >= seen).astype(float)
    return model, data[seen:], (sigma, np.c_[np.ones(n), data["x"]], data["y"].where(data.index < seen).to_numpy(), a)


@pytest.mark.parametrize(
    ("options", "fit"),
    [
        ({}, {}),
        ({"random": "g", "partition": "part", "more": {"g": 0.4}}, {}),
        ({}, {"approximation": st.Vecchia(90, prediction_neighbors=240)}),
    ],
)
@pytest.mark.parametrize("nugget", [True, False])
def test_kriged_totals_match_dense_algebra(options, fit, nugget, monkeypatch):
    monkeypatch.setattr("spreg_tidy.results.planning.points.TARGET_BUDGET", 3000)
    model, new, dense = point_problem(**options)
    found = model.fit(**fit).aggregate(new, "block", how="sum", nugget=nugget)
    close(found[BOTH].T, dense_totals(*dense, nugget=0.0 if nugget else 0.2), 1e-5 if fit else 1e-8)


@pytest.mark.parametrize(
    ("predictor", "approximation"),
    [(name, "exact") for name in ("TC", "KP3", Local(7), Conditional(range(10)))]
    + [(name, st.Vecchia(90, prediction_neighbors=5)) for name in ("TC", "KP3")],
)
def test_other_predictors_for_points_match_dense_algebra(predictor, approximation, monkeypatch):
    monkeypatch.setattr("spreg_tidy.results.planning.points.TARGET_BUDGET", 3000)
    model, new, dense = point_problem(130)
    res = model.fit(approximation=approximation)
    weights = np.zeros((130, 90))
    weights[90:] = [res.prediction_weights(k, new, predictor) for k in range(40)]
    sigma, x, y, a = dense
    close(
        res.aggregate(new, "block", how="sum", predictor=predictor)[BOTH].T,
        dense_totals(sigma, x, y, a[a.any(axis=1)], weights),
        1e-6,
    )


@pytest.mark.parametrize("predictor", ["BP", "TC"])
@pytest.mark.slow
def test_the_default_vecchia_is_close_to_exact_totals(predictor, monkeypatch):
    monkeypatch.setattr("spreg_tidy.fields.chain.EXACT_VARIANCES", 0)
    monkeypatch.setattr("spreg_tidy.fields.vecchia.EXACT_COMBINATIONS", 100)
    data = sites(1500).assign(block=lambda frame: (3 * frame["east"]).astype(int))
    model = st.PointLM.from_formula("y ~ x", data[:500], fixed=TRUTH, **XY)
    exact, found = (
        model.fit(approximation=how).aggregate(data[500:], "block", predictor=predictor) for how in ("exact", "vecchia")
    )
    close(found[".se_fit"] / exact[".se_fit"], np.ones(3), 0.03)
    assert ((found[".fitted"] - exact[".fitted"]).abs() < 0.3 * exact[".se_fit"]).all()


def test_observed_responses_count_as_known():
    res, data, y, dense = problem(4, "SAC", missing=5)
    own = dense.on(list(range(FIT)))
    a = indicators(np.arange(FIT) % 2, np.isnan(y[:FIT]))
    known = indicators(np.arange(FIT) % 2, 1.0) @ np.nan_to_num(y[:FIT])
    expected = dense_totals(own.sigma, np.linalg.solve(np.eye(FIT) - own.rho * own.w, own.z), y[:FIT], 1.0 * a)
    close(res.aggregate(by=np.arange(FIT) % 2, how="sum")[BOTH].T, expected + [known, [0, 0]], 1e-7)
    assert "count in full" in said(lambda: res.aggregate(data), st.SpregTidyWarning)[1]


@pytest.mark.parametrize("kind", each(["areal counts", "point proportions", "bayes counts"]))
def test_the_linear_predictor_of_observed_counts_is_smoothed(kind):
    res = fitted(kind)
    rows = res.aggregate(by=np.arange(res.nobs), threshold=0.0)
    smoothed = res.smoothed(offset=True)
    mean = inner_fit(res).family_for(inner_fit(res).plan(None)).mean
    for name in (".fitted", ".lower", ".upper"):
        close(mean(rows[name].to_numpy()), smoothed[name], 0.1 if "bayes" in kind else 0.01)


@pytest.mark.parametrize("effects", ["individual", "random"])
def test_later_periods_share_the_errors_of_their_effects(effects):
    data = years()
    res = st.SAR.from_formula(
        "log(y + 9) ~ x", data[:120], entity="area", time="year", effects=effects, fixed={"rho": 0.4}
    ).fit()
    later = data[120:]
    spread = np.linalg.inv(np.eye(60) - 0.4 * inner_fit(res).lattice.w.w.toarray())
    prior = 1 / inner_fit(res).estimates.theta["ratio"] if effects == "random" else 0.0
    known = res.scale * (2 + 4 / (2 + prior)) * (spread**2).sum(axis=1)
    moved = [res.augment(later, se_fit=True, parameter_uncertainty=flag)[".se_fit"] ** 2 for flag in (True, False)]
    through_beta = (moved[0] - moved[1]).groupby(later["area"]).sum()
    totals = res.aggregate(later, "area", how="sum")
    assert (totals[".se_fit"] ** 2 - known).between(-1e-12, 2 * through_beta + 1e-12).all()
    sample = res.posterior_predict(later, draws=4000, seed=0).reshape(-1, 2, 60).sum(axis=1)
    close(sample.std(axis=0) / totals[".se_fit"], np.ones(60), 0.05)
    with pytest.raises(st.InputError, match="Add the period"):
        res.aggregate(data, "area")


@pytest.mark.parametrize(("approximation", "predictor"), [("exact", "BP"), ("vecchia", "BP"), ("exact", Local(5))])
@pytest.mark.slow
def test_a_back_transformed_total_has_the_lognormal_moments(approximation, predictor):
    data = sites(60).assign(z=lambda frame: 10 ** (frame["y"] / 4))
    fixed = {"de": 1 / 16, "ie": 0.01, "range": 0.2}
    res = st.PointLM.from_formula("log10(z) ~ x", data[:56], fixed=fixed, **XY).fit(approximation=approximation)
    new = data[56:].assign(east=[0.5, 0.52, 0.54, 0.56], north=0.5)

    def log_variance(sizes):
        return (np.log(10) * res.aggregate(new, how="sum", size=sizes, predictor=predictor)[".se_fit"][0]) ** 2

    eye = np.eye(4)
    cov = np.array([[(log_variance(a + b) - log_variance(3 * a - b)) for b in eye] for a in eye])
    own = np.array([log_variance(a) for a in eye])
    cov = (cov + 8 * own[:, None]) / 8
    means = 10 ** res.predict(new, predictor).to_numpy() * np.exp(own / 2)
    found = res.aggregate(new, how="sum", back_transform=True, predictor=predictor, seed=0, draws=40_000).iloc[0]
    close(found[BOTH] / [means.sum(), np.sqrt(means @ np.expm1(cov) @ means)], [1, 1], 0.025)


@pytest.mark.parametrize("kind", ["areal counts", "nested counts", "lag"])
@pytest.mark.parametrize("predictor", ["BP", "TC", "KP3"])
@pytest.mark.slow
def test_joint_draws_have_the_exact_error_of_a_total(kind, predictor):
    from spreg_tidy.tidiers.predictive import drawing

    res = fitted(kind)
    fit = inner_fit(res)
    new = new_rows(kind)
    chosen = fit.plan(new).choose(predictor)
    ((_, sample),) = drawing.around_estimates(
        fit.plan(new), chosen, fit.plug_in, np.random.default_rng(0), 8000, "total"
    )
    close(sample.mean(axis=1).std() / res.aggregate(new, predictor=predictor)[".se_fit"][0], 1, 0.03)


def test_regions_may_overlap_be_empty_or_have_another_crs():
    res = fitted("points")
    new = new_rows("points")
    west, south, east, north = new.total_bounds
    boxes = [shapely.box(west, south, east, north), new.geometry.iloc[0], shapely.box(0, 0, 1, 1), None]
    regions = geopandas.GeoDataFrame({"name": list("abcd")}, geometry=boxes, crs=new.crs).to_crs(4326)
    found, warning = said(lambda: res.aggregate(new, regions, threshold=[0, 1, 2, 3]))
    assert found.crs == 4326 and found[".n"].tolist() == [5, 1, 0, 0] and "No usable row lies in 2 groups" in warning
    close(
        found[BOTH],
        [res.aggregate(new)[BOTH].iloc[0], res.aggregate(new[:1])[BOTH].iloc[0], [np.nan] * 2, [np.nan] * 2],
    )
    close(found[".exceedance"], stats.norm.sf([0, 1, 2, 3], found[".fitted"], found[".se_fit"]))


def test_a_point_on_a_border_counts_once():
    res = st.PointLM.from_formula("y ~ 1", sites(), fixed=TRUTH, **XY)
    halves = geopandas.GeoSeries([shapely.box(0, 0, 0.5, 1), shapely.box(0.5, 0, 1, 1)])
    assert res.aggregate(pd.DataFrame({"east": [0.2, 0.5, 0.7], "north": 0.5}), halves)[".n"].tolist() == [2, 1]


def test_regions_bring_their_own_covariates_and_times():
    case = CASES["space-time"]
    res = case.model(case.sample(30), fixed=case.truth).fit()
    regions = geopandas.GeoDataFrame({"x": [1.0], "day": [3.0]}, geometry=[shapely.box(0, 0, 1, 1)])
    east, north = np.meshgrid(*[np.arange(0.05, 1, 0.1)] * 2)
    grid = pd.DataFrame({"east": east.ravel(), "north": north.ravel(), "x": 1.0, "day": 3.0})
    close(res.aggregate(by=regions)[BOTH], res.aggregate(grid, nugget=False)[BOTH])
    with pytest.raises(st.InputError, match="needs 'x' at every point"):
        res.aggregate(by=regions.drop(columns="x"))


def test_rows_that_cannot_be_predicted_are_named():
    res = fitted("points")
    new = new_rows("points").assign(x=[1, np.nan, 2, 3, 4])
    found, warning = said(lambda: res.aggregate(new, how="sum"))
    assert found[".n"][0] == 4 and "leave out 1 row (17)" in warning
    close(found[".fitted"], [res.predict(new).sum()])
    with pytest.raises(st.SpregTidyError, match="how near its rows are"):
        fitted("error").aggregate(pd.DataFrame({"x": [1.0], "z": 0.0}))


@pytest.mark.parametrize(("count", "length"), [(150, 0.2), (10, 0.03)])
@pytest.mark.slow
def test_a_large_region_is_filled_finely_enough(count, length):
    res = st.PointLM.from_formula("y ~ 1", sites(count), fixed={"de": 1, "ie": 0.01, "range": length}, **XY).fit()
    east, north = np.meshgrid(*[(np.arange(80) + 0.5) / 80] * 2)
    fine = res.aggregate(pd.DataFrame({"east": east.ravel(), "north": north.ravel()}), nugget=False)
    close(res.aggregate(by=shapely.box(0, 0, 1, 1))[".se_fit"] / fine[".se_fit"], [1], 0.025)


@pytest.mark.parametrize("approximation", ["exact", "vecchia"])
@pytest.mark.slow
def test_the_nugget_averages_out_of_a_back_transformed_area(approximation):
    data = sites(60).assign(z=lambda frame: np.exp(frame["y"]))
    res = st.PointLM.from_formula("log(z) ~ x", data[:59], fixed=TRUTH, **XY).fit(approximation=approximation)
    mean, se = res.augment(data[59:], se_fit=True, nugget=False)[BOTH].iloc[0]
    expected = stats.lognorm(se, scale=np.exp(mean + TRUTH["ie"] / 2))
    found = res.aggregate(data[59:], nugget=False, back_transform=True, draws=40_000, seed=0).iloc[0]
    close(found[[".fitted", ".lower", ".upper"]] / [expected.mean(), *expected.interval(0.95)], np.ones(3), 0.02)


def test_heavy_tails_widen_the_limits_and_spare_the_mean():
    data = sites(40, 8).assign(z=lambda frame: np.exp(frame["y"]))
    model = st.PointLM.from_formula("log(z) ~ 1", data[:15], **XY)
    plain, adjusted = (
        model.fit(small_sample=flag).aggregate(data[15:], back_transform=True, seed=0).iloc[0] for flag in (False, True)
    )
    assert plain[".fitted"] < adjusted[".fitted"] < 1.5 * plain[".fitted"] and adjusted[".upper"] > plain[".upper"]


def test_regions_in_the_wrong_place_or_argument_are_named():
    res = st.PointLM.from_formula("y ~ 1", areas().set_geometry(areas().centroid)).fit()
    with pytest.raises(st.InputError, match="regions have none"):
        res.aggregate(by=areas().set_crs(None, allow_override=True))
    assert "pass them as by=" in said(lambda: res.aggregate(areas()[:2]), st.SpregTidyWarning)[1]
    assert "far from the data" in said(lambda: res.aggregate(by=shapely.box(0, 0, 1, 1)))[1]


def test_thresholds_are_matched_by_the_groups_labels():
    new = new_rows("points").assign(zone=list("babab"))
    found = fitted("points").aggregate(new, "zone", threshold={"b": 100, "a": -100})
    close(found[".exceedance"], [1, 0])
