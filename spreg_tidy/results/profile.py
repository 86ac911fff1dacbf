"""Profile-likelihood intervals."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from ..errors import InputError, check_choice, check_level
from ..progress import track
from ..tidiers.protocol import HasFit
from .access import whole_fit
from .fit import BaseFit
from .likelihood_profile import Profile

FARTHEST = 100.0  # standard errors; a coefficient that the likelihood allows so far out is unbounded


def profile_intervals(res: HasFit, params: Sequence[str] | str | None = None, level: float = 0.95) -> pd.DataFrame:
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
    fit = whole_fit(res)
    check_level(level)
    if np.isnan(fit.llf):
        raise InputError(f"This fit has no likelihood to profile. {fit.likelihood_advice}")
    if fit.why_no_ratio is not None:
        raise InputError(f"{fit.why_no_ratio} Its profile would mislead, so use conf_int().")
    estimated = [name for name in fit.estimates.free if name != "sigma2"]
    if params is None:
        params = estimated
    rows = []
    for name in track([params] if isinstance(params, str) else params, "Profiling"):
        check_choice("params", name, [*estimated, *fit.specification.names])
        if name in estimated:
            rows.append((name, fit.estimates.theta[name], *fit.profile(name).limits(fit.llf, level)))
        else:
            rows.append((name, fit.params[name], *_coefficient_limits(fit.full_likelihood_fit, name, level)))
    return pd.DataFrame(rows, columns=["term", "estimate", "conf_low", "conf_high"])


def _coefficient_limits(fit: BaseFit, name: str, level: float) -> list[float]:
    """Holding a coefficient moves part of the design into an offset, and leaves the columns orthogonal to it."""
    design = fit.specification.design
    position = fit.specification.names.index(name)
    contrast = fit.specification.basis.transform[position]
    estimate, se = fit.estimate_table("fixed", level)[["estimate", "std_error"]].to_numpy(float)[position]
    if not se > 0:
        se = float(np.linalg.norm(contrast))
    others = design @ null_space(contrast[None])
    mean = design @ fit.estimates.beta
    per_se = design @ contrast * se / (contrast @ contrast)  # what one standard error more adds to the mean

    def natural(z: float) -> float:
        return float(np.sign(z) * np.inf) if abs(z) == FARTHEST else estimate + se * z

    profile = Profile(
        lambda z: fit.highest_likelihood(others, mean + z * per_se), 0.0, 1.0, -FARTHEST, FARTHEST, natural
    )
    return profile.limits(fit.llf, level)
