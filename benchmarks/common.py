"""Timing, memory and made-up data for the benchmarks."""

import multiprocessing
import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.spatial import Delaunay, KDTree

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("SPREG_TIDY_REFERENCE", ROOT.parent / "shared" / "reference")) / "data"
FORMULA = "y ~ x1 + x2 + x3 + x4"
warnings.simplefilter("ignore", UserWarning)


def timed(work, repeats=3):
    """The median time in seconds, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def _with_peak(work, *arguments):
    result = work(*arguments)
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return result, int(status["VmHWM"].split()[0]) * 1024 / 1e9


def isolated(work, *arguments):
    """What `work` returns in a process of its own, and that process's peak memory in GB (Linux)."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, work, *arguments).result()


def root_mean_square(values):
    return float(np.sqrt(np.mean(np.square(values))))


def report(title, rows):
    print(f"\n## {title}\n")
    print(pd.DataFrame(rows).to_string(index=False, na_rep="", float_format=lambda v: f"{v:.4g}"), flush=True)


def main(*suites):
    """Run the suites named on the command line, or all of them."""
    for suite in suites:
        if suite.__name__ in sys.argv or len(sys.argv) == 1:
            suite()


def located(n, seed=0):
    """A frame of random points."""
    import geopandas

    return geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(*np.random.default_rng(seed).random((n, 2)).T))


def graph(n, kind="delaunay", seed=0):
    """Links among random points: their Delaunay triangulation, or each one's six nearest."""
    points = np.random.default_rng(seed).random((n, 2))
    if kind == "delaunay":
        indptr, indices = Delaunay(points).vertex_neighbor_vertices
    else:
        indptr, indices = np.arange(n + 1) * 6, KDTree(points).query(points, 7)[1][:, 1:].ravel()
    return sp.csr_array((np.ones(len(indices)), indices, indptr), shape=(n, n))


def autoregressive_data(links, rho=0.5, lam=0.0, seed=1):
    rng, n = np.random.default_rng(seed), links.shape[0]
    sums = links.sum(axis=1)

    def spread(value, v):
        total = v
        for _ in range(60 if value else 0):
            total = v + value * (links @ total) / sums
        return total

    x = rng.standard_normal((n, 4))
    y = spread(rho, 1 + x @ [1.0, -0.5, 0.25, 2.0] + spread(lam, rng.standard_normal(n)))
    return pd.DataFrame(x, columns=["x1", "x2", "x3", "x4"]).assign(y=y)
