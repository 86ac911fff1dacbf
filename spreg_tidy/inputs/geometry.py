"""Geometry and coordinates: reading, reprojecting, and recognising a place."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from .._typing import Array
from ..errors import InputError, examples

EARTH_RADIUS = 6_371_008.8  # metres, the IUGG mean


def _width(shapes: Array) -> Array:
    return np.diff(shapely.bounds(shapes)[:, ::2], axis=1)[:, 0]


@dataclass(frozen=True)
class Places:
    """Shapely geometries, with None for missing or empty ones, and their CRS."""

    shapes: Array
    crs: Any

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Places | None":
        """The active geometry of a GeoDataFrame."""
        name = getattr(frame, "active_geometry_name", None) if type(frame) is not pd.DataFrame else None
        if name is None or name not in frame.columns:
            return None
        shapes = np.array(frame.geometry.array, dtype=object)
        shapes[shapely.is_empty(shapes)] = None
        places = cls(shapes, frame.crs)
        shapes[~np.isfinite(shapely.bounds(shapes)).all(axis=1)] = None
        return places

    def __len__(self) -> int:
        return len(self.shapes)

    def take(self, rows: Array) -> "Places":
        return Places(self.shapes[rows], self.crs)

    def join(self, other: "Places") -> "Places":
        return Places(np.concatenate([self.shapes, other.shapes]), self.crs)

    @cached_property
    def present(self) -> Array:
        return ~shapely.is_missing(self.shapes)

    @cached_property
    def polygonal(self) -> bool:
        return bool(self.present.any() and (shapely.get_dimensions(self.shapes[self.present]) == 2).all())

    @property
    def geographic(self) -> bool:
        return self.crs is not None and bool(self.crs.is_geographic)

    @property
    def _degrees(self) -> float:
        """In one unit of a geographic CRS, which may be the grad."""
        return round(float(np.degrees(self.crs.axis_info[0].unit_conversion_factor)), 12)

    @cached_property
    def centres(self) -> Array:
        """Centroids in the CRS's own units, with NaN where there is no geometry."""
        shapes = self.shapes
        if self.geographic:  # a polygon cut by the date line has its centroid on the far side of the globe
            shapes, turn = shapes.copy(), 360 / self._degrees
            cut = np.flatnonzero(_width(shapes) > turn / 2)
            moved = shapely.transform(shapes[cut], lambda c: np.c_[c[:, 0] % turn, c[:, 1]])
            # One that crosses Greenwich, and is merely wide, would be torn there instead.
            mended = (_width(moved) < turn / 2) & (shapely.area(moved) <= 1.001 * shapely.area(shapes[cut]))
            shapes[cut[mended]] = moved[mended]
        return shapely.bounds(shapely.centroid(shapes))[:, :2]

    @cached_property
    def coordinates(self) -> Array:
        """Points between which Euclidean distance is right: on the globe, chords in metres."""
        if not self.geographic:
            return self.centres
        if (np.abs(self.centres[:, 1]) * self._degrees > 90.000001).any():
            raise InputError(
                "The CRS is longitude and latitude, but some latitudes lie beyond ±90 "
                f"({examples(self.centres[np.abs(self.centres[:, 1]) > 90, 1], 3)}). Put longitude first, "
                "or set the true CRS with set_crs(..., allow_override=True)."
            )
        lon, lat = np.radians(self.centres * self._degrees).T
        return EARTH_RADIUS * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]

    @cached_property
    def _tolerance(self) -> float:
        """Coordinates closer than this differ only by a round trip through another CRS."""
        west, south, east, north = shapely.total_bounds(self.shapes)
        return float(1e-8 * np.nan_to_num(max(east - west, north - south)) + 1e-12)

    def conform(self, other: "Places") -> "Places":
        """`other` in this CRS."""
        if (self.crs is None) != (other.crs is None):
            has, lacks = ("The fit's data", "newdata") if other.crs is None else ("newdata", "the fit's data")
            raise InputError(
                f"{has} has a CRS and {lacks} has none, so their coordinates cannot be compared. "
                f"Give {lacks} its CRS with set_crs()."
            )
        if self.crs is None or self.crs.equals(other.crs, ignore_axis_order=True):
            return other
        import geopandas

        moved = geopandas.GeoSeries(other.shapes, crs=other.crs).to_crs(self.crs)
        vertices = shapely.get_coordinates(self.shapes)
        tree = KDTree(vertices)
        reach = max(self._tolerance, 1e-8 if self.geographic else 5e-3)  # datum shifts return within mm

        def snap(points: Array) -> Array:
            """Put vertices back on the fit's, so that shared borders are still shared."""
            if not np.isfinite(points).all():
                raise InputError("Some of newdata lies outside the area of the fit's CRS. Check its CRS.")
            distance, nearest = tree.query(points)
            return np.where((distance <= reach)[:, None], vertices[nearest], points)

        return Places(shapely.transform(np.array(moved.array, dtype=object), snap), self.crs)

    @cached_property
    def _signature(self) -> Array:
        return np.c_[shapely.bounds(self.shapes), self.centres, np.sqrt(shapely.area(self.shapes))]

    def same(self, rows: Array, other: "Places") -> Array:
        """Mark where geometry `rows[i]` is `other`'s geometry i, however its vertices are ordered."""
        return (np.abs(self._signature[rows] - other._signature) <= self._tolerance).all(axis=1)

    def find(self, other: "Places") -> Array:
        """The position here of each of `other`'s geometries, or −1."""
        found, here = np.full(len(other), -1), np.flatnonzero(self.present)
        if len(here) and other.present.any():
            gap, nearest = KDTree(self._signature[here]).query(other._signature[other.present], p=np.inf)
            found[other.present] = np.where(gap <= self._tolerance, here[nearest], -1)
        return found
