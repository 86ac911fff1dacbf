"""The explorer's geometry, and its still pictures."""

import geopandas
import numpy as np
import pytest
import shapely
from matplotlib.colors import to_rgb
from PIL import Image
from spreg_tidy.widgets import ExplorerError, explore
from spreg_tidy.widgets.geometry import encode
from spreg_tidy.widgets.grids import cell_size
from support import close, grid, page_of, screen_of

import spreg_tidy as st


def test_geometry_keeps_its_digits_and_its_aspect():
    far = encode(grid(2).translate(5e6 + 0.123, 4e6))
    close(np.frombuffer(far.sent["xy"], np.float32).reshape(-1, 2)[:5].min(axis=0), [-1, -1], 1e-6)
    across = geopandas.GeoSeries([shapely.Point(179, 59), None, shapely.Point(-179, 61)], crs=4326)
    close(encode(across).extent, [1, 2])


@pytest.mark.parametrize("crs", [4326, 3857, 2263, 32618])
def test_the_scale_bar_measures_the_ground(crs):
    ends = geopandas.GeoSeries([shapely.Point(-74, 40.7), shapely.Point(-73.9, 40.75)], crs=4326)
    geometry = encode(ends.to_crs(crs))
    on_ground = ends.crs.get_geod().inv(-74, 40.7, -73.9, 40.75)[2]
    close(np.hypot(*geometry.extent) * geometry.metres / on_ground, 1, 5e-3)


def test_only_joined_points_on_even_steps_are_a_grid():
    rng = np.random.default_rng(0)
    cells = np.argwhere(np.ones((30, 30)))
    disc = cells[np.hypot(*(cells - 15).T) < 12] * [0.1, 0.25] + [-71.3, 42.2]
    close(cell_size(disc.astype(np.float32).astype(float)), [0.1, 0.25], 1e-4)
    assert cell_size(cells[rng.random(900) < 0.2].astype(float)) is None
    assert cell_size(cells + rng.normal(0, 0.1, cells.shape)) is None


@pytest.fixture
def view():
    """Its four columns of cells have the responses 1, 2, 3 and 4, and cell 0 has a hole."""
    data = grid(4)
    data.loc[0, "geometry"] = data.geometry[0] - shapely.box(0.2, 0.2, 0.8, 0.8)
    data["y"] = data.centroid.x.round(1) + 0.5
    return explore(st.OLS.from_formula("y ~ 1", data).fit(), layer="observed", classes="quantiles")


def areas_by_class(view, path):
    view.savefig(path, text=False, dpi=100)
    pixels = np.asarray(Image.open(path).convert("RGB"))[:370] / 255
    palette = page_of(view).panes[0].scale.palette
    return np.array([(np.abs(pixels - to_rgb(colour)).max(axis=2) < 0.01).sum() for colour in palette])


def test_a_picture_has_the_screen_s_colours_holes_and_zoom(view, tmp_path):
    areas = areas_by_class(view, tmp_path / "whole.png")
    close(areas / areas[1], [1 - 0.36 / 4, 1, 1, 1], 0.03)
    screen_of(view).viewport = [0.05, -1, 1.95, 1]
    areas = areas_by_class(view, tmp_path / "zoomed.png")
    close(areas / areas[2], [0, 0, 1, 1], 0.03)


def test_a_missing_folder_is_refused_before_any_work(view, tmp_path):
    for write in (view.savefig, view.to_html):
        with pytest.raises(ExplorerError, match="folder"):
            write(tmp_path / "absent" / "view.png")
