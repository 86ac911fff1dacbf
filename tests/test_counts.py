"""Generalised models by the Laplace approximation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats
from scipy.sparse.csgraph import connected_components
from support import close, delaunay, random_links

import spreg_tidy as st

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.BoundaryWarning", "ignore::spreg_tidy.IslandWarning")
RATE = {"offset": "log(BIR74)"}


@pytest.fixture
def sids():
    return st.datasets.load("sids")


@pytest.mark.parametrize("family", ["poisson", "binomial", "nbinomial"])
def test_without_effects_it_is_an_ordinary_glm(sids, family):
    options = {"trials": "BIR74"} if family == "binomial" else RATE
    res = st.ArealGLM.from_formula("SID74 ~ NWR74", sids, cov="none", family=family, **options).fit("ml")
    if family == "binomial":
        peer = smf.glm("SID74 + I(BIR74 - SID74) ~ NWR74", sids, family=sm.families.Binomial()).fit()
    else:
        shape = sm.families.Poisson() if family == "poisson" else sm.families.NegativeBinomial(alpha=1 / res.dispersion)
        peer = smf.glm("SID74 ~ NWR74", sids, family=shape, offset=np.log(sids["BIR74"])).fit(method="newton")
    close([*res.params, *res.bse, res.llf, res.deviance], [*peer.params, *peer.bse, peer.llf, peer.deviance], 1e-6)
    close(res.predict(predictor="TC", scale="response"), peer.mu * (sids["BIR74"] if family == "binomial" else 1), 1e-6)


def latent_covariance(cov, links):
    n = len(links)
    if cov == "esf":
        centre = np.eye(n) - 1 / n
        values, vectors = np.linalg.eigh(centre @ links @ centre)
        sigma = (vectors * values * (values > values.max() / 4)) @ vectors.T
        return sigma / np.diag(sigma).mean()
    degree, component = links.sum(axis=1), connected_components(links)[1]
    if cov == "car":
        return np.linalg.inv(np.diag(degree + (degree == 0)) - 0.7 * links)
    sigma = np.linalg.pinv(np.diag(degree) - links, hermitian=True) + np.diag(degree == 0)
    return sigma / np.exp(pd.Series(np.log(np.diag(sigma))).groupby(component).transform("mean").to_numpy())


@pytest.mark.parametrize("cov", ["car", "icar", "bym2", "esf"])
def test_laplace_matches_dense_algebra(both_paths, cov):
    rng = np.random.default_rng(0)
    links = np.zeros((30, 30))  # two components, each with an island
    links[:18, :18], links[18:, 18:] = random_links(rng, 18, "binary"), random_links(rng, 12, "binary")
    data = pd.DataFrame({"x": rng.normal(size=30), "n": rng.integers(5, 40, 30), "g": rng.choice(list("abc"), 30)})
    data["y"] = pd.Series(rng.poisson(0.3 * data["n"]))[3:]
    fixed = {"de": 0.4, "g": 0.2} | {"car": {"range": 0.7, "extra": 0.4}, "bym2": {"ie": 0.1}}.get(cov, {})
    options = {"cov": cov, "offset": "log(n)", "random": "g", "durbin": True, "fixed": fixed}
    res = st.ArealGLM.from_formula("y ~ x", data, links, **options).fit(coefficients="mode")
    sigma = 0.4 * latent_covariance(cov, links) + 0.2 * np.equal.outer(*[data["g"].to_numpy(str)] * 2)
    sigma += {"car": 0, "bym2": 0.1}.get(cov, 0.4e-4) * np.eye(30)
    x = np.c_[np.ones(30), data["x"], links @ data["x"] / np.maximum(links.sum(axis=1), 1)]
    y, offset, q = data["y"][3:].to_numpy(), np.log(data["n"].to_numpy()), np.linalg.inv(sigma[3:, 3:])
    v = np.linalg.inv(x[3:].T @ q @ x[3:])
    b = v @ x[3:].T @ q
    p = q - q @ x[3:] @ b
    w = optimize.fsolve(lambda w: y - np.exp(w + offset[3:]) - p @ w, np.full(27, -1.0), xtol=1e-13)
    h = np.diag(np.exp(w + offset[3:])) + p
    llf = stats.poisson.logpmf(y, np.exp(w + offset[3:])).sum() - w @ p @ w / 2 + 1.5 * np.log(2 * np.pi)
    llf += (np.linalg.slogdet(q)[1] + np.linalg.slogdet(v)[1] - np.linalg.slogdet(h)[1]) / 2
    close([res.llf, *res.params], [llf, *b @ w], 1e-7)
    close(res.cov_params(), v + b @ np.linalg.solve(h, b.T), 1e-7)
    c, gap = sigma[:3, 3:], x[:3] - sigma[:3, 3:] @ q @ x[3:]
    weights = x[:3] @ b + c @ p
    variance = np.diag(sigma[:3, :3] - c @ q @ c.T + gap @ v @ gap.T + weights @ np.linalg.solve(h, weights.T))
    close(
        res.augment(res.newdata, se_fit=True)[[".fitted", ".se_fit"]].T,
        [weights @ w + offset[:3], np.sqrt(variance)],
        1e-7,
    )
    close(res.smoothed(0.9)[".upper"], np.exp(w + stats.norm.ppf(0.95) * np.sqrt(np.diag(np.linalg.inv(h)))), 1e-7)


def test_scales_alpha_and_marginal_effects(sids):
    res = st.ArealGLM.from_formula("SID74 ~ NWR74", sids, cov="bym2", **RATE).fit()
    link = res.augment(sids, interval="confidence", se_fit=True)
    close(link[".fitted"], res.fittedvalues)
    close(
        res.augment(sids, interval="confidence", scale="response")[[".fitted", ".upper"]],
        np.exp(link[[".fitted", ".upper"]]),
        1e-4,
    )
    close(res.predict(sids, alpha=0.3), link[".fitted"] + 0.3)
    close(res.predict(sids, "X", alpha=np.arange(100)), link[".fitted"] + np.arange(100))
    close(
        res.augment(sids, interval="confidence", se_fit=True, alpha=[[-1], [1]])[".se_fit"],
        np.hypot(link[".se_fit"], 1),
    )
    effect = st.marginal_effect(res, "NWR74", [100, 500], at={"BIR74": 1000})
    close(effect[".fitted"], 1000 * np.exp(res.params["Intercept"] + res.params["NWR74"] * np.array([100, 500])))
    out, draws = (
        res.augment(sids, interval="prediction", scale="response"),
        res.posterior_predict(sids, draws=4000, seed=0),
    )
    assert np.median(np.abs(out[".upper"] - np.quantile(draws, 0.975, axis=0))) <= 1
    with pytest.raises(st.SpregTidyError, match="alpha"):
        res.predict(sids, "BP", alpha=0)


def test_marginal_effect_in_a_lag_model(columbus):
    res = st.SDM.from_formula("CRIME ~ INC + HOVAL", columbus).fit()
    own, lagged = res.params[["INC", "W_INC"]]
    for predictor, slope in (("X", own), ("trend", own + lagged), ("TC", res.impacts()["estimate"][2])):
        close(np.diff(res.marginal_effect("INC", [10, 11], predictor)[".fitted"]), [slope])


def test_cross_validation_scores_counts():
    rng = np.random.default_rng(0)
    links, data = delaunay(rng, 900)[1], pd.DataFrame(index=range(900))
    data["y"] = st.ArealGLM.simulate_from(data, {"de": 1, "range": 0.95}, mean=1.0, w=links, seed=0)["sim_1"]
    cv = st.cross_validate(st.ArealGLM.from_formula("y ~ 1", data, links), 5)
    heights = cv.plot("pit").lines[0].get_ydata()
    assert np.abs(heights - 1).max() < 0.45 and 0.94 < cv.summary()["coverage"].item() < 0.995
    assert abs(cv.summary()["msse"].item() - 1) < 0.2


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"SID74": lambda d: d["SID74"] - 1}, {}, "negative in 13 rows"),
        ({"SID74": lambda d: d["SID74"] / 2}, {}, "fractional"),
        ({}, {"family": "binomial", "trials": 20}, "exceed the trials"),
        ({"BIR74": lambda d: d["BIR74"] * (d.index != 4)}, RATE, r"logarithm of 0 in 1 row \(4\)"),
        ({"NWR74": lambda d: 1.0 * (d["SID74"] == 0)}, {}, "separation in 'NWR74'"),
        ({"SID74": lambda d: d["NWR74"] > 300}, {"family": "binomial"}, "separation"),
        ({}, {"trials": "BIR74"}, "binomial"),
        ({}, {"family": "gamma"}, "'poisson'"),
    ],
)
def test_bad_counts(sids, change, options, message):
    with pytest.raises(st.SpregTidyError, match=message):
        st.ArealGLM.from_formula("SID74 ~ NWR74", sids.assign(**change), **options).fit()
