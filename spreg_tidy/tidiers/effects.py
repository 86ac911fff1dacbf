"""`marginal_effect`: the expected response along one covariate."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._typing import Array
from ..errors import InputError, check_choice, check_level, examples, warn_unused
from ..predictors.engine import Forecast, Plan, apply, gradient
from .fieller import Ratio
from .predictive import given_effects, predict
from .protocol import Fitted, fitted


def marginal_effect(
    res: Any,
    covariate: Any,
    values: Any = None,
    predictor: Any = "TC",
    *,
    at: dict[Any, Any] | None = None,
    level: float = 0.95,
    scale: str = "response",
    effects: Any = None,
    alpha: Any = None,
) -> pd.DataFrame:
    """Trace the expected response along one covariate.

    It concerns a typical unit whose neighbours are just like it, with spatial and random effects of zero.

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
    fit = fitted(res)
    table = fit._table
    check_choice("covariate", covariate, table.terms.columns)
    check_level(level)
    if "periods" in fit._features:
        raise InputError("In a panel the level depends on the entity, so there is no typical unit. Use impacts().")
    for name, value in (at or {}).items():
        if np.ndim(value) and np.size(value) != 1:
            raise InputError(f"at= gives {name!r} several values. Pass one, and call again for each of the others.")
        if name == covariate or name not in table.columns:
            warn_unused(
                f"at={{{name!r}: ...}}", f"it sets the model's other columns, among {examples(table.columns[1:], 12)}"
            )
    data = table.data.iloc[table.rows]
    if values is None:
        own = data[covariate]
        continuous = pd.api.types.is_numeric_dtype(own) and not table.terms.is_factor(covariate)
        values = np.linspace(own.min(), own.max(), 50) if continuous else own.drop_duplicates().sort_values()
    typical = {}
    for name in table.columns[1:]:
        known = data[name].dropna().sort_values()
        numeric = pd.api.types.is_numeric_dtype(known) and not table.terms.is_factor(name)
        typical[name] = known.iloc[len(known) // 2] if numeric else known.mode().iloc[0]
    values = np.asarray(values)
    # Each value gets two units that are each other's only neighbour.
    grid = data.iloc[np.zeros(2 * len(values), int)].reset_index(drop=True)
    for name, value in (typical | (at or {}) | {covariate: np.repeat(values, 2)}).items():
        grid[name] = value
    links, w = fit._links, None
    if links is not None:
        grid = pd.DataFrame(grid)
    if links is not None and not fit._has_local_mean:
        w = sp.kron(sp.eye_array(len(values)), [[0, 1], [1, 0]]) * (links.sum() / len(data))
        w = (w,) * fit._weight_count
    effects = given_effects(effects, alpha, interval=True)
    if np.ndim(effects) and np.shape(effects)[-1] > 1:
        effects = np.repeat(np.asarray(effects), 2, axis=-1)
    plan = fit._plan(grid, w, None, "new")
    result = predict(fit, plan, predictor, se=True, confidence=True, scale=scale, effects=effects)
    limits: Any = result.limits(level)
    if "rho" in fit._estimates.steps and fit._posterior is None and result.predictor.name in ("TC", "KP1"):
        limits = _limits_with_feedback(fit, plan, result, level)
    columns = dict(zip((".fitted", ".se_fit", ".lower", ".upper"), (result.fitted, result.se, *limits), strict=True))
    out = pd.DataFrame({covariate: values} | {name: np.asarray(column)[::2] for name, column in columns.items()})
    out.attrs["response"] = table.response_name
    return out


def _limits_with_feedback(fit: Fitted, plan: Plan, result: Forecast, level: float) -> Array:
    """Among units that are all alike, the expected value is a ratio with 1 − ρ below it, and so has a skewed error."""
    estimates = fit._estimates
    position = len(estimates.beta) + list(estimates.steps).index("rho")
    pieces = []
    for part in plan.parts(result.predictor.joint):
        rule = apply(result.predictor, part.task(estimates.theta))
        pieces.append((part.targets, gradient(result.predictor, part, rule, estimates) @ estimates.cov[position]))
    assert fit._links is not None and result.se is not None
    room = fit._links.shape[0] / fit._links.sum() - estimates.theta["rho"]
    rho_se = np.sqrt(estimates.cov[position, position])
    return Ratio(result.fitted, result.se, plan.scatter(pieces), rho_se, room).limits(level)
