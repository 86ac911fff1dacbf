"""Weights that link much of the graph: dense arithmetic against the oracle and the sparse, and inverse distances."""

import pickle

import geopandas
import numpy as np
import oracle
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as hs
from pyproj import Geod
from scipy.spatial.distance import cdist
from support import close, grid, labelled, random_links, sac_data, specification
from test_predictors import FIT, N, plug_in, problem

import spreg_tidy as st
from spreg_tidy.linalg import full
from spreg_tidy.linalg.resolvent import Resolvent
from spreg_tidy.weights import InverseDistance

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")
BOTH = [".fitted", ".se_fit"]


def treat_as_dense(patch):
    patch.setattr(full, "LEAST_FILL", 0.0)
    patch.setattr(full, "LEAST_NEIGHBOURS", 0.1)
    patch.setattr(full, "STRIP", 150)


@pytest.mark.slow
@given(
    seed=hs.integers(0, 10**6),
    model=hs.sampled_from(["GNS", "SAC", "SAR", "SEM", "SLX"]),
    kind=hs.sampled_from(["binary", "weighted", "one-way"]),
    style=hs.sampled_from(["row", None, "spectral"]),
    two=hs.booleans(),
    missing=hs.sampled_from([0, 3]),
)
def test_every_predictor_matches_the_oracle(monkeypatch, seed, model, kind, style, two, missing):
    treat_as_dense(monkeypatch)
    monkeypatch.setattr("spreg_tidy.results.planning.graph.TARGET_BUDGET", 10 * N)
    res, data, y, dense = problem(seed, model, kind, style, two, missing)
    assert specification(res).lattice.is_dense
    targets = [*range(12), FIT, FIT + 1]
    for name in oracle.NAMES:
        chosen = targets if name in oracle.ALONE else range(N)
        close(plug_in(res, data.loc[chosen], name), dense.predict(name, y, FIT, chosen))


@pytest.mark.parametrize(
    ("model", "kind", "style", "has_error_weights", "options"),
    [
        ("SAR", "weighted", "row", False, {}),
        ("SAC", "one-way", "spectral", False, {"case_weights": "v"}),
        ("GNS", "weighted", None, True, {"case_weights": "v", "offset": "v"}),
        ("SEM", "binary", "row", False, {}),
    ],
)
def test_every_verb_agrees_with_sparse_arithmetic(monkeypatch, model, kind, style, has_error_weights, options):
    rng = np.random.default_rng(1)
    w = random_links(rng, 70, kind)
    m = labelled(random_links(rng, 70, "one-way")) if has_error_weights else None
    data = sac_data(rng, w, 0.4, 0.2).assign(v=rng.lognormal(0, 0.3, 70))
    data.loc[[3, 20, 21], "y"] = np.nan

    def answers():
        arguments = {"standardize": style, "w_error": m, **options}
        res = getattr(st, model).from_formula("y ~ x1 + x2", data, labelled(w), **arguments).fit()
        tables = [
            res.tidy(),
            res.augment(),
            res.augment(data, "KP3", se_fit=True),
            res.impacts(per_unit=True),
            res.specification_tests(),
            res.scenario(data.assign(x1=data["x1"] + (data.index < 9))),
            res.aggregate(data[:30]),
            res.cross_validate().predictions,
        ]
        return specification(res).lattice.is_dense, [table.select_dtypes("number") for table in tables]

    was_dense, expected = answers()
    treat_as_dense(monkeypatch)
    is_dense, found = answers()
    assert is_dense and not was_dense
    for table, other in zip(found, expected, strict=True):
        close(table, other, 2e-5)


@pytest.mark.parametrize("kind", ["weighted", "one-way"])
@pytest.mark.parametrize("share", [-0.9, 0.0, 1e-7, 0.999])
def test_the_dense_resolvent(monkeypatch, kind, share):
    treat_as_dense(monkeypatch)
    rng = np.random.default_rng(2)
    w = random_links(rng, 150, kind) * rng.lognormal(size=(150, 1))
    resolvent = Resolvent(sp.csr_array(w))
    values = np.linalg.eigvals(w).real
    close([resolvent.lower, resolvent.upper], [1 / values.min(), 1 / values.max()])
    assert (resolvent.symmetrizer is None) == (kind == "one-way")
    rho = share * resolvent.upper
    a = np.eye(150) - rho * w
    b = rng.standard_normal((150, 2))
    close(resolvent.logdet(rho), np.linalg.slogdet(a)[1])
    close(resolvent.solve(rho, b), np.linalg.solve(a, b))
    close(pickle.loads(pickle.dumps(resolvent)).solve(rho, b[:, 0], transpose=True), np.linalg.solve(a.T, b[:, 0]))
    close(resolvent.multiplier(rho), w @ np.linalg.inv(a))


def test_products_of_full_matrices():
    rng = np.random.default_rng(3)
    a = rng.random((200, 200)) * (rng.random((200, 200)) < 0.8)
    stored = full.from_dense(a)
    assert stored.nnz == np.count_nonzero(a)
    close(full.product(stored[:150], stored.T).toarray(), a[:150] @ a.T)
    close(full.times(stored, a[:, :20], transpose=True), a.T @ a[:, :20])


def scattered(n, crs=None, seed=0):
    rng = np.random.default_rng(seed)
    points = rng.random((n, 2)) * 60
    distances = cdist(points, points) + np.diag(np.full(n, np.inf))
    data = sac_data(rng, distances**-2.0)
    return geopandas.GeoDataFrame(data, geometry=geopandas.points_from_xy(*points.T), crs=crs), distances


@pytest.mark.parametrize(("power", "cutoff", "style"), [(1, None, "spectral"), (2.5, None, "row"), (1, 14, "row")])
def test_inverse_distances_are_the_matrix_written_out(power, cutoff, style):
    data, distances = scattered(64)
    matrix = np.where(distances <= (cutoff or np.inf), distances ** -float(power), 0.0)
    res, twin = (
        st.SDM.from_formula("y ~ x1 + x2", data[:60], w, standardize=style).fit()
        for w in (InverseDistance(power, cutoff), labelled(matrix))
    )
    assert specification(res).lattice.is_dense == (cutoff is None)
    close([*res.params, *res.bse], [*twin.params, *twin.bse], 1e-6)
    dense = oracle.Dense.like(res, matrix, None, data, style)
    y = data["y"].where(data.index < 60).to_numpy()
    close(res.llf, dense.on(np.arange(60)).loglik(y[:60]))
    for name in ("KP2", "KP3", "BP"):
        close(plug_in(res, data[58:], name), dense.predict(name, y, 60, range(58, 64)))


def test_inverse_distances_follow_the_globe():
    data, _ = scattered(12, crs=4326)
    ends = np.broadcast_arrays(
        data.geometry.x.to_numpy()[:, None], data.geometry.y.to_numpy()[:, None], data.geometry.x, data.geometry.y
    )
    arcs = Geod(a=6_371_008.8, f=0).inv(*ends)[2] + np.diag(np.full(12, np.inf))
    cutoff = np.sort(arcs, axis=None)[100] * (1 - 1e-6)
    for rule, expected in ((InverseDistance(), 1 / arcs), (InverseDistance(1, cutoff), (arcs < cutoff) / arcs)):
        model = st.SAR.from_formula("y ~ x1", data, rule, standardize=None)
        close(specification(model).lattice.w.w.toarray() * 1e6, expected * 1e6)


@pytest.mark.parametrize("cutoff", [None, 20])
def test_units_at_one_point_are_refused(cutoff):
    data, _ = scattered(30)
    rule = InverseDistance(cutoff=cutoff)
    with pytest.raises(st.SpregTidyError, match=f"same centroid, at .{data.geometry.x[4]:.10g}"):
        st.SAR.from_formula("y ~ x1", pd.concat([data, data[4:5]], ignore_index=True), rule)
    res = st.SAR.from_formula("y ~ x1", data, rule).fit()
    with pytest.raises(st.SpregTidyError, match="infinite weight"):
        res.predict(data[4:5].set_axis([99]), "KP3")


@pytest.mark.parametrize("options", [{"power": 0}, {"power": -1}, {"power": "2"}, {"cutoff": np.nan}, {"cutoff": True}])
def test_bad_arguments(options):
    with pytest.raises(st.SpregTidyError, match="positive number"):
        InverseDistance(**options)


def test_a_power_that_underflows_is_refused():
    with pytest.raises(st.SpregTidyError, match="lower power"):
        st.SAR.from_formula("y ~ x1", scattered(30)[0], InverseDistance(200))


def test_repeated_polygons_are_noticed_under_dense_weights():
    cells = pd.concat([grid(7), grid(7)[:1]], ignore_index=True)
    weights = np.random.default_rng(0).random((50, 50)) * (1 - np.eye(50))
    with pytest.warns(st.DataWarning, match="repeated in 2 rows"):
        st.SAR.from_formula("y ~ 1", cells.assign(y=np.arange(50.0)), weights)


@pytest.mark.parametrize("unit", [1e-11, 1e6])
def test_the_unit_of_unstandardised_weights_does_not_matter(unit):
    data, distances = scattered(60)

    def answers(size):
        found = []
        for model, method in ((st.SAC, "ml"), (st.SAC, "gmm"), (st.SEM, "gmm"), (st.SAR, "ml")):
            res = model.from_formula("y ~ x1 + x2", data, size * distances**-2.0, standardize=None).fit(method)
            sizes = np.where(res.params.index.isin(["rho", "lambda"]), size, 1.0)
            found += [*(sizes * res.params), *(sizes * res.bse)]
        return [*found, *res.specification_tests().set_index("test")["statistic"][["moran", "lm_residual"]]]

    expected = answers(1.0)
    assert np.isfinite(expected).all()
    close(answers(unit), expected, 1e-5)
