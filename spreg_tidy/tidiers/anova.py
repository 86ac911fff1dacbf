"""`anova`: Wald tests of terms, and likelihood-ratio tests of nested fits."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from .._typing import Array
from ..errors import InputError, warn
from ..linalg.dense import scaled_inverse, triangular_inverse
from ..linalg.sparse import reciprocal
from ..predictors.variances import standard_errors
from .protocol import fitted
from .tables import differences, named


def wald(gap: Array, cov: Array, slopes: Array) -> float:
    """The Wald statistic of independent gaps, whose covariance is `slopes @ cov @ slopes.T`.

    That product is never formed, since nearly parallel slopes would leave it singular.
    """
    if np.isnan(cov).any():
        return np.nan
    spread = standard_errors(cov)
    correlation = cov * np.outer(reciprocal(spread), reciprocal(spread))
    directions, r = np.linalg.qr((slopes * spread).T)
    turned = triangular_inverse(r).T @ gap
    return float(turned @ scaled_inverse(directions.T @ correlation @ directions) @ turned)


def anova(res: Any, other: Any = None) -> pd.DataFrame:
    """Test each term of one fit, or one fit against another in which it is nested.

    With one fit: `term, df, statistic, p_value`, a Wald test of each term with all the others kept.
    With two, in either order: `reduced, full, df, statistic, p_value`, a likelihood-ratio test.
    """
    if other is not None:
        return _likelihood_ratio(res, other)
    fit, rows = fitted(res), []
    params = fit.params
    owner = {name: term for term, part in fit._table.slices.items() for name in fit._table.names[part]}
    owner = {f"W_{name}": f"W_{term}" for name, term in owner.items()} | owner
    for term, values in params.groupby(lambda name: owner.get(name, name), sort=False):
        restrictions = np.eye(len(params))[params.index.get_indexer(values.index)]
        statistic, df = fit._wald(restrictions, np.zeros(len(values)))
        if df:
            rows.append((term, df, statistic, chdtrc(df, statistic)))
    return pd.DataFrame(rows, columns=["term", "df", "statistic", "p_value"])


def _likelihood_ratio(*pair: Any) -> pd.DataFrame:
    (small_name, small), (large_name, large) = sorted(named(pair, {}).items(), key=lambda item: _size(item[1]))
    for name, fit in ((small_name, small), (large_name, large)):
        if np.isnan(fit.llf):
            raise InputError(f"The fit {name} has no likelihood, so there is no ratio. {fit._likelihood_advice}")
    if unlike := differences([small, large]):
        raise InputError(
            f"These likelihoods cannot be compared: the fits differ in {' and in '.join(unlike)}. "
            "Fit both to the same rows with method='ml'."
        )
    df, gain = _size(large) - _size(small), large.llf - small.llf
    if not df:
        raise InputError("These fits have as many parameters as each other, so neither nests the other. Use glances().")
    if gain < -1e-4:
        warn(f"{large_name} has more parameters but a lower likelihood, so {small_name} is not nested in it.")
    statistic = 2 * max(gain, 0.0)
    row = (small_name, large_name, df, statistic, chdtrc(df, statistic))
    return pd.DataFrame([row], columns=["reduced", "full", "df", "statistic", "p_value"])


def _size(fit: Any) -> int:
    statistics = fit._statistics()
    return statistics["p"] + statistics["npar"]
