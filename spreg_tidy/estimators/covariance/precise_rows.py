"""Residuals for a semivariogram, where rows differ in precision.

A few very noisy rows would drown all the others in a plain mean of squares. So each row gets a rough variance, from a
fit that ignores space, and counts by that.
"""

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ...covariances.sites import Sites
from ...fields.gls import Regression


class Residuals(NamedTuple):
    """Least-squares residuals, and each one's rough variance. That is None if the rows are alike."""

    values: Array
    variances: Array | None

    def take(self, rows: Array) -> "Residuals":
        return Residuals(self.values[rows], None if self.variances is None else self.variances[rows])

    def pair_weights(self, first: Array, second: Array) -> Array:
        """In proportion to one over the variance of each pair's squared difference."""
        assert self.variances is not None
        return (self.variances[first] + self.variances[second]) ** -2.0


def residuals_of(x: Array, y: Array, sites: Sites) -> Residuals:
    """The variances are a common one, plus a multiple of each row's share of the nugget, plus any known one."""
    residuals = Regression(x, y).residuals
    if sites.case_weights is None and sites.known_variance is None:
        return Residuals(residuals, None)
    from scipy.optimize import nnls

    known = sites.own_variances(0.0)
    parts = np.column_stack([np.ones(len(y)), sites.nugget_shares / np.median(sites.nugget_shares)])
    typical = max(float(np.median(residuals**2)), 1e-150)
    variances = known + typical * parts.sum(axis=1)
    for _ in range(8):
        scales = np.sqrt(variances)
        residuals = scales * Regression(x / scales[:, None], y / scales).residuals
        multiples = nnls(parts * (typical / variances)[:, None], (residuals**2 - known) / variances)[0]
        variances = known + typical * (parts @ multiples + 0.01)
    return Residuals(residuals, variances / np.median(variances))
