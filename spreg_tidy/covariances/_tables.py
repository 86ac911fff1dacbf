"""Numba kernels that look a correlation function up in its `LogTable`, for the pairs of many neighbourhoods.

Arrays are pairs × neighbourhoods, with the pairs of a lower triangle listed row by row.
"""

import numpy as np

from .._typing import Array
from ..linalg.compiled import FAST_ARITHMETIC, compiled

SAME_SITE = -1.0  # the place in a table of a pair whose distance is zero


@compiled(fastmath=FAST_ARITHMETIC)
def table_places(points: Array, start: float, step: float, size: int) -> Array:
    """Where each pair's distance lies in a table. `points` is dimensions × members × neighbourhoods."""
    dimensions, width, count = points.shape
    places = np.empty((width * (width + 1) // 2, count))
    squares = np.empty(count)
    pair = 0
    for first in range(width):
        for second in range(first + 1):
            squares[:] = 0.0
            for axis in range(dimensions):
                for k in range(count):
                    squares[k] += (points[axis, first, k] - points[axis, second, k]) ** 2
            for k in range(count):
                if squares[k] == 0.0:
                    places[pair, k] = SAME_SITE
                else:
                    places[pair, k] = min(max((0.5 * np.log(squares[k]) - start) / step, 0.0), size - 1.0)
            pair += 1
    return places


@compiled(fastmath=FAST_ARITHMETIC)
def look_up(pieces: Array, places: Array, at_same_site: float) -> Array:
    """The values of cubic pieces at some places."""
    values = np.empty(places.size)
    flat = places.ravel()
    for k in range(len(flat)):
        if flat[k] == SAME_SITE:
            values[k] = at_same_site
        else:
            piece = np.uint32(flat[k])
            s = flat[k] - piece
            values[k] = pieces[piece, 0] + s * (pieces[piece, 1] + s * (pieces[piece, 2] + s * pieces[piece, 3]))
    return values.reshape(places.shape)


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
