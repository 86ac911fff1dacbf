"""Look inside a prediction: what its rows are, and whose responses it weighs."""

from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, check_count
from ..predictors.engine import apply


def rows(res: Any, newdata: Any = None) -> pd.DataFrame:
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
    table = res._table
    usable = table.read(newdata)
    frame = usable.frame
    position = np.arange(len(frame)) if newdata is None else np.full(len(frame), -1)
    columns = res._rows(usable)
    unit = columns.pop("unit")
    if newdata is not None:
        position[usable.rows] = np.where(unit < 0, -1, table.rows[unit])
    out = pd.DataFrame({"response": table.response(frame, "newdata"), "position": position} | columns, frame.index)
    places = res.model._places(usable)
    if places is None:
        return out
    import geopandas

    return geopandas.GeoDataFrame(out, geometry=places.shapes, crs=places.crs)


def prediction_weights(res: Any, row: int, newdata: Any = None, predictor: Any = None) -> pd.Series:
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
    table, plan = res._table, res._plan(newdata)
    found = np.flatnonzero(plan.rows.rows == row)
    if not len(found):
        raise InputError(f"Row {row} has no prediction: it is out of range, or lacks a covariate. Choose another.")
    chosen, target = plan.choose(predictor), plan.target[found[0]]
    part = next(part for part in plan.parts(chosen.joint) if target in part.targets)
    rule = apply(chosen, part.task(res._estimates.theta).take(part.targets == target))
    weights = np.zeros(len(table.data))
    units = res._units_of(part, plan.rows.take(found))
    weights[table.rows[units]] = (rule.weights.T @ np.ones(1))[: len(units)]
    return pd.Series(weights, table.data.index, name="weight")
