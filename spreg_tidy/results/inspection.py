"""Look inside a prediction: what its rows are, and whose responses it weighs."""

import numpy as np
import pandas as pd

from ..errors import InputError, check_count
from ..predictors.base import PredictorLike
from ..predictors.engine import apply
from ..tidiers.protocol import HasFit
from .access import whole_fit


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
        become points. A panel adds `entity` and `period`.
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
    places = fit.specification.places(usable)
    if places is None:
        return out
    import geopandas

    return geopandas.GeoDataFrame(out, geometry=places.shapes, crs=places.crs)


def prediction_weights(
    res: HasFit, row: int, newdata: pd.DataFrame | None = None, predictor: PredictorLike = None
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

    Returns
    -------
    Series
        A weight per row of `res.data`. A predictor that uses no response gives zeros.
    """
    check_count("row", row, 0)
    fit = whole_fit(res)
    table = fit.table
    plan = fit.plan(newdata)
    usable = np.flatnonzero(plan.rows.rows == row)
    if not len(usable):
        raise InputError(f"Row {row} has no prediction: it is out of range, or lacks a covariate. Choose another.")
    chosen = plan.choose(predictor)
    target = plan.target[usable[0]]
    part = next(part for part in plan.parts(chosen.joint) if target in part.targets)
    rule = apply(chosen, part.task(fit.plug_in.theta).take(part.targets == target))
    units = fit.conditioning_units(plan.rows.take(usable))
    weights = np.zeros(len(table.data))
    weights[table.rows[units]] = (rule.weights.T @ np.ones(1))[: len(units)]
    return pd.Series(weights, table.data.index, name="weight")
