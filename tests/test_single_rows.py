"""One new row after another, from what the fit keeps."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import geopandas
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as hs
from libpysal.graph import Graph
from oracle import Dense
from support import close, delaunay, grid, sac_data
from test_geostatistical import TRUTH, XY, sites
from test_predictors import FIT, N, plug_in, problem

import spreg_tidy as st
from spreg_tidy.inputs.geometry import Places
from spreg_tidy.linalg import cholesky

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")
BOTH = [".fitted", ".se_fit"]


@pytest.fixture
def kept(monkeypatch):
    monkeypatch.setattr("spreg_tidy.linalg.inverse.KEPT_SIZES", range(1, 10**6))


@given(
    seed=hs.integers(0, 10**6),
    model=hs.sampled_from(["GNS", "SAR", "SEM", "SLX"]),
    kind=hs.sampled_from(["binary", "one-way"]),
    style=hs.sampled_from(["row", None]),
    two=hs.booleans(),
    missing=hs.sampled_from([0, 5]),
)
def test_a_lone_row_matches_the_oracle(kept, seed, model, kind, style, two, missing):
    res, data, y, dense = problem(seed, model, kind, style, two, missing)
    for name, alone in (("KP2", "KP2"), ("BP", "KP3"), ("TC", "KP1")):
        for row in (FIT, N - 1):
            close(plug_in(res, data.loc[[row]], name), dense.predict(alone, y, FIT, [row]))


def linked(kind):
    """Data whose last four rows are new, weights for them, and the links that the fit's units have with each."""
    rng = np.random.default_rng(0)
    points, links = delaunay(rng, 400)
    data = sac_data(rng, links)
    if kind == "graph":
        return data, Graph.from_sparse(links)
    if kind == "nearest":  # on a lattice, where most distances tie
        lattice = rng.permutation(np.indices((20, 20)).reshape(2, -1).T)
        return geopandas.GeoDataFrame(data, geometry=geopandas.points_from_xy(*lattice.T)), st.weights.KNN(5)
    cells = grid(20).sample(frac=1, random_state=0).reset_index(drop=True).join(data)
    if kind == "inferred rule":
        return cells, Graph.build_contiguity(cells[:396]).transform("r")
    if kind == "band":
        return data.pipe(geopandas.GeoDataFrame, geometry=geopandas.points_from_xy(*points.T)), st.weights.DistanceBand(
            0.09
        )
    return cells, "queen"


@pytest.mark.parametrize("kind", ["graph", "nearest", "polygons", "inferred rule", "band"])
def test_later_rows_need_no_factorisation_and_equal_a_batch(kept, monkeypatch, kind):
    data, w = linked(kind)
    res = st.SAC.from_formula("y ~ x1 + x2", data[:396].assign(y=data["y"][2:]), w).fit()
    with monkeypatch.context() as patch:
        patch.setattr("spreg_tidy.linalg.inverse.FEW_BLOCKS", 0)
        patch.setattr("spreg_tidy.inputs.rules.FEW_PLACES", 0)
        expected = {name: res.augment(data[396:], name, se_fit=True)[BOTH] for name in ("KP2", "KP3")}
    for name in expected:
        res.augment(data[396:], name, se_fit=True)
    monkeypatch.setattr(cholesky.cholmod, "numeric", None)
    for name, table in (*expected.items(), ("BP", expected["KP3"])):
        close([res.augment(data.loc[[row]], name, se_fit=True)[BOTH].iloc[0] for row in table.index], table, 1e-7)


def test_ties_among_nearest_neighbours_are_those_of_the_whole_graph():
    data, rule = linked("nearest")
    res = st.SAR.from_formula("y ~ x1 + x2", data[:396], rule).fit()
    for row in range(396, 400):
        units = data.loc[[*range(396), row]]
        dense = Dense.like(res, rule.links(Places.of(units), np.arange(397)).toarray(), None, units)
        close(plug_in(res, units[-1:], "BP"), dense.predict("BP", np.r_[data["y"][:396], np.nan], 396, [396]))


def test_threads_share_what_is_kept_and_a_pickle_leaves_it_out(kept):
    data, w = linked("polygons")
    res, twin = (st.SAR.from_formula("y ~ x1 + x2", data[:396], w).fit() for _ in range(2))
    size = len(pickle.dumps(res))
    jobs = [(row, name) for row in range(396, 400) for name in ("KP2", "BP")] * 3

    def answer(fit, job):
        return fit.augment(data.loc[[job[0]]], job[1], se_fit=True)[BOTH].iloc[0]

    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(lambda job: answer(res, job), jobs))
    close(found[:8] * 3, found, 1e-12)
    close(found[:8], [answer(twin, job) for job in jobs[:8]], 1e-12)
    assert len(pickle.dumps(res)) < 1.2 * size


def test_other_responses_and_covariates_do_not_meet_the_kept_field(kept):
    res, data, y, dense = problem(5, "SAR", "binary")
    new = data.loc[[FIT]]
    res.predict(new, "KP2")
    other = y.copy()
    other[:FIT:2] = np.nan
    other[1] += 3
    given = data["y"].copy()
    given[:] = other
    for name in ("KP2", "KP3"):
        close(plug_in(res, new, name, y_obs=given[:FIT]), dense.predict(name, other, FIT, [FIT]))


def test_renaming_an_output_leaves_the_fit_alone():
    res, *_ = problem(5, "SAR", "binary")
    res.resid.index.name = "changed"
    assert res.predict().index.name is None and res.fittedvalues.index.name is None


@pytest.mark.parametrize("repeats", [1, 2])
def test_vecchia_finds_a_few_targets_their_neighbours_in_a_kept_tree(monkeypatch, repeats):
    data = sites(300)
    fitted = data.iloc[np.tile(np.arange(290), repeats)].reset_index(drop=True)
    fixed = TRUTH | {"rotate": 1.0, "scale": 0.5}
    res = st.PointLM.from_formula("y ~ x", fitted, fixed=fixed, **XY).fit(approximation=st.Vecchia(5))
    new = data[290:].set_axis(range(1000, 1010))
    found = [res.augment(rows, se_fit=True)[BOTH] for rows in (new, new[:1])]
    monkeypatch.setattr("spreg_tidy.fields.vecchia.FEW_TARGETS", 0)
    for table, rows in zip(found, (new, new[:1]), strict=True):
        close(table, res.augment(rows, se_fit=True)[BOTH], 1e-12)
