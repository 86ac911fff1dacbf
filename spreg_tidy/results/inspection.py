"""Look inside a prediction: what its rows are, how they are linked, and whose responses it weighs."""

import re

import numpy as np
import pandas as pd

from .._typing import Array, Sparse
from ..errors import InputError, check_count, check_flag
from ..inputs.logarithm import original_name, written_logarithm
from ..inputs.precisions import KNOWN_VARIANCE
from ..inputs.table import Rows
from ..linalg.sparse import selector
from ..predictors import KP3
from ..predictors.base import PredictorLike
from ..predictors.engine import apply
from ..tidiers.protocol import HasFit
from ..validation.loo_frame import observed_rows
from .access import whole_fit
from .fit import BaseFit


def rows(res: HasFit, newdata: pd.DataFrame | None = None) -> pd.DataFrame:
    """Tell what each row of a frame is to this fit.

    Parameters
    ----------
    res
        The fit.
    newdata
        The frame. By default it is the fit's own.

    Returns
    -------
    DataFrame
        `response` is the formula's left side where the row has it, for scoring. `position` is the row of `res.data`
        that is the same unit, or −1 for a new one. Any geometry is in the fit's CRS, and a point model's `coords=`
        become points. A panel, or areas with a row in each period, adds `entity` and `period`. Where the model has
        them there are also the `exposure` or trials that turn a count into a rate, the `known_variance`, and the
        `original` of a logged response. `attrs` has the names of the `response`, the `exposure` and the `original`,
        and `log_slope`, the response's multiple of the natural logarithm.
    """
    fit = whole_fit(res)
    table = fit.table
    usable = table.read(newdata)
    frame = usable.frame
    position = np.arange(len(frame)) if newdata is None else np.full(len(frame), -1)
    unit, columns = fit.identify(usable)
    if newdata is not None:
        position[usable.rows] = np.where(unit < 0, -1, table.rows[unit])
    out = pd.DataFrame({"response": table.response(frame, "newdata"), "position": position} | columns, frame.index)
    names: dict[str, object] = {"response": table.response_name}
    exposure = _exposure(fit, usable)
    if exposure is not None:
        names["exposure"] = exposure[0]
        is_absent = bool({"offset", "trials"} & usable.absent)
        out["exposure"] = np.nan if is_absent else _for_frame(usable, exposure[1])
    if KNOWN_VARIANCE in table.declared:
        out["known_variance"] = _for_frame(usable, table.numbers(KNOWN_VARIANCE, usable))
    logarithm = written_logarithm(table) if fit.family is None else None
    if logarithm is not None:
        names |= {"original": original_name(table), "log_slope": logarithm.slope}
        out["original"] = logarithm.undo(out["response"].to_numpy())
    places = fit.specification.places(usable)
    if places is not None:
        import geopandas

        out = geopandas.GeoDataFrame(out, geometry=places.shapes, crs=places.crs)
    out.attrs = names
    return out


def _for_frame(rows: Rows, values: Array) -> Array:
    """Values of the usable rows, with NaN for the frame's others."""
    spread = np.full(len(rows.frame), np.nan)
    spread[rows.rows] = values
    return spread


def _exposure(fit: BaseFit, rows: Rows) -> tuple[str, Array] | None:
    """The name and the values of what a response is divided by to give a rate, if the model has such a thing."""
    table = fit.table
    if fit.family is None:
        return None
    if fit.family.has_trials and "trials" in table.declared:
        declared = table.declared["trials"]
        is_column = declared in table.data.columns and "trials" not in table.array_keys
        return str(declared) if is_column else "trials", table.numbers("trials", rows, 1.0)
    if fit.family.has_exposure and table.offset_text:
        logged = re.fullmatch(r"(?:np\.|numpy\.)?log\((\w+)\)", table.offset_text)
        return logged[1] if logged else "units of exposure", np.exp(table.numbers("offset", rows))
    return None


def weights_matrix(res: HasFit) -> Sparse | None:
    """Give the spatial weights W, as the model standardised them.

    Parameters
    ----------
    res
        The fit.

    Returns
    -------
    sparse array or None
        It has a row and a column per row of `res.data`. A panel's links each period's rows among themselves. It is None
        where no graph links the rows, as for points or for rows within areas.
    """
    fit = whole_fit(res)
    if fit.links is None:
        return None
    units = selector(fit.table.rows, len(fit.table.data))
    return (units.T @ fit.links @ units).tocsr()


def prediction_weights(
    res: HasFit,
    row: int,
    newdata: pd.DataFrame | None = None,
    predictor: PredictorLike = None,
    *,
    leave_out: bool = False,
) -> pd.Series:
    """Tell how much one prediction moves with each response of the fit, at the estimated parameters.

    Parameters
    ----------
    res
        The fit.
    row
        The position of the predicted row in `newdata`, or in the data.
    newdata
        The rows to predict. By default they are the fit's own. Their response is never read.
    predictor
        What to condition on: a name such as `"KP2"`, a conditioning set (`"X"`, `"XW"` or `"XWy"`) or a `Predictor`.
        The default, BP, uses every observed response.
    leave_out
        If the row is one of the fit's, leave out its own response, as `augment_loo` does. Kriging otherwise uses it.

    Returns
    -------
    Series
        A weight per row of `res.data`. A predictor that uses no response gives zeros.
    """
    check_count("row", row, 0)
    check_flag("leave_out", leave_out, "The row that is left out is the predicted one.")
    fit = whole_fit(res)
    table = fit.table
    plan = fit.plan(newdata)
    usable = np.flatnonzero(plan.rows.rows == row)
    if not len(usable):
        raise InputError(f"Row {row} has no prediction: it is out of range, or lacks a covariate. Choose another.")
    chosen = plan.choose(predictor)
    if leave_out and (observed_row := observed_rows(fit, plan)[row]) >= 0:
        plan = fit.own_plan(np.flatnonzero(table.observed)[[observed_row]])
        usable = np.zeros(1, int)
        chosen = KP3() if chosen.name == "BP" else chosen
    target = plan.target[usable[0]]
    part = next(part for part in plan.parts(chosen.joint) if target in part.targets)
    rule = apply(chosen, part.task(fit.plug_in.theta).take(part.targets == target))
    units = fit.conditioning_units(plan.rows.take(usable))
    weights = np.zeros(len(table.data))
    weights[table.rows[units]] = (rule.weights.T @ np.ones(1))[: len(units)]
    return pd.Series(weights, table.data.index, name="weight")
