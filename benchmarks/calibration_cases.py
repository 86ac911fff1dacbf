"""The calibration's cases. Each draws one sample from a known model, fits it, and records what the package printed."""

import numpy as np
from calibration_kit import (
    areal_root,
    case,
    coefficients,
    covariates,
    field_at_sites,
    field_over,
    multiplier,
    over_periods,
    says,
    trend,
    triangulation,
    warns,
)
from scipy.spatial.distance import cdist
from scipy.special import expit

import spreg_tidy as st
from spreg_tidy.covariances import Spatial, Temporal

FORMULA = "y ~ x + z + C(g)"
SITES = {"coords": ["east", "north"]}
ROUGH = "limits are rough"


# Econometric models.


def lattice_data(rng, record, n, rho=0.0, lam=0.0, unequal=False):
    data = covariates(rng, n)
    noise = rng.normal(size=n) * (np.exp(0.3 * data["x"].to_numpy()) if unequal else 1.0)
    data["mean"] = multiplier(n, rho) @ trend(data, 0.3 * record.alternative)
    return data.assign(y=data["mean"] + multiplier(n, rho) @ multiplier(n, lam) @ noise)


def lattice_fit(model, data, formula=FORMULA, method="ml", **options):
    return model.from_formula(formula, data, triangulation(len(data))[0]).fit(method, **options)


def impacts(record, res, rho, label="impact", caution=False):
    spread = multiplier(len(res.data), rho)
    direct = np.diag(spread).mean()
    table = res.impacts().query("term == 'x'").assign(term=lambda rows: rows["effect"])
    record.estimates(table, {"direct": direct}, label)
    record.estimates(table, {"indirect": 1 / (1 - rho) - direct, "total": 1 / (1 - rho)}, label, caution)


def held_out(record, model, data, method="ml", **options):
    """Predictions of ten rows whose responses are hidden. Returns that fit."""
    res = lattice_fit(model, data.assign(y=data["y"][10:]), method=method, **options)
    record.predictions("prediction", res.augment(data[:10], interval="prediction"), data["y"][:10])
    record.predictions("expected value", res.augment(data[:10], interval="confidence"), data["mean"][:10])
    return res


@case("Least squares", 2000)
def least_squares(rng, record):
    """OLS on 100 areas. The alternative has ρ = λ = 0.3 and unequal variances."""
    strength = 0.3 * record.alternative
    res = lattice_fit(st.OLS, lattice_data(rng, record, 100, strength, strength, record.alternative))
    coefficients(record, res)
    record.tests(res, ["moran", "lm_lag", "lm_error", "robust_lm_lag", "robust_lm_error", "sarma", "breusch_pagan"])
    record.tests(res, ["lm_wx", "robust_lm_wx", "robust_lm_lag_wx", "lm_durbin"])


@case("Tests of ρ and λ", 400)
def spatial_parameters(rng, record):
    """SAR, SEM and SAC on 150 areas without dependence. The alternative has ρ = λ = 0.2."""
    strength = 0.2 * record.alternative
    data = lattice_data(rng, record, 150, strength, strength)
    lag = lattice_fit(st.SAR, data, "y ~ x")
    record.tests(lag, ["wald_rho", "lr_rho"])
    record.test("indirect impact", lag.impacts()["p_value"][1])
    record.tests(lattice_fit(st.SEM, data, "y ~ x"), ["wald_lambda", "lr_lambda"])
    record.tests(lattice_fit(st.SAC, data, "y ~ x"), ["wald_rho_lambda", "lr_rho_lambda"])


@case("Lag model", 600)
def lag_model(rng, record):
    """SAR on 150 areas with ρ = 0.5. The alternative adds λ = 0.4 and unequal variances."""
    data = lattice_data(rng, record, 150, 0.5, 0.4 * record.alternative, record.alternative)
    res = lattice_fit(st.SAR, data)
    coefficients(record, res)
    record.tests(res, ["moran", "lm_residual", "breusch_pagan"])
    record.test("total impact", res.impacts().query("term == 'z'")["p_value"].iloc[2])
    smaller = lattice_fit(st.SAR, data, "y ~ x")
    record.test("likelihood ratio", st.anova(smaller, res)["p_value"][0])
    if record.alternative:
        return
    record.estimates(res.tidy("spcov", conf_int=True), {"rho": 0.5, "sigma2": 1.0})
    record.estimates(res.profile_intervals(["rho", "x"]), {"rho": 0.5, "x": 1.0}, "profile of")
    impacts(record, res, 0.5)
    units = res.impacts(per_unit=True).query("term == 'x'")
    reach = 1.96 * units["direct_se"]
    record.interval("impact per unit", units["direct"] - reach, units["direct"] + reach, np.diag(multiplier(150, 0.5)))
    curved = lattice_fit(st.SAR, data, "y ~ x * z + I(x**2)").impacts(by="variable")
    record.estimates(curved.query("effect == 'total'"), {"x": 2.0}, "total impact by variable,")
    record.predictions("`marginal_effect`", smaller.marginal_effect("x", [1.0]), 4.0)
    held_out(record, st.SAR, data)
    rival = lattice_fit(st.SEM, data, "y ~ x")
    for name in ("aic", "aicc", "bic"):
        record.choice(
            f"`{name}` against more covariates and SEM",
            getattr(smaller, name) < min(getattr(res, name), getattr(rival, name)),
        )
    record.choice("`loocv` against more covariates", smaller.loocv() < res.loocv())


@case("Error model", 800)
def error_model(rng, record):
    """SEM on 150 areas with λ = 0.5. The alternative adds ρ = 0.4."""
    data = lattice_data(rng, record, 150, 0.4 * record.alternative, 0.5)
    res = lattice_fit(st.SEM, data)
    record.tests(res, ["hausman", "common_factor"])
    if not record.alternative:
        coefficients(record, res)
        record.estimates(res.tidy(conf_int=True), {"lambda": 0.5})
        record.estimates(res.profile_intervals(), {"lambda": 0.5}, "profile of")
        held_out(record, st.SEM, data)


@case("Durbin and combined models", 400)
def combined_models(rng, record):
    """On 200 areas: SDM with ρ = 0.4 and no lagged effect, and SAC with λ = 0.3 too."""
    data = lattice_data(rng, record, 200, 0.4)
    if not record.alternative:
        durbin = lattice_fit(st.SDM, data)
        record.test("SDM, lagged coefficient", durbin.pvalues["W_x"])
        impacts(record, durbin, 0.4, "SDM, impact")
    res = lattice_fit(st.SAC, lattice_data(rng, record, 200, 0.4, 0.3))
    coefficients(record, res)
    caution = says(res, "hard to tell apart")
    record.estimates(res.tidy(conf_int=True), {"rho": 0.4, "lambda": 0.3}, caution=caution)
    impacts(record, res, 0.4, caution=caution)
    if not record.alternative:
        record.estimates(res.profile_intervals("rho"), {"rho": 0.4}, "profile of")


@case("Moments", 800)
def moments(rng, record):
    """On 300 areas with ρ = 0.4: robust SAC with λ = 0.3 and unequal variances, and SAR against λ = 0.3."""
    data = lattice_data(rng, record, 300, 0.4, 0.3, True)
    res = lattice_fit(st.SAC, data, method="gmm", cov_type="robust")
    coefficients(record, res)
    record.estimates(
        res.tidy(conf_int=True), {"rho": 0.4, "lambda": 0.3}, "with idle instruments,", says(res, "are weak")
    )
    res = lattice_fit(st.SAC, data.assign(y=data["y"] + data["mean"]), "y ~ x", "gmm", cov_type="robust")
    record.estimates(res.tidy(conf_int=True), {"rho": 0.4, "lambda": 0.3}, "with strong instruments,")
    record.estimates(
        res.impacts().query("effect == 'total'"), {"x": 2 / 0.6}, "with strong instruments, total impact of"
    )
    lag = lattice_fit(st.SAR, lattice_data(rng, record, 300, 0.4, 0.3 * record.alternative), method="gmm")
    record.tests(lag, ["anselin_kelejian"])


@case("Bayesian lag model", 300)
def bayesian_lag(rng, record):
    """SAR on 100 areas with ρ = 0.5, under the default priors."""
    data = lattice_data(rng, record, 100, 0.5)
    res = lattice_fit(st.SAR, data, method="bayes", draws=1000, seed=0)
    record.test("`anova` of a factor", res.anova().set_index("term")["p_value"]["C(g)"])
    record.estimates(res.tidy(conf_int=True), {"x": 1.0, "rho": 0.5})
    impacts(record, res, 0.5)


@case("Bayesian predictions and criteria", 80, False)
def bayesian_criteria(rng, record):
    """The same model, with 200 draws."""
    data = lattice_data(rng, record, 100, 0.5)
    options = {"method": "bayes", "draws": 200, "seed": 0}
    res = held_out(record, st.SAR, data, **options)
    rival = lattice_fit(st.OLS, data.assign(y=data["y"][10:]), **options)
    record.choice("`waic` against OLS", res.waic()["waic"][0] < rival.waic()["waic"][0])
    record.choice("`psis_loo` against OLS", res.psis_loo()["looic"][0] < rival.psis_loo()["looic"][0])


def panel_fit(rng, record, effects, rho):
    """Six periods of 50 entities, and the fit to five of them."""
    data = covariates(rng, 300).assign(entity=np.tile(np.arange(50), 6), period=np.repeat(np.arange(6), 50))
    level = rng.normal(size=50)
    data["x"] += np.tile(rng.normal(size=50) + 0.5 * level * record.alternative, 6)
    total = trend(data, 0.15 * record.alternative) + np.tile(level, 6) + rng.normal(size=300)
    data["y"] = (total.reshape(6, 50) @ multiplier(50, rho).T).ravel()
    options = {"entity": "entity", "time": "period", "effects": effects}
    return data, st.SAR.from_formula(FORMULA, data[:250], triangulation(50)[0], **options).fit()


@case("Panel with fixed effects", 500)
def fixed_panel(rng, record):
    """SAR with two-way effects, on 50 entities in 5 periods. The alternative has ρ = 0.2."""
    rho = 0.2 * record.alternative
    res = panel_fit(rng, record, "twoways", rho)[1]
    coefficients(record, res)
    record.tests(res, ["wald_rho", "lr_rho"])
    record.estimates(res.tidy("spcov", conf_int=True), {"rho": rho, "sigma2": 1.0})


@case("Panel with random effects", 800)
def random_panel(rng, record):
    """SAR with ρ = 0.4, on 50 entities in 5 periods. In the alternative the effects are correlated with x."""
    data, res = panel_fit(rng, record, "random", 0.4)
    record.tests(res, ["hausman"])
    if not record.alternative:
        coefficients(record, res)
        record.estimates(res.tidy(conf_int=True), {"rho": 0.4})
        record.estimates(res.tidy("randcov", conf_int=True), {"ratio": 1.0})
        record.predictions(
            "prediction of a new period", res.augment(data[250:], interval="prediction"), data["y"][250:]
        )


# Points and areas.


def point_data(rng, record, n):
    """n sites to fit, and 30 to predict."""
    data = covariates(rng, n + 30)
    data["signal"] = trend(data, 0.25 * record.alternative) + field_at_sites(rng, data, 1.0, 0.25)
    data["y"] = data["signal"] + np.sqrt(0.2) * rng.normal(size=n + 30)
    return data[:n], data[n:]


def kriging(record, res, new):
    record.predictions("prediction", res.augment(new, interval="prediction"), new["y"])
    record.predictions("signal", res.augment(new, interval="prediction", nugget=False), new["signal"])


def small_samples(n, samples):
    def simulate(rng, record):
        data, new = point_data(rng, record, n)
        model = st.PointLM.from_formula(FORMULA, data, **SITES)
        res = model.fit(small_sample=True)
        coefficients(record, res)
        record.predictions("prediction", res.augment(new, interval="prediction"), new["y"])
        plain = model.fit()
        caution = says(plain, "small_sample=True")
        record.predictions(
            "prediction without the adjustment", plain.augment(new, interval="prediction"), new["y"], caution
        )

    simulate.__doc__ = "REML with `small_sample=True`, for an exponential covariance with de 1, ie 0.2, range 0.25."
    case(f"Kriging from {n} sites", samples)(simulate)


for size in (30, 60, 100):
    small_samples(size, 400)


@case("Kriging from 200 sites", 300)
def larger_kriging(rng, record):
    """REML without the adjustment, for the same covariance."""
    data, new = point_data(rng, record, 200)
    res = st.PointLM.from_formula("log(w) ~ x + z + C(g)", data.assign(w=np.exp(data["y"])), **SITES).fit()
    coefficients(record, res)
    kriging(record, res, new)
    table = res.augment(new, interval="prediction", back_transform=True)
    record.interval("back-transformed prediction", table[".lgn_lower"], table[".lgn_upper"], np.exp(new["y"]))
    record.estimates(res.tidy(conf_int=True), {"Intercept": 1.0}, caution=says(res, "intercept"))
    record.estimates(res.tidy("spcov", conf_int=True), {"de": 1.0, "ie": 0.2, "range": 0.25}, caution=says(res, ROUGH))


@case("Profiles and ratios for points", 200, False)
def point_profiles(rng, record):
    """100 sites with the same covariance."""
    data = point_data(rng, record, 100)[0]
    res = st.PointLM.from_formula("y ~ x", data, **SITES).fit()
    record.estimates(res.profile_intervals(["ie", "range", "x"]), {"ie": 0.2, "range": 0.25, "x": 1.0}, "profile of")
    record.choice(
        "`aicc` against no spatial covariance",
        res.aicc < st.PointLM.from_formula("y ~ x", data, "none", **SITES).fit().aicc,
    )


@case("Other estimators for points", 200, False)
def other_point_estimators(rng, record):
    """200 sites with the same covariance."""
    data, new = point_data(rng, record, 200)
    model = st.PointLM.from_formula("y ~ x + z", data, **SITES)
    estimators = {
        "ML": {"method": "ml"},
        "`sv-wls`": {"method": "sv-wls"},
        "`sv-cl`": {"method": "sv-cl"},
        "Vecchia": {"approximation": st.Vecchia(15)},
        "local index": {"approximation": st.LocalIndex(size=50)},
    }
    for name, options in estimators.items():
        res = model.fit(**options)
        record.test(f"{name}, coefficient", res.pvalues["z"])
        record.predictions(f"{name}, prediction", res.augment(new, interval="prediction"), new["y"])


@case("A varying slope", 200, False)
def varying_slope(rng, record):
    """200 sites with the same covariance, and a slope of x that varies with de 0.3 and range 0.3."""
    data = covariates(rng, 230)
    data["signal"] = field_at_sites(rng, data, 1.0, 0.25)
    data["slope"] = 1 + field_over(rng, cdist(data[SITES["coords"]], data[SITES["coords"]]) / 0.3, 0.3)
    data["signal"] += data["slope"] * data["x"]
    data["y"] = data["signal"] + np.sqrt(0.2) * rng.normal(size=230)
    new = data[200:]
    res = st.PointLM.from_formula("y ~ x + z", data[:200], Spatial() + Spatial(by="x"), **SITES).fit()
    record.convergence(res)
    record.test("coefficient", res.pvalues["z"])
    record.estimates(res.tidy(conf_int=True), {"x": 1.0}, "mean slope of", says(res, "mean slope"))
    slopes = res.coefficients(new)
    record.interval("`coefficients`", slopes["conf_low"], slopes["conf_high"], new["slope"])
    kriging(record, res, new)


@case("Space and time", 200, False)
def space_and_time(rng, record):
    """40 sites on 6 days, with de 1, ie 0.2, range 0.25 and time_range 3. The seventh day is forecast."""
    data = covariates(rng, 280).assign(day=np.arange(280) // 40)
    data[SITES["coords"]] = np.tile(rng.random((40, 2)), (7, 1))
    apart = cdist(data[SITES["coords"]], data[SITES["coords"]]) / 0.25 + cdist(data[["day"]], data[["day"]]) / 3
    data["signal"] = trend(data, 0.0) + field_over(rng, apart, 1.0)
    data["y"] = data["signal"] + np.sqrt(0.2) * rng.normal(size=280)
    res = st.PointLM.from_formula(FORMULA, data[:240], Spatial() * Temporal("day"), **SITES).fit()
    record.convergence(res)
    coefficients(record, res)
    kriging(record, res, data[240:])
    record.estimates(res.tidy("spcov", conf_int=True), {"range": 0.25, "time_range": 3}, caution=says(res, ROUGH))


@case("Totals for points", 200, False)
def point_totals(rng, record):
    """200 sites with the same covariance, and the means of the western and the eastern ones among 30 more."""
    data, new = point_data(rng, record, 200)
    res = st.PointLM.from_formula("log(w) ~ x + z", data.assign(w=np.exp(data["y"] / 2)), **SITES).fit()
    halves = new["east"] > 0.5
    record.predictions("mean", res.aggregate(new, halves), (new["y"] / 2).groupby(halves).mean())
    record.predictions(
        "mean signal", res.aggregate(new, halves, nugget=False), (new["signal"] / 2).groupby(halves).mean()
    )
    totals = res.aggregate(new, halves, how="sum", back_transform=True, seed=rng)
    record.predictions("back-transformed total", totals, np.exp(new["y"] / 2).groupby(halves).sum())
    chance = res.augment(new, threshold=new["y"] / 2)[".exceedance"]
    record.interval("`.exceedance` of the true value, from 0.025 to 0.975", 0.025, 0.975, chance)


@case("Totals and scenarios on a graph", 400, False)
def graph_totals(rng, record):
    """SAR on 150 areas with ρ = 0.5, of which 30 lack a response. The scenario raises x by one in 10 areas."""
    data = covariates(rng, 150).assign(region=np.arange(150) % 3)
    y = multiplier(150, 0.5) @ (trend(data, 0.0) + rng.normal(size=150))
    res = st.SAR.from_formula(
        "y ~ x + z", data.assign(y=np.where(data.index < 30, np.nan, y)), triangulation(150)[0]
    ).fit()
    record.predictions("total", res.aggregate(by="region", how="sum"), np.bincount(data["region"], y))
    is_treated = data.index < 10
    change = multiplier(150, 0.5) @ is_treated
    changed = data.assign(x=data["x"] + is_treated)
    rows = res.scenario(changed)
    record.predictions("`scenario`, a changed row", rows[is_treated], change[is_treated])
    is_neighbour = ~is_treated & triangulation(150)[0][is_treated].any(axis=0)
    record.predictions("`scenario`, a neighbour", rows[is_neighbour], change[is_neighbour])
    is_further = ~is_treated & ~is_neighbour
    record.predictions("`scenario`, a row further away", rows[is_further], change[is_further])
    record.predictions("`scenario`, a total", res.scenario(changed, by="region"), np.bincount(data["region"], change))


@case("Totals and scenarios for counts", 200, False)
def count_totals(rng, record):
    """A Poisson CAR on 150 areas with about 20 cases each, of which 30 are missing. The scenario raises x by one."""
    data = covariates(rng, 150).assign(region=np.arange(150) % 3)
    link = 3 + 0.3 * data["x"].to_numpy()
    cases = rng.poisson(np.exp(link + 0.5 * areal_root(150, "car") @ rng.normal(size=150)))
    data["cases"] = np.where(data.index < 30, np.nan, cases)
    res = st.ArealGLM.from_formula("cases ~ x", data, triangulation(150)[0], cov="car").fit()
    totals = res.aggregate(by="region", how="sum", scale="response", seed=rng)
    record.predictions("total count", totals, np.bincount(data["region"], cases))
    change = res.scenario(data[["x"]] + 1, by="region", scale="response")
    record.predictions("`scenario`, a total count", change, np.bincount(data["region"], np.exp(link) * np.expm1(0.3)))


@case("Robust kriging", 300)
def robust_kriging(rng, record):
    """`tuning=2` on 100 sites with the same covariance. In the alternative, one row in twenty is an outlier."""
    data, new = point_data(rng, record, 100)
    data = data.assign(y=data["y"] + 4 * record.alternative * rng.choice([-1, 0, 1], 100, p=[0.025, 0.95, 0.025]))
    res = st.PointLM.from_formula(FORMULA, data, **SITES).fit(tuning=2)
    record.convergence(res)
    coefficients(record, res)
    record.predictions("prediction", res.augment(new, interval="prediction"), new["y"])


@case("CAR", 400)
def car(rng, record):
    """REML on 150 areas, with de 1 and range 0.9. The alternative adds a random intercept of variance 0.05."""
    data = covariates(rng, 150).assign(group=np.arange(150) % 15)
    data["y"] = trend(data, 0.1 * record.alternative) + areal_root(150, "car") @ rng.normal(size=150)
    data["y"] += np.sqrt(0.05 * record.alternative) * rng.normal(size=15)[data["group"]]
    hidden = data.assign(y=data["y"][10:])
    res = st.ArealLM.from_formula(FORMULA, hidden, triangulation(150)[0]).fit()
    coefficients(record, res)
    ratio = st.anova(res, st.ArealLM.from_formula(FORMULA, hidden, triangulation(150)[0], random="group")).iloc[0]
    record.test("likelihood ratio for a variance, `p_value`", ratio["p_value"], "too large" in ratio["note"])
    record.test("likelihood ratio for a variance, `p_boundary`", ratio["p_boundary"], "few groups" in ratio["note"])
    if not record.alternative:
        record.estimates(res.tidy("spcov", conf_int=True), {"de": 1.0, "range": 0.9}, caution=says(res, ROUGH))
        record.predictions("prediction", res.augment(data[:10], interval="prediction"), data["y"][:10])


# Counts.


def count_data(rng, record, n, level, latent):
    """The logarithm or logit of the mean is `level` + 0.4 x + the latent effect."""
    data = covariates(rng, n)
    return data.assign(link=level + 0.4 * data["x"] + 0.3 * record.alternative * data["z"] + latent(data))


def count_coefficients(record, res, level):
    record.convergence(res)
    caution = says(res, "many zeros")
    record.test("coefficient", res.pvalues["z"], caution)
    record.estimates(res.tidy(conf_int=True), {"x": 0.4}, caution=caution)
    record.estimates(res.tidy(conf_int=True), {"Intercept": level}, caution=says(res, "intercept"))


def disease_map(rng, record, level):
    def latent(data):
        return 0.5 * areal_root(60, "icar") @ rng.normal(size=60) + 0.3 * rng.normal(size=60)

    data = count_data(rng, record, 60, level, latent)
    return data.assign(y=rng.poisson(np.exp(data["link"])))


def disease_maps(name, level):
    def simulate(rng, record):
        data = disease_map(rng, record, level)
        res = st.ArealGLM.from_formula(
            "y ~ x + z", data.assign(y=data["y"][5:]), triangulation(60)[0], cov="bym2"
        ).fit()
        count_coefficients(record, res, level)
        table, caution = warns(res.smoothed, "fit('bayes')")
        record.predictions("`smoothed`" + ", with its warning" * caution, table, np.exp(data["link"][5:]), caution)
        table = res.augment(data[:5], interval="prediction", scale="response")
        record.predictions("new count", table, data["y"][:5], says(res, "whole numbers"))

    simulate.__doc__ = (
        f"Poisson BYM2 by REML on 60 areas, with de 0.25, ie 0.09 and about {np.exp(level):.0f} cases each."
    )
    case(name, 200)(simulate)


disease_maps("Disease map with low counts", 0.7)
disease_maps("Disease map with high counts", 3.0)


@case("Model choice for counts", 200)
def count_choice(rng, record):
    """Poisson CAR by ML on 80 areas, with de 0.8, range 0.9 and about 4 cases each."""
    data = count_data(rng, record, 80, 1.2, lambda data: np.sqrt(0.8) * areal_root(80, "car") @ rng.normal(size=80))
    data["y"] = rng.poisson(np.exp(data["link"]))
    small, large = (st.ArealGLM.from_formula(f, data, triangulation(80)[0]).fit("ml") for f in ("y ~ x", "y ~ x + z"))
    count_coefficients(record, large, 1.2)
    record.test("likelihood ratio", st.anova(small, large)["p_value"][0])
    record.choice("`aic` against a useless covariate", small.aic < large.aic)
    record.choice("`loocv` against a useless covariate", small.loocv() < large.loocv())


@case("Negative binomial with many zeros", 150, False)
def negative_binomial(rng, record):
    """CAR by REML on 80 areas, with de 0.8, range 0.9, dispersion 1 and a mean of about 0.7."""
    data = count_data(rng, record, 80, -0.5, lambda data: np.sqrt(0.8) * areal_root(80, "car") @ rng.normal(size=80))
    data["y"] = rng.poisson(np.exp(data["link"]) * rng.exponential(size=80))
    res = st.ArealGLM.from_formula("y ~ x + z", data, triangulation(80)[0], family="nbinomial").fit()
    count_coefficients(record, res, -0.5)


@case("Presence and absence", 200)
def presence(rng, record):
    """0/1 responses by REML at 100 sites, with an exponential field of de 1 and range 0.25."""
    data = count_data(rng, record, 100, 0.0, lambda data: field_at_sites(rng, data, 1.0, 0.25))
    data["y"] = rng.binomial(1, expit(data["link"]))
    count_coefficients(record, st.PointGLM.from_formula("y ~ x + z", data, family="binomial", **SITES).fit(), 0.0)


@case("Counts and groups under Vecchia", 200, False)
def latent_vecchia(rng, record):
    """300 sites with an exponential field of de 1 and range 0.25, and 20 groups of variance 0.3, by `Vecchia(10)`."""
    data = covariates(rng, 330).assign(group=rng.integers(20, size=330))
    effects = field_at_sites(rng, data, 1.0, 0.25) + np.sqrt(0.3) * rng.normal(size=20)[data["group"]]
    data["link"] = 0.5 + 0.5 * data["x"] + effects
    data["count"] = rng.poisson(np.exp(data["link"]))
    data["y"] = data["link"] + np.sqrt(0.2) * rng.normal(size=330)
    for model, response, truth in ((st.PointGLM, "count", "link"), (st.PointLM, "y", "y")):
        built = model.from_formula(f"{response} ~ x + z", data[:300], random="group", **SITES)
        res = built.fit(approximation=st.Vecchia(10))
        name = f"`{model.__name__}`,"
        record.convergence(res)
        record.estimates(res.tidy(conf_int=True), {"x": 0.5}, name)
        out = res.augment(data[300:], se_fit=True)
        reach = 1.96 * out[".se_fit"]
        record.interval(f"{name} prediction", out[".fitted"] - reach, out[".fitted"] + reach, data[truth][300:])


@case("Bayesian disease map", 32, False)
def bayesian_counts(rng, record):
    """The map with low counts, by NUTS with 400 draws."""
    data = disease_map(rng, record, 0.7)
    model = st.ArealGLM.from_formula("y ~ x + z", data, triangulation(60)[0], cov="bym2")
    res = model.fit("bayes", draws=400, chains=1, seed=0)
    record.estimates(res.tidy(conf_int=True), {"Intercept": 0.7, "x": 0.4})
    record.predictions("`smoothed`", res.smoothed(), np.exp(data["link"]))


@case("Suppressed counts", 200)
def suppressed_counts(rng, record):
    """Poisson CAR by REML on 80 areas, with de 0.5, range 0.9 and about 11 cases each. Counts up to 9 are censored."""
    data = count_data(rng, record, 80, 2.4, lambda data: np.sqrt(0.5) * areal_root(80, "car") @ rng.normal(size=80))
    counts = rng.poisson(np.exp(data["link"]))
    data["y"] = np.where(counts > 9, counts, np.nan)
    res = st.ArealGLM.from_formula("y ~ x + z", data, triangulation(80)[0], censored=9).fit()
    count_coefficients(record, res, 2.4)
    record.predictions("`smoothed`", res.smoothed(), np.exp(data["link"]))
    is_discrete = says(res, "whole numbers")
    table = res.augment(res.newdata, interval="prediction", scale="response")
    record.predictions("censored count", table, counts[counts <= 9], is_discrete)
    table = res.aggregate(how="sum", scale="response", seed=0, draws=1000)
    record.predictions("total, with the censored counts", table, counts.sum(), is_discrete)


@case("Counts over periods", 200)
def counts_over_periods(rng, record):
    """Poisson Leroux by REML on 30 areas in 6 periods, with de 0.3, range 0.7, phi 0.7 and about 12 cases each."""
    data = count_data(rng, record, 240, 2.5, lambda data: np.sqrt(0.3) * over_periods(rng, 30, 8, 0.7))
    data = data.assign(area=np.arange(240) % 30, year=np.arange(240) // 30, y=rng.poisson(np.exp(data["link"])))
    options = {"cov": "leroux", "area": "area", "time": "year"}
    res = st.ArealGLM.from_formula("y ~ x + z", data[:180], triangulation(30)[0], **options).fit()
    count_coefficients(record, res, 2.5)
    record.estimates(res.tidy("spcov", conf_int=True), {"phi": 0.7}, caution=says(res, ROUGH))
    record.predictions("link, two periods on", res.augment(data[210:], interval="prediction"), data["link"][210:])


def continuous_responses(name, family, draw):
    def simulate(rng, record):
        data = count_data(rng, record, 130, 0.0, lambda data: field_at_sites(rng, data, 0.4, 0.25))
        data["y"] = draw(rng, data["link"].to_numpy())
        res = st.PointGLM.from_formula("y ~ x + z", data[:100], family=family, **SITES).fit()
        count_coefficients(record, res, 0.0)
        table = res.augment(data[100:], interval="prediction", scale="response")
        record.predictions("new response", table, data["y"][100:])

    simulate.__doc__ = f"By REML at 100 sites, with an exponential field of de 0.4 and range 0.25. {draw.__doc__}"
    case(name, 200)(simulate)


def gamma_draws(rng, link):
    """The dispersion is 3."""
    return rng.gamma(3, np.exp(link) / 3)


def inverse_gaussian_draws(rng, link):
    """The dispersion is 3."""
    return rng.wald(np.exp(link), 3 * np.exp(link))


def beta_draws(rng, link):
    """The dispersion is 10."""
    return rng.beta(10 * expit(link), 10 * expit(-link))


def tweedie_draws(rng, link):
    """The dispersion is 0.5 and the power 1.5."""
    return rng.gamma(rng.poisson(4 * np.exp(link / 2)), np.exp(link / 2) / 4)


continuous_responses("Gamma amounts", "gamma", gamma_draws)
continuous_responses("Inverse Gaussian amounts", "inverse_gaussian", inverse_gaussian_draws)
continuous_responses("Beta shares", "beta", beta_draws)
continuous_responses("Tweedie amounts", "tweedie", tweedie_draws)


# Rows of unequal precision, and rows within areas.


@case("Lag model with case weights and an offset", 600)
def weighted_lag(rng, record):
    """By ML on 150 areas, with ρ = 0.5 and lognormal weights of log-sd 1. Ten more areas are predicted."""
    data = covariates(rng, 160).assign(v=rng.lognormal(0, 1, 160), known=rng.normal(size=160))
    noise = rng.normal(size=160) / np.sqrt(data["v"])
    y = multiplier(160, 0.5) @ (trend(data, 0.15 * record.alternative) + data["known"] + noise)
    data["y"] = np.where(np.arange(160) < 150, y, np.nan)
    res = st.SAR.from_formula(FORMULA, data, triangulation(160)[0], case_weights="v", offset="known").fit()
    coefficients(record, res)
    record.estimates(res.tidy(conf_int=True), {"rho": 0.5})
    record.predictions("new area", res.augment(res.newdata, interval="prediction"), y[150:])


@case("Panel with case weights", 400)
def weighted_panel(rng, record):
    """Lag model with individual effects, for 40 entities in 5 periods, with ρ = 0.4 and weights of log-sd 1."""
    data = covariates(rng, 240).assign(id=np.arange(240) % 40, year=np.arange(240) // 40, v=rng.lognormal(0, 1, 240))
    total = trend(data, 0.15 * record.alternative) + rng.normal(size=40)[data["id"]]
    total = total + rng.normal(size=240) / np.sqrt(data["v"].to_numpy())
    data["y"] = (total.reshape(6, 40) @ multiplier(40, 0.4).T).ravel()
    options = {"entity": "id", "time": "year", "case_weights": "v"}
    res = st.SAR.from_formula(FORMULA, data[:200], triangulation(40)[0], **options).fit()
    coefficients(record, res)
    record.estimates(res.tidy(conf_int=True), {"rho": 0.4})
    record.predictions("next period", res.augment(data[200:], interval="prediction"), data["y"][200:])


@case("Points with case weights", 400)
def weighted_points(rng, record):
    """By REML at 150 sites, with an exponential field of de 1 and range 0.2, ie 0.4, and weights of log-sd 1."""
    data = covariates(rng, 180).assign(v=rng.lognormal(0, 1, 180))
    noise = np.sqrt(0.4 / data["v"]) * rng.normal(size=180)
    data["y"] = trend(data, 0.15 * record.alternative) + field_at_sites(rng, data, 1.0, 0.2) + noise
    res = st.PointLM.from_formula(FORMULA, data[:150], case_weights="v", **SITES).fit()
    coefficients(record, res)
    record.predictions("new site", res.augment(data[150:], interval="prediction"), data["y"][150:])


@case("Small-area estimates", 300)
def small_areas(rng, record):
    """Leroux by REML on 100 areas, with de 1, range 0.7, and known variances from 0.1 to 1."""
    data = covariates(rng, 100).assign(known=rng.uniform(0.1, 1, 100))
    truth = trend(data, 0.2 * record.alternative) + over_periods(rng, 100, 1, 0.0)
    data["y"] = truth + np.sqrt(data["known"]) * rng.normal(size=100)
    model = st.ArealLM.from_formula(FORMULA, data, triangulation(100)[0], cov="leroux", known_variance="known")
    res = model.fit()
    record.convergence(res)
    coefficients(record, res)
    record.predictions("`smoothed`", res.smoothed(), truth, says(res, "too bold"))
    record.predictions("`smoothed`, with `small_sample=True`", model.fit(small_sample=True).smoothed(), truth)
    record.predictions("mean of the true values", res.aggregate(), truth.mean())


@case("Individuals within areas", 300)
def individuals(rng, record):
    """Leroux by REML for 300 rows in 45 of 50 areas, with de 1, range 0.7 and ie 1."""
    data = covariates(rng, 310).assign(area=np.r_[rng.integers(5, 50, 300), np.arange(10) % 5])
    effects = over_periods(rng, 50, 1, 0.0)[data["area"]]
    data["y"] = trend(data, 0.15 * record.alternative) + effects + rng.normal(size=310)
    res = st.ArealLM.from_formula(FORMULA, data[:300], triangulation(50)[0], cov="leroux", area="area").fit()
    coefficients(record, res)
    record.predictions("row in an area that has none", res.augment(data[300:], interval="prediction"), data["y"][300:])
