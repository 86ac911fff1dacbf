"""The effect of changed covariates, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from kinds import fitted, new_rows
from scipy.optimize import approx_fprime
from support import close, inner_fit, said
from test_predictors import FIT, problem

import spreg_tidy as st

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.IslandWarning", "ignore::spreg_tidy.BoundaryWarning")


@pytest.mark.parametrize("model", ["GNS", "SAR", "SLX", "SEM"])
@pytest.mark.parametrize("has_new_units", [False, True])
def test_changes_match_dense_algebra(model, has_new_units):
    res, data, _, dense = problem(5, model, fixed=False)
    rows = np.arange(FIT, 22) if has_new_units else np.arange(FIT)
    dense = dense if has_new_units else dense.on(list(rows))
    moved = np.zeros(len(dense.x))
    moved[rows[[1, 3]]] = [2.0, -1.0]
    names = list(res.params.index)

    def multipliers(values):
        params = dict(zip(names, values, strict=True))
        own = params["x1"] * np.eye(len(moved)) + params.get("W_x1", 0) * dense.w
        return np.linalg.solve(np.eye(len(moved)) - params.get("rho", 0) * dense.w, own)

    changed = data.loc[rows[[3, 1]], ["x1"]] + np.array([[-1.0], [2.0]])
    baseline = data[FIT:] if has_new_units else None
    slopes = approx_fprime(res.params, lambda values: (multipliers(values) @ moved)[rows], 1e-8)
    change = (multipliers(res.params) @ moved)[rows]
    direct = (np.diag(multipliers(res.params)) * moved)[rows]
    for by, a in ((None, np.eye(len(rows))), (rows % 2, np.arange(2)[:, None] == rows % 2)):
        se = np.sqrt(np.diag(a @ slopes @ res.cov_params().to_numpy() @ slopes.T @ a.T))
        found = res.scenario(changed, baseline, by=by)
        close(
            found[[".change", ".direct", ".spillover", ".se"]].T,
            [a @ change, a @ direct, a @ (change - direct), se],
            1e-5,
        )


@pytest.mark.parametrize("kind", ["areal counts", "point proportions"])
def test_the_scale_of_the_response(kind):
    res = fitted(kind)
    changed = res.data.assign(x=res.data["x"] + 0.5, people=2 * res.data["people"])
    fit = inner_fit(res)

    def expected(frame, beta):
        link = beta[0] + frame[["x", "z"]] @ beta[1:]
        return frame["people"] * (np.exp(link) if kind == "areal counts" else 1 / (1 + np.exp(-link)))

    def total(beta):
        return (expected(changed, beta) - expected(fit.table.data, beta)).sum()

    slopes = approx_fprime(res.params.to_numpy(), total, 1e-8)
    found = res.scenario(changed, by=np.zeros(res.nobs), scale="response").iloc[0]
    close(found[[".change", ".se"]], [total(res.params.to_numpy()), np.sqrt(slopes @ res.cov_params() @ slopes)], 1e-5)


@pytest.mark.parametrize("kind", ["fixed panel", "random panel"])
def test_a_later_period_of_a_panel(kind):
    res = fitted(kind)
    later = new_rows(kind)
    changed = later.assign(x=later["x"] + (later["area"] == 7))
    found = res.scenario(changed, later)
    close(found[".change"], res.predict(changed, "TC") - res.predict(later, "TC"))
    close(found[".direct"], found[".change"] * (later["area"] == 7))


def test_rows_are_matched_by_their_places():
    res = fitted("lag")
    changed = res.data[10:13].assign(x=5.0)
    close(res.scenario(changed.reset_index(drop=True))[".change"], res.scenario(changed)[".change"])
    with pytest.raises(st.InputError, match="baseline lacks"):
        res.scenario(new_rows("lag"))
    with pytest.raises(st.InputError, match="lie elsewhere"):
        res.scenario(new_rows("lag").reset_index(drop=True))
    with pytest.raises(st.InputError, match="none of the model's columns"):
        res.scenario(res.data[["people"]])
    with pytest.raises(st.InputError, match="lack a covariate"):
        res.scenario(changed.assign(x=np.nan))
    assert "nothing changes" in said(lambda: res.scenario(res.data))[1]


def test_a_slope_that_varies_is_named():
    res = fitted("slopes")
    with pytest.warns(st.SpregTidyWarning, match="only the mean slope"):
        close(res.scenario(res.data[["x"]] + 1)[".change"], np.full(res.nobs, res.params["x"]))


def test_a_reset_index_without_geometry_is_checked():
    res = fitted("lag")
    changed = pd.DataFrame(res.data.drop(columns="geometry")).nsmallest(3, "x").assign(x=5.0).reset_index(drop=True)
    with pytest.raises(st.InputError, match="they differ in 'y'"):
        res.scenario(changed)
    assert "no column confirms" in said(lambda: res.scenario(changed[["x"]]))[1]


def test_a_change_in_a_new_unit_reaches_the_fit_s_units(columbus):
    res = st.SAR.from_formula("CRIME ~ INC", columbus[:44]).fit()
    w = st.SAR.from_formula("CRIME ~ INC", columbus).fit().weights_matrix().toarray()
    multiplier = np.linalg.inv(np.eye(49) - res.params["rho"] * w)
    out = res.scenario(columbus[46:47].assign(INC=columbus["INC"] + 1), columbus)
    close(out[".change"], res.params["INC"] * multiplier[:, 46])
    close(out[".spillover"][46], 0)
