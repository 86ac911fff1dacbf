"""What every plot needs: somewhere to draw, and labels that stay text."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

GUIDE: dict[str, Any] = {"color": "0.55", "lw": 1, "ls": "--", "zorder": 0}


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    ax = plt.figure(layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(value: Any) -> str:
    """Keep matplotlib from reading a user's $ as mathematics, or hiding a label that starts with _."""
    escaped = str(value).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def finish(ax: Axes, x: str, y: str, label: str | None) -> Axes:
    ax.set(xlabel=x, ylabel=y)
    if label is not None:
        ax.legend(frameon=False)
    return ax


def name(label: str | None) -> str | None:
    return None if label is None else text(label)


def scatter(ax: Axes, x: Any, y: Any, label: str | None, smooth: bool = False) -> None:
    """Points that fade as they crowd, and a lowess curve in the same colour."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    size, alpha = np.clip(70 / np.sqrt(len(x) + 1), 1, 4.5), np.clip(3000 / (len(x) + 1), 0.08, 0.65)
    (points,) = ax.plot(x, y, "o", ms=size, alpha=alpha, mew=0, label=name(label), rasterized=len(x) > 5000)
    if smooth:
        from statsmodels.nonparametric.smoothers_lowess import lowess

        ax.plot(*lowess(y, x, delta=0.01 * (np.nanmax(x) - np.nanmin(x))).T, color=points.get_color(), lw=2)
