"""Posterior draws beside spatialreg's, and a large Laplace fit."""

import numpy as np
from common import FORMULA, autoregressive_data, graph, isolated, main, report, timed
from econometric import spatialreg

import spreg_tidy as st


def lag_draws():
    import arviz

    links = graph(25_000)
    data = autoregressive_data(links)
    ml = timed(lambda: st.SAR.from_formula(FORMULA, data, links).fit())[0]
    ours, res = timed(lambda: st.SAR.from_formula(FORMULA, data, links).fit("bayes", draws=4000, seed=0))
    speed = arviz.ess(res.posterior_draws()["rho"].to_numpy()) / ours
    seconds, effective = spatialreg(data, links, "bayes", repeats=1)
    row = {"ours (s)": ours, "in ML fits": ours / ml, "effective draws a second": speed}
    report(
        "4,000 SAR draws at 25,000 units",
        [row | {"spBreg_lag's": effective / seconds, "ratio": speed * seconds / effective}],
    )


def _poisson(n):
    links = graph(n)
    data = autoregressive_data(links, 0.0, 0.7)
    data["y"] = np.random.default_rng(0).poisson(np.exp(2 + 0.2 * data["y"]))
    return {"n": n, "fit (s)": timed(st.ArealGLM.from_formula(FORMULA, data, links).fit, 1)[0]}


def laplace():
    report(
        "Poisson CAR by Laplace",
        [row | {"peak (GB)": peak} for row, peak in (isolated(_poisson, n) for n in (2500, 25_000))],
    )


if __name__ == "__main__":
    main(lag_draws, laplace)
