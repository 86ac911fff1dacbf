"""Warnings of panels whose estimates would mislead."""

import numpy as np
import pandas as pd

from .._typing import Array
from ..errors import DataWarning, IslandWarning, count, examples, warn
from ..linalg.dense import least_squares
from .econometric import LatticeSpecification
from .effects_system import roughly_filled
from .panel_effects import EffectsRegression

LONGEST_LAG = 4  # periods back to which a copy of the response is looked for


def warn_of_bridges(specification: LatticeSpecification) -> None:
    graphs = specification.graphs
    units = np.union1d(graphs.w.bridged, graphs.m.bridged)
    if specification.form.spatial and len(units):
        warn(
            f"In {count(len(units), 'row')} ({examples(specification.table.index[units])}), none of the entity's "
            "neighbours is present in that period. Those rows are linked, through the absent entities, to the nearest "
            "that are present. To avoid that, give the absent ones rows with a missing response.",
            IslandWarning,
        )


def warn_of_level(specification: LatticeSpecification) -> None:
    """Where the rows of W have unequal sums, the level of y gives Wy a variation that has nothing to do with ρ."""
    graphs = specification.graphs
    table = specification.table
    is_meant = graphs.layout.is_balanced and specification.form.style != "row"
    if not graphs.has_lag or "rho" in specification.fixed or is_meant or graphs.w.sums_to_one:
        return
    level = np.nanmean(table.y)
    lags = graphs.w.lag(np.column_stack([np.full(len(table.y), level), roughly_filled(table.y) - level]))
    on_effects = EffectsRegression(specification.effects.fixed, graphs.layout, table.observed * 1.0)
    design, lags = (on_effects.residuals(columns)[table.observed] for columns in (specification.design, lags))
    of_level, of_rest = ((lags - design @ least_squares(design, lags)) ** 2).sum(axis=0)
    if of_level > 0.25 * of_rest:
        warn(
            f"Some rows have no neighbours, or less weight on them than others, and the response is far from zero "
            f"(its mean is {level:.4g}). That makes {of_level / (of_level + of_rest):.0%} of the variation in Wy, and "
            "draws rho towards zero unless the level itself spills over. Centre the response, drop the islands, or use "
            "standardize='row'.",
            DataWarning,
        )


def _copies(values: Array, x: Array) -> Array:
    """Mark the columns of x that are these values, apart from their origin and units."""
    values = values - values.mean()
    x = x - x.mean(axis=0)
    return np.abs(values @ x) > (1 - 1e-9) * np.linalg.norm(values) * np.linalg.norm(x, axis=0)


def warn_of_lagged_response(specification: LatticeSpecification) -> None:
    """A column that is an earlier period's response is correlated with the entity's effect."""
    table = specification.table
    layout = specification.graphs.layout
    if not specification.effects.by_entity:
        return
    is_lag = np.zeros(table.x.shape[1], bool)
    # Periods whose labels are text may not sort into their true order, which that of the rows then tells.
    for order in dict.fromkeys([tuple(range(layout.shape[1])), tuple(pd.unique(layout.period))]):
        cells = layout.cells[:, order]
        for lag in range(1, LONGEST_LAG + 1):
            earlier = cells[:, :-lag]
            later = cells[:, lag:]
            pairs = np.flatnonzero((earlier >= 0) & (later >= 0) & table.observed[earlier])[:2000]
            if len(pairs) >= 10:
                is_lag |= _copies(table.y[earlier.flat[pairs]], table.x[later.flat[pairs]])
    if is_lag.any():
        warn(
            f"The column {examples(np.array(table.names)[is_lag])} is the response of an earlier period. Beside the "
            "entities' effects that biases every estimate, however many entities there are. Leave it out: SAR and SDM "
            "add the lag of one period, and correct for it, under dynamic=True.",
            DataWarning,
        )


def warn_of_dummies(specification: LatticeSpecification) -> None:
    """The correction of a dynamic panel knows of the effects, but not of columns that do their work."""
    layout = specification.graphs.layout
    entities, periods = layout.shape
    x = specification.table.x[:, specification.form.plain]
    of_one_entity = ((layout.grid(x) != 0).any(axis=1).sum(axis=0) == 1).sum()
    if of_one_entity > entities / 4:
        warn(
            f"The formula has {count(of_one_entity, 'column')} for single entities, such as dummies or trends. The "
            "correction of the bias does not allow for those, so tau is too low. Leave them out, and use effects=.",
            DataWarning,
        )
    of_periods = (np.ptp(layout.grid(x), axis=0) == 0).all(axis=0).sum()
    if of_periods >= max(periods - 1, 3):
        warn(
            f"The formula has a column for each period. The correction of the bias does not allow for those, so rho is "
            f"too low, by an amount of order 1/{entities:,}. Leave them out, and use effects='twoways'.",
            DataWarning,
        )
