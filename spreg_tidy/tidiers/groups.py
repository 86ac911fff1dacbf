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
from ..inputs.geometry import Places
from ..inputs.per_row import numbers_per_row, per_row
from ..inputs.table import Rows
from .point_frames import crs_of_sites
from .protocol import Fit

if TYPE_CHECKING:
    from pyproj import CRS


@dataclass(frozen=True)
class Grouped:
    """Some groups of rows.

    Attributes
    ----------
    frame
        A row for each group, to which the results are added.
    members
        Groups × rows, with a one for each member.
    labels
        The groups' own, where they are not the frame's index.
    """

    frame: pd.DataFrame
    members: Sparse
    labels: pd.Index | None = None

    def numbers(self, given: object, argument: str) -> Array:
        """A number for each group. A Series or a dict is matched by the groups' labels."""
        frame = self.frame if self.labels is None else self.frame.set_axis(self.labels)
        return numbers_per_row(pd.Series(given) if isinstance(given, dict) else given, frame, argument)


def membership(groups: Array, rows: Array, shape: tuple[int, int]) -> Sparse:
    return sp.csr_array((np.ones(len(rows)), (groups, rows)), shape=shape)


def as_regions(by: object, fit: Fit) -> pd.DataFrame | None:
    """`by` as a GeoDataFrame, if it holds regions. A bare polygon is in the fit's own coordinates."""
    if isinstance(by, shapely.Geometry):
        import geopandas

        crs = crs_of_sites(fit) if "coordinates" in fit.features else getattr(fit.table.places, "crs", None)
        by = geopandas.GeoSeries([by], crs=crs)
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
    """The regions' polygons in a CRS, made valid. Without a `crs`, they are taken as they are."""
    if crs is not None and regions.crs is None:
        raise InputError("The fit's data has a CRS and the regions have none. Give them theirs with set_crs().")
    if crs is not None:
        regions = regions.to_crs(crs)
    places = Places.of(regions)
    assert places is not None
    return shapely.make_valid(places.shapes)


def grouped(fit: Fit, rows: Rows, by: object) -> Grouped:
    """The groups that `by` makes of all the rows of a frame."""
    size = len(rows.frame)
    if by is None:
        return Grouped(pd.DataFrame(index=range(1)), membership(np.zeros(size, int), np.arange(size), (1, size)))
    regions = as_regions(by, fit)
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
    names = groups.size().index
    members = membership(groups.ngroup().to_numpy(), np.flatnonzero(~is_blank), (len(names), len(frame)))
    return Grouped(names.to_frame(index=False), members, names)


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
    return Grouped(regions, membership(np.r_[inside_region, region[first]], np.r_[inside_row, row[first]], shape))
