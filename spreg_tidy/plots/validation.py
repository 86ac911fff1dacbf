"""Plots that check predictions against observations."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.special import ndtri

from ._axes import GUIDE, axes, finish, name, scatter


def observed_predicted(
    observed: ArrayLike, predicted: ArrayLike, *, ax: Axes | None = None, label: str | None = None, smooth: bool = False
) -> Axes:
    """Plot observed against predicted values, with the line of equality.

    Parameters
    ----------
    observed, predicted
        One value of each per row.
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
    return finish(ax, "Predicted", "Observed", label)


def residuals(
    fitted: ArrayLike,
    values: ArrayLike,
    title: str = "Residual",
    *,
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
    return finish(ax, "Fitted", name(title) or "", label)


def qq(standardized: ArrayLike, *, ax: Axes | None = None, label: str | None = None) -> Axes:
    """Plot standardised errors against the quantiles of the standard normal distribution.

    Parameters
    ----------
    standardized
        The errors, each over its standard error.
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
    return finish(ax, "Normal quantile", "Standardised error", label)


def pit(values: ArrayLike, *, cumulative: bool = False, ax: Axes | None = None, label: str | None = None) -> Axes:
    """The histogram of probability integral transforms, or their distribution function.

    A calibrated model follows the dashed line. A hump means that its intervals are too wide; a U, too narrow.

    Parameters
    ----------
    values
        What `validate_predictions` returns for `"pit"`.
    cumulative
        Whether to draw the distribution function in place of the histogram.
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
    values = np.sort(np.asarray(values, float))
    if cumulative:
        n = len(values)
        shares = np.r_[np.arange(n + 1), n] / n
        ax.step(np.r_[0, values, 1], shares, where="post", label=name(label))
        ax.plot([0, 1], [0, 1], **GUIDE)
    else:
        bins = int(np.clip(np.sqrt(len(values)) / 1.5, 5, 20))
        heights, edges = np.histogram(values, bins, (0, 1), density=True)
        (line,) = ax.step(edges, np.r_[heights, heights[-1]], where="post", label=name(label))
        ax.stairs(heights, edges, fill=True, color=line.get_color(), alpha=0.2)
        ax.axhline(1, **GUIDE)
    ax.set_xlim(0, 1)
    return finish(ax, "Probability integral transform", "Share of rows" if cumulative else "Density", label)


def calibration(table: pd.DataFrame, *, ax: Axes | None = None, label: str | None = None) -> Axes:
    """Plot marginal calibration: the predicted less the observed share of rows below each value.

    Parameters
    ----------
    table
        What `validate_predictions` returns for `"mc"`.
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
    ax.plot(table["y"], table["fbar"] - table["ghat"], label=name(label))
    ax.axhline(0, **GUIDE)
    return finish(ax, "Threshold", "Predicted − observed share below", label)


def brier(table: pd.DataFrame, *, ax: Axes | None = None, label: str | None = None) -> Axes:
    """Plot the Brier score at each threshold. The area under it is the CRPS.

    Parameters
    ----------
    table
        What `validate_predictions` returns for `"bs"`.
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
    return finish(ax, "Threshold", "Brier score", label)
