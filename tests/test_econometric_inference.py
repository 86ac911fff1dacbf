"""Impacts, specification tests, anova and profile intervals."""

import numpy as np
import pytest
import statsmodels.api as sm
from oracle import Dense
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime
from support import close, delaunay, random_links, sac_data, specification

import spreg_tidy as st

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.IslandWarning")
FORMULA = "CRIME ~ INC + HOVAL"


@pytest.mark.parametrize(
    ("kind", "style"), [("binary", "row"), ("one-way", "row"), ("one-way", None), ("weighted", None)]
)
@pytest.mark.parametrize("model", ["SDM", "GNS", "SDEM"])
def test_impacts_match_the_dense_derivative(both_paths, model, kind, style):
    rng = np.random.default_rng(0)
    links = random_links(rng, 50, kind)
    data = sac_data(rng, links).assign(g=rng.choice(list("abc"), 50))
    res = getattr(st, model).from_formula("y ~ x1 + x2 + g", data, links, durbin=["x2", "g"], standardize=style).fit()
    w = specification(res).lattice.w.w.toarray()
    averages, units = res.impacts(level=0.9), res.impacts(per_unit=True)
    assert list(averages["term"].unique()) == ["g[T.b]", "g[T.c]", "x1", "x2"]
    for term, rows in averages.groupby("term"):

        def effects(values, term=term):
            p = dict(zip(res.params.index, values, strict=True))
            s = np.linalg.solve(np.eye(50) - p.get("rho", 0) * w, p[term] * np.eye(50) + p.get(f"W_{term}", 0) * w)
            return np.array([np.diag(s), s.sum(1) - np.diag(s), s.sum(1), s.sum(0) - np.diag(s)])

        def se(f):
            slopes = approx_fprime(res.params.to_numpy(), f, centered=True)
            return np.sqrt(np.diag(slopes @ res.cov_params().to_numpy() @ slopes.T))

        close(rows["estimate"], effects(res.params).mean(axis=1)[:3])
        close(rows["std_error"], se(lambda t: effects(t).mean(axis=1)[:3]), 1e-6)
        symmetric = rows[: 1 if "rho" in res.params else 3]  # test_model_choice.py checks the skewed ones
        close(symmetric["conf_high"] - symmetric["estimate"], stats.norm.ppf(0.95) * symmetric["std_error"])
        names, own = ["direct", "indirect", "total", "outgoing"], units[units["term"] == term]
        close(own[names].T, effects(res.params))
        close(own[[f"{name}_se" for name in names]].T, se(lambda t: effects(t).ravel()).reshape(4, 50), 1e-6)


def test_error_model_tests_match_spatialreg(columbus):
    table = st.SEM.from_formula(FORMULA, columbus).specification_tests().set_index("test")
    names = ["breusch_pagan", "common_factor", "lr_lambda", "wald_lambda"]
    close(table.loc[names, "statistic"], [9.68412571, 4.22034724, 7.25562150, 15.68572856], 1e-6)
    close(table.loc[names, "p_value"], stats.chi2.sf(table.loc[names, "statistic"], [2, 2, 1, 1]))
    other = st.SDM.from_formula(FORMULA, columbus).specification_tests().set_index("test")
    close(other.loc["common_factor", "statistic"], table.loc["common_factor", "statistic"])


def test_hausman_matches_its_dense_formula(columbus):
    res = st.SEM.from_formula(FORMULA, columbus).fit()
    dense = Dense.like(res, specification(res).lattice.w_links.toarray(), None, columbus)
    least_squares = np.linalg.pinv(dense.z)
    gap = least_squares @ columbus["CRIME"] - dense.beta
    spread = least_squares @ dense.sigma @ least_squares.T - res.cov_params().to_numpy()[:3, :3]
    row = res.specification_tests().set_index("test").loc["hausman"]
    close(row[["statistic", "df"]], [gap @ np.linalg.solve(spread, gap), 3])


def test_least_squares_on_polygons_needs_no_weights_argument(columbus):
    res = st.OLS.from_formula(FORMULA, columbus).fit()
    table = res.specification_tests().set_index("test")
    close(table["statistic"], st.OLS.from_formula(FORMULA, columbus, "queen").specification_tests()["statistic"])
    peer = sm.stats.diagnostic.het_breuschpagan(res.resid, sm.add_constant(columbus[["INC", "HOVAL"]]))
    close(table.loc["breusch_pagan", ["statistic", "p_value"]], peer[:2])


def test_anova(columbus):
    columbus["band"] = np.array(list("abc"))[np.arange(49) % 3]
    fits = {
        name: getattr(st, name).from_formula("CRIME ~ INC + band", columbus).fit()
        for name in ("SAR", "SEM", "GNS", "SDM")
    }
    table = st.anova(fits["SDM"]).set_index("term")
    assert dict(table["df"]) == {"Intercept": 1, "band": 2, "INC": 1, "W_band": 2, "W_INC": 1, "rho": 1}
    close(table.loc["W_band", "statistic"], fits["SDM"].wald_test("W_band[T.b] = 0, W_band[T.c] = 0").statistic)
    row = fits["GNS"].anova(fits["SAR"]).iloc[0]
    gain = 2 * (fits["GNS"].llf - fits["SAR"].llf)
    assert (row["reduced"], row["full"], row["df"]) == ("SAR", "GNS", 4)
    close(row[["statistic", "p_value"]], [gain, stats.chi2.sf(gain, 4)])
    tests = fits["GNS"].specification_tests().set_index("test")["statistic"]
    close(tests["lr_lambda"], 2 * (fits["GNS"].llf - fits["SDM"].llf))
    with pytest.raises(st.SpregTidyError, match="neither nests"):
        st.anova(fits["SAR"], fits["SEM"])
    with pytest.raises(st.SpregTidyError, match="responses"):
        st.anova(fits["SAR"], st.SAC.from_formula("CRIME ~ INC + band", columbus[:40]))


def test_profile_intervals(columbus):
    res = st.SAC.from_formula(FORMULA, columbus).fit()
    for row in res.profile_intervals(level=0.9).itertuples():
        assert row.conf_low < row.estimate < row.conf_high
        for limit in (row.conf_low, row.conf_high):
            held = st.SAC.from_formula(FORMULA, columbus, fixed={row.term: limit}).fit()
            close(2 * (res.llf - held.llf), stats.chi2.ppf(0.9, 1), 1e-5)


def test_missing_responses(columbus):
    holed = columbus.assign(CRIME=columbus["CRIME"].mask(columbus.index % 6 == 0))
    res = st.SAC.from_formula(FORMULA, holed).fit()
    links, y = specification(res).lattice.w_links.toarray(), holed["CRIME"].to_numpy()
    dense = Dense.like(res, links, None, holed)
    assert list(res.newdata.index) == list(range(0, 49, 6)) and len(st.augment(res)) == res.nobs == 40
    close([res.llf, res.deviance], [dense.loglik(y), 40])
    close(res.predict(), dense.predict("BP", y, 49, range(49))[0])
    close(res.predict(res.newdata), res.predict()[res.newdata.index])
    assert res.specification_tests().query("test != 'moran'")["p_value"].between(0, 1).all()
    dropped = st.SAC.from_formula(FORMULA, holed, missing="drop").fit()
    close(dropped.params, st.SAC.from_formula(FORMULA, holed.dropna()).fit().params)
    close(dropped.predict(), dropped.predict(holed))
    with pytest.raises(st.SpregTidyError, match="9 rows"):
        st.SAC.from_formula(FORMULA, holed, missing="raise")


@pytest.mark.slow
def test_tests_hold_their_size_on_one_way_links():
    """The calibration has them, and the tests and limits of the other models, on symmetric links."""
    rng = np.random.default_rng(3)
    links = delaunay(rng, 300)[1].toarray()
    links *= rng.random(links.shape) < 0.8
    p_values = []
    for _ in range(1000):
        ols = st.OLS.from_formula("y ~ x1 + x2", sac_data(rng, links, 0, 0), links)
        p_values.append(ols.specification_tests()["p_value"])
    rates = np.mean(np.array(p_values) < 0.05, axis=0)
    assert np.abs(rates - 0.05).max() < 0.025, rates
