"""`marginal_effect`: the expected response along one covariate."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .._typing import Array, Sparse
from ..errors import InputError, check_choice, check_level, examples, warn_unused
from ..inputs.table import Table
from ..predictors.base import PredictorLike
from ..predictors.engine import Forecast, Plan, apply, gradient, spills
from .fieller import Ratio
from .predictive import given_effects, predict
from .protocol import Fit, HasFit, fit_of


def marginal_effect(
    res: HasFit,
    covariate: Hashable,
    values: ArrayLike | None = None,
    predictor: PredictorLike = "TC",
    *,
    at: Mapping[Hashable, ArrayLike] | None = None,
    level: float = 0.95,
    scale: str = "response",
    effects: ArrayLike | None = None,
    alpha: ArrayLike | None = None,
) -> pd.DataFrame:
    """Trace the expected response along one covariate.

    It concerns a typical unit whose neighbours are just like it, with spatial and random effects of zero. In a panel
    it has the average fixed effect, and in a dynamic one its response has had time to settle.

    Parameters
    ----------
    res
        Results, or a model to fit with the defaults.
    covariate
        The column to vary.
    values
        Its values. The default is 50 across its range, or all its levels.
    predictor
        `"TC"` includes every spillover, `"trend"` only lagged covariates, and `"X"` none.
    at
        Values for other columns, which otherwise take their median, or their commonest level.
    level
        The coverage of the intervals, such as 0.95.
    scale
        For a generalised model, `"link"` gives the linear predictor and `"response"` gives counts or proportions.
    effects
        Spatial and random effects to add to an expected value, where they are otherwise zero: a number, a value per
        row, or an array of draws × rows.
    alpha
        Another name for `effects`. It is not a significance level.

    Returns
    -------
    DataFrame
        A row per value of the covariate, with `.fitted, .se_fit, .lower, .upper`.

    Examples
    --------
    >>> import spreg_tidy as st
    >>> df = st.datasets.load("columbus")
    >>> res = st.SAR.from_formula("CRIME ~ INC + HOVAL", df).fit()
    >>> st.marginal_effect(res, "INC", [10, 20])[".fitted"].round(1).tolist()
    [45.4, 27.2]
    """
    fit = fit_of(res)
    table = fit.table
    check_choice("covariate", covariate, table.terms.columns)
    check_level(level)
    at = at or {}
    _check_at(at, covariate, table)
    values = np.asarray(_default_values(table, covariate) if values is None else values)

    # Each value gets two units that are each other's only neighbour, and the first of them is reported.
    grid = _typical_rows(table, 2 * len(values), {**at, covariate: np.repeat(values, 2)})
    w = None
    if fit.links is not None:
        grid = pd.DataFrame(grid)  # without geometry, from which other links would be built
        if not fit.has_local_mean:
            w = (_paired_weights(fit.links, len(table.rows), len(values)),) * fit.weight_count
    effects = given_effects(effects, alpha, interval=True)
    if effects is not None and np.ndim(effects) and np.shape(effects)[-1] > 1:
        effects = np.repeat(np.asarray(effects), 2, axis=-1)

    plan = fit.typical_plan(grid, w)
    result = predict(fit, plan, predictor, se=True, confidence=True, scale=scale, effects=effects)
    assert result.predictor is not None and result.se is not None
    feedback = _feedback(fit, spills(result.predictor))
    denominator = 1 - sum(amount * fit.plug_in.theta[name] for name, amount in feedback.items())
    level_variance = fit.level_variance
    if level_variance:
        result = replace(result, se=np.hypot(result.se, np.sqrt(level_variance) / denominator))
    if fit.posterior is None and "autoregression" in fit.features:
        growth = fit.plug_in.direction(feedback) / denominator
        lower, upper = _limits_with_feedback(fit, plan, result, growth, level)
    else:
        lower, upper = result.limits(level)
    columns = {".fitted": result.fitted, ".se_fit": result.se, ".lower": lower, ".upper": upper}
    out = pd.DataFrame({covariate: values} | {name: np.asarray(column)[::2] for name, column in columns.items()})
    out.attrs["response"] = table.response_name
    return out


def _check_at(at: Mapping[Hashable, ArrayLike], covariate: Hashable, table: Table) -> None:
    """Refuse several values for a column, and warn of columns that `at=` cannot set."""
    for name, value in at.items():
        if np.ndim(value) and np.size(value) != 1:
            raise InputError(f"at= gives {name!r} several values. Pass one, and call again for each of the others.")
        if name == covariate or name not in table.columns:
            warn_unused(
                f"at={{{name!r}: ...}}", f"it sets the model's other columns, among {examples(table.columns[1:], 12)}"
            )


def _is_continuous(table: Table, name: Hashable) -> bool:
    return pd.api.types.is_numeric_dtype(table.data[name]) and not table.terms.is_factor(name)


def _default_values(table: Table, covariate: Hashable) -> ArrayLike:
    """Fifty values across the covariate's range, or all its levels."""
    column = table.data[covariate].iloc[table.rows]
    if _is_continuous(table, covariate):
        return np.linspace(column.min(), column.max(), 50)
    return column.drop_duplicates().sort_values()


def _typical_rows(table: Table, size: int, given: Mapping[Hashable, ArrayLike]) -> pd.DataFrame:
    """Rows with the `given` values, and with each other covariate at its median or its commonest level."""
    data = table.data.iloc[table.rows]
    typical = {}
    for name in table.columns[1:]:
        known = data[name].dropna().sort_values()
        if len(known):
            typical[name] = known.iloc[len(known) // 2] if _is_continuous(table, name) else known.mode().iloc[0]
    rows = data.iloc[np.zeros(size, int)].reset_index(drop=True)
    for name, value in {**typical, **given}.items():
        rows[name] = value
    return rows


def _paired_weights(links: Sparse, units: int, pairs: int) -> Sparse:
    """Weights that link units in pairs, each as strongly as the mean row sum of the fit's `links`."""
    return sp.kron(sp.eye_array(pairs), [[0, 1], [1, 0]]) * (links.sum() / units)


def _feedback(fit: Fit, has_spillovers: bool) -> dict[str, float]:
    """Among units that are all alike the expected value is a ratio, over one less these multiples of parameters."""
    row_sum = fit.links.sum() / fit.links.shape[0] if has_spillovers and fit.links is not None else 0.0
    multiples = {"rho": row_sum, "tau": 1.0, "eta": row_sum}
    return {name: amount for name, amount in multiples.items() if name in fit.plug_in.theta}


def _limits_with_feedback(fit: Fit, plan: Plan, result: Forecast, growth: Array, level: float) -> Array:
    """Fieller's limits for that ratio."""
    assert result.predictor is not None and result.se is not None
    plug_in = fit.plug_in
    gradients = []
    for part in plan.parts(result.predictor.joint):
        rule = apply(result.predictor, part.task(plug_in.theta))
        gradients.append((part.targets, gradient(result.predictor, part, rule, plug_in)))
    slopes = plan.scatter(gradients)
    return Ratio.of(result.fitted, result.se, slopes, plug_in.cov, growth).limits(level, fit.degrees_of_freedom(slopes))
