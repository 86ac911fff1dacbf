"""Profile-likelihood intervals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from ..errors import InputError, check_choice, check_level
from ..progress import track
from ..tidiers.tables import normal_quantile

FARTHEST = 100.0  # standard errors; a coefficient that the likelihood allows so far out is unbounded


@dataclass(frozen=True)
class Profile:
    """One parameter's profile, on a scale where it is roughly quadratic.

    Attributes
    ----------
    llf
        The highest log-likelihood with the parameter held at a value on that scale.
    estimate, se, lower, upper
        On that scale: the estimate, a guess at its standard error, and how far to search.
    natural
        Back to the parameter's own scale. It takes the ends of the search to the ends of the range.
    """

    llf: Callable[[float], float]
    estimate: float
    se: float
    lower: float
    upper: float
    natural: Callable[[float], float] = float

    def limits(self, top: float, level: float) -> list[float]:
        """Where the profile falls half a χ² quantile below `top`, or the ends of the range."""
        from scipy.optimize import brentq

        z = normal_quantile(level)

        @cache
        def excess(value: float) -> float:
            return -z if value == self.estimate else float(np.sqrt(2 * max(top - self.llf(value), 0.0)) - z)

        se = self.se if self.se > 0 else (self.upper - self.lower) / 50
        out = []
        for end in (self.lower, self.upper):
            inner = outer = self.estimate
            reach = np.sign(end - inner) * min(1.1 * z * se, abs(end - inner) / 2, 2.0)
            while outer != end and excess(outer) < 0:
                inner, outer, reach = outer, float(np.median([outer, outer + reach, end])), 2 * reach
            out.append(end if excess(outer) < 0 else brentq(excess, inner, outer, xtol=1e-7 * min(se, 1.0)))
        return [self.natural(value) for value in out]


def profile_intervals(res: Any, params: Sequence[str] | str | None = None, level: float = 0.95) -> pd.DataFrame:
    """Intervals from the profile likelihood, which suit variances and ranges better than Wald's do.

    Parameters
    ----------
    res
        The fit.
    params
        Coefficients, or estimated spatial or covariance parameters; by default, all of the latter. A coefficient's
        interval comes from the full likelihood, also after REML, whose own has no coefficients in it.
    level
        The coverage of the intervals, such as 0.95.

    Returns
    -------
    DataFrame
        The columns are `term`, `estimate`, `conf_low` and `conf_high`. A limit that the likelihood never rules out is
        the end of the parameter's range.
    """
    check_level(level)
    if np.isnan(res.llf):
        raise InputError(f"This fit has no likelihood to profile. {res._likelihood_advice}")
    known = [name for name in res._fit.free if name != "sigma2"]
    rows = []
    for name in track(known if params is None else [params] if isinstance(params, str) else params, "Profiling"):
        check_choice("params", name, [*known, *res.model.exog_names])
        if name in known:
            rows.append((name, res._fit.theta[name], *res._profile(name).limits(res.llf, level)))
        else:
            rows.append((name, res.params[name], *_coefficient_limits(res._full_likelihood_fit, name, level)))
    return pd.DataFrame(rows, columns=["term", "estimate", "conf_low", "conf_high"])


def _coefficient_limits(res: Any, name: str, level: float) -> list[float]:
    """Holding a coefficient moves part of the design into an offset, and leaves the columns orthogonal to it."""
    contrast = res.model._basis.transform[res.model.exog_names.index(name)]
    others = res._design @ null_space(contrast[None])
    se = float(res.bse[name])
    se = se if se > 0 else float(np.linalg.norm(contrast))
    mean = res._design @ res._fit.beta
    slope = res._design @ contrast * se / (contrast @ contrast)
    estimate = float(res.params[name])

    def natural(x: float) -> float:
        return float(np.sign(x) * np.inf) if abs(x) == FARTHEST else estimate + se * x

    profile = Profile(lambda x: res._held_coefficient(others, mean + x * slope), 0.0, 1.0, -FARTHEST, FARTHEST, natural)
    return profile.limits(res.llf, level)
