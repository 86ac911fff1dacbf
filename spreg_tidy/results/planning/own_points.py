"""Which rows of new data are a point model's own. Throughout, `sites` has the fit's units and then those rows."""

import numpy as np
from scipy.spatial import KDTree

from ..._typing import Array
from ...covariances.sites import Sites
from ...inputs import frames
from ...inputs import units as identity
from ...inputs.table import Rows, Table

TOLERANCE = 1e-8  # as a share of the fit's extent


def _places(sites: Sites, n: int) -> Array:
    """The coordinates and any times, each as a share of its extent among the fit's n units."""
    scaled = [sites.coordinates / (np.abs(sites.coordinates[:n]).max() or 1.0)]
    scaled += [values / (np.ptp(values[:n]) or 1.0) for values in sites.columns.values()]
    return np.column_stack(scaled)


def is_at_unit(table: Table, sites: Sites, unit: Array) -> Array:
    """Mark the rows that have the site and the time of these units."""
    n = len(table.rows)
    places = _places(sites, n)
    return np.abs(places[n:] - places[unit]).max(axis=1, initial=0.0) <= TOLERANCE


def _by_values(table: Table, rows: Rows, sites: Sites) -> Array:
    """The one unit that has each row's site, time and covariates, or −1."""
    n = len(table.rows)
    places = _places(sites, n)
    unit = np.full(len(rows.x), -1)
    candidates = np.flatnonzero(np.isin(places[n:, 0], places[:n, 0]))
    if not len(candidates):
        return unit
    values = np.column_stack([places, np.vstack([table.x, rows.x]) / np.maximum(np.abs(table.x).max(axis=0), 1e-300)])
    distances, nearest = KDTree(values[:n]).query(values[n + candidates], 2, distance_upper_bound=TOLERANCE)
    is_unique = np.isfinite(distances[:, 0]) & np.isinf(distances[:, 1])
    unit[candidates[is_unique]] = nearest[is_unique, 0]
    return unit


def own_units(table: Table, rows: Rows, sites: Sites, declared_same: bool = False) -> Array:
    """The fit's unit that has each row's label, site, time and covariates, or −1.

    The label need not agree if the index was reset and the rest proves it, or if the user `declared_same`.
    """
    n = len(table.rows)
    unit = np.arange(n) if rows.index.equals(table.index) else frames.locate(rows.index, table.index)
    is_renumbered = len(rows.x) <= n and identity.is_reset(rows.frame)
    if table.places is not None and rows.places is not None and is_renumbered and not sites.columns:
        same_place = identity.same_place(table, rows)
        unit = np.where(same_place < 0, unit, same_place)
    unit = identity.without_chance_matches(table, rows, unit, is_at_unit(table, sites, unit))
    unit = np.where(identity.same_values(rows.x, table.x[unit]), unit, -1)
    if (is_renumbered or declared_same) and (unit < 0).any():
        found = _by_values(table, rows, sites)
        if not declared_same and not sites.columns:  # a site may be measured again, but hardly at the same time
            found = identity.proven(table, rows, found)
        unit = np.where(unit < 0, found, unit)
    for loadings in sites.loadings.values():
        unit[np.abs(loadings[n:] - loadings[unit]) > TOLERANCE * np.ptp(loadings[:n])] = -1
    return unit
