"""The explorer in real JupyterLab, in headless Chromium."""

import lab as jupyter
import numpy as np
import pytest
from matplotlib import colormaps
from support import close, unavailable

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("browser")]

# An 8 × 8 grid whose corner cell is new, whose cell 27 has a hole, and whose cell 7 lacks a covariate.
SETUP = """
import warnings, geopandas, numpy as np, shapely
from spreg_tidy import SAR
from spreg_tidy.widgets import explore
warnings.simplefilter("ignore")
cells = [shapely.box(i, j, i + 1, j + 1) for j in range(8) for i in range(8)]
cells[27] = cells[27] - shapely.box(3.25, 3.25, 3.75, 3.75)
cells[0] = shapely.MultiPolygon([shapely.box(0, 0, 1, 0.3), shapely.box(0, 0.4, 1, 1)])
rng = np.random.default_rng(0)
df = geopandas.GeoDataFrame({"x": rng.normal(size=64)}, geometry=cells)
df["y"] = 10 + df.x + rng.normal(size=64) + df.index / 16
df.loc[7, "x"] = np.nan
df.index = [f"<b>{k}</b>" for k in range(64)]
res = SAR.from_formula("y ~ x", df[:63], "rook", fixed={"rho": 0.5}).fit()
view = explore(res, df[63:])
view
"""


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    if not jupyter.CHROMIUM:
        unavailable("chromium is not on PATH")
    with jupyter.lab(tmp_path_factory.mktemp("lab")) as lab:
        yield lab


@pytest.fixture
def lab(session):
    session.open(SETUP)
    session.run()
    session.canvas().wait_for()
    yield session
    assert session.outside == [] and session.errors == []


def spot(lab, cell, pane=0, inset=0.5):
    """Where a cell of the grid is on the canvas."""
    box = lab.canvas(pane).bounding_box()
    side = (min(box["width"], box["height"]) - 24) / 8
    return {"x": box["width"] / 2 + (cell % 8 - 4 + inset) * side, "y": box["height"] / 2 - (cell // 8 - 3.5) * side}


def colours(lab, cells, pane=0, inset=0.5):
    pixels, places = lab.pixels(pane), [spot(lab, cell, pane, inset) for cell in cells]
    return np.array([pixels[int(place["y"]), int(place["x"])] for place in places])


def read_back(lab, cells):
    """The values that the colours on the screen stand for."""
    palette = 255 * colormaps["viridis"](np.linspace(0, 1, 256))[:, :3]
    share = np.abs(colours(lab, cells)[:, None] - palette).sum(axis=2).argmin(axis=1) / 255
    low, high = lab.python(value="list(np.percentile(df.y, [1, 99]))")
    return low + share * (high - low)


def test_toggle_hover_click_and_slider(lab):
    page, cells = lab.page, [0, 9, 20, 45, 63]
    close(read_back(lab, cells), lab.python(value=f"res.predict(df).iloc[{cells}].tolist()"), 0.01)
    assert colours(lab, [7, 27]).tolist() == [[168] * 3, [255] * 3]  # grey for missing; a hole
    assert not page.locator("img[class^=st-still]").is_visible()

    with lab.redrawn():
        page.get_by_role("button", name="XW", exact=True).click()
    assert lab.python(value="[view.condset, view.predictor]") == ["XW", "TC"]
    close(read_back(lab, cells), lab.python(value=f"res.predict(df, 'TC').iloc[{cells}].tolist()"), 0.01)

    lab.canvas().hover(position=spot(lab, 63))
    label, value = page.locator(".st-tip:visible").inner_text().split("\n")
    assert label == "<b>63</b> (new)"
    close(float(value.split(": ")[1]), lab.python(value="view.result['.fitted'].item()"), 1e-4)

    with lab.redrawn():
        lab.python("view.predictor = 'KP2'")
    with lab.redrawn():
        lab.canvas().click(position=spot(lab, 20))
    page.get_by_text("from the responses of 4 units").wait_for()
    shaded = colours(lab, range(64), inset=0.15)
    assert np.flatnonzero((shaded != 168).any(axis=1)).tolist() == [12, 19, 21, 28]
    with lab.redrawn():
        lab.canvas().click(position=spot(lab, 20))

    with lab.redrawn():
        lab.python("view.layer = 'interval width'")
    before = colours(lab, [20])
    with lab.redrawn():
        page.locator(".st-explorer .noUi-base:visible").click(position={"x": 1, "y": 1})
    assert lab.python(value="view.level") < 0.6 and colours(lab, [20]).sum() > before.sum() + 100

    page.get_by_role("button", name="Show code").click()
    assert "predictor='KP2'" in page.locator(".st-explorer pre").inner_text()


def test_linked_maps_scenario_validation_and_still(lab):
    page = lab.page
    with lab.redrawn():
        lab.python("view.other = 'BP'; view.side_by_side = True")
    start = lab.pixels(1)
    with lab.redrawn():
        lab.canvas().hover(position=spot(lab, 9))
        page.mouse.wheel(0, -400)
    with lab.redrawn():
        page.mouse.down()
        page.mouse.move(*(np.array([lab.canvas().bounding_box()[k] for k in "xy"]) + 250))
        page.mouse.up()
    page.mouse.move(0, 0)
    assert np.abs(lab.pixels(1) - start).mean() > 10
    assert np.abs(lab.pixels(0)[:, :400] - lab.pixels(1)[:, :400]).mean() < 2
    with lab.redrawn():
        page.get_by_role("button", name="Reset").click()
    assert np.abs(lab.pixels(1) - start).mean() < 0.5

    page.get_by_text("Scenario", exact=True).click()
    page.get_by_text("Click units to select").wait_for()
    with lab.redrawn():
        page.get_by_role("button", name="Clear selection").click()
    with lab.redrawn():
        lab.canvas().click(position=spot(lab, 20))
    near, far = colours(lab, [21, 60], pane=1)
    assert near[0] > near[2] + 40 and far.min() > 235  # red beside the change, and white far from it
    with lab.redrawn():
        page.locator(".st-explorer .noUi-base:visible").click(position={"x": 1, "y": 1})
    near = colours(lab, [21], pane=1)[0]
    assert near[2] > near[0] + 40

    page.get_by_text("Validation", exact=True).click()
    rmse = lab.python(value="res.loocv() ** 0.5")
    page.locator(".st-table:visible").get_by_text(f"{rmse:#.4g}").wait_for()

    lab.command("docmanager:save")
    page.evaluate(f"() => {jupyter.PANEL}.sessionContext.shutdown()")
    lab.open(name=lab.name)
    page.locator("img[class^=st-still]").wait_for()
