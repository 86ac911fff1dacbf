"""Rules on imperfect geometry: hairline gaps, other units, far origins and repeated polygons."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import shapely
from scipy.spatial.distance import cdist
from support import close, grid, sac_data

import spreg_tidy as st
from spreg_tidy.inputs.geometry import Places
from spreg_tidy.weights import KNN, DistanceBand, Queen, Rook

SIDE = 6
STEPS = np.array([(i, j) for j in range(SIDE) for i in range(SIDE)])
TRUE_LINKS = {Queen: cdist(STEPS, STEPS, "chebyshev") == 1, Rook: cdist(STEPS, STEPS, "cityblock") == 1}
KILOMETRES = "+proj=utm +zone=31 +datum=WGS84 +units=km"
FEET = "+proj=utm +zone=31 +datum=WGS84 +units=us-ft"


def cells(jitter=0.0, shrink=0.0, angle=0.0):
    """Squares of 500 m at 60° north. Each is shrunk, and each of its corners is moved on its own, in metres."""
    rng = np.random.default_rng(0)
    corners = shrink + (500 - 2 * shrink) * np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    rings = 500 * STEPS[:, None] + corners + rng.uniform(-jitter, jitter, (len(STEPS), 4, 2))
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    shapes = shapely.polygons(rings @ turn + [500_000, 6_650_000])
    return geopandas.GeoDataFrame(sac_data(rng, 1.0 * TRUE_LINKS[Queen]), geometry=shapes, crs=32631)


def links(rule, frame):
    return rule.links(Places.of(frame), np.arange(len(frame))).toarray() > 0


@pytest.mark.parametrize("rule", [Queen, Rook])
@pytest.mark.parametrize("crs", [32631, KILOMETRES, FEET, 4326])
@pytest.mark.parametrize("angle", [0.0, 0.4])
def test_a_hair_is_forgiven_and_a_street_is_not(rule, crs, angle):
    assert (links(rule(), cells(jitter=0.002, angle=angle).to_crs(crs)) == TRUE_LINKS[rule]).all()
    assert (links(rule(), cells(shrink=0.003, angle=angle).to_crs(crs)) == TRUE_LINKS[rule]).all()
    assert not links(rule(), cells(shrink=0.007, angle=angle).to_crs(crs)).any()
    assert not links(rule(snap=0), cells(shrink=0.003, angle=angle).to_crs(crs)).any()


@pytest.mark.parametrize("rule", [Queen, Rook])
@pytest.mark.parametrize(("crs", "metre"), [(32631, 1.0), (KILOMETRES, 1e-3), (FEET, 3.2808), (4326, 1.0)])
def test_snap_is_a_distance_in_every_direction(rule, crs, metre):
    streets = cells(shrink=5).to_crs(crs)  # 10 m apart along a side, and 14.1 m across a corner
    assert (links(rule(snap=15 * metre), streets) == TRUE_LINKS[rule]).all()
    assert (links(rule(snap=11 * metre), streets) == TRUE_LINKS[Rook]).all()
    assert not links(rule(snap=9 * metre), streets).any()


def test_rook_finds_a_border_whose_vertices_do_not_meet():
    bricks = [shapely.box(0, 0, 100, 50), shapely.box(50, 50.001, 150, 100), shapely.box(150.001, 100, 200, 150)]
    found = links(Rook(), geopandas.GeoDataFrame(geometry=bricks, crs=27700))
    assert found.astype(int).tolist() == [[0, 1, 0], [1, 0, 0], [0, 0, 0]]


def test_without_a_crs_the_snap_follows_the_extent():
    frame = cells(shrink=1e-5).set_crs(None, allow_override=True)
    for factor in (1e-6, 1.0, 1e6):
        scaled = frame.set_geometry(frame.scale(factor, factor, origin=(0, 0)))
        assert (links(Queen(), scaled) == TRUE_LINKS[Queen]).all()
    assert not links(Queen(), cells(shrink=0.01).set_crs(None, allow_override=True)).any()


@pytest.mark.parametrize("model", [st.SDM, st.ArealLM])
@pytest.mark.parametrize("predictor", ["BP", "KP2"])
@pytest.mark.filterwarnings("ignore::spreg_tidy.BoundaryWarning")
def test_gaps_change_neither_fit_nor_prediction(model, predictor):
    exact, gapped = cells(), cells(jitter=0.002)
    expected = model.from_formula("y ~ x1", exact[:30]).fit()
    res = model.from_formula("y ~ x1", gapped[:30]).fit()
    close(res.params, expected.params)
    close(res.predict(gapped[30:], predictor), expected.predict(exact[30:], predictor))
    assert not shapely.is_prepared(gapped.geometry.to_numpy()).any()


def test_reprojection_does_not_move_places_together_in_kilometres():
    points = cells().set_geometry(cells().centroid)
    res = st.PointLM.from_formula("y ~ 1", points.to_crs(KILOMETRES), fixed={"de": 1, "ie": 0, "range": 0.01}).fit()
    beside = points.set_geometry(points.translate(3))  # three metres from the sites
    close(res.predict(beside), res.predict(beside.to_crs(KILOMETRES)), 1e-6)


@pytest.mark.parametrize("rule", [KNN(3), KNN(6), DistanceBand(0.3)])
def test_equal_distances_stay_equal_far_from_the_origin(rule):
    near = geopandas.GeoDataFrame(geometry=shapely.points(0.3 * STEPS))
    far = geopandas.GeoDataFrame(geometry=shapely.points(0.3 * STEPS + [500_000.1, 5_400_000.1]))
    assert (links(rule, far) == links(rule, near)).all()


@pytest.mark.parametrize("snap", [-1, np.nan, "1 cm", True])
def test_snap_must_be_a_distance(snap):
    with pytest.raises(st.SpregTidyError, match="not a distance"):
        Queen(snap=snap)


@pytest.mark.parametrize("model", [st.SAR, st.ArealLM])
def test_repeated_polygons_are_reported(model, recwarn):
    years = pd.concat([cells(), cells()], ignore_index=True)
    for w in ("queen", KNN(4), links(Queen(), years)):
        with pytest.warns(st.DataWarning, match="repeated in 72 rows.*entity= and time="):
            model.from_formula("y ~ x1", years, w, **({"cov": "sar"} if model is st.ArealLM else {}))
    model.from_formula("y ~ x1", years, sp.block_diag([1.0 * TRUE_LINKS[Queen]] * 2))
    assert not recwarn
    res = model.from_formula("y ~ x1", cells()[:30], fixed={"rho" if model is st.SAR else "range": 0.5}).fit()
    with pytest.warns(st.DataWarning, match="repeated in 12 rows"):
        res.predict(years.iloc[np.r_[30:36, 66:72]])


def test_a_map_of_tiny_cells_is_not_one_blur():
    leaf = grid(SIDE, 32631)
    assert (links(Queen(), leaf.set_geometry(leaf.scale(0.004, 0.004, origin=(0, 0)))) == TRUE_LINKS[Queen]).all()
