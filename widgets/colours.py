"""Colour scales: which values get which colour, and what the legend says."""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from numpy.typing import ArrayLike

from .errors import collected_warnings
from .words import number

STEPS = 65  # of a continuous scale; odd, so that a diverging one has a step for zero
CLASS_COUNT = 5
DIVERGING = "RdBu_r"
MISSING = "#a8a8a8"
BREAKS_SAMPLE = 1000  # the time that natural breaks take grows with the square of this


@dataclass(frozen=True)
class Scale:
    """A value has the colour of the first class whose upper edge it does not exceed, or else that of the last.

    Attributes
    ----------
    edges
        There is one more of them than of colours.
    colour_map
        The name of the matplotlib colour map that the palette was taken from, if any.
    labels
        One for each class. A continuous scale has none.
    has_categories
        Whether the values are only codes for the labels.
    """

    edges: tuple[float, ...]
    palette: tuple[str, ...]
    colour_map: str | None = None
    labels: tuple[str, ...] = ()
    has_categories: bool = False

    def classify(self, values: np.ndarray) -> np.ndarray:
        """Each value's class, or −1 where it is missing. As in the browser, it is judged in single precision."""
        inner = np.asarray(self.edges[1:-1], np.float32)
        return np.where(np.isnan(values), -1, np.searchsorted(inner, values.astype(np.float32)))

    def ticks(self, values: np.ndarray) -> list[str]:
        """A continuous legend's labels for the two ends and the middle. An end says so if values lie beyond it."""
        low = self.edges[0]
        high = self.edges[-1]
        digits = _digits([low, high])
        below = "≤ " if (values < low).any() else ""
        above = "≥ " if (values > high).any() else ""
        return [below + number(low, digits), number((low + high) / 2, digits), above + number(high, digits)]


@cache
def _palette(colour_map: str, size: int) -> tuple[str, ...]:
    return tuple(to_hex(colour) for colour in colormaps[colour_map](np.linspace(0, 1, size)))


def _digits(edges: ArrayLike) -> int:
    """Enough significant digits to tell neighbouring edges apart."""
    edges = np.unique(edges)
    sizes = np.maximum(np.abs(edges[1:]), np.abs(edges[:-1]))
    return int(np.clip(2.5 + np.log10(np.max(sizes / np.diff(edges), initial=1.0)), 3, 9))


def between(low: float, high: float, colour_map: str) -> Scale:
    """The continuous scale with these ends."""
    return Scale(tuple(np.linspace(low, high, STEPS + 1).tolist()), _palette(colour_map, STEPS), colour_map)


def _finite(values: ArrayLike) -> np.ndarray:
    values = np.asarray(values, float).ravel()
    return values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)


def continuous(values: ArrayLike, colour_map: str, tails: float = 1.0) -> Scale:
    """A scale that holds all but `tails` per cent of the values at each end. A diverging one is centred on zero."""
    values = _finite(values)
    if colour_map == DIVERGING:
        largest = float(np.percentile(np.abs(values), 100 - tails) or np.abs(values).max() or 1.0)
        return between(-largest, largest, colour_map)
    low, high = np.percentile(values, [tails, 100 - tails])
    if high - low <= 1e-6 * abs(high):
        low = values.min()
        high = values.max()
    pad = 0.0
    if high - low <= 1e-6 * abs(high):  # the values are all alike
        pad = abs(high) / 10 or 1.0
    return between(low - pad, high + pad, colour_map)


def _upper_edges(values: np.ndarray, classes: str, count: int) -> np.ndarray:
    """Those of mapclassify's quantiles, or of its exact natural breaks among evenly spaced ranks."""
    import mapclassify

    distinct = np.unique(values)
    if len(distinct) <= count:
        return distinct
    with collected_warnings():  # that tied values leave fewer classes, which the legend shows
        if classes == "quantiles":
            return np.unique(mapclassify.Quantiles(values, count).bins)
        ranks = np.linspace(0, len(values) - 1, min(len(values), BREAKS_SAMPLE)).round().astype(int)
        sample = np.sort(values)[ranks]
        # mapclassify's sums of squares lose the digits of values far from zero, so it is given standard scores.
        scores = (sample - sample.mean()) / sample.std()
        member = mapclassify.FisherJenks(scores, min(count, len(np.unique(scores)))).yb
    return np.array([sample[member == one].max() for one in np.unique(member)])


def scale_over(values: ArrayLike, colour_map: str, classes: str, tails: float = 1.0) -> Scale:
    """The scale for these values, with one of `state.CLASSES`. Diverging classes go by size, around one for zero."""
    values = _finite(values)
    if classes == "continuous" or np.ptp(values) <= 1e-6 * np.abs(values).max():
        return continuous(values, colour_map, tails)
    if colour_map == DIVERGING:
        sizes = _upper_edges(np.abs(values), classes, (CLASS_COUNT + 1) // 2)
        sizes = sizes[sizes > 0]
        if len(sizes) < 2:  # one class would hide the signs
            return continuous(values, colour_map, tails)
        edges = np.r_[-sizes[::-1], sizes]
    else:
        edges = np.r_[values.min(), _upper_edges(values, classes, CLASS_COUNT)]
    digits = _digits(edges)
    labels = [f"{number(low, digits)} to {number(high, digits)}" for low, high in pairwise(edges)]
    return Scale(tuple(edges.tolist()), _palette(colour_map, len(labels)), colour_map, tuple(labels))


def categories(colours: dict[str, str]) -> Scale:
    """The scale for the codes 0, 1, … of these labels, each with its colour."""
    edges = np.arange(len(colours) + 1) - 0.5
    return Scale(tuple(edges.tolist()), tuple(colours.values()), None, tuple(colours), has_categories=True)
