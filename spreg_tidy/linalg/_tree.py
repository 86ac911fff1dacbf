"""Numba kernels on a tree of boxes: max-min ordering, and nearest neighbours among earlier points.

The points come sorted so that nearby ones are adjacent. Leaf k holds `LEAF` consecutive points and
is node `leaves + k` of a complete binary tree whose root is node 1.
"""

import numpy as np

from .._typing import Array
from .compiled import compiled

LEAF = 16


@compiled(inline="always")
def _box_distance(low: Array, high: Array, node: int, points: Array, i: int) -> float:
    total = 0.0
    for axis in range(points.shape[1]):
        total += max(low[node, axis] - points[i, axis], points[i, axis] - high[node, axis], 0.0) ** 2
    return total


@compiled(inline="always")
def _distance(points: Array, i: int, j: int) -> float:
    total = 0.0
    for axis in range(points.shape[1]):
        total += (points[i, axis] - points[j, axis]) ** 2
    return total


@compiled()
def maxmin(points: Array, low: Array, high: Array, gap: Array, top: Array, order: Array) -> None:
    """Fill `order` with the next points, each the farthest from all chosen before it.

    `gap` holds each point's squared distance to the chosen ones, or −1 once it is chosen, and `top`
    the largest gap in each node.
    """
    n, leaves = len(points), len(top) // 2
    stack = np.empty(128, np.int64)
    for turn in range(len(order)):
        node = 1
        while node < leaves:
            node = 2 * node + (top[2 * node + 1] > top[2 * node])
        i = (node - leaves) * LEAF
        while gap[i] != top[node]:
            i += 1
        order[turn], gap[i] = i, -1.0
        stack[0], size = 1, 1
        while size:
            size -= 1
            at = stack[size]
            if at < 0:  # both children are done
                top[-at] = max(top[-2 * at], top[1 - 2 * at])
                continue
            ancestor = node
            while ancestor > at:
                ancestor >>= 1
            if ancestor != at and _box_distance(low, high, at, points, i) >= top[at]:
                continue
            if at < leaves:
                stack[size], stack[size + 1], stack[size + 2] = -at, 2 * at, 2 * at + 1
                size += 3
            else:
                top[at] = -1.0
                for j in range((at - leaves) * LEAF, min((at - leaves + 1) * LEAF, n)):
                    gap[j] = min(gap[j], _distance(points, i, j))
                    top[at] = max(top[at], gap[j])


@compiled()
def earlier_neighbours(
    points: Array, low: Array, high: Array, rank: Array, first: Array, queries: Array, reach: float, out: Array
) -> None:
    """For each query, the nearest points of lower rank within `reach` (squared); −1 where they run out.

    `first` is the lowest rank in each node.
    """
    n, leaves, m = len(points), len(first) // 2, out.shape[1]
    stack, far = np.empty(128, np.int64), np.empty(m)
    for q in range(len(queries)):
        i = queries[q]
        for k in range(m):
            far[k], out[q, k] = reach, -1
        stack[0], size = 1, 1
        while size:
            size -= 1
            at = stack[size]
            if first[at] >= rank[i] or _box_distance(low, high, at, points, i) >= far[m - 1]:
                continue
            if at < leaves:
                nearer = _box_distance(low, high, 2 * at + 1, points, i) < _box_distance(low, high, 2 * at, points, i)
                stack[size], stack[size + 1] = 2 * at + 1 - nearer, 2 * at + nearer
                size += 2
                continue
            for j in range((at - leaves) * LEAF, min((at - leaves + 1) * LEAF, n)):
                d = _distance(points, i, j)
                if rank[j] < rank[i] and d < far[m - 1]:
                    k = m - 1
                    while k and far[k - 1] > d:
                        far[k], out[q, k] = far[k - 1], out[q, k - 1]
                        k -= 1
                    far[k], out[q, k] = d, j
