"""Leave-one-out in closed form: the covariance is kept, and β is estimated without the row."""

from functools import partial

import numpy as np

from .._typing import Array
from ..errors import DataWarning, count, examples, warn
from ..linalg.dense import leverage, quadratic_rows
from ..predictors import KP3
from ..predictors.base import PredictorLike, prior_variance
from ..predictors.engine import Forecast, apply, target_moments, value
from ..predictors.variances import nonnegative
from ..tidiers.protocol import Fit, HasFit, fit_of


def leave_one_out(fit: Fit, predictor: PredictorLike = None, moments: bool = False) -> Forecast:
    """Predict each observed unit without its response. The result is NaN where a row alone decides a coefficient.

    Let the best predictor of row i have the error eᵢ, the variance vᵢ and the design aᵢ, and let V be the covariance
    of β. The residual eᵢ then has the variance rᵢ = vᵢ − aᵢ'Vaᵢ. Without the row, β moves by −Vaᵢeᵢ/rᵢ, and V gains
    Vaᵢaᵢ'V/rᵢ.
    """
    plan = fit.own_plan(np.flatnonzero(fit.table.observed))
    chosen = plan.choose(predictor)
    beta = fit.plug_in.beta
    cov = fit.gls_cov
    (part,) = plan.parts(True)
    task = part.task(fit.plug_in.theta)

    best = apply(KP3(), task)
    best_variance = best.variance()
    influence = best.design @ cov  # Vaᵢ, by row
    residual_variance = best_variance - (influence * best.design).sum(axis=1)
    # In a lag model the neighbours' responses still tell a little of such a coefficient, but too little to use.
    decides_coefficient = leverage(task.field.trend[task.targets][:, np.diag(cov) > 0]) > 1 - 1e-9
    is_predictable = (residual_variance > 1e-9 * best_variance) & ~decides_coefficient
    residual_variance = np.where(is_predictable, residual_variance, np.nan)
    scaled_residual = (part.y[task.targets] - value(best, beta, part.y)) / residual_variance

    def influence_on(design: Array) -> Array:
        """dᵢ'Vaᵢ for each row dᵢ of a design: how far dᵢ'β falls without the row, per unit of eᵢ/rᵢ."""
        return (design * influence).sum(axis=1)

    rule = best if chosen.name in ("BP", "KP3") else apply(chosen, task)
    on_prediction = influence_on(rule.design)
    bias_design: Array | float = 0.0
    bias: Array | float = 0.0
    if rule.bias is not None:
        bias_design = rule.bias()
        bias = bias_design @ beta - influence_on(bias_design) * scaled_residual
    rule_variance = best_variance if rule is best else rule.variance()
    variance = rule_variance + bias**2 + quadratic_rows(rule.design, cov) - task.own_noise
    variance = variance + on_prediction**2 / residual_variance

    loo_moments = None
    if moments:
        loo_moments = target_moments(task, rule, beta, cov)
        loo_moments[:, 0] = bias
        through_responses = task.field.mean[task.targets] - rule.design + bias_design
        loo_moments[:, 2] -= on_prediction * influence_on(through_responses) / residual_variance
    predicted = value(rule, beta, part.y) - on_prediction * scaled_residual + plan.offsets
    se = np.sqrt(nonnegative(variance, partial(prior_variance, task)))
    return Forecast(plan.rows.frame, chosen, predicted, se, loo_moments)


def warn_of_censored_rows(fit: Fit) -> None:
    is_censored = fit.table.is_censored
    if is_censored.any():
        warn(
            f"The scores leave out {count(is_censored.sum(), 'censored row')}, which have no count to compare with. "
            "The others were selected for being large, so their predictions seem too low. Compare only fits to the "
            "same rows.",
            DataWarning,
        )


def loocv(res: HasFit) -> float:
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
    fit = fit_of(res)
    table = fit.table
    predicted = fit.leave_one_out(None, False).fitted
    family = fit.family_for(fit.own_plan(np.flatnonzero(table.observed)))
    if family is not None:
        predicted = family.mean(predicted)
    errors = table.y[table.observed] - predicted
    warn_of_censored_rows(fit)
    failed = np.isnan(predicted)
    if failed.any():
        warn(
            f"The score leaves out {count(failed.sum(), 'row')} ({examples(table.index[table.observed][failed])}), "
            "which alone decide a coefficient and so cannot be predicted from the others. Merge rare levels.",
            DataWarning,
        )
    return float(np.nanmean(errors**2))
