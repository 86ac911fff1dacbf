"""Regional totals beside `augment`, and conditional simulation at a million targets."""

import numpy as np
import pandas as pd
from common import autoregressive_data, isolated, main, report, timed
from scipy.sparse import csr_array
from scipy.spatial import Delaunay, KDTree

import spreg_tidy as st

XY = {"coords": ["east", "north"]}
TRUTH = {"de": 1.0, "ie": 0.05, "range": 0.05}
TARGETS = 100_000
REGIONS = 3000


def points(size, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).random((size, 2)), columns=XY["coords"])


def kriging(size):
    data = points(size)
    data["y"] = st.PointLM.simulate_from(data, TRUTH, seed=0, **XY)["sim_1"]
    return st.PointLM.from_formula("y ~ east", data, fixed=TRUTH, **XY).fit()


def problem(kind):
    """A fit to 100,000 rows, and as many targets. On a graph these are the eastern half of the map."""
    if kind == "Vecchia":
        return kriging(TARGETS), points(TARGETS, 1)
    places = points(2 * TARGETS).sort_values("east", ignore_index=True)
    starts, neighbours = Delaunay(places).vertex_neighbor_vertices
    links = csr_array((np.ones(len(neighbours)), neighbours, starts))
    data = autoregressive_data(links).join(places)
    model = st.SAR if kind == "SAR" else st.ArealLM
    return model.from_formula("y ~ x1 + x2", data.assign(y=data["y"][:TARGETS]), links).fit(), data[TARGETS:]


def _totals(kind):
    res, new = problem(kind)
    sites = new[XY["coords"]].to_numpy()
    region = KDTree(sites[np.random.default_rng(2).choice(TARGETS, REGIONS, replace=False)]).query(sites)[1]
    res.aggregate(new[:1000], np.arange(1000) % 100)  # loads the kernels
    rows = timed(lambda: res.augment(new, se_fit=True), 1)[0]
    totals = timed(lambda: res.aggregate(new, region), 1)[0]
    return {"model": kind, "augment (s)": rows, "aggregate (s)": totals, "ratio": totals / rows}


def regions():
    runs = [isolated(_totals, kind) for kind in ("SAR", "CAR", "Vecchia")]
    report("3,000 regions over 100,000 targets", [row | {"peak (GB)": peak} for row, peak in runs])


def _surfaces(draws):
    res = kriging(TARGETS)
    seconds, sample = timed(lambda: res.posterior_predict(points(10**6, 1), draws=draws, seed=0), 1)
    return {"draws": draws, "time (s)": seconds, "result (GB)": sample.nbytes / 1e9}


def surfaces():
    runs = [isolated(_surfaces, draws) for draws in (20, 100)]
    report("Surfaces at a million targets", [row | {"peak (GB)": peak} for row, peak in runs])


if __name__ == "__main__":
    main(regions, surfaces)
