"""The rows and the table of `specification_tests`."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, ndtr


class Test(NamedTuple):
    """One row of the table of specification tests."""

    test: str
    null: str
    statistic: float
    df: float = np.nan  # NaN for a standard normal statistic
    estimate: float = np.nan
    bartlett: float = 1.0  # the statistic times this is nearer to χ²
    clusters: float = np.nan  # with a number of them, the statistic over its df is referred to F


def table(tests: list[Test]) -> pd.DataFrame:
    """The tests as a data frame, with their p-values."""
    out = pd.DataFrame(tests, columns=Test._fields)
    statistic, df, bartlett, clusters = out[["statistic", "df", "bartlett", "clusters"]].to_numpy(float).T
    squared = np.maximum(statistic * bartlett, 0)
    p_value = np.where(np.isnan(clusters), chdtrc(df, squared), fdtrc(df, clusters - 1, squared / np.maximum(df, 1)))
    out["p_value"] = np.where(np.isnan(df), 2 * ndtr(-np.abs(statistic)), p_value)
    return out[["test", "statistic", "df", "p_value", "estimate", "null"]]
