"""Moment estimators against spreg."""

from itertools import product

import numpy as np
import pytest
import spreg
from libpysal.graph import Graph
from oracle import Dense
from scipy.optimize import minimize_scalar
from support import close, delaunay, sac_data, specification

import spreg_tidy as st

FORMULA = "CRIME ~ INC + HOVAL"


@pytest.fixture
def exact_moments(monkeypatch):
    """spreg stops its search for λ at about five digits. Give it an exact one, on its own objective."""

    def search(moments, vc=None, **ignored):
        def loss(lam):
            gap = moments[1].ravel() - moments[0] @ [lam, lam**2]
            return gap @ (gap if vc is None else np.linalg.solve(vc, gap))

        return minimize_scalar(loss, bounds=(-0.99, 0.99), options={"xatol": 1e-12}).x

    for module in (spreg.utils, spreg.error_sp_hom):
        monkeypatch.setattr(module, "optim_moments", search)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize(("model", "endogenous"), [("SDM", False), *product(["SAR", "SEM", "SAC"], [False, True])])
@pytest.mark.parametrize("links", ["queen", "nearest"])
def test_spreg(columbus, exact_moments, model, robust, endogenous, links):
    columbus["HOVAL"] *= 10  # spreg's robust form cuts the last coefficient to ±0.9, whether or not it is ρ
    graph = Graph.build_contiguity(columbus, rook=False) if links == "queen" else Graph.build_knn(columbus.centroid, 4)
    options = {"endogenous": "HOVAL", "instruments": "DISCBD"} if endogenous else {}
    built = getattr(st, model).from_formula(FORMULA, columbus, graph)
    res = built.fit("gmm", cov_type="robust" if robust else None, **options)
    w = graph.transform("r").to_W()
    given = {"y": columbus[["CRIME"]].to_numpy(), "x": columbus[["INC", "HOVAL"][: 2 - endogenous]].to_numpy(), "w": w}
    if endogenous:
        given |= {"yend": columbus[["HOVAL"]].to_numpy(), "q": columbus[["DISCBD"]].to_numpy()}
    form, names = "Het" if robust else "Hom", list(res.params.index)
    if model == "SEM":
        peer = getattr(spreg, f"GM_{'Endog_' * endogenous}Error_{form}")(**given)
    elif model == "SAC":
        peer = getattr(spreg, f"GM_Combo_{form}")(**given, w_lags=2)
    else:
        peer = spreg.GM_Lag(**given, w_lags=2, robust="white" if robust else None, slx_lags=int(model == "SDM"))
        if not robust:
            close(res.specification_tests().set_index("test")["statistic"]["anselin_kelejian"], peer.ak_test[0], 1e-6)
    close(res.params[names], peer.betas.ravel(), 1e-6)
    close(res.bse[names], np.sqrt(np.diag(peer.vm)), 1e-6)


def test_it_predicts_like_any_fit(columbus):
    res = st.SAC.from_formula(FORMULA, columbus[:44]).fit("gmm")
    links = specification(st.SAC.from_formula(FORMULA, columbus)).lattice.w_links.toarray()
    y = columbus["CRIME"].where(columbus.index < 44).to_numpy()
    out = res.augment(columbus[44:], "KP2", se_fit=True, parameter_uncertainty=False)
    close(out[[".fitted", ".se_fit"]].T, Dense.like(res, links, None, columbus).predict("KP2", y, 44, range(44, 49)))
    close(res.impacts()["estimate"][2], res.params["INC"] / (1 - res.params["rho"]))
    with pytest.warns(st.SpregTidyWarning, match="graph without"):
        assert res.cross_validate(4).summary()["rmse"].item() < columbus["CRIME"].std()
    assert np.isnan(res.aic) and "GMM" in str(res.summary())


def test_an_estimate_out_of_range_is_flagged_and_cannot_predict():
    rng = np.random.default_rng(0)
    links = delaunay(rng, 200)[1]
    with pytest.warns(st.BoundaryWarning, match="outside its valid range"):
        res = st.SAR.from_formula("y ~ x1 + x2", sac_data(rng, links, 1.3), links).fit("gmm")
    assert res.params["rho"] > 1 and "outside" in str(res.summary())
    for call in (res.predict, res.impacts, res.simulate, res.loocv):
        with pytest.raises(st.SpregTidyError, match="outside the valid range"):
            call()


def test_unidentified(columbus):
    for formula, options in (("CRIME ~ 1", {}), ("CRIME ~ INC", {"endogenous": "INC"})):
        with pytest.raises(st.SpregTidyError, match="do not identify"):
            st.SAR.from_formula(formula, columbus).fit("gmm", **options)
