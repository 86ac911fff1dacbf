import pickle

import numpy as np
import pandas as pd
import pytest
from oracle import Dense
from scipy import stats
from support import close, random_links, sac_data

import spreg_tidy as st

FORMULA = "CRIME ~ INC + HOVAL"


@pytest.fixture
def res(columbus):
    return st.SAC.from_formula(FORMULA, columbus[:44], "queen").fit()


def test_tidy_and_glance(res):
    table = st.tidy(res, conf_int=True, level=0.9)
    assert list(table) == ["term", "estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
    assert list(table["term"]) == ["Intercept", "INC", "HOVAL", "rho", "lambda"]
    close(table["p_value"], 2 * stats.norm.sf(abs(res.params / res.bse)))
    close(table[["conf_low", "conf_high"]].T, stats.norm.interval(0.9, res.params, res.bse))
    close(res.pvalues, table["p_value"])
    close(res.conf_int(0.1), table[["conf_low", "conf_high"]])
    row = res.glance().iloc[0]
    assert " ".join(row.index) == "nobs p npar loglik aic aicc bic deviance pseudo_r_squared sigma2 method converged"
    close(row[:8], [44, 3, 3, res.llf, 12 - 2 * res.llf, res.aic + 84 / 37, 6 * np.log(44) - 2 * res.llf, 44])


def test_glances_sorts_and_warns(columbus, res):
    models = {name: getattr(st, name).from_formula(FORMULA, columbus) for name in ("OLS", "SAR", "SEM")}
    assert list(st.glances(**models)["model"]) == ["SAR", "SEM", "OLS"]
    with pytest.warns(st.SpregTidyWarning, match="responses"):
        st.glances(a=res, b=models["SAR"])


def test_a_model_fits_itself_once(columbus):
    model = st.SAR.from_formula(FORMULA, columbus)
    pd.testing.assert_frame_equal(st.tidy(model), model.fit().tidy(), check_exact=True)
    assert model.tidy.__self__ is model.predict.__self__


def test_augment_keeps_the_frame(columbus, res):
    new = columbus[44:].set_axis(list("abcde"))
    before = new.copy()
    out = st.augment(res, new, "KP2", se_fit=True, interval="prediction")
    pd.testing.assert_frame_equal(out[list(new)], before)
    pd.testing.assert_frame_equal(new, before)
    close(out[".upper"] - out[".fitted"], stats.norm.ppf(0.975) * out[".se_fit"])
    assert set(st.augment(res, new, drop=True)) == {"CRIME", "INC", "HOVAL", "geometry", ".fitted"}
    with pytest.warns(st.DataWarning, match="_old"):
        close(st.augment(res, out)[".fitted_old"], out[".fitted"])
    frame = res.get_prediction(new).summary_frame(0.1)
    close(frame[["obs_ci_lower", "obs_ci_upper"]], res.augment(new, interval="prediction", level=0.9).iloc[:, -2:])
    found = res.get_prediction(new)
    close(
        [found.predicted, found.se_obs, found.predicted_mean, found.se_mean],
        frame[["predicted", "obs_se", "mean", "mean_se"]].T,
    )
    close(frame[["mean", "mean_se"]], res.augment(new, interval="confidence", se_fit=True)[[".fitted", ".se_fit"]])


@pytest.mark.filterwarnings("ignore::spreg_tidy.IslandWarning")
def test_diagnostics_and_simulation():
    rng = np.random.default_rng(0)
    links = random_links(rng, 25, "one-way")
    data = sac_data(rng, links)
    res = st.SAC.from_formula("y ~ x1 + x2", data, links).fit()
    dense, out = Dense.like(res, links, None, data), st.augment(res)
    z = dense.z - dense.lam * dense.m @ dense.z
    hat, innovations = np.diag(z @ np.linalg.pinv(z)), dense.a @ (data["y"] - dense.mu)
    std = innovations / np.sqrt(res.scale * (1 - hat))
    close(out.iloc[:, -5:].T, [data["y"] - innovations, innovations, hat, std**2 * hat / (3 * (1 - hat)), std])
    draws = st.simulate(res, size=20_000, seed=1)
    white = dense.a @ (draws.to_numpy() - dense.mu[:, None]) / np.sqrt(res.scale)
    close(white @ white.T / 20_000, np.eye(25), 0.04)
    pd.testing.assert_frame_equal(res.simulate(2, seed=1), draws.iloc[:, :2])


def test_wald_test(res):
    test = res.wald_test("INC = -1, lambda = 0")
    gap = res.params[["INC", "lambda"]] - [-1, 0]
    statistic = gap @ np.linalg.inv(res.cov_params().loc[gap.index, gap.index]) @ gap
    close([test.statistic, test.pvalue], [statistic, stats.chi2.sf(statistic, 2)])


def test_results_do_not_change(columbus):
    res = st.SAR.from_formula(FORMULA, columbus).fit()
    before = res.predict()
    params = res.params
    params[:] = 0
    columbus["INC"] = 0.0
    with pytest.raises(AttributeError):
        res.llf = 0
    close(res.predict(), before, 0)
    close(pickle.loads(pickle.dumps(res)).predict(predictor="KP2"), res.predict(predictor="KP2"), 1e-12)


def test_text_stays_text(columbus):
    name = "<script>é & $a_b$"
    summary = st.SAR.from_formula(f"CRIME ~ Q('{name}')", columbus.rename(columns={"INC": name})).summary()
    assert name in str(summary)
    assert "<script>" not in summary.as_html() and "&lt;script&gt;é &amp; " in summary._repr_html_()
    assert r"\textless{}script\textgreater{}é \& \$a\_b\$" in summary.as_latex()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.tidy(level=95), "between 0 and 1"),
        (lambda res: res.augment(interval="both"), "'prediction'"),
        (lambda res: res.simulate(0), "whole number"),
        (lambda res: res.wald_test("nope = 0"), "INC"),
        (lambda res: st.tidy(3), "not a spreg_tidy model"),
        (lambda res: res.predict(predictor=3), "not a predictor"),
        (lambda res: res.predict(y_obs=[1, 2]), "one value"),
    ],
)
def test_bad_arguments(res, call, message):
    with pytest.raises(st.SpregTidyError, match=message):
        call(res)


def test_datasets():
    sizes = {name: len(st.datasets.load(name)) for name in st.datasets.available()}
    assert sizes == {"columbus": 49, "baltimore": 211, "sids": 100, "us_income": 48 * 81, "georgia": 159, "tokyo": 262}
    assert st.datasets.load("us_income").iloc[0][["state", "year", "income"]].tolist() == ["Alabama", 1929, 323]
