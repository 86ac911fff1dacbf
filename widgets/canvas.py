"""The map widget: geometry goes to the browser once, and colours whenever they change."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import anywidget
import numpy as np
import shapely
import traitlets
from matplotlib import colormaps
from matplotlib.colors import to_hex
from numpy.typing import NDArray

CLASSES = 65  # odd, so that a diverging scale has a class for zero
MISSING = 255


@dataclass(frozen=True)
class Scale:
    """The values at the ends of a colour map."""

    low: float
    high: float
    colours: str = "viridis"

    @classmethod
    def over(cls, values: Any, diverging: bool = False, tails: float = 1.0, colours: str = "viridis") -> "Scale":
        """A scale that holds all but `tails` per cent of the values at each end."""
        values = np.asarray(values, float).ravel()
        values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
        if diverging:
            reach = float(np.percentile(np.abs(values), 100 - tails) or np.abs(values).max() or 1.0)
            return cls(-reach, reach, "RdBu_r")
        low, high = np.percentile(values, [tails, 100 - tails])
        pad = 0.0 if high - low > 1e-9 * abs(high) else abs(high) / 10 or 1.0
        return cls(low - pad, high + pad, colours)

    def pane(self, title: str, values: NDArray[Any], blank: str = "missing") -> dict[str, Any]:
        """Everything that the browser needs to paint one pane."""
        share = np.nan_to_num((values - self.low) / (self.high - self.low))
        classes = np.where(np.isnan(values), MISSING, np.clip(share * CLASSES, 0, CLASSES - 1)).astype(np.uint8)
        digits = int(np.clip(3 + np.log10(max(abs(self.low), abs(self.high)) / (self.high - self.low)), 3, 9))
        ticks = [f"{float(f'{v:.{digits}g}') + 0.0:g}" for v in (self.low, (self.low + self.high) / 2, self.high)]
        ticks[0] = "≤ " * bool((values < self.low).any()) + ticks[0]
        ticks[2] = "≥ " * bool((values > self.high).any()) + ticks[2]
        return {
            "title": title,
            "classes": classes.tobytes(),
            "values": np.asarray(values, np.float32).tobytes(),
            "palette": [to_hex(colour) for colour in colormaps[self.colours](np.linspace(0, 1, CLASSES))],
            "missing": "#a8a8a8",
            "blank": blank,
            "ticks": ticks,
        }


def encode(geometry: Any, fresh: NDArray[Any]) -> dict[str, Any]:
    """A GeoSeries as flat arrays about its own centre, so that float32 keeps every digit that shows."""
    shapes = np.array(geometry.array, dtype=object)
    shapes[~np.isfinite(shapely.bounds(shapes)).all(axis=1)] = None
    mixed = (shapely.get_type_id(shapes) == 7) & (shapely.get_dimensions(shapes) == 2)
    shapes[mixed] = shapely.buffer(shapes[mixed], 0)  # a collection's polygons
    polygonal = np.isin(shapely.get_type_id(shapes), (3, 6))
    shapes[~polygonal] = shapely.centroid(shapes[~polygonal])
    boxes, squeeze = shapely.bounds(shapes), 1.0
    if geometry.crs is not None and geometry.crs.is_geographic:
        squeeze = np.cos(np.radians(np.clip((np.nanmin(boxes[:, 1]) + np.nanmax(boxes[:, 3])) / 2, -80, 80)))
        lon = shapely.get_coordinates(shapes)[:, 0]
        if np.ptp(lon % 360) < np.ptp(lon) - 90:  # the data lie across the date line
            shapes = shapely.transform(shapes, lambda c: np.c_[c[:, 0] % 360, c[:, 1]])
            boxes = shapely.bounds(shapes)
    low, high = np.nanmin(boxes[:, :2], axis=0), np.nanmax(boxes[:, 2:], axis=0)
    extent = (high - low) * [squeeze, 1]

    def centred(xy: NDArray[Any]) -> bytes:
        return ((xy.reshape(-1, 2) - (low + high) / 2) * [squeeze, 1]).astype(np.float32).tobytes()

    xy, rings, counts = np.zeros((0, 2)), np.zeros(1), np.zeros(len(shapes), int)
    if polygonal.any():
        _, xy, (rings, parts, *multi) = shapely.to_ragged_array(shapes[polygonal], include_z=False)
        counts[polygonal] = np.diff(parts[multi[0]] if multi else parts)
    plain = geometry.index.dtype.kind == "i" and np.array_equal(geometry.index, np.arange(len(shapes)))
    return {
        "xy": centred(xy),
        "rings": rings.astype(np.int32).tobytes(),
        "first": np.r_[0, np.cumsum(counts)].astype(np.int32).tobytes(),
        "boxes": centred(boxes),
        "fresh": fresh.astype(np.uint8).tobytes(),
        "labels": None if plain else [str(label) for label in geometry.index],
        "extent": np.maximum(extent, extent.max() / 100 or 1.0).tolist(),
    }


class Map(anywidget.AnyWidget):
    """One or two panes of the same places. `selection` holds the positions that the user clicked."""

    _esm = Path(__file__).with_name("map.js").read_text(encoding="utf-8")
    _css = Path(__file__).with_name("map.css").read_text(encoding="utf-8")

    geometry = traitlets.Dict().tag(sync=True)
    panes: Any = traitlets.List().tag(sync=True)
    selection = traitlets.List(traitlets.Int()).tag(sync=True)
    multiple = traitlets.Bool(False).tag(sync=True)
