"""The groups of rows that share a fold of the learner, because any of them would tell it the others' responses.

Given a village's altitude, trees recognise the village. If its other rows were among their data they would seem to
predict well, the village's effect would seem small, and the intervals for a new village would be far too narrow.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .._typing import Array
from ..errors import DataWarning, InputError, examples, warn
from . import frames
from .table import Rows, Table
from .units import is_reset, same_values

SAME_SITE = 1e-7  # as a share of the map's extent; it allows for a round trip through another CRS
NEARLY_SAME = 0.05  # as a share of the gap between sites that are spread evenly
NEAREST = 8  # sites that each is compared with
SHARED_WITH_NEAREST = 0.8  # if so many sites have their nearest one's value, a covariate describes clusters
LARGEST_SHARE = 0.25  # of the rows, in one group


class LearnerGroups:
    """Rows are joined by site, by the model's own groups, and by covariates that describe whole clusters of sites.

    A reason to join is passed over if it would leave too few groups. `column` replaces all but the site.

    Attributes
    ----------
    of_units
        The number of each unit's group. The numbers do not depend on the order of the rows.
    """

    def __init__(self, table: Table, features: Array, names: list[str], folds: int, column: Hashable | None) -> None:
        self._features = features
        self._fewest = 2 * folds
        self._tree: KDTree | None = None
        self._labels: list[Hashable] = []
        self._columns: list[int] = []
        self.of_units = self._find_sites(table)
        if column is not None:
            codes = self._codes(table, column)
            if (codes < 0).any():
                raise InputError(
                    f"groups={column!r} is missing in rows {examples(table.index[codes < 0])}. Fill it in."
                )
            self.of_units = self._joined(self._by_codes(codes))
            self._labels.append(column)
            return
        for label in table.labels:
            units, first = self._by_codes(self._codes(table, label))
            if self._join_if_many((units, first)):
                self._labels.append(label)
            else:
                self._warn_of_few_groups(label, first, names)
        if self._tree is not None and self._tree.n > NEAREST:
            self._join_clusters(self._tree)

    def _find_sites(self, table: Table) -> Array:
        """Number the units' sites. Without places, each unit is one."""
        points = _points(table, table.units)
        if points is None or not np.isfinite(points).all():
            return np.argsort(np.argsort(np.array([str(label) for label in table.index]), kind="stable"))
        sites, self._unit_at_site, site = np.unique(points, axis=0, return_index=True, return_inverse=True)
        self._tree = KDTree(sites)
        self._reach = SAME_SITE * np.ptp(sites, axis=0).max()
        return site.ravel()

    @staticmethod
    def _codes(table: Table, label: Hashable) -> Array:
        return pd.factorize(frames.column_or_level(table.data, label, "the data").iloc[table.rows])[0]

    @staticmethod
    def _by_codes(codes: Array) -> tuple[Array, Array]:
        """Pairs of units: each with the first that has its code."""
        _, first, which = np.unique(codes, return_index=True, return_inverse=True)
        return np.arange(len(codes)), first[which]

    def _joined(self, pairs: tuple[Array, Array]) -> Array:
        """The groups, once those of these pairs of units are joined."""
        size = self.of_units.max() + 1
        links = sp.coo_array((np.ones(len(pairs[0])), (self.of_units[pairs[0]], self.of_units[pairs[1]])), (size, size))
        return connected_components(links, directed=False)[1][self.of_units]

    def _join_if_many(self, pairs: tuple[Array, Array]) -> bool:
        joined = self._joined(pairs)
        sizes = np.bincount(joined)
        are_many = len(sizes) >= self._fewest and sizes.max() <= LARGEST_SHARE * len(joined)
        if are_many:
            self.of_units = joined
        return bool(are_many)

    def _join_clusters(self, tree: KDTree) -> None:
        """Join sites that all but coincide, and those that share a covariate of their cluster."""
        units = self._unit_at_site
        distances, nearest = tree.query(tree.data, list(range(2, NEAREST + 2)))
        reach = NEARLY_SAME * (tree.maxes - tree.mins).max() / tree.n ** (1 / min(tree.m, 2))
        site, rank = np.nonzero(distances <= reach)
        if self._join_if_many((units[site], units[nearest[site, rank]])):
            self._reach = max(self._reach, reach)
        for column, values in enumerate(self._features.T):
            is_shared = values[units] == values[units[nearest[:, 0]]]
            if is_shared.mean() >= SHARED_WITH_NEAREST and self._join_if_many(self._by_codes(values)):
                self._columns.append(column)

    def _warn_of_few_groups(self, label: Hashable, first: Array, names: list[str]) -> None:
        """`first` gives, for each unit, the first unit that has its level."""
        is_of_group = (self._features == self._features[first]).all(axis=0) & (np.ptp(self._features, axis=0) > 0)
        if is_of_group.any():
            warn(
                f"The learner can tell the levels of {label!r} by {examples(np.array(names)[is_of_group])}, and they "
                "are too few or too entangled to keep in folds. So it takes up their effects, and intervals for a new "
                f"level are too narrow. Leave those covariates out, or pass learner=CrossFit(..., groups={label!r}).",
                DataWarning,
            )

    def unit_alike(self, table: Table, rows: Rows, features: Array) -> Array:
        """For each of some rows, a unit of the group that it belongs to, or −1."""
        unit = self._at_same_site(table, rows, features)
        keys = [(self._features[:, column], features[:, column]) for column in self._columns]
        for label in self._labels:
            if label in rows.frame.columns or label in rows.frame.index.names:
                keys.insert(0, (table.units.labels(label), rows.labels(label)))
        for own, given in keys:
            unit = np.where(unit < 0, _first_with_value(own, given), unit)
        return unit

    def _at_same_site(self, table: Table, rows: Rows, features: Array) -> Array:
        """Without places, labels tell."""
        points = _points(table, rows)
        if self._tree is not None and points is not None:
            site = self._tree.query(np.nan_to_num(points, nan=1e150), distance_upper_bound=self._reach)[1]
            return np.r_[self._unit_at_site, -1][site]
        if rows.frame.index.equals(table.data.index) and np.array_equal(rows.rows, table.rows):
            return np.arange(len(table.rows))
        unit = frames.locate(rows.index, table.index)
        if is_reset(rows.frame):  # such labels prove nothing by themselves
            return np.where(same_values(features, self._features[unit]), unit, -1)
        return unit


def _first_with_value(own: Any, given: Any) -> Array:
    """The first position in `own` of each of the `given` values, or −1."""
    values = pd.Index(np.asarray(own))
    firsts = np.flatnonzero(~values.duplicated())
    return np.r_[firsts, -1][values[firsts].get_indexer(np.asarray(given))]


def _points(table: Table, rows: Rows) -> Array | None:
    """Where the rows lie, with NaN for any that has no place, or None if none can have one."""
    keys = [key for key in table.declared if key.startswith("coords")]
    if keys:
        return None if rows.absent & set(keys) else np.column_stack([table.numbers(key, rows) for key in keys])
    return None if rows.places is None else rows.places.centres
