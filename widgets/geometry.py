"""The map's shapes as flat arrays about their own centre, so that single precision keeps every digit that shows."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from shapely import GeometryType

from .grids import cell_size

if TYPE_CHECKING:
    from geopandas import GeoSeries
    from pyproj import CRS

ABSENT, POLYGON, POINT, CELL = range(4)  # the kinds of shape
WEB_MERCATOR = 3857


@dataclass(frozen=True)
class Tiles:
    """A background map: the address of its tiles, with {z}, {x} and {y} in it, and whom to credit."""

    address: str
    credit: str = ""


OPEN_STREET_MAP = Tiles("https://tile.openstreetmap.org/{z}/{x}/{y}.png", "© OpenStreetMap contributors")


@dataclass(frozen=True, eq=False)
class Geometry:
    """The places of a map.

    Attributes
    ----------
    kinds
        The kind of each place's shape. A point or a cell has one ring of one vertex, which is its centre.
    xy, rings
        The vertices, and where each ring starts among them. A last entry of `rings` marks their end.
    first_ring, ring_count
        The rings of each place.
    boxes
        The left, bottom, right and top of each place.
    cell
        The width and height of a cell.
    centre
        What was subtracted from the coordinates.
    metres
        The length on the ground of one unit at the centre, or None without a CRS.
    outline
        The vertices of the lines that are drawn over the places, with a row of NaN after each line.
    """

    kinds: np.ndarray
    xy: np.ndarray
    rings: np.ndarray
    first_ring: np.ndarray
    ring_count: np.ndarray
    boxes: np.ndarray
    cell: tuple[float, float]
    extent: tuple[float, float]
    centre: tuple[float, float]
    metres: float | None
    outline: np.ndarray
    tiles: Tiles | None

    def box_around(self, places: np.ndarray) -> list[float] | None:
        """The left, bottom, right and top of some places with a margin, or None if none of them has a shape."""
        boxes = self.boxes[places][self.kinds[places] != ABSENT]
        if not len(boxes):
            return None
        low = boxes[:, :2].min(axis=0)
        high = boxes[:, 2:].max(axis=0)
        margin = 0.15 * (high - low).max() or 0.05 * max(self.extent)
        return np.r_[low - margin, high + margin].tolist()

    @cached_property
    def sent(self) -> dict[str, Any]:
        return {
            "kinds": self.kinds.astype(np.uint8).tobytes(),
            "xy": self.xy.astype(np.float32).tobytes(),
            "rings": self.rings.astype(np.int32).tobytes(),
            "first_ring": self.first_ring.astype(np.int32).tobytes(),
            "ring_count": self.ring_count.astype(np.int32).tobytes(),
            "cell": self.cell,
            "extent": self.extent,
            "centre": self.centre,
            "metres": self.metres,
            "outline": self.outline.astype(np.float32).tobytes(),
            "tiles": None if self.tiles is None else vars(self.tiles),
        }


def _polygons_and_points(geometry: "GeoSeries") -> tuple[np.ndarray, np.ndarray]:
    """The shapes, with all but the polygons reduced to their centroids, and the kind of each."""
    shapes = np.array(geometry.array, dtype=object)
    is_absent = ~np.isfinite(shapely.bounds(shapes)).all(axis=1)
    shapes[is_absent] = None
    mixed = (shapely.get_type_id(shapes) == GeometryType.GEOMETRYCOLLECTION) & (shapely.get_dimensions(shapes) == 2)
    shapes[mixed] = shapely.buffer(shapes[mixed], 0)  # a collection's polygons
    types = shapely.get_type_id(shapes)
    is_polygon = np.isin(types, (GeometryType.POLYGON, GeometryType.MULTIPOLYGON))
    shapes[~is_polygon] = shapely.centroid(shapes[~is_polygon])
    # matplotlib leaves a hole open only if it runs against its shell.
    may_have_holes = (types == GeometryType.MULTIPOLYGON) | (shapely.get_num_interior_rings(shapes) > 0)
    shapes[may_have_holes] = shapely.normalize(shapes[may_have_holes])
    return shapes, np.select([is_absent, is_polygon], [ABSENT, POLYGON], POINT)


def _in_crs(shapes: np.ndarray, source: "CRS | None", target: "CRS | int | None") -> np.ndarray:
    if source is None or target is None or source == target:
        return shapes
    from geopandas import GeoSeries

    return np.array(GeoSeries(shapes, crs=source).to_crs(target).array, dtype=object)


def _find_cells(
    shapes: np.ndarray, kinds: np.ndarray, candidates: list[tuple[np.ndarray, "CRS | None"]], crs: "CRS | None"
) -> tuple[np.ndarray, "CRS | None", tuple[float, float]] | None:
    """The first of the candidates, each a mark on some places and a CRS, whose points form a grid in that CRS."""
    for is_candidate, its_crs in candidates:
        places = np.flatnonzero(is_candidate & (kinds == POINT))
        size = cell_size(shapely.get_coordinates(_in_crs(shapes[places], crs, its_crs)))
        if size is not None:
            return places, its_crs, size
    return None


def _rings(shapes: np.ndarray, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """`xy`, `rings`, `first_ring` and `ring_count`. The polygons' rings come first, and then those of the centres."""
    xy = np.zeros((0, 2))
    rings = np.zeros(1, int)
    first_ring = np.zeros(len(shapes), int)
    ring_count = np.zeros(len(shapes), int)
    is_polygon = kinds == POLYGON
    if is_polygon.any():
        _, xy, (rings, parts, *multi) = shapely.to_ragged_array(shapes[is_polygon], include_z=False)
        starts = parts[multi[0]] if multi else parts
        first_ring[is_polygon] = starts[:-1]
        ring_count[is_polygon] = np.diff(starts)
    has_centre = kinds >= POINT
    centres = shapely.get_coordinates(shapes[has_centre])
    first_ring[has_centre] = len(rings) - 1 + np.arange(len(centres))
    ring_count[has_centre] = 1
    return np.vstack([xy, centres]), np.r_[rings, len(xy) + 1 + np.arange(len(centres))], first_ring, ring_count


def _lines(shapes: np.ndarray) -> np.ndarray:
    """The vertices of lines and of polygons' edges, with a row of NaN after each line."""
    parts = shapely.get_parts(shapely.get_parts(shapes))
    dimensions = shapely.get_dimensions(parts)
    lines = np.r_[parts[dimensions == 1], shapely.get_rings(parts[dimensions == 2])]
    ends = np.cumsum(shapely.get_num_coordinates(lines))
    return np.insert(shapely.get_coordinates(lines), ends, np.nan, axis=0)


def _metres_per_unit(crs: "CRS | None", centre: np.ndarray, height: float) -> float | None:
    """Measured along the ground towards the top of the map, since a projection's own metres may be stretched."""
    if crs is None:
        return None
    ellipsoid = crs.get_geod()
    if ellipsoid is None:  # a local grid, such as a mine's
        return crs.axis_info[0].unit_conversion_factor
    step = height / 1000
    ends = _in_crs(shapely.points([centre, centre + [0, step]]), crs, crs.geodetic_crs)
    length = ellipsoid.inv(*shapely.get_coordinates(ends).ravel())[2] / step
    return float(length) if np.isfinite(length) and length > 0 else None


def encode(
    geometry: "GeoSeries",
    grid: tuple[np.ndarray, "CRS | None"] | None = None,
    outline: "GeoSeries | None" = None,
    tiles: Tiles | None = None,
) -> Geometry:
    """Prepare a GeoSeries for drawing. Tiles need it in Web Mercator; otherwise it stays in its own CRS.

    Points that form a grid become cells. If they do not all, `grid` marks some that may, and gives their own CRS.
    """
    shapes, kinds = _polygons_and_points(geometry)
    crs = geometry.crs
    candidates = [(np.ones(len(shapes), bool), crs)] + ([] if grid is None else [grid])
    cells = _find_cells(shapes, kinds, candidates, crs)
    if tiles is not None and crs is not None:
        from pyproj import CRS

        crs = CRS(WEB_MERCATOR)
        shapes = _in_crs(shapes, geometry.crs, crs)
    cell = np.zeros(2)
    if cells is not None:
        places, grid_crs, size = cells
        if grid_crs is None or crs is None or grid_crs == crs:
            kinds[places] = CELL
            cell = np.array(size)
        else:  # in another CRS the cells are no longer upright
            centres = shapely.get_coordinates(_in_crs(shapes[places], crs, grid_crs))
            corners = np.hstack([centres - np.array(size) / 2, centres + np.array(size) / 2])
            shapes[places] = _in_crs(shapely.box(*corners.T), grid_crs, crs)
            kinds[places] = POLYGON

    lines = np.zeros((0, 2)) if outline is None else _lines(_in_crs(np.array(outline.array), outline.crs, crs))
    stretch = np.ones(2)
    if crs is not None and crs.is_geographic:
        longitude, latitude = shapely.get_coordinates(shapes).T
        stretch[0] = np.cos(np.radians(np.clip((latitude.min() + latitude.max()) / 2, -80, 80)))
        if np.ptp(longitude % 360) < np.ptp(longitude) - 90:  # the data lie across the date line
            shapes = shapely.transform(shapes, lambda xy: np.c_[xy[:, 0] % 360, xy[:, 1]])
            lines[:, 0] %= 360
    boxes = shapely.bounds(shapes) + np.outer(kinds == CELL, np.r_[-cell, cell] / 2)
    low = np.nanmin(boxes[:, :2], axis=0)
    high = np.nanmax(boxes[:, 2:], axis=0)
    centre = (low + high) / 2
    extent = (high - low) * stretch
    extent = np.maximum(extent, extent.max() / 100 or 1.0)

    def centred(xy: np.ndarray) -> np.ndarray:
        return (xy.reshape(-1, 2) - centre) * stretch

    xy, rings, first_ring, ring_count = _rings(shapes, kinds)
    return Geometry(
        kinds,
        centred(xy),
        rings,
        first_ring,
        ring_count,
        centred(boxes).reshape(-1, 4),
        cell=tuple((cell * stretch).tolist()),
        extent=tuple(extent.tolist()),
        centre=tuple(centre.tolist()),
        metres=_metres_per_unit(crs, centre, extent[1]),
        outline=centred(lines),
        tiles=tiles,
    )
