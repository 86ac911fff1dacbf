"""What every plot needs: somewhere to draw, and labels that stay text."""

from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

GUIDE: dict[str, Any] = {"color": "0.55", "lw": 1, "ls": "--", "zorder": 0}
REFERENCE = "reference"  # how the id begins of an artist that overlaid models share


def axes(ax: Axes | None) -> Axes:
    """The given Axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    ax = plt.figure(layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(value: object) -> str:
    """Keep matplotlib from reading a user's $ as mathematics, or hiding a label that starts with _."""
    escaped = str(value).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def finish(ax: Axes, x: str, y: str, label: str | None) -> Axes:
    """Label the axes, and draw the legend if the plot has a label."""
    ax.set(xlabel=x, ylabel=y)
    if label is not None:
        legend(ax)
    return ax


def legend(ax: Axes, place: Literal["best", "upper left", "lower right"] = "best", columns: int = 1) -> None:
    """Name whatever has a label: first the models, and then what they are compared with."""
    handles = ax.get_legend_handles_labels()[0]
    references = [artist for artist in ax.get_children() if str(artist.get_gid()).startswith(REFERENCE)]
    handles.sort(key=lambda handle: handle in references)
    if handles:
        ax.legend(handles=handles, frameon=False, loc=place, ncols=columns, fontsize="small", columnspacing=1)


def name(label: str | None) -> str | None:
    """A label as plain text for matplotlib, or None if there is none."""
    return None if label is None else text(label)


def scatter(ax: Axes, x: ArrayLike, y: ArrayLike, label: str | None, smooth: bool = False) -> None:
    """Points that fade as they crowd, and a lowess curve in the same colour."""
    x = np.asarray(x, float)
    y = np.asarray(y, float)
    size = np.clip(70 / np.sqrt(len(x) + 1), 1, 4.5)
    alpha = np.clip(3000 / (len(x) + 1), 0.08, 0.65)
    (points,) = ax.plot(x, y, "o", ms=size, alpha=alpha, mew=0, label=name(label), rasterized=len(x) > 5000)
    if smooth:
        from statsmodels.nonparametric.smoothers_lowess import lowess

        curve = lowess(y, x, delta=0.01 * (np.nanmax(x) - np.nanmin(x)))
        ax.plot(curve[:, 0], curve[:, 1], color=points.get_color(), lw=2)
