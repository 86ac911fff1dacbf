"""Several rows per area, periods, Leroux's precision, and labels in the index."""

import numpy as np
import oracle
import pandas as pd
import pytest
from kinds import areas, years
from libpysal.graph import Graph
from scipy.stats import multivariate_normal, poisson
from statsmodels.tools.numdiff import approx_fprime
from support import close, delaunay, labelled, said, specification

import spreg_tidy as st
from spreg_tidy.estimators.covariance.latent import Density
from spreg_tidy.estimators.covariance.latent_effects import ArealLatentEffects

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.BoundaryWarning")
AREAS = 25
NAMES = [f"area {k}" for k in range(AREAS)]
LINKS = delaunay(np.random.default_rng(0), AREAS)[1].toarray()
W = labelled(LINKS, NAMES)
COLUMNS = [".fitted", ".se_fit"]
IN_TIME = {"area": "area", "time": "year"}


def areal_covariance(cov, theta):
    laplacian = np.diag(LINKS.sum(axis=1)) - LINKS
    if cov in ("icar", "bym2"):
        sigma = np.linalg.pinv(laplacian)
        return theta["de"] * sigma / np.exp(np.log(np.diag(sigma)).mean())
    rho = theta["range"]
    lag_filter = np.eye(AREAS) - rho * oracle.standardize(LINKS, "row")
    precisions = {
        "car": laplacian + (1 - rho) * LINKS,
        "leroux": rho * laplacian + (1 - rho) * np.eye(AREAS),
        "sar": lag_filter @ lag_filter.T,
    }
    return theta["de"] * np.linalg.inv(precisions[cov])


def covariance(data, cov, theta):
    area = data["area"].map(NAMES.index).to_numpy()
    lags = np.abs(np.subtract.outer(*[data["year"].to_numpy()] * 2))
    sigma = areal_covariance(cov, theta)[np.ix_(area, area)] * theta.get("phi", 1.0) ** lags
    of_cells = np.equal.outer(area, area) * (theta.get("1 | area", 0) + theta.get("1 | area:year", 0) * (lags == 0))
    return sigma + theta["ie"] * np.eye(len(data)) + of_cells


def rows(seed, repeated):
    """Two areas have no rows before 2005, and nor has the year 2002. The years from 2005 are for forecasts."""
    rng = np.random.default_rng(seed)
    cells = pd.MultiIndex.from_product([NAMES, [2000, 2001, 2003, 2004, 2005, 2007]], names=["area", "year"])
    data = cells.to_frame(index=False).sample(frac=1.2 if repeated else 0.9, replace=repeated, random_state=seed)
    data = data[~data["area"].isin(NAMES[:2]) | (data["year"] > 2004)].reset_index(drop=True)
    theta = {"de": 1.0, "ie": 0.2 if repeated else 1e-9, "range": 0.7, "phi": 0.7}
    effect = np.linalg.cholesky(covariance(data, "leroux", theta)) @ rng.normal(size=len(data))
    data["x"] = rng.normal(size=len(data))
    data["y"] = 1 + data["x"] + effect
    return data.assign(cases=rng.poisson(np.exp(1 + data["y"] / 2)))


def design(data):
    return np.c_[np.ones(len(data)), data["x"]]


@pytest.mark.parametrize(
    ("cov", "time", "repeated"),
    [
        *[(cov, "year", False) for cov in ("car", "sar", "leroux", "icar")],
        *[(cov, time, True) for cov in ("car", "leroux", "bym2") for time in (None, "year")],
    ],
)
def test_gaussian_fits_and_forecasts_match_dense_algebra(cov, time, repeated):
    data = rows(1, repeated)
    is_old = (data["year"] < 2005).to_numpy()
    old = data[is_old]
    res = st.ArealLM.from_formula("y ~ x", old, W, cov=cov, area="area", time=time).fit()
    theta = dict(res.spcov) | dict(res.randcov)

    def llf(values):
        return oracle.gaussian_llf(covariance(old, cov, theta | values), design(old), old["y"], True)[0]

    close(res.llf, llf({}))
    assert oracle.is_maximum(
        llf, {name: value for name, value in theta.items() if value > 1e-3 and not 0.98 < value < 1}
    )
    assert (theta["ie"] > 0) == (repeated or cov == "icar") and "25, 2 without rows" in str(res.summary())
    y = data["y"].where(is_old).to_numpy()
    predicted, errors = oracle.kriging(covariance(data, cov, theta), design(data), y)
    close(res.augment(data[~is_old], se_fit=True)[COLUMNS].T, [predicted[~is_old], np.sqrt(np.diag(errors)[~is_old])])
    total = res.aggregate(data[~is_old], how="sum")[COLUMNS].iloc[0]
    close(total, [predicted[~is_old].sum(), np.sqrt(errors[np.ix_(~is_old, ~is_old)].sum())])

    row = old.index[3]
    predicted, errors = oracle.kriging(
        covariance(data, cov, theta), design(data), np.where(data.index == row, np.nan, y)
    )
    close(res.cross_validate().predictions.loc[row, COLUMNS], [predicted[row], np.sqrt(errors[row, row])])
    close(res.predict(old.loc[[row]]), res.predict()[[row]])


@pytest.mark.parametrize(("time", "repeated"), [("year", False), ("year", True), (None, True)])
def test_counts_have_the_dense_laplace_likelihood(time, repeated):
    data = rows(2, repeated)
    res = st.ArealGLM.from_formula("cases ~ x", data, W, cov="leroux", area="area", time=time).fit("ml")

    def llf(theta):
        sigma = covariance(data, "leroux", dict(res.spcov) | theta)
        mean = design(data) @ [theta["Intercept"], theta["x"]]
        link = np.log(data["cases"].to_numpy() + 0.5)
        for _ in range(20):
            noise = np.exp(-link)
            weighted = np.linalg.solve(sigma + np.diag(noise), link + data["cases"] * noise - 1 - mean)
            link = mean + sigma @ weighted
        logdet = np.linalg.slogdet(np.eye(len(data)) + sigma / noise)[1]
        return poisson.logpmf(data["cases"], np.exp(link)).sum() - (weighted @ sigma @ weighted + logdet) / 2

    estimates = dict(res.params) | dict(res.spcov.drop("ie"))
    close(res.llf, llf(estimates), 1e-6)
    assert oracle.is_maximum(
        llf, {name: value for name, value in estimates.items() if value > 1e-3 and not 0.98 < value < 1}
    )


def test_individuals_in_areas_give_the_fit_of_their_totals():
    data = rows(3, True)
    each = st.ArealGLM.from_formula("cases ~ 1", data, W, area="area").fit()
    totals = data.groupby("area")["cases"].agg(["sum", "size"]).reindex(NAMES).fillna({"size": 0})
    summed = st.ArealGLM.from_formula("Q('sum') ~ 1", totals, W, offset="log(size)").fit()
    close([*each.params, *each.bse, *each.spcov], [*summed.params, *summed.bse, *summed.spcov], 1e-3)


def test_one_row_per_area_is_the_plain_model_also_for_new_areas():
    data = areas().reset_index(names="area")
    plain = st.ArealLM.from_formula("y ~ x", data[:55], cov="bym2").fit()
    by_area = st.ArealLM.from_formula("y ~ x", data[:55], cov="bym2", area="area").fit()
    close(by_area.spcov, plain.spcov, 1e-6)
    close(by_area.augment(data[55:], se_fit=True)[COLUMNS], plain.augment(data[55:], se_fit=True)[COLUMNS], 1e-6)
    with pytest.raises(st.InputError, match="new labels .* geometry of the fit's own"):
        by_area.predict(data[:2].assign(area=[100, 101]))


def test_weights_and_known_variances_within_areas():
    data = rows(4, True).assign(v=lambda frame: 1 + frame.index % 4, k=lambda frame: 0.1 + frame.index % 3 / 10)
    for options, noise in (({"case_weights": "v"}, 0), ({"known_variance": "k"}, data["k"])):
        res = st.ArealLM.from_formula("y ~ x", data, W, **IN_TIME, **options).fit()
        sigma = covariance(data, "car", dict(res.spcov) | {"ie": 0}) + np.diag(res.spcov["ie"] / data["v"] + noise)
        close(res.llf, oracle.gaussian_llf(sigma, design(data), data["y"], True)[0], 1e-5)
    close(res.smoothed()[".fitted"], oracle.kriging(sigma - np.diag(noise), design(data), data["y"], noise)[0], 1e-4)


@pytest.mark.parametrize("cov", ["leroux", "sar", "bym2"])
def test_the_samplers_density_is_that_of_the_kronecker_precision(cov):
    model = st.ArealGLM.from_formula("cases ~ x", rows(5, False), W, cov=cov, **IN_TIME)
    density = Density(specification(model), None)
    point = density.start + np.random.default_rng(0).uniform(-0.5, 0.5, len(density.start))
    close(
        density(point)[1], approx_fprime(point, lambda at: density(at)[0], 1e-6, centered=True), 1e-2
    )  # it has tables


def test_the_samplers_prior_is_the_dense_normal_density():
    cells = pd.MultiIndex.from_product([range(3), NAMES], names=["year", "area"]).to_frame(index=False)
    model = st.ArealGLM.from_formula("cases ~ 1", cells.assign(cases=cells.index % 4), W, cov="leroux", **IN_TIME)
    thetas = [{"de": 1.0, "ie": 0.0, "range": rho, "phi": phi} for rho, phi in [(0.01, 0.0), (0.5, -0.4), (0.99, 0.9)]]
    effects = ArealLatentEffects(specification(model), thetas[0])
    z = np.random.default_rng(0).normal(size=75)
    found = [effects(theta, z).log_prior for theta in thetas]
    expected = [multivariate_normal(cov=covariance(cells, "leroux", theta)).logpdf(z) for theta in thetas]
    close(np.diff(found), np.diff(expected), 1e-5)


CALENDARS = {
    "months": lambda k: pd.Timestamp("2019-11-30") + pd.offsets.MonthEnd(k),
    "years": lambda k: pd.Timestamp(2019 + k, 7, 1).date(),
    "days across a change of clocks": lambda k: pd.Timestamp(2021, 3, 24 + k, tz="Europe/Paris"),
    "quarters": lambda k: pd.Period("2020Q3") + k,
    "the thirtieth": lambda k: pd.Timestamp("2020-12-30") + pd.DateOffset(months=k),
    "durations": lambda k: pd.Timedelta(hours=6 * k),
    "halves": lambda k: 0.1 + k / 2,
    "five years": lambda k: 1990 + 5 * k,
}


@pytest.mark.parametrize("name", [*CALENDARS, "categories"])
def test_any_even_calendar_is_the_same(name):
    data = rows(7, False)
    steps = data["year"] - 2000
    if name == "categories":
        other = data.assign(year=pd.Categorical.from_codes(steps, list("hgfedcba"), ordered=True))
    else:
        other = data.assign(year=steps.map(CALENDARS[name]))
    fixed = {"de": 1, "range": 0.5, "phi": 0.7}
    fits = [st.ArealLM.from_formula("y ~ x", one[steps < 5], W, fixed=fixed, **IN_TIME) for one in (data, other)]
    close(fits[1].predict(other), fits[0].predict(data))


def test_doubtful_periods():
    data = rows(7, False)

    def model(year):
        return st.ArealLM.from_formula("y ~ x", data.assign(year=year), W, **IN_TIME)

    with pytest.raises(st.InputError, match="ordered categorical"):
        model(data["year"].astype(str))
    with pytest.raises(st.InputError, match="one period"):
        model(2000)
    assert "unevenly spaced" in said(lambda: model(data["year"] + 88 * (data["year"] > 2003)))[1]
    with pytest.raises(st.InputError, match="between the periods"):
        model(data["year"]).predict(data.assign(year=2005.5))


def test_every_way_to_give_the_graph_agrees(tmp_path):
    data = years().sample(frac=1, random_state=0)
    graph = Graph.build_contiguity(areas(), rook=False)
    fixed = {"range": 0.8, "phi": 0.5}
    expected = st.ArealLM.from_formula("y ~ x", data, fixed=fixed, **IN_TIME).fit()
    plain = pd.DataFrame(data.drop(columns="geometry"))
    named = plain.assign(area="a" + plain["area"].astype(str))
    for frame, w, match in [
        (data, graph, "auto"),
        (data, graph.sparse, "auto"),
        (plain, graph.sparse, "position"),
        (plain.astype({"area": str}), graph, "auto"),
        (named, labelled(graph.sparse.toarray(), [f"a{k}" for k in range(60)]), "auto"),
    ]:
        res = st.ArealLM.from_formula("y ~ x", frame, w, fixed=fixed, match=match, **IN_TIME).fit()
        close(res.llf, expected.llf)
        res.save(tmp_path / "fit")
        close(
            st.load(tmp_path / "fit").predict(frame[:3].assign(year=5)), expected.predict(data[:3].assign(year=5)), 1e-6
        )
    assert (
        "order of their first rows"
        in said(lambda: st.ArealLM.from_formula("y ~ x", named, graph.sparse, area="area"))[1]
    )
    with pytest.raises(st.InputError, match="values of 'area'"):
        st.ArealLM.from_formula("y ~ x", named, W, area="area")
    with pytest.raises(st.InputError, match="several geometries"):
        st.ArealLM.from_formula("y ~ x", data, area="group")


def test_repeated_polygons_point_to_area():
    assert "pass area=" in said(lambda: st.ArealGLM.from_formula("cases ~ x", years()))[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "year"}, "needs area="),
        ({"area": "area", "durbin": True}, "merge it"),
        ({"area": "area", "partition": "year"}, "no partition"),
        ({**IN_TIME, "cov": "none"}, "leroux"),
        ({"area": "area", "fixed": {"ie": 0}}, "same error"),
        ({"area": "district"}, "'district'"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises(st.InputError, match=message):
        st.ArealLM.from_formula("y ~ x", rows(0, True), W, **options)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (st.SAR, {"entity": "area", "time": "year"}),
        (st.ArealLM, {**IN_TIME, "fixed": {"range": 0.8, "phi": 0.5}}),
        (st.PointLM, {"coords": ["east", "north"], "fixed": {"range": 3000}}),
    ],
)
def test_labels_and_coordinates_may_be_levels_of_the_index(model, options, tmp_path):
    data = years().assign(east=lambda frame: frame.centroid.x, north=lambda frame: frame.centroid.y)
    indexed = data.set_index(["area", "year", "east", "north"])
    by_column = model.from_formula("y ~ x", data[:180], **options).fit()
    by_level = model.from_formula("y ~ x", indexed[:180], **options).fit()
    by_level.save(tmp_path / "fit")
    expected = by_column.predict(data[180:])
    for res in (by_column, by_level, st.load(tmp_path / "fit")):
        close([res.predict(data[180:]), res.predict(indexed[180:])], [expected, expected])
    assert by_level.augment(drop=True).columns.intersection(indexed.index.names).empty
    close(by_level.loocv(), by_column.loocv())
    close(by_level.scenario(indexed[:180][["x"]] + 1)[".change"], by_column.scenario(data[:180][["x"]] + 1)[".change"])
    close(
        by_level.aggregate(indexed[180:], by="area")[".se_fit"], by_column.aggregate(data[180:], by="area")[".se_fit"]
    )


@pytest.mark.parametrize(
    ("cov", "repeated", "method"),
    [
        ("leroux", False, "reml"),
        *[pytest.param(*case, marks=pytest.mark.slow) for case in [("bym2", False, "reml"), ("car", True, "ml")]],
    ],
)
def test_the_economies_for_many_periods_find_the_same_fit(cov, repeated, method, monkeypatch):
    rng = np.random.default_rng(0)
    links = delaunay(rng, 130)[1]
    data = pd.DataFrame(np.indices((130, 5, 1 + repeated)).reshape(3, -1).T, columns=["area", "year", "sex"])
    data["x"] = rng.normal(size=len(data))
    truth = {"de": 0.4, "range": 0.8, "phi": 0.6}
    data["cases"] = st.ArealGLM.simulate_from(data, truth, mean="2 + x / 2", w=links, seed=0, **IN_TIME)["sim_1"]
    model = st.ArealGLM.from_formula("cases ~ x", data, links, cov=cov, **IN_TIME)
    plain = model.fit(method)
    monkeypatch.setattr("spreg_tidy.specifications.area_rows.COSTLY", 0)
    monkeypatch.setattr("spreg_tidy.specifications.area_rows.SAMPLE_AREAS", 30)
    assert specification(model).sample() is not None
    quick = model.fit(method)
    close([*quick.params, *quick.bse, quick.llf], [*plain.params, *plain.bse, plain.llf], 5e-4)
    table = plain.tidy("spcov").dropna(subset="std_error").set_index("term")
    assert ((quick.spcov[table.index] - table["estimate"]).abs() < 0.05 * table["std_error"]).all()


def test_areas_counted_from_one_are_told_by_geometry_or_warned_of():
    data = years().query("area < 59")
    links = Graph.build_contiguity(areas(), rook=False).sparse
    options = {"area": "area", "fixed": {"range": 0.8}}
    expected = st.ArealLM.from_formula("y ~ x", data, links, **options).fit().llf
    from_one = data.assign(area=data["area"] + 1)
    close(st.ArealLM.from_formula("y ~ x", from_one, links, **options).fit().llf, expected)
    plain = pd.DataFrame(from_one.drop(columns="geometry"))
    assert "from 0 or from 1" in said(lambda: st.ArealLM.from_formula("y ~ x", plain, links, **options))[1]
    arrays = st.ArealLM(data["y"], design(data), links, **options | {"area": data["area"].to_numpy(), "match": "label"})
    close(arrays.fit().llf, expected)


def test_a_scenario_for_one_period_is_not_applied_to_another():
    data = years()
    res = st.ArealLM.from_formula("y ~ x + year", data, fixed={"range": 0.8, "phi": 0.5}, **IN_TIME).fit()
    changed = data.query("year == 2").assign(x=lambda frame: frame["x"] + 1)
    close(res.scenario(changed, by="year")[".change"], [0, 0, 60 * res.params["x"], 0])
    with pytest.raises(st.InputError, match="reset_index.*'year'"):
        res.scenario(changed.reset_index(drop=True))
    moved = data[:5].assign(year=4).set_geometry(data.geometry[5:10].array)
    assert "other polygons" in said(lambda: res.predict(moved))[1]


def test_rows_are_recognised_after_a_reset_or_rounding():
    data = years().assign(deaths=lambda frame: frame["cases"].where(frame["cases"] > 4))
    options = {"area": "area", "censored": 4, "fixed": {"de": 0.5, "range": 0.8}}
    res = st.ArealGLM.from_formula("deaths ~ x", data, offset="log(people)", **options).fit()
    other = res.newdata.reset_index(drop=True).astype({"x": "float32"})
    close(res.predict(other, scale="response"), res.predict(res.newdata, scale="response"))
    alike = st.ArealGLM.from_formula("deaths ~ 1", data, **options).fit()
    assert "not cut at its bound" in said(lambda: alike.predict(other))[1]


def test_parameters_at_the_end_of_their_range_get_a_warning_and_no_narrow_limits():
    data = rows(0, False)
    lasting = np.linalg.cholesky(areal_covariance("leroux", {"de": 1, "range": 0.9})) @ np.cos(np.arange(AREAS))
    data["y"] = lasting[data["area"].map(NAMES.index)] + 1e-2 * data["x"]
    with pytest.warns(st.BoundaryWarning, match="phi is all but 1"):
        res = st.ArealLM.from_formula("y ~ 1", data, W, cov="leroux", **IN_TIME).fit()
    close(res.tidy("spcov", conf_int=True).iloc[-1][["conf_low", "conf_high"]], [0, 1])


def test_an_area_that_is_both_a_number_and_text_is_refused():
    data = rows(0, repeated=False)
    numbers = data["area"].map(NAMES.index).astype(object)
    data["area"] = numbers.mask(data["year"] == data["year"].max(), numbers.astype(str))
    with pytest.raises(st.SpregTidyError, match=r"both as text and otherwise.*astype\(str\)"):
        st.ArealLM.from_formula("y ~ x", data, LINKS, area="area")
