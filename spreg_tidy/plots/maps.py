"""Maps of any column of a GeoDataFrame."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from ..errors import InputError
from ..inputs.frames import column as read_column
from ..inputs.geometry import Places
from ._axes import axes, text

MISSING = "#bdbdbd"


def map(
    frame: Any,
    column: str = ".fitted",
    *,
    ax: Axes | None = None,
    diverging: bool | None = None,
    limits: tuple[float, float] | None = None,
    legend: bool = True,
    **style: Any,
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
    frame, known = frame[places.present], values.notna().to_numpy()
    ax = axes(ax)
    look: dict[str, Any] = {"markersize": float(np.clip(6000 / len(frame), 1, 40))}
    look |= {"edgecolor": "0.5", "linewidth": 0.3 if len(frame) < 2000 else 0}
    if places.polygonal:
        look = {"edgecolor": "white", "linewidth": 0.4 if len(frame) < 2000 else 0}
    if not known.all():
        frame[~known].plot(ax=ax, color=MISSING, **look)
        if legend:
            ax.add_artist(ax.legend(handles=[Patch(color=MISSING, label="missing")], loc="lower left", frameon=False))
    if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values):
        shown = values[known].to_numpy(float)
        if diverging if diverging is not None else "resid" in str(column):
            reach = np.abs(shown).max(initial=0.0) or 1.0
            limits, look["cmap"] = limits or (-reach, reach), "RdBu_r"
        look |= {"vmin": limits[0], "vmax": limits[1]} if limits else {}
        look["legend_kwds"] = {"label": text(column), "shrink": 0.7}
    else:
        shown = np.array([text(value) for value in values[known]], dtype=object)
    if known.any():
        frame[known].plot(column=shown, ax=ax, legend=legend, **(look | style))
    ax.set_axis_off()
    return ax
