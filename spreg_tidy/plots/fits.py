"""Plots that describe a fit."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ..column_labels import label_of
from ._axes import GUIDE, axes, finish, legend, name, scatter, text


def scale_location(
    table: pd.DataFrame, *, ax: Axes | None = None, label: str | None = None, smooth: bool = False
) -> Axes:
    """Plot the spread of the residuals against the fitted values.

    Parameters
    ----------
    table
        What `augment(res)` returns.
    ax
        The matplotlib Axes to draw on. By default a new figure is made.
    label
        A name for the legend, which tells overlaid models apart.
    smooth
        Whether to add a lowess curve.

    Returns
    -------
    Axes
        The one that was drawn on.
    """
    ax = axes(ax)
    scatter(ax, table[".fitted"], np.sqrt(table[".std_resid"].abs()), label, smooth)
    return finish(ax, text(label_of(table, ".fitted")), "√|standardised residual|", label)


def _name_the_largest(ax: Axes, table: pd.DataFrame, x: ArrayLike, y: ArrayLike) -> None:
    for row in np.argsort(-table[".cooksd"].fillna(0).to_numpy())[:3]:
        place = np.asarray(x)[row], np.asarray(y)[row]
        ax.annotate(text(table.index[row]), place, xytext=(4, 2), textcoords="offset points", fontsize="small")


def cooks_distance(table: pd.DataFrame, *, ax: Axes | None = None, label: str | None = None) -> Axes:
    """Plot each row's Cook's distance, and name the three largest.

    Parameters
    ----------
    table
        What `augment(res)` returns.
    ax
        The matplotlib Axes to draw on. By default a new figure is made.
    label
        A name for the legend, which tells overlaid models apart.

    Returns
    -------
    Axes
        The one that was drawn on.
    """
    ax = axes(ax)
    rows = np.arange(len(table))
    scatter(ax, rows, table[".cooksd"], label)
    ax.vlines(rows, 0, table[".cooksd"], color=ax.lines[-1].get_color(), lw=0.8, rasterized=len(rows) > 5000)
    _name_the_largest(ax, table, rows, table[".cooksd"])
    return finish(ax, "Row", "Cook's distance", label)


def leverage(table: pd.DataFrame, *, ax: Axes | None = None, label: str | None = None, smooth: bool = False) -> Axes:
    """Plot the standardised residuals against leverage.

    Parameters
    ----------
    table
        What `augment(res)` returns.
    ax
        The matplotlib Axes to draw on. By default a new figure is made.
    label
        A name for the legend, which tells overlaid models apart.
    smooth
        Whether to add a lowess curve.

    Returns
    -------
    Axes
        The one that was drawn on.
    """
    ax = axes(ax)
    scatter(ax, table[".hat"], table[".std_resid"], label, smooth)
    ax.axhline(0, **GUIDE)
    _name_the_largest(ax, table, table[".hat"], table[".std_resid"])
    return finish(ax, "Leverage", text(label_of(table, ".std_resid")), label)


def variogram(
    empirical: pd.DataFrame | None = None,
    curve: pd.DataFrame | None = None,
    column: str = "gamma",
    *,
    ax: Axes | None = None,
    label: str | None = None,
) -> Axes:
    """Plot an empirical semivariogram, a fitted one, or both.

    Parameters
    ----------
    empirical
        What `semivariogram()` returns. Each point's area shows its number of pairs. Each direction and time lag has
        a colour, and without a `curve` any `.fitted` values are joined by a line.
    curve
        What `covariance_curve()` returns.
    column
        Which of the curve's columns to draw: `"gamma"` or `"covariance"`.
    ax
        The matplotlib Axes to draw on. By default a new figure is made.
    label
        A name for the legend, which tells overlaid models apart.

    Returns
    -------
    Axes
        The one that was drawn on.
    """
    ax = axes(ax)
    tables = [table for table in (empirical, curve) if table is not None]
    is_in_time = any("time_lag" in table and not table["dist"].any() for table in tables)
    colours: dict[str | None, Any] = {}
    for title, part in _classes(curve, label, is_in_time):
        x = part["time_lag" if is_in_time else "dist"]
        (line,) = ax.plot(x, part[column], label=name(title))
        colours[title] = line.get_color()
        terms = [key for key in part.columns if key.endswith(f".{column}")]
        for key, style in zip(terms if title == label else [], cycle(["--", ":", "-."]), strict=False):
            ax.plot(x, part[key], color=line.get_color(), ls=style, lw=1.2, label=name(key.removesuffix(f".{column}")))
    for title, part in _classes(empirical, label, is_in_time):
        assert empirical is not None
        part = part[part["np"] > 0]
        x = part["time_dist" if is_in_time else "dist"]
        if title not in colours:
            fitted = (x, part[".fitted"]) if ".fitted" in part else ([], [])
            colours[title] = ax.plot(*fitted, label=name(title))[0].get_color()
        sizes = 10 + 90 * part["np"] / empirical["np"].max()
        ax.scatter(x, part["gamma"], sizes, color=colours[title], alpha=0.6, linewidths=0)
    ax.update_datalim([(0, 0)])
    ax.autoscale_view()
    legend(ax)
    return finish(
        ax, "Time lag" if is_in_time else "Distance", "Semivariance" if column == "gamma" else "Covariance", None
    )


def _classes(
    table: pd.DataFrame | None, label: str | None, is_in_time: bool
) -> Iterator[tuple[str | None, pd.DataFrame]]:
    """The rows of each direction and time lag, with their name in the legend."""
    if table is None:
        return
    titles = []
    if "direction" in table:
        titles.append([f"{np.degrees(angle):.4g}° from east" for angle in table["direction"]])
    if "time_lag" in table and not is_in_time and table["time_lag"].any():
        titles.append([f"time lag {lag:.4g}" for lag in table["time_lag"]])
    if not titles:
        yield label, table
        return
    for title, part in table.groupby(np.array([", ".join(parts) for parts in zip(*titles, strict=True)]), sort=False):
        yield (title if label is None else f"{label}, {title}"), part


def anisotropy(length: float, rotate: float, scale: float, *, ax: Axes | None = None, label: str | None = None) -> Axes:
    """Plot an ellipse of equal correlation.

    Parameters
    ----------
    length
        Its long half-axis.
    rotate
        The angle of that axis, in radians anticlockwise from east.
    scale
        The short axis over the long one.
    ax
        The matplotlib Axes to draw on. By default a new figure is made.
    label
        A name for the legend, which tells overlaid models apart.

    Returns
    -------
    Axes
        The one that was drawn on.
    """
    ax = axes(ax)
    angle = np.linspace(0, 2 * np.pi, 200)
    ring = length * (np.cos(angle) + 1j * scale * np.sin(angle)) * np.exp(1j * rotate)
    (line,) = ax.plot(ring.real, ring.imag, label=name(label))
    ax.plot(ring.real[0] * np.array([-1, 1]), ring.imag[0] * np.array([-1, 1]), color=line.get_color(), lw=0.8)
    ax.axhline(0, **GUIDE)
    ax.axvline(0, **GUIDE)
    ax.set_aspect("equal", adjustable="datalim")
    return finish(ax, "East", "North", label)


def moran(
    values: ArrayLike,
    lagged: ArrayLike,
    *,
    statistic: float | None = None,
    p_value: float | None = None,
    title: str = "Residual",
    ax: Axes | None = None,
    label: str | None = None,
) -> Axes:
    """Plot residuals against their spatial lag, with the least-squares line.

    The line's slope is Moran's I only if every row of W sums to one, which that of an island does not.

    Parameters
    ----------
    values
        The residuals.
    lagged
        W times them.
    statistic
        Moran's I, for the legend. Without it the legend gives the line's slope.
    p_value
        That of a test of the statistic, for the legend.
    title
        The label of the horizontal axis.
    ax
        The matplotlib Axes to draw on. By default a new figure is made.
    label
        A name for the legend, which tells overlaid models apart.

    Returns
    -------
    Axes
        The one that was drawn on.
    """
    ax = axes(ax)
    values = np.asarray(values, float)
    lagged = np.asarray(lagged, float)
    scatter(ax, values, lagged, None)
    slope, intercept = np.polyfit(values, lagged, 1)
    words = f"Slope = {slope:z.3f}" if statistic is None or np.isnan(statistic) else f"Moran's I = {statistic:z.3f}"
    if p_value is not None and not np.isnan(p_value):
        words += ", p < 0.001" if p_value < 0.001 else f", p = {p_value:.3f}"
    words = words if label is None else f"{text(label)}: {words}"
    ends = np.array([values.min(), values.max()])
    ax.plot(ends, intercept + slope * ends, color=ax.lines[-1].get_color(), label=words)
    ax.axhline(0, **GUIDE)
    ax.axvline(0, **GUIDE)
    entries = len(ax.get_legend_handles_labels()[0])
    lowest, highest = ax.dataLim.intervaly
    span = highest - lowest or 1.0
    ax.set_ylim(lowest - 0.05 * span, highest + (0.08 + 0.1 * entries) * span)  # room for the legend
    legend(ax, "upper left")
    return finish(ax, text(title), "Spatial lag of the residual", None)


def coefficients(table: pd.DataFrame, *, ax: Axes | None = None, label: str | None = None) -> Axes:
    """Plot estimates with their limits. Overlaid models share the rows of the terms that they share.

    Parameters
    ----------
    table
        What `tidy(res, conf_int=True)` or `res.impacts()` returns.
    ax
        The matplotlib Axes to draw on. By default a new figure is made.
    label
        A name for the legend, which tells overlaid models apart.

    Returns
    -------
    Axes
        The one that was drawn on.
    """
    ax = axes(ax)
    terms = [text(term) for term in (table["term"] + ", " + table["effect"] if "effect" in table else table["term"])]
    earlier = [tick.get_text() for tick in ax.get_yticklabels()] if ax.containers else []
    rows = list(dict.fromkeys(earlier + terms))
    y = np.array([rows.index(term) for term in terms]) + 0.15 * len(ax.containers)
    to_limits = np.abs(table[["conf_low", "conf_high"]].to_numpy().T - table["estimate"].to_numpy())
    bars = ax.errorbar(
        table["estimate"], y, xerr=np.nan_to_num(to_limits, posinf=0.0), fmt="o", ms=4.5, label=name(label)
    )
    for row in y[np.isinf(to_limits).any(axis=0)]:  # an unbounded interval runs across the plot
        ax.axhline(row, color=bars.lines[0].get_color(), linestyle=":")
    ax.set_yticks(range(len(rows)), rows)
    ax.set_ylim(len(rows) - 0.3, -0.5)
    ax.axvline(0, **GUIDE)
    return finish(ax, "Impact" if "effect" in table else "Estimate", "", label)


def effect(table: pd.DataFrame, *, ax: Axes | None = None, label: str | None = None) -> Axes:
    """Plot the expected response along a covariate, with its band.

    Parameters
    ----------
    table
        What `marginal_effect` returns.
    ax
        The matplotlib Axes to draw on. By default a new figure is made.
    label
        A name for the legend, which tells overlaid models apart.

    Returns
    -------
    Axes
        The one that was drawn on.
    """
    ax = axes(ax)
    x = table.iloc[:, 0]
    if pd.api.types.is_float_dtype(x):
        (line,) = ax.plot(x, table[".fitted"], label=name(label))
        ax.fill_between(x, table[".lower"], table[".upper"], color=line.get_color(), alpha=0.2, linewidth=0)
    else:
        to_limits = np.abs(table[[".lower", ".upper"]].to_numpy().T - table[".fitted"].to_numpy())
        ax.errorbar(
            [text(level) for level in x],
            table[".fitted"],
            np.nan_to_num(to_limits, posinf=0.0),
            fmt="o",
            label=name(label),
        )
    if np.isinf(table[".upper"]).any():
        ax.text(0.5, 0.97, "The limits are unbounded", ha="center", va="top", transform=ax.transAxes)
    return finish(ax, text(x.name), text(f"Expected {table.attrs.get('response', 'response')}"), label)
