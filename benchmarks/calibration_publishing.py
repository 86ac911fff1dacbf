"""The calibration's cases for sandwich errors, regimes, and panels that are unbalanced, dynamic or by moments."""

from functools import cache

import geopandas
import numpy as np
import pandas as pd
import scipy.sparse as sp
from calibration_kit import case, covariates, multiplier, trend, triangulation
from scipy.spatial.distance import cdist

import spreg_tidy as st

KEYS = {"entity": "id", "time": "t"}


def coefficient(record, res, label):
    record.test(f"{label}, coefficient", res.pvalues["z"])
    record.estimates(res.tidy(conf_int=True), {"x": 1.0}, f"{label},")


def total_impact(record, res, truth, label, **options):
    table = res.impacts(**options).query("term == 'x' and effect == 'total'")
    record.interval(f"{label}, total impact", table["conf_low"], table["conf_high"], truth)


@case("Robust and clustered errors", 500)
def clustered(rng, record):
    """300 areas with unequal variances. For clusters, covariates and errors share a part in each of 50 groups."""
    links = triangulation(300)[0]
    data = covariates(rng, 300).assign(group=rng.permutation(300) % 50)
    noise = np.exp(0.3 * data["z"].to_numpy()) * rng.normal(size=300)
    data["y"] = trend(data, 0.25 * record.alternative) + noise
    coefficient(record, st.OLS.from_formula("y ~ x + z + C(g)", data).fit(cov_type="robust"), "robust OLS")
    data["y"] += multiplier(300, 0.4) @ noise - noise
    error = st.SEM.from_formula("y ~ x + z + C(g)", data, links).fit(cov_type="robust")
    record.estimates(error.tidy(conf_int=True), {"x": 1.0, "lambda": 0.4}, "robust SEM,")

    data[["x", "z"]] += rng.normal(size=(50, 2))[data["group"]]
    data["y"] = trend(data, 0.25 * record.alternative) + noise + rng.normal(size=50)[data["group"]]
    options = {"cov_type": "cluster", "groups": "group"}
    res = st.SLX.from_formula("y ~ x + z + C(g)", data, links, durbin=["x"]).fit(**options)
    coefficient(record, res, "clustered SLX")
    record.test("clustered SLX, `anova` of a factor", res.anova().set_index("term")["p_value"]["C(g)"])
    if not record.alternative:
        total_impact(record, res, 1.0, "clustered SLX")
        data["y"] = multiplier(300, 0.4) @ (data["y"] + data["x"])
        lag = st.SAR.from_formula("y ~ x", data, links).fit("gmm", **options)
        record.estimates(lag.tidy(conf_int=True), {"rho": 0.4}, "clustered SAR by moments,")
        total_impact(record, lag, 2 / 0.6, "clustered SAR by moments")


@cache
def smoothing(n, radius):
    """The places of `triangulation`, and a matrix that takes white noise to its standardised moving average."""
    points = np.random.default_rng(n).random((n, 2))
    near = cdist(points, points) < radius
    return geopandas.points_from_xy(*points.T), near / np.sqrt(near.sum(axis=1, keepdims=True))


@case("Spatial HAC errors", 500)
def spatial_hac(rng, record):
    """1,500 areas on the unit square. Covariates and errors are averages within 0.02; the bandwidth is 0.1."""
    places, average = smoothing(1500, 0.02)
    x, z, noise = (average @ rng.normal(size=(1500, 3))).T
    data = geopandas.GeoDataFrame({"x": x, "z": z, "y": x + 0.1 * record.alternative * z + noise}, geometry=places)
    options = {"cov_type": "hac", "bandwidth": 0.1}
    coefficient(record, st.OLS.from_formula("y ~ x + z", data).fit(**options), "OLS")
    if not record.alternative:
        data["y"] = multiplier(1500, 0.4) @ data["y"]
        lag = st.SAR.from_formula("y ~ x", data, sparse_links(1500)).fit("gmm", **options)
        record.estimates(lag.tidy(conf_int=True), {"x": 1.0, "rho": 0.4}, "SAR by moments,")


@cache
def sparse_links(n):
    return sp.csr_array(triangulation(n)[0])


@case("Regimes", 500)
def regimes(rng, record):
    """Chow's test of two regimes in SAR on 300 areas, with ρ = 0.4. For moments the regimes' variances differ."""
    data = covariates(rng, 300).assign(regime=np.arange(300) % 2)
    mean = 2 * data["x"] * (1 + 0.15 * record.alternative * data["regime"])
    robust = {"method": "gmm", "cov_type": "robust"}
    for label, sd, options in (("likelihood ratio", 1, {}), ("Wald, by robust moments", 1 + data["regime"], robust)):
        data["y"] = multiplier(300, 0.4) @ (mean + sd * rng.normal(size=300))
        fits = [st.SAR.from_formula(f, data, sparse_links(300)).fit(**options) for f in ("y ~ x", "y ~ C(regime) * x")]
        record.test(label, st.anova(*fits)["p_value"][0])


def unbalanced(rng, record, rho, lam=0.0, serial=0.0, spread=1.0, slope=1.0):
    """Six periods of 100 entities. Each row of the middle four is absent with a chance of one in four."""
    links = triangulation(100)[0]
    effects = spread * rng.normal(size=100)
    x, z, noise = rng.normal(size=(3, 100))
    frames = []
    for t in range(6):
        x, z, noise = serial * np.array([x, z, noise]) + np.sqrt(1 - serial**2) * rng.normal(size=(3, 100))
        ids = np.flatnonzero((rng.random(100) > 0.25) | (t in (0, 5)))
        ids = ids[links[np.ix_(ids, ids)].any(axis=1)]
        w = links[np.ix_(ids, ids)]
        w = w / np.maximum(w.sum(axis=1, keepdims=True), 1)
        eye = np.eye(len(ids))
        mean = np.linalg.solve(eye - rho * w, (slope * x + 0.15 * record.alternative * z + effects)[ids])
        y = mean + np.linalg.solve((eye - lam * w) @ (eye - rho * w), noise[ids])
        frames.append(pd.DataFrame({"id": ids, "t": t, "x": x[ids], "z": z[ids], "mean": mean, "y": y}))
    return pd.concat(frames, ignore_index=True)


def panel_model(model, data, effects="individual", formula="y ~ x + z"):
    links = pd.DataFrame(triangulation(100)[0])
    return model.from_formula(formula, data, links, effects=effects, match="label", **KEYS)


@case("Unbalanced panel", 300)
def unbalanced_panel(rng, record):
    """SAR with ρ = 0.4 on 100 entities in 5 periods, of which the last four lack a quarter of their rows."""
    data = unbalanced(rng, record, 0.4)
    past, future = data.query("t < 5"), data.query("t == 5")
    res = panel_model(st.SAR, past, "twoways").fit()
    coefficient(record, res, "two-way")
    if record.alternative:
        return
    record.estimates(res.tidy("spcov", conf_int=True), {"rho": 0.4, "sigma2": 1.0}, "two-way,")
    res = panel_model(st.SAR, past.query("id >= 10")).fit()
    out = res.augment(future, interval="prediction")
    record.predictions("prediction of a new period", out[10:], future["y"][10:])
    out_of_mean = res.augment(future, interval="confidence")
    record.predictions("expected value", out_of_mean[10:], future["mean"][10:])
    record.predictions("prediction of a new entity", out[:10], future["y"][:10])


@case("Lagrange multipliers in a panel", 600)
def panel_multipliers(rng, record):
    """OLS with two-way effects, on 6 such periods without dependence. The alternative has ρ = λ = 0.15 and effects."""
    strength = 0.15 * record.alternative
    res = panel_model(st.OLS, unbalanced(rng, record, strength, strength, spread=3 * strength), "twoways").fit()
    record.tests(res, ["lm_lag", "lm_error", "robust_lm_lag", "robust_lm_error", "sarma", "lm_effects"])
    record.tests(res, ["lm_wx", "robust_lm_wx", "robust_lm_lag_wx", "lm_durbin"])


@case("Panel with clustered errors", 300, False)
def clustered_panel(rng, record):
    """SAR with ρ = 0.4 on 6 such periods. Covariates and errors have a correlation of 0.7 with the period before."""
    data = unbalanced(rng, record, 0.4, serial=0.7)
    for label, effects, method in (
        ("fixed", "individual", "ml"),
        ("random", "random", "ml"),
        ("moments", "twoways", "gmm"),
    ):
        res = panel_model(st.SAR, data, effects).fit(method, cov_type="cluster")
        record.estimates(res.tidy(conf_int=True), {"x": 1.0, "rho": 0.4}, f"{label},")


@case("Panel by moments", 300, False)
def panel_by_moments(rng, record):
    """SAC with ρ = 0.4, λ = 0.3 and strong instruments, on 6 such periods."""
    data = unbalanced(rng, record, 0.4, 0.3, slope=2.0)
    for effects, cov_type in (("twoways", None), ("individual", "cluster"), ("random", None)):
        res = panel_model(st.SAC, data, effects, "y ~ x").fit("gmm", cov_type=cov_type)
        label = effects + (", clustered," if cov_type else ",")
        record.estimates(res.tidy(conf_int=True), {"x": 2.0, "rho": 0.4, "lambda": 0.3}, label)


def dynamic_case(entities, periods, effects):
    def simulate(rng, record):
        w = triangulation(entities)[1]
        spread = multiplier(entities, 0.3)
        level = rng.normal(size=entities)
        y = np.zeros(entities)
        frames = []
        for t in range(-20, periods + 4):
            x, z, noise = rng.normal(size=(3, entities))
            y = spread @ (0.5 * y - 0.1 * w @ y + x + 0.12 * record.alternative * z + level + noise)
            frames.append({"id": np.arange(entities), "t": t, "x": x, "z": z, "y": y})
        data = pd.concat(map(pd.DataFrame, frames[20:]), ignore_index=True)
        past, future = data[data["t"] <= periods], data[data["t"] > periods]
        model = st.SAR.from_formula("y ~ x + z", past, sparse_links(entities), effects=effects, dynamic=True, **KEYS)
        res = model.fit()
        record.test("coefficient", res.pvalues["z"])
        record.convergence(res)
        if record.alternative:
            return
        truths = {"x": 1.0, "rho": 0.3, "tau": 0.5, "eta": -0.1}
        record.estimates(res.tidy(conf_int=True), truths)
        record.estimates(model.fit(cov_type="cluster").tidy(conf_int=True), truths, "clustered")
        record.estimates(model.fit(correction="none").tidy(conf_int=True), {"tau": 0.5}, "uncorrected", True)
        total_impact(record, res, 1 / 0.7, "short run", horizon="short")
        if res.largest_root < 1:
            direct = np.trace(multiplier(entities, 0.4)) / entities / 0.5
            table = res.impacts(horizon="long").query("term == 'x'").assign(term=lambda rows: rows["effect"])
            record.estimates(table, {"direct": direct, "indirect": 1 / 0.3 - direct, "total": 1 / 0.3}, "long run,")
            record.predictions(
                "`marginal_effect`", res.marginal_effect("x", [1.0], at={"z": 0}), (1 + level.mean()) / 0.3
            )
        if effects == "individual":
            out = res.augment(future, interval="prediction")
            record.predictions("forecast of the next period", out[:entities], future["y"][:entities])
            record.predictions("forecast of the third", out[-entities:], future["y"][-entities:])

    simulate.__doc__ = f"SAR with {effects} effects, ρ = 0.3, τ = 0.5 and η = −0.1, on {entities} entities."
    case(f"Dynamic panel of {periods} periods", 400)(simulate)


dynamic_case(100, 5, "individual")
dynamic_case(40, 25, "twoways")
