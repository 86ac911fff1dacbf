"""Intervals, proved by simulation."""

import numpy as np
import pytest
from support import delaunay, labelled, sac_data

import spreg_tidy as st

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::spreg_tidy.IslandWarning")]
UNBIASED = ["TC", "KP1", "KP2", "KP3", "KP4", "TS", "BP", "BPW", "BPN", "BPN1"]
# Every predictor is tried once. The other models have the default, and those whose form they change most.
PREDICTORS = {"SAR": UNBIASED, "SAC": ["TC", "KP3", "TS", "BP"], "SEM": ["X", "trend", "KP5", "BP"]}


@pytest.mark.parametrize(("model", "rho", "lam"), [("SAR", 0.6, 0.0), ("SAC", 0.5, 0.3), ("SEM", 0.0, 0.6)])
def test_prediction_intervals_cover_and_errors_rank(model, rho, lam):
    rng = np.random.default_rng(2026)
    links = delaunay(rng, 420)[1]
    graph = labelled(links.toarray())
    names = PREDICTORS[model]
    hits, squares = {name: [] for name in names}, {name: [] for name in names}
    for _ in range(500):
        data = sac_data(rng, links, rho, lam, intercept=5)
        new = data.sample(20, random_state=rng)
        res = getattr(st, model).from_formula("y ~ x1 + x2", data.drop(new.index), graph).fit()
        for name in names:
            out = st.augment(res, new, name, interval="prediction")
            hits[name].append(new["y"].between(out[".lower"], out[".upper"]))
            squares[name].append((new["y"] - out[".fitted"]) ** 2)
    coverage = {name: np.mean(values) for name, values in hits.items()}
    print(coverage)
    assert all(0.94 <= value <= 0.96 for value in coverage.values()), coverage
    ranked = [np.mean(squares[name]) for name in ("KP3", "KP2", "KP1") if name in squares]
    assert ranked == sorted(ranked)
