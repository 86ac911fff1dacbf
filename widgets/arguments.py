"""Read what `explore` is given."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from spreg_tidy import Results, predictors

from .errors import ExplorerError

if TYPE_CHECKING:
    from geopandas import GeoSeries


def results_by_name(res: Any) -> dict[str, Results]:
    """The results to explore, with any models fitted. A single one is named by its model's class."""
    if isinstance(res, Mapping) and not res:
        raise ExplorerError("explore() got no models. Pass results, or a dict of them by name.")
    given = {str(name): one for name, one in res.items()} if isinstance(res, Mapping) else {"model": res}
    for one in given.values():
        predictors.available(one)  # refuses anything that is no model
    results = {name: one if hasattr(one, "params") else one.fit() for name, one in given.items()}
    if isinstance(res, Mapping):
        return results
    return {type(results["model"].model).__name__: results["model"]}


def as_outline(given: Any) -> "GeoSeries | None":
    """A copy of the shapes whose edges are drawn over the map."""
    if given is None:
        return None
    import geopandas

    if isinstance(given, shapely.Geometry):
        given = geopandas.GeoSeries([given])
    if not isinstance(given, geopandas.GeoSeries | geopandas.GeoDataFrame):
        raise ExplorerError(f"outline is a {type(given).__name__}. Pass a GeoDataFrame, a GeoSeries or a shape.")
    if not (shapely.get_dimensions(given.geometry.array) > 0).any():
        raise ExplorerError("outline has no lines and no polygons, so there is nothing to draw. Pass some.")
    return given.geometry.copy()


def tile_address(given: Any) -> bool | str:
    """Whether there is a background map, or the address of its tiles."""
    if isinstance(given, bool | np.bool_) or given is None:
        return bool(given)
    is_address = isinstance(given, str) and given.startswith(("http://", "https://"))
    if not is_address or not all(part in given for part in ("{z}", "{x}", "{y}")):
        raise ExplorerError(
            f"tiles={given!r} is no source of tiles. Pass True for OpenStreetMap, or an address such as "
            "'https://example.org/{z}/{x}/{y}.png'."
        )
    return given
