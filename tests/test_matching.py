"""Which row is which unit of the weights. Each right match must give the links that the geometry gives."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import shapely
from libpysal.graph import Graph
from libpysal.weights import Queen
from scipy.spatial.distance import cdist
from support import close, grid, labelled, said

import spreg_tidy as st

pytestmark = pytest.mark.filterwarnings("error::spreg_tidy.DataWarning", "ignore::spreg_tidy.IslandWarning")
MODELS = [st.SAR, st.ArealLM]


def with_response(frame):
    rng = np.random.default_rng(0)
    centres = shapely.get_coordinates(shapely.centroid(frame.geometry.to_numpy()))
    wave = np.sin(2 * (centres / centres.std(axis=0))).sum(axis=1)
    return frame[["geometry"]].assign(x=rng.standard_normal(len(frame)), y=wave + rng.standard_normal(len(frame)) / 2)


def scattered(n=150):
    return geopandas.GeoDataFrame(geometry=shapely.points(np.random.default_rng(1).random((n, 2))))


def distances(frame):
    centres = shapely.get_coordinates(shapely.centroid(frame.geometry.to_numpy()))
    return cdist(centres, centres) + np.diag(np.full(len(frame), np.inf))


def touching(frame):
    shapes = frame.geometry.to_numpy()
    return shapely.intersects(shapes[:, None].copy(), shapes.copy()) - np.eye(len(frame))


def nearest(apart, k=5):
    return 1.0 * (apart.argsort(axis=1).argsort(axis=1) < k)


COLUMBUS = with_response(st.datasets.load("columbus"))
COUNTIES = with_response(st.datasets.load("sids").to_crs(32119))
POINTS = with_response(scattered())
MAPS = {
    "queen": (COLUMBUS, touching(COLUMBUS)),
    "counties": (COUNTIES, touching(COUNTIES)),
    "nearest": (POINTS, nearest(distances(POINTS))),
    "band": (POINTS, 1.0 * (distances(POINTS) < 0.15)),
    "inverse distance": (POINTS, distances(POINTS) ** -2),
    "inverse distance of areas": (COLUMBUS, 1 / distances(COLUMBUS)),
}
LATTICE = with_response(grid(12))
EVERY_MAP = MAPS | {"lattice": (LATTICE, 1.0 * (distances(LATTICE) < 1.01))}


def estimates(data, w, model=st.SAR, **options):
    """The coefficients, which depend on the weights even when nothing else is estimated."""
    options |= {"cov": "sar", "fixed": {"range": 0.5, "de": 1}} if model is st.ArealLM else {"fixed": {"rho": 0.5}}
    return model.from_formula("y ~ x", data, w, **options).fit().params


def shuffled(frame):
    return frame.sample(frac=1, random_state=0)


def gwt(path, links, start):
    lines = [f"{i + start} {j + start} 1" for i, j in zip(*np.nonzero(links), strict=True)]
    path.write_text("\n".join([f"0 {len(links)} map id", *sorted(lines)]))
    return path


@pytest.mark.parametrize("model", MODELS)
def test_plain_arrays_match_any_weights_by_position(model, tmp_path):
    data = shuffled(COLUMBUS)
    y = data["y"].to_numpy()
    x = np.c_[np.ones(49), data["x"]]
    expected = model(y, x, touching(data)).fit().params
    named = data.set_axis([f"unit {k}" for k in data.index])
    for w in (
        Graph.build_contiguity(data, rook=False),
        Queen.from_dataframe(named, use_index=True),
        labelled(touching(data), data.index + 1),
        gwt(tmp_path / "w.gwt", touching(data), 1),
    ):
        res = model(y, x, w).fit()
        close(res.params, expected)
        assert res.summary().facts["Match of w"] == "by position"


def test_arrays_beside_larger_weights():
    data, links = MAPS["queen"]
    y = data["y"].to_numpy()[:44]
    x = np.c_[np.ones(44), data["x"][:44]]
    expected = st.SAR.from_formula("y ~ x", data[:44]).fit().params
    with pytest.warns(st.DataWarning, match="49 units.*44 rows.*match='label'"):
        close(st.SAR(y, x, labelled(links)).fit().params, expected)
    close(st.SAR(y, x, labelled(links), match="label").fit().params, expected)
    with pytest.raises(st.SpregTidyError, match="49 × 49 matrix.*44 rows"):
        st.SAR(y, x, labelled(links, list(map("u{}".format, range(49)))))


@pytest.mark.parametrize("name", EVERY_MAP)
@pytest.mark.parametrize("model", MODELS)
def test_geometry_decides_among_rival_matches(name, model):
    data, links = EVERY_MAP[name]
    n = len(data)
    expected = estimates(data, links, model)
    mixed = shuffled(data)
    in_new_order = links[mixed.index][:, mixed.index]
    for frame, w, how in (
        (mixed, labelled(links), "by label"),
        (mixed, labelled(in_new_order), "by position"),
        (mixed, labelled(links, range(1, n + 1)), "by id − 1"),
        (mixed, labelled(in_new_order, range(1, n + 1)), "by position"),
        (mixed.set_axis(mixed.index + 1), labelled(links), "by id + 1"),
        (mixed.reset_index(drop=True), labelled(in_new_order, mixed.index), "by position"),
        (mixed.set_axis(mixed.index.astype(float)), labelled(links), "by label"),
    ):
        close(estimates(frame, w, model), expected, 1e-6)
        assert st.OLS.from_formula("y ~ x", frame, w).summary().facts["Match of w"] == how


@pytest.mark.parametrize("name", EVERY_MAP)
def test_ids_from_one_beside_part_of_the_rows(name):
    """Every label is an id, and so is every label plus one."""
    data, links = EVERY_MAP[name]
    w = labelled(links, range(1, len(data) + 1))
    expected = st.SAR.from_formula("y ~ x", data[1:-5], labelled(links)).fit()
    for index in (data.index, data.index + 1):
        frame = data.set_axis(index)
        res = st.SAR.from_formula("y ~ x", frame[1:-5], w).fit()
        close(res.predict(frame[-5:]), expected.predict(data[-5:]))
        close(res.predict(frame[-5:], w=w), expected.predict(data[-5:]))


@pytest.mark.parametrize("model", MODELS)
def test_without_geometry_a_warning_names_the_argument_that_settles_it(model):
    data, links = MAPS["queen"]
    expected = estimates(data, links, model)
    mixed = pd.DataFrame(shuffled(data))
    positional = labelled(links[mixed.index][:, mixed.index])
    found, message = said(lambda: estimates(mixed, labelled(links), model))
    close(found, expected, 1e-6)
    assert "match='label'" in message and "match='position'" in message
    close(estimates(mixed, labelled(links), model, match="label"), expected, 1e-6)
    close(estimates(mixed, positional, model, match="position"), expected, 1e-6)

    found, message = said(lambda: estimates(pd.DataFrame(data), labelled(links, range(1, 50)), model))
    close(found, expected, 1e-6)
    assert "start at 1" in message and "match='position'" in message
    close(estimates(pd.DataFrame(data), labelled(links, range(1, 50)), model, match="position"), expected, 1e-6)


def test_real_ids_and_equivalent_matches_need_no_warning():
    data, links = MAPS["queen"]
    codes = 39_001 + 2 * np.arange(49)
    close(estimates(shuffled(pd.DataFrame(data).set_axis(codes)), labelled(links, codes)), estimates(data, links), 1e-6)
    lattice, rook = EVERY_MAP["lattice"]
    close(estimates(pd.DataFrame(lattice)[::-1], labelled(rook)), estimates(lattice, rook), 1e-6)


def test_the_match_and_its_doubt_stay_in_a_saved_summary(tmp_path):
    data, links = MAPS["queen"]
    res, message = said(lambda: st.SAR.from_formula("y ~ x", pd.DataFrame(shuffled(data)), labelled(links)).fit())
    res.save(tmp_path / "fit")
    summary = st.load(tmp_path / "fit").summary()
    assert message in summary.notes and summary.facts["Match of w"] == "by label"


def test_a_match_that_geometry_contradicts():
    data, links = MAPS["queen"]
    with pytest.warns(st.DataWarning, match="match='position'.*by label it links near ones"):
        estimates(shuffled(data), labelled(links), match="position")
    with pytest.raises(st.SpregTidyError, match="by position links far-apart.*match='label'"):
        estimates(shuffled(data), links)
    close(estimates(shuffled(data), links, match="label"), estimates(data, links), 1e-6)
    with pytest.warns(st.SpregTidyWarning, match="match='label' has no effect"):
        estimates(data, "queen", match="label")


@pytest.mark.parametrize("name", EVERY_MAP)
@pytest.mark.parametrize("dropped", [[0], [3], [20], [40], [5, 17, 30], list(range(2, 40, 6))])
@pytest.mark.parametrize("start", [0, 1])
def test_rows_dropped_and_the_index_reset(name, dropped, start):
    data, links = EVERY_MAP[name]
    w = labelled(links, range(start, start + len(data)))
    kept = data.drop(dropped)
    expected = estimates(kept, links[kept.index][:, kept.index])
    close(estimates(kept, w), expected, 1e-6)
    with pytest.warns(st.DataWarning, match="rows were dropped and the index was reset"):
        estimates(kept.reset_index(drop=True), w)


@pytest.mark.parametrize("name", EVERY_MAP)
@pytest.mark.parametrize("moved", ["all", "a tenth"])
def test_rows_reordered_and_the_index_reset(name, moved):
    data, links = EVERY_MAP[name]
    order = np.arange(len(data))
    some = order if moved == "all" else order[::10]
    order[some.copy()] = np.random.default_rng(0).permutation(some)
    standardised = links / np.maximum(links.sum(axis=1, keepdims=True), 1e-300)
    for w in (links, labelled(standardised)):
        with pytest.warns(st.DataWarning, match="reordered and relabelled"):
            estimates(data.iloc[order].reset_index(drop=True), w)


@pytest.mark.parametrize("name", ["queen", "nearest", "lattice"])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_other_weights_raise_no_false_alarm(name, seed):
    data, geographic = EVERY_MAP[name]
    n = len(data)
    rng = np.random.default_rng(seed)
    traits = rng.random((n, 2))
    unlike = cdist(traits, traits) + np.diag(np.full(n, np.inf))
    network = np.triu(rng.random((n, n)) < 5 / n, 1)
    group = rng.integers(0, 6, n)
    ferries = np.triu(rng.random((n, n)) < 10 / n**2, 1)
    for links in (
        network + network.T,
        rng.lognormal(size=(n, n)),
        1 / unlike,
        1 / (1e-3 + cdist(traits[:, :1], traits[:, :1])),
        group[:, None] == group,
        geographic + ferries + ferries.T,
        geographic @ geographic,
        nearest(unlike),
    ):
        links = links * (1 - np.eye(n))
        expected = estimates(pd.DataFrame(data), links)
        close(estimates(data, labelled(links)), expected)
        # Weights that come from two traits are a map of something, so a reset index cannot be ruled out.
        if not any(np.array_equal(links, planar) for planar in (nearest(unlike), 1 / unlike)):
            estimates(data[:-6], labelled(links))
        estimates(data[:-6], labelled(links), match="label")


@pytest.mark.parametrize("island", [0, 20, 48])
@pytest.mark.parametrize("start", [0, 1])
def test_a_gwt_file_with_an_island_that_it_does_not_name(tmp_path, island, start):
    data, links = MAPS["queen"]
    links = links.copy()
    links[island] = links[:, island] = 0
    expected = estimates(data, sp.csr_array(links))
    path = gwt(tmp_path / "w.gwt", links, start)
    close(estimates(data, path), expected, 1e-6)
    close(estimates(shuffled(data.set_axis(data.index + float(start))), path), expected, 1e-6)
    close(estimates(pd.DataFrame(data).set_axis(data.index + float(start)), path, match="label"), expected, 1e-6)
    if start == 1:
        close(said(lambda: estimates(pd.DataFrame(data), path))[0], expected, 1e-6)


def test_a_panel_matches_its_entities_in_the_same_way():
    data, links = MAPS["queen"]
    rng = np.random.default_rng(0)
    years = pd.concat([data.assign(t=t, y=data["y"] + rng.standard_normal(49)) for t in range(3)]).reset_index()
    options = {"entity": "index", "time": "t", "effects": "random"}
    expected = estimates(years, "queen", **options)
    close(estimates(shuffled(years), labelled(links, range(1, 50)), **options), expected, 1e-5)
    with pytest.warns(st.DataWarning, match="match='label'"):
        close(estimates(pd.DataFrame(shuffled(years)), labelled(links), **options), expected, 1e-5)


def test_reordering_is_caught_in_another_programs_graphs():
    """Baltimore's whole-number coordinates have many ties, which libpysal breaks in its own way."""
    data = with_response(st.datasets.load("baltimore"))
    for w in (Graph.build_knn(data, k=6), Graph.build_triangulation(data.geometry)):
        assert st.OLS.from_formula("y ~ x", data, w).summary().facts["Match of w"] == "by label"
        res, message = said(lambda w=w: st.OLS.from_formula("y ~ x", shuffled(data).reset_index(drop=True), w).fit())
        assert "reordered and relabelled" in message and "not geographic" in res.summary().facts["Match of w"]


@pytest.mark.parametrize("name", ["lattice", "inverse distance"])
def test_a_quarter_of_the_rows_dropped(name):
    data, links = EVERY_MAP[name]
    with pytest.warns(st.DataWarning, match="rows were dropped and the index was reset"):
        estimates(data.sample(frac=0.75, random_state=0).sort_index().reset_index(drop=True), labelled(links))


def test_distances_in_degrees_are_no_damage():
    data = COUNTIES.to_crs(4267)
    links = distances(data) ** -2
    close(estimates(data, labelled(links)), estimates(pd.DataFrame(data), links))
