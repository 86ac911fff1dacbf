"""Plots that check predictions against observations."""

import numpy as np
import pandas as pd
from matplotlib import rcParams
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.special import ndtri

from .._typing import Array
from ..errors import InputError
from ._axes import GUIDE, REFERENCE, axes, finish, legend, name, scatter, text
from ._bands import density_limits, distribution_limits, order_limits, shade

_LINE_STYLES = ("-", (0, (4, 1)), (0, (1, 1)))
_HISTOGRAM = "histogram"
_OBSERVED = f"{REFERENCE} distribution function"


def observed_predicted(
    observed: ArrayLike,
    predicted: ArrayLike,
    *,
    response: str = "",
    ax: Axes | None = None,
    label: str | None = None,
    smooth: bool = False,
) -> Axes:
    """Plot observed against predicted values, with the line of equality.

    Parameters
    ----------
    observed, predicted
        One value of each per row.
    response
        The name of the response, for the labels of the axes.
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
    scatter(ax, predicted, observed, label, smooth)
    centre = float(np.nanmean(np.asarray(observed, float)))
    ax.axline((centre, centre), slope=1, **GUIDE)
    return finish(ax, text(f"Predicted {response}".rstrip()), text(f"Observed {response}".rstrip()), label)


def residuals(
    fitted: ArrayLike,
    values: ArrayLike,
    title: str = "Residual",
    *,
    fitted_title: str = "Fitted",
    ax: Axes | None = None,
    label: str | None = None,
    smooth: bool = False,
) -> Axes:
    """Plot residuals against fitted values: the Tukey–Anscombe plot.

    Parameters
    ----------
    fitted
        The fitted values.
    values
        The residuals.
    title
        The label of the vertical axis.
    fitted_title
        The label of the horizontal axis.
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
    scatter(ax, fitted, values, label, smooth)
    ax.axhline(0, **GUIDE)
    return finish(ax, text(fitted_title), name(title) or "", label)


def qq(
    standardized: ArrayLike,
    *,
    band: bool = True,
    title: str = "Standardised error",
    ax: Axes | None = None,
    label: str | None = None,
) -> Axes:
    """Plot standardised errors against the quantiles of the standard normal distribution.

    Parameters
    ----------
    standardized
        The errors, each over its standard error.
    band
        Whether to shade the band that holds all the points in 95% of independent standard normal samples.
    title
        The label of the vertical axis.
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
    values = np.sort(pd.Series(np.asarray(standardized, float)).dropna())
    quantiles = ndtri((np.arange(len(values)) + 0.5) / len(values))
    scatter(ax, quantiles, values, label)
    ax.axline((0, 0), slope=1, **GUIDE)
    if band and len(values):
        limits = order_limits(len(values))
        shade(ax, quantiles[limits.ranks - 1], ndtri(limits.lower), ndtri(limits.upper), len(values))
    legend(ax, "lower right")
    return finish(ax, "Normal quantile", text(title), None)


def pit(
    values: ArrayLike, *, cumulative: bool = False, band: bool = True, ax: Axes | None = None, label: str | None = None
) -> Axes:
    """The histogram of probability integral transforms, or their distribution function.

    A calibrated model follows the dashed line. A hump means that its intervals are too wide; a U, too narrow.

    Parameters
    ----------
    values
        What `validate_predictions` returns for `"pit"`.
    cumulative
        Whether to draw the distribution function in place of the histogram.
    band
        Whether to shade the band that holds the whole curve in 95% of independent uniform samples. That of the
        histogram holds it a little more often.
    ax
        The matplotlib Axes to draw on. By default a new figure is made.
    label
        A name for the legend, which tells overlaid models apart.

    Returns
    -------
    Axes
        The one that was drawn on.
    """
    values = np.sort(pd.Series(np.asarray(values, float)).dropna())
    if not len(values):
        raise InputError("There are no probability integral transforms to plot: every value is missing.")
    ax = axes(ax)
    if cumulative:
        _distribution_function(ax, values, band, label)
    else:
        _histogram(ax, values, band, label)
    ax.set_xlim(0, 1)
    return finish(ax, "Probability integral transform", "Share of rows" if cumulative else "Density", None)


def _distribution_function(ax: Axes, values: Array, band: bool, label: str | None) -> None:
    size = len(values)
    ax.step(np.r_[0, values, 1], np.r_[np.arange(size + 1), size] / size, where="post", label=name(label))
    ax.plot([0, 1], [0, 1], **GUIDE)
    if band:
        shade(ax, *distribution_limits(size), size)
    legend(ax, "lower right")


def _histogram(ax: Axes, values: Array, band: bool, label: str | None) -> None:
    """An outline without a fill, so that overlaid ones stay apart. The legend has room of its own above them."""
    size = len(values)
    bins = int(np.clip(np.sqrt(size) / 1.5, 5, 20))
    heights, edges = np.histogram(values, bins, (0, 1), density=True)
    earlier = sum(line.get_gid() == _HISTOGRAM for line in ax.lines)
    style = _LINE_STYLES[earlier % len(_LINE_STYLES)]  # equal counts are common, and one line would hide another
    ax.step(edges, np.r_[heights, heights[-1]], where="post", ls=style, label=name(label), gid=_HISTOGRAM)
    if not earlier:
        ax.axhline(1, **GUIDE)
    if band:
        lower, upper = density_limits(size, bins)
        shade(ax, np.array([0, 1]), np.full(2, lower), np.full(2, upper), size)
    entries = len(ax.get_legend_handles_labels()[0])
    columns = 1 if entries <= 3 else 2
    highest = max(one.dataLim.y1 for one in ax.get_shared_y_axes().get_siblings(ax))
    ax.set_ylim(0, highest * (1.08 + 0.1 * np.ceil(entries / columns)))
    legend(ax, "upper left", columns)


def calibration(
    table: pd.DataFrame,
    *,
    difference: bool = False,
    response: str = "",
    ax: Axes | None = None,
    label: str | None = None,
) -> Axes:
    """Plot marginal calibration: the mean predicted distribution function, and the observed one.

    Parameters
    ----------
    table
        What `validate_predictions` returns for `"mc"`.
    difference
        Whether to draw the predicted less the observed one, which shows small gaps better.
    response
        The name of the response, for the labels of the axes.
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
    if difference:
        ax.plot(table["y"], table["fbar"] - table["ghat"], label=name(label))
        ax.axhline(0, **GUIDE)
        return finish(ax, _threshold_title(response), "Predicted − observed share below", label)
    (line,) = ax.plot(table["y"], table["fbar"], label=name(label) or "Predicted")
    observed = table[["y", "ghat"]].to_numpy(float)
    earlier = [one for one in ax.lines if one.get_gid() == _OBSERVED]
    if not earlier:
        ax.step(*observed.T, where="post", color=rcParams["text.color"], lw=1, label="Observed", gid=_OBSERVED)
    elif not any(np.array_equal(one.get_xydata(), observed) for one in earlier):  # this model was scored on other rows
        title = "Observed" if label is None else f"Observed, {label}"
        ax.step(*observed.T, where="post", color=line.get_color(), lw=1, ls=":", label=text(title), gid=_OBSERVED)
    legend(ax, "lower right")
    return finish(ax, _threshold_title(response), "Share of rows at or below", None)


def _threshold_title(response: str) -> str:
    return text(f"Threshold of {response}") if response else "Threshold"


def brier(table: pd.DataFrame, *, response: str = "", ax: Axes | None = None, label: str | None = None) -> Axes:
    """Plot the Brier score at each threshold. The area under it is the CRPS.

    Parameters
    ----------
    table
        What `validate_predictions` returns for `"bs"`.
    response
        The name of the response, for the labels of the axes.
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
    ax.plot(table["y"], table["bs"], label=name(label))
    return finish(ax, _threshold_title(response), "Brier score", label)
