"""Reference files and made-up data for the tests."""

import json
import os
import warnings
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import shapely
from libpysal.graph import Graph
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay

import spreg_tidy as st

ROOT = Path(__file__).parents[1]
REFERENCE = Path(os.environ.get("SPREG_TIDY_REFERENCE", ROOT.parent / "shared" / "reference"))


def unavailable(reason):
    """Skip for want of something outside the project. In CI that is a failure."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def reference_path(name):
    if not (REFERENCE / name).exists():
        unavailable(f"the reference file {name} is absent: set SPREG_TIDY_REFERENCE to its folder")
    return REFERENCE / name


def cases(name, keep=lambda case: True):
    """Parameters for a test over a reference file. Without the file there is one, and `need` skips it."""
    if not (REFERENCE / name).exists():
        return [pytest.param(name, id="absent")]
    return [pytest.param(case, id=case["id"]) for case in json.loads((REFERENCE / name).read_text()) if keep(case)]


def need(case):
    if isinstance(case, str):
        reference_path(case)
    return case


def reference_data(name, **options):
    path = reference_path(f"data/{name}")
    return geopandas.read_file(path) if name.endswith(".gpkg") else pd.read_csv(path, **options)


def reference_graph(name):
    links = reference_data(name)
    return Graph.from_arrays(links["focal"].to_numpy(), links["neighbor"].to_numpy(), np.ones(len(links)))


def close(actual, expected, tolerance=1e-8):
    """Relative error for values above 1, absolute below."""
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    assert actual.shape == expected.shape
    assert np.array_equal(np.isnan(actual), np.isnan(expected))
    error = np.nan_to_num(np.abs(actual - expected) / np.maximum(np.abs(expected), 1))
    if error.max(initial=0) > tolerance:
        worst = np.unravel_index(error.argmax(), error.shape)
        raise AssertionError(
            f"error {error.max():.2g} at {list(map(int, worst))}: {actual[worst]}, not {expected[worst]}"
        )


def said(call, category=st.DataWarning):
    """What a call returns, and its warnings of one category as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = call()
    return value, " ".join(str(warning.message) for warning in caught if warning.category is category)


def labelled(links, labels=None):
    """A dense matrix of links as a DataFrame, whose labels are ids."""
    return pd.DataFrame(links, index=labels, columns=labels)


def random_links(rng, n, kind):
    """Random links with one island: 0/1 and symmetric, weighted and symmetric, or one-way."""
    links = (rng.random((n, n)) < 3 / n).astype(float)
    links[np.arange(n), (np.arange(n) + 1) % n] = links[0, 2] = links[2, 0] = 1
    if kind != "binary":
        links *= rng.uniform(0.3, 2, (n, n))
    if kind != "one-way":
        links = np.maximum(links, links.T)
    island = rng.integers(4, n)
    links[island] = links[:, island] = 0
    np.fill_diagonal(links, 0)
    return links


def delaunay(rng, n):
    points = rng.random((n, 2))
    indptr, indices = Delaunay(points).vertex_neighbor_vertices
    return points, sp.csr_array((np.ones(len(indices)), indices, indptr), shape=(n, n))


def grid(side, crs=None):
    cells = [shapely.box(i, j, i + 1, j + 1) for j in range(side) for i in range(side)]
    return geopandas.GeoDataFrame(geometry=cells, crs=crs)


def sac_data(rng, links, rho=0.5, lam=0.0, intercept=1.0):
    """y ~ x1 + x2 from the model on row-standardised links."""
    links = sp.csr_array(links)
    n = links.shape[0]
    w = sp.diags_array(1 / np.maximum(links.sum(axis=1), 1e-300)) @ links
    x = rng.standard_normal((n, 2))
    u = spsolve((sp.eye_array(n) - lam * w).tocsc(), rng.standard_normal(n))
    y = spsolve((sp.eye_array(n) - rho * w).tocsc(), intercept + x @ [1.0, -0.5] + u)
    return pd.DataFrame({"y": y, "x1": x[:, 0], "x2": x[:, 1]})


def specification(model):
    """What a model, or its results, holds inside."""
    return model.__spreg_specification__()


def inner_fit(res):
    """The specification, the estimator and the estimates behind some results."""
    return res.__spreg_fit__()


def page_of(explorer):
    """The page that an explorer has on its screen."""
    return explorer._stage.page  # noqa: SLF001


def screen_of(explorer):
    """The widget that the browser talks to."""
    return explorer.children[0]


def shown(explorer, pane=0):
    """The values that the browser was sent for one of its maps."""
    return np.frombuffer(screen_of(explorer).page["panes"][pane]["values"], np.float32)


def use(explorer, name, value):
    """Set a control as the browser does."""
    screen_of(explorer)._handle_custom_msg({"name": name, "value": value}, [])  # noqa: SLF001


def subclasses(cls):
    """The class, and every one of the package's that derives from it."""
    derived = [found for child in cls.__subclasses__() for found in subclasses(child)]
    return [found for found in (cls, *derived) if found.__module__.startswith("spreg_tidy.")]


def fitted_again(res):
    """Fit the results' model once more, in the same way."""
    options = inner_fit(res).estimator.options
    return res.model.fit(**{name: value for name, value in options.items() if value is not None})
