"""Large point data: the choice of defaults, the satellite competition beside GPBoost, and a million sites."""

import numpy as np
import pandas as pd
from common import DATA, isolated, main, report, timed
from scipy.spatial import KDTree

import spreg_tidy as st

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


def training_folds():
    """The satellite's training rows alone, with the clouds mirrored onto them as gaps."""
    if not DATA.exists():
        return print("The satellite data is absent: set SPREG_TIDY_REFERENCE.")
    data, rows = pd.read_csv(DATA / "satellite.csv.gz"), []
    train, clouds = data[data["test"] == 0], data.loc[data["test"] == 1, XY["coords"]].to_numpy()
    middle = (data[XY["coords"]].min() + data[XY["coords"]].max()).to_numpy() / 2
    for flip in ([-1, 1], [1, -1], [-1, -1]):
        gap = KDTree(middle + (clouds - middle) * flip).query(train[XY["coords"]])[0] < 0.006
        for m, k in ((20, 40), (30, 30), (30, 60), (30, 120)):
            found = ours("temp ~ lon + lat", train[~gap], train[gap], st.Vecchia(m, prediction_neighbors=k))
            rows.append({"neighbors": m, "for prediction": k} | found)
    report("Three training folds", pd.DataFrame(rows).groupby(["neighbors", "for prediction"]).mean().reset_index())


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
    rows = [{"": "ours"} | ours("temp ~ lon + lat", train, test)]
    print(rows, flush=True)
    rows.append({"": "GPBoost"} | gpboost_run(train, test))
    ratio = (rows[1]["fit (s)"] + rows[1]["predict (s)"]) / (rows[0]["fit (s)"] + rows[0]["predict (s)"])
    report(f"Satellite temperatures: {ratio:.1f} times as fast as GPBoost", rows)


def _sized(n):
    data = simulated(2 * n)
    return {"sites, and targets": n} | ours("y ~ lon", data[:n], data[n:])


def million():
    report(
        "Simulated sites", [row | {"peak (GB)": peak} for row, peak in (isolated(_sized, n) for n in (10**5, 10**6))]
    )


if __name__ == "__main__":
    main(defaults, training_folds, satellite, million)
