"""The Laplace likelihood at its true maximum, and what is derived from it."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.formula.api as smf
from kinds import areas
from scipy import optimize, stats
from scipy.special import expit
from statsmodels.tools.numdiff import approx_hess
from support import cases, close, delaunay, need, reference_data, said

import spreg_tidy as st

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.BoundaryWarning")
EXPOSURE = {"offset": "log(people)"}


@pytest.mark.parametrize(
    "case", cases("survey.json", lambda case: case.get("family") in ("poisson", "binomial", "nbinomial"))
)
def test_glmmtmb(case):
    expected = need(case)["expected"]
    options = {"trials": "trials"} if case["family"] == "binomial" else {}
    data = reference_data("survey.csv")
    model = st.PointGLM.from_formula(
        case["formula"], data, family=case["family"], coords=["east", "north"], fixed={"ie": 0}, **options
    )
    res = model.fit("ml")
    close([*res.params, *res.bse], [*expected["params"].values(), *expected["bse"].values()], 2e-3)
    close(
        [res.spcov["de"], res.spcov["range"], res.dispersion],
        [expected["de"], expected["range"], expected.get("dispersion", 1)],
        2e-3,
    )
    assert res.llf == pytest.approx(expected["loglik"], abs=5e-3)


def test_lme4():
    data = reference_data("grouseticks.csv")
    chain = sp.diags_array([np.ones(len(data) - 1)] * 2, offsets=[1, -1])
    res = st.ArealGLM.from_formula("TICKS ~ C(YEAR) + cHEIGHT + (1 | BROOD)", data, chain, cov="none").fit("ml")
    close([*res.params, *res.randcov], [0.509176, 1.135903, -1.001123, -0.023866, 0.901915], 2e-4)
    assert res.llf == pytest.approx(-989.0377, abs=1e-4)


@pytest.mark.parametrize("model", [st.PointGLM, st.ArealGLM])
def test_without_effects_it_is_statsmodels_poisson(model):
    res = model.from_formula("cases ~ x + z", areas(), cov="none", **EXPOSURE).fit("ml")
    peer = smf.poisson("cases ~ x + z", areas(), exposure=areas()["people"]).fit(disp=0)
    close([res.llf, res.aic, *res.params, *res.bse], [peer.llf, peer.aic, *peer.params, *peer.bse], 1e-7)


@pytest.mark.parametrize("family", ["poisson", "binomial", "nbinomial"])
@pytest.mark.parametrize("model", [st.PointGLM, st.ArealGLM])
def test_the_coefficients_maximise_the_dense_likelihood(model, family, monkeypatch):
    monkeypatch.setattr("spreg_tidy.fields.noisy.SMALL", 0 if family == "poisson" else 250)
    data = areas()[:30].assign(y=lambda d: np.minimum(d["cases"] // 6, 4))
    fixed = {"de": 0.8, "ie": 0.1, "range": 0.6 if model is st.ArealGLM else 4000.0}
    options = {"binomial": {"trials": 4}, "nbinomial": {"fixed": fixed | {"dispersion": 3.0}}}.get(family, {})
    options |= {"w": delaunay(np.random.default_rng(0), 30)[1]} if model is st.ArealGLM else {}
    res = model.from_formula(
        "y ~ x", pd.DataFrame(data) if "w" in options else data, family=family, **{"fixed": fixed} | options
    ).fit("ml")
    sigma = res.covmatrix().to_numpy()
    x = np.c_[np.ones(30), data["x"]]
    y = data["y"].to_numpy()

    def density(w):
        """Each count's log density, and its first two derivatives."""
        if family == "binomial":
            return stats.binom.logpmf(y, 4, expit(w)), y - 4 * expit(w), 4 * expit(w) * expit(-w)
        mean = np.exp(w)
        if family == "poisson":
            return stats.poisson.logpmf(y, mean), y - mean, mean
        return (
            stats.nbinom.logpmf(y, 3, 3 / (3 + mean)),
            3 * (y - mean) / (3 + mean),
            3 * mean * (3 + y) / (3 + mean) ** 2,
        )

    def llf(beta):
        w = optimize.fsolve(lambda w: x @ beta + sigma @ density(w)[1] - w, x @ beta, xtol=1e-12)
        own, slope, curvature = density(w)
        return own.sum() - (slope @ sigma @ slope + np.linalg.slogdet(np.eye(30) + sigma * curvature)[1]) / 2

    beta = res.params.to_numpy()
    close(res.llf, llf(beta))
    close([(llf(beta + step) - llf(beta - step)) / 2e-4 for step in 1e-4 * np.eye(2)], [0, 0], 1e-5)
    close(res.cov_params(), np.linalg.inv(-approx_hess(beta, llf, 1e-3)), 1e-5)
    limit = res.profile_intervals("x")["conf_high"][0]
    profile = -optimize.minimize_scalar(lambda a: -llf(np.array([a, limit])), (-1, 1)).fun
    close(2 * (res.llf - profile), stats.chi2.ppf(0.95, 1), 1e-5)


@pytest.mark.parametrize("cov", ["none", "car"])
def test_leave_one_out_agrees_with_refitting(cov):
    data = areas()[:30]
    res = st.ArealGLM.from_formula("cases ~ x + z", data, cov=cov, **EXPOSURE).fit()
    quick = res.cross_validate().predictions
    refitted = res.cross_validate(np.arange(30), refit=False).predictions
    assert np.sqrt(np.mean((quick[".fitted"] - refitted[".fitted"]) ** 2)) < 0.1 * quick[".se_fit"].mean()
    close(res.loocv() / np.mean((data["cases"] - np.exp(refitted[".fitted"])) ** 2), 1, 0.05)


def test_pseudo_r_squared_is_that_of_the_working_model():
    res = st.ArealGLM.from_formula("cases ~ x", areas(), cov="bym2", **EXPOSURE).fit(coefficients="mode")
    gain = res.tvalues["x"] ** 2
    mean = np.exp(res.fitted_link)
    left = res.fitted_link - res.fittedvalues + (areas()["cases"] - mean) / mean
    deviance = left @ np.linalg.solve(res.covmatrix() + np.diag(1 / mean), left)
    close(res.pseudo_r_squared, gain / (gain + deviance), 1e-6)


def test_smoothed_limits_for_low_counts_come_with_a_warning():
    low, high = (st.ArealGLM.from_formula(f"I({count}) ~ x", areas()).fit() for count in ("cases // 6", "2 * cases"))
    assert "fit('bayes')" in said(low.smoothed, st.SpregTidyWarning)[1]
    assert not said(high.smoothed, st.SpregTidyWarning)[1]
