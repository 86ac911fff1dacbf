"""Plans for the panel models, which predict whole periods of their own entities."""

from collections.abc import Callable, Iterator

import numpy as np

from ...inputs import frames
from ...inputs import units as identity
from ...inputs.table import Rows
from ...parameters import Values
from ...predictors.base import Task
from ...predictors.engine import Part, Plan
from ...specifications.base import values_of
from ...specifications.econometric import PanelSpecification
from ..periods import Periods
from .graph import blank_rows_warning


def plan_periods(
    specification: PanelSpecification, periods_at: Callable[[Values], Periods], rows: Rows, y_obs: object
) -> Plan:
    """Each period that the rows touch is one part. A row's *cell* numbers it among those periods' entities."""
    panel = specification.panel
    table = specification.table
    form = specification.form
    entities = len(panel.entities)
    periods = panel.periods_of(rows)
    period, entity = panel.place(rows, periods)
    in_fit = frames.locate(periods, panel.periods)  # each period's position among the fit's, or −1
    cells, target = np.unique(period * entities + entity, return_inverse=True)

    own = np.where(in_fit[period] >= 0, panel.cells[in_fit[period], entity], -1)
    given = values_of(table, rows, own)
    fitted = specification.unit_values
    is_changed = (own >= 0) & ~identity.same_values(given.of_mean, fitted.take(own).of_mean)
    source = np.where((in_fit >= 0)[:, None], panel.cells[in_fit], -1)  # of each cell's values, among both
    source[period, entity] = len(fitted) + np.arange(len(given))
    both = fitted.join(given)
    if not identity.same_values(
        given.of_mean, both.take(source[period, entity]).of_mean
    ).all():  # two rows disagree about one cell
        panel.grid(rows, periods, "newdata")
    panel.require_complete(source, periods, "newdata")
    keeps_responses = (in_fit >= 0) & ~np.isin(np.arange(len(periods)), period[is_changed])
    y = np.where(keeps_responses[:, None], table.y[panel.cells[in_fit]], np.nan)
    if y_obs is not None:
        y = identity.observations(y_obs, table, rows, cells[target], y.ravel(), fit_labels=False).reshape(y.shape)

    def part(k: int) -> Part:
        positions = np.flatnonzero(cells // entities == k)
        values = both.take(source[k])

        def task(theta: Values) -> Task:
            field = periods_at(theta).field(in_fit[k], values, y[k])
            return Task(field, cells[positions] % entities, panel.entities, form.basis.with_unit_column())

        return Part(positions, task, y[k])

    def parts(joint: bool) -> Iterator[Part]:
        return (part(k) for k in range(len(periods)))

    is_scenario = bool(is_changed.any())
    why_no_responses = "newdata changes the covariates of the fit's periods" if is_scenario and y_obs is None else None
    plan = Plan(rows, target, parts, specification.features, 0.0, why_no_responses, own=own)
    blank = rows.frame.index.delete(rows.rows)
    if is_scenario and len(blank) and (form.lag or len(form.lagged)):
        return plan.noting(lambda predictor: None if predictor.condset == "X" else blank_rows_warning(blank))
    return plan
