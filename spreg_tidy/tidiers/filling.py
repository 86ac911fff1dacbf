"""Block kriging: fill each region with a grid that is fine enough to stand for all its area.

The mean of a few points varies more than that of the area. The excess is negligible once the points are several times
as dense as the samples, and closer than a quarter of the distance over which the covariance falls away.
"""

import numpy as np
import pandas as pd
import shapely

from .._typing import Array
from ..errors import DataWarning, InputError, count, examples, warn
from ..inputs.geometry import METRES_PER_DEGREE
from .groups import Grouped, membership, shapes_in
from .point_frames import at_points, crs_of_sites, site_coordinates
from .protocol import Fit

LEAST_POINTS = 100  # in each polygon
POINTS_PER_SITE = 10
MOST_FOR_RANGE = 10_000  # in each polygon, for the sake of a short range
MOST_IN_ALL = 1_000_000


def _point_counts(fit: Fit, polygons: Array, metres_per_unit: float) -> tuple[Array, Array]:
    """How many points each polygon gets, and a mark on those for which that is too few."""
    sites = np.unique(site_coordinates(fit), axis=0)
    holder = shapely.STRtree(shapely.points(sites)).query(polygons, "intersects")[0]
    for_sites = POINTS_PER_SITE * np.bincount(holder, minlength=len(polygons))
    for_range = shapely.area(polygons) / (fit.shortest_reach / metres_per_unit / 4) ** 2
    most = min(MOST_FOR_RANGE, MOST_IN_ALL / max(len(polygons), 1))
    counts = np.maximum(np.maximum(for_sites, np.minimum(for_range, most)), LEAST_POINTS)
    return counts, for_range > 2 * counts


def _fill(polygon: shapely.Geometry, points: float) -> Array:
    """The centres of those cells of a grid that lie in a polygon, which are about so many."""
    west, south, east, north = polygon.bounds
    cell = np.sqrt(polygon.area / points)
    cell = max(cell, np.sqrt((east - west) * (north - south) / max(1e6, 10 * points)))  # a sliver's box is vast
    across, up = (max(round(length / cell), 1) for length in (east - west, north - south))
    x, y = np.meshgrid(
        west + (east - west) * (np.arange(across) + 0.5) / across, south + (north - south) * (np.arange(up) + 0.5) / up
    )
    is_inside = shapely.contains_xy(polygon, x, y)
    if not is_inside.any():
        return shapely.get_coordinates(polygon.point_on_surface())
    return np.column_stack([x[is_inside], y[is_inside]])


def _polygons(shapes: Array) -> tuple[Array, Array]:
    """The single polygons of some shapes, and the shape that each belongs to."""
    parts, owners = shapely.get_parts(shapes, return_index=True)
    parts, within = shapely.get_parts(parts, return_index=True)  # a repaired shape may be a collection of multipolygons
    has_area = shapely.area(parts) > 0
    return parts[has_area], owners[within][has_area]


def _warn_if_elsewhere(fit: Fit, polygons: Array) -> None:
    sites = site_coordinates(fit)
    around = shapely.box(*sites.min(axis=0), *sites.max(axis=0)).buffer(np.ptp(sites, axis=0).max())
    if len(polygons) and not shapely.intersects(around, polygons).any():
        warn(
            f"Every region lies far from the data, which span {np.round([*sites.min(axis=0), *sites.max(axis=0)], 2)}. "
            "Check that both are in the same coordinates.",
            DataWarning,
        )


def filled(fit: Fit, regions: pd.DataFrame) -> tuple[pd.DataFrame, Grouped, Array]:
    """Rows on a grid in each region, with that region's columns; their groups; and each one's share of the area."""
    crs = crs_of_sites(fit)
    is_geographic = crs is not None and crs.is_geographic
    polygons, owners = _polygons(shapes_in(regions, crs))
    _warn_if_elsewhere(fit, polygons)
    distances_are_metres = is_geographic and not any(key.startswith("coords") for key in fit.table.declared)
    wanted, is_coarse = _point_counts(fit, polygons, METRES_PER_DEGREE if distances_are_metres else 1.0)
    if is_coarse.any():
        labels = regions.index[np.unique(owners[is_coarse])]
        warn(
            f"The covariance falls away between the points that fill {count(len(labels), 'region')} "
            f"({examples(labels)}), so their errors are too large. Pass a finer grid as newdata, with nugget=False."
        )
    grids = [_fill(polygon, points) for polygon, points in zip(polygons, wanted, strict=True)]
    counts = np.array([len(grid) for grid in grids], int)
    region = np.repeat(owners, counts)
    x, y = np.vstack([np.zeros((0, 2)), *grids]).T
    areas = np.repeat(shapely.area(polygons) / counts, counts)
    if is_geographic:
        areas *= METRES_PER_DEGREE**2 * np.cos(np.radians(y))

    table = fit.table
    used = [name for name in regions.columns if name in table.columns and name not in table.response_columns]
    frame = at_points(fit, pd.DataFrame(regions[used]).iloc[region].reset_index(drop=True), x, y, crs)
    lacking = [name for name in table.terms.columns if name not in frame.columns]
    if lacking:
        raise InputError(
            f"To fill the regions with a grid, the model needs {examples(lacking)} at every point. Pass a grid or a "
            "raster of the covariates as newdata, or give each region its mean in a column of that name."
        )
    return frame, Grouped(regions, membership(region, np.arange(len(x)), (len(regions), len(x)))), areas
