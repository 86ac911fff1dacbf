"""Numba kernels on a tree of boxes: max-min ordering, and nearest neighbours among earlier points.

The points come sorted so that nearby ones are adjacent. Leaf k holds `LEAF` consecutive points and
is node `leaves + k` of a complete binary tree whose root is node 1. `low` and `high` hold the corners of each node's
box. All distances are squared.
"""

import numpy as np

from .._typing import Array
from .compiled import compiled

LEAF = 16


@compiled(inline="always")
def _box_distance(low: Array, high: Array, node: int, points: Array, i: int) -> float:
    """The distance from point i to the nearest part of a node's box."""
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
    n = len(points)
    leaves = len(top) // 2
    stack = np.empty(128, np.int64)
    for turn in range(len(order)):
        node = 1
        while node < leaves:
            node = 2 * node + 1 if top[2 * node + 1] > top[2 * node] else 2 * node
        i = (node - leaves) * LEAF
        while gap[i] != top[node]:
            i += 1
        order[turn] = i
        gap[i] = -1.0
        stack[0] = 1
        size = 1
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
                stack[size] = -at
                stack[size + 1] = 2 * at
                stack[size + 2] = 2 * at + 1
                size += 3
            else:
                top[at] = -1.0
                for j in range((at - leaves) * LEAF, min((at - leaves + 1) * LEAF, n)):
                    gap[j] = min(gap[j], _distance(points, i, j))
                    top[at] = max(top[at], gap[j])


@compiled()
def earlier_neighbours(
    points: Array, low: Array, high: Array, rank: Array, first: Array, queries: Array, max_distance: float, out: Array
) -> None:
    """Fill `out` with each query's nearest points of lower rank within `max_distance`, and −1 where they run out.

    `first` is the lowest rank in each node.
    """
    n = len(points)
    leaves = len(first) // 2
    m = out.shape[1]
    stack = np.empty(128, np.int64)
    distances = np.empty(m)  # to the nearest points so far, in ascending order
    for q in range(len(queries)):
        i = queries[q]
        for k in range(m):
            distances[k] = max_distance
            out[q, k] = -1
        stack[0] = 1
        size = 1
        while size:
            size -= 1
            at = stack[size]
            if first[at] >= rank[i] or _box_distance(low, high, at, points, i) >= distances[m - 1]:
                continue
            if at < leaves:
                nearer = 2 * at
                farther = 2 * at + 1
                if _box_distance(low, high, farther, points, i) < _box_distance(low, high, nearer, points, i):
                    nearer, farther = farther, nearer
                stack[size] = farther
                stack[size + 1] = nearer
                size += 2
                continue
            for j in range((at - leaves) * LEAF, min((at - leaves + 1) * LEAF, n)):
                distance = _distance(points, i, j) if rank[j] < rank[i] else np.inf
                if distance < distances[m - 1]:
                    k = m - 1
                    while k and distances[k - 1] > distance:
                        distances[k] = distances[k - 1]
                        out[q, k] = out[q, k - 1]
                        k -= 1
                    distances[k] = distance
                    out[q, k] = j
