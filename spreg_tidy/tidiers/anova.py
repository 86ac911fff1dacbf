"""`anova`: Wald tests of terms, and likelihood-ratio tests of nested fits."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from .._typing import Array
from ..errors import InputError, warn
from ..linalg.dense import scaled_inverse
from .protocol import fitted
from .tables import differences, named


def wald(gap: Array, cov: Array) -> tuple[float, int]:
    """The Wald statistic and its degrees of freedom, which repeated restrictions do not inflate."""
    if np.isnan(cov).any():
        return np.nan, len(gap)
    inverse = scaled_inverse(cov)
    return float(gap @ inverse @ gap), round(float((inverse * cov).sum()))


def anova(res: Any, other: Any = None) -> pd.DataFrame:
    """Test each term of one fit, or one fit against another in which it is nested.

    With one fit: `term, df, statistic, p_value`, a Wald test of each term with all the others kept.
    With two, in either order: `reduced, full, df, statistic, p_value`, a likelihood-ratio test.
    """
    if other is not None:
        return _likelihood_ratio(res, other)
    fit, rows = fitted(res), []
    params, cov = fit.params, fit.cov_params()
    owner = {name: term for term, part in fit._table.slices.items() for name in fit._table.names[part]}
    owner = {f"W_{name}": f"W_{term}" for name, term in owner.items()} | owner
    for term, values in params.groupby(lambda name: owner.get(name, name), sort=False):
        statistic, df = wald(values.to_numpy(), cov.loc[values.index, values.index].to_numpy())
        if df:
            rows.append((term, df, statistic, chdtrc(df, statistic)))
    return pd.DataFrame(rows, columns=["term", "df", "statistic", "p_value"])


def _likelihood_ratio(*pair: Any) -> pd.DataFrame:
    (small_name, small), (large_name, large) = sorted(named(pair, {}).items(), key=lambda item: _size(item[1]))
    if np.isnan([small.llf, large.llf]).any():
        raise InputError("One of these fits has no likelihood, so there is no ratio. Fit both with method='ml'.")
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
