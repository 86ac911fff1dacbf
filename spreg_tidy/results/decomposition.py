"""The fitted parts of a model for points or areas: its terms, its random effects and its varying slopes."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._typing import Array
from ..errors import InputError
from ..inputs import changes, frames
from ..inputs.covariance_columns import column_key
from ..inputs.table import Rows
from ..parameters import NUGGET
from ..predictors.engine import forecast
from ..specifications.points import PointSpecification
from ..tidiers.predictive import predict
from .covariance_fit import CovarianceFit
from .planning.points import plan_terms


def variance_shares(fit: CovarianceFit) -> pd.DataFrame:
    """The covariates' share of the variation, and that of each variance."""
    variances = fit.covariance.shares(fit.estimates.theta)
    total = sum(variances.values())
    unexplained = (1 - fit.pseudo_r_squared) / total if total > 0 else 0.0
    shares = {"covariates": fit.pseudo_r_squared} | {name: value * unexplained for name, value in variances.items()}
    return pd.DataFrame({"term": list(shares), "proportion": list(shares.values())})


def components(fit: CovarianceFit) -> pd.DataFrame:
    """Each observed row's mean, and its best prediction of each random part.

    The first spatial term is what the others leave, so that the parts add up under an approximation too.
    """
    theta = fit.estimates.theta
    seen = fit.table.observed
    weighted_residuals = fit.field.solve(fit.departures)
    first, *later = fit.covariance.spatial_variances
    parts = {name: _term_at_observed_rows(fit, name) for name in later}
    weights = fit.field.case_weights
    shares = 1.0 if weights is None else 1 / weights[fit.field.observed]
    parts[NUGGET] = fit.covariance.nugget(theta) * shares * weighted_residuals
    if fit.specification.noise is not None:
        parts["sampling"] = fit.specification.noise * weighted_residuals
    groups = fit.covariance.groups.take(seen)
    for name in fit.covariance.random:
        design = groups.design(name)
        parts[name] = theta[name] * (design @ (design.T @ weighted_residuals))
    total = fit.departures if fit.noise is None else fit.departures - fit.noise * weighted_residuals
    remainder = total - np.sum(list(parts.values()), axis=0)
    return pd.DataFrame({"fixed": fit.trend, first: remainder} | parts, fit.table.index[seen])


def _term_at_observed_rows(fit: CovarianceFit, variance: str) -> Array:
    specification = fit.points
    rows = fit.table.units.take(fit.table.observed)
    loadings = {variance: specification.observed_sites.loading(variance)}
    plan = plan_terms(fit, specification, rows, loadings, 0 * specification.observed_design)
    return forecast(plan, "BP", fit.plug_in).fitted[rows.rows]


def random_effects(fit: CovarianceFit) -> pd.DataFrame:
    """The best prediction of each level's effect in each random term."""
    table = fit.table
    grouping = fit.specification.grouping
    weighted_residuals = fit.field.solve(fit.departures)
    groups = fit.covariance.groups.take(table.observed)
    frame = frames.with_levels(table.data, table.labels).iloc[table.rows[table.observed]]
    rows = []
    for term in grouping.terms:
        design = groups.design(term.name)
        first_of_each_level = frame.iloc[np.unique(design.indices, return_index=True)[1]]
        factors = list(dict.fromkeys(term.factors + grouping.partition))
        levels = first_of_each_level[factors].astype(str).agg(":".join, axis=1)
        effects = fit.estimates.theta[term.name] * (design.T @ weighted_residuals)
        rows += [(term.name, level, effect) for level, effect in sorted(zip(levels, effects, strict=True))]
    return pd.DataFrame(rows, columns=["term", "level", "estimate"])


def varying_slopes(fit: CovarianceFit, newdata: pd.DataFrame | None, level: float) -> pd.DataFrame:
    """For each covariate whose slope varies, and each row: the formula's slope plus the predicted departure from it."""
    specification = fit.specification
    if not isinstance(specification, PointSpecification) or not specification.expression.slopes:
        raise InputError(
            "This model has no slope that varies, so its coefficients are those of tidy(). For one, fit a point model "
            "with cov=Spatial() + Spatial(by='x')."
        )
    given = fit.table.data if newdata is None else fit.table.frame(newdata)
    rows = fit.table.read(None if newdata is None else _with_stand_ins(specification, given))
    places = specification.places(rows)
    tables = []
    for by in dict.fromkeys(specification.expression.slopes.values()):
        frame = pd.DataFrame({"term": by, **_slope(fit, specification, by, rows, level)}, given.index)
        if places is not None:
            import geopandas

            frame = geopandas.GeoDataFrame(frame, geometry=places.shapes, crs=places.crs)
        tables.append(frame)
    return pd.concat(tables)


def _with_stand_ins(specification: PointSpecification, frame: pd.DataFrame) -> pd.DataFrame:
    """A slope needs no covariates unless its mean depends on them. Those that the frame lacks are filled in."""
    table = specification.table
    expression = specification.expression
    if not all(changes.has_constant_slope(table, column_key(by)) for by in expression.slopes.values()):
        return frame
    needed = specification.locating_columns()
    first = table.data.iloc[table.rows[np.zeros(len(frame), int)]]
    filled = frame.copy()
    for name in table.columns:
        if name not in needed and name not in table.response_columns:
            filled[name] = first[name].array
    return filled


def _slope(
    fit: CovarianceFit, specification: PointSpecification, by: str, rows: Rows, level: float
) -> Mapping[str, Array]:
    terms = [term for term in specification.covariance.terms if term.by == by]
    size = np.sqrt(terms[0].weight)  # predicted at this multiple, the slope is on the scale of the response
    loadings = {term.variance: np.full(len(rows.x), size) for term in terms}
    design = size * specification.design_of(changes.slopes_in(fit.table, column_key(by), rows))
    result = predict(fit, plan_terms(fit, specification, rows, loadings, design), "BP", se=True, nugget=False)
    assert result.se is not None
    lower, upper = result.limits(level)
    columns = {"estimate": result.fitted, "std_error": result.se, "conf_low": lower, "conf_high": upper}
    return {name: values / size for name, values in columns.items()}
