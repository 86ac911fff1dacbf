"""Which rows' errors a sandwich covariance allows to be correlated: none, those of one cluster, or those nearby."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from ..._typing import Array, Sparse
from ...inputs.rules import KNN
from ...linalg.sparse import batches, entry_rows, reciprocal, selector
from ...progress import track

PAIRS = 2e6  # held at once
KERNELS: dict[str, Callable[[Array], Array]] = {
    "triangular": lambda z: 1 - z,
    "uniform": np.ones_like,
    "epanechnikov": lambda z: 1 - z**2,
    "bisquare": lambda z: (1 - z**2) ** 2,
    "parzen": lambda z: np.where(z < 0.5, 1 - 6 * z**2 + 6 * z**3, 2 * (1 - z) ** 3),
}


def group_totals(codes: Array, values: Array) -> Array:
    """The sum of the rows' values in each group."""
    return selector(codes, codes.max() + 1).T @ values


@dataclass(frozen=True)
class Grouping:
    """The rows' groups, numbered from zero, and the weight with which those enter a sum over several groupings."""

    codes: Array
    weight: float


class Dependence(ABC):
    """Its arrays have a row for each of the table's units.

    Attributes
    ----------
    smallest_groups
        Codes for each way in which the rows are added up: by cluster, or by place.
    """

    smallest_groups: list[Array]

    @abstractmethod
    def middle(self, terms: Array) -> Array:
        """The estimated covariance of the terms' sum."""

    @abstractmethod
    def groupings(self, links: Sparse) -> list[Grouping]:
        """The pairs that `middle` leaves out, as a weighted sum over those that lie in different groups.

        `links` tells which pairs matter most.
        """

    @property
    @abstractmethod
    def effective_groups(self) -> float:
        """How many equal, independent groups would tell the covariance as precisely."""

    @abstractmethod
    def holds_together(self, codes: Array) -> bool:
        """Whether the rows of each of these groups may all be correlated with each other."""

    def correction(self, parameters: int) -> float:
        """The factor that makes up for estimating so many parameters."""
        return 1.0


class Clusters(Dependence):
    """One or two ways of clustering, each as a code per unit. With two, rows that share either may be correlated."""

    def __init__(self, ways: list[Array], observed: Array) -> None:
        self._ways = ways
        self.smallest_groups = ways
        self._observed = observed
        self._groupings = [Grouping(codes, 1.0) for codes in ways]
        if len(ways) == 2:
            both = np.unique(ways[0] * (ways[1].max() + 1) + ways[1], return_inverse=True)[1]
            self._groupings.append(Grouping(both, -1.0))

    def _sizes(self, codes: Array) -> Array:
        sizes = np.bincount(codes[self._observed])
        return sizes[sizes > 0]

    @property
    def counts(self) -> list[int]:
        return [len(self._sizes(codes)) for codes in self._ways]

    @property
    def effective_groups(self) -> float:
        return min(float(sizes.sum() ** 2 / (sizes**2.0).sum()) for sizes in map(self._sizes, self._ways))

    def middle(self, terms: Array) -> Array:
        middle = np.zeros((terms.shape[1], terms.shape[1]))
        for grouping in self._groupings:
            totals = group_totals(grouping.codes, terms)
            clusters = len(self._sizes(grouping.codes))
            middle += grouping.weight * clusters / (clusters - 1) * totals.T @ totals
        return middle

    def groupings(self, links: Sparse) -> list[Grouping]:
        return self._groupings

    def holds_together(self, codes: Array) -> bool:
        return any(self._is_nested(codes, way) for way in self._ways)

    def lies_within(self, codes: Array) -> bool:
        """Whether every cluster is part of one of these groups."""
        return all(self._is_nested(way, codes) for way in self._ways)

    def _is_nested(self, inner: Array, outer: Array) -> bool:
        inner = inner[self._observed]
        outer = outer[self._observed]
        outer_of = np.zeros(inner.max() + 1, int)
        outer_of[inner] = outer
        return np.array_equal(outer_of[inner], outer)

    def correction(self, parameters: int) -> float:
        n = int(self._observed.sum())
        return (n - 1) / max(n - parameters, 1)


class Nearby(Dependence):
    """Rows at most a bandwidth apart, weighted by a kernel. `place` gives each unit's row of the `coordinates`."""

    def __init__(self, coordinates: Array, place: Array, bandwidth: float | KNN, kernel: str) -> None:
        self._coordinates = coordinates
        self._place = place
        self.smallest_groups = [place]
        self._bandwidth = bandwidth
        self._kernel = KERNELS[kernel]
        self._tree = KDTree(coordinates)
        self._total_weight = np.nan

    @cached_property
    def _reaches(self) -> Array:
        """Each place's bandwidth."""
        if isinstance(self._bandwidth, KNN):
            return self._tree.query(self._coordinates, [self._bandwidth.k + 1])[0][:, 0]
        return np.full(len(self._coordinates), float(self._bandwidth))

    def _weights(self, places: Array, distances: Array) -> Array:
        shares = distances * reciprocal(self._reaches[places])
        return np.where(shares <= 1 + 1e-12, self._kernel(np.minimum(shares, 1.0)), 0.0)

    def _kernel_rows(self) -> Iterator[tuple[Array, Sparse]]:
        """Batches of places that lie together, with their rows of the kernel's matrix."""
        order = self._tree.indices
        reaches = self._reaches[order] * (1 + 1e-12)
        points = self._coordinates[order]
        counts = self._tree.query_ball_point(points, reaches, return_length=True)
        for part in track(list(batches(counts, PAIRS)), "Pairs of places"):
            places = order[part]
            if isinstance(self._bandwidth, KNN):  # those that tie with the last neighbour count too
                columns = np.concatenate(self._tree.query_ball_point(points[part], reaches[part]))
                rows = np.repeat(np.arange(len(places)), counts[part])
                distances = np.linalg.norm(points[part][rows] - self._coordinates[columns], axis=1)
            else:
                pairs = KDTree(points[part]).sparse_distance_matrix(self._tree, reaches[0], output_type="ndarray")
                rows, columns, distances = pairs["i"], pairs["j"], pairs["v"]
            weights = self._weights(places[rows], distances)
            yield places, sp.coo_array((weights, (rows, columns)), shape=(len(places), len(order)))

    def middle(self, terms: Array) -> Array:
        totals = selector(self._place, len(self._coordinates)).T @ terms
        middle = np.zeros((terms.shape[1], terms.shape[1]))
        self._total_weight = 0.0
        for places, kernel in self._kernel_rows():
            middle += totals[places].T @ (kernel @ totals)
            self._total_weight += kernel.data.sum()
        return (middle + middle.T) / 2

    @property
    def effective_groups(self) -> float:
        """It is known once `middle` has been called."""
        return len(self._coordinates) ** 2 / self._total_weight

    @property
    def reaches_no_one(self) -> bool:
        return bool(self._total_weight < 1.001 * len(self._coordinates))

    def groupings(self, links: Sparse) -> list[Grouping]:
        """Pairs of different places are left out to the extent that the kernel leaves out linked ones."""
        mutual = sp.csr_array(links.multiply(links.T))
        if not mutual.nnz:
            return []
        starts = entry_rows(mutual)
        distances = np.linalg.norm(self._coordinates[starts] - self._coordinates[mutual.indices], axis=1)
        return [Grouping(self._place, 1 - float(np.average(self._weights(starts, distances), weights=mutual.data)))]

    def holds_together(self, codes: Array) -> bool:
        return np.array_equal(codes, self._place)
