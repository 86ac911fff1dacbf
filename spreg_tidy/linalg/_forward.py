"""Numba kernels for triangular solves whose right sides are sparse."""

import numpy as np

from .._typing import Array
from ._takahashi import column_of, gather
from .compiled import FAST_ARITHMETIC, compiled
from .supernodes import Supernodes


@compiled(fastmath=FAST_ARITHMETIC)
def squared_lengths(factor: Supernodes, starts: Array, positions: Array, weights: Array) -> Array:
    """‖L⁻¹a‖² for each row a of a CSR matrix.

    Only the columns that a reaches are visited, and for a compact region those are few.
    """
    n = len(factor.order)
    totals = np.zeros(len(starts) - 1)
    rest = np.zeros(n)
    for row in range(len(totals)):
        first = n
        for entry in range(starts[row], starts[row + 1]):
            rest[positions[entry]] += weights[entry]
            first = min(first, positions[entry])
        for column in range(first, n):
            if rest[column] == 0.0:
                continue
            start, stop, shift = column_of(factor, column)
            solved = rest[column] / factor.values[shift + start]
            rest[column] = 0.0
            totals[row] += solved * solved
            for place in range(start + 1, stop):
                rest[np.uint64(factor.rows[np.uint64(place)])] -= solved * factor.values[np.uint64(shift + place)]
    return totals


@compiled(fastmath=FAST_ARITHMETIC)
def inverse_block(factor: Supernodes, inverse: Supernodes, positions: Array) -> Array:
    """The block of A⁻¹ on some positions, from L and the selected inverse.

    It solves LX = E for those columns E of the identity, and adds up X'X. Once all that is left of E lies in the rows
    of one supernode, the selected inverse has the rest. For positions that are near each other this soon happens,
    however large A is.
    """
    size = len(positions)
    block = np.zeros((size, size))
    slot = np.zeros(len(factor.order), np.int32)  # the row of `rest` for each row that is not yet eliminated, or zero
    rest = np.zeros((4 * size + 256, size))
    for k in range(size):
        slot[positions[k]] = k + 1
        rest[k + 1, k] = 1.0
    used = size + 1
    pending = size
    column = positions.min()
    while pending:
        while not slot[column]:
            column += 1
        start, stop, shift = column_of(factor, column)
        rows = factor.rows[start:stop]
        while used + len(rows) > len(rest):
            rest = np.vstack((rest, np.zeros_like(rest)))
        for row in rows:
            if not slot[row]:
                slot[row] = used
                used += 1
                pending += 1
        if pending == len(rows):
            left = rest[slot[rows]]
            return block + np.dot(left.T, np.dot(gather(inverse, rows), left))

        width = factor.columns[factor.owner[column] + 1] - column
        height = factor.row_starts[factor.owner[column] + 1] - factor.row_starts[factor.owner[column]]
        solved = rest[slot[rows[:width]]]
        below = np.empty((width, len(rows) - width))
        for own in range(width):
            entries = factor.values[shift + start + own * height :]
            solved[own] /= entries[own]
            for later in range(own + 1, width):
                for k in range(size):
                    solved[later, k] -= entries[later] * solved[own, k]
            for later in range(width, len(rows)):
                below[own, later - width] = entries[later]
            slot[rows[own]] = 0
        pending -= width
        block += np.dot(solved.T, solved)
        if len(rows) > width:
            change = np.dot(below.T, solved)
            for later in range(len(change)):
                target = slot[rows[width + later]]
                for k in range(size):
                    rest[target, k] -= change[later, k]
    return block
