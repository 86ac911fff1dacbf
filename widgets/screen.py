"""The one widget that the browser sees. It draws whatever page it is sent, and reports what the user does."""

from pathlib import Path
from typing import Any

import anywidget
import traitlets

from .page import Json, Page, Places

_FOLDER = Path(__file__).with_name("browser")
# There is no build step: these files are joined in order, and share one scope.
_SCRIPTS = ("elements", "shapes", "tiles", "painter", "pane", "map", "chart", "controls", "explorer")


def browser_file(name: str) -> str:
    return (_FOLDER / name).read_text(encoding="utf-8")


SCRIPT = "\n".join(browser_file(f"{name}.js") for name in _SCRIPTS)
STYLE = browser_file("explorer.css")


def parts_of(page: Page, sent_places: Json | None = None) -> Json:
    """The value of each of the screen's traits for a page, in the order in which they are sent."""
    if sent_places is None:
        sent_places = {} if page.places is None else page.places.sent()
    parts: Json = {} if page.geometry is None else {"geometry": page.geometry.sent}
    parts |= {"places": sent_places, "selection": list(page.selection), "page": page.sent()}
    return parts | {"tips": [fact.sent() for fact in page.tips]}


class Screen(anywidget.AnyWidget):
    """Only a trait that has changed is sent, so the geometry goes once, and a recolour does not wait for its tooltips.

    Attributes
    ----------
    selection, viewport
        The browser sets these too: the selected places, and the left, bottom, right and top of a map that is zoomed.
    """

    _esm = SCRIPT + "\nexport default { render };\n"
    _css = STYLE

    geometry = traitlets.Dict().tag(sync=True)
    places = traitlets.Dict().tag(sync=True)
    page = traitlets.Dict().tag(sync=True)
    tips: "traitlets.List[Json]" = traitlets.List().tag(sync=True)
    selection: "traitlets.List[int]" = traitlets.List().tag(sync=True)
    viewport: Any = traitlets.Any(None).tag(sync=True)
    busy = traitlets.Bool(False).tag(sync=True)

    _shown_places: Places | None = None
    _shown_geometry: Json | None = None

    def show(self, page: Page) -> None:
        parts = parts_of(page, self.places if page.places is self._shown_places else None)
        self._shown_places = page.places
        tips = parts.pop("tips")
        with self.hold_sync():
            if parts["page"]["focus"] != self.page.get("focus") or parts.get("geometry") is not self._shown_geometry:
                self.viewport = None  # the browser reports the new one once it has drawn
            self._shown_geometry = parts.get("geometry")
            for name, value in parts.items():
                setattr(self, name, value)
        self.tips = tips
