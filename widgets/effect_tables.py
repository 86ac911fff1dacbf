"""The tables of the Scenario tab."""

import numpy as np

from .effects import Effects, Total
from .page import Places, Row, Table
from .words import number, percent, span

MOST_AFFECTED = 4  # among the changed units, and as many among the others


def _columns(effects: Effects, first: str) -> list[str]:
    return [first, "Change", f"{percent(effects.level)} interval", "Per cent"]


def _cells(change: float, lower: float, upper: float, percentage: float) -> list[str]:
    share = "" if np.isnan(percentage) else f"{number(percentage, 2, signed=True)}%"
    return [number(change, 3, signed=True), span(lower, upper, 3), share]


def totals_table(effects: Effects, totals: dict[str, Total], response: str) -> Table:
    rows = []
    for name, total in totals.items():
        cells = _cells(total.change, total.lower, total.upper, total.percentage)
        rows.append(Row([f"{name} ({total.size:,})", *cells], "current" if name == "Totalled" else "plain"))
    summary = "Total" if effects.baseline.log_slope is None else "Mean"
    return Table(f"{summary} change in expected {response}", _columns(effects, "Units"), rows)


def most_affected(effects: Effects, places: Places) -> Table:
    numbers = np.c_[effects.by_row[[".change", ".lower", ".upper"]].to_numpy(), effects.percentages]
    sizes = np.abs(np.nan_to_num(numbers[:, 0]))
    order = np.argsort(-sizes, kind="stable")
    order = order[sizes[order] > 1e-9 * sizes.max()]
    rows = []
    for heading, is_member in (("Among the changed", effects.is_changed), ("Among the others", ~effects.is_changed)):
        largest = order[is_member[order]][:MOST_AFFECTED]
        if len(largest):
            rows.append(Row([heading], "heading"))
        for row in largest:
            place = int(effects.baseline.places[row])
            rows.append(Row([places.name(place), *_cells(*numbers[row])], place=place))
    return Table("Most affected", _columns(effects, "Unit"), rows)
