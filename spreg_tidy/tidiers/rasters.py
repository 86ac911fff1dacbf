"""Rasters: an xarray Dataset of covariates in, and one of predictions out."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np
import pandas as pd
import shapely

from .._typing import Array
from ..errors import DataWarning, InputError, count, examples, require, warn
from ..memory import require_memory
from . import groups
from .point_frames import at_points, coordinate_columns, crs_of_sites, site_coordinates
from .protocol import Fit

if TYPE_CHECKING:
    import xarray
    from pyproj import CRS

INSIDE = "inside"  # a variable of this name marks the cells to predict


def is_raster(newdata: object) -> "TypeGuard[xarray.Dataset]":
    """Whether this comes from xarray, which is told without importing that."""
    return any(kind.__module__.startswith("xarray.") for kind in type(newdata).__mro__)


def _decoded(variable: "xarray.DataArray") -> "xarray.DataArray":
    """The values that a file's numbers stand for: NaN for no data, and any packing into integers undone."""
    if variable.dtype.kind not in "iuf":
        return variable
    no_data = variable.rio.nodata
    factor = variable.attrs.get("scale_factor", 1)
    offset = variable.attrs.get("add_offset", 0)
    if no_data is not None and not np.isnan(no_data):
        variable = variable.where(variable != no_data)
    return variable if factor == 1 and offset == 0 else variable * float(factor) + float(offset)


@dataclass(frozen=True)
class _Raster:
    """A Dataset as a model reads it.

    Attributes
    ----------
    layers
        The coordinates x and y, a mark on the cells to predict, and then the values of `names`.
    """

    dataset: "xarray.Dataset"
    crs: "CRS | None"
    axes: tuple[Hashable, Hashable]
    names: list[Hashable]
    layers: list["xarray.DataArray"]

    @classmethod
    def read(cls, fit: Fit, given: Any, extra: list[Hashable]) -> "_Raster":
        """`extra` names variables that are wanted beside the model's, where the raster has them."""
        require("rioxarray", "raster")
        dataset = _as_dataset(given)
        axes = _axes(fit, dataset)
        table = fit.table
        placed = coordinate_columns(fit) or []
        wanted = [name for name in table.columns if name not in table.response_columns and name not in placed]
        lacking = [name for name in table.terms.columns if name in wanted and name not in dataset.variables]
        if lacking:
            raise InputError(
                f"The raster lacks {examples(lacking)}; it has {examples(dataset.data_vars, 12) or 'no variables'}. "
                "Add it, or give a band that name with rename()."
            )
        names = [name for name in dict.fromkeys([*wanted, *extra]) if name in dataset.variables]
        values = [_decoded(dataset[name]) for name in names]
        used = [layer for name, layer in zip(names, values, strict=True) if name in wanted]
        layers = [dataset[axes[0]], dataset[axes[1]], _wanted_cells(dataset, axes, used), *values]
        return cls(dataset, _crs(fit, dataset), axes, names, layers)


def _as_dataset(given: Any) -> "xarray.Dataset":
    if hasattr(given, "data_vars"):
        return given
    if given.name is None:
        raise InputError("newdata is a DataArray without a name. Name its covariate, as in to_dataset(name='height').")
    return given.to_dataset()


def _axes(fit: Fit, dataset: "xarray.Dataset") -> tuple[Hashable, Hashable]:
    """The names of the raster's x and y."""
    candidates = [coordinate_columns(fit), ("x", "y"), ("xc", "yc"), ("lon", "lat"), ("longitude", "latitude")]
    for names in candidates:
        if names is not None and all(name in dataset.variables for name in names):
            return names[0], names[1]
    raise InputError(
        f"The raster has the coordinates {examples(dataset.coords) or 'none'}, and no x and y. Rename two of them."
    )


def _crs(fit: Fit, dataset: "xarray.Dataset") -> "CRS | None":
    from pyproj import CRS

    crs = None if dataset.rio.crs is None else CRS.from_user_input(dataset.rio.crs)
    if crs is None and crs_of_sites(fit) is not None and coordinate_columns(fit) is None:
        raise InputError("The fit's data has a CRS and the raster has none. Give it one with rio.write_crs().")
    return crs


def _wanted_cells(
    dataset: "xarray.Dataset", axes: tuple[Hashable, Hashable], used: list["xarray.DataArray"]
) -> "xarray.DataArray":
    """Those that have every covariate. If the model uses none, those in which the raster has any value."""
    wanted = dataset[axes[1]].notnull() & dataset[axes[0]].notnull()
    on_grid = [layer for layer in dataset.data_vars.values() if set(wanted.dims) <= set(layer.dims)]
    for layer in used:
        wanted = layer.notnull() & wanted
    if INSIDE in dataset.data_vars:
        return (_decoded(dataset[INSIDE]).fillna(0) != 0) & wanted
    if on_grid and not any(layer.name == one.name for layer in used for one in on_grid):
        return (sum(_decoded(layer).notnull() for layer in on_grid) > 0) & wanted
    return wanted


def _rows(fit: Fit, names: list[Hashable], crs: "CRS | None", *layers: Array) -> tuple[pd.DataFrame, Array]:
    """A row for each wanted cell of a block, and the mark on those cells."""
    x, y, wanted, *values = np.broadcast_arrays(*layers)
    wanted = wanted.astype(bool)
    frame = pd.DataFrame({name: one[wanted] for name, one in zip(names, values, strict=True)}, range(wanted.sum()))
    return at_points(fit, frame.rename_axis("cell"), x[wanted], y[wanted], crs), wanted


@dataclass(frozen=True)
class Cells:
    """The cells of a raster that have data, as the rows of a frame.

    Attributes
    ----------
    by, size
        `aggregate`'s arguments, with a column's name in place of any DataArray.
    y
        Each row's coordinate in the raster.
    """

    raster: _Raster
    frame: pd.DataFrame
    by: object
    size: object
    y: Array

    def sizes(self, how: str) -> object:
        """In a mean, cells of longitude and latitude count by their areas."""
        crs = self.raster.crs
        if self.size is not None:
            return self.size
        return np.cos(np.radians(self.y)) if how == "mean" and crs is not None and crs.is_geographic else 1.0

    def check_coverage(self, regions: pd.DataFrame, counts: Array) -> None:
        """Warn of regions with far fewer cells than would cover them."""
        x, y = self.raster.layers[:2]
        if x.ndim > 1 or min(x.size, y.size) < 2:
            return
        sides = [float(np.median(np.abs(np.diff(axis)))) for axis in (x, y)]
        layers = self.raster.layers[2].size // (x.size * y.size)  # along any further axes, such as time
        shapes = groups.shapes_in(regions, self.raster.crs)
        least = 0.97 * shapely.area(shapes) - shapely.length(shapes) * max(sides) / 4  # allowing for the ragged edge
        is_short = (counts > 0) & (counts / layers * sides[0] * sides[1] < least)
        if is_short.any():
            warn(
                f"The raster has no data for part of {count(is_short.sum(), 'region')} "
                f"({examples(regions.index[is_short])}), so their means and totals are of the rest alone.",
                DataWarning,
            )


def as_rows(fit: Fit, given: "xarray.Dataset", by: object, size: object) -> Cells:
    """Read a raster into memory, with whatever variables `by` and `size` are or name."""
    dataset = _as_dataset(given)
    if is_raster(by):
        dataset = dataset.assign(group=by)
        by = "group"
    if is_raster(size):
        dataset = dataset.assign({".size": size})
        size = ".size"
    named = [*(by if isinstance(by, list) else [by]), size]
    raster = _Raster.read(fit, dataset, [name for name in named if isinstance(name, str)])
    layers = require("xarray", "raster").broadcast(*raster.layers)
    require_memory(10.0 * layers[0].size, f"A frame of {layers[0].size:,} cells", "Use coarser cells, or a part.")
    arrays = [layer.to_numpy() for layer in layers]
    frame, wanted = _rows(fit, raster.names, raster.crs, *arrays)
    return Cells(raster, frame, by, size, arrays[1][wanted])


def _predict_block(
    *layers: Array,
    work: Callable[..., pd.DataFrame],
    fit: Fit,
    names: list[Hashable],
    crs: "CRS | None",
    options: Mapping[str, object],
    columns: list[str],
) -> Array:
    """The block's shape, with one more axis for the new columns."""
    frame, wanted = _rows(fit, names, crs, *layers)
    block = np.full((*wanted.shape, len(columns)), np.nan)
    if len(frame):
        block[wanted] = work(fit, frame, **options)[columns].to_numpy()
    return block


def by_cell(
    work: Callable[..., pd.DataFrame], fit: Fit, given: "xarray.Dataset", options: dict[str, Any], columns: list[str]
) -> "xarray.Dataset":
    """The raster with the `columns` that `work` adds to its cells. If Dask holds it, each chunk waits until needed."""
    xarray = require("xarray", "raster")
    threshold = options["threshold"]
    if options["y_obs"] is not None or np.ndim(options["effects"]) or np.ndim(threshold):
        raise InputError("A raster takes no value per row. For a threshold that varies, name one of its variables.")
    raster = _Raster.read(fit, given, [threshold] if isinstance(threshold, str) else [])
    dataset = raster.dataset
    layers = raster.layers
    if dataset.chunks:
        sizes = dataset.unify_chunks().chunks
        layers = [
            xarray.DataArray(layer.variable.to_base_variable()).chunk({dim: sizes.get(dim, -1) for dim in layer.dims})
            for layer in layers
        ]
    options = options | {"units": "new"}
    stacked = xarray.apply_ufunc(
        partial(
            _predict_block, work=work, fit=fit, names=raster.names, crs=raster.crs, options=options, columns=columns
        ),
        *layers,
        output_core_dims=[[".column"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {".column": len(columns)}},
        keep_attrs=False,
    )
    plane = list(dict.fromkeys([*dataset[raster.axes[1]].dims, *dataset[raster.axes[0]].dims]))
    stacked = stacked.transpose(".column", ..., *plane)
    out = dataset.copy()
    for position, name in enumerate(columns):
        out[name] = stacked[position].variable
        out[name] = out[name].rio.write_nodata(np.nan)
    return out if raster.crs is None else out.rio.write_crs(dataset.rio.crs)


def grid(fit: Fit, cell: float, region: object) -> "xarray.Dataset":
    """An empty raster, with north at the top, whose cells' edges are multiples of their size."""
    xarray = require("xarray", "raster")
    require("rioxarray", "raster")
    if isinstance(cell, bool) or not isinstance(cell, Real) or not 0 < cell < np.inf:
        raise InputError(f"cell={cell!r} is not a positive number. Pass the side of a cell, in the coordinates' units.")
    crs = crs_of_sites(fit)
    sites = site_coordinates(fit)
    bounds = np.r_[sites.min(axis=0), sites.max(axis=0)]
    outline = None
    if region is not None:
        regions = groups.as_regions(region, fit)
        outline = None if regions is None else shapely.union_all(groups.shapes_in(regions, crs))
        if not isinstance(outline, shapely.Geometry) or not outline.area > 0:
            raise InputError("region has no area. Pass a polygon, or a GeoDataFrame of polygons.")
        bounds = np.array(outline.bounds)
    first = np.floor(bounds[:2] / cell + 1e-9)
    across, up = np.maximum(np.ceil(bounds[2:] / cell - 1e-9) - first, 1)
    if across < 2 or up < 2:
        unit = " The CRS is in degrees, and so is cell." if crs is not None and crs.is_geographic else ""
        raise InputError(
            f"cell={cell:g} gives {count(int(across), 'column')} and {count(int(up), 'row')}, for an area of "
            f"{bounds[2] - bounds[0]:.4g} by {bounds[3] - bounds[1]:.4g}. Pass a smaller one.{unit}"
        )
    require_memory(4.0 * across * up, f"A grid of {across:,.0f} by {up:,.0f} cells", "Pass a larger cell=.")
    x = (first[0] + np.arange(across) + 0.5) * cell
    y = (first[1] + np.arange(up)[::-1] + 0.5) * cell
    inside = np.ones((len(y), len(x)), bool) if outline is None else shapely.intersects_xy(outline, x, y[:, None])
    dataset = xarray.Dataset({INSIDE: (("y", "x"), inside.astype(np.uint8))}, {"x": x, "y": y})
    return dataset if crs is None else dataset.rio.write_crs(crs)
