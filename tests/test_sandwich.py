"""Robust, clustered and spatial HAC errors, against statsmodels, linearmodels, spreg and dense algebra."""

import geopandas
import libpysal
import linearmodels
import numpy as np
import pandas as pd
import pytest
import spreg
import statsmodels.formula.api as smf
from libpysal.graph import Graph
from panels import KEYS, dummies, dynamic, estimates, made_up, off, stacked
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal
from scipy.stats import t as student
from statsmodels.tools.numdiff import approx_fprime, approx_hess3
from support import close, delaunay, inner_fit, sac_data, specification

import spreg_tidy as st
from spreg_tidy.estimators.econometric.dependence import KERNELS

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.IslandWarning", "ignore:The ids of w count")
FORMULA = "y ~ x1 + x2"


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(0)
    points, links = delaunay(rng, 300)
    data = sac_data(rng, links, 0.4, 0.3)
    data = data.assign(g=(points * 6).astype(int) @ [6, 1], h=rng.integers(30, size=300), v=rng.uniform(0.5, 2, 300))
    data["y"] += np.abs(data["x1"]) * rng.normal(size=300)
    return geopandas.GeoDataFrame(data, geometry=geopandas.points_from_xy(*points.T)), links


@pytest.mark.parametrize("weights", [None, "v"])
def test_least_squares_match_statsmodels(survey, weights):
    data = survey[0].assign(y=survey[0]["y"][5:])
    model = st.OLS.from_formula(FORMULA, data, case_weights=weights)
    rows = data.dropna()
    peer = smf.wls(FORMULA, rows, weights=1.0 if weights is None else rows[weights])
    close(model.fit(cov_type="robust").cov_params(), peer.fit(cov_type="HC1").cov_params())
    both = model.fit(cov_type="cluster", groups=["g", "h"])
    close(
        both.cov_params(), peer.fit(cov_type="cluster", cov_kwds={"groups": rows[["g", "h"]].to_numpy()}).cov_params()
    )
    theirs = peer.fit(cov_type="cluster", cov_kwds={"groups": rows["g"]}, use_t=True)
    for groups in ("g", data["g"].to_numpy(), data["g"][::-1].astype(str), data["g"].where(data["y"].notna())):
        ours = model.fit(cov_type="cluster", groups=groups)
        close([ours.bse, ours.pvalues, ours.conf_int()[0]], [theirs.bse, theirs.pvalues, theirs.conf_int()[0]])
    close(ours.wald_test("x1 = 1, x2 = 0").pvalue, theirs.f_test("x1 = 1, x2 = 0").pvalue)


@pytest.mark.parametrize("bandwidth", [st.weights.KNN(12), 0.12])
def test_hac_matches_spreg(survey, bandwidth):
    data, links = survey
    points = data.get_coordinates().to_numpy()
    options = {"k": 12, "fixed": False} if bandwidth != 0.12 else {"bandwidth": 0.12}
    kernel = libpysal.weights.Kernel(points, function="triangular", diagonal=True, **options)
    y, x, w = data[["y"]].to_numpy(), data[["x1", "x2"]].to_numpy(), Graph.from_sparse(links).transform("r").to_W()
    lag = st.SAR.from_formula(FORMULA, data, links).fit("gmm", cov_type="hac", bandwidth=bandwidth)
    theirs = spreg.GM_Lag(y, x, w=w, w_lags=2, robust="hac", gwk=kernel).vm
    close(lag.cov_params(), (theirs + theirs.T) / 2, 1e-7)
    plain = st.OLS.from_formula(FORMULA, data).fit(cov_type="hac", bandwidth=bandwidth)
    close(plain.bse, spreg.OLS(y, x, robust="hac", gwk=kernel).std_err, 1e-7)


@pytest.mark.parametrize("kernel", KERNELS)
def test_kernels_on_the_globe_in_small_batches(survey, kernel, monkeypatch):
    monkeypatch.setattr("spreg_tidy.estimators.econometric.dependence.PAIRS", 500)
    data = survey[0].set_crs(4326)
    res = st.OLS.from_formula(FORMULA, data).fit(cov_type="hac", bandwidth=9000, kernel=kernel)
    lon, lat = np.radians(data.get_coordinates().to_numpy()).T
    points = 6_371_008.8 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    z = cdist(points, points) / 9000
    parzen = np.where(z < 0.5, 1 - 6 * z**2 * (1 - z), 2 * (1 - z) ** 3)
    shapes = {
        "triangular": 1 - z,
        "uniform": 1,
        "epanechnikov": 1 - z**2,
        "bisquare": (1 - z**2) ** 2,
        "parzen": parzen,
    }
    terms = np.linalg.pinv(np.c_[np.ones(300), data[["x1", "x2"]]]) * res.resid.to_numpy()
    close(res.cov_params(), terms @ (shapes[kernel] * (z <= 1)) @ terms.T, 1e-7)


def test_instrumented_clusters_match_linearmodels(survey):
    data = survey[0].assign(z=survey[0]["x2"] + survey[0]["v"])
    ours = st.OLS.from_formula(FORMULA, data).fit(
        "gmm", endogenous="x2", instruments="z", cov_type="cluster", groups="g"
    )
    peer = linearmodels.IV2SLS.from_formula("y ~ 1 + x1 + [x2 ~ z]", pd.DataFrame(data.drop(columns="geometry")))
    close(ours.cov_params(), peer.fit(cov_type="clustered", clusters=data["g"], debiased=True).cov)


@pytest.mark.parametrize("method", ["ml", "gmm"])
def test_panels_match_linearmodels(method):
    data = made_up(0, 60, 5, absent=0.2)[0]
    indexed = data.set_index(["id", "t"])
    model = st.OLS.from_formula("y ~ x + z", data, case_weights="v", **KEYS)
    peer = linearmodels.PanelOLS.from_formula("y ~ x + z + EntityEffects", indexed, weights=indexed["v"])
    theirs = peer.fit(cov_type="clustered", cluster_entity=True, group_debias=True)
    close(model.fit(method, cov_type="cluster").cov_params(), theirs.cov)
    close(model.fit(method, cov_type="robust").cov_params(), peer.fit(cov_type="robust").cov)
    wider = pd.Series(data["id"].to_numpy() // 2, indexed.index)
    theirs = peer.fit(cov_type="clustered", clusters=wider, group_debias=True)
    close(model.fit(method, cov_type="cluster", groups=data["id"] // 2).cov_params(), theirs.cov)
    # With TimeEffects too, linearmodels would count the entities' effects as parameters although clusters hold them.
    ours = st.OLS.from_formula("y ~ x + z", data, effects="twoways", **KEYS).fit(method, cov_type="cluster")
    columns = np.c_[data[["x", "z"]], dummies(data, "time")[:, 1:]]
    peer = linearmodels.PanelOLS(indexed["y"], pd.DataFrame(columns, indexed.index), entity_effects=True)
    close(ours.bse, peer.fit(cov_type="clustered", cluster_entity=True, group_debias=True).std_errors[:2])


def test_random_effects():
    data = made_up(1, 40, 4, absent=0.2)[0]
    model = st.OLS.from_formula("y ~ x + z", data, effects="random", **KEYS)
    d, x, n = dummies(data, "random"), np.c_[np.ones(len(data)), data[["x", "z"]]], len(data)
    correction = 40 / 39 * (n - 1) / (n - 3)
    res = model.fit("gmm", cov_type="cluster")
    weighted = np.linalg.solve(np.eye(n) + estimates(res)["ratio"] * d @ d.T, x)
    terms = np.linalg.solve(weighted.T @ x, weighted.T * (data["y"] - x @ res.params).to_numpy()) @ d
    close(res.cov_params(), correction * terms @ terms.T)

    def by_entity(values):
        errors = data["y"].to_numpy() - x @ values[:3]
        parts = [errors[rows] for rows in d.T > 0]
        return np.array([multivariate_normal(cov=values[3] * (np.eye(len(e)) + values[4])).logpdf(e) for e in parts])

    res = model.fit(cov_type="cluster")
    point = np.r_[res.params, res.scale, estimates(res)["ratio"]]
    hessian = approx_hess3(point, lambda values: by_entity(values).sum())
    terms = np.linalg.solve(hessian, approx_fprime(point, by_entity, centered=True).T)
    close(res.cov_params(), correction * terms[:3] @ terms[:3].T, 1e-6)


def test_the_scores_of_neighbours_share_a_term(monkeypatch):
    data, links, graph = made_up(2, 120, 4, lam=0)
    model = st.SAR.from_formula("y ~ x + z", data, graph, **KEYS)
    plain, res = model.fit(), model.fit(cov_type="cluster")
    w, d, n = stacked(data, links), dummies(data, "individual"), len(data)
    g = w @ np.linalg.inv(np.eye(n) - res.params["rho"] * w)
    e, sigma2 = res.resid.to_numpy(), res.scale
    columns = off(d) @ np.c_[data[["x", "z"]], w @ data["y"]]
    scores = np.c_[columns * e[:, None] / sigma2, (e**2 / sigma2 - 0.75) / (2 * sigma2)]
    scores[:, 2] -= 0.75 * np.diag(g)
    information = np.pad(columns.T @ columns / sigma2, (0, 1))
    information[2, 2] += 0.75 * np.trace(g @ g)
    information[2, 3] = information[3, 2] = 0.75 * np.trace(g) / sigma2
    information[3, 3] = 0.75 * n / (2 * sigma2**2)
    bread = np.linalg.inv(information)
    close(plain.cov_params(), bread[:3, :3], 1e-6)
    middle = scores.T @ d @ d.T @ scores * 120 / 119
    shared = d.T @ (e[:, None] * g * e) @ d / sigma2
    middle[2, 2] += (shared * shared.T).sum() - (np.diag(shared) ** 2).sum()
    close(res.bse, np.sqrt(np.diag(bread @ middle @ bread)[:3] * (n - 1) / (n - 3)), 1e-6)
    monkeypatch.setattr("spreg_tidy.estimators.econometric.sandwich.CLASSES", (32, 32))
    close(model.fit(cov_type="cluster").bse / res.bse, [1, 1, 1], 0.02)


def test_where_the_model_holds_a_sandwich_agrees_with_the_information():
    data, _, graph = made_up(3, 500, 4, absent=0.1, missing=0.02)
    with_lags = dynamic(3, 800, 7)
    for model, method in (
        (st.SAC.from_formula("y ~ x + z", data, graph, effects="twoways", **KEYS), "ml"),
        (st.SAC.from_formula("y ~ x + z", data.dropna(), graph, effects="twoways", **KEYS), "gmm"),
        (st.SAR.from_formula("y ~ x", with_lags[0], with_lags[2], dynamic=True, **KEYS), "ml"),
    ):
        ratios = model.fit(method, cov_type="cluster").bse / model.fit(method).bse
        assert np.abs(ratios - 1).max() < 0.12, ratios


def test_impacts_and_scenarios_use_the_sandwich(survey):
    data, links = survey
    res = st.SLX.from_formula(FORMULA, data, links).fit(cov_type="cluster", groups="g")
    se = np.sqrt(res.cov_params().loc[["x1", "W_x1"], ["x1", "W_x1"]].to_numpy().sum())
    half_width = student.ppf(0.975, data["g"].nunique() - 1) * se
    total = res.impacts().iloc[2]
    close([total["std_error"], total["conf_high"] - total["estimate"]], [se, half_width])
    change = res.scenario(data.assign(x1=data["x1"] + 1)).iloc[0]
    close([change[".se"], change[".upper"] - change[".change"]], [se, half_width])
    lag = st.SAR.from_formula(FORMULA, data, links).fit("gmm", cov_type="cluster", groups="g")
    change = lag.scenario(data.assign(x1=data["x1"] + 1)).iloc[0]
    close(
        change[[".se", ".lower", ".upper"]].astype(float),
        lag.impacts().iloc[2][["std_error", "conf_low", "conf_high"]].astype(float),
        1e-6,
    )


def test_refits_and_files_keep_the_clusters(survey, tmp_path):
    data, links = survey
    res = st.SEM.from_formula(FORMULA, data, links).fit(cov_type="cluster", groups=data["g"].to_numpy())
    res.save(tmp_path / "fit")
    loaded = st.load(tmp_path / "fit")
    assert loaded.tidy().equals(res.tidy()) and loaded.cov_type == "cluster"
    hidden = st.SEM.from_formula(FORMULA, data.assign(y=data["y"][9:]), links).fit(cov_type="cluster", groups="g")
    close(inner_fit(loaded).without(np.arange(9), refit=True).reported.cov, inner_fit(hidden).reported.cov, 1e-6)
    assert len(specification(loaded).table.rows) == 300


def test_doubts_are_voiced(survey):
    data, links = survey
    model = st.OLS.from_formula(FORMULA, data)
    for options, message in (
        ({"cov_type": "cluster", "groups": data["g"] % 4}, "only [34].. independent groups"),
        ({"cov_type": "hac", "bandwidth": 0.8}, "shorter bandwidth"),
        ({"cov_type": "hac", "bandwidth": 1e-4}, "hardly any two places"),
    ):
        with pytest.warns(st.DataWarning, match=message):
            model.fit(**options)
    with pytest.warns(st.DataWarning) as caught:
        res = model.fit(cov_type="hac", bandwidth=1.0, kernel="uniform")
    assert "not positive semidefinite" in str(caught[0].message) and np.linalg.eigvalsh(res.cov_params()).min() > -1e-12
    panel, _, graph = made_up(4, 60)
    with pytest.warns(st.DataWarning, match="rho is inconsistent"):
        st.SAR.from_formula("y ~ x", panel, graph, **KEYS).fit(cov_type="cluster", groups=panel["id"] // 2)
    tests = st.SLX.from_formula(FORMULA, data, links).fit(cov_type="robust").specification_tests().set_index("test")
    assert "assumes independent" in tests["null"]["lm_lag"]


def test_bad_arguments(survey):
    data, links = survey
    model = st.OLS.from_formula(FORMULA, data.assign(one=1, holes=data["g"][3:]))
    for options, message in (
        ({"cov_type": "cluster"}, "needs groups="),
        ({"groups": "g"}, "belongs to cov_type='cluster'"),
        ({"cov_type": "cluster", "groups": "G"}, "column 'G'"),
        ({"cov_type": "cluster", "groups": "one"}, "one cluster"),
        ({"cov_type": "cluster", "groups": "holes"}, "missing in 3 rows"),
        ({"cov_type": "cluster", "groups": ["g", "h", "one"]}, "two-way"),
        ({"cov_type": "hac"}, "bandwidth=None"),
        ({"cov_type": "hac", "bandwidth": st.weights.KNN(300)}, "smaller k"),
        ({"cov_type": "hac", "bandwidth": 0.1, "kernel": "cosine"}, "'parzen'"),
    ):
        with pytest.raises(st.InputError, match=message):
            model.fit(**options)
    with pytest.raises(st.InputError, match="no geometry"):
        st.OLS.from_formula(FORMULA, pd.DataFrame(data)).fit(cov_type="hac", bandwidth=0.1)
    with pytest.raises(st.InputError, match=r"inconsistent. Use fit\('gmm', cov_type='robust'\)"):
        st.SAR.from_formula(FORMULA, data, links).fit(cov_type="robust")


def test_what_rests_on_one_cluster_is_not_passed_off_as_precise(survey):
    options = {"cov_type": "cluster", "groups": "g"}
    with pytest.warns(st.DataWarning, match=r"of 'I\(g == 7\)\[T.True\]' rest on fewer than 4 clusters"):
        st.OLS.from_formula("y ~ x1 + I(g == 7)", survey[0]).fit(**options)
    with pytest.warns(st.DataWarning, match="rest on fewer"):
        res = st.OLS.from_formula("y ~ x1 + C(g)", survey[0]).fit(**options)
    with pytest.warns(st.DataWarning, match="that test is NaN"):
        table = res.anova().set_index("term")
    assert np.isnan(table["p_value"]["C(g)"])
    close(table["statistic"]["x1"], res.tvalues["x1"] ** 2)
