"""Compact groups of points."""

import numpy as np
from scipy.spatial import KDTree

from .._typing import Array


def clusters(points: Array, k: int, rng: np.random.Generator) -> Array:
    """k-means labels. A tree finds the nearest centres, which is faster than scipy's `kmeans2` for a thousand."""
    distinct = np.unique(points, axis=0)
    centres = distinct[rng.permutation(len(distinct))[:k]]
    labels = np.full(len(points), -1)
    for _ in range(25):
        previous = labels
        _, nearest = KDTree(centres).query(points)
        _, labels = np.unique(nearest, return_inverse=True)  # a centre with no points drops out
        if np.array_equal(labels, previous):
            break
        centres = np.column_stack([np.bincount(labels, axis) for axis in points.T]) / np.bincount(labels)[:, None]
    return labels


def halves(points: Array, size: int) -> list[Array]:
    """Blocks of at most `size` rows, by halving along the longest side again and again."""
    done = []
    todo = [np.lexsort(points.T)]
    while todo:
        rows = todo.pop()
        if len(rows) <= size:
            done.append(rows)
        else:
            along = points[rows, np.ptp(points[rows], axis=0).argmax()]
            todo += np.array_split(rows[np.argsort(along, kind="stable")], 2)
    return done
