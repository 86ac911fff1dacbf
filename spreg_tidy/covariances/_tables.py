"""Numba kernels that look a correlation function up in its table, for the pairs of many neighbourhoods.

Arrays are pairs × neighbourhoods, with the pairs of a lower triangle listed row by row. The neighbourhoods come in
whole tiles of `LANES`.
"""

import numpy as np

from .._typing import Array
from ..linalg._lanes import LANES, Lanes, load, repeated, rows_by_leading_bits, store
from ..linalg.compiled import FAST_ARITHMETIC, compiled
from .tables import DROPPED_BITS, FIRST_ROW


@compiled(inline="always")
def value_and_slope(table: Array, square: Lanes) -> tuple[Lanes, Lanes]:
    """A tabulated function at the squared distance t², and its derivative in log t."""
    constant, linear, quadratic, cubic = rows_by_leading_bits(table, square, DROPPED_BITS, FIRST_ROW)
    value = constant + square * (linear + square * (quadratic + square * cubic))
    return value, square * (2.0 * linear + square * (4.0 * quadratic + square * (6.0 * cubic)))


@compiled()
def fill_squared_distances(points: Array, squares: Array) -> None:
    """That of each pair. `points` is dimensions × members × neighbourhoods."""
    dimensions, width, count = points.shape
    tiles = count // LANES
    for tile in range(tiles):
        for axis in range(dimensions):
            start = axis * width * tiles + tile
            pair = tile
            for first in range(width):
                own = load(points, start + first * tiles)
                for second in range(first + 1):
                    difference = own - load(points, start + second * tiles)
                    so_far = load(squares, pair) if axis else repeated(0.0)
                    store(squares, pair, so_far + difference * difference)
                    pair += tiles


@compiled()
def look_up(table: Array, squares: Array) -> Array:
    """The values of a tabulated function."""
    values = np.empty(squares.shape)
    for row in range(squares.size // LANES):
        store(values, row, value_and_slope(table, load(squares, row))[0])
    return values


@compiled(fastmath=FAST_ARITHMETIC)
def direction_shares(points: Array) -> tuple[Array, Array]:
    """With (u, v, …) each pair's difference and t its length: uv/t² and v²/t², or zeros for a pair at one site."""
    dimensions, width, count = points.shape
    mixed = np.empty((width * (width + 1) // 2, count))
    across = np.empty(mixed.shape)
    squares = np.empty(count)
    pair = 0
    for first in range(width):
        for second in range(first + 1):
            squares[:] = 1e-300
            for axis in range(dimensions):
                for k in range(count):
                    squares[k] += (points[axis, first, k] - points[axis, second, k]) ** 2
            for k in range(count):
                v = points[1, first, k] - points[1, second, k]
                share = v / squares[k]
                mixed[pair, k] = share * (points[0, first, k] - points[0, second, k])
                across[pair, k] = share * v
            pair += 1
    return mixed, across
