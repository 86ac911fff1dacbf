"""From variances, which come out of a subtraction and so may be negative, to standard errors and limits."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from .._typing import Array
from ..errors import check_probability, count, warn

ROUNDING = 1e-7  # of the terms subtracted, allowing for an ill-conditioned covariance


def nonnegative(variance: Array, size: Callable[[], Array | float]) -> Array:
    """The variances, with zero for those that are negative by rounding, and NaN and a warning for any others.

    `size` gives the size of the terms whose difference they are. It is called only if some are negative.
    """
    negative = variance < 0
    if not negative.any():
        return variance
    failed = variance < -ROUNDING * np.abs(size())
    if failed.any():
        warn(
            f"{count(failed.sum(), 'variance')} came out negative (down to {np.nanmin(variance):.3g}), so those "
            "standard errors are NaN. The covariance is all but singular: allow a nugget, or fit a simpler model."
        )
    return np.where(failed, np.nan, np.where(negative, 0.0, variance))


def central_quantile(level: float, df: Array | None = None) -> Array:
    """The half-width of a central interval, in standard errors: normal, or t on `df` degrees of freedom."""
    check_probability(level)
    if df is None:
        return ndtri(0.5 + level / 2)
    return np.where(df < 0.2, np.inf, stdtrit(np.maximum(df, 0.2), 0.5 + level / 2))  # already 768,000 at 0.2


def standard_errors(cov: Array) -> Array:
    """The roots of a covariance matrix's diagonal."""
    return np.sqrt(nonnegative(np.diag(cov), lambda: 0.0))


def upper_tail(distance: Array, se: Array, df: Array | None = None) -> Array:
    """The chance that an error is greater than `distance`: normal, or t on `df` degrees of freedom."""
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.where(se == 0, np.where(distance < 0, -np.inf, np.inf), distance / se)
    return ndtr(-z) if df is None else stdtr(np.where(se == 0, 1.0, df), -z)
