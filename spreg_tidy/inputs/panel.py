"""Panels: which row is which entity in which period."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._typing import Array
from ..errors import InputError, count, examples
from ..memory import require_memory
from . import frames
from .source import Source
from .table import Rows, Table


class Panel:
    """A balanced panel.

    Attributes
    ----------
    entities
        In the order of their first row, which is how a bare matrix of weights is matched to them.
    cells
        Periods × entities: the table's unit for each.
    """

    def __init__(self, table: Table, entity: Hashable, time: Hashable) -> None:
        self.entity = entity
        self.time = time
        ids, times = self._keys(table.units)
        self.entities = ids.unique()
        self.periods = times.unique().sort_values()
        self.cells = self.grid(table.units, self.periods, "The data")
        if len(self.periods) < 2:
            raise InputError(f"The column {time!r} has one period. For a cross-section, leave out entity= and time=.")
        self.require_complete(self.cells, self.periods, "The data")

    def _keys(self, rows: Rows) -> tuple[pd.Index, pd.Index]:
        """Each row's entity and time, as the frame has them."""
        ids = pd.Index(rows.labels(self.entity).tolist())
        times = pd.Index(rows.labels(self.time).tolist())
        return ids, times

    def periods_of(self, rows: Rows) -> pd.Index:
        """The distinct periods of these rows, in the order in which they appear."""
        return self._keys(rows)[1].unique()

    def place(self, rows: Rows, periods: pd.Index) -> tuple[Array, Array]:
        """The position of each row's period among `periods`, and that of its entity."""
        ids, times = self._keys(rows)
        entity = frames.locate(ids, self.entities)
        if (entity < 0).any():
            raise InputError(
                f"The fit has no effect and no links for {examples(ids[entity < 0].unique())} in the column "
                f"{self.entity!r}. Drop those rows, or fit with them."
            )
        return frames.locate(times, periods), entity

    def grid(self, rows: Rows, periods: pd.Index, where: str) -> Array:
        """An array of periods × entities, with the position of each one's row among `rows`, or −1."""
        period, entity = self.place(rows, periods)
        twice = pd.Index(period * len(self.entities) + entity).duplicated()
        if twice.any():
            pairs = zip(self.entities[entity[twice]].tolist(), periods[period[twice]].tolist(), strict=True)
            raise InputError(
                f"{where} has {count(twice.sum(), 'duplicate pair')} of entity and time ({examples(pairs)}). "
                f"Keep one row for each."
            )
        require_memory(
            3.0 * len(periods) * len(self.entities),
            f"A panel of {len(self.entities):,} entities in {len(periods):,} periods",
            f"{where} has only {count(len(period), 'row')}, and a panel needs one for each entity in each period. "
            "Check entity= and time=.",
        )
        cells = np.full((len(periods), len(self.entities)), -1)
        cells[period, entity] = np.arange(len(period))
        return cells

    def require_complete(self, cells: Array, periods: pd.Index, where: str) -> None:
        """Refuse a grid in which some entity has no row in some period."""
        period, entity = np.nonzero(cells < 0)
        if len(period):
            pairs = zip(self.entities[entity].tolist(), periods[period].tolist(), strict=True)
            raise InputError(
                f"{where} has {count(len(period), 'gap')} ({examples(pairs)}), but an entity's covariates reach its "
                "neighbours in every period. Add those rows, with covariates; their response may be missing."
            )

    def cross_section(self, table: Table) -> Table:
        """One row per entity, labelled by it, for the weights to be matched with."""
        frame = table.data.iloc[table.rows[self.cells[0]]]
        columns = [] if table.places is None else [frame.active_geometry_name]
        labels = self.entities.rename(self.entity) if self.entities.nlevels == 1 else self.entities
        frame = frame[columns].set_axis(labels)
        out = Table(Source("_entity ~ 0", frame.assign(_entity=0.0), {}, format_1=table.format_1))
        out.select()
        return out
