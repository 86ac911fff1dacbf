"""What a dynamic panel needs of its data: consecutive periods, and the responses before the first of them."""

from collections.abc import Hashable

import numpy as np

from .._typing import Array
from ..errors import InputError, count, examples
from . import frames
from .calendar import Calendar
from .panel import Panel
from .table import Rows, Table

_COMPLETE = (
    "The correction of a dynamic panel's bias needs every entity in every period. Drop the entities or the periods "
    "that have gaps, or leave out dynamic=True."
)


def set_aside_first_period(table: Table, time: Hashable) -> Calendar:
    """Keep the first period that has responses, and any before it, out of the table's units."""
    times = frames.column_or_level(table.data, time, "the data")
    is_dated = ~frames.blank(times)
    calendar = Calendar(time, times[is_dated])
    steps = calendar.positions(times[is_dated])
    first = steps[table.has_response[is_dated]].min(initial=calendar.size)
    if len(np.unique(steps[steps > first])) < 2:
        raise InputError(
            f"A dynamic panel needs responses in at least three periods of {time!r}, since the first only supplies "
            "the lags. Leave out dynamic=True."
        )
    table.set_aside = (time, times[is_dated][steps <= first].unique().tolist())
    return calendar


def initial_responses(table: Table, panel: Panel) -> Array:
    """Each entity's response in the period before the model's first. A panel with any gap is refused."""
    calendar = panel.calendar
    assert calendar is not None
    steps = np.unique(calendar.positions(table.units.labels(panel.time)))
    skips = np.flatnonzero(np.diff(steps) > 1)
    if len(skips):
        raise InputError(
            f"The periods of a dynamic panel must be evenly spaced, and there is a gap after "
            f"{examples(panel.periods[skips])}. Keep a run of consecutive periods, or number them if they are such."
        )
    if (panel.cells < 0).any():
        raise InputError(f"The data has {panel.describe_gaps(panel.cells < 0, panel.periods)}. {_COMPLETE}")
    if not table.observed.all():
        raise InputError(
            f"The response is missing in {count((~table.observed).sum(), 'row')} "
            f"({examples(table.index[~table.observed])}). {_COMPLETE} To forecast, pass the later rows as newdata."
        )

    times = frames.column_or_level(table.data, panel.time, "the data")
    dated = np.flatnonzero(~frames.blank(times))
    before = dated[calendar.positions(times.iloc[dated]) == steps[0] - 1]
    rows = Rows(table.data, before, np.zeros((len(before), 0)), None)
    entity = panel.place(rows, panel.periods)[1]
    panel.refuse_duplicates(rows.take(entity >= 0), "The data")
    initial = np.full(len(panel.entities), np.nan)
    initial[entity[entity >= 0]] = table.response(table.data.iloc[before[entity >= 0]], "the data")
    if np.isnan(initial).any():
        raise InputError(
            f"There is no response for {examples(panel.entities[np.isnan(initial)])} in the period before "
            f"{examples(panel.periods[:1])}, which supplies the first lags. {_COMPLETE}"
        )
    return initial
