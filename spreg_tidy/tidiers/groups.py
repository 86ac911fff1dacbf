"""Which rows belong to which group or region, for the verbs that add rows up."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy.sparse as sp
import shapely

from .._typing import Array, Sparse
from ..errors import DataWarning, InputError, count, examples, warn
from ..inputs import frames
from ..inputs.geometry import METRES_PER_DEGREE, Places
from ..inputs.per_row import per_row
from ..inputs.table import Rows
from .point_frames import at_points, crs_of_sites
from .protocol import Fit

if TYPE_CHECKING:
    from pyproj import CRS

POINTS_PER_REGION = 100  # on the grid that fills each polygon


@dataclass(frozen=True)
class Grouped:
    """Some groups of rows.

    Attributes
    ----------
    frame
        A row for each group, to which the results are added.
    members
        Groups × rows, with a one for each member.
    """

    frame: pd.DataFrame
    members: Sparse


def _members(groups: Array, rows: Array, shape: tuple[int, int]) -> Sparse:
    return sp.csr_array((np.ones(len(rows)), (groups, rows)), shape=shape)


def as_regions(by: object) -> pd.DataFrame | None:
    """`by` as a GeoDataFrame, if it holds regions."""
    if isinstance(by, pd.Series) and by.dtype.name == "geometry":
        import geopandas

        by = geopandas.GeoDataFrame(geometry=by)
    if not isinstance(by, pd.DataFrame):
        return None
    places = Places.of(by)
    if places is None:
        raise InputError("by is a frame without geometry. Pass a GeoDataFrame of regions, or the names of columns.")
    if places.present.any() and not places.polygonal:
        raise InputError("by holds points or lines, which have no area. Pass polygons, as buffer() makes them.")
    return by


def shapes_in(regions: pd.DataFrame, crs: "CRS | None") -> Array:
    """The regions' polygons in a CRS, made valid. Where either has no CRS they are taken as they are."""
    if crs is not None and regions.crs is not None:
        regions = regions.to_crs(crs)
    places = Places.of(regions)
    assert places is not None
    return shapely.make_valid(places.shapes)


def grouped(fit: Fit, rows: Rows, by: object) -> Grouped:
    """The groups that `by` makes of all the rows of a frame."""
    size = len(rows.frame)
    if by is None:
        return Grouped(pd.DataFrame(index=range(1)), _members(np.zeros(size, int), np.arange(size), (1, size)))
    regions = as_regions(by)
    if regions is not None:
        return _by_region(regions, fit.places(rows))
    return _by_label(rows.frame, by)


def _by_label(frame: pd.DataFrame, by: object) -> Grouped:
    names_columns = (
        isinstance(by, list | tuple) and 0 < len(by) != len(frame) and all(isinstance(name, str) for name in by)
    )
    labels = {}
    for one in by if names_columns else [by]:  # type: ignore[attr-defined]
        if isinstance(one, str) and one in frame.index.names and one not in frame.columns:
            values = frame.index.get_level_values(one).to_series()
        else:
            values = per_row(one, frame, "by")
        labels["group" if values.name is None else values.name] = values.reset_index(drop=True)
    keys = pd.DataFrame(labels)
    is_blank = np.any([frames.blank(values) for values in labels.values()], axis=0)
    if is_blank.any():
        warn(
            f"by has no label for {count(is_blank.sum(), 'row')} ({examples(frame.index[is_blank])}), which are in no "
            "group. Give them one to count them.",
            DataWarning,
        )
    groups = keys[~is_blank].groupby(list(labels), observed=True)
    names = groups.size().index.to_frame(index=False)
    return Grouped(names, _members(groups.ngroup().to_numpy(), np.flatnonzero(~is_blank), (len(names), len(frame))))


def _by_region(regions: pd.DataFrame, places: Places | None) -> Grouped:
    """A row belongs to each region that holds its point. One on a shared border belongs to the first alone."""
    if places is None:
        raise InputError("by holds regions, and the rows have no geometry or coordinates. Pass a column of labels.")
    shapes = shapes_in(regions, places.crs)
    tree = shapely.STRtree(shapely.point_on_surface(places.shapes) if places.polygonal else places.shapes)
    region, row = tree.query(shapes, "intersects")
    inside_region, inside_row = tree.query(shapes, "contains_properly")
    on_border = np.flatnonzero(~np.isin(row, inside_row))
    first = on_border[np.unique(row[on_border], return_index=True)[1]]
    if not len(row) and len(regions) and len(places):
        raise InputError(
            f"No row lies in any region: the rows span {np.round(shapely.total_bounds(places.shapes), 2).tolist()} and "
            f"the regions {np.round(shapely.total_bounds(shapes), 2).tolist()}. Give both their CRS with set_crs()."
        )
    shape = (len(regions), len(places))
    return Grouped(regions, _members(np.r_[inside_region, region[first]], np.r_[inside_row, row[first]], shape))


def _fill(polygon: shapely.Geometry) -> Array:
    """The centres of those cells of a grid that lie in a polygon."""
    west, south, east, north = polygon.bounds
    cell = np.sqrt(polygon.area / POINTS_PER_REGION)
    cell = max(cell, np.sqrt((east - west) * (north - south) / 1e6))  # a sliver must not need a vast grid
    across, up = (max(round(length / cell), 1) for length in (east - west, north - south))
    x, y = np.meshgrid(
        west + (east - west) * (np.arange(across) + 0.5) / across, south + (north - south) * (np.arange(up) + 0.5) / up
    )
    is_inside = shapely.contains_xy(polygon, x, y)
    if not is_inside.any():
        return shapely.get_coordinates(polygon.point_on_surface())
    return np.column_stack([x[is_inside], y[is_inside]])


def filled(fit: Fit, regions: pd.DataFrame) -> tuple[pd.DataFrame, Grouped, Array]:
    """Rows on a grid in each region, with that region's columns; their groups; and each one's share of the area."""
    crs = crs_of_sites(fit)
    shapes = shapes_in(regions, crs)
    parts, owners = shapely.get_parts(shapes, return_index=True)
    parts, within = shapely.get_parts(parts, return_index=True)  # a repaired shape may be a collection of multipolygons
    has_area = shapely.area(parts) > 0
    parts = parts[has_area]
    grids = [_fill(polygon) for polygon in parts]
    counts = np.array([len(grid) for grid in grids], int)
    region = np.repeat(owners[within][has_area], counts)
    x, y = np.vstack([np.zeros((0, 2)), *grids]).T
    areas = np.repeat(shapely.area(parts) / counts, counts)
    if crs is not None and crs.is_geographic:
        areas *= METRES_PER_DEGREE**2 * np.cos(np.radians(y))

    table = fit.table
    used = [name for name in regions.columns if name in table.columns and name not in table.response_columns]
    frame = pd.DataFrame(regions[used]).iloc[region].reset_index(drop=True)
    frame = at_points(fit, frame, x, y, crs)
    lacking = [name for name in table.terms.columns if name not in frame.columns]
    if lacking:
        raise InputError(
            f"To fill the regions with a grid, the model needs {examples(lacking)} at every point. Pass a grid or a "
            "raster of the covariates as newdata, or give each region its mean in a column of that name."
        )
    return frame, Grouped(regions, _members(region, np.arange(len(x)), (len(regions), len(x)))), areas
