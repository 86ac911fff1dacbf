"""Choices among equally near points that do not depend on the processor's rounding.

On a regular grid many distances are equal. Left to rounding, the choice of neighbours among them would change with the
processor, the origin and the order of the rows, and so would an approximation that is built on those neighbours.
"""

import numpy as np

from .._typing import Array

NUDGE = 1e-7  # as a share of the points' extent: far above rounding, and far below any real spacing
_FREQUENCIES = np.array([[97.3, 61.7, 43.1], [-53.9, 89.3, 71.9], [67.7, -37.3, 101.9]])


def without_ties(points: Array, reference: Array) -> Array:
    """The points, each nudged by a wavy function of its place in the bounding box of `reference`."""
    if not len(reference):
        return points
    extent = np.ptp(reference, axis=0).max() or 1.0
    relative = (points - reference.min(axis=0)) / extent
    dimensions = points.shape[1]
    return points + NUDGE * extent * np.sin(1.0 + relative @ _FREQUENCIES[:dimensions, :dimensions])


def fused_product(pairs: Array, matrix: Array) -> Array:
    """`pairs @ matrix` for two columns, rounded on every processor as a fused multiply-add rounds it."""
    first = pairs[:, :1] * matrix[0]
    second = pairs[:, 1:] * matrix[1]
    left_high, left_low = _halves(pairs[:, 1:])
    right_high, right_low = _halves(matrix[1])
    product_error = left_high * right_high - second + left_high * right_low + left_low * right_high
    product_error += left_low * right_low
    total = first + second
    second_part = total - first
    sum_error = (first - (total - second_part)) + (second - second_part)
    return total + (sum_error + product_error)


def _halves(values: Array) -> tuple[Array, Array]:
    """Veltkamp's split into two numbers of 26 bits, whose products are exact."""
    scaled = values * (2.0**27 + 1)
    high = scaled - (scaled - values)
    return high, values - high
