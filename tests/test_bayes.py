"""Posteriors against quadrature, and by simulation-based calibration."""

import numpy as np
import pandas as pd
import pytest
from oracle import Dense, standardize
from scipy import stats
from scipy.spatial.distance import cdist
from spreg_tidy.widgets import explore
from statsmodels.tools.numdiff import approx_fprime
from support import close, delaunay, sac_data, specification
from test_geostatistical import XY, sites

import spreg_tidy as st
from spreg_tidy.estimators.covariance.latent import Density

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")
N = 30
LINKS = delaunay(np.random.default_rng(0), N)[1].toarray()
W, EYE = standardize(LINKS, "row"), np.eye(N)


def middles(low, high, size):
    return low + (high - low) * (np.arange(size) + 0.5) / size


def quadrature(points, model, y):
    """Posterior means and sds of (β, the points' coordinates, σ²), for flat priors and 1/σ²."""
    seen, rows = ~np.isnan(y), []
    for point in points:
        x, sigma = model(*point)
        x, q = x[seen], np.linalg.inv(sigma[np.ix_(seen, seen)])
        v = np.linalg.inv(x.T @ q @ x)
        beta, df = v @ x.T @ q @ y[seen], seen.sum() - x.shape[1]
        ssr = (y[seen] - x @ beta) @ q @ (y[seen] - x @ beta)
        scale, height = ssr / (df - 2), (np.linalg.slogdet(q)[1] + np.linalg.slogdet(v)[1] - df * np.log(ssr)) / 2
        rows.append([height, *beta, *point, scale, *scale * np.diag(v), *np.zeros(len(point)), 2 * scale**2 / (df - 4)])
    rows = np.array(rows)
    weights, (means, variances) = np.exp(rows[:, 0] - rows[:, 0].max()), np.split(rows[:, 1:], 2, axis=1)
    mean = np.average(means, 0, weights)
    return mean, np.sqrt(np.average(variances + (means - mean) ** 2, 0, weights))


def agree(draws, mean, sd, tolerance=0.025):
    close((draws.mean() - mean) / sd, 0 * mean, tolerance)
    close(draws.std() / sd, 1 + 0 * mean, tolerance)


@pytest.mark.parametrize(
    ("model", "missing"), [("SAR", 0), ("SEM", 4), pytest.param("SAC", 0, marks=pytest.mark.slow), ("OLS", 0)]
)
def test_econometric_posterior_matches_quadrature(model, missing):
    data = sac_data(np.random.default_rng(1), LINKS)
    data.loc[: missing - 1, "y"] = np.nan
    res = getattr(st, model).from_formula("y ~ x1", data, LINKS).fit("bayes", draws=60_000, seed=0)
    names, x = list(res.params.index[2:]), np.c_[np.ones(N), data["x1"]]

    def dense(*point):
        values = dict(zip(names, point, strict=True))
        lag = EYE - values.get("rho", 0) * W
        a = (EYE - values.get("lambda", 0) * W) @ lag
        return np.linalg.solve(lag, x), np.linalg.inv(a.T @ a)

    axis = middles(1 / np.linalg.eigvals(W).real.min(), 1, 90)
    points = np.array(np.meshgrid(*[axis] * len(names))).reshape(len(names), -1).T if names else [()]
    mean, sd = quadrature(points, dense, data["y"].to_numpy())
    keep = slice(int("lambda" in names), None)  # as λ nears 1 the intercept's variance has no bound
    agree(res.posterior_draws().iloc[:, keep], mean[keep], sd[keep])


@pytest.mark.slow
def test_geostatistical_posteriors_match_quadrature():
    data = sites(N, 3)
    x, y, h = np.c_[np.ones(N), data["x"]], data["y"].to_numpy(), cdist(*[data[XY["coords"]]] * 2)
    res = st.ArealLM.from_formula("y ~ x", data, LINKS).fit("bayes", draws=60_000, seed=0)
    mean, sd = quadrature(
        middles(0, 1, 400)[:, None], lambda rho: (x, np.linalg.inv(np.diag(LINKS.sum(1)) - rho * LINKS)), y
    )
    agree(res.posterior_draws().iloc[:, 1:], mean[1:], sd[1:])

    res = st.PointLM.from_formula("y ~ x", data, **XY).fit(
        "bayes", draws=60_000, seed=0, priors={"range": stats.uniform(0.05, 0.5)}
    )
    points = np.array(np.meshgrid(middles(0.05, 0.55, 50), middles(0, 1, 80))).reshape(2, -1).T
    mean, sd = quadrature(points, lambda r, share: (x, (1 - share) * np.exp(-h / r) + share * EYE), y)
    draws = res.posterior_draws().eval("share = ie / (de + ie)\ntotal = de + ie")
    agree(draws[["Intercept", "x", "range", "share", "total"]], mean, sd)


@pytest.mark.parametrize("sampler", ["exact grid", pytest.param("NUTS", marks=pytest.mark.slow)])
def test_own_priors_match_quadrature(sampler):
    data = sac_data(np.random.default_rng(2), LINKS)
    priors = {"x1": stats.norm(0, 0.3), "sigma2": stats.invgamma(5, scale=4), "rho": stats.beta(2, 2)}
    if sampler == "NUTS":  # a third dimension that changes nothing
        res = st.SAC.from_formula("y ~ 0 + x1", data, LINKS).fit(
            "bayes", seed=0, priors=priors | {"lambda": stats.norm(0, 1e-3)}
        )
    else:
        res = st.SAR.from_formula("y ~ 0 + x1", data, LINKS).fit("bayes", seed=0, priors=priors)
    beta, rho, sigma2 = np.meshgrid(middles(-1, 2, 60), middles(0, 1, 60), middles(0.3, 8, 120))
    y, x = data["y"].to_numpy(), data["x1"].to_numpy()
    ssr = ((y - rho[..., None] * (W @ y) - beta[..., None] * x) ** 2).sum(axis=-1)
    height = (
        np.log(1 - rho[..., None] * np.linalg.eigvals(W).real).sum(axis=-1)
        - N / 2 * np.log(sigma2)
        - ssr / (2 * sigma2)
    )
    weights = np.exp(height) * priors["x1"].pdf(beta) * priors["rho"].pdf(rho) * priors["sigma2"].pdf(sigma2)
    values = np.array([beta, rho, sigma2]).reshape(3, -1)
    mean, sd = np.average(values, 1, weights.ravel()), np.sqrt(np.diag(np.cov(values, aweights=weights.ravel())))
    agree(res.posterior_draws()[["x1", "rho", "sigma2"]], mean, sd, 0.07)
    assert sampler in str(res.summary()) and "R-hat" in str(res.summary()) and res.converged


@pytest.mark.slow
def test_two_questions_and_the_verbs():
    data = sac_data(np.random.default_rng(3), LINKS)
    res = st.SDM.from_formula("y ~ x1", data.assign(y=data["y"][2:]), LINKS).fit("bayes", draws=1000, seed=0)
    draws, y = res.posterior_draws().to_numpy(), data["y"].where(data.index > 1).to_numpy()
    x = np.c_[np.ones(N), data["x1"]]
    models = [Dense(LINKS, LINKS, x, [1], draw[:3], draw[3], 0, draw[4]) for draw in draws]
    mu = np.array([model.mu for model in models])
    out = res.augment(data, interval="confidence", se_fit=True, level=0.9)
    close(out[[".fitted", ".se_fit", ".upper"]].T, [mu.mean(0), mu.std(0), np.quantile(mu, 0.95, 0, method="hazen")])
    close(res.predict(data, st.predictors.TC(power_order=3000))[:1], mu.mean(0)[:1], 1e-3)
    total = (draws[:, 1] + draws[:, 2]) / (1 - draws[:, 3])
    close(res.impacts().iloc[2][["estimate", "std_error"]], [total.mean(), total.std(ddof=1)], 1e-6)

    mean, sd = np.array([[m.score(i, m.affine("BP", i, ~np.isnan(y)), y) for i in (0, 1, 5)] for m in models]).T
    expected = np.array([mean.mean(1), np.sqrt(mean.var(1) + (sd**2).mean(1))])
    close(res.augment(data.loc[[0, 1, 5]], se_fit=True)[[".fitted", ".se_fit"]].T, expected)
    sample = res.posterior_predict(data.loc[[0, 1, 5]], draws=20_000, seed=1)
    close([sample.mean(0), sample.std(0)], expected, 0.03)
    densities = res.to_arviz().log_likelihood["y"].to_numpy().reshape(1000, -1)
    close(densities[:, 3], stats.norm.logpdf(y[5], mean[2], sd[2]))
    assert abs(res.waic()["elpd"].item() - res.psis_loo()["elpd"].item()) < 1
    assert np.isnan(res.aic) and res.cross_validate(2).summary()["n"].item() == 28
    pd.testing.assert_frame_equal(res.model.fit("bayes", draws=1000, seed=0).tidy(), res.tidy())


def test_posterior_predict_without_a_posterior_is_joint():
    data = sites(60)
    res = st.PointLM.from_formula("y ~ x", data[:55], fixed={"de": 1, "ie": 0.1, "range": 0.3}, **XY).fit()
    sigma, x = np.exp(-cdist(*[data[XY["coords"]]] * 2) / 0.3) + 0.1 * np.eye(60), np.c_[np.ones(60), data["x"]]
    h = np.linalg.solve(sigma[:55, :55], sigma[:55, 55:]).T
    gap, draws = x[55:] - h @ x[:55], res.posterior_predict(data[55:], draws=50_000, seed=0)
    close(draws.mean(axis=0), res.predict(data[55:]), 0.015)
    close(np.cov(draws.T), sigma[55:, 55:] - h @ sigma[:55, 55:] + gap @ res.cov_params().to_numpy() @ gap.T, 0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"w": LINKS, "family": "nbinomial", "random": "g", "nugget": True},
        {"w": LINKS, "cov": "sar", "family": "binomial", "trials": 40},
        {"w": LINKS, "cov": "icar"},
        {"w": LINKS, "cov": "esf"},
        {"cov": "matern", "anisotropy": True, "random": "g", **XY},
    ],
)
def test_sampler_gradients(options):
    rng = np.random.default_rng(0)
    model = (st.ArealGLM if "w" in options else st.PointGLM).from_formula(
        "y ~ x", sites(N).assign(y=rng.poisson(5, N)), **options
    )
    density = Density(specification(model), None)
    v = density.start + 0.2 * rng.standard_normal(len(density.start))
    close(density(v)[1], approx_fprime(v, lambda u: density(u)[0], 1e-6, centered=True), 1e-3)


@pytest.mark.slow
def test_count_posterior_is_near_laplace_and_has_the_verbs(columbus):
    columbus["y"] = columbus["CRIME"].round()
    model = st.ArealGLM.from_formula("y ~ INC", columbus[:45], fixed={"de": 0.5, "range": 0.7})
    res, laplace = model.fit("bayes", draws=600, chains=2, seed=0), model.fit()
    close((res.params - laplace.params) / laplace.bse, [0, 0], 0.4)
    close(res.smoothed()[".fitted"] / laplace.smoothed()[".fitted"], np.ones(45), 0.1)
    close(*(fit.augment(columbus[45:], se_fit=True)[[".fitted", ".se_fit"]] for fit in (res, laplace)), 0.05)
    draws = res.posterior_predict(columbus[45:], seed=0)
    assert draws.shape == (600, 4) and (draws == draws.round()).all() and res.waic()["p_eff"].item() > 5
    assert not explore(res, columbus[45:]).message
    with pytest.warns(st.ConvergenceWarning, match="effective sizes"):
        assert "not have converged" in str(model.fit("bayes", draws=20, chains=2, seed=0).summary())


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"nope": stats.norm()}, "'rho'"),
        ({"x1": stats.t(3)}, "norm"),
        ({"rho": 1}, "stats.norm"),
        ({"rho": stats.uniform(2, 1)}, "no mass"),
    ],
)
def test_bad_priors(priors, message):
    with pytest.raises(st.SpregTidyError, match=message):
        st.SAR.from_formula("y ~ x1", sac_data(np.random.default_rng(0), LINKS), LINKS).fit("bayes", priors=priors)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["SAR", "Poisson CAR"])
def test_simulation_based_calibration(model):
    rng = np.random.default_rng(0)
    data, ranks = pd.DataFrame({"x": rng.standard_normal(N)}), []
    priors = {"Intercept": stats.norm(1, 0.5), "x": stats.norm(0, 0.5)}
    priors |= {"rho": stats.uniform(-0.5, 1.4), "sigma2": stats.invgamma(5, scale=4)} if model == "SAR" else {}
    priors |= {"range": stats.uniform(0, 0.95), "de": stats.gamma(4, scale=0.2)} if model != "SAR" else {}
    for seed in range(100):
        truth = pd.Series({name: prior.rvs(random_state=rng) for name, prior in priors.items()})
        mean = truth["Intercept"] + truth["x"] * data["x"]
        if model == "SAR":
            data["y"] = np.linalg.solve(EYE - truth["rho"] * W, mean + truth["sigma2"] ** 0.5 * rng.standard_normal(N))
        else:
            sigma = truth["de"] * np.linalg.inv(np.diag(LINKS.sum(axis=1)) - truth["range"] * LINKS)
            data["y"] = rng.poisson(np.exp(rng.multivariate_normal(mean, sigma)))
        built = (st.SAR if model == "SAR" else st.ArealGLM).from_formula("y ~ x", data, LINKS)
        draws = built.fit("bayes", draws=190, chains=1, seed=seed, priors=priors).posterior_draws()[::10]
        ranks.append((draws[truth.index] < truth).sum())
    for name, column in pd.DataFrame(ranks).items():
        assert stats.chisquare(np.bincount(column // 2, minlength=10)).pvalue > 0.005, name
