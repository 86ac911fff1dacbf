"""Leave-one-out in closed form: the covariance is kept, and β is estimated without the row."""

from typing import Any

import numpy as np

from .._typing import Array
from ..errors import DataWarning, count, examples, warn
from ..linalg.dense import leverage, quadratic_rows
from ..predictors import KP3
from ..predictors.engine import Forecast, apply, target_moments, value
from ..predictors.variances import nonnegative
from ..tidiers.protocol import Fitted, fitted


def leave_one_out(fit: Fitted, predictor: Any = None, moments: bool = False) -> Forecast:
    """For the observed units; NaN where a row alone decides a coefficient.

    The best predictor's error eᵢ, variance vᵢ and design aᵢ leave the room vᵢ − aᵢ'Vaᵢ. Without the
    row, β moves by −Vaᵢeᵢ over that room, and V gains Vaᵢaᵢ'V over it.
    """
    plan = fit._own_plan(np.flatnonzero(fit._table.observed))
    chosen, beta, cov = plan.choose(predictor), fit._estimates.beta, fit._gls_cov
    (part,) = plan.parts(True)
    task = part.task(fit._estimates.theta)
    best = apply(KP3(), task)
    variance, pull = best.variance(), best.design @ cov
    room = variance - (pull * best.design).sum(axis=1)
    # In a lag model the neighbours' responses still tell a little of such a coefficient, but too little to use.
    is_needed = leverage(task.field.trend[task.targets]) > 1 - 1e-9
    room = np.where((room > 1e-9 * variance) & ~is_needed, room, np.nan)
    step = (part.y[task.targets] - value(best, beta, part.y)) / room

    rule = best if chosen.name in ("BP", "KP3") else apply(chosen, task)
    sway = (rule.design * pull).sum(axis=1)

    def without_own(design: Array) -> Array:
        return design @ beta - (design * pull).sum(axis=1) * step

    bias = 0.0 if rule.bias is None else without_own(rule.bias())
    variance = (
        (variance if rule is best else rule.variance()) + bias**2 + quadratic_rows(rule.design, cov) - task.own_noise
    )
    extra = None
    if moments:
        extra, mean = target_moments(task, rule, beta, cov), task.field.mean[task.targets]
        extra[:, 0] = bias
        reach = mean - rule.design + (0.0 if rule.bias is None else rule.bias())
        extra[:, 2] -= sway * (reach * pull).sum(axis=1) / room
    fitted_values = value(rule, beta, part.y) - sway * step + plan.offsets
    errors = np.sqrt(nonnegative(variance + sway**2 / room, task._prior_variance))
    return Forecast(plan.rows.frame, chosen, fitted_values, errors, extra)


def loocv(res: Any) -> float:
    """Score the best predictor by leaving out each row in turn, with the covariance parameters held.

    Parameters
    ----------
    res
        Results, or a model to fit with the defaults.

    Returns
    -------
    float
        The mean squared error.
    """
    fit = fitted(res)
    table = fit._table
    found, family = (
        fit._leave_one_out(None, False).fitted,
        fit._observation(fit._own_plan(np.flatnonzero(table.observed))),
    )
    errors = table.y[table.observed] - (found if family is None else family.mean(found))
    failed = np.isnan(errors)
    if failed.any():
        warn(
            f"The score leaves out {count(failed.sum(), 'row')} ({examples(table.index[table.observed][failed])}), "
            "which alone decide a coefficient and so cannot be predicted from the others. Merge rare levels.",
            DataWarning,
        )
    return float(np.mean(errors[~failed] ** 2))
