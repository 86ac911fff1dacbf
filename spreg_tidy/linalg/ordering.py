"""An order of points, and each one's nearest neighbours among those before it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._typing import Array
from ..memory import require_memory
from ..progress import track
from .threads import in_chunks


@dataclass(frozen=True)
class Ordering:
    """Rows that each lean on earlier points.

    Attributes
    ----------
    points
        The point of each row. Nearby points have adjacent rows, which keeps their data in cache.
    neighbours
        For each row, nearest first, with −1 where there are too few.
    sequence
        The rows, in an order in which each comes after those it leans on.
    """

    points: Array
    neighbours: Array
    sequence: Array


def _per_node(values: Array, combine: Any, empty: float) -> Array:
    """`combine` over the points of each node of the tree."""
    from ._tree import LEAF

    found = combine.reduceat(values, np.arange(0, len(values), LEAF))
    leaves = 1 << (len(found) - 1).bit_length()
    out = np.full((2 * leaves, *values.shape[1:]), empty, values.dtype)
    out[leaves : leaves + len(found)] = found
    while leaves > 1:
        out[leaves // 2 : leaves] = combine(out[leaves : 2 * leaves : 2], out[leaves + 1 : 2 * leaves : 2])
        leaves //= 2
    return out


def _sorted_for_tree(points: Array) -> Array:
    """Split along the longest side where the tree splits. The result does not depend on the input's order."""
    from ._tree import LEAF

    order = np.lexsort(points.T)
    todo = [(0, len(points), LEAF << ((len(points) - 1) // LEAF).bit_length())]
    while todo:
        start, stop, span = todo.pop()
        if span > 4 * LEAF and stop - start > span // 2:
            here = points[order[start:stop]]
            order[start:stop] = order[start:stop][np.argpartition(here[:, np.ptp(here, axis=0).argmax()], span // 2)]
            todo += [(start, start + span // 2, span // 2), (start + span // 2, stop, span // 2)]
        elif span > 4 * LEAF:
            todo.append((start, stop, span // 2))
    return order


def order_points(
    points: Array, level: Array | None, given: Array, m: int, how: str, rng: np.random.Generator
) -> Ordering:
    """Rows for the points that `given` does not mark, which come after all that it does.

    `how` is `"maxmin"`, `"random"`, or `"alone"` for rows that lean on given points only. No point
    leans on one of another `level`.
    """
    from . import _tree

    rows = int((~given).sum())
    each = min(m, len(points))
    require_memory(
        2.0 * rows * each + each**2,
        f"Conditioning each of {rows:,} sites on {each:,} others",
        "Pass Vecchia fewer neighbors= or prediction_neighbors=.",
    )
    reach = np.inf
    if level is not None:
        apart = 4 * np.linalg.norm(np.ptp(points, axis=0)) + 1
        points, reach = np.column_stack([points, level * apart]), (apart / 2) ** 2
    spatial = _sorted_for_tree(points)
    points, given = np.ascontiguousarray(points[spatial]), given[spatial]
    low, high = _per_node(points, np.minimum, np.inf), _per_node(points, np.maximum, -np.inf)
    queries = np.flatnonzero(~given)
    order = rng.permutation(queries) if how == "random" else queries.copy()
    if how == "maxmin":
        gap = np.full(len(points), -1.0)
        if given.any():
            gap[queries] = KDTree(points[given]).query(points[queries], workers=-1)[0] ** 2
        else:  # start in the middle
            gap[:] = 1e300
            gap[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()] = np.inf
        top = _per_node(gap, np.maximum, -1.0)
        for start in track(range(0, len(order), 50_000), "Ordering"):
            _tree.maxmin(points, low, high, gap, top, order[start : start + 50_000])
    rank = np.zeros(len(points), np.int64)
    rank[order] = 1 if how == "alone" else 1 + np.arange(len(order))
    first = _per_node(rank, np.minimum, len(points) + 1)
    neighbours = np.empty((len(queries), max(min(m, len(points) - 1), 1)), np.int32)

    def search(start: int, stop: int) -> None:
        found = neighbours[start:stop]
        _tree.earlier_neighbours(points, low, high, rank, first, queries[start:stop], reach, found)
        found[:] = np.where(found < 0, -1, spatial[found])

    in_chunks(search, len(queries), "Finding neighbours")
    return Ordering(spatial[queries], neighbours, np.searchsorted(queries, order))
