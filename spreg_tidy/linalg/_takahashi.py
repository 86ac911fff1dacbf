"""Numba kernels for the selected inverse. Imported on first use, since numba is slow to load."""

import numpy as np

from .._typing import Array
from .compiled import FAST_ARITHMETIC, compiled
from .supernodes import Supernodes

_WIDTH = 32  # of the blocks in which a triangle is inverted, or mirrored


@compiled(inline="always")
def column_of(factor: Supernodes, column: int) -> tuple[int, int, int]:
    """Where a column's rows begin, at its diagonal, and where they end; and what takes those places to its values'."""
    node = factor.owner[column]
    within = column - factor.columns[node]
    start = factor.row_starts[node]
    stop = factor.row_starts[node + 1]
    return start + within, stop, factor.value_starts[node] + within * (stop - start) - start


@compiled()
def gather(inverse: Supernodes, rows: Array) -> Array:
    """The dense block of the inverse on `rows`, which must all be rows of one column."""
    size = len(rows)
    block = np.empty((size, size))
    places = np.empty(size, np.int64)
    node = -1
    for a in range(size):
        place, _, shift = column_of(inverse, rows[a])
        if inverse.owner[rows[a]] != node:  # the columns of a supernode share their rows
            node = inverse.owner[rows[a]]
            for b in range(a, size):
                while inverse.rows[place] != rows[b]:
                    place += 1
                places[b] = place
        for b in range(np.uint64(a), np.uint64(size)):
            block[np.uint64(a), b] = inverse.values[np.uint64(shift + places[b])]
    for start in range(0, size, _WIDTH):
        for b in range(start + 1, size):
            for a in range(start, min(start + _WIDTH, b)):
                block[b, a] = block[a, b]
    return block


@compiled(fastmath=FAST_ARITHMETIC)
def _upper_inverse(upper: Array) -> Array:
    """The inverse of the upper triangle in the leading square of `upper`."""
    size = len(upper)
    inverse = np.zeros((size, size))
    for start in range(0, size, _WIDTH):
        stop = min(start + _WIDTH, size)
        for row in range(start, stop):
            inverse[row, row] = 1.0
            for k in range(row, stop):
                inverse[row, k] /= upper[k, k]
                for column in range(k + 1, stop):
                    inverse[row, column] -= upper[k, column] * inverse[row, k]
        if start:
            above = np.dot(upper[:start, start:stop].copy(), inverse[start:stop, start:stop].copy())
            for first in range(0, start, 8 * _WIDTH):  # in strips, which leave out most of the triangle's zeros
                last = min(first + 8 * _WIDTH, start)
                strip = np.dot(inverse[first:last, first:start].copy(), above[first:])
                for row in range(first, last):
                    for column in range(start, stop):
                        inverse[row, column] = -strip[row - first, column - start]
    return inverse


@compiled()
def invert(factor: Supernodes) -> None:
    """Overwrite L with (LL')⁻¹ on the pattern of L, by Takahashi's recurrence on supernodes."""
    for node in range(len(factor.columns) - 2, -1, -1):
        width = factor.columns[node + 1] - factor.columns[node]
        rows = factor.rows[factor.row_starts[node] + width : factor.row_starts[node + 1]]
        entries = factor.values[factor.value_starts[node] : factor.value_starts[node + 1]]
        transposed = entries.reshape(width, width + len(rows))
        top = _upper_inverse(transposed)
        square = np.dot(top, top.T)
        if len(rows):
            slopes = np.dot(top, transposed[:, width:].copy())
            side = np.dot(slopes, gather(factor, rows))
            through_rows = np.dot(side, slopes.T)
            for column in range(width):
                for row in range(column, width):
                    square[column, row] += through_rows[column, row]
                for row in range(len(rows)):
                    transposed[column, width + row] = -side[column, row]
        for column in range(width):
            for row in range(column, width):
                transposed[column, row] = square[column, row]


@compiled(inline="always")
def _element(inverse: Supernodes, i: int, j: int) -> float:
    """It is NaN off the pattern."""
    row = max(i, j)
    low, stop, shift = column_of(inverse, min(i, j))
    size = stop - low
    while size > 1:  # this form of bisection has no branch to mispredict
        half = size // 2
        low += half * (inverse.rows[np.uint64(low + half)] <= row)
        size -= half
    return inverse.values[shift + low] if inverse.rows[low] == row else np.nan


@compiled()
def look_up(inverse: Supernodes, i: Array, j: Array) -> Array:
    """Elements (i, j) of the inverse."""
    out = np.empty(len(i))
    for k in range(len(i)):
        out[k] = _element(inverse, i[k], j[k])
    return out


@compiled()
def products_on_pattern(inverse: Supernodes, starts: Array, positions: Array, weights: Array, out: Array) -> None:
    """Add each row of a CSR matrix times the inverse to `out`, at that row's own entries."""
    for row in range(len(starts) - 1):
        for first in range(starts[row], starts[row + 1]):
            out[first] += weights[first] * _element(inverse, positions[first], positions[first])
            for second in range(starts[row], first):
                element = _element(inverse, positions[first], positions[second])
                out[first] += weights[second] * element
                out[second] += weights[first] * element


@compiled()
def blocks(inverse: Supernodes, starts: Array, positions: Array) -> Array:
    """The whole block on each run of positions, row by row. Every pair within a run must be on the pattern."""
    out = np.empty(((starts[1:] - starts[:-1]) ** 2).sum())
    filled = 0
    for run in range(len(starts) - 1):
        members = positions[starts[run] : starts[run + 1]]
        order = np.argsort(members)
        block = gather(inverse, members[order])
        for a in range(len(order)):
            for b in range(len(order)):
                out[filled + order[a] * len(order) + order[b]] = block[a, b]
        filled += block.size
    return out
