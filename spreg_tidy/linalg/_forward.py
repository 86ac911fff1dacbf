"""A numba kernel for triangular solves whose right sides are sparse."""

import numpy as np

from .._typing import Array
from .compiled import FAST_ARITHMETIC, compiled


@compiled(fastmath=FAST_ARITHMETIC)
def squared_lengths(
    starts: Array, positions: Array, weights: Array, indptr: Array, indices: Array, data: Array
) -> Array:
    """‖L⁻¹a‖² for each row a of a CSR matrix. L is in CSC form, with each column's diagonal entry first.

    Only the columns that a reaches are visited, and for a compact region those are few.
    """
    n = len(indptr) - 1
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
            solved = rest[column] / data[indptr[column]]
            rest[column] = 0.0
            totals[row] += solved * solved
            for entry in range(np.uint64(indptr[column] + 1), np.uint64(indptr[column + 1])):
                rest[np.uint64(indices[entry])] -= solved * data[entry]
    return totals
