"""`anova`: Wald tests of terms, and likelihood-ratio tests of nested fits."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from .._typing import Array
from ..errors import InputError, examples, warn
from ..linalg.dense import scaled_inverse, triangular_inverse
from ..linalg.sparse import reciprocal
from ..predictors.variances import standard_errors
from .nesting import Nesting, nesting
from .protocol import Fit, HasFit, fit_of
from .tables import differences, named


def wald(gap: Array, cov: Array, slopes: Array) -> float:
    """The Wald statistic of independent gaps, whose covariance is `slopes @ cov @ slopes.T`.

    statsmodels forms that product, and this does not, since nearly parallel slopes would leave it singular.
    """
    if np.isnan(cov).any():
        return np.nan
    se = standard_errors(cov)
    correlation = cov * np.outer(reciprocal(se), reciprocal(se))
    q, r = np.linalg.qr((slopes * se).T)
    rotated_gap = triangular_inverse(r).T @ gap
    return float(rotated_gap @ scaled_inverse(q.T @ correlation @ q) @ rotated_gap)


def anova(res: HasFit, other: object = None) -> pd.DataFrame:
    """Test each term of one fit, or one fit against another in which it is nested.

    Parameters
    ----------
    res
        Results, or a model to fit with the defaults.
    other
        A second fit, which may be the larger or the smaller. Fits that are not nested are refused.

    Returns
    -------
    DataFrame
        For one fit, `term, df, statistic, p_value`: a Wald test of each term with all the others kept. After
        `small_sample=True` they are F tests, and `df_denom` is added.

        For two, `reduced, full, df, statistic, p_value`: a likelihood-ratio test. If the smaller fit holds a variance
        at zero, `p_value` is too large, and the columns `p_boundary` and `note` are added. Where the larger fit has
        sandwich errors, or is by moments or dynamic, it is a Wald test of the same restrictions, and a `note` says so.

    Examples
    --------
    >>> import spreg_tidy as st
    >>> df = st.datasets.load("columbus")
    >>> res = st.SAR.from_formula("CRIME ~ INC + HOVAL", df).fit()
    >>> plain = st.OLS.from_formula("CRIME ~ INC + HOVAL", df).fit()
    >>> st.anova(plain, res)["p_value"].round(3).item()
    0.002
    """
    if other is not None:
        return _nested_test(res, other)
    return _term_tests(fit_of(res))


def _term_tests(fit: Fit) -> pd.DataFrame:
    """A Wald test of each term's coefficients. A parameter that belongs to no term is tested alone."""
    params = fit.params
    term_of = {name: term for term, part in fit.table.slices.items() for name in fit.table.names[part]}
    term_of = {f"W_{name}": f"W_{term}" for name, term in term_of.items()} | term_of
    rows = []
    for term, values in params.groupby(lambda name: term_of.get(name, name), sort=False):
        restrictions = np.eye(len(params))[params.index.get_indexer(values.index)]
        test = fit.wald(restrictions, np.zeros(len(values)))
        if test.df:
            rows.append((term, test.df, test.df_denom, test.statistic, test.p_value))
    table = pd.DataFrame(rows, columns=["term", "df", "df_denom", "statistic", "p_value"])
    return table if table["df_denom"].notna().any() else table.drop(columns="df_denom")


def _log_likelihood(fit: Fit, name: str) -> float:
    """The maximised log-likelihood, or an error for a fit that has none."""
    if np.isnan(fit.llf):
        raise InputError(f"The fit {name} has no likelihood, so there is no ratio. {fit.likelihood_advice}")
    return fit.llf


def _nested_test(first: object, second: object) -> pd.DataFrame:
    """The test of the fit with fewer parameters against the other, which must contain it."""
    fits = named([first, second], {})
    small_name, large_name = sorted(fits, key=lambda name: _parameter_count(fits[name]))
    small = fits[small_name]
    large = fits[large_name]
    if large.why_no_ratio is None:
        gain = -_log_likelihood(small, small_name) + _log_likelihood(large, large_name)
    if unlike := differences([small, large]):
        raise InputError(
            f"These likelihoods cannot be compared: the fits differ in {' and in '.join(unlike)}. "
            "Fit both in the same way to the same rows, with method='ml'."
        )
    df = _parameter_count(large) - _parameter_count(small)
    if not df:
        raise InputError("These fits have as many parameters as each other, so neither nests the other. Use glances().")
    relation = nesting(small.nesting_structure(), large.nesting_structure())
    if relation.obstacle is not None:
        raise InputError(
            f"{small_name} is not nested in {large_name}: {relation.obstacle}. Their likelihood ratio has no known "
            "distribution. Compare them by glances() or cross-validation, or test each against a model that has both."
        )
    names = {"reduced": small_name, "full": large_name}
    if large.why_no_ratio is not None:
        return pd.DataFrame([names | _wald_columns(small, large, df)])
    if gain < -1e-3:
        warn(f"{large_name} has a lower likelihood than {small_name}, which it contains, so it missed its maximum.")
    statistic = 2 * max(gain, 0.0)
    row = names | {
        "df": df,
        "statistic": statistic,
        "p_value": chdtrc(df, statistic),
    }
    return pd.DataFrame([row | _boundary_columns(relation, df, statistic)])


def _wald_columns(small: Fit, large: Fit, df: int) -> dict[str, float | str]:
    is_linear = set(small.plug_in.steps) <= set(large.plug_in.steps)
    test = large.wald_against(small)
    if not is_linear or test.df != df:
        raise InputError(
            f"{large.why_no_ratio} These fits would need a Wald test, and they differ by more than coefficients and "
            "spatial parameters that are held at a value. Fit both by method='ml', without cov_type=."
        )
    denominator = {} if np.isnan(test.df_denom) else {"df_denom": test.df_denom}
    note = f"{large.why_no_ratio} This is a Wald test."
    return {"df": test.df, **denominator, "statistic": test.statistic, "p_value": test.p_value, "note": note}


def _boundary_columns(relation: Nesting, df: int, statistic: float) -> dict[str, float | str]:
    """With one parameter on its boundary, the statistic is an even mixture of two χ² (Self and Liang, 1987)."""
    if not relation.on_boundary:
        return {}
    held = f"The reduced fit holds {examples(relation.on_boundary)} on a boundary, so p_value is too large."
    if len(relation.on_boundary) > 1 or relation.unidentified:
        return {"p_boundary": np.nan, "note": f"{held} No exact correction is known."}
    p_one_fewer = chdtrc(df - 1, statistic) if df > 1 else float(statistic < 1e-6)
    note = f"{held} p_boundary is much closer, though still a little large with few groups."
    return {"p_boundary": (p_one_fewer + chdtrc(df, statistic)) / 2, "note": note}


def _parameter_count(fit: Fit) -> int:
    statistics = fit.statistics()
    return statistics["p"] + statistics["npar"]
