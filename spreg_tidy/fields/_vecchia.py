"""Numba kernels for the Vecchia approximation, in which each row is one small dense problem.

A *tile* is eight rows, which lie side by side in the lanes of `linalg._lanes`. So each function below reads as if it
solved one problem. A tile's matrix is its lower triangle, listed row by row, and it stays in the fastest cache from
the moment that it is filled until the row's weights are known.
"""

import numpy as np

from .._typing import Array
from ..covariances._tables import fill_squared_distances, value_and_slope
from ..linalg._lanes import LANES, load, repeated, square_root, store
from ..linalg.compiled import FAST_ARITHMETIC, compiled

VARIANCE, RANGE, ROTATE, SCALE, EXTRA = range(5)  # the parameters that a radial term may have


@compiled(inline="always")
def _row_start(row: int) -> int:
    """Where a row of a lower triangle begins."""
    return row * (row + 1) // 2


@compiled()
def factorise(matrix: Array, width: int) -> None:
    """Overwrite a matrix with its Cholesky factor, whose diagonal is stored inverted.

    That diagonal is NaN or infinite if the matrix is not positive definite.
    """
    for column in range(width):
        top = _row_start(column)
        pivot = load(matrix, top + column)
        for j in range(column):
            pivot -= load(matrix, top + j) * load(matrix, top + j)
        inverse = 1.0 / square_root(pivot)
        store(matrix, top + column, inverse)
        row = column + 1
        while row + 4 <= width:  # four rows share each load, and their sums do not wait for each other
            first = _row_start(row)
            second = first + row + 1
            third = second + row + 2
            fourth = third + row + 3
            first_rest = load(matrix, first + column)
            second_rest = load(matrix, second + column)
            third_rest = load(matrix, third + column)
            fourth_rest = load(matrix, fourth + column)
            for j in range(column):
                above = load(matrix, top + j)
                first_rest -= load(matrix, first + j) * above
                second_rest -= load(matrix, second + j) * above
                third_rest -= load(matrix, third + j) * above
                fourth_rest -= load(matrix, fourth + j) * above
            store(matrix, first + column, first_rest * inverse)
            store(matrix, second + column, second_rest * inverse)
            store(matrix, third + column, third_rest * inverse)
            store(matrix, fourth + column, fourth_rest * inverse)
            row += 4
        for last in range(row, width):
            start = _row_start(last)
            rest = load(matrix, start + column)
            for j in range(column):
                rest -= load(matrix, start + j) * load(matrix, top + j)
            store(matrix, start + column, rest * inverse)


@compiled()
def _solve_lower(factor: Array, vector: Array) -> None:
    """Replace v by L⁻¹v."""
    for row in range(len(vector)):
        start = _row_start(row)
        rest = load(vector, row)
        for column in range(row):
            rest -= load(factor, start + column) * load(vector, column)
        store(vector, row, rest * load(factor, start + row))


@compiled()
def _solve_upper(factor: Array, vector: Array) -> None:
    """Replace v by L⁻ᵀv."""
    for row in range(len(vector) - 1, -1, -1):
        start = _row_start(row)
        solved = load(vector, row) * load(factor, start + row)
        store(vector, row, solved)
        for column in range(row):
            store(vector, column, load(vector, column) - load(factor, start + column) * solved)


@compiled()
def _symmetric_product(matrix: Array, vector: Array, product: Array) -> None:
    """Fill `product` with Av."""
    for row in range(len(vector)):
        start = _row_start(row)
        own = load(vector, row)
        total = load(matrix, start + row) * own
        for column in range(row):
            entry = load(matrix, start + column)
            total += entry * load(vector, column)
            store(product, column, load(product, column) + entry * own)
        store(product, row, total)


@compiled()
def _gather(values: Array, members: Array, lacking: float, out: Array) -> None:
    """Fill members × lanes with the values of a tile's members."""
    for member in range(len(out)):
        for lane in range(LANES):
            point = members[lane, member]
            out[member, lane] = lacking if point < 0 else values[point]


@compiled()
def _regress(
    matrices: Array, members: Array, diagonal: Array, shares: Array, weights: Array, information: Array
) -> None:
    """Regress each row of a tile on its neighbours.

    `matrices` holds the members' covariance and then its derivatives Σₖ. If `weights` has room for one derivative more,
    that is in a nugget of which each point has its `shares`. `weights` gets the weights u of the standardised
    innovation, and then their derivatives. The rows' Fisher information is added to `information`.
    """
    width = weights.shape[1]
    last = width - 1
    factor = matrices[0]
    own = weights[0]
    _gather(diagonal, members, 1.0, own)  # a lacking neighbour is independent of the others, so any variance will do
    for member in range(width):
        entry = _row_start(member) + member
        store(factor, entry, load(factor, entry) + load(own, member))
        store(own, member, repeated(1.0 if member == last else 0.0))
    factorise(factor, width)
    _solve_upper(factor, own)

    for k in range(1, len(weights)):
        slope = weights[k]
        if k < len(matrices):
            _symmetric_product(matrices[k], own, slope)
        else:
            _gather(shares, members, 0.0, slope)
            for member in range(width):
                store(slope, member, load(slope, member) * load(own, member))
        _solve_lower(factor, slope)
        # With aₖ = L⁻¹Σₖu, the information is aⱼ'aₖ, in which the last entry counts half.
        for j in range(1, k + 1):
            other = weights[j]
            total = 0.5 * load(slope, last) * load(other, last)
            for member in range(last):
                total += load(slope, member) * load(other, member)
            entry = (k - 1) * len(information) + j - 1
            store(information, entry, load(information, entry) + total)
    # The derivative of u is −L⁻ᵀaₖ, and again the last entry counts half.
    for k in range(1, len(weights)):
        slope = weights[k]
        for member in range(width):
            store(slope, member, load(slope, member) * (-0.5 if member == last else -1.0))
        _solve_upper(factor, slope)


@compiled()
def regress_given(
    matrices: Array, members: Array, diagonal: Array, shares: Array, weights: Array, information: Array
) -> None:
    """`_regress` for each tile, where `matrices` has the rows along its last axis. `members` is rows × members."""
    kinds, pairs, count = matrices.shape
    tiles = count // LANES
    tile_matrices = np.empty((kinds, pairs, LANES))
    for tile in range(tiles):
        for entry in range(kinds * pairs):
            store(tile_matrices, entry, load(matrices, entry * tiles + tile))
        _regress(tile_matrices, members[tile * LANES :], diagonal, shares, weights[tile], information)


@compiled()
def _add_radial_term(matrices: Array, points: Array, tables: Array, slots: Array, rates: Array, work: Array) -> None:
    """Add a term to a tile's covariance, and fill in its derivatives.

    `points` is dimensions × members. `tables` holds the correlation and its derivative in `extra`. For each of the
    term's parameters, `slots` has its place in `matrices`, or zero if it is not wanted. `rates` has the variance and
    then `Distance.rate` of the others. `work` has room for two matrices.

    The loops are short and separate, so that their steps overlap and their values stay in registers.
    """
    width = points.shape[1]
    variance, range_rate, rotate_rate, scale_rate = rates
    squares = work[0]
    fill_squared_distances(points, squares)

    table = tables[0]
    covariance = matrices[0]
    in_variance = matrices[slots[VARIANCE]] if slots[VARIANCE] else work[1]
    in_range = matrices[slots[RANGE]] if slots[RANGE] else work[1]
    for pair in range(len(squares)):
        correlation, slope = value_and_slope(table, load(squares, pair))
        store(covariance, pair, load(covariance, pair) + variance * correlation)
        store(in_variance, pair, correlation)
        store(in_range, pair, slope * (variance * range_rate))

    if slots[EXTRA]:
        table = tables[1]
        in_extra = matrices[slots[EXTRA]]
        for pair in range(len(squares)):
            store(in_extra, pair, variance * value_and_slope(table, load(squares, pair))[0])

    if slots[ROTATE] or slots[SCALE]:
        in_rotate = matrices[slots[ROTATE]] if slots[ROTATE] else work[0]
        in_scale = matrices[slots[SCALE]] if slots[SCALE] else work[0]
        for first in range(width):
            for second in range(first + 1):
                pair = _row_start(first) + second
                along = load(points, first) - load(points, second)
                across = load(points, width + first) - load(points, width + second)
                share = load(in_range, pair) * across / (load(squares, pair) + 1e-300)
                store(in_rotate, pair, share * along * (rotate_rate / range_rate))
                store(in_scale, pair, share * across * (scale_rate / range_rate))


@compiled()
def _unlink_lacking(matrices: Array, members: Array) -> None:
    """Make each lacking member of a tile independent of all the others."""
    width = members.shape[1]
    for lane in range(LANES):
        for member in range(width):
            if members[lane, member] >= 0:
                continue
            for other in range(width):
                pair = _row_start(max(member, other)) + min(member, other)
                for kind in range(len(matrices)):
                    matrices[kind, pair, lane] = 0.0


@compiled()
def regress_radial(
    points: Array,
    tables: Array,
    slots: Array,
    rates: Array,
    members: Array,
    diagonal: Array,
    shares: Array,
    weights: Array,
    information: Array,
) -> None:
    """`_regress` for each tile, under a sum of radial terms. The first four arrays have a row for each term."""
    terms, dimensions, _ = points.shape
    count, width = members.shape
    matrices = np.empty((slots.max() + 1, _row_start(width), LANES))
    tile_points = np.empty((dimensions, width, LANES))
    work = np.empty((2, _row_start(width), LANES))
    for tile in range(count // LANES):
        tile_members = members[tile * LANES :]
        for pair in range(_row_start(width)):
            store(matrices, pair, repeated(0.0))
        for term in range(terms):
            for axis in range(dimensions):
                _gather(points[term, axis], tile_members, 0.0, tile_points[axis])
            _add_radial_term(matrices, tile_points, tables[term], slots[term], rates[term], work)
        _unlink_lacking(matrices, tile_members)
        _regress(matrices, tile_members, diagonal, shares, weights[tile], information)


@compiled(fastmath=FAST_ARITHMETIC)
def weighted_sums(weights: Array, members: Array, columns: Array) -> Array:
    """Kinds × columns × rows: the sum over the members of each kind of weight times each column's values."""
    tiles, kinds, width, _ = weights.shape
    sums = np.empty((kinds, len(columns), tiles * LANES))
    values = np.empty((width, LANES))
    for tile in range(tiles):
        for column in range(len(columns)):
            _gather(columns[column], members[tile * LANES :], 0.0, values)
            for kind in range(kinds):
                start = (tile * kinds + kind) * width
                total = repeated(0.0)
                for member in range(width):
                    total += load(weights, start + member) * load(values, member)
                store(sums, (kind * len(columns) + column) * tiles + tile, total)
    return sums
