"""Wald tests of linear restrictions on a fit's parameters."""

from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..inputs.formula import constraint
from ..tidiers.protocol import HasFit, fit_of

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


def wald_test(res: HasFit, r_matrix: object, scalar: bool = True) -> "ContrastResults":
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

    fit = fit_of(res)
    test = fit.wald(*constraint(r_matrix, list(fit.params.index)))
    if not test.df:
        raise InputError(f"The hypothesis {r_matrix!r} concerns only fixed parameters. Test estimated ones.")
    shaped = test.statistic if scalar else np.array([[test.statistic]])
    if not np.isnan(test.df_denom):
        return ContrastResults(F=shaped, df_denom=test.df_denom, df_num=test.df)
    return ContrastResults(chi2=shaped, df_denom=test.df, statistic=shaped, distribution="chi2", dist_args=(test.df,))
