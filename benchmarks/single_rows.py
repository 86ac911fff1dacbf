"""One new row at a time, again and again, beside statsmodels' OLS `predict` of that row."""

import geopandas
import numpy as np
import shapely
import statsmodels.formula.api as smf
from common import FORMULA, autoregressive_data, graph, isolated, located, main, report, timed
from econometric import as_graph

import spreg_tidy as st
from spreg_tidy.inputs.geometry import Places

CALLS = 100


def linked_units(kind, n):
    """Data whose last rows are new, and the weights that link them."""
    size = n + CALLS
    if kind == "graph":
        links = graph(size)
        return autoregressive_data(links), as_graph(links)
    places = located(size)
    rule = st.weights.KNN(6)
    if kind == "polygons":
        cells = shapely.voronoi_polygons(shapely.multipoints(places.geometry.array), ordered=True)
        places = geopandas.GeoDataFrame(geometry=shapely.clip_by_rect(shapely.get_parts(cells), 0, 0, 1, 1))
        rule = st.weights.Queen(0.0)
    return places.join(autoregressive_data(rule.links(Places.of(places), np.arange(size)))), rule


def milliseconds(predict, rows):
    """The mean over distinct rows, after the first call."""
    return 1e3 * timed(lambda: [predict(row) for row in rows], 1)[0] / len(rows)


def _calls(model, kind, n):
    data, w = linked_units(kind, n)
    rows = [data[k : k + 1] for k in range(n, n + CALLS)]
    res = getattr(st, model).from_formula(FORMULA, data[:n], *([] if model == "PointLM" else [w])).fit()
    ols = smf.ols(FORMULA, data[:n]).fit()
    found = {"model": model, "links": kind, "n": n, "OLS (ms)": milliseconds(ols.predict, rows)}
    names = ["BP"] if model == "PointLM" else ["KP2", "KP3", "BP"]
    found["first call (s)"] = timed(lambda: res.predict(rows[0], names[0]), 1)[0]
    for name in names:
        found[f"{name} / OLS"] = milliseconds(lambda row, name=name: res.predict(row, name), rows) / found["OLS (ms)"]
    return found


def repeated_calls():
    jobs = [("SAR", "graph"), ("SAR", "nearest"), ("SAR", "polygons"), ("SEM", "graph"), ("PointLM", "points")]
    results = [isolated(_calls, model, kind, n) for model, kind in jobs for n in (10_000, 100_000)]
    report("One new row", [row | {"peak (GB)": peak} for row, peak in results])


if __name__ == "__main__":
    main(repeated_calls)
