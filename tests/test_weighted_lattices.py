"""Case weights and offsets in the econometric models and their panels, against dense algebra."""

from dataclasses import replace

import numpy as np
import oracle
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from kinds import areas
from oracle import Dense
from scipy.linalg import null_space
from scipy.stats import multivariate_normal
from statsmodels.tools.numdiff import approx_hess3
from support import cases, close, delaunay, labelled, need, random_links, reference_data, sac_data, said

import spreg_tidy as st

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.IslandWarning", "ignore::spreg_tidy.BoundaryWarning")
FORMULA = "y ~ x1 + x2"
BOTH = {"case_weights": "v", "offset": "o"}


def weighted_data(seed, n, missing=0):
    rng = np.random.default_rng(seed)
    links = random_links(rng, n, "one-way")
    data = sac_data(rng, links, 0.4, 0.3).assign(v=rng.lognormal(0, 0.8, n), o=rng.normal(size=n))
    data["y"] += data["o"]
    data.loc[rng.choice(n - 5, missing, replace=False), "y"] = np.nan
    return data, links


def dense_like(res, links, data):
    return replace(Dense.like(res, links, None, data), v=data["v"].to_numpy(), offset=data["o"].to_numpy())


@pytest.mark.parametrize("case", cases("survey.json", lambda case: "case_weights" in case))
def test_spatialreg(case):
    import geopandas

    expected = need(case)["expected"]
    data = reference_data("survey.csv")
    data = geopandas.GeoDataFrame(data, geometry=geopandas.points_from_xy(data["east"], data["north"]))
    res = st.SEM.from_formula(case["formula"], data, st.weights.KNN(6), case_weights="v").fit()
    close([*res.params, res.llf], [*expected["params"].values(), expected["loglik"]], 1e-6)


def test_least_squares_is_statsmodels_wls():
    data, _ = weighted_data(0, 40)
    res = st.OLS.from_formula("y ~ x1 + x2 + offset(o)", data, case_weights="v").fit()
    peer = smf.wls("I(y - o) ~ x1 + x2", data, weights=data["v"]).fit()
    close([*res.params, res.llf, res.pseudo_r_squared], [*peer.params, peer.llf, peer.rsquared])
    close(res.bse, peer.bse * np.sqrt(37 / 40))
    close(res.resid, peer.resid)
    close(res.residuals("pearson"), peer.wresid / np.sqrt(res.scale))


@pytest.mark.parametrize(("model", "missing"), [("GNS", 3), ("SAR", 0), ("SEM", 3), ("SLX", 0), ("OLS", 0)])
def test_every_predictor_and_its_error(both_paths, model, missing):
    data, links = weighted_data(1, 22, missing)
    fixed = {"GNS": {"rho": 0.5, "lambda": -0.4}, "SAR": {"rho": 0.6}, "SEM": {"lambda": 0.6}}.get(model)
    res = getattr(st, model).from_formula(FORMULA, data[:17], labelled(links), fixed=fixed, **BOTH).fit()
    y = data["y"].where(data.index < 17).to_numpy()
    for name in oracle.NAMES:
        found = res.augment(data, name, se_fit=True, parameter_uncertainty=False)[[".fitted", ".se_fit"]]
        close(found.T, dense_like(res, links, data).predict(name, y, 17, range(22)))


@pytest.mark.parametrize("missing", [0, 4])
def test_the_likelihood_its_maximum_and_both_informations(missing):
    data, links = weighted_data(2, 50, missing)
    model = st.SAC.from_formula(FORMULA, data, links, **BOTH)
    res = model.fit(cov_type="observed")
    y = data["y"].to_numpy()
    seen = ~np.isnan(y)

    def at(values):
        return replace(dense_like(res, links, data), beta=values[:3], rho=values[3], lam=values[4], sigma2=values[5])

    estimates = np.r_[res.params, res.scale]
    close(res.llf, at(estimates).loglik(y))
    assert oracle.is_maximum(
        lambda values: at(np.array([*values.values()])).loglik(y), dict(enumerate(estimates)), 1e-3
    )
    hessian = approx_hess3(estimates, lambda values: at(values).loglik(y))
    close(res.cov_params(), np.linalg.inv(-hessian)[:5, :5], 1e-4)

    ends = [(at(estimates + step), at(estimates - step)) for step in 1e-5 * np.eye(6)]
    precision = np.linalg.inv(at(estimates).sigma[np.ix_(seen, seen)])
    means = np.array([(up.mu - down.mu)[seen] / 2e-5 for up, down in ends])
    sigmas = np.array([precision @ (up.sigma - down.sigma)[np.ix_(seen, seen)] / 2e-5 for up, down in ends])
    information = means @ precision @ means.T + np.einsum("aij,bji->ab", sigmas, sigmas) / 2
    close(model.fit().cov_params(), np.linalg.inv(information)[:5, :5], 1e-5)


@pytest.mark.parametrize("method", ["ml", "gmm", "bayes"])
def test_weights_are_the_model_of_the_scaled_rows(method):
    """With S the roots of the weights, Sy follows the unweighted model on SX and SWS⁻¹."""
    rng = np.random.default_rng(3)
    links = delaunay(rng, 80)[1].toarray()
    data = sac_data(rng, links, 0.4, 0.3).assign(v=rng.lognormal(0, 0.5, 80))
    s = np.sqrt(data["v"].to_numpy())
    similar = s[:, None] * oracle.standardize(links, "row") / s
    options = {"seed": 0, "draws": 400} if method == "bayes" else {}
    res = st.SAC.from_formula(FORMULA, data, links, case_weights="v").fit(method, **options)
    scaled = data.assign(one=1.0).mul(s, axis=0)
    peer = st.SAC.from_formula("y ~ 0 + one + x1 + x2", scaled, similar, standardize=None).fit(method, **options)
    close([res.params, res.bse], [peer.params, peer.bse], 0.1 if method == "bayes" else 1e-5)
    if method != "bayes":
        close(res.specification_tests()["statistic"], peer.specification_tests()["statistic"], 1e-4)


@pytest.mark.parametrize("method", ["ml", "gmm", "bayes"])
def test_an_offset_is_a_coefficient_held_at_one(method):
    data, links = weighted_data(4, 60)
    options = {"seed": 0, "draws": 200} if method == "bayes" else {}
    plain = st.SAR.from_formula(FORMULA, data[:55], labelled(links)).fit(method, **options)
    shifted = st.SAR.from_formula(FORMULA, data[:55], labelled(links), offset="2 * x1").fit(method, **options)
    close(shifted.params + [0, 2, 0, 0], plain.params, 1e-5)
    columns = [".fitted", ".se_fit"]
    close(shifted.augment(data, se_fit=True)[columns], plain.augment(data, se_fit=True)[columns], 1e-5)
    close(shifted.loocv(), plain.loocv(), 1e-5)
    changed = data[:5].assign(x1=data["x1"] + 1)
    close(shifted.scenario(changed).iloc[:, -6:], plain.scenario(changed).iloc[:, -6:], 1e-4)


def test_a_changed_offset_is_a_scenario():
    data, links = weighted_data(5, 40)
    res = st.SAR.from_formula(FORMULA, data, links, **BOTH).fit()
    multiplier = np.linalg.inv(np.eye(40) - res.params["rho"] * oracle.standardize(links, "row"))
    out = res.scenario(data[:1].assign(o=data["o"] + 1))
    close(out[".change"], multiplier[:, 0])
    close(out[".direct"][0], multiplier[0, 0])
    with pytest.raises(st.InputError, match="changes the covariates"):
        res.predict(data.assign(o=0.0), "BP")


def test_leave_one_out_and_simulation():
    data, links = weighted_data(6, 30)
    res = st.SAC.from_formula(FORMULA, data, links, **BOTH).fit()
    columns = [".fitted"]
    close(
        res.cross_validate().predictions[columns], res.cross_validate(np.arange(30), refit=False).predictions[columns]
    )
    draws = res.simulate(20_000, seed=0).to_numpy()
    dense = dense_like(res, links, data)
    deviations = np.sqrt(np.diag(dense.sigma))
    close((draws.mean(axis=1) - dense.mu) / deviations, np.zeros(30), 0.03)
    close(draws.std(axis=1) / deviations, np.ones(30), 0.03)


def test_new_rows_without_a_weight_get_one_and_are_told_if_that_is_odd():
    data = areas()
    res = st.SEM.from_formula("y ~ x", data[:55], case_weights="people").fit()
    found, message = said(lambda: res.augment(data[55:].drop(columns="people"), se_fit=True))
    assert "no case weight for 5 rows" in message and "'people'" in message
    close(found[".se_fit"], res.augment(data[55:].assign(people=1), se_fit=True)[".se_fit"])
    found, message = said(lambda: res.augment(data[:5].drop(columns="people"), se_fit=True))
    close(found[".se_fit"], res.augment(se_fit=True)[".se_fit"][:5])
    assert not message


@pytest.mark.parametrize("model", [st.SAR, st.PointLM, st.ArealLM])
@pytest.mark.parametrize(
    ("value", "message"), [(0, "0 or less"), (-1, "0 or less"), (np.nan, "no value for"), (np.inf, "infinite")]
)
def test_impossible_weights_name_their_rows(model, value, message):
    weights = np.where(np.arange(60) == 7, value, 1.5)
    with pytest.raises(st.InputError, match=rf"{message}.* in 1 row (of the data )?\(7\)"):
        model.from_formula("y ~ x", areas(), case_weights=weights)


def test_fits_with_other_weights_are_not_nested():
    small = st.OLS.from_formula("y ~ x", areas()).fit()
    with pytest.raises(st.InputError, match="case weights"):
        st.anova(small, st.SAR.from_formula("y ~ x", areas(), case_weights="people").fit())


# Panels.

ENTITIES = 14
PANEL = {"entity": "id", "time": "year"}


def panel_data(periods, missing):
    rng = np.random.default_rng(7)
    links = delaunay(rng, ENTITIES)[1].toarray()
    effects = 2 * rng.normal(size=ENTITIES)
    years = [sac_data(rng, links, 0.4, 0.3).assign(id=range(ENTITIES), year=year) for year in range(periods)]
    data = pd.concat(years, ignore_index=True)
    data = data.assign(v=rng.lognormal(0, 0.8, len(data)), o=rng.normal(size=len(data)))
    data["y"] += data["o"] + effects[data["id"]]
    data.loc[rng.choice(4 * ENTITIES, missing, replace=False), "y"] = np.nan
    return data, links


def dense_panel(data, links, effects, theta):
    """The rows' mean and covariance, and the dummies of any fixed effects."""
    periods = data["year"].nunique()
    w = oracle.standardize(links, "row")
    lag, error = (
        np.kron(np.eye(periods), np.linalg.inv(np.eye(ENTITIES) - theta[name] * w)) for name in ("rho", "lambda")
    )
    entities = np.kron(np.ones((periods, 1)), np.eye(ENTITIES))
    times = np.kron(np.eye(periods), np.ones((ENTITIES, 1)))
    errors = error / data["v"].to_numpy() @ error.T + theta.get("ratio", 0) * entities @ entities.T
    trend = theta.get("Intercept", 0) + theta["x1"] * data["x1"] + theta["x2"] * data["x2"] + data["o"]
    dummies = {"individual": entities, "time": times, "twoways": np.c_[entities, times[:, 1:]], "random": times[:, :0]}
    return lag @ trend.to_numpy(), theta["sigma2"] * lag @ errors @ lag.T, dummies[effects]


def panel_estimates(res):
    return dict(res.params) | {"sigma2": res.scale} | dict(res.tidy("randcov")[["term", "estimate"]].to_numpy())


@pytest.mark.parametrize("missing", [0, 5])
@pytest.mark.parametrize("effects", ["individual", "time", "twoways", "random"])
def test_a_panel_has_the_likelihood_of_its_contrasts(effects, missing):
    data, links = panel_data(4, missing)
    res = st.SAC.from_formula(FORMULA, data, links, effects=effects, **PANEL, **BOTH).fit()
    seen = data["y"].notna().to_numpy()

    def llf(theta):
        mean, sigma, dummies = dense_panel(data, links, effects, theta)
        contrasts = null_space(dummies[seen].T) if dummies.size else np.eye(seen.sum())
        density = multivariate_normal(cov=contrasts.T @ sigma[np.ix_(seen, seen)] @ contrasts)
        volume = np.linalg.slogdet(dummies.T @ dummies)[1] - np.linalg.slogdet(dummies[seen].T @ dummies[seen])[1]
        return density.logpdf(contrasts.T @ (data["y"].to_numpy() - mean)[seen]) + volume / 2

    close(res.llf, llf(panel_estimates(res)))
    assert oracle.is_maximum(llf, panel_estimates(res), 2e-3)


@pytest.mark.parametrize("effects", ["individual", "random"])
def test_a_panel_predicts_as_dense_algebra_does(effects):
    data, links = panel_data(6, 0)
    is_new = (data["year"] >= 4).to_numpy()
    res = st.SAC.from_formula(FORMULA, data[~is_new], links, effects=effects, **PANEL, **BOTH).fit()
    mean, sigma, dummies = dense_panel(data, links, effects, panel_estimates(res))
    y = data["y"].where(~is_new).to_numpy() - mean
    predicted, errors = oracle.kriging(sigma, dummies, y)
    found = res.augment(data[is_new], se_fit=True, parameter_uncertainty=False)
    close(found[".fitted"], (mean + predicted)[is_new])
    close(found[".se_fit"], np.sqrt(np.diag(errors)[is_new]))

    predicted, errors = oracle.kriging(sigma, dummies, np.where(np.arange(len(y)) == 17, np.nan, y))
    found = res.augment(predictor="KP3", se_fit=True, parameter_uncertainty=False).loc[17]
    close(found[[".fitted", ".se_fit"]], [mean[17] + predicted[17], np.sqrt(errors[17, 17])])


def test_a_weighted_two_way_panel_is_least_squares_with_dummies():
    data, _ = panel_data(4, 0)
    res = st.OLS.from_formula(FORMULA, data, effects="twoways", **PANEL, **BOTH).fit()
    peer = smf.wls("I(y - o) ~ x1 + x2 + C(id) + C(year)", data, weights=data["v"]).fit()
    close([res.params, res.resid[:2]], [peer.params[-2:], peer.resid[:2]])
    close(res.augment()[".hat"], (peer.model.wexog * np.linalg.pinv(peer.model.wexog).T).sum(axis=1))
    effects = res.entity_effects[data["id"]].to_numpy() + res.period_effects[data["year"]].to_numpy()
    close(effects + data[["x1", "x2"]] @ res.params, peer.fittedvalues)


def test_unknown_weights_of_missing_responses_do_not_tie_the_fit_to_a_unit():
    data = areas()
    data.loc[::6, ["y", "people"]] = np.nan
    fits = [
        said(lambda v=v: st.SAR.from_formula("y ~ x", data, case_weights=v).fit()) for v in ("people", "people / 500")
    ]
    (large, message), (small, _) = fits
    assert "take the median one" in message
    close([large.params, large.bse], [small.params, small.bse], 1e-6)
    close(
        large.augment(large.newdata, se_fit=True)[".se_fit"], small.augment(small.newdata, se_fit=True)[".se_fit"], 1e-6
    )


def test_a_panel_without_spatial_terms_has_only_the_test_of_its_effects():
    res = st.OLS.from_formula(FORMULA, panel_data(4, 0)[0], effects="time", **PANEL).fit()
    assert res.specification_tests()["test"].tolist() == ["lm_effects"]


def test_an_argument_of_another_model_gets_a_pointer():
    with pytest.raises(st.InputTypeError, match="case_weights="):
        st.SEM.from_formula("y ~ x", areas(), weights="people")
