"""A page: everything that one tab shows for one state.

Python decides what is on a page. The browser, the offline file and the still picture only draw it.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .colours import MISSING, Scale
from .geometry import Geometry

Json = dict[str, Any]


def floats(values: np.ndarray | None) -> bytes | None:
    """An array as the browser reads it."""
    if values is None:
        return None
    with np.errstate(over="ignore"):
        return np.asarray(values, np.float32).tobytes()


@dataclass(frozen=True)
class Control:
    """Something that the user can set.

    Attributes
    ----------
    name
        The explorer's trait that it sets, or else the tab's attribute.
    options
        Each option's label and value. The browser knows only the labels.
    hints
        A tooltip for each option, or one for the whole control.
    limits
        A slider's least value, greatest value and step.
    in_menu
        Whether it goes under "Map options", and not in the bar.
    """

    kind: Literal["list", "buttons", "steps", "several", "check", "slider", "number", "button"]
    name: str
    label: str
    value: Any = None
    options: Sequence[tuple[str, Any]] = ()
    hints: Sequence[str] = ()
    limits: tuple[float, float, float] | None = None
    in_menu: bool = False

    def sent(self) -> Json:
        value = self.value
        if self.kind == "several":
            value = [label for label, option in self.options if option in self.value]
        elif self.options:
            value = next(label for label, option in self.options if option == self.value)
        options = [label for label, _ in self.options]
        return vars(self) | {"value": value, "options": options, "hints": list(self.hints)}

    def meant_by(self, answer: Any) -> Any:
        """The value for which the browser's answer stands. It is a KeyError if that is no longer an option."""
        values = dict(self.options)
        if self.kind == "several":
            return tuple(values[label] for label in answer)
        return values[answer] if values else answer


def labelled(values: Sequence[Hashable], capital: bool = False) -> list[tuple[str, Any]]:
    """Options whose labels are their values as text."""
    return [(str(value).capitalize() if capital else str(value), value) for value in values]


@dataclass(frozen=True, eq=False)
class Pane:
    """One map, with a value for each place. `blank` says what a missing value means."""

    title: str
    values: np.ndarray
    scale: Scale
    blank: str = "missing"

    def sent(self) -> Json:
        return {
            "title": self.title,
            "values": floats(self.values),
            "edges": floats(np.array(self.scale.edges)),
            "palette": self.scale.palette,
            "labels": self.scale.labels,
            "categories": self.scale.has_categories,
            "ticks": [] if self.scale.labels else self.scale.ticks(self.values),
            "missing": MISSING,
            "blank": self.blank,
        }


@dataclass(frozen=True, eq=False)
class Line:
    """A line on a chart. A guide is dashed and grey."""

    x: ArrayLike
    y: ArrayLike
    is_guide: bool = False


@dataclass(frozen=True, eq=False)
class Chart:
    """Points and lines. If it `is_linked` it has a point for each place, and shares the map's selection."""

    title: str
    x_label: str
    y_label: str
    x: np.ndarray
    y: np.ndarray
    lines: Sequence[Line] = ()
    is_linked: bool = True

    def sent(self) -> Json:
        lines = [
            {"x": floats(np.array(one.x)), "y": floats(np.array(one.y)), "guide": one.is_guide} for one in self.lines
        ]
        return vars(self) | {"x": floats(self.x), "y": floats(self.y), "lines": lines}


@dataclass(frozen=True)
class Row:
    """A row of a table.

    Attributes
    ----------
    look
        A `"heading"` has one cell, across the table. The `"current"` row is highlighted.
    sets
        The name of a control, and the label that a click on the row gives it.
    place
        The place that the map points out while the pointer is on the row.
    """

    cells: Sequence[str]
    look: Literal["plain", "heading", "current"] = "plain"
    hint: str = ""
    sets: tuple[str, str] | None = None
    place: int | None = None


@dataclass(frozen=True)
class Table:
    """A table of text, with a tooltip for each column if there are `hints`."""

    caption: str
    columns: Sequence[str]
    rows: Sequence[Row]
    hints: Sequence[str] = ()

    def sent(self) -> Json:
        return vars(self) | {"rows": [vars(row) for row in self.rows]}


@dataclass(frozen=True, eq=False)
class Fact:
    """A line of the tooltip: a value for each place, an interval up to `upper`, or a code for one of the `texts`."""

    label: str
    values: np.ndarray
    upper: np.ndarray | None = None
    texts: Sequence[str] | None = None

    def sent(self) -> Json:
        return vars(self) | {"values": floats(self.values), "upper": floats(self.upper)}


@dataclass(frozen=True, eq=False)
class Places:
    """What stays the same about the places while the predictor changes.

    Attributes
    ----------
    names
        Without them a place is known by its position.
    is_new
        Marks the places whose unit is not in the fit.
    """

    names: Sequence[str] | None
    is_new: np.ndarray
    covariates: Sequence[Fact]

    def name(self, place: int) -> str:
        return str(place) if self.names is None else self.names[place]

    def sent(self) -> Json:
        covariates = [fact.sent() for fact in self.covariates]
        return {"names": self.names, "fresh": self.is_new.astype(np.uint8).tobytes(), "covariates": covariates}


@dataclass(eq=False)
class Page:
    """A tab fills it in step by step, so that the controls are there even if a later step fails.

    Attributes
    ----------
    lead, notes, prompt
        The sentence above the maps; the paragraphs beside them; and what to do next, which a picture leaves out.
    pictures
        Plots, as SVG.
    tips
        The tooltip's lines between the panes' values and the covariates.
    selects
        What a click selects: `"one"` place, `"many"`, or many while the others fade (`"brush"`).
    selection, outlined
        The selected places, and a second set that is outlined in another colour.
    is_swapped
        Whether those two sets exchange their colours, so that each keeps its own whichever of them clicks change.
    focus
        The places to zoom to.
    """

    tab: str
    controls: list[Control] = field(default_factory=list)
    geometry: Geometry | None = None
    places: Places | None = None
    lead: str = ""
    panes: list[Pane] = field(default_factory=list)
    charts: list[Chart] = field(default_factory=list)
    pictures: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    prompt: str = ""
    tables: list[Table] = field(default_factory=list)
    tips: list[Fact] = field(default_factory=list)
    selects: Literal["one", "many", "brush"] = "one"
    selection: list[int] = field(default_factory=list)
    outlined: list[int] = field(default_factory=list)
    is_swapped: bool = False
    focus: np.ndarray | None = None
    shows_outline: bool = True
    code: str = ""
    message: str = ""
    has_failed: bool = False

    def focus_box(self) -> list[float] | None:
        """The left, bottom, right and top of the focus, with a margin."""
        return None if self.geometry is None or self.focus is None else self.geometry.box_around(self.focus)

    def sent(self) -> Json:
        """What the browser needs in order to paint. The geometry, places, tips and selection travel apart."""
        return {
            "tab": self.tab,
            "controls": [control.sent() for control in self.controls],
            "lead": self.lead,
            "panes": [pane.sent() for pane in self.panes],
            "charts": [chart.sent() for chart in self.charts],
            "pictures": self.pictures,
            "notes": [*self.notes, self.prompt] if self.prompt else self.notes,
            "tables": [table.sent() for table in self.tables],
            "selects": self.selects,
            "outlined": self.outlined,
            "focus": self.focus_box(),
            "swapped": self.is_swapped,
            "shows_outline": self.shows_outline,
            "code": self.code,
            "message": self.message,
            "failed": self.has_failed,
        }
