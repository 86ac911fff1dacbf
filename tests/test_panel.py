"""Panels against spreg and dense algebra."""

from contextlib import nullcontext

import numpy as np
import oracle
import pandas as pd
import pytest
import spreg
from libpysal.graph import Graph
from scipy.linalg import null_space
from scipy.stats import multivariate_normal
from spreg_tidy.widgets import explore
from statsmodels.tools.numdiff import approx_fprime, approx_hess3
from support import close, delaunay, inner_fit, page_of, shown, specification, use

import spreg_tidy as st
from spreg_tidy.results.drawing import plot_kinds
from spreg_tidy.results.panel_fit import PanelFit

PANEL = {"entity": "state", "time": "year"}
FORMULA = "growth ~ behind"
pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.BoundaryWarning")


@pytest.fixture(scope="module")
def income():
    data = st.datasets.load("us_income")
    last = data.groupby("state")["income"].shift()
    data["growth"], data["level"] = 100 * np.log(data["income"] / last), 10 * np.log(data["income"])
    data["behind"] = 10 * np.log(last / last.groupby(data["year"]).transform("mean"))
    data["earlier"] = 10 * np.log(data.groupby("state")["income"].shift(8))
    return data.query("year > 2003").reset_index(drop=True)


@pytest.mark.parametrize("effects", ["individual", "random"])
@pytest.mark.parametrize("model", ["SAR", "SEM"])
def test_spreg(income, model, effects, monkeypatch):
    graph = Graph.build_contiguity(income[:48].set_index("state"), rook=False).transform("r")
    if (model, effects) == ("SEM", "random"):  # spreg's likelihood is exact only for symmetric weights
        graph = Graph.from_sparse((graph.sparse + graph.sparse.T) / 2.2, list(graph.unique_ids))
    res = (
        getattr(st, model)
        .from_formula(
            "level ~ earlier", income.sample(frac=1, random_state=0), graph, effects=effects, standardize=None, **PANEL
        )
        .fit()
    )
    name = f"Panel_{'RE' if effects == 'random' else 'FE'}_{'Lag' if model == 'SAR' else 'Error'}"
    name = name.replace("Panel_RE_Error", "ML_ErrorRE")  # the former ends in a singular matrix on these data
    if name == "ML_ErrorRE":  # its covariance, which is not compared, is singular to rounding
        monkeypatch.setattr(np.linalg, "inv", np.linalg.pinv)
    peer = getattr(spreg, name)(income[["level"]].to_numpy(), income[["earlier"]].to_numpy(), graph.to_W())
    if effects == "individual":
        close([*res.params, res.scale * 5 / 6], [*peer.betas.ravel(), float(np.ravel(peer.sig2)[0])], 1e-6)
    elif model == "SEM":  # spreg's search ends short of the maximum, so compare at its own estimates
        held = specification(res).holding({"lambda": peer.lam, "ratio": peer.phi})
        estimator = inner_fit(res).estimator
        held = PanelFit(held, estimator, estimator.estimate(held))
        close(held.params, peer.betas.ravel()[:3], 1e-6)
        assert res.llf > max(held.llf, peer.logll)
    else:
        close(res.params, peer.betas.ravel()[:3], 1e-6)


def dense(res, data, theta):
    """The mean and covariance of the rows, which are sorted by period, less any fixed effects."""
    w, periods = specification(res).lattice.w.w.toarray(), data["year"].nunique()
    lag, error = (np.kron(np.eye(periods), np.linalg.inv(np.eye(48) - theta.get(k, 0) * w)) for k in ("rho", "lambda"))
    entities, times = np.kron(np.ones((periods, 1)), np.eye(48)), np.kron(np.eye(periods), np.ones((48, 1)))
    sigma = theta["sigma2"] * lag @ (error @ error.T + theta.get("ratio", 0) * entities @ entities.T) @ lag.T
    dummies = {"individual": entities, "time": times, "twoways": np.c_[entities, times], "random": entities[:, :0]}
    trend = theta.get("Intercept", 0) + theta["behind"] * data["behind"].to_numpy()
    return lag @ trend, sigma, lag @ dummies[specification(res).effects.kind]


@pytest.mark.parametrize("missing", [0, 9])
@pytest.mark.parametrize("effects", ["individual", "time", "twoways", "random"])
def test_dense_likelihood(income, effects, missing):
    data = income[: 48 * 3].copy()
    data["growth"] += data["fips"] % 3
    data.loc[data.index[5::11][:missing], "growth"] = np.nan
    res = st.SAC.from_formula(FORMULA, data, effects=effects, **PANEL).fit()
    seen, names = data["growth"].notna().to_numpy(), [*res.params.index, "sigma2", *["ratio"] * (effects == "random")]
    estimates = np.r_[res.params, [inner_fit(res).estimates.theta[name] for name in names[len(res.params) :]]]
    dummies = dense(res, data, dict(zip(names, estimates, strict=True)))[2]
    contrasts = null_space(dummies[seen].T) if dummies.size else np.eye(seen.sum())

    def llf(values):
        mean, sigma, _ = dense(res, data, dict(zip(names, values, strict=True)))
        gap = contrasts.T @ (data["growth"] - mean)[seen]
        return multivariate_normal(cov=contrasts.T @ sigma[np.ix_(seen, seen)] @ contrasts).logpdf(gap)

    if not missing or effects == "random":  # otherwise the two differ by a constant
        close(res.llf, llf(estimates))
    close(approx_fprime(estimates, llf, centered=True), 0 * estimates, 2e-4)
    close(res.bse, np.sqrt(np.diag(np.linalg.inv(-approx_hess3(estimates, llf, 1e-4))))[: len(res.bse)], 2e-3)


@pytest.mark.parametrize("effects", ["individual", "random"])
def test_predictions_match_dense_conditioning(income, effects):
    data = income[: 48 * 4].assign(growth=lambda d: d["growth"] + d["fips"] % 3)
    res = st.SAC.from_formula(FORMULA, data[:144], effects=effects, **PANEL).fit()
    mean, sigma, dummies = dense(res, data, dict(res.params) | inner_fit(res).estimates.theta)
    sigma, y = sigma + 1e7 * dummies @ dummies.T, data["growth"].to_numpy()  # a fixed effect has a flat prior
    w, eye = specification(res).lattice.w.w.toarray(), np.eye(192)

    def given(i, rows):
        h = np.linalg.solve(rows @ sigma @ rows.T, rows @ sigma[i]) @ rows
        return [mean[i] + h @ (y - mean), np.sqrt((eye[i] - h) @ sigma @ (eye[i] - h))]

    def ours(i, name, **options):
        out = res.augment(
            data[144:] if i >= 144 else data[:144], name, se_fit=True, parameter_uncertainty=False, **options
        )
        return out.loc[i, [".fitted", ".se_fit"]]

    close(ours(150, None), given(150, eye[:144]), 1e-5)
    close(ours(150, "BP", y_obs=data["growth"][160:]), given(150, np.r_[eye[:144], eye[160:]]), 1e-5)
    close(ours(150, "KP2", y_obs="growth"), given(150, np.r_[eye[:144], [w[6] @ eye[144:]]]), 1e-5)
    close(ours(50, "BP"), given(50, np.delete(eye[:144], 50, axis=0)), 1e-5)
    close(ours(50, "TC"), given(50, np.r_[eye[:48], eye[96:144]]), 1e-5)
    for name in oracle.NAMES:
        assert ours(50, name)[".se_fit"] >= ours(50, "BP")[".se_fit"] - 1e-9
    close(res.predict(data[:144][::-1])[::-1], res.predict())


def test_period_effects_and_the_verbs(income):
    res = st.SDM.from_formula(FORMULA, income[:240], effects="twoways", **PANEL).fit()
    with pytest.raises(st.SpregTidyError, match="y_obs"):
        res.predict(income[240:])
    out = res.predict(income[240:], y_obs=income["growth"][240::2])
    assert (
        abs((out - income["growth"][240:]).mean())
        < 0.5
        < abs(income["growth"][240:].mean() - income["growth"][:240].mean())
    )
    close(res.impacts()["estimate"][2], (res.params["behind"] + res.params["W_behind"]) / (1 - res.params["rho"]))
    close([res.deviance, res.augment()[".hat"].sum()], [47 * 4, 48 + 4 + 2])
    assert len(res.impacts(per_unit=True)) == 48 and 0.88 < res.cross_validate(4).summary()["coverage"].item() < 0.99
    close(
        res.simulate(4000, seed=0).mean(axis=1).groupby(income["year"]).mean(),
        income[:240].groupby("year")["growth"].mean(),
        0.1,
    )
    close(res.posterior_predict(draws=2000, seed=0).mean(axis=0), res.predict(), 0.2)
    for kind in plot_kinds(res):
        assert res.plot(kind).has_data()
    view = explore(res, period=2005)
    close(shown(view), res.predict()[48:96], 1e-6)
    use(view, "period", "2006")
    view.unit = 3
    close(np.nan_to_num(shown(view)), res.prediction_weights(99)[96:144], 1e-6)
    assert view.period == 2006 and view.scenario.effect.abs().sum() > 0 and not view.message


def test_hausman_and_recovery():
    rng = np.random.default_rng(0)
    links = delaunay(rng, 200)[1]
    w, alpha, p_values = oracle.standardize(links.toarray(), "row"), rng.standard_normal(200), []
    for tie in (0, 1):
        x = rng.standard_normal((200, 4)) + tie * alpha[:, None]
        y = np.linalg.solve(np.eye(200) - 0.4 * w, x + alpha[:, None] + rng.standard_normal((200, 4)))
        data = pd.DataFrame(
            {"y": y.T.ravel(), "x": x.T.ravel(), "id": np.tile(range(200), 4), "t": np.repeat(range(4), 200)}
        )
        res = st.SAR.from_formula("y ~ x", data, links, entity="id", time="t").fit()
        close([*res.params, res.scale], [1, 0.4, 1], 0.12)
        p_values.append(res.specification_tests().set_index("test")["p_value"]["hausman"])
    assert p_values[0] > 0.05 and p_values[1] < 1e-6


def test_bad_panels(income):
    for data, options, message in (
        (pd.concat([income, income[:1]]), {}, "1 duplicate pair.*'Alabama', 2004"),
        (income[:48], {}, "one period"),
        (income, {"time": None}, "both entity= and time="),
    ):
        with pytest.raises(st.SpregTidyError, match=message):
            st.SAR.from_formula(FORMULA, data, **PANEL | options)
    with pytest.warns(st.DataWarning, match="fips"):
        res = st.SAR.from_formula("growth ~ behind + fips", income[:240], **PANEL).fit()
    with pytest.raises(st.SpregTidyError, match="47 gaps"):
        res.predict(income[240:241])
    with pytest.raises(st.SpregTidyError, match="47 duplicate pairs"):
        res.predict(income[240:].assign(state="Atlantis"))


@pytest.mark.parametrize("dynamic", [False, True])
def test_the_explorer_takes_unbalanced_and_dynamic_panels(income, dynamic):
    data = income if dynamic else income.drop([3, 60, 61, 280])
    past, future = data.query("year < 2009"), data.query("year == 2009")
    with nullcontext() if dynamic else pytest.warns(st.DataWarning, match="taken to have left"):
        res = st.SAR.from_formula(FORMULA, past, dynamic=dynamic, **PANEL).fit(correction="none" if dynamic else None)
        expected = res.predict(future)
    view = explore(res, future)
    close(np.sort(shown(view)[~np.isnan(shown(view))]), np.sort(expected), 1e-6)
    for period in (2004, 2005):
        view.period = period
        view.unit = 5
        assert not page_of(view).has_failed
    assert view.scenario.effect.abs().sum() > 0
