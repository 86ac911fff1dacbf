"""Unbalanced panels and new entities, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from kinds import PANEL, years
from panels import KEYS, dummies, estimates, kriged, made_up, moments, stacked
from scipy.integrate import fixed_quad
from scipy.stats import multivariate_normal
from statsmodels.tools.numdiff import approx_fprime, approx_hess3
from support import close, delaunay, inner_fit, labelled, said

import spreg_tidy as st

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.IslandWarning", "ignore:The ids of w count")
EXACT = {"se_fit": True, "parameter_uncertainty": False}


def dense_likelihood(data, w, effects, theta):
    """Fixed effects are integrated out, and the score that they take from ρ is put back."""
    seen = data["y"].notna().to_numpy()
    mean, sigma, flat = moments(data, w, effects, theta, data["v"].to_numpy())
    sigma, flat, gap = sigma[np.ix_(seen, seen)], flat[seen], (data["y"] - mean).to_numpy()[seen]
    if effects == "random":
        return multivariate_normal(cov=sigma).logpdf(gap)
    information = flat.T @ np.linalg.solve(sigma, flat)
    gap = gap - flat @ np.linalg.solve(information, flat.T @ np.linalg.solve(sigma, gap))
    d = dummies(data, effects)
    volumes = np.linalg.slogdet(d.T @ d)[1] - np.linalg.slogdet(information / (2 * np.pi))[1]
    weighted = (seen * data["v"].to_numpy())[:, None] * d
    left = np.linalg.solve(weighted.T @ d, weighted.T)
    values, vectors = np.linalg.eig(w)
    shares = np.diag(np.linalg.solve(vectors, d) @ left @ vectors)
    lost = fixed_quad(lambda r: np.real(shares @ (values[:, None] / (1 - np.outer(values, r)))), 0, theta["rho"], n=20)
    return multivariate_normal(cov=sigma).logpdf(gap) + volumes / 2 + lost[0]


@pytest.mark.parametrize(
    ("effects", "style", "options"),
    [
        ("individual", "row", {"absent": 0.25}),
        ("individual", "spectral", {"absent": 0.2, "missing": 0.1}),
        ("time", "row", {"absent": 0.2, "island": True}),
        ("twoways", "row", {"absent": 0.2, "missing": 0.1}),
        ("twoways", "row", {"island": True}),
        ("twoways", None, {}),
        ("random", "row", {"absent": 0.25, "missing": 0.1}),
    ],
)
def test_likelihood(effects, style, options):
    data, links, graph = made_up(1, 20, 4, **options)
    res = st.SAC.from_formula(
        "y ~ x + z", data, graph, effects=effects, standardize=style, case_weights="v", **KEYS
    ).fit()
    names = [*res.params.index, "sigma2", *["ratio"] * (effects == "random")]
    point = np.array([estimates(res)[name] for name in names])
    w = stacked(data, links, style)

    def llf(values):
        return dense_likelihood(data, w, effects, dict(zip(names, values, strict=True)))

    assert res.converged
    close(res.llf, llf(point), 1e-7)
    cov = np.linalg.inv(-approx_hess3(point, llf, 1e-4))
    close(approx_fprime(point, llf, centered=True) * np.sqrt(np.diag(cov)), 0 * point, 1e-4)
    close(res.bse / np.sqrt(np.diag(cov))[: len(res.bse)], np.ones(len(res.bse)), 2e-3)


def test_the_shortcut_for_many_rows_changes_nothing_that_matters(monkeypatch):
    data, _, graph = made_up(2, 80, 5, absent=0.3, rho=0.7, lam=0)
    model = st.SAR.from_formula("y ~ x + z", data, graph, effects="twoways", **KEYS)
    exact = model.fit()
    monkeypatch.setattr("spreg_tidy.estimators.econometric.panel_jacobian.MANY_UNITS", 0)
    quick = model.fit()
    close((quick.params - exact.params) / exact.bse, [0, 0, 0], 1e-3)
    close(quick.bse / exact.bse, [1, 1, 1], 1e-3)
    assert abs(quick.llf - exact.llf) < 1e-3


def test_rho_is_unbiased_with_few_periods_and_many_absent():
    rng = np.random.default_rng(0)
    links = delaunay(rng, 6000)[1]
    effects = rng.normal(size=6000)
    frames = []
    for t in range(3):
        ids = np.flatnonzero(rng.random(6000) > 0.35)
        ids = ids[links[ids][:, ids].sum(axis=1) > 0]
        w = links[ids][:, ids]
        total = y = 0.2 * (x := rng.normal(size=len(ids))) + 0.1 * effects[ids] + rng.normal(size=len(ids))
        for _ in range(40):
            y = total + 0.6 * (w @ y) / np.maximum(w.sum(axis=1), 1)
        frames.append(pd.DataFrame({"id": ids, "t": t, "x": x, "y": y}))
    data = pd.concat(frames, ignore_index=True)
    ids = np.unique(data["id"])
    res = st.SAR.from_formula("y ~ x", data, links[ids][:, ids], **KEYS).fit()
    assert abs(res.params["rho"] - 0.6) < 2.5 * res.bse["rho"] and res.bse["rho"] < 0.012


@pytest.mark.parametrize("effects", ["individual", "random"])
def test_predictions(effects):
    data, links, graph = made_up(3, 20, 5, absent=0.15, missing=0.15)
    data = data.sort_values("t", kind="stable", ignore_index=True)
    past = data[data["t"] < 4]
    data = data[data["id"].isin(past.dropna()["id"])].reset_index(drop=True)
    past = data[data["t"] < 4]
    res = st.SAC.from_formula("y ~ x + z", past, graph, effects=effects, case_weights="v", **KEYS).fit()
    dense = moments(data, stacked(data, links), effects, estimates(res), data["v"].to_numpy())
    y = data["y"].fillna(0).to_numpy()
    given = past.dropna().index.to_numpy()
    hidden = past.index.difference(given).to_numpy()
    own = res.augment(past, "BP", **EXACT)[[".fitted", ".se_fit"]]
    close(own.loc[hidden], kriged(*dense, y, given, hidden), 1e-6)
    counts = past.dropna().groupby("id")["y"].transform("size")
    for row in counts.index[counts > 1][::9]:
        close(own.loc[[row]], kriged(*dense, y, given[given != row], [row]), 1e-6)
    with pytest.warns(st.DataWarning, match="gaps.*taken to have left"):
        future = res.augment(data[len(past) :], **EXACT)
    close(future[[".fitted", ".se_fit"]], kriged(*dense, y, given, np.arange(len(past), len(data))), 1e-6)
    weights = res.prediction_weights(int(hidden[0]))
    assert weights.abs().sum() > 0 and (past["t"][weights != 0] == past["t"][hidden[0]]).all()


@pytest.mark.parametrize("effects", ["individual", "random"])
def test_new_entities(effects):
    data, links, graph = made_up(4, 20, 4)
    is_new = (data["t"] == 3).to_numpy()
    data = data[is_new | (data["id"] < 18)].sort_values("t", kind="stable", ignore_index=True)
    past, future = data[data["t"] < 3], data[data["t"] == 3]
    res = st.SAC.from_formula("y ~ x + z", past, graph, effects=effects, **KEYS).fit()
    mean, sigma, flat = moments(data, stacked(data, links), effects, estimates(res))
    if effects == "individual":  # they are drawn from among the others
        mean = mean + flat[:, 18:].sum(axis=1) * res.entity_effects.mean()
        sigma = sigma + res.entity_effects.var() * (1 + 1 / 18) * flat[:, 18:] @ flat[:, 18:].T
        flat = flat[:, :18]
        with pytest.warns(st.DataWarning, match="no effect for 1[89], 1[89] in 'id'"):
            out = res.augment(future, **EXACT)
    else:
        out = res.augment(future, **EXACT)
    close(out[[".fitted", ".se_fit"]], kriged(mean, sigma, flat, data["y"].to_numpy(), past.index, future.index), 1e-6)


def test_new_entities_are_linked_by_the_rule_or_by_w():
    data = years()
    past, future = data.query("year < 3 and area < 57"), data.query("year == 3")
    by_rule = st.SAR.from_formula("y ~ x", past, effects="random", **PANEL).fit()
    shapes = future.geometry.to_numpy()
    links = np.array([[a.intersects(b) and a is not b for b in shapes] for a in shapes], float)
    plain = st.SAR.from_formula("y ~ x", pd.DataFrame(past), labelled(links[:57, :57]), effects="random", **PANEL).fit()
    close(plain.predict(pd.DataFrame(future), w=labelled(links)), by_rule.predict(future), 1e-6)
    with pytest.raises(st.NoPlaceError, match="3 new units"):
        plain.predict(pd.DataFrame(future))


def test_absent_rows_are_the_same_however_they_come():
    data, _, graph = made_up(5)
    is_gone = np.arange(len(data)) % 7 == 0
    absent = st.SDM.from_formula("y ~ x", data[~is_gone], graph, **KEYS).fit()
    with pytest.warns(st.DataWarning, match="Dropped 22 rows"):
        blank = st.SDM.from_formula("y ~ x", data.assign(x=data["x"].mask(is_gone)), graph, **KEYS).fit()
    dropped = st.SDM.from_formula("y ~ x", data.assign(y=data["y"].mask(is_gone)), graph, missing="drop", **KEYS).fit()
    close([blank.params, dropped.params], [absent.params] * 2)
    assert absent.summary().facts["Absent rows"] == "22"


def test_an_entity_without_a_response_is_left_out_and_predicted():
    data, _, graph = made_up(6)
    with pytest.warns(st.DataWarning, match="no response for 7 in 'id'"):
        res = st.SAR.from_formula("y ~ x", data.assign(y=data["y"].mask(data["id"] == 7)), graph, **KEYS).fit()
    without = st.SAR.from_formula("y ~ x", data[data["id"] != 7], graph, **KEYS).fit()
    close([*res.params, *res.bse, res.llf], [*without.params, *without.bse, without.llf], 1e-6)
    close(res.impacts()["estimate"], without.impacts()["estimate"], 1e-6)
    rows = data[data["id"] == 7]
    with pytest.warns(st.DataWarning, match="no effect for 7"):
        close(res.augment(rows, se_fit=True).iloc[:, -2:], without.augment(rows, se_fit=True).iloc[:, -2:], 1e-5)
    assert np.isnan(res.entity_effects[7])


def test_impacts_and_scenarios_use_each_period_s_graph():
    data, links, graph = made_up(7, absent=0.3)
    res = st.SDM.from_formula("y ~ x", data, graph, **KEYS).fit()
    w = stacked(data, links)
    eye = np.eye(len(data))
    slopes = np.linalg.solve(eye - res.params["rho"] * w, res.params["x"] * eye + res.params["W_x"] * w)
    close(res.impacts()["estimate"][[0, 2]], [np.diag(slopes).mean(), slopes.sum(axis=1).mean()], 1e-7)
    close(res.impacts(per_unit=True)["direct"], np.diag(slopes), 1e-7)
    close(res.scenario(data.assign(x=data["x"] + data["z"]))[".change"], slopes @ data["z"], 1e-7)


def test_a_bare_matrix_follows_the_order_within_periods():
    data, links, graph = made_up(8, absent=0.2)
    expected = st.SAR.from_formula("y ~ x", data, graph, **KEYS).fit().params
    named = data.assign(id=[f"unit {99 - k}" for k in data["id"]], order=data["id"])
    for rows in (data.sort_values(["t", "id"]), named.sort_values(["order", "t"])):
        close(st.SAR.from_formula("y ~ x", rows, links, **KEYS).fit().params, expected, 1e-6)
    with pytest.warns(st.DataWarning, match="different orders"):
        st.SAR.from_formula("y ~ x", data, links, **KEYS)


def test_what_cannot_be_estimated_is_refused():
    data, _, graph = made_up(9, periods=4)
    with pytest.raises(st.InputError, match="No entity ties the periods 2, 3"):
        st.SAR.from_formula("y ~ x", data[(data["id"] < 15) == (data["t"] < 2)], graph, effects="twoways", **KEYS)
    with pytest.raises(st.InputError, match="responses in two periods"):
        st.SAR.from_formula("y ~ x", data[data["id"] % 4 == data["t"]], graph, **KEYS)


def test_an_entity_that_loses_its_only_neighbour_does_no_harm():
    income = st.datasets.load("us_income").query("year >= 1993")
    keys = {"entity": "state", "time": "year"}
    has_gap = (income["state"] == "New Hampshire") & income["year"].isin([2000, 2009])
    whole = st.SAR.from_formula("log(income) ~ 1", income, effects="twoways", **keys).fit()
    with pytest.warns(st.IslandWarning, match="2 rows.*none of the entity's neighbours is present"):
        fits = [
            st.SAR.from_formula(f, income[~has_gap], effects="twoways", **keys).fit()
            for f in ("log(income) ~ 1", "log(income / 1000) ~ 1")
        ]
    close(fits[0].params, fits[1].params, 1e-6)
    close(fits[0].params, whole.params, 0.01)
    res = st.SAR.from_formula("log(income) ~ year", income.query("year < 2009"), **keys).fit()
    future = income.query("year == 2009")
    with pytest.warns(st.DataWarning, match="taken to have left"):
        ahead = res.predict(future[~has_gap.loc[future.index]])
    assert (ahead - res.predict(future)).abs().max() < 0.25


def test_links_pass_through_several_absent_entities():
    data = made_up(10, 30, 4)[0]
    chain = np.eye(30, k=1) + np.eye(30, k=-1)
    data = data[(data["t"] > 0) | ~data["id"].isin([1, 2, 3, 10, 12])]
    res = st.SAR.from_formula("y ~ x", data, labelled(chain), match="label", **KEYS).fit()
    close(inner_fit(res).links.toarray(), stacked(data, chain))
    row = data.index[(data["t"] == 0) & (data["id"] == 0)][0]
    assert data["id"][res.prediction_weights(data.index.get_loc(row), predictor="KP4") != 0].tolist() == [4]


def test_a_level_that_drives_the_lag_gets_a_warning():
    data, _, graph = made_up(11, island=True)
    with pytest.warns(st.DataWarning, match="draws rho towards zero"):
        st.SAR.from_formula("I(y + 100) ~ x", data, graph, effects="random", **KEYS)
    assert "rho" not in said(lambda: st.SAR.from_formula("I(y + 100) ~ x", data, graph, **KEYS))[1]


@pytest.mark.parametrize("absent", [0, 0.2])
def test_an_expected_value_has_the_error_of_the_effects(absent):
    data, links, graph = made_up(12, absent=absent)
    past = data[data["t"] < 4]
    future = past.drop_duplicates("id").assign(t=4)
    res = st.SAR.from_formula("y ~ x", past, graph, **KEYS).fit()
    spread = np.linalg.inv(np.eye(len(future)) - res.params["rho"] * stacked(future, links))
    variances = res.scale / past["id"].value_counts()[future["id"]].to_numpy()
    for predictor, expected in (("TC", spread**2 @ variances), ("X", variances)):
        close(res.augment(future, predictor, interval="confidence", **EXACT)[".se_fit"] ** 2, expected)
    draws = res.posterior_predict(future, draws=3000, seed=0, expected=True)
    close(
        draws.std(axis=0) / res.augment(future, interval="confidence", se_fit=True)[".se_fit"],
        np.ones(len(future)),
        0.07,
    )
