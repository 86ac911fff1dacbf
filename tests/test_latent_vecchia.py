"""Vecchia's approximation beneath counts and random effects, and the gradients that fit those models."""

import numpy as np
import pytest
from scipy.special import expit
from support import close, inner_fit, specification
from test_geostatistical import TRUTH, XY, sites

import spreg_tidy as st
from spreg_tidy.covariances import Spatial, Temporal
from spreg_tidy.estimators.covariance.gaussian import likelihood_of, regression_of
from spreg_tidy.estimators.covariance.generalised import LaplaceApproximation
from spreg_tidy.linalg.differences import jacobian

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")
BOTH = [".fitted", ".se_fit"]


def surveyed(n=70, seed=0):
    """The last five rows have levels of `g` that no other row has."""
    rng = np.random.default_rng(seed)
    data = sites(n, seed, TRUTH | {"g": 0.5}, random="g")
    link = (data["y"] - data["y"].mean()) / data["y"].std()
    data["g"] = data["g"].astype(str).where(data.index < n - 5, np.resize(["new", "newer"], n))
    return data.assign(
        day=rng.random(n),
        count=rng.poisson(np.exp(1 + link)),
        spread=rng.negative_binomial(3, 3 / (3 + np.exp(1 + link))),
        present=rng.binomial(1, expit(2 * link)),
        amount=np.exp(link) * rng.gamma(6, 1 / 6, n),
        share=rng.beta(8 * expit(link), 8 * expit(-link)),
        catch=rng.gamma(rng.poisson(2 * np.exp(link / 2)), np.exp(link / 2) / 2),
        v=rng.lognormal(0, 0.4, n),
    )


def check_gradient(objective, axes):
    start = {"de": 0.7, "ie": 0.2, "range": 0.3, "rotate": 0.6, "scale": 0.5, "extra": 1.2, "time_range": 0.5}
    start |= {"c1.range": 0.2, "c2.range": 0.5, "dispersion": 4.0, "power": 1.4}
    position = axes.position({name: start.get(name, 0.3) for name in axes.axes} | axes.fixed)
    steps = np.full(len(position), 1e-4)
    expected = jacobian(lambda at: np.array(objective(axes.theta(at))), position, steps)
    close((objective.first_score(axes) or objective.score(axes))(position)[0], expected, 1e-5)


@pytest.mark.parametrize("approximation", ["exact", st.Vecchia(6)])
@pytest.mark.parametrize(
    ("response", "options", "method", "coefficients"),
    [
        ("count", {"random": "g", "anisotropy": True}, "reml", "marginal"),
        ("present", {"family": "binomial", "cov": "matern"}, "ml", "marginal"),
        ("spread", {"family": "nbinomial", "partition": "part"}, "ml", "mode"),
        ("amount", {"family": "gamma", "cov": Spatial() * Temporal("day")}, "reml", "marginal"),
        ("amount", {"family": "inverse_gaussian", "cov": Spatial() + Spatial("gaussian")}, "ml", "marginal"),
        ("share", {"family": "beta", "random": "x | g"}, "reml", "marginal"),
        ("catch", {"family": "tweedie"}, "reml", "marginal"),
        ("count.where(count > 1)", {"censored": 1, "cov": "none", "random": "g"}, "reml", "marginal"),
    ],
)
def test_laplaces_gradient_is_the_slope_of_its_value(response, options, method, coefficients, approximation):
    data = surveyed()
    model = st.PointGLM.from_formula("z ~ x", data.assign(z=data.eval(response)), **XY, **options)
    inner = specification(model).approximated(approximation)
    estimator = LaplaceApproximation(method, approximation, coefficients)
    check_gradient(estimator.objective(inner, inner.observations, inner.observed_design), inner.parametrisation(1.0))


@pytest.mark.parametrize(
    "options",
    [
        {"random": "g", "case_weights": "v", "known_variance": "0.1 * v"},
        {"random": "x | g", "cov": "spherical"},
        {"cov": Spatial("matern", anisotropy=True) + Temporal("day")},
        {"cov": "pexponential", "fixed": {"range": 0.3, "rotate": 0.5}, "anisotropy": True},
        {"cov": Spatial() + Spatial(by="x"), "case_weights": "v"},
    ],
)
def test_the_gaussian_gradient_is_the_slope_of_its_value(options):
    inner = specification(st.PointLM.from_formula("y ~ x", surveyed(), **XY, **options)).approximated(st.Vecchia(6))
    check_gradient(likelihood_of(inner, regression_of(inner), reml=True), inner.parametrisation(1.0))


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (st.PointLM, "y ~ x", {"random": "x | g", "case_weights": "v"}),
        (st.PointGLM, "count ~ x", {"random": "g", "partition": "part"}),
        (st.PointGLM, "present ~ x", {"family": "binomial", "fixed": {"ie": 0.3}}),
    ],
)
def test_with_every_neighbour_it_is_exact(monkeypatch, model, formula, options):
    data = surveyed(80, 1)
    built = model.from_formula(formula, data[:65], **XY, **options)
    exact = built.fit()
    res = built.fit(approximation=st.Vecchia(80))
    close(res.llf, exact.llf, 1e-7)
    close(
        [*res.params, *res.bse, *res.spcov, *res.randcov],
        [*exact.params, *exact.bse, *exact.spcov, *exact.randcov],
        2e-4,
    )
    new = data[65:]
    for few in (64, 0):
        monkeypatch.setattr("spreg_tidy.fields.latent_vecchia.FEW", few)
        close(res.augment(new, se_fit=True)[BOTH], exact.augment(new, se_fit=True)[BOTH], 2e-4)
    close(res.aggregate(new, "g")[BOTH], exact.aggregate(new, "g")[BOTH], 2e-4)
    close(res.cross_validate().predictions[BOTH], exact.cross_validate().predictions[BOTH], 2e-4)
    close(res.prediction_weights(70, data), exact.prediction_weights(70, data), 2e-4)
    close(res.deviance, exact.deviance, 2e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "formula"), [(st.PointLM, "y ~ x"), (st.PointGLM, "count ~ x")])
def test_joint_draws_share_the_effects_of_old_and_new_levels(model, formula):
    data = surveyed(80, 1)
    built = model.from_formula(
        formula, data[:70], random="g", fixed={"de": 0.5, "ie": 0.1, "range": 0.2, "g": 0.6}, **XY
    )
    covariances = []
    for approximation in ("exact", st.Vecchia(80)):
        res = built.fit(approximation=approximation)
        draws = np.asarray(res.posterior_predict(data[70:], draws=20_000, seed=0))
        covariances.append(np.cov(np.log1p(draws) if model is st.PointGLM else draws, rowvar=False))
    assert covariances[0].shape == (10, 10)
    close(*covariances, 0.05)


def test_repeated_sites_and_targets_without_a_nugget():
    data = surveyed(60)
    twice = (
        data.iloc[np.tile(np.arange(60), 2)].reset_index(drop=True).assign(count=np.r_[data["count"], data["spread"]])
    )
    model = st.PointGLM.from_formula("count ~ x", twice, fixed={"ie": 0}, **XY)
    new = surveyed(40, 2).iloc[np.tile(np.arange(40), 2)].set_axis(range(500, 580))
    exact, res = (model.fit(approximation=how) for how in ("exact", st.Vecchia(120)))
    close(res.augment(new, se_fit=True)[BOTH], exact.augment(new, se_fit=True)[BOTH], 2e-4)


@pytest.mark.slow
def test_the_default_changes_with_the_number_of_sites(monkeypatch):
    data = surveyed(400, 3)
    model = st.PointGLM.from_formula("count ~ x", data[:350], random="g", **XY)
    exact = model.fit()
    for module in ("estimators.covariance.generalised", "specifications.points"):
        monkeypatch.setattr(f"spreg_tidy.{module}.EXACT_COUNTS_UP_TO", 349)
    res = model.fit()
    assert "Vecchia, 10" in str(res.summary()) and "Vecchia" not in str(exact.summary())
    assert (abs(res.params - exact.params) < 0.25 * exact.bse).all()
    found, best = (fit.augment(data[350:], se_fit=True) for fit in (res, exact))
    assert (abs(found[".fitted"] - best[".fitted"]) < 0.25 * best[".se_fit"]).all()
    close(found[".se_fit"] / best[".se_fit"], np.ones(50), 0.03)


@pytest.mark.slow
def test_the_shortcuts_for_many_rows_keep_the_estimates(monkeypatch):
    model = st.PointGLM.from_formula("present ~ x", surveyed(310, 4), family="binomial", **XY)
    res = model.fit()
    for module in ("chord", "laplace", "marginal"):
        monkeypatch.setattr(f"spreg_tidy.estimators.covariance.{module}.MANY_ROWS", 1000)
    plain = model.fit()
    close(res.llf, plain.llf, 1e-8)
    close([*res.params, *res.bse, *res.spcov], [*plain.params, *plain.bse, *plain.spcov], 1e-3)


def test_a_start_from_a_sample_of_the_rows_reaches_the_same_maximum(monkeypatch):
    model = st.PointLM.from_formula("y ~ x", sites(900), **XY)
    expected = model.fit(approximation=st.Vecchia(10))
    monkeypatch.setattr("spreg_tidy.estimators.covariance.vecchia.FIRST_ROWS", 100)
    monkeypatch.setattr("spreg_tidy.estimators.covariance.vecchia.SAMPLED_ROWS", 200)
    res = model.fit(approximation=st.Vecchia(10))
    close([res.llf, *res.spcov], [expected.llf, *expected.spcov], 1e-4)
    inner = inner_fit(res).specification
    thinned = likelihood_of(inner, regression_of(inner), reml=True).thinned()
    assert abs(thinned(inner_fit(res).estimates.theta) / -res.llf - 1) < 0.1


@pytest.mark.slow
def test_a_smooth_effect_gets_more_neighbours_and_errors_that_include_what_is_lost(monkeypatch):
    data = sites(400)
    data["wave"] = np.sin(14 * data["east"]) * np.cos(11 * data["north"])
    fixed = {"de": 1.0, "ie": 0.0, "range": 0.2}
    link = st.PointLM.simulate_from(data, fixed, cov="gaussian", seed=0, **XY)["sim_1"]
    data["count"] = np.random.default_rng(0).poisson(np.exp(2 + link))
    model = st.PointGLM.from_formula("count ~ wave", data, cov="gaussian", fixed=fixed, **XY)
    exact = model.fit()
    assert (model.fit(approximation=st.Vecchia(6)).bse > exact.bse).all()  # no estimator beats the exact one
    monkeypatch.setattr("spreg_tidy.estimators.covariance.generalised.EXACT_COUNTS_UP_TO", 100)
    assert "Vecchia, 30" in str(model.fit().summary())


def test_a_mixed_model_without_a_spatial_effect_is_exact_and_draws():
    data = surveyed()
    model = st.PointGLM.from_formula("count ~ x", data[:60], cov="none", random="g", fixed={"g": 0.5}, **XY)
    exact, res = (model.fit(approximation=how) for how in ("exact", st.Vecchia(3)))
    close([res.llf, *res.params, *res.bse], [exact.llf, *exact.params, *exact.bse], 1e-5)
    assert "Vecchia" not in str(res.summary())
    draws = np.asarray(exact.posterior_predict(data[60:], draws=20_000, seed=0))
    close(draws.mean(axis=0), np.asarray(res.posterior_predict(data[60:], draws=20_000, seed=0)).mean(axis=0), 0.05)
