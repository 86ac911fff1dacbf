"""Moran's I of a fit's residuals, with the points of its scatter plot."""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..estimators.econometric.sandwich_options import SANDWICHES
from . import hypotheses
from .fit import BaseFit
from .lattice_fit import LatticeFit

MOST_UNITS_OF_A_LAG_TEST = 5000  # the test needs the information matrix, which is too slow for a plot of more


class MoranScatter(NamedTuple):
    """Residuals, their spatial lag, Moran's I, and its two-sided p-value. Either number is NaN if there is none."""

    values: Array
    lagged: Array
    statistic: float
    p_value: float


def moran_scatter(fit: BaseFit) -> MoranScatter:
    """I is (n / S₀) e'We / e'e, where S₀ is the sum of the weights and n counts the islands too."""
    assert fit.links is not None
    seen = np.flatnonzero(fit.table.observed)
    weights = fit.links[seen][:, seen]
    # Among raw residuals of counts, those of the largest areas would outweigh all others.
    residuals = fit.residuals if fit.family is None else fit.whitened.residuals
    centred = residuals - residuals.mean()
    lagged = weights @ centred
    if not weights.sum() or not centred.any():
        return MoranScatter(centred, lagged, np.nan, np.nan)
    if isinstance(fit, LatticeFit) and "periods" not in fit.features:
        return _as_tested(fit)
    statistic = len(seen) / weights.sum() * (centred @ lagged) / (centred @ centred)
    return MoranScatter(centred, lagged, float(statistic), np.nan)


def _as_tested(fit: LatticeFit) -> MoranScatter:
    """That of an econometric cross-section, as `specification_tests` has it.

    The test assumes one variance, which a sandwich covariance denies, and coefficients that no prior has moved.
    """
    is_valid = fit.cov_type not in SANDWICHES and fit.posterior is None
    is_quick = "rho" not in fit.estimates.free or len(fit.table.rows) <= MOST_UNITS_OF_A_LAG_TEST
    found = fit.residual_autocorrelation(is_tested=is_valid and is_quick)
    test = hypotheses.table(found.tests).iloc[0]
    return MoranScatter(found.innovations, found.lagged, test["estimate"], test["p_value"])
