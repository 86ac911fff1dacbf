"""Leave-one-out in closed form: the covariance is kept, and β is estimated without the row."""

from typing import Any

import numpy as np

from .._typing import Array
from ..linalg.dense import quadratic_rows
from ..predictors import KP3
from ..predictors.engine import apply, value
from ..tidiers.protocol import Fitted, fitted


def leave_one_out(fit: Fitted, predictor: Any = None) -> tuple[Array, Array]:
    """Predictions and their standard errors for the observed units; NaN where a row alone decides a coefficient.

    The best predictor's error eᵢ, variance vᵢ and design aᵢ give row i's leverage h = aᵢ'Vaᵢ/vᵢ, and
    without the row β moves by −Vaᵢeᵢ/(vᵢ(1 − h)).
    """
    estimates, cov = fit._estimates, fit._gls_cov
    task, y, offset = fit._own_task()
    best = apply(KP3(), task)
    variance, pull = best.variance(), best.design @ cov
    room = variance - (pull * best.design).sum(axis=1)
    room = np.where(room > 1e-9 * variance, room, np.nan)
    error = y[task.targets] - value(best, estimates.beta, y)

    rule = best if predictor is None or predictor.name in ("BP", "KP3") else apply(predictor, task)
    sway = (rule.design * pull).sum(axis=1)
    variance = (variance if rule is best else rule.squared_error(estimates.beta)) + quadratic_rows(rule.design, cov)
    return value(rule, estimates.beta, y) - sway * error / room + offset, np.sqrt(variance + sway**2 / room)


def loocv(res: Any) -> float:
    """The mean squared error of leave-one-out prediction by the best predictor."""
    fit = fitted(res)
    return float(np.nanmean((fit._table.y[fit._table.observed] - leave_one_out(fit)[0]) ** 2))
