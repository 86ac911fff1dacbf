"""Weights as users bring them, and new data's links."""

import copy
import warnings

import geopandas
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import shapely
from libpysal.graph import Graph
from scipy.spatial.distance import cdist
from support import close, labelled, specification

import spreg_tidy as st
from spreg_tidy.inputs.geometry import Places
from spreg_tidy.weights import KNN

FORMULA = "CRIME ~ INC + HOVAL"


def fit(data, w, **options):
    return st.SDM.from_formula(FORMULA, data, w, **options).fit()


def queen(data):
    return Graph.build_contiguity(data, rook=False)


def gal(path, graph):
    lines = [f"{unit} {len(others)}\n{' '.join(map(str, others))}" for unit, others in graph.neighbors.items()]
    path.write_text("\n".join([str(graph.n), *lines]))
    return path


def test_every_form_gives_the_same_fit(columbus, tmp_path):
    graph = queen(columbus)
    old, dense = graph.to_W(), graph.sparse.toarray().astype(float)
    gwt = tmp_path / "w.gwt"
    gwt.write_text("0 49 columbus id\n" + "".join(f"{i} {j} 1\n" for i, j in graph.adjacency.index))
    matrix = sp.csr_array(dense)
    forms = [graph, graph.transform("r"), old, graph.transform("r").to_W(), matrix, sp.coo_matrix(dense), dense]
    forms += [labelled(dense).iloc[::-1], gal(tmp_path / "w.gal", graph), str(gwt), "Queen"]
    weights_before, expected = copy.deepcopy(old.weights), fit(columbus, None)
    for w in forms:
        close(fit(columbus, w).params, expected.params)
    assert old.weights == weights_before and old.transform == "O"
    assert set(matrix.data) == {1} and set(dense.ravel()) == {0, 1} and set(graph.adjacency) == {1}
    close(fit(columbus, "rook").params, fit(columbus, Graph.build_contiguity(columbus)).params)


def test_labels_decide(columbus, tmp_path):
    expected = fit(columbus, "queen")
    named = columbus.set_index("n" + columbus["POLYID"].astype(str))
    numbered = columbus.set_index("POLYID")
    for data, w in (
        (columbus, queen(columbus)),
        (named, queen(named)),
        (numbered, gal(tmp_path / "w.gal", queen(numbered))),
    ):
        res = fit(pd.DataFrame(data).sample(frac=1, random_state=0), w, match="auto" if data is named else "label")
        close(res.params, expected.params)
        close(res.predict().loc[data.index], expected.predict())
    for unrelated in (named, numbered):
        close(fit(unrelated, queen(columbus)).params, expected.params)


def test_ids_that_do_not_match(columbus):
    padded = columbus.set_axis([f"{1001 + k:05d}" for k in range(49)])
    for data, w, message in (
        (columbus, queen(columbus[:45]), r"lacks 4 labels.*45, 46"),
        (columbus.rename(index={7: 999}), queen(columbus), r"lacks 1 label.*999"),
        (columbus.rename(index={7: 8}), queen(columbus), r"1 duplicate label \(8\)"),
        (columbus.set_axis(range(1001, 1050)), queen(padded), "leading zeros"),
        (columbus[:40], queen(columbus).sparse, "49 × 49 matrix.*40 rows"),
        (columbus, np.ones((49, 3)), "square"),
        (columbus, "bishop", "'queen'"),
        (columbus, 4, "holds no weights"),
        (pd.DataFrame(columbus), "queen", "needs geometry"),
        (columbus.set_geometry(columbus.centroid), "queen", "KNN"),
    ):
        with pytest.raises(st.SpregTidyError, match=message):
            fit(data, w)


@pytest.mark.parametrize(("column", "value", "word"), [(4, -1, "negative"), (4, np.nan, "NaN")])
def test_bad_weights_name_the_unit(columbus, column, value, word):
    links = queen(columbus).sparse.toarray().astype(float)
    links[3, column] = value
    names = [f"u{k}" for k in range(49)]
    with pytest.raises(st.SpregTidyError, match=f"{word}.*'u3'"):
        fit(columbus.set_axis(names), labelled(links, names))


def test_an_island_gives_one_warning(columbus):
    columbus.loc[5, "geometry"] = columbus.geometry.translate(100)[5]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = fit(columbus, queen(columbus))
        res.predict(predictor="KP2")
    assert [w.category for w in caught] == [st.IslandWarning] and "(5)" in str(caught[0].message)
    close(res.predict()[5], res.predict(predictor="X")[5])


def test_coincident_points(baltimore):
    baltimore.loc[:9, "geometry"] = baltimore.geometry[0]
    model = st.SAR.from_formula("PRICE ~ AGE", baltimore, KNN(4))
    links = specification(model).lattice.w_links
    assert not links.diagonal().any() and set(links.sum(axis=1)) == {4}
    close(st.SAR.from_formula("PRICE ~ AGE", baltimore[::-1], KNN(4)).fit().params, model.fit().params)


def test_knn_on_the_globe_crosses_the_date_line():
    data = geopandas.GeoDataFrame(geometry=geopandas.points_from_xy([179.9, -179.9, 170, 0], [0] * 4), crs=4326)
    links = KNN(1).links(Places.of(data), np.arange(4))
    assert list(links.indices) == [1, 0, 0, 2]


@pytest.mark.parametrize("name", ["BP", "KP2"])
def test_every_source_of_new_links_agrees(columbus, name):
    train, test, whole = columbus[:44], columbus[44:], queen(columbus)
    expected = fit(train, "queen").predict(test, name)
    bare_train, bare_test = pd.DataFrame(train), pd.DataFrame(test)
    fresh = test.reset_index(drop=True)
    for res, new, options in (
        (fit(bare_train, whole), bare_test, {}),
        (fit(bare_train, queen(train)), bare_test, {"w": whole}),
        (fit(bare_train, queen(train)), bare_test, {"w": whole.sparse}),
        (fit(bare_train, queen(train)), pd.DataFrame(fresh), {"w": whole.sparse, "units": "new"}),
        (fit(train, queen(train).transform("r")), test, {}),
        (fit(train, whole), fresh, {}),
        (fit(train, "queen"), fresh, {}),
    ):
        close(res.predict(new, name, **options), expected)
    with pytest.raises(st.SpregTidyError, match="units="):
        fit(bare_train, whole).predict(pd.DataFrame(fresh), name)
    with pytest.raises(st.SpregTidyError, match="Pass w="):
        fit(bare_train, queen(train)).predict(bare_test, name)


def test_nearest_neighbours_are_recognised():
    rng = np.random.default_rng(0)
    data = geopandas.GeoDataFrame(
        rng.random((60, 3)), columns=["CRIME", "INC", "HOVAL"], geometry=geopandas.points_from_xy(*rng.random((2, 60)))
    )
    close(fit(data[:50], Graph.build_knn(data[:50], 4)).predict(data[50:]), fit(data[:50], KNN(4)).predict(data[50:]))


def test_polygons_are_known_in_any_crs_and_under_any_label():
    sids = st.datasets.load("sids")
    res = st.SAR.from_formula("SIDR79 ~ NWR79", sids[:90]).fit()
    moved = sids.to_crs(32119).set_axis(range(100, 0, -1))
    close(res.predict(moved), res.predict(sids))
    close(res.predict(moved)[:90], res.predict())
    with pytest.raises(st.SpregTidyError, match="set_crs"):
        res.predict(sids.set_crs(None, allow_override=True))


def test_missing_geometry_is_a_missing_covariate(columbus):
    holed = columbus.copy()
    holed.loc[3, "geometry"] = None
    with pytest.warns(st.DataWarning, match="geometry"):
        res = fit(holed, "queen")
    close(res.params, fit(columbus.drop(3), "queen").params)
    assert list(res.predict().index[res.predict().isna()]) == [3]


def test_weights_for_new_units_in_another_order(columbus):
    shuffled = columbus.sample(frac=1, random_state=0)
    res, whole = fit(shuffled[:35], "queen"), queen(columbus)
    with pytest.raises(st.SpregTidyError, match="another order"):
        res.predict(shuffled[35:].reset_index(drop=True), w=whole)
    with pytest.warns(st.DataWarning, match="farther off"):
        res.predict(shuffled[35:][::-1], w=queen(shuffled).sparse)


def test_distances_passed_as_weights(columbus):
    apart = cdist(*[columbus.centroid.get_coordinates()] * 2)
    with pytest.warns(st.DataWarning, match="grow with distance"):
        fit(columbus, apart * (apart < 0.7))


def test_centroids_and_units_on_the_globe():
    fiji = shapely.MultiPolygon([shapely.box(179, -17, 179.9, -16), shapely.box(-179.9, -17, -179, -16)])
    france = shapely.MultiPolygon([shapely.box(-5, 42, 8, 51), shapely.box(-178.2, -14.3, -178, -14.2)])
    frame = geopandas.GeoDataFrame(geometry=[fiji, france], crs=4326)
    close(Places.of(frame).centres, [[180, -16.5], france.centroid.coords[0]])
    pair = geopandas.GeoDataFrame(geometry=geopandas.points_from_xy([2, 2], [48, 49]), crs=4326)
    close(*(np.linalg.norm(np.diff(Places.of(f).coordinates, axis=0)) for f in (pair, pair.to_crs(4807))), 1e-4)
