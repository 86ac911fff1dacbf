"""Maps of any column of a GeoDataFrame."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from .._typing import Array
from ..column_labels import label_of
from ..errors import InputError
from ..inputs.frames import column as read_column
from ..inputs.geometry import Places
from ._axes import axes, text

MISSING = "#bdbdbd"
EDGE = "#80808099"  # a translucent grey, which shows on a light and on a dark background


def map(
    frame: pd.DataFrame,
    column: str = ".fitted",
    *,
    ax: Axes | None = None,
    diverging: bool | None = None,
    limits: tuple[float, float] | None = None,
    legend: bool = True,
    title: str | None = None,
    **style: object,
) -> Axes:
    """Colour polygons or points by one column, such as one that `augment` adds. Missing values are grey.

    Parameters
    ----------
    frame
        A GeoDataFrame.
    column
        The name of the column to show.
    ax
        The matplotlib Axes to draw on. By default a new figure is made.
    diverging
        Centre the colours on zero. The default does so for residuals.
    limits
        The values at the two ends of the colour scale, to keep several maps comparable.
    legend
        Whether to draw the colour bar or the legend.
    title
        The label of the colour bar or the legend. By default a column that a verb added is named in words, as in
        "Predicted CRIME", and any other by its own name.
    **style
        Passed to `GeoDataFrame.plot`.

    Returns
    -------
    Axes
        The one that was drawn on.
    """
    places = Places.of(frame) if isinstance(frame, pd.DataFrame) else None
    if places is None or not places.present.any():
        raise InputError("A map needs geometry, and this frame has none. Fit or predict on a GeoDataFrame.")
    values = read_column(frame, column, "the frame")[places.present]
    title = text(label_of(frame, column) if title is None else title)
    frame = frame[places.present]
    known = values.notna().to_numpy()
    ax = axes(ax)
    look = _outline_style(len(frame), places.polygonal)
    if not known.all():
        frame[~known].plot(ax=ax, color=MISSING, **look)
        if legend:
            ax.add_artist(ax.legend(handles=[Patch(color=MISSING, label="missing")], loc="lower left", frameon=False))
    if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values):
        shown = values[known].to_numpy(float)
        if diverging is None:
            diverging = "resid" in str(column)
        look |= _colour_scale(shown, diverging, limits)
        look["legend_kwds"] = {"label": title, "shrink": 0.7}
    else:
        shown = np.array([text(value) for value in values[known]], dtype=object)
        look["legend_kwds"] = {"title": title}
    if known.any():
        frame[known].plot(column=shown, ax=ax, legend=legend, **(look | style))
    ax.set_axis_off()
    return ax


def _outline_style(size: int, polygonal: bool) -> dict[str, object]:
    """The edges and marker sizes for this many shapes. Crowded shapes get no edges."""
    crowded = size >= 2000
    if polygonal:
        return {"edgecolor": EDGE, "linewidth": 0 if crowded else 0.4}
    return {"markersize": float(np.clip(6000 / size, 1, 40)), "edgecolor": "0.5", "linewidth": 0 if crowded else 0.3}


def _colour_scale(values: Array, diverging: bool, limits: tuple[float, float] | None) -> dict[str, object]:
    """The options of `GeoDataFrame.plot` that set the colour map and its ends."""
    options: dict[str, object] = {}
    if diverging:
        options["cmap"] = "RdBu_r"
        largest = np.abs(values).max(initial=0.0) or 1.0
        limits = limits or (-largest, largest)
    if limits:
        options["vmin"] = limits[0]
        options["vmax"] = limits[1]
    return options
