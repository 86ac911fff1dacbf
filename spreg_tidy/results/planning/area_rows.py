"""Plans for the models whose rows lie within areas."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._typing import Array
from ...errors import DataWarning, InputError, count, examples, warn
from ...inputs import units as identity
from ...inputs.precisions import require_known_variance
from ...inputs.table import Rows
from ...parameters import Values
from ...predictors.base import Task
from ...predictors.engine import Part, Plan
from ...specifications.area_rows import AreaRowsSpecification
from ...specifications.base import values_of
from ..fit import BaseFit


def plan_area_rows(
    fit: BaseFit,
    specification: AreaRowsSpecification,
    noise: Array | None,
    newdata: pd.DataFrame | None,
    w: object,
    y_obs: object,
    units: str,
) -> Plan:
    """A row of the fit is predicted without its own response. Any other is one more row in its area and period.

    New areas join the graph together, whatever the predictor. `noise` is that of a generalised model's working data.
    """
    table = fit.table
    n = len(table.rows)
    rows = table.read(newdata)
    own = np.full(len(rows.x), -1) if units == "new" else specification.own_units(rows)
    new = np.flatnonzero(own < 0)
    if units == "same" and len(new):
        raise InputError(
            f"units='same', but no row of the fit has the label, area, period and covariates of "
            f"{count(len(new), 'row')} of newdata ({examples(rows.index[new])}). Leave units='auto'."
        )
    if units == "auto" and table.is_censored.any() and identity.is_reset(rows.frame):
        _warn_of_lost_bounds(specification, rows.take(new))
    nodes = own.copy()
    nodes[new] = n + np.arange(len(new))
    given = values_of(table, rows, own)
    fitted = specification.unit_values
    values = fitted.join(given.take(new))
    y = np.r_[fit.field_values, np.full(len(new), np.nan)]
    if y_obs is not None:
        y = identity.observations(y_obs, table, rows, nodes, y + values.offset, fit_labels=True) - values.offset
        require_known_variance(rows, np.isnan(given.known_variance) & ~np.isnan(y[nodes]))
    values = values.replacing(nodes, replace(given, x=values.x[nodes], offset=values.offset[nodes]))
    is_as_fitted = values.equals(fitted) and w is None and y_obs is None
    areas = specification.areas if is_as_fitted else specification.joined_by(rows.take(new), values, w)
    labels = table.index.append(rows.index[new]) if len(new) else table.index
    targets, target = np.unique(nodes, return_inverse=True)

    def task(theta: Values) -> Task:
        field = fit.field_at(theta) if is_as_fitted else specification.field_on(areas, theta, ~np.isnan(y), noise)
        return Task(field, targets, labels, fit.field_basis)

    part = Part(np.arange(len(targets)), task, y)
    return Plan(rows, target, lambda joint: [part], fit.features, given.offset, together=lambda: part, own=own)


def _warn_of_lost_bounds(specification: AreaRowsSpecification, new: Rows) -> None:
    table = specification.table
    is_suspect = np.isin(specification.cells_of(new), specification.cells_of(table.units)[table.is_censored])
    if is_suspect.any():
        warn(
            f"newdata counts its rows from 0, and {count(is_suspect.sum(), 'row')} share an area and a period with a "
            "censored row but cannot be told to be that one, so they are not cut at its bound. Keep the data's index, "
            "or pass units='new' if they are new.",
            DataWarning,
        )
