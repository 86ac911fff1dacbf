"""Numba kernels for the Vecchia approximation, in which each row is one small dense problem.

Many such problems lie side by side along the last axis of each array, so that the innermost loops vectorise. A matrix
is its lower triangle, listed row by row along the first axis.
"""

import numpy as np

from .._typing import Array
from ..linalg.compiled import FAST_ARITHMETIC, compiled


@compiled(inline="always")
def _row_start(row: int) -> int:
    """Where a row of a lower triangle begins."""
    return row * (row + 1) // 2


@compiled(fastmath=FAST_ARITHMETIC, error_model="numpy")
def factorise(matrices: Array, diagonal: Array) -> bool:
    """Overwrite the matrices, plus `diagonal`, with their Cholesky factors, whose own diagonals are stored inverted.

    It returns False if one of them is not positive definite.
    """
    width, count = diagonal.shape
    rest = np.empty(count)
    for row in range(width):
        r = _row_start(row)
        for column in range(row + 1):
            c = _row_start(column)
            for k in range(count):
                rest[k] = matrices[r + column, k]
            whole_fours = column - column % 4
            for j in range(0, whole_fours, 4):  # four at a time spare most of the loads and stores of `rest`
                for k in range(count):
                    rest[k] -= (
                        matrices[r + j, k] * matrices[c + j, k]
                        + matrices[r + j + 1, k] * matrices[c + j + 1, k]
                        + matrices[r + j + 2, k] * matrices[c + j + 2, k]
                        + matrices[r + j + 3, k] * matrices[c + j + 3, k]
                    )
            for j in range(whole_fours, column):
                for k in range(count):
                    rest[k] -= matrices[r + j, k] * matrices[c + j, k]
            if column < row:
                for k in range(count):
                    rest[k] *= matrices[c + column, k]
                for k in range(count):
                    matrices[r + column, k] = rest[k]
        for k in range(count):
            pivot = rest[k] + diagonal[row, k]
            if not pivot > 0.0:
                return False
            matrices[r + row, k] = 1.0 / np.sqrt(pivot)
    return True


@compiled(fastmath=FAST_ARITHMETIC)
def solve_lower(factors: Array, vectors: Array) -> Array:
    """L⁻¹v for each factor L and its vector v."""
    width, count = vectors.shape
    solved = np.empty((width, count))
    rest = np.empty(count)
    for row in range(width):
        r = _row_start(row)
        for k in range(count):
            rest[k] = vectors[row, k]
        for column in range(row):
            for k in range(count):
                rest[k] -= factors[r + column, k] * solved[column, k]
        for k in range(count):
            solved[row, k] = rest[k] * factors[r + row, k]
    return solved


@compiled(fastmath=FAST_ARITHMETIC)
def solve_upper(factors: Array, vectors: Array) -> Array:
    """L⁻ᵀv for each factor L and its vector v."""
    width, count = vectors.shape
    solved = np.empty((width, count))
    rest = np.empty(count)
    for column in range(width - 1, -1, -1):
        for k in range(count):
            rest[k] = vectors[column, k]
        for row in range(column + 1, width):
            entry = _row_start(row) + column
            for k in range(count):
                rest[k] -= factors[entry, k] * solved[row, k]
        entry = _row_start(column) + column
        for k in range(count):
            solved[column, k] = rest[k] * factors[entry, k]
    return solved


@compiled(fastmath=FAST_ARITHMETIC)
def symmetric_product(matrices: Array, vectors: Array) -> Array:
    """Av for each symmetric matrix A and its vector v."""
    width, count = vectors.shape
    product = np.empty((width, count))
    total = np.empty(count)
    for row in range(width):
        r = _row_start(row)
        for k in range(count):
            total[k] = matrices[r + row, k] * vectors[row, k]
        for column in range(row):
            for k in range(count):
                total[k] += matrices[r + column, k] * vectors[column, k]
                product[column, k] += matrices[r + column, k] * vectors[row, k]
        for k in range(count):
            product[row, k] = total[k]
    return product


@compiled(fastmath=FAST_ARITHMETIC)
def weighted_sums(weights: Array, values: Array) -> Array:
    """For each of some columns, the sum over the members of weight times value. `values` is columns × members."""
    columns, width, count = values.shape
    sums = np.zeros((columns, count))
    for column in range(columns):
        for member in range(width):
            for k in range(count):
                sums[column, k] += weights[member, k] * values[column, member, k]
    return sums
