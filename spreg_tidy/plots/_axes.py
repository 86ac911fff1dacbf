"""What every plot needs: somewhere to draw, and labels that stay text."""

from typing import Any

from matplotlib.axes import Axes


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
