"""Robust REML against georob."""

import numpy as np
import pytest
from support import cases, close, need, reference_data
from test_geostatistical import XY, sites
from test_geostatistical_reference import compare, fit_case

import spreg_tidy as st


@pytest.mark.parametrize("case", cases("robust.json"))
def test_georob(case):
    res, new = fit_case(need(case)), reference_data(case["newdata"])[:10]
    out = res.augment(new, se_fit=True, interval="prediction", level=0.9, back_transform=True)
    found = {name[1:]: values for name, values in out.items()} | {"lgn_pred": out[".lgn_fitted"]}
    found |= {"params": res.params, "bse": res.bse, "spcov": res.spcov[:3], "loglik": res.llf}
    found |= {"robustness_weights": res.augment()[".robustness_weight"], "trend": res.predict(new, "trend")}
    found["se_signal"] = res.augment(new, se_fit=True, nugget=False)[".se_fit"]
    # Three are the parts of lgn_pred. georob's lgn_se averages over all fields, and ours is conditional on the data.
    others = ("var_pred", "cov_pred_target", "var_target", "lgn_se")
    expected = {name: value for name, value in case["expected"].items() if name not in others}
    compare(found, expected, 1e-7 if "fixed" in case["id"] else 1e-4)


@pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")
@pytest.mark.slow
def test_it_beats_gaussian_reml_on_contaminated_data():
    data = sites(200, 3, {"de": 1, "ie": 0.1, "range": 0.2})
    bad = np.arange(200) % 16 == 0
    data["y"] += 8 * bad
    model = st.PointLM.from_formula("y ~ x", data, **XY)
    robust = model.fit(tuning=1)
    assert robust.converged and robust.robustness_weights[bad].max() < robust.robustness_weights[~bad].min()
    errors = [res.cross_validate(5).predictions[".resid"][~bad] for res in (robust, model.fit())]
    assert np.mean(errors[0] ** 2) < 0.7 * np.mean(errors[1] ** 2)
    close(robust.resid + robust.fittedvalues, data["y"])
    with pytest.raises(st.SpregTidyError, match="positive"):
        model.fit(tuning=0)


@pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")
def test_y_obs_keeps_the_fit_robust():
    data = sites(120, 3, {"de": 1, "ie": 0.1, "range": 0.2})
    data["y"] += 8 * (np.arange(120) % 16 == 0)
    res = st.PointLM.from_formula("y ~ x", data[:100], **XY).fit(tuning=1)
    new = data[100:]
    expected = res.augment(new, se_fit=True)[[".fitted", ".se_fit"]]
    for y_obs in (np.full(20, np.nan), data["y"][:100]):
        close(res.augment(new, se_fit=True, y_obs=y_obs)[list(expected)], expected)
    # An outlier's influence is bounded, so making it far worse changes nothing.
    bad, worse = (res.predict(new, y_obs=np.r_[size, np.full(19, np.nan)])[1:] for size in (100.0, 1000.0))
    close(bad, worse, 1e-6)


@pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")
def test_it_converges_with_the_nugget_on_its_floor():
    fits = [
        st.PointLM.from_formula("y ~ x", sites(50, seed, {"de": 1, "range": 0.3}), **XY).fit(tuning=1)
        for seed in range(8)
    ]
    assert all(res.converged for res in fits) and any(res.spcov["ie"] == 0 for res in fits)
