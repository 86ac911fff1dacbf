"""Every public member on every kind of fit gives a value that checks out, or a SpregTidyError that says why not."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from kinds import KINDS, SIZE, each, fitted, new_rows
from scipy import stats
from support import close, subclasses

import spreg_tidy as st

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")
EVERY = set(KINDS)
PANELS = {"fixed panel", "random panel", "weighted panel", "dynamic panel", "unbalanced panel", "moments panel"}
ECONOMETRIC = {"least squares", "lag", "error", "general", "moments", "robust moments", "bayes lag", "weighted lag"}
ECONOMETRIC |= PANELS | {"spatial HAC"}
POINTS = {"points", "small sample", "semivariogram", "vecchia", "local index", "robust", "point proportions"}
POINTS |= {"slopes", "nested counts", "weighted points", "gamma"}
GENERALISED = {"areal counts", "point proportions", "nested counts", "bayes counts", "censored", "counts by period"}
CONTINUOUS = {"gamma", "inverse Gaussian", "beta", "tweedie"}
GENERALISED |= CONTINUOUS
SURVEYS = {"weighted points", "small areas"}
BAYES = {"bayes lag", "bayes areas", "bayes counts"}
LIKELIHOOD = EVERY - BAYES - {"moments", "robust moments", "semivariogram", "robust", "moments panel"}
BY_WALD = {"moments", "robust moments", "moments panel", "dynamic panel", "spatial HAC"}
CHECKS = {}


def check(members, kinds=EVERY, refusal=None):
    """Register a check of these members. Fits outside `kinds` must refuse it with a message that matches `refusal`."""

    def register(function):
        CHECKS[function.__name__] = (function, members.split(), kinds, refusal)
        return function

    return register


def response(res):
    return res.data[res.model.endog_names][first_period(res) :]


def first_period(res):
    """The number of rows that only supply a dynamic panel's lags."""
    return SIZE if "tau" in res.params else 0


@check("params bse tvalues pvalues cov_params conf_int tidy")
def estimates(res, kind):
    table = res.tidy(conf_int=True)
    close(table["estimate"], res.params)
    close(res.bse, np.sqrt(np.diag(res.cov_params())))
    close(res.conf_int(), table[["conf_low", "conf_high"]])
    assert abs(res.params["x"] - (0.4 if kind in GENERALISED else 1)) < 4 * res.bse["x"]
    if kind not in BAYES:
        reference = stats.t(table["df"][1]) if "df" in table else stats.norm
        close(res.conf_int()[1]["x"], res.params["x"] + reference.ppf(0.975) * res.bse["x"])
        close(np.log(res.pvalues["x"]), np.log(2) + reference.logsf(res.tvalues["x"]))
    for effects in ("spcov", "randcov"):
        assert np.isfinite(res.tidy(effects)["estimate"].to_numpy(float)).all()


@check("glance llf aic aicc bic nobs method converged scale deviance pseudo_r_squared pseudo_r_squared_adj")
def statistics(res, kind):
    row = res.glance().iloc[0]
    size = row["npar"] + (row["p"] if res.method != "reml" else 0)
    close([res.aic, res.bic], -2 * res.llf + size * np.array([2, np.log(res.nobs)]))
    close(row[["loglik", "aicc", "sigma2", "deviance"]], [res.llf, res.aicc, res.scale, res.deviance])
    assert np.isfinite(res.llf) == (kind in LIKELIHOOD) and row["converged"] == res.converged
    assert res.pseudo_r_squared_adj < res.pseudo_r_squared < 1 and res.nobs == len(response(res))
    close(st.glances(a=res)["aicc"], [res.aicc])


@check("summary data covariates newdata")
def description(res, kind):
    for text in (str(res.summary()), res.summary().as_html(), res.summary().as_latex()):
        assert type(res.model).__name__ in text and f"{res.params['x']:.4f}" in text
    assert res.covariates == ["x", "z"] and len(res.newdata) == response(res).isna().sum()


@check("anova wald_test")
def wald(res, kind):
    expected = (res.params["x"] / res.bse["x"]) ** 2
    close(res.anova().set_index("term")["statistic"]["x"], expected)
    close(res.wald_test("x = 0").statistic, expected)


@check(
    "",
    ECONOMETRIC - BAYES,
    "no likelihood|method='ml'",
)
def nested_fits(res, kind):
    smaller = fitted(kind, "x")
    expected = res.tvalues["z"] ** 2 if kind in BY_WALD else 2 * (res.llf - smaller.llf)
    if kind in BY_WALD and "W_z" in res.params:
        expected = res.wald_test("z = 0, W_z = 0").statistic
    close(st.anova(smaller, res)["statistic"], [expected])


@check("resid fittedvalues residuals augment")
def residuals(res, kind):
    table = res.augment()
    close(res.residuals("response"), res.resid)
    close(res.residuals("standardized"), table[".std_resid"])
    assert 0.3 < res.residuals("pearson").std() < 3 and table[".hat"].between(0, 1).all()
    if kind not in GENERALISED:
        close(res.fittedvalues + res.resid, response(res))


@check("predict get_prediction rows")
def predictions(res, kind):
    new = new_rows(kind)
    table = res.augment(new, se_fit=True, interval="prediction", scale="response")
    frame = res.get_prediction(new, scale="response").summary_frame()
    close(res.predict(new, scale="response"), table[".fitted"])
    close(frame[["obs_ci_lower", "obs_ci_upper"]], table[[".lower", ".upper"]])
    close(frame["mean"], res.predict(new, "TC", scale="response"))
    assert ((new[res.model.endog_names] - table[".fitted"]).abs() / table[".se_fit"]).median() < 2
    assert (res.rows(new)["position"] == -1).all() and (res.rows()["position"] == np.arange(len(res.data))).all()


@check("")
def every_predictor(res, kind):
    """No predictor has a smaller error than the best one, under the model that gives those errors."""
    new = new_rows(kind)[: None if kind in PANELS else 1]
    errors = {
        name: res.augment(new, name, se_fit=True, parameter_uncertainty=False)[".se_fit"]
        for name in st.predictors.available(res)
    }
    allowance = 0.9 if kind in ("vecchia", "nested counts", "robust", "weighted points") else 1 - 1e-6
    assert all((error >= allowance * errors["BP"]).all() for error in errors.values())


@check("augment_loo notes weights_matrix")
def rows_left_out(res, kind):
    is_scored = res.data[res.model.endog_names].notna() & (np.arange(len(res.data)) >= first_period(res))
    errors = res.data[res.model.endog_names] - res.augment_loo(scale="response")[".fitted"]
    close(np.mean(errors[is_scored] ** 2), res.loocv())
    assert set(res.notes) <= set(res.summary().notes)
    w = res.weights_matrix()
    assert w is None if kind in POINTS else w is None or np.allclose(w.sum(axis=1)[is_scored], 1)


@check("cells", POINTS, "points|PointLM")
def raster_cells(res, kind):
    raster = res.grid(5000)
    flat = raster.assign(dict.fromkeys(("z", "people", "day"), raster["inside"] * 1.0)).rename(x="lon", y="lat")
    cells = res.cells(flat.assign(x=flat["inside"] * 2.0))
    assert len(cells) == raster["inside"].size and (cells["x"] == 2).all()


@check("learners", set(), "learner=")
def learners(res, kind):
    """tests/test_learner.py has the fits that give this and the next."""
    return res.learners


@check("learner_columns", set(), "learner=")
def learner_columns(res, kind):
    return res.learner_columns


@check("prediction_weights")
def weights(res, kind):
    row = first_period(res)
    found = res.prediction_weights(row, predictor="KP3")
    assert abs(found.iloc[row]) < 1e-12 and (found.any() or kind in ("least squares", "spatial HAC"))
    if kind not in PANELS | GENERALISED | BAYES | {"robust"}:  # where a prediction is linear in the responses
        surprise = response(res) - res.predict(predictor="TC")
        close(found @ surprise, (res.predict(predictor="KP3") - res.predict(predictor="TC")).iloc[0])
    assert not res.prediction_weights(row, predictor="TC").any()


@check("posterior_predict simulate")
def draws(res, kind):
    new = new_rows(kind)
    table = res.augment(new, se_fit=True, scale="response")
    sample = res.posterior_predict(new, draws=200, seed=0)
    assert (np.abs(sample.mean(axis=0) - table[".fitted"]) < 0.6 * table[".se_fit"]).all()
    assert np.abs(np.log(sample.std(axis=0) / table[".se_fit"])).max() < 0.35
    assert response(res).corr(res.simulate(200, seed=0).mean(axis=1)) > 0.5


@check("aggregate")
def totals(res, kind):
    new = new_rows(kind)[: None if kind in PANELS else 3]
    rows = res.augment(new, se_fit=True, threshold=1.0)
    alone = res.aggregate(new, np.arange(len(new)), threshold=1.0)
    close(alone[[".fitted", ".se_fit", ".exceedance"]], rows[[".fitted", ".se_fit", ".exceedance"]], 1e-6)
    total = res.aggregate(new, how="sum", scale="response", seed=0, draws=400).iloc[0]
    sample = res.posterior_predict(new, draws=400, seed=1).sum(axis=1)
    assert abs(total[".fitted"] - sample.mean()) < 0.3 * sample.std()
    assert abs(np.log(total[".se_fit"] / sample.std())) < 0.3
    known = res.aggregate(scale="response").iloc[0]
    if kind in SURVEYS:
        close(known[".fitted"], res.smoothed()[".fitted"].mean())
    elif kind == "censored":
        assert response(res).fillna(0).mean() < known[".fitted"] < response(res).fillna(3).mean()
    else:
        close(known[[".fitted", ".se_fit"]], [res.data[res.model.endog_names].mean(), 0])


@check("scenario")
def scenarios(res, kind):
    # These two have z in their offset too, which a scenario counts and impacts do not.
    name = "x" if kind in ("weighted lag", "weighted panel") else "z"
    if kind == "dynamic panel":  # only in its first period has nothing been carried over
        change = res.scenario(res.data.assign(z=res.data["z"] + 1))[".change"]
        close(change[SIZE : 2 * SIZE].mean(), res.impacts()["estimate"][5])
        return
    rows = res.scenario(res.data.assign(**{name: res.data[name] + 1}))
    total = res.scenario(res.data[[name]] + 1, by=np.zeros(res.nobs)).iloc[0] / res.nobs
    impacts = res.impacts().set_index(["term", "effect"]).loc[name]
    close(rows[".change"].mean(), total[".change"])
    close(total[[".direct", ".spillover", ".change"]], impacts["estimate"], 0.02 if kind in BAYES else 1e-6)
    limits = impacts.loc["total", ["std_error", "conf_low", "conf_high"]]
    close(total[[".se", ".lower", ".upper"]], limits, 0.02 if kind in BAYES else 1e-5)


@check("grid", POINTS, "point")
def rasters(res, kind):
    grid = res.grid(5000)
    assert grid["x"].min() - 2500 <= res.data.centroid.x.min() and grid.rio.crs == res.data.crs


@check("impacts")
def impacts(res, kind):
    average = res.impacts().set_index(["term", "effect"])["estimate"]["x"]
    units = res.impacts(per_unit=True).query("term == 'x'")
    close(average["direct"] + average["indirect"], average["total"])
    close(units[average.index].mean(), average, 1e-6)
    close(res.tidy("impacts")["estimate"], res.impacts()["estimate"])


@check("marginal_effect")
def marginal_effect(res, kind):
    line = res.marginal_effect("x", [0.0, 1.0], scale="link")[".fitted"]
    table = res.impacts(horizon="long" if kind == "dynamic panel" else None)
    close(line[1] - line[0], table.set_index(["term", "effect"])["estimate"]["x", "total"], 1e-3)


@check("loocv cross_validate")
def validation(res, kind):
    left_out = res.cross_validate()
    if kind not in GENERALISED:
        close(res.loocv(), left_out.summary()["rmse"].iloc[0] ** 2)
    assert 0 < res.loocv() < response(res).var()
    if kind == "dynamic panel":  # test_dynamic.py has its refusal
        return
    folded = st.compare(res, folds=np.arange(res.nobs) % 7 < 3, refit=False)
    assert folded["n"][0] == response(res).count() and folded["rmse"][0] < 1.1 * response(res).std()


@check("profile_intervals", LIKELIHOOD - BY_WALD, "no likelihood to profile|profile would mislead")
def profile(res, kind):
    names = res.tidy("spcov")["term"]
    name = next((name for name in ("rho", "lambda", "de") if name in set(names)), [])
    for row in res.profile_intervals(name).itertuples():
        assert row.conf_low < row.estimate < row.conf_high


@check("specification_tests", ECONOMETRIC, "concern the econometric models")
def specification(res, kind):
    table = res.specification_tests().set_index("test")
    assert table["p_value"].dropna().between(0, 1).all()
    for name in {"rho", "lambda"} & set(res.params.index):
        close(table["statistic"][f"wald_{name}"], (res.params[name] / res.bse[name]) ** 2)


@check("plot")
def plots(res, kind):
    points = max(res.plot("residuals").lines, key=lambda line: len(line.get_ydata()))
    close(points.get_ydata(), res.augment()[".resid"])
    with pytest.raises(st.SpregTidyError, match="'qq'") as refusal:
        res.plot("no such plot")
    for name in str(refusal.value).split("Use one of ")[1].strip(".").replace("'", "").split(", "):
        assert res.plot(name, ax=plt.gca()).has_data()
    plt.close("all")


@check("save")
def saving(res, kind):
    with pytest.raises(st.SpregTidyError, match="file name"):
        res.save(3)  # test_invariance.py checks the file of each kind


@check("posterior_draws waic psis_loo to_arviz", BAYES, "no posterior draws")
def posterior(res, kind):
    close(res.posterior_draws()[res.params.index].mean(), res.params)
    close(res.waic()["elpd"], res.psis_loo()["elpd"], 0.1)
    close(res.to_arviz(False).posterior["x"].mean(), res.params["x"])


@check("spcov randcov varcomp components random_effects covmatrix", EVERY - ECONOMETRIC, "models for points and areas")
def covariance(res, kind):
    close(res.spcov, res.tidy("spcov")["estimate"][: len(res.spcov)])
    close(res.varcomp()["proportion"].sum(), 1)
    assert set(res.random_effects()["term"]) == set(res.randcov.index)
    assert np.linalg.eigvalsh(res.covmatrix()).min() > 0
    if kind not in ("robust", "bayes counts"):
        close(res.components().sum(axis=1), res.fitted_link if kind in GENERALISED else response(res), 1e-6)


@check("semivariogram covariance_curve", POINTS, "point")
def curves(res, kind):
    table = res.semivariogram().dropna()
    if kind == "slopes":  # each pair has its own covariate, and the curve is for a typical one
        table = table.query("time_lag == 0 and np > 10")
    close(
        table[".fitted"],
        res.covariance_curve(table["dist"])["gamma"],
        0.1 if kind in ("slopes", "weighted points") else 1e-8,
    )


@check("effective_range", POINTS, "point")
def reach(res, kind):
    for row in res.effective_range(0.2).query("term == 'total' and along == 'space'").itertuples():
        at_zero, at_reach = res.covariance_curve([0, row.effective_range])["covariance"]
        close(at_reach / at_zero, 0.2)


@check("coefficients", {"slopes"}, "no slope that varies|models for points")
def slopes(res, kind):
    slope = res.coefficients()
    close((slope["estimate"] - res.params["x"]) * res.data["x"], res.components()["c2.de"])
    close(slope["conf_high"] - slope["estimate"], stats.norm.ppf(0.975) * slope["std_error"])


@check("dispersion fitted_link", GENERALISED, "generalised models")
def families(res, kind):
    assert (res.dispersion == 1) == (kind not in CONTINUOUS) and np.isfinite(res.fitted_link).all()


@check("smoothed", GENERALISED | SURVEYS, "known_variance=|models for points and areas")
def smoothing(res, kind):
    if kind in GENERALISED:
        expected = res.smoothed(offset=True)[".fitted"]
        close(expected.where(response(res).notna()), response(res) - res.resid, 1e-2)
    else:
        close(res.smoothed()[".fitted"], response(res) - res.components()["sampling"])


@check("power", {"tweedie"}, "tweedie")
def tweedie_power(res, kind):
    assert 1 < res.power < 2 and res.power == res.tidy("spcov")["estimate"].iloc[-1]


@check("entity_effects period_effects", PANELS, "panels")
def panel_effects(res, kind):
    assert not res.period_effects.any()
    left = (response(res) - res.params["x"] * res.data["x"]).groupby(res.data["area"]).mean()
    assert np.corrcoef(res.entity_effects, left)[0, 1] > 0.6


@check("largest_root", {"dynamic panel"}, "dynamic panels")
def stability(res, kind):
    assert 1 > res.largest_root >= abs(res.params["tau"])


@check("robustness_weights", {"robust"}, "tuning=")
def robustness(res, kind):
    close(res.robustness_weights, res.augment()[".robustness_weight"])


@check("objective", EVERY - ECONOMETRIC - GENERALISED, "PointLM and ArealLM")
def objective(res, kind):
    if kind == "semivariogram":
        assert res.objective > 0
    else:
        close(res.objective, -2 * res.llf)


@check("cov_type", ECONOMETRIC, "econometric")
def cov_type(res, kind):
    expected = {"dynamic panel": "cluster", "spatial HAC": "hac", "moments panel": "nonrobust"}
    expected |= {"moments": "nonrobust", "robust moments": "robust", "bayes lag": "posterior"}
    assert res.cov_type == expected.get(kind, "observed" if kind in PANELS else "expected")


@pytest.mark.parametrize("name", CHECKS)
@pytest.mark.parametrize("kind", each(KINDS))
def test_a_value_or_a_reason(kind, name):
    function, members, kinds, refusal = CHECKS[name]
    res = fitted(kind)
    if kind in kinds:
        function(res, kind)
        return
    with pytest.raises(st.SpregTidyError, match=refusal):
        function(res, kind)
    for member in set(members) - {"marginal_effect", "grid", "cells"}:
        with pytest.raises(st.SpregTidyError, match=refusal):
            getattr(res, member)()


def test_the_contract_covers_every_public_member():
    public = {name for results in subclasses(st.Results) for name in dir(results) if not name.startswith("_")}
    assert public == {member for _, members, _, _ in CHECKS.values() for member in members}


def test_hasattr_tells_the_kinds_apart():
    assert not hasattr(fitted("lag"), "spcov") and not hasattr(fitted("lag").model, "params")
    with pytest.raises(st.SpregTidyError, match="come from .fit"):
        _ = fitted("lag").model.params
