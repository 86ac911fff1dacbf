"""Wald tests of linear restrictions on a fit's parameters."""

from typing import Any

import numpy as np

from .._typing import Array
from ..errors import InputError
from ..inputs.formula import constraint
from ..linalg.dense import independent_columns
from ..tidiers.anova import wald
from ..tidiers.protocol import WaldTest


def test_of(res: Any, rows: Array, values: Array) -> WaldTest:
    """The test of `rows @ params = values`."""
    fit = res._fit
    names = res._spatial_params
    is_estimated = np.r_[np.ones(len(fit.beta), bool), np.isin(names, fit.covered)]
    # Repeated restrictions count once, and those on fixed parameters not at all.
    distinct = independent_columns((rows * is_estimated).T)
    gap = (rows @ res.params.to_numpy() - values)[distinct]
    slopes = rows[distinct] @ fit.to_reported(res.model._basis, names)
    statistic = wald(gap, fit.covariance(names), slopes)
    adjustment = res._estimates.small_sample
    if adjustment is None or not len(gap):
        return WaldTest(statistic, len(gap))
    return WaldTest(statistic / len(gap), len(gap), adjustment.joint_degrees_of_freedom(slopes))


def wald_test(res: Any, r_matrix: Any, scalar: bool = True) -> Any:
    """Test linear restrictions on `params` against χ², or against F after `small_sample=True`.

    Parameters
    ----------
    res
        The fit.
    r_matrix
        The restrictions: text such as `"INC = 0, rho = 0.5"`, a matrix R for Rθ = 0, or a pair (R, q) for Rθ = q.
    scalar
        Whether `statistic` is a number, and not a 1 × 1 array.

    Returns
    -------
    ContrastResults
        statsmodels' class, with `statistic`, `pvalue` and `df_denom`.

    Examples
    --------
    >>> import spreg_tidy as st
    >>> df = st.datasets.load("columbus")
    >>> res = st.SAR.from_formula("CRIME ~ INC + HOVAL", df).fit()
    >>> round(float(res.wald_test("INC = 0, HOVAL = 0").statistic), 1)
    36.5
    """
    from statsmodels.stats.contrast import ContrastResults

    rows, values = constraint(r_matrix, list(res.params.index))
    test = res._wald(rows, values)
    if not test.df:
        raise InputError(f"The hypothesis {r_matrix!r} concerns only fixed parameters. Test estimated ones.")
    shaped = test.statistic if scalar else np.array([[test.statistic]])
    if not np.isnan(test.df_denom):
        return ContrastResults(F=shaped, df_denom=test.df_denom, df_num=test.df)
    return ContrastResults(chi2=shaped, df_denom=test.df, statistic=shaped, distribution="chi2", dist_args=(test.df,))
