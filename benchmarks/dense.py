"""Inverse-distance weights between all units, beside R's spatialreg; and SAC on many nearest neighbours."""

import numpy as np
import scipy.sparse as sp
from common import FORMULA, autoregressive_data, isolated, located, main, report, timed
from econometric import spatialreg

import spreg_tidy as st
from spreg_tidy.inputs.geometry import Places

NEW_ROWS = 100


def on_points(n, rule, lam=0.0):
    """Data at n random points and at some more, and the links among them all."""
    places = located(n + NEW_ROWS)
    links = rule.links(Places.of(places), np.arange(len(places)))
    return places.join(autoregressive_data(links, 0.5, lam)), links


def _fit_and_leave_out(model, data, w, repeats):
    times = []
    for _ in range(repeats):
        fit, res = timed(lambda: model.from_formula(FORMULA, data, w).fit(), 1)
        times.append((fit, timed(lambda res=res: res.augment(predictor="KP3", se_fit=True), 1)[0]))
    return *np.median(times, axis=0), res


def beside_spatialreg():
    rule = st.weights.InverseDistance()
    data, links = on_points(2000, rule)
    data, matrix = data[:2000], links[:2000][:, :2000].toarray()
    rows = []
    for model, kind, w in ((st.SAR, "matrix", matrix), (st.SAR, "rule", rule), (st.SAC, "rule", rule)):
        fit, leave_out, res = _fit_and_leave_out(model, data, w, 3)
        rows.append({"model": model.__name__, "w": kind, "fit (s)": fit, "KP3 with se (s)": leave_out})
        if kind == "matrix":
            theirs, llf = spatialreg(data.drop(columns="geometry"), sp.csr_array(matrix), "SAR", "eigen")
            rows[-1] |= {"spatialreg (s)": theirs, "ratio": theirs / fit, "llf - theirs": res.llf - llf}
    report("Inverse distances between all of 2,000 units", rows)


def _dense(n):
    rule = st.weights.InverseDistance()
    data = on_points(n, rule)[0]
    fit, leave_out, res = _fit_and_leave_out(st.SAR, data[:n], rule, 1)
    together = timed(lambda: res.augment(data[n:], "BP", se_fit=True), 1)[0]
    alone = timed(lambda: res.predict(data[n : n + 1], "KP2"), 1)[0]
    return {"n": n, "fit (s)": fit, "KP3 with se (s)": leave_out, "BP, 100 new (s)": together, "KP2, 1 new (s)": alone}


def scaling():
    results = [isolated(_dense, n) for n in (1000, 10_000)]
    report("SAR on inverse distances", [row | {"peak (GB)": peak} for row, peak in results])


def _nearest(name, n):
    rule = st.weights.KNN(20)
    data = on_points(n, rule, lam=0.3)[0]
    model = getattr(st, name)
    model.from_formula(FORMULA, data[:500], rule).fit().predict(data[n:], "KP2")  # this loads the kernels
    fit, res = timed(lambda: model.from_formula(FORMULA, data[:n], rule).fit(), 1)
    return {
        "model": name,
        "n": n,
        "fit (s)": fit,
        "KP2, 100 new (s)": timed(lambda: res.predict(data[n:], "KP2"), 1)[0],
    }


def many_neighbours():
    results = [isolated(_nearest, name, n) for n in (10_000, 100_000) for name in ("SAR", "SAC")]
    data, links = on_points(10_000, st.weights.KNN(20), lam=0.3)
    results[1][0]["spatialreg (s)"] = spatialreg(data.drop(columns="geometry"), links, "SAC", "LU", 1)[0]
    report("The 20 nearest", [row | {"peak (GB)": peak} for row, peak in results])


if __name__ == "__main__":
    main(beside_spatialreg, scaling, many_neighbours)
