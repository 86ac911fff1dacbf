"""An explorer as a picture, as an offline file, and as the still that a saved notebook keeps."""

import base64
import io
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from . import offline, still
from .errors import ExplorerError, tell
from .page import Page
from .stage import Stage
from .state import TABS

# While the widget is alive this hides the still. Once it is not, it hides the front-end's "model not found".
_STILL_STYLE = """<style>
.jp-OutputArea-child:has(.st-explorer) + .jp-OutputArea-child:has(.st-still) { display: none; }
.jp-OutputArea-child:not(:has(.st-explorer)):has(+ .jp-OutputArea-child .st-still) { display: none; }
</style>"""


def _check_destination(path: Path) -> None:
    if not path.parent.is_dir() or path.is_dir():
        raise ExplorerError(f"{str(path)!r} is a folder, or lies in none that exists. Pass the path of a file.")


def figure_of(stage: Stage, with_text: bool) -> Figure:
    page = stage.page
    if page.has_failed:
        raise ExplorerError(f"The view has nothing to draw. It says: {page.message}")
    kinds = stage.tab(page.tab).plot_kinds() if page.pictures else []
    figure, axes = still.draw(page, stage.screen.viewport or page.focus_box(), with_text, len(kinds))
    for ax, kind in zip(axes, kinds, strict=True):
        stage.tab(page.tab).draw(ax, kind)
    return figure


def write_picture(stage: Stage, path: Path, dpi: float, with_text: bool) -> None:
    _check_destination(path)
    if stage.state.tiles:
        tell("The picture has no background map, which only the browser fetches.")
    figure_of(stage, with_text).savefig(path, dpi=dpi)


def write_html(stage: Stage, path: Path, title: str | None) -> None:
    """For large or Bayesian fits, the file has only the tabs that have been opened."""
    _check_destination(path)
    state = replace(stage.state, tiles=False)
    builders: list[Callable[[], Page]] = []
    for name in dict.fromkeys([state.tab, *TABS]):
        if stage.scene.is_quick or stage.has_made(name):
            tab = stage.tab(name)
            builders += [partial(tab.page, state), *tab.pages_to_share(state)]
    if title is None:
        title = stage.scene.models[state.model].model.formula
    viewport = None if stage.state.tiles else stage.screen.viewport  # with tiles it is in another projection
    path.write_text(offline.document(title, builders, viewport), encoding="utf-8")


def still_png(stage: Stage) -> str | None:
    """The current view as a PNG in base64, or None if it shows only an error."""
    if stage.page.has_failed:
        return None
    picture = io.BytesIO()
    figure_of(stage, with_text=False).savefig(picture, format="png", dpi=100)
    return base64.b64encode(picture.getvalue()).decode()


def still_html(png: str) -> str:
    return f'{_STILL_STYLE}<img class="st-still" alt="A still of the explorer" src="data:image/png;base64,{png}">'
