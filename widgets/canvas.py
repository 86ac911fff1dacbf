"""The map widget: geometry goes to the browser once, and colours whenever they change."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import anywidget
import numpy as np
import pandas as pd
import shapely
import traitlets
from matplotlib import colormaps
from matplotlib.colors import to_hex
from numpy.typing import ArrayLike
from shapely import GeometryType

CLASSES = 65  # odd, so that a diverging scale has a class for zero
MISSING = 255


@dataclass(frozen=True)
class Scale:
    """The values at the ends of a colour map."""

    low: float
    high: float
    colours: str = "viridis"

    @classmethod
    def over(cls, values: ArrayLike, diverging: bool = False, tails: float = 1.0, colours: str = "viridis") -> "Scale":
        """A scale that holds all but `tails` per cent of the values at each end."""
        values = np.asarray(values, float).ravel()
        values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
        if diverging:
            largest = float(np.percentile(np.abs(values), 100 - tails) or np.abs(values).max() or 1.0)
            return cls(-largest, largest, "RdBu_r")
        low, high = np.percentile(values, [tails, 100 - tails])
        pad = 0.0
        if high - low <= 1e-9 * abs(high):  # the values are all alike
            pad = abs(high) / 10 or 1.0
        return cls(low - pad, high + pad, colours)

    def _ticks(self, values: np.ndarray) -> list[str]:
        """The legend's labels for the two ends and the middle. An end says so if values lie beyond it."""
        magnitude = max(abs(self.low), abs(self.high))
        digits = int(np.clip(3 + np.log10(magnitude / (self.high - self.low)), 3, 9))

        def label(value: float) -> str:
            rounded = float(f"{value:.{digits}g}") + 0.0  # adding zero turns −0 into 0
            return f"{rounded:g}"

        below = "≤ " if (values < self.low).any() else ""
        above = "≥ " if (values > self.high).any() else ""
        return [below + label(self.low), label((self.low + self.high) / 2), above + label(self.high)]

    def pane(self, title: str, values: np.ndarray, blank: str = "missing") -> dict[str, Any]:
        """Everything that the browser needs to paint one pane."""
        share = np.nan_to_num((values - self.low) / (self.high - self.low))
        classes = np.where(np.isnan(values), MISSING, np.clip(share * CLASSES, 0, CLASSES - 1)).astype(np.uint8)
        return {
            "title": title,
            "classes": classes.tobytes(),
            "values": np.asarray(values, np.float32).tobytes(),
            "palette": [to_hex(colour) for colour in colormaps[self.colours](np.linspace(0, 1, CLASSES))],
            "missing": "#a8a8a8",
            "blank": blank,
            "ticks": self._ticks(values),
        }


def _polygons_and_points(geometry: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The shapes, with all but the polygons reduced to their centroids, and a mask of the polygons."""
    shapes = np.array(geometry.array, dtype=object)
    shapes[~np.isfinite(shapely.bounds(shapes)).all(axis=1)] = None
    mixed = (shapely.get_type_id(shapes) == GeometryType.GEOMETRYCOLLECTION) & (shapely.get_dimensions(shapes) == 2)
    shapes[mixed] = shapely.buffer(shapes[mixed], 0)  # a collection's polygons
    polygonal = np.isin(shapely.get_type_id(shapes), (GeometryType.POLYGON, GeometryType.MULTIPOLYGON))
    shapes[~polygonal] = shapely.centroid(shapes[~polygonal])
    return shapes, polygonal


def _rings(shapes: np.ndarray, polygonal: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The polygons' vertices, the position of each ring among them, and each shape's number of rings."""
    ring_counts = np.zeros(len(shapes), int)
    if not polygonal.any():
        return np.zeros((0, 2)), np.zeros(1), ring_counts
    _, xy, (rings, parts, *multi) = shapely.to_ragged_array(shapes[polygonal], include_z=False)
    ring_counts[polygonal] = np.diff(parts[multi[0]] if multi else parts)
    return xy, rings, ring_counts


def encode(geometry: pd.Series, fresh: np.ndarray) -> dict[str, Any]:
    """A GeoSeries as flat arrays about its own centre, so that float32 keeps every digit that shows.

    `fresh` marks the new units.
    """
    shapes, polygonal = _polygons_and_points(geometry)
    boxes = shapely.bounds(shapes)
    x_scale = 1.0
    if geometry.crs is not None and geometry.crs.is_geographic:
        latitude = (np.nanmin(boxes[:, 1]) + np.nanmax(boxes[:, 3])) / 2
        x_scale = np.cos(np.radians(np.clip(latitude, -80, 80)))
        lon = shapely.get_coordinates(shapes)[:, 0]
        if np.ptp(lon % 360) < np.ptp(lon) - 90:  # the data lie across the date line
            shapes = shapely.transform(shapes, lambda c: np.c_[c[:, 0] % 360, c[:, 1]])
            boxes = shapely.bounds(shapes)
    low = np.nanmin(boxes[:, :2], axis=0)
    high = np.nanmax(boxes[:, 2:], axis=0)
    extent = (high - low) * [x_scale, 1]

    def centred(xy: np.ndarray) -> bytes:
        return ((xy.reshape(-1, 2) - (low + high) / 2) * [x_scale, 1]).astype(np.float32).tobytes()

    xy, rings, ring_counts = _rings(shapes, polygonal)
    has_default_index = geometry.index.dtype.kind == "i" and np.array_equal(geometry.index, np.arange(len(shapes)))
    return {
        "xy": centred(xy),
        "rings": rings.astype(np.int32).tobytes(),
        "first": np.r_[0, np.cumsum(ring_counts)].astype(np.int32).tobytes(),
        "boxes": centred(boxes),
        "fresh": fresh.astype(np.uint8).tobytes(),
        "labels": None if has_default_index else [str(label) for label in geometry.index],
        "extent": np.maximum(extent, extent.max() / 100 or 1.0).tolist(),
    }


class Map(anywidget.AnyWidget):
    """One or two panes of the same places. `selection` holds the positions that the user clicked."""

    _esm = Path(__file__).with_name("map.js").read_text(encoding="utf-8")
    _css = Path(__file__).with_name("map.css").read_text(encoding="utf-8")

    geometry = traitlets.Dict().tag(sync=True)
    panes: "traitlets.List[dict[str, Any]]" = traitlets.List().tag(sync=True)
    selection = traitlets.List(traitlets.Int()).tag(sync=True)
    multiple = traitlets.Bool(False).tag(sync=True)
