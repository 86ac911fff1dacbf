"""Poisson counts for 3,000 areas in 20 years, beside as many rows in one year."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from common import graph, isolated, main, report, timed

import spreg_tidy as st


def counts(areas, years):
    """About ten cases a row, whose areal effect is smooth and lasts."""
    rng = np.random.default_rng(0)
    links = graph(areas)
    w = sp.diags_array(1 / links.sum(axis=1)) @ links
    shocks = rng.standard_normal((areas, years))
    effects = shocks
    for _ in range(30):
        effects = shocks + 0.6 * (w @ effects)
    for year in range(1, years):
        effects[:, year] = 0.8 * effects[:, year - 1] + 0.6 * effects[:, year]
    area, year = np.indices((areas, years)).reshape(2, -1)
    data = pd.DataFrame({"area": area, "year": year, "x": rng.standard_normal(len(area))})
    data["people"] = rng.lognormal(9, 0.8, areas)[area]
    rate = np.exp(-7 + 0.3 * data["x"] + 0.3 * effects.ravel())
    return data.assign(cases=rng.poisson(data["people"] * rate)), links


def fit(areas, years, cov):
    data, links = counts(areas, years)
    options = {"cov": cov, "offset": "log(people)"} | ({"area": "area", "time": "year"} if years > 1 else {})
    seconds, res = timed(lambda: st.ArealGLM.from_formula("cases ~ x", data, links, **options).fit(), 1)
    assert res.converged
    return seconds


def periods():
    rows = []
    for cov in ("car", "leroux"):
        one_year, _ = isolated(fit, 60_000, 1, cov)
        seconds, peak = isolated(fit, 3000, 20, cov)
        rows.append(
            {"cov": cov, "60,000 × 1": one_year, "3,000 × 20": seconds, "ratio": seconds / one_year, "GB": peak}
        )
    report("Counts over periods, in seconds", rows)


if __name__ == "__main__":
    main(periods)
