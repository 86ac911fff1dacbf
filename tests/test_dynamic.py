"""Dynamic panels: the cigarette figures, dense algebra and simulation."""

from contextlib import nullcontext
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from panels import KEYS, dynamic, estimates, kriged, off
from statsmodels.tools.numdiff import approx_fprime
from support import close, delaunay, reference_data, said

import spreg_tidy as st
from spreg_tidy.linalg.resolvent import Resolvent, standardized
from spreg_tidy.linalg.spectral_rule import SpectralRule

pytestmark = pytest.mark.filterwarnings("ignore:The ids of w count")
DYNAMIC = {"dynamic": True, **KEYS}
LAGS = ["rho", "tau", "eta"]
EXACT = {"se_fit": True, "parameter_uncertainty": False}


def cigarettes(model, effects, **options):
    data = reference_data("cigar.csv")
    links = reference_data("cigar_links.csv")
    graph = pd.crosstab(links["from"], links["to"])
    keys = {"entity": "state", "time": "year", "effects": effects, "dynamic": True}
    return model.from_formula("logc ~ logp + logy", data, graph, **keys).fit(**options)


def test_cigarettes():
    names = [*LAGS, "logp", "logy"]
    plain = cigarettes(st.SAR, "individual", correction="none").params[names]
    assert np.abs(plain - [0.3056, 0.8697, -0.2797, -0.1147, -0.0206]).max() < 0.01
    corrected = cigarettes(st.SAR, "individual").params[names]
    assert np.abs(corrected - [0.3109, 0.9288, -0.3031, -0.0864, -0.0217]).max() < 0.01
    # SDPDmod's rho of 0.162 and eta of -0.096 are not at the maximum that the next test confirms. Their sum agrees.
    durbin = cigarettes(st.SDM, "twoways")
    found = np.r_[durbin.params[["tau", "logp", "logy"]], durbin.params["rho"] + durbin.params["eta"]]
    assert np.abs(found - [0.8644, -0.2709, 0.1043, 0.1622 - 0.0963]).max() < 0.01
    direct = [durbin.impacts(horizon=horizon)["estimate"][0] for horizon in ("short", "long")]
    assert np.abs(np.subtract(direct, [-0.26, -1.92])).max() < 0.01


@pytest.mark.parametrize("effects", ["individual", "time", "twoways"])
def test_without_the_correction_the_lags_are_covariates(effects):
    data, w, graph = dynamic(0, trend=1)
    res = st.SDM.from_formula("y ~ x", data, graph, effects=effects, **DYNAMIC).fit(correction="none")
    before = data["y"].to_numpy().reshape(8, 30)[:-1]
    later = data[30:].assign(tau=before.ravel(), eta=(before @ w.T).ravel())
    with (
        pytest.warns(st.DataWarning, match="'tau' is the response of an earlier period")
        if effects != "time"
        else nullcontext()
    ):
        static = st.SDM.from_formula("y ~ x + tau + eta", later, graph, durbin=["x"], effects=effects, **KEYS).fit()
    names = res.params.index
    close(
        [*res.params, *res.bse, res.llf, res.scale],
        [*static.params[names], *static.bse[names], static.llf, static.scale],
        1e-5,
    )
    close(res.predict()[30:], static.predict(), 1e-5)
    assert res.predict()[:30].isna().all() and res.nobs == 210


@pytest.mark.parametrize("effects", ["individual", "twoways"])
def test_the_exact_correction_sets_the_score_to_its_mean(effects):
    data, w, graph = dynamic(1, 20, 6, trend=1)
    res = st.SAR.from_formula("y ~ x", data, graph, effects=effects, **DYNAMIC).fit(correction="exact")
    theta = estimates(res)
    now, before = np.kron(np.eye(5), w), np.kron(np.eye(5, k=-1), np.eye(20))
    d = np.kron(np.ones((5, 1)), np.eye(20))
    within = off(np.c_[d, np.kron(np.eye(5), np.ones((20, 1)))] if effects == "twoways" else d)
    y, lagged, x = data["y"][20:].to_numpy(), data["y"][:-20].to_numpy(), data["x"][20:].to_numpy()
    columns = np.c_[now @ y, lagged, now @ lagged]
    e = within @ (y - columns @ res.params[LAGS] - theta["x"] * x)
    spread = np.linalg.inv(np.eye(100) - theta["rho"] * now - theta["tau"] * before - theta["eta"] * now @ before)
    means = [np.trace(within @ a @ spread) for a in (now, before, now @ before)]
    close([*(e @ columns / res.scale), e @ x, e @ e / np.trace(within)], [*means, 0, res.scale], 1e-4)


def test_the_first_order_correction_is_that_of_yu_de_jong_and_lee():
    data, w, graph = dynamic(2, 20, 13)
    model = st.SAR.from_formula("y ~ x", data, graph, **DYNAMIC)
    plain = model.fit(correction="none")
    rho, tau, eta = plain.params[LAGS]
    sigma2 = plain.scale * 11 / 12
    y, x = (data[name].to_numpy().reshape(13, 20) for name in "yx")
    z = np.stack([y[:-1], y[:-1] @ w.T, x[1:]], axis=-1)
    z -= z.mean(axis=0)
    inverse = np.linalg.inv(np.eye(20) - rho * w)
    g = w @ inverse
    columns = np.c_[((z @ [tau, eta, plain.params["x"]]) @ g.T).ravel(), z.reshape(-1, 3)]
    information = np.pad(columns.T @ columns / (240 * sigma2), (0, 1))
    information[0, 0] += np.trace(g @ g + g.T @ g) / 20
    information[0, 4] = information[4, 0] = np.trace(g) / (20 * sigma2)
    information[4, 4] = 1 / (2 * sigma2**2)
    f = np.linalg.solve(np.eye(20) - inverse @ (tau * np.eye(20) + eta * w), inverse)
    traces = [np.trace(a) / 20 for a in (tau * g @ f + eta * g @ w @ f + g, f, w @ f)]
    step = np.linalg.solve(information, [*traces, 0, 1 / (2 * sigma2)]) / 12
    close(model.fit(correction="first-order").params[LAGS], plain.params[LAGS] + step[:3], 1e-6)


def test_the_bias_is_gone():
    data, _, graph = dynamic(3, 1500, 6, (0.3, 0.6, -0.2))
    model = st.SAR.from_formula("y ~ x", data, graph, **DYNAMIC)
    res, plain = model.fit(), model.fit(correction="none")
    assert (np.abs(res.params - [1, 0.3, 0.6, -0.2]) < 3 * res.bse).all() and res.bse["tau"] < 0.015
    assert plain.params["tau"] < 0.6 - 10 * plain.bse["tau"]


@pytest.mark.parametrize("kind", ["symmetric", "nearest"])
def test_the_spectral_rule_sums_over_the_eigenvalues(kind):
    rng = np.random.default_rng(0)
    points, links = delaunay(rng, 600)
    if kind == "nearest":
        distances = np.linalg.norm(points[:, None] - points, axis=2)
        links = sp.csr_array(((distances > 0) & (distances <= np.sort(distances)[:, [5]])).astype(float))
    w = standardized(links, "row")
    nodes, weights = SpectralRule(Resolvent(w)).nodes_and_weights(True)
    values = np.sort_complex(np.linalg.eigvals(w.toarray()))[:-1]
    for rho, tau, eta in ((0.3, 0.5, -0.1), (0.3, 0.9, -0.25), (0.7, 0.2, 0.05), (-0.4, 0.6, 0.3)):
        sums = [np.polyval(np.arange(1, 30), (tau + eta * omega) / (1 - rho * omega)) for omega in (nodes, values)]
        close(weights @ sums[0] / sums[1].sum().real, 1, 1e-4)


@pytest.fixture(scope="module")
def forecasting():
    data, w, graph = dynamic(4, 15, 11)
    return data, w, st.SDM.from_formula("y ~ x", data[:120], graph, **DYNAMIC).fit()


def path(data, w, theta, start, effects):
    """The mean of the periods from `start` on, given the one before, and the matrix that takes their shocks to them."""
    periods = len(data) // 15 - start
    now, before = np.kron(np.eye(periods), w), np.kron(np.eye(periods, k=-1), np.eye(15))
    spread = np.linalg.inv(np.eye(len(now)) - theta["rho"] * now - theta["tau"] * before - theta["eta"] * now @ before)
    x, last = data["x"][15 * start :].to_numpy(), data["y"][15 * start - 15 : 15 * start].to_numpy()
    trend = theta["x"] * x + theta["W_x"] * now @ x + np.tile(effects, periods)
    trend[:15] += theta["tau"] * last + theta["eta"] * w @ last
    return spread @ trend, spread


def entity_effects(data, w, theta):
    y, x = (data[name][:120].to_numpy().reshape(8, 15) for name in "yx")
    own = y[1:] - theta["tau"] * y[:-1] - theta["x"] * x[1:]
    return (own - (theta["rho"] * y[1:] + theta["eta"] * y[:-1] + theta["W_x"] * x[1:]) @ w.T).mean(axis=0)


def test_forecasts(forecasting):
    data, w, res = forecasting
    future = data[120:]
    close(res.entity_effects, entity_effects(data, w, res.params))
    mean, spread = path(data, w, res.params, 8, res.entity_effects)
    sigma = res.scale * spread @ (np.eye(45) + np.kron(np.ones((3, 3)), np.eye(15)) / 7) @ spread.T
    out = res.augment(future.sample(frac=1, random_state=0), **EXACT).sort_index()
    close(out[[".fitted", ".se_fit"]], np.c_[mean, np.sqrt(np.diag(sigma))])

    def forecast(values):
        theta = pd.Series(values, res.params.index)
        return path(data, w, theta, 8, entity_effects(data, w, theta))[0]

    slopes = approx_fprime(res.params.to_numpy(), forecast, centered=True)
    whole = sigma + slopes @ res.cov_params().to_numpy() @ slopes.T
    close(res.augment(future, se_fit=True)[".se_fit"], np.sqrt(np.diag(whole)), 1e-6)
    close(res.aggregate(future, how="sum")[[".fitted", ".se_fit"]], [[mean.sum(), np.sqrt(whole.sum())]], 1e-6)
    told = res.augment(future, y_obs=future["y"][:20], **EXACT)[[".fitted", ".se_fit"]][20:]
    close(told, kriged(mean, sigma, np.zeros((45, 0)), future["y"].to_numpy(), np.arange(20), np.arange(20, 45)), 1e-7)
    draws = res.posterior_predict(future, draws=4000, seed=0)
    close(draws.sum(axis=1).std() / np.sqrt(whole.sum()), 1, 0.06)


def test_a_change_travels_through_later_periods(forecasting):
    data, w, res = forecasting
    changed = data.assign(x=data["x"] + ((data["t"] == 5) & (data["id"] < 3)))
    expected = path(changed, w, res.params, 1, np.zeros(15))[0] - path(data, w, res.params, 1, np.zeros(15))[0]
    close(res.scenario(changed, data)[".change"][15:], expected)
    close(res.scenario(changed[:120])[".change"][15:], expected[:105])
    mean = path(data[:120], w, res.params, 1, res.entity_effects)[0]
    draws = res.simulate(2000, seed=0).dropna()
    assert (np.abs(draws.mean(axis=1) - mean) < 4 * draws.sem(axis=1)).all()


@pytest.mark.parametrize("horizon", ["short", "long"])
def test_impacts(forecasting, horizon):
    _, w, res = forecasting

    def effects(values):
        beta, gamma, rho, tau, eta = values * np.r_[1, 1, 1, [horizon == "long"] * 2]
        slopes = np.linalg.solve((1 - tau) * np.eye(15) - (rho + eta) * w, beta * np.eye(15) + gamma * w)
        direct, total = np.trace(slopes) / 15, slopes.sum() / 15
        return np.array([direct, total - direct, total])

    slopes = approx_fprime(res.params.to_numpy(), effects, centered=True)
    expected = np.c_[effects(res.params.to_numpy()), np.sqrt(np.diag(slopes @ res.cov_params().to_numpy() @ slopes.T))]
    for by in ("column", "variable"):
        table = res.impacts(horizon=horizon, by=by)
        close(table[["estimate", "std_error"]], expected, 1e-5)
        assert (table["horizon"] == horizon).all()
    close(res.impacts(horizon=horizon, per_unit=True)["direct"].mean(), expected[0, 0], 1e-7)
    if horizon == "long":
        close(res.marginal_effect("x", [0, 1])[".fitted"].diff()[1], expected[2, 0])


def test_stability(forecasting):
    data, w, res = forecasting
    rho, tau, eta = res.params[LAGS]
    one_step = np.linalg.solve(np.eye(15) - rho * w, tau * np.eye(15) + eta * w)
    close(res.largest_root, np.abs(np.linalg.eigvals(one_step)).max())
    data, _, graph = dynamic(5, 30, 12, (0.2, 0.95, -0.1))
    with pytest.warns(st.DataWarning, match="not stable"):
        explosive = st.SAR.from_formula("y ~ x", data, graph, **DYNAMIC).fit()
    with pytest.raises(st.InputError, match="no long run"):
        explosive.impacts(horizon="long")


def test_a_lag_can_be_held_at_zero_and_tested():
    data, _, graph = dynamic(6)
    full = st.SAR.from_formula("y ~ x", data, graph, **DYNAMIC).fit()
    plain = st.SAR.from_formula("y ~ x", data, graph, fixed={"eta": 0}, **DYNAMIC).fit()
    assert plain.params["eta"] == 0 and np.isnan(plain.bse["eta"])
    close(st.anova(plain, full)["statistic"], [full.tvalues["eta"] ** 2])


def test_periods_may_be_dates_or_ordered_names(forecasting):
    data, _, res = forecasting
    graph = dynamic(4, 15, 11)[2]
    months = pd.date_range("2020-01-31", periods=11, freq="ME")
    for times in (months[data["t"]], pd.Categorical(months.month_name()[data["t"]], months.month_name(), True)):
        rows = data.assign(t=times, x=data["x"].mask(data["t"] == 0))
        other = st.SDM.from_formula("y ~ x", rows[:120][::-1], graph, **DYNAMIC).fit()
        close(other.predict(rows[120:]), res.predict(data[120:]), 1e-6)


def test_what_a_dynamic_panel_refuses(forecasting):
    data, _, res = forecasting
    graph = dynamic(4, 15, 11)[2]
    for model, rows, options, message in (
        (st.SAR, data.drop(50), {}, "1 gap.*5, 3"),
        (st.SAR, data.drop(3), {}, "no response for 3 in the period before 1"),
        (st.SAR, data[data["t"] != 4], {}, "gap after 3"),
        (st.SAR, data[:30], {}, "three periods"),
        (st.SAR, data.assign(y=data["y"][:150]), {}, "pass the later rows as newdata"),
        (st.SAR, data, {"effects": "random"}, "cannot be random"),
        (st.SEM, data, {}, "belongs to SAR and SDM"),
    ):
        with pytest.raises(st.InputError, match=message):
            model.from_formula("y ~ x", rows, graph, **DYNAMIC | options)
    for call, message in (
        (lambda: res.predict(data[135:]), "does not follow on"),
        (lambda: res.predict(data[121:]), "1 gap"),
        (lambda: res.predict(data[105:], y_obs=data["y"][105:120] + 1), "revised data"),
        (lambda: res.cross_validate(3), "earlier periods"),
        (lambda: res.profile_intervals(), "conf_int"),
        (lambda: res.model.fit("gmm"), "method='ml' only"),
        (lambda: res.model.fit(cov_type="robust"), "cov_type='cluster'"),
    ):
        with pytest.raises(st.InputError, match=message):
            call()


def test_columns_that_escape_the_correction_get_a_warning():
    data, _, graph = dynamic(7, 20, 12)
    data = data.assign(second=data.groupby("id")["y"].shift(2), first=data.groupby("id")["y"].shift())
    for formula, options, message in (
        ("y ~ x + C(id)", DYNAMIC | {"effects": "time"}, "single entities"),
        ("y ~ x + C(id):t", DYNAMIC, "single entities"),
        ("y ~ x + C(t)", DYNAMIC, "a column for each period"),
        ("y ~ x + second", DYNAMIC, "'second' is the response of an earlier period"),
        ("y ~ x + first", {"entity": "id", "time": "label"}, "'first' is the response of an earlier period"),
    ):
        rows = data.assign(label=data["t"].astype(str))
        assert message in said(partial(st.SAR.from_formula, formula, rows, graph, **options))[1]
