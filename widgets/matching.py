"""Which rows of one model's data are the units of another's, and how new rows stack under a fit's."""

import numpy as np
import pandas as pd
import shapely

from .errors import ExplorerError


def _keys(rows: pd.DataFrame, other: pd.DataFrame) -> list[pd.Index]:
    """What may tell the rows apart, in a form that `other` has too, with the surest first."""
    if "period" in rows and "period" in other:
        return [pd.MultiIndex.from_frame(rows[["entity", "period"]])]
    if not (hasattr(rows, "crs") and hasattr(other, "crs")):
        return [rows.index]
    shapes = pd.Index(shapely.to_wkb(rows.geometry.array))
    with_response = pd.MultiIndex.from_arrays([shapes, rows["response"]])  # a site may have been visited twice
    return [shapes, with_response, rows.index]


def _agree(first: pd.DataFrame, other: pd.DataFrame) -> bool:
    """Whether pairs of rows have the same response, wherever both have one of the same name."""
    if first.attrs.get("response") != other.attrs.get("response"):
        return True
    gaps = np.abs(first["response"].to_numpy() - other["response"].to_numpy())
    return not (gaps > 1e-6 * first["response"].abs().max()).any()


def matching_rows(first: pd.DataFrame, other: pd.DataFrame, name: str) -> np.ndarray:
    """For each row of `first`, the position in `other` of the same unit, or −1. Both are frames from `res.rows`.

    Labels are the last resort, since a reset index gives one label to two units. The responses must then bear them out.
    """
    keys = list(zip(_keys(first, other), _keys(other, first), strict=True))
    for own_keys, other_keys in keys:
        is_by_label = own_keys is first.index
        if own_keys.equals(other_keys):
            positions = np.arange(len(first))
        elif own_keys.is_unique and other_keys.is_unique:
            positions = other_keys.get_indexer(own_keys)
        else:
            continue
        is_found = positions >= 0
        if is_found.any() and (not is_by_label or _agree(first[is_found], other.iloc[positions[is_found]])):
            return positions
    raise ExplorerError(
        f"The rows of {name!r} cannot be matched with the first model's: they share no places, and no labels with the "
        "same responses. Fit both to frames with one index, or explore them apart."
    )


def stackable(data: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """New rows with the data's CRS and its name for the geometry, so that the two can be stacked."""
    name = getattr(data, "active_geometry_name", None)
    if name is None or getattr(new, "active_geometry_name", None) is None:
        return new
    if new.active_geometry_name != name:
        new = new.rename_geometry(name)
    if data.crs is None or new.crs is None:
        return new.set_crs(data.crs, allow_override=True)
    return new.to_crs(data.crs)


def changed_rows(data: pd.DataFrame, new: pd.DataFrame, positions: np.ndarray, covariates: list) -> np.ndarray:
    """Marks the new rows that are units of the fit, at these `positions` in its data, with other covariates."""
    is_changed = np.zeros(len(new), bool)
    repeats = np.flatnonzero(positions >= 0)
    for name in [name for name in covariates if name in new]:
        before = data[name].iloc[positions[repeats]]
        after = new[name].iloc[repeats]
        if before.dtype.kind in "fiub" and after.dtype.kind in "fiub":
            numbers = [values.to_numpy(float, na_value=np.nan) for values in (before, after)]
            is_changed[repeats] |= ~np.isclose(numbers[0], numbers[1], rtol=1e-9, atol=0, equal_nan=True)
        else:
            is_changed[repeats] |= before.astype(str).to_numpy() != after.astype(str).to_numpy()
    return is_changed
