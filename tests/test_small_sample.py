"""`fit(small_sample=True)`: Satterthwaite's degrees of freedom, and predictions that allow for estimation."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from kinds import areas
from scipy import stats
from scipy.spatial.distance import cdist
from support import close, reference_data

import spreg_tidy as st

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.BoundaryWarning")
DATA = areas()


def test_spmodel():
    model = st.PointLM.from_formula("z ~ water + tarp", reference_data("caribou.csv"), coords=["x", "y"])
    # The likelihood is all but flat along the range, where spmodel stops at 18, so the intercept's df differs.
    close(model.fit(small_sample=True).tidy()["df"][1:], [22.396, 20.260, 18.751], 5e-3)


@pytest.mark.parametrize("model", [st.PointLM, st.ArealLM])
def test_without_a_spatial_effect_it_is_exact(model):
    formula = "y ~ x + C(group)"
    res = model.from_formula(formula, DATA[:25], cov="none").fit(small_sample=True)
    peer = smf.ols(formula, DATA[:25]).fit()
    close(res.tidy()["df"], np.full(len(res.params), peer.df_resid), 1e-5)
    close([res.pvalues, res.conf_int()[0]], [peer.pvalues, peer.conf_int()[0]], 1e-5)
    terms = peer.wald_test_terms(scalar=True).table
    close(res.anova()[["statistic", "p_value", "df_denom"]], terms[["statistic", "pvalue", "df_denom"]], 1e-5)
    close(res.wald_test("x = 1").pvalue, peer.f_test("x = 1").pvalue, 1e-5)
    close(res.impacts().query("term == 'x' and effect == 'total'")["conf_low"], [peer.conf_int()[0]["x"]], 1e-5)
    expected = peer.get_prediction(DATA[25:]).summary_frame()
    found = res.get_prediction(DATA[25:]).summary_frame()
    close(found[["obs_ci_lower", "mean_ci_upper"]], expected[["obs_ci_lower", "mean_ci_upper"]], 1e-5)


def test_predictions_match_dense_algebra(tmp_path):
    res = st.PointLM.from_formula("y ~ x", DATA[:50], fixed={"range": 4000}).fit(small_sample=True)
    points = DATA.centroid.get_coordinates().to_numpy()
    correlation = np.exp(-cdist(points, points) / 4000)
    x = np.c_[np.ones(60), DATA["x"]]

    def kriging(de, ie):
        sigma = de * correlation + ie * np.eye(60)
        system = np.block([[sigma[:50, :50], x[:50]], [x[:50].T, np.zeros((2, 2))]])
        right = np.vstack([sigma[:50, 50:], x[50:].T])
        solved = np.linalg.solve(system, right)
        return solved[:50], de + ie - (solved * right).sum(axis=0), np.linalg.inv(system)[:50, :50], sigma[:50, :50]

    theta = res.spcov[["de", "ie"]].to_numpy()
    _, error, projection, sigma = kriging(*theta)
    parts = [projection @ correlation[:50, :50], projection]
    cov = np.linalg.inv([[np.trace(a @ b) / 2 for b in parts] for a in parts])
    ends = [(kriging(*(theta + step)), kriging(*(theta - step))) for step in 1e-5 * np.eye(2)]
    moves, slopes = (np.array([(up[k] - down[k]) / 2e-5 for up, down in ends]) for k in (0, 1))
    se = np.sqrt(error + 2 * np.einsum("ab,ait,ij,bjt->t", cov, moves, sigma, moves, optimize=True))
    df = 2 * error**2 / np.einsum("ab,at,bt->t", cov, slopes, slopes)

    res.save(tmp_path / "fit")
    table = st.load(tmp_path / "fit").augment(DATA[50:], se_fit=True, interval="prediction")
    close([table[".se_fit"], table[".upper"] - table[".fitted"]], [se, stats.t.ppf(0.975, df) * se], 1e-5)
    draws = res.posterior_predict(DATA[50:], draws=20_000, seed=0)
    close(np.mean(draws > table[".upper"].to_numpy()), 0.025, 0.002)


def test_small_fits_point_to_it_and_others_refuse_it():
    model = st.PointLM.from_formula("y ~ x", DATA)
    assert "small_sample=True" in " ".join(model.fit().summary().notes)
    text = str(model.fit(small_sample=True).summary())
    assert "small_sample=True" not in text and "P>|t|" in text
    for options in ({"method": "ml"}, {"tuning": 2}, {"approximation": "vecchia"}):
        with pytest.raises(st.SpregTidyError, match="small_sample=True"):
            model.fit(small_sample=True, **options)


def test_a_nugget_on_its_floor_keeps_its_degrees_of_freedom():
    data = DATA.assign(y=DATA.centroid.x / 200 + np.random.default_rng(0).normal(size=60))
    res = st.PointLM.from_formula("y ~ 1", data[:50], "gaussian").fit(small_sample=True)
    close(res.spcov["ie"] / res.spcov["de"], 1e-4, 1e-10)
    table = res.augment(data[50:], se_fit=True, interval="prediction")
    assert ((table[".upper"] - table[".fitted"]) / table[".se_fit"]).between(1.96, 2.1).all()
