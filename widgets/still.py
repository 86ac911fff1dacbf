"""A page as a matplotlib figure, with the classes, colours, zoom and selection that the screen has."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PathCollection
from matplotlib.colors import ListedColormap, Normalize, to_rgba_array
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.path import Path

from .colours import MISSING
from .geometry import CELL, POINT, POLYGON, Geometry
from .page import Chart, Page, Pane, Table

SELECTED = "#ff2d95"
OUTLINED = "#00a878"
INK = "#222222"
ACCENT = "#1976d2"
FADED = 0.22  # the opacity of what a brush leaves out
PANEL = (5.0, 4.4)  # inches for a map or a chart
LINE_HEIGHT = 0.2  # inches for a line of text
CROWDED = 5000  # more shapes than this are drawn as pixels in a vector file


def _plain(text: str) -> str:
    """Keep matplotlib from reading a user's $ as mathematics."""
    return text.replace("$", r"\$")


def _ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The runs of `counts` whole numbers from each of `starts`, end to end."""
    return np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())


def _path(geometry: Geometry, places: np.ndarray) -> Path:
    """The polygons and cells among some places as one path, which matplotlib draws far faster than many."""
    polygons = places[geometry.kinds[places] == POLYGON]
    rings = _ranges(geometry.first_ring[polygons], geometry.ring_count[polygons])
    lengths = np.diff(geometry.rings)[rings]
    boxes = geometry.boxes[places[geometry.kinds[places] == CELL]]
    corners = boxes[:, [0, 1, 2, 1, 2, 3, 0, 3, 0, 1]].reshape(-1, 2)
    vertices = np.vstack([geometry.xy[_ranges(geometry.rings[rings], lengths)], corners])
    lengths = np.r_[lengths, np.full(len(boxes), 5)]
    lengths = lengths[lengths > 0]
    codes = np.full(len(vertices), Path.LINETO)
    codes[np.cumsum(lengths) - lengths] = Path.MOVETO
    codes[np.cumsum(lengths) - 1] = Path.CLOSEPOLY
    return Path(vertices, codes)


def _colours(page: Page, pane: Pane) -> np.ndarray:
    """Each place's red, green, blue and opacity."""
    colours = to_rgba_array([*pane.scale.palette, MISSING])[pane.scale.classify(pane.values)]
    if page.selects == "brush" and page.selection:
        colours[~np.isin(np.arange(len(colours)), page.selection), 3] = FADED
    return colours


def _scale_bar(ax: Axes, metres: float | None) -> None:
    """A bar of a round length, which is at most a quarter of the map's width."""
    left, right = ax.get_xlim()
    most = (right - left) / 4 * (metres or 1.0)
    power = 10 ** np.floor(np.log10(most))
    length = max(step * power for step in (1, 2, 5) if step * power <= most)
    if metres is None:
        label = f"{length:,.6g} {'unit' if length == 1 else 'units'}"
    else:
        label = f"{length / 1000:,.6g} km" if length >= 1000 else f"{length:,.6g} m"
    end = length / (metres or 1.0) / (right - left)
    ax.plot([0, end], [-0.03, -0.03], "|-", color=INK, lw=1.2, transform=ax.transAxes, clip_on=False)
    ax.text(end + 0.015, -0.03, label, va="center", fontsize=8, transform=ax.transAxes)


class _MapPainter:
    """Draws the panes of one page."""

    def __init__(self, page: Page, geometry: Geometry, viewport: Sequence[float] | None) -> None:
        assert page.places is not None
        self._page = page
        self._geometry = geometry
        half = 0.52 * np.array(geometry.extent)
        self._box = np.r_[-half, half] if viewport is None else np.asarray(viewport, float)
        boxes = geometry.boxes
        self._is_seen = (boxes[:, 2:] >= self._box[:2]).all(axis=1) & (boxes[:, :2] <= self._box[2:]).all(axis=1)
        self._is_point = geometry.kinds == POINT
        self._is_new = page.places.is_new
        if page.tab == "diagnostics":  # they concern the fit's sites, which a grey surface would only obscure
            self._is_seen &= ~(self._is_new & (geometry.kinds == CELL))
        self._marks_new = 2 * self._is_new.sum() <= len(boxes)  # the rarer kind is outlined
        self._is_marked = self._is_new == self._marks_new
        self._point_area = float(np.clip(25_000 / max((self._is_seen & self._is_point).sum(), 1), 1.5, 55))

    def _points(self, ax: Axes, places: np.ndarray, faces: np.ndarray | None, edge: str, width: float) -> None:
        for is_new, marker in ((False, "o"), (True, "D")):
            chosen = places[self._is_point[places] & (self._is_new[places] == is_new)]
            if len(chosen):
                x, y = self._geometry.boxes[chosen, :2].T
                style: dict[str, Any] = {
                    "facecolors": "none" if faces is None else faces[chosen],
                    "edgecolors": edge,
                    "linewidths": width,
                }
                ax.scatter(x, y, self._point_area, marker=marker, rasterized=len(chosen) > CROWDED, zorder=3, **style)

    def _outline(self, ax: Axes, places: np.ndarray, colour: str, width: float) -> None:
        path = _path(self._geometry, places)
        ax.add_collection(PathCollection([path], facecolors="none", edgecolors=colour, linewidths=width, zorder=2))
        self._points(ax, places, None, colour, width)

    def draw(self, ax: Axes, pane: Pane) -> None:
        page = self._page
        geometry = self._geometry
        seen = np.flatnonzero(self._is_seen)
        colours = _colours(page, pane)
        distinct, which = np.unique(colours[seen], axis=0, return_inverse=True)
        paths = [_path(geometry, seen[which.ravel() == one]) for one in range(len(distinct))]
        has_edges = len(seen) < 1000 and not (geometry.kinds == CELL).any()
        fill = PathCollection(paths, facecolors=distinct, antialiaseds=has_edges, rasterized=len(seen) > CROWDED)
        fill.set(edgecolor="#808080b3" if has_edges else "none", linewidth=0.4)
        ax.add_collection(fill)
        self._points(ax, seen, colours, "#808080b3", 0.4 if len(seen) < 1000 else 0.0)
        marked = seen[self._is_marked[seen]]
        self._outline(ax, marked, INK, 0.3 if len(marked) > 500 else 1.1)
        if page.shows_outline and len(geometry.outline):
            ax.plot(*geometry.outline.T, color=INK, lw=1, ls=(0, (4, 2)), zorder=2)
        selected, outlined = (SELECTED, OUTLINED) if not page.is_swapped else (OUTLINED, SELECTED)
        self._outline(ax, np.array(page.outlined, int), outlined, 1.6)
        self._outline(ax, np.array(page.selection, int), selected, 2 if len(page.selection) <= 500 else 0.3)
        ax.set(xlim=self._box[::2], ylim=self._box[1::2], aspect="equal")
        ax.set_axis_off()
        ax.set_title(_plain(textwrap.fill(pane.title, 52)), fontsize=10)
        _scale_bar(ax, geometry.metres)

    def legend(self, ax: Axes, pane: Pane) -> None:
        ax.set_axis_off()
        scale = pane.scale
        keys: list[Artist] = [
            Patch(color=colour, label=label) for colour, label in zip(scale.palette, scale.labels, strict=False)
        ]
        if np.isnan(pane.values).any():
            keys.append(Patch(color=MISSING, label=pane.blank))
        if self._is_marked.any():
            is_point = self._is_point[self._is_marked].all()
            marker = "s" if not is_point else "D" if self._marks_new else "o"
            label = "new" if self._marks_new else "in the fit"
            keys.append(Line2D([], [], ls="", marker=marker, mfc="none", mec=INK, label=label))
        if self._page.selects == "many":
            keys.append(Line2D([], [], ls="", marker="s", mfc="none", mec=SELECTED, label="changed"))
            if self._page.selection if self._page.is_swapped else self._page.outlined:
                keys.append(Line2D([], [], ls="", marker="s", mfc="none", mec=OUTLINED, label="totalled"))
        if not scale.labels:
            colours = ScalarMappable(Normalize(scale.edges[0], scale.edges[-1]), ListedColormap(scale.palette))
            assert ax.figure is not None
            bar = ax.figure.colorbar(colours, ax.inset_axes((0.15, 0.72, 0.7, 0.2)), orientation="horizontal")
            bar.set_ticks(
                np.linspace(scale.edges[0], scale.edges[-1], 3).tolist(), labels=scale.ticks(pane.values), fontsize=8
            )
        if keys:
            where: Any = "center" if scale.labels else "lower center"
            ax.legend(handles=keys, loc=where, ncols=3, frameon=False, fontsize=8, borderaxespad=0, borderpad=0)


def _draw_chart(ax: Axes, page: Page, chart: Chart) -> None:
    colours: np.ndarray | str = ACCENT
    if chart.is_linked and page.panes and page.panes[0].scale.has_categories:
        colours = _colours(page, page.panes[0])
        colours[page.panes[0].values == 0, :3] = 0.6  # a pale "no cluster" would not show in small points
    area = float(np.clip(3000 / len(chart.x), 1.5, 22))
    edges: dict[str, Any] = {"edgecolors": "#80808099", "linewidths": 0.4 if len(chart.x) < 2000 else 0}
    ax.scatter(chart.x, chart.y, area, colours, rasterized=len(chart.x) > CROWDED, **edges)
    if chart.is_linked and page.selection:
        ax.scatter(chart.x[page.selection], chart.y[page.selection], area, facecolors="none", edgecolors=SELECTED)
    for line in chart.lines:
        ax.plot(line.x, line.y, **({"color": "0.55", "ls": "--", "lw": 1} if line.is_guide else {"color": ACCENT}))
    ax.set_title(_plain(textwrap.fill(chart.title, 52)), fontsize=10)
    ax.set(xlabel=_plain(chart.x_label), ylabel=_plain(chart.y_label))
    ax.spines[["top", "right"]].set_visible(False)


def _table_lines(table: Table) -> list[str]:
    """A table as lines of text in columns."""
    body = [table.columns, *[row.cells for row in table.rows if row.look != "heading"]]
    widths = [max(len(cell) for cell in column) for column in zip(*body, strict=True)]

    def line(cells: Sequence[str]) -> str:
        if len(cells) <= 1:
            return "".join(cells)
        rest = [cell.rjust(width) for cell, width in zip(cells[1:], widths[1:], strict=True)]
        return "  ".join([cells[0].ljust(widths[0]), *rest])

    return [table.caption, line(table.columns), *[line(row.cells) for row in table.rows]]


def _draw_text(part: SubFigure, paragraphs: list[str], tables: list[list[str]]) -> None:
    height = max(len(paragraphs) + max(map(len, tables), default=0), 1) + 1
    part.text(0.02, 1 - 0.5 / height, _plain("\n".join(paragraphs)), va="top", fontsize=9, linespacing=1.5)
    for position, lines in enumerate(tables):
        corner = (0.02 + position / len(tables), 1 - (len(paragraphs) + 0.8) / height)
        part.text(*corner, _plain("\n".join(lines)), va="top", fontsize=8.5, family="monospace", linespacing=1.45)


def draw(page: Page, viewport: Sequence[float] | None, with_text: bool, plots: int = 0) -> tuple[Figure, list[Axes]]:
    """The figure, made outside pyplot, and so many more empty Axes for `plots`."""
    panes = [] if page.geometry is None else page.panes
    count = max(len(panes) + len(page.charts) + plots, 1)
    columns = 2 if count == 4 else count
    rows = count // columns
    tables = [_table_lines(table) for table in page.tables] if with_text else []
    width = max(PANEL[0] * columns, PANEL[0] * len(tables), 6.0)
    notes = [note for note in [*page.notes, page.message] if note and with_text]
    paragraphs = [line for note in notes for line in textwrap.wrap(note, int(15 * width))]
    text_lines = len(paragraphs) + max(map(len, tables), default=0)
    heights = [PANEL[1] * rows, LINE_HEIGHT * (text_lines + 1) if text_lines else 0.01]
    figure = Figure((width, sum(heights)), layout="constrained")
    above, below = map(figure.add_subfigure, iter(figure.add_gridspec(2, 1, height_ratios=heights)))
    cells = iter(above.add_gridspec(rows, columns))
    if page.geometry is not None and panes:
        painter = _MapPainter(page, page.geometry, viewport)
        for pane in panes:
            parts = next(cells).subgridspec(2, 1, height_ratios=[6, 1])
            painter.draw(above.add_subplot(parts[0]), pane)
            painter.legend(above.add_subplot(parts[1]), pane)
    for chart in page.charts:
        _draw_chart(above.add_subplot(next(cells)), page, chart)
    _draw_text(below, paragraphs, tables)
    return figure, [above.add_subplot(next(cells)) for _ in range(plots)]
