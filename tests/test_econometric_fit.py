"""The estimator against the dense likelihood."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
import statsmodels.formula.api as smf
from oracle import Dense, standardize
from scipy.optimize import minimize
from statsmodels.tools.numdiff import approx_fprime, approx_hess3
from support import close, delaunay, grid, random_links, sac_data

import spreg_tidy as st
from spreg_tidy.estimators.econometric import information
from spreg_tidy.linalg.resolvent import Resolvent
from spreg_tidy.weights import KNN

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.IslandWarning")


@pytest.mark.parametrize("model", ["SLX", "SAR", "SDEM", "SAC"])
@pytest.mark.parametrize(("kind", "style"), [("binary", "row"), ("one-way", "row"), ("weighted", None)])
@pytest.mark.parametrize("missing", [0, 12])
@pytest.mark.slow
def test_maximum_and_both_informations(model, kind, style, missing):
    rng = np.random.default_rng(1)
    w = random_links(rng, 70, kind)
    m = random_links(rng, 70, "binary") if model == "SAC" else None
    data = sac_data(rng, w, 0.4, 0.2)
    data.loc[: missing - 1, "y"] = np.nan
    built = getattr(st, model).from_formula("y ~ x1 + x2", data, w, w_error=m, standardize=style)
    res, y, seen = built.fit(), data["y"].to_numpy(), slice(missing, None)
    dense, names = Dense.like(res, w, m, data, style), list(res.params.index)

    def at(t):
        spatial = dict(zip(names, t, strict=False))
        return replace(
            dense, beta=t[: len(dense.beta)], rho=spatial.get("rho", 0), lam=spatial.get("lambda", 0), sigma2=t[-1]
        )

    theta = np.r_[res.params, res.scale]
    close(res.llf, dense.loglik(y), 1e-11)
    assert res.nobs == 70 - missing and res.aic == pytest.approx(-2 * res.llf + 2 * len(theta))
    close(approx_fprime(theta, lambda t: at(t).loglik(y), centered=True), 0 * theta, 2e-5)
    observed = np.linalg.inv(-approx_hess3(theta, lambda t: at(t).loglik(y), 5e-5))
    close(built.fit(cov_type="observed").cov_params(), observed[:-1, :-1], 2e-5)

    d_mu = approx_fprime(theta, lambda t: at(t).mu[seen], centered=True)
    d_sigma = approx_fprime(theta, lambda t: at(t).sigma[seen, seen].ravel(), centered=True)
    q = np.linalg.inv(dense.sigma[seen, seen])
    turns = [q @ column.reshape(q.shape) for column in d_sigma.T]
    expected = np.linalg.inv(d_mu.T @ q @ d_mu + [[(a * b.T).sum() / 2 for a in turns] for b in turns])
    close(res.cov_params(), expected[:-1, :-1], 1e-7)
    close(st.tidy(res, "spcov")["std_error"].iloc[-1], np.sqrt(expected[-1, -1]), 1e-7)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("large", [False, True])
def test_sac_finds_the_higher_of_two_modes(seed, large, monkeypatch):
    if large:
        monkeypatch.setattr("spreg_tidy.linalg.sparse_system.SMALL", 0)
    rng = np.random.default_rng(seed)
    links = delaunay(rng, 150)[1].toarray()
    w, eye = standardize(links, "row"), np.eye(150)
    x = np.c_[np.ones(150), rng.standard_normal(150)]
    y = np.linalg.solve(eye - 0.8 * w, x @ [0, 0.1] + np.linalg.solve(eye + 0.6 * w, rng.standard_normal(150)))
    values = np.linalg.eigvals(w).real

    def loss(t):
        b = eye - t[1] * w
        ssr = np.linalg.lstsq(b @ x, b @ (y - t[0] * w @ y), rcond=None)[1][0]
        return 75 * (np.log(2 * np.pi * ssr / 150) + 1) - np.log(1 - np.outer(t, values)).sum()

    modes = [
        minimize(loss, s, method="Nelder-Mead", bounds=[(-1.5, 0.99)] * 2, tol=1e-10)
        for s in ([0.8, -0.6], [-0.6, 0.8])
    ]
    assert np.abs(modes[0].x - modes[1].x).min() > 0.5
    best = min(modes, key=lambda mode: mode.fun)
    res = st.SAC(y, x, links).fit()
    close(res.llf, -best.fun, 1e-10)
    close(res.params[-2:], best.x, 1e-5)


@pytest.mark.parametrize("rho", [-1.5, -0.5, 0.0, 0.6, 0.98])
@pytest.mark.parametrize("one_way", [False, True])
def test_large_data_search_equals_small_data_search(rho, one_way, monkeypatch):
    rng = np.random.default_rng(2)
    links = delaunay(rng, 500)[1].toarray()
    if one_way:
        links *= rng.uniform(0.5, 1, links.shape)
    data = sac_data(rng, links, rho)
    small = st.SAR.from_formula("y ~ x1 + x2", data, links).fit(cov_type="observed")
    monkeypatch.setattr("spreg_tidy.linalg.sparse_system.SMALL", 0)
    large = st.SAR.from_formula("y ~ x1 + x2", data, links).fit(cov_type="observed")
    assert abs(small.params["rho"] - rho) < 0.15
    close(large.params, small.params, 1e-6)
    close(large.bse, small.bse, 1e-5)
    assert large.llf == pytest.approx(Dense.like(large, links, None, data).loglik(data["y"].to_numpy()), abs=1e-7)


def test_the_search_ends_at_the_same_mode_on_exact_determinants(monkeypatch):
    """It falls back on them where the corrections of its approximate ones do not settle."""
    rng = np.random.default_rng(2)
    links = delaunay(rng, 300)[1]
    model = st.SAC.from_formula("y ~ x1 + x2", sac_data(rng, links, 0.5, 0.3), links)
    expected = model.fit()
    monkeypatch.setattr("spreg_tidy.estimators.econometric.search.CORRECTIONS", 0)
    res = model.fit()
    assert res.converged
    close(res.params, expected.params, 1e-6)


def test_ols_is_least_squares(columbus):
    peer = smf.ols("CRIME ~ INC + HOVAL", columbus).fit()
    res = st.OLS.from_formula("CRIME ~ INC + HOVAL", columbus.drop(columns="geometry")).fit()
    close(res.params, peer.params)
    close([res.llf, res.pseudo_r_squared, res.pseudo_r_squared_adj], [peer.llf, peer.rsquared, peer.rsquared_adj])
    close(res.bse, peer.bse * np.sqrt(46 / 49))
    close(st.augment(res)[".hat"], peer.get_influence().hat_matrix_diag)
    close(st.augment(res)[".cooksd"], peer.get_influence().cooks_distance[0] * 49 / 46)
    close(res.predict({"INC": [1, 2], "HOVAL": [3, 4]}), peer.predict({"INC": [1, 2], "HOVAL": [3, 4]}))


def test_fixed_parameters(columbus):
    sar = st.SAR.from_formula("CRIME ~ INC", columbus).fit()
    nested = st.SAC.from_formula("CRIME ~ INC", columbus, fixed={"lambda": 0}).fit()
    close([nested.params[:3], nested.bse[:3]], [sar.params, sar.bse])
    assert nested.aic == pytest.approx(sar.aic) and np.isnan(nested.bse["lambda"])
    known = st.SAR.from_formula("CRIME ~ INC", columbus, fixed={"rho": sar.params["rho"], "sigma2": sar.scale}).fit()
    close([*known.params, known.llf], [*sar.params, sar.llf])
    for fixed, message in (({"rho": 1.2}, "valid range"), ({"lambda": 0.2}, "lacks"), ({"rho": "a"}, "numbers")):
        with pytest.raises(st.SpregTidyError, match=message):
            st.SAR.from_formula("CRIME ~ INC", columbus, fixed=fixed)


def test_durbin_subsets_and_lagged_intercept(columbus):
    def names(**options):
        return st.SDM.from_formula("CRIME ~ log(INC) + HOVAL + C(CP)", columbus, **options).exog_names[4:]

    assert names() == ["W_C(CP)[T.1.0]", "W_log(INC)", "W_HOVAL"]
    assert names(durbin=["HOVAL"]) == ["W_HOVAL"]
    assert names(durbin=["INC", "C(CP)"]) == ["W_C(CP)[T.1.0]", "W_log(INC)"]
    assert names(standardize=None)[0] == "W_Intercept"
    with pytest.raises(st.SpregTidyError, match="OPEN"):
        names(durbin=["OPEN"])


def test_arrays(baltimore):
    links = KNN(5).links(st.inputs.geometry.Places.of(baltimore), np.arange(211))
    x = np.c_[np.ones(211), baltimore[["AGE", "SQFT"]]]
    res = st.SDM(baltimore["PRICE"].to_numpy(), x, links).fit()
    twin = st.SDM.from_formula("PRICE ~ AGE + SQFT", baltimore, KNN(5)).fit()
    assert list(res.params.index) == ["const", "x1", "x2", "W_x1", "W_x2", "rho"]
    close(res.params, twin.params)
    close(res.predict(x), twin.predict())


def test_binary_weights_bound_rho():
    rng = np.random.default_rng(0)
    data = grid(5).assign(x=rng.standard_normal(25), y=rng.standard_normal(25))
    st.SAR.from_formula("y ~ x", data, "rook", standardize=None, fixed={"rho": 0.288}).fit()
    with pytest.raises(st.SpregTidyError, match="-0.2887 to 0.2887"):
        st.SAR.from_formula("y ~ x", data, "rook", standardize=None, fixed={"rho": 0.289})


def test_boundary_is_named_in_warning_and_summary():
    rng = np.random.default_rng(0)
    links = np.eye(40, k=-1)  # a chain has no cycle, so nothing holds ρ back
    y = 1.2 ** np.arange(40) + rng.standard_normal(40)
    with pytest.warns(st.BoundaryWarning):
        res = st.SAR(y, np.ones(40), links).fit()
    assert "boundary" in str(res.summary())


@pytest.mark.parametrize("kind", ["weighted", "one-way"])
@pytest.mark.parametrize("values", [[0.5, -0.3], [0.4, 0.4], [0.4, 0.4001], [0.995, 0.0], [-0.9, 0.99]])
def test_the_traces_of_one_graph_match_dense_algebra(kind, values):
    w = standardize(random_links(np.random.default_rng(0), 80, kind), "row")
    multipliers = [w @ np.linalg.inv(np.eye(80) - value * w) for value in values]
    traces, products = information._traces_of_one_graph(Resolvent(sp.csr_array(w)), values)  # noqa: SLF001
    close(traces, [np.trace(g) for g in multipliers], 1e-7)
    close(products, [[np.trace(g @ h + g.T @ h) for h in multipliers] for g in multipliers], 1e-6)
