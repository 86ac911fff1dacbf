"""What every view shares: its look, its status line, and tables and pictures as widgets show them."""

import io
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from html import escape
from pathlib import Path
from typing import Any

import ipywidgets as ipw
import pandas as pd
from matplotlib.figure import Figure

STYLE = Path(__file__).with_name("explorer.css").read_text(encoding="utf-8")


class View(ipw.VBox):
    """A tab whose work shows as busy, and whose errors and warnings show as messages.

    Attributes
    ----------
    message
        The text of the latest error or warnings.
    """

    def __init__(self) -> None:
        super().__init__()
        self.status = ipw.HTML(layout={"min_height": "20px"})
        self.message = ""

    @contextmanager
    def working(self) -> Iterator[None]:
        """Show the view as busy during the block, and then show the block's error or warnings."""
        self.add_class("st-busy")
        self.status.value = note("Working…")
        kind = "warning"
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                yield
            messages = [str(warning.message) for warning in caught if issubclass(warning.category, UserWarning)]
            self.message = " ".join(dict.fromkeys(messages))
        except (Exception, KeyboardInterrupt) as error:  # a callback's traceback would go to a log that nobody reads
            self.message = f"{type(error).__name__}: {error}"
            kind = "error"
            self.failed()
        finally:
            self.remove_class("st-busy")
            self.status.value = f'<div class="st-{kind}">{escape(self.message)}</div>' if self.message else ""

    def failed(self) -> None:
        """Take down whatever would now be stale."""


def row(*children: ipw.Widget) -> ipw.HBox:
    return ipw.HBox(children).add_class("st-row")


def control(kind: type[ipw.Widget], description: str, width: str = "auto", **options: Any) -> ipw.Widget:
    """A widget of this kind whose description is shown in full."""
    style = dict(options.pop("style", {}))
    if kind is not ipw.Button:
        style["description_width"] = "initial"
    return kind(description=description, style=style, layout={"width": width}, **options)


def note(text: str) -> str:
    return f'<span class="st-note">{escape(text)}</span>'


def _cell_text(value: object) -> str:
    """Four significant digits for a float, and nothing for a missing value."""
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float):
        return f"{value:#.4g}".rstrip(".")
    return str(value)


def html_table(table: pd.DataFrame, current: Hashable = None) -> str:
    """A table as escaped HTML, in which the column called `current` is highlighted."""

    def cell(tag: str, value: object, column: Hashable = "") -> str:
        css_class = "st-current" if column == current else ""
        return f'<{tag} class="{css_class}">{escape(_cell_text(value))}</{tag}>'

    head = cell("th", table.index.name or "") + "".join(cell("th", name, name) for name in table.columns)
    lines = []
    for label, *values in table.itertuples():
        cells = "".join(cell("td", value, name) for name, value in zip(table.columns, values, strict=True))
        lines.append(f"<tr>{cell('th', label)}{cells}</tr>")
    rows = "".join(lines)
    return f'<div class="st-scroll"><table class="st-table"><thead><tr>{head}</tr></thead>{rows}</table></div>'


def png(draw: Callable[[Figure], None], size: tuple[float, float]) -> bytes:
    """A picture made outside pyplot, so that the notebook does not show it as well."""
    figure = Figure(size, layout="constrained")
    draw(figure)
    out = io.BytesIO()
    figure.savefig(out, format="png", dpi=110)
    return out.getvalue()


def picture() -> ipw.Image:
    """An empty widget for what `png` returns."""
    return ipw.Image(format="png", layout={"max_width": "100%", "object_fit": "contain", "align_self": "flex-start"})
