"""The gamma, inverse Gaussian, beta and Tweedie families."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from kinds import areas
from scipy import integrate, optimize, stats
from scipy.special import expit
from statsmodels.othermod.betareg import BetaModel
from statsmodels.tools.numdiff import approx_fprime
from support import cases, close, delaunay, need, reference_data, said, specification

import spreg_tidy as st
from spreg_tidy.estimators.covariance.latent import Density
from spreg_tidy.estimators.covariance.marginal import MarginalLaplace
from spreg_tidy.families.continuous import Beta, Gamma, InverseGaussian
from spreg_tidy.families.tweedie import Tweedie

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.BoundaryWarning")
FAMILIES = {
    "gamma": Gamma(3.0),
    "inverse_gaussian": InverseGaussian(3.0),
    "beta": Beta(6.0),
    "tweedie": Tweedie(1.2, 1.4),
}


def simulated(name, seed=0, spatial=0.4):
    data = areas()
    link = 0.5 * data["x"] + spatial * (data["y"] - 1 - data["x"])
    return data.assign(r=FAMILIES[name].draw(link.to_numpy(), np.random.default_rng(seed)))


@pytest.mark.parametrize("case", cases("survey.json", lambda case: case.get("family") in FAMILIES))
def test_glmmtmb(case):
    expected = need(case)["expected"]
    data = reference_data("survey.csv")
    res = st.PointGLM.from_formula(case["formula"], data, family=case["family"], coords=["east", "north"]).fit("ml")
    close([*res.params, *res.bse], [*expected["params"].values(), *expected["bse"].values()], 2e-3)
    close(
        [res.spcov["de"], res.spcov["range"], res.dispersion],
        [expected[k] for k in ("de", "range", "dispersion")],
        2e-3,
    )
    assert res.llf == pytest.approx(expected["loglik"], abs=5e-3) and res.spcov["ie"] == 0
    assert getattr(res, "power", 0) == pytest.approx(expected.get("power", 0), rel=2e-3)


def test_densities_and_tails_are_scipys():
    eta = np.linspace(-2, 2, 9)
    y = np.linspace(0.95, 0.01, 9)
    peers = {
        "gamma": stats.gamma(3, scale=np.exp(eta) / 3),
        "inverse_gaussian": stats.invgauss(1 / 3, scale=3 * np.exp(eta)),
        "beta": stats.beta(6 * expit(eta), 6 * expit(-eta)),
    }
    for name, peer in peers.items():
        family = FAMILIES[name]
        found = [family.log_density(y, eta), family.survival(y, eta), family.mean(eta), family.variance(eta)]
        close(found, [peer.logpdf(y), peer.sf(y), peer.mean(), peer.var()])
        close(family.survival(-1.0, eta), np.ones(9))


@pytest.mark.parametrize(
    ("phi", "power", "mean"), [(1.2, 1.4, 1.5), (0.002, 1.6, 30.0), (0.5, 1.05, 4.0), (0.4, 1.95, 2.0)]
)
def test_tweedies_series_are_the_whole_sums(phi, power, mean):
    family = Tweedie(phi, power)
    rate = mean ** (2 - power) / (phi * (2 - power))
    counts = np.arange(1, 20_000)[:, None]
    parts = stats.gamma(counts * (2 - power) / (power - 1), scale=phi * (power - 1) * mean ** (power - 1))
    y = mean * np.exp(np.linspace(-2, 1, 7) * min(1, 3 * np.sqrt(phi * mean ** (power - 2))))
    eta = np.full(7, np.log(mean))
    close(family.log_density(y, eta), np.log((stats.poisson.pmf(counts, rate) * parts.pdf(y)).sum(axis=0)), 1e-7)
    close(family.survival(y, eta), (stats.poisson.pmf(counts, rate) * parts.sf(y)).sum(axis=0), 1e-7)
    close([family.log_density(0 * y, eta)[0], family.survival(0.0, eta)[0]], [-rate, 1 - np.exp(-rate)])


@pytest.mark.parametrize("name", FAMILIES)
def test_derivatives_deviances_and_draws(name):
    family = FAMILIES[name]
    rng = np.random.default_rng(0)
    eta = rng.normal(size=30)
    y = family.draw(eta, rng)

    def slope(function):
        return (function(eta + 1e-5) - function(eta - 1e-5)) / 2e-5

    gradient, curvature = family.derivatives(y, eta)
    close(gradient, slope(lambda at: family.log_density(y, at)), 1e-6)
    close(curvature, -slope(lambda at: family.derivatives(y, at)[0]), 1e-6)
    close(
        family.curvature_slope(y, eta),
        slope(lambda at: family.working_curvature(y, at, family.derivatives(y, at)[1])),
        1e-5,
    )
    for key, score in family.parameter_scores(y, eta).items():
        ends = [family.at({key: getattr(family, key) + step}).log_density(y, eta).sum() for step in (1e-5, -1e-5)]
        close(score, (ends[0] - ends[1]) / 2e-5, 1e-6)
    best = optimize.minimize_scalar(lambda at: -family.log_density(y[:1], np.array([at]))[0], bounds=(-40, 9))
    close(family.deviances(y, eta)[0], 2 * (-best.fun - family.log_density(y, eta)[0]), 1e-6)
    draws = family.draw(np.full(100_000, 0.3), rng)
    at = np.array([0.3])
    close(
        [[draws.mean()], [draws.var()], [np.mean(draws > 0.7)]],
        [family.mean(at), family.variance(at), family.survival(0.7, at)],
        0.03,
    )


def test_without_effects_they_are_statsmodels():
    peers = {
        "gamma": lambda data, res: smf.glm("r ~ x", data, family=sm.families.Gamma(sm.families.links.Log())),
        "tweedie": lambda data, res: smf.glm("r ~ x", data, family=sm.families.Tweedie(var_power=res.power)),
        "beta": lambda data, res: BetaModel.from_formula("r ~ x", data),
    }
    for name, peer in peers.items():
        data = simulated(name)
        res = st.ArealGLM.from_formula("r ~ x", data, family=name, cov="none").fit("ml")
        close(res.params, peer(data, res).fit(disp=0).params[:2], 1e-4)


def test_the_gradient_is_exact_where_the_betas_curvature_is_negative():
    data = simulated("beta")
    data = data.assign(r=np.where(np.arange(60) % 9 == 0, 0.8, data["r"] / 20))
    model = specification(st.ArealGLM.from_formula("r ~ x", data, family="beta"))
    theta = {"de": 0.1, "ie": 0.0, "range": 0.5, "dispersion": 4.0}
    best = MarginalLaplace(model, model.observations, model.observed_design).maximum(theta, 1e-15)
    assert model.observations.at(theta).working(best.latent).excess.max() > 0.5

    def llf(beta):
        held = st.ArealGLM.from_formula("r ~ 0", data, family="beta", fixed=theta, offset=model.design @ beta)
        return held.fit("ml").llf

    close(approx_fprime(best.beta, llf, 1e-4, centered=True), np.zeros(2), 1e-4)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_samplers_gradient(name):
    density = Density(
        specification(st.ArealGLM.from_formula("r ~ x", simulated(name), family=name, cov="leroux")), None
    )
    point = density.start + np.random.default_rng(0).uniform(-0.3, 0.3, len(density.start))
    close(density(point)[1], approx_fprime(point, lambda at: density(at)[0], 1e-6, centered=True), 2e-3)


@pytest.mark.parametrize("name", ["gamma", "inverse_gaussian", "tweedie"])
@pytest.mark.parametrize("unit", [1e-6, 1e7])
def test_the_unit_of_the_response_only_moves_the_intercept(name, unit):
    data = simulated(name)
    plain, scaled = (st.ArealGLM.from_formula(f"I(r * {k}) ~ x", data, family=name).fit() for k in (1, unit))
    close(
        [*(scaled.params - [np.log(unit), 0]), *scaled.bse, *scaled.spcov],
        [*plain.params, *plain.bse, *plain.spcov],
        2e-3,
    )


@pytest.mark.parametrize("name", FAMILIES)
def test_exceedance_and_the_log_score_integrate_over_the_link(name):
    data = simulated(name)
    res = st.ArealGLM.from_formula("r ~ x", data, family=name).fit()
    family = FAMILIES[name].at(dict(res.tidy("spcov")[["term", "estimate"]].to_numpy()))

    def averaged(function, row):
        link = stats.norm(row[".fitted"], row[".se_fit"])
        return integrate.quad(lambda eta: function(np.array([eta]))[0] * link.pdf(eta), *link.interval(1 - 1e-12))[0]

    found = res.augment(data[:1], scale="response", threshold=0.6)[".exceedance"].iloc[0]
    close(found, averaged(lambda eta: family.survival(0.6, eta), res.augment(se_fit=True).iloc[0]), 1e-3)
    folds = res.cross_validate()
    rows = [row for _, row in folds.predictions.iterrows()]
    scores = [
        -np.log(averaged(lambda eta, y=row["r"]: np.exp(family.log_density(np.array([y]), eta)), row))
        for row in rows[:60:6]
    ]
    close(folds._held_out.log_scores[:60:6], scores, 1e-6)  # noqa: SLF001


@pytest.mark.parametrize(
    ("name", "values", "fault", "advice"),
    [
        ("gamma", [0.0, 1.5], "0 or less", "family='tweedie'"),
        ("inverse_gaussian", [-1.0, 1.5], "0 or less", "PointLM"),
        ("beta", [1.5, 0.5], "outside 0 to 1", "family='gamma'"),
        ("beta", [1.0, 0.5], "exactly 0 or 1", "family='binomial'"),
        ("tweedie", [-1.0, 0.5], "negative", "ArealLM"),
        ("poisson", [0.5, 0.0], "fractional", "family='tweedie'"),
        ("binomial", [0.5, 1.0], "fractional", "family='gamma'"),
    ],
)
def test_a_value_out_of_range_names_its_rows_and_a_family(name, values, fault, advice):
    data = areas().assign(r=pd.Series(values[0], [4, 9])).fillna({"r": values[1]})
    with pytest.raises(st.InputError, match=rf"{fault} in 2 rows \(4, 9\).*{advice}"):
        st.ArealGLM.from_formula("r ~ x", data, family=name)


def test_families_are_compared_but_not_nested():
    data = simulated("gamma")
    gamma = st.ArealGLM.from_formula("r ~ x", data, family="gamma").fit("ml")
    other = st.ArealGLM.from_formula("r ~ x + z", data, family="inverse_gaussian").fit("ml")
    assert st.glances(gamma=gamma, other=other)["aic"].notna().all()
    with pytest.raises(st.InputError, match="family"):
        st.anova(gamma, other)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_dispersion_that_the_spatial_effect_absorbs_is_reported_on_its_boundary(name):
    data = areas()
    smooth = np.sin(data.centroid.x / 4000) + np.cos(data.centroid.y / 5000)
    model = st.ArealGLM.from_formula(
        "r ~ x", data.assign(r=FAMILIES[name].mean(smooth + data["x"])), family=name, cov="icar"
    )
    with pytest.warns(st.BoundaryWarning, match="dispersion"):
        res = model.fit()
    assert res.converged and np.isnan(res.tidy("spcov").set_index("term")["std_error"]["dispersion"])


@pytest.mark.parametrize(("phi", "is_poor"), [(0.3, True), (10.0, False)])
def test_a_poor_laplace_approximation_is_warned_of(phi, is_poor):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"r": InverseGaussian(phi).draw(0.45 * rng.normal(size=400), rng), "g": np.arange(400) // 2})
    data = data if not is_poor else data.assign(g=data.index)
    model = st.ArealGLM.from_formula(
        "r ~ 1", data, delaunay(rng, 400)[1], family="inverse_gaussian", cov="none", random="g"
    )
    res, message = said(lambda: model.fit("ml"), st.SpregTidyWarning)
    assert ("Laplace's approximation is poor" in message) == is_poor
    assert (abs(res.params["Intercept"]) > 3 * res.bse["Intercept"]) == is_poor
