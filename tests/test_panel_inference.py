"""Panels by moments, the Lagrange multiplier tests, regimes, and the typical unit of a panel."""

import linearmodels
import numpy as np
import oracle
import pandas as pd
import pytest
import spreg
import statsmodels.formula.api as smf
from libpysal.graph import Graph
from panels import KEYS, dummies, made_up, off, stacked
from support import close, inner_fit, specification

import spreg_tidy as st

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.IslandWarning", "ignore:The ids of w count")
FORMULA = "y ~ x + z"


def statistics(res):
    return res.specification_tests().set_index("test")["statistic"]


@pytest.mark.parametrize("effects", ["individual", "time", "twoways"])
def test_moments_are_two_stage_least_squares_with_dummies(effects):
    data, links, graph = made_up(0, absent=0.2, lam=0)
    data["outside"] = data["z"] + np.random.default_rng(0).normal(size=len(data))
    model = st.SAR.from_formula(FORMULA, data, graph, effects=effects, case_weights="v", **KEYS)
    res = model.fit("gmm", endogenous="z", instruments="outside")
    w, given = stacked(data, links), data[["x", "outside"]].to_numpy()
    instruments = np.c_[given[:, 1], w @ given, w @ w @ given]
    exogenous = np.c_[dummies(data, effects), data["x"]]
    peer = linearmodels.IV2SLS(data["y"], exogenous, np.c_[data["z"], w @ data["y"]], instruments, weights=data["v"])
    theirs = peer.fit(cov_type="unadjusted")
    free = len(data) - exogenous.shape[1] + 1
    close([res.params, res.bse], [theirs.params[-3:], theirs.std_errors[-3:] * np.sqrt(len(data) / free)])


def test_moments_with_random_effects_are_generalised_two_stage_least_squares():
    data, links, graph = made_up(1, absent=0.2)
    res = st.SAC.from_formula(FORMULA, data, graph, effects="random", **KEYS).fit("gmm")
    theta, w, d = inner_fit(res).estimates.theta, stacked(data, links), dummies(data, "random")
    error = np.linalg.inv(np.eye(len(w)) - theta["lambda"] * w)
    root = np.linalg.cholesky(error @ error.T + theta["ratio"] * d @ d.T)
    x = np.c_[np.ones(len(w)), data[["x", "z"]]]
    y, z, h = (
        np.linalg.solve(root, v) for v in (data["y"], np.c_[x, w @ data["y"]], np.c_[x, w @ x[:, 1:], w @ w @ x[:, 1:]])
    )
    projected = h @ np.linalg.lstsq(h, z, rcond=None)[0]
    close(res.params[:4], np.linalg.lstsq(projected, y, rcond=None)[0])
    close(res.bse[:4], np.sqrt(res.scale * np.diag(np.linalg.inv(projected.T @ projected))))


@pytest.mark.parametrize("effects", ["individual", "twoways", "random"])
def test_moments_recover_the_truth(effects):
    data, _, graph = made_up(2, 400, 4, absent=0.25)
    model = st.SAC.from_formula(FORMULA + " + t" * (effects != "twoways"), data, graph, effects=effects, **KEYS)
    moments, likelihood = model.fit("gmm"), model.fit()
    truth = pd.Series({"x": 1, "z": -0.5, "rho": 0.4, "lambda": 0.3})
    assert ((moments.params - truth) / moments.bse).abs().max() < 3
    for name in ("sigma2", "ratio"):
        close(inner_fit(moments).estimates.theta[name], inner_fit(likelihood).estimates.theta[name], 0.15)


def test_first_stages_and_doubtful_instruments():
    data, links, graph = made_up(8, 60, lam=0)
    rng = np.random.default_rng(0)
    data = data.assign(outside=data["z"] + rng.normal(size=300), noise=rng.normal(size=300), g=data["id"] % 2)
    model = st.OLS.from_formula(FORMULA, data, **KEYS)
    first = smf.ols("z ~ x + outside + C(id)", data).fit()
    shown = model.fit("gmm", endogenous="z", instruments="outside").summary().facts["First-stage F of z"]
    assert shown == f"{first.tvalues['outside'] ** 2:.1f}"
    with pytest.warns(st.DataWarning, match="instruments for z are weak"):
        model.fit("gmm", endogenous="z", instruments="noise")
    with pytest.warns(st.DataWarning, match="instruments 'g' add nothing"):
        model.fit("gmm", endogenous="z", instruments="outside + g")
    with pytest.warns(st.DataWarning, match="'x:z' use an endogenous variable"):
        st.OLS.from_formula("y ~ x * z", data, **KEYS).fit("gmm", endogenous="z", instruments="outside")
    lagged = st.SLX.from_formula("y ~ z", data, graph, **KEYS).fit("gmm", endogenous="z", instruments="outside")
    w, within = stacked(data, links), off(dummies(data, "individual"))
    z, h = (within @ np.c_[data[name], w @ data[name]] for name in ("z", "outside"))
    close(lagged.params, np.linalg.solve(h.T @ z, h.T @ data["y"]))


def test_moments_treat_missing_responses_as_absent():
    data, _, graph = made_up(3, missing=0.1)
    with pytest.warns(st.DataWarning, match="as absent"):
        res = st.SEM.from_formula(FORMULA, data, graph, **KEYS).fit("gmm")
    close(res.params, st.SEM.from_formula(FORMULA, data.dropna(), graph, **KEYS).fit("gmm").params, 1e-6)


def test_koley_and_bera_match_spreg(columbus):
    res = st.OLS.from_formula("CRIME ~ INC + HOVAL", columbus, "queen").fit()
    w = Graph.from_sparse(specification(res).lattice.w.w).to_W()
    peer = spreg.LMtests(spreg.OLS(columbus[["CRIME"]].to_numpy(), columbus[["INC", "HOVAL"]].to_numpy()), w)
    theirs = [peer.lmwx[0], peer.rlmwx[0], peer.rlmdurlag[0], peer.lmspdurbin[0]]
    close(statistics(res)[["lm_wx", "robust_lm_wx", "robust_lm_lag_wx", "lm_durbin"]], theirs)
    partly = st.SLX.from_formula("CRIME ~ INC + HOVAL", columbus, durbin=["INC"]).fit().specification_tests()
    assert partly.set_index("test")["df"]["lm_wx"] == 1
    assert "lm_wx" not in statistics(st.SLX.from_formula("CRIME ~ INC + HOVAL", columbus).fit())


@pytest.mark.parametrize("absent", [0.0, 0.25])
@pytest.mark.parametrize("effects", ["individual", "time", "twoways"])
def test_lagrange_multipliers_within_the_effects(effects, absent):
    data, links, graph = made_up(4, absent=absent)
    found = statistics(st.OLS.from_formula(FORMULA, data, graph, effects=effects, case_weights="v", **KEYS).fit())
    s = np.sqrt(data["v"].to_numpy())[:, None]
    w, d, x, y = (
        s * stacked(data, links) / s.T,
        s * dummies(data, effects),
        s * data[["x", "z"]].to_numpy(),
        s[:, 0] * data["y"].to_numpy(),
    )
    within, beyond = off(d), off(np.c_[d, x])
    e, n = beyond @ y, np.trace(within)
    sigma2 = e @ e / n
    form = within @ (w + w.T) @ within / 2
    form -= np.trace(form) / n * within
    error_score, information = e @ form @ e / sigma2, 2 * np.trace(form @ form)
    lagged = beyond @ w @ (y - e)
    lag = (error_score + e @ lagged / sigma2) ** 2 / (information + lagged @ lagged / sigma2)
    covariates = (e @ e - y @ off(np.c_[d, x, w @ x]) @ y) / sigma2
    close(found[["lm_error", "lm_lag", "lm_wx"]], [error_score**2 / information, lag, covariates])


def test_the_test_of_entity_effects():
    data = made_up(5, absent=0.2)[0]
    e = smf.ols(FORMULA, data).fit().resid
    sizes = data.groupby("id").size()
    share = (e.groupby(data["id"]).sum() ** 2).sum() / (e @ e) - 1
    expected = len(e) ** 2 * share**2 / (2 * (sizes * (sizes - 1)).sum())
    close(statistics(st.OLS.from_formula(FORMULA, data, **KEYS).fit())["lm_effects"], expected)


@pytest.mark.parametrize("effects", ["individual", "twoways", "random"])
def test_the_typical_unit_of_a_panel(effects):
    data, links, graph = made_up(6)
    res = st.SDM.from_formula("y ~ x", data, graph, effects=effects, **KEYS).fit()
    w, (beta, gamma, rho) = stacked(data, links), res.params[-3:]
    x, y = data["x"].to_numpy(), data["y"].to_numpy()
    level = res.params["Intercept"] if effects == "random" else np.mean(y - rho * w @ y - beta * x - gamma * w @ x)
    close(res.marginal_effect("x", [0.0, 2.0])[".fitted"], (level + np.array([0, 2]) * (beta + gamma)) / (1 - rho))


def test_the_error_of_the_typical_unit_includes_that_of_the_average_effect():
    data = made_up(7)[0]
    res = st.OLS.from_formula("y ~ x", data, **KEYS).fit()
    out = res.marginal_effect("x", [data["x"].mean() + 1])
    close(out[".se_fit"], [np.sqrt(res.scale / len(data) + res.bse["x"] ** 2)])
    clustered = res.model.fit(cov_type="cluster")
    close(clustered.marginal_effect("x", [data["x"].mean()])[".se_fit"], [clustered.entity_effects.sem()])


def test_regimes(columbus):
    pooled = st.SAR.from_formula("CRIME ~ INC + HOVAL", columbus)
    apart = st.SAR.from_formula("CRIME ~ 0 + C(EW) + C(EW):(INC + HOVAL)", columbus)
    res = apart.fit()
    close(st.anova(pooled.fit(), res)[["df", "statistic"]], [[3, 2 * (res.llf - pooled.fit().llf)]])
    w = oracle.standardize(specification(res).lattice.w_links.toarray(), "row")
    slopes = (
        np.linalg.inv(np.eye(49) - res.params["rho"] * w)
        * res.params.filter(like="INC").to_numpy()[columbus["EW"].astype(int)]
    )
    table = res.impacts(by="variable").set_index(["term", "effect"])["estimate"]["INC"]
    close(table[["direct", "total"]], [np.trace(slopes) / 49, slopes.sum() / 49], 1e-7)

    options = {"method": "gmm", "cov_type": "robust"}
    robust = apart.fit(**options)
    equal = np.c_[np.kron(np.eye(3), [1, -1]), np.zeros(3)]
    chow = st.anova(robust, pooled.fit(**options))
    close(chow[["df", "statistic"]], [[3, robust.wald_test(equal).statistic]])
    assert "Wald" in chow["note"][0]
    odd = columbus.assign(INC=1e9 * columbus["INC"], HOVAL=1e-7 * columbus["HOVAL"])
    fits = [st.SAR.from_formula(model.formula, odd).fit(**options) for model in (pooled, apart)]
    close(st.anova(*fits)["statistic"], chow["statistic"], 1e-6)
