"""`augment_loo`, and what `rows`, `weights_matrix` and `prediction_weights` tell beside it."""

import kinds
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from support import close

import spreg_tidy as st

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")


@pytest.mark.parametrize("kind", kinds.each(kinds.KINDS))
def test_the_fit_s_rows_are_left_out_and_new_rows_are_as_in_augment(kind):
    res = kinds.fitted(kind)
    held_out = res.cross_validate().predictions
    close(res.augment_loo().loc[held_out.index, ".fitted"], held_out[".fitted"])
    close(res.augment_loo(res.data[::-1]).loc[held_out.index, ".fitted"], held_out[".fitted"])
    new = kinds.new_rows(kind)
    expected = res.augment(new, se_fit=True, interval="prediction")
    pd.testing.assert_frame_equal(res.augment_loo(new), expected)


@pytest.mark.parametrize("kind", ["points", "vecchia", "areas", "lag", "areal counts", "fixed panel"])
def test_a_row_that_is_left_out_has_no_weight_in_its_own_prediction(kind):
    weights = kinds.fitted(kind).prediction_weights(7, leave_out=True)
    assert abs(weights.iloc[7]) < 1e-12 and weights.abs().sum() > 0.05


def test_kriging_without_a_site_by_dense_algebra(baltimore):
    res = st.PointLM.from_formula("log(PRICE) ~ AGE", baltimore).fit()
    others = np.arange(len(baltimore)) != 5
    cov = res.covmatrix().to_numpy()
    weights = np.linalg.solve(cov[others][:, others], cov[others, 5])
    close(res.prediction_weights(5, leave_out=True)[others], weights)

    without = st.PointLM.from_formula("log(PRICE) ~ AGE", baltimore[others], fixed=dict(res.spcov)).fit()
    options = {"back_transform": True, "threshold": 40, "level": 0.8}
    expected = without.augment(baltimore[5:6], se_fit=True, interval="prediction", **options).filter(regex=r"^\.")
    close(res.augment_loo(**options)[list(expected)][5:6], expected, 1e-6)


@pytest.mark.parametrize("kind", ["areal counts", "point proportions"])
def test_rates_are_counts_over_exposures(kind):
    res = kinds.fitted(kind)
    data = kinds.areas()
    rows = res.rows(data)
    close(rows["exposure"], data["people"])
    assert rows.attrs == {"response": "cases", "exposure": "people"}
    rates = res.augment_loo(data, scale="rate", threshold=0.02)
    close(rates[".fitted"] * data["people"], res.augment_loo(data, scale="response")[".fitted"])
    link = res.augment_loo(data)
    limit = np.log(0.02 * data["people"]) if kind == "areal counts" else np.log(0.02 / 0.98)
    close(rates[".exceedance"], norm.sf(limit, link[".fitted"], link[".se_fit"]), 1e-6)


def test_rows_name_a_logged_response_s_original(baltimore):
    rows = st.OLS.from_formula("log10(PRICE + 1) ~ AGE", baltimore).fit().rows()
    close(rows["original"], baltimore["PRICE"])
    close(rows.attrs["log_slope"], 1 / np.log(10))
    assert rows.attrs["original"] == "PRICE"


def test_the_weights_matrix_follows_the_data_s_rows(columbus):
    data = columbus.assign(INC=columbus["INC"].where(columbus.index != 3))
    res = st.SAR.from_formula("CRIME ~ INC", data, "queen").fit()
    lag = res.weights_matrix() @ data["CRIME"].to_numpy()
    fitted = res.params["Intercept"] + res.params["INC"] * data["INC"] + res.params["rho"] * lag
    close(fitted.dropna(), res.fittedvalues)
    assert st.PointLM.from_formula("CRIME ~ INC", columbus).fit().weights_matrix() is None


def test_a_scale_that_the_model_lacks_is_refused():
    with pytest.raises(st.InputError, match="Gaussian"):
        kinds.fitted("lag").augment_loo(scale="rate")
