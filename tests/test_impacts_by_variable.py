"""`impacts(by="variable")` against what changing the variable does to the expected values."""

import numpy as np
import pytest
from kinds import BAYES, PANEL, areas, years
from statsmodels.tools.numdiff import approx_fprime
from support import close, inner_fit, said

import spreg_tidy as st

pytestmark = pytest.mark.filterwarnings("error::spreg_tidy.SpregTidyWarning", "ignore::spreg_tidy.BoundaryWarning")
DATA = areas().assign(kind=np.tile(["a", "b", "c"], 20))
FORMULA = "y ~ x * kind + I(x**2) + x:log(people) + bs(z, df=4)"


@pytest.mark.parametrize(
    ("model", "options"), [(st.SDM, {"durbin": ["x"]}), (st.ArealLM, {"durbin": True}), (st.PointLM, {})]
)
def test_totals_are_the_change_in_the_mean_prediction(model, options):
    res = model.from_formula(FORMULA, DATA, **options).fit()
    table = res.impacts(by="variable").set_index(["effect", "term"])["estimate"]
    units = res.impacts(by="variable", per_unit=True)

    def change(name, low, high):
        return res.predict(DATA.assign(**{name: high}), "TC") - res.predict(DATA.assign(**{name: low}), "TC")

    for name in ("x", "people"):
        slopes = change(name, DATA[name] - 1e-3, DATA[name] + 1e-3) / 2e-3
        close(table["total", name], slopes.mean(), 1e-5)
        close(units[units["term"] == name]["total"], slopes, 1e-3)
    close(table["total", "kind[T.c]"], change("kind", "a", "c").mean())
    own = change("x", DATA["x"], DATA["x"] + 1e-6 * (DATA.index == 7)) / 1e-6
    close(units[units["term"] == "x"].loc[7, ["direct", "outgoing"]], [own[7], own.sum() - own[7]], 1e-4)
    with pytest.warns(st.SpregTidyWarning, match="several columns for .*'x'.*by='variable'"):
        res.impacts()


def test_errors_follow_the_delta_method_wherever_the_origin_is():
    res = st.SAR.from_formula("y ~ x + I(x**2)", DATA).fit()

    def total(params):
        return np.mean(
            np.linalg.solve(
                np.eye(60) - params[3] * inner_fit(res).links.toarray(), params[1] + 2 * params[2] * DATA["x"]
            )
        )

    gradient = approx_fprime(res.params.to_numpy(), total, centered=True)
    expected = [total(res.params.to_numpy()), np.sqrt(gradient @ res.cov_params() @ gradient)]
    for origin in (0, 2000):
        moved = st.SAR.from_formula("y ~ x + I(x**2)", DATA.assign(x=DATA["x"] + origin)).fit()
        close(moved.impacts(by="variable").iloc[2][["estimate", "std_error"]], expected, 1e-4)


@pytest.mark.parametrize(("data", "options", "fit"), [(years(), PANEL, {}), (DATA, {}, {"method": "bayes", **BAYES})])
def test_for_linear_terms_it_is_the_table_by_column(data, options, fit):
    res = st.SDM.from_formula("y ~ x + z", data, **options).fit(**fit)
    columns = ["estimate", "std_error", "conf_low"]
    close(res.impacts(by="variable")[columns], res.impacts()[columns], 1e-5)


def test_per_unit_impacts_follow_the_posterior():
    res = st.SAR.from_formula("y ~ x", DATA).fit("bayes", **BAYES)
    w = inner_fit(res).links.toarray()
    draws = [row.x * np.diag(np.linalg.inv(np.eye(60) - row.rho * w)) for row in res.posterior_draws().itertuples()]
    close(res.impacts(per_unit=True)[["direct", "direct_se"]].T, [np.mean(draws, 0), np.std(draws, 0, ddof=1)], 1e-6)


def test_effects_that_have_no_value():
    data = years().assign(coast=lambda d: d["area"] % 2, rain=lambda d: d["z"].clip(lower=0))
    with pytest.warns(st.DataWarning, match="Dropped 1 column"):
        res = st.SAR.from_formula("y ~ x * coast + sqrt(rain)", data, **PANEL).fit()
    table, message = said(lambda: res.impacts(by="variable"), st.SpregTidyWarning)
    assert "coast runs through a column" in message and "slope in rain is infinite" in message
    assert list(table["estimate"].isna()) == [False] * 3 + [True] * 6


@pytest.mark.parametrize("wrapper", ["I", "C"])
def test_a_jump_is_reported(wrapper):
    data = DATA.assign(k=np.arange(60) % 7)
    res = st.OLS.from_formula(f"y ~ k + {wrapper}(k > 3)", data).fit()
    with pytest.warns(st.SpregTidyWarning, match=r"leaves out the jumps of '.\(k > 3\)"):
        close(res.impacts(by="variable")["estimate"][0], res.params["k"])
