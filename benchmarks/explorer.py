"""The map at 100,000 polygons, in JupyterLab and headless Chromium, beside a bare canvas trial's times."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import ROOT, report

sys.path.insert(0, str(ROOT / "tests"))
from lab import CHROMIUM, lab

TRIAL = {"first draw": 1.5, "recolour": 0.24}  # seconds for a minimal canvas widget on the same machine
SETUP = """
import geopandas, numpy as np, shapely
from spreg_tidy import SAR
from spreg_tidy.widgets import explore, scene
rng = np.random.default_rng(0)
cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(rng.random((100_000, 2)))))
df = geopandas.GeoDataFrame(geometry=shapely.clip_by_rect(cells, 0, 0, 1, 1))
df["x"] = np.sin(9 * df.centroid.x) + rng.normal(size=len(df))
df["y"] = df.x + np.cos(7 * df.centroid.y) + rng.normal(size=len(df))
res = SAR.from_formula("y ~ x", df).fit()
# Prediction is not counted, so it is done beforehand.
ready = {name: res.augment_loo(predictor=name) for name in ("BP", "TC", "X")}
scene.Scene.augment = lambda self, choice, *others: ready[choice[1]]
"""


def draws():
    with tempfile.TemporaryDirectory() as folder, lab(Path(folder)) as session:
        page, received = session.page, []
        page.on("websocket", lambda socket: socket.on("framereceived", lambda frame: received.append(len(frame))))
        session.open("view = explore(res)\nview")
        session.python(SETUP)
        page.evaluate("() => { window.jupyterapp.commands.execute('notebook:run-all-cells'); }")
        start = time.perf_counter()
        page.wait_for_function("document.querySelector('.st-canvas[data-drawn]')")
        found = {"first draw": (time.perf_counter() - start, sum(received))}
        session.python()
        runs = []
        for name in ("XW", "X", "XWy") * 2:
            before = session.canvas().get_attribute("data-drawn")
            button = page.get_by_role("button", name=name, exact=True).element_handle()
            received.clear()
            start = time.perf_counter()
            button.evaluate("button => button.click()")
            page.wait_for_function(f"document.querySelector('.st-canvas').dataset.drawn != {before}")
            runs.append((time.perf_counter() - start, sum(received)))
            session.python()
        found["recolour"] = tuple(np.median(runs, axis=0))
        (ROOT / "out").mkdir(exist_ok=True)
        page.locator(".st-explorer").screenshot(path=ROOT / "out" / "explorer-100k.png")
    rows = [
        {"step": step, "seconds": seconds, "over the trial": seconds / TRIAL[step], "MB sent": size / 1e6}
        for step, (seconds, size) in found.items()
    ]
    report("100,000 polygons", rows)


if __name__ == "__main__":
    draws() if CHROMIUM else print("chromium is not on PATH, so the explorer is not measured.")
