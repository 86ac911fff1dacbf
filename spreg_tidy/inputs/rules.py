"""Rules that make links from geometry, so that new units can be linked as the fit's were.

libpysal's `build_knn` and `build_distance_band` are slower, and cannot add a unit to links that exist.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._typing import Array, Sparse
from ..errors import InputError, check_count, count
from ..linalg.additions import Additions
from ..linalg.sparse import entry_rows, pattern, ranges, same_matrix
from ..memory import require_memory
from .geometry import Places

SAMPLED_PLACES = 300  # the links of so many places tell about how many there are in all
FEW_PLACES = 20


def _binary(rows: Array, columns: Array, shape: tuple[int, int]) -> Sparse:
    """A sparse matrix with ones at these rows and columns."""
    return sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


class LinkRule(ABC):
    """A rule under which two places are linked, or not, whatever other places there are."""

    @abstractmethod
    def pairs(self, left: Places, right: Places) -> tuple[Array, Array]:
        """Find the linked pairs between two sets of places. Models call this and the methods below for you.

        Parameters
        ----------
        left, right
            The two sets, which may be the same.

        Returns
        -------
        tuple of ndarray
            Each pair's position in `left`, and its position in `right`.
        """

    def links(self, places: Places, rank: Array) -> Sparse:
        """Link one set of places.

        Parameters
        ----------
        places
            The set.
        rank
            A number for each place, which breaks ties among coincident points.

        Returns
        -------
        sparse array
            Ones for the links, with a row and a column per place.
        """
        i, j = self.pairs(places, places)
        return _binary(i[i != j], j[i != j], (len(places),) * 2)

    def joint(self, base: Sparse, old: Places, new: Places, rank: Array) -> Sparse:
        """Link the old places and all the new ones together.

        Parameters
        ----------
        base
            The links among the old places.
        old, new
            The places of the fit, and those that join them.
        rank
            A number for each old and then each new place, which breaks ties among coincident points.

        Returns
        -------
        sparse array
            Ones for the links, with the old places first.
        """
        across = _binary(*self.pairs(new, old), (len(new), len(old)))
        return sp.block_array([[base, across.T], [across, self.links(new, rank[len(old) :])]], format="csr")

    def additions(self, base: Sparse, old: Places, new: Places, rank: Array) -> Additions:
        """Link each new place as if it came alone.

        Parameters
        ----------
        base
            The links among the old places.
        old, new
            The places of the fit, and those that join them.
        rank
            A number for each old and then each new place, which breaks ties among coincident points.

        Returns
        -------
        Additions
            Each new place's links to and from the old ones.
        """
        across = _binary(*self.pairs(new, old), (len(new), len(old)))
        return Additions(base, across, across)

    def explains(self, links: Sparse, places: Places) -> bool:
        """Tell whether this rule would give some links.

        Parameters
        ----------
        links
            A sparse matrix, whose values do not matter.
        places
            The places that it links.

        Returns
        -------
        bool
            True if it would.
        """
        return same_matrix(pattern(links), self.links(places, np.arange(len(places))))


def require_room(rule: LinkRule, left: Places, right: Places, links_of: Callable[[Array], int], advice: str) -> None:
    """Refuse a rule that links too much. `links_of` counts the links of some positions in `left`."""
    if len(left) * len(right) < 1e6:
        return
    size = min(len(left), SAMPLED_PLACES)
    each = links_of(np.random.default_rng(0).choice(len(left), size, replace=False)) / size
    job = f"{rule!r} gives each of {count(len(left), 'unit')} about {each:,.0f} neighbours, which"
    require_memory(8.0 * each * len(left), job, advice)


def pairs_within(rule: LinkRule, distance: float, left: Places, right: Places) -> tuple[Array, Array]:
    """The pairs whose centroids lie within a straight distance of each other."""
    reach = distance * (1 + 1e-12) + right.resolution
    require_room(
        rule,
        left,
        right,
        lambda some: KDTree(left.coordinates[some]).count_neighbors(right.tree, reach),
        "Use a shorter distance (it is in the units of the CRS, or in metres for longitude and latitude), or "
        "weights.KNN(k).",
    )
    near = left.tree.sparse_distance_matrix(right.tree, reach, output_type="ndarray")
    return near["i"], near["j"]


@dataclass(frozen=True)
class DistanceBand(LinkRule):
    """Link places whose centroids lie within distance `d`.

    Parameters
    ----------
    d
        In the units of the CRS; for longitude and latitude, in metres.
    """

    d: float

    def __post_init__(self) -> None:
        if not isinstance(self.d, int | float | np.number) or not 0 < self.d < np.inf:
            raise InputError(f"DistanceBand(d={self.d!r}) is not a distance. Pass a positive number.")

    def pairs(self, left: Places, right: Places) -> tuple[Array, Array]:
        return pairs_within(self, self.d, left, right)


@dataclass(frozen=True)
class KNN(LinkRule):
    """Link each place to its `k` nearest, by centroid. These links run one way.

    Ties in distance go to the smaller coordinates, and among coincident points to the smaller
    label, so the order of the rows does not matter.

    Parameters
    ----------
    k
        The number of neighbours.
    """

    k: int

    def __post_init__(self) -> None:
        check_count("k", self.k)

    def pairs(self, left: Places, right: Places) -> tuple[Array, Array]:
        return self._pairs(left.coordinates, right.tree, np.arange(len(right)), None, right.resolution)

    def _pairs(self, at: Array, tree: KDTree, rank: Array, own: Array | None, resolution: float) -> tuple[Array, Array]:
        """The k nearest of the tree's points to each of `at`, leaving out the point `own`."""
        points = tree.data
        available = len(points) if own is None else len(points) - 1
        k = min(self.k, available)
        require_memory(9.0 * len(at) * k, f"{self!r} for {count(len(at), 'unit')}", "Choose a smaller k.")
        chosen = np.empty((len(at), k), np.int64)
        pending = np.arange(len(at))
        n_candidates = k + 2
        # A point whose k-th neighbour ties with its farthest candidate is searched again, with twice as many.
        while len(pending):
            n_candidates = min(n_candidates, len(points))
            require_memory(
                8.0 * len(pending) * n_candidates,
                f"Breaking ties among the neighbours of {count(len(pending), 'unit')}",
                "Very many rows share a place. Keep one row for each place, or pass ready-made weights as w=.",
            )
            candidates = tree.query(at[pending], list(range(1, n_candidates + 1)))[1]
            distance = _rounded_distance(at[pending, None], points[candidates], resolution)
            farthest = distance[:, -1].copy()
            if own is not None:
                distance[candidates == own[pending, None]] = np.inf
            best = np.lexsort((_order_among(candidates, points, rank, resolution), distance))[:, :k]
            chosen[pending] = np.take_along_axis(candidates, best, 1)
            tied = np.take_along_axis(distance, best, 1)[:, -1] >= farthest
            if n_candidates == len(points):
                break
            pending = pending[tied]
            n_candidates *= 2
        return np.repeat(np.arange(len(at)), k), chosen.ravel()

    def links(self, places: Places, rank: Array) -> Sparse:
        n = len(places)
        if self.k >= n:
            raise InputError(f"{self!r} needs more than {count(n, 'unit')}. Choose a smaller k.")
        return _binary(*self._pairs(places.coordinates, places.tree, rank, np.arange(n), places.resolution), (n, n))

    def joint(self, base: Sparse, old: Places, new: Places, rank: Array) -> Sparse:
        n = len(old)
        points = np.vstack([old.coordinates, new.coordinates])
        size = len(points)
        resolution = old.resolution
        # Each old place keeps the k nearest among its present neighbours and its nearest new places.
        unit, rival = self._pairs(points[:n], new.tree, rank[n:], None, resolution)
        i = np.r_[entry_rows(base), unit]
        j = np.r_[base.indices, rival + n]
        distance = _rounded_distance(points[i], points[j], resolution)
        ranked = np.lexsort((_tie_order(points, rank, resolution)[j], distance, i))
        rank_in_row = np.arange(len(ranked)) - np.searchsorted(i[ranked], i[ranked])
        kept = ranked[rank_in_row < self.k]
        rows, columns = self._pairs(points[n:], KDTree(points), rank, np.arange(n, size), resolution)
        return _binary(np.r_[i[kept], rows + n], np.r_[j[kept], columns], (size, size))

    def _within_reach(self, old: Places, new: Places) -> tuple[Array, Array]:
        """The pairs of an old place and a new one that may be as near to it as its farthest neighbour."""
        reach = old.reach(self.k) * (1 + 1e-8) + 3 * old.resolution
        if len(new) <= FEW_PLACES:
            rival, unit = np.nonzero(cdist(new.coordinates, old.coordinates, "sqeuclidean") <= reach**2)
            return unit, rival
        near = new.tree.query_ball_point(old.coordinates, reach)
        return np.repeat(np.arange(len(old)), [len(rivals) for rivals in near]), np.concatenate(near).astype(int)

    def additions(self, base: Sparse, old: Places, new: Places, rank: Array) -> Additions:
        n = len(old)
        points = old.coordinates
        resolution = old.resolution
        unit, rival = self._within_reach(old, new)

        # Find the farthest neighbour of each old place that has a rival.
        contested = np.unique(unit)
        lengths = base.indptr[contested + 1] - base.indptr[contested]
        i = np.repeat(contested, lengths)
        j = base.indices[ranges(base.indptr[contested], lengths)]
        distance = _rounded_distance(points[i], points[j], resolution)
        last_links = np.lexsort((_order_among(j, points, rank[:n], resolution), distance, i))[np.cumsum(lengths) - 1]
        farthest = np.zeros(n, j.dtype)
        farthest[contested] = j[last_links]

        # A new place displaces that neighbour if it is nearer, or as near and wins the tie.
        holder = farthest[unit]
        to_rival = _rounded_distance(points[unit], new.coordinates[rival], resolution)
        to_holder = _rounded_distance(points[unit], points[holder], resolution)
        order = _tie_order(
            np.vstack([new.coordinates[rival], points[holder]]), rank[np.r_[n + rival, holder]], resolution
        )
        wins = (to_rival < to_holder) | ((to_rival == to_holder) & (order[: len(unit)] < order[len(unit) :]))

        shape = (len(new), n)
        outgoing = _binary(*self._pairs(new.coordinates, old.tree, rank[:n], None, resolution), shape)
        return Additions(base, outgoing, _binary(rival[wins], unit[wins], shape), farthest)

    def explains(self, links: Sparse, places: Places) -> bool:
        # Another program may have broken ties in another way.
        points = places.coordinates
        reach = places.reach(self.k)
        rows = entry_rows(links)
        lengths = np.linalg.norm(points[rows] - points[links.indices], axis=1)
        near_enough = lengths <= reach[rows] * (1 + 1e-9) + places.resolution
        return bool((np.diff(links.indptr) == self.k).all() and near_enough.all())


def _rounded_distance(a: Array, b: Array, resolution: float) -> Array:
    """A measure that increases with distance, and is equal for distances that differ only by rounding."""
    distance = _in_steps(np.linalg.norm(a - b, axis=-1), resolution)
    return np.round(np.log(np.maximum(distance, 1e-300)), 9)


def _tie_order(points: Array, rank: Array, resolution: float) -> Array:
    """Each point's place in the order that breaks ties: by its coordinates, and then by its rank."""
    return np.argsort(np.lexsort((rank, *_in_steps(points, resolution).T[::-1])))


def _order_among(chosen: Array, points: Array, rank: Array, resolution: float) -> Array:
    """Numbers for the `chosen` points that are in the order of `_tie_order`, without sorting all if they are few."""
    if chosen.size >= len(points):
        return _tie_order(points, rank, resolution)[chosen]
    flat = chosen.ravel()
    return _tie_order(points[flat], rank[flat], resolution).reshape(chosen.shape)


def _in_steps(values: Array, resolution: float) -> Array:
    """Round to multiples of `resolution`, unless that is 0."""
    return np.round(values / resolution) * resolution if resolution else values
