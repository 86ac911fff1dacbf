"""`augment_loo`: predictions in which no row of the fit has seen its own response."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._typing import Array
from ..errors import InputError, check_choice, check_flag, check_level
from ..inputs.units import same_values
from ..predictors.base import Predictor, PredictorLike
from ..predictors.engine import Forecast, Plan
from ..tidiers import predictive
from ..tidiers.augment import beside, forecast_columns
from ..tidiers.protocol import Fit, HasFit, fit_of
from ..tidiers.wording import wording_of


def augment_loo(
    res: HasFit,
    newdata: pd.DataFrame | None = None,
    predictor: PredictorLike = None,
    *,
    level: float = 0.95,
    scale: str = "link",
    back_transform: bool = False,
    threshold: str | ArrayLike | None = None,
) -> pd.DataFrame:
    """Predict as `augment` does, but leave out each observed row of the fit in turn.

    Kriging uses a site's own response, and a lag model does not, so their residuals from `augment` cannot be compared.
    These can. They are the predictions of `cross_validate(res, "loo")`, with limits. Other rows are as in `augment`.

    Parameters
    ----------
    res
        Results, or a model to fit with the defaults.
    newdata
        The rows to predict; by default, the fit's data. It may hold both rows of the fit and new ones.
    predictor
        A name, a conditioning set or a `Predictor`. The default is BP.
    level
        The coverage of the intervals, such as 0.95.
    scale
        For a generalised model: `"link"`; `"response"`, whose limits bound a new count; or `"rate"`, whose limits bound
        the underlying rate for one unit of exposure or one trial.
    back_transform
        For a logged response, add `.lgn_fitted, .lgn_se, .lgn_lower, .lgn_upper` on the original scale.
    threshold
        Add `.exceedance`, the probability that the target is greater than this: a number, a column, or a value per row.
        It is on the scale of `.fitted`, or with `back_transform` on the original one.

    Returns
    -------
    DataFrame
        The rows with `.fitted, .se_fit, .lower, .upper`. A row that alone decides a coefficient has NaN. As in
        `augment`, errors concern the true value, and leave out any `known_variance`.

    Examples
    --------
    >>> import spreg_tidy as st
    >>> sales = st.datasets.load("baltimore")
    >>> res = st.PointLM.from_formula("PRICE ~ SQFT", sales).fit()
    >>> errors = sales["PRICE"] - st.augment_loo(res)[".fitted"]
    >>> bool(abs((errors**2).mean() - res.loocv()) < 1e-8)
    True
    """
    fit = fit_of(res)
    check_level(level)
    check_choice("scale", scale, ("link", "response", "rate"))
    check_flag("back_transform", back_transform, "The transformation is read from the formula.")
    if scale == "rate" and fit.family is None:
        raise InputError("scale='rate' is for counts and proportions, and this model is Gaussian. Leave it out.")
    if back_transform:
        predictive.refuse_back_transform_of_family(fit)
    else:
        predictive.warn_of_logged_response(fit, scale)

    plan = fit.plan(newdata)
    if scale == "rate" and fit.family is not None and fit.family.has_exposure:
        plan = replace(plan, offset=0.0)
    observed_row = observed_rows(fit, plan)
    is_left_out = observed_row >= 0

    columns: dict[str, Array] = {}
    if is_left_out[plan.rows.rows].all() and is_left_out.any():
        chosen: Predictor | None = predictive.choose(plan, predictor)
    else:
        on_link = "link" if scale == "rate" else scale
        result = predictive.predict(fit, plan, predictor, se=True, moments=back_transform, scale=on_link)
        chosen = result.predictor
        if scale == "rate":
            result = _on_scale(fit, plan, result, scale)
        columns = forecast_columns(fit, result, True, level, back_transform, threshold)
    assert chosen is not None
    if is_left_out.any():
        result = _on_scale(fit, plan, _left_out(fit, plan, chosen, observed_row, back_transform), scale)
        for name, values in forecast_columns(fit, result, True, level, back_transform, threshold).items():
            columns[name] = np.where(is_left_out, values, columns.get(name, np.nan))
    wording = replace(wording_of(fit, scale, back_transform), level=level, threshold=threshold)
    out = beside(fit, plan.rows.frame, columns, False, wording)
    out.attrs["predictor"] = chosen.name
    return out


def observed_rows(fit: Fit, plan: Plan) -> Array:
    """For each row of the frame, which of the fit's observed rows it is, or −1."""
    table = fit.table
    found = np.full(len(plan.rows.frame), -1)
    if plan.why_no_responses is not None:  # as in a scenario, where no row is what the fit observed
        return found
    units = fit.identify(plan.rows)[0]
    is_observed = (units >= 0) & table.observed[units] & same_values(plan.rows.x, table.x[units])
    found[plan.rows.rows[is_observed]] = (np.cumsum(table.observed) - 1)[units[is_observed]]
    return found


def _left_out(fit: Fit, plan: Plan, predictor: Predictor, observed_row: Array, moments: bool) -> Forecast:
    """The leave-one-out predictions of the link, at the rows of the plan and with its offsets. Other rows are NaN."""
    result = fit.leave_one_out(predictor, moments)
    assert result.se is not None
    own_offsets = fit.own_plan(np.flatnonzero(fit.table.observed)).offsets

    def at_rows(values: Array) -> Array:
        taken = values[observed_row].astype(float)
        taken[observed_row < 0] = np.nan
        return taken

    fitted = at_rows(result.fitted - own_offsets) + plan.offsets
    return Forecast(
        plan.rows.frame,
        predictor,
        fitted,
        at_rows(result.se),
        moments=None if result.moments is None else at_rows(result.moments),
    )


def _on_scale(fit: Fit, plan: Plan, link: Forecast, scale: str) -> Forecast:
    """A forecast of the link, on the scale that was asked for."""
    family = fit.family_for(plan)
    if family is None or scale == "link":
        return link
    if scale == "rate":
        family = family.with_trials(1.0)
    is_of_mean = scale == "rate" or predictive.gives_rates(plan)
    return predictive.on_response_scale(link, family, is_of_mean, np.random.default_rng(0))
