"""Rules that make links from geometry, so that new units can be linked as the fit's were."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from .._typing import Array, Sparse
from ..errors import InputError, check_count, count
from ..linalg.additions import Additions
from ..linalg.sparse import entry_rows, pattern, same_matrix
from ..memory import require_memory
from .geometry import Places

SAMPLED_PLACES = 300  # the links of so many places tell about how many there are in all


def _binary(rows: Array, columns: Array, shape: tuple[int, int]) -> Sparse:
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

    def _settled(self, places: Places) -> "LinkRule":
        """This rule with its defaults worked out for the fit's places, so that later rows cannot change them."""
        return self

    def _require_room(self, left: Places, right: Places, links_of: Callable[[Array], int], advice: str) -> None:
        """Refuse a rule that links too much. `links_of` counts the links of some positions in `left`."""
        if len(left) * len(right) < 1e6:
            return
        size = min(len(left), SAMPLED_PLACES)
        each = links_of(np.random.default_rng(0).choice(len(left), size, replace=False)) / size
        job = f"{self!r} gives each of {count(len(left), 'unit')} about {each:,.0f} neighbours, which"
        require_memory(8.0 * each * len(left), job, advice)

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
        reach = self.d * (1 + 1e-12) + right.resolution
        tree = KDTree(right.coordinates)
        self._require_room(
            left,
            right,
            lambda some: KDTree(left.coordinates[some]).count_neighbors(tree, reach),
            "Use a shorter distance (d is in the units of the CRS, or in metres for longitude and latitude), or "
            "weights.KNN(k).",
        )
        near = KDTree(left.coordinates).sparse_distance_matrix(tree, reach, output_type="ndarray")
        return near["i"], near["j"]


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
        return self._pairs(left.coordinates, right.coordinates, np.arange(len(right)), None, right.resolution)

    def _pairs(
        self, at: Array, points: Array, rank: Array, own: Array | None, resolution: float
    ) -> tuple[Array, Array]:
        """The k nearest `points` to each of `at`, leaving out the point `own`."""
        tree, order = KDTree(points), _tie_order(points, rank, resolution)
        k = min(self.k, len(points) - (own is not None))
        require_memory(9.0 * len(at) * k, f"{self!r} for {count(len(at), 'unit')}", "Choose a smaller k.")
        chosen, todo, reach = np.empty((len(at), k), np.int64), np.arange(len(at)), k + 2
        while len(todo):
            reach = min(reach, len(points))
            require_memory(
                8.0 * len(todo) * reach,
                f"Breaking ties among the neighbours of {count(len(todo), 'unit')}",
                "Very many rows share a place. Keep one row for each place, or pass ready-made weights as w=.",
            )
            found = tree.query(at[todo], list(range(1, reach + 1)))[1]
            far = _rounded_distance(at[todo, None], points[found], resolution)
            last = far[:, -1].copy()
            if own is not None:
                far[found == own[todo, None]] = np.inf
            best = np.lexsort((order[found], far))[:, :k]
            chosen[todo] = np.take_along_axis(found, best, 1)
            tied = np.take_along_axis(far, best, 1)[:, -1] >= last
            todo, reach = todo[tied & (reach < len(points))], 2 * reach
        return np.repeat(np.arange(len(at)), k), chosen.ravel()

    def links(self, places: Places, rank: Array) -> Sparse:
        n, points = len(places), places.coordinates
        if self.k >= n:
            raise InputError(f"{self!r} needs more than {count(n, 'unit')}. Choose a smaller k.")
        return _binary(*self._pairs(points, points, rank, np.arange(n), places.resolution), (n, n))

    def joint(self, base: Sparse, old: Places, new: Places, rank: Array) -> Sparse:
        n, points = len(old), old.join(new).coordinates
        size = len(points)
        resolution = old.resolution
        rivals = self._pairs(points[:n], points[n:], rank[n:], None, resolution)
        i, j = np.r_[entry_rows(base), rivals[0]], np.r_[base.indices, rivals[1] + n]
        far = _rounded_distance(points[i], points[j], resolution)
        by = np.lexsort((_tie_order(points, rank, resolution)[j], far, i))
        by = by[np.arange(len(by)) - np.searchsorted(i[by], i[by]) < self.k]
        rows, columns = self._pairs(points[n:], points, rank, np.arange(n, size), resolution)
        return _binary(np.r_[i[by], rows + n], np.r_[j[by], columns], (size, size))

    def additions(self, base: Sparse, old: Places, new: Places, rank: Array) -> Additions:
        n, points = len(old), old.join(new).coordinates
        resolution = old.resolution
        order = _tie_order(points, rank, resolution)
        shape = (len(new), n)
        i, j = entry_rows(base), base.indices
        far = _rounded_distance(points[i], points[j], resolution)
        last = np.lexsort((order[j], far, i))[base.indptr[1:] - 1]
        worst, reach = j[last], np.linalg.norm(points[:n] - points[j[last]], axis=1)
        near = KDTree(points[n:]).query_ball_point(points[:n], reach * (1 + 1e-8) + resolution)
        unit, rival = np.repeat(np.arange(n), [len(v) for v in near]), np.concatenate(near).astype(int)
        gap = _rounded_distance(points[unit], points[n + rival], resolution)
        bar = far[last][unit]
        wins = (gap < bar) | ((gap == bar) & (order[n + rival] < order[worst[unit]]))
        out = _binary(*self._pairs(points[n:], points[:n], rank[:n], None, resolution), shape)
        return Additions(base, out, _binary(rival[wins], unit[wins], shape), worst)

    def explains(self, links: Sparse, places: Places) -> bool:
        # Another program may have broken ties in another way.
        points = places.coordinates
        reach = KDTree(points).query(points, self.k + 1)[0][:, -1]
        rows = entry_rows(links)
        lengths = np.linalg.norm(points[rows] - points[links.indices], axis=1)
        near_enough = lengths <= reach[rows] * (1 + 1e-9) + places.resolution
        return bool((np.diff(links.indptr) == self.k).all() and near_enough.all())


def _rounded_distance(a: Array, b: Array, resolution: float) -> Array:
    """Increases with distance, and is equal for distances that differ only by rounding."""
    distance = _in_steps(np.linalg.norm(a - b, axis=-1), resolution)
    return np.round(np.log(np.maximum(distance, 1e-300)), 9)


def _tie_order(points: Array, rank: Array, resolution: float) -> Array:
    """Each point's place in the order that breaks ties: by its coordinates, and then by its rank."""
    return np.argsort(np.lexsort((rank, *_in_steps(points, resolution).T[::-1])))


def _in_steps(values: Array, resolution: float) -> Array:
    return np.round(values / resolution) * resolution if resolution else values
