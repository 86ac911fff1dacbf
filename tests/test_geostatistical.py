"""Point and areal models against dense algebra, and on awkward input."""

import pickle

import geopandas
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as hs
from oracle import standardize
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist, pdist
from support import close, delaunay, inner_fit, labelled, random_links, sac_data, specification

import spreg_tidy as st
from spreg_tidy.covariances import functions
from spreg_tidy.estimators.covariance.curves import WEIGHTS
from spreg_tidy.weights import KNN

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.BoundaryWarning", "ignore::spreg_tidy.IslandWarning")
XY = {"coords": ["east", "north"]}
TRUTH = {"de": 1.0, "ie": 0.2, "range": 0.2}


def sites(n=80, seed=0, truth=TRUTH, **options):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((n, 3)), columns=["east", "north", "x"])
    data = data.assign(g=rng.choice(list("abcde"), n), part=rng.integers(0, 2, n))
    return data.assign(y=st.PointLM.simulate_from(data, truth, mean="2 + x", seed=seed, **XY, **options)["sim_1"])


def dense_fit(sigma, x, y):
    """REML log-likelihood, β, and every row's universal kriging (leaving itself out) with its error."""
    seen = ~np.isnan(y)
    q = np.linalg.inv(sigma[np.ix_(seen, seen)])
    v = np.linalg.inv(x[seen].T @ q @ x[seen])
    beta = v @ x[seen].T @ q @ y[seen]
    r = y - x @ beta
    llf = np.linalg.slogdet(q)[1] + np.linalg.slogdet(v)[1] - r[seen] @ q @ r[seen]
    rows = []
    for i in range(len(y)):
        used = seen & (np.arange(len(y)) != i)
        h = np.linalg.solve(sigma[np.ix_(used, used)], sigma[used, i])
        a = x[i] - h @ x[used]
        rows.append([x[i] @ beta + h @ r[used], np.sqrt(sigma[i, i] - h @ sigma[used, i] + a @ v @ a)])
    return (llf - (seen.sum() - x.shape[1]) * np.log(2 * np.pi)) / 2, beta, np.array(rows)


@given(
    seed=hs.integers(0, 10**6),
    cov=hs.sampled_from(["car", "sar"]),
    style=hs.sampled_from(["row", None, "spectral"]),
    ie=hs.sampled_from([0, 1e-9, 0.3, 1e4]),
    grouped=hs.booleans(),
    partition=hs.booleans(),
)
def test_areal_model_matches_dense_algebra(both_paths, seed, cov, style, ie, grouped, partition):
    rng = np.random.default_rng(seed)
    links = random_links(rng, 24, "weighted" if cov == "car" else "one-way")
    w, degree = standardize(links, style), links.sum(axis=1)
    island = degree + links.sum(axis=0) == 0
    rho = rng.uniform(-0.7, 0.9) / np.abs(np.linalg.eigvals(w)).max()
    a = np.eye(24) - rho * w
    root = a @ a.T if cov == "sar" else np.where(island | (style != "row"), 1, degree)[:, None] * a
    sigma = np.linalg.inv(root) * np.where(island, 0.4, 0.7) + ie * np.eye(24)
    data = sites(24, seed % 10)
    data.loc[:2, "y"] = np.nan
    fixed = {"de": 0.7, "ie": ie, "range": rho, "extra": 0.4}
    if grouped:
        fixed |= {"g": 0.3, "x | g": 0.5}
        sigma += np.equal.outer(*[data["g"].to_numpy(str)] * 2) * (0.3 + 0.5 * np.outer(data["x"], data["x"]))
    sigma *= np.equal.outer(*[data["part"].to_numpy() * partition] * 2)
    options = {"random": "(x | g)" if grouped else None, "partition": "part" if partition else None}
    res = st.ArealLM.from_formula("y ~ x", data, links, cov=cov, standardize=style, fixed=fixed, **options).fit()
    llf, beta, kriged = dense_fit(sigma, np.c_[np.ones(24), data["x"]], data["y"].to_numpy())
    close([res.llf, *res.params], [llf, *beta])
    close(res.augment(data, se_fit=True)[[".fitted", ".se_fit"]], kriged)
    close(res.covmatrix(), sigma[3:, 3:])
    values, vectors = np.linalg.eigh(sigma[3:, 3:])
    close(res.residuals("pearson"), vectors @ (vectors.T @ res.resid / np.sqrt(values)))


@pytest.mark.parametrize("name", ["BP", "KP3", "KP2", "BPW", "TC"])
def test_new_areas_equal_missing_responses(columbus, name):
    options = {"fixed": {"de": 300, "ie": 20, "range": 0.8, "CP": 30}, "random": "CP", "durbin": ["INC"]}
    res = st.ArealLM.from_formula("CRIME ~ INC", columbus[:48], **options).fit()
    whole = st.ArealLM.from_formula("CRIME ~ INC", columbus.assign(CRIME=columbus["CRIME"][:48]), **options).fit()
    field, beta = inner_fit(whole).field, specification(whole).basis.inverse @ res.params.to_numpy()
    sigma, mu, y = field.dot(np.eye(field.size))[:49, :49], field.trend[:49] @ beta, columbus["CRIME"].to_numpy()
    c = {"TC": np.zeros((1, 49)), "KP2": field.links[[48]].toarray()[:, :49]}.get(
        name.replace("BPW", "KP2"), np.eye(49)[:48]
    )
    close(res.predict(columbus[48:], name), [mu[48] + sigma[48] @ c.T @ np.linalg.pinv(c @ sigma @ c.T) @ c @ (y - mu)])


def test_predictors_without_meaning_are_listed(columbus):
    res = st.PointLM.from_formula("CRIME ~ INC", columbus).fit()
    assert {"X", "trend", "TC", "KP3", "BP"} <= set(st.predictors.available(res))
    with pytest.raises(st.SpregTidyError, match="no meaning.*'BP'"):
        res.predict(predictor="KP2")


def test_point_predictions():
    data = sites()
    data.loc[:4, "y"] = np.nan
    res = st.PointLM.from_formula("y ~ x", data, fixed=TRUTH, **XY).fit()
    h = cdist(*[data[XY["coords"]]] * 2)
    sigma, x = np.exp(-h / 0.2) + 0.2 * np.eye(80), np.c_[np.ones(80), data["x"]]
    out = res.augment(data, "KP3", se_fit=True)
    close(out[[".fitted", ".se_fit"]], dense_fit(sigma, x, data["y"].to_numpy())[2])
    close(res.predict(data[::-1], "KP3")[::-1], res.predict(predictor="KP3"))
    close(res.predict(res.newdata), out[".fitted"][:5])
    close(res.predict()[5:], res.components().eval("fixed + de"))
    close(res.augment(data, "KP3", se_fit=True, nugget=False)[".se_fit"] ** 2, out[".se_fit"] ** 2 - 0.2)
    r, on = data["y"].to_numpy() - x @ res.params, [10, 20, 30]
    close(
        res.predict(data[:5], st.predictors.Conditional(on)),
        x[:5] @ res.params + sigma[:5, on] @ np.linalg.solve(sigma[np.ix_(on, on)], r[on]),
    )
    close(
        res.predict(data[:5], st.predictors.Conditional({10: 1, 20: 1})),
        x[:5] @ res.params + sigma[:5, on[:2]].sum(1) * r[on[:2]].sum() / sigma[np.ix_(on[:2], on[:2])].sum(),
    )
    given_y, r[0] = [7.0] + [np.nan] * 4, 7.0 - x[0] @ res.params
    on = [0, *range(5, 80)]
    close(
        res.predict(data[:5], y_obs=given_y)[1:],
        x[1:5] @ res.params + sigma[1:5, on] @ np.linalg.solve(sigma[np.ix_(on, on)], r[on]),
    )
    close(pickle.loads(pickle.dumps(res)).predict(), res.predict())


@pytest.mark.parametrize("cov", [name for name in functions.BUILT_IN if name not in ("none", "ie")])
def test_every_covariance_reaches_a_maximum(cov):
    data, coords = sites(), XY["coords"][: 1 if cov in ("triangular", "cosine") else 2]
    res = st.PointLM.from_formula("y ~ x", data, cov, coords=coords).fit()
    assert res.converged
    lowest, _, highest = functions.BUILT_IN[cov].extra or (0, 0, 0)
    for name in inner_fit(res).estimates.covered:
        for factor in (0.9999, 1.0001):
            value = res.spcov[name] * factor
            if name == "extra":  # on a flat ridge the search may stop anywhere, however near the bound
                value = np.clip(value, lowest, highest)
            moved = dict(res.spcov) | {name: value}
            assert st.PointLM.from_formula("y ~ x", data, cov, coords=coords, fixed=moved).fit().llf < res.llf + 1e-8


def test_a_start_from_blocks_reaches_the_same_fit(monkeypatch):
    model = st.PointLM.from_formula("y ~ x", sites(700), **XY)
    quick = model.fit()
    monkeypatch.setattr("spreg_tidy.estimators.covariance.scoring.ROUGH_ABOVE", 10**4)
    close([quick.llf, *quick.spcov], [(slow := model.fit()).llf, *slow.spcov], 1e-4)


def test_matern_table_and_own_covariance():
    t = np.geomspace(1e-12, 50, 6000)
    for nu in (0.2, 1.3, 5.0):
        a = t * np.sqrt(2 * nu)
        close(
            functions.correlation_function("matern")(t, nu),
            2 ** (1 - nu) * a**nu * special.kv(nu, a) / special.gamma(nu),
            1e-11,
        )
    own = st.PointLM.from_formula("y ~ x", sites(), st.Covariance("halving", lambda t: 0.5**t), **XY).fit()
    known = st.PointLM.from_formula("y ~ x", sites(), **XY).fit()
    close([own.llf, own.spcov["range"]], [known.llf, known.spcov["range"] * np.log(2)], 1e-5)


def test_offset_and_parts():
    data = sites(truth=TRUTH | {"g": 1.0}, random="g")
    res = st.PointLM.from_formula("y ~ x", data, random="g", offset="10 * east", **XY).fit()
    twin = st.PointLM.from_formula("I(y - 10 * east) ~ x", data, random="(1|g)", **XY).fit()
    close([res.llf, res.loocv()], [twin.llf, twin.loocv()])
    close(res.predict(data.assign(east=0.5)), twin.predict(data.assign(east=0.5)) + 5)
    parts, pull = res.components(), np.linalg.solve(res.covmatrix(), res.resid)
    close(parts.sum(axis=1), data["y"])
    close(parts["de"], res.spcov["de"] * np.exp(-cdist(*[data[XY["coords"]]] * 2) / res.spcov["range"]) @ pull)
    close(res.random_effects()["estimate"], parts["1 | g"].groupby(data["g"]).mean())
    close(res.varcomp()["proportion"].sum(), 1)
    unseen = res.augment(data[:1].assign(g="new", east=1e6), se_fit=True, parameter_uncertainty=False)
    close(unseen[".se_fit"] ** 2, [res.scale + res.randcov.sum()])


@pytest.mark.parametrize("weights", WEIGHTS)
def test_semivariogram_weightings(weights):
    model = st.PointLM.from_formula("y ~ x", sites(200), **XY)
    res, table = model.fit("sv-wls", weights=weights, cutoff=0.6), model.semivariogram(cutoff=0.6)

    def loss(t):
        n, h, g = table["np"], table["dist"], t[1] + t[0] * (1 - np.exp(-table["dist"] / t[2]))
        every = [n / g**2, n / g, 1 / g**2, 1 / g, n, n / h, n / h**2, 1]
        return (every[list(WEIGHTS).index(weights)] * (table["gamma"] - g) ** 2).sum()

    best = optimize.minimize(loss, [1, 0.2, 0.2], method="Nelder-Mead", bounds=[(0, 9)] * 3, tol=1e-9)
    close([res.objective, *res.spcov[:3]], [best.fun, *best.x], 1e-4)
    assert np.isnan(res.aic)


def test_robust_semivariogram():
    data = sites()
    h, gaps = pdist(data[XY["coords"]]), pdist(data[["y"]])
    near = gaps[h <= 0.25]
    table = st.PointLM.from_formula("y ~ 1", data, **XY).semivariogram(2, 0.5, robust=True)
    close(table["gamma"][0], np.mean(np.sqrt(near)) ** 4 / (0.914 + 0.988 / len(near)))


@pytest.mark.parametrize("family", ["points", "areas"])
def test_profile_intervals(family, columbus):
    def build(**options):
        if family == "areas":
            return st.ArealLM.from_formula("CRIME ~ 1", columbus, **options)
        return st.PointLM.from_formula("y ~ x", sites(150), **XY, **options)

    res = build().fit("ml")
    table = res.profile_intervals(level=0.8)
    assert ((table["conf_low"] < table["estimate"]) & (table["estimate"] < table["conf_high"])).all()
    for row in table.itertuples():
        for limit in (row.conf_low, row.conf_high):
            close(2 * (res.llf - build(fixed={row.term: limit}).fit("ml").llf), stats.chi2.ppf(0.8, 1), 1e-4)


def test_negative_range_and_nugget_on_request():
    links = np.eye(200, k=1) + np.eye(200, k=-1)
    data = pd.DataFrame(index=range(200))
    data["y"] = st.ArealLM.simulate_from(data, {"de": 1, "range": -0.8}, w=links, seed=1)["sim_1"]
    with pytest.warns(st.BoundaryWarning, match="range"):
        assert st.ArealLM.from_formula("y ~ 1", data, links).fit().spcov["range"] == pytest.approx(1e-5)
    res = st.ArealLM.from_formula("y ~ 1", data, links, negative_range=True).fit()
    assert abs(res.spcov["range"] + 0.8) < 0.1 and res.spcov["ie"] == 0
    for options in ({"nugget": True}, {"start": {"ie": 0.1}}):
        more = st.ArealLM.from_formula("y ~ 1", data, links, negative_range=True, **options).fit()
        assert more.glance()["npar"][0] == 3 and more.llf >= res.llf - 1e-7


def test_car_takes_standardised_weights_and_refuses_one_way_ones(columbus, baltimore):
    model = st.ArealLM.from_formula("CRIME ~ INC", columbus)
    w = labelled(standardize(specification(model).weights[0].links.toarray(), "row"))
    close(st.ArealLM.from_formula("CRIME ~ INC", columbus, w).fit().spcov, model.fit().spcov)
    with pytest.raises(st.SpregTidyError, match="Symmetrise"):
        st.ArealLM.from_formula("PRICE ~ AGE", baltimore, KNN(4))


def test_simulation_has_the_model_covariance(columbus):
    for res in (
        st.PointLM.from_formula("y ~ x", sites(30), random="g", fixed=TRUTH | {"g": 0.3}, **XY).fit(),
        st.ArealLM.from_formula("CRIME ~ INC", columbus, fixed={"de": 2, "ie": 0.3, "range": 0.9}).fit(),
    ):
        gaps = res.simulate(30_000, seed=0).sub(res.fittedvalues, axis=0)
        close(gaps @ gaps.T / 30_000, res.covmatrix(), 0.05)


def test_longitude_and_latitude_across_the_date_line():
    data = sites(seed=3)

    def on_globe(west):
        lon = (west + 4 * data["east"] + 180) % 360 - 180
        return geopandas.GeoDataFrame(data, geometry=geopandas.points_from_xy(lon, 60 + 2 * data["north"]), crs=4326)

    here, across = on_globe(10), on_globe(178)
    res, twin = (st.PointLM.from_formula("y ~ x", frame[:70], anisotropy=True).fit() for frame in (here, across))
    close([res.llf, *res.spcov], [twin.llf, *twin.spcov], 1e-5)
    close(res.predict(here[70:].to_crs(32632)), twin.predict(across[70:]), 1e-5)
    close(res.predict(here[70:].set_crs("OGC:CRS84", allow_override=True)), res.predict(here[70:]))
    assert "chords" in str(res.summary())
    lon, lat = np.radians(across.get_coordinates().to_numpy()[:2].T)
    chord = 2 * 6371008.8 * np.sqrt(np.sin(np.diff(lat) / 2) ** 2 + np.cos(lat).prod() * np.sin(np.diff(lon) / 2) ** 2)
    known = st.PointLM.from_formula("y ~ x", across, fixed={"de": 1, "ie": 1, "range": 1e5}).fit()
    close(known.covmatrix().iloc[0, 1], np.exp(-chord[0] / 1e5))
    for frame, message in ((here.set_crs(None, allow_override=True), "set_crs"), (data, "GeoDataFrame")):
        with pytest.raises(st.SpregTidyError, match=message):
            res.predict(frame, "BP")


def test_repeated_sites_and_missing_geometry():
    data = sites()
    data.loc[1, XY["coords"]] = data.loc[0, XY["coords"]]
    res = st.PointLM.from_formula("y ~ 1", data, "matern", fixed=TRUTH | {"extra": 0.8}, **XY).fit()
    close(res.covmatrix().iloc[:2, :2], [[1.2, 1], [1, 1.2]])
    out = res.augment(data[:2], se_fit=True)
    assert out[".fitted"].nunique() == 1 and (out[".se_fit"] ** 2 > 0.2).all()
    frame = geopandas.GeoDataFrame(data, geometry=geopandas.points_from_xy(data["east"], data["north"]))
    frame.loc[5, "geometry"] = None
    with pytest.warns(st.DataWarning, match="geometry"):
        holed = st.PointLM.from_formula("y ~ 1", frame).fit()
    close(holed.predict(), st.PointLM.from_formula("y ~ 1", data.drop(5), **XY).predict().reindex(data.index), 1e-6)


def test_pure_nugget_is_named():
    east, north = np.divmod(np.arange(81), 9)
    data = sites(81).assign(east=east, north=north, y=(-1.0) ** np.arange(81))
    with pytest.warns(st.BoundaryWarning, match="pure nugget"):
        res = st.PointLM.from_formula("y ~ x", data, **XY).fit()
    assert "pure nugget" in str(res.summary())
    close(res.llf, st.PointLM.from_formula("y ~ x", data, "none").fit().llf, 1e-6)


def test_range_beyond_the_data_is_named():
    with pytest.warns(st.BoundaryWarning, match="no sill"):
        assert st.PointLM.from_formula("y ~ x", sites(), **XY).fit().converged


def test_no_convergence_is_named(monkeypatch):
    monkeypatch.setattr("spreg_tidy.linalg.newton.ITERATIONS", 1)
    with pytest.warns(st.ConvergenceWarning):
        res = st.PointLM.from_formula("y ~ x", sites(), **XY).fit()
    assert not res.glance()["converged"][0] and "did not converge" in str(res.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov": "cosine"}, "coords=\\['x'\\]"),
        ({"cov": "exp"}, "'exponential'"),
        ({"coords": None}, "needs coordinates"),
        ({"coords": ["east", "up"]}, "'up'"),
        ({"random": "(1 | nope)"}, "'nope'"),
        ({"random": "(1 | )"}, "cannot be read"),
        ({"fixed": {"de": -1}}, "between 0"),
        ({"fixed": {"sill": 1}}, "'range'"),
        ({"cov": "matern", "start": {"extra": 9}}, "0.2 and 5"),
        ({"offset": [1, 2]}, "one value per row"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(st.SpregTidyError, match=message):
        st.PointLM.from_formula("y ~ x", sites(), **(XY | options))


def test_reml_fits_with_other_fixed_effects_are_not_compared():
    small, large = (st.PointLM.from_formula(formula, sites(), **XY) for formula in ("y ~ 1", "y ~ x"))
    with pytest.raises(st.SpregTidyError, match="REML"):
        st.anova(small, large)
    with pytest.warns(st.SpregTidyWarning, match="REML"):
        st.glances(a=small, b=large)
    assert st.anova(small.fit("ml"), large.fit("ml"))["df"][0] == 1


@pytest.mark.slow
def test_kriging_intervals_cover():
    hits = []
    for seed in range(400):
        data = sites(225, seed)
        out = st.PointLM.from_formula("y ~ x", data[:200], **XY).augment(data[200:], interval="prediction")
        hits.append(out["y"].between(out[".lower"], out[".upper"]))
    assert 0.94 <= np.mean(hits) <= 0.96


@pytest.mark.parametrize("method", ["sv-cl", "sv-wls"])
def test_a_fitted_curve_is_no_worse_than_a_flat_one(method):
    """A vast variance and range must not raise the nugget's floor above the data's own variance."""
    for seed in range(6):
        data = sites(60, seed, {"de": 0.01, "ie": 1, "range": 0.2})
        data["y"] += 2 * data["east"]
        flat = st.PointLM.from_formula("y ~ x", data, "cauchy", fixed={"de": 0.01, "range": 1, "extra": 1}, **XY)
        assert (
            st.PointLM.from_formula("y ~ x", data, "cauchy", **XY).fit(method).objective <= flat.fit(method).objective
        )


def test_an_island_that_is_fitted_exactly_does_not_spoil_the_other_errors():
    rng = np.random.default_rng(1)
    links = np.pad(delaunay(rng, 60)[1].toarray(), (0, 1))
    data = sac_data(rng, links, 0.6)
    data.loc[[3, 9], "y"] = np.nan
    without = st.ArealLM.from_formula("y ~ x1 + x2", data[:60], links[:60, :60]).fit()
    data.loc[60, "y"] = without.params @ np.r_[1, data.loc[60, ["x1", "x2"]]]
    res = st.ArealLM.from_formula("y ~ x1 + x2", data, links).fit()
    held = st.ArealLM.from_formula("y ~ x1 + x2", data, links, fixed={"extra": 1e-3}).fit()
    assert res.converged and res.spcov["extra"] < 1e-4
    close((res.tidy("spcov")["std_error"] / held.tidy("spcov")["std_error"]).dropna(), [1, 1], 0.02)
