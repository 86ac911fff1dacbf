"""What every view shares: its look, its status line, and tables and pictures as widgets show them."""

import io
import warnings
from collections.abc import Callable, Iterator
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
        self.status, self.message = ipw.HTML(layout={"min_height": "20px"}), ""

    @contextmanager
    def working(self) -> Iterator[None]:
        self.add_class("st-busy")
        self.status.value, kind = '<span class="st-note">Working…</span>', "warning"
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                yield
            self.message = " ".join(
                dict.fromkeys(str(w.message) for w in caught if issubclass(w.category, UserWarning))
            )
        except (Exception, KeyboardInterrupt) as error:  # a callback's traceback would go to a log that nobody reads
            self.message, kind = f"{type(error).__name__}: {error}", "error"
            self.failed()
        finally:
            self.remove_class("st-busy")
            self.status.value = f'<div class="st-{kind}">{escape(self.message)}</div>' if self.message else ""

    def failed(self) -> None:
        """Take down whatever would now be stale."""


def row(*children: Any) -> ipw.HBox:
    return ipw.HBox(children).add_class("st-row")


def control(kind: Any, description: str, width: str = "auto", **options: Any) -> Any:
    style = options.pop("style", {}) | ({} if kind is ipw.Button else {"description_width": "initial"})
    return kind(description=description, style=style, layout={"width": width}, **options)


def note(text: str) -> str:
    return f'<span class="st-note">{escape(text)}</span>'


def html_table(table: pd.DataFrame, current: Any = None) -> str:
    """The column called `current` is highlighted."""

    def cell(tag: str, value: Any, column: Any = "") -> str:
        text = "" if pd.isna(value) is True else f"{value:#.4g}".rstrip(".") if isinstance(value, float) else str(value)
        return f'<{tag} class="{"st-current" * (column == current)}">{escape(text)}</{tag}>'

    head = cell("th", table.index.name or "") + "".join(cell("th", name, name) for name in table.columns)
    body = [
        cell("th", label) + "".join(cell("td", value, name) for name, value in zip(table.columns, values, strict=True))
        for label, *values in table.itertuples()
    ]
    rows = "".join(f"<tr>{line}</tr>" for line in body)
    return f'<div class="st-scroll"><table class="st-table"><thead><tr>{head}</tr></thead>{rows}</table></div>'


def png(draw: Callable[[Figure], Any], size: tuple[float, float]) -> bytes:
    """A picture made outside pyplot, so that the notebook does not show it as well."""
    figure, out = Figure(size, layout="constrained"), io.BytesIO()
    draw(figure)
    figure.savefig(out, format="png", dpi=110)
    return out.getvalue()


def picture() -> ipw.Image:
    return ipw.Image(format="png", layout={"max_width": "100%", "object_fit": "contain", "align_self": "flex-start"})
