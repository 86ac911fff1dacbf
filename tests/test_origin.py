"""Numbers far from the origin, degenerate data, and variances that must not be clipped."""

from dataclasses import dataclass

import geopandas
import numpy as np
import pandas as pd
import pytest
from kinds import KINDS, areas, data_for, each, fitted, new_rows
from scipy import stats
from support import close, said, specification

import spreg_tidy as st
from spreg_tidy.estimators.covariance.latent import Density
from spreg_tidy.predictors.variances import nonnegative

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.BoundaryWarning", "error::spreg_tidy.DataWarning")
QUADRATIC = "y ~ e + n + I(e**2) + I(n**2) + e:n"


def field(origin, width=200.0):
    """The areas, with coordinates `e` and `n` that span `width` from `origin`."""
    data = areas()
    points = (data.centroid.get_coordinates().to_numpy() - [500_000, 4_000_000]) * width / 20_000
    return data.assign(e=points[:, 0] + origin[0], n=points[:, 1] + origin[1])


@pytest.mark.parametrize("model", [st.OLS, st.SAR, st.SDEM, st.PointLM, st.ArealLM])
def test_a_quadratic_in_utm_coordinates(model):
    near, far = (field(origin) for origin in ((0, 0), (500_000, 5_400_000)))
    expected, res = (model.from_formula(QUADRATIC, data[:52]).fit() for data in (near, far))
    columns = [".fitted", ".se_fit"]
    close(res.augment(far, se_fit=True)[columns], expected.augment(near, se_fit=True)[columns], 1e-3)
    close(res.tvalues["I(n ** 2)"], expected.tvalues["I(n ** 2)"], 1e-3)
    close(res.augment()[".cooksd"], expected.augment()[".cooksd"], 1e-3)
    if hasattr(res, "cov_type"):
        close(res.specification_tests()["statistic"], expected.specification_tests()["statistic"], 1e-3)


def test_a_constant_that_comes_last():
    near, far = (field(origin) for origin in ((0, 0), (500_000, 5_400_000)))
    fits = [st.OLS(d["y"], np.c_[d["e"], d["n"], d["n"] ** 2, np.ones(60)]).fit() for d in (near, far)]
    close(fits[1].get_prediction().se_mean, fits[0].get_prediction().se_mean, 1e-4)


def test_digits_that_are_really_lost_are_reported():
    with pytest.warns(st.DataWarning, match=r"rounding makes up.*I\(\(year - 2000\)"):
        st.OLS.from_formula(QUADRATIC, field((500_000, 5_400_000), 8.0))
    with pytest.warns(st.DataWarning, match=r"Dropped.*'I\(n \*\* 2\)'.*lose all their digits"):
        st.OLS.from_formula(QUADRATIC, field((500_000, 5_400_000), 0.2))


@pytest.mark.parametrize("n", [50, 200_000])
def test_dependent_columns_are_still_dropped(n):
    rng = np.random.default_rng(0)
    dummies = np.eye(3)[np.arange(n) % 3]
    far = 5e6 + rng.normal(size=(n, 2))
    x = np.c_[dummies, np.ones(n), far, far @ [0.3, 0.7], np.full(n, 0.1)]
    model, message = said(lambda: st.OLS(rng.normal(size=n), x))
    assert model.exog_names == ["x1", "x2", "x3", "x4", "x5"] and "Dropped 3 columns" in message


@pytest.mark.parametrize("effects", ["individual", "time", "twoways"])
def test_fixed_effects_take_up_a_large_mean(effects):
    data = data_for("panel")[0]
    data.loc[[3, 70, 200], "y"] = np.nan
    moved = data.assign(z=data["z"] + 2000, y=data["y"] + 1e6)
    options = {"entity": "area", "time": "year", "effects": effects}
    expected, res = (st.SAR.from_formula("y ~ z + I(z**2) + I(z**3)", d, **options).fit() for d in (data, moved))
    close(res.tvalues[-2:], expected.tvalues[-2:], 1e-4)
    found, wanted = (one.augment(se_fit=True)[[".fitted", ".se_fit"]] for one in (res, expected))
    close(found - [1e6, 0], wanted, 1e-4)
    slopes = expected.params[:3].to_numpy()
    level = expected.entity_effects.mean() + expected.period_effects.mean()
    mean = np.mean(expected.simulate(400, seed=0).to_numpy()) * (1 - expected.params["rho"])
    close(level + np.mean(data["z"].to_numpy()[:, None] ** [1, 2, 3] @ slopes), mean, 0.02)


def test_the_count_posterior_does_not_depend_on_the_origin():
    densities = []
    for origin in (0, 2000):
        data = areas().assign(z=areas()["z"] + origin)
        model = st.ArealGLM.from_formula("cases ~ z + I(z**2) + I(z**3)", data, offset="log(people)")
        densities.append(Density(specification(model), None))
    point = np.random.default_rng(0).normal(size=len(densities[0].start))
    close(densities[1](point)[0], densities[0](point)[0], 1e-5)


def test_a_prior_concerns_the_reported_coefficient():
    data = areas().assign(z=areas()["z"] + 50)
    x = np.c_[np.ones(60), data["z"]]
    res = st.OLS.from_formula("y ~ z", data, fixed={"sigma2": 2.0}).fit(
        "bayes", draws=20_000, seed=0, priors={"Intercept": stats.norm(3, 0.5)}
    )
    cov = np.linalg.inv(x.T @ x / 2 + np.diag([4.0, 0.0]))
    mean = cov @ (x.T @ data["y"] / 2 + [12.0, 0.0])
    close((res.params - mean) / res.bse, [0, 0], 0.03)
    close(res.bse / np.sqrt(np.diag(cov)), [1, 1], 0.02)


@dataclass(frozen=True)
class WithoutZ(st.predictors.Predictor):
    name = "without z"
    condset = "X"

    def rule(self, task):
        return task.linear(
            design=task.field.covariates[task.targets] * (np.arange(task.field.covariates.shape[1]) != 2)
        )


@dataclass(frozen=True)
class Borrowed(st.predictors.Predictor):
    inner: st.predictors.Predictor
    name = "borrowed"
    condset = "XWy"

    def rule(self, task):
        return self.inner.rule(task)


@pytest.mark.parametrize("kind", ["general", "points", "areas", "random panel"])
def test_ones_own_predictor_sees_the_reported_coefficients(kind):
    res = fitted(kind)
    new = new_rows(kind)
    if kind != "random panel":  # there the entities' effects depend on that coefficient too
        close(res.predict(new, WithoutZ()), res.predict(new, "X") - res.params["z"] * new["z"])
    inner = st.predictors.Local(5) if kind == "points" else st.predictors.BPW()
    close(*(res.augment(new, one, se_fit=True)[[".fitted", ".se_fit"]] for one in (Borrowed(inner), inner)))


@pytest.mark.parametrize("kind", each(KINDS))
def test_a_constant_response_is_refused(kind):
    with pytest.raises(st.SpregTidyError, match="3 in every observed row"):
        KINDS[kind]("x", data_for(kind)[0].assign(y=3.0, cases=3, amount=3.0, share=0.3, catch=3.0, deaths=3))


def test_a_constant_response_still_gives_errors_when_everything_is_fixed():
    fixed = {"de": 1, "ie": 0.2, "range": 3000}
    with pytest.warns(st.DataWarning, match="Only the standard errors"):
        res = st.PointLM.from_formula("y ~ x", areas()[:50].assign(y=0.0), fixed=fixed).fit()
    expected = st.PointLM.from_formula("y ~ x", areas()[:50], fixed=fixed).fit()
    close(res.get_prediction(areas()[50:]).se_obs, expected.get_prediction(areas()[50:]).se_obs)


@pytest.mark.parametrize("method", ["ml", "gmm", "bayes"])
def test_an_exact_fit_is_refused(method):
    with pytest.raises(st.SpregTidyError, match="determine the response exactly"):
        st.SEM.from_formula("I(2 * x + 1) ~ x", areas()).fit(method)


@pytest.mark.parametrize("options", [{}, {"approximation": "vecchia"}, {"method": "sv-wls"}, {"method": "bayes"}])
def test_duplicate_sites_without_a_nugget_are_named(options):
    twice = pd.concat([areas(), areas()[4:5].assign(y=9.0)], ignore_index=True)
    with pytest.warns(st.DataWarning, match=r"2 rows lie at duplicate sites \(4, 60\)"):
        st.PointLM.from_formula("y ~ x", twice, fixed={"ie": 0}).fit(**options)
    assert st.PointLM.from_formula("y ~ x", twice).fit().spcov["ie"] > 0.1


@pytest.mark.parametrize("cov_type", ["robust", "nonrobust"])
def test_moments_with_one_neighbour(cov_type):
    """Only E[ε'Mε] = 0 is left, and its estimate is unbiased with a standard error of the right size."""
    rng = np.random.default_rng(0)
    points = geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(*rng.random((2, 400)))).assign(y=0.0)
    links = specification(st.SEM.from_formula("y ~ 1", points, st.weights.KNN(1))).lattice.w_links
    spread = np.linalg.inv(np.eye(400) - 0.4 * links.toarray())
    x = np.c_[np.ones(400), rng.normal(size=400)]
    fits = [st.SEM(spread @ rng.normal(size=400), x, links).fit("gmm", cov_type=cov_type) for _ in range(60)]
    z = np.array([(res.params["lambda"] - 0.4) / res.bse["lambda"] for res in fits])
    assert abs(z.mean()) < 0.4 and 0.75 < z.std() < 1.3


def test_a_negative_variance_is_rounding_or_is_reported():
    close(nonnegative(np.array([-1e-15, 2.0]), lambda: 1.0), [0, 2])
    with pytest.warns(st.SpregTidyWarning, match="1 variance came out negative"):
        close(nonnegative(np.array([-0.01, 2.0]), lambda: 1.0), [np.nan, 2])


def test_a_row_that_cannot_be_scored_is_reported():
    data = areas().assign(rare=np.arange(60) == 7)
    with pytest.warns(st.DataWarning, match=r"leaves out 1 row \(7\)"):
        score = st.OLS.from_formula("y ~ x + rare", data).loocv()
    close(score, st.OLS.from_formula("y ~ x", data.drop(7)).loocv())
    with pytest.warns(st.DataWarning, match=r"1 observed row without a prediction \(1\)"):
        close(st.validate_predictions([1, 2, np.nan], [1, np.nan, 3], 1.0, "log"), np.log(2 * np.pi) / 2)


def test_a_floor_that_acts_as_the_nugget_is_the_nugget():
    """An omitted trend sends de and the range off together, until 1e-4 of de is all the noise there is."""
    data = field((0, 0)).assign(y=lambda d: d["e"] / 2 + np.random.default_rng(0).normal(size=60))
    options = {"cov": "gaussian", "coords": ["e", "n"]}
    res = st.PointLM.from_formula("y ~ 1", data[:50], **options).fit()
    close(res.spcov["ie"] / res.spcov["de"], 1e-4, 1e-10)
    errors = res.augment(data[50:], se_fit=True)[".se_fit"]
    close(errors.mean(), res.cross_validate().predictions[".se_fit"].mean(), 0.1)
    with pytest.warns(st.BoundaryWarning, match="in place of the fixed ie = 0"):
        st.PointLM.from_formula("y ~ 1", data[:50], fixed={"ie": 0}, **options).fit()


def test_a_lag_model_does_not_score_a_lone_level():
    with pytest.warns(st.DataWarning, match=r"leaves out 1 row \(7\)"):
        st.SAR.from_formula("y ~ x + rare", areas().assign(rare=np.arange(60) == 7)).loocv()
