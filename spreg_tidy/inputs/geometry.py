"""Geometry and coordinates: reading, reprojecting, and recognising a place."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from .._typing import Array
from ..errors import InputError, examples

if TYPE_CHECKING:
    from pyproj import CRS

EARTH_RADIUS = 6_371_008.8  # metres, the IUGG mean
METRES_PER_DEGREE = EARTH_RADIUS * np.pi / 180
SNAP_METRES = 0.01  # metres; a smaller difference in position comes from digitising or from reprojection
SNAP_SHARE = 1e-7  # the same without a CRS, as a share of the data's extent
LIKENESS = 0.03  # polygons whose bounds, centre and size agree to this share of their size are one polygon


def _width(shapes: Array) -> Array:
    """The east-west extent of each shape."""
    return np.diff(shapely.bounds(shapes)[:, ::2], axis=1)[:, 0]


@dataclass(frozen=True)
class Places:
    """Shapely geometries, with None for missing or empty ones, and their CRS.

    Attributes
    ----------
    format_1
        Whether they belong to a fit from a file of format 1, which allows for neither hairline gaps nor rounding.
    """

    shapes: Array
    crs: "CRS | None"
    format_1: bool = False

    @classmethod
    def of(cls, frame: pd.DataFrame, format_1: bool = False) -> "Places | None":
        """The active geometry of a GeoDataFrame."""
        if type(frame) is pd.DataFrame:
            return None
        name = getattr(frame, "active_geometry_name", None)
        if name is None or name not in frame.columns:
            return None
        shapes = np.array(frame.geometry.array, dtype=object)
        shapes[shapely.is_empty(shapes)] = None
        shapes[~np.isfinite(shapely.bounds(shapes)).all(axis=1)] = None
        return cls(shapes, frame.crs, format_1)

    def __len__(self) -> int:
        return len(self.shapes)

    def take(self, rows: Array) -> "Places":
        return replace(self, shapes=self.shapes[rows])

    def join(self, other: "Places") -> "Places":
        return replace(self, shapes=np.concatenate([self.shapes, other.shapes]))

    @cached_property
    def present(self) -> Array:
        """Mark the places that have a geometry."""
        return ~shapely.is_missing(self.shapes)

    @cached_property
    def polygonal(self) -> bool:
        """Whether there are geometries, and all of them are polygons."""
        return bool(self.present.any() and (shapely.get_dimensions(self.shapes[self.present]) == 2).all())

    @property
    def geographic(self) -> bool:
        """Whether the CRS is longitude and latitude."""
        return self.crs is not None and bool(self.crs.is_geographic)

    @property
    def _degrees_per_unit(self) -> float:
        """The degrees in one unit of a geographic CRS, which may be the grad."""
        assert self.crs is not None
        return round(float(np.degrees(self.crs.axis_info[0].unit_conversion_factor)), 12)

    @cached_property
    def centres(self) -> Array:
        """Centroids in the CRS's own units, with NaN where there is no geometry."""
        shapes = self._joined_at_date_line() if self.geographic else self.shapes
        return shapely.bounds(shapely.centroid(shapes))[:, :2]

    def _joined_at_date_line(self) -> Array:
        """The shapes, with those that the date line cuts made whole. Their centroids would be across the globe."""
        shapes = self.shapes.copy()
        turn = 360 / self._degrees_per_unit
        cut = np.flatnonzero(_width(shapes) > turn / 2)
        moved = shapely.transform(shapes[cut], lambda points: np.c_[points[:, 0] % turn, points[:, 1]])
        # One that crosses Greenwich, and is merely wide, would be torn there instead.
        mended = (_width(moved) < turn / 2) & (shapely.area(moved) <= 1.001 * shapely.area(shapes[cut]))
        shapes[cut[mended]] = moved[mended]
        return shapes

    @cached_property
    def coordinates(self) -> Array:
        """Points between which Euclidean distance is right: on the globe, chords in metres."""
        if not self.geographic:
            return self.centres
        if (np.abs(self.centres[:, 1]) * self._degrees_per_unit > 90.000001).any():
            raise InputError(
                "The CRS is longitude and latitude, but some latitudes lie beyond ±90 "
                f"({examples(self.centres[np.abs(self.centres[:, 1]) > 90, 1], 3)}). Put longitude first, "
                "or set the true CRS with set_crs(..., allow_override=True)."
            )
        lon, lat = np.radians(self.centres * self._degrees_per_unit).T
        return EARTH_RADIUS * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]

    @cached_property
    def tree(self) -> KDTree:
        """A tree of the coordinates."""
        return KDTree(self.coordinates)

    @cached_property
    def shape_tree(self) -> shapely.STRtree:
        return shapely.STRtree(self.shapes)

    @cached_property
    def _reaches(self) -> dict[int, Array]:
        return {}

    def reach(self, k: int) -> Array:
        """The distance from each place to its k-th nearest other one."""
        if k not in self._reaches:
            self._reaches[k] = self.tree.query(self.coordinates, [k + 1])[0][:, 0]
        return self._reaches[k]

    def __getstate__(self) -> dict[str, object]:
        """A pickle leaves out whatever has been computed since."""
        return {"shapes": self.shapes, "crs": self.crs, "format_1": self.format_1}

    @property
    def _distance_per_unit(self) -> float:
        """One unit of the CRS as a distance. Distances are in that unit, except on the globe, where they are metres."""
        return self._degrees_per_unit * METRES_PER_DEGREE if self.geographic else 1.0

    @cached_property
    def _extent(self) -> float:
        """The longer side of the bounding box, in the CRS's own units."""
        if not self.present.any():
            return 0.0
        west, south, east, north = shapely.total_bounds(self.shapes)
        return float(max(east - west, north - south))

    @cached_property
    def snap_distance(self) -> float:
        """The distance below which two positions count as one: a centimetre, whatever the CRS's unit is."""
        if self.format_1:
            return 0.0
        if self.crs is None:
            return SNAP_SHARE * self._extent
        metres_per_unit = 1.0 if self.geographic else self.crs.axis_info[0].unit_conversion_factor
        # On a map of a leaf or a tissue, a centimetre is not negligible.
        limit = 0.05 * np.median(_width(self.shapes[self.present])) if self.polygonal else 1e-4 * self._extent
        return float(min(SNAP_METRES / metres_per_unit, limit * self._distance_per_unit))

    @cached_property
    def resolution(self) -> float:
        """Distances that differ by less than this differ only by the rounding of coordinates far from the origin."""
        if self.format_1:
            return 0.0
        largest = np.nanmax(np.abs(self.coordinates), initial=1e-280)
        return float(2.0 ** np.ceil(np.log2(1e-12 * largest)))

    @cached_property
    def _tolerance(self) -> float:
        """The gap in the CRS's own units below which coordinates differ only by a round trip through another CRS."""
        return max(1e-8 * self._extent + 1e-12, self.snap_distance / self._distance_per_unit)

    def boxes(self, margin: float) -> Array:
        """Each shape's west, south, east and north bounds, moved outwards by the distance `margin`."""
        bounds = shapely.bounds(self.shapes)
        north_south = np.full(len(bounds), margin / self._distance_per_unit)
        east_west = north_south
        if self.geographic:
            latitude = np.radians(np.abs(bounds[:, 1::2]).max(axis=1) * self._degrees_per_unit)
            east_west = north_south / np.maximum(np.cos(latitude), 1e-3)
        return bounds + np.column_stack([-east_west, -north_south, east_west, north_south])

    def flattened(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Pairs of shapes of this CRS, in coordinates where the gap within each pair is a distance."""
        if not self.geographic:
            return first, second
        latitude = np.radians(shapely.bounds(first)[:, 1::2].mean(axis=1) * self._degrees_per_unit)
        scales = self._distance_per_unit * np.column_stack([np.cos(latitude), np.ones(len(latitude))])

        def flatten(shapes: Array) -> Array:
            points, owner = shapely.get_coordinates(shapes, return_index=True)
            return shapely.set_coordinates(shapes.copy(), points * scales[owner])

        return flatten(first), flatten(second)

    def conform(self, other: "Places") -> "Places":
        """Reproject `other` to this CRS."""
        if (self.crs is None) != (other.crs is None):
            has = "The fit's data" if other.crs is None else "newdata"
            lacks = "newdata" if other.crs is None else "the fit's data"
            raise InputError(
                f"{has} has a CRS and {lacks} has none, so their coordinates cannot be compared. "
                f"Give {lacks} its CRS with set_crs()."
            )
        if self.crs is None or self.crs.equals(other.crs, ignore_axis_order=True):
            return replace(other, format_1=self.format_1)
        import geopandas

        moved = geopandas.GeoSeries(other.shapes, crs=other.crs).to_crs(self.crs)
        tree = self._vertex_tree
        reach = self._tolerance  # a shift of datum returns within millimetres
        if self.format_1:
            reach = max(reach, 1e-8 if self.geographic else 5e-3)

        def snap(points: Array) -> Array:
            """Put vertices back on the fit's, so that shared borders are still shared."""
            if not np.isfinite(points).all():
                raise InputError("Some of newdata lies outside the area of the fit's CRS. Check its CRS.")
            distance, nearest = tree.query(points)
            return np.where((distance <= reach)[:, None], tree.data[nearest], points)

        return replace(self, shapes=shapely.transform(np.array(moved.array, dtype=object), snap))

    @cached_property
    def _vertex_tree(self) -> KDTree:
        return KDTree(shapely.get_coordinates(self.shapes))

    @cached_property
    def signature(self) -> Array:
        """For each geometry, the numbers by which it is recognised: its bounds, its centre and the root of its area."""
        return np.c_[shapely.bounds(self.shapes), self.centres, np.sqrt(shapely.area(self.shapes))]

    @cached_property
    def _leeway(self) -> Array:
        """How far each signature may move before the geometry is another one. Files round and simplify polygons."""
        return np.maximum(self._tolerance, LIKENESS * np.nan_to_num(self.signature[:, -1]))

    def same(self, rows: Array, other: "Places") -> Array:
        """Mark where geometry `rows[i]` is `other`'s geometry i, however its vertices are ordered."""
        return np.abs(self.signature[rows] - other.signature).max(axis=1, initial=0.0) <= self._leeway[rows]

    @cached_property
    def _signature_tree(self) -> tuple[Array, KDTree]:
        """The positions of the places that have a geometry, and a tree of their signatures."""
        here = np.flatnonzero(self.present)
        return here, KDTree(self.signature[here])

    def find(self, other: "Places") -> Array:
        """The position here of each of `other`'s geometries, or −1."""
        found = np.full(len(other), -1)
        if self.present.any() and other.present.any():
            here, tree = self._signature_tree
            gap, nearest = tree.query(other.signature[other.present], p=np.inf)
            found[other.present] = np.where(gap <= self._leeway[here[nearest]], here[nearest], -1)
        return found

    @cached_property
    def copies(self) -> Array:
        """For each geometry, the position of the first one that is the same."""
        first = np.arange(len(self))
        present = np.flatnonzero(self.present)
        if len(present) > 1:
            # Exact copies are merged first, or a site with many rows would list them all for each one.
            signature, earliest, kind = np.unique(
                self.signature[present], axis=0, return_index=True, return_inverse=True
            )
            origin = present[earliest]
            leeway = self._leeway[origin]
            tree = KDTree(signature, balanced_tree=False, compact_nodes=False)
            repeated = tree.query(signature, [2], p=np.inf)[0][:, 0] <= leeway
            alike = tree.query_ball_point(signature[repeated], leeway[repeated], p=np.inf)
            origin[repeated] = [origin[group].min() for group in alike]
            first[present] = origin[kind.ravel()]
        return first

    def repeated_pairs(self, first: Array, second: Array) -> Array:
        """Of these pairs of positions, the numbers of those that have the same geometry twice."""
        bounds = shapely.bounds(self.shapes)
        reach = LIKENESS * (bounds[:, 2:] - bounds[:, :2]).max(axis=1)
        pairs = np.arange(len(first))
        for side in bounds.T:  # bounds are cheap to compare, and leave few pairs
            pairs = pairs[np.abs(side[first[pairs]] - side[second[pairs]]) <= reach[first[pairs]]]
        return pairs[self.take(first[pairs]).same(np.arange(len(pairs)), self.take(second[pairs]))]
