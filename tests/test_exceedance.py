"""The chance of passing a threshold, and draws of surfaces and expected values."""

import numpy as np
import pytest
from kinds import each, fitted, new_rows
from scipy import stats
from support import close
from test_geostatistical import TRUTH, XY, sites

import spreg_tidy as st
from spreg_tidy.families import Binomial, NegativeBinomial, Poisson

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")


@pytest.mark.parametrize("kind", ["lag", "small sample", "bayes areas", "areal counts", "point proportions"])
@pytest.mark.parametrize("interval", ["prediction", "confidence"])
def test_a_limit_is_exceeded_as_often_as_its_level_says(kind, interval):
    res = fitted(kind)
    options = {"interval": interval, "scale": "response" if interval == "confidence" else "link"}
    limits = res.augment(new_rows(kind), level=0.8, **options).rename(columns={".upper": "limit"})
    found = res.augment(limits, threshold="limit", **options)[".exceedance"]
    close(found, np.full(5, 0.1), 0.04 if "bayes" in kind else 1e-3)


@pytest.mark.parametrize("interval", ["prediction", "confidence"])
def test_a_back_transform_takes_the_threshold_on_the_original_scale(baltimore, interval):
    res = st.PointLM.from_formula("log10(PRICE + 1) ~ AGE", baltimore[:200]).fit()
    options = {"back_transform": True, "interval": interval}
    limits = res.augment(baltimore[200:], **options)[".lgn_upper"]
    close(res.augment(baltimore[200:], threshold=limits[::-1], **options)[".exceedance"], np.full(11, 0.025))
    assert (res.augment(baltimore[200:], threshold=-5, **options)[".exceedance"] == 1).all()


def test_the_families_tails():
    threshold = np.array([-1, 0, 2.5, 3, 9, 12])
    eta = np.full(6, 1.0)
    close(Poisson().survival(threshold, eta), stats.poisson.sf(threshold, np.e))
    close(NegativeBinomial(2.0).survival(threshold, eta), stats.nbinom.sf(threshold, 2, 2 / (2 + np.e)))
    close(Binomial(9.0).survival(threshold, eta), stats.binom.sf(threshold, 9, np.e / (1 + np.e)))


@pytest.mark.parametrize("kind", ["areal counts", "point proportions"])
def test_a_new_count_exceeds_as_often_as_its_draws(kind):
    res = fitted(kind)
    new = new_rows(kind)
    sample = res.posterior_predict(new, draws=20_000, seed=0)
    close(res.augment(new, scale="response", threshold=10)[".exceedance"], (sample > 10).mean(axis=0), 0.012)


@pytest.mark.parametrize("kind", each(["areal counts", "point proportions", "bayes counts"]))
@pytest.mark.parametrize("offset", [False, True])
def test_smoothed_rates(kind, offset):
    res = fitted(kind)
    limits = res.smoothed(0.8, offset)[".lower"]
    close(
        res.smoothed(offset=offset, threshold=limits)[".exceedance"],
        np.full(res.nobs, 0.9),
        0.02 if "bayes" in kind else 1e-8,
    )


@pytest.mark.parametrize("kind", ["lag", "vecchia", "fixed panel", "areal counts", "nested counts"])
def test_draws_of_the_expected_value(kind):
    res = fitted(kind)
    new = new_rows(kind)
    table = res.augment(new, "TC", interval="confidence", se_fit=True, scale="response")
    sample = res.posterior_predict(new, "TC", draws=4000, seed=0, expected=True)
    close(sample.std(axis=0) / table[".se_fit"], np.ones(len(new)), 0.06)
    if "counts" in kind:
        link = res.augment(new, se_fit=True)
        sample = np.log(res.posterior_predict(new, draws=4000, seed=0, expected=True))
        close(sample.std(axis=0) / link[".se_fit"], np.ones(5), 0.05)
        close(sample.mean(axis=0), link[".fitted"], 0.03)


def test_surfaces_under_vecchia_have_the_kriging_covariance(monkeypatch):
    monkeypatch.setattr("spreg_tidy.predictors.draws.DRAW_BUDGET", 1e5)
    data = sites(100)
    sigma = st.PointLM.from_formula("y ~ 0", data, fixed=TRUTH, **XY).fit().covmatrix().to_numpy()
    res = st.PointLM.from_formula("y ~ 0", data[:60], fixed=TRUTH, **XY).fit(approximation="vecchia")
    expected = sigma[60:, 60:] - sigma[60:, :60] @ np.linalg.solve(sigma[:60, :60], sigma[:60, 60:])
    sample = res.posterior_predict(data[60:], draws=40_000, seed=0)
    close(np.cov(sample.T), expected, 0.02)
    close(sample.mean(axis=0), res.predict(data[60:]), 0.02)
