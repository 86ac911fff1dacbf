"""The explorer in headless Chromium: in JupyterLab, in marimo, and as an offline file."""

import io
import os
import socket
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import lab as jupyter
import numpy as np
import pytest
from matplotlib import colormaps
from PIL import Image
from support import close, unavailable

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("browser")]

# An 8 × 8 grid whose corner cell is new, whose cell 27 has a hole, and whose cell 7 lacks a covariate.
SETUP = """
import warnings, geopandas, numpy as np, pandas as pd, shapely
from spreg_tidy import SAR, PointLM
from spreg_tidy.widgets import explore
warnings.simplefilter("ignore")
cells = [shapely.box(i, j, i + 1, j + 1) for j in range(8) for i in range(8)]
cells[27] = cells[27] - shapely.box(3.25, 3.25, 3.75, 3.75)
cells[0] = shapely.MultiPolygon([shapely.box(0, 0, 1, 0.3), shapely.box(0, 0.4, 1, 1)])
rng = np.random.default_rng(0)
df = geopandas.GeoDataFrame({"x": rng.normal(size=64)}, geometry=cells)
df["y"] = 10 + df.x + rng.normal(size=64) + df.index / 16
df.loc[7, "x"] = np.nan
df["town"] = [f"<b>{k}</b>" for k in range(64)]
res = SAR.from_formula("y ~ x", df[:63], "rook", fixed={"rho": 0.5}).fit()
kriging = PointLM.from_formula("y ~ x", df[:63], fixed={"range": 3, "de": 1, "ie": 0.5}).fit()
"""
USUAL = 'res, df[63:], name="town"'
GREY = [168] * 3


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    if not jupyter.CHROMIUM:
        unavailable("chromium is not on PATH")
    with jupyter.lab(tmp_path_factory.mktemp("lab")) as lab:
        lab.open("view", "\n" * 30)
        lab.python(SETUP)
        yield lab


@pytest.fixture
def show(lab):
    """Shows `explore` with some arguments, in the kernel that all the tests share."""

    def show(arguments=USUAL):
        lab.python(f"view = explore({arguments})")
        lab.command("notebook:clear-all-cell-outputs")
        lab.run()
        lab.page.locator(".st-explorer").wait_for()
        lab.settle()
        lab.page.locator(".st-explorer").evaluate("element => element.scrollIntoView()")

    yield show
    lab.page.set_viewport_size(jupyter.LAPTOP)
    assert lab.outside == [] and lab.errors == []


@pytest.fixture
def other_page(lab):
    """A second page of the same browser."""
    browser = jupyter.Browser(lab.page.context.browser.new_page(viewport=jupyter.LAPTOP))
    yield browser
    browser.page.close()
    assert browser.errors == []


def spot(browser, cell, pane=0, inset=0.5):
    """Where a cell of the grid is on a map that shows them all."""
    box = browser.canvas(pane).bounding_box()
    side = (min(box["width"], box["height"]) - 24) / 8
    return {"x": box["width"] / 2 + (cell % 8 - 4 + inset) * side, "y": box["height"] / 2 - (cell // 8 - 3.5) * side}


def colours(browser, cells, pane=0, inset=0.5):
    pixels = browser.pixels(pane)
    places = [spot(browser, cell, pane, inset) for cell in cells]
    return np.array([pixels[int(place["y"]), int(place["x"])] for place in places])


def shares(browser, cells, colour_map="viridis", pane=0):
    """How far along its colour map each cell's colour lies."""
    palette = 255 * colormaps[colour_map](np.linspace(0, 1, 256))[:, :3]
    return np.abs(colours(browser, cells, pane)[:, None] - palette).sum(axis=2).argmin(axis=1) / 255


def check_predictions(browser, lab, predictor):
    """The colours on the screen must stand for this predictor's values."""
    cells = [0, 9, 20, 45, 63]
    low, high = lab.python(value="list(np.percentile(df.y, [1, 99]))")
    frames = f"[res.augment_loo(rows, {predictor!r}) for rows in (None, df[63:])]"
    expected = lab.python(value=f"pd.concat({frames})['.fitted'].iloc[{cells}].tolist()")
    close(low + shares(browser, cells) * (high - low), expected, 0.01)


def click(browser, cell, pane=0):
    with browser.redrawn():
        browser.canvas(pane).click(position=spot(browser, cell, pane))


def press(browser, name):
    with browser.redrawn():
        browser.page.get_by_role("button", name=name, exact=True).click()


def tip(browser):
    name, *lines = browser.page.locator(".st-tip:visible").inner_text().split("\n")
    return name, dict(line.rsplit(": ", 1) for line in lines)


def ticks(browser, pane=0):
    texts = browser.page.locator(".st-ticks").nth(pane).locator("span").all_inner_texts()
    return [float(text.strip("≤≥ ").replace("−", "-")) for text in texts]


def test_toggles_and_tooltips(lab, show):
    show()
    check_predictions(lab, lab, "BP")
    assert colours(lab, [7, 27]).tolist() == [GREY, [255] * 3]  # a missing value, and a hole
    assert not lab.page.locator(".st-still").is_visible()
    press(lab, "XW")
    assert lab.python(value="[view.condset, view.predictor]") == ["XW", "TC"]
    check_predictions(lab, lab, "TC")

    lab.canvas().hover(position=spot(lab, 63))
    name, lines = tip(lab)
    assert name == "<b>63</b> (new)"
    texts = [lines["Predicted y, TC"], *lines["95% interval"].split(" to "), lines["Observed y"], lines["x"]]
    expected = lab.python(value="view.result[['.fitted', '.lower', '.upper', 'y', 'x']].iloc[0].tolist()")
    close([float(text.replace("−", "-")) for text in texts], expected, 1e-4)


def test_residuals_side_by_side_leave_each_unit_out(lab, show):
    show('{"kriging": kriging, "lag": res}, layer="residual", side_by_side=True')
    cells = [9, 20, 33, 45, 50]
    for pane, fit in enumerate(["kriging", "res"]):
        expected = lab.python(value=f"{fit}.cross_validate().predictions['.resid'][{cells}].tolist()")
        close((2 * shares(lab, cells, "RdBu_r", pane) - 1) * ticks(lab, pane)[2], expected, 0.07)


def test_a_click_zooms_refreshes_the_tooltip_and_yields_to_the_layer(lab, show):
    show(USUAL + ', predictor="KP2"')
    whole = lab.pixels()
    click(lab, 20)
    lab.page.get_by_text("from the responses of 4 units").wait_for()
    assert tip(lab)[1]["Weight in the prediction for <b>20</b>, KP2"] == "not used"  # the pointer has not moved
    is_shaded = (np.abs(lab.pixels() - GREY).max(axis=2) > 30) & (lab.pixels().min(axis=2) < 200)
    assert is_shaded.sum() > 4 * (whole.shape[0] / 4.2) ** 2  # four cells, at about twice their size
    lab.choose("layer", "Prediction")
    lab.page.mouse.move(0, 0)
    assert lab.python(value="view.unit") is None and np.abs(lab.pixels() - whole).mean() < 0.5
    click(lab, 20)
    lab.choose("layer", "Residual")
    assert lab.titles() == ["Observed less predicted y, KP2"]


def test_side_by_side_always_shows_different_things(lab, show):
    show('{"lag": res, "kriging": kriging}, layer="difference"')
    with lab.redrawn():
        lab.control("side_by_side").check()
    assert lab.titles() == [
        "Predicted y, lag · BP",
        "Predicted y, kriging · BP",
        "Predicted y, lag · BP less kriging · BP",
    ]
    lab.choose("layer", "Prediction")
    lab.choose("model", "kriging")
    assert lab.titles() == ["Predicted y, kriging · BP", "Predicted y, lag · BP"]
    assert np.abs(lab.pixels(0)[:, :300] - lab.pixels(1)[:, :300]).mean() > 1


def test_colours_follow_the_conditioning_set_and_the_comparison(lab, show):
    show(USUAL + ', layer="se"')
    cells = [cell for cell in range(64) if cell not in (7, 27)]
    for condset in ("X", "XW", "XWy"):
        press(lab, condset)
        assert np.ptp(shares(lab, cells, "plasma")) > 0.9
    lab.choose("layer", "Difference")
    lab.choose("other", "X")
    wide = ticks(lab)[2]
    lab.choose("other", "KP2")
    assert ticks(lab)[2] < wide / 10 and np.ptp(shares(lab, cells, "RdBu_r")) > 0.6


def test_the_code_on_the_screen_reproduces_the_map(lab, show):
    show(USUAL + ', layer="residual", predictor="KP2"')
    lab.page.get_by_role("button", name="Show code").click()
    lab.python("import matplotlib.pyplot as plt; plt.switch_backend('agg'); newdata = df[63:]")
    lab.python(lab.page.locator(".st-code").inner_text())
    cells = [9, 20, 45, 63]
    drawn = lab.python(value=f"axes[0, 0].collections[-1].to_rgba(units['residual'].to_numpy()[{cells}]).tolist()")
    assert np.abs(255 * np.array(drawn)[:, :3] - colours(lab, cells)).max() < 10


def test_the_wheel_scrolls_the_page_and_zooms_only_with_control(lab, show):
    show(USUAL + ", side_by_side=True")
    start = lab.pixels(1)
    lab.canvas().hover(position=spot(lab, 9))
    top = lab.canvas().bounding_box()["y"]
    lab.page.mouse.wheel(0, 60)
    lab.page.wait_for_timeout(500)
    assert lab.canvas().bounding_box()["y"] < top - 30 and lab.python(value="view.children[0].viewport") is None
    with lab.redrawn():
        lab.page.keyboard.down("Control")
        lab.page.mouse.wheel(0, -400)
        lab.page.keyboard.up("Control")
    lab.page.mouse.move(0, 0)
    assert np.abs(lab.pixels(1) - start).mean() > 10  # the other pane has followed
    press(lab, "Show the whole map")
    lab.page.mouse.move(0, 0)
    assert np.abs(lab.pixels(1) - start).mean() < 0.5


def test_every_tab_fits_a_laptop_and_stacks_when_narrow(lab, show):
    show('{"lag": res, "kriging": kriging}, side_by_side=True')
    explorer = lab.page.locator(".st-explorer")
    room = lab.page.locator(".jp-WindowedPanel-outer").bounding_box()["height"]
    for tab in ("Diagnostics", "Scenario", "Validation", "Predictions"):
        lab.open_tab(tab)
        assert explorer.bounding_box()["height"] < room, tab
    with lab.redrawn():
        lab.page.set_viewport_size({"width": 480, "height": 680})
    first, second = (lab.canvas(pane).bounding_box() for pane in (0, 1))
    assert first["x"] == second["x"] and second["y"] > first["y"] + first["height"]
    for tab in ("Diagnostics", "Scenario", "Validation", "Predictions"):
        lab.open_tab(tab)
        assert explorer.evaluate("element => element.scrollWidth <= element.clientWidth + 1"), tab


def test_plots_follow_a_dark_theme_and_six_histograms_stay_apart(lab, show):
    show('{"lag": res, "kriging": kriging}, tab="validation"')
    lab.python("view.validation.predictors.value = ('X', 'TC', 'BP')")
    histogram = lab.page.locator(".st-picture").nth(1)
    try:
        lab.command("apputils:change-theme", theme="JupyterLab Dark")
        lab.page.wait_for_function("document.querySelector('.st-explorer').style.colorScheme === 'dark'")
        lab.page.locator("#jupyterlab-splash").wait_for(state="detached")
        pixels = jupyter.pixels_of(histogram).reshape(-1, 3)
        assert np.median(pixels) < 70 and (pixels.min(axis=1) > 150).sum() > 300  # light text on a dark ground
        for colour in 255 * np.array(colormaps["tab10"].colors[:6]):
            assert (np.abs(pixels - colour).max(axis=1) < 40).sum() > 20
        assert (np.ptp(pixels, axis=1) > 20).mean() < 0.15  # lines, and no fills
        lab.open_tab("Diagnostics")
        chart = jupyter.pixels_of(lab.page.locator(".st-chart").first)
        assert np.median(chart) < 40 and (chart.min(axis=2) > 150).sum() > 200
    finally:
        lab.command("apputils:change-theme", theme="JupyterLab Light")
        lab.page.wait_for_function("document.querySelector('.st-explorer').style.colorScheme === 'light'")
        lab.page.locator("#jupyterlab-splash").wait_for(state="detached")


def test_the_keyboard_reaches_the_map(lab, show):
    show()
    lab.control("show_scores").focus()
    lab.page.keyboard.press("Tab")
    lab.page.keyboard.press("ArrowRight")
    first = int(tip(lab)[0].strip("</b>"))
    lab.page.keyboard.press("ArrowUp")
    assert tip(lab)[0] == f"<b>{first + 8}</b>"
    with lab.redrawn():
        lab.page.keyboard.press("Enter")
    assert lab.python(value="view.unit") == first + 8
    with lab.redrawn():
        lab.page.keyboard.press("Escape")
    assert lab.python(value="view.unit") is None


def test_a_panel_marks_its_forecast_and_scores_each_period(lab, show):
    lab.python(
        "areas = df.fillna({'x': 0}).assign(area=range(64))\n"
        "years = pd.concat([areas.assign(year=year) for year in range(4)], ignore_index=True)\n"
        "years['x'] += rng.normal(size=256)\n"
        "years['y'] += years.x + rng.normal(size=256)\n"
        "panel = SAR.from_formula('y ~ x', years[:192], entity='area', time='year').fit()"
    )
    show("panel, years[192:]")
    table = lab.page.locator(".st-table")
    assert lab.titles() == ["Predicted y, BP, 3 (forecast)"]
    assert "64 held-out units in 3 (forecast)" in table.inner_text()
    with lab.redrawn():
        lab.control("period").fill("1")
    rmse = lab.python(value="(panel.cross_validate().predictions.query('year == 1')['.resid'] ** 2).mean() ** 0.5")
    assert lab.titles() == ["Predicted y, BP, 1"] and f"{rmse:.4g}" in table.locator(".st-current").inner_text()


def test_a_brush_on_a_plot_shows_on_the_map_and_back(lab, show):
    show(USUAL + ', tab="diagnostics"')
    chart = lab.page.locator(".st-chart").first
    box = chart.bounding_box()
    with lab.redrawn():
        lab.page.mouse.move(box["x"] + 0.7 * box["width"], box["y"] + 1)
        lab.page.mouse.down()
        lab.page.mouse.move(box["x"] + box["width"] - 1, box["y"] + box["height"] - 1)
        lab.page.mouse.up()
    brushed = lab.python(value="view.diagnostics.selection")
    largest = lab.python(value=f"res.resid.nlargest({len(brushed)}).index.tolist()")
    assert 3 < len(brushed) < 30 and sorted(brushed) == sorted(largest)
    cells = [cell for cell in range(63) if cell not in (7, 27)]
    is_solid = colours(lab, cells).min(axis=1) < 235
    assert np.compress(is_solid, cells).tolist() == sorted(set(brushed) - {27})

    def ringed():
        return (np.abs(jupyter.pixels_of(chart) - [255, 45, 149]).max(axis=2) < 60).sum()

    many = ringed()
    with lab.redrawn():
        lab.canvas().press("Escape")
    assert ringed() == 0
    click(lab, 20)
    assert 0 < ringed() < many / 2


def test_a_scenario_by_clicks(lab, show):
    show(USUAL + ', tab="scenario"')
    press(lab, "None")
    click(lab, 55)
    near, held_out, far = colours(lab, [54, 63, 1], pane=1)
    assert near[0] > near[2] + 40 and held_out[0] > held_out[2] + 40 and far.min() > 235
    with lab.redrawn():
        lab.control("change").fill("-1")
    near = colours(lab, [54], pane=1)[0]
    assert near[2] > near[0] + 40
    press(lab, "to total")
    click(lab, 63)
    change = lab.python(value="view.scenario.effect[63]")
    assert f"{change:.3g}".replace("-", "−") in lab.page.locator(".st-current").inner_text()


def test_a_grid_is_a_surface_with_a_scale_bar_and_an_outline(lab, show):
    lab.python(
        "sites = df.set_geometry(df.centroid.scale(1000, 1000, origin=(0, 0)).translate(123, 77), crs=32631)\n"
        "points = PointLM.from_formula('y ~ 1', sites[::3], fixed={'range': 3000}).fit()\n"
        "region = shapely.box(0, 0, 8000, 8000)"
    )
    show("points, points.grid(250, region), outline=shapely.box(2000, 2000, 6000, 6000), show_scores=False")
    box = lab.canvas().bounding_box()
    side = box["height"] - 24
    left = int((box["width"] - side) / 2)
    with_outline = lab.pixels()[14:-14, left + 2 : left + int(side) - 2]
    assert (with_outline.min(axis=2) > 240).mean() < 0.01  # no gaps between the cells
    length, unit = lab.page.locator(".st-scale-bar").inner_text().split()
    assert unit == "km"
    close(lab.page.locator(".st-rule").bounding_box()["width"] / side * 8, float(length), 0.03)
    lab.page.get_by_text("Map options").click()
    with lab.redrawn():
        lab.control("show_outline").uncheck()
    lab.page.get_by_text("Map options").click()
    differs = np.abs(lab.pixels()[14:-14, left + 2 : left + int(side) - 2] - with_outline).max(axis=2) > 20
    close(np.ptp(np.argwhere(differs), axis=0) / side, [0.5, 0.5], 0.03)


def test_tiles_are_fetched_only_when_asked_for(lab, show):
    asked = []
    tile = io.BytesIO()
    Image.new("RGB", (256, 256), (0, 255, 255)).save(tile, "png")

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append([int(part) for part in self.path.removesuffix(".png").split("/")[1:]])
            self.send_response(200)
            self.end_headers()
            self.wfile.write(tile.getvalue())

        def log_message(self, *arguments):
            pass

    lab.python("placed = df.set_geometry(df.scale(0.01, 0.01, origin=(0, 0)).translate(10, 50), crs=4326)")
    show("SAR.from_formula('y ~ x', placed).fit(), show_scores=False")
    assert not lab.control("tiles").is_checked() and lab.pixels()[5, 5].tolist() == [255] * 3
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        with lab.redrawn():
            lab.python(f"view.tiles = 'http://127.0.0.1:{server.server_port}/{{z}}/{{x}}/{{y}}.png'")
        lab.page.wait_for_timeout(1000)
        server.shutdown()
    assert lab.pixels()[5, 5].tolist() == [0, 255, 255]
    zoom = asked[0][0]
    row = (1 - np.arcsinh(np.tan(np.radians(50.04))) / np.pi) / 2
    assert [zoom, int(190.04 / 360 * 2**zoom), int(row * 2**zoom)] in asked


def test_the_offline_file_toggles_without_a_kernel(lab, other_page, tmp_path):
    path = tmp_path / "view.html"
    lab.python(f"explore({USUAL}, layer='residual').to_html({str(path)!r}, title='</script><i>Towns')")
    requests = []
    other_page.page.on("request", lambda request: requests.append(request.url))
    other_page.page.goto(path.as_uri())
    other_page.canvas().wait_for()
    assert other_page.page.locator("h1").inner_text() == "</script><i>Towns"
    press(other_page, "XW")
    assert other_page.titles() == ["Observed less predicted y, TC"]
    other_page.choose("layer", "Prediction")
    check_predictions(other_page, lab, "TC")
    press(other_page, "XWy")
    other_page.choose("predictor", "KP2")
    check_predictions(other_page, lab, "KP2")
    other_page.choose("predictor", "BP")
    click(other_page, 20)
    assert other_page.titles() == ["Weight in the prediction for <b>20</b>, BP"]
    with other_page.redrawn():
        other_page.canvas().press("Escape")
    check_predictions(other_page, lab, "BP")
    assert other_page.control("level").is_disabled()
    for tab, text in (("Diagnostics", "Moran's I ="), ("Scenario", "Most affected"), ("Validation", "Log score")):
        other_page.open_tab(tab)
        assert other_page.page.get_by_text(text).is_visible()
    assert requests == [path.as_uri()]


def test_marimo_has_the_live_widget(lab, other_page, tmp_path):
    cell = "".join(f"    {line}\n" for line in [*SETUP.strip().splitlines(), f"explore({USUAL})"])
    (tmp_path / "app.py").write_text(f"import marimo\napp = marimo.App(width='full')\n\n@app.cell\ndef _():\n{cell}")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "marimo", "run", "app.py", "--headless", "--host=127.0.0.1", f"--port={port}"]
    private = dict.fromkeys(["XDG_CONFIG_HOME", "XDG_STATE_HOME", "XDG_CACHE_HOME"], str(tmp_path))
    environment = os.environ | private | {"MARIMO_SKIP_UPDATE_CHECK": "1"}
    process = subprocess.Popen(command, cwd=tmp_path, env=environment, stdin=subprocess.DEVNULL)
    try:
        for _ in range(600):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.1)
        other_page.page.goto(f"http://127.0.0.1:{port}")
        other_page.canvas().wait_for(timeout=180_000)
        press(other_page, "XW")
        check_predictions(other_page, lab, "TC")
        click(other_page, 20)
        other_page.page.get_by_text("from no response").wait_for()
    finally:
        process.terminate()
        process.wait(30)


def test_a_reloaded_notebook_shows_the_widget_or_its_still_and_no_error(lab, show):
    """It ends the kernel, so it comes last."""
    show()
    press(lab, "XW")
    lab.command("docmanager:save")
    lab.open(name=lab.name)
    check_predictions(lab, lab, "TC")
    assert not lab.page.locator(".st-still").is_visible()
    lab.page.evaluate(f"() => {jupyter.PANEL}.sessionContext.shutdown()")
    lab.open(name=lab.name)
    error = lab.page.get_by_text("model not found")
    error.wait_for(state="attached")
    assert lab.page.locator(".st-still").is_visible() and not error.is_visible()
