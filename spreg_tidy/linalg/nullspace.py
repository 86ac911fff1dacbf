"""A sparse basis for the null space of a sparse matrix."""

import heapq
from collections import defaultdict
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from .._typing import Sparse

_ZERO = 1e-10  # relative to a row's largest entry


def null_space(c: Sparse) -> Sparse:
    """N with c N = 0 and full column rank; dependent rows of `c` do no harm.

    Gaussian elimination takes the rarest column first, so a row that has a column to itself
    causes no fill. scipy's `null_space` needs a dense matrix, and gives one.
    """
    pivots = _eliminate(c)
    n = c.shape[1]
    free = np.setdiff1d(np.arange(n), list(pivots))
    solved: dict[int, dict[int, float]] = {}  # each pivot column's variable as a combination of the free ones
    for column in reversed(pivots):
        combined: dict[int, float] = defaultdict(float)
        solved[column] = combined
        for other, ratio in pivots[column].items():
            for source, weight in solved.get(other, {other: 1.0}).items():
                combined[source] -= ratio * weight
    rows = [column for column, row in solved.items() for _ in row]
    sources = [source for row in solved.values() for source in row]
    values = [value for row in solved.values() for value in row.values()]
    place = (np.r_[free, rows].astype(int), np.searchsorted(free, np.r_[free, sources]))
    return sp.csr_array((np.r_[np.ones(len(free)), values], place), shape=(n, len(free)))


def _scaled_rows(c: Sparse) -> list[dict[int, float]]:
    """Each row's non-zero entries by column, divided by the largest in size."""
    rows = []
    for start, stop in pairwise(c.indptr):
        values = c.data[start:stop]
        values = values / (np.abs(values).max(initial=0.0) or 1.0)
        entries = zip(c.indices[start:stop].tolist(), values.tolist(), strict=True)
        rows.append({column: value for column, value in entries if value})
    return rows


def _eliminate(c: Sparse) -> dict[int, dict[int, float]]:
    """Pivot columns in order, each with the rest of its row divided by the pivot."""
    rows = _scaled_rows(c)
    holders: dict[int, set[int]] = defaultdict(set)  # for each column, the rows that have an entry in it
    for r, row in enumerate(rows):
        for j in row:
            holders[j].add(r)
    queue = [(len(held), j) for j, held in holders.items()]
    heapq.heapify(queue)
    pivots: dict[int, dict[int, float]] = {}
    while queue:
        size, column = heapq.heappop(queue)
        if size != len(holders[column]) or not size:
            continue
        r = max(holders[column], key=lambda r: abs(rows[r][column]))
        row = rows[r]
        largest = max(row, key=lambda j: abs(row[j]))
        if abs(row[column]) < 0.01 * abs(row[largest]):  # a tiny pivot would lose digits
            column = largest
        for j in row:
            holders[j].discard(r)
        pivot = row.pop(column)
        pivots[column] = {j: v / pivot for j, v in row.items()}
        for other in holders.pop(column):
            factor = rows[other].pop(column)
            for j, ratio in pivots[column].items():
                value = rows[other].pop(j, 0.0) - factor * ratio
                holders[j].discard(other)
                if abs(value) > _ZERO:
                    rows[other][j] = value
                    holders[j].add(other)
        for j in row:
            heapq.heappush(queue, (len(holders[j]), j))
    return pivots
