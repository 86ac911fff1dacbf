"""Numba kernels for the Vecchia approximation. Each row is one small dense problem.

A correlation function arrives as a `LogTable`, so that any function works without compiling it.
"""

import numpy as np

from .._typing import Array
from ..linalg.compiled import compiled

FAST = {"reassoc", "contract", "arcp", "nsz"}
DE, NUGGET, LOG_LENGTH, EXTRA, ROTATE, SCALE = range(6)


@compiled(fastmath=FAST, inline="always")
def _cubic(table: Array, k: int, s: float) -> float:
    """The table's value at the fraction s of its k-th interval."""
    return table[k, 0] + s * (table[k, 1] + s * (table[k, 2] + s * table[k, 3]))


@compiled(fastmath=FAST)
def _factor(
    i: int,
    neighbours: Array,
    xy: Array,
    diagonal: Array,
    de: float,
    table: Array,
    grid: Array,
    members: Array,
    a: Array,
    at: Array,
) -> int:
    """The Cholesky factor of the neighbours and then point i, in `a`; their count, or 0 if it fails.

    `at` keeps each pair's place in the table, or −1 for a pair at one site.
    """
    m = 0
    while m < len(neighbours) and neighbours[m] >= 0:
        members[m] = neighbours[m]
        m += 1
    members[m] = i
    for r in range(m + 1):
        for c in range(r):
            t2 = 0.0
            for axis in range(xy.shape[1]):
                t2 += (xy[members[r], axis] - xy[members[c], axis]) ** 2
            if t2 == 0.0:
                a[r, c], at[r, c] = de, -1.0
                continue
            u = at[r, c] = min(max((0.5 * np.log(t2) - grid[0]) * grid[1], 0.0), len(table) - 1.0)
            k = int(u)
            u -= k
            a[r, c] = de * _cubic(table, k, u)
        a[r, r] = de + diagonal[members[r]]
    for c in range(m + 1):
        for r in range(c, m + 1):
            total = 0.0
            for k in range(c):
                total += a[r, k] * a[c, k]
            if r > c:
                a[r, c] = (a[r, c] - total) / a[c, c]
            elif a[c, c] > total:
                a[c, c] = np.sqrt(a[c, c] - total)
            else:
                return 0
    return m + 1


@compiled(fastmath=FAST)
def _backward(a: Array, size: int, v: Array) -> None:
    for r in range(size - 1, -1, -1):
        v[r] /= a[r, r]
        for c in range(r):
            v[c] -= a[r, c] * v[r]


@compiled(fastmath=FAST)
def conditionals(
    points: Array,
    neighbours: Array,
    xy: Array,
    diagonal: Array,
    de: float,
    table: Array,
    grid: Array,
    weights: Array,
    variance: Array,
) -> None:
    """Each row's regression on its neighbours, and the variance that is left; NaN where that fails."""
    width = neighbours.shape[1] + 1
    members, a, at, u = np.empty(width, np.int64), np.empty((width, width)), np.empty((width, width)), np.empty(width)
    for row in range(len(points)):
        size = _factor(points[row], neighbours[row], xy, diagonal, de, table, grid, members, a, at)
        variance[row] = a[size - 1, size - 1] ** 2 if size else np.nan
        for k in range(size - 1):
            u[k] = a[size - 1, k]
        _backward(a, size - 1, u)
        for k in range(size - 1):
            weights[row, k] = u[k]


@compiled(fastmath=FAST)
def scores(
    points: Array,
    neighbours: Array,
    xy: Array,
    diagonal: Array,
    de: float,
    table: Array,
    grid: Array,
    by_extra: Array,
    scale: float,
    which: Array,
    columns: Array,
    logdet: Array,
    gram: Array,
    information: Array,
) -> None:
    """Add these rows' share of log |Σ| and of columns' Σ⁻¹ columns, with their derivatives in the parameters
    `which` behind them, and of the Fisher information (Guinness 2021, Statistics and Computing 31, 25).
    """
    width, q = neighbours.shape[1] + 1, columns.shape[1]
    members, a, at, u = np.empty(width, np.int64), np.empty((width, width)), np.empty((width, width)), np.empty(width)
    moved, z, gz, change = np.empty((6, width)), np.empty(q), np.empty(q), np.zeros(6)
    shaped = False
    for name in which:
        shaped = shaped or name >= EXTRA
    for row in range(len(points)):
        size = _factor(points[row], neighbours[row], xy, diagonal, de, table, grid, members, a, at)
        if not size:
            logdet[0] = np.nan
            return
        last = size - 1
        for r in range(size):
            u[r] = r == last
        _backward(a, size, u)  # the last row of the factor's inverse
        logdet[0] += 2 * np.log(a[last, last])
        for j in range(q):
            z[j] = 0.0
            for r in range(size):
                z[j] += u[r] * columns[members[r], j]
            for k in range(j + 1):
                gram[0, j, k] += z[j] * z[k]
        if not len(which):
            continue

        for r in range(size):  # each derivative of the covariance, times u
            for name in range(6):
                moved[name, r] = u[r] if name <= NUGGET else 0.0
            for c in range(r):
                value, slope = 1.0, 0.0
                if at[r, c] >= 0:
                    k = int(at[r, c])
                    s = at[r, c] - k
                    value = _cubic(table, k, s)
                    slope = de * grid[1] * (table[k, 1] + s * (2 * table[k, 2] + 3 * s * table[k, 3]))
                    if shaped:
                        t2 = 0.0
                        for axis in range(xy.shape[1]):
                            t2 += (xy[members[r], axis] - xy[members[c], axis]) ** 2
                        along, across = xy[members[r], 0] - xy[members[c], 0], 0.0
                        if xy.shape[1] > 1:
                            across = xy[members[r], 1] - xy[members[c], 1]
                        change[EXTRA] = de * _cubic(by_extra, k, s)
                        change[ROTATE] = slope * along * across * (scale - 1 / scale) / t2
                        change[SCALE] = -slope * across * across / (scale * t2)
                        for name in range(EXTRA, 6):
                            moved[name, r] += change[name] * u[c]
                            moved[name, c] += change[name] * u[r]
                moved[DE, r] += value * u[c]
                moved[DE, c] += value * u[r]
                moved[LOG_LENGTH, r] -= slope * u[c]
                moved[LOG_LENGTH, c] -= slope * u[r]

        for n in range(len(which)):
            g = moved[which[n]]
            for r in range(size):
                total = 0.0
                for c in range(r):
                    total += a[r, c] * g[c]
                g[r] = (g[r] - total) / a[r, r]
            logdet[n + 1] += g[last]
            for other in range(n + 1):
                total = -0.5 * g[last] * moved[which[other], last]
                for r in range(size):
                    total += g[r] * moved[which[other], r]
                information[n, other] += total
        for n in range(len(which)):
            g = moved[which[n]]
            own = g[last]
            _backward(a, size, g)
            for j in range(q):
                gz[j] = 0.0
                for r in range(size):
                    gz[j] += g[r] * columns[members[r], j]
                for k in range(j + 1):
                    gram[n + 1, j, k] += own * z[j] * z[k] - z[j] * gz[k] - gz[j] * z[k]


@compiled(fastmath=FAST)
def propagate(points: Array, neighbours: Array, weights: Array, sequence: Array, v: Array, transpose: bool) -> None:
    """Replace v by (I − B)⁻¹v, or by (I − B)⁻ᵀv, where B holds the weights."""
    for turn in range(len(sequence)):
        row = sequence[len(sequence) - 1 - turn if transpose else turn]
        for k in range(neighbours.shape[1]):
            if neighbours[row, k] < 0:
                break
            to, source = (neighbours[row, k], points[row]) if transpose else (points[row], neighbours[row, k])
            for j in range(v.shape[1]):
                v[to, j] += weights[row, k] * v[source, j]


@compiled(fastmath=FAST)
def variances(
    rows: Array,
    turns: Array,
    weights: Array,
    variance: Array,
    turn_of: Array,
    sequence: Array,
    floor: float,
    out: Array,
) -> None:
    """The variance of rows given the data: each is a weighted sum of its ancestors' innovations.

    Ancestors are visited latest first, so a weight is complete when it is passed on. One below `floor` is
    not passed on. `turns` holds each neighbour's turn in the sequence, or −1 for a given point.
    """
    weight, heap = np.zeros(len(sequence)), np.empty(len(sequence), np.int64)
    for q in range(len(rows)):
        heap[0], size, total = turn_of[rows[q]], 1, 0.0
        weight[heap[0]] = 1.0
        while size:
            turn = heap[0]
            size -= 1
            hole, item = 0, heap[size]
            while 2 * hole + 1 < size:
                child = 2 * hole + 1 + (2 * hole + 2 < size and heap[2 * hole + 2] > heap[2 * hole + 1])
                if heap[child] <= item:
                    break
                heap[hole], hole = heap[child], child
            heap[hole] = item
            w, row, weight[turn] = weight[turn], sequence[turn], 0.0
            total += w * w * variance[row]
            if abs(w) <= floor:
                continue
            for k in range(turns.shape[1]):
                parent = turns[row, k]
                if parent < 0 or weights[row, k] == 0.0:
                    continue
                if weight[parent] == 0.0:
                    hole = size
                    size += 1
                    while hole and heap[(hole - 1) // 2] < parent:
                        heap[hole], hole = heap[(hole - 1) // 2], (hole - 1) // 2
                    heap[hole] = parent
                weight[parent] += w * weights[row, k]
                if weight[parent] == 0.0:  # zero means that it is not in the heap
                    weight[parent] = 1e-300
        out[q] = total
