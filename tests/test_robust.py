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
    # These three are the parts of lgn_pred and lgn_se.
    expected = {k: v for k, v in case["expected"].items() if k not in ("var_pred", "cov_pred_target", "var_target")}
    compare(found, expected, 1e-7 if "fixed" in case["id"] else 1e-4)


@pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")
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
