"""Rows for a point model at given coordinates."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import shapely

from .._typing import Array
from ..errors import InputError
from ..inputs import frames
from .protocol import Fit

if TYPE_CHECKING:
    from pyproj import CRS


def coordinate_columns(fit: Fit) -> list[Hashable] | None:
    """The two columns that hold a point model's coordinates, or None if its geometry does."""
    table = fit.table
    if "coordinates" not in fit.features:
        raise InputError(
            "A grid needs a model for points (PointLM or PointGLM). This one predicts units of a graph: pass those."
        )
    written = [value for key, value in table.declared.items() if key.startswith("coords")]
    if not written and table.all_places is not None:
        return None
    if len(written) != 2 or not all(name in (*table.data.columns, *table.data.index.names) for name in written):
        raise InputError(
            f"A grid needs two plain columns of coordinates, or geometry, and this model has coords={written}. Make "
            "the rows to predict yourself, and pass them as a DataFrame."
        )
    return list(written)


def crs_of_sites(fit: Fit) -> "CRS | None":
    """That of the fit's coordinates. For two columns it is known only if they repeat the geometry."""
    table = fit.table
    if table.places is None:
        return None
    names = coordinate_columns(fit)
    if names is None:
        return table.places.crs
    columns = site_coordinates(fit)
    is_same = np.allclose(columns, table.places.centres, rtol=0, atol=1e-3 * np.ptp(columns, axis=0).max())
    return table.places.crs if is_same else None


def site_coordinates(fit: Fit) -> Array:
    """The fit's sites, in the units of its CRS or its columns."""
    table = fit.table
    names = coordinate_columns(fit)
    if names is not None:
        return frames.with_levels(table.data, names)[names].iloc[table.rows].to_numpy(float)
    assert table.places is not None
    return table.places.centres


def at_points(fit: Fit, frame: pd.DataFrame, x: Array, y: Array, crs: "CRS | None") -> pd.DataFrame:
    """The frame's rows placed at these coordinates, in the form that the model reads."""
    names = coordinate_columns(fit)
    if names is None:
        import geopandas

        return geopandas.GeoDataFrame(frame, geometry=shapely.points(x, y), crs=crs)
    own = crs_of_sites(fit)
    if crs is not None and own is not None and not own.equals(crs, ignore_axis_order=True):
        from pyproj import Transformer

        x, y = Transformer.from_crs(crs, own, always_xy=True).transform(x, y)
    placed = frame.copy()
    placed[names[0]] = x
    placed[names[1]] = y
    return placed
