"""Sums, products and varying slopes under every estimator, against dense algebra."""

import re

import numpy as np
import pandas as pd
import pytest
from components import CASES, XY, distances, lags, slope_covariance
from scipy import optimize, stats
from support import cases, close, inner_fit, need, reference_data, said
from test_geostatistical import dense_fit

import spreg_tidy as st
from spreg_tidy.covariances import Spatial, Temporal
from spreg_tidy.predictors import Local

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.BoundaryWarning")
BOTH = [".fitted", ".se_fit"]
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def design(data):
    return np.c_[np.ones(len(data)), data["x"]]


def is_at_a_maximum(function, values):
    moved = [values | {name: values[name] * step} for name in values for step in (0.99, 1.01)]
    return function(values) > max(function(other) for other in moved) - 1e-6


@pytest.mark.parametrize("case", cases("survey.json", lambda case: case["id"] == "nested"))
def test_a_nested_model_matches_gstat(case):
    cov = Spatial("spherical") + Spatial("exponential", anisotropy=True)
    res = st.PointLM.from_formula(need(case)["formula"], reference_data("survey.csv"), cov, fixed=case["fixed"], **XY)
    out = res.augment(reference_data("survey_new.csv")[:10], se_fit=True)
    close(out[BOTH].T, [case["expected"]["fitted"], case["expected"]["se_fit"]])


@every_case
def test_reml_and_kriging_match_dense_algebra(case):
    data = case.sample(150)
    res = case.model(data[:140]).fit()
    y = data["y"].where(data.index < 140).to_numpy()
    estimates = res.spcov.to_dict()
    assert list(estimates) == list(case.truth)
    llf, beta, rows = dense_fit(case.matrix(data, estimates), design(data), y)
    close([res.llf, *res.params], [llf, *beta])
    close(res.covmatrix(), case.matrix(data[:140], estimates))
    close(res.augment(data[140:], se_fit=True)[BOTH], rows[140:])
    close(res.augment(predictor="KP3", se_fit=True)[BOTH], rows[:140])
    assert is_at_a_maximum(lambda values: case.model(data[:140], fixed=values).fit().llf, estimates)


@every_case
@pytest.mark.slow
def test_the_estimates_recover_the_truth(case):
    res = case.model(case.sample(750, 1)).fit()
    table = res.tidy("spcov").set_index("term")
    # The errors of logarithms, which are nearer to normal.
    errors = np.log(table["estimate"] / pd.Series(case.truth)) / (table["std_error"] / table["estimate"])
    assert res.converged and errors.abs().max() < 3 and errors.notna().all()
    assert (table["std_error"] < 0.7 * table["estimate"]).all()


@every_case
def test_vecchia_with_every_neighbour_is_exact(case):
    data = case.sample(216, 2)[::3]
    method = "ml" if case is CASES["slope"] else "reml"
    exact = case.model(data[:60]).fit(method)
    start = (exact.spcov * 0.9).to_dict()
    res = case.model(data[:60], start=start).fit(method, approximation=st.Vecchia(60))
    close(res.llf, exact.llf, 1e-7)
    close([*res.params, *res.bse], [*exact.params, *exact.bse], 1e-4)
    close(res.augment(data[60:], se_fit=True)[BOTH], exact.augment(data[60:], se_fit=True)[BOTH], 1e-3)
    close(res.components(), exact.components(), 2e-3)


@every_case
@pytest.mark.slow
def test_the_default_vecchia_admits_what_it_loses(case):
    """Its squared error exceeds that of exact kriging by the square of their difference."""
    data = case.sample(1500, 3)
    is_new = data.index % 5 == 0
    model = case.model(data[~is_new], fixed=case.truth)
    exact = model.augment(data[is_new], se_fit=True)
    found = model.fit(approximation="vecchia").augment(data[is_new], se_fit=True)
    lost = (((found[".fitted"] - exact[".fitted"]) / exact[".se_fit"]) ** 2).mean()
    admitted = ((found[".se_fit"] / exact[".se_fit"]) ** 2).mean() - 1
    assert abs(lost - admitted) < 0.3 * lost + 0.002
    if case is not CASES["own"]:  # its nearest rows are not those that covary most
        best = model.predict(data[is_new], Local(60))
        assert lost < 1.5 * (((best - exact[".fitted"]) / exact[".se_fit"]) ** 2).mean() + 0.002


def dense_laplace(sigma, x, y, beta):
    """The Laplace approximation of a Poisson likelihood, and the mode of the linear predictor."""
    precision = np.linalg.inv(sigma)
    link = np.log(y + 0.5)
    for _ in range(50):
        link += np.linalg.solve(precision + np.diag(np.exp(link)), y - np.exp(link) - precision @ (link - x @ beta))
    effects = link - x @ beta
    logdet = np.linalg.slogdet(np.eye(len(y)) + sigma * np.exp(link))[1]
    return stats.poisson.logpmf(y, np.exp(link)).sum() - (effects @ precision @ effects + logdet) / 2, link


@every_case
def test_counts_match_a_dense_laplace_approximation(case):
    data = case.sample(75, 4)
    seen = data[:66]
    held = {name: value for name, value in case.truth.items() if not name.endswith("de")}
    model = st.PointGLM.from_formula("cases ~ x", seen, cov=case.cov, fixed=held, **XY)
    res = model.fit("ml")
    sigma = case.matrix(seen, res.spcov)
    llf, link = dense_laplace(sigma, design(seen), seen["cases"].to_numpy(), res.params.to_numpy())
    close(res.llf, llf, 1e-6)
    close(res.fitted_link, link, 1e-5)
    approximate = model.fit("ml", approximation=st.Vecchia(75))
    close([approximate.llf, *approximate.params], [res.llf, *res.params], 1e-4)
    close(approximate.augment(data[66:], se_fit=True)[BOTH], res.augment(data[66:], se_fit=True)[BOTH], 1e-3)


@pytest.mark.parametrize("approximation", ["exact", st.Vecchia(150)])
def test_varying_slopes_and_their_errors_match_dense_algebra(approximation):
    case = CASES["slope"]
    data = case.sample(120, 5)
    seen = data[:99]
    res = case.model(seen, fixed=case.truth).fit(approximation=approximation)
    x = design(seen)
    precision = np.linalg.inv(case.matrix(seen, case.truth))
    cross = slope_covariance(data, case.truth)[:, :99] * seen["x"].to_numpy()
    weights = cross @ precision
    unexplained = [0, 1] - weights @ x
    variance = case.truth["c2.de"] - (weights * cross).sum(axis=1)
    variance += ((unexplained @ np.linalg.inv(x.T @ precision @ x)) * unexplained).sum(axis=1)
    expected = np.c_[unexplained @ res.params + weights @ seen["y"], np.sqrt(variance)]
    close(res.coefficients()[["estimate", "std_error"]], expected[:99], 1e-4)
    close(res.coefficients(data.loc[99:, XY["coords"]])[["estimate", "std_error"]], expected[99:], 1e-4)


def test_a_slope_includes_its_interactions():
    data = CASES["slope"].sample(60)
    res = st.PointLM.from_formula("y ~ x * day", data, CASES["slope"].cov, fixed=CASES["slope"].truth, **XY).fit()
    mean_slope = res.params["x"] + res.params["x:day"] * data["day"]
    close(res.coefficients()["estimate"], mean_slope + res.components()["c2.de"] / data["x"], 1e-6)


@every_case
def test_composite_likelihood_is_at_its_optimum(case):
    data = case.sample(150, 6)
    held = {name: value for name, value in case.truth.items() if not name.endswith(("de", "ie"))}
    res = case.model(data, fixed=held).fit("sv-cl")
    residuals = data["y"].to_numpy() - design(data) @ np.linalg.lstsq(design(data), data["y"], rcond=None)[0]
    uses_time = case not in (CASES["nested"], CASES["slope"])
    first, second = np.nonzero(np.triu(distances(data) + uses_time, 1))

    def criterion(values):
        sigma = case.matrix(data, held | values)
        gamma = (sigma[first, first] + sigma[second, second]) / 2 - sigma[first, second]
        return -((residuals[first] - residuals[second]) ** 2 / 2 / gamma + np.log(gamma)).sum()

    estimates = res.spcov.drop(list(held)).to_dict()
    close(res.objective, -criterion(estimates))
    assert is_at_a_maximum(lambda values: criterion(values) / 1000, estimates)


@pytest.mark.slow
def test_weighted_least_squares_finds_a_range_in_time():
    case = CASES["space-time"]
    found = case.model(case.sample(1500, 7)).fit("sv-wls").spcov
    assert np.abs(np.log(found / pd.Series(case.truth))[["de", "range", "time_range"]]).max() < 0.7
    with pytest.raises(st.InputError, match="sv-cl"):
        CASES["slope"].model(CASES["slope"].sample(60)).fit("sv-wls")


@every_case
def test_a_mild_robust_fit_is_reml_and_a_strong_one_resists_an_outlier(case):
    data = case.sample(120, 8)
    held = {name: value for name, value in case.truth.items() if not name.endswith(("de", "ie"))}
    model = case.model(data, fixed=held)
    close(model.fit(tuning=900).spcov, model.fit().spcov, 1e-3)
    spoilt = case.model(data.assign(y=data["y"] + 30 * (data.index == 7)), fixed=held).fit(tuning=1.5)
    assert spoilt.robustness_weights.idxmin() == 7 and spoilt.spcov["ie"] < 3 * case.truth["ie"]


@pytest.mark.parametrize(("name", "free"), [("space-time", "time_range"), ("slope", "c2.de"), ("own", "width")])
@pytest.mark.slow
def test_the_posterior_matches_quadrature(name, free):
    case = CASES[name]
    data = case.sample(60, 9)
    held = {key: value for key, value in case.truth.items() if key != free}
    prior = stats.uniform(0.2, 8)
    draws = case.model(data, fixed=held).fit("bayes", draws=2000, seed=0, priors={free: prior}).posterior_draws()[free]
    grid = np.linspace(0.21, 8.19, 200)
    # Under a flat prior for the coefficients, the restricted likelihood is the marginal one.
    llf = np.array([case.model(data, fixed=held | {free: value}).fit().llf for value in grid[::8]])
    density = np.exp(np.interp(grid, grid[::8], llf - llf.max()))
    assert abs(draws.mean() - np.average(grid, weights=density)) < 0.15 * draws.std()


def test_a_local_index_is_a_partition():
    case = CASES["slope"]
    data = case.sample(150).assign(part=lambda frame: frame["east"] > 0.5)
    local = case.model(data).fit(approximation=st.LocalIndex("part"))
    twin = case.model(data, partition="part").fit()
    close([local.llf, *local.params, *local.spcov], [twin.llf, *twin.params, *twin.spcov], 1e-4)


def test_satterthwaite_matches_dense_algebra():
    case = CASES["space-time"]
    data = case.sample(60, 10)
    res = case.model(data).fit(small_sample=True)
    estimates = res.spcov

    def variance(values):
        sigma = case.matrix(data, dict(zip(estimates.index, values, strict=True)))
        return np.linalg.inv(design(data).T @ np.linalg.solve(sigma, design(data)))[1, 1]

    def matrix(values):
        return case.matrix(data, dict(zip(estimates.index, values, strict=True))).ravel()

    precision = np.linalg.inv(case.matrix(data, estimates))
    weighted = precision @ design(data)
    projection = precision - weighted @ np.linalg.solve(design(data).T @ weighted, weighted.T)
    slopes = [projection @ slope.reshape(60, 60) for slope in optimize.approx_fprime(estimates, matrix, 1e-7).T]
    information = [[np.trace(a @ b) / 2 for a in slopes] for b in slopes]
    gradient = optimize.approx_fprime(estimates, variance, 1e-7)
    close(res.tidy()["df"][1], 2 * variance(estimates) ** 2 / (gradient @ np.linalg.solve(information, gradient)), 1e-3)


@every_case
@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.slow
def test_simulation_has_the_covariance(case, is_large, monkeypatch):
    if is_large:
        monkeypatch.setattr("spreg_tidy.fields.points.EXACT_DRAWS", 10)
    data = case.sample(24)
    draws = st.PointLM.simulate_from(data, case.truth, cov=case.cov, size=40_000, seed=0, **XY).to_numpy()
    sigma = case.matrix(data, case.truth)
    scales = np.sqrt(np.outer(np.diag(sigma), np.diag(sigma)))
    close(draws @ draws.T / 40_000 / scales, sigma / scales, 0.03)


def test_a_sum_is_tested_against_its_first_term():
    case = CASES["slope"]
    data = case.sample(150)
    smaller = st.PointLM.from_formula("y ~ x", data, **XY).fit()
    larger = case.model(data).fit()
    row = st.anova(smaller, larger).iloc[0]
    close([row["statistic"], row["df"]], [2 * (larger.llf - smaller.llf), 2])
    with pytest.raises(st.SpregTidyError, match="nested"):
        st.anova(CASES["space-time"].model(data).fit(), larger)


def test_twin_terms_come_with_the_shorter_range_first():
    data = CASES["nested"].sample(300)
    found = st.PointLM.from_formula("y ~ x", data, Spatial("gaussian") + Spatial("gaussian"), **XY).fit().spcov
    assert found["c1.range"] < found["c2.range"] / 2


@pytest.mark.parametrize("kind", ["naive", "zoned", "duration"])
def test_dates_count_in_days(kind):
    case = CASES["space-time"]
    data = case.sample(60)
    elapsed = pd.to_timedelta(data["day"], unit="D")
    start = pd.Timestamp("2021-03-25", tz="Europe/Paris" if kind == "zoned" else None)
    dated = data.assign(day=elapsed if kind == "duration" else start + elapsed)
    res = case.model(dated[:50]).fit()
    close(res.predict(dated[50:]), case.model(data[:50]).predict(data[50:]), 1e-5)
    with pytest.raises(st.InputError, match="In the fit 'day' held"):
        res.predict(data[50:])


def test_a_time_series_needs_no_coordinates():
    data = CASES["space-time"].sample(60)[["y", "x", "day"]]
    res = st.PointLM.from_formula("y ~ x", data, Temporal("day")).fit()
    close(res.llf, st.PointLM.from_formula("y ~ x", data, coords=["day"]).fit().llf, 1e-7)


def test_a_slope_that_is_only_a_changing_variance_is_named():
    sales = st.datasets.load("baltimore")
    model = st.PointLM.from_formula("log(PRICE) ~ AGE", sales, Spatial() + Spatial(by="AGE"))
    assert "variance that grows with AGE" in said(model.fit, st.BoundaryWarning)[1]


@pytest.mark.parametrize("by_chains", [False, True])
def test_vecchia_admits_the_errors_of_its_coefficients(by_chains, monkeypatch):
    """Rows that are far apart share a day's effect, and no neighbours screen that off."""
    if by_chains:
        monkeypatch.setattr("spreg_tidy.fields.vecchia.EXACT_COMBINATIONS", 0)
    rng = np.random.default_rng(0)
    sites = pd.DataFrame(rng.random((40, 3)), columns=["east", "north", "x"])
    data = sites.merge(pd.DataFrame({"day": range(20)}), how="cross").assign(y=rng.normal(size=800))
    truth = {"c1.de": 1, "c1.range": 0.3, "c2.de": 1, "c2.time_range": 3, "ie": 0.2}
    sigma = np.exp(-distances(data) / 0.3) + np.exp(-lags(data) / 3) + 0.2 * np.eye(800)
    model = st.PointLM.from_formula("y ~ x", data, Spatial() + Temporal("day"), fixed=truth, **XY)
    with pytest.warns(st.SpregTidyWarning, match="miss much of this covariance"):
        res = model.fit(approximation="vecchia")
    solved = inner_fit(res).field.solve(design(data))
    weights = solved @ np.linalg.inv(design(data).T @ solved)
    close(res.params, data["y"] @ weights)
    close(res.bse / np.sqrt(np.diag(weights.T @ sigma @ weights)), [1, 1], 0.02 if by_chains else 1e-8)
    assert (res.bse > model.fit().bse).all() and "miss much" in " ".join(res.summary().notes)


@pytest.mark.parametrize("by", [None, "x"])
def test_an_effect_of_each_site_is_not_called_a_nugget(by):
    data = CASES["space-time"].sample(150)
    effects = 2 * np.random.default_rng(1).normal(size=50).repeat(3)
    data["y"] = effects * (1 if by is None else data[by]) + np.sin(np.arange(150) ** 2)
    model = st.PointLM.from_formula("y ~ x", data, Spatial(by=by), fixed={"range": 1e-4}, **XY)
    warning = said(model.fit, st.BoundaryWarning)[1]
    advised = re.search("random='(.*?)'", warning)[1]
    twin = st.PointLM.from_formula("y ~ x", data.assign(site=data.index // 3), "none", random=advised)
    close(model.fit().llf, twin.fit().llf, 1e-6)


def test_rows_are_told_by_their_site_and_time():
    case = CASES["space-time"]
    data = case.sample(60)
    res = case.model(data, fixed=case.truth).fit()
    renumbered = data[10:20].reset_index(drop=True)
    close(res.rows(renumbered)["position"], range(10, 20))
    close(res.predict(renumbered, "KP3"), res.predict(predictor="KP3")[10:20])
    assert (res.rows(data[:9].assign(day=11.0))["position"] == -1).all()
    plain = st.PointLM.from_formula("y ~ x", data, **XY).fit()
    close(plain.predict(renumbered, "KP3"), plain.predict(predictor="KP3")[10:20])
    close(plain.predict(renumbered.rename("row {}".format), "KP3", units="same"), plain.predict(renumbered, "KP3"))
    close(plain.predict(renumbered, "KP3", units="new"), plain.predict(renumbered))


def test_a_slope_leans_on_the_rows_that_share_it():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((40, 2)), columns=XY["coords"]).merge(pd.DataFrame({"day": range(10)}), how="cross")
    data[["x", "y"]] = rng.normal(size=(400, 2))
    truth = {"c1.de": 1, "c1.range": 0.3, "c2.de": 1, "c2.time_range": 3, "ie": 0.2}
    model = st.PointLM.from_formula("y ~ x", data, Spatial() + Temporal("day", by="x"), fixed=truth, **XY)
    slopes = said(lambda: model.fit(approximation="vecchia"))[0].coefficients()
    assert (slopes["std_error"] / model.fit().coefficients()["std_error"]).between(1, 1.7).all()
    assert slopes.groupby(data["day"])["estimate"].std().max() < 0.01
