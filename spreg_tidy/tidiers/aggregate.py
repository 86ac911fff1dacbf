"""`aggregate`: the means and totals of groups of rows, with their errors."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._typing import Array, Seed, Sparse
from ..errors import (
    DataWarning,
    InputError,
    check_choice,
    check_count,
    check_flag,
    check_level,
    count,
    examples,
    generator,
    warn,
    warn_unused,
)
from ..inputs.frames import refuse_rows
from ..inputs.logarithm import Logarithm, read_logarithm
from ..inputs.per_row import numbers_per_row
from ..inputs.precisions import KNOWN_VARIANCE
from ..linalg.sparse import diagonal, keep_entries, reciprocal, row_sums, scale_rows, selector
from ..memory import room_for_draws
from ..predictors.base import Predictor, PredictorLike
from ..predictors.combined import Combinations, check_periods
from ..predictors.engine import Forecast, Plan
from ..predictors.smoothing import Smoothing
from . import filling, groups, predictive, rasters
from .augment import beside
from .drawn_totals import DrawnTotals
from .protocol import Fit, HasFit, fit_of
from .wording import wording_of

if TYPE_CHECKING:
    import xarray

By: TypeAlias = str | Sequence[Hashable] | ArrayLike | pd.DataFrame | None


def aggregate(
    res: HasFit,
    newdata: "pd.DataFrame | xarray.Dataset | None" = None,
    by: By = None,
    *,
    how: str = "mean",
    size: str | ArrayLike | None = None,
    predictor: PredictorLike = None,
    nugget: bool = True,
    scale: str = "link",
    back_transform: bool = False,
    threshold: str | ArrayLike | None = None,
    level: float = 0.95,
    seed: Seed = None,
    draws: int = 2000,
    w: object = None,
    units: str = "auto",
) -> pd.DataFrame:
    """Predict the mean or the total of each group of rows, with an error that allows for their correlation.

    Parameters
    ----------
    res
        Results, or a model to fit with the defaults.
    newdata
        The rows to predict, or a raster as for `augment`. By default they are the data's rows, and an observed response
        counts as known, unless it has a `known_variance`. But if a point model is given regions alone, it fills each
        with a grid: block kriging.
    by
        A column, a list of columns, a label for each row, or a GeoDataFrame of regions. A row is in each region that
        holds its point, or a point inside its polygon. The default is one group of all the rows.
    how
        `"mean"` or `"sum"`.
    size
        What each row is weighted by, such as its area or its population: a column, a number, or a value per row. The
        points that fill a region have their share of its area, and so have the cells of a raster in a mean.
    predictor
        A name, a conditioning set or a `Predictor`, as for `augment`. The default is BP.
    nugget
        False takes each row that is predicted for a continuous area, over which the nugget averages out. That suits a
        grid's cells, and a filled region always does so.
    scale
        For a generalised model: `"link"`, or `"response"` to add up counts. Rows without an exposure or trials give
        rates.
    back_transform
        For a logged response: add up on the original scale, which is then that of every column of the result.
    threshold
        Add `.exceedance`, the probability that a group's value is greater than this. It is a number, a value per group
        (as an array, or by label as a Series or a dict), or a column of the regions.
    level
        The coverage of the intervals, such as 0.95.
    seed
        For the draws. A whole number or a numpy Generator.
    draws
        How many joint draws stand behind a result on the response's or the original scale. Other results are exact.
    w
        Weights that link new units, or that cover another region.
    units
        Whether the rows of `newdata` are `"new"` units or the `"same"` as the fit's.

    Returns
    -------
    DataFrame
        A row per group, with its labels or all its region's columns, its number of rows `.n`, and `.fitted, .se_fit,
        .lower, .upper`. A group without rows has NaN.

    Examples
    --------
    >>> import spreg_tidy as st
    >>> df = st.datasets.load("columbus")
    >>> res = st.SAR.from_formula("CRIME ~ INC + HOVAL", df[:44]).fit()
    >>> st.aggregate(res, df[44:], how="sum")[[".n", ".fitted", ".se_fit"]].round().values.tolist()
    [[5.0, 144.0, 28.0]]
    """
    fit = fit_of(res)
    check_choice("how", how, ("mean", "sum"))
    check_choice("scale", scale, ("link", "response"))
    check_level(level)
    check_count("draws", draws, 2)
    check_flag("nugget", nugget, "To set the nugget, fit with fixed={'ie': ...}.")
    check_flag("back_transform", back_transform, "The transformation is read from the formula.")
    logarithm = _logarithm(fit, scale, back_transform)
    is_linear = logarithm is None and (fit.family is None or scale == "link")
    is_points = "coordinates" in fit.features
    if not nugget and not (fit.has_nugget and (is_linear or is_points)):
        warn_unused("nugget=False", "it concerns models that have a nugget, ie, and for areas only their linear scale")

    regions = groups.as_regions(by, fit)
    is_filled = newdata is None and regions is not None and is_points
    has_known_rows = newdata is None and not is_filled
    if regions is not None and is_filled:
        if size is not None:
            raise InputError("size= weights rows, and regions alone are weighted by area. Pass the rows as newdata.")
        frame, grouped, sizes = filling.filled(fit, regions)
        plan = fit.plan(frame, w, None, "new")
        nugget = False
    elif rasters.is_raster(newdata):
        cells = rasters.as_rows(fit, newdata, by, size)
        plan = fit.plan(cells.frame, w, None, "new")
        grouped = groups.grouped(fit, plan.rows, cells.by)
        sizes = numbers_per_row(cells.sizes(how), cells.frame, "size")
        if regions is not None:
            cells.check_coverage(regions, np.diff(grouped.members.indptr))
    else:
        plan = fit.plan(newdata, w, None, units)
        grouped = groups.grouped(fit, plan.rows, by)
        sizes = numbers_per_row(1.0 if size is None else size, plan.rows.frame, "size")
        _warn_of_polygons(fit, plan)
    if plan.unplaced is not None:
        raise type(plan.unplaced)(f"{plan.unplaced} The error of a total depends on how near its rows are.")

    chosen = predictive.choose(plan, predictor)
    known = np.full(len(plan.rows.frame), np.nan)
    if nugget or not is_points:
        predictive.warn_of_weights(plan)
    # A count does not tell its own linear predictor, nor a survey's estimate its true value.
    is_seen_with_noise = (fit.family is not None and is_linear) or KNOWN_VARIANCE in fit.table.declared
    if has_known_rows and is_seen_with_noise:
        plan = replace(fit.own_plan(np.arange(len(fit.table.rows))), rows=fit.table.units)
        chosen = Smoothing(chosen)
    elif has_known_rows:
        known = fit.table.response(plan.rows.frame, "the data")
        known = known if logarithm is None else logarithm.undo(known)
    elif not is_filled:
        _warn_of_own_rows(fit, plan, chosen)

    weights, counts = _weights(grouped, plan, known, sizes, how)
    to_predict = keep_entries(weights, np.isnan(known)[weights.indices])
    of_known = weights @ np.nan_to_num(known)
    on_targets = (to_predict[:, plan.rows.rows] @ selector(plan.target, plan.target.max(initial=-1) + 1)).tocsr()
    check_periods(plan, chosen, on_targets, fit.plug_in.theta)
    if is_linear:
        advice = "A total of linear predictors has no meaning there. Pass scale='response', or give those rows size 0"
        is_summed = np.isin(np.arange(len(known)), to_predict.indices)
        refuse_rows(plan.rows.frame.index, np.isinf(plan.offsets) & is_summed, "There is no exposure", advice)
        combinations = Combinations(plan, chosen, on_targets, bool(nugget))
        result = _exact(fit, combinations, grouped.frame, of_known + to_predict @ plan.offsets)
    else:
        totals = DrawnTotals(fit, plan, chosen, to_predict, logarithm, is_continuous=is_points and not nugget)
        with room_for_draws("draws=", draws, len(counts)):
            result = totals.forecast(grouped.frame, of_known, draws, generator(seed))

    assert result.se is not None
    columns = {".fitted": result.fitted, ".se_fit": result.se}
    columns[".lower"], columns[".upper"] = result.limits(level)
    if threshold is not None:
        columns[".exceedance"] = result.exceedance(grouped.numbers(threshold, "threshold"))
    has_value = counts > 0 if how == "sum" else row_sums(weights) > 0
    columns = {name: np.where(has_value, values, np.nan) for name, values in columns.items()}
    of_rows = wording_of(fit, scale, back_transform)
    quantity = f"{'mean' if how == 'mean' else 'total'} {of_rows.original or of_rows.quantity}"
    wording = replace(of_rows, quantity=quantity, original=None, level=level, threshold=threshold)
    return beside(fit, grouped.frame, {".n": counts} | columns, False, wording)


def _logarithm(fit: Fit, scale: str, back_transform: bool) -> Logarithm | None:
    """The logarithm to undo, if any."""
    if not back_transform:
        predictive.warn_of_logged_response(fit, scale, "To undo that, pass back_transform=True")
        return None
    predictive.refuse_back_transform_of_family(fit)
    return read_logarithm(fit.table)


def _warn_of_polygons(fit: Fit, plan: Plan) -> None:
    """Regions are easily passed as the second argument."""
    own = fit.table.places
    given = plan.rows.places
    if (
        "coordinates" in fit.features
        and own is not None
        and given is not None
        and given.polygonal
        and not own.polygonal
    ):
        warn(
            "newdata holds polygons, and each is predicted as one measurement at its centre. For the means over those "
            "polygons, pass them as by= and leave out newdata."
        )


def _warn_of_own_rows(fit: Fit, plan: Plan, predictor: Predictor) -> None:
    if predictor.condset != "XWy" or not len(plan.rows.rows):
        return
    units = fit.identify(plan.rows)[0]
    is_observed = (units >= 0) & fit.table.observed[units]
    if (
        is_observed.any()
        and not np.isnan(fit.table.response(plan.rows.frame, "newdata")[plan.rows.rows[is_observed]]).all()
    ):
        warn(
            f"newdata has {count(is_observed.sum(), 'row')} whose response the fit observed "
            f"({examples(plan.rows.index[is_observed])}), and they are predicted like the others. For those responses "
            "to count in full, fit to all the rows with NaN for the unknown ones, and leave out newdata."
        )


def _weights(grouped: groups.Grouped, plan: Plan, known: Array, sizes: Array, how: str) -> tuple[Sparse, Array]:
    """Groups × rows of weights, and each group's number of rows. Rows that have no value or no size are left out."""
    labels = plan.rows.frame.index
    is_member = np.isin(np.arange(len(labels)), grouped.members.indices)
    if how == "mean" and (sizes[is_member] < 0).any():
        raise InputError(
            f"size is negative in rows {examples(labels[is_member & (sizes < 0)])}, so it cannot weight a mean. For a "
            "contrast between rows, pass how='sum'."
        )
    is_usable = ~np.isnan(known)
    is_usable[plan.rows.rows] = True
    is_usable &= ~np.isnan(sizes)
    is_lost = is_member & ~is_usable
    if is_lost.any():
        warn(
            f"The groups leave out {count(is_lost.sum(), 'row')} ({examples(labels[is_lost])}) for lack of a "
            "covariate, a place or a size, so their means and totals are of the other rows alone. .n counts those.",
            DataWarning,
        )
    members = keep_entries(grouped.members, is_usable[grouped.members.indices])
    counts = np.diff(members.indptr)
    if not counts.all():
        warn(
            f"No usable row lies in {count((counts == 0).sum(), 'group')} "
            f"({examples(grouped.frame.index[counts == 0])}), so they get NaN.",
            DataWarning,
        )
    weights = (members @ diagonal(np.nan_to_num(sizes))).tocsr()
    weights.eliminate_zeros()
    return (scale_rows(weights, reciprocal(row_sums(weights))) if how == "mean" else weights), counts


def _exact(fit: Fit, combinations: Combinations, frame: pd.DataFrame, known: Array) -> Forecast:
    if fit.posterior is None:
        return combinations.forecast(fit.plug_in, frame, known)
    mean, sd = combinations.over_posterior(fit.posterior.groups(fit.posterior.summary_size))
    return predictive.mixture(frame, combinations.predictor, mean + known, sd, np.random.default_rng(0))
