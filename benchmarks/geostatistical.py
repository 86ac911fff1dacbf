"""Point and areal models, in units of one dense Cholesky factorisation of 2,000 rows."""

import numpy as np
import pandas as pd
from common import FORMULA, autoregressive_data, graph, isolated, main, report, timed
from scipy.linalg import cholesky

import spreg_tidy as st


def points(n, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((n, 6)), columns=["east", "north", "x1", "x2", "x3", "x4"])
    truth = {"de": 1.0, "ie": 0.2, "range": 0.1}
    draw = st.PointLM.simulate_from(data, truth, mean="1 + x1 - x2", coords=["east", "north"], seed=seed)
    return data.assign(y=draw["sim_1"])


def exact_fits():
    matrix = np.asfortranarray(np.eye(2000) + 0.5)
    unit = timed(lambda: cholesky(matrix, check_finite=False), 15)[0]
    sites, links = points(2000), graph(2000)
    areas = autoregressive_data(links, 0.0, 0.5)
    jobs = {
        "PointLM, exponential, REML": lambda: st.PointLM.from_formula(FORMULA, sites, coords=["east", "north"]).fit(),
        "ArealLM, CAR, REML": lambda: st.ArealLM.from_formula(FORMULA, areas, links).fit(),
    }
    seconds = {name: timed(job, 5)[0] for name, job in jobs.items()}
    rows = [{"fit of 2,000 rows": name, "seconds": s, "factorisations": s / unit} for name, s in seconds.items()]
    report(f"One factorisation took {unit:.3f} s", rows)


def _areas(n):
    links = graph(n)
    data = autoregressive_data(links, 0.0, 0.5)
    data["y"] = data["y"].mask(data.index % 10 == 0)
    fit, res = timed(lambda: st.ArealLM.from_formula(FORMULA, data, links).fit(), 1)
    predict = timed(lambda: res.augment(res.newdata, se_fit=True), 1)[0]
    return {"n": n, "fit (s)": fit, "predict with se (s)": predict, "diagnostics (s)": timed(res.augment, 1)[0]}


def large_areas():
    results = [isolated(_areas, n) for n in (10_000, 100_000)]
    report("CAR with a tenth of the responses missing", [row | {"peak (GB)": peak} for row, peak in results])


if __name__ == "__main__":
    main(exact_fits, large_areas)
