"""Large point data: the choice of defaults, the satellite competition beside GPBoost, and a million sites."""

import json
from functools import partial

import numpy as np
import pandas as pd
from common import DATA, isolated, main, report, root_mean_square, timed
from scipy.spatial import KDTree

import spreg_tidy as st
from spreg_tidy.covariances import Spatial
from spreg_tidy.fields.regressions import Regressor

XY = {"coords": ["lon", "lat"]}


def scores(y, mean, se):
    found = {name: st.validate_predictions(y, mean, se, name) for name in ("crps", "coverage")}
    return {"rmse": np.sqrt(np.mean((y - mean) ** 2)), **found}


def ours(formula, train, test, approximation=None):
    fit, res = timed(lambda: st.PointLM.from_formula(formula, train, **XY).fit(approximation=approximation), 1)
    predict, out = timed(lambda: res.augment(test, se_fit=True), 1)
    y = test[formula.split()[0]]
    return {"fit (s)": fit, "predict (s)": predict} | scores(y, out[".fitted"], out[".se_fit"])


def simulated(n, seed=0):
    data = pd.DataFrame(np.random.default_rng(seed).random((n, 2)), columns=XY["coords"])
    truth = {"de": 1.0, "ie": 0.05, "range": 0.05}
    return data.assign(y=st.PointLM.simulate_from(data, truth, mean="lon", seed=seed, **XY)["sim_1"])


def defaults():
    """Simulated data with wide gaps. No test row of the satellite data plays a part in the defaults."""
    data = simulated(40_000)
    gap = np.sin(25 * data["lon"]) * np.sin(19 * data["lat"]) > 0.25
    rows = [
        {"neighbors": m, "for prediction": k}
        | ours("y ~ lon", data[~gap], data[gap], st.Vecchia(m, prediction_neighbors=k))
        for m, k in ((10, 10), (10, 10), (10, 20), (20, 20), (20, 40), (30, 30), (30, 60), (60, 120))
    ]
    report("Vecchia's neighbours, on simulated gaps", rows[1:])  # the first run loads the kernels


def mirrored_clouds(data):
    """Three marks on the training rows, each of those that a mirror image of the clouds would hide."""
    sites = data[XY["coords"]].to_numpy()
    is_test = data["test"].to_numpy() == 1
    middle = (sites.min(axis=0) + sites.max(axis=0)) / 2
    for flip in ([-1, 1], [1, -1], [-1, -1]):
        yield KDTree(middle + (sites[is_test] - middle) * flip).query(sites[~is_test])[0] < 0.006


def training_folds():
    """The satellite's training rows alone, with the clouds mirrored onto them as gaps."""
    if not DATA.exists():
        return print("The satellite data is absent: set SPREG_TIDY_REFERENCE.")
    data = pd.read_csv(DATA / "satellite.csv.gz")
    train = data[data["test"] == 0]
    rows = []
    for gap in mirrored_clouds(data):
        for m, k in ((20, 40), (30, 30), (30, 60), (30, 120)):
            found = ours("temp ~ lon + lat", train[~gap], train[gap], st.Vecchia(m, prediction_neighbors=k))
            rows.append({"neighbors": m, "for prediction": k} | found)
    report("Three training folds", pd.DataFrame(rows).groupby(["neighbors", "for prediction"]).mean().reset_index())


def _satellite_fits(every):
    data = pd.read_csv(DATA / "satellite.csv.gz")
    train = data[data["test"] == 0][::every]
    row = {"sites": len(train)}
    for name, anisotropy in (("isotropic (s)", False), ("anisotropic (s)", True)):
        model = partial(st.PointLM.from_formula, "temp ~ lon + lat", train, anisotropy=anisotropy, **XY)
        row[name] = timed(lambda model=model: model().fit(), 5)[0]
    return row


def anisotropy():
    if not DATA.exists():
        return print("The satellite data is absent: set SPREG_TIDY_REFERENCE.")
    results = [isolated(_satellite_fits, every) for every in (10, 1)]
    report("Fits to the satellite's training rows", [row | {"peak (GB)": peak} for row, peak in results])


def kernel():
    """The arithmetic of one pass over the rows, beside the rate at which BLAS multiplies large matrices."""
    width, names = 31, ["de", "range", "ie"]
    fixed = {"de": 1.0, "ie": 0.05, "range": 0.05}
    fit = st.PointLM.from_formula("y ~ lon", simulated(100_000), fixed=fixed, **XY).fit().__spreg_fit__()
    sites = fit.specification.observed_sites
    regressor = Regressor(fit.field.kernel, sites, sites.own_variances(0.05), names)
    seconds = timed(lambda: regressor.in_batches(fit.specification.ordering(), list, ""), 15)[0]
    # The factor; one solve for the weights; a product for two derivatives, and two solves for each; 22 for each pair.
    operations = width**3 / 3 + width**2 * (1 + 2 * 2 + 2 * 3) + 22 * width * (width + 1) / 2
    matrix = np.random.default_rng(0).random((3000, 3000))
    limit = 2 * 3000**3 / timed(lambda: matrix @ matrix, 5)[0] / 1e9
    rate = operations * len(sites) / seconds / 1e9
    row = {"µs a row": 1e6 * seconds / len(sites), "GFLOPS": rate, "BLAS": limit, "share": rate / limit}
    report("Vecchia's kernel, with 30 neighbours and three derivatives", [row])


def gpboost_run(train, test):
    import gpboost

    def design(frame):
        return np.c_[np.ones(len(frame)), frame[XY["coords"]]]

    model = gpboost.GPModel(
        gp_coords=design(train)[:, 1:], cov_function="exponential", gp_approx="vecchia", num_neighbors=20
    )
    fit = timed(lambda: model.fit(y=train["temp"].to_numpy(), X=design(train)), 1)[0]
    predict, out = timed(
        lambda: model.predict(gp_coords_pred=design(test)[:, 1:], X_pred=design(test), predict_var=True), 1
    )
    return {"fit (s)": fit, "predict (s)": predict} | scores(test["temp"].to_numpy(), out["mu"], np.sqrt(out["var"]))


def satellite():
    if not DATA.exists():
        return print("The satellite data is absent: set SPREG_TIDY_REFERENCE.")
    data = pd.read_csv(DATA / "satellite.csv.gz")
    train, test = data[data["test"] == 0], data[data["test"] == 1]
    ours("temp ~ lon + lat", train[::10], test[::10])  # this loads the kernels
    rows = [{"": "ours"} | ours("temp ~ lon + lat", train, test)]
    print(rows, flush=True)
    rows.append({"": "GPBoost"} | gpboost_run(train, test))
    ratio = (rows[1]["fit (s)"] + rows[1]["predict (s)"]) / (rows[0]["fit (s)"] + rows[0]["predict (s)"])
    report(f"Satellite temperatures: {ratio:.1f} times as fast as GPBoost", rows)


NESTED = Spatial("matern", anisotropy=True) + Spatial("exponential", anisotropy=True)
CANDIDATES = {
    "exponential": Spatial("exponential", anisotropy=True),
    "Matérn": Spatial("matern", anisotropy=True),
    "Matérn + exponential": NESTED,
}


def nested():
    """Choose a mean and a covariance on the training rows, and only then score that one model on the test rows.

    The choice is the lowest error in the mirrored clouds, among the models whose leave-one-out error is within 5% of
    the lowest.
    """
    if not DATA.exists():
        return print("The satellite data is absent: set SPREG_TIDY_REFERENCE.")
    data = pd.read_csv(DATA / "satellite.csv.gz")
    train = data[data["test"] == 0]
    test = data[data["test"] == 1]

    exact = json.loads((DATA.parent / "satellite_exact.json").read_text())
    held = st.PointLM.from_formula(exact["formula"], train, NESTED, fixed=exact["fixed"], **XY).fit()
    gap = root_mean_square(held.predict(test)[exact["rows"]] - exact["fitted"])
    report("Vecchia beside exact kriging", [{"RMS difference": gap}])

    fits = []
    rows = []
    for formula in ("temp ~ 1", "temp ~ lon + lat"):
        for name, cov in CANDIDATES.items():
            seconds, res = timed(st.PointLM.from_formula(formula, train, cov, **XY).fit, 1)
            errors = []
            for is_gap in mirrored_clouds(data):
                rest = st.PointLM.from_formula(formula, train[~is_gap], cov, fixed=res.spcov, **XY)
                errors.append(root_mean_square(rest.predict(train[is_gap]) - train["temp"][is_gap]))
            fits.append(res)
            found = {"leave-one-out": np.sqrt(res.loocv()), "mirrored clouds": np.mean(errors)}
            rows.append({"mean": formula, "cov": name, "fit (s)": seconds, **found})
    table = pd.DataFrame(rows)
    report("Candidates, on the training rows", table)
    best = table["mirrored clouds"][table["leave-one-out"] < 1.05 * table["leave-one-out"].min()].idxmin()
    out = fits[best].augment(test, se_fit=True)
    print(fits[best].spcov.to_string())
    report("The chosen model, on the test rows", [rows[best] | scores(test["temp"], out[".fitted"], out[".se_fit"])])


def _sized(n):
    data = simulated(2 * n)
    return {"sites, and targets": n} | ours("y ~ lon", data[:n], data[n:])


def million():
    report(
        "Simulated sites", [row | {"peak (GB)": peak} for row, peak in (isolated(_sized, n) for n in (10**5, 10**6))]
    )


if __name__ == "__main__":
    main(defaults, training_folds, satellite, anisotropy, kernel, nested, million)
