"""Correlation functions as tables, which compiled code can read whatever the function is.

A table has a cubic in the squared distance t² for each interval on which the leading bits of that float are the same.
Finding the interval thus takes neither a root nor a logarithm. The cubics are good to about ten digits, and
their slopes to six.
"""

from functools import lru_cache

import numpy as np

from .._typing import Array
from .functions import Covariance

DROPPED_BITS = 46  # this leaves the exponent and six more, or 64 intervals for each doubling of t²


def _leading_bits(square: float) -> int:
    return int(np.float64(square).view(np.int64)) >> DROPPED_BITS


FIRST_ROW = _leading_bits(1e-24)  # it serves for two rows at one site, too
_LAST_ROW = _leading_bits(1e10)  # and this for all that lie further apart


@lru_cache(maxsize=32)
def table_of(function: Covariance, extra: float) -> Array:
    """Intervals × 4: the coefficients of 1, t², t⁴ and t⁶."""
    edges = (np.arange(FIRST_ROW, _LAST_ROW + 2, dtype=np.int64) << DROPPED_BITS).view(np.float64)
    nodes = np.linspace(edges[:-1], edges[1:], 4)
    differences = np.array(function(np.sqrt(nodes).ravel(), extra), float).reshape(nodes.shape)
    # Newton's divided differences, which are then multiplied out.
    for order in range(1, 4):
        differences[order:] = np.diff(differences[order - 1 :], axis=0) / (nodes[order:] - nodes[:-order])
    for order in range(2, -1, -1):
        for power in range(order, 3):
            differences[power] -= nodes[order] * differences[power + 1]
    table = np.ascontiguousarray(differences.T)
    table[0] = [1.0, 0.0, 0.0, 0.0]
    table[-1] = [function(np.sqrt(edges[-1:]), extra)[0], 0.0, 0.0, 0.0]
    return table


@lru_cache(maxsize=32)
def slope_table_of(function: Covariance, extra: float) -> Array:
    """The table of the derivative in log t."""
    return table_of(function, extra) * [0.0, 2.0, 4.0, 6.0]


@lru_cache(maxsize=16)
def extra_table_of(function: Covariance, extra: float) -> Array:
    """The table of the derivative in the shape parameter, with t held."""
    step = 1e-4 * extra
    return (table_of(function, extra + step) - table_of(function, extra - step)) / (2 * step)
