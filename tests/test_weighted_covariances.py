"""Case weights and known variances in the models for points and areas, against gstat and dense algebra."""

import numpy as np
import oracle
import pandas as pd
import pytest
from kinds import areas
from scipy import stats
from scipy.spatial.distance import cdist
from support import cases, close, delaunay, labelled, need, reference_data

import spreg_tidy as st

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.BoundaryWarning")
N = 70
FIT = 64
XY = {"coords": ["east", "north"]}
COLUMNS = [".fitted", ".se_fit"]
OPTIONS = {
    "weights": {"case_weights": "v"},
    "known": {"known_variance": "k"},
    "both": {"case_weights": "v", "known_variance": "k"},
}


def survey(seed=0, n=N):
    rng = np.random.default_rng(seed)
    sites, links = delaunay(rng, n)
    data = pd.DataFrame(sites, columns=XY["coords"]).assign(x=rng.normal(size=n), v=rng.lognormal(0, 0.8, n))
    data["k"] = rng.uniform(0.02, 0.3, n)
    field = np.linalg.cholesky(np.exp(-cdist(sites, sites) / 0.3)) @ rng.normal(size=n)
    data["y"] = 1 + data["x"] + field + np.sqrt(0.4 / data["v"] + data["k"]) * rng.normal(size=n)
    return data, links.toarray()


def dense_points(data, theta, options):
    """The covariance of the true values, and the responses' further variances."""
    sites = data[XY["coords"]]
    nugget = theta["ie"] / (data["v"] if "case_weights" in options else np.ones(len(data)))
    sigma = theta["de"] * np.exp(-cdist(sites, sites) / theta["range"]) + np.diag(nugget)
    return sigma, data["k"].to_numpy() * ("known_variance" in options)


def dense_areas(data, links, cov, theta, options):
    v = data["v"].to_numpy() if "case_weights" in options else np.ones(len(data))
    on_innovations = np.diag(v if not theta["ie"] else v**0)
    roots = np.sqrt(on_innovations)
    degree = np.diag(links.sum(axis=1))
    rho = theta["range"]
    lag_filter = np.eye(len(data)) - rho * oracle.standardize(links, "row")
    precision = {
        "car": roots @ (degree - rho * links) @ roots,
        "leroux": roots @ (rho * (degree - links) + (1 - rho) * np.eye(len(data))) @ roots,
        "sar": lag_filter @ on_innovations @ lag_filter.T,
    }[cov]
    sigma = theta["de"] * np.linalg.inv(precision) + np.diag(theta["ie"] / v)
    return sigma, data["k"].to_numpy() * ("known_variance" in options)


def design(data):
    return np.c_[np.ones(len(data)), data["x"]]


def check_likelihood(res, data, dense):
    def llf(theta):
        sigma, noise = dense(dict(res.spcov) | theta)
        return oracle.gaussian_llf(sigma + np.diag(noise), design(data), data["y"], res.method == "reml")[0]

    close(res.llf, llf({}), 1e-7)
    assert oracle.is_maximum(llf, {name: res.spcov[name] for name in ("de", "ie", "range") if res.spcov[name] > 1e-3})


def check_predictions(res, data, sigma, noise, nuggets):
    y = data["y"].where(data.index < FIT).to_numpy()
    predicted, errors = oracle.kriging(sigma, design(data), y, noise)
    variances = np.diag(errors)
    new = data[FIT:].drop(columns="k")
    close(res.augment(new, se_fit=True)[COLUMNS].T, [predicted[FIT:], np.sqrt(variances[FIT:])], 1e-6)
    close(res.augment(new, se_fit=True, nugget=False)[".se_fit"], np.sqrt(variances - nuggets)[FIT:], 1e-6)
    total = res.aggregate(new, how="sum")[COLUMNS].iloc[0]
    close(total, [predicted[FIT:].sum(), np.sqrt(errors[FIT:, FIT:].sum())], 1e-6)
    mean = design(data) @ res.params
    y = data["y"].where(data.index <= FIT).to_numpy()
    predicted, errors = oracle.kriging(sigma, np.zeros((N, 0)), y - mean, noise)
    given = res.augment(data[FIT:], y_obs=data["y"][[FIT]], se_fit=True, parameter_uncertainty=False)
    close(given[COLUMNS][1:].T, [(mean + predicted)[FIT + 1 :], np.sqrt(np.diag(errors)[FIT + 1 :])], 1e-6)


@pytest.mark.parametrize("case", cases("survey.json", lambda case: "known_variance" in case))
def test_gstat(case):
    options = {"known_variance": need(case)["known_variance"], "fixed": case["fixed"], **XY}
    res = st.PointLM.from_formula(case["formula"], reference_data("survey.csv"), **options).fit()
    found = res.augment(reference_data("survey_new.csv"), se_fit=True)
    close(found[COLUMNS].T, [case["expected"]["fitted"], case["expected"]["se_fit"]], 1e-7)


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize(
    ("method", "approximation"),
    [("reml", None), ("ml", None), ("reml", st.Vecchia(N)), ("reml", st.LocalIndex(groups=1))],
    ids=["reml", "ml", "vecchia", "one block"],
)
def test_points(name, method, approximation):
    data, _ = survey()
    options = OPTIONS[name]
    res = st.PointLM.from_formula("y ~ x", data[:FIT], **XY, **options).fit(method, approximation=approximation)
    check_likelihood(res, data[:FIT], lambda theta: dense_points(data[:FIT], theta, options))
    sigma, noise = dense_points(data, res.spcov, options)
    check_predictions(res, data, sigma, noise, np.diag(sigma) - res.spcov["de"])
    close(res.covmatrix(), (sigma + np.diag(noise))[:FIT, :FIT])
    close(res.components().sum(axis=1), data["y"][:FIT])
    close(
        res.components()["ie"], (np.diag(sigma) - res.spcov["de"])[:FIT] * np.linalg.solve(res.covmatrix(), res.resid)
    )
    local = res.augment(data[FIT:], st.predictors.Local(FIT), se_fit=True)
    close(local[COLUMNS], res.augment(data[FIT:], "KP3", se_fit=True)[COLUMNS], 1e-6)


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize(("cov", "nugget"), [("car", False), ("car", True), ("sar", False), ("leroux", False)])
def test_areas(name, cov, nugget):
    data, links = survey(1)
    options = OPTIONS[name]
    res = st.ArealLM.from_formula("y ~ x", data[:FIT], labelled(links), cov=cov, nugget=nugget, **options).fit()
    check_likelihood(res, data[:FIT], lambda theta: dense_areas(data[:FIT], links[:FIT, :FIT], cov, theta, options))
    gaps = data.assign(y=data["y"][:FIT], k=data["k"][:FIT])
    fixed = dict(res.spcov)
    res = st.ArealLM.from_formula("y ~ x", gaps, links, cov=cov, fixed=fixed, **options).fit()
    sigma, noise = dense_areas(data, links, cov, fixed, options)
    check_predictions(res, data, sigma, noise, fixed["ie"] / (data["v"].to_numpy() if "case_weights" in options else 1))


@pytest.mark.parametrize("name", ["KP1", "KP2", "KP3", "BP", "BPW"])
@pytest.mark.parametrize("nugget", [0.0, 0.3])
def test_every_areal_predictor_for_a_new_unit(name, nugget):
    data, links = survey(2, FIT + 1)
    theta = {"de": 1.5, "ie": nugget, "range": 0.8}
    res = st.ArealLM.from_formula("y ~ x", data[:FIT], labelled(links), fixed=theta, **OPTIONS["both"]).fit()
    sigma, noise = dense_areas(data, links, "car", theta, OPTIONS["both"])
    given = {"KP1": np.zeros((0, FIT)), "KP2": links[FIT:, :FIT], "BPW": links[FIT:, :FIT]}.get(name, np.eye(FIT))
    with_target = given @ sigma[:FIT, FIT]
    gain = np.linalg.solve(given @ (sigma + np.diag(noise))[:FIT, :FIT] @ given.T, with_target)
    expected = [
        design(data)[FIT] @ res.params + gain @ given @ res.resid,
        np.sqrt(sigma[FIT, FIT] - gain @ with_target),
    ]
    close(res.augment(data[FIT:], name, se_fit=True, parameter_uncertainty=False)[COLUMNS].iloc[0], expected)


@pytest.mark.parametrize("model", ["points", "areas", "no spatial effect"])
def test_small_area_estimates_and_their_totals(model):
    data, links = survey(3)
    data.loc[[3, 4], "y"] = np.nan
    data.loc[[3, 5], "k"] = [np.nan, 0.0]
    if model == "areas":
        res = st.ArealLM.from_formula("y ~ x", data, links, known_variance="k").fit()
        sigma = dense_areas(data, links, "car", res.spcov, {})[0]
    else:
        cov = "exponential" if model == "points" else "none"
        res = st.PointLM.from_formula("y ~ x", data, cov, known_variance="k", **XY).fit()
        sigma = dense_points(data, {"range": 1} | dict(res.spcov), {})[0]
    y = data["y"].to_numpy()
    noise = data["k"].fillna(0).to_numpy()
    predicted, errors = oracle.kriging(sigma, design(data), y, noise)
    found = res.smoothed()
    close([found[".fitted"], found[".se_fit"] ** 2], [predicted, np.diag(errors)])
    close(found.loc[5, COLUMNS], [y[5], 0.0], 1e-6)
    close(res.aggregate(how="sum")[COLUMNS].iloc[0], [predicted.sum(), np.sqrt(errors.sum())])

    # A held-out response is scored with its sampling error.
    predicted, errors = oracle.kriging(sigma, design(data), np.r_[np.nan, y[1:]], noise)
    close(res.cross_validate().predictions[COLUMNS].iloc[0], [predicted[0], np.sqrt(errors[0, 0] + noise[0])])


def test_back_transformed_small_area_totals_are_those_of_the_true_values():
    data, links = survey(3)
    res = st.ArealLM.from_formula(
        "log(amount) ~ x", data.assign(amount=np.exp(data["y"])), links, known_variance="k"
    ).fit()
    smoothed = res.smoothed()
    expected = np.exp(smoothed[".fitted"] + smoothed[".se_fit"] ** 2 / 2).sum()
    found = res.aggregate(how="sum", back_transform=True, seed=0).iloc[0]
    assert abs(found[".fitted"] - expected) < 0.1 * found[".se_fit"]


@pytest.mark.parametrize(
    "fit",
    [
        {},
        {"method": "sv-wls"},
        {"method": "sv-cl"},
        {"tuning": 2},
        {"small_sample": True},
        {"approximation": st.Vecchia(8)},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")
def test_the_unit_of_the_weights_only_rescales_the_nugget(fit):
    data, _ = survey(6)  # the range is well determined here; on a boundary it would be left to rounding
    small, large = (
        st.PointLM.from_formula("y ~ x", data[:FIT], case_weights=v, **XY).fit(**fit) for v in ("v", "1e6 * v")
    )
    close(large.spcov / np.where(large.spcov.index == "ie", 1e6, 1), small.spcov, 2e-4)
    close(large.augment(data, se_fit=True)[COLUMNS], small.augment(data, se_fit=True)[COLUMNS], 2e-4)
    close(large.semivariogram()[".fitted"], small.semivariogram()[".fitted"], 2e-4)


def test_a_weight_is_the_mean_of_so_many_replicates():
    data, _ = survey(5, 40)
    rng = np.random.default_rng(0)
    counts = rng.integers(1, 4, 40)
    replicates = data.loc[data.index.repeat(counts)]
    replicates = replicates.assign(y=replicates["y"] + rng.normal(size=len(replicates)))
    fixed = {"de": 1, "ie": 0.7, "range": 0.3}
    each = st.PointLM.from_formula("y ~ x", replicates, fixed=fixed, **XY).fit()
    means = st.PointLM.from_formula("y ~ x", replicates.groupby(level=0).mean(), fixed=fixed, case_weights=counts, **XY)
    close([means.fit().params, means.fit().bse], [each.params, each.bse])


@pytest.mark.parametrize("fit", [{"method": "sv-wls", "cutoff": 0.3}, {"method": "sv-cl"}, {"tuning": 2}], ids=str)
@pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")
def test_curves_and_robust_fits_recover_a_weighted_nugget(fit):
    data, _ = survey(6, 400)
    options = {"case_weights": "v", "fixed": {"de": 1, "range": 0.3}} | (
        {} if "tuning" in fit else {"known_variance": "k"}
    )
    data["y"] += 3 * np.random.default_rng(0).normal(size=400) / np.sqrt(data["v"])
    res = st.PointLM.from_formula("y ~ x", data, **XY, **options).fit(**fit)
    assert res.spcov["ie"] == pytest.approx(9.4, rel=0.2)


def test_robust_reml_with_a_vast_constant_is_weighted_reml():
    data, _ = survey(7)
    model = st.PointLM.from_formula("y ~ x", data[:FIT], case_weights="v", **XY)
    robust = model.fit(tuning=500)
    close(robust.spcov, model.fit().spcov, 1e-3)
    close(robust.augment(data, se_fit=True)[COLUMNS], model.fit().augment(data, se_fit=True)[COLUMNS], 1e-3)


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.slow
def test_the_posterior_matches_quadrature(name):
    data, links = survey(8)
    options = OPTIONS[name]
    model = st.ArealLM.from_formula("y ~ x", data, links, fixed={"range": 0.8}, **options)
    res = model.fit("bayes", draws=1000, seed=0, priors={"de": stats.uniform(0.1, 20)})
    grid = np.linspace(0.1, 20.1, 150)
    parts = [dense_areas(data, links, "car", {"de": de, "ie": 0, "range": 0.8}, options) for de in grid]
    llf = np.array(
        [oracle.gaussian_llf(sigma + np.diag(noise), design(data), data["y"], True)[0] for sigma, noise in parts]
    )
    weights = np.exp(llf - llf.max()) / np.exp(llf - llf.max()).sum()
    assert res.spcov["de"] == pytest.approx(weights @ grid, rel=0.03)
    if "known_variance" in options:
        each = [oracle.kriging(sigma, design(data), data["y"].to_numpy(), noise) for sigma, noise in parts]
        means = np.array([predicted for predicted, _ in each])
        variances = weights @ ((means - weights @ means) ** 2 + [np.diag(errors) for _, errors in each])
        close(res.smoothed()[COLUMNS].T, [weights @ means, np.sqrt(variances)], 0.01)
    assert res.waic()["elpd"][0] == pytest.approx(-N * res.cross_validate().summary()["log_score"].iloc[0], abs=3)


def test_what_is_refused():
    data, links = survey()
    with pytest.raises(st.InputError, match=r"negative in 1 row \(2\).*codes"):
        st.ArealLM.from_formula("y ~ x", data, links, known_variance=data["k"].mask(data.index == 2, -555))
    with pytest.raises(st.InputError, match="nugget=True"):
        st.ArealLM.from_formula("y ~ x", data, links, cov="icar", case_weights="v")
    model = st.PointLM.from_formula("y ~ x", data[:FIT], known_variance="k", **XY)
    with pytest.raises(st.InputError, match="case_weights="):
        model.fit(tuning=2)
    with pytest.raises(st.InputError, match="no known variance in 6 rows"):
        model.predict(data[FIT:].drop(columns="k"), y_obs="y")


@pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")
@pytest.mark.parametrize("options", [{"case_weights": "v"}, {"known_variance": "0.5 / v"}], ids=str)
def test_a_few_noisy_rows_do_not_drown_the_semivariogram(options):
    sills = []
    for seed in range(5):
        data, _ = survey(seed, 200)
        rng = np.random.default_rng(seed + 100)
        data["v"] = rng.lognormal(0, 2.5, 200)
        truth = {"de": 1, "range": 0.1, "ie": 0.5}
        data["y"] = st.PointLM.simulate_from(data, truth, case_weights="v", seed=rng, **XY)["sim_1"]
        sills.append(st.PointLM.from_formula("y ~ x", data, **XY, **options).fit("sv-wls").spcov["de"])
    assert min(sills) > 0.5 and max(sills) < 2


def test_a_regions_back_transformed_mean_does_not_depend_on_the_unit_of_the_weights():
    data = areas().assign(amount=lambda frame: np.exp(frame["y"] / 3))
    models = [st.PointLM.from_formula("log(amount) ~ 1", data, case_weights=v) for v in ("people", "people / 500")]
    large, small = (model.aggregate(by=data[:2], back_transform=True, seed=0, draws=50) for model in models)
    close(large[".fitted"], small[".fitted"], 1e-3)
