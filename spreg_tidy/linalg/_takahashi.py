"""Numba kernels for the selected inverse. Imported on first use, since numba is slow to load."""

import numpy as np

from .._typing import Array
from .compiled import compiled

_WIDTH = 64  # the widest block of columns handled at once


@compiled()
def _block_starts(indptr: Array, indices: Array) -> Array:
    """For each column, the first column of its supernode (a run of columns with one pattern)."""
    n = len(indptr) - 1
    start = np.empty(n, np.int64)
    start[0] = 0
    for j in range(1, n):
        before = indptr[j] - indptr[j - 1]
        nested = before == indptr[j + 1] - indptr[j] + 1 and indices[indptr[j - 1] + 1] == j
        start[j] = start[j - 1] if nested and j - start[j - 1] < _WIDTH else j
    return start


@compiled()
def _gather(rows: Array, start: Array, indptr: Array, indices: Array, data: Array) -> Array:
    """The dense block of the finished inverse on `rows`."""
    r = len(rows)
    block = np.empty((r, r))
    place = np.empty(r, np.int64)
    first = -1
    for a in range(r):
        j = rows[a]
        if start[j] != first:  # the columns of a supernode share their row positions
            first = start[j]
            p = indptr[first]
            for b in range(a, r):
                while indices[p] != rows[b]:
                    p += 1
                place[b] = p - indptr[first]
        base = indptr[j] - (j - first)
        for b in range(a, r):
            element = data[base + place[b]]
            block[a, b] = element
            block[b, a] = element
    return block


@compiled()
def invert(indptr: Array, indices: Array, data: Array) -> None:
    """Overwrite L with (LL')⁻¹ on the pattern of L, by Takahashi's recurrence on supernodes."""
    start = _block_starts(indptr, indices)
    stop = len(indptr) - 1
    while stop > 0:
        first = start[stop - 1]
        w = stop - first
        rows = indices[indptr[first] + w : indptr[first + 1]]
        r = len(rows)
        top = np.zeros((w, w))  # the inverse of the diagonal block, transposed
        side = np.empty((w, r))  # the block below it, transposed
        for c in range(w):
            top[c, c] = 1.0
            for k in range(c, w):
                p = indptr[first + k]
                top[c, k] /= data[p]
                for i in range(k + 1, w):
                    top[c, i] -= data[p + i - k] * top[c, k]
            for i in range(r):
                side[c, i] = data[indptr[first + c] + w - c + i]
        square = np.dot(top, top.T)
        if r:
            u = np.dot(top, side)
            side = np.dot(u, _gather(rows, start, indptr, indices, data))
            extra = np.dot(side, u.T)
            for c in range(w):
                for i in range(c, w):
                    square[c, i] += extra[c, i]
        for c in range(w):
            p = indptr[first + c]
            for i in range(c, w):
                data[p + i - c] = square[c, i]
            for i in range(r):
                data[p + w - c + i] = -side[c, i]
        stop = first


@compiled()
def look_up(indptr: Array, indices: Array, data: Array, i: Array, j: Array) -> Array:
    """Elements (i, j) of a symmetric matrix stored as its lower triangle; NaN off the pattern."""
    out = np.empty(len(i))
    for k in range(len(i)):
        row = max(i[k], j[k])
        column = min(i[k], j[k])
        low = indptr[column]
        high = indptr[column + 1] - 1
        while low < high:
            middle = (low + high) // 2
            if indices[middle] < row:
                low = middle + 1
            else:
                high = middle
        out[k] = data[low] if indices[low] == row else np.nan
    return out
