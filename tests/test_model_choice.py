"""Which fits may be compared, tests of residuals and of panel effects, and limits that stay in range."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from kinds import PANEL, areas, fitted, years
from scipy import stats
from support import close, inner_fit, reference_data, specification

import spreg_tidy as st

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.BoundaryWarning")
DATA = areas()


def fit(model, formula="y ~ x", data=DATA, method="ml", **options):
    return model.from_formula(formula, data, **options).fit(method)


NESTED = {
    "OLS in SAR": lambda: (fit(st.OLS), fit(st.SAR, "y ~ x + z"), 2),
    "SEM in SDM": lambda: (fit(st.SEM), fit(st.SDM), 1),
    "SLX in GNS, reordered": lambda: (fit(st.SLX), fit(st.GNS, data=DATA[::-1]), 2),
    "a fixed rho": lambda: (fit(st.SAR, fixed={"rho": 0.3}), fit(st.SAR), 1),
    "another basis": lambda: (fit(st.SEM, "y ~ I(x + z)"), fit(st.SEM, "y ~ center(x) + z"), 1),
    "an offset": lambda: (fit(st.ArealLM, offset="z"), fit(st.ArealLM, "y ~ x + z"), 1),
    "exponential in matern": lambda: (fit(st.PointLM), fit(st.PointLM, cov="matern"), 1),
    "none in sar": lambda: (fit(st.ArealLM, cov="none"), fit(st.ArealLM, cov="sar", negative_range=True), 1),
    "panels": lambda: (fit(st.OLS, data=years(), **PANEL), fit(st.SDM, data=years(), **PANEL), 2),
}
NOT_NESTED = {
    "SEM and SAR": lambda: (fit(st.SEM), fit(st.SAR, "y ~ x + z")),
    "SAR and SDEM": lambda: (fit(st.SAR), fit(st.SDEM)),
    "other covariates": lambda: (fit(st.SAR, "y ~ z"), fit(st.SAR, "y ~ x + people")),
    "other weights": lambda: (fit(st.SAR), fit(st.SAR, "y ~ x + z", w=st.weights.KNN(3))),
    "other covariances": lambda: (fit(st.PointLM, cov="spherical"), fit(st.PointLM, cov="matern")),
    "another fixed value": lambda: (fit(st.SAR, fixed={"rho": 0.3}), fit(st.SAC, fixed={"rho": 0.5})),
    "points and areas": lambda: (fit(st.ArealLM), fit(st.PointLM)),
}


@pytest.mark.parametrize("name", NESTED)
def test_nested_fits(name):
    small, large, df = NESTED[name]()
    row = st.anova(large, small).iloc[0]
    close(row["p_value"], stats.chi2.sf(2 * (large.llf - small.llf), df))
    assert "note" not in row


@pytest.mark.parametrize("name", NOT_NESTED)
def test_other_fits_are_refused(name):
    with pytest.raises(st.SpregTidyError, match="is not nested in"):
        st.anova(*NOT_NESTED[name]())


def test_reml_fits_that_differ_by_lagged_covariates():
    plain, lagged = (fit(st.ArealLM, method="reml", durbin=durbin) for durbin in (False, True))
    with pytest.raises(st.SpregTidyError, match="REML cannot compare"):
        st.anova(plain, lagged)
    for fits in ({"a": plain, "b": lagged}, {"a": lagged, "b": plain}):
        with pytest.warns(st.SpregTidyWarning, match="not ranked"):
            assert list(st.glances(fits)["model"]) == ["a", "b"]


def test_other_trials_are_other_data():
    small = fit(st.ArealGLM, "cases ~ 1", cov="none", family="binomial", trials="people + 20")
    with pytest.raises(st.SpregTidyError, match="their trials"):
        st.anova(small, fit(st.ArealGLM, "cases ~ x", cov="none", family="binomial", trials="people"))


def test_a_variance_on_its_boundary():
    poisson, spread = (fit(st.ArealGLM, "cases ~ x", cov="none", family=name) for name in ("poisson", "nbinomial"))
    row = st.anova(poisson, spread).iloc[0]
    close(row["p_boundary"] / row["p_value"], 0.5)
    row = st.anova(fit(st.OLS), fit(st.PointLM)).iloc[0]
    assert np.isnan(row["p_boundary"]) and "No exact correction" in row["note"]


def test_the_residual_test_after_a_lag(columbus):
    res = st.SAR.from_formula("CRIME ~ INC + HOVAL", columbus).fit()
    w = specification(res).lattice.w.w.toarray()
    spill = w @ np.linalg.inv(np.eye(49) - res.params["rho"] * w)
    variance = np.trace((w + w.T) @ w) - np.trace((w + w.T) @ spill) ** 2 * res.bse["rho"] ** 2
    z = res.resid @ w @ res.resid / res.scale / np.sqrt(variance)
    table = res.specification_tests().set_index("test")
    close(table["statistic"][["moran", "lm_residual"]], [z, z**2], 1e-6)
    close(table["p_value"]["moran"], table["p_value"]["lm_residual"])


@pytest.mark.parametrize("kind", ["error", "general", "moments", "bayes lag"])
def test_moran_is_otherwise_only_a_description(kind):
    row = fitted(kind).specification_tests().set_index("test").loc["moran"]
    assert np.isnan(row["p_value"]) and abs(row["estimate"]) < 0.2


@pytest.mark.parametrize("effects", ["individual", "random"])
def test_mundlak(effects):
    data = years().assign(mean=lambda d: d.groupby("area")["x"].transform("mean"))
    small, large = (fit(st.SDM, formula, data, effects="random", **PANEL) for formula in ("y ~ x", "y ~ x + mean"))
    row = fit(st.SDM, data=data, effects=effects, **PANEL).specification_tests().set_index("test").loc["hausman"]
    close(row[["statistic", "df"]], [2 * (large.llf - small.llf), 2], 1e-6)
    close(row["p_value"], stats.chi2.sf(row["statistic"] * 57 / 60, 2))


def test_mundlak_on_the_productivity_of_states():
    links = reference_data("produc_links.csv")
    w = pd.crosstab(links["from"], links["to"]).astype(float)
    formula = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"
    res = st.SAR.from_formula(formula, reference_data("produc.csv"), w, entity="state", time="year").fit()
    close(res.specification_tests().set_index("test").loc["hausman", ["statistic", "df"]], [42.83, 4], 2e-4)


def test_wald_limits_stay_in_range():
    res = fit(st.SEM, data=DATA.assign(y=DATA.centroid.x / 1000), w=st.weights.KNN(20))
    assert res.params["lambda"] + 1.96 * res.bse["lambda"] > 1
    close(res.conf_int()[1]["lambda"], 1)
    variance = res.tidy("spcov", conf_int=True).iloc[-1]
    close(variance["conf_low"] * variance["conf_high"], (variance["estimate"] * 60 / 57) ** 2)


def test_a_range_that_the_data_do_not_bound_is_put_in_words(baltimore):
    res = st.PointLM.from_formula("PRICE ~ AGE", baltimore[:40].assign(PRICE=lambda d: d["PRICE"] + 3 * d["X"])).fit()
    row = res.tidy("spcov", conf_int=True).set_index("term").loc["range"]
    assert row["conf_high"] == np.inf and "unbounded" in str(res.summary())
    assert "no upper limit on de, range" in " ".join(res.summary().notes)


def test_profile_of_a_coefficient_in_least_squares():
    peer = smf.ols("y ~ x + z", DATA).fit()
    reach = peer.bse["x"] * np.sqrt(peer.df_resid * np.expm1(stats.chi2.ppf(0.95, 1) / 60))
    for res in (fit(st.OLS, "y ~ x + z"), fit(st.PointLM, "y ~ x + z", method="reml", cov="none")):
        close(res.profile_intervals("x")[["conf_low", "conf_high"]], [peer.params["x"] + [-reach, reach]], 1e-6)


@pytest.mark.parametrize(("model", "options"), [(st.SEM, {}), (st.ArealLM, {}), (st.SEM, PANEL)])
def test_profile_of_a_coefficient_beside_spatial_parameters(model, options):
    data = years() if options else DATA
    res = fit(model, "y ~ x + z", data, **options)
    limit = res.profile_intervals("x")["conf_low"][0]
    held = fit(model, "y ~ z", data.assign(y=data["y"] - limit * data["x"]), **options)
    close(2 * (res.llf - held.llf), stats.chi2.ppf(0.95, 1), 1e-4)


def test_draws_are_joint_across_batches(monkeypatch):
    res = fitted("points")
    new = DATA[:12].set_axis(range(100, 112)).set_geometry(DATA[:12].translate(300, 0).values)
    expected = res.posterior_predict(new, draws=50, seed=0)
    monkeypatch.setattr("spreg_tidy.results.planning.points.TARGET_BUDGET", 200)
    close(res.posterior_predict(new, draws=50, seed=0), expected)


def test_spillovers_have_fiellers_limits():
    """Under row standardisation the total is β/(1 − ρ), so a limit τ is where β + τρ = τ is just rejected."""
    res = fit(st.SAR)
    total = res.impacts().iloc[2]
    for limit in total[["conf_low", "conf_high"]]:
        close(res.wald_test(f"x + {limit} * rho = {limit}").pvalue, 0.05)
    close(total["statistic"], res.tvalues["x"])
    for limit in res.marginal_effect("x", [2.0]).iloc[0][[".lower", ".upper"]]:
        close(res.wald_test(f"Intercept + 2 * x + {limit} * rho = {limit}").pvalue, 0.05, 1e-5)


def test_the_first_stage_of_the_instruments():
    res = fit(st.SAR, method="gmm")
    w = inner_fit(res).links
    data = DATA.assign(wy=w @ DATA["y"], wx=w @ DATA["x"], wwx=w @ w @ DATA["x"])
    strength = smf.ols("wy ~ x + wx + wwx", data).fit().f_test("wx = 0, wwx = 0").fvalue
    assert res.summary().facts["First-stage F of Wy"] == f"{strength:.1f}"
    assert ("are weak" in " ".join(res.summary().notes)) == (strength < 19)
