"""Counts at points: Vecchia–Laplace beside GPBoost, its growth with the number of sites, and the exact fit."""

import numpy as np
import pandas as pd
from common import isolated, main, report, root_mean_square, timed
from scipy.special import expit

import spreg_tidy as st

XY = ["east", "north"]
TARGETS = 2000


def surveyed(n, family, seed=0, groups=0):
    """Sites to fit and sites to predict. `latent` is the true linear predictor."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((n + TARGETS, 3)), columns=[*XY, "x"])
    truth = {"de": 1.0, "ie": 0.0, "range": 0.1}
    data["latent"] = st.PointLM.simulate_from(data, truth, mean="x - 0.5", coords=XY, seed=seed)["sim_1"]
    if groups:
        data["observer"] = rng.integers(groups, size=len(data))
        data["latent"] += 0.5 * rng.standard_normal(groups)[data["observer"]]
    latent = data["latent"]
    data["y"] = rng.poisson(np.exp(latent)) if family == "poisson" else rng.binomial(1, expit(latent))
    return data[:n], data[n:]


def ours(train, test, family, **options):
    fit, res = timed(lambda: st.PointGLM.from_formula("y ~ x", train, family=family, coords=XY, **options).fit(), 1)
    predict, out = timed(lambda: res.augment(test, se_fit=True), 1)
    return {"fit (s)": fit, "predict (s)": predict, "latent RMSE": root_mean_square(out[".fitted"] - test["latent"])}


def gpboost_run(train, test, family):
    import gpboost

    def design(frame):
        return np.c_[np.ones(len(frame)), frame["x"]]

    def fitted():
        likelihood = {"poisson": "poisson", "binomial": "bernoulli_logit"}[family]
        options = {"cov_function": "exponential", "gp_approx": "vecchia", "likelihood": likelihood}
        model = gpboost.GPModel(gp_coords=train[XY].to_numpy(), num_parallel_threads=2, **options)
        return model.fit(y=train["y"].to_numpy(float), X=design(train))

    fit, model = timed(fitted, 1)
    targets = {"gp_coords_pred": test[XY].to_numpy(), "X_pred": design(test)}
    predict, out = timed(lambda: model.predict(**targets, predict_var=True, predict_response=False), 1)
    return {"fit (s)": fit, "predict (s)": predict, "latent RMSE": root_mean_square(out["mu"] - test["latent"])}


def load_kernels():
    ours(*surveyed(2100, "poisson"), "poisson")


def beside_gpboost():
    load_kernels()
    rows = []
    for family in ("poisson", "binomial"):
        train, test = surveyed(5000, family)
        mine = ours(train, test, family)
        theirs = gpboost_run(train, test, family)
        ratio = (theirs["fit (s)"] + theirs["predict (s)"]) / (mine["fit (s)"] + mine["predict (s)"])
        rows += [{"family": family, "": "ours", **mine, "ratio": ratio}, {"family": family, "": "GPBoost", **theirs}]
    report("5,000 sites, and 2,000 predictions with errors", rows)


def _sized(n, groups):
    load_kernels()
    options = {"random": "observer"} if groups else {}
    return {"sites": n, "groups": groups} | ours(*surveyed(n, "poisson", groups=groups), "poisson", **options)


def scaling():
    results = [isolated(_sized, n, groups) for n, groups in ((10_000, 0), (100_000, 0), (10_000, 200), (100_000, 200))]
    report("Poisson counts under Vecchia–Laplace", [row | {"peak (GB)": peak} for row, peak in results])


def _exact(n):
    ours(*surveyed(50, "poisson"), "poisson")
    return {"sites": n} | ours(*surveyed(n, "poisson"), "poisson")


def exact():
    results = [isolated(_exact, n) for n in (100, 1000, 2000)]
    report("Poisson counts, exactly", [row | {"peak (GB)": peak} for row, peak in results])


if __name__ == "__main__":
    main(beside_gpboost, scaling, exact)
