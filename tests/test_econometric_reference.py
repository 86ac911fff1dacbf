"""Fits and predictions against R's spatialreg."""

import tracemalloc

import numpy as np
import pytest
from support import cases, close, need, reference_data, reference_graph

import spreg_tidy as st


def fit_case(case):
    data = reference_data(case["data"], index_col="id")
    new = case.get("new", [])
    model = getattr(st, case["model"]).from_formula(case["formula"], data.drop(new), reference_graph(case["links"]))
    return model.fit(), data.loc[new] if new else None


@pytest.mark.parametrize("case", cases("econometric.json"))
def test_fit_and_predictions(case):
    res, new = fit_case(need(case))
    expected = case["expected"]
    tolerance = 1e-4 if case["model"] in ("SAC", "GNS") else 1e-5
    assert list(res.params.index) == list(expected["params"])
    close(res.params, list(expected["params"].values()), tolerance)
    close(res.llf, expected["loglik"], 1e-9)
    if "bse" in expected:
        close(res.bse, list(expected["bse"].values()), tolerance)
        close([res.scale, res.aic], [expected["sigma2"], expected["aic"]], tolerance)
    if "fittedvalues" in expected:
        close(res.fittedvalues[:10], expected["fittedvalues"], tolerance)
    for name, values in expected.get("predict", {}).items():
        close(res.predict(new, name)[: len(values)], values, tolerance)


@pytest.mark.filterwarnings("ignore::spreg_tidy.IslandWarning")
def test_house_sales():
    data, graph = reference_data("house.csv.gz", index_col="id"), reference_graph("house_links.csv.gz")
    formula = "log(price) ~ age + I(age**2) + log(lotsize) + rooms + log(TLA) + beds + C(syear)"
    tracemalloc.start()
    res = st.SAR.from_formula(formula, data, graph).fit()
    held = data.sample(frac=0.1, random_state=0)
    rest = st.SAR.from_formula(formula, data.drop(held.index), graph).fit()
    out = rest.augment(held, "KP2", interval="prediction")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert res.params["rho"] == pytest.approx(0.5253328, abs=1e-6)
    assert res.llf == pytest.approx(-7740.708547, abs=1e-6)
    truth = np.log(held["price"])
    assert np.mean((truth - out[".fitted"]) ** 2) < np.mean((truth - rest.predict(held, "KP1")) ** 2)
    assert 0.92 < truth.between(out[".lower"], out[".upper"]).mean() < 0.97
    assert peak < 200e6  # one dense n × n array would take 5 GB


@pytest.mark.parametrize("case", cases("econometric.json", lambda case: "impacts" in case["expected"]))
def test_impacts(case):
    table = st.tidy(fit_case(need(case))[0], "impacts").set_index(["effect", "term"])["estimate"]
    for effect, values in case["expected"]["impacts"].items():
        close(table[effect][list(values)], list(values.values()), 1e-4 if case["model"] in ("SAC", "GNS") else 1e-5)


@pytest.mark.parametrize("case", cases("econometric.json", lambda case: "tests" in case["expected"]))
def test_specification_tests(case):
    table = fit_case(need(case))[0].specification_tests().set_index("test")["statistic"]
    names = ["lm_error", "lm_lag", "robust_lm_error", "robust_lm_lag", "sarma", "moran"]
    close(table[names], list(case["expected"]["tests"].values()))
