"""An order of points, and each one's nearest neighbours among those before it."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from .._typing import Array
from ..memory import require_memory
from ..progress import track
from .threads import in_chunks


@dataclass(frozen=True)
class Ordering:
    """Points in an order, with a row for each that lists the earlier points on which it is conditioned.

    Attributes
    ----------
    points
        The point of each row. Nearby points have adjacent rows, which keeps their data in cache.
    neighbours
        The points on which each row is conditioned, nearest first, with −1 where there are too few.
    sequence
        The rows, in an order in which each comes after its neighbours.
    """

    points: Array
    neighbours: Array
    sequence: Array

    def take(self, rows: Array) -> "Ordering":
        """Some of the rows, which must be given in sequence."""
        return Ordering(self.points[rows], self.neighbours[rows], np.arange(len(rows)))


def _per_node(values: Array, combine: np.ufunc, empty: float) -> Array:
    """Reduce the values by `combine` over the points of each node of the tree. A node with none gets `empty`."""
    from ._tree import LEAF

    by_leaf = combine.reduceat(values, np.arange(0, len(values), LEAF))
    leaves = 1 << (len(by_leaf) - 1).bit_length()
    out = np.full((2 * leaves, *values.shape[1:]), empty, values.dtype)
    out[leaves : leaves + len(by_leaf)] = by_leaf
    while leaves > 1:
        out[leaves // 2 : leaves] = combine(out[leaves : 2 * leaves : 2], out[leaves + 1 : 2 * leaves : 2])
        leaves //= 2
    return out


def _sorted_for_tree(points: Array) -> Array:
    """Split along the longest side where the tree splits. The result does not depend on the input's order."""
    from ._tree import LEAF

    by_axis = np.ascontiguousarray(points.T)
    order = np.lexsort(by_axis)
    todo = [(0, len(points), LEAF << ((len(points) - 1) // LEAF).bit_length())]
    while todo:
        start, stop, span = todo.pop()
        if span <= 4 * LEAF:
            continue
        half = span // 2
        if stop - start > half:
            rows = order[start:stop]
            here = by_axis.take(rows, axis=1)
            longest_side = np.ptp(here, axis=1).argmax()
            order[start:stop] = rows[np.argpartition(here[longest_side], half)]
            todo += [(start, start + half, half), (start + half, stop, half)]
        else:
            todo.append((start, stop, half))
    return order


def _maxmin_order(points: Array, given: Array, low: Array, high: Array) -> Array:
    """The points that `given` does not mark, each the farthest from the given ones and from those before it."""
    from ._tree import maxmin

    queries = np.flatnonzero(~given)
    gap = np.full(len(points), -1.0)
    if given.any():
        gap[queries] = KDTree(points[given]).query(points[queries], workers=-1)[0] ** 2
    else:  # start in the middle
        gap[:] = 1e300
        gap[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()] = np.inf
    top = _per_node(gap, np.maximum, -1.0)
    order = np.empty_like(queries)
    for start in track(range(0, len(order), 50_000), "Ordering"):
        maxmin(points, low, high, gap, top, order[start : start + 50_000])
    return order


def order_points(
    points: Array, level: Array | None, given: Array, m: int, how: str, rng: np.random.Generator
) -> Ordering:
    """Order the points that `given` does not mark after all that it does, and find up to m neighbours for each.

    `how` is `"maxmin"`, `"random"`, or `"alone"` for rows that are conditioned on given points only. No point
    has a neighbour of another `level`.
    """
    from . import _tree

    rows = int((~given).sum())
    each = min(m, len(points))
    require_memory(
        2.0 * rows * each + 8 * each**2,
        f"Conditioning each of {rows:,} sites on {each:,} others",
        "Pass Vecchia fewer neighbors= or prediction_neighbors=.",
    )
    max_squared_distance = np.inf
    if level is not None:  # one more axis puts the levels out of each other's range
        apart = 4 * np.linalg.norm(np.ptp(points, axis=0)) + 1
        points = np.column_stack([points, level * apart])
        max_squared_distance = (apart / 2) ** 2
    spatial = _sorted_for_tree(points)
    points = np.ascontiguousarray(points[spatial])
    given = given[spatial]
    low = _per_node(points, np.minimum, np.inf)
    high = _per_node(points, np.maximum, -np.inf)
    queries = np.flatnonzero(~given)
    if how == "maxmin":
        order = _maxmin_order(points, given, low, high)
    elif how == "random":
        order = rng.permutation(queries)
    else:
        order = queries
    rank = np.zeros(len(points), np.int64)
    rank[order] = 1 if how == "alone" else 1 + np.arange(len(order))
    first = _per_node(rank, np.minimum, len(points) + 1)
    neighbours = np.empty((len(queries), max(min(m, len(points) - 1), 1)), np.int32)

    def search(start: int, stop: int) -> None:
        chunk = neighbours[start:stop]
        _tree.earlier_neighbours(points, low, high, rank, first, queries[start:stop], max_squared_distance, chunk)
        chunk[:] = np.where(chunk < 0, -1, spatial[chunk])

    in_chunks(search, len(queries), "Finding neighbours")
    return Ordering(points=spatial[queries], neighbours=neighbours, sequence=np.searchsorted(queries, order))
