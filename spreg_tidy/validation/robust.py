"""Rousseeuw and Croux's scale estimator Qn, in linear memory.

statsmodels' `qn_scale` has no correction for small samples, is slower, and overflows at 100,000 values.
"""

import numpy as np

from .._typing import Array
from ..linalg.sparse import ranges

# The corrections for samples of 2 to 12 values.
_SMALL = (0.399356, 0.99365, 0.51321, 0.84401, 0.6122, 0.85877, 0.66993, 0.87344, 0.72014, 0.88906, 0.75743)


def qn(values: Array) -> float:
    """A quartile of the gaps between pairs, scaled to estimate a normal standard deviation."""
    n = len(values)
    if n < 2:
        return np.nan
    if n <= 12:
        correction = _SMALL[n - 2]
    else:
        terms = (1, 1.60188, -2.1284, -5.172) if n % 2 else (1, 3.67561, 1.9654, 6.987, -77)
        correction = 1 / float(np.polyval(terms[::-1], 1 / n))
    half = n // 2 + 1
    return float(2.21914 * correction * _kth_gap(np.sort(values), half * (half - 1) // 2))


def _kth_gap(x: Array, k: int) -> float:
    """The kth smallest gap between pairs of the sorted values `x`.

    An interval of gaps is halved until it holds few enough pairs to list.
    """
    successors = np.arange(1, len(x) + 1)

    def ends(gap: float) -> Array:
        """For each value, one past the last that lies within `gap` above it."""
        return np.searchsorted(x, x + gap, side="right")

    low = 0.0
    high = 2 * float(x[-1] - x[0])
    low_ends = ends(low)
    high_ends = ends(high)
    if (low_ends - successors).sum() >= k:
        return 0.0
    while (high_ends - low_ends).sum() > 4 * len(x):
        middle = (low + high) / 2
        if not low < middle < high:  # a great many equal gaps
            return high
        middle_ends = ends(middle)
        if (middle_ends - successors).sum() >= k:
            high = middle
            high_ends = middle_ends
        else:
            low = middle
            low_ends = middle_ends
    partners = high_ends - low_ends
    gaps = x[ranges(low_ends, partners)] - np.repeat(x, partners)
    rank = k - (low_ends - successors).sum() - 1
    return float(np.partition(gaps, rank)[rank])
