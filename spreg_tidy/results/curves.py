"""A point model's fitted covariance as a function of the lag: its curves and its effective ranges."""

from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._typing import Array
from ..covariances.kernel import Term
from ..covariances.lags import Lags, effective_range
from ..errors import InputError, check_probability
from ..inputs import frames
from .covariance_fit import CovarianceFit

POINTS = 200  # on a curve, by default


def _distances(values: ArrayLike) -> Array:
    lags = np.ravel(frames.numbers(values, "distances"))
    if (lags < 0).any():
        raise InputError("distances has negative values. Pass lags of 0 or more.")
    return lags


def covariance_curve(
    fit: CovarianceFit, distances: ArrayLike | None, direction: float | None, time_lags: ArrayLike | None
) -> pd.DataFrame:
    specification = fit.points
    expression = specification.expression
    theta = fit.estimates.theta
    lags = specification.covariance.lags(theta)
    is_in_time_alone = bool(expression.times) and not expression.uses_coordinates
    if direction is not None and not abs(direction) <= 2 * np.pi:
        raise InputError(f"direction={direction!r} is not an angle in radians. Convert degrees with np.radians.")
    if time_lags is not None and not expression.times:
        raise InputError("time_lags= needs a Temporal component in cov=, to say which column is the time.")

    if distances is None:
        distances = 0.0 if is_in_time_alone else np.linspace(0, lags.sites.extent.diameter / 2, POINTS)
    in_time = np.zeros(1)
    if time_lags is not None:
        in_time = specification.time_lags(time_lags)
    elif is_in_time_alone:
        in_time = np.linspace(0, lags.sites.column_extents[expression.times[0]].diameter / 2, POINTS)
    times, grid = np.meshgrid(in_time, _distances(distances), indexing="ij")
    dist = grid.ravel()
    in_columns = dict.fromkeys(expression.times[:1], times.ravel())
    direction = lags.long_axis if direction is None else direction

    columns = {"time_lag": times.ravel()} if expression.times else {}
    columns["dist"] = dist
    columns["covariance"] = lags.covariance(dist, direction, in_columns)
    columns["gamma"] = lags.sites.own_variances(lags.kernel.fresh_nugget).mean() + lags.semivariance(
        dist, direction, in_columns
    )
    terms = specification.covariance.terms
    if len(terms) > 1:
        for term in terms:
            alone = specification.covariance.lags(theta, term)
            columns[f"{term.label}.covariance"] = alone.covariance(dist, direction, in_columns)
    return pd.DataFrame(columns)


def _correlation(lags: Lags, direction: float, column: str | None, at: Array) -> Array:
    def covariance(values: Array) -> Array:
        if column is None:
            return lags.covariance(values, direction)
        return lags.covariance(np.zeros(len(values)), 0.0, {column: values})

    return covariance(at) / covariance(np.zeros(1))


def _ranges(label: str, lags: Lags, terms: list[Term], threshold: float) -> list[dict[str, object]]:
    """A row for space, if these terms depend on it, and one for each column that they depend on."""
    rows: list[dict[str, object]] = []
    sites = lags.sites

    def reach(direction: float, column: str | None) -> float:
        if not lags.kernel.sill > 0:
            return np.nan
        span = np.ptp(sites.coordinates if column is None else sites.columns[column], axis=0).max()
        return effective_range(partial(_correlation, lags, direction, column), threshold, span if span > 0 else 1.0)

    if any(factor.component.uses_coordinates for term in terms for factor in term.factors):
        along = reach(lags.long_axis, None)
        is_round = all(scale == 1 for _, scale in lags.ellipses) and all(term.is_radial for term in terms)
        across = along if is_round else reach(lags.long_axis + np.pi / 2, None)
        rows.append({"term": label, "along": "space", "effective_range": along, "across": across})
    for column in lags.columns:
        rows.append({"term": label, "along": column, "effective_range": reach(0.0, column), "across": np.nan})
    return rows


def effective_ranges(fit: CovarianceFit, threshold: float) -> pd.DataFrame:
    check_probability(threshold, "correlation")
    covariance = fit.points.covariance
    theta = fit.estimates.theta
    if not covariance.expression.is_spatial:
        raise InputError(f"With cov={covariance.description!r} no rows are correlated, so there is no range.")
    rows = []
    for term in covariance.terms:
        rows += _ranges(term.label or "total", covariance.lags(theta, term), [term], threshold)
    without_slopes = [term for term in covariance.terms if term.by is None]
    if len(without_slopes) > 1:
        rows += _ranges("total", covariance.lags(theta, *without_slopes), without_slopes, threshold)
    return pd.DataFrame(rows)
