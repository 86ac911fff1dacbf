"""All that a covariance may know about some rows: their coordinates, further columns and groups."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from .._typing import Array, Sparse
from ..errors import InputError


@dataclass(frozen=True)
class Groups:
    """Each row's partition level, and its level and slope in each random-effect term."""

    partition: Array | None = None
    random: Mapping[str, tuple[Array, Array]] = field(default_factory=dict)

    def take(self, rows: Array | slice) -> "Groups":
        partition = None if self.partition is None else self.partition[rows]
        return Groups(partition, {name: (codes[rows], x[rows]) for name, (codes, x) in self.random.items()})

    def design(self, name: str) -> Sparse:
        """The design Z of one random term. A level has a separate effect in each partition."""
        codes, slopes = self.random[name]
        if self.partition is not None:
            codes = codes * (self.partition.max() + 1) + self.partition
        levels, codes = np.unique(codes, return_inverse=True)
        return sp.csr_array((slopes, codes, np.arange(len(slopes) + 1)), shape=(len(slopes), len(levels)))


class Extent:
    """How closely and how widely some points lie, in space or in one column. It is measured when first needed.

    Parameters
    ----------
    column
        The column that the points come from, or None for the coordinates.
    """

    def __init__(self, points: Array, column: str | None = None) -> None:
        self._points = points
        self._column = column

    @property
    def is_single_point(self) -> bool:
        return not np.ptp(self._points, axis=0).any()

    @cached_property
    def _distinct(self) -> Array:
        if not self.is_single_point:
            ordered = self._points[np.lexsort(self._points.T[::-1])]  # several times as fast as `np.unique`
            return ordered[np.r_[True, np.diff(ordered, axis=0).any(axis=1)]]
        if self._column is None:
            raise InputError("All the rows lie at one site, so no range can be estimated. Use cov='none'.")
        raise InputError(
            f"All the observed rows have the same {self._column}, so no range can be estimated for it. Leave that "
            "component out of cov=."
        )

    @cached_property
    def spacing(self) -> float:
        """The median distance to the nearest other point."""
        sample = self._distinct[:: len(self._distinct) // 5000 + 1]
        return float(np.median(KDTree(self._distinct).query(sample, [2])[0]))

    @property
    def is_evenly_spaced(self) -> bool:
        """Whether the values of a column come in steps, as days and months do, though some may be skipped."""
        return bool(np.diff(self._distinct[:, 0]).min() > 0.8 * self.spacing)

    @cached_property
    def diameter(self) -> float:
        """Twice the greatest distance from the centre."""
        return 2 * float(np.linalg.norm(self._distinct - self._distinct.mean(axis=0), axis=1).max())


@dataclass(frozen=True)
class Sites:
    """Some rows of a point model.

    Attributes
    ----------
    coordinates
        Rows × dimensions, measured from the centre of the fit's rows.
    columns
        The further numbers that the components asked for, such as a time.
    loadings
        What each row's share of a term is multiplied by, under the name of the term's variance. For a slope that
        varies over space it is the covariate. A term that is not listed has a loading of one.
    case_weights, known_variance
        What each row's nugget is divided by, and the variance of its sampling error, if the model has them.
    """

    coordinates: Array
    groups: Groups = field(default_factory=Groups)
    columns: Mapping[str, Array] = field(default_factory=dict)
    loadings: Mapping[str, Array] = field(default_factory=dict)
    case_weights: Array | None = None
    known_variance: Array | None = None

    def __len__(self) -> int:
        return len(self.coordinates)

    def take(self, rows: Array | slice) -> "Sites":
        return Sites(
            self.coordinates[rows],
            self.groups.take(rows),
            {name: values[rows] for name, values in self.columns.items()},
            {name: values[rows] for name, values in self.loadings.items()},
            None if self.case_weights is None else self.case_weights[rows],
            None if self.known_variance is None else self.known_variance[rows],
        )

    @property
    def nugget_shares(self) -> Array:
        """Each row's nugget as a multiple of `ie`."""
        return np.ones(len(self)) if self.case_weights is None else 1 / self.case_weights

    def own_variances(self, nugget: float) -> Array:
        """For rows of the data, the variance that each shares with no other."""
        variances = nugget * self.nugget_shares
        return variances if self.known_variance is None else variances + self.known_variance

    def noise(self, observed: Array) -> Array | None:
        """The known variance of the rows that are observed, and zero for the others."""
        return None if self.known_variance is None else np.where(observed, self.known_variance, 0.0)

    def loading(self, name: str) -> Array:
        """Each row's loading on the term with this variance."""
        return self.loadings[name] if name in self.loadings else np.ones(self.coordinates.shape[:-1])

    @cached_property
    def corners(self) -> Array:
        """The lowest and the highest value of each coordinate, as two rows; or no rows if there are no sites."""
        by_axis = np.ascontiguousarray(self.coordinates.T)
        return np.array([by_axis.min(axis=1), by_axis.max(axis=1)]) if len(self) else self.coordinates

    @cached_property
    def extent(self) -> Extent:
        """The extent of the coordinates."""
        return Extent(self.coordinates)

    @cached_property
    def column_extents(self) -> dict[str, Extent]:
        return {name: Extent(values[:, None], name) for name, values in self.columns.items()}

    def spread_out(self) -> Array:
        """The coordinates, followed by the columns stretched to the same span, for cutting the rows into blocks."""
        span = np.ptp(self.coordinates, axis=0).max() or 1.0
        stretched = [values * span / (np.ptp(values) or 1.0) for values in self.columns.values()]
        return np.column_stack([self.coordinates, *stretched])
