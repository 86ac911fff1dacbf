"""Suppressed counts, and rows without exposure."""

import numpy as np
import pytest
from kinds import areas
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_fprime
from support import close, reference_data, said, specification

import spreg_tidy as st
from spreg_tidy.estimators.covariance.latent import Density
from spreg_tidy.families import NegativeBinomial, Poisson, Truncated
from spreg_tidy.families.censoring import AtMost

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.BoundaryWarning", "error::RuntimeWarning")
EXPOSURE = {"offset": "log(people)"}
BAYES = {"method": "bayes", "draws": 100, "chains": 1, "seed": 0}


def suppressed():
    data = areas()
    return data.assign(deaths=data["cases"].where(data["cases"] > 6))


def distribution(family, mean):
    if isinstance(family, Poisson):
        return stats.poisson(mean)
    return stats.nbinom(family.dispersion, family.dispersion / (family.dispersion + mean))


@pytest.mark.parametrize("family", [Poisson(), NegativeBinomial(3.0)], ids=["poisson", "nbinomial"])
def test_the_likelihood_of_a_bound_and_the_distribution_under_it(family):
    eta = np.log([0.01, 1, 5, 12, 40, 300])
    bounds = np.array([9.0, 0, 4, 9, 9, 30])
    rows = AtMost(family)
    close(rows.log_density(bounds, eta), distribution(family, np.exp(eta)).logcdf(bounds))

    def slope(function):
        return (function(eta + 1e-5) - function(eta - 1e-5)) / 2e-5

    gradient, curvature = rows.derivatives(bounds, eta)
    close(gradient, slope(lambda at: rows.log_density(bounds, at)), 1e-6)
    close(curvature, -slope(lambda at: rows.derivatives(bounds, at)[0]), 1e-6)
    close(rows.curvature_slope(bounds, eta), slope(lambda at: rows.derivatives(bounds, at)[1]), 1e-5)
    assert np.isfinite(rows.derivatives(bounds, eta + 8)).all() and (rows.derivatives(bounds, eta + 8)[1] > 0).all()

    counts = np.arange(31)[:, None]
    chances = distribution(family, np.exp(eta)).pmf(counts) * (counts <= bounds)
    chances /= chances.sum(axis=0)
    cut = Truncated(family, bounds)
    close(cut.mean(eta), (counts * chances).sum(axis=0))
    close(cut.survival(3.5, eta), chances[4:].sum(axis=0))
    draws = cut.draw(np.tile(eta, (20_000, 1)), np.random.default_rng(0))
    close([(draws == count).mean(axis=0) for count in range(31)], chances, 0.012)


@pytest.mark.parametrize("name", ["poisson", "nbinomial"])
def test_without_effects_it_is_the_exact_censored_likelihood(name):
    data = suppressed()
    res = st.ArealGLM.from_formula("deaths ~ x", data, cov="none", family=name, censored=6, **EXPOSURE).fit("ml")

    def loss(values):
        family = Poisson() if name == "poisson" else NegativeBinomial(values[2])
        counts = distribution(family, data["people"] * np.exp(values[0] + values[1] * data["x"]))
        return -np.where(data["deaths"].isna(), counts.logcdf(6), counts.logpmf(data["cases"])).sum()

    best = optimize.minimize(loss, [-4, 0.4, 4][: 2 + (name == "nbinomial")], method="Nelder-Mead", tol=1e-9)
    close([*res.params, res.dispersion][: len(best.x)], best.x, 1e-4)
    close(res.llf, -best.fun, 1e-6)
    assert res.nobs == 60 and len(res.newdata) == data["deaths"].isna().sum() > 10


@pytest.mark.parametrize("model", [st.ArealGLM, st.PointGLM])
def test_a_bound_of_zero_is_a_count_of_zero(model):
    data = areas().assign(cases=areas()["cases"] // 7)
    exact = model.from_formula("cases ~ x", data).fit()
    bounded = model.from_formula("cases ~ x", data.assign(cases=data["cases"].replace(0, np.nan)), censored=0).fit()
    close(
        [*bounded.params, *bounded.bse, bounded.llf, bounded.deviance],
        [*exact.params, *exact.bse, exact.llf, exact.deviance],
        1e-4,
    )


def test_georgias_suppressed_counts_are_predicted_under_their_bound():
    data = reference_data("georgia.gpkg").rename(columns=lambda name: name.replace(".", "_"))
    options = {"offset": "log(pop_at_risk_female)", "cov": "bym2"}
    ignoring = st.ArealGLM.from_formula("deaths_female ~ 1", data, **options).fit()
    assert (ignoring.predict(ignoring.newdata, scale="response") > 9).any()
    res = st.ArealGLM.from_formula("deaths_female ~ 1", data, censored=9, **options).fit()
    found = res.augment(res.newdata, scale="response", interval="prediction")
    assert found[".fitted"].between(1, 8.5).all() and found[".upper"].max() == 9


@pytest.mark.parametrize(
    ("model", "fit"),
    [(st.ArealGLM, {}), (st.PointGLM, {}), pytest.param(st.ArealGLM, BAYES, marks=pytest.mark.slow)],
    ids=["areas", "points", "bayes"],
)
@pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")
def test_every_verb_respects_the_bound(model, fit):
    data = suppressed()
    is_censored = data["deaths"].isna().to_numpy() & (np.arange(60) > 9)
    bounds = np.where(np.arange(60) > 9, 6, np.nan)
    res = model.from_formula("deaths ~ x", data, censored=bounds, **EXPOSURE).fit(**fit)
    rows = data[is_censored]
    found = res.augment(rows, scale="response", interval="prediction", se_fit=True, threshold=6)
    assert (found[".upper"] <= 6).all() and not found[".exceedance"].any()
    draws = res.posterior_predict(rows, draws=1000, seed=0)
    assert draws.max() == 6
    close(draws.mean(axis=0), found[".fitted"], 0.12)
    close(np.exp(res.predict(rows)) / rows["people"], res.smoothed()[".fitted"][rows.index], 5e-4)
    total = res.aggregate(by=is_censored, how="sum", scale="response", seed=0).iloc[1]
    close(total[".fitted"], draws.sum(axis=1).mean(), 0.03)
    assert res.posterior_predict(rows, "TC", draws=200, seed=0).max() > 6
    assert res.posterior_predict(rows, units="new", draws=200, seed=0).max() > 6
    scores, message = said(lambda: st.compare(res, folds=3, refit=False)) if not fit else said(res.loocv)
    assert "leave out" in message and "censored" in message and (fit or scores["n"][0] == data["deaths"].count())
    assert not fit or np.isfinite(res.waic()).all(axis=None)


def test_a_censored_rows_prediction_is_its_held_out_distribution_cut_at_the_bound():
    data = suppressed()
    fixed = {"de": 0.6, "range": 0.9}
    res = st.ArealGLM.from_formula("deaths ~ x", data, censored=6, fixed=fixed, **EXPOSURE).fit()
    row = res.newdata.index[res.predict(res.newdata).argmax()]
    others = np.where(data.index == row, np.nan, 6)
    without = st.ArealGLM.from_formula("deaths ~ x", data, censored=others, fixed=fixed, **EXPOSURE).fit()
    draws = without.posterior_predict(data.loc[[row]], draws=100_000, seed=0)
    found = res.augment(data.loc[[row]], scale="response", se_fit=True, threshold=4).iloc[0]
    kept = draws[draws <= 6]
    assert len(kept) < 0.6 * len(draws)
    close(found[[".fitted", ".se_fit", ".exceedance"]], [kept.mean(), kept.std(), np.mean(kept > 4)], 0.05)


def test_the_samplers_gradient():
    model = st.ArealGLM.from_formula("deaths ~ x", suppressed(), family="nbinomial", censored=6, **EXPOSURE)
    density = Density(specification(model), None)
    point = density.start + np.random.default_rng(0).uniform(-0.3, 0.3, len(density.start))
    close(density(point)[1], approx_fprime(point, lambda at: density(at)[0], 1e-6, centered=True), 2e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")
def test_the_bias_of_dropping_suppressed_counts_is_gone():
    data = areas()
    errors = {None: [], 9: []}
    for seed in range(40):
        counts = st.ArealGLM.simulate_from(data, {"de": 0.3, "range": 0.7}, mean="2.4 + 0.5 * x", seed=seed)["sim_1"]
        for bound, found in errors.items():
            res = st.ArealGLM.from_formula("deaths ~ x", data.assign(deaths=counts.where(counts > 9)), censored=bound)
            found.append(res.fit().params - [2.4, 0.5])
    assert (np.abs(stats.ttest_1samp(errors[None], 0).statistic) > 8).all()
    assert (np.abs(stats.ttest_1samp(errors[9], 0).statistic) < 2.5).all()


def test_mistaken_bounds():
    data = suppressed().assign(flag=lambda frame: frame["deaths"].isna())

    def model(censored, formula="deaths ~ x", **options):
        return st.ArealGLM.from_formula(formula, data, censored=censored, **options)

    with pytest.raises(st.InputError, match="True and False"):
        model("flag")
    with pytest.raises(st.InputError, match="True and False"):
        model(True)
    with pytest.raises(st.InputError, match="Every response is censored"):
        st.ArealGLM.from_formula("deaths ~ x", data.assign(deaths=np.nan), censored=6)
    assert "as a flag" in said(lambda: model(data["flag"].astype(int)))[1]
    with pytest.raises(st.InputError, match="negative"):
        model(-1)
    with pytest.raises(st.InputError, match="'poisson' and 'nbinomial'"):
        model(6, family="binomial", trials="people")
    with pytest.warns(st.SpregTidyWarning, match="no row that has a bound lacks"):
        model(6, "cases ~ x")
    with pytest.raises(st.InputError, match="separation in 'flag"):
        model(6, "deaths ~ flag").fit()
    assert model(6, missing="drop").fit().nobs == model(6, missing="raise").fit().nobs == 60


@pytest.mark.parametrize(
    ("model", "options", "fit"),
    [
        (st.ArealGLM, EXPOSURE, {}),
        (st.PointGLM, {"family": "nbinomial", **EXPOSURE}, {}),
        (st.ArealGLM, {"family": "tweedie", **EXPOSURE}, {}),
        (st.ArealGLM, {"family": "gamma", **EXPOSURE}, {}),
        (st.ArealGLM, {"family": "binomial", "trials": "people"}, {}),
        pytest.param(st.ArealGLM, EXPOSURE, BAYES, marks=pytest.mark.slow, id="bayes"),
    ],
)
@pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")
def test_rows_with_no_exposure_and_no_response_are_predicted(model, options, fit, tmp_path):
    data = areas().assign(cases=lambda frame: frame["cases"] + 1.0)
    data.loc[[3, 8], "cases"] = np.nan
    empty = data.assign(people=data["people"].where(data["cases"].notna(), 0))
    res = model.from_formula("cases ~ x", empty, **options).fit(**fit)
    peopled = model.from_formula("cases ~ x", data, **options).fit(**fit)
    close(res.params, peopled.params)
    found = res.augment(res.newdata, scale="response", interval="prediction", se_fit=True, threshold=0)
    close(found.iloc[:, -5:], np.zeros((2, 5)))
    rates = res.newdata[["x", "geometry"]]
    close(res.predict(rates, scale="response"), peopled.predict(rates, scale="response"))
    assert not res.augment(interval="prediction").isna()[[".fitted", ".lower", ".upper"]].any(axis=None)
    assert not res.posterior_predict(res.newdata, draws=5).any() and not res.simulate(3).loc[[3, 8]].any(axis=None)
    close(res.aggregate(how="sum", scale="response", draws=20)[".fitted"], [data["cases"].sum()])
    close(res.scenario(empty[["x"]] + 1)[".change"], np.full(60, res.params["x"]))
    assert not res.scenario(empty[["x"]] + 1, scale="response")[".change"][[3, 8]].any()
    res.save(tmp_path / "fit")
    close(st.load(tmp_path / "fit").predict(scale="response"), res.predict(scale="response"))
    with pytest.raises(st.InputError, match=r"2 rows \(3, 8\).*NaN"):
        model.from_formula("cases ~ x", empty.fillna({"cases": 0}), **options)


def test_another_exposure_keeps_the_rate_and_loses_the_bound():
    res = st.ArealGLM.from_formula("deaths ~ x", suppressed(), censored=6, **EXPOSURE).fit()
    larger = res.newdata.assign(people=10 * res.newdata["people"])
    close(res.predict(larger, scale="response"), res.smoothed()[".fitted"][larger.index] * larger["people"], 1e-3)


def test_a_bound_on_a_row_without_exposure_tells_nothing():
    data = suppressed()
    row = data["deaths"].isna().idxmax()
    data.loc[row, "people"] = 0
    res = st.ArealGLM.from_formula("deaths ~ x", data, censored=6, **EXPOSURE).fit()
    assert res.nobs == 59 and res.predict(scale="response")[row] == 0
