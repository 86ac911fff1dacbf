"""Where the rows of a point model lie."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike

from .._typing import Array, Scope
from ..errors import InputError, NoPlaceError
from .geometry import Places
from .table import Rows, Table


class _Axes(NamedTuple):
    origin: Array
    directions: Array


def _columns(coords: ArrayLike) -> list[ArrayLike]:
    """The names or the values that `coords=` gives, one for each axis."""
    if isinstance(coords, str):
        return [coords]
    if isinstance(coords, pd.DataFrame | pd.Series):
        return [values for _, values in pd.DataFrame(coords).items()]
    array = np.atleast_1d(coords)
    if array.ndim == 1 and all(isinstance(name, str) for name in array):
        return array.tolist()
    return list(array.reshape(len(array), -1).T)


class Coordinates:
    """Coordinates from columns, from an array, or from the geometry's centroids.

    Longitude and latitude become east, north and up in metres at the data's centre. Distances are
    then chords, and anisotropy still has its compass.
    """

    def __init__(self, table: Table, coords: ArrayLike | None, scope: Scope, optional: bool) -> None:
        self._optional = optional  # without a spatial covariance, no row needs a site
        self._keys: list[str] = []
        self.from_geometry = coords is None and table.all_places is not None
        self.geographic = self.from_geometry and table.all_places is not None and table.all_places.geographic
        self._axes: _Axes | None = None
        if coords is None:
            if not self.from_geometry and not optional:
                raise InputError("A point model needs coordinates. Pass a GeoDataFrame, or coords=['x', 'y'].")
            return
        columns = _columns(coords)
        if not 1 <= len(columns) <= 3:
            raise InputError(f"coords has {len(columns)} columns. Pass one to three, as in coords=['x', 'y'].")
        for axis, values in zip("xyz", columns, strict=False):
            self._keys.append(f"coords_{axis}")
            table.add_numbers(self._keys[-1], values, scope, "coords")

    @property
    def dimensions(self) -> int:
        return len(self._keys) or 2

    def as_places(self, table: Table, rows: Rows) -> Places | None:
        """Points for a map, where the coordinates are two columns or more."""
        if len(self._keys) < 2:
            return None
        shapes = np.full(len(rows.frame), None)
        shapes[rows.rows] = shapely.points(*[table.numbers(key, rows) for key in self._keys[:2]])
        return Places(shapes, None)

    def read(self, table: Table, rows: Rows) -> Array:
        """The first call, on the fit's rows, sets the origin."""
        if not self.from_geometry:
            raw = np.column_stack([table.numbers(key, rows) for key in self._keys or ["none"]])
        elif rows.places is None and self._optional and self._axes is not None:
            return np.zeros((len(rows.rows), len(self._axes.origin)))
        elif rows.places is None:
            raise NoPlaceError("The fit's sites came from its geometry, and newdata has none. Pass a GeoDataFrame.")
        else:
            raw = rows.places.coordinates
        if self._axes is None:
            origin = raw.mean(axis=0)
            self._axes = _Axes(origin, _compass(origin) if self.geographic else np.eye(len(origin)))
        return (raw - self._axes.origin) @ self._axes.directions


def _compass(centre: Array) -> Array:
    """Columns that point east, north and up."""
    lon = np.arctan2(centre[1], centre[0])
    lat = np.arctan2(centre[2], np.hypot(*centre[:2]))
    east = np.array([-np.sin(lon), np.cos(lon), 0.0])
    up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return np.column_stack([east, np.cross(up, east), up])
