"""A learned mean on the Lucas County house sales, with a tenth held out, beside GPBoost's boosting.

Everything runs on one thread, and the times are of the processor, so that other work on the machine matters less.
"""

import os
import time

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[variable] = "1"

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
import patsy  # noqa: E402
from common import DATA, report, root_mean_square  # noqa: E402
from sklearn.ensemble import HistGradientBoostingRegressor  # noqa: E402

import spreg_tidy as st  # noqa: E402

XY = ["x", "y"]
COLUMNS = ["age", "lotsize", "rooms", "TLA", "beds", "syear", *XY]
LINEAR = "age + I(age**2) + I(age**3) + np.log(lotsize) + rooms + np.log(TLA) + beds + C(syear)"
ROUNDS = 300


def ours(train, test, right_side, learner=None):
    res = st.PointLM.from_formula(f"log(price) ~ {right_side}", train, coords=XY, learner=learner).fit()
    out = res.augment(test, se_fit=True)
    return out[".fitted"], out[".se_fit"]


def trees(train, test):
    model = HistGradientBoostingRegressor(max_iter=ROUNDS, random_state=0)
    return model.fit(train[COLUMNS], np.log(train["price"])).predict(test[COLUMNS]), np.nan


def gpboost_boosting(train, test):
    """The covariance is that of GPBoost's linear model, and is held during the boosting.

    Its default estimates the covariance in every round, which takes ten seconds a round here. Its gradients are divided
    by the error's variance, so the usual learning rates of 0.05 and 0.1 overshoot.
    """
    import gpboost

    def process():
        options = {"cov_function": "exponential", "gp_approx": "vecchia", "num_parallel_threads": 1}
        return gpboost.GPModel(gp_coords=train[XY].to_numpy(), **options)

    y = np.log(train["price"]).to_numpy()
    features = train[COLUMNS].to_numpy(float)
    linear = process().fit(y=y, X=np.asarray(patsy.dmatrix(LINEAR, train)))
    held = process()
    held.set_optim_params({"init_cov_pars": np.ravel(linear.get_cov_pars(format_pandas=False))[:3]})
    settings = {"learning_rate": 0.005, "num_leaves": 31, "verbose": -1, "num_threads": 1}
    booster = gpboost.train(
        settings, gpboost.Dataset(features, y), ROUNDS, gp_model=held, train_gp_model_cov_pars=False
    )
    out = booster.predict(test[COLUMNS].to_numpy(float), gp_coords_pred=test[XY].to_numpy(), predict_var=True)
    return out["response_mean"], np.sqrt(out["response_var"])


def house_sales():
    sales = pd.read_csv(DATA / "house.csv.gz", index_col="id")
    is_held_out = np.random.default_rng(0).permutation(len(sales)) < len(sales) // 10
    train = sales[~is_held_out]
    test = sales[is_held_out]
    ours(train[:6000], test[:10], "age")  # loads the compiled kernels
    learner = HistGradientBoostingRegressor(max_iter=ROUNDS)
    methods = {
        "kriging": lambda: ours(train, test, LINEAR),
        "boosted trees": lambda: trees(train, test),
        "both, by learner=": lambda: ours(train, test, " + ".join(COLUMNS), learner),
        "GPBoost": lambda: gpboost_boosting(train, test),
    }
    rows = []
    for name, method in methods.items():
        start = time.process_time()
        predicted, se = method()
        seconds = time.process_time() - start
        errors = np.log(test["price"]) - predicted
        coverage = np.nan if np.ndim(se) == 0 else np.mean(np.abs(errors) <= 1.96 * se)
        rows.append({"method": name, "RMSE": root_mean_square(errors), "coverage": coverage, "seconds": seconds})
    report(
        f"{len(sales):,} house sales", [row | {"over learner=": row["seconds"] / rows[2]["seconds"]} for row in rows]
    )


if __name__ == "__main__":
    house_sales() if DATA.exists() else print("The house sales are absent: set SPREG_TIDY_REFERENCE to their folder.")
