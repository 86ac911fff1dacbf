"""`augment` and `simulate`: one row of output per row of data."""

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .. import column_labels
from .._typing import Array, Seed
from ..errors import (
    DataWarning,
    check_choice,
    check_count,
    check_flag,
    check_level,
    examples,
    generator,
    warn,
    warn_unused,
)
from ..inputs.logarithm import read_logarithm
from ..inputs.per_row import numbers_per_row
from ..memory import room_for_draws
from ..predictors import lognormal
from ..predictors.base import PredictorLike
from ..predictors.engine import Forecast
from . import lazy, rasters
from .predictive import given_effects, predict, warn_of_logged_response
from .protocol import Fit, HasFit, fit_of
from .wording import wording_of, wording_of_diagnostics

if TYPE_CHECKING:
    import xarray


def augment(
    res: HasFit,
    newdata: "pd.DataFrame | xarray.Dataset | None" = None,
    predictor: PredictorLike = None,
    *,
    se_fit: bool = False,
    interval: str | None = None,
    level: float = 0.95,
    drop: bool = False,
    parameter_uncertainty: bool = True,
    w: object = None,
    y_obs: Hashable | ArrayLike | None = None,
    units: str = "auto",
    nugget: bool = True,
    back_transform: bool = False,
    scale: str = "link",
    effects: ArrayLike | None = None,
    alpha: ArrayLike | None = None,
    threshold: str | ArrayLike | None = None,
) -> pd.DataFrame:
    """Put predictions or diagnostics beside the data.

    Parameters
    ----------
    res
        Results, or a model to fit with the defaults.
    newdata
        The rows to predict; by default, the fit's data. Its response is never read. A Dask DataFrame gives a lazy one.
        For a point model it may be a raster, as an xarray Dataset of covariates, and the result is then one too.
    predictor
        A name, a conditioning set or a `Predictor`. The default is BP. Where there is no response to condition on it is
        TC, with a warning.
    se_fit
        Add `.se_fit`, the root mean squared error under the fitted model.
    interval
        Add `.lower` and `.upper`: `"prediction"` for a new observation, or `"confidence"` for the expected value, which
        `.fitted` then is.
    level
        The coverage of the intervals, such as 0.95.
    drop
        Keep only the columns that the model uses, and the geometry.
    parameter_uncertainty
        Include the estimates' share in standard errors and intervals.
    w
        Weights that link new units, or that cover another region.
    y_obs
        Responses to condition on: a column name, a Series, or one value per row of `newdata`.
    units
        Whether the rows of `newdata` are `"new"` units or the `"same"` as the fit's. With `"auto"`, their labels and
        geometry decide.
    nugget
        False gives errors and limits for the signal: a new observation without its nugget `ie`.
    back_transform
        For a logged response, add the unbiased prediction on the original scale, `.lgn_fitted`, with `.lgn_se` and any
        limits, `.lgn_lower` and `.lgn_upper`.
    scale
        For a generalised model: `"link"`, or `"response"`, where a prediction interval bounds a new count.
    effects
        Spatial and random effects to add to an expected value, where they are otherwise zero: a number, a value per
        row, or an array of draws × rows. The default predictor is then TC.
    alpha
        Another name for `effects`. It is not a significance level: for that, see `level`.
    threshold
        Add `.exceedance`, the probability that the target is greater than this: a number, a column, or a value per row.
        It is on the scale of `.fitted`, or with `back_transform` on the original one.

    Returns
    -------
    DataFrame
        The rows with their index, geometry and CRS. With `newdata` or `predictor` they gain `.fitted`, and
        `attrs["predictor"]` names the predictor. With neither, they are the observed rows with `.fitted, .resid, .hat,
        .cooksd, .std_resid`; asking for `se_fit` or `interval` then also predicts, by the default predictor.
        `attrs["plot_labels"]` says what `plots.map` calls each new column.

    Examples
    --------
    >>> import spreg_tidy as st
    >>> df = st.datasets.load("columbus")
    >>> res = st.SAR.from_formula("CRIME ~ INC + HOVAL", df[:44]).fit()
    >>> out = st.augment(res, df[44:], interval="prediction")
    >>> out[[".lower", ".fitted", ".upper"]].iloc[0].round(1).tolist()
    [18.4, 39.3, 60.3]
    """
    fit = fit_of(res)
    check_choice("interval", interval, (None, "prediction", "confidence"))
    check_level(level)
    effects = given_effects(effects, alpha, interval is not None)
    check_flag("nugget", nugget, "To set the nugget, fit with fixed={'ie': ...}.")
    check_flag("back_transform", back_transform, "The transformation is read from the formula.")
    has_errors = se_fit or back_transform or interval is not None or threshold is not None
    if level != 0.95 and interval is None:
        warn_unused(f"level={level:g}", "pass interval='prediction' or 'confidence' for limits")
    if not nugget and not (has_errors and fit.has_nugget):
        warn_unused("nugget=False", "it concerns the errors and limits of models that have a nugget, ie")
    if not parameter_uncertainty and not has_errors and fit.posterior is None:
        warn_unused("parameter_uncertainty=False", "it concerns errors and limits, and none were asked for")
    if not back_transform:
        warn_of_logged_response(fit, scale)
    if lazy.is_lazy(newdata) or rasters.is_raster(newdata):
        options = {
            "predictor": predictor,
            "se_fit": se_fit,
            "interval": interval,
            "level": level,
            "drop": drop,
            "parameter_uncertainty": parameter_uncertainty,
            "w": w,
            "y_obs": y_obs,
            "units": units,
            "nugget": nugget,
            "back_transform": back_transform,
            "scale": scale,
            "effects": effects,
            "threshold": threshold,
        }
        if rasters.is_raster(newdata):
            names = _column_names(se_fit, interval is not None, back_transform, threshold is not None)
            return rasters.by_cell(augment, fit, newdata, options, names)
        return lazy.by_partition(augment, fit, newdata, options)
    predicts = has_errors or any(argument is not None for argument in (newdata, predictor, w, y_obs, effects))
    if not predicts:
        check_choice("scale", scale, ("link", "response"))
        if units != "auto":
            warn_unused(f"units={units!r}", "it concerns newdata")
        return _with_diagnostics(fit, scale, drop)
    result = predict(
        fit,
        fit.plan(newdata, w, y_obs, units),
        predictor,
        se=has_errors,
        confidence=interval == "confidence",
        parameter_uncertainty=parameter_uncertainty,
        nugget=nugget,
        moments=back_transform,
        scale=scale,
        effects=effects,
    )
    columns = forecast_columns(fit, result, se_fit, level if interval else None, back_transform, threshold)
    adjective = "Expected" if interval == "confidence" else "Predicted"
    wording = replace(wording_of(fit, scale, back_transform), adjective=adjective, level=level, threshold=threshold)
    out = beside(fit, result.frame, columns, drop, wording)
    assert result.predictor is not None
    out.attrs["predictor"] = result.predictor.name
    return out


def _column_names(se_fit: bool, has_limits: bool, back_transform: bool, has_threshold: bool) -> list[str]:
    """The columns that a prediction adds, which a lazy result must know beforehand."""
    is_added = {
        ".fitted": True,
        ".se_fit": se_fit,
        ".lower": has_limits,
        ".upper": has_limits,
        ".lgn_fitted": back_transform,
        ".lgn_se": back_transform,
        ".lgn_lower": back_transform and has_limits,
        ".lgn_upper": back_transform and has_limits,
        ".exceedance": has_threshold,
    }
    return [name for name, wanted in is_added.items() if wanted]


def _with_diagnostics(fit: Fit, scale: str, drop: bool) -> pd.DataFrame:
    """The observed rows with their fitted values, residuals and measures of influence."""
    table = fit.table
    columns = fit.diagnostics()
    if scale == "response":
        family = fit.family_for(fit.own_plan(np.flatnonzero(table.observed)))
        if family is not None:
            columns[".fitted"] = family.mean(columns[".fitted"])
    return beside(fit, table.data.iloc[table.rows[table.observed]], columns, drop, wording_of_diagnostics(fit, scale))


def forecast_columns(
    fit: Fit,
    result: Forecast,
    se_fit: bool,
    level: float | None,
    back_transform: bool,
    threshold: str | ArrayLike | None,
) -> dict[str, Array]:
    """`.fitted`, and the other columns that were asked for. There are limits if a `level` is given."""
    columns = {".fitted": result.fitted}
    if result.se is not None and se_fit:
        columns[".se_fit"] = result.se
    if result.se is not None and level is not None:
        columns[".lower"], columns[".upper"] = result.limits(level)
    logarithm = read_logarithm(fit.table) if back_transform else None
    if logarithm is not None:
        columns |= lognormal.back_transform(result, logarithm, level)
    if threshold is not None:
        limit = numbers_per_row(threshold, result.frame, "threshold")
        if logarithm is None:
            columns[".exceedance"] = result.exceedance(limit)
        else:
            columns[".exceedance"] = lognormal.exceedance(result, logarithm, limit)
    return columns


def beside(
    fit: Fit, frame: pd.DataFrame, columns: dict[str, Array], drop: bool, wording: column_labels.Wording | None = None
) -> pd.DataFrame:
    """A copy of `frame` with more columns and their labels. Those of the same name that it had are kept, renamed."""
    if drop:
        wanted = [*fit.table.columns, getattr(frame, "active_geometry_name", None)]
        frame = frame[[name for name in frame.columns if name in wanted]]
    renamed = {name: f"{name}_old" for name in columns if name in frame.columns}
    for name in renamed:
        while renamed[name] in frame.columns:
            renamed[name] += "_old"
    if renamed:
        warn(f"The data already had {examples(renamed)}; they are now {examples(renamed.values())}.", DataWarning)
    out = frame.rename(columns=renamed).assign(**columns)
    earlier = {renamed.get(str(name), name): label for name, label in column_labels.labels_of(frame).items()}
    added = (wording or wording_of(fit, None)).labels(columns)
    out.attrs = out.attrs | {column_labels.KEY: earlier | added}
    return out


def simulate(res: HasFit, size: int = 1, seed: Seed = None) -> pd.DataFrame:
    """Draw responses from the fitted model, without conditioning on the observed ones.

    Parameters
    ----------
    res
        Results, or a model to fit with the defaults.
    size
        The number of draws.
    seed
        A whole number or a numpy Generator. The same seed gives the same result.

    Returns
    -------
    DataFrame
        A row per unit, and the columns `sim_1`, `sim_2`, ….

    Examples
    --------
    >>> import spreg_tidy as st
    >>> df = st.datasets.load("columbus")
    >>> res = st.SAR.from_formula("CRIME ~ INC + HOVAL", df).fit()
    >>> st.simulate(res, size=3, seed=0).columns.tolist()
    ['sim_1', 'sim_2', 'sim_3']
    """
    fit = fit_of(res)
    check_count("size", size)
    with room_for_draws("size=", size, len(fit.table.rows)):
        return simulation_frame(fit.simulate(generator(seed), size), fit.table.index)


def simulation_frame(draws: Array, index: pd.Index) -> pd.DataFrame:
    """Units × draws as a frame with the columns `sim_1`, `sim_2`, …."""
    return pd.DataFrame(draws, index=index, columns=[f"sim_{k + 1}" for k in range(draws.shape[1])])
